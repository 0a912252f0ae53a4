//! These are the types of a rule's values, with what Rust and PTX each need to know of them.

use std::ops::{BitAnd, BitOr, BitXor, Not};

use bytemuck::Pod;
use num_traits::{AsPrimitive, PrimInt};

/// Anything that a register can hold.
pub(crate) trait Scalar: Copy + PartialOrd + 'static {
    /// PTX's name for the type.
    const NAME: &str;
    /// PTX's name for a register of its width.
    const REGISTER: &str;
}

macro_rules! scalar {
    ($($T:ty => $name:literal in $register:literal),+) => {$(
        impl Scalar for $T {
            const NAME: &str = $name;
            const REGISTER: &str = $register;
        }
    )+};
}
scalar!(bool => "pred" in "pred", u16 => "u16" in "b16");
scalar!(f32 => "f32" in "b32", i32 => "s32" in "b32", u32 => "u32" in "b32");
scalar!(f64 => "f64" in "b64", i64 => "s64" in "b64", u64 => "u64" in "b64");

/// A float, whose arithmetic rounds to the nearest, or an integer, whose arithmetic wraps.
pub(crate) trait Number:
    Scalar
    + Pod
    + AsPrimitive<f32>
    + AsPrimitive<f64>
    + AsPrimitive<i32>
    + AsPrimitive<u32>
    + AsPrimitive<i64>
    + AsPrimitive<u64>
{
    const IS_FLOAT: bool;
    /// `number as Self`.
    fn convert<T: Number>(number: T) -> Self;
    fn plus(self, other: Self) -> Self;
    fn minus(self, other: Self) -> Self;
    fn times(self, other: Self) -> Self;
}

macro_rules! number {
    ($($T:ty),+ => $is_float:literal, $plus:path, $minus:path, $times:path) => {$(
        impl Number for $T {
            const IS_FLOAT: bool = $is_float;
            #[inline(always)]
            fn convert<T: Number>(number: T) -> Self {
                AsPrimitive::<Self>::as_(number)
            }
            #[inline(always)]
            fn plus(self, other: Self) -> Self {
                $plus(self, other)
            }
            #[inline(always)]
            fn minus(self, other: Self) -> Self {
                $minus(self, other)
            }
            #[inline(always)]
            fn times(self, other: Self) -> Self {
                $times(self, other)
            }
        }
    )+};
}
number!(f32, f64 => true, std::ops::Add::add, std::ops::Sub::sub, std::ops::Mul::mul);
number!(i32, u32, i64, u64 => false, Self::wrapping_add, Self::wrapping_sub, Self::wrapping_mul);

/// An integer or a boolean.
pub(crate) trait Bits:
    Scalar + Not<Output = Self> + BitAnd<Output = Self> + BitOr<Output = Self> + BitXor<Output = Self>
{
}
impl Bits for bool {}
impl<T: Number + PrimInt> Bits for T {}

pub(crate) trait Integer: Number + Bits + PrimInt {
    const BITS: i32 = 8 * size_of::<Self>() as i32;
}
impl<T: Number + PrimInt> Integer for T {}

pub(crate) trait Float: Number + num_traits::Float {
    /// The unsigned integer of the same width.
    type Bits: Integer;
    /// How many bits lie below the exponent, and what is added to that.
    const FRACTION: i32;
    const BIAS: i32;
    /// Adding this rounds a small number to a whole one, which is then in the lowest bits.
    const ROUNDER: f64 = (3u64 << (Self::FRACTION - 1)) as f64;
    /// The range in which `exp` is a normal number, but for a sliver at the top.
    const RANGE: [f64; 2];
    /// `single` for an `f32` and `double` for an `f64`, such as how many terms a series needs.
    #[inline(always)]
    fn by_precision<T>(single: T, double: T) -> T {
        if size_of::<Self>() == size_of::<f32>() { single } else { double }
    }
    fn round_to_even(self) -> Self;
}

impl Float for f32 {
    type Bits = u32;
    const FRACTION: i32 = 23;
    const BIAS: i32 = 127;
    const RANGE: [f64; 2] = [-87.336_54, 88.0];
    #[inline(always)]
    fn round_to_even(self) -> Self {
        self.round_ties_even()
    }
}

impl Float for f64 {
    type Bits = u64;
    const FRACTION: i32 = 52;
    const BIAS: i32 = 1023;
    const RANGE: [f64; 2] = [-708.396_418_532_264, 709.0];
    #[inline(always)]
    fn round_to_even(self) -> Self {
        self.round_ties_even()
    }
}
