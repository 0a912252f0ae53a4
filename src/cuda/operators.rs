//! The launches that make up each operator.
//!
//! All but rewiring begin alike: `pack` turns the operand into bits, and `compact` lists the
//! pieces of the rows that have work. One kernel then gives each piece to a warp.

use super::modules::Kernel;
use super::params::{
    self, Activity, Address, Dense, Layout, Order, Product, Requests, Rows, Signal,
};
use super::scratch::{PIECE, Region, Scratch, Shape};
use super::stream::{Grid, Stream, WARP, launch};
use crate::cpu::{Groups, Route, Synapses};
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
    pub(crate) synapses: Synapses<Region>,
    pub(crate) x: Region,
    pub(crate) signal: Signal,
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
    if let Synapses::Dense { by_input } = job.call.synapses {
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
        let name = match route.order {
            Order::ByOutput => "pull",
            Order::List => "list",
            _ => "push",
        };
        let product = Product { weights, weight_stride: usize::from(!shared), x, sums };
        let (kernel, grid) = (job.by_both("product", name), Grid::warps(warps, activity.tiles));
        // SAFETY: the parameters are as in kernels/product.cu.
        unsafe { launch!(stream, kernel, grid, route, activity, product)? };
    }
    if shape.sums_apart() { job.finish(y) } else { Ok(()) }
}

/// `out[position] = Σ x·y`, for a matrix that is not dense.
///
/// # Safety
/// See [`Call`].
pub(crate) unsafe fn sampled(stream: &Stream, call: Call, y: Region, out: Region) -> Result<()> {
    // SAFETY: by the caller's promise.
    let job = unsafe { Job::new(stream, call)? };
    stream.clear(out)?;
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
    let trace = trace.apart(weights, &mut spare, stream)?.address();
    let bounds = bounds.apart(weights, &mut spare, stream)?.address();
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
    let mut apart = |array: Region| array.apart(indices, &mut scratch, stream).map(Region::address);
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
        Ok(Self { stream, scratch: Scratch::divide(call.scratch, call.shape)?, call })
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
        let (x, layout, values) = if shape.binary {
            (x.address(), shape.layout(shape.inputs), 0)
        } else {
            let values = self.stage(x, shape.inputs, self.scratch.x)?;
            (values, Layout { inner: shape.samples(), ..shape.layout(shape.inputs) }, values)
        };
        let kernel = self.by_weight("operand", "pack");
        let grid = Grid::warps(activity.words_per_tile, activity.tiles);
        // SAFETY: the parameters are as in kernels/operand.cu.
        unsafe { launch!(self.stream, kernel, grid, x, signal, layout, activity, pieces.count)? };
        Ok(values)
    }

    /// An operand as `neurons` by samples: itself if it is so already, or else a copy in `room`.
    fn stage(&self, operand: Region, neurons: usize, room: Region) -> Result<Address> {
        if !self.call.shape.is_staged() {
            return Ok(operand.address());
        }
        let (kernel, layout) =
            (self.by_weight("operand", "stage"), self.call.shape.layout(neurons));
        let grid = Grid(neurons.div_ceil(WARP), layout.samples.div_ceil(WARP));
        // SAFETY: the parameters are as in kernels/operand.cu.
        unsafe { launch!(self.stream, kernel, grid, operand.address(), layout, room.address())? };
        Ok(room.address())
    }

    /// Gives the sums in the scratch the type and the layout of `y`.
    fn finish(&self, y: Region) -> Result<()> {
        let (shape, sums, y) = (self.call.shape, self.scratch.y.address(), y.address());
        if shape.is_staged() {
            let kernel = self.by_weight("operand", "unstage");
            let grid = Grid(shape.samples().div_ceil(WARP), shape.outputs.div_ceil(WARP));
            // SAFETY: the parameters are as in kernels/operand.cu.
            unsafe { launch!(self.stream, kernel, grid, sums, shape.layout(shape.outputs), y) }
        } else {
            let (kernel, count) =
                (self.by_weight("operand", "narrow"), shape.outputs * shape.samples());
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
        let route = |order, [input_of, output_of, position_of]: [Address; 3]| {
            let warps =
                if order == Order::List { entries.div_ceil(PIECE) } else { pieces.capacity };
            let route = params::Route {
                order,
                input_of,
                output_of,
                position_of,
                inputs,
                outputs,
                entries,
                pieces,
            };
            Ok((route, warps))
        };
        let by_input = |Groups { indices, indptr }, positions| {
            self.compact(indptr, inputs, entries, activity)?;
            route(Order::ByInput, [0, indices, positions])
        };
        let sparse = match self.call.synapses.map(|array| array.address()) {
            Synapses::Sparse(only) => only,
            // The host cannot count the active inputs. Events are taken to be few, numbers not.
            Synapses::Both { indexed, .. } if binary => indexed,
            Synapses::Both { pull, .. } => pull,
            Synapses::Dense { by_input } => {
                self.compact(0, inputs, outputs, activity)?;
                return route(
                    if by_input { Order::DenseByInput } else { Order::DenseByOutput },
                    [0; 3],
                );
            }
        };
        match sparse {
            Route::Push(groups) => by_input(groups, 0),
            Route::Indexed(groups, positions) => by_input(groups, positions),
            Route::Pull(Groups { indices, indptr }) => {
                self.compact(indptr, outputs, entries, Activity { bits: 0, ..activity })?;
                route(Order::ByOutput, [indices, 0, 0])
            }
            Route::List { inputs, outputs } => route(Order::List, [inputs, outputs, 0]),
        }
    }
}
