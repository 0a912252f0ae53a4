//! The part of a matrix that one call of the builder works on.

use std::ops::Range;

use crate::error::ensure;
use crate::{Error, Result};

/// The pairs from a range of sources to a range of targets. It converts from `(source, target)`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    pub(crate) source: Range<usize>,
    pub(crate) target: Range<usize>,
    self_connections: bool,
}

impl Block {
    /// The rows `source` and the columns `target`.
    pub fn new(source: Range<usize>, target: Range<usize>) -> Self {
        Self { source, target, self_connections: true }
    }

    /// The block without the pairs on the matrix's diagonal.
    pub fn without_self_connections(self) -> Self {
        Self { self_connections: false, ..self }
    }

    /// Whether a pair within the ranges belongs to the block.
    pub(super) fn allows(&self, row: usize, col: usize) -> bool {
        self.self_connections || row != col
    }

    pub(crate) fn shape(&self) -> (usize, usize) {
        (self.source.len(), self.target.len())
    }

    /// The block, if it lies in a matrix of `shape`.
    pub(crate) fn within(self, shape: (usize, usize)) -> Result<Self> {
        for (name, range, count) in
            [("source", &self.source, shape.0), ("target", &self.target, shape.1)]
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
