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

/// How many entries of a run to load at a time.
const LOT: usize = 4;

/// The weights of a matrix.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Weights<'a, W> {
    /// One for each position.
    Each(&'a [W]),
    /// One for all.
    Same(W),
}

impl<W: Weight> Weights<'_, W> {
    /// Calls `visit` with each index that is below `limit` and its weight. The first weight is at
    /// position `first`.
    #[inline(always)]
    pub(super) fn zip<I: Index>(
        self,
        indices: &[I],
        first: usize,
        limit: usize,
        visit: impl FnMut(usize, W::Sum),
    ) {
        match self {
            Self::Each(weights) => {
                let weights = &weights[first..first + indices.len()];
                let lots = weights.as_chunks().0.iter();
                zip(indices, limit, lots, |entry| weights[entry], visit);
            }
            Self::Same(weight) => {
                zip(indices, limit, std::iter::repeat(&[weight; LOT]), |_| weight, visit)
            }
        }
    }
}

/// [`Weights::zip`], given the weights both in lots and one by one.
#[inline(always)]
fn zip<'a, W: Weight, I: Index>(
    indices: &[I],
    limit: usize,
    lots: impl Iterator<Item = &'a [W; LOT]>,
    weight: impl Fn(usize) -> W,
    mut visit: impl FnMut(usize, W::Sum),
) {
    let mut done = 0;
    // Testing a lot at once puts its loads ahead of its stores. A load that follows a store to an
    // indexed place may have to wait for that index, which would chain all the loads together.
    for (indices, weights) in indices.as_chunks::<LOT>().0.iter().zip(lots) {
        let [a, b, c, d] = indices.map(I::as_usize);
        if a >= limit || b >= limit || c >= limit || d >= limit {
            break;
        }
        visit(a, weights[0].widen());
        visit(b, weights[1].widen());
        visit(c, weights[2].widen());
        visit(d, weights[3].widen());
        done += LOT;
    }
    for (entry, index) in indices.iter().enumerate().skip(done) {
        if index.as_usize() < limit {
            visit(index.as_usize(), weight(entry).widen());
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
    pub(super) table: &'a [S::Signal],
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
            *sums = S::add(self.isa, *sums, &signal, weight.widen());
        }
    }

    #[inline(always)]
    fn visit_run<I: Index>(&mut self, signal: S::Signal, outputs: &[I], first: usize) {
        let (isa, sums) = (self.isa, &mut *self.sums);
        self.weights.zip(
            outputs,
            first,
            sums.len(),
            #[inline(always)]
            |output, weight| sums[output] = S::add(isa, sums[output], &signal, weight),
        );
    }
}
