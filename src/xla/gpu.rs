//! These are the handlers for NVIDIA GPUs. They enqueue the kernels on XLA's stream.
//!
//! Each takes what the CPU's takes, and one more result after the others: bytes of scratch. Each
//! serves two stages, so that its context is known and its kernels are loaded before XLA records it
//! in a command buffer.

use std::mem::offset_of;
use std::ptr::null_mut;

use super::call::{GatedCall, ProductCall, SampledCall, UpdateCall};
use super::decode::Member;
use super::frame::{Buffer, Element, Frame, Memory, serve};
use super::route::{BatchBuffers, Oriented};
use super::{Handler, sys};
use crate::calls::{AdvanceCall, ProceduralCall, RewireCall};
use crate::cuda::{self, Call, Mode, Region, Shape, Signal, Stream};
use crate::route::Route;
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
pub(crate) const HANDLERS: [(&str, Handler); 8] = [
    handler!(product),
    handler!(gated),
    handler!(sampled),
    handler!(update),
    handler!(rewire),
    handler!(advance),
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
    let ProductCall { matrix, data, batch } = ProductCall::decode(frame, member)?;
    // SAFETY: decoding checked the types and the lengths.
    for_each_call(frame, matrix, batch, |stream, call, part| unsafe {
        cuda::product(stream, call, region(data), data.shape.is_empty(), part(batch.y))
    })
}

fn gated(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let GatedCall { matrix, data, batch, out, .. } = GatedCall::decode(frame, member)?;
    // SAFETY: decoding checked the types and the lengths.
    for_each_call(frame, matrix, batch, |stream, call, part| unsafe {
        cuda::gated(stream, call, region(data), data.shape.is_empty(), part(batch.y), part(out))
    })
}

fn sampled(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let SampledCall { matrix, batch, out, adds } = SampledCall::decode(frame, member)?;
    // SAFETY: decoding checked the types and the lengths.
    for_each_call(frame, matrix, batch, |stream, call, part| unsafe {
        cuda::sampled(stream, call, part(batch.y), region(out), adds)
    })
}

fn update(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let UpdateCall { matrix, batch, weights, bounds } = UpdateCall::decode(frame, member)?;
    // SAFETY: decoding checked the types and the lengths.
    for_each_call(frame, matrix, batch, |stream, call, part| unsafe {
        cuda::update(stream, call, part(batch.y), part(bounds), part(weights))
    })
}

fn rewire(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let (call, scratch) = (RewireCall::decode(frame, member)?, region(frame.result(2)?));
    // SAFETY: decoding checked the types and the lengths.
    unsafe { cuda::rewire(&stream(frame)?, call, region, scratch) }
}

fn advance(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let call = AdvanceCall::decode(frame, member)?;
    // SAFETY: decoding checked the types and the lengths.
    unsafe { cuda::advance(&stream(frame)?, call, region) }
}

fn procedural(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let (call, scratch) = (ProceduralCall::decode(frame, member)?, region(frame.result(1)?));
    // SAFETY: decoding checked the types and the lengths.
    unsafe { cuda::procedural(&stream(frame)?, call, region, scratch) }
}

/// Calls `launch` once for the whole batch, or for arrivals once for each sample. It is also given
/// a function that takes that call's part of an array of the batch.
fn for_each_call(
    frame: Frame<'_>,
    matrix: Oriented<'_>,
    batch: BatchBuffers<'_>,
    launch: impl Fn(&Stream, Call, &dyn Fn(Buffer<'_>) -> Region) -> Result<()>,
) -> Result<()> {
    let Oriented { route, inputs, outputs, entries, dtype, wide } = matrix;
    let BatchBuffers { x, y, binary, outer, inner, ring } = batch;
    let signal = match x.element {
        _ if !binary => Signal::numbers(dtype),
        Element::Float(events) => Signal::events(events),
        Element::I32 => Signal::I32,
        _ => Signal::BOOL,
    };
    // To the kernels, the inputs of arrivals are the cells of the ring, or else the bundles.
    let (calls, outer, inputs) = match route {
        Route::Arrival(bundles, _) => {
            (outer, 1, ring.map_or(bundles.indptr.len() - 1, |ring| ring.cells))
        }
        _ => (1, outer, inputs),
    };
    let shape = Shape { inputs, outputs, entries, outer, inner, weight_size: y.width(), binary };
    let (stream, scratch) = (stream(frame)?, region(frame.result(1)?));
    let route = route.map(|&array| region(array));
    (0..calls).try_for_each(|k| {
        let part = |buffer: Buffer<'_>| region(buffer).part(k, calls);
        let ring = ring.map(|ring| cuda::RingRegions {
            steps: ring.steps,
            delays: region(ring.delays),
            now: part(ring.now),
            gate: part(ring.gate),
        });
        let call = Call { shape, dtype, wide, route, x: part(x), signal, ring, scratch };
        launch(&stream, call, &part)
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
