//! The handlers for the CPU: they view XLA's buffers as slices and run the kernels on them.

use bytemuck::Pod;
use ndarray::{ArrayView2, ArrayView3, ArrayViewMut2, ArrayViewMut3, Axis, Ix3};

use super::call::{Batch, Gated, Matrix, Member, Product, Rewire, Sampled, Update};
use super::counts::CountsCall;
use super::cpu_delays::{advance, arrivals, pairs};
use super::delays::{Advance, Arrivals};
use super::float_mode::KeepSubnormals;
use super::frame::{Buffer, Element, Frame, Memory, serve};
use super::procedural::ProceduralCall;
use super::rule::{Cause, Rule};
use super::slices::{read, read_apart, read_apart_from_all, write};
use super::spike_log::AppendCall;
use super::{Handler, sys};
use crate::cpu::{self, Cpu, Operand, SlotWeights, or_unwind};
use crate::element::with_weight;
use crate::matrix::memory;
use crate::route::Groups;
use crate::{Index, Result, Threads, Weight};

/// Defines a handler that decodes a `$Call` and passes it to `$run`.
macro_rules! handler {
    ($Call:ident, |$cpu:pat_param, $call:ident| $run:expr) => {{
        unsafe extern "C" fn handler(
            frame: *mut sys::XLA_FFI_CallFrame,
        ) -> *mut sys::XLA_FFI_Error {
            let run = |frame: Frame<'_>| -> Result<()> {
                let ($cpu, _mode) = (Cpu::new(Threads::global()?)?, KeepSubnormals::new());
                for member in Member::all(frame)? {
                    let $call = $Call::decode(frame, member)?;
                    $run;
                }
                Ok(())
            };
            // SAFETY: only XLA calls a handler, and this one is registered for the CPU.
            unsafe { serve(frame, Memory::Host, 0, run) }
        }
        handler
    }};
}

/// Calls `$run` with the weight and index types of the call's matrix.
macro_rules! typed {
    ($run:ident($cpu:ident, $call:ident)) => {
        typed!($run($cpu, $call), $call.matrix)
    };
    ($run:ident($cpu:ident, $call:ident), $types:expr) => {
        with_weight!($types.dtype, W => match $types.wide {
            false => $run::<W, i32>($cpu, $call),
            true => $run::<W, i64>($cpu, $call),
        })
    };
}

/// Each operator's name and handler.
pub(crate) const HANDLERS: [(&str, Handler); 11] = [
    ("product", handler!(Product, |cpu, call| typed!(product(cpu, call)))),
    ("gated", handler!(Gated, |cpu, call| typed!(gated(cpu, call)))),
    ("sampled", handler!(Sampled, |cpu, call| typed!(sampled(cpu, call)))),
    ("update", handler!(Update, |cpu, call| typed!(update(cpu, call)))),
    (
        "rewire",
        handler!(Rewire, |_, call| if call.wide {
            rewire::<i64>(call)
        } else {
            rewire::<i32>(call)
        }),
    ),
    (
        "advance",
        handler!(Advance, |cpu, call| if call.wide {
            advance::<i64>(cpu, call)
        } else {
            advance::<i32>(cpu, call)
        }),
    ),
    ("arrivals", handler!(Arrivals, |cpu, call| typed!(arrivals(cpu, call), call))),
    ("procedural", handler!(ProceduralCall, |cpu, call| call.run(cpu))),
    ("append", handler!(AppendCall, |_, call| call.run())),
    ("counts", handler!(CountsCall, |cpu, call| call.run(cpu))),
    (
        "rule",
        handler!(Rule, |cpu, call| match call.wide {
            false => rule::<i32>(cpu, &call)?,
            true => rule::<i64>(cpu, &call)?,
        }),
    ),
];

fn product<W: Weight, I: Index>(cpu: Cpu<'_>, Product { matrix, data, batch }: Product<'_>) {
    let route = matrix.route.map(|&array| read::<I>(array));
    // SAFETY: `y` is the result, and decoding checked that it overlaps no operand.
    for_each_slab(batch, matrix.outputs, unsafe { write::<W>(batch.y) }, |slab, y| {
        cpu::product(cpu, route, weights(data), &operand(cpu, batch, matrix, slab), y)
    });
}

fn gated<W: Weight, I: Index>(cpu: Cpu<'_>, call: Gated<'_>) {
    let Gated { matrix, reverse, data, batch, out } = call;
    let routes = [matrix.route, reverse].map(|route| route.map(|&array| read::<I>(array)));
    let x = slabs::<W>(batch, batch.y, matrix.outputs);
    // SAFETY: `out` is the result, and decoding checked that it overlaps no operand.
    for_each_slab(batch, matrix.inputs, unsafe { write::<W>(out) }, |slab, y| {
        let gate = operand(cpu, batch, matrix, slab);
        cpu::gated(cpu, routes, weights(data), &gate, x.index_axis(Axis(0), slab), y)
    });
}

fn sampled<W: Weight, I: Index>(cpu: Cpu<'_>, Sampled { matrix, batch, out, adds }: Sampled<'_>) {
    let arrays = matrix.route.map(|&array| read_apart::<I>(array, out));
    let kernel = if adds { cpu::accumulate } else { cpu::sampled };
    let run = |out: &mut [W]| {
        let y = slabs::<W>(batch, batch.y, matrix.outputs);
        let slabs = y.outer_iter().enumerate();
        let batches = slabs.map(|(k, y)| (operand(cpu, batch, matrix, k), y));
        let batches = or_unwind(memory::collect(batches));
        kernel(cpu, arrays.map(|array| &**array), &batches, out);
    };
    if batch.x.overlaps(out) || batch.y.overlaps(out) {
        let mut copy = or_unwind(memory::copy(read(out)));
        run(&mut copy);
        // SAFETY: nothing is read any more.
        unsafe { write(out) }.copy_from_slice(&copy);
    } else {
        // SAFETY: all that is read lies apart from `out`.
        run(unsafe { write(out) });
    }
}

fn update<W: Weight, I: Index>(cpu: Cpu<'_>, call: Update<'_>) {
    let Update { matrix, members, spikes, .. } = call;
    let batch = Batch { x: spikes, y: call.trace, binary: true, outer: members, inner: 1 };
    let spikes = operand::<W>(cpu, batch, matrix, 0);
    let (trace, bounds) =
        (read_apart(call.trace, call.weights), read_apart(call.bounds, call.weights));
    let arrays = matrix.route.map(|&array| read_apart::<I>(array, call.weights));
    // SAFETY: the spikes are bits by now, and all else that is read lies apart from the weights.
    let weights = unsafe { write::<W>(call.weights) };
    for (member, weights) in weights.chunks_exact_mut(matrix.entries.max(1)).enumerate() {
        let trace = &trace[member * matrix.outputs..][..matrix.outputs];
        let bounds = bounds.as_chunks().0[member];
        cpu::update(
            cpu,
            arrays.map(|array| &**array),
            weights,
            &spikes.sample(member),
            trace,
            bounds,
        );
    }
}

fn rule<I: Index>(cpu: Cpu<'_>, call: &Rule<'_>) -> Result<()> {
    let (program, outputs) = (&*call.program, call.outputs);
    let apart = |array| read_apart_from_all::<I>(array, call.changed());
    let run = |arrays: &[cpu::rule::SharedArray<'_>]| {
        let rule = cpu::rule::LearningRule { program, arrays, outputs };
        match call.cause {
            Cause::Firing { spikes, matrix } => {
                let batch = Batch { x: spikes, y: spikes, binary: true, outer: 1, inner: 1 };
                let route = matrix.route.map(|&array| apart(array));
                rule.on_spikes(cpu, route.map(|array| &**array), &operand(cpu, batch, matrix, 0));
            }
            Cause::Arrival { arrived, bundles, firsts } => {
                let [indices, indptr, firsts] =
                    [bundles.indices, bundles.indptr, firsts].map(apart);
                let bundles = Groups { indices: &*indices, indptr: &*indptr };
                let found = cpu::Arrivals::new(cpu, bundles, &pairs(read(arrived)));
                rule.on_arrival(cpu, &found, &firsts);
            }
        }
    };
    // SAFETY: `done` is written before anything else is looked at. The events have been copied by
    // the time that the states change, and the index arrays lie apart from those.
    unsafe {
        write::<f32>(call.done)[0] = 0.0;
        call.with_arrays(run)
    }
}

fn rewire<I: Index + From<i8>>(call: Rewire<'_>) {
    let [indptr, rows, cols] = [call.groups.indptr, call.rows, call.cols]
        .map(|array| read_apart::<I>(array, call.groups.indices));
    // SAFETY: these are two results, and all that is read lies apart from both.
    let (indices, slots) = unsafe { (write(call.groups.indices), write(call.slots)) };
    let requests = rows.iter().copied().zip(cols.iter().copied());
    cpu::rewire(indices, &indptr, call.columns, call.remove, requests, slots);
}

const CHECKED: &str = "decoding checked the shape";

fn shape(batch: Batch<'_>, neurons: usize) -> Ix3 {
    Ix3(batch.outer, neurons, batch.inner)
}

/// The axes of [`shape`] as slabs × samples × neurons. A slab is contiguous, in either order.
fn order(batch: Batch<'_>) -> [usize; 3] {
    if batch.inner == 1 { [2, 0, 1] } else { [0, 2, 1] }
}

fn slabs<'a, T: Pod>(batch: Batch<'a>, buffer: Buffer<'a>, neurons: usize) -> ArrayView3<'a, T> {
    ArrayView3::from_shape(shape(batch, neurons), read(buffer))
        .expect(CHECKED)
        .permuted_axes(order(batch))
}

/// Calls `work` on each slab of a result that is not empty, with the slab's number.
fn for_each_slab<W>(
    batch: Batch<'_>,
    neurons: usize,
    result: &mut [W],
    work: impl Fn(usize, ArrayViewMut2<'_, W>),
) {
    let all = ArrayViewMut3::from_shape(shape(batch, neurons), result).expect(CHECKED);
    let mut all = all.permuted_axes(order(batch));
    all.outer_iter_mut().enumerate().filter(|(_, y)| !y.is_empty()).for_each(|(k, y)| work(k, y));
}

fn weights<W: Weight>(data: Buffer<'_>) -> SlotWeights<'_, W> {
    if data.shape.is_empty() {
        SlotWeights::Same(read(data)[0])
    } else {
        SlotWeights::Each(read(data))
    }
}

/// One slab of `batch.x`.
fn operand<'a, W: Weight>(
    cpu: Cpu<'_>,
    batch: Batch<'a>,
    matrix: Matrix<'_>,
    slab: usize,
) -> Operand<'a, W> {
    fn view<'a, T: Pod>(batch: Batch<'a>, neurons: usize, slab: usize) -> ArrayView2<'a, T> {
        slabs(batch, batch.x, neurons).index_axis_move(Axis(0), slab)
    }
    let neurons = matrix.inputs;
    match batch.x.element {
        _ if !batch.binary => Operand::values(cpu, view(batch, neurons, slab)),
        Element::Float(dtype) => {
            with_weight!(dtype, E => Operand::events(cpu, view::<E>(batch, neurons, slab)))
        }
        Element::I32 => Operand::events(cpu, view::<i32>(batch, neurons, slab)),
        _ => Operand::events(cpu, view::<u8>(batch, neurons, slab)),
    }
}
