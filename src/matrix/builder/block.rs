//! The part of a matrix that one call of the builder works on.

use std::ops::Range;
use std::sync::Arc;

use crate::error::ensure;
use crate::{Error, Result};

/// Some neurons, in ascending order. A neuron's *rank* is its number among them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Population {
    /// The neurons, or the part of `list` that holds them.
    pub span: Range<usize>,
    pub list: Option<Arc<Vec<u32>>>,
}

impl Population {
    pub fn len(&self) -> usize {
        self.span.len()
    }

    #[inline]
    pub fn at(&self, rank: usize) -> usize {
        let k = self.span.start + rank;
        self.list.as_ref().map_or(k, |list| list[k] as usize)
    }

    pub fn rank(&self, neuron: usize) -> Option<usize> {
        match &self.list {
            None => self.span.contains(&neuron).then(|| neuron - self.span.start),
            Some(list) => list[self.span.clone()].binary_search(&(neuron as u32)).ok(),
        }
    }

    /// The least range that holds them all.
    pub fn hull(&self) -> Range<usize> {
        match self.len() {
            0 => self.span.clone(),
            count => self.at(0)..self.at(count - 1) + 1,
        }
    }
}

/// The pairs from a range of sources to a range of targets. It converts from `(source, target)`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    pub(crate) source: Population,
    pub(crate) target: Population,
    self_connections: bool,
}

impl Block {
    /// The rows `source` and the columns `target`.
    pub fn new(source: Range<usize>, target: Range<usize>) -> Self {
        let [source, target] = [source, target].map(|span| Population { span, list: None });
        Self { source, target, self_connections: true }
    }

    /// The block without the pairs on the matrix's diagonal.
    pub fn without_self_connections(self) -> Self {
        Self { self_connections: false, ..self }
    }

    /// Whether a pair of its neurons belongs to the block.
    pub(super) fn allows(&self, row: usize, col: usize) -> bool {
        self.self_connections || row != col
    }

    /// The rank of the target that source `i` may not reach.
    pub(super) fn barred_target(&self, i: usize) -> Option<usize> {
        if self.self_connections { None } else { self.target.rank(self.source.at(i)) }
    }

    /// The rank of the source that may not reach target `j`.
    pub(super) fn barred_source(&self, j: usize) -> Option<usize> {
        if self.self_connections { None } else { self.source.rank(self.target.at(j)) }
    }

    pub(crate) fn shape(&self) -> (usize, usize) {
        (self.source.len(), self.target.len())
    }

    /// The block, if it lies in a matrix of `shape`.
    pub(crate) fn within(self, shape: (usize, usize)) -> Result<Self> {
        for (name, range, count) in
            [("source", self.source.hull(), shape.0), ("target", self.target.hull(), shape.1)]
        {
            if range.start > range.end || range.end > count {
                let message = format!("{name} is {range:?}, expected a range within 0..{count}");
                return Err(Error::OutOfRange(message));
            }
        }
        Ok(self)
    }

    /// The block, if weights of shape `given` fit it.
    pub(super) fn of_shape(self, given: (usize, usize)) -> Result<Self> {
        let expected = self.shape();
        ensure!(given == expected, "the weights have shape {given:?}, expected {expected:?}");
        Ok(self)
    }
}

impl From<(Range<usize>, Range<usize>)> for Block {
    fn from((source, target): (Range<usize>, Range<usize>)) -> Self {
        Self::new(source, target)
    }
}
