//! The launches that make up each operator.
//!
//! All but rewiring take two for one vector. `prepare` clears the sums, turns the operand into
//! bits, and lists the pieces of the rows that have work. One kernel then deals those out to warps.

use bytemuck::Zeroable;

use super::delays::{RingRegions, list_arrivals};
use super::modules::Kernel;
use super::params::{
    self, Activity, Address, Axes, Candidates, Dense, Kind, OperandParam, Pieces, Product,
    Requests, Rounding, Rows, Signal, Zeros,
};
use super::region::Region;
use super::scratch::{PIECE, ScratchParts, Shape};
use super::stream::{BLOCK, Grid, Stream, WARP, launch};
use crate::calls::RewireCall;
use crate::route::{Groups, Route};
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

/// `y = Σ weights·x`. If `shared`, there is one weight for all synapses.
///
/// # Safety
/// See [`Call`].
pub(crate) unsafe fn product(
    stream: &Stream,
    call: Call,
    weights: Region,
    shared: bool,
    y: Region,
) -> Result<()> {
    // SAFETY: by the caller's promise.
    let job = unsafe { Job::new(stream, call)? };
    let (shape, weights) = (call.shape, weights.address());
    if let (Route::Dense { by_input }, true) = (call.route, shape.binary) {
        return job.dense(weights, by_input, y);
    }
    let sums = job.sums(shape.sums_apart().then_some(job.scratch.y), y, shape.outputs);
    let (x, Walk { route, activity, warps }) = job.prepare(sums.zeros)?;
    let name = match route.kind {
        Kind::Pull | Kind::List if (1..=FEW_SAMPLES).contains(&shape.samples()) => "runs",
        Kind::Pull => "pull",
        _ => "scatter",
    };
    let (kernel, grid) = (job.by_both("product", name), Grid::warps(warps, activity.tiles));
    // SAFETY: the parameters are as in kernels/product.cu.
    unsafe { launch!(stream, kernel, grid, route, activity, sums.product(weights, shared, x))? };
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
    weights: Region,
    shared: bool,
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
    let (weights, y) = (stream.apart(weights, out, &mut spare)?, stream.apart(y, out, &mut spare)?);
    let zeros = if adds { Zeros::zeroed() } else { sums.zeros };
    let (_, Walk { route, activity, warps }) = job.prepare(zeros)?;
    let x = if staged { job.stage(y, shape.outputs, job.scratch.y)? } else { y.address() };
    let product = sums.product(weights.address(), shared, x);
    let [of_x, of_sums] = [shape.outputs, shape.inputs].map(|count| shape.strides(count, as_given));
    let (kernel, grid) = (job.by_both("product", "gated"), Grid::warps(warps, activity.tiles));
    // SAFETY: the parameters are as in kernels/product.cu.
    unsafe { launch!(stream, kernel, grid, route, activity, product, of_x, of_sums)? };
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
    // A dense row has consecutive outputs, which are read coalesced if the samples come first.
    let shape = call.shape;
    let as_given = shape.has_samples_first() && matches!(call.route, Route::Dense { .. });
    let y = if as_given { y.address() } else { job.stage(y, shape.outputs, job.scratch.y)? };
    let of_y = shape.strides(shape.outputs, as_given);
    let (kernel, grid) = (job.by_both("sampled", "sampled"), Grid::warps(warps, 1));
    // SAFETY: the parameters are as in kernels/sampled.cu.
    unsafe { launch!(stream, kernel, grid, route, activity, x, y, of_y, out.address()) }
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
    let kernel = Kernel { source: "rewire", name: "rewire", weight: None, wide: Some(wide) };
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

impl Sums {
    fn product(self, weights: Address, shared: bool, x: Address) -> Product {
        let (sums, rounding) = (self.zeros.words, self.rounding);
        Product { weights, weight_stride: usize::from(!shared), x, sums, rounding }
    }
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
        Kernel { source, name, weight: Some(self.call.dtype), wide: None }
    }

    fn by_both(&self, source: &'static str, name: &'static str) -> Kernel {
        Kernel { wide: Some(self.call.wide), ..self.by_weight(source, name) }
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
        let kernel = Kernel { source: "prepare", name: "prepare", weight: None, wide: Some(wide) };
        let prepare = |zeros, x: OperandParam, pieces: Pieces, tiles| {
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
        let warps = (rows + entries.div_ceil(PIECE)).div_ceil(1 << log_neighbours);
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
