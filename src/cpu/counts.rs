//! Random counts, from a table of a distribution's upper tails.

use super::Cpu;
use super::drawing::threefry;
use super::simd::vectorized;

/// How many ciphers are computed together. Each gives the high halves of four words.
const LANES: usize = 32;
const BLOCK: usize = 4 * LANES;
/// The longest table of which every entry is compared. A longer one is searched.
const COMPARED: usize = 192;

/// Sets each count to the number of the falling `tails` that exceed a random word.
///
/// A word's low half matters only if its high half ties with a tail's, and is drawn only then.
/// `python/spikemat/_ops/counts.py` makes the same words whole.
pub(crate) fn counts(cpu: Cpu<'_>, key: [u32; 2], tails: &[u32], counts: &mut [i32]) {
    let half = |tail: u32| (tail >> 16) as u16;
    vectorized!(cpu.simd, |_isa| {
        for (block, counts) in counts.chunks_mut(BLOCK).enumerate() {
            let mut words = [[0; LANES]; 2];
            let [first, second] = &mut words;
            for (l, (a, b)) in first.iter_mut().zip(second).enumerate() {
                [*a, *b] = threefry(key, [(block * LANES + l) as u32, 0]).map(u32::to_le);
            }
            let highs: [u16; BLOCK] = bytemuck::cast(words);
            let exact = |k: usize| {
                let low = threefry(key, [(block * BLOCK + k) as u32, 1])[0] & 0xffff;
                let word = u32::from(u16::from_le(highs[k])) << 16 | low;
                tails.partition_point(|&tail| word < tail) as i32
            };
            if tails.len() > COMPARED {
                counts.iter_mut().enumerate().for_each(|(k, count)| *count = exact(k));
                continue;
            }
            // The far tails are seldom reached by any word, and then need no comparing.
            let least = highs.iter().fold(u16::MAX, |least, &high| least.min(u16::from_le(high)));
            let reached = &tails[..tails.partition_point(|&tail| least <= half(tail))];
            if reached.is_empty() {
                counts.fill(0);
                continue;
            }
            for (part, counts) in counts.chunks_mut(LANES).enumerate() {
                let own = &highs.as_chunks::<LANES>().0[part];
                let (mut passed, mut ties) = ([0u16; LANES], [0u16; LANES]);
                for &tail in reached {
                    for l in 0..LANES {
                        passed[l] += u16::from(u16::from_le(own[l]) < half(tail));
                        ties[l] += u16::from(u16::from_le(own[l]) == half(tail));
                    }
                }
                counts.iter_mut().zip(&passed).for_each(|(count, &n)| *count = n.into());
                if ties.iter().fold(0, |any, tie| any | tie) != 0 {
                    for (l, count) in counts.iter_mut().enumerate().filter(|&(l, _)| ties[l] != 0) {
                        *count = exact(part * LANES + l);
                    }
                }
            }
        }
    })
}
