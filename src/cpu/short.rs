//! Bundles of a few synapses each, which are laid end to end so that no branch depends on a length.

use std::array::from_fn;
use std::ops::Range;

use super::scratch::or_unwind;
use super::simd::vectorized;
use super::walk::Visitor;
use super::{Cpu, Simd, Weights};
use crate::cache::prefetch;
use crate::matrix::memory;
use crate::route::Groups;
use crate::{Index, Weight};

/// The most entries in a [`Piece`]. So many are copied for each, needed or not.
const STEP: usize = 8;
/// The most pieces in a lot, and room for their entries.
const PIECES: usize = 16;
const ROOM: usize = PIECES * STEP;

/// Consecutive entries of a bundle.
#[derive(Clone, Copy, Default)]
struct Piece {
    start: usize,
    length: u32,
    /// Which of the listed bundles it is.
    place: u32,
}

/// Some bundles, in ascending order.
#[derive(Clone, Copy)]
pub(super) struct Short<'a, I> {
    pub(super) all: Groups<&'a [I]>,
    pub(super) bundles: &'a [usize],
}

impl<I: Index> Short<'_, I> {
    /// Calls `visit` with lots of the pieces of some bundles, some time after `fetch` on each.
    #[inline(always)]
    fn for_each_lot<V>(
        self,
        part: Range<usize>,
        visitor: &mut V,
        fetch: impl Fn(&V, Piece),
        mut visit: impl FnMut(&mut V, &[Piece]),
    ) {
        /// How many bundles ahead to prefetch where they lie.
        const AHEAD: usize = 32;
        let Self { all, bundles } = self;
        let (mut place, mut start, mut end, mut waiting) = (part.start, 0, 0, 0);
        // The entries of one lot arrive while the next is being listed.
        let mut lots = [[Piece::default(); PIECES]; 2];
        let [mut pieces, mut before] = lots.each_mut();
        while place < part.end || start < end || waiting > 0 {
            let mut count = 0;
            for piece in &mut *pieces {
                if start == end {
                    let Some(&bundle) = bundles[..part.end].get(place) else { break };
                    prefetch(all.indptr, bundles[(place + AHEAD).min(part.end - 1)]);
                    // No entry is taken twice, so bundles that overlap add no work.
                    start = all.start(bundle).max(end);
                    (end, place) = (all.start(bundle + 1).max(start), place + 1);
                }
                let length = (end - start).min(STEP);
                *piece = Piece { start, length: length as u32, place: (place - 1) as u32 };
                prefetch(all.indices, start);
                prefetch(all.indices, start + STEP - 1);
                fetch(visitor, *piece);
                (start, count) = (start + length, count + 1);
            }
            visit(visitor, &before[..waiting]);
            (waiting, pieces, before) = (count, before, pieces);
        }
    }

    /// Calls `visit` with lots of synapses from some of the bundles: their outputs, their slots, and
    /// their bundles' places in the list.
    #[inline(always)]
    pub(super) fn walk<V: Visitor>(
        self,
        simd: Simd,
        part: Range<usize>,
        visitor: &mut V,
        visit: impl Fn(&mut V, &[I], &[usize], &[u32]),
    ) {
        let (mut outputs, mut slots, mut places) = ([I::default(); ROOM], [0; ROOM], [0; ROOM]);
        vectorized!(simd, |_isa| self.for_each_lot(
            part,
            visitor,
            // A piece starts where its spike was a step or a few ago, which is likely to be cached.
            #[inline(always)]
            |visitor, piece| visitor.prefetch(piece.start + (piece.length as usize).max(1) - 1),
            #[inline(always)]
            |visitor, pieces| {
                let outputs = copy(pieces, self.all.indices, &mut outputs);
                let slots = lay(pieces, &mut slots, |piece| from_fn(|k| piece.start + k));
                visit(
                    visitor,
                    outputs,
                    slots,
                    lay(pieces, &mut places, |piece| [piece.place; STEP]),
                );
            },
        ));
    }

    /// Overwrites `sums` with the weights, added in the order of their slots.
    ///
    /// Reaching them costs more than adding them. So one thread adds its part, while the others
    /// fetch theirs, which are then added in turn.
    pub(super) fn sum<W: Weight>(
        self,
        cpu: Cpu<'_>,
        parts: impl ExactSizeIterator<Item = Range<usize>>,
        weights: &[W],
        sums: &mut [W::Sum],
    ) {
        let mut own = Some(&mut *sums);
        let fetched = cpu.threads.map(parts.map(|part| (part, own.take())), |(part, mut own)| {
            let (mut outputs, mut terms) = ([I::default(); ROOM], [W::zero(); ROOM]);
            let mut fetched = (Vec::new(), Vec::new());
            own.iter_mut().for_each(|sums| bytemuck::fill_zeroes(sums));
            vectorized!(cpu.simd, |_isa| self.for_each_lot(
                part.clone(),
                &mut (),
                #[inline(always)]
                |_, piece| [0, STEP - 1]
                    .into_iter()
                    .for_each(|k| prefetch(weights, piece.start + k)),
                #[inline(always)]
                |_, pieces| {
                    let outputs = copy(pieces, self.all.indices, &mut outputs);
                    let terms = copy(pieces, weights, &mut terms);
                    if let Some(sums) = &mut own {
                        return add(outputs, terms, sums);
                    }
                    append(&mut fetched.0, outputs);
                    append(&mut fetched.1, terms);
                },
            ));
            fetched
        });
        fetched.iter().for_each(|(outputs, terms)| add(outputs, terms, sums));
    }
}

/// Lays end to end what `values` gives for each piece.
#[inline(always)]
fn lay<'a, T: Copy>(
    pieces: &[Piece],
    to: &'a mut [T; ROOM],
    values: impl Fn(Piece) -> [T; STEP],
) -> &'a [T] {
    let mut count = 0;
    for &piece in pieces {
        to[count..count + STEP].copy_from_slice(&values(piece));
        count += piece.length as usize;
    }
    &to[..count]
}

/// Lays the pieces' elements of an array end to end.
#[inline(always)]
fn copy<'a, T: Copy + Default>(pieces: &[Piece], from: &[T], to: &'a mut [T; ROOM]) -> &'a [T] {
    #[cold]
    fn last<T: Copy + Default>(rest: &[T]) -> [T; STEP] {
        from_fn(|k| rest.get(k).copied().unwrap_or_default())
    }
    lay(
        pieces,
        to,
        #[inline(always)]
        |piece| match from[piece.start..].first_chunk() {
            Some(&whole) => whole,
            None => last(&from[piece.start..]),
        },
    )
}

#[inline(always)]
fn add<W: Weight, I: Index>(outputs: &[I], terms: &[W], sums: &mut [W::Sum]) {
    Weights::Each(terms).zip(
        outputs,
        0,
        sums.len(),
        #[inline(always)]
        |output, term| sums[output] += term,
    );
}

#[inline(always)]
fn append<T: Copy>(to: &mut Vec<T>, elements: &[T]) {
    or_unwind(memory::grow(to, elements.len()));
    to.extend_from_slice(elements);
}
