//! This module has the circular functions. They are computed in `f64` for both types of float.

use std::f64::consts::{FRAC_2_PI, FRAC_PI_2, FRAC_PI_4, PI, SQRT_2};

use super::exponential::{BY_FACTORIAL, TWO_BY_ODD};
use super::number::Float;
use super::pair::Pair;
use super::value::{Machine, Value};

/// Angles below this size are reduced by [`Angle::near`], and the others by [`Angle::far`].
pub(super) const NEAR: f64 = (1u64 << 32) as f64;

/// π/2 as the sum of three numbers.
const QUARTER_TURN: [f64; 3] = [FRAC_PI_2, 6.123_233_995_736_766e-17, -1.497_384_904_859_169_8e-33];

/// The bits of 2/π. The point lies after the first word.
#[rustfmt::skip]
const TWO_BY_PI: [u64; 20] = [
    0x0000_0000_0000_0000, 0xa2f9_836e_4e44_1529, 0xfc27_57d1_f534_ddc0, 0xdb62_9599_3c43_9041,
    0xfe51_63ab_debb_c561, 0xb724_6e3a_424d_d2e0, 0x0649_2eea_09d1_921c, 0xfe1d_eb1c_b129_a73e,
    0xe882_35f5_2ebb_4484, 0xe99c_7026_b45f_7e41, 0x3991_d639_8353_39f4, 0x9c84_5f8b_bdf9_283b,
    0x1ff8_97ff_de05_980f, 0xef2f_118b_5a0a_6d1f, 0x6d36_7ecf_27cb_09b7, 0x4f46_3f66_9e5f_ea2d,
    0x7527_bac7_ebe5_f17b, 0x3d07_39f7_8a52_92ea, 0x6bfb_5fb1_1f8d_5d08, 0x5603_3046_fc7b_6bab,
];

/// An angle `x`, whose size is so many `quarters` of a turn and a `rest` within π/4 of 0.
pub(super) struct Angle<M: Machine, T: Float> {
    x: Value<M, T>,
    /// Only the two lowest bits count.
    quarters: Value<M, u64>,
    rest: Pair<M>,
}

impl<M: Machine, T: Float> Angle<M, T> {
    /// Subtracts a multiple of π/2, part by part (Cody and Waite, 1980).
    #[inline(always)]
    pub(super) fn near(x: Value<M, T>) -> Self {
        let size = x.abs().cast::<f64>();
        let rounded = size * FRAC_2_PI + f64::ROUNDER;
        let back = -(rounded - f64::ROUNDER);
        let Pair { high, low } = Pair::product(back, Value::of(QUARTER_TURN[1]));
        let small = Pair { high, low: low + back * QUARTER_TURN[2] };
        Self { x, quarters: rounded.bits(), rest: small + back.mul_add(QUARTER_TURN[0], size) }
    }

    /// Multiplies by the 192 bits of 2/π that matter (Payne and Hanek, 1983). Earlier bits would
    /// only add whole turns. The rest is NaN if `x` is not finite.
    pub(super) fn far(x: Value<M, T>) -> Self {
        let bits = x.abs().cast::<f64>().bits();
        // The size is `digits·2^e`, and the first bit that matters is worth `2^(1 - e)`.
        let digits = bits & ((1u64 << 52) - 1) | (1u64 << 52);
        let start = ((bits >> 52) - (1075 - 62)).cast::<u32>();
        let mut words = [Value::of(0); 4];
        for (k, some) in TWO_BY_PI.windows(words.len()).enumerate() {
            let is_first = (start >> 6).eq(k as u32);
            words = std::array::from_fn(|j| is_first.select(some[j], words[j]));
        }
        let shift = start & 63;
        let [first, second, third] =
            std::array::from_fn(|j| words[j] << shift | words[j + 1] >> 1 >> (shift ^ 63));

        // These are the upper 128 bits of the product, of which the first two are whole quarters.
        let carried = digits.mul_high(third);
        let lower = digits * second + carried;
        let upper = digits * first + digits.mul_high(second) + lower.lt(carried).select(1, 0);
        // The fraction is read as signed, which rounds the quarters to the nearest.
        let fraction = (upper << 2 | lower >> 62).reinterpret::<i64>();
        let part = |digits: Value<M, f64>, places| digits * 0.5f64.powi(places);
        let leading = part(fraction.signed_shr(32).cast(), 32);
        let leading = Pair::sum(leading, part((fraction & u32::MAX).cast(), 64));
        let last = x.is_finite().select(part((lower << 2).cast(), 128), f64::NAN);
        let rest = (leading + last) * Pair::constant([QUARTER_TURN[0], QUARTER_TURN[1]]);
        Self { x, quarters: (upper + (1u64 << 61)) >> 62, rest }
    }

    /// The sine and the cosine.
    #[inline(always)]
    fn both(self) -> [Value<M, f64>; 2] {
        const fn every_other(first: usize) -> [f64; 8] {
            let (mut terms, mut k) = ([0.0; _], 0);
            while k < terms.len() {
                terms[k] = BY_FACTORIAL[first + 2 * k];
                k += 1;
            }
            terms
        }
        let [odd, even] = const { [every_other(3), every_other(4)] };
        let (Pair { high, low }, terms) = (self.rest, T::by_precision(4, 8));
        let z = -(high * high);
        let sin = high + (high * z * z.polynomial(&odd[..terms]) + low * (z * 0.5 + 1.0));
        let cos = (z * 0.5 + (z * z * z.polynomial(&even[..terms]) - high * low)) + 1.0;
        let is_even = (self.quarters & 1).eq(0);
        let negated =
            |x: Value<M, f64>, quarters: Value<M, u64>| (quarters & 2).eq(0).select(x, -x);
        let of_size = negated(is_even.select(sin, cos), self.quarters);
        let of_x = self.x.is_negative().select(-of_size, of_size);
        [of_x, negated(is_even.select(cos, sin), self.quarters + 1)]
    }

    #[inline(always)]
    pub(super) fn sin(self) -> Value<M, T> {
        self.both()[0].cast()
    }

    #[inline(always)]
    pub(super) fn cos(self) -> Value<M, T> {
        self.both()[1].cast()
    }

    #[inline(always)]
    pub(super) fn tan(self) -> Value<M, T> {
        let [sin, cos] = self.both();
        (sin / cos).cast()
    }
}

/// The angle of the point `(x, y)`, with the special cases of C's `atan2`.
#[inline(always)]
pub(super) fn atan2<M: Machine, T: Float>(y: Value<M, T>, x: Value<M, T>) -> Value<M, T> {
    let (rise, run) = (y.abs().cast::<f64>(), x.abs().cast::<f64>());
    let is_steep = rise.gt(run);
    let slope = is_steep.select(run, rise) / is_steep.select(rise, run);
    // Two zeros and two infinities have no quotient.
    let slope = rise.eq(run).select(rise.eq(0.0).select(0.0, 1.0), slope);
    // Beyond π/8 the angle is measured from π/4, so that the series converges quickly.
    let is_wide = slope.gt(SQRT_2 - 1.0);
    let t = is_wide.select((slope - 1.0) / (slope + 1.0), slope);
    let z = -(t * t);
    let angle = t + t * z * z.polynomial(&TWO_BY_ODD[1..T::by_precision(11, 22)]) * 0.5;
    let angle = is_wide.select(angle + FRAC_PI_4, angle);
    let angle = is_steep.select(-angle + FRAC_PI_2, angle);
    x.is_negative().select(-angle + PI, angle).cast().copysign(y)
}
