//! These are the handlers for the CPU. Each views XLA's buffers as slices, and runs a kernel on them.

use super::call::{CpuAdvanceCall, GatedCall, ProductCall, SampledCall, UpdateCall};
use super::counts::CountsCall;
use super::decode::Member;
use super::float_mode::KeepSubnormals;
use super::frame::{Buffer, Frame, Memory, Result, serve};
use super::memo::Memo;
use super::pool::XlaPool;
use super::rule::{CpuRuleCall, RuleCall, TransmitCall};
use super::samples::{part, part_mut};
use super::slices::{read, read_apart, read_apart_from_all, write};
use super::{Handler, sys};
use crate::calls::{Action, AppendCall, ProceduralCall, RewireCall};
use crate::cpu::rule::{Received, Record};
use crate::cpu::{self, Arrivals, Arrived, Cpu, Flight, SlotWeights, Timing, or_unwind};
use crate::element::with_weight;
use crate::matrix::memory;
use crate::route::{Groups, Route};
use crate::{Index, Threads, Weight};

type HostRewireCall<'a> = RewireCall<Buffer<'a>>;
type HostProceduralCall<'a> = ProceduralCall<Buffer<'a>>;
type HostAppendCall<'a> = AppendCall<Buffer<'a>>;

/// Defines a handler that decodes a `$Call` and passes it to `$run`.
macro_rules! handler {
    ($Call:ident, |$cpu:pat_param, $call:ident| $run:expr) => {{
        unsafe extern "C" fn handler(
            frame: *mut sys::XLA_FFI_CallFrame,
        ) -> *mut sys::XLA_FFI_Error {
            thread_local!(static MEMO: Memo<Option<$Call<'static>>> = const { Memo::new() });
            let run = |frame: Frame<'_>| -> Result<()> {
                let (pool, _mode) = (XlaPool::of(frame), KeepSubnormals::new());
                let $cpu = Cpu::new(Threads::global()?)?.with_lender(&pool);
                let run = |$call: &$Call<'_>| -> Result<()> {
                    $run;
                    Ok(())
                };
                // A call with members is not remembered, since they may be very many.
                let decode = |frame| Member::only(frame)?.map(|one| $Call::decode(frame, one)).transpose();
                let run_all = |only: &Option<$Call<'static>>| match only {
                    Some(call) => run(call),
                    None => Member::all(frame)?.try_for_each(|one| run(&$Call::decode(frame, one)?)),
                };
                // SAFETY: a call holds buffers, numbers and a parsed program, and no kernel keeps
                // what it is given.
                MEMO.with(|memo| unsafe { memo.with(frame, decode, run_all) })
            };
            // SAFETY: only XLA calls a handler, and this one is registered for the CPU.
            unsafe { serve(frame, Memory::Host, 0, run) }
        }
        handler
    }};
}

/// Calls `$run` with the index type of a call, after any other types that are given.
macro_rules! indexed {
    ($wide:expr, $run:ident$(<$W:ty>)?($($argument:expr),*)) => {
        if $wide { $run::<$($W,)? i64>($($argument),*) } else { $run::<$($W,)? i32>($($argument),*) }
    };
}

/// Calls `$run` with the weight and index types of the call's matrix.
macro_rules! typed {
    ($run:ident($cpu:ident, $call:ident)) => {
        with_weight!($call.matrix.dtype, W => indexed!($call.matrix.wide, $run<W>($cpu, $call)))
    };
}

/// Each operator's name and handler.
pub(crate) const HANDLERS: [(&str, Handler); 11] = [
    ("product", handler!(ProductCall, |cpu, call| typed!(product(cpu, call)))),
    ("gated", handler!(GatedCall, |cpu, call| typed!(gated(cpu, call)))),
    ("sampled", handler!(SampledCall, |cpu, call| typed!(sampled(cpu, call)))),
    ("update", handler!(UpdateCall, |cpu, call| typed!(update(cpu, call)))),
    (
        "rule",
        handler!(CpuRuleCall, |cpu, call| indexed!(
            call.matrix.wide,
            rule(cpu, call, None, &mut [])
        )?),
    ),
    ("rewire", handler!(HostRewireCall, |cpu, call| indexed!(call.wide, rewire(cpu, call)))),
    ("advance", handler!(CpuAdvanceCall, |cpu, both| indexed!(both.call.wide, advance(cpu, both)))),
    ("transmit", handler!(TransmitCall, |cpu, call| transmit(cpu, call)?)),
    ("procedural", handler!(HostProceduralCall, |cpu, call| call.run(cpu))),
    ("append", handler!(HostAppendCall, |cpu, call| call.run(cpu))),
    ("counts", handler!(CountsCall, |cpu, call| call.run(cpu))),
];

fn product<W: Weight, I: Index>(cpu: Cpu<'_>, ProductCall { matrix, data, batch }: &ProductCall) {
    // SAFETY: `y` is the result, and decoding checked that it overlaps no operand.
    let y = unsafe { write::<W>(batch.y) };
    match matrix.route.map(|&array| read::<I>(array)) {
        Route::Arrival(bundles, firsts) => {
            batch.for_each_arrival(cpu, bundles, firsts, batch.y, |k, arrivals, ring| {
                arrivals.product(read(*data), batch.values(ring, k), part_mut(y, k, batch.outer))
            })
        }
        route if batch.outer * batch.inner == 1 => cpu::product_of_one(
            cpu,
            route,
            weights(*data),
            &batch.operand(cpu, matrix.inputs, 0),
            y,
        ),
        route => batch.for_each_slab(matrix.outputs, y, |k, y| {
            cpu::product(cpu, route, weights(*data), &batch.operand(cpu, matrix.inputs, k), y)
        }),
    }
}

fn gated<W: Weight, I: Index>(cpu: Cpu<'_>, call: &GatedCall<'_>) {
    let GatedCall { ref matrix, reverse, data, ref batch, out } = *call;
    let arrays = matrix.route.map(|&array| read_apart::<I>(array, out));
    let route = arrays.map(|array| &**array);
    if let Route::Arrival(bundles, firsts) = route {
        let (data, y) = (read_apart::<W>(data, out), read_apart(batch.y, out));
        return batch.for_each_arrival(cpu, bundles, firsts, out, |k, arrivals, ring| {
            // SAFETY: `out` is the result, and all that is read lies apart from it.
            let totals = part_mut(unsafe { write(out) }, k, batch.outer);
            let ring = ring.expect("decoding found a ring");
            arrivals.gather(&data, (ring, totals), part(&y, k, batch.outer))
        });
    }
    let routes = [route, reverse.map(|&array| read::<I>(array))];
    // SAFETY: `out` is the result, and decoding checked that it overlaps no operand.
    batch.for_each_slab(matrix.inputs, unsafe { write::<W>(out) }, |k, out| {
        let (gate, y) =
            (batch.operand(cpu, matrix.inputs, k), batch.slab(batch.y, matrix.outputs, k));
        cpu::gated(cpu, routes, weights(data), &gate, y, out)
    });
}

fn sampled<W: Weight, I: Index>(cpu: Cpu<'_>, call: &SampledCall<'_>) {
    let SampledCall { ref matrix, reverse, ref batch, out, adds } = *call;
    let arrays = matrix.route.map(|&array| read_apart::<I>(array, out));
    let run = |total: &mut [W]| match arrays.map(|array| &**array) {
        Route::Arrival(bundles, firsts) => {
            batch.for_each_arrival(cpu, bundles, firsts, out, |k, arrivals, ring| {
                let y = part(read(batch.y), k, batch.outer);
                arrivals.accumulate(total, batch.values(ring, k), y)
            })
        }
        route => {
            let pair =
                |k| (batch.operand(cpu, matrix.inputs, k), batch.slab(batch.y, matrix.outputs, k));
            let slabs = or_unwind(memory::collect((0..batch.slabs()).map(pair)));
            match reverse.map(|reverse| reverse.map(|&array| read_apart::<I>(array, out))) {
                _ if !adds => cpu::sampled(cpu, route, &slabs, total),
                None => cpu::accumulate(cpu, route, &slabs, total),
                Some(reverse) => {
                    let routes = [route, reverse.map(|array| &**array)];
                    cpu::accumulate_from_either(cpu, routes, &slabs, total)
                }
            }
        }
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

fn update<W: Weight, I: Index>(cpu: Cpu<'_>, call: &UpdateCall<'_>) {
    let UpdateCall { ref matrix, ref batch, weights, bounds } = *call;
    let (trace, bounds) = (read_apart::<W>(batch.y, weights), read_apart(bounds, weights));
    let arrays = matrix.route.map(|&array| read_apart::<I>(array, weights));
    let sample = |k| {
        // SAFETY: the events have been copied by now, and all else that is read lies apart from the
        // weights. One sample's are used at a time.
        let weights = part_mut(unsafe { write::<W>(weights) }, k, batch.outer);
        (weights, part(&trace, k, batch.outer), bounds.as_chunks().0[k])
    };
    match arrays.map(|array| &**array) {
        Route::Arrival(bundles, firsts) => {
            batch.for_each_arrival(cpu, bundles, firsts, weights, |k, arrivals, _| {
                let (weights, trace, bounds) = sample(k);
                arrivals.update(weights, trace, bounds)
            })
        }
        route => {
            let spikes = batch.operand::<W>(cpu, matrix.inputs, 0);
            for k in (0..batch.outer).filter(|_| matrix.entries > 0) {
                let (weights, trace, bounds) = sample(k);
                cpu::update(cpu, route, weights, &spikes.sample(k), trace, bounds);
            }
        }
    }
}

/// The bundles that have `arrived` are found from the call, unless they are given.
fn rule<I: Index>(
    cpu: Cpu<'_>,
    call: &CpuRuleCall<'_>,
    arrived: Option<Arrived>,
    records: &mut [Record],
) -> Result<()> {
    let RuleCall { program, matrix, batch, sums, done, .. } = call;
    let cpu = program.threads(cpu);
    let run = |arrays: &[cpu::rule::SharedArray<'_>]| {
        let rule = cpu::rule::LearningRule { program, arrays, outputs: matrix.outputs };
        let route = matrix.route.map(|&array| read_apart_from_all::<I>(array, &call.aliased));
        match route.map(|array| &**array) {
            Route::Arrival(bundles, firsts) => {
                let arrived = arrived.unwrap_or_else(|| batch.arrived_in(cpu, 0, &call.aliased));
                // SAFETY: these are results, and decoding checked that they overlap nothing.
                let sums = sums.iter().map(|&sums| unsafe {
                    if sums.width() == 8 {
                        Received::F64(write(sums))
                    } else {
                        Received::F32(write(sums))
                    }
                });
                let arrivals = Arrivals::new(cpu, bundles, firsts, arrived);
                rule.on_arrival(cpu, &arrivals, records, &mut Vec::from_iter(sums))
            }
            route => rule.on_spikes(cpu, route, &batch.operand(cpu, matrix.inputs, 0)),
        }
    };
    // SAFETY: `done` is written before anything else is looked at. The events have been copied by
    // the time that the states change, and the index arrays lie apart from those.
    unsafe {
        write::<f32>(*done)[0] = 0.0;
        call.with_arrays(run)
    }
}

fn transmit(
    cpu: Cpu<'_>,
    TransmitCall { advance: first, records, rule: then }: &TransmitCall<'_>,
) -> Result<()> {
    let arrived = indexed!(first.call.wide, advance(cpu, first));
    // SAFETY: they are a result, and decoding checked that they overlap nothing but their operand.
    let records = records.map_or(&mut [][..], |records| unsafe { write::<f32>(records) });
    indexed!(then.matrix.wide, rule(cpu, then, arrived, records.as_chunks_mut().0))
}

fn rewire<I: Index + From<i8>>(cpu: Cpu<'_>, call: &HostRewireCall<'_>) {
    if call.action.is_search() {
        let [indices, indptr, rows, cols] =
            [call.groups.indices, call.groups.indptr, call.rows, call.cols].map(read::<I>);
        let (groups, sorted) = (Groups { indices, indptr }, call.action == Action::Bisect);
        // SAFETY: it is the result, and decoding checked that it overlaps no operand.
        let slots = unsafe { write(call.slots) };
        return cpu::find(cpu, groups, call.columns, sorted, [rows, cols], slots);
    }
    let [indptr, rows, cols] = [call.groups.indptr, call.rows, call.cols]
        .map(|array| read_apart::<I>(array, call.groups.indices));
    // SAFETY: these are two results, and all that is read lies apart from both.
    let (indices, slots) = unsafe { (write(call.groups.indices), write(call.slots)) };
    cpu::rewire(indices, &indptr, call.columns, call.action, [&rows, &cols], slots);
}

/// Returns what arrived in the last sample.
fn advance<I: Index>(
    cpu: Cpu<'_>,
    CpuAdvanceCall { call, notice }: &CpuAdvanceCall<'_>,
) -> Option<Arrived> {
    let timing = Timing::<I> {
        delays: read(call.delays),
        firsts: read(call.firsts),
        buffers: read(call.buffers),
    };
    let (samples, mut last) = (call.now.len(), None);
    // SAFETY: these are four results. Decoding checked that they lie apart from all else.
    let (cursors, soonest, bits, notice) =
        unsafe { (write(call.cursors), write(call.soonest), write(call.arrived), write(*notice)) };
    for (k, &now) in read::<u16>(call.now).iter().enumerate() {
        let flight = Flight {
            cursors: part_mut(cursors, k, samples),
            soonest: part_mut(soonest, k, samples),
            arrived: part_mut(bits, k, samples),
        };
        let arrived = cpu::advance(cpu, timing, now, part(read(call.spikes), k, samples), flight);
        last.insert(arrived).write_notice(part_mut(notice, k, samples));
    }
    last
}

fn weights<W: Weight>(data: Buffer<'_>) -> SlotWeights<'_, W> {
    if data.shape.is_empty() {
        SlotWeights::Same(read(data)[0])
    } else {
        SlotWeights::Each(read(data))
    }
}
