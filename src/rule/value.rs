//! This module has the steps from which every operation of a rule is built.
//!
//! Each step names its PTX instruction beside the Rust function that gives the same bits. A float
//! instruction names its rounding, which keeps NVIDIA's assembler from fusing it with another.

use std::ops::{Add, BitAnd, BitOr, BitXor, Div, Mul, Neg, Not, Shl, Shr, Sub};

use super::number::{Bits, Float, Integer, Number, Scalar};
use crate::{Weight, f16};

/// What holds values, and takes the steps.
pub(crate) trait Machine: Copy + 'static {
    /// How it holds a `T`.
    type Held<T: Scalar>: Copy;

    fn constant<T: Number>(number: T) -> Value<Self, T>;

    /// One step, as the parts of an `opcode` and as a `function`. It reads the first `count` of the
    /// `operands`.
    fn step<A: Scalar, B: Scalar, C: Scalar, R: Scalar>(
        opcode: &[&str],
        function: impl Fn(A, B, C) -> R,
        operands: (Value<Self, A>, Value<Self, B>, Value<Self, C>),
        count: usize,
    ) -> Value<Self, R>;

    /// Replaces `values` by the `next` ones for as long as `goes_on` holds of them.
    fn repeat<T: Scalar, const N: usize>(
        values: [Value<Self, T>; N],
        goes_on: impl Fn([Value<Self, T>; N]) -> Value<Self, bool>,
        next: impl Fn([Value<Self, T>; N]) -> [Value<Self, T>; N],
    ) -> [Value<Self, T>; N];
}

/// The machine that computes at once, in plain Rust.
#[derive(Clone, Copy)]
pub(crate) struct Host;

impl Machine for Host {
    type Held<T: Scalar> = T;

    #[inline(always)]
    fn constant<T: Number>(number: T) -> Value<Self, T> {
        Value(number)
    }

    #[inline(always)]
    fn step<A: Scalar, B: Scalar, C: Scalar, R: Scalar>(
        _: &[&str],
        function: impl Fn(A, B, C) -> R,
        (a, b, c): (Value<Self, A>, Value<Self, B>, Value<Self, C>),
        _: usize,
    ) -> Value<Self, R> {
        Value(function(a.0, b.0, c.0))
    }

    fn repeat<T: Scalar, const N: usize>(
        mut values: [Value<Self, T>; N],
        goes_on: impl Fn([Value<Self, T>; N]) -> Value<Self, bool>,
        next: impl Fn([Value<Self, T>; N]) -> [Value<Self, T>; N],
    ) -> [Value<Self, T>; N] {
        while goes_on(values).0 {
            values = next(values);
        }
        values
    }
}

/// A `T` on the machine `M`.
#[derive(Clone, Copy)]
pub(crate) struct Value<M: Machine, T: Scalar>(pub(crate) M::Held<T>);

/// A value, or a literal that stands for one.
pub(crate) trait Operand<M: Machine, T: Scalar>: Copy {
    fn value(self) -> Value<M, T>;
}

impl<M: Machine, T: Scalar> Operand<M, T> for Value<M, T> {
    #[inline(always)]
    fn value(self) -> Self {
        self
    }
}

impl<M: Machine, T: Number, Literal: Number> Operand<M, T> for Literal {
    #[inline(always)]
    fn value(self) -> Value<M, T> {
        M::constant(T::convert(self))
    }
}

impl<M: Machine, T: Scalar> Value<M, T> {
    #[inline(always)]
    pub(crate) fn of(literal: impl Operand<M, T>) -> Self {
        literal.value()
    }

    #[inline(always)]
    fn unary<R: Scalar>(self, opcode: &[&str], function: impl Fn(T) -> R) -> Value<M, R> {
        M::step(
            opcode,
            #[inline(always)]
            |a, _, _| function(a),
            (self, self, self),
            1,
        )
    }

    #[inline(always)]
    fn binary<B: Scalar, R: Scalar>(
        self,
        other: impl Operand<M, B>,
        opcode: &[&str],
        function: impl Fn(T, B) -> R,
    ) -> Value<M, R> {
        M::step(
            opcode,
            #[inline(always)]
            |a, b, _| function(a, b),
            (self, other.value(), self),
            2,
        )
    }
}

impl<M: Machine> Value<M, bool> {
    #[inline(always)]
    pub(crate) fn select<T: Number>(
        self,
        yes: impl Operand<M, T>,
        no: impl Operand<M, T>,
    ) -> Value<M, T> {
        let choose = |yes, no, holds| if holds { yes } else { no };
        M::step(&["selp", T::REGISTER], choose, (yes.value(), no.value(), self), 3)
    }
}

macro_rules! comparisons {
    ($($name:ident $operator:tt)+) => {$(
        #[inline(always)]
        pub(crate) fn $name(self, other: impl Operand<M, T>) -> Value<M, bool> {
            self.binary(other, &["setp", stringify!($name), T::NAME], |a, b| a $operator b)
        }
    )+};
}

impl<M: Machine, T: Number> Value<M, T> {
    comparisons!(eq == lt < le <= gt > ge >=);

    #[inline(always)]
    pub(super) fn is_nan(self) -> Value<M, bool> {
        !self.eq(self)
    }

    /// The greater of the two, or `least` if this is NaN.
    #[inline(always)]
    pub(super) fn at_least(self, least: impl Operand<M, T>) -> Self {
        self.gt(least).select(self, least)
    }

    /// The lesser of the two, or `most` if this is NaN.
    #[inline(always)]
    pub(super) fn at_most(self, most: impl Operand<M, T>) -> Self {
        self.lt(most).select(self, most)
    }

    /// `self as R`.
    #[inline(always)]
    pub(crate) fn cast<R: Number>(self) -> Value<M, R> {
        let convert = |rounding| self.unary(&["cvt", rounding, R::NAME, T::NAME], R::convert);
        match (T::IS_FLOAT, R::IS_FLOAT) {
            _ if T::NAME == R::NAME => self.reinterpret(),
            (false, false) => convert(""),
            (true, true) if size_of::<R>() > size_of::<T>() => convert(""),
            (_, true) => convert("rn"),
            // PTX saturates as Rust does, but what it makes of NaN depends on the types.
            (true, false) => self.is_nan().select(0, convert("rzi")),
        }
    }

    /// The number of the same width that has its bits.
    #[inline(always)]
    pub(super) fn reinterpret<R: Number>(self) -> Value<M, R> {
        self.unary(&["mov", T::REGISTER], bytemuck::cast)
    }
}

macro_rules! exact_functions {
    ($($name:ident: $opcode:expr, $function:expr;)+) => {$(
        #[inline(always)]
        pub(super) fn $name(self) -> Self {
            self.unary($opcode, $function)
        }
    )+};
}

impl<M: Machine, T: Float> Value<M, T> {
    exact_functions! {
        abs: &["abs", T::NAME], T::abs;
        sqrt: &["sqrt.rn", T::NAME], T::sqrt;
        floor: &["cvt.rmi", T::NAME, T::NAME], T::floor;
        ceil: &["cvt.rpi", T::NAME, T::NAME], T::ceil;
        trunc: &["cvt.rzi", T::NAME, T::NAME], T::trunc;
        round_to_even: &["cvt.rni", T::NAME, T::NAME], T::round_to_even;
    }

    /// `self·factor + term`, rounded once.
    #[inline(always)]
    pub(super) fn mul_add(self, factor: impl Operand<M, T>, term: Self) -> Self {
        M::step(&["fma.rn", T::NAME], T::mul_add, (self, factor.value(), term), 3)
    }

    #[inline(always)]
    pub(super) fn bits(self) -> Value<M, T::Bits> {
        self.reinterpret()
    }

    #[inline(always)]
    pub(super) fn is_finite(self) -> Value<M, bool> {
        self.abs().lt(f64::INFINITY)
    }

    /// Whether its sign bit is set, as it is for -0.
    #[inline(always)]
    pub(super) fn is_negative(self) -> Value<M, bool> {
        self.bits().ge(Self::of(-0.0).bits())
    }

    /// Its size with the sign of `other`.
    #[inline(always)]
    pub(super) fn copysign(self, other: Self) -> Self {
        let sign = Self::of(-0.0).bits();
        (self.bits() & !sign | other.bits() & sign).reinterpret()
    }

    /// `terms[0] + terms[1]·self + terms[2]·self² + …`, by Horner's rule.
    #[inline(always)]
    pub(super) fn polynomial(self, terms: &[f64]) -> Self {
        let mut sum = Self::of(terms[terms.len() - 1]);
        for k in (0..terms.len() - 1).rev() {
            sum = sum * self + terms[k];
        }
        sum
    }
}

impl<M: Machine, T: Integer> Value<M, T> {
    /// The quotient, rounded toward 0. PTX leaves it open if it does not exist or does not fit.
    #[inline(always)]
    pub(crate) fn divided_by(self, divisor: Self) -> Self {
        self.binary(divisor, &["div", T::NAME], |a, b| a.checked_div(&b).unwrap_or(a))
    }

    /// Shifts right and copies the top bit, by fewer `places` than it has bits.
    #[inline(always)]
    pub(super) fn signed_shr(self, places: impl Operand<M, u32>) -> Self {
        let opcode = if T::BITS == 32 { "shr.s32" } else { "shr.s64" };
        self.binary(places, &[opcode], |a, places| a.signed_shr(places % T::BITS as u32))
    }
}

impl<M: Machine> Value<M, u64> {
    /// The upper half of the full product.
    pub(super) fn mul_high(self, other: Self) -> Self {
        self.binary(other, &["mul.hi.u64"], |a, b: u64| ((a as u128 * b as u128) >> 64) as u64)
    }
}

impl<M: Machine> Value<M, f32> {
    /// The `f16` that has the lowest of these `bits`.
    #[inline(always)]
    pub(super) fn from_f16(bits: Value<M, u32>) -> Self {
        let half = bits.unary(&["cvt.u16.u32"], |bits| bits as u16);
        half.unary(
            &["cvt.f32.f16"],
            #[inline(always)]
            |half| f16::from_bits(half).widen(),
        )
    }

    /// The bits of the nearest `f16`.
    #[inline(always)]
    pub(super) fn to_f16(self) -> Value<M, u32> {
        let half = self.unary(
            &["cvt.rn.f16.f32"],
            #[inline(always)]
            |x| f16::narrow(x).to_bits(),
        );
        half.unary(&["cvt.u32.u16"], u32::from)
    }
}

/// Implements a binary operator, whose right side may be a literal.
macro_rules! operators {
    ($($Trait:ident::$name:ident for $Bound:ident, $B:ty: $opcode:expr, $function:expr;)+) => {$(
        impl<M: Machine, T: $Bound, Other: Operand<M, $B>> $Trait<Other> for Value<M, T> {
            type Output = Self;
            #[inline(always)]
            fn $name(self, other: Other) -> Self {
                self.binary(other, $opcode, $function)
            }
        }
    )+};
}

// A shift is by fewer places than the number has bits, and `>>` brings in zeros.
operators! {
    Add::add for Number, T: &["add", if T::IS_FLOAT { "rn" } else { "" }, T::NAME], T::plus;
    Sub::sub for Number, T: &["sub", if T::IS_FLOAT { "rn" } else { "" }, T::NAME], T::minus;
    Mul::mul for Number, T: &["mul", if T::IS_FLOAT { "rn" } else { "lo" }, T::NAME], T::times;
    Div::div for Float, T: &["div.rn", T::NAME], T::div;
    BitAnd::bitand for Bits, T: &["and", T::REGISTER], T::bitand;
    BitOr::bitor for Bits, T: &["or", T::REGISTER], T::bitor;
    BitXor::bitxor for Bits, T: &["xor", T::REGISTER], T::bitxor;
    Shl::shl for Integer, u32: &["shl", T::REGISTER], |a, n| a.unsigned_shl(n % T::BITS as u32);
    Shr::shr for Integer, u32: &["shr", T::REGISTER], |a, n| a.unsigned_shr(n % T::BITS as u32);
}

impl<M: Machine, T: Bits> Not for Value<M, T> {
    type Output = Self;
    #[inline(always)]
    fn not(self) -> Self {
        self.unary(&["not", T::REGISTER], T::not)
    }
}

impl<M: Machine, T: Float> Neg for Value<M, T> {
    type Output = Self;
    #[inline(always)]
    fn neg(self) -> Self {
        self.unary(&["neg", T::NAME], T::neg)
    }
}
