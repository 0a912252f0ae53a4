//! A matrix of fixed structure.

use super::Structure;
use crate::error::ensure;
use crate::{Index, Result, Weight};

/// One weight for each synapse of a fixed [`Structure`].
#[derive(Clone, Debug, PartialEq)]
pub struct SparseMatrix<W = f32, I = i32> {
    structure: Structure<I>,
    data: Vec<W>,
}

impl<W: Weight, I: Index> SparseMatrix<W, I> {
    /// Puts weights, in row-major order, on a structure.
    pub fn new(structure: Structure<I>, data: Vec<W>) -> Result<Self> {
        let (given, nnz) = (data.len(), structure.nnz());
        ensure!(given == nnz, "data has length {given}, expected {nnz}");
        Ok(Self { structure, data })
    }

    /// Which synapses exist.
    pub fn structure(&self) -> &Structure<I> {
        &self.structure
    }

    /// The weights in row-major order.
    pub fn data(&self) -> &[W] {
        &self.data
    }

    /// Gives up the structure and the weights.
    pub fn into_parts(self) -> (Structure<I>, Vec<W>) {
        (self.structure, self.data)
    }
}
