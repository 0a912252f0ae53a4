//! The CPU's handlers for matrices with delays.

use std::borrow::Cow;

use bytemuck::Pod;

use super::delays::{Advance, Arrivals, Task};
use super::frame::Buffer;
use super::slices::{read, read_apart, write};
use crate::cpu::{self, Cpu, Flight, Ring, Timing};
use crate::route::Groups;
use crate::{Index, Weight};

pub(super) fn advance<I: Index>(cpu: Cpu<'_>, call: Advance<'_>) {
    let timing = Timing::<I> {
        delays: read(call.delays),
        firsts: read(call.firsts),
        buffers: read(call.rooms),
    };
    let samples = call.now.len();
    // SAFETY: these are three results. Decoding checked that they lie apart from all else.
    let (cursors, soonest, arrived) =
        unsafe { (write(call.cursors), write(call.soonest), write(call.arrived)) };
    for (k, &now) in read::<u16>(call.now).iter().enumerate() {
        let flight = Flight {
            cursors: part_mut(cursors, k, samples),
            soonest: part_mut(soonest, k, samples),
            arrived: part_mut(arrived, k, samples),
        };
        cpu::advance(cpu, timing, now, part(read(call.spikes), k, samples), flight);
    }
}

pub(super) fn arrivals<W: Weight, I: Index>(cpu: Cpu<'_>, call: Arrivals<'_>) {
    let Arrivals { task, weights, ring, y, binary, rows, .. } = call;
    let written = match task {
        Task::Outputs => y,
        Task::Ring => ring,
        Task::Weights | Task::Update => weights,
    };
    let [indices, indptr, firsts] = [call.bundles.indices, call.bundles.indptr, call.firsts]
        .map(|array| read_apart::<I>(array, written));
    let (delays, times) = (read_apart(call.delays, written), read_apart(call.now, written));
    let (arrived, samples) = (read_apart::<u32>(call.arrived, written), times.len());
    // The written one counts as empty here.
    let [weights, ring, y] = [(weights, Task::Weights), (ring, Task::Ring), (y, Task::Outputs)]
        .map(|(buffer, own)| match own == task || (own, task) == (Task::Weights, Task::Update) {
            true => Default::default(),
            false => read_apart::<W>(buffer, written),
        });
    for (k, &now) in times.iter().enumerate() {
        let bundles = Groups { indices: &*indices, indptr: &*indptr };
        let found = cpu::Arrivals::new(cpu, bundles, &pairs(part(&arrived, k, samples)));
        let cells = Ring { now, rows, delays: &delays, firsts: &firsts };
        let (ring, y) = (part(&ring, k, samples), part(&y, k, samples));
        let values = (!binary).then_some((cells, ring));
        // SAFETY: `written` is the result, and all that is read lies apart from it.
        unsafe {
            match task {
                Task::Outputs => found.product(&weights, values, sample(written, k, samples)),
                Task::Weights => found.accumulate(write(written), values, y),
                Task::Ring => found.gather(&weights, (cells, sample(written, k, samples)), y),
                Task::Update => found.update(write(written), y, [ring[0], ring[1]]),
            }
        }
    }
}

/// An even number of words, as words of 64 bits.
pub(super) fn pairs(words: &[u32]) -> Cow<'_, [u64]> {
    match bytemuck::try_cast_slice(words) {
        Ok(pairs) if cfg!(target_endian = "little") => pairs.into(),
        _ => {
            let pairs = words.chunks(2).map(|pair| u64::from(pair[0]) | u64::from(pair[1]) << 32);
            cpu::or_unwind(crate::matrix::memory::collect(pairs)).into()
        }
    }
}

/// Sample `k` of a result.
///
/// # Safety
/// As for [`write`].
unsafe fn sample<T: Pod>(result: Buffer<'_>, k: usize, samples: usize) -> &mut [T] {
    // SAFETY: by the caller's promise.
    part_mut(unsafe { write(result) }, k, samples)
}

fn part<T>(all: &[T], k: usize, samples: usize) -> &[T] {
    &all[k * (all.len() / samples)..][..all.len() / samples]
}

fn part_mut<T>(all: &mut [T], k: usize, samples: usize) -> &mut [T] {
    let length = all.len() / samples;
    &mut all[k * length..][..length]
}
