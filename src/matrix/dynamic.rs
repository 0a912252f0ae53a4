//! The matrix that gains and loses synapses.

use std::ops::Range;

use super::access::{Storage, check_pair, slot_of};
use super::slots::{self, free};
use super::{ConnectionMatrix, SparseMatrix, memory, split};
use crate::{Index, Result, Weight};

/// A connection matrix in compressed rows that have spare slots, whose column is -1.
///
/// A full row takes slots from the rows around it, and the whole matrix grows when they have too
/// few, so insertion is cheap on average in any order.
///
/// ```
/// use spikemat::matrix::{ConnectionMatrix, DynamicMatrix};
///
/// let mut w = DynamicMatrix::<f32>::new((100, 100))?;
/// w.insert(3, 7, 0.5)?;
/// w.insert(3, 9, 0.25)?;
/// assert_eq!(w.remove(3, 7)?, 0.5);
/// assert_eq!(w.synapses().collect::<Vec<_>>(), [(3, 9, 0.25)]);
/// # Ok::<(), spikemat::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct DynamicMatrix<W = f32, I = i32> {
    pub(crate) shape: (usize, usize),
    pub(crate) indptr: Vec<I>,
    pub(crate) indices: Vec<I>,
    pub(crate) data: Vec<W>,
    nnz: usize,
}

impl<W: Weight, I: Index> DynamicMatrix<W, I> {
    /// [`Clone::clone`], but a lack of memory is an error and not an abort.
    pub fn try_clone(&self) -> Result<Self> {
        let (indptr, indices) = (memory::copy(&self.indptr)?, memory::copy(&self.indices)?);
        Ok(Self { indptr, indices, data: memory::copy(&self.data)?, ..*self })
    }

    /// A matrix with no synapses.
    pub fn new(shape: (usize, usize)) -> Result<Self> {
        memory::check_size::<I>(shape, 0)?;
        let indptr = memory::zeros(shape.0 + 1)?;
        Ok(Self { shape, indptr, indices: Vec::new(), data: Vec::new(), nnz: 0 })
    }

    /// The synapses of `matrix`, with `spare` free slots in each row, as far as it has columns.
    pub fn from_sparse(matrix: SparseMatrix<W, I>, spare: usize) -> Result<Self> {
        let (shape, nnz) = (matrix.shape(), matrix.nnz());
        let (structure, data) = matrix.into_parts();
        let (indptr, indices) = structure.into_parts();
        let mut matrix = Self { shape, indptr, indices, data, nnz };
        matrix.reserve(spare)?;
        Ok(matrix)
    }

    /// Checks and takes arrays such as [`DynamicMatrix::indptr`], [`DynamicMatrix::indices`] and
    /// [`DynamicMatrix::data`] return.
    pub fn from_slots(
        shape: (usize, usize),
        indptr: Vec<I>,
        indices: Vec<I>,
        data: Vec<W>,
    ) -> Result<Self> {
        slots::check_slots(shape, &indptr, &indices)?;
        super::structure::check_data(data.len(), indices.len())?;
        let nnz = indices.iter().filter(|&&col| col != free()).count();
        Ok(Self { shape, indptr, indices, data, nnz })
    }

    /// Where each row's slots start, and the last one's end.
    pub fn indptr(&self) -> &[I] {
        &self.indptr
    }

    /// The column of each slot, in no order within a row, and -1 for a spare slot.
    pub fn indices(&self) -> &[I] {
        &self.indices
    }

    /// The weight of each slot. That of a spare slot counts for nothing.
    pub fn data(&self) -> &[W] {
        &self.data
    }

    /// The weight of each slot, to change.
    pub fn data_mut(&mut self) -> &mut [W] {
        &mut self.data
    }

    /// Gives each row `spare` free slots, as far as it has columns, and no more.
    pub fn reserve(&mut self, spare: usize) -> Result<()> {
        self.repack(0..self.shape.0, &|_, _, synapses| synapses.saturating_add(spare))
    }

    /// Makes a synapse, or overwrites its weight and returns the old one.
    pub fn insert(&mut self, row: usize, col: usize, weight: W) -> Result<Option<W>> {
        check_pair(self.shape, row, col)?;
        if let Some(slot) = self.find(row, col) {
            return Ok(Some(std::mem::replace(&mut self.data[slot], weight)));
        }
        if self.search(row, free()).is_none() {
            self.make_room(row)?;
        }
        let slot = self.search(row, free()).expect("the row has room");
        (self.indices[slot], self.data[slot]) = (I::from_usize(col), weight);
        self.nnz += 1;
        Ok(None)
    }

    /// Removes a synapse and returns its weight. Fails if there is none.
    pub fn remove(&mut self, row: usize, col: usize) -> Result<W> {
        let slot = slot_of(self, row, col)?;
        self.indices[slot] = free();
        self.nnz -= 1;
        Ok(std::mem::take(&mut self.data[slot]))
    }

    fn search(&self, row: usize, col: I) -> Option<usize> {
        let slots = split::span(&self.indptr, &(row..row + 1));
        Some(slots.start + self.indices[slots].iter().position(|&j| j == col)?)
    }

    /// Finds a slot for a full row, as a packed-memory array does: the smallest aligned window of
    /// rows with enough spare slots shares them out anew. A larger window must have a larger
    /// fraction to spare, so that it is rarely the one.
    fn make_room(&mut self, row: usize) -> Result<()> {
        let rows = self.shape.0;
        let levels = rows.next_power_of_two().ilog2() as usize;
        for level in 1..=levels {
            let first = row >> level << level;
            let window = first..rows.min(first + (1 << level));
            let slots = &self.indices[split::span(&self.indptr, &window)];
            let spare = slots.iter().filter(|&&col| col == free()).count();
            if spare * 4 * levels > (slots.len() - spare + window.len()) * level {
                return self.share_out(window, spare, row);
            }
        }
        let spare = (self.nnz + rows).min(I::MAX - self.nnz).max(1);
        self.share_out(0..rows, spare, row)
    }

    /// Gives the rows of `window` `spare` free slots: one to `full`, and the rest by their length.
    fn share_out(&mut self, window: Range<usize>, spare: usize, full: usize) -> Result<()> {
        let columns = self.shape.1;
        let mut sizes = slots::row_lengths(&self.indptr[window.start..=window.end], &self.indices)?;
        sizes[full - window.start] += 1;
        let claims = (sizes.iter().sum::<usize>() + sizes.len()) as u128;
        let (mut claimed, mut given) = (0, 0);
        for size in &mut sizes {
            claimed += *size as u128 + 1;
            let due = (claimed * (spare - 1) as u128 / claims) as usize;
            let share = (due - given).min(columns - *size);
            (*size, given) = (*size + share, given + share);
        }
        // The last rows may have had too few columns for their share.
        for size in sizes.iter_mut().rev() {
            let share = (spare - 1 - given).min(columns - *size);
            (*size, given) = (*size + share, given + share);
        }
        self.repack(window, &|row, _, _| sizes[row])
    }

    /// Lays out the rows of `window` anew. Unless that is all of them, its size must not change.
    fn repack(&mut self, window: Range<usize>, capacity: slots::Capacity<'_>) -> Result<()> {
        let old = split::span(&self.indptr, &window);
        let starts = &mut self.indptr[window.start..=window.end];
        let new = slots::repack(starts, &self.indices, self.shape.1, capacity)?;
        let data = slots::gather(&self.data, &new.sources, W::zero())?;
        for (start, offset) in starts.iter_mut().zip(new.indptr) {
            *start = I::from_usize(old.start + offset.as_usize());
        }
        if window.len() == self.shape.0 {
            (self.indices, self.data) = (new.indices, data);
        } else {
            self.indices[old.clone()].copy_from_slice(&new.indices);
            self.data[old].copy_from_slice(&data);
        }
        Ok(())
    }
}

impl<W: Weight, I: Index> ConnectionMatrix<W> for DynamicMatrix<W, I> {
    fn shape(&self) -> (usize, usize) {
        self.shape
    }

    fn nnz(&self) -> usize {
        self.nnz
    }

    fn set(&mut self, row: usize, col: usize, weight: W) -> Result<()> {
        self.insert(row, col, weight).map(drop)
    }
}

impl<W: Weight, I: Index> Storage<W> for DynamicMatrix<W, I> {
    fn weights(&self) -> &[W] {
        &self.data
    }

    fn weights_mut(&mut self) -> &mut [W] {
        &mut self.data
    }

    fn find(&self, row: usize, col: usize) -> Option<usize> {
        self.search(row, I::from_usize(col))
    }

    fn row_slots(&self, row: usize) -> impl Iterator<Item = (usize, usize)> {
        let slots = split::span(&self.indptr, &(row..row + 1));
        let taken = slots.filter(|&slot| self.indices[slot] != free());
        taken.map(|slot| (self.indices[slot].as_usize(), slot))
    }

    fn col_slots(&self, col: usize) -> impl Iterator<Item = (usize, usize)> {
        (0..self.shape.0).filter_map(move |row| Some((row, self.find(row, col)?)))
    }
}
