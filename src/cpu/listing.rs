//! This module lists the positions of a few elements in a long array, almost without branches.
//!
//! Positions have 32 bits.

use super::activity::{list_bits, pack, set_bits};
use super::scratch::Scratch;
use super::simd::{Isa, vectorized};
use super::{Cpu, Simd};

/// The indices of the elements that are `wanted`.
pub(super) fn positions<T: Copy>(
    cpu: Cpu<'_>,
    elements: &[T],
    wanted: impl Fn(T) -> bool,
) -> Scratch<u32> {
    let mut bits = Scratch::new(elements.len() / 64 + 1);
    pack(cpu, elements, &mut bits, wanted);
    set_positions(cpu.simd, &bits)
}

/// Calls `work` with the neurons that fired.
pub(crate) fn with_fired(cpu: Cpu<'_>, spikes: &[u8], work: impl FnOnce(&[u32])) {
    work(&positions(cpu, spikes, |spike| spike != 0));
}

/// The numbers of the set bits.
pub(super) fn set_positions(simd: Simd, bits: &[u64]) -> Scratch<u32> {
    if bits.len() <= 128 {
        return list_short(simd, bits);
    }
    let (chunks, rest) = bits.as_chunks();
    let mut summary = Scratch::new(chunks.len() + 1);
    vectorized!(simd, |isa| for (word, chunk) in summary.iter_mut().zip(chunks) {
        *word = isa.occupied(chunk);
    });
    summary[chunks.len()] = rest.iter().rev().fold(0, |all, &word| all << 1 | u64::from(word != 0));
    list(simd, set_positions(simd, &summary).iter().map(|&k| (64 * k, bits[k as usize])))
}

/// [`set_positions`] of a few words.
fn list_short(simd: Simd, bits: &[u64]) -> Scratch<u32> {
    vectorized!(simd, |_isa| {
        let count = bits.iter().map(|word| word.count_ones() as usize).sum();
        let numbered = |k: usize| (64 * k as u32, bits[k]);
        if 2 * count >= bits.len() || bits.len() > 64 {
            return list_counted(count, (0..bits.len()).map(numbered));
        }
        let mut occupied = 0;
        bits.iter().enumerate().for_each(|(k, &word)| occupied |= u64::from(word != 0) << (k % 64));
        list_by::<2>(count, set_bits(occupied).map(numbered))
    })
}

/// The numbers of the set bits in some words, each of which comes with the number of its bit 0.
fn list(simd: Simd, words: impl ExactSizeIterator<Item = (u32, u64)> + Clone) -> Scratch<u32> {
    vectorized!(simd, |_isa| {
        let mut count = 0;
        for (_, word) in words.clone() {
            count += word.count_ones() as usize;
        }
        list_counted(count, words)
    })
}

/// [`list`] for `count` bits.
#[inline(always)]
fn list_counted(count: usize, words: impl ExactSizeIterator<Item = (u32, u64)>) -> Scratch<u32> {
    match 2 * count / words.len().max(1) {
        ..2 => list_by::<2>(count, words),
        2..6 => list_by::<4>(count, words),
        _ => list_by::<8>(count, words),
    }
}

/// [`list`] for `count` bits, `N` at a time.
#[inline(always)]
fn list_by<const N: usize>(count: usize, words: impl Iterator<Item = (u32, u64)>) -> Scratch<u32> {
    let mut list = Scratch::new(count + N);
    let (numbers, mut length) = (&mut *list, 0);
    for (first, bits) in words {
        length = list_bits::<N, _>(bits, numbers, length, |to, bit| *to = first + bit as u32);
    }
    list.truncated(count)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Threads;

    #[test]
    fn they_list_what_a_filter_finds() {
        for simd in Simd::available() {
            let cpu = Cpu { simd, ..Cpu::new(Threads::serial()).unwrap() };
            for (length, gap) in [0, 63, 64, 4096, 9001, 300_000]
                .into_iter()
                .flat_map(|length| [1, 3, 40, 700].map(|gap| (length, gap)))
            {
                let numbers =
                    Vec::from_iter((0..length).map(|k: usize| k % 1009 * (k % 1013) % 1009));
                let wanted = |number: usize| number % gap == 1 % gap;
                let expected = (0..length as u32).filter(|&k| wanted(numbers[k as usize]));
                let expected = Vec::from_iter(expected);
                assert_eq!(*positions(cpu, &numbers, wanted), expected);

                let mut bits = vec![0; length.div_ceil(64)];
                expected.iter().for_each(|&k| bits[k as usize / 64] |= 1 << (k % 64));
                assert_eq!(*set_positions(simd, &bits), expected);
            }
        }
    }
}
