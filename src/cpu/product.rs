//! The product `y[sample, output] = Σ weight · x[sample, input]`.

use ndarray::{ArrayViewMut2, Axis};

use super::plan::{self, MOST_LANES, Plan, Task};
use super::pull::pull;
use super::scatter::{scatter, scatter_samples};
use super::simd::{Isa, WIDTH, prefetch};
use super::source::{Masks, Single, Source, Tile, Values};
use super::walk::Visitor;
use super::{Cpu, Operand, Route, Synapses, dense};
use crate::{Index, Weight};

/// The weights of a matrix.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Weights<'a, W> {
    /// One for each position.
    Each(&'a [W]),
    /// One for all.
    Same(W),
}

impl<W: Weight> Weights<'_, W> {
    /// Calls `visit` with each index and its weight, the first of which is at position `first`.
    #[inline(always)]
    pub(super) fn zip<I: Index>(
        self,
        indices: &[I],
        first: usize,
        mut visit: impl FnMut(usize, W::Sum),
    ) {
        match self {
            Self::Each(weights) => {
                let weights = &weights[first..first + indices.len()];
                let (index_pairs, weight_pairs) =
                    (indices.as_chunks::<2>(), weights.as_chunks::<2>());
                for (indices, weights) in index_pairs.0.iter().zip(weight_pairs.0) {
                    visit(indices[0].as_usize(), weights[0].widen());
                    visit(indices[1].as_usize(), weights[1].widen());
                }
                if let ([index], [weight]) = (index_pairs.1, weight_pairs.1) {
                    visit(index.as_usize(), weight.widen());
                }
            }
            Self::Same(weight) => {
                for index in indices {
                    visit(index.as_usize(), weight.widen());
                }
            }
        }
    }
}

/// Overwrites `y` with the product.
pub(crate) fn product<W: Weight, I: Index>(
    cpu: Cpu<'_>,
    synapses: Synapses<&[I]>,
    weights: Weights<'_, W>,
    x: &Operand<'_, W>,
    y: ArrayViewMut2<'_, W>,
) {
    if let (Synapses::Dense { by_input }, Weights::Each(weights)) = (synapses, weights) {
        dense::product(cpu, by_input, weights, x, y);
    } else if let Some(plan) = plan::choose(cpu, synapses, x, Task::Product) {
        follow(cpu, plan, weights, x, y);
    }
}

pub(super) fn follow<W: Weight, I: Index>(
    cpu: Cpu<'_>,
    plan: Plan<'_, I>,
    weights: Weights<'_, W>,
    x: &Operand<'_, W>,
    y: ArrayViewMut2<'_, W>,
) {
    if y.is_empty() {
        return;
    }
    let job = Job { cpu, plan, weights, x };
    let Route::Pull(groups) = plan.route else {
        return match (plan.lanes, x.values) {
            (false, _) => scatter_samples(job, y),
            (true, None) => job.by_tiles::<Masks<1>>(y, scatter),
            (true, Some(_)) => job.by_tiles::<Values<_>>(y, scatter),
        };
    };
    macro_rules! pull_as {
        ($Source:ty) => {
            job.by_tiles::<$Source>(y, |job, tile, y| pull(job, groups, tile, y))
        };
    }
    match (plan.lanes, x.values, x.samples.min(MOST_LANES).div_ceil(WIDTH)) {
        (false, ..) => pull_as!(Single<_>),
        (true, Some(_), _) => pull_as!(Values<_>),
        (true, None, 1) => pull_as!(Masks<1>),
        (true, None, 2) => pull_as!(Masks<2>),
        (true, None, _) => pull_as!(Masks<4>),
    }
}

/// A product, or the share of it that falls to some samples.
#[derive(Clone, Copy)]
pub(super) struct Job<'a, 'x, W, I> {
    pub(super) cpu: Cpu<'a>,
    pub(super) plan: Plan<'a, I>,
    pub(super) weights: Weights<'a, W>,
    pub(super) x: &'a Operand<'x, W>,
}

impl<W: Weight, I: Index> Job<'_, '_, W, I> {
    /// Runs `work` on each chunk of `width` samples, with the number of the chunk's first.
    pub(super) fn by_chunks(
        self,
        width: usize,
        mut y: ArrayViewMut2<'_, W>,
        work: impl Fn(Self, usize, ArrayViewMut2<'_, W>) + Sync,
    ) {
        let cycles = self.plan.cycles + 0.25 * y.len() as f64;
        let chunks = y.axis_chunks_iter_mut(Axis(0), width);
        let plan = Plan { cycles: self.plan.cycles / chunks.len() as f64, ..self.plan };
        self.cpu.nest(cycles, chunks.enumerate(), |cpu, (k, y)| {
            work(Self { cpu, plan, ..self }, k * width, y)
        });
    }

    fn by_tiles<S: Source<W::Sum>>(
        self,
        y: ArrayViewMut2<'_, W>,
        kernel: impl Fn(Self, &Tile<S>, ArrayViewMut2<'_, W>) + Sync,
    ) {
        self.by_chunks(S::LANES, y, |job, first, y| {
            kernel(job, &Tile::new(job.cpu, job.x, first..first + y.nrows(), job.plan.whole), y);
        });
    }
}

/// Adds each synapse's share to the sums of its output.
pub(super) struct Accumulate<'a, S: Source<W::Sum> + 'a, W: Weight, V> {
    pub(super) isa: V,
    pub(super) table: S::Table<'a>,
    pub(super) weights: Weights<'a, W>,
    pub(super) sums: &'a mut [S::Lanes],
}

impl<S: Source<W::Sum>, W: Weight, V: Isa> Visitor for Accumulate<'_, S, W, V> {
    type Signal = S::Signal;

    #[inline(always)]
    fn signal(&self, input: usize) -> S::Signal {
        S::signal(self.table, input)
    }

    #[inline(always)]
    fn prefetch(&self, position: usize) {
        if let Weights::Each(weights) = self.weights {
            prefetch(weights, position);
        }
    }

    #[inline(always)]
    fn visit(&mut self, signal: S::Signal, output: usize, position: usize) {
        let weight = match &self.weights {
            Weights::Each(weights) => weights.get(position),
            Weights::Same(weight) => Some(weight),
        };
        if let (Some(sums), Some(weight)) = (self.sums.get_mut(output), weight) {
            *sums = S::add(self.isa, *sums, signal, weight.widen());
        }
    }

    #[inline(always)]
    fn visit_run<I: Index>(&mut self, signal: S::Signal, outputs: &[I], first: usize) {
        let (isa, sums) = (self.isa, &mut *self.sums);
        self.weights.zip(
            outputs,
            first,
            #[inline(always)]
            |output, weight| {
                if let Some(sums) = sums.get_mut(output) {
                    *sums = S::add(isa, *sums, signal, weight);
                }
            },
        );
    }
}
