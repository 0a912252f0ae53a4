//! The two calls of a matrix with delays, decoded and checked, for any backend.

use super::call::{Member, expect, in_place, is_wide};
use super::frame::{Buffer, Element, Frame};
use crate::error::ensure;
use crate::route::Groups;
use crate::{Dtype, Error, Result};

/// The `u32` words that hold a bit for each of `bundles`. The CPU reads them in pairs.
fn words(bundles: usize) -> usize {
    2 * bundles.div_ceil(64)
}

/// Moves the spikes in flight on by a step, in each sample. The first two operands change in place.
pub(super) struct Advance<'a> {
    pub(super) cursors: Buffer<'a>,
    pub(super) soonest: Buffer<'a>,
    pub(super) arrived: Buffer<'a>,
    /// The time in each sample.
    pub(super) now: Buffer<'a>,
    pub(super) spikes: Buffer<'a>,
    pub(super) delays: Buffer<'a>,
    pub(super) firsts: Buffer<'a>,
    pub(super) rooms: Buffer<'a>,
    /// Whether `firsts` and `rooms` are `i64` rather than `i32`.
    pub(super) wide: bool,
}

impl<'a> Advance<'a> {
    pub(super) fn decode(frame: Frame<'a>, _: Member<'a>) -> Result<Self> {
        let (now, delays, firsts) = (frame.operand(2)?, frame.operand(4)?, frame.operand(5)?);
        let (cursors, soonest) = (in_place(frame, 0, 0)?, in_place(frame, 1, 1)?);
        let (samples, neurons) = (now.len(), firsts.len().saturating_sub(1));
        let each = |name, buffer, element, length: usize| {
            expect(name, buffer, element, length.saturating_mul(samples))
        };
        ensure!(!soonest.overlaps(delays) && !soonest.overlaps(now), "a queue overlaps its matrix");
        Ok(Self {
            cursors: each("the cursors", cursors, Element::U32, cursors.len() / samples.max(1))?,
            soonest: each("soonest", soonest, Element::U16, neurons)?,
            arrived: each("arrived", frame.result_apart(2)?, Element::U32, words(delays.len()))?,
            now: each("now", now, Element::U16, 1)?,
            spikes: each("the spikes", frame.operand(3)?, Element::Bool, neurons)?,
            delays: expect("the delays", delays, Element::U16, delays.len())?,
            rooms: expect("rooms", frame.operand(6)?, firsts.element, neurons + 1)?,
            wide: is_wide(firsts)?,
            firsts,
        })
    }
}

/// What is done at the synapses that spikes reach.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Task {
    /// `y = Σ weights·ring`.
    Outputs,
    /// `weights += Σ ring·y`.
    Weights,
    /// `ring += Σ weights·y`, where the ring has the type of sums.
    Ring,
    /// `weights = clip(weights + y, ring)`, where the ring is the two bounds.
    Update,
}

/// A [`Task`] on the bundles that have `arrived`. Samples share the weights and the matrix.
#[derive(Clone, Copy)]
pub(super) struct Arrivals<'a> {
    pub(super) task: Task,
    pub(super) weights: Buffer<'a>,
    /// For each sample, steps by neurons. If `binary`, it is not read, and counts as ones.
    pub(super) ring: Buffer<'a>,
    pub(super) y: Buffer<'a>,
    pub(super) arrived: Buffer<'a>,
    pub(super) now: Buffer<'a>,
    pub(super) bundles: Groups<Buffer<'a>>,
    pub(super) delays: Buffer<'a>,
    pub(super) firsts: Buffer<'a>,
    pub(super) binary: bool,
    /// The steps in the ring.
    pub(super) rows: usize,
    pub(super) dtype: Dtype,
    pub(super) wide: bool,
}

impl<'a> Arrivals<'a> {
    pub(super) fn decode(frame: Frame<'a>, member: Member<'a>) -> Result<Self> {
        let (task, written) = match frame.text("task")? {
            b"outputs" => (Task::Outputs, 2),
            b"weights" => (Task::Weights, 0),
            b"ring" => (Task::Ring, 1),
            b"update" => (Task::Update, 0),
            other => return Err(Error::Invalid(format!("there is no {}", other.escape_ascii()))),
        };
        let own = |k| match task {
            _ if k != written => member.of(frame.operand(k)?),
            Task::Outputs => member.of(frame.result_apart(0)?),
            _ => member.of(in_place(frame, k, 0)?),
        };
        let (weights, y, now, indices) = (own(0)?, own(2)?, own(4)?, frame.operand(5)?);
        let (delays, firsts, element) = (frame.operand(7)?, frame.operand(8)?, weights.element);
        let Element::Float(dtype) = element else {
            return Err(Error::Invalid(format!("the weights are {element:?}, expected floats")));
        };
        let (samples, neurons) = (now.len(), firsts.len().saturating_sub(1));
        let (binary, rows) = (frame.flag("binary")?, frame.number("rows")?);
        let each = |name, buffer, element, length: usize| {
            expect(name, buffer, element, length.saturating_mul(samples))
        };
        let sum = Element::Float(if dtype == Dtype::F64 { dtype } else { Dtype::F32 });
        let ring = match task {
            Task::Update => each("the bounds", own(1)?, element, 2)?,
            Task::Ring => each("the ring", own(1)?, sum, rows.saturating_mul(neurons))?,
            _ if binary => Buffer { shape: &[0], element, ..frame.operand(1)? },
            _ => each("the ring", own(1)?, element, rows.saturating_mul(neurons))?,
        };
        ensure!(rows.is_power_of_two(), "the ring has {rows} rows, expected a power of two");
        ensure!(
            binary == (task == Task::Update) || matches!(task, Task::Outputs | Task::Weights),
            "an update takes events, and a spike gradient does not"
        );
        let indptr = expect("indptr", frame.operand(6)?, indices.element, delays.len() + 1)?;
        Ok(Self {
            weights: expect("the weights", weights, element, indices.len())?,
            y: each("the outputs", y, element, y.len() / samples.max(1))?,
            arrived: each("arrived", own(3)?, Element::U32, words(delays.len()))?,
            now: each("now", now, Element::U16, 1)?,
            delays: expect("the delays", delays, Element::U16, delays.len())?,
            firsts: expect("firsts", firsts, indices.element, neurons + 1)?,
            bundles: Groups { indices, indptr },
            wide: is_wide(indices)?,
            task,
            ring,
            binary,
            rows,
            dtype,
        })
    }
}
