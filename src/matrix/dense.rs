//! The matrix with every pair.

use ndarray::{Array2, ArrayView2, ArrayViewMut2};

use super::access::Storage;
use super::{ConnectionMatrix, memory};
use crate::{Result, Weight};

const ROW_MAJOR: &str = "a DenseMatrix is row-major";

/// A connection matrix with a synapse for every pair, in row-major order.
///
/// ```
/// use ndarray::array;
/// use spikemat::matrix::{ConnectionMatrix, DenseMatrix};
///
/// let mut w = DenseMatrix::new(array![[1.0f32, 2.0], [3.0, 0.0]]);
/// w.set_col(1, &[5.0, 6.0])?;
/// assert_eq!(w.view(), array![[1.0, 5.0], [3.0, 6.0]]);
/// # Ok::<(), spikemat::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct DenseMatrix<W = f32> {
    data: Array2<W>,
}

impl<W: Weight> DenseMatrix<W> {
    /// Takes an array of weights, and copies it only if it is not row-major.
    ///
    /// # Panics
    /// For lack of memory, which [`DenseMatrix::try_new`] reports as an error.
    pub fn new(weights: Array2<W>) -> Self {
        memory::or_panic(Self::try_new(weights))
    }

    /// [`DenseMatrix::new`], but a lack of memory is an error.
    pub fn try_new(weights: Array2<W>) -> Result<Self> {
        match weights.is_standard_layout() {
            true => Ok(Self { data: weights }),
            false => Self::copy_of(weights.view()),
        }
    }

    fn copy_of(weights: ArrayView2<W>) -> Result<Self> {
        let mut data = memory::zeros_2d(weights.dim())?;
        data.assign(&weights);
        Ok(Self { data })
    }

    /// [`Clone::clone`], but a lack of memory is an error and not an abort.
    pub fn try_clone(&self) -> Result<Self> {
        Self::copy_of(self.view())
    }

    /// A matrix whose weights are all 0.
    pub fn zeros(shape: (usize, usize)) -> Result<Self> {
        Ok(Self { data: memory::zeros_2d(shape)? })
    }

    /// The weights in row-major order.
    pub fn data(&self) -> &[W] {
        self.data.as_slice().expect(ROW_MAJOR)
    }

    /// The weights in row-major order, to change.
    pub fn data_mut(&mut self) -> &mut [W] {
        self.data.as_slice_mut().expect(ROW_MAJOR)
    }

    /// The weights as a 2-D array.
    pub fn view(&self) -> ArrayView2<'_, W> {
        self.data.view()
    }

    /// The weights as a 2-D array, to change.
    pub fn view_mut(&mut self) -> ArrayViewMut2<'_, W> {
        self.data.view_mut()
    }

    /// Gives up the weights.
    pub fn into_array(self) -> Array2<W> {
        self.data
    }
}

impl<W: Weight> ConnectionMatrix<W> for DenseMatrix<W> {
    fn shape(&self) -> (usize, usize) {
        self.data.dim()
    }
}

impl<W: Weight> Storage<W> for DenseMatrix<W> {
    fn weights(&self) -> &[W] {
        self.data()
    }

    fn weights_mut(&mut self) -> &mut [W] {
        self.data_mut()
    }

    fn find(&self, row: usize, col: usize) -> Option<usize> {
        Some(row * self.data.ncols() + col)
    }

    fn row_slots(&self, row: usize) -> impl Iterator<Item = (usize, usize)> {
        (0..self.data.ncols()).zip(row * self.data.ncols()..)
    }

    fn col_slots(&self, col: usize) -> impl Iterator<Item = (usize, usize)> {
        (0..self.data.nrows()).map(move |row| (row, row * self.data.ncols() + col))
    }
}
