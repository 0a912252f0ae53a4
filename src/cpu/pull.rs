//! This module computes the product over entries grouped by output. Threads divide the outputs.

use ndarray::{ArrayViewMut2, Axis};

use super::copy::copy;
use super::job::{Accumulate, ProductJob};
use super::scratch::Scratch;
use super::signals::{Signals, SubBatch, as_batch};
use super::simd::vectorized;
use super::walk::{scan_groups, split_evenly};
use crate::route::Groups;
use crate::{Index, Weight};

/// How many sums to hold at a time: few enough to stay in the first-level cache.
const BLOCK: usize = 4096;

/// Computes one sub-batch of samples.
pub(super) fn pull<S: Signals<W::Sum>, W: Weight, I: Index>(
    job: ProductJob<'_, '_, W, I>,
    groups: Groups<&[I]>,
    sub_batch: &SubBatch<'_, S>,
    y: ArrayViewMut2<'_, W>,
) {
    // An output's sum does not depend on the split, so small parts can even out the load.
    let cpu = job.cpu.for_work(job.plan.cycles);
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
            taken = sum_block(job, groups.slice(first..first + sums.len()), taken, sub_batch, sums);
            copy(job.cpu.simd, as_batch::<W::Sum, _>(sums, y.nrows()).view(), y);
        }
    });
}

/// Sums the `groups`, skipping the first `taken` entries, and returns how many are taken now.
#[inline(never)]
fn sum_block<S: Signals<W::Sum>, W: Weight, I: Index>(
    job: ProductJob<'_, '_, W, I>,
    groups: Groups<&[I]>,
    taken: usize,
    sub_batch: &SubBatch<'_, S>,
    sums: &mut [S::Lanes],
) -> usize {
    let simd = job.cpu.simd.narrowed_if(size_of::<W>() == 8);
    if job.plan.whole {
        vectorized!(simd, |isa| {
            let (groups, mut taken) = (groups, taken.max(groups.start(0)));
            let inputs = &groups.indices[..taken.max(groups.start(groups.count()))];
            let runs = groups.indptr[1..].iter().map(|end| {
                let start = taken;
                taken = taken.max(end.as_usize().min(inputs.len()));
                start..taken
            });
            S::sum_runs(isa, sub_batch.signals.table(), inputs, job.weights, runs, sums);
            taken
        })
    } else {
        bytemuck::fill_zeroes(sums);
        vectorized!(simd, |isa| {
            let (weights, table) = (job.weights, sub_batch.signals.table());
            let mut visitor = Accumulate::<S, W, _>::new(isa, table, weights, (0, sums));
            let (outputs, entries) = (0..groups.count(), taken..groups.indices.len());
            scan_groups(simd, groups, outputs, sub_batch.active(), entries, &mut visitor);
        });
        taken.max(groups.start(groups.count()))
    }
}
