//! The launches that make up each operator.
//!
//! All but rewiring take two for one vector. `prepare` clears the sums, turns the operand into
//! bits, and lists the pieces of the rows that have work. One kernel then deals those out to warps.

use std::cell::RefCell;

use bytemuck::Zeroable;

use super::delays::{RingRegions, groups, list_arrivals};
use super::modules::Kernel;
use super::params::{
    self, Activity, Address, Axes, Candidates, Dense, Inputs, Kind, OperandParam, Pieces, Product,
    Requests, Rounding, Rows, Signal, Zeros, erase,
};
use super::region::Region;
use super::rule::{MOST_ARRAYS, RuleSource};
use super::scratch::{ScratchParts, Shape};
use super::stream::{BLOCK, Grid, Stream, WARP, launch};
use crate::calls::RewireCall;
use crate::error::ensure;
use crate::route::{Groups, Route};
use crate::rule::Program;
use crate::{Dtype, Result};

/// The outputs of a block in `kernels/dense.cu`.
const STRIP: usize = 4 * BLOCK;
/// The widest batch whose samples a lane goes through itself, along a pull or a list.
const FEW_SAMPLES: usize = 4;
/// The most neighbouring pieces that go to one warp, which in a hub are all long.
const MOST_NEIGHBOURS: usize = 8;

/// A matrix and a batch on its inputs.
///
/// # Safety
/// A function that takes a call relies on its `shape` and types: they must be those of its regions,
/// and of the regions that are passed beside it. The contents of index arrays may be anything.
#[derive(Clone, Copy)]
pub(crate) struct Call {
    pub(crate) shape: Shape,
    pub(crate) dtype: Dtype,
    /// Whether indices are `i64` rather than `i32`.
    pub(crate) wide: bool,
    pub(crate) route: Route<Region>,
    pub(crate) x: Region,
    pub(crate) signal: Signal,
    /// Along arrivals, it is there if the inputs are the cells of a ring.
    pub(crate) ring: Option<RingRegions>,
    /// At least [`scratch_bytes`](super::scratch_bytes), which is checked.
    pub(crate) scratch: Region,
}

/// The weights of a product.
#[derive(Clone, Copy)]
pub(crate) struct Weights {
    pub(crate) data: Region,
    /// Whether there is one for all synapses.
    pub(crate) shared: bool,
    /// Whether each sample has its own. Only a product along a route by input takes such.
    pub(crate) by_member: bool,
}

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
/// `failed` is an `f32`, which becomes 0 if all that the program requires holds, and else above 0.
///
/// # Safety
/// See [`Call`]. The `arrays` are laid out as the `source` says, and each that the program reads by
/// slot has an element for every entry.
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
    // thread reads a slot of every state before it writes that slot.
    let address = |(k, array): (usize, &Region)| {
        Ok(if program.states.contains(&k) { *array } else { apart(array)? }.address())
    };
    let all = arrays.iter().enumerate().map(address).chain([Ok(failed.address())]);
    let mut addresses = all.collect::<Result<Vec<Address>>>()?;

    let (_, Walk { route, activity, warps }) = job.prepare(job.scratch.header.zeros(failed))?;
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

/// Serves the requests in order, and changes `groups.indices` in place.
///
/// # Safety
/// `rows`, `cols` and `slots` are equally long, and `indptr` is not empty.
pub(crate) unsafe fn rewire<T>(
    stream: &Stream,
    call: RewireCall<T>,
    region: impl Fn(T) -> Region,
    mut scratch: Region,
) -> Result<()> {
    let RewireCall { groups, rows, cols, slots, columns, remove, wide } = call;
    let [indices, indptr, rows, cols, slots] =
        [groups.indices, groups.indptr, rows, cols, slots].map(region);
    let length = |array: Region| array.bytes() / if wide { 8 } else { 4 };
    let mut apart = |array| stream.apart(array, indices, &mut scratch).map(Region::address);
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
        remove: remove.into(),
    };
    let kernel = Kernel::by_index("rewire", "rewire", wide);
    // Every warp looks through all the requests, so each should find several of its own.
    let grid = Grid::warps(matrix.rows.min(requests.count.div_ceil(8)), 1);
    // SAFETY: the parameters are as in kernels/rewire.cu.
    unsafe { launch!(stream, kernel, grid, matrix, requests) }
}

/// What a kernel needs to visit the synapses of the active inputs.
struct Walk {
    route: params::RouteParam,
    activity: Activity,
    /// How many warps it could keep busy.
    warps: usize,
}

/// Where a result of `neurons` by samples is added up.
#[derive(Clone, Copy)]
struct Sums {
    zeros: Zeros,
    /// What the launch that adds does to finish them.
    rounding: Rounding,
    /// The result, if it takes another launch to make.
    unfinished: Option<Address>,
    neurons: usize,
}

/// A call that is known to be sound, and the steps that operators share.
struct Job<'a> {
    stream: &'a Stream,
    call: Call,
    scratch: ScratchParts,
}

impl<'a> Job<'a> {
    /// # Safety
    /// See [`Call`].
    unsafe fn new(stream: &'a Stream, call: Call) -> Result<Self> {
        Ok(Self { stream, scratch: ScratchParts::divide(call.scratch, call.shape)?, call })
    }

    fn by_weight(&self, source: &'static str, name: &'static str) -> Kernel {
        Kernel { weight: Some(self.call.dtype), ..Kernel::untyped(source, name) }
    }

    fn by_both(&self, source: &'static str, name: &'static str) -> Kernel {
        Kernel { wide: Some(self.call.wide), ..self.by_weight(source, name) }
    }

    /// Where an array has the inputs' values. Along arrivals its samples always come first.
    fn inputs(&self, samples_first: bool) -> Inputs {
        let Call { shape, ring, .. } = self.call;
        let strides = shape.strides(shape.inputs, samples_first || shape.arrivals);
        let (now, steps) = ring.map_or((0, 1), |ring| (ring.now.address(), ring.steps));
        Inputs { strides, now, steps, neurons: shape.inputs / steps }
    }

    fn product(&self, weights: Weights, x: Address, inputs: Inputs, sums: Sums) -> Product {
        let Weights { data, shared, by_member } = weights;
        let each = if shared { 1 } else { self.call.shape.entries };
        Product {
            weights: data.address(),
            weight_stride: usize::from(!shared),
            member_stride: if by_member { each } else { 0 },
            x,
            inputs,
            sums: sums.zeros.words,
            rounding: sums.rounding,
        }
    }

    /// The sums for `y`, which lie `apart` from it or else in it.
    fn sums(&self, apart: Option<Region>, y: Region, neurons: usize) -> Sums {
        let zeros = self.scratch.header.zeros(apart.unwrap_or(y));
        let (mut rounding, mut unfinished) = (Rounding::zeroed(), apart.map(|_| y.address()));
        if let Some(y) = unfinished.take_if(|_| self.call.shape.samples() == 1) {
            rounding = Rounding { y, count: neurons, finished: zeros.finished };
        }
        Sums { zeros, rounding, unfinished, neurons }
    }

    /// The product of events and a dense matrix.
    fn dense(&self, weights: Address, by_input: bool, y: Region) -> Result<()> {
        let (shape @ Shape { inputs, outputs, .. }, activity) =
            (self.call.shape, self.scratch.activity);
        let sums = self.sums(shape.is_narrow().then_some(self.scratch.y), y, outputs);
        self.pack_and_list(sums.zeros, Candidates::zeroed(), 0)?;
        let (input_stride, output_stride) = if by_input { (outputs, 1) } else { (1, inputs) };
        let axes = shape.axes(outputs);
        let matrix =
            Dense { weights, inputs, input_stride, output_stride, sums: sums.zeros.words, axes };
        let kernel = self.by_weight("dense", "dense");
        let grid = Grid(outputs.div_ceil(STRIP) * inputs.div_ceil(BLOCK), shape.samples());
        // SAFETY: the parameters are as in kernels/dense.cu.
        unsafe { launch!(self.stream, kernel, grid, matrix, activity, sums.rounding)? };
        self.finish(sums, false)
    }

    /// An operand as `neurons` by samples: itself if it is so already, or else a copy in `space`.
    fn stage(&self, operand: Region, neurons: usize, space: Region) -> Result<Address> {
        if !self.call.shape.is_staged() {
            return Ok(operand.address());
        }
        let (kernel, axes) = (self.by_weight("operand", "stage"), self.call.shape.axes(neurons));
        let grid = Grid(neurons.div_ceil(WARP), axes.samples.div_ceil(WARP));
        // SAFETY: the parameters are as in kernels/operand.cu.
        unsafe { launch!(self.stream, kernel, grid, operand.address(), axes, space.address())? };
        Ok(space.address())
    }

    /// Gives `sums` the type of their result, and its axes if they are `staged`.
    fn finish(&self, sums: Sums, staged: bool) -> Result<()> {
        let Sums { zeros: Zeros { words: sums, .. }, unfinished: Some(y), neurons, .. } = sums
        else {
            return Ok(());
        };
        let shape = self.call.shape;
        if staged {
            let kernel = self.by_weight("operand", "unstage");
            let grid = Grid(shape.samples().div_ceil(WARP), neurons.div_ceil(WARP));
            // SAFETY: the parameters are as in kernels/operand.cu.
            unsafe { launch!(self.stream, kernel, grid, sums, shape.axes(neurons), y) }
        } else {
            let (kernel, count) = (self.by_weight("operand", "narrow"), neurons * shape.samples());
            // SAFETY: the parameters are as in kernels/operand.cu.
            unsafe { launch!(self.stream, kernel, Grid::threads(count), sums, count, y) }
        }
    }

    /// Clears `zeros`, finds the activity of the operand, and lists the pieces of `count` rows.
    /// Also returns the operand's values as inputs by samples, or null for events.
    fn pack_and_list(
        &self,
        zeros: Zeros,
        rows: Candidates,
        count: usize,
    ) -> Result<(Address, Pieces)> {
        let (Call { shape, x, signal, wide, .. }, activity) = (self.call, self.scratch.activity);
        let (values, axes) = if shape.binary {
            (x.address(), shape.axes(shape.inputs))
        } else {
            let axes = Axes { inner: shape.samples(), ..shape.axes(shape.inputs) };
            (self.stage(x, shape.inputs, self.scratch.x)?, axes)
        };
        let prepare = |zeros, x: OperandParam, pieces: Pieces, tiles| {
            let kernel = Kernel::by_index("prepare", "prepare", wide);
            let spans = x.axes.neurons.div_ceil(x.span.max(1));
            let Grid(blocks, _) = Grid::listing(spans.max(pieces.sections.count), zeros);
            // SAFETY: the parameters are as in kernels/prepare.cu.
            unsafe {
                launch!(self.stream, kernel, Grid(blocks, tiles), zeros, x, activity, rows, pieces)
            }
        };
        let (x, pieces) =
            (OperandParam { values, signal, axes, span: BLOCK }, self.scratch.pieces(count));
        if activity.tiles <= 1 {
            let span = if rows.by_input == 1 { pieces.sections.span } else { BLOCK };
            prepare(zeros, OperandParam { span, ..x }, pieces, 1)?;
        } else if count == 0 {
            prepare(zeros, x, pieces, activity.tiles)?;
        } else {
            // The tiles are packed side by side, and a row's work depends on them all.
            prepare(Zeros::zeroed(), x, Pieces::zeroed(), activity.tiles)?;
            prepare(zeros, OperandParam::zeroed(), pieces, 1)?;
        }
        Ok((if shape.binary { 0 } else { values }, pieces))
    }

    /// Chooses a route and does what comes before it is walked, which includes clearing `zeros`.
    /// Also returns the operand's values as inputs by samples, or null for events.
    fn prepare(&self, zeros: Zeros) -> Result<(Address, Walk)> {
        let shape @ Shape { inputs, outputs, entries, binary, .. } = self.call.shape;
        let push = |Groups { indices, indptr }, slots| (Kind::Push, indptr, [0, indices, slots]);
        let (kind, indptr, [input_of, output_of, slot_of]) =
            match self.call.route.map(|array| array.address()) {
                Route::Push(groups) | Route::Arrival(groups, _) => push(groups, 0),
                Route::Indexed(groups, slots) => push(groups, slots),
                // The host cannot count the active inputs. Events are taken to be few, numbers not.
                Route::Both { indexed, slots, .. } if binary => push(indexed, slots),
                Route::Pull(groups) | Route::Both { pull: groups, .. } => {
                    (Kind::Pull, groups.indptr, [groups.indices, 0, 0])
                }
                Route::List { inputs, outputs } => (Kind::List, 0, [inputs, outputs, 0]),
                Route::Dense { by_input: true } => (Kind::DensePush, 0, [0; 3]),
                Route::Dense { by_input: false } => (Kind::DensePull, 0, [0; 3]),
            };
        let (rows, spanned, by_input) = match kind {
            Kind::Push => (inputs, entries, true),
            Kind::Pull => (outputs, entries, false),
            Kind::List => (0, 0, false),
            Kind::DensePush | Kind::DensePull => (inputs, outputs, true),
        };
        let (x, pieces) = if let Route::Arrival(bundles, firsts) = self.call.route {
            let Call { x, ring, wide, .. } = self.call;
            let arrays = [x, bundles.indptr, firsts];
            // SAFETY: the call is sound.
            let pieces = unsafe {
                list_arrivals(self.stream, arrays, ring, entries, wide, zeros, self.scratch)?
            };
            (if binary { 0 } else { x.address() }, pieces)
        } else {
            let candidates = Candidates { indptr, entries: spanned, by_input: by_input.into() };
            self.pack_and_list(zeros, candidates, rows)?
        };

        let mut activity = self.scratch.activity;
        if by_input && shape.samples() == 1 {
            activity.bits = 0;
        }
        // Enough rows of the mean length to fill a warp twice.
        let neighbours = (2 * WARP * rows / entries.max(1)).clamp(1, MOST_NEIGHBOURS);
        let log_neighbours = neighbours.ilog2() as usize;
        // A warp may be left with as little as one entry for each lane.
        let warps = rows.div_ceil(1 << log_neighbours) + entries.div_ceil(WARP);
        let route = params::RouteParam {
            kind,
            input_of,
            output_of,
            slot_of,
            inputs,
            outputs,
            entries,
            pieces,
            log_neighbours,
        };
        Ok((x, Walk { route, activity, warps }))
    }
}
