//! This module lists the positions of a few elements in a long array, almost without branches.

use super::Cpu;
use super::activity::{list_bits, pack};
use super::scratch::Scratch;
use super::simd::{Isa, vectorized};

/// The indices of the elements that are `wanted`, counted from `first`.
pub(super) fn positions<T: Copy>(
    cpu: Cpu<'_>,
    (elements, first): (&[T], usize),
    wanted: impl Fn(T) -> bool,
) -> Scratch<usize> {
    let mut bits = Scratch::new(elements.len() / 64 + 1);
    pack(cpu, elements, &mut bits, wanted);
    set_positions(cpu, &bits, first)
}

/// The numbers of the set bits, counted from `first`.
pub(super) fn set_positions(cpu: Cpu<'_>, bits: &[u64], first: usize) -> Scratch<usize> {
    if bits.len() <= 64 {
        return list(cpu, bits.iter().enumerate().map(|(k, &word)| (first + 64 * k, word)));
    }
    let (chunks, rest) = bits.as_chunks();
    let mut summary = Scratch::new(chunks.len() + 1);
    vectorized!(cpu.simd, |isa| for (word, chunk) in summary.iter_mut().zip(chunks) {
        *word = isa.occupied(chunk);
    });
    summary[chunks.len()] = rest.iter().rev().fold(0, |all, &word| all << 1 | u64::from(word != 0));
    list(cpu, set_positions(cpu, &summary, 0).iter().map(|&k| (first + 64 * k, bits[k])))
}

/// The numbers of the set bits in some words, each of which comes with the number of its bit 0.
fn list(
    cpu: Cpu<'_>,
    words: impl ExactSizeIterator<Item = (usize, u64)> + Clone,
) -> Scratch<usize> {
    vectorized!(cpu.simd, |_isa| {
        let mut count = 0;
        for (_, word) in words.clone() {
            count += word.count_ones() as usize;
        }
        match 2 * count / words.len().max(1) {
            ..3 => list_by::<2>(count, words),
            3..6 => list_by::<4>(count, words),
            _ => list_by::<8>(count, words),
        }
    })
}

/// [`list`] for `count` bits, `N` at a time.
#[inline(always)]
fn list_by<const N: usize>(
    count: usize,
    words: impl Iterator<Item = (usize, u64)>,
) -> Scratch<usize> {
    let mut list = Scratch::new(count + N);
    let (numbers, mut length) = (&mut *list, 0);
    for (first, bits) in words {
        length = list_bits::<N, _>(bits, numbers, length, |to, bit| *to = first + bit);
    }
    list.truncated(count)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Threads;
    use crate::cpu::Simd;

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
                let expected = Vec::from_iter((0..length).filter(|&k| wanted(numbers[k])));
                let found = positions(cpu, (&numbers, 5), wanted);
                assert_eq!(Vec::from_iter(found.iter().map(|k| k - 5)), expected);

                let mut bits = vec![0; length.div_ceil(64)];
                expected.iter().for_each(|k| bits[k / 64] |= 1 << (k % 64));
                assert_eq!(*set_positions(cpu, &bits, 0), expected);
            }
        }
    }
}
