//! The types that weights, indices and events can have.

use std::fmt::{Debug, Display};

use bytemuck::Pod;
use half::{bf16, f16};
use num_traits::{Float, NumAssign};

mod sealed {
    pub trait Sealed {}
}
use sealed::Sealed;

/// A [`Weight`] type as a value, for when it is known only at run time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Dtype {
    /// IEEE half precision.
    F16,
    /// bfloat16.
    Bf16,
    /// IEEE single precision.
    F32,
    /// IEEE double precision.
    F64,
}

impl Dtype {
    /// NumPy's name for the type.
    pub fn name(self) -> &'static str {
        match self {
            Self::F16 => "float16",
            Self::Bf16 => "bfloat16",
            Self::F32 => "float32",
            Self::F64 => "float64",
        }
    }
}

/// Evaluates `$body` with `$W` naming the [`Weight`] type that a [`Dtype`] stands for.
#[allow(unused_macros)]
macro_rules! with_weight {
    ($dtype:expr, $W:ident => $body:expr) => {
        match $dtype {
            $crate::Dtype::F16 => {
                type $W = $crate::f16;
                $body
            }
            $crate::Dtype::Bf16 => {
                type $W = $crate::bf16;
                $body
            }
            $crate::Dtype::F32 => {
                type $W = f32;
                $body
            }
            $crate::Dtype::F64 => {
                type $W = f64;
                $body
            }
        }
    };
}
#[allow(unused_imports)]
pub(crate) use with_weight;

/// A synaptic weight: `f16`, `bf16`, `f32` or `f64`.
pub trait Weight: Sealed + Float + Pod + Default + Debug + Display + Send + Sync {
    /// The type in which sums of these weights accumulate.
    type Sum: Real;
    /// This type as a value.
    const DTYPE: Dtype;
    /// Converts exactly to the type of sums.
    fn widen(self) -> Self::Sum;
    /// Rounds a sum to the nearest weight.
    fn narrow(sum: Self::Sum) -> Self;
    /// Converts exactly to `f64`.
    fn as_f64(self) -> f64;
    /// Rounds to the nearest weight; too large a value becomes infinite.
    fn from_f64(value: f64) -> Self;
}

/// A type in which sums accumulate: `f32` or `f64`.
pub trait Real: Weight<Sum = Self> + NumAssign {}
impl Real for f32 {}
impl Real for f64 {}

macro_rules! weight {
    ($type:ty, $dtype:ident, $sum:ty, $widen:expr, $narrow:expr, $from_f64:expr) => {
        impl Sealed for $type {}
        impl Weight for $type {
            type Sum = $sum;
            const DTYPE: Dtype = Dtype::$dtype;
            #[inline(always)]
            fn widen(self) -> $sum {
                $widen(self)
            }
            #[inline(always)]
            fn narrow(sum: $sum) -> Self {
                $narrow(sum)
            }
            #[inline(always)]
            fn as_f64(self) -> f64 {
                self.widen().into()
            }
            #[inline(always)]
            fn from_f64(value: f64) -> Self {
                $from_f64(value)
            }
        }
    };
}
weight!(f16, F16, f32, widen_f16, f16::from_f32, |x| f16::from_f32(round_to_odd(x)));
weight!(bf16, Bf16, f32, widen_bf16, narrow_bf16, |x| narrow_bf16(round_to_odd(x)));
weight!(f32, F32, f32, |x| x, |x| x, |x| x as f32);
weight!(f64, F64, f64, |x| x, |x| x, |x| x);

// `half` converts with branches or a run-time feature test, which keep loops from vectorising.
#[inline(always)]
fn widen_f16(x: f16) -> f32 {
    let (sign, magnitude) = (u32::from(x.to_bits() & 0x8000), u32::from(x.to_bits() & 0x7fff));
    let normal = (magnitude << 13) + ((127 - 15) << 23);
    let subnormal = (magnitude as i32 as f32 / (1 << 24) as f32).to_bits();
    let finite = if magnitude < 0x0400 { subnormal } else { normal };
    let special = if magnitude >= 0x7c00 { 0x7f80_0000 } else { 0 };
    f32::from_bits(sign << 16 | finite | special)
}

#[inline(always)]
fn widen_bf16(x: bf16) -> f32 {
    f32::from_bits(u32::from(x.to_bits()) << 16)
}

#[inline(always)]
fn narrow_bf16(x: f32) -> bf16 {
    let bits = x.to_bits();
    let nearest_even = bits.wrapping_add(0x7fff + (bits >> 16 & 1));
    bf16::from_bits((if x.is_nan() { bits | 0x0040_0000 } else { nearest_even } >> 16) as u16)
}

/// Rounds to `f32` such that a second rounding, to 16 bits, is as good as a single one.
fn round_to_odd(x: f64) -> f32 {
    let nearest = x as f32;
    if f64::from(nearest) == x || !nearest.is_finite() {
        return nearest;
    }
    let toward_zero = nearest.to_bits() - u32::from(f64::from(nearest).abs() > x.abs());
    f32::from_bits(toward_zero | 1)
}

/// A neuron index or a slot: `i32` or `i64`, as in JAX and SciPy.
pub trait Index: Sealed + Pod + Ord + Default + Debug + Display + Send + Sync {
    /// The largest value.
    const MAX: usize;
    /// Converts to `usize`. A negative index comes out larger than any length, so that one
    /// comparison checks both bounds.
    fn as_usize(self) -> usize;
    /// Converts from a `usize` that is at most [`Index::MAX`].
    fn from_usize(value: usize) -> Self;
}

macro_rules! index {
    ($($type:ty),+) => {$(
        impl Sealed for $type {}
        impl Index for $type {
            const MAX: usize = <$type>::MAX as usize;
            #[inline(always)]
            fn as_usize(self) -> usize {
                self as usize
            }
            #[inline(always)]
            fn from_usize(value: usize) -> Self {
                debug_assert!(value <= <Self as Index>::MAX);
                value as Self
            }
        }
    )+};
}
index!(i32, i64);

/// An element of a spike vector. It is an event if it is `true` or above zero; negative numbers
/// and NaN are silent.
pub trait Event: Copy + Send + Sync {
    /// Whether the neuron fired.
    fn fired(self) -> bool;
}

macro_rules! event {
    ($($type:ty),+ => $fired:expr) => {$(
        impl Event for $type {
            #[inline(always)]
            fn fired(self) -> bool {
                $fired(self)
            }
        }
    )+};
}
event!(bool => |x| x);
event!(u8, u16, u32, u64, i8, i16, i32, i64 => |x| x > 0);
event!(f32, f64 => |x| x > 0.0);
event!(f16, bf16 => |x: Self| (1..=Self::INFINITY.to_bits()).contains(&x.to_bits()));

#[cfg(test)]
mod tests {
    use super::*;

    fn same(a: f32, b: f32) -> bool {
        a.to_bits() == b.to_bits() || (a.is_nan() && b.is_nan())
    }

    #[test]
    fn every_16_bit_value_converts_and_fires_as_in_half() {
        for bits in 0..=u16::MAX {
            let (h, b) = (f16::from_bits(bits), bf16::from_bits(bits));
            assert!(same(h.widen(), h.to_f32()) && same(b.widen(), b.to_f32()));
            assert_eq!((h.fired(), b.fired()), (h > f16::ZERO, b > bf16::ZERO));
            for low in [0, 1, 0x7fff, 0x8000, 0x8001, 0xffff] {
                let x = f32::from_bits(u32::from(bits) << 16 | low);
                assert!(same(bf16::narrow(x).to_f32(), bf16::from_f32(x).to_f32()));
            }
        }
    }

    #[test]
    fn doubles_round_once() {
        let just_above_a_tie = |bits: i32| 1.0 + 0.5f64.powi(bits + 1) + 0.5f64.powi(40);
        assert_eq!(<f16 as Weight>::from_f64(just_above_a_tie(10)), f16::ONE + f16::EPSILON);
        assert_eq!(<bf16 as Weight>::from_f64(just_above_a_tie(7)), bf16::ONE + bf16::EPSILON);
    }
}
