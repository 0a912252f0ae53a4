//! Compressed rows with spare slots, in which the synapses lie in any order.

use super::structure::check_indptr;
use super::{memory, split};
use crate::error::ensure;
use crate::threads::interrupt::Pace;
use crate::{Index, Result};

/// The column of a spare slot: -1.
pub(crate) fn free<I: Index>() -> I {
    bytemuck::pod_read_unaligned(&[0xff; 8][..size_of::<I>()])
}

/// Where the `columns` of a row have the `wanted` one. Unless they are `sorted`, it is the first.
#[cfg(feature = "xla")]
#[inline(always)]
pub(crate) fn position<I: Index>(columns: &[I], wanted: I, sorted: bool) -> Option<usize> {
    if sorted {
        return columns.binary_search(&wanted).ok();
    }
    // A whole block is compared without a branch, so that vector instructions can do it.
    const BLOCK: usize = 32;
    let lacks = |block: &&[I; BLOCK]| !block.iter().fold(false, |any, &j| any | (j == wanted));
    let first = BLOCK * columns.as_chunks().0.iter().take_while(lacks).count();
    Some(first + columns[first..].iter().position(|&j| j == wanted)?)
}

/// The slots of each row.
fn rows<'a, I: Index>(indptr: &'a [I], indices: &'a [I]) -> impl Iterator<Item = &'a [I]> {
    indptr.windows(2).map(|ends| &indices[ends[0].as_usize()..ends[1].as_usize()])
}

/// Checks that each slot is free or holds a column that no other slot of its row does, and that
/// no row has more slots than there are columns.
pub(crate) fn check_slots<I: Index>(
    shape: (usize, usize),
    indptr: &[I],
    indices: &[I],
) -> Result<()> {
    check_indptr(shape, indptr, indices.len())?;
    let (mut columns, mut pace) = (Vec::new(), Pace::default());
    for (row, slots) in rows(indptr, indices).enumerate() {
        pace.step(slots.len())?;
        ensure!(slots.len() <= shape.1, "row {row} has more slots than the {} columns", shape.1);
        columns.clear();
        memory::extend(&mut columns, slots.iter().filter(|&&j| j != free()).map(|j| j.as_usize()))?;
        columns.sort_unstable();
        ensure!(
            columns.is_sorted_by(|a, b| a < b) && columns.last().is_none_or(|&j| j < shape.1),
            "the indices of row {row} must be -1, or distinct and below {}",
            shape.1
        );
    }
    Ok(())
}

/// The number of synapses in each row.
pub(crate) fn row_lengths<I: Index>(indptr: &[I], indices: &[I]) -> Result<Vec<usize>> {
    memory::collect(
        rows(indptr, indices).map(|slots| slots.iter().filter(|&&j| j != free()).count()),
    )
}

/// The capacity of a row after growth, if it is to hold `needed` synapses. All rows grow at
/// once, because moving the matrix costs the same for one of them.
#[cfg(feature = "python")]
pub(crate) fn grown(capacity: usize, needed: usize) -> usize {
    capacity.max(2 * needed).max(4)
}

/// Rows laid out anew, each with its synapses first and sorted.
pub(crate) struct Repacked<I> {
    pub indptr: Vec<I>,
    pub indices: Vec<I>,
    /// The slot from which each slot's synapse came, or -1 for a spare one.
    pub sources: Vec<I>,
}

/// How many slots to give a row, from its number and its numbers of slots and synapses.
pub(crate) type Capacity<'a> = &'a dyn Fn(usize, usize, usize) -> usize;

/// Gives each row its `capacity` in slots, but no fewer than it has synapses and
/// no more than there are `columns`.
pub(crate) fn repack<I: Index>(
    indptr: &[I],
    indices: &[I],
    columns: usize,
    capacity: Capacity<'_>,
) -> Result<Repacked<I>> {
    let lengths = row_lengths(indptr, indices)?;
    let mut starts = memory::zeros::<I>(indptr.len())?;
    let mut total = 0usize;
    for (row, slots) in rows(indptr, indices).enumerate() {
        let capacity = capacity(row, slots.len(), lengths[row]).min(columns).max(lengths[row]);
        starts[row + 1] = I::from_usize(capacity);
        total = total.saturating_add(capacity);
    }
    memory::check_size::<I>((lengths.len(), columns), total)?;
    split::accumulate(&mut starts);

    let (mut sources, mut pace) = (memory::with_capacity(total)?, Pace::default());
    for row in 0..lengths.len() {
        let slots = split::span(indptr, &(row..row + 1));
        pace.step(slots.len())?;
        sources.extend(slots.filter(|&slot| indices[slot] != free()).map(I::from_usize));
        sources[starts[row].as_usize()..].sort_unstable_by_key(|slot| indices[slot.as_usize()]);
        sources.resize(starts[row + 1].as_usize(), free());
    }
    Ok(Repacked { indptr: starts, indices: gather(indices, &sources, free())?, sources })
}

/// The `values` at `sources`, and `spare` for -1.
pub(super) fn gather<T: Copy, I: Index>(values: &[T], sources: &[I], spare: T) -> Result<Vec<T>> {
    memory::collect(sources.iter().map(|slot| *values.get(slot.as_usize()).unwrap_or(&spare)))
}
