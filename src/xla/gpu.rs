//! The handlers for NVIDIA GPUs: they enqueue the kernels on XLA's stream.
//!
//! Each takes what the CPU's takes, and one more result after the others: bytes of scratch. Each
//! serves two stages, so that its context is known and its kernels are loaded before XLA records it
//! in a command buffer.

use std::mem::offset_of;
use std::ptr::null_mut;

use super::call::{Batch, Gated, Matrix, Member, Product, Rewire, Sampled, Update};
use super::delays::{Advance, Arrivals, Task};
use super::frame::{Buffer, Element, Frame, Memory, serve};
use super::procedural::ProceduralCall;
use super::{Handler, sys};
use crate::cuda::{self, Call, Mode, Region, Rewiring, Shape, Signal, Stream};
use crate::route::{Groups, Route};
use crate::{Error, Result};

const TRAITS: sys::XLA_FFI_Handler_Traits = sys::XLA_FFI_HANDLER_TRAITS_COMMAND_BUFFER_COMPATIBLE;

macro_rules! handler {
    ($run:ident) => {{
        unsafe extern "C" fn handler(
            frame: *mut sys::XLA_FFI_CallFrame,
        ) -> *mut sys::XLA_FFI_Error {
            let run = |frame: Frame<'_>| Member::all(frame)?.try_for_each(|one| $run(frame, one));
            // SAFETY: only XLA calls a handler.
            unsafe { serve(frame, Memory::Device, TRAITS, run) }
        }
        (stringify!($run), handler)
    }};
}

/// Each operator's name and handler.
pub(crate) const HANDLERS: [(&str, Handler); 9] = [
    handler!(product),
    handler!(gated),
    handler!(sampled),
    handler!(update),
    handler!(rewire),
    handler!(advance),
    handler!(arrivals),
    handler!(procedural),
    ("after", after),
];

/// The CPU's `after`, which takes no scratch. To be part of a command buffer, and not split the step
/// around it in two, it has to launch something.
unsafe extern "C" fn after(frame: *mut sys::XLA_FFI_CallFrame) -> *mut sys::XLA_FFI_Error {
    // SAFETY: only XLA calls a handler.
    unsafe { serve(frame, Memory::Device, TRAITS, |frame| stream(frame)?.idle()) }
}

fn product(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let Product { matrix, data, batch } = Product::decode(frame, member)?;
    let (call, shared) = (call(frame, matrix, batch)?, data.shape.is_empty());
    // SAFETY: decoding checked the types and the lengths.
    unsafe { cuda::product(&stream(frame)?, call, region(data), shared, region(batch.y)) }
}

fn gated(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let Gated { matrix, data, batch, out, .. } = Gated::decode(frame, member)?;
    let (call, shared) = (call(frame, matrix, batch)?, data.shape.is_empty());
    let [data, y, out] = [data, batch.y, out].map(region);
    // SAFETY: decoding checked the types and the lengths.
    unsafe { cuda::gated(&stream(frame)?, call, data, shared, y, out) }
}

fn sampled(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let Sampled { matrix, batch, out, adds } = Sampled::decode(frame, member)?;
    let call = call(frame, matrix, batch)?;
    // SAFETY: decoding checked the types and the lengths.
    unsafe { cuda::sampled(&stream(frame)?, call, region(batch.y), region(out), adds) }
}

fn update(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let Update { matrix, members, weights, spikes, trace, bounds } = Update::decode(frame, member)?;
    let batch = Batch { x: spikes, y: trace, binary: true, outer: members, inner: 1 };
    let call = call(frame, matrix, batch)?;
    // SAFETY: decoding checked the types and the lengths.
    unsafe { cuda::update(&stream(frame)?, call, region(trace), region(bounds), region(weights)) }
}

fn rewire(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let Rewire { groups, rows, cols, slots, columns, remove, wide } =
        Rewire::decode(frame, member)?;
    let [indices, indptr, rows, cols, slots, scratch] =
        [groups.indices, groups.indptr, rows, cols, slots, frame.result(2)?].map(region);
    let groups = Groups { indices, indptr };
    let call = Rewiring { groups, rows, cols, slots, columns, remove, wide, scratch };
    // SAFETY: decoding checked the types and the lengths.
    unsafe { cuda::rewire(&stream(frame)?, call) }
}

fn advance(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let Advance { cursors, soonest, arrived, now, spikes, delays, firsts, rooms, wide } =
        Advance::decode(frame, member)?;
    let [cursors, soonest, arrived, now, spikes, delays, firsts, rooms] =
        [cursors, soonest, arrived, now, spikes, delays, firsts, rooms].map(region);
    let flight = cuda::Flight { rooms, cursors, soonest, arrived, now, spikes };
    // SAFETY: decoding checked the types and the lengths.
    unsafe { cuda::advance(&stream(frame)?, cuda::Timing { delays, firsts, wide }, flight) }
}

/// Each sample is an ordinary call, whose inputs are the bundles or else the cells of the ring.
fn arrivals(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let all = Arrivals::decode(frame, member)?;
    let Arrivals { task, binary, dtype, wide, .. } = all;
    let (stream, samples, weights) = (stream(frame)?, all.now.len(), region(all.weights));
    let timing = cuda::Timing { delays: region(all.delays), firsts: region(all.firsts), wide };
    let rows = if binary { 0 } else { all.rows };
    let shape = Shape {
        inputs: if binary { all.delays.len() } else { rows * (all.firsts.len() - 1) },
        outputs: all.y.len() / samples.max(1),
        entries: all.weights.len(),
        outer: 1,
        inner: 1,
        weight_size: all.y.element.size(),
        binary,
    };
    let (route, scratch) = (Route::Push(all.bundles).map(|&array| region(array)), frame.result(1)?);
    (0..samples).try_for_each(|k| {
        let [x, y, arrived, now] =
            [all.ring, all.y, all.arrived, all.now].map(|buffer| region(buffer).part(k, samples));
        let arrivals = Some(cuda::Arrivals { timing, arrived, now, rows });
        let (signal, scratch) = (Signal::numbers(dtype), region(scratch));
        let call = Call { shape, dtype, wide, route, x, signal, arrivals, scratch };
        // SAFETY: decoding checked the types and the lengths.
        unsafe {
            match task {
                Task::Outputs => cuda::product(&stream, call, weights, false, y),
                Task::Weights => cuda::sampled(&stream, call, y, weights, true),
                Task::Ring => cuda::gated(&stream, call, weights, false, y, x),
                Task::Update => cuda::update(&stream, call, y, x, weights),
            }
        }
    })
}

fn procedural(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let ProceduralCall { law, weights, key, rows, x, y, push, sizes, double } =
        ProceduralCall::decode(frame, member)?;
    let [weights, key, rows, y, scratch] = [weights, key, rows, y, frame.result(1)?].map(region);
    let x = x.map(region);
    let call = cuda::Procedural { law, weights, key, rows, x, y, push, sizes, double, scratch };
    // SAFETY: decoding checked the types and the lengths.
    unsafe { cuda::procedural(&stream(frame)?, call) }
}

fn call(frame: Frame<'_>, matrix: Matrix<'_>, batch: Batch<'_>) -> Result<Call> {
    let Matrix { route, inputs, outputs, entries, dtype, wide } = matrix;
    let Batch { x, y, binary, outer, inner } = batch;
    let signal = match x.element {
        _ if !binary => Signal::numbers(dtype),
        Element::Float(events) => Signal::events(events),
        Element::I32 => Signal::I32,
        _ => Signal::BOOL,
    };
    let weight_size = y.element.size();
    Ok(Call {
        shape: Shape { inputs, outputs, entries, outer, inner, weight_size, binary },
        dtype,
        wide,
        route: route.map(|&array| region(array)),
        x: region(x),
        signal,
        arrivals: None,
        scratch: region(frame.result(1)?),
    })
}

fn region(buffer: Buffer<'_>) -> Region {
    let address = buffer.start(Memory::Device).addr() as u64;
    // SAFETY: XLA orders every reuse of a buffer after the work that its handler enqueued.
    unsafe { Region::new(address, buffer.len() * buffer.width()) }
}

fn stream(frame: Frame<'_>) -> Result<Stream> {
    let frame = frame.raw();
    let (extension_start, ctx) = (null_mut(), frame.ctx);
    let struct_size = size_of::<sys::XLA_FFI_Stream_Get_Args>();
    let mut stream =
        sys::XLA_FFI_Stream_Get_Args { struct_size, extension_start, ctx, stream: null_mut() };
    let struct_size = offset_of!(sys::XLA_FFI_DeviceOrdinal_Get_Args, device_ordinal) + 4;
    let mut device = sys::XLA_FFI_DeviceOrdinal_Get_Args {
        struct_size,
        extension_start,
        ctx,
        device_ordinal: 0,
    };
    let executes = frame.stage == sys::XLA_FFI_ExecutionStage_EXECUTE;
    let mode = if executes { Mode::Run } else { Mode::Load };
    // SAFETY: every version of the API has these functions. The stream is that device's, and
    // outlives the handler.
    unsafe {
        let api = &*frame.api;
        let mut error = api.XLA_FFI_Stream_Get.expect("XLA has streams")(&mut stream);
        if error.is_null() {
            error = api.XLA_FFI_DeviceOrdinal_Get.expect("XLA has devices")(&mut device);
        }
        if !error.is_null() {
            let struct_size = size_of::<sys::XLA_FFI_Error_Destroy_Args>();
            let mut args = sys::XLA_FFI_Error_Destroy_Args { struct_size, extension_start, error };
            api.XLA_FFI_Error_Destroy.expect("XLA frees errors")(&mut args);
            return Err(Error::Device("a CUDA handler was called without a CUDA stream".into()));
        }
        Stream::borrow(stream.stream.cast(), device.device_ordinal, mode)
    }
}
