//! The sampled product `out[slot] = Σ x[sample, input] · y[sample, output]`, which is the
//! weight gradient.

use std::ops::Range;

use ndarray::{ArrayView2, Axis};

use super::plan::{self, Plan, Task};
use super::scratch::Scratch;
use super::shared::Shared;
use super::simd::{Isa, Portable, vectorized};
use super::source::{Masks, Single, Source, Tile, Values, to_lanes};
use super::walk::{Visitor, split_evenly, walk};
use super::{Cpu, Operand};
use crate::route::Route;
use crate::{Index, Real, Weight};

/// Overwrites `out` with the sampled product, summed over `batches` of `x` and `y`.
pub(crate) fn sampled<'x, 'y, W: Weight, I: Index>(
    cpu: Cpu<'_>,
    route: Route<&[I]>,
    batches: impl Iterator<Item = (Operand<'x, W>, ArrayView2<'y, W>)>,
    out: &mut [W],
) {
    let share = out.len().div_ceil(cpu.parts(0.25 * out.len() as f64)).max(1);
    let accumulate = |sums: &mut [W::Sum]| {
        cpu.threads.for_each(sums.chunks_mut(share), bytemuck::fill_zeroes);
        for (x, y) in batches {
            if let Some(plan) = plan::choose(cpu, route, &x, Task::PerSynapse) {
                follow(cpu, plan, &x, y, sums);
            }
        }
    };
    if size_of::<W>() == size_of::<W::Sum>() {
        return accumulate(bytemuck::cast_slice_mut(out));
    }
    let mut sums = Scratch::new(out.len());
    accumulate(&mut sums);
    cpu.threads.for_each(out.chunks_mut(share).zip(sums.chunks(share)), |(out, sums)| {
        out.iter_mut().zip(sums).for_each(|(out, sum)| *out = W::narrow(*sum));
    });
}

/// Adds one batch to `sums`.
pub(super) fn follow<W: Weight, I: Index>(
    cpu: Cpu<'_>,
    plan: Plan<'_, I>,
    x: &Operand<'_, W>,
    y: ArrayView2<'_, W>,
    sums: &mut [W::Sum],
) {
    match (plan.lanes, x.values) {
        (false, _) => by_tiles::<Single<_>, _, _>(cpu, plan, x, y, sums),
        (true, None) => by_tiles::<Masks<1>, _, _>(cpu, plan, x, y, sums),
        (true, Some(_)) => by_tiles::<Values<_>, _, _>(cpu, plan, x, y, sums),
    }
}

/// Each thread takes its own entries through all the tiles, so none shares a slot.
fn by_tiles<S: Source<W::Sum>, W: Weight, I: Index>(
    cpu: Cpu<'_>,
    plan: Plan<'_, I>,
    x: &Operand<'_, W>,
    y: ArrayView2<'_, W>,
    sums: &mut [W::Sum],
) {
    let ready: Option<&[S::Lanes]> = match y.to_slice() {
        Some(y) if size_of::<S::Lanes>() == size_of::<W>() => Some(bytemuck::cast_slice(y)),
        _ => None,
    };
    let chunks = y.axis_chunks_iter(Axis(0), S::LANES).enumerate();
    let copies = usize::from(ready.is_none()) * y.len()
        + usize::from(x.values.is_some()) * x.samples * x.neurons;
    let tiles = cpu.for_work(copies as f64).threads.map(chunks, |(k, y)| {
        let tile = Tile::<S>::new(cpu, x, k * S::LANES..k * S::LANES + y.nrows(), false);
        (tile, ready.is_none().then(|| to_lanes(cpu, y)))
    });
    let sums = Shared::new(sums);
    cpu.threads.for_each(split_evenly(plan.route.entries(), cpu.parts(plan.cycles)), |entries| {
        for (k, (tile, copy)) in tiles.iter().enumerate() {
            let y = copy
                .as_deref()
                .unwrap_or_else(|| &ready.unwrap_or_default()[k * y.ncols()..][..y.ncols()]);
            add_tile(cpu, plan, tile, y, entries.clone(), sums);
        }
    });
}

#[inline(never)]
fn add_tile<S: Source<A>, A: Real, I: Index>(
    cpu: Cpu<'_>,
    plan: Plan<'_, I>,
    tile: &Tile<S>,
    y: &[S::Lanes],
    entries: Range<usize>,
    sums: Shared<'_, A>,
) {
    let table = tile.source.table();
    macro_rules! run {
        ($isa:expr) => {
            walk(
                cpu.simd,
                plan.route,
                tile.active(),
                entries.into(),
                &mut Dot::<S, A, _> { isa: $isa, table, y, sums },
            )
        };
    }
    if const { S::LANES == 1 } { run!(Portable) } else { vectorized!(cpu.simd, |isa| run!(isa)) }
}

/// Adds to each synapse's sum the product of what its two ends hold.
struct Dot<'a, S: Source<A> + 'a, A: Real, V> {
    isa: V,
    table: &'a [S::Signal],
    y: &'a [S::Lanes],
    sums: Shared<'a, A>,
}

impl<S: Source<A>, A: Real, V: Isa> Visitor for Dot<'_, S, A, V> {
    type Signal = S::Signal;

    #[inline(always)]
    fn signal(&self, input: usize) -> S::Signal {
        S::signal(self.table, input)
    }

    #[inline(always)]
    fn prefetch(&self, slot: usize) {
        self.sums.prefetch(slot);
    }

    #[inline(always)]
    fn visit(&mut self, signal: S::Signal, output: usize, slot: usize) {
        if let Some(y) = self.y.get(output) {
            let term = S::dot(self.isa, signal, *y);
            self.sums.modify(slot, |sum| sum + term);
        }
    }
}
