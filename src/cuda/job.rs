//! The steps that the operators on synapses share.
//!
//! `prepare` clears the sums, turns the operand into bits, and lists the pieces of the rows that have
//! work. The operator's own kernel then deals those out to warps.

use bytemuck::Zeroable;

use super::delays::{RingRegions, list_arrivals};
use super::modules::Kernel;
use super::params::{
    self, Activity, Address, Axes, Candidates, Dense, Inputs, Kind, OperandParam, Pieces, Product,
    Rounding, Signal, Zeros,
};
use super::region::Region;
use super::scratch::{ScratchParts, Shape};
use super::stream::{BLOCK, Grid, Stream, WARP, launch};
use crate::route::{Groups, Route};
use crate::{Dtype, Result};

/// The outputs of a block in `kernels/dense.cu`.
const STRIP: usize = 4 * BLOCK;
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

/// What a kernel needs to visit the synapses of the active inputs.
pub(super) struct Walk {
    pub(super) route: params::RouteParam,
    pub(super) activity: Activity,
    /// How many warps it could keep busy.
    pub(super) warps: usize,
}

/// Where a result of `neurons` by samples is added up.
#[derive(Clone, Copy)]
pub(super) struct Sums {
    pub(super) zeros: Zeros,
    /// What the launch that adds does to finish them.
    rounding: Rounding,
    /// The result, if it takes another launch to make.
    unfinished: Option<Address>,
    neurons: usize,
}

/// A call that is known to be sound, and the steps that operators share.
pub(super) struct Job<'a> {
    stream: &'a Stream,
    pub(super) call: Call,
    pub(super) scratch: ScratchParts,
}

impl<'a> Job<'a> {
    /// # Safety
    /// See [`Call`].
    pub(super) unsafe fn new(stream: &'a Stream, call: Call) -> Result<Self> {
        Ok(Self { stream, scratch: ScratchParts::divide(call.scratch, call.shape)?, call })
    }

    fn by_weight(&self, source: &'static str, name: &'static str) -> Kernel {
        Kernel { weight: Some(self.call.dtype), ..Kernel::untyped(source, name) }
    }

    pub(super) fn by_both(&self, source: &'static str, name: &'static str) -> Kernel {
        Kernel { wide: Some(self.call.wide), ..self.by_weight(source, name) }
    }

    /// Where an array has the inputs' values. Along arrivals its samples always come first.
    pub(super) fn inputs(&self, samples_first: bool) -> Inputs {
        let Call { shape, ring, .. } = self.call;
        let strides = shape.strides(shape.inputs, samples_first || shape.arrivals);
        let (now, steps) = ring.map_or((0, 1), |ring| (ring.now.address(), ring.steps));
        Inputs { strides, now, steps, neurons: shape.inputs / steps }
    }

    pub(super) fn product(
        &self,
        weights: Weights,
        x: Address,
        inputs: Inputs,
        sums: Sums,
    ) -> Product {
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
    pub(super) fn sums(&self, apart: Option<Region>, y: Region, neurons: usize) -> Sums {
        let zeros = self.scratch.header.zeros(apart.unwrap_or(y));
        let (mut rounding, mut unfinished) = (Rounding::zeroed(), apart.map(|_| y.address()));
        if let Some(y) = unfinished.take_if(|_| self.call.shape.samples() == 1) {
            rounding = Rounding { y, count: neurons, finished: zeros.finished };
        }
        Sums { zeros, rounding, unfinished, neurons }
    }

    /// The product of events and a dense matrix.
    pub(super) fn dense(&self, weights: Address, by_input: bool, y: Region) -> Result<()> {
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
    pub(super) fn stage(&self, operand: Region, neurons: usize, space: Region) -> Result<Address> {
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
    pub(super) fn finish(&self, sums: Sums, staged: bool) -> Result<()> {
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
    pub(super) fn prepare(&self, zeros: Zeros) -> Result<(Address, Walk)> {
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
