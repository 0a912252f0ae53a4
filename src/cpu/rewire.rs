//! This module finds synapses in compressed rows, and inserts and removes them where rows have
//! spare slots. A request is a row and a column, and its answer is a slot.

use std::ops::Range;

use super::Cpu;
use crate::Index;
use crate::cache::{prefetch, prefetch_range};
use crate::calls::Action;
use crate::matrix::slots::{free, position};
use crate::route::Groups;

/// The answer to an insertion into a full row, or to any other request for an absent synapse.
const NO_SLOT: i8 = -1;
/// The answer to a request that lies outside the matrix, or is for a new synapse that exists.
const SKIPPED: i8 = -2;

/// How many requests ahead to prefetch a row, and how many of its slots at most.
const AHEAD: usize = 4;
const PREFETCHED: usize = 256;
/// Estimated cycles for a request, most of which wait for its row.
const REQUEST: f64 = 100.0;

/// The slots of the row of request `k`, unless that lies outside the matrix. Rows come in no order,
/// so it also prefetches those of later requests.
#[inline(always)]
fn row_of<I: Index>(
    groups: Groups<&[I]>,
    columns: usize,
    [rows, cols]: [&[I]; 2],
    k: usize,
) -> Option<Range<usize>> {
    let row = |k| rows.get(k).map(|row: &I| row.as_usize()).filter(|&row| row < groups.count());
    if let Some(later) = row(k + 2 * AHEAD) {
        prefetch(groups.indptr, later);
    }
    if let Some(Range { start, end }) = row(k + AHEAD).map(|next| groups.span(next)) {
        prefetch_range(groups.indices, start..end.min(start + PREFETCHED));
    }
    row(k).filter(|_| cols[k].as_usize() < columns).map(|row| groups.span(row))
}

/// Writes the slot of each of the `requests` to `answers`. Rows that are `sorted` are bisected.
pub(crate) fn find<I: Index + From<i8>>(
    cpu: Cpu<'_>,
    groups: Groups<&[I]>,
    columns: usize,
    sorted: bool,
    requests: [&[I]; 2],
    answers: &mut [I],
) {
    let share = answers.len().div_ceil(cpu.parts(REQUEST * answers.len() as f64)).max(1);
    cpu.threads.for_each(answers.chunks_mut(share).enumerate(), |(part, answers)| {
        for (k, answer) in (part * share..).zip(answers) {
            *answer = row_of(groups, columns, requests, k).map_or(SKIPPED.into(), |slots| {
                let found = position(&groups.indices[slots.clone()], requests[1][k], sorted);
                found.map_or(NO_SLOT.into(), |offset| I::from_usize(slots.start + offset))
            });
        }
    });
}

/// Inserts or removes the `requests` in order, and writes each one's slot to `answers`.
pub(crate) fn rewire<I: Index + From<i8>>(
    indices: &mut [I],
    indptr: &[I],
    columns: usize,
    action: Action,
    requests: [&[I]; 2],
    answers: &mut [I],
) {
    for (k, (answer, &column)) in answers.iter_mut().zip(requests[1]).enumerate() {
        *answer = SKIPPED.into();
        let Some(slots) = row_of(Groups { indices, indptr }, columns, requests, k) else {
            continue;
        };
        let row = &mut indices[slots.clone()];
        let chosen = match (position(row, column, false), action) {
            (Some(_), Action::InsertNew) => continue,
            (None, Action::Insert | Action::InsertNew) => position(row, free(), false),
            (found, _) => found,
        };
        *answer = chosen.map_or(NO_SLOT.into(), |offset| I::from_usize(slots.start + offset));
        if let Some(offset) = chosen {
            row[offset] = if action == Action::Remove { free() } else { column };
        }
    }
}
