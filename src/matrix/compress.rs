//! From entries in any order, with duplicates, to sorted compressed rows.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use num_traits::Zero;

use super::structure::{check_data, check_indices, check_indptr};
use super::{SparseMatrix, Structure, memory, split};
use crate::error::ensure;
use crate::threads::interrupt::Pace;
use crate::{Index, Result, Threads, Weight};

impl<W: Weight, I: Index> SparseMatrix<W, I> {
    /// Takes the row, column and weight of each entry, in any order. Duplicates add.
    pub fn from_coo(shape: (usize, usize), rows: &[I], cols: &[I], data: &[W]) -> Result<Self> {
        Ok(compress(shape, rows, cols, data, Threads::global()?)?.0)
    }

    /// Takes compressed rows whose columns may be in any order. Duplicates add.
    pub fn from_csr(
        shape: (usize, usize),
        indptr: Vec<I>,
        indices: Vec<I>,
        data: Vec<W>,
    ) -> Result<Self> {
        Ok(sort_rows(shape, indptr, indices, data, Threads::global()?)?.0)
    }
}

/// Sorts COO triples into a matrix, and counts the entries that were added to an earlier one.
///
/// Duplicates add in the order given.
pub(super) fn compress<W: Weight, I: Index>(
    shape: (usize, usize),
    rows: &[I],
    cols: &[I],
    data: &[W],
    threads: &Threads,
) -> Result<(SparseMatrix<W, I>, usize)> {
    let entries = rows.len();
    ensure!(cols.len() == entries, "col has length {}, expected {entries}", cols.len());
    check_data(data.len(), entries)?;
    memory::check_size::<I>(shape, entries)?;
    check_indices("row", rows, shape.0)?;
    check_indices("col", cols, shape.1)?;

    let mut indptr = memory::zeros::<I>(shape.0 + 1)?;
    if rows.is_sorted() {
        for run in rows.chunk_by(|a, b| a == b) {
            indptr[run[0].as_usize() + 1] = I::from_usize(run.len());
        }
        split::accumulate(&mut indptr);
        return merge(shape, indptr, memory::copy(cols)?, memory::copy(data)?, threads);
    }
    let mut pace = Pace::default();
    for row in rows {
        pace.step(0)?;
        split::advance(&mut indptr[row.as_usize() + 1]);
    }
    split::accumulate(&mut indptr);
    let (mut indices, mut values) = (memory::zeros(entries)?, memory::zeros(entries)?);
    let shares = split::shares(&indptr, split::parts(threads, entries), &mut indices, &mut values);
    threads.try_for_each(shares, |share| {
        let (mut cursors, mut pace) = (share.cursors(&indptr)?, Pace::default());
        for ((row, &col), &value) in rows.iter().zip(cols).zip(data) {
            pace.step(0)?;
            if let Some(cursor) = cursors.get_mut(row.as_usize().wrapping_sub(share.groups.start)) {
                let entry = split::advance(cursor);
                (share.arrays.0[entry], share.arrays.1[entry]) = (col, value);
            }
        }
        Ok(())
    })?;
    merge(shape, indptr, indices, values, threads)
}

/// [`compress`] for entries that are grouped by row already.
pub(crate) fn sort_rows<W: Weight, I: Index>(
    shape: (usize, usize),
    indptr: Vec<I>,
    indices: Vec<I>,
    data: Vec<W>,
    threads: &Threads,
) -> Result<(SparseMatrix<W, I>, usize)> {
    let entries = indices.len();
    check_data(data.len(), entries)?;
    check_indptr(shape, &indptr, entries)?;
    check_indices("indices", &indices, shape.1)?;
    merge(shape, indptr, indices, data, threads)
}

/// Sorts each row and adds its duplicates, in place.
fn merge<W: Weight, I: Index>(
    shape: (usize, usize),
    mut indptr: Vec<I>,
    mut indices: Vec<I>,
    mut data: Vec<W>,
    threads: &Threads,
) -> Result<(SparseMatrix<W, I>, usize)> {
    let entries = indices.len();
    let shares = split::shares(&indptr, split::parts(threads, entries), &mut indices, &mut data);
    let any_repeats = AtomicBool::new(false);
    threads.try_for_each(shares, |mut share| {
        let (mut scratch, mut repeats, mut pace) = (Vec::new(), false, Pace::default());
        for row in share.groups {
            let length = split::span(&indptr, &(row..row + 1)).len();
            pace.step(length)?;
            let columns = split::take(&mut share.arrays.0, length);
            repeats |= sort_row(columns, split::take(&mut share.arrays.1, length), &mut scratch)?;
        }
        any_repeats.fetch_or(repeats, Relaxed);
        Ok(())
    })?;
    if any_repeats.into_inner() {
        add_duplicates(&mut indptr, &mut indices, &mut data);
    }
    let duplicates = entries - indices.len();
    Ok((SparseMatrix::from_valid(Structure::from_valid(shape, indptr, indices), data), duplicates))
}

/// Sorts a row stably by column, and tells whether a column repeats.
fn sort_row<W: Copy, I: Index>(
    columns: &mut [I],
    data: &mut [W],
    entries: &mut Vec<(I, I, W)>,
) -> Result<bool> {
    if columns.is_sorted_by(|a, b| a < b) {
        return Ok(false);
    }
    // Numbering the entries makes the order stable, without the memory that a stable sort takes.
    let numbered = columns.iter().zip(&*data).enumerate();
    entries.clear();
    memory::extend(
        entries,
        numbered.map(|(k, (&column, &value))| (column, I::from_usize(k), value)),
    )?;
    entries.sort_unstable_by_key(|&(column, k, _)| {
        (column.as_usize() as u128) << 64 | k.as_usize() as u128
    });
    for ((column, value), entry) in columns.iter_mut().zip(data).zip(entries) {
        (*column, _, *value) = *entry;
    }
    Ok(!columns.is_sorted_by(|a, b| a < b))
}

fn add_duplicates<W: Weight, I: Index>(indptr: &mut [I], indices: &mut Vec<I>, data: &mut Vec<W>) {
    let (mut read, mut written) = (0, 0);
    for end in &mut indptr[1..] {
        while read < end.as_usize() {
            let column = indices[read];
            let run = indices[read..end.as_usize()].iter().take_while(|&&j| j == column).count();
            data[written] = match data[read..read + run] {
                [only] => only,
                ref all => W::narrow(all.iter().fold(W::Sum::zero(), |sum, w| sum + w.widen())),
            };
            indices[written] = column;
            (read, written) = (read + run, written + 1);
        }
        *end = I::from_usize(written);
    }
    indices.truncate(written);
    indices.shrink_to_fit();
    data.truncate(written);
    data.shrink_to_fit();
}
