//! Dividing compressed rows or columns among threads.

use std::ops::Range;

use super::memory;
use crate::{Index, Result, Threads};

/// Fewer entries than this are not worth waking a thread for.
pub(super) const GRAIN: usize = if cfg!(test) { 8 } else { 1 << 16 };

/// How many threads are worth using on `entries` entries.
pub(super) fn parts(threads: &Threads, entries: usize) -> usize {
    (entries / GRAIN).clamp(1, threads.count())
}

/// The entries of `groups`.
pub(super) fn span<I: Index>(indptr: &[I], groups: &Range<usize>) -> Range<usize> {
    indptr[groups.start].as_usize()..indptr[groups.end].as_usize()
}

/// Takes the first `length` elements off `rest`.
pub(super) fn take<'a, T>(rest: &mut &'a mut [T], length: usize) -> &'a mut [T] {
    rest.split_off_mut(..length).expect("the parts add up to the whole")
}

/// A range of groups with its share of two arrays, which starts at entry `offset`.
pub(super) struct Share<'a, A, B> {
    pub groups: Range<usize>,
    pub offset: usize,
    pub arrays: (&'a mut [A], &'a mut [B]),
}

/// Divides two arrays of entries, which `indptr` delimits, into `parts` shares of whole groups,
/// with about equally many entries each.
pub(super) fn shares<'a, I: Index, A, B>(
    indptr: &[I],
    parts: usize,
    mut first: &'a mut [A],
    mut second: &'a mut [B],
) -> Vec<Share<'a, A, B>> {
    let count = indptr.len() - 1;
    let length = indptr[count].as_usize().div_ceil(parts);
    let bound = |part: usize| match part == parts {
        true => count,
        false => indptr[..count].partition_point(|start| start.as_usize() < length * part),
    };
    let share = |part| {
        let groups = bound(part)..bound(part + 1);
        let entries = span(indptr, &groups);
        let arrays = (take(&mut first, entries.len()), take(&mut second, entries.len()));
        Share { groups, offset: entries.start, arrays }
    };
    (0..parts).map(share).collect()
}

impl<A, B> Share<'_, A, B> {
    /// Where each group starts within the share.
    pub fn cursors<I: Index>(&self, indptr: &[I]) -> Result<Vec<I>> {
        let starts = indptr[self.groups.clone()].iter();
        memory::collect(starts.map(|start| I::from_usize(start.as_usize() - self.offset)))
    }
}

/// Adds 1 to `counter`, and returns what it was.
#[inline(always)]
pub(super) fn advance<I: Index>(counter: &mut I) -> usize {
    let before = counter.as_usize();
    *counter = I::from_usize(before + 1);
    before
}

/// Replaces each count with the sum up to and including it.
pub(super) fn accumulate<I: Index>(counts: &mut [I]) {
    let mut total = 0;
    for count in counts {
        total += count.as_usize();
        *count = I::from_usize(total);
    }
}
