//! The call of a learning rule, decoded and checked. Only the CPU takes it.

use std::rc::Rc;

use super::call::{Matrix, Member, expect, expect_events, in_place, is_wide};
use super::delays::words;
use super::frame::{Buffer, Element, Frame, Memory};
use crate::cpu::rule::{Program, SharedArray};
use crate::error::ensure;
use crate::matrix::memory;
use crate::route::Groups;
use crate::{Dtype, Result};

const SINGLE: Element = Element::Float(Dtype::F32);

/// What selects the synapses.
#[derive(Clone, Copy)]
pub(super) enum Cause<'a> {
    Firing { spikes: Buffer<'a>, matrix: Matrix<'a> },
    Arrival { arrived: Buffer<'a>, bundles: Groups<Buffer<'a>>, firsts: Buffer<'a> },
}

/// The operands are the program's arrays, then those of the cause, and then any that only order the
/// call among others. The results are the arrays that change, and a number to wait for.
pub(super) struct Rule<'a> {
    pub(super) program: Rc<Program>,
    arrays: Vec<Buffer<'a>>,
    pub(super) cause: Cause<'a>,
    pub(super) outputs: usize,
    pub(super) wide: bool,
    pub(super) done: Buffer<'a>,
}

impl<'a> Rule<'a> {
    pub(super) fn decode(frame: Frame<'a>, member: Member<'a>) -> Result<Self> {
        let (program, outputs) = (Program::of(frame.text("program")?)?, frame.number("outputs")?);
        let first = program.arrays;
        let events = member.of(frame.operand(first)?)?;
        let (cause, inputs, entries, wide) = if frame.text("route")? == b"arrival" {
            let [indices, indptr, firsts] = frame.operands(first + 1)?;
            let indptr = expect("indptr", indptr, indices.element, indptr.len().max(1))?;
            let cause = Cause::Arrival {
                arrived: expect("arrived", events, Element::U32, words(indptr.len() - 1))?,
                bundles: Groups { indices, indptr },
                firsts: expect("firsts", firsts, indices.element, firsts.len().max(1))?,
            };
            (cause, firsts.len() - 1, indices.len(), is_wide(indices)?)
        } else {
            expect_events(events)?;
            let matrix =
                Matrix::decode(frame, ("route", first + 1), events.len(), outputs, SINGLE)?;
            (Cause::Firing { spikes: events, matrix }, matrix.inputs, matrix.entries, matrix.wide)
        };
        ensure!(inputs.max(outputs) <= i32::MAX as usize, "a rule counts neurons in 32 bits");
        let mut arrays = Vec::with_capacity(first);
        for k in 0..first {
            arrays.push(match k < program.changed {
                true => member.of(in_place(frame, frame.operand(k)?, k)?)?,
                false => member.of_broadcast(frame.operand(k)?)?,
            });
        }
        for state in program.states.iter().map(|&k| arrays[k]) {
            expect("a state", state, state.element, entries)?;
        }
        let done = expect("done", frame.result(program.changed)?, SINGLE, 1)?;
        Ok(Self { program, arrays, cause, outputs, wide, done })
    }

    /// The arrays that change.
    pub(super) fn changed(&self) -> &[Buffer<'a>] {
        &self.arrays[..self.program.changed]
    }

    /// Calls `work` with the program's arrays.
    ///
    /// # Safety
    /// No slice of one that changes is in use meanwhile.
    pub(super) unsafe fn with_arrays(&self, work: impl FnOnce(&[SharedArray<'_>])) -> Result<()> {
        let (mut copies, mut arrays) = (Vec::new(), Vec::with_capacity(self.arrays.len()));
        for (k, &buffer) in self.arrays.iter().enumerate() {
            let (mut start, width) = (buffer.start(Memory::Host).cast::<u8>(), buffer.width());
            let earlier = &self.arrays[..k.min(self.program.changed)];
            // XLA may pass the memory of an array that changes for one that is only read.
            if earlier.iter().any(|other| other.overlaps(buffer)) {
                ensure!(k >= self.program.changed, "two states that change share their memory");
                let mut copy = memory::zeros::<u64>((buffer.len() * width).div_ceil(8))?;
                let to = copy.as_mut_ptr().cast::<u8>();
                // SAFETY: the buffer has this many bytes, and the copy no fewer.
                unsafe { to.copy_from_nonoverlapping(start, buffer.len() * width) };
                start = to;
                copies.push(copy);
            }
            // SAFETY: buffers and copies outlive `work`, and the program stores only to results.
            arrays.push(unsafe { SharedArray::new(start, buffer.len(), width) });
        }
        work(&arrays);
        Ok(())
    }
}
