//! The product for only the outputs under a gate, which is the spike gradient.
//!
//! It walks from the gated neurons, and gathers where a product would scatter. So here the
//! *inputs* of the route are the neurons that get the sums, and `x` lies on its outputs.

use std::ops::Range;

use bytemuck::cast_slice;
use ndarray::{ArrayView2, ArrayViewMut2};

use super::copy::copy;
use super::job::Job;
use super::plan::{self, Task};
use super::scratch::Scratch;
use super::simd::{Isa, times, vectorized};
use super::source::{Single, Source, Tile, Values, as_batch};
use super::sums::{sum, sum_by_input};
use super::walk::{Part, Visitor, walk};
use super::{Cpu, Operand, SlotWeights, dense, product};
use crate::route::Route;
use crate::{Index, Real, Weight};

/// Overwrites `y` with the product of `x` wherever `gate` is set, and elsewhere with that or 0.
///
/// `route` leads from the gate's neurons. `whole` leads the other way, for when it is cheaper to
/// compute every output.
pub(crate) fn gated<W: Weight, I: Index>(
    cpu: Cpu<'_>,
    [route, whole]: [Route<&[I]>; 2],
    weights: SlotWeights<'_, W>,
    gate: &Operand<'_, W>,
    x: ArrayView2<'_, W>,
    y: ArrayViewMut2<'_, W>,
) {
    let (task, x) = (Task::Gather { from: x.ncols() }, &Operand::values(cpu, x));
    if let (Route::Dense { by_input }, SlotWeights::Each(weights)) = (route, weights) {
        return dense::product(cpu, (weights, !by_input), x, Some(gate), y);
    }
    let job = |plan| Job { cpu, plan, weights, x };
    match (plan::choose(cpu, route, gate, task), plan::choose(cpu, whole, x, Task::Product)) {
        (Some(plan), Some(all)) if plan.cycles < all.cycles => follow(job(plan), gate, y),
        (_, Some(all)) => product::follow(job(all), y),
        _ => {}
    }
}

/// [`gated`] by the job's plan, which leads from the gate's neurons.
pub(super) fn follow<W: Weight, I: Index>(
    job: Job<'_, '_, W, I>,
    gate: &Operand<'_, W>,
    y: ArrayViewMut2<'_, W>,
) {
    if job.plan.lanes {
        job.by_tiles::<Values<_>>(gate, y, gather_tile)
    } else {
        job.by_tiles::<Single<_>>(gate, y, gather_tile)
    }
}

/// A source of numbers, whose table has the layout of the sums.
trait Numbers<A: Real>: Source<A, Signal = <Self as Source<A>>::Lanes> {}
impl<A: Real, S: Source<A, Signal = <S as Source<A>>::Lanes>> Numbers<A> for S {}

fn gather_tile<S: Numbers<W::Sum>, W: Weight, I: Index>(
    job: Job<'_, '_, W, I>,
    tile: &Tile<'_, S>,
    y: ArrayViewMut2<'_, W>,
) {
    let (Job { cpu, plan, .. }, mut sums) = (job, Scratch::<S::Lanes>::new(y.ncols()));
    let all = (Part::all(plan.route, tile.active()), plan.cycles);
    let add = |part: Part<'_>, first, sums: &mut _| {
        gather(job, tile, part, first, sums);
        true
    };
    match plan.route.by_input() {
        Some(_) => sum_by_input(cpu, all, &mut sums, &add),
        None => sum::<W::Sum, _, I>(cpu, all, None, &mut sums, &add),
    }
    copy(cpu.simd, as_batch::<W::Sum, _>(&mut sums, y.nrows()).view(), y);
}

#[inline(never)]
fn gather<S: Numbers<W::Sum>, W: Weight, I: Index>(
    job: Job<'_, '_, W, I>,
    tile: &Tile<'_, S>,
    part: Part<'_>,
    first: usize,
    sums: &mut [S::Lanes],
) {
    let (table, weights) = (tile.source.table(), job.weights);
    vectorized!(job.cpu.simd.narrowed_if(S::LANES == 1), |isa| {
        let mut visitor = Gather::<S, W, _> { isa, table, weights, first, sums };
        walk(job.cpu.simd, job.plan.route, tile.active(), part, &mut visitor)
    });
}

/// Adds what each synapse's output holds, weighted, to the sums of its input.
struct Gather<'a, S: Numbers<W::Sum> + 'a, W: Weight, V> {
    isa: V,
    table: &'a [S::Lanes],
    weights: SlotWeights<'a, W>,
    /// The input with which `sums` start.
    first: usize,
    sums: &'a mut [S::Lanes],
}

impl<S: Numbers<W::Sum>, W: Weight, V: Isa> Gather<'_, S, W, V> {
    /// Adds `x·weight` to the sums of `input`.
    #[inline(always)]
    fn add(&mut self, input: usize, x: S::Lanes, weight: W::Sum) {
        let sums: &mut [W::Sum] = bytemuck::cast_slice_mut(&mut self.sums[input..=input]);
        for (sum, &x) in sums.iter_mut().zip(cast_slice::<_, W::Sum>(&[x])) {
            *sum += times(x, weight);
        }
    }
}

impl<S: Numbers<W::Sum>, W: Weight, V: Isa> Visitor for Gather<'_, S, W, V> {
    type Signal = usize;

    #[inline(always)]
    fn signal(&self, input: usize) -> usize {
        input - self.first
    }

    #[inline(always)]
    fn prefetch(&self, slot: usize) {
        self.weights.prefetch(slot);
    }

    #[inline(always)]
    fn visit(&mut self, input: usize, output: usize, slot: usize) {
        if let (Some(&x), Some(weight)) = (self.table.get(output), self.weights.get(slot)) {
            self.add(input, x, weight);
        }
    }

    #[inline(always)]
    fn visit_run<I: Index>(&mut self, input: usize, outputs: &[I], slots: Range<usize>) {
        let run = S::sum_run(self.isa, self.table, outputs, self.weights, slots);
        self.add(input, run, num_traits::One::one());
    }
}
