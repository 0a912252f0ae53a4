//! This module computes the product along routes whose outputs come in any order, by adding each
//! synapse to its output's sum. [`super::sums`] divides that work among threads.

use std::ops::Range;

use ndarray::{ArrayViewMut2, Axis};

use super::SlotWeights;
use super::copy::copy;
use super::job::{Accumulate, ProductJob};
use super::plan::Plan;
use super::scratch::{Scratch, or_unwind};
use super::signals::{Signals, Single, SubBatch, as_batch};
use super::simd::{Isa, Portable, WIDTH, vectorized};
use super::sums::{sum, sum_in_order};
use super::walk::{Visitor, WalkPart, split_evenly, walk};
use super::window::scatter_all;
use crate::matrix::memory;
use crate::route::{Groups, Route};
use crate::{Index, Weight};

/// Computes one sub-batch of samples.
pub(super) fn scatter<S: Signals<W::Sum>, W: Weight, I: Index>(
    job: ProductJob<'_, '_, W, I>,
    sub_batch: &SubBatch<'_, S>,
    y: ArrayViewMut2<'_, W>,
) {
    let mut sums = Scratch::new(y.ncols());
    sum_sub_batch(job, sub_batch, &mut sums);
    copy(job.cpu.simd, as_batch::<W::Sum, _>(&mut sums, y.nrows()).view(), y);
}

/// Computes one sample after another, which keeps the sums in the nearest cache.
pub(super) fn scatter_samples<W: Weight, I: Index>(
    job: ProductJob<'_, '_, W, I>,
    y: ArrayViewMut2<'_, W>,
) {
    // The plan orders the sums, so it is for one sample: a chunk's size depends on the threads.
    let plan = Plan { cycles: job.plan.cycles / job.x.samples as f64, ..job.plan };
    let sum_samples =
        |job: ProductJob<'_, '_, W, I>, first: usize, outputs: usize, sums: &mut [W::Sum]| {
            let job = ProductJob { plan, ..job };
            for (sample, sums) in (first..).zip(sums.chunks_exact_mut(outputs)) {
                let sub_batch =
                    SubBatch::new(job.cpu, job.x, job.x, sample..sample + 1, plan.whole);
                match job.plan.route {
                    Route::Push(groups) if job.plan.whole => sum_all(job, groups, &sub_batch, sums),
                    Route::List { .. } if 32 * sub_batch.active().count <= job.x.neurons => {
                        sum_hits(job, &sub_batch, sums)
                    }
                    _ => sum_sub_batch(job, &sub_batch, sums),
                }
            }
        };
    // Where samples are interleaved, collect several so as to write whole cache lines.
    let interleaved = y.stride_of(Axis(1)) > 1;
    let width =
        if interleaved { y.nrows().div_ceil(job.cpu.threads.count()).min(WIDTH) } else { 1 };
    job.by_chunks(width, y, |job, first, mut y| match y.as_slice_mut() {
        Some(slice) if size_of::<W>() == size_of::<W::Sum>() => {
            let outputs = slice.len() / width.min(job.x.samples - first);
            sum_samples(job, first, outputs, bytemuck::cast_slice_mut(slice));
        }
        _ => {
            let mut sums = Scratch::new(y.len());
            sum_samples(job, first, y.ncols(), &mut sums);
            let sums =
                ArrayViewMut2::from_shape(y.dim(), &mut sums).expect("there are y.len() sums");
            copy(job.cpu.simd, sums.view(), y);
        }
    });
}

fn sum_sub_batch<S: Signals<W::Sum>, W: Weight, I: Index>(
    job: ProductJob<'_, '_, W, I>,
    sub_batch: &SubBatch<'_, S>,
    sums: &mut [S::Lanes],
) {
    let (all, groups) =
        (WalkPart::all(job.plan.route, sub_batch.active()), job.plan.route.by_input());
    let add =
        |part: WalkPart<'_>, first, sums: &mut _| sum_entries(job, sub_batch, part, (first, sums));
    sum::<W::Sum, _, _>(job.cpu, (all, job.plan.cycles), groups.map(|g| g.indices), sums, &add);
}

/// [`sum_sub_batch`] through every entry, active or not.
fn sum_all<W: Weight, I: Index>(
    job: ProductJob<'_, '_, W, I>,
    groups: Groups<&[I]>,
    sub_batch: &SubBatch<'_, Single<W::Sum>>,
    sums: &mut [W::Sum],
) {
    let (table, weights) = (sub_batch.signals.table(), job.weights);
    let all = ((0..groups.indices.len()).into(), job.plan.cycles);
    sum::<W::Sum, _, I>(job.cpu, all, None, sums, &|WalkPart { entries, .. }, _, sums| {
        vectorized!(job.cpu.simd, |isa| scatter_all(isa, groups, entries, table, weights, sums));
        true
    });
}

/// [`sum_sub_batch`] along a list with so few hits that one thread can add them all.
fn sum_hits<W: Weight, I: Index>(
    job: ProductJob<'_, '_, W, I>,
    sub_batch: &SubBatch<'_, Single<W::Sum>>,
    sums: &mut [W::Sum],
) {
    let (ProductJob { cpu, plan, weights, .. }, active) = (job, sub_batch.active());
    let find = |entries: Range<usize>, own: Option<&mut [W::Sum]>| {
        if let Some(sums) = own {
            sum_entries(job, sub_batch, entries.into(), (0, sums));
            return Vec::new();
        }
        let expected = entries.len() / (active.neurons / active.count.max(1)).max(1);
        let terms = or_unwind(memory::with_capacity(expected + expected / 8));
        let mut found = ListTerms::<W, I> { table: sub_batch.signals.table(), weights, terms };
        walk(cpu.simd, plan.route, active, entries.into(), &mut found);
        found.terms
    };
    let parts = split_evenly(plan.route.entries(), cpu.parts(plan.cycles));
    sum_in_order(cpu, parts, sums, find, |terms, sums| {
        for &(output, term) in terms {
            if let Some(sum) = sums.get_mut(output.as_usize()) {
                *sum += term;
            }
        }
    });
}

#[inline(never)]
fn sum_entries<S: Signals<W::Sum>, W: Weight, I: Index>(
    job: ProductJob<'_, '_, W, I>,
    sub_batch: &SubBatch<'_, S>,
    part: WalkPart<'_>,
    own: (usize, &mut [S::Lanes]),
) -> bool {
    #[inline(always)]
    fn run<S: Signals<W::Sum>, W: Weight, I: Index>(
        isa: impl Isa,
        job: ProductJob<'_, '_, W, I>,
        sub_batch: &SubBatch<'_, S>,
        part: WalkPart<'_>,
        own: (usize, &mut [S::Lanes]),
    ) -> bool {
        let mut visitor =
            Accumulate::<S, W, _>::new(isa, sub_batch.signals.table(), job.weights, own);
        walk(job.cpu.simd, job.plan.route, sub_batch.active(), part, &mut visitor);
        visitor.complete
    }
    if const { S::LANES == 1 } {
        run(Portable, job, sub_batch, part, own)
    } else {
        vectorized!(job.cpu.simd, |isa| run(isa, job, sub_batch, part, own))
    }
}

/// Lists what each synapse adds, and to which output.
struct ListTerms<'a, W: Weight, I> {
    table: &'a [W::Sum],
    weights: SlotWeights<'a, W>,
    terms: Vec<(I, W::Sum)>,
}

impl<W: Weight, I: Index> Visitor for ListTerms<'_, W, I> {
    type Signal = W::Sum;

    #[inline(always)]
    fn signal(&self, input: usize) -> W::Sum {
        Single::signal(self.table, input)
    }

    #[inline(always)]
    fn prefetch(&self, slot: usize) {
        self.weights.prefetch(slot);
    }

    #[inline(always)]
    fn visit(&mut self, signal: W::Sum, output: usize, slot: usize) {
        if let Some(weight) = self.weights.get(slot).filter(|_| output <= I::MAX) {
            or_unwind(memory::push(&mut self.terms, (I::from_usize(output), signal * weight)));
        }
    }
}
