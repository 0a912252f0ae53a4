//! A matrix of fixed structure.

use super::structure::check_data;
use super::{ColumnIndex, Structure, memory};
use crate::{Index, Result, Weight};

/// One weight for each synapse of a fixed [`Structure`], and optionally a [`ColumnIndex`].
///
/// ```
/// use spikemat::matrix::SparseMatrix;
///
/// let w = SparseMatrix::from_coo((2, 3), &[1, 0, 1], &[2, 1, 2], &[0.5f32, 1.0, 0.25])?;
/// assert_eq!(w.structure().indices(), [1, 2]);
/// assert_eq!(w.data(), [1.0, 0.75]);
/// # Ok::<(), spikemat::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct SparseMatrix<W = f32, I = i32> {
    pub(crate) structure: Structure<I>,
    pub(crate) columns: Option<ColumnIndex<I>>,
    pub(crate) data: Vec<W>,
}

impl<W: Weight, I: Index> SparseMatrix<W, I> {
    /// Puts weights, in row-major order, on a structure.
    pub fn new(structure: Structure<I>, data: Vec<W>) -> Result<Self> {
        check_data(data.len(), structure.nnz())?;
        Ok(Self::from_valid(structure, data))
    }

    /// Takes weights that the caller knows to be as many as the synapses.
    pub(crate) fn from_valid(structure: Structure<I>, data: Vec<W>) -> Self {
        debug_assert_eq!(structure.nnz(), data.len());
        Self { structure, columns: None, data }
    }

    /// Adds a column index, at two indices a synapse, so that work on a column no longer has to
    /// search every row.
    pub fn with_column_access(mut self) -> Result<Self> {
        self.structure.ensure_column_index(&mut self.columns)?;
        Ok(self)
    }

    /// Which synapses exist.
    pub fn structure(&self) -> &Structure<I> {
        &self.structure
    }

    /// The column index, if [`SparseMatrix::with_column_access`] has added one.
    pub fn column_index(&self) -> Option<&ColumnIndex<I>> {
        self.columns.as_ref()
    }

    /// The weights in row-major order.
    pub fn data(&self) -> &[W] {
        &self.data
    }

    /// The weights in row-major order, to change.
    pub fn data_mut(&mut self) -> &mut [W] {
        &mut self.data
    }

    /// [`Clone::clone`], but a lack of memory is an error and not an abort.
    pub fn try_clone(&self) -> Result<Self> {
        let columns = self.columns.as_ref().map(ColumnIndex::try_clone).transpose()?;
        Ok(Self {
            structure: self.structure.try_clone()?,
            columns,
            data: memory::copy(&self.data)?,
        })
    }

    /// Gives up the structure and the weights.
    pub fn into_parts(self) -> (Structure<I>, Vec<W>) {
        (self.structure, self.data)
    }
}
