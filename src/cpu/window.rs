//! This module multiplies one sample by every entry, which is quickest when most inputs are active.
//!
//! A loop over each group's entries ends in a mispredicted branch, which costs more than a short
//! group's work. So the scattered accesses run through a *window* of entries, without regard to
//! groups, and each group reads or fills its part of that window a whole vector at a time.

use std::ops::Range;

use super::simd::{Isa, WIDTH, times, vectorized};
use super::{Simd, SlotWeights};
use crate::cache::prefetch;
use crate::route::Groups;
use crate::{Index, Real, Weight};

/// The entries in a window: few enough to leave the nearest cache to the neurons.
const WINDOW: usize = 512;
/// How many entries ahead to prefetch.
const AHEAD: usize = 2 * WINDOW;

/// `signal·weight` for a window of entries, whose indices are inputs.
pub(super) struct TermWindow<'a, W: Weight, I> {
    table: &'a [W::Sum],
    /// The input of each entry, up to the last that is wanted.
    inputs: &'a [I],
    weights: SlotWeights<'a, W>,
    /// The entries at which a whole vector of terms starts within `window`.
    held: Range<usize>,
    window: [W::Sum; WINDOW],
}

impl<'a, W: Weight, I: Index> TermWindow<'a, W, I> {
    #[inline(always)]
    pub(super) fn new(table: &'a [W::Sum], inputs: &'a [I], weights: SlotWeights<'a, W>) -> Self {
        Self { table, inputs, weights, held: 0..0, window: [W::Sum::default(); WINDOW] }
    }

    /// The sum over `entries`, which follow those of the last call. Its order does not depend on
    /// where the window lies.
    #[inline(always)]
    pub(super) fn sum(&mut self, isa: impl Isa, entries: Range<usize>) -> W::Sum {
        let (mut sums, mut first) = (isa.splat(W::Sum::default()), entries.start);
        while first < entries.end {
            if first >= self.held.end {
                self.move_to(isa.simd(), first);
            }
            let terms = self.window[first - self.held.start..].first_chunk().expect("it is held");
            let inside = (1u32 << (entries.end - first).min(WIDTH)) - 1;
            sums = isa.add_where(sums, *terms, inside as u16);
            first += WIDTH;
        }
        isa.total(sums)
    }

    #[inline(never)]
    fn move_to(&mut self, simd: Simd, first: usize) {
        let terms = &mut self.window[..WINDOW.min(self.inputs.len() - first)];
        vectorized!(simd, |_isa| {
            look_up(self.table, self.inputs, self.weights, first, terms);
            weigh(terms, self.weights, first);
        });
        self.held = first..first + WINDOW - WIDTH + 1;
    }
}

/// Fills `signals` with what the entries from `first` send, and prefetches later entries.
#[inline(always)]
fn look_up<W: Weight, I: Index>(
    table: &[W::Sum],
    all: &[I],
    weights: SlotWeights<'_, W>,
    first: usize,
    signals: &mut [W::Sum],
) {
    let inputs = &all[first..][..signals.len()];
    if inputs.iter().fold(true, |valid, input| valid & (input.as_usize() < table.len())) {
        let announce = move |entry| {
            if first + AHEAD + entry < all.len() {
                prefetch(all, first + AHEAD + entry);
                weights.prefetch(first + AHEAD + entry);
            }
        };
        // SAFETY: every input has just been compared with the table's length.
        unsafe { look_up_unchecked(table, inputs, signals, announce) }
    } else {
        for (signal, input) in signals.iter_mut().zip(inputs) {
            *signal = table.get(input.as_usize()).copied().unwrap_or_default();
        }
    }
}

/// Calls `announce` with every sixteenth position on the way. It is not inlined, so that it keeps
/// its plain loads: they beat the gather instruction on AMD's processors and on many of Intel's.
///
/// # Safety
/// Every input is an index of `table`.
#[inline(never)]
unsafe fn look_up_unchecked<A: Real, I: Index>(
    table: &[A],
    inputs: &[I],
    signals: &mut [A],
    announce: impl Fn(usize),
) {
    let one = |(signal, input): (&mut A, &I)| {
        // SAFETY: by the caller's promise.
        *signal = unsafe { *table.get_unchecked(input.as_usize()) };
    };
    let ((chunks, rest), (their_inputs, others)) =
        (signals.as_chunks_mut::<WIDTH>(), inputs.as_chunks::<WIDTH>());
    for (k, (chunk, their_inputs)) in chunks.iter_mut().zip(their_inputs).enumerate() {
        announce(WIDTH * k);
        chunk.iter_mut().zip(their_inputs).for_each(one);
    }
    rest.iter_mut().zip(others).for_each(one);
}

/// Multiplies the `signals` of the entries from `first` by their weights.
#[inline(always)]
fn weigh<W: Weight>(signals: &mut [W::Sum], weights: SlotWeights<'_, W>, first: usize) {
    match weights {
        SlotWeights::Each(weights) => {
            for (signal, weight) in signals.iter_mut().zip(&weights[first..]) {
                *signal = times(*signal, weight.widen());
            }
        }
        SlotWeights::Same(weight) => {
            for signal in signals {
                *signal = times(*signal, weight.widen());
            }
        }
    }
}

/// Adds `table[input]·weight` to the sum of the output of each of `entries`, grouped by input.
#[inline(always)]
pub(super) fn scatter_all<W: Weight, I: Index>(
    isa: impl Isa,
    groups: Groups<&[I]>,
    entries: Range<usize>,
    table: &[W::Sum],
    weights: SlotWeights<'_, W>,
    sums: &mut [W::Sum],
) {
    let inputs = groups.covering(&entries);
    if inputs.is_empty() {
        return;
    }
    let entries =
        entries.start.max(groups.start(inputs.start))..entries.end.min(groups.start(inputs.end));
    let mut senders = groups.indptr[inputs.start + 1..].iter().zip(&table[inputs]);
    let (mut window, mut signal, mut end) =
        ([W::Sum::default(); WINDOW + WIDTH], W::Sum::default(), 0);
    for first in entries.clone().step_by(WINDOW) {
        let (length, mut filled) = (WINDOW.min(entries.end - first), 0);
        while filled < length {
            if first + filled >= end {
                let Some((next_end, &sent)) = senders.next() else { return };
                (end, signal) = (next_end.as_usize().max(first + filled), sent);
            }
            // What runs over into the next group is overwritten by it.
            window[filled..][..WIDTH].copy_from_slice(&isa.splat(signal));
            filled = (filled + WIDTH).min(end - first);
        }
        weigh(&mut window[..length], weights, first);
        add_terms(groups.indices, weights, first, &window[..length], sums);
    }
}

/// Adds the `terms` of the entries from `first` to their outputs' sums, and prefetches later ones.
#[inline(never)]
fn add_terms<W: Weight, I: Index>(
    outputs: &[I],
    weights: SlotWeights<'_, W>,
    first: usize,
    terms: &[W::Sum],
    sums: &mut [W::Sum],
) {
    const STRETCH: usize = 4 * WIDTH;
    for (k, terms) in terms.chunks(STRETCH).enumerate() {
        let first = first + STRETCH * k;
        for ahead in (0..STRETCH).step_by(WIDTH) {
            prefetch(outputs, first + AHEAD + ahead);
            weights.prefetch(first + AHEAD + ahead);
        }
        let outputs = &outputs[first..][..terms.len()];
        SlotWeights::Each(terms).zip(outputs, 0, (0, sums.len()), |to, term| sums[to] += term);
    }
}
