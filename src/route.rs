//! The ways in which index arrays lead from inputs to outputs.
//!
//! A synapse leads from an *input* neuron, on the operand's side, to an *output* neuron, and its
//! weight lies in a *slot*. An *entry* is an element of the index arrays.
//!
//! The types are generic over the array, so that they describe device buffers as well as slices.

// Only the XLA handlers use some routes.
#![cfg_attr(not(feature = "xla"), allow(dead_code))]

use std::convert::Infallible;
use std::ops::Range;

use crate::Index;

/// Entries grouped by neuron, as in CSR.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Groups<T> {
    /// The neuron at the other end of each entry.
    pub(crate) indices: T,
    /// Where each group starts, and the last one ends.
    pub(crate) indptr: T,
}

/// A matrix oriented for one call. Unless noted, an entry's number is its weight's slot.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Route<T> {
    /// Grouped by input.
    Push(Groups<T>),
    /// Grouped by input, with the slot of each entry's weight: a column index.
    Indexed(Groups<T>, T),
    /// Grouped by output.
    Pull(Groups<T>),
    /// In any order.
    List { inputs: T, outputs: T },
    /// A [`Route::Pull`] and a [`Route::Indexed`] over the same synapses; either will do.
    Both { pull: Groups<T>, indexed: Groups<T>, slots: T },
    /// Every pair, with one row of weights for each input, or else for each output. It has no
    /// entries.
    Dense { by_input: bool },
    /// Grouped by bundle, with each input's first bundle and the end of the last one's. Its events
    /// are the bundles that delayed spikes reach, as a bit for each.
    Arrival(Groups<T>, T),
}

impl<T> Route<T> {
    /// The same route, with `convert` applied to each array.
    pub(crate) fn map<'a, U>(&'a self, convert: impl Fn(&'a T) -> U) -> Route<U> {
        let Ok(route) = self.try_map(|array| Ok::<_, Infallible>(convert(array)));
        route
    }

    /// The same for a conversion that may fail.
    #[inline(always)]
    pub(crate) fn try_map<'a, U, E>(
        &'a self,
        convert: impl Fn(&'a T) -> Result<U, E>,
    ) -> Result<Route<U>, E> {
        let groups = |Groups { indices, indptr }: &'a Groups<T>| {
            Ok(Groups { indices: convert(indices)?, indptr: convert(indptr)? })
        };
        Ok(match self {
            Self::Push(by_input) => Route::Push(groups(by_input)?),
            Self::Indexed(by_input, slots) => Route::Indexed(groups(by_input)?, convert(slots)?),
            Self::Pull(by_output) => Route::Pull(groups(by_output)?),
            Self::List { inputs, outputs } => {
                Route::List { inputs: convert(inputs)?, outputs: convert(outputs)? }
            }
            Self::Both { pull, indexed, slots } => Route::Both {
                pull: groups(pull)?,
                indexed: groups(indexed)?,
                slots: convert(slots)?,
            },
            &Self::Dense { by_input } => Route::Dense { by_input },
            Self::Arrival(bundles, firsts) => Route::Arrival(groups(bundles)?, convert(firsts)?),
        })
    }
}

impl<I: Index> Groups<&[I]> {
    pub(crate) fn count(&self) -> usize {
        self.indptr.len().saturating_sub(1)
    }

    /// Where `group` starts, clamped to the entries.
    #[inline(always)]
    pub(crate) fn start(&self, group: usize) -> usize {
        self.indptr[group].as_usize().min(self.indices.len())
    }

    /// The entries of `group`: always a valid range, if perhaps an empty one.
    #[inline(always)]
    pub(crate) fn span(&self, group: usize) -> Range<usize> {
        let end = self.start(group + 1);
        self.start(group).min(end)..end
    }

    /// The groups that have entries among `entries`.
    pub(crate) fn covering(&self, entries: &Range<usize>) -> Range<usize> {
        if entries.len() == self.indices.len() {
            return 0..self.count();
        }
        let (ends, starts) = (&self.indptr[1..], &self.indptr[..self.count()]);
        ends.partition_point(|end| end.as_usize() <= entries.start)
            ..starts.partition_point(|start| start.as_usize() < entries.end)
    }

    /// Only these groups, numbered from 0.
    pub(crate) fn slice(&self, groups: Range<usize>) -> Self {
        Self { indices: self.indices, indptr: &self.indptr[groups.start..=groups.end] }
    }
}

impl<'a, I> Route<&'a [I]> {
    /// Its entries grouped by input, if it has them so.
    #[inline(always)]
    pub(crate) fn by_input(self) -> Option<Groups<&'a [I]>> {
        match self {
            Self::Push(groups) | Self::Indexed(groups, _) => Some(groups),
            Self::Both { indexed, .. } => Some(indexed),
            _ => None,
        }
    }

    pub(crate) fn entries(&self) -> usize {
        match self {
            Self::Push(groups) | Self::Pull(groups) | Self::Arrival(groups, _) => {
                groups.indices.len()
            }
            Self::Indexed(_, slots) | Self::Both { slots, .. } => slots.len(),
            Self::List { inputs, .. } => inputs.len(),
            Self::Dense { .. } => 0,
        }
    }
}
