//! This module draws Poisson counts, by inverting the distribution at a random 32-bit word.
//!
//! A count is the [`quantile`] of its mean at that word. The word's high half nearly always decides
//! it, through a quick [`estimate`]. The low half is drawn only for the other counts.

mod estimate;
mod quantile;
#[cfg(test)]
mod tests;

use std::ops::Range;

use self::estimate::{LANES, Lanes, Methods, TailTable, UNSURE};
pub(crate) use self::quantile::SUMMED;
use self::quantile::quantile;
#[cfg(feature = "python")]
pub(crate) use self::quantile::{SERIES, TAILS};
use super::Cpu;
use super::drawing::threefry;
use super::simd::vectorized;

/// How many counts [`LANES`] calls of Threefry serve. Each gives the high halves of four words.
const BLOCK: usize = 4 * LANES;

/// One mean for all the counts, or one for each.
#[derive(Clone, Copy)]
pub(crate) enum Means<'a> {
    /// Means rounded to `f32`, and their rounding errors, which may be empty.
    Single(&'a [f32], &'a [f32]),
    Double(&'a [f64]),
}

impl Means<'_> {
    fn len(self) -> usize {
        match self {
            Self::Single(means, _) => means.len(),
            Self::Double(means) => means.len(),
        }
    }

    fn exact(self, place: usize) -> f64 {
        let k = if self.len() == 1 { 0 } else { place };
        match self {
            Self::Single(means, rest) => {
                f64::from(means[k]) + rest.get(k).map_or(0.0, |&r| r.into())
            }
            Self::Double(means) => means[k],
        }
    }

    /// Fills the first lanes with the means of some `places`, if each has its own.
    #[inline(always)]
    fn round(self, places: Range<usize>, lanes: &mut [f32]) {
        match self {
            _ if self.len() == 1 => {}
            Self::Single(means, _) => lanes[..places.len()].copy_from_slice(&means[places]),
            Self::Double(means) => {
                // A negative mean must not round to 0.
                let rounded = |mean: f64| if mean < 0.0 { -1.0 } else { mean as f32 };
                lanes.iter_mut().zip(&means[places]).for_each(|(to, &mean)| *to = rounded(mean));
            }
        }
    }
}

/// A type that holds counts.
pub(crate) trait Count: Copy {
    fn of_estimate(count: i32) -> Self;
    /// The nearest value of this type. In an integer, NaN becomes -1.
    fn of_quantile(count: f64) -> Self;
}

macro_rules! count {
    ($($T:ty => $invalid:expr),+) => {$(
        impl Count for $T {
            #[inline(always)]
            fn of_estimate(count: i32) -> Self {
                count as Self
            }
            fn of_quantile(count: f64) -> Self {
                if count.is_nan() { $invalid } else { count.min(Self::MAX as f64) as Self }
            }
        }
    )+};
}
count!(f32 => f32::NAN, f64 => f64::NAN, i32 => -1, i64 => -1);

/// Overwrites `counts`. `_ops/counts.py` draws the same random words, both halves at once.
pub(crate) fn counts<C: Count>(cpu: Cpu<'_>, key: [u32; 2], means: Means<'_>, counts: &mut [C]) {
    let Some(first) = (!counts.is_empty()).then(|| means.exact(0)) else { return };
    let table = (means.len() == 1 && (0.0..SUMMED).contains(&first)).then(|| TailTable::new(first));
    let mut rounded = [if first < 0.0 { -1.0 } else { first as f32 }; BLOCK];
    vectorized!(cpu.simd, |isa| for (block, counts) in counts.chunks_mut(BLOCK).enumerate() {
        let (start, highs) = (block * BLOCK, high_halves(key, block));
        let mut estimates = [0; BLOCK];
        let lanes = highs.as_chunks::<LANES>().0.iter().zip(estimates.as_chunks_mut().0);
        let lanes = lanes.take(counts.len().div_ceil(LANES));
        if let Some(table) = &table {
            // Seldom does any word reach the far tails, and then they need not be compared.
            let reached = table.reached(highs.iter().fold(u16::MAX, |least, &h| least.min(h)));
            if reached.is_empty() {
                counts.fill(C::of_estimate(0));
                continue;
            }
            for (highs, estimates) in lanes {
                estimate::by_table(reached, highs, estimates);
            }
        } else {
            means.round(start..start + counts.len(), &mut rounded);
            let methods = Methods::of(&rounded[..counts.len()]);
            for ((highs, estimates), means) in lanes.zip(rounded.as_chunks().0) {
                methods.estimate(isa, means, highs, estimates);
            }
        }
        counts.iter_mut().zip(&estimates).for_each(|(count, &n)| *count = C::of_estimate(n));
        if estimates.iter().fold(0, |signs, n| signs | n) < 0 {
            settle(key, means, start, (&highs, &estimates), counts);
        }
    })
}

#[inline(always)]
fn high_halves(key: [u32; 2], block: usize) -> [u16; BLOCK] {
    let mut words: [Lanes<u32>; 2] = [[0; LANES]; 2];
    let [first, second] = &mut words;
    for (l, (a, b)) in first.iter_mut().zip(second).enumerate() {
        [*a, *b] = threefry(key, [(block * LANES + l) as u32, 0]).map(u32::to_le);
    }
    let mut halves: [u16; BLOCK] = bytemuck::cast(words);
    halves.iter_mut().for_each(|half| *half = u16::from_le(*half));
    halves
}

/// Works out the counts of a block whose estimates are unsure. Its first place is `start`.
#[inline(never)]
fn settle<C: Count>(
    key: [u32; 2],
    means: Means<'_>,
    start: usize,
    (highs, estimates): (&[u16; BLOCK], &[i32; BLOCK]),
    counts: &mut [C],
) {
    for (k, count) in counts.iter_mut().enumerate().filter(|&(k, _)| estimates[k] == UNSURE) {
        let low = threefry(key, [(start + k) as u32, 1])[0] & 0xffff;
        let word = u32::from(highs[k]) << 16 | low;
        *count = C::of_quantile(quantile(means.exact(start + k), word));
    }
}
