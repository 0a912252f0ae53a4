//! Decodes the call that appends one step's spikes to a spike log, and runs it on the CPU.

use super::decode::{Member, expect, in_place};
use super::frame::{Buffer, Element, Frame};
use super::slices::{read, read_apart, write};
use crate::Result;
use crate::calls::AppendCall;
use crate::error::ensure;

impl<'a> AppendCall<Buffer<'a>> {
    pub(super) fn decode(frame: Frame<'a>, _: Member<'a>) -> Result<Self> {
        let [entries, counts, steps, fired] = frame.operands(0)?;
        let (entries, counts) = (in_place(frame, entries, 0)?, in_place(frame, counts, 1)?);
        let logs = steps.len();
        let (capacity, neurons) = (entries.len() / 2 / logs.max(1), fired.len() / logs.max(1));
        ensure!(
            !entries.overlaps(counts) && !fired.overlaps(entries) && !fired.overlaps(counts),
            "the arrays of a log must not share memory"
        );
        ensure!(capacity.max(neurons) <= i32::MAX as usize, "the log is too large");
        Ok(Self {
            entries: expect("the entries", entries, Element::I32, 2 * capacity * logs)?,
            counts: expect("the counts", counts, Element::I32, 2 * logs)?,
            steps: expect("the steps", steps, Element::I32, logs)?,
            fired: expect("the spikes", fired, Element::Bool, neurons * logs)?,
            logs,
            neurons,
            capacity,
        })
    }

    pub(super) fn run(self) {
        let changing = if self.steps.overlaps(self.entries) { self.entries } else { self.counts };
        let (steps, fired) = (read_apart::<i32>(self.steps, changing), read::<u8>(self.fired));
        // SAFETY: both are results, apart from each other and from the spikes. The steps were
        // copied if they lie in either.
        let (entries, counts) = unsafe { (write::<i32>(self.entries), write::<i32>(self.counts)) };
        let (entries, counts) = (entries.as_chunks_mut().0, counts.as_chunks_mut().0);
        let Self { logs, neurons, capacity, .. } = self;
        for k in 0..logs {
            let entries = &mut entries[k * capacity..][..capacity];
            append(entries, &mut counts[k], steps[k], &fired[k * neurons..][..neurons]);
        }
    }
}

/// How many neurons are skipped at once if none of them fired.
const CHUNK: usize = 128;

/// Appends to one log. The two counts come from the caller, so they may hold any value.
fn append(entries: &mut [[i32; 2]], [kept, dropped]: &mut [i32; 2], step: i32, fired: &[u8]) {
    let mut visit = |first: usize, chunk: &[u8; CHUNK]| {
        let words: [u64; CHUNK / 8] = bytemuck::cast(*chunk);
        if words.iter().fold(0, |any, word| any | word) == 0 {
            return;
        }
        // The multiplication gathers the lowest bit of each of the eight bytes in the highest byte.
        let byte = |word: u64| {
            (u64::from_le(word) & 0x0101_0101_0101_0101).wrapping_mul(0x0102_0408_1020_4080) >> 56
        };
        let mut bits = words.iter().rev().fold(0, |bits, &word| bits << 8 | u128::from(byte(word)));
        while bits != 0 {
            match usize::try_from(*kept).ok().and_then(|k| entries.get_mut(k)) {
                Some(entry) => {
                    *entry = [step, (first + bits.trailing_zeros() as usize) as i32];
                    *kept += 1;
                }
                None => *dropped = dropped.saturating_add(1),
            }
            bits &= bits - 1;
        }
    };
    let (chunks, rest) = fired.as_chunks::<CHUNK>();
    chunks.iter().enumerate().for_each(|(k, chunk)| visit(k * CHUNK, chunk));
    let mut last = [0; CHUNK];
    last[..rest.len()].copy_from_slice(rest);
    visit(chunks.len() * CHUNK, &last);
}
