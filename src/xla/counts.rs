//! Drawing random counts: the call, and what the CPU does with it.

use super::call::{Member, expect};
use super::frame::{Buffer, Element, Frame};
use super::slices::{read, write};
use crate::Result;
use crate::cpu::{self, Cpu};

pub(super) struct Counts<'a> {
    /// Two words for each sample of a batch.
    keys: Buffer<'a>,
    tails: Buffer<'a>,
    /// As many for each key.
    counts: Buffer<'a>,
}

impl<'a> Counts<'a> {
    pub(super) fn decode(frame: Frame<'a>, _: Member<'a>) -> Result<Self> {
        let (keys, tails, counts) = (frame.operand(0)?, frame.operand(1)?, frame.result_apart(0)?);
        let samples = keys.len() / 2;
        let each = counts.len() / samples.max(1);
        Ok(Self {
            keys: expect("the keys", keys, Element::U32, 2 * samples)?,
            tails: expect("the tails", tails, Element::U32, tails.len())?,
            counts: expect("the counts", counts, Element::I32, samples * each)?,
        })
    }

    pub(super) fn run(self, cpu: Cpu<'_>) {
        // SAFETY: it is the result, and decoding checked that it overlaps no operand.
        let counts = unsafe { write::<i32>(self.counts) };
        let keys = read::<u32>(self.keys).as_chunks().0;
        let each = (counts.len() / keys.len().max(1)).max(1);
        for (&key, counts) in keys.iter().zip(counts.chunks_mut(each)) {
            cpu::counts(cpu, key, read(self.tails), counts);
        }
    }
}
