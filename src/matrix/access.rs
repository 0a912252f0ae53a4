//! Elements, rows and columns, in the same way for every kind of matrix.

use ndarray::Array2;

use super::{ConnectionVector, SparseMatrix, Structure, Values, memory};
use crate::{Error, Index, Result, Weight};

/// Where a matrix keeps its weights. Indices have been checked. Other crates cannot name this
/// trait, which seals [`ConnectionMatrix`].
pub trait Storage<W> {
    fn weights(&self) -> &[W];
    fn weights_mut(&mut self) -> &mut [W];
    /// The slot of a synapse among the weights.
    fn find(&self, row: usize, col: usize) -> Option<usize>;
    /// The column and the slot of each synapse of a row.
    fn row_slots(&self, row: usize) -> impl Iterator<Item = (usize, usize)>;
    /// The row and the slot of each synapse of a column, by ascending row.
    fn col_slots(&self, col: usize) -> impl Iterator<Item = (usize, usize)>;
}

/// What every connection matrix offers. The values are the weights, which in a
/// [`ComplexMatrix`](super::ComplexMatrix) are state 0.
///
/// An index outside the shape is an [`Error::OutOfRange`]. A call that fails changes nothing.
///
/// ```
/// use spikemat::matrix::{ConnectionMatrix, SparseMatrix};
///
/// let mut w = SparseMatrix::from_coo((2, 3), &[0, 0, 1], &[0, 2, 2], &[1.0f32, 2.0, 3.0])?;
/// w.set_row(0, &(w.get_row(0)? * 2.0))?;
/// assert_eq!(w.col(2)?.collect::<Vec<_>>(), [(0, 4.0), (1, 3.0)]);
/// assert_eq!(w.get(0, 1)?, 0.0);
/// assert!(w.set(0, 1, 1.0).is_err(), "the structure is fixed");
/// # Ok::<(), spikemat::Error>(())
/// ```
pub trait ConnectionMatrix<W: Weight>: Storage<W> {
    /// The numbers of presynaptic and postsynaptic neurons.
    fn shape(&self) -> (usize, usize);

    /// The number of synapses. One whose weight is 0 counts.
    fn nnz(&self) -> usize {
        self.weights().len()
    }

    /// Whether there is a synapse from `row` to `col`.
    fn has_synapse(&self, row: usize, col: usize) -> Result<bool> {
        check_pair(self.shape(), row, col)?;
        Ok(self.find(row, col).is_some())
    }

    /// The weight of a synapse, or 0 if there is none.
    fn get(&self, row: usize, col: usize) -> Result<W> {
        check_pair(self.shape(), row, col)?;
        Ok(self.find(row, col).map_or(W::zero(), |slot| self.weights()[slot]))
    }

    /// Sets the weight of a synapse. If it is absent, a [`DynamicMatrix`](super::DynamicMatrix)
    /// inserts it, and a matrix of fixed structure fails.
    fn set(&mut self, row: usize, col: usize, weight: W) -> Result<()> {
        let slot = slot_of(self, row, col)?;
        self.weights_mut()[slot] = weight;
        Ok(())
    }

    /// The column and the weight of each synapse from `row`. The columns ascend, except in a
    /// [`DynamicMatrix`](super::DynamicMatrix).
    fn row(&self, row: usize) -> Result<impl Iterator<Item = (usize, W)>> {
        check_row(self.shape(), row)?;
        Ok(self.row_slots(row).map(|(col, slot)| (col, self.weights()[slot])))
    }

    /// The row and the weight of each synapse onto `col`, by ascending row. Unless the matrix is
    /// dense or has a column index, this searches every row.
    fn col(&self, col: usize) -> Result<impl Iterator<Item = (usize, W)>> {
        check_col(self.shape(), col)?;
        Ok(self.col_slots(col).map(|(row, slot)| (row, self.weights()[slot])))
    }

    /// The row, column and weight of every synapse, row by row.
    fn synapses(&self) -> impl Iterator<Item = (usize, usize, W)> {
        (0..self.shape().0).flat_map(move |row| {
            self.row_slots(row).map(move |(col, slot)| (row, col, self.weights()[slot]))
        })
    }

    /// A copy of the synapses from `row`.
    fn get_row(&self, row: usize) -> Result<ConnectionVector<W>> {
        ConnectionVector::collect(self.shape().1, self.row(row)?)
    }

    /// A copy of the synapses onto `col`.
    fn get_col(&self, col: usize) -> Result<ConnectionVector<W>> {
        ConnectionVector::collect(self.shape().0, self.col(col)?)
    }

    /// Sets the synapses from `row`, and adds none.
    fn set_row<'a>(&mut self, row: usize, values: impl Into<Values<'a, W>>) -> Result<()> {
        let (length, slots) = (self.shape().1, sorted_row(self, row)?);
        assign(self.weights_mut(), &slots, length, values.into())
    }

    /// Sets the synapses onto `col`, and adds none.
    fn set_col<'a>(&mut self, col: usize, values: impl Into<Values<'a, W>>) -> Result<()> {
        check_col(self.shape(), col)?;
        let (length, slots) = (self.shape().0, memory::collect(self.col_slots(col))?);
        assign(self.weights_mut(), &slots, length, values.into())
    }

    /// Sets every synapse.
    fn set_all(&mut self, weight: W) {
        self.weights_mut().fill(weight);
    }

    /// Multiplies the synapses from `row` by `factor`.
    fn scale_row(&mut self, row: usize, factor: W) -> Result<()> {
        self.set_row(row, &(self.get_row(row)? * factor))
    }

    /// Multiplies the synapses onto `col` by `factor`.
    fn scale_col(&mut self, col: usize, factor: W) -> Result<()> {
        self.set_col(col, &(self.get_col(col)? * factor))
    }

    /// Multiplies every synapse by `factor`.
    fn scale_all(&mut self, factor: W) {
        self.weights_mut().iter_mut().for_each(|weight| *weight = *weight * factor);
    }

    /// The weights as a 2-D array, with 0 where there is no synapse.
    fn to_dense(&self) -> Result<Array2<W>> {
        let mut dense = memory::zeros_2d(self.shape())?;
        self.synapses().for_each(|(row, col, weight)| dense[[row, col]] = weight);
        Ok(dense)
    }

    /// A copy of the present synapses, without a column index.
    fn to_sparse<I: Index>(&self) -> Result<SparseMatrix<W, I>> {
        let (shape, nnz) = (self.shape(), self.nnz());
        memory::check_size::<I>(shape, nnz)?;
        let mut indptr = memory::zeros(shape.0 + 1)?;
        let (mut indices, mut data) = (memory::with_capacity(nnz)?, memory::with_capacity(nnz)?);
        for row in 0..shape.0 {
            for (col, slot) in sorted_row(self, row)? {
                indices.push(I::from_usize(col));
                data.push(self.weights()[slot]);
            }
            indptr[row + 1] = I::from_usize(indices.len());
        }
        Ok(SparseMatrix::from_valid(Structure::from_valid(shape, indptr, indices), data))
    }
}

/// Makes a [`ConnectionMatrix`] of a type with a `structure`, `columns` and the given weights.
macro_rules! fixed_storage {
    ($matrix:ident, $($weights:tt)+) => {
        impl<W: Weight, I: Index> ConnectionMatrix<W> for $matrix<W, I> {
            fn shape(&self) -> (usize, usize) {
                self.structure.shape()
            }
        }

        impl<W: Weight, I: Index> Storage<W> for $matrix<W, I> {
            fn weights(&self) -> &[W] {
                &self.$($weights)+
            }

            fn weights_mut(&mut self) -> &mut [W] {
                &mut self.$($weights)+
            }

            fn find(&self, row: usize, col: usize) -> Option<usize> {
                self.structure.find(row, col)
            }

            fn row_slots(&self, row: usize) -> impl Iterator<Item = (usize, usize)> {
                self.structure.row(row).map(|slot| (self.structure.indices[slot].as_usize(), slot))
            }

            fn col_slots(&self, col: usize) -> impl Iterator<Item = (usize, usize)> {
                self.structure.column(self.columns.as_ref(), col)
            }
        }
    };
}
pub(super) use fixed_storage;

fixed_storage!(SparseMatrix, data);

/// The slot of a synapse that has to exist.
pub(super) fn slot_of<W: Weight>(
    matrix: &(impl ConnectionMatrix<W> + ?Sized),
    row: usize,
    col: usize,
) -> Result<usize> {
    check_pair(matrix.shape(), row, col)?;
    matrix.find(row, col).ok_or_else(|| no_synapse(row, col))
}

fn sorted_row<W: Weight>(
    matrix: &(impl ConnectionMatrix<W> + ?Sized),
    row: usize,
) -> Result<Vec<(usize, usize)>> {
    check_row(matrix.shape(), row)?;
    let mut slots = memory::collect(matrix.row_slots(row))?;
    slots.sort_unstable();
    Ok(slots)
}

/// Writes `values` to a row or a column, given as ascending partners and their slots.
fn assign<W: Weight>(
    weights: &mut [W],
    slots: &[(usize, usize)],
    length: usize,
    values: Values<'_, W>,
) -> Result<()> {
    let values = values.at(slots.iter().map(|&(partner, _)| partner), length)?;
    slots.iter().zip(values).for_each(|(&(_, slot), value)| weights[slot] = value);
    Ok(())
}

pub(super) fn no_synapse(row: usize, col: usize) -> Error {
    Error::Invalid(format!("there is no synapse ({row}, {col})"))
}

fn check_neuron(axis: &str, index: usize, count: usize, shape: (usize, usize)) -> Result<()> {
    if index < count {
        return Ok(());
    }
    Err(Error::OutOfRange(format!(
        "{axis} {index} is out of range for a matrix of shape {shape:?}"
    )))
}

pub(super) fn check_row(shape: (usize, usize), row: usize) -> Result<()> {
    check_neuron("row", row, shape.0, shape)
}

pub(super) fn check_col(shape: (usize, usize), col: usize) -> Result<()> {
    check_neuron("column", col, shape.1, shape)
}

pub(super) fn check_pair(shape: (usize, usize), row: usize, col: usize) -> Result<()> {
    check_row(shape, row).and_then(|()| check_col(shape, col))
}
