//! The ways in which index arrays lead from inputs to outputs.
//!
//! The types are generic over the array, so that they describe device buffers as well as slices.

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

/// The synapses of a sparse matrix. Unless noted, an entry's number is its weight's position.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Route<T> {
    /// Grouped by input.
    Push(Groups<T>),
    /// Grouped by input, with the position of each entry's weight: a column index.
    Indexed(Groups<T>, T),
    /// Grouped by output.
    Pull(Groups<T>),
    /// In any order.
    List { inputs: T, outputs: T },
}

/// The synapses of any matrix.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Synapses<T> {
    Sparse(Route<T>),
    /// A [`Route::Pull`] and a [`Route::Indexed`] over the same synapses; either will do.
    Both {
        pull: Route<T>,
        indexed: Route<T>,
    },
    /// Every pair, with one row of weights for each input, or else for each output.
    Dense {
        by_input: bool,
    },
}

impl<T> Synapses<T> {
    /// The same routes, with `convert` applied to each array.
    pub(crate) fn map<'a, U>(&'a self, convert: impl Fn(&'a T) -> U) -> Synapses<U> {
        let groups = |groups: &'a Groups<T>| Groups {
            indices: convert(&groups.indices),
            indptr: convert(&groups.indptr),
        };
        let route = |route: &'a Route<T>| match route {
            Route::Push(by_input) => Route::Push(groups(by_input)),
            Route::Indexed(by_input, positions) => {
                Route::Indexed(groups(by_input), convert(positions))
            }
            Route::Pull(by_output) => Route::Pull(groups(by_output)),
            Route::List { inputs, outputs } => {
                Route::List { inputs: convert(inputs), outputs: convert(outputs) }
            }
        };
        match self {
            Self::Sparse(only) => Synapses::Sparse(route(only)),
            Self::Both { pull, indexed } => {
                Synapses::Both { pull: route(pull), indexed: route(indexed) }
            }
            &Self::Dense { by_input } => Synapses::Dense { by_input },
        }
    }
}

impl<I: Index> Groups<&[I]> {
    pub(super) fn count(&self) -> usize {
        self.indptr.len().saturating_sub(1)
    }

    /// Where `group` starts, clamped to the entries.
    #[inline(always)]
    pub(super) fn start(&self, group: usize) -> usize {
        self.indptr[group].as_usize().min(self.indices.len())
    }

    /// The entries of `group`: always a valid range, if perhaps an empty one.
    #[inline(always)]
    pub(super) fn span(&self, group: usize) -> Range<usize> {
        let end = self.start(group + 1);
        self.start(group).min(end)..end
    }

    /// The groups that have entries among `entries`.
    pub(super) fn covering(&self, entries: &Range<usize>) -> Range<usize> {
        if entries.len() == self.indices.len() {
            return 0..self.count();
        }
        let (ends, starts) = (&self.indptr[1..], &self.indptr[..self.count()]);
        ends.partition_point(|end| end.as_usize() <= entries.start)
            ..starts.partition_point(|start| start.as_usize() < entries.end)
    }

    /// Only these groups, numbered from 0.
    pub(super) fn slice(&self, groups: Range<usize>) -> Self {
        Self { indices: self.indices, indptr: &self.indptr[groups.start..=groups.end] }
    }
}

impl<I> Route<&[I]> {
    pub(super) fn entries(&self) -> usize {
        match self {
            Self::Push(groups) | Self::Indexed(groups, _) | Self::Pull(groups) => {
                groups.indices.len()
            }
            Self::List { inputs, .. } => inputs.len(),
        }
    }
}
