//! This module stores a factor that is mostly zeros as a list of the nonzero terms of each row.

use std::ops::Range;

use crate::cpu::activity::list_bits;
use crate::cpu::scratch::{collect, or_unwind};
use crate::cpu::simd::vectorized;
use crate::cpu::{Cpu, Operand};
use crate::matrix::memory;
use crate::{Real, Weight};

/// How many set bits of a word are listed at a time, whether or not it has that many.
const UNROLL: usize = 4;

#[derive(Clone, Copy)]
pub(super) struct Term<A> {
    pub(super) column: usize,
    pub(super) value: A,
}

pub(super) struct Lists<A> {
    /// Where each row starts among the terms, and the last one ends.
    starts: Vec<usize>,
    /// By row, and then by column.
    pub(super) terms: Vec<Term<A>>,
}

impl<A: Real> Lists<A> {
    /// A row for each sample of the operands.
    pub(super) fn of<W: Weight<Sum = A>>(cpu: Cpu<'_>, operands: &[&Operand<'_, W>]) -> Self {
        let samples: usize = operands.iter().map(|x| x.samples).sum();
        let mut starts = or_unwind(memory::with_capacity(samples + 1));
        let count: usize = operands.iter().map(|x| x.count(cpu)).sum();
        let event = Term { column: 0, value: A::one() };
        let mut terms = collect(std::iter::repeat_n(event, count + UNROLL));
        starts.push(0);
        vectorized!(cpu.simd, |_isa| for x in operands {
            for sample in 0..x.samples {
                let start = starts[starts.len() - 1];
                let length = list(&x.union(sample..sample + 1), &mut terms[start..]);
                starts.push(start + length);
                if x.values.is_some() {
                    let own = &mut terms[start..][..length];
                    own.iter_mut().for_each(|term| term.value = x.signal(sample, term.column));
                }
            }
        });
        terms.truncate(count);
        Self { starts, terms }
    }

    /// A row for each of the `columns`.
    pub(super) fn transposed(&self, columns: usize) -> Self {
        // Column `c` is counted at `c + 2`. The prefix sum then leaves its start at `c + 1`, and
        // filling the column moves that on to its end.
        let mut starts = or_unwind(memory::zeros::<usize>(columns + 2));
        self.terms.iter().for_each(|term| starts[term.column + 2] += 1);
        starts.iter_mut().fold(0, |before, count| {
            *count += before;
            *count
        });
        let mut terms = or_unwind(memory::copy(&self.terms));
        for row in 0..self.starts.len() - 1 {
            for &Term { column, value } in self.row(row) {
                terms[starts[column + 1]] = Term { column: row, value };
                starts[column + 1] += 1;
            }
        }
        starts.pop();
        Self { starts, terms }
    }

    /// The columns that have a term, ascending; or none, if there are more terms than `most`.
    pub(super) fn columns(&self, most: usize) -> Vec<usize> {
        let terms = if self.terms.len() <= most { &self.terms[..] } else { &[] };
        let mut columns = collect(terms.iter().map(|term| term.column));
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    #[inline(always)]
    pub(super) fn row(&self, row: usize) -> &[Term<A>] {
        &self.terms[self.starts[row]..self.starts[row + 1]]
    }

    /// A bit for each of at most 64 `rows`, which is set if that has a term.
    #[inline(always)]
    pub(super) fn occupied(&self, rows: Range<usize>) -> u64 {
        let ends = self.starts[rows.start..=rows.end].windows(2);
        ends.rev().fold(0, |bits, ends| bits << 1 | u64::from(ends[0] != ends[1]))
    }
}

/// Makes the neurons in `set` the columns of the first `terms`, and counts them. Up to [`UNROLL`]
/// more columns are overwritten, which spares most words an unpredictable branch.
#[inline(always)]
fn list<A>(set: &[u64], terms: &mut [Term<A>]) -> usize {
    set.iter().enumerate().fold(0, |length, (k, &word)| {
        list_bits::<UNROLL, _>(word, terms, length, |to, bit| to.column = 64 * k + bit)
    })
}

/// A word whose lowest `count` bits are set, for a `count` from 1 to 64.
pub(super) fn all(count: usize) -> u64 {
    u64::MAX >> (64 - count)
}
