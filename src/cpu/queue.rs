//! Moving the spikes in flight on by a step. `python/spikemat/_ops/queue.py` describes the queue.

use super::Cpu;
use super::activity::take_lowest;
use super::scratch::or_unwind;
use super::simd::{Isa, WIDTH, vectorized};
use crate::Index;
use crate::cache::prefetch;
use crate::matrix::memory;

/// What a queue needs to know of its matrix.
#[derive(Clone, Copy)]
pub(crate) struct Timing<'a, I> {
    /// The delay of each bundle.
    pub(crate) delays: &'a [u16],
    /// Each neuron's first bundle, and the end of the last one's.
    pub(crate) firsts: &'a [I],
    /// Where each neuron's room among the cursors starts, and the last one ends.
    pub(crate) rooms: &'a [I],
}

/// The spikes in flight in one sample.
pub(crate) struct Flight<'a> {
    pub(crate) cursors: &'a mut [u32],
    pub(crate) soonest: &'a mut [u16],
    /// A bit for each bundle.
    pub(crate) arrived: &'a mut [u32],
}

/// Takes in `spikes`, and overwrites `arrived` with the bundles that a spike reaches `now`.
pub(crate) fn advance<I: Index>(
    cpu: Cpu<'_>,
    timing: Timing<'_, I>,
    now: u16,
    spikes: &[u8],
    Flight { cursors, soonest, arrived }: Flight<'_>,
) {
    let woken = woken(cpu, now, spikes, soonest);
    // Each pass asks for what the next one reads.
    for &neuron in &woken {
        prefetch(timing.rooms, neuron);
        prefetch(timing.firsts, neuron);
    }
    arrived.fill(0);
    for &neuron in &woken {
        prefetch(cursors, timing.rooms[neuron].as_usize());
        prefetch(timing.delays, timing.firsts[neuron].as_usize());
        prefetch(timing.delays, timing.firsts[neuron + 1].as_usize().wrapping_sub(1));
    }
    vectorized!(cpu.simd, |_isa| for &neuron in &woken {
        let span = |ends: &[I]| ends[neuron].as_usize()..ends[neuron + 1].as_usize();
        let (bundles, room) = (span(timing.firsts), cursors.get_mut(span(timing.rooms)));
        if let (Some(delays), Some([count, list @ ..])) = (timing.delays.get(bundles.clone()), room)
        {
            let arrive = |rank: usize| {
                let bundle = bundles.start + rank;
                arrived[bundle / 32] |= 1 << (bundle % 32);
            };
            soonest[neuron] = move_on(now, spikes[neuron] != 0, delays, count, list, arrive);
        }
    });
}

/// The neurons that fire, or have a spike that arrives.
fn woken(cpu: Cpu<'_>, now: u16, spikes: &[u8], soonest: &[u16]) -> Vec<usize> {
    let (mut woken, whole) = (Vec::with_capacity(256), spikes.len() / 64 * 64);
    let lots = spikes.as_chunks::<64>().0.iter().zip(soonest.as_chunks::<64>().0);
    vectorized!(cpu.simd, |isa| for (lot, (spikes, soonest)) in lots.enumerate() {
        let mut flags = [0; 64];
        for (flag, (&spike, &soonest)) in flags.iter_mut().zip(spikes.iter().zip(soonest)) {
            *flag = u8::from((spike != 0) | (soonest == now));
        }
        let mut bits = isa.pack(flags);
        while bits != 0 {
            or_unwind(memory::push(&mut woken, 64 * lot + take_lowest(&mut bits)));
        }
    });
    woken.extend((whole..spikes.len()).filter(|&k| spikes[k] != 0 || soonest[k] == now));
    woken
}

/// Serves one neuron, whose `count` cursors start `list`. Returns when its next spike arrives.
#[inline(always)]
fn move_on(
    now: u16,
    fired: bool,
    delays: &[u16],
    count: &mut u32,
    list: &mut [u32],
    mut arrive: impl FnMut(usize),
) -> u16 {
    let cursor = |rank: usize, wait: u16| (rank as u32) << 16 | u32::from(now.wrapping_add(wait));
    let wait = |cursor: u32| (cursor as u16).wrapping_sub(now);
    // Most often a neuron has one spike in flight, which arrives and goes on.
    if let (false, 1, [held, ..]) = (fired, *count, &mut *list)
        && let rank = (*held >> 16) as usize
        && let (0, Some(&[delay, next])) = (wait(*held), delays.get(rank..rank + 2))
    {
        arrive(rank);
        *held = cursor(rank + 1, next.wrapping_sub(delay));
        return *held as u16;
    }
    let mut length = list.len().min(*count as usize);
    if let (true, Some(new), Some(&delay)) = (fired, list.get_mut(length), delays.first()) {
        (*new, length) = (cursor(0, delay), length + 1);
    }
    let mut oldest_ends = false;
    for lot in list[..length].chunks_mut(WIDTH) {
        if lot.len() == WIDTH && lot.iter().fold(true, |all, &held| all & (wait(held) != 0)) {
            continue;
        }
        for held in lot.iter_mut().filter(|held| wait(**held) == 0) {
            let rank = (*held >> 16) as usize;
            match delays.get(rank..).unwrap_or_default() {
                [delay, next, ..] => *held = cursor(rank + 1, next.wrapping_sub(*delay)),
                _ => oldest_ends = true,
            }
            if rank < delays.len() {
                arrive(rank);
            }
        }
    }
    if oldest_ends {
        list.copy_within(1..length, 0);
        length -= 1;
    }
    *count = length as u32;
    now.wrapping_add(list[..length].iter().fold(u16::MAX, |least, &held| least.min(wait(held))))
}
