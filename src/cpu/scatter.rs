//! The product along routes whose outputs come in any order. Each thread has its own sums.

use bytemuck::Pod;
use ndarray::{ArrayViewMut2, Axis};

use super::Cpu;
use super::copy::copy;
use super::job::{Accumulate, Job};
use super::plan::Plan;
use super::scratch::Scratch;
use super::simd::{Isa, Portable, WIDTH, vectorized};
use super::source::{Single, Source, Tile, as_batch};
use super::walk::{Active, Part, split, split_evenly, walk};
use super::window::scatter_all;
use crate::route::{Groups, Route};
use crate::{Index, Real, Weight};

/// Computes one tile of samples.
pub(super) fn scatter<S: Source<W::Sum>, W: Weight, I: Index>(
    job: Job<'_, '_, W, I>,
    tile: &Tile<'_, S>,
    y: ArrayViewMut2<'_, W>,
) {
    let mut sums = Scratch::new(y.ncols());
    sum_tile(job, tile, &mut sums);
    copy(job.cpu.simd, as_batch::<W::Sum, _>(&mut sums, y.nrows()).view(), y);
}

/// Computes one sample after another, which keeps the sums in the nearest cache.
pub(super) fn scatter_samples<W: Weight, I: Index>(
    job: Job<'_, '_, W, I>,
    y: ArrayViewMut2<'_, W>,
) {
    let sum_samples =
        |job: Job<'_, '_, W, I>, first: usize, outputs: usize, sums: &mut [W::Sum]| {
            let cycles = job.plan.cycles * outputs as f64 / sums.len() as f64;
            let job = Job { plan: Plan { cycles, ..job.plan }, ..job };
            for (sample, sums) in (first..).zip(sums.chunks_exact_mut(outputs)) {
                let tile =
                    Tile::<Single<_>>::new(job.cpu, job.x, sample..sample + 1, job.plan.whole);
                match job.plan.route {
                    Route::Push(groups) if job.plan.whole => sum_all(job, groups, &tile, sums),
                    _ => sum_tile(job, &tile, sums),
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

fn sum_tile<S: Source<W::Sum>, W: Weight, I: Index>(
    job: Job<'_, '_, W, I>,
    tile: &Tile<'_, S>,
    sums: &mut [S::Lanes],
) {
    sum_in_parts::<W::Sum, _, _>(job.cpu, job.plan, tile.active(), sums, |part, sums| {
        sum_entries(job, tile, part, sums)
    });
}

/// [`sum_tile`] through every entry, active or not.
fn sum_all<W: Weight, I: Index>(
    job: Job<'_, '_, W, I>,
    groups: Groups<&[I]>,
    tile: &Tile<'_, Single<W::Sum>>,
    sums: &mut [W::Sum],
) {
    let (table, weights) = (tile.source.table(), job.weights);
    sum_in_parts::<W::Sum, _, _>(job.cpu, job.plan, tile.active(), sums, |part, sums| {
        vectorized!(job.cpu.simd, |isa| scatter_all(
            isa,
            groups,
            part.entries,
            table,
            weights,
            sums
        ))
    });
}

/// Overwrites `sums` with what `add` makes of zeros in each part of a walk. Parts are added in a
/// fixed order, whichever thread took them.
pub(super) fn sum_in_parts<A: Real, L: Pod + Send + Sync, I: Index>(
    cpu: Cpu<'_>,
    plan: Plan<'_, I>,
    active: Active<'_>,
    sums: &mut [L],
    add: impl Fn(Part, &mut [L]) + Sync,
) {
    let sum = |part, sums: &mut [L]| {
        bytemuck::fill_zeroes(sums);
        add(part, sums);
    };
    // A part must outweigh clearing and adding up its own sums.
    let overhead = 0.25 * size_of_val(sums) as f64;
    let parts = cpu.parts(plan.cycles).min((plan.cycles / overhead) as usize);
    if parts <= 1 {
        return sum((0..plan.route.entries()).into(), sums);
    }
    let parts = match plan.whole {
        true => split_evenly(plan.route.entries(), parts).map(Part::from).collect(),
        false => split(plan.route, active, parts),
    };
    let mut others: Vec<Scratch<L>> = parts[1..].iter().map(|_| Scratch::new(sums.len())).collect();
    let mut targets = vec![&mut *sums];
    targets.extend(others.iter_mut().map(|other| &mut **other));
    cpu.threads.for_each(parts.into_iter().zip(targets), |(part, sums)| sum(part, sums));

    let sums: &mut [A] = bytemuck::cast_slice_mut(sums);
    let share = sums.len().div_ceil(cpu.parts(0.5 * (others.len() * sums.len()) as f64)).max(1);
    cpu.threads.for_each(sums.chunks_mut(share).enumerate(), |(k, sums)| {
        for other in &others {
            let other: &[A] = &bytemuck::cast_slice(other)[k * share..];
            sums.iter_mut().zip(other).for_each(|(sum, other)| *sum += *other);
        }
    });
}

#[inline(never)]
fn sum_entries<S: Source<W::Sum>, W: Weight, I: Index>(
    job: Job<'_, '_, W, I>,
    tile: &Tile<'_, S>,
    part: Part,
    sums: &mut [S::Lanes],
) {
    #[inline(always)]
    fn run<S: Source<W::Sum>, W: Weight, I: Index>(
        isa: impl Isa,
        job: Job<'_, '_, W, I>,
        tile: &Tile<'_, S>,
        part: Part,
        sums: &mut [S::Lanes],
    ) {
        let mut visitor =
            Accumulate::<S, W, _> { isa, table: tile.source.table(), weights: job.weights, sums };
        walk(job.cpu.simd, job.plan.route, tile.active(), part, &mut visitor);
    }
    if const { S::LANES == 1 } {
        run(Portable, job, tile, part, sums);
    } else {
        vectorized!(job.cpu.simd, |isa| run(isa, job, tile, part, sums));
    }
}
