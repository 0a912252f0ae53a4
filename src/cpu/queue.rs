//! This module advances delayed spikes by one step. `_ops/queue.py` describes the queue's arrays.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::Cpu;
use super::listing::positions;
use super::simd::vectorized;
use crate::Index;
use crate::cache::prefetch;

/// The estimated cycles to move a spike on to its next bundle.
const MOVE: f64 = 40.0;
/// How many neurons go through one pass before the next pass, which uses what it prefetched.
const CHUNK: usize = 64;

/// What a queue needs to know of its matrix.
#[derive(Clone, Copy)]
pub(crate) struct Timing<'a, I> {
    /// The delay of each bundle.
    pub(crate) delays: &'a [u16],
    /// Each neuron's first bundle, and the end of the last one's.
    pub(crate) firsts: &'a [I],
    /// Where each neuron's buffer starts among the cursors, and where the last one ends.
    pub(crate) buffers: &'a [I],
}

/// The spikes in flight in one sample.
pub(crate) struct Flight<'a> {
    pub(crate) cursors: &'a mut [u32],
    pub(crate) soonest: &'a mut [u16],
    /// A bit for each bundle.
    pub(crate) arrived: &'a mut [u32],
}

/// Enqueues `spikes`, and overwrites `arrived` with the bundles that a spike reaches `now`.
pub(crate) fn advance<I: Index>(
    cpu: Cpu<'_>,
    timing: Timing<'_, I>,
    now: u16,
    spikes: &[u8],
    mut flight: Flight<'_>,
) {
    let fired = positions(cpu, (spikes, 0), |spike| spike != 0);
    // On average, a step reaches as many bundles as the neurons that fire in it have.
    let moves =
        fired.len() as f64 * (1.0 + timing.delays.len() as f64 / spikes.len().max(1) as f64);
    let parts = cpu.parts(MOVE * moves);
    let (mut neuron, mut cursor, mut word) = (0, 0, 0);
    let shares = (1..parts + 1).map(|part| {
        let end = spikes.len() * part / parts;
        let words =
            if part == parts { usize::MAX } else { timing.firsts[end].as_usize().div_ceil(32) };
        let cursors = up_to(&mut flight.cursors, cursor, timing.buffers[end].as_usize());
        let soonest = up_to(&mut flight.soonest, neuron, end);
        let marks =
            ArrivedBits { words: up_to(&mut flight.arrived, word, words), first: word, spill: 0 };
        let share = QueuePart { timing, now, cursors, soonest, cursor, neuron, marks };
        (neuron, cursor, word) =
            (end, cursor + share.cursors.len(), word + share.marks.words.len());
        share
    });
    let mut marks = cpu.threads.map(shares, |share| share.advance(cpu, &fired));
    while let Some(ArrivedBits { spill, .. }) = marks.pop() {
        if let Some(word) = marks.iter_mut().rev().find_map(|marks| marks.words.last_mut()) {
            *word |= spill;
        }
    }
}

/// Takes the elements before `end` from the `rest` of an array, which starts at `start`.
fn up_to<'a, T>(rest: &mut &'a mut [T], start: usize, end: usize) -> &'a mut [T] {
    rest.split_off_mut(..end.saturating_sub(start).min(rest.len())).unwrap_or_default()
}

/// The part of a queue that belongs to some neurons.
struct QueuePart<'a, I> {
    timing: Timing<'a, I>,
    now: u16,
    cursors: &'a mut [u32],
    soonest: &'a mut [u16],
    /// Where `cursors` and `soonest` start in the whole arrays.
    cursor: usize,
    neuron: usize,
    marks: ArrivedBits<'a>,
}

/// The part of `arrived` that belongs to some neurons' bundles.
struct ArrivedBits<'a> {
    words: &'a mut [u32],
    /// Where `words` starts in the whole array.
    first: usize,
    /// The bits that fall in the word before `first`, which belongs to earlier neurons.
    spill: u32,
}

impl ArrivedBits<'_> {
    #[inline(always)]
    fn set(&mut self, bundle: usize, arrives: bool) {
        let bit = u32::from(arrives) << (bundle % 32);
        match self.words.get_mut((bundle / 32).wrapping_sub(self.first)) {
            Some(word) => *word |= bit,
            None => self.spill |= bit,
        }
    }
}

impl<'a, I: Index> QueuePart<'a, I> {
    fn advance(mut self, cpu: Cpu<'_>, fired: &[usize]) -> ArrivedBits<'a> {
        self.marks.words.fill(0);
        let [start, end] =
            [0, self.soonest.len()].map(|k| fired.partition_point(|&n| n < self.neuron + k));
        fired[start..end].chunks(CHUNK).for_each(|chunk| self.enqueue(chunk));
        let now = self.now;
        let mut woken = positions(cpu, (self.soonest, self.neuron), |soonest| soonest == now);
        vectorized!(cpu.simd, |_isa| {
            // A local is known not to overlap the arrays, so its fields can stay in registers.
            let (mut share, woken) = (self, &mut *woken);
            for first in (0..woken.len()).step_by(CHUNK) {
                let others = share.advance_usual(&mut woken[first..]);
                woken[first..first + others].iter().for_each(|&neuron| share.advance_any(neuron));
            }
            share.marks
        })
    }

    #[inline(always)]
    fn bundles(&self, neuron: usize) -> Range<usize> {
        self.timing.firsts[neuron].as_usize()..self.timing.firsts[neuron + 1].as_usize()
    }

    /// Where a neuron's buffer starts. It holds a count, and then that many cursors.
    #[inline(always)]
    fn head(&self, neuron: usize) -> usize {
        self.timing.buffers[neuron].as_usize().wrapping_sub(self.cursor)
    }

    /// A neuron's count, and the rest of its buffer.
    #[inline(always)]
    fn buffer(&mut self, neuron: usize) -> Option<(&mut u32, &mut [u32])> {
        let buffer = self.head(neuron)..self.head(neuron + 1);
        self.cursors.get_mut(buffer)?.split_first_mut()
    }

    /// Makes sure that a neuron is woken by the time `when`.
    #[inline(always)]
    fn wake(&mut self, neuron: usize, when: u16) {
        let (soonest, now) = (&mut self.soonest[neuron - self.neuron], self.now);
        *soonest = now.wrapping_add(soonest.wrapping_sub(now).min(when.wrapping_sub(now)));
    }

    /// Puts a cursor on the first bundle of each of the `fired`.
    fn enqueue(&mut self, fired: &[usize]) {
        for &neuron in fired {
            prefetch(self.cursors, self.head(neuron));
            prefetch(self.timing.delays, self.bundles(neuron).start);
        }
        for &neuron in fired {
            if let Some([delay, ..]) = self.timing.delays.get(self.bundles(neuron))
                && let when = self.now.wrapping_add(*delay)
                && let Some((count, list)) = self.buffer(neuron)
                && let Some(new) = list.get_mut(*count as usize)
            {
                (*new, *count) = (when.into(), *count + 1);
                self.wake(neuron, when);
            }
        }
    }

    /// Prefetches the delay that a neuron's oldest spike is waiting for.
    #[inline(always)]
    fn prefetch_delay(&self, neuron: usize) {
        if let Some(&cursor) = self.cursors.get(self.head(neuron).wrapping_add(1)) {
            let first = self.timing.firsts[neuron].as_usize();
            prefetch(self.timing.delays, first.wrapping_add(rank(cursor)));
        }
    }

    /// Handles the usual case in the first chunk of `woken`: one spike in flight, which arrives
    /// now and has a further bundle. Moves the other neurons to the front, and counts them.
    #[inline(always)]
    fn advance_usual(&mut self, woken: &mut [usize]) -> usize {
        /// How many neurons ahead to prefetch their delays, and twice that for their cursors.
        const AHEAD: usize = 16;
        let (delays, now, mut others) = (self.timing.delays, self.now, 0);
        for k in 0..CHUNK.min(woken.len()) {
            if let Some(ahead) = woken[k..].first_chunk::<{ 2 * AHEAD }>() {
                prefetch(self.cursors, self.head(ahead[2 * AHEAD - 1]).wrapping_add(1));
                self.prefetch_delay(ahead[AHEAD]);
            }
            let (neuron, mut usual) = (woken[k], false);
            let (head, bundles) = (self.head(neuron), self.bundles(neuron));
            if let Some([count, cursor, ..]) = self.cursors.get_mut(head..)
                && let reached = bundles.start.wrapping_add(rank(*cursor))
                && let Some(&[delay, next, ..]) = delays.get(reached..)
            {
                // Which neurons are usual is unpredictable, so nothing branches on it.
                usual = (*count == 1) & (*cursor as u16 == now) & (reached + 1 < bundles.end);
                let when = now.wrapping_add(next.wrapping_sub(delay));
                *cursor = select_unpredictable(usual, following(*cursor, when), *cursor);
                self.soonest[neuron - self.neuron] = select_unpredictable(usual, when, now);
                self.marks.set(reached, usual);
            }
            woken[others] = neuron;
            others += usize::from(!usual);
        }
        others
    }

    /// Advances all of one neuron's spikes, however many it has.
    #[inline(always)]
    fn advance_any(&mut self, neuron: usize) {
        let (bundles, buffer, now) =
            (self.bundles(neuron), self.head(neuron)..self.head(neuron + 1), self.now);
        let wait = |cursor: u32| (cursor as u16).wrapping_sub(now);
        let (Some(delays @ [_, ..]), Some([count, list @ ..])) =
            (self.timing.delays.get(bundles.clone()), self.cursors.get_mut(buffer))
        else {
            return;
        };
        let (mut length, last) = (list.len().min(*count as usize), delays.len() - 1);
        // Only the oldest spike can reach the last bundle.
        if length > 0 && wait(list[0]) == 0 && rank(list[0]) >= last {
            self.marks.set(bundles.start + last, true);
            length -= 1;
            if length > 0 {
                list.copy_within(1..=length, 0);
            }
        }
        let mut least = u16::MAX;
        for chunk in list[..length].chunks_mut(8) {
            if let Ok(chunk) = <&[u32; 8]>::try_from(&*chunk)
                && let soonest @ 1.. = chunk.iter().fold(u16::MAX, |least, &c| least.min(wait(c)))
            {
                least = least.min(soonest);
                continue;
            }
            // Which cursors are due is unpredictable, so nothing branches on it.
            for cursor in chunk {
                let (rank, due) = (rank(*cursor).min(last), wait(*cursor) == 0);
                let gap = delays[last.min(rank + 1)].wrapping_sub(delays[rank]);
                self.marks.set(bundles.start + rank, due);
                *cursor =
                    select_unpredictable(due, following(*cursor, now.wrapping_add(gap)), *cursor);
                least = least.min(wait(*cursor));
            }
        }
        (*count, self.soonest[neuron - self.neuron]) = (length as u32, now.wrapping_add(least));
    }
}

/// Which of its neuron's bundles a cursor is on.
#[inline(always)]
fn rank(cursor: u32) -> usize {
    (cursor >> 16) as usize
}

/// The cursor on the next bundle, which the spike reaches at the time `when`.
#[inline(always)]
fn following(cursor: u32, when: u16) -> u32 {
    (cursor | 0xffff).wrapping_add(1) | u32::from(when)
}
