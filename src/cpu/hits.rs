//! One sample's product along a list of entries, of which few are active.
//!
//! Finding those costs much more than adding them. So one thread adds its share while the others
//! collect theirs, which are then added in turn: the order is that of the entries on any threads.

use std::ops::Range;

use super::SlotWeights;
use super::job::Job;
use super::scratch::or_unwind;
use super::source::{Single, Source, Tile};
use super::walk::{Active, Visitor, split_evenly, walk};
use crate::matrix::memory;
use crate::{Index, Weight};

/// Whether the one thread that adds would have little to do.
pub(super) fn are_rare(active: Active<'_>) -> bool {
    32 * active.count <= active.neurons
}

/// Overwrites `sums` with the product. `add` adds some entries to sums.
pub(super) fn sum_hits<W: Weight, I: Index>(
    Job { cpu, plan, weights, .. }: Job<'_, '_, W, I>,
    tile: &Tile<'_, Single<W::Sum>>,
    sums: &mut [W::Sum],
    add: impl Fn(Range<usize>, &mut [W::Sum]) + Sync,
) {
    let (active, mut own) = (tile.active(), Some(&mut *sums));
    let parts = split_evenly(plan.route.entries(), cpu.parts(plan.cycles));
    let found = cpu.threads.map(parts.map(|entries| (entries, own.take())), |(entries, own)| {
        if let Some(sums) = own {
            bytemuck::fill_zeroes(sums);
            add(entries, sums);
            return Vec::new();
        }
        let expected = entries.len() / (active.neurons / active.count.max(1)).max(1);
        let terms = or_unwind(memory::with_capacity(expected + expected / 8));
        let mut found = Terms::<W, I> { table: tile.source.table(), weights, terms };
        walk(cpu.simd, plan.route, active, entries.into(), &mut found);
        found.terms
    });
    for &(output, term) in found.iter().flatten() {
        if let Some(sum) = sums.get_mut(output.as_usize()) {
            *sum += term;
        }
    }
}

/// Lists what each synapse adds, and to which output.
struct Terms<'a, W: Weight, I> {
    table: &'a [W::Sum],
    weights: SlotWeights<'a, W>,
    terms: Vec<(I, W::Sum)>,
}

impl<W: Weight, I: Index> Visitor for Terms<'_, W, I> {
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
