//! This module inserts and removes synapses in a matrix whose rows have spare slots.

use crate::Index;
use crate::matrix::slots::free;
use crate::route::Groups;

/// The answer to an insertion into a full row, or to the removal of an absent synapse.
const NO_SLOT: i8 = -1;
/// The answer to a request that lies outside the matrix.
const OUT_OF_RANGE: i8 = -2;

/// Inserts or removes the synapses `(row, column)` in order, and writes each one's slot to `slots`.
/// An insertion gets the slot that holds the synapse already, or else the row's first free one.
pub(crate) fn rewire<I: Index + From<i8>>(
    indices: &mut [I],
    indptr: &[I],
    columns: usize,
    remove: bool,
    requests: impl Iterator<Item = (I, I)>,
    slots: &mut [I],
) {
    for ((row, column), answer) in requests.zip(slots) {
        let groups = Groups { indices: &*indices, indptr };
        if row.as_usize() >= groups.count() || column.as_usize() >= columns {
            *answer = OUT_OF_RANGE.into();
            continue;
        }
        let find = |wanted: I| groups.span(row.as_usize()).find(|&slot| indices[slot] == wanted);
        let slot = find(column).or_else(|| if remove { None } else { find(free()) });
        *answer = slot.map_or(NO_SLOT.into(), I::from_usize);
        if let Some(slot) = slot {
            indices[slot] = if remove { free() } else { column };
        }
    }
}
