//! These are the handlers for NVIDIA GPUs. They enqueue the kernels on XLA's stream.
//!
//! Each takes what the CPU's takes, and one more result after the others: bytes of scratch. Each
//! serves two stages, so that its context is known and its kernels are loaded before XLA records it
//! in a command buffer.

use std::mem::offset_of;
use std::ptr::null_mut;

use super::call::{GatedCall, ProductCall, SampledCall, UpdateCall};
use super::decode::Member;
use super::frame::{Buffer, Element, Frame, Memory, Result, destroy, serve, volume};
use super::route::{BatchBuffers, Oriented};
use super::rule::RuleCall;
use super::{Handler, sys};
use crate::Error;
use crate::calls::{AdvanceCall, AppendCall, ProceduralCall, RewireCall};
use crate::cuda::{
    self, ArrayLayout, Call, Mode, Region, RuleSource, Shape, Signal, Stream, Weights,
};
use crate::error::ensure;
use crate::route::Route;
use crate::rule::Program;

const TRAITS: sys::XLA_FFI_Handler_Traits = sys::XLA_FFI_HANDLER_TRAITS_COMMAND_BUFFER_COMPATIBLE;

/// A handler that calls `$run` for each member, or else once for `all` of them.
macro_rules! handler {
    ($run:ident) => {
        handler!($run, |frame| Member::all(frame)?.try_for_each(|one| $run(frame, one)))
    };
    (all $run:ident) => {
        handler!($run, $run)
    };
    ($name:ident, $run:expr) => {{
        unsafe extern "C" fn handler(
            frame: *mut sys::XLA_FFI_CallFrame,
        ) -> *mut sys::XLA_FFI_Error {
            // SAFETY: only XLA calls a handler.
            unsafe { serve(frame, Memory::Device, TRAITS, $run) }
        }
        (stringify!($name), handler)
    }};
}

/// Each operator's name and handler.
pub(crate) const HANDLERS: [(&str, Handler); 10] = [
    handler!(all product),
    handler!(gated),
    handler!(sampled),
    handler!(update),
    handler!(all rule),
    handler!(rewire),
    handler!(advance),
    handler!(procedural),
    handler!(append),
    ("after", after),
];

/// The CPU's `after`, which takes no scratch. To be part of a command buffer, and not split the step
/// around it in two, it has to launch something.
unsafe extern "C" fn after(frame: *mut sys::XLA_FFI_CallFrame) -> *mut sys::XLA_FFI_Error {
    // SAFETY: only XLA calls a handler.
    unsafe { serve(frame, Memory::Device, TRAITS, |frame| Ok(stream(frame)?.idle()?)) }
}

/// Members with one sample each become the samples of one call, if the route goes by input.
fn product(frame: Frame<'_>) -> Result<()> {
    let stream = stream(frame)?;
    for member in Member::all(frame)? {
        let ProductCall { matrix, data, batch } = ProductCall::decode(frame, member)?;
        let by_input = match matrix.route {
            Route::Push(_) | Route::Indexed(..) | Route::Arrival(..) => true,
            Route::Both { .. } => batch.binary,
            _ => false,
        };
        let at_once = by_input && batch.outer * batch.inner == 1;
        let members = if at_once { volume(member.shape) } else { 1 };
        // SAFETY: decoding checked the types and the lengths. If there are several `members`, this
        // is the first, and the loop ends here.
        unsafe {
            let (shared, by_member) = (data.shape.is_empty(), members > 1);
            let weights = Weights { data: of_members(data, members), shared, by_member };
            let call = call_of_members(matrix, batch, members, frame.result(1)?);
            cuda::product(&stream, call, weights, of_members(batch.y, members))?;
        }
        if at_once {
            break;
        }
    }
    Ok(())
}

fn gated(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let GatedCall { matrix, data, batch, out, .. } = GatedCall::decode(frame, member)?;
    let weights = Weights { data: region(data), shared: data.shape.is_empty(), by_member: false };
    let call = call(matrix, batch, frame.result(1)?);
    // SAFETY: decoding checked the types and the lengths.
    Ok(unsafe { cuda::gated(&stream(frame)?, call, weights, region(batch.y), region(out)) }?)
}

fn sampled(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let SampledCall { matrix, batch, out, adds, .. } = SampledCall::decode(frame, member)?;
    let call = call(matrix, batch, frame.result(1)?);
    // SAFETY: decoding checked the types and the lengths.
    Ok(unsafe { cuda::sampled(&stream(frame)?, call, region(batch.y), region(out), adds) }?)
}

fn update(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let UpdateCall { matrix, batch, weights, bounds } = UpdateCall::decode(frame, member)?;
    let call = call(matrix, batch, frame.result(1)?);
    // SAFETY: decoding checked the types and the lengths.
    Ok(unsafe {
        cuda::update(&stream(frame)?, call, region(batch.y), region(bounds), region(weights))
    }?)
}

/// All the members are the samples of one call.
fn rule(frame: Frame<'_>) -> Result<()> {
    let (text, Some(first)) = (frame.text("program")?, Member::all(frame)?.next()) else {
        return Err(Error::Invalid("a rule needs at least one member".into()).into());
    };
    let RuleCall { program, arrays, sums, matrix, batch, done, .. } =
        RuleCall::of(frame, first, Program::for_gpu(text)?, None)?;
    ensure!(!program.has_fields, "only the CPU takes records");
    let members = volume(first.shape);
    ensure!(members <= i32::MAX as usize, "a rule counts its members in 32 bits");
    let axes =
        |shape: &[i64]| Vec::from_iter(shape[..first.shape.len()].iter().map(|&n| n as usize));
    let (mut regions, mut layouts) = (Vec::new(), Vec::new());
    for (k, part) in arrays.iter().chain(&sums).enumerate() {
        let whole = match k.checked_sub(arrays.len()) {
            Some(sum) => frame.result(program.changed + sum)?,
            None if k < program.changed => frame.result(k)?,
            None => frame.operand(k)?,
        };
        regions.push(region(whole));
        layouts.push(ArrayLayout {
            width: part.width(),
            length: part.len(),
            members: axes(whole.shape),
        });
    }
    let source = RuleSource { program: text.into(), arrays: layouts, members: axes(first.shape) };
    let scratch = frame.result(program.changed + sums.len() + 1)?;
    // SAFETY: decoding checked the types and the lengths, for the first of these members.
    unsafe {
        let call = call_of_members(matrix, batch, members, scratch);
        Ok(cuda::rule(&stream(frame)?, call, source, &regions, region(done))?)
    }
}

fn rewire(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let call = RewireCall::decode(frame, member)?;
    let scratch = region(frame.result(if call.action.is_search() { 1 } else { 2 })?);
    // SAFETY: decoding checked the types and the lengths.
    Ok(unsafe { cuda::rewire(&stream(frame)?, call, region, scratch) }?)
}

fn advance(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let (call, scratch) = (AdvanceCall::decode(frame, member)?, region(frame.result(3)?));
    // SAFETY: decoding checked the types and the lengths.
    Ok(unsafe { cuda::advance(&stream(frame)?, call, region, scratch) }?)
}

fn procedural(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let (call, scratch) = (ProceduralCall::decode(frame, member)?, region(frame.result(1)?));
    // SAFETY: decoding checked the types and the lengths.
    Ok(unsafe { cuda::procedural(&stream(frame)?, call, region, scratch) }?)
}

fn append(frame: Frame<'_>, member: Member<'_>) -> Result<()> {
    let (call, scratch) = (AppendCall::decode(frame, member)?, region(frame.result(2)?));
    // SAFETY: decoding checked the types and the lengths.
    Ok(unsafe { cuda::append(&stream(frame)?, call, region, scratch) }?)
}

/// One member's call, as the kernels take it.
fn call(matrix: Oriented<'_>, batch: BatchBuffers<'_>, scratch: Buffer<'_>) -> Call {
    // SAFETY: it takes only the member that was decoded.
    unsafe { call_of_members(matrix, batch, 1, scratch) }
}

/// The call whose batch is the batches of so many `members`, one after another.
///
/// # Safety
/// `batch` is that of a member, and there are so many from that one on.
unsafe fn call_of_members(
    matrix: Oriented<'_>,
    batch: BatchBuffers<'_>,
    members: usize,
    scratch: Buffer<'_>,
) -> Call {
    let Oriented { route, inputs, outputs, entries, dtype, wide } = matrix;
    let BatchBuffers { x, binary, outer, inner, ring, .. } = batch;
    let signal = match x.element() {
        _ if !binary => Signal::numbers(dtype),
        Element::Float(events) => Signal::events(events),
        Element::I32 => Signal::I32,
        _ => Signal::BOOL,
    };
    // To the kernels, the inputs of arrivals are the cells of the ring, or else the bundles.
    let inputs = match route {
        Route::Arrival(bundles, _) => ring.map_or(bundles.indptr.len() - 1, |ring| ring.cells),
        _ => inputs,
    };
    let (outer, weight_size) = (outer * members, Element::Float(dtype).size());
    let arrivals = matrix.is_arrival();
    let shape = Shape { inputs, outputs, entries, outer, inner, weight_size, binary, arrivals };
    // SAFETY: by the caller's promise, and each member has its own part of these buffers.
    let all = |buffer| unsafe { of_members(buffer, members) };
    let ring = ring.map(|ring| cuda::RingRegions {
        steps: ring.steps,
        delays: region(ring.delays),
        now: all(ring.now),
        gate: all(ring.gate),
    });
    let (route, scratch) = (route.map(|&array| region(array)), region(scratch));
    Call { shape, dtype, wide, route, x: all(x), signal, ring, scratch }
}

/// # Safety
/// `first` is a member's part of a buffer that has so many `members` from that one on.
unsafe fn of_members(first: Buffer<'_>, members: usize) -> Region {
    let address = first.start(Memory::Device).addr() as u64;
    // SAFETY: by the caller's promise. XLA orders every reuse of a buffer after the work that its
    // handler enqueued.
    unsafe { Region::new(address, members * first.len() * first.width()) }
}

fn region(buffer: Buffer<'_>) -> Region {
    // SAFETY: it takes only the buffer itself.
    unsafe { of_members(buffer, 1) }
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
            destroy(api, error);
            return Err(
                Error::Device("a CUDA handler was called without a CUDA stream".into()).into()
            );
        }
        Ok(Stream::borrow(stream.stream.cast(), device.device_ordinal, mode)?)
    }
}
