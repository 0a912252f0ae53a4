//! Which synapses exist, apart from their values.

use std::ops::Range;

use super::memory;
use crate::error::ensure;
use crate::{Index, Result};

/// The synapses of a sparse matrix in compressed rows, with columns strictly ascending in a row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Structure<I = i32> {
    shape: (usize, usize),
    pub(super) indptr: Vec<I>,
    pub(super) indices: Vec<I>,
}

impl<I: Index> Structure<I> {
    /// Checks and takes CSR arrays.
    pub fn new(shape: (usize, usize), indptr: Vec<I>, indices: Vec<I>) -> Result<Self> {
        check_rows(shape, &indptr, &indices)?;
        Ok(Self { shape, indptr, indices })
    }

    /// Takes CSR arrays that the caller knows to be valid.
    pub(crate) fn from_valid(shape: (usize, usize), indptr: Vec<I>, indices: Vec<I>) -> Self {
        debug_assert!(check_rows(shape, &indptr, &indices).is_ok());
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

    /// The slots of the synapses of `row`, which must exist.
    pub(crate) fn row(&self, row: usize) -> Range<usize> {
        self.indptr[row].as_usize()..self.indptr[row + 1].as_usize()
    }

    /// The slot of the synapse at a pair within the shape.
    pub(super) fn find(&self, row: usize, col: usize) -> Option<usize> {
        let row = self.row(row);
        Some(row.start + self.indices[row].binary_search(&I::from_usize(col)).ok()?)
    }

    /// [`Clone::clone`], but a lack of memory is an error and not an abort.
    pub fn try_clone(&self) -> Result<Self> {
        let (indptr, indices) = (memory::copy(&self.indptr)?, memory::copy(&self.indices)?);
        Ok(Self { shape: self.shape, indptr, indices })
    }

    /// Gives up `indptr` and `indices`.
    pub fn into_parts(self) -> (Vec<I>, Vec<I>) {
        (self.indptr, self.indices)
    }
}

/// Checks that CSR arrays make a [`Structure`].
pub(crate) fn check_rows<I: Index>(
    shape: (usize, usize),
    indptr: &[I],
    indices: &[I],
) -> Result<()> {
    check_indptr(shape, indptr, indices.len())?;
    check_indices("indices", indices, shape.1)?;
    for (row, ends) in indptr.windows(2).enumerate() {
        let columns = &indices[ends[0].as_usize()..ends[1].as_usize()];
        ensure!(
            columns.is_sorted_by(|a, b| a < b),
            "the indices of row {row} must ascend strictly"
        );
    }
    Ok(())
}

/// Checks that `indptr` divides `entries` entries among the rows of `shape`.
pub(crate) fn check_indptr<I: Index>(
    shape: (usize, usize),
    indptr: &[I],
    entries: usize,
) -> Result<()> {
    memory::check_size::<I>(shape, entries)?;
    let (given, expected) = (indptr.len(), shape.0 + 1);
    ensure!(given == expected, "indptr has length {given}, expected {expected}");
    ensure!(
        indptr[0].as_usize() == 0 && indptr.is_sorted() && indptr[shape.0].as_usize() == entries,
        "indptr must ascend from 0 to the number of entries, {entries}"
    );
    Ok(())
}

/// Checks that `data` has a weight for each of the `entries`.
pub(crate) fn check_data(length: usize, entries: usize) -> Result<()> {
    ensure!(length == entries, "data has length {length}, expected {entries}");
    Ok(())
}

/// Checks that every element of the argument `name` lies in `0..limit`.
pub(crate) fn check_indices<I: Index>(name: &str, indices: &[I], limit: usize) -> Result<()> {
    let at = indices.iter().position(|index| index.as_usize() >= limit).unwrap_or(indices.len());
    ensure!(
        at == indices.len(),
        "{name}[{at}] is {}, expected at least 0 and below {limit}",
        indices[at]
    );
    Ok(())
}
