//! Reordering entries in place.
//!
//! Following a permutation's cycles would miss the cache at every step. Entries are instead dealt
//! into a few hundred stretches, each written in order, until a stretch fits in the cache.

use crate::matrix::memory;
use crate::threads::interrupt::Pace;
use crate::{Index, Result, Threads};

/// A stretch of at most this many entries is put in order through a copy.
const LEAF: usize = if cfg!(any(test, fuzzing)) { 4 } else { 1 << 16 };
/// Into how many stretches a longer one is dealt, at most.
const FAN_OUT: usize = if cfg!(any(test, fuzzing)) { 4 } else { 256 };

/// Sorts entries stably by their `rows`, which are below `count`, and returns `indptr`. Leaves
/// `rows` in no useful state.
pub(crate) fn group_rows<W: Copy + Send, I: Index>(
    rows: &mut [I],
    cols: &mut [I],
    values: &mut [W],
    count: usize,
    threads: &Threads,
) -> Result<Vec<I>> {
    let sorted = rows.is_sorted();
    let indptr = rows_to_places(rows, count)?;
    if !sorted {
        permute(rows, cols, values, threads)?;
    }
    Ok(indptr)
}

/// Replaces each row with the entry's place in a stable sort by row, and returns `indptr`.
fn rows_to_places<I: Index>(rows: &mut [I], count: usize) -> Result<Vec<I>> {
    let add = |counter: &mut I, more: usize| {
        std::mem::replace(counter, I::from_usize(counter.as_usize() + more))
    };
    // The element after a row's own holds its length, then its start, and in the end its end.
    let mut indptr = memory::zeros::<I>(count + 1)?;
    let cursors = &mut indptr[1..];
    let mut pace = Pace::default();
    for row in &*rows {
        pace.step(0)?;
        add(&mut cursors[row.as_usize()], 1);
    }
    let mut total = I::default();
    for cursor in &mut *cursors {
        *cursor = add(&mut total, cursor.as_usize());
    }
    for row in rows {
        pace.step(0)?;
        *row = add(&mut cursors[row.as_usize()], 1);
    }
    Ok(indptr)
}

/// Moves entry `k` of `cols` and `values` to `places[k]`. Leaves `places` in no useful state.
fn permute<W: Copy + Send, I: Index>(
    places: &mut [I],
    cols: &mut [I],
    values: &mut [W],
    threads: &Threads,
) -> Result<()> {
    let whole = Stretch { start: 0, places, cols, values };
    match whole.places.len() {
        ..=LEAF => whole.order(),
        _ => threads.try_for_each(whole.deal()?, Stretch::order),
    }
}

/// The entries whose places are from `start` on, in any order.
struct Stretch<'a, W, I> {
    start: usize,
    places: &'a mut [I],
    cols: &'a mut [I],
    values: &'a mut [W],
}

impl<W: Copy, I: Index> Stretch<'_, W, I> {
    fn order(self) -> Result<()> {
        if self.places.len() > LEAF {
            return self.deal()?.into_iter().try_for_each(Self::order);
        }
        let (cols, values) = (self.cols.to_vec(), self.values.to_vec());
        for ((place, col), value) in self.places.iter().zip(cols).zip(values) {
            let at = place.as_usize() - self.start;
            (self.cols[at], self.values[at]) = (col, value);
        }
        Ok(())
    }

    fn deal(self) -> Result<Vec<Self>> {
        let Self { start, places, cols, values } = self;
        let length = places.len();
        // Not a power of two, or the stretches would all compete for the same cache sets.
        let width = length.div_ceil(FAN_OUT).max(LEAF - LEAF / 100 - 1) | 1;
        let ends: Vec<_> = (1..=length.div_ceil(width)).map(|k| length.min(k * width)).collect();
        // Before its cursor, a stretch holds only its own entries. Each swap settles one entry,
        // and the one that comes back waits for the next round, so swaps need not wait for it.
        let mut cursors: Vec<_> = (0..length).step_by(width).collect();
        let mut pace = Pace::default();
        while cursors != ends {
            for (stretch, &end) in ends.iter().enumerate() {
                pace.step(end - cursors[stretch])?;
                for from in cursors[stretch]..end {
                    let cursor = &mut cursors[(places[from].as_usize() - start) / width];
                    let to = std::mem::replace(cursor, *cursor + 1);
                    places.swap(from, to);
                    cols.swap(from, to);
                    values.swap(from, to);
                }
            }
        }
        let parts =
            places.chunks_mut(width).zip(cols.chunks_mut(width)).zip(values.chunks_mut(width));
        Ok(parts
            .zip((start..).step_by(width))
            .map(|(((places, cols), values), start)| Self { start, places, cols, values })
            .collect())
    }
}
