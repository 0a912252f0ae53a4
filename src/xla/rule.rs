//! This module decodes and checks the call of a learning rule.

use std::rc::Rc;

use super::call::CpuAdvanceCall;
use super::decode::{Member, expect, in_place};
use super::frame::{Buffer, DOUBLE, Element, Frame, Memory, Result, SINGLE};
use super::route::{BatchBuffers, Oriented};
use crate::cpu::rule::SharedArray;
use crate::error::ensure;
use crate::matrix::memory;
use crate::rule::{Backend, FIELDS, Host, Program};

/// The operands are the program's arrays, the events, the matrix's arrays, and any that only order
/// the call among others. The results are the arrays that change, the sums of what is sent, and a
/// number to wait for. On a GPU, which cannot fail a call, that number is above 0 if what the
/// program requires is false.
pub(super) struct RuleCall<'a, B: Backend> {
    pub(super) program: Rc<Program<B>>,
    pub(super) arrays: Vec<Buffer<'a>>,
    /// Those that change, if XLA passed the memory of any for an array that is only read.
    pub(super) aliased: Vec<Buffer<'a>>,
    /// For each value that the program sends, a sum for each output, in `f32` or `f64`.
    pub(super) sums: Vec<Buffer<'a>>,
    pub(super) matrix: Oriented<'a>,
    /// One sample of events.
    pub(super) batch: BatchBuffers<'a>,
    pub(super) done: Buffer<'a>,
}

pub(super) type CpuRuleCall<'a> = RuleCall<'a, Host>;

impl<'a, B: Backend> RuleCall<'a, B> {
    /// Checks one member's buffers against the call's `program`. If the `events` are given, they
    /// are not among the operands.
    pub(super) fn of(
        frame: Frame<'a>,
        member: Member<'a>,
        program: Rc<Program<B>>,
        events: Option<Buffer<'a>>,
    ) -> Result<Self> {
        let (first, outputs) = (program.arrays, frame.number("outputs")?);
        let (events, route) = match events {
            Some(events) => (events, first),
            None => (member.of(frame.operand(first)?)?, first + 1),
        };
        let (batch, matrix) =
            BatchBuffers::of_events((frame, member), [events; 2], route, outputs, SINGLE)?;
        ensure!(batch.outer == 1, "a rule takes one sample of events");
        ensure!(
            matrix.inputs.max(outputs) <= i32::MAX as usize,
            "a rule counts neurons in 32 bits"
        );
        let mut arrays = Vec::with_capacity(first);
        for k in 0..first {
            arrays.push(match k < program.changed {
                true => member.of(in_place(frame, frame.operand(k)?, k)?)?,
                false => member.of_broadcast(frame.operand(k)?)?,
            });
        }
        for state in program.states.iter().map(|&k| arrays[k]) {
            expect("a state", state, state.element(), matrix.entries)?;
        }
        if program.scatters {
            let [totals, counters] = program.totals_and_counters();
            let is_float = |k: usize| [SINGLE, DOUBLE].contains(&arrays[k].element());
            ensure!(totals.into_iter().all(is_float), "a rule adds only to f32 and f64");
            for k in counters {
                expect("a counter", arrays[k], Element::I32, 1)?;
            }
        }
        for (k, state) in arrays[..program.changed].iter().enumerate() {
            let is_apart = !arrays[..k].iter().any(|other| other.overlaps(*state));
            ensure!(is_apart, "two states that change share their memory");
        }
        ensure!(program.sums == 0 || matrix.is_arrival(), "a rule sends only at arrivals");
        let mut sums = Vec::with_capacity(program.sums);
        for k in program.changed..program.changed + program.sums {
            let own = member.of(frame.result_apart(k)?)?;
            let element = if own.element() == DOUBLE { DOUBLE } else { SINGLE };
            sums.push(expect("a sum", own, element, outputs)?);
        }
        let done = expect("done", frame.result(program.changed + sums.len())?, SINGLE, 1)?;
        let (changed, read) = arrays.split_at(program.changed);
        let is_aliased = |other: &Buffer<'_>| changed.iter().any(|state| state.overlaps(*other));
        let by_route = matrix.route.try_map(|array| (!is_aliased(array)).then_some(()).ok_or(()));
        let by_others = read.iter().chain([&events]).chain(&batch.notice).any(is_aliased);
        let aliased = if by_route.is_err() || by_others { changed.to_vec() } else { Vec::new() };
        Ok(Self { program, arrays, aliased, sums, matrix, batch, done })
    }
}

/// One sample's `advance`, and then a rule on the bundles that it reached. The operands and the
/// results are those of the one and then those of the other, which lacks its events. If the rule has
/// fields, its records lie between them, and change in place.
pub(super) struct TransmitCall<'a> {
    pub(super) advance: CpuAdvanceCall<'a>,
    pub(super) records: Option<Buffer<'a>>,
    pub(super) rule: CpuRuleCall<'a>,
}

impl<'a> TransmitCall<'a> {
    pub(super) fn decode(frame: Frame<'a>, member: Member<'a>) -> Result<Self> {
        let (advance, program) = (CpuAdvanceCall::decode(frame, member)?, frame.text("program")?);
        let program = Program::for_cpu(program)?;
        let packed = u8::from(frame.has("records"));
        ensure!(packed == 1 || !program.has_fields, "a rule with fields needs records");
        let rest = frame.starting_at(8 + packed, 4 + packed);
        let rule = RuleCall::of(rest, member, program, Some(advance.call.arrived))?;
        let records = || {
            let records = in_place(frame, frame.operand(8)?, 4)?;
            ensure!(
                frame.count_overlapping(records) <= 2,
                "the records must not share their memory"
            );
            expect(
                "the records",
                records,
                Element::U32,
                rule.matrix.entries.saturating_mul(FIELDS + 1),
            )
        };
        let records = (packed == 1).then(records).transpose()?;
        ensure!(
            member.shape.is_empty() && advance.call.now.len() == 1 && rule.matrix.is_arrival(),
            "transmit takes one queue, and the route of its arrivals"
        );
        Ok(Self { advance, records, rule })
    }
}

impl<'a> CpuRuleCall<'a> {
    pub(super) fn decode(frame: Frame<'a>, member: Member<'a>) -> Result<Self> {
        let program = Program::for_cpu(frame.text("program")?)?;
        ensure!(!program.has_fields, "only transmit takes records");
        Self::of(frame, member, program, None)
    }

    /// Calls `work` with the program's arrays.
    ///
    /// # Safety
    /// No slice of one that changes is in use meanwhile.
    pub(super) unsafe fn with_arrays(&self, work: impl FnOnce(&[SharedArray<'_>])) -> Result<()> {
        let (mut copies, mut arrays) = (Vec::new(), Vec::with_capacity(self.arrays.len()));
        for (k, &buffer) in self.arrays.iter().enumerate() {
            let (mut start, width) = (buffer.start(Memory::Host).cast::<u8>(), buffer.width());
            if k >= self.program.changed && self.aliased.iter().any(|other| other.overlaps(buffer))
            {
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
