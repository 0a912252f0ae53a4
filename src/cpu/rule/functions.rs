//! This module has exponentials and logarithms without branches or tables, so that they vectorise.
//!
//! Each is accurate to a few units in the last place for the arguments that it names. They use no
//! fused multiply-add, so every instruction set gives the same bits.

use std::f64::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E};

use crate::Real;

/// What the functions need to know of a float's bits.
pub(in crate::cpu) trait Exponent: Real {
    /// Adding this rounds a small number to a whole one, which is then in the lowest bits.
    const ROUNDER: Self;
    /// The range in which `exp` is a normal number, but for a sliver at the top.
    const RANGE: [Self; 2];
    /// How many terms of the exponential's series reach this precision.
    const TERMS: usize;
    /// `2^n`, given `n + ROUNDER`.
    fn power_of_two(self) -> Self;
}

impl Exponent for f32 {
    const ROUNDER: f32 = (3u64 << 22) as f32;
    const RANGE: [f32; 2] = [-87.336_54, 88.0];
    const TERMS: usize = 7;
    #[inline(always)]
    fn power_of_two(self) -> f32 {
        f32::from_bits(self.to_bits().wrapping_add(127) << 23)
    }
}

impl Exponent for f64 {
    const ROUNDER: f64 = (3u64 << 51) as f64;
    const RANGE: [f64; 2] = [-708.396_418_532_264, 709.0];
    const TERMS: usize = 13;
    #[inline(always)]
    fn power_of_two(self) -> f64 {
        f64::from_bits(self.to_bits().wrapping_add(1023) << 52)
    }
}

/// `1/1!`, `1/2!` and so on.
const SERIES: [f64; 13] = {
    let (mut terms, mut k) = ([1.0; 13], 1);
    while k < terms.len() {
        terms[k] = terms[k - 1] / (k + 1) as f64;
        k += 1;
    }
    terms
};

/// A power of two `s` and a small `p` such that `e^x = s·(1 + p)`, for an `x` in range.
#[inline(always)]
fn split<T: Exponent>(x: T, terms: usize) -> (T, T) {
    // The first part of ln 2 has so few bits that its multiples are exact.
    const LN_2_PARTS: [f64; 2] = [0.693_359_375, -2.121_944_400_546_905_8e-4];
    let rounded = x * T::from_f64(LOG2_E) + T::ROUNDER;
    let n = rounded - T::ROUNDER;
    let r = x - n * T::from_f64(LN_2_PARTS[0]) - n * T::from_f64(LN_2_PARTS[1]);
    (rounded.power_of_two(), near_zero(r, terms))
}

/// `e^r - 1`, for an `r` within half of ln 2.
#[inline(always)]
fn near_zero<T: Exponent>(r: T, terms: usize) -> T {
    let mut sum = T::from_f64(SERIES[terms - 1]);
    for k in (1..terms - 1).rev() {
        sum = sum * r + T::from_f64(SERIES[k]);
    }
    r + r * r * sum
}

#[inline(always)]
fn at_least<T: Real>(x: T, least: T) -> T {
    if x > least { x } else { least }
}

/// For `x` below the top of the range. As in XLA, what would be subnormal is 0.
#[inline(always)]
pub(in crate::cpu) fn exp<T: Exponent>(x: T) -> T {
    let (s, p) = split(at_least(x, T::RANGE[0]), T::TERMS);
    let s = if x > T::RANGE[0] { s } else { T::zero() };
    s * (T::one() + p)
}

/// For `x` below the top of the range.
#[inline(always)]
pub(super) fn exp_m1<T: Exponent>(x: T) -> T {
    let (s, p) = split(at_least(x, T::from_f64(-40.0)), T::TERMS);
    (s * p + (s - T::one())).copysign(x)
}

/// For `x` nearer to 0 than the top of the range. It is exact for whole numbers.
#[inline(always)]
pub(super) fn exp2<T: Exponent>(x: T) -> T {
    let rounded = x + T::ROUNDER;
    let fraction = x - (rounded - T::ROUNDER);
    rounded.power_of_two() * (T::one() + near_zero(fraction * T::from_f64(LN_2), T::TERMS))
}

/// For any `x` but NaN.
#[inline(always)]
pub(super) fn tanh<T: Exponent>(x: T) -> T {
    let two = T::from_f64(2.0);
    let e = exp_m1(-two * x.abs());
    (e / (e + two)).copysign(x)
}

/// For a positive normal `x`, with an error of a thousandth of that of an `f32`.
#[inline(always)]
pub(super) fn ln(x: f64) -> f64 {
    // x = 2^e·m with m between √½ and √2, and ln m = 2·atanh((m - 1)/(m + 1)).
    let biased = x.to_bits().wrapping_add(1f64.to_bits() - FRAC_1_SQRT_2.to_bits()) >> 52;
    let m = f64::from_bits(x.to_bits().wrapping_sub(biased << 52).wrapping_add(1f64.to_bits()));
    let e = f64::from_bits(f64::ROUNDER.to_bits() | biased) - (f64::ROUNDER + 1023.0);
    let s = (m - 1.0) / (m + 1.0);
    let mut sum = 2.0 / 11.0;
    for odd in [9.0, 7.0, 5.0, 3.0, 1.0] {
        sum = sum * (s * s) + 2.0 / odd;
    }
    e * LN_2 + s * sum
}

/// For a finite `x` above -1.
#[inline(always)]
pub(super) fn ln_1p(x: f32) -> f32 {
    let y = ln(1.0 + f64::from(x)) as f32;
    if x.abs() < 1e-8 { x } else { y }
}

/// For a positive finite `x` and a finite `y`.
#[inline(always)]
pub(super) fn pow(x: f32, y: f32) -> f32 {
    let t = (f64::from(y) * ln(x.into())).clamp(-200.0, 200.0);
    let (s, p) = split(t, 8);
    (s * (1.0 + p)) as f32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn they_are_close_to_the_standard_ones() {
        let close = |ours: f64, exact: f64, epsilon: f64| {
            assert!((ours - exact).abs() <= 3.0 * epsilon * exact.abs(), "{ours} is not {exact}");
        };
        let single = |ours: f32, exact: f64| close(ours.into(), exact, f32::EPSILON.into());
        for bits in (f32::MIN_POSITIVE.to_bits()..f32::MAX.to_bits()).step_by(9973) {
            let (x, wide) = (f32::from_bits(bits), f64::from(f32::from_bits(bits)));
            single(ln(wide) as f32, wide.ln());
            single(ln_1p(x), wide.ln_1p());
            single(pow(x, -0.75), wide.powf(-0.75));
            for (x, wide) in [(x, wide), (-x, -wide)] {
                single(tanh(x), wide.tanh());
                close(tanh(wide), wide.tanh(), f64::EPSILON);
                if x.abs() < 87.0 {
                    single(exp(x), wide.exp());
                    single(exp2(x), wide.exp2());
                    close(exp2(8.0 * wide), (8.0 * wide).exp2(), f64::EPSILON);
                    single(exp_m1(x), wide.exp_m1());
                    single(pow(0.4, x), f64::from(0.4f32).powf(wide));
                    close(exp(8.0 * wide), (8.0 * wide).exp(), f64::EPSILON);
                    close(exp_m1(8.0 * wide), (8.0 * wide).exp_m1(), f64::EPSILON);
                }
            }
        }
        assert_eq!([exp(-88f32), exp(f32::NEG_INFINITY), pow(3.0, 2.0)], [0.0, 0.0, 9.0]);
    }
}
