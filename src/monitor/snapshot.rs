//! The weights at one time.

use std::sync::Arc;

use ndarray::Array2;

use super::dense;
use crate::matrix::{SparseMatrix, Structure, memory};
use crate::{Index, Real, Result};

/// A value for each synapse at one time. Clones share their memory.
#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot<W = f32, I = i32> {
    pub(super) time_ms: i64,
    pub(super) structure: Arc<Structure<I>>,
    pub(super) data: Arc<Vec<W>>,
}

impl<W: Real, I: Index> Snapshot<W, I> {
    /// The simulated time.
    pub fn time_ms(&self) -> i64 {
        self.time_ms
    }

    /// The synapses that existed then.
    pub fn structure(&self) -> &Structure<I> {
        &self.structure
    }

    /// Their values, in row-major order.
    pub fn data(&self) -> &[W] {
        &self.data
    }

    /// A copy as a matrix.
    ///
    /// # Panics
    /// For lack of memory, which [`Snapshot::try_to_sparse`] reports as an error.
    pub fn to_sparse(&self) -> SparseMatrix<W, I> {
        memory::or_panic(self.try_to_sparse())
    }

    /// [`Snapshot::to_sparse`], but a lack of memory is an error.
    pub fn try_to_sparse(&self) -> Result<SparseMatrix<W, I>> {
        Ok(SparseMatrix::from_valid(self.structure.try_clone()?, memory::copy(&self.data)?))
    }

    /// CARLsim's form: a `pre × post` array with NaN where there is no synapse.
    ///
    /// One that would not fit in the free memory is [`Error::TooLarge`](crate::Error::TooLarge).
    pub fn to_dense(&self) -> Result<Array2<W>> {
        let (rows, columns) = self.structure.shape();
        dense::check_fits("to_dense", (rows, columns), size_of::<W>(), "use to_sparse")?;
        let mut cells = memory::collect(std::iter::repeat_n(W::nan(), rows * columns))?;
        for (row, column, slot) in self.synapses() {
            cells[row * columns + column] = self.data[slot];
        }
        Ok(Array2::from_shape_vec((rows, columns), cells).expect("there is a cell for each pair"))
    }

    /// The row, column and slot of each synapse.
    pub(super) fn synapses(&self) -> impl Iterator<Item = (usize, usize, usize)> {
        let (structure, indices) = (self.structure(), self.structure.indices());
        (0..structure.shape().0).flat_map(move |row| {
            structure.row(row).map(move |slot| (row, indices[slot].as_usize(), slot))
        })
    }

    /// The least and the greatest value that is a number; NaN if there is none.
    pub(super) fn extremes(&self) -> (f64, f64) {
        let widen = |(min, max): (W, W), &value: &W| (min.min(value), max.max(value));
        let (min, max) = self.data.iter().fold((W::nan(), W::nan()), widen);
        (min.as_f64(), max.as_f64())
    }

    /// Passes `visit` the slot and the change of each synapse that `earlier` has too.
    pub(super) fn compare(&self, earlier: &Self, mut visit: impl FnMut(usize, W)) {
        if Arc::ptr_eq(&self.structure, &earlier.structure) {
            let pairs = self.data.iter().zip(earlier.data()).enumerate();
            return pairs.for_each(|(slot, (&new, &old))| visit(slot, new - old));
        }
        let mut before = earlier.synapses().peekable();
        for (row, column, slot) in self.synapses() {
            while before.next_if(|&(i, j, _)| (i, j) < (row, column)).is_some() {}
            if let Some((.., old)) = before.next_if(|&(i, j, _)| (i, j) == (row, column)) {
                visit(slot, self.data[slot] - earlier.data[old]);
            }
        }
    }
}
