//! This module draws the synapses of a procedural matrix, with a segment of a row in each lane.
//!
//! Lanes share nothing, so these are plain loops, which LLVM vectorises for any target. Random
//! words are converted to gaps and weights in a separate pass, where several conversions overlap.

use super::Simd;
use super::scratch::Scratch;
use super::simd::vectorized;
use crate::network::{Law, Network};

const LANES: usize = 32;
/// The capacity for a segment's synapses. Their mean number is at most 128, and the probability of
/// more than this is below 10⁻⁷⁰.
const DEPTH: usize = 384;
/// How many synapses each lane draws between two checks of whether all segments have ended.
pub(super) const STEPS: usize = 4;

type PerLane<T> = [T; LANES];
type Steps<T> = [T; STEPS];

/// `-log₂(1 - x/2)` from 0 to 1, where it is exact, and within 3·10⁻⁶ between.
const LOG: [f32; 6] = [0.7212215, 0.18257241, 0.047077898, 0.056537416, -0.033250563, 0.025841346];
/// The `z` with `P(|normal| > z) = u`, as a function of `-log₂(1 - log₂ u)`, within 2·10⁻⁵.
const NORMAL: [f32; 6] =
    [-0.60214007, 0.06411951, -0.0073905285, 0.00080272957, -3.1840795e-5, 5.8581504e-6];

/// Threefry-2x32 with 20 rounds (Salmon et al., 2011).
#[inline(always)]
pub(super) fn threefry(key: [u32; 2], [a, b]: [u32; 2]) -> [u32; 2] {
    let keys = [key[0], key[1], key[0] ^ key[1] ^ 0x1bd1_1bda];
    let (mut a, mut b) = (a.wrapping_add(keys[0]), b.wrapping_add(keys[1]));
    for k in 1..6 {
        for bits in [[17, 29, 16, 24], [13, 15, 26, 6]][k % 2] {
            a = a.wrapping_add(b);
            b = b.rotate_left(bits) ^ a;
        }
        a = a.wrapping_add(keys[k % 3]);
        b = b.wrapping_add(keys[(k + 1) % 3]).wrapping_add(k as u32);
    }
    [a, b]
}

/// A step of xoroshiro64* (Blackman and Vigna, 2021).
#[inline(always)]
fn next(a: &mut u32, b: &mut u32) -> u32 {
    let (word, mixed) = (a.wrapping_mul(0x9e37_79bb), *a ^ *b);
    (*a, *b) = (a.rotate_left(26) ^ mixed ^ mixed << 9, mixed.rotate_left(13));
    word
}

/// Calls `each` for every step. A conversion is a long chain of dependent operations, so the
/// functions below apply each operation to several steps in turn, and their chains overlap.
#[inline(always)]
fn steps<T: Copy + Default>(each: impl Fn(usize) -> T) -> Steps<T> {
    let mut all = [T::default(); STEPS];
    for (k, step) in all.iter_mut().enumerate() {
        *step = each(k);
    }
    all
}

/// `c[0]·x + c[1]·x² + …`. Each product loses its last bit, so no compiler can fuse it with a sum.
#[inline(always)]
fn polynomial(c: [f32; 6], x: Steps<f32>) -> Steps<f32> {
    let times = |a: f32, k: usize| f32::from_bits((a * x[k]).to_bits() & !1);
    let mut sum = steps(|k| times(c[5], k));
    for &c in c[..5].iter().rev() {
        sum = steps(|k| times(sum[k] + c, k));
    }
    sum
}

/// `top - log₂ x`
#[inline(always)]
fn below(top: i32, x: Steps<f32>) -> Steps<f32> {
    let rest = steps(|k| 2.0 - f32::from_bits(x[k].to_bits() & 0x007f_ffff | 0x3f80_0000));
    let rest = polynomial(LOG, rest);
    steps(|k| (top + 126 - (x[k].to_bits() >> 23) as i32) as f32 + rest[k])
}

/// Geometrically distributed gaps, without their dithered low bits, of at most a segment's width.
#[inline(always)]
fn gaps(law: Law, words: Steps<u32>) -> Steps<u32> {
    let width = (1 << law.log_width) as f32;
    let logs = below(31, steps(|k| (words[k] >> 1 | 1) as i32 as f32));
    steps(|k| {
        let gap = logs[k] * law.scale;
        let gap = if gap < width { gap } else { width };
        // SAFETY: `below` is not negative up to `2^top`, a law's scale is not either, and the width
        // is at most 2³⁰. A checked conversion would not be vectorised.
        unsafe { gap.to_int_unchecked::<i32>() }.cast_unsigned() & !law.dither
    })
}

/// The `z` that a normal number exceeds with each probability `chances / 2³²`, of at most a half.
#[inline(always)]
pub(super) fn normal_sizes(chances: Steps<f32>) -> Steps<f32> {
    polynomial(NORMAL, below(0, below(32, chances)))
}

/// The bits of normal numbers.
#[inline(always)]
fn normal(words: Steps<u32>) -> Steps<u32> {
    let sizes = normal_sizes(steps(|k| (words[k] & 0x7fff_ffff | 1) as i32 as f32));
    steps(|k| sizes[k].to_bits() ^ words[k] & 0x8000_0000)
}

/// Replaces the words of some steps with what `convert` makes of each lane's.
#[inline(always)]
#[allow(clippy::needless_range_loop)] // This is the loop that is vectorised.
fn convert_lanes(all: &mut Steps<PerLane<u32>>, convert: impl Fn(Steps<u32>) -> Steps<u32>) {
    for l in 0..LANES {
        let converted = convert(steps(|k| all[k][l]));
        for k in 0..STEPS {
            all[k][l] = converted[k];
        }
    }
}

/// The segments that are drawn together.
#[derive(Default)]
struct LaneSegments {
    rows: PerLane<u32>,
    segments: PerLane<u32>,
    /// How many of the segment's columns are wanted.
    widths: PerLane<i32>,
}

impl LaneSegments {
    #[inline(always)]
    fn streams(&self, seed: [u32; 2], flip: u32) -> (PerLane<u32>, PerLane<u32>) {
        let (mut a, mut b) = ([0; LANES], [0; LANES]);
        for l in 0..LANES {
            [a[l], b[l]] = threefry(seed, [self.rows[l], self.segments[l] ^ flip]);
        }
        (a, b)
    }

    /// Fills `offsets` with the synapses' columns within their segments, and counts them.
    #[inline(never)]
    fn columns(&self, simd: Simd, network: &Network, offsets: &mut [PerLane<u32>]) -> PerLane<u32> {
        vectorized!(simd, |_isa| {
            let (law, widths) = (network.law, self.widths);
            let (mut a, mut b) = self.streams(network.seed, 0);
            let (mut from, mut counts, mut dithers) = ([0; LANES], [0; LANES], [[0; LANES]; STEPS]);
            for offsets in offsets.as_chunks_mut::<STEPS>().0 {
                for (words, dithers) in offsets.iter_mut().zip(&mut dithers) {
                    for l in 0..LANES {
                        dithers[l] = b[l] & law.dither;
                        words[l] = next(&mut a[l], &mut b[l]);
                    }
                }
                convert_lanes(
                    offsets,
                    #[inline(always)]
                    |words| gaps(law, words),
                );
                for (offsets, dithers) in offsets.iter_mut().zip(&dithers) {
                    for l in 0..LANES {
                        offsets[l] = (from[l] + (offsets[l] | dithers[l])).min(1 << law.log_width);
                        from[l] = offsets[l] + 1;
                        counts[l] += u32::from((offsets[l] as i32) < widths[l]);
                    }
                }
                let any =
                    (0..LANES).fold(0, |any, l| any | u32::from((from[l] as i32) < widths[l]));
                if any == 0 {
                    break;
                }
            }
            counts
        })
    }

    #[inline(never)]
    #[allow(clippy::redundant_closure)] // A function is called through a shim that may not be inlined.
    fn normals(&self, simd: Simd, seed: [u32; 2], normals: &mut [PerLane<f32>]) {
        vectorized!(simd, |_isa| {
            let (mut a, mut b) = self.streams(seed, !0);
            for words in &mut *normals {
                for l in 0..LANES {
                    words[l] = f32::from_bits(next(&mut a[l], &mut b[l]));
                }
            }
            for words in normals.as_chunks_mut::<STEPS>().0 {
                convert_lanes(
                    bytemuck::cast_mut(words),
                    #[inline(always)]
                    |words| normal(words),
                );
            }
        })
    }
}

/// The synapses of one segment of one row, by ascending column.
pub(super) struct Segment<'a> {
    /// The segment's first column minus the network's. It wraps if the network starts later.
    start: usize,
    /// Every offset is less than this.
    width: usize,
    lane: usize,
    offsets: &'a [PerLane<u32>],
    /// As many as `offsets`, and arbitrary unless they were asked for.
    normals: &'a [PerLane<f32>],
}

impl Segment<'_> {
    /// Calls `visit(column, normal)` for the synapses among the network's first `columns`. Where
    /// `visit` indexes a slice of that length, it needs no check, which takes a third of its time.
    #[inline(always)]
    pub(super) fn for_each(&self, columns: usize, mut visit: impl FnMut(usize, f32)) {
        let (start, lane) = (self.start, self.lane % LANES);
        let synapses = self.offsets.iter().zip(self.normals);
        let synapses = synapses.map(|(at, z)| (start.wrapping_add(at[lane] as usize), z[lane]));
        if start.saturating_add(self.width) <= columns {
            for (column, z) in synapses {
                // SAFETY: `LaneSegments` counts only offsets below the width, and they ascend.
                unsafe { std::hint::assert_unchecked(column < columns) };
                visit(column, z);
            }
        } else {
            synapses.filter(|&(column, _)| column < columns).for_each(|(j, z)| visit(j, z));
        }
    }
}

/// Calls `visit(k, segment)` for each of `segments` in turn, in every `rows[k]` in turn.
pub(super) fn draw(
    simd: Simd,
    network: &Network,
    (rows, segments): (&[u32], &[usize]),
    with_normals: bool,
    visit: &mut dyn FnMut(usize, &Segment<'_>),
) {
    let (mut offsets, mut normals) = (Scratch::new(DEPTH), Scratch::new(DEPTH));
    let (offsets, normals) = (&mut *offsets, &mut *normals);
    let Network { law: Law { log_width, .. }, ref columns, .. } = *network;
    let mut waiting =
        segments.iter().flat_map(|&segment| (0..rows.len()).map(move |k| (k, segment)));
    loop {
        let (mut group, mut owners, mut used) = (LaneSegments::default(), [0; LANES], 0);
        for (l, (k, segment)) in (0..LANES).zip(&mut waiting) {
            (group.rows[l], group.segments[l], owners[l], used) =
                (rows[k], segment as u32, k, l + 1);
            group.widths[l] = (columns.end - (segment << log_width)).min(1 << log_width) as i32;
        }
        if used == 0 {
            return;
        }
        let counts = group.columns(simd, network, offsets);
        if with_normals {
            let depth = counts.into_iter().fold(0, u32::max) as usize;
            group.normals(simd, network.seed, &mut normals[..depth.next_multiple_of(STEPS)]);
        }
        for lane in 0..used {
            let start = ((group.segments[lane] as usize) << log_width).wrapping_sub(columns.start);
            let (count, width) = (counts[lane] as usize, group.widths[lane] as usize);
            let (offsets, normals) = (&offsets[..count], &normals[..count]);
            visit(owners[lane], &Segment { start, width, lane, offsets, normals });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_generators_are_the_published_ones() {
        assert_eq!(threefry([0, 0], [0, 0]), [0x6b20_0159, 0x99ba_4efe]);
        let (key, counter) = ([0x1319_8a2e, 0x0370_7344], [0x243f_6a88, 0x85a3_08d3]);
        assert_eq!(threefry(key, counter), [0xc492_3a9c, 0x483d_f7a0]);
    }

    #[test]
    fn the_logarithm_is_close_and_never_negative() {
        assert_eq!(below(31, [i32::MAX as f32; STEPS])[0], 0.0);
        for first in (0..(1 << 23) - 7 * STEPS).step_by(7 * STEPS) {
            let all = steps(|k| f32::from_bits(0x3f80_0000 | (first + 7 * k) as u32));
            for (x, found) in all.into_iter().zip(below(1, all)) {
                assert!(found > 0.0 && (f64::from(found) - 1.0 + f64::from(x).log2()).abs() < 3e-6);
            }
        }
    }

    #[test]
    fn every_instruction_set_draws_the_same_network() {
        let law = Law::new([20, 7, 14_000f32.to_bits() as usize]).unwrap();
        let network = Network::new(law, [1, 2, 0], 2_500_000);
        for simd in Simd::available() {
            let (rows, mut digest) = (Vec::from_iter(0..50), 0u64);
            draw(simd, &network, (&rows, &[0, 1, 2]), true, &mut |k, segment| {
                segment.for_each(2_500_000, |column, z| {
                    let synapse = ((k << 22 | column) as u64) << 32 | u64::from(z.to_bits());
                    digest = (digest ^ synapse).wrapping_mul(0x0100_0000_01b3).rotate_left(29);
                });
            });
            assert_eq!(digest, 0xb8a4_49ce_1ac2_8520, "{simd:?}");
        }
    }
}
