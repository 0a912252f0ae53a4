//! This module computes the product over entries grouped by output. Threads divide the outputs.

use ndarray::{ArrayViewMut2, Axis};

use super::copy::copy;
use super::job::{Accumulate, SubBatchJob};
use super::scratch::Scratch;
use super::signals::{Signals, as_batch};
use super::simd::vectorized;
use super::walk::{scan_groups, split_evenly};
use crate::route::Groups;
use crate::{Index, Weight};

/// How many sums to hold at a time: few enough to stay in the first-level cache.
const BLOCK: usize = 4096;

impl<S: Signals<W::Sum>, W: Weight, I: Index> SubBatchJob<'_, S, W, I> {
    /// Overwrites `y` with the product along a pull, which has these `groups`.
    pub(super) fn pull(&self, groups: Groups<&[I]>, y: ArrayViewMut2<'_, W>) {
        // An output's sum does not depend on the split, so small parts can even out the load.
        let cpu = self.cpu.for_work(self.plan.cycles);
        let parts = cpu.tasks(8);
        let (mut tasks, mut rest, mut first) = (Vec::with_capacity(parts), y, 0);
        for entries in split_evenly(groups.indices.len(), parts).skip(1) {
            let end = groups.covering(&entries).start.max(first);
            let (y, others) = rest.split_at(Axis(1), end - first);
            tasks.push((groups.slice(first..end), y));
            (rest, first) = (others, end);
        }
        tasks.push((groups.slice(first..groups.count()), rest));

        cpu.threads.for_each(tasks, |(groups, mut y)| {
            let mut sums = Scratch::<S::Lanes>::new(y.ncols().min(BLOCK / S::LANES));
            // No entry is taken twice, so groups that overlap add no work.
            let mut taken = 0;
            for (k, y) in y.axis_chunks_iter_mut(Axis(1), BLOCK / S::LANES).enumerate() {
                let (first, sums) = (k * BLOCK / S::LANES, &mut sums[..y.ncols()]);
                taken = self.sum_block(groups.slice(first..first + sums.len()), taken, sums);
                copy(self.cpu.simd, as_batch::<W::Sum, _>(sums, y.nrows()).view(), y);
            }
        });
    }

    /// Sums the `groups`, skipping the first `taken` entries, and returns how many are taken now.
    #[inline(never)]
    fn sum_block(&self, groups: Groups<&[I]>, taken: usize, sums: &mut [S::Lanes]) -> usize {
        let simd = self.cpu.simd.narrowed_if(size_of::<W>() == 8);
        if self.plan.whole {
            vectorized!(simd, |isa| {
                let (groups, mut taken) = (groups, taken.max(groups.start(0)));
                let inputs = &groups.indices[..taken.max(groups.start(groups.count()))];
                let runs = groups.indptr[1..].iter().map(|end| {
                    let start = taken;
                    taken = taken.max(end.as_usize().min(inputs.len()));
                    start..taken
                });
                S::sum_runs(isa, self.x.table(), inputs, self.weights, runs, sums);
                taken
            })
        } else {
            bytemuck::fill_zeroes(sums);
            vectorized!(simd, |isa| {
                let (weights, table) = (self.weights, self.x.table());
                let mut visitor =
                    Accumulate::<S, W, _> { isa, table, weights, first: 0, sums, complete: true };
                let (outputs, entries) = (0..groups.count(), taken..groups.indices.len());
                scan_groups(simd, groups, outputs, self.x.active(), entries, &mut visitor);
            });
            taken.max(groups.start(groups.count()))
        }
    }
}
