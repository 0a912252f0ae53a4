//! The two calls of a matrix with delays, decoded and checked, for any backend.
//!
//! `python/spikemat/_ops/handlers.py` names their operands in the same order.

use super::call::{Member, expect, in_place, is_wide};
use super::frame::{Buffer, Element, Frame};
use crate::error::ensure;
use crate::route::Groups;
use crate::{Dtype, Error, Result};

/// The `u32` words that hold a bit for each of `bundles`. The CPU reads them in pairs.
pub(super) fn words(bundles: usize) -> usize {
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
        let [cursors, soonest, now, spikes, delays, firsts, rooms] = frame.operands(0)?;
        let (cursors, soonest) = (in_place(frame, cursors, 0)?, in_place(frame, soonest, 1)?);
        let (samples, neurons) = (now.len(), firsts.len().saturating_sub(1));
        let each = |name, buffer, element, length: usize| {
            expect(name, buffer, element, length.saturating_mul(samples))
        };
        let mut read = [now, spikes, delays, firsts, rooms].into_iter();
        ensure!(
            !cursors.overlaps(soonest) && !read.any(|x| x.overlaps(cursors) || x.overlaps(soonest)),
            "the arrays of a queue must not share memory with each other, the spikes or the matrix"
        );
        Ok(Self {
            cursors: each("the cursors", cursors, Element::U32, cursors.len() / samples.max(1))?,
            soonest: each("soonest", soonest, Element::U16, neurons)?,
            arrived: each("arrived", frame.result_apart(2)?, Element::U32, words(delays.len()))?,
            now: each("now", now, Element::U16, 1)?,
            spikes: each("the spikes", spikes, Element::Bool, neurons)?,
            delays: expect("the delays", delays, Element::U16, delays.len())?,
            rooms: expect("rooms", rooms, firsts.element, neurons + 1)?,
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
        let [mut weights, mut ring, mut y, arrived, now, indices, indptr, delays, firsts] =
            frame.operands(0)?;
        let task = match frame.text("task")? {
            b"outputs" => Task::Outputs,
            b"weights" => Task::Weights,
            b"ring" => Task::Ring,
            b"update" => Task::Update,
            other => return Err(Error::Invalid(format!("there is no {}", other.escape_ascii()))),
        };
        match task {
            Task::Outputs => y = frame.result_apart(0)?,
            Task::Ring => ring = in_place(frame, ring, 0)?,
            Task::Weights | Task::Update => weights = in_place(frame, weights, 0)?,
        }
        let (weights, y, now) = (member.of(weights)?, member.of(y)?, member.of(now)?);
        let element = weights.element;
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
            Task::Update => each("the bounds", member.of(ring)?, element, 2)?,
            Task::Ring => each("the ring", member.of(ring)?, sum, rows.saturating_mul(neurons))?,
            _ if binary => weights.part(&[0], 0),
            _ => each("the ring", member.of(ring)?, element, rows.saturating_mul(neurons))?,
        };
        ensure!(rows.is_power_of_two(), "the ring has {rows} rows, expected a power of two");
        ensure!(
            binary == (task == Task::Update) || matches!(task, Task::Outputs | Task::Weights),
            "an update takes events, and a spike gradient does not"
        );
        let indptr = expect("indptr", indptr, indices.element, delays.len() + 1)?;
        Ok(Self {
            weights: expect("the weights", weights, element, indices.len())?,
            y: each("the outputs", y, element, y.len() / samples.max(1))?,
            arrived: each("arrived", member.of(arrived)?, Element::U32, words(delays.len()))?,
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
