//! Listing the few elements of a long array that stand out, with hardly a branch on any one.

use super::Simd;
use super::activity::take_lowest;
use super::scratch::or_unwind;
use super::simd::{Isa, vectorized};
use crate::matrix::memory;

/// The indices of the elements that are `wanted`, counted from `first`.
pub(super) fn positions<T: Copy>(
    simd: Simd,
    (elements, first): (&[T], usize),
    wanted: impl Fn(T) -> bool,
) -> Vec<usize> {
    let (mut list, (lots, rest)) = (List::new(), elements.as_chunks::<64>());
    vectorized!(simd, |isa| for (lot, elements) in lots.iter().enumerate() {
        let mut flags = [0; 64];
        for (flag, &element) in flags.iter_mut().zip(elements) {
            *flag = u8::from(wanted(element));
        }
        let bits = isa.pack(flags);
        if bits != 0 {
            list.add::<4>(first + 64 * lot, bits);
        }
    });
    let last = rest.iter().rev().fold(0, |bits, &element| bits << 1 | u64::from(wanted(element)));
    list.add::<4>(first + 64 * lots.len(), last);
    list.finish()
}

/// The numbers of the set bits.
pub(super) fn members(simd: Simd, bits: &[u64]) -> Vec<usize> {
    let (mut list, occupied) = (List::new(), positions(simd, (bits, 0), |word| word != 0));
    vectorized!(simd, |_isa| for &k in &occupied {
        list.add::<3>(64 * k, bits[k]);
    });
    list.finish()
}

/// The first `length` numbers are real, and those after them may be overwritten.
struct List {
    numbers: Vec<usize>,
    length: usize,
}

impl List {
    fn new() -> Self {
        Self { numbers: Vec::new(), length: 0 }
    }

    /// Writes `N` at a time, needed or not: a branch for each would be unpredictable.
    #[inline(always)]
    fn add<const N: usize>(&mut self, first: usize, mut bits: u64) {
        let (mut at, count) = (self.length, bits.count_ones() as usize);
        while bits != 0 {
            if self.numbers.len() < at + N {
                self.numbers = Self::longer(std::mem::take(&mut self.numbers));
            }
            for number in &mut self.numbers[at..at + N] {
                *number = first + take_lowest(&mut bits);
            }
            at += N;
        }
        self.length += count;
    }

    #[cold]
    fn longer(mut numbers: Vec<usize>) -> Vec<usize> {
        let more = numbers.len().clamp(128, 1024);
        or_unwind(memory::grow(&mut numbers, more));
        numbers.resize(numbers.len() + more, 0);
        numbers
    }

    fn finish(mut self) -> Vec<usize> {
        self.numbers.truncate(self.length);
        self.numbers
    }
}
