//! Which synapses exist, apart from their values.

use std::ops::Range;

use crate::error::ensure;
use crate::{Index, Result};

/// The synapses of a sparse matrix in compressed rows, with columns strictly ascending in a row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Structure<I = i32> {
    shape: (usize, usize),
    indptr: Vec<I>,
    indices: Vec<I>,
}

/// The same synapses in compressed columns, with rows ascending in a column.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ColumnIndex<I = i32> {
    pub(crate) indptr: Vec<I>,
    pub(crate) indices: Vec<I>,
    /// Where each entry's value lies in row-major order.
    pub(crate) positions: Vec<I>,
}

impl<I: Index> Structure<I> {
    /// Checks and takes CSR arrays.
    pub fn new(shape: (usize, usize), indptr: Vec<I>, indices: Vec<I>) -> Result<Self> {
        ensure!(shape.0.max(shape.1) <= I::MAX, "shape {shape:?} is too large for the index type");
        ensure!(
            indptr.len() == shape.0 + 1,
            "indptr has length {}, expected {}",
            indptr.len(),
            shape.0 + 1
        );
        ensure!(
            indptr[0].as_usize() == 0
                && indptr.is_sorted()
                && indptr[shape.0].as_usize() == indices.len(),
            "indptr must ascend from 0 to the number of entries, {}",
            indices.len()
        );
        let structure = Self { shape, indptr, indices };
        for row in 0..shape.0 {
            let columns = &structure.indices[structure.row(row)];
            ensure!(
                columns.is_sorted_by(|a, b| a < b)
                    && columns.iter().all(|j| j.as_usize() < shape.1),
                "the indices of row {row} must ascend strictly and lie below {}",
                shape.1
            );
        }
        Ok(structure)
    }

    /// Takes CSR arrays that the caller knows to be valid.
    pub(crate) fn from_valid(shape: (usize, usize), indptr: Vec<I>, indices: Vec<I>) -> Self {
        debug_assert!(Self::new(shape, indptr.clone(), indices.clone()).is_ok());
        Self { shape, indptr, indices }
    }

    /// The numbers of presynaptic and postsynaptic neurons.
    pub fn shape(&self) -> (usize, usize) {
        self.shape
    }

    /// The number of synapses.
    pub fn nnz(&self) -> usize {
        self.indices.len()
    }

    /// Where each row starts, and the last one ends.
    pub fn indptr(&self) -> &[I] {
        &self.indptr
    }

    /// The column of each synapse.
    pub fn indices(&self) -> &[I] {
        &self.indices
    }

    /// The positions of the synapses of `row`, which must exist.
    pub(crate) fn row(&self, row: usize) -> Range<usize> {
        self.indptr[row].as_usize()..self.indptr[row + 1].as_usize()
    }

    /// Gives up `indptr` and `indices`.
    pub fn into_parts(self) -> (Vec<I>, Vec<I>) {
        (self.indptr, self.indices)
    }
}
