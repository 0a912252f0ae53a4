//! This module estimates vectors of Poisson counts from the high halves of their words, in `f32`.
//!
//! An estimate is either what `quantile` gives for every low half, or in rare cases [`UNSURE`].

use super::quantile::{SERIES, TAILS, series, tails};
use crate::cpu::drawing::{STEPS, normal_sizes};
use crate::cpu::simd::{Isa, Vector, WIDTH};
use crate::rule::{Float, Host, Value, exp};

/// How many counts are estimated together.
pub(super) const LANES: usize = 32;
pub(super) type Lanes<T> = [T; LANES];

/// Stands for a count that has to be worked out.
pub(super) const UNSURE: i32 = -1;

/// A high half gives the probability to within this.
const STEP: f32 = 1.0 / 65536.0;
/// Below this mean, adding up probabilities decides most counts.
const SMALL: f32 = 16.0;
/// From this mean on, the first [`ROWS`] of the series settle most counts.
const LARGE: f32 = 12.0;
const ROWS: usize = 4;
/// From this mean on, a high half leaves several counts open.
const HUGE: f32 = 4e6;
const ROUNDER: f32 = f32::ROUNDER as f32;

/// The high halves of the upper tails of one mean that is below `SUMMED`.
pub(super) struct TailTable {
    halves: [u16; TAILS],
    length: usize,
}

impl TailTable {
    pub(super) fn new(mean: f64) -> Self {
        let mut table = Self { halves: [0; TAILS], length: 0 };
        for (half, tail) in table.halves.iter_mut().zip(tails(mean)) {
            *half = ((tail + 0.5) as u32 >> 16) as u16;
            table.length += 1;
        }
        table
    }

    /// The tails that a word with a high half of at least `least` may lie below.
    #[inline(always)]
    pub(super) fn reached(&self, least: u16) -> &[u16] {
        let halves = &self.halves[..self.length];
        &halves[..halves.partition_point(|&half| least <= half)]
    }
}

/// Estimates counts that have one mean, by comparing with the tails that are `reached`.
#[inline(always)]
pub(super) fn by_table(reached: &[u16], highs: &Lanes<u16>, counts: &mut Lanes<i32>) {
    let (mut passed, mut ties) = ([0i16; LANES], [0i16; LANES]);
    for &tail in reached {
        for l in 0..LANES {
            passed[l] += i16::from(highs[l] < tail);
            ties[l] |= -i16::from(highs[l] == tail);
        }
    }
    for l in 0..LANES {
        counts[l] = (passed[l] | ties[l]).into();
    }
}

/// The methods that the means of a block need, so that similar means take only one.
#[derive(Clone, Copy)]
pub(super) struct Methods {
    /// How many probabilities to add up, if any.
    terms: usize,
    series: bool,
}

impl Methods {
    #[inline(always)]
    pub(super) fn of(means: &[f32]) -> Self {
        // The bits of floats that are not negative are in their order.
        let (mut least, mut most) = (u32::MAX, 0);
        for mean in means {
            (least, most) = (least.min(mean.abs().to_bits()), most.max(mean.abs().to_bits()));
        }
        let [least, most] = [least, most].map(f32::from_bits);
        let series = least >= LARGE || most.is_nan() || most >= SMALL;
        let summed = if series { LARGE } else { most };
        // Fewer than one count in a thousand is larger.
        let terms = (summed + 3.5 * summed.sqrt() + 2.5) as usize;
        Self { terms: if least >= LARGE { 0 } else { terms }, series }
    }

    /// Estimates the counts for some of the block's means, which may have been rounded.
    #[inline(always)]
    pub(super) fn estimate(
        self,
        isa: impl Isa,
        means: &Lanes<f32>,
        highs: &Lanes<u16>,
        counts: &mut Lanes<i32>,
    ) {
        if self.terms == 0 {
            counts.fill(UNSURE);
        } else {
            let halves = means.as_chunks().0.iter().zip(highs.as_chunks().0);
            for ((means, highs), counts) in halves.zip(counts.as_chunks_mut().0) {
                by_sums(isa, self.terms, means, highs, counts);
            }
        }
        if self.series {
            by_series(means, highs, counts);
        }
    }
}

/// The powers of a mean are taken in eighths, so that none overflows.
const SCALE: f32 = 8.0;
/// `SCALEᵏ/k!`
const FACTORS: [f32; 34] = {
    let (mut factors, mut exact, mut k) = ([1.0; _], 1.0, 1);
    while k < factors.len() {
        exact *= SCALE as f64 / k as f64;
        factors[k] = exact as f32;
        k += 1;
    }
    factors
};

/// Counts how many of the first `terms` values of the distribution function fall short of `1 - u`.
#[inline(always)]
fn by_sums(
    isa: impl Isa,
    terms: usize,
    means: &Vector<f32>,
    highs: &Vector<u16>,
    counts: &mut Vector<i32>,
) {
    /// More than all the rounding errors of a sum.
    const ERROR: f32 = 0.25 * STEP;
    // `excess` is the sum so far minus the least `1 - u` that the high half allows.
    let (mut small, mut power, mut excess) = ([0.0; WIDTH], [0.0; WIDTH], [0.0; WIDTH]);
    let (mut short, mut first_excess) = ([0; WIDTH], [u32::MAX; WIDTH]);
    for l in 0..WIDTH {
        let mean = if (means[l] >= 0.0) & (means[l] < SMALL) { means[l] } else { 0.0 };
        (small[l], power[l]) = (mean / SCALE, exp::<Host, f32>(Value(-mean)).0);
        excess[l] = f32::from(highs[l]) * STEP + (STEP + ERROR - 1.0);
    }
    for &factor in &FACTORS[..terms] {
        excess = isa.mul_add(power, isa.splat(factor), excess);
        for l in 0..WIDTH {
            power[l] *= small[l];
            // As unsigned bits, the least float is the least one that is not negative.
            let bits = excess[l].to_bits();
            (short[l], first_excess[l]) = (short[l] + (bits >> 31), first_excess[l].min(bits));
        }
    }
    for l in 0..WIDTH {
        let is_clear = f32::from_bits(first_excess[l]) > STEP + 2.0 * ERROR;
        let is_small = (means[l] >= 0.0) & (means[l] < SMALL);
        counts[l] = if is_clear & is_small { short[l] as i32 } else { UNSURE };
    }
}

/// Replaces the counts of the large means.
#[inline(always)]
fn by_series(means: &Lanes<f32>, highs: &Lanes<u16>, counts: &mut Lanes<i32>) {
    const STRIDE: usize = LANES / STEPS;
    let (mut outer, mut sizes) = ([0.0; LANES], [0.0; LANES]);
    for l in 0..LANES {
        outer[l] = f32::from(highs[l].min(!highs[l]));
    }
    for l in 0..STRIDE {
        let some = normal_sizes(std::array::from_fn(
            #[inline(always)]
            |k| (outer[k * STRIDE + l] + 0.5) / STEP,
        ));
        for k in 0..STEPS {
            sizes[k * STRIDE + l] = some[k];
        }
    }
    for l in 0..LANES {
        let (mean, z) = (means[l], if highs[l] < 1 << 15 { sizes[l] } else { -sizes[l] });
        let (deviation, square) = (mean.sqrt(), z * z);
        let step = 1.0 / deviation;
        let whole = nearest(mean);
        let offset = mean - whole + deviation * z + series(&SERIES[..ROWS], z, step);
        // The low half moves z by less than 0.63/outer, by Mills' ratio. The rest is the error of
        // z, the rounding of the mean, and twice the next row of the series.
        let moved = (deviation + 0.4 * sizes[l]) * (0.63 / outer[l] + 4e-5) + mean * 1e-7;
        let error = moved + (0.03 + 0.003 * square * square * square) * (step * step).powi(2);
        let below = nearest(offset - 0.5);
        let is_clear = ((offset - 0.5 - below).abs() < 0.5 - error) & (mean < HUGE);
        let count = (whole + below + ROUNDER).to_bits().wrapping_sub(ROUNDER.to_bits()) as i32;
        let count = if is_clear { count } else { UNSURE };
        counts[l] = if mean >= LARGE { count } else { counts[l] };
    }
}

#[inline(always)]
fn nearest(x: f32) -> f32 {
    x + ROUNDER - ROUNDER
}
