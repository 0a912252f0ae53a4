//! The operators on the bundles that spikes reach in one step.
//!
//! Those few bundles become the even groups of a [`Route::Push`], whose odd groups are the gaps
//! between them and stay silent. The ordinary kernels do the rest.

use ndarray::{ArrayView2, ArrayViewMut2};

use super::activity::take_lowest;
use super::plan::{self, Task};
use super::product::product;
use super::scratch::or_unwind;
use super::simd::{Isa, vectorized};
use super::update::update;
use super::{Cpu, Operand, Weights, gated, sampled};
use crate::cache::prefetch;
use crate::matrix::memory;
use crate::route::{Groups, Route};
use crate::{Index, Weight};

/// One sample's arrivals.
pub(crate) struct Arrivals<'a, I> {
    cpu: Cpu<'a>,
    indices: &'a [I],
    /// The number of each bundle.
    bundles: Vec<usize>,
    /// The start and the end of each.
    indptr: Vec<I>,
    /// How many synapses they have.
    reach: usize,
}

/// The ring of values that spikes carry, with a row for each recent step, as a bundle finds it.
#[derive(Clone, Copy)]
pub(crate) struct Ring<'a, I> {
    pub(crate) now: u16,
    /// A power of two.
    pub(crate) rows: usize,
    pub(crate) delays: &'a [u16],
    /// Each neuron's first bundle, and the end of the last one's.
    pub(crate) firsts: &'a [I],
}

impl<I: Index> Ring<'_, I> {
    /// Where the value of the spike that reaches `bundle` lies.
    fn cell(self, bundle: usize) -> usize {
        let neuron = self.firsts[1..].partition_point(|end| end.as_usize() <= bundle);
        let row = usize::from(self.now.wrapping_sub(self.delays[bundle])) % self.rows;
        row * (self.firsts.len() - 1) + neuron
    }
}

impl<'a, I: Index> Arrivals<'a, I> {
    /// Of the bundles whose bits are set in `arrived`.
    pub(crate) fn new(cpu: Cpu<'a>, all: Groups<&'a [I]>, arrived: &[u64]) -> Self {
        let bundles = members(cpu, arrived, all);
        let mut indptr = or_unwind(memory::with_capacity(2 * bundles.len() + 1));
        let (mut end, mut reach) = (0, 0);
        for &bundle in &bundles {
            let span = all.span(bundle);
            let start = span.start.max(end);
            end = span.end.max(start);
            indptr.extend([start, end].map(|entry| I::from_usize(entry.min(I::MAX))));
            reach += end - start;
        }
        indptr.push(I::from_usize(end.min(I::MAX)));
        Self { cpu, indices: all.indices, bundles, indptr, reach }
    }

    fn route(&self) -> Route<&[I]> {
        Route::Push(Groups { indices: self.indices, indptr: &self.indptr })
    }

    /// Calls `work` with the arrivals as an operand: events, or the values in a `ring`.
    fn with_operand<W: Weight>(
        &self,
        ring: Option<(Ring<'_, I>, &[W])>,
        work: impl FnOnce(Operand<'_, W>),
    ) {
        let degree = self.reach as f64 / self.bundles.len().max(1) as f64;
        let Some((ring, values)) = ring else {
            return work(Operand::even(self.bundles.len()).with_degree(degree));
        };
        let value = |&bundle| values.get(ring.cell(bundle)).copied().unwrap_or_default();
        let table =
            or_unwind(memory::collect(self.bundles.iter().flat_map(|k| [value(k), W::zero()])));
        work(Operand::values(self.cpu, row(&table)).with_degree(degree));
    }

    /// Overwrites `y` with what the outputs receive.
    pub(crate) fn product<W: Weight>(
        &self,
        weights: &[W],
        ring: Option<(Ring<'_, I>, &[W])>,
        y: &mut [W],
    ) {
        self.with_operand(ring, |x| {
            product(self.cpu, self.route(), Weights::Each(weights), &x, row_mut(y))
        });
    }

    /// Adds the weight gradient to `total`.
    pub(crate) fn accumulate<W: Weight>(
        &self,
        total: &mut [W],
        ring: Option<(Ring<'_, I>, &[W])>,
        y: &[W],
    ) {
        self.with_operand(ring, |x| {
            sampled::accumulate(self.cpu, self.route(), &[(x, row(y))], total)
        });
    }

    /// Adds the spike gradient to the `totals` of a ring.
    pub(crate) fn gather<W: Weight>(
        &self,
        weights: &[W],
        (ring, totals): (Ring<'_, I>, &mut [W::Sum]),
        y: &[W],
    ) {
        let (cpu, mut sums) = (self.cpu, or_unwind(memory::zeros::<W>(2 * self.bundles.len())));
        self.with_operand(None, |gate| {
            let task = Task::Gather { from: y.len() };
            if let Some(plan) = plan::choose(cpu, self.route(), &gate, task) {
                let (weights, y) = (Weights::Each(weights), Operand::values(cpu, row(y)));
                gated::follow(cpu, plan, weights, &gate, &y, row_mut(&mut sums));
            }
        });
        for (&bundle, sum) in self.bundles.iter().zip(sums.iter().step_by(2)) {
            if let Some(total) = totals.get_mut(ring.cell(bundle)) {
                *total += sum.widen();
            }
        }
    }

    /// `weight = clip(weight + trace[output], bounds)`.
    pub(crate) fn update<W: Weight>(&self, weights: &mut [W], trace: &[W], bounds: [W; 2]) {
        self.with_operand(None, |x| update(self.cpu, self.route(), weights, &x, trace, bounds));
    }
}

/// The groups whose bits are set. Nearly all words are 0, so they are tested 64 at a time.
fn members<I: Index>(cpu: Cpu<'_>, bits: &[u64], all: Groups<&[I]>) -> Vec<usize> {
    let mut members = or_unwind(memory::with_capacity(256));
    let (lots, rest) = bits.as_chunks::<64>();
    let last = std::array::from_fn(|k| rest.get(k).copied().unwrap_or(0));
    vectorized!(cpu.simd, |isa| for (lot, words) in lots.iter().chain([&last]).enumerate() {
        let mut flags = [0; 64];
        for (flag, &word) in flags.iter_mut().zip(words) {
            *flag = u8::from(word != 0);
        }
        let mut occupied = isa.pack(flags);
        while occupied != 0 {
            let k = take_lowest(&mut occupied);
            let mut word = words[k];
            while word != 0 {
                let member = 64 * (64 * lot + k) + take_lowest(&mut word);
                prefetch(all.indptr, member);
                or_unwind(memory::push(&mut members, member));
            }
        }
    });
    members.truncate(members.partition_point(|&member| member < all.count()));
    members
}

fn row<W>(values: &[W]) -> ArrayView2<'_, W> {
    ndarray::aview1(values).insert_axis(ndarray::Axis(0))
}

fn row_mut<W>(values: &mut [W]) -> ArrayViewMut2<'_, W> {
    ndarray::aview_mut1(values).insert_axis(ndarray::Axis(0))
}
