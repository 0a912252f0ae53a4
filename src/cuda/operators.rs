//! The launches that make up each operator.
//!
//! All but rewiring begin alike: `pack` turns the operand into bits, and `compact` lists the
//! pieces of the rows that have work. One kernel then gives each piece to a warp.

use super::delays::Arrivals;
use super::modules::Kernel;
use super::params::{self, Activity, Address, Axes, Dense, Kind, Product, Requests, Rows, Signal};
use super::region::Region;
use super::scratch::{PIECE, Scratch, Shape};
use super::stream::{Grid, Stream, WARP, launch};
use crate::route::{Groups, Route};
use crate::{Dtype, Result};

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
    /// The active inputs of a [`Route::Push`] over bundles, where `x` does not tell them.
    pub(crate) arrivals: Option<Arrivals>,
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
    let (shape, Scratch { activity, pieces, .. }) = (job.call.shape, job.scratch);
    let (Shape { inputs, outputs, .. }, weights) = (shape, weights.address());
    let sums = if shape.sums_apart() { job.scratch.y } else { y };
    stream.clear(sums)?;
    let (x, sums) = (job.pack()?, sums.address());
    if let (Route::Dense { by_input }, true) = (job.call.route, shape.binary) {
        job.compact(0, inputs, 1, activity)?;
        let (input_stride, output_stride) = if by_input { (outputs, 1) } else { (1, inputs) };
        let matrix = Dense { weights, outputs, input_stride, output_stride };
        let grid = Grid::warps(outputs.div_ceil(WARP) * inputs.div_ceil(WARP), shape.samples());
        // SAFETY: the parameters are as in kernels/dense.cu.
        unsafe {
            launch!(stream, job.by_weight("dense", "dense"), grid, matrix, activity, pieces, sums)?
        };
    } else {
        let (route, warps) = job.route()?;
        let name = match route.kind {
            Kind::Pull => "pull",
            Kind::List => "list",
            _ => "push",
        };
        let product = Product { weights, weight_stride: usize::from(!shared), x, sums };
        let (kernel, grid) = (job.by_both("product", name), Grid::warps(warps, activity.tiles));
        // SAFETY: the parameters are as in kernels/product.cu.
        unsafe { launch!(stream, kernel, grid, route, activity, product)? };
    }
    if shape.sums_apart() { job.finish(job.scratch.y, outputs, y) } else { Ok(()) }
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
    let (shape, Scratch { activity, mut spare, .. }) = (call.shape, job.scratch);
    let apart = shape.sums_apart() && call.arrivals.is_none();
    let sums = if apart { spare.take(shape.sum_bytes(shape.inputs))? } else { out };
    if call.arrivals.is_none() {
        stream.clear(sums)?;
    }
    let (weights, y) = (stream.apart(weights, out, &mut spare)?, stream.apart(y, out, &mut spare)?);
    job.pack()?;
    let (x, (route, warps)) = (job.stage(y, shape.outputs, job.scratch.y)?, job.route()?);
    let (weights, weight_stride) = (weights.address(), usize::from(!shared));
    let product = Product { weights, weight_stride, x, sums: sums.address() };
    let (kernel, grid) = (job.by_both("product", "gated"), Grid::warps(warps, activity.tiles));
    // SAFETY: the parameters are as in kernels/product.cu.
    unsafe { launch!(stream, kernel, grid, route, activity, product)? };
    if apart { job.finish(sums, shape.inputs, out) } else { Ok(()) }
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
    let (x, y) = (job.pack()?, job.stage(y, job.call.shape.outputs, job.scratch.y)?);
    let (route, warps) = job.route()?;
    let (kernel, grid) = (job.by_both("sampled", "sampled"), Grid::warps(warps, 1));
    // SAFETY: the parameters are as in kernels/sampled.cu.
    unsafe { launch!(stream, kernel, grid, route, job.scratch.activity, x, y, out.address()) }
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
    let Scratch { activity, mut spare, .. } = job.scratch;
    let trace = stream.apart(trace, weights, &mut spare)?.address();
    let bounds = stream.apart(bounds, weights, &mut spare)?.address();
    job.pack()?;
    let (route, warps) = job.route()?;
    let (kernel, grid) = (job.by_both("update", "update"), Grid::warps(warps, activity.tiles));
    // SAFETY: the parameters are as in kernels/update.cu.
    unsafe { launch!(stream, kernel, grid, route, activity, trace, bounds, weights.address()) }
}

/// Requests to insert or to remove the synapses `(rows[k], cols[k])`.
pub(crate) struct Rewiring {
    pub(crate) groups: Groups<Region>,
    pub(crate) rows: Region,
    pub(crate) cols: Region,
    /// Where to tell each request's slot.
    pub(crate) slots: Region,
    /// How many columns the matrix has.
    pub(crate) columns: usize,
    pub(crate) remove: bool,
    /// Whether all the arrays are `i64` rather than `i32`.
    pub(crate) wide: bool,
    pub(crate) scratch: Region,
}

/// Serves the requests in order, and changes `groups.indices` in place.
///
/// # Safety
/// `rows`, `cols` and `slots` are equally long, and `indptr` is not empty.
pub(crate) unsafe fn rewire(stream: &Stream, call: Rewiring) -> Result<()> {
    let Rewiring { groups: Groups { indices, indptr }, columns, wide, mut scratch, .. } = call;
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
        rows: apart(call.rows)?,
        columns: apart(call.cols)?,
        slots: call.slots.address(),
        count: length(call.slots),
        remove: call.remove.into(),
    };
    let kernel = Kernel { source: "rewire", name: "rewire", weight: None, wide: Some(wide) };
    // Every warp looks through all the requests, so each should find several of its own.
    let grid = Grid::warps(matrix.rows.min(requests.count.div_ceil(8)), 1);
    // SAFETY: the parameters are as in kernels/rewire.cu.
    unsafe { launch!(stream, kernel, grid, matrix, requests) }
}

/// A call that is known to be sound, and the steps that operators share.
struct Job<'a> {
    stream: &'a Stream,
    call: Call,
    scratch: Scratch,
}

impl<'a> Job<'a> {
    /// # Safety
    /// See [`Call`].
    unsafe fn new(stream: &'a Stream, call: Call) -> Result<Self> {
        let mut scratch = Scratch::divide(call.scratch, call.shape)?;
        if call.arrivals.is_some() {
            scratch.activity.inputs = 0;
        }
        Ok(Self { stream, scratch, call })
    }

    fn by_weight(&self, source: &'static str, name: &'static str) -> Kernel {
        Kernel { source, name, weight: Some(self.call.dtype), wide: None }
    }

    fn by_both(&self, source: &'static str, name: &'static str) -> Kernel {
        Kernel { wide: Some(self.call.wide), ..self.by_weight(source, name) }
    }

    /// Finds the activity of the operand. Returns its values as inputs by samples, or null for
    /// events.
    fn pack(&self) -> Result<Address> {
        let (Call { shape, x, signal, .. }, Scratch { activity, pieces, .. }) =
            (self.call, self.scratch);
        if self.call.arrivals.is_some() {
            self.stream.clear(self.scratch.count)?;
            return Ok(if shape.binary { 0 } else { x.address() });
        }
        let (x, axes, values) = if shape.binary {
            (x.address(), shape.axes(shape.inputs), 0)
        } else {
            let values = self.stage(x, shape.inputs, self.scratch.x)?;
            (values, Axes { inner: shape.samples(), ..shape.axes(shape.inputs) }, values)
        };
        let kernel = self.by_weight("operand", "pack");
        let grid = Grid::warps(activity.words_per_tile, activity.tiles);
        // SAFETY: the parameters are as in kernels/operand.cu.
        unsafe { launch!(self.stream, kernel, grid, x, signal, axes, activity, pieces.count)? };
        Ok(values)
    }

    /// An operand as `neurons` by samples: itself if it is so already, or else a copy in `room`.
    fn stage(&self, operand: Region, neurons: usize, room: Region) -> Result<Address> {
        if !self.call.shape.is_staged() {
            return Ok(operand.address());
        }
        let (kernel, axes) = (self.by_weight("operand", "stage"), self.call.shape.axes(neurons));
        let grid = Grid(neurons.div_ceil(WARP), axes.samples.div_ceil(WARP));
        // SAFETY: the parameters are as in kernels/operand.cu.
        unsafe { launch!(self.stream, kernel, grid, operand.address(), axes, room.address())? };
        Ok(room.address())
    }

    /// Gives `sums` of `neurons` by samples the type and the axes of `y`.
    fn finish(&self, sums: Region, neurons: usize, y: Region) -> Result<()> {
        let (shape, sums, y) = (self.call.shape, sums.address(), y.address());
        if shape.is_staged() {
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

    /// Lists the pieces of those of `rows` that have `activity`.
    fn compact(
        &self,
        indptr: Address,
        rows: usize,
        entries: usize,
        activity: Activity,
    ) -> Result<()> {
        let wide = Some(self.call.wide);
        let kernel = Kernel { source: "compact", name: "compact", weight: None, wide };
        let (grid, pieces) = (Grid::threads(rows), self.scratch.pieces);
        // SAFETY: the parameters are as in kernels/compact.cu.
        unsafe { launch!(self.stream, kernel, grid, indptr, rows, entries, activity, pieces) }
    }

    /// Chooses a route and lists its pieces. Also returns how many warps it could keep busy.
    fn route(&self) -> Result<(params::Route, usize)> {
        let Shape { inputs, outputs, entries, binary, .. } = self.call.shape;
        let Scratch { activity, pieces, .. } = self.scratch;
        let route = |kind, [input_of, output_of, slot_of]: [Address; 3]| {
            let warps = if kind == Kind::List { entries.div_ceil(PIECE) } else { pieces.capacity };
            let route = params::Route {
                kind,
                input_of,
                output_of,
                slot_of,
                inputs,
                outputs,
                entries,
                pieces,
            };
            Ok((route, warps))
        };
        let push = |Groups { indices, indptr }, slots| {
            match self.call.arrivals {
                // SAFETY: the call is sound, and `pack` has reset the count.
                Some(arrivals) => unsafe {
                    arrivals.list(self.stream, indptr, entries, self.scratch)?
                },
                None => self.compact(indptr, inputs, entries, activity)?,
            }
            route(Kind::Push, [0, indices, slots])
        };
        match self.call.route.map(|array| array.address()) {
            Route::Push(groups) => push(groups, 0),
            Route::Indexed(groups, slots) => push(groups, slots),
            // The host cannot count the active inputs. Events are taken to be few, numbers not.
            Route::Both { indexed, slots, .. } if binary => push(indexed, slots),
            Route::Pull(groups) | Route::Both { pull: groups, .. } => {
                self.compact(groups.indptr, outputs, entries, Activity { bits: 0, ..activity })?;
                route(Kind::Pull, [groups.indices, 0, 0])
            }
            Route::List { inputs, outputs } => route(Kind::List, [inputs, outputs, 0]),
            Route::Dense { by_input } => {
                self.compact(0, inputs, outputs, activity)?;
                route(if by_input { Kind::DensePush } else { Kind::DensePull }, [0; 3])
            }
        }
    }
}
