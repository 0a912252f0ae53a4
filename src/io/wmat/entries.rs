//! Collecting entries in the arrays that become the matrix.

use crate::io::permute::group_rows;
use crate::matrix::{SparseMatrix, memory, sort_rows};
use crate::{Index, Result, Threads, Weight};

/// The rows of the entries so far.
enum Rows<I> {
    /// While rows ascend: where each one starts, up to the present one.
    Starts(Vec<I>),
    /// Otherwise: the row of each entry.
    Listed(Vec<I>),
}

/// Entries in any order. They take the room of the matrix, and an index more for each entry if
/// their rows do not ascend.
pub(super) struct Entries<W, I> {
    shape: (usize, usize),
    rows: Rows<I>,
    cols: Vec<I>,
    values: Vec<W>,
}

/// Repeats `value` until `vector` has at least `length` elements.
fn pad<I: Index>(vector: &mut Vec<I>, length: usize, value: usize) -> Result<()> {
    let more = length.saturating_sub(vector.len());
    memory::extend(vector, std::iter::repeat_n(I::from_usize(value), more))
}

impl<W: Weight, I: Index> Entries<W, I> {
    pub fn new(shape: (usize, usize)) -> Self {
        Self { shape, rows: Rows::Starts(Vec::new()), cols: Vec::new(), values: Vec::new() }
    }

    /// Sets room aside for about `more` entries, if that much is to be had.
    pub fn expect(&mut self, more: usize) {
        let _ = (self.cols.try_reserve_exact(more), self.values.try_reserve_exact(more));
    }

    /// Adds entries that lie within the shape.
    pub fn extend(&mut self, rows: &[I], cols: &[I], values: &[W]) -> Result<()> {
        let mut count = self.cols.len();
        memory::check_size::<I>(self.shape, count + cols.len())?;
        if let (Rows::Starts(starts), [first, ..]) = (&self.rows, rows)
            && !(starts.len() <= first.as_usize() + 1 && rows.is_sorted())
        {
            let mut listed = Vec::new();
            let ends = starts.iter().skip(1).map(|end| end.as_usize()).chain([count]);
            ends.enumerate().try_for_each(|(row, end)| pad(&mut listed, end, row))?;
            self.rows = Rows::Listed(listed);
        }
        match &mut self.rows {
            Rows::Starts(starts) => {
                for run in rows.chunk_by(|a, b| a == b) {
                    pad(starts, run[0].as_usize() + 1, count)?;
                    count += run.len();
                }
            }
            Rows::Listed(listed) => memory::extend(listed, rows.iter().copied())?,
        }
        memory::extend(&mut self.cols, cols.iter().copied())?;
        memory::extend(&mut self.values, values.iter().copied())
    }

    /// The matrix, and how many entries were added to an earlier one.
    pub fn finish(self, threads: &Threads) -> Result<(SparseMatrix<W, I>, usize)> {
        let Self { shape, rows, mut cols, mut values } = self;
        let indptr = match rows {
            Rows::Starts(mut starts) => {
                let more = shape.0 + 1 - starts.len();
                memory::reserve(&mut starts, more)?;
                pad(&mut starts, shape.0 + 1, cols.len()).map(|()| starts)?
            }
            Rows::Listed(mut rows) => {
                group_rows(&mut rows, &mut cols, &mut values, shape.0, threads)?
            }
        };
        sort_rows(shape, indptr, cols, values, threads)
    }
}
