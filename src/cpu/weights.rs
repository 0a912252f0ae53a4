//! This module gives a product its weights, whether each slot has its own or all share one.

use crate::cache::prefetch;
use crate::{Index, Weight};

/// How many entries of a run to load at a time.
const CHUNK: usize = 4;

/// The weights of a matrix.
#[derive(Clone, Copy, Debug)]
pub(crate) enum SlotWeights<'a, W> {
    /// One for each slot.
    Each(&'a [W]),
    /// One for all.
    Same(W),
}

impl<W: Weight> SlotWeights<'_, W> {
    #[inline(always)]
    pub(super) fn get(self, slot: usize) -> Option<W::Sum> {
        match self {
            Self::Each(weights) => weights.get(slot).map(|weight| weight.widen()),
            Self::Same(weight) => Some(weight.widen()),
        }
    }

    #[inline(always)]
    pub(super) fn prefetch(self, slot: usize) {
        if let Self::Each(weights) = self {
            prefetch(weights, slot);
        }
    }

    /// Calls `visit` with each index in the range `within`, which is a start and a length, and with
    /// its weight. `visit` gets the index relative to that start. The first weight is at slot
    /// `first`. Returns whether all the indices lay in the range.
    #[inline(always)]
    pub(super) fn zip<I: Index>(
        self,
        indices: &[I],
        first: usize,
        within: (usize, usize),
        visit: impl FnMut(usize, W::Sum),
    ) -> bool {
        match self {
            Self::Each(weights) => {
                let weights = &weights[first..first + indices.len()];
                let chunks = weights.as_chunks().0.iter();
                zip(indices, within, chunks, |entry| weights[entry], visit)
            }
            Self::Same(weight) => {
                zip(indices, within, std::iter::repeat(&[weight; CHUNK]), |_| weight, visit)
            }
        }
    }
}

/// [`SlotWeights::zip`], given the weights both in chunks and one by one.
#[inline(always)]
fn zip<'a, W: Weight, I: Index>(
    indices: &[I],
    (least, limit): (usize, usize),
    chunks: impl Iterator<Item = &'a [W; CHUNK]>,
    weight: impl Fn(usize) -> W,
    mut visit: impl FnMut(usize, W::Sum),
) -> bool {
    let (mut done, mut all) = (0, true);
    // Testing a chunk at once puts its loads ahead of its stores. A load that follows a store to an
    // indexed place may have to wait for that index, which would chain all the loads together.
    for (indices, weights) in indices.as_chunks::<CHUNK>().0.iter().zip(chunks) {
        let [a, b, c, d] = indices.map(|index| index.as_usize().wrapping_sub(least));
        if a >= limit || b >= limit || c >= limit || d >= limit {
            break;
        }
        visit(a, weights[0].widen());
        visit(b, weights[1].widen());
        visit(c, weights[2].widen());
        visit(d, weights[3].widen());
        done += CHUNK;
    }
    for (entry, index) in indices.iter().enumerate().skip(done) {
        match index.as_usize().wrapping_sub(least) {
            index if index < limit => visit(index, weight(entry).widen()),
            _ => all = false,
        }
    }
    all
}
