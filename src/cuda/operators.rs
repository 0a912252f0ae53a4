//! The launches that make up each operator. All but rewiring take two for one vector.

use std::cell::RefCell;

use bytemuck::Zeroable;

use super::delays::groups;
use super::job::{Call, Job, Walk, Weights};
use super::modules::Kernel;
use super::params::{Address, Kind, Requests, Rows, Zeros, erase};
use super::region::Region;
use super::rule::{MOST_ARRAYS, RuleSource};
use super::stream::{Grid, Stream, launch};
use crate::Result;
use crate::calls::{Action, RewireCall};
use crate::error::ensure;
use crate::route::Route;
use crate::rule::Program;

/// The widest batch whose samples a lane goes through itself, along a pull or a list.
const FEW_SAMPLES: usize = 4;

/// `y = Σ weights·x`.
///
/// # Safety
/// See [`Call`].
pub(crate) unsafe fn product(
    stream: &Stream,
    call: Call,
    weights: Weights,
    y: Region,
) -> Result<()> {
    // SAFETY: by the caller's promise.
    let job = unsafe { Job::new(stream, call)? };
    let shape = call.shape;
    if let (Route::Dense { by_input }, true) = (call.route, shape.binary) {
        return job.dense(weights.data.address(), by_input, y);
    }
    let sums = job.sums(shape.sums_apart().then_some(job.scratch.y), y, shape.outputs);
    let (x, Walk { route, activity, warps }) = job.prepare(sums.zeros)?;
    let name = match route.kind {
        Kind::Pull | Kind::List if (1..=FEW_SAMPLES).contains(&shape.samples()) => "runs",
        Kind::Pull => "pull",
        _ => "scatter",
    };
    let (kernel, grid) = (job.by_both("product", name), Grid::warps(warps, activity.tiles));
    let product = job.product(weights, x, job.inputs(false), sums);
    // SAFETY: the parameters are as in kernels/product.cu.
    unsafe { launch!(stream, kernel, grid, route, activity, product)? };
    job.finish(sums, shape.is_staged())
}

/// `out = Σ weights·y` for the inputs that are active in the call's operand, and 0 for the others.
/// For arrivals, `out` is a ring of sums, which is added to.
///
/// # Safety
/// See [`Call`].
pub(crate) unsafe fn gated(
    stream: &Stream,
    call: Call,
    weights: Weights,
    y: Region,
    out: Region,
) -> Result<()> {
    // SAFETY: by the caller's promise.
    let job = unsafe { Job::new(stream, call)? };
    let (shape, mut spare, adds) = (call.shape, job.scratch.spare, call.ring.is_some());
    // The kernel goes through the samples one by one, so it does best if they come first.
    let as_given = shape.has_samples_first();
    let staged = shape.is_staged() && !as_given;
    let apart = (staged || shape.is_narrow()) && !adds;
    let apart = apart.then(|| spare.take(shape.sum_bytes(shape.inputs)));
    let sums = job.sums(apart.transpose()?, out, shape.inputs);
    let weights = Weights { data: stream.apart(weights.data, out, &mut spare)?, ..weights };
    let y = stream.apart(y, out, &mut spare)?;
    let zeros = if adds { Zeros::zeroed() } else { sums.zeros };
    let (_, Walk { route, activity, warps }) = job.prepare(zeros)?;
    let x = if staged { job.stage(y, shape.outputs, job.scratch.y)? } else { y.address() };
    let product = job.product(weights, x, job.inputs(as_given), sums);
    let of_x = shape.strides(shape.outputs, as_given);
    let (kernel, grid) = (job.by_both("product", "gated"), Grid::warps(warps, activity.tiles));
    // SAFETY: the parameters are as in kernels/product.cu.
    unsafe { launch!(stream, kernel, grid, route, activity, product, of_x)? };
    job.finish(sums, staged)
}

/// `out[slot] = Σ x·y`, or if it `adds`, `out[slot] += Σ x·y`.
///
/// # Safety
/// See [`Call`].
pub(crate) unsafe fn sampled(
    stream: &Stream,
    call: Call,
    y: Region,
    out: Region,
    adds: bool,
) -> Result<()> {
    // SAFETY: by the caller's promise.
    let mut job = unsafe { Job::new(stream, call)? };
    job.call.x = stream.apart(call.x, out, &mut job.scratch.spare)?;
    let y = stream.apart(y, out, &mut job.scratch.spare)?;
    if !adds {
        stream.clear(out)?;
    }
    let (x, Walk { route, activity, warps }) = job.prepare(Zeros::zeroed())?;
    // A dense row has consecutive outputs, which are read coalesced if the samples come first. And
    // a bundle seldom arrives in several samples at once, so transposing would gain nothing there.
    let shape = call.shape;
    let as_given =
        shape.has_samples_first() && matches!(call.route, Route::Dense { .. } | Route::Arrival(..));
    let y = if as_given { y.address() } else { job.stage(y, shape.outputs, job.scratch.y)? };
    let (of_x, of_y) = (job.inputs(false), shape.strides(shape.outputs, as_given));
    let (kernel, grid) = (job.by_both("sampled", "sampled"), Grid::warps(warps, 1));
    // SAFETY: the parameters are as in kernels/sampled.cu.
    unsafe { launch!(stream, kernel, grid, route, activity, x, of_x, y, of_y, out.address()) }
}

/// `weights = clip(weights + trace, bounds)` where `x` fired. All four have a row for each sample.
///
/// # Safety
/// See [`Call`].
pub(crate) unsafe fn update(
    stream: &Stream,
    call: Call,
    trace: Region,
    bounds: Region,
    weights: Region,
) -> Result<()> {
    // SAFETY: by the caller's promise.
    let job = unsafe { Job::new(stream, call)? };
    let mut spare = job.scratch.spare;
    let trace = stream.apart(trace, weights, &mut spare)?.address();
    let bounds = stream.apart(bounds, weights, &mut spare)?.address();
    let (_, Walk { route, activity, warps }) = job.prepare(Zeros::zeroed())?;
    let (kernel, grid) = (job.by_both("update", "update"), Grid::warps(warps, activity.tiles));
    // SAFETY: the parameters are as in kernels/update.cu.
    unsafe { launch!(stream, kernel, grid, route, activity, trace, bounds, weights.address()) }
}

/// Runs a rule on the synapses of the active inputs. The call's samples are its members.
///
/// `failed` is an `f32`. If the program requires anything, it becomes 0 if that holds, and else
/// above 0.
///
/// # Safety
/// See [`Call`]. The `arrays` are laid out as the `source` says, and each that the program reads by
/// slot has an element for every entry. The last are its sums, which have one for every output.
pub(crate) unsafe fn rule(
    stream: &Stream,
    call: Call,
    source: RuleSource,
    arrays: &[Region],
    failed: Region,
) -> Result<()> {
    ensure!(arrays.len() <= MOST_ARRAYS, "a rule takes at most {MOST_ARRAYS} arrays");
    let program = Program::for_gpu(&source.program)?;
    // SAFETY: by the caller's promise.
    let mut job = unsafe { Job::new(stream, call)? };
    let (changed, spare) = (&arrays[..program.changed], RefCell::new(job.scratch.spare));
    let apart = |&array: &Region| {
        let copied = |array, &state| stream.apart(array, state, &mut spare.borrow_mut());
        changed.iter().try_fold(array, copied)
    };
    job.call.route = call.route.try_map(apart)?;
    // A state that is only read may be the memory of one that changes. That does no harm, since one
    // thread reads a slot of every state before it writes that slot, unless the program scatters.
    let address = |(k, array): (usize, &Region)| {
        let is_safe = k < program.changed || program.states.contains(&k) && !program.scatters;
        Ok(if is_safe { *array } else { apart(array)? }.address())
    };
    let all = arrays.iter().enumerate().map(address).chain([Ok(failed.address())]);
    let mut addresses = all.collect::<Result<Vec<Address>>>()?;

    // The first launch can clear one array. The flag matters only if the program can set it.
    let flag = program.may_fail().then_some(failed);
    let mut cleared = arrays[program.arrays..].iter().copied().chain(flag);
    let zeros = job.scratch.header.zeros(cleared.next().unwrap_or(failed));
    cleared.try_for_each(|region| stream.clear(region))?;
    let (_, Walk { route, activity, warps }) = job.prepare(zeros)?;
    let (firsts, neurons) = match job.call.route {
        Route::Arrival(_, firsts) if program.reads_inputs => {
            (firsts.address(), groups(firsts, call.wide))
        }
        _ => (0, 0),
    };
    let kernel = Kernel { rule: Some(source), ..Kernel::by_index("rule", "rule", call.wide) };
    let addresses = addresses.as_mut_ptr().cast();
    let params = &mut [addresses, erase(&route), erase(&activity), erase(&firsts), erase(&neurons)];
    // SAFETY: the parameters are as in kernels/rule.cu, with as many addresses as the source has.
    unsafe { stream.launch(kernel, Grid::warps(warps, activity.tiles), params) }
}

/// Serves the requests in order, and unless it only searches, changes `groups.indices` in place.
///
/// # Safety
/// `rows`, `cols` and `slots` are equally long, and `indptr` is not empty.
pub(crate) unsafe fn rewire<T>(
    stream: &Stream,
    call: RewireCall<T>,
    region: impl Fn(T) -> Region,
    mut scratch: Region,
) -> Result<()> {
    let RewireCall { groups, rows, cols, slots, columns, action, wide } = call;
    let [indices, indptr, rows, cols, slots] =
        [groups.indices, groups.indptr, rows, cols, slots].map(region);
    let length = |array: Region| array.bytes() / if wide { 8 } else { 4 };
    let mut apart = |array: Region| match action.is_search() {
        true => Ok(array.address()),
        false => stream.apart(array, indices, &mut scratch).map(Region::address),
    };
    let matrix = Rows {
        indices: indices.address(),
        indptr: apart(indptr)?,
        rows: length(indptr) - 1,
        columns,
        entries: length(indices),
    };
    let requests = Requests {
        rows: apart(rows)?,
        columns: apart(cols)?,
        slots: slots.address(),
        count: length(slots),
        action: action as usize,
    };
    let (name, warps) = match action {
        Action::Scan => ("scan", requests.count),
        Action::Bisect => ("bisect", requests.count.div_ceil(32)),
        // Every warp looks through all the requests, so each should find several of its own.
        _ => ("rewire", matrix.rows.min(requests.count.div_ceil(8))),
    };
    let (kernel, grid) = (Kernel::by_index("rewire", name, wide), Grid::warps(warps, 1));
    // SAFETY: the parameters are as in kernels/rewire.cu.
    unsafe { launch!(stream, kernel, grid, matrix, requests) }
}
