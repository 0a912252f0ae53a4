//! The column index: a matrix's synapses by postsynaptic neuron.

use std::ops::Range;

use super::{Structure, memory, split};
use crate::threads::interrupt::Pace;
use crate::{Index, Result, Threads};

/// The synapses of a [`Structure`] in compressed columns, with rows ascending in a column.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ColumnIndex<I = i32> {
    pub(crate) indptr: Vec<I>,
    pub(crate) indices: Vec<I>,
    pub(crate) slots: Vec<I>,
}

impl<I: Index> ColumnIndex<I> {
    /// [`Clone::clone`], but a lack of memory is an error and not an abort.
    pub fn try_clone(&self) -> Result<Self> {
        let (indptr, indices) = (memory::copy(&self.indptr)?, memory::copy(&self.indices)?);
        Ok(Self { indptr, indices, slots: memory::copy(&self.slots)? })
    }

    /// Where each column starts, and the last one ends.
    pub fn indptr(&self) -> &[I] {
        &self.indptr
    }

    /// The row of each entry.
    pub fn indices(&self) -> &[I] {
        &self.indices
    }

    /// The slot of each entry: where its value lies in row-major order.
    pub fn positions(&self) -> &[I] {
        &self.slots
    }
}

impl<I: Index> Structure<I> {
    /// Sorts the synapses by column, on the shared [`Threads`].
    pub fn column_index(&self) -> Result<ColumnIndex<I>> {
        let mut index = ColumnIndex {
            indptr: memory::zeros(self.shape().1 + 1)?,
            indices: memory::zeros(self.nnz())?,
            slots: memory::zeros(self.nnz())?,
        };
        let out = [&mut index.indptr[..], &mut index.indices, &mut index.slots];
        index_columns(self.indptr(), self.indices(), out, Threads::global()?)?;
        Ok(index)
    }

    pub(super) fn ensure_column_index(&self, index: &mut Option<ColumnIndex<I>>) -> Result<()> {
        if index.is_none() {
            *index = Some(self.column_index()?);
        }
        Ok(())
    }

    /// The row and the slot of each synapse onto `col`: from the index, or else by searching.
    pub(super) fn column(
        &self,
        index: Option<&ColumnIndex<I>>,
        col: usize,
    ) -> impl Iterator<Item = (usize, usize)> {
        let listed = index.into_iter().flat_map(move |index| {
            let entries = split::span(&index.indptr, &(col..col + 1));
            entries.map(|entry| (index.indices[entry].as_usize(), index.slots[entry].as_usize()))
        });
        let unlisted = 0..if index.is_some() { 0 } else { self.shape().0 };
        listed.chain(unlisted.filter_map(move |row| Some((row, self.find(row, col)?))))
    }
}

/// Writes the three arrays of the [`ColumnIndex`] of valid, sorted rows.
///
/// This is a counting sort in which a thread owns a range of columns, and finds its stretch of
/// each row by bisection. So the only scratch is one cursor for each column.
pub(crate) fn index_columns<I: Index>(
    indptr: &[I],
    indices: &[I],
    [starts, rows, slots]: [&mut [I]; 3],
    threads: &Threads,
) -> Result<()> {
    // Every part visits every row, so short rows allow few parts.
    let parts = split::parts(threads, indices.len()).min(1 + indices.len() / indptr.len());

    starts.fill(I::default());
    let width = (starts.len() - 1).div_ceil(parts).max(1);
    threads.try_for_each(starts[1..].chunks_mut(width).enumerate(), |(part, counts)| {
        let columns = part * width..part * width + counts.len();
        visit(indptr, indices, &columns, |_, column, _| _ = split::advance(&mut counts[column]))
    })?;
    split::accumulate(starts);

    threads.try_for_each(split::shares(starts, parts, rows, slots), |share| {
        let mut cursors = share.cursors(starts)?;
        visit(indptr, indices, &share.groups, |row, column, slot| {
            let entry = split::advance(&mut cursors[column]);
            share.arrays.0[entry] = I::from_usize(row);
            share.arrays.1[entry] = I::from_usize(slot);
        })
    })
}

/// Calls `each(row, column - columns.start, slot)` for the synapses onto `columns`.
fn visit<I: Index>(
    indptr: &[I],
    indices: &[I],
    columns: &Range<usize>,
    mut each: impl FnMut(usize, usize, usize),
) -> Result<()> {
    let mut pace = Pace::default();
    for (row, ends) in indptr.windows(2).enumerate() {
        let start = ends[0].as_usize();
        let entries = &indices[start..ends[1].as_usize()];
        pace.step(entries.len())?;
        let first = entries.partition_point(|j| j.as_usize() < columns.start);
        let inside = entries[first..].iter().take_while(|j| j.as_usize() < columns.end);
        for (slot, column) in (start + first..).zip(inside) {
            each(row, column.as_usize() - columns.start, slot);
        }
    }
    Ok(())
}
