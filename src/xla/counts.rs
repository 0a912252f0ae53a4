//! Decodes the call that draws Poisson counts, and runs it on the CPU.

use bytemuck::Pod;

use super::decode::{Member, expect};
use super::frame::{Buffer, DOUBLE, Element, Frame, Result, SINGLE};
use super::slices::{read, write};
use crate::cpu::Cpu;
use crate::cpu::counts::{Count, Means, counts};
use crate::error::ensure;

/// The buffers of the call. Every array starts with the axes of a batch.
pub(super) struct CountsCall<'a> {
    /// The random key of each sample, as two `u32`s.
    keys: Buffer<'a>,
    /// One for each sample, or for each count.
    means: Buffer<'a>,
    /// The error of each mean from being rounded to `f32`. It may be empty.
    rests: Buffer<'a>,
    counts: Buffer<'a>,
}

impl<'a> CountsCall<'a> {
    pub(super) fn decode(frame: Frame<'a>, _: Member<'a>) -> Result<Self> {
        let ([keys, means, rests], counts) = (frame.operands(0)?, frame.result_apart(0)?);
        let samples = keys.len() / 2;
        let per_sample = counts.len() / samples.max(1);
        ensure!(
            matches!(means.element(), SINGLE | DOUBLE)
                && matches!(counts.element(), SINGLE | DOUBLE | Element::I32 | Element::I64),
            "there are no counts of {:?} for means of {:?}",
            counts.element(),
            means.element()
        );
        let length = if means.len() == samples { samples } else { counts.len() };
        Ok(Self {
            keys: expect("the keys", keys, Element::U32, 2 * samples)?,
            means: expect("the means", means, means.element(), length)?,
            rests: expect("the rests", rests, SINGLE, if rests.len() == 0 { 0 } else { length })?,
            counts: expect("the counts", counts, counts.element(), samples * per_sample)?,
        })
    }

    pub(super) fn run(&self, cpu: Cpu<'_>) {
        match self.counts.element() {
            SINGLE => self.run_as::<f32>(cpu),
            DOUBLE => self.run_as::<f64>(cpu),
            Element::I32 => self.run_as::<i32>(cpu),
            _ => self.run_as::<i64>(cpu),
        }
    }

    fn run_as<C: Count + Pod>(&self, cpu: Cpu<'_>) {
        // SAFETY: it is the result, and decoding checked that it overlaps no operand.
        let all = unsafe { write::<C>(self.counts) };
        let keys = read::<u32>(self.keys).as_chunks().0;
        for (k, &key) in keys.iter().enumerate() {
            let part = |length: usize| k * (length / keys.len())..(k + 1) * (length / keys.len());
            let (means, rests) = (part(self.means.len()), part(self.rests.len()));
            let means = match self.means.element() {
                SINGLE => Means::Single(&read(self.means)[means], &read(self.rests)[rests]),
                _ => Means::Double(&read(self.means)[means]),
            };
            counts(cpu, key, means, &mut all[part(self.counts.len())]);
        }
    }
}
