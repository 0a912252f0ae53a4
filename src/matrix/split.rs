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

/// Cuts `0..length` into `parts` ranges of about equal length.
pub(super) fn evenly(length: usize, parts: usize) -> Vec<Range<usize>> {
    let bound = |part: usize| (length.div_ceil(parts) * part).min(length);
    (0..parts).map(|part| bound(part)..bound(part + 1)).collect()
}

/// Cuts the groups that `indptr` delimits into `parts` ranges with about equally many entries.
pub(super) fn by_entries<I: Index>(indptr: &[I], parts: usize) -> Vec<Range<usize>> {
    let groups = indptr.len() - 1;
    let share = indptr[groups].as_usize().div_ceil(parts);
    let bound = |part: usize| match part == parts {
        true => groups,
        false => indptr[..groups].partition_point(|start| start.as_usize() < share * part),
    };
    (0..parts).map(|part| bound(part)..bound(part + 1)).collect()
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

/// Divides two arrays of entries, which `indptr` delimits, into `parts` shares.
pub(super) fn shares<'a, I: Index, A, B>(
    indptr: &[I],
    parts: usize,
    mut first: &'a mut [A],
    mut second: &'a mut [B],
) -> Vec<Share<'a, A, B>> {
    let share = |groups| {
        let entries = span(indptr, &groups);
        let arrays = (take(&mut first, entries.len()), take(&mut second, entries.len()));
        Share { groups, offset: entries.start, arrays }
    };
    by_entries(indptr, parts).into_iter().map(share).collect()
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
