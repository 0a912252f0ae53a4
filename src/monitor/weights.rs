//! A monitor's view of any kind of matrix.

use std::sync::Arc;

use super::Snapshot;
use crate::matrix::structure::{check_data, check_indptr};
use crate::matrix::{ComplexMatrix, DenseMatrix, DynamicMatrix, SparseMatrix, Structure, memory};
use crate::{Index, Result, Weight};

/// Borrowed weights and their synapses. A reference to any matrix converts to this.
#[derive(Clone, Copy, Debug)]
pub struct Weights<'a, W = f32, I = i32> {
    shape: (usize, usize),
    /// `indptr` and `indices`, unless every pair is a synapse.
    rows: Option<(&'a [I], &'a [I])>,
    data: &'a [W],
}

impl<'a, W: Weight, I: Index> Weights<'a, W, I> {
    /// Compressed rows, each in any order. A slot whose column is negative is spare.
    pub fn csr(shape: (usize, usize), indptr: &'a [I], indices: &'a [I], data: &'a [W]) -> Self {
        Self { shape, rows: Some((indptr, indices)), data }
    }

    /// A weight for every pair, in row-major order.
    pub fn dense(shape: (usize, usize), data: &'a [W]) -> Self {
        Self { shape, rows: None, data }
    }

    /// One state of a [`ComplexMatrix`], whose reference stands for state 0.
    pub fn state(matrix: &'a ComplexMatrix<W, I>, state: usize) -> Result<Self> {
        matrix.check_state(state)?;
        Ok(Self::on(matrix.structure(), &matrix.states[state]))
    }

    fn on(structure: &'a Structure<I>, data: &'a [W]) -> Self {
        Self::csr(structure.shape(), structure.indptr(), structure.indices(), data)
    }

    pub(super) fn shape(&self) -> (usize, usize) {
        self.shape
    }

    /// Whether the weights, of the same shape, are laid out exactly as `structure` has them.
    pub(super) fn lie_on(&self, structure: &Structure<I>) -> bool {
        let pairs = self.shape.0.checked_mul(self.shape.1);
        self.data.len() == structure.nnz()
            && match self.rows {
                Some(rows) => rows == (structure.indptr(), structure.indices()),
                None => pairs == Some(structure.nnz()),
            }
    }

    /// Replaces `data` with the weights, in its own memory unless that is shared.
    pub(super) fn overwrite(&self, data: &mut Arc<Vec<W::Sum>>) -> Result<()> {
        if Arc::get_mut(data).is_none() {
            *data = memory::with_capacity(self.data.len())?.into();
        }
        let data = Arc::make_mut(data);
        data.clear();
        data.extend(self.data.iter().map(|weight| weight.widen()));
        Ok(())
    }

    /// Checks, sorts and copies the weights. They share the `known` structure if it is theirs.
    pub(super) fn capture(
        &self,
        time_ms: i64,
        known: Option<&Arc<Structure<I>>>,
    ) -> Result<Snapshot<W::Sum, I>> {
        let pairs = self.shape.0.saturating_mul(self.shape.1);
        let slots = self.rows.map_or(pairs, |rows| rows.1.len());
        check_data(self.data.len(), slots)?;
        let mut data = memory::with_capacity(slots)?;
        let sorted = self.sort(&mut data)?;
        let known = known.filter(|known| ***known == sorted).cloned();
        Ok(Snapshot {
            time_ms,
            structure: known.unwrap_or_else(|| sorted.into()),
            data: data.into(),
        })
    }

    /// The pairs in row-major order. The sum of each one's weights is appended to `data`.
    fn sort(&self, data: &mut Vec<W::Sum>) -> Result<Structure<I>> {
        let (shape, slots) = (self.shape, self.data.len());
        match self.rows {
            Some((indptr, _)) => check_indptr(shape, indptr, slots)?,
            None => memory::check_size::<I>(shape, slots)?,
        }
        let (mut starts, mut columns) =
            (memory::with_capacity(shape.0 + 1)?, memory::with_capacity(slots)?);
        starts.push(I::default());
        let mut row = Vec::new();
        for i in 0..shape.0 {
            if let Some((indptr, indices)) = self.rows {
                let span = indptr[i].as_usize()..indptr[i + 1].as_usize();
                let slots = span.map(|slot| (indices[slot], slot));
                memory::extend(&mut row, slots.filter(|slot| slot.0 >= I::default()))?;
                row.sort_unstable();
            } else {
                memory::extend(
                    &mut row,
                    (0..shape.1).map(|j| (I::from_usize(j), i * shape.1 + j)),
                )?;
            }
            for pair in row.chunk_by(|a, b| a.0 == b.0) {
                let weight = |&(_, slot): &(I, usize)| self.data[slot].widen();
                columns.push(pair[0].0);
                data.push(pair[1..].iter().map(weight).fold(weight(&pair[0]), |sum, w| sum + w));
            }
            row.clear();
            starts.push(I::from_usize(columns.len()));
        }
        Structure::new(shape, starts, columns)
    }
}

impl<'a, W: Weight, I: Index> From<&'a SparseMatrix<W, I>> for Weights<'a, W, I> {
    fn from(matrix: &'a SparseMatrix<W, I>) -> Self {
        Self::on(matrix.structure(), matrix.data())
    }
}

impl<'a, W: Weight, I: Index> From<&'a ComplexMatrix<W, I>> for Weights<'a, W, I> {
    fn from(matrix: &'a ComplexMatrix<W, I>) -> Self {
        Self::on(matrix.structure(), &matrix.states[0])
    }
}

impl<'a, W: Weight, I: Index> From<&'a DynamicMatrix<W, I>> for Weights<'a, W, I> {
    fn from(matrix: &'a DynamicMatrix<W, I>) -> Self {
        Self::csr(matrix.shape, matrix.indptr(), matrix.indices(), matrix.data())
    }
}

impl<'a, W: Weight> From<&'a DenseMatrix<W>> for Weights<'a, W> {
    fn from(matrix: &'a DenseMatrix<W>) -> Self {
        Self::dense(matrix.view().dim(), matrix.data())
    }
}
