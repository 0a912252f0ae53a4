//! How an operator divides the scratch that it is given.

use super::params::{Activity, Address, Axes, Pieces, Sections, Strides, Zeros};
use super::region::{Region, padded};
use super::stream::{BLOCK, WARP};
use crate::Result;

/// The most entries in a piece, as in `kernels/pieces.cuh`.
const PIECE: usize = 256;
/// The size of one in the list there.
const PIECE_BYTES: usize = 16;

/// The sizes of a call whose operand is `(outer, inputs, inner)`, on a matrix with `entries`
/// weights.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) inputs: usize,
    pub(crate) outputs: usize,
    pub(crate) entries: usize,
    pub(crate) outer: usize,
    pub(crate) inner: usize,
    /// The bytes in one weight.
    pub(crate) weight_size: usize,
    /// Whether the operand holds events.
    pub(crate) binary: bool,
    /// Whether the route is that of arrivals. The inputs are then bundles or the cells of a ring,
    /// and the operand is read where it lies.
    pub(crate) arrivals: bool,
}

impl Shape {
    pub(super) fn samples(self) -> usize {
        self.outer * self.inner
    }

    /// Whether the operands are other than neurons by samples, which the kernels work on.
    pub(super) fn is_staged(self) -> bool {
        self.outer > 1
    }

    /// Whether the operands are samples by neurons, as under `vmap`.
    pub(super) fn has_samples_first(self) -> bool {
        self.is_staged() && self.inner == 1
    }

    /// Whether the weights have fewer bits than their sums.
    pub(super) fn is_narrow(self) -> bool {
        self.weight_size < size_of::<f32>()
    }

    /// Whether sums cannot accumulate in the result itself.
    pub(super) fn sums_apart(self) -> bool {
        self.is_staged() || self.is_narrow()
    }

    /// The size of the sums of so many `neurons`.
    pub(super) fn sum_bytes(self, neurons: usize) -> usize {
        neurons * self.samples() * self.weight_size.max(size_of::<f32>())
    }

    pub(super) fn axes(self, neurons: usize) -> Axes {
        Axes { neurons, samples: self.samples(), inner: self.inner }
    }

    pub(super) fn strides(self, neurons: usize, samples_first: bool) -> Strides {
        if samples_first {
            Strides { neuron: 1, sample: neurons }
        } else {
            Strides { neuron: self.samples(), sample: 1 }
        }
    }

    fn activity(self, bits: Address) -> Activity {
        let samples = self.samples();
        // The bits of a batch's arrivals are written one input at a time, so none share a word.
        let width = if self.arrivals && samples > 1 { WARP } else { samples.min(WARP) };
        let width = width.next_power_of_two();
        let (words_per_tile, tiles) = ((self.inputs * width).div_ceil(32), samples.div_ceil(WARP));
        Activity { bits, words_per_tile, tiles, samples, log_width: width.ilog2() as usize }
    }

    /// The most pieces that rows which do not overlap can be cut into.
    fn pieces(self) -> usize {
        self.inputs.max(self.outputs) + self.entries / PIECE
    }

    /// The bytes of each part of [`ScratchParts`].
    fn parts(self) -> [usize; 5] {
        let Activity { words_per_tile, tiles, samples, .. } = self.activity(0);
        let is_copied = self.is_staged() && !self.binary && !self.arrivals;
        let x_size = if is_copied { self.weight_size } else { 0 };
        [
            Header::bytes(self.pieces()),
            self.pieces() * PIECE_BYTES,
            words_per_tile * tiles * size_of::<u32>(),
            self.inputs * samples * x_size,
            if self.sums_apart() { self.sum_bytes(self.outputs) } else { 0 },
        ]
    }
}

/// The scratch that a call needs, with room for `copies` of these sizes for `Stream::apart`.
/// Rewiring has no `shape`.
pub(crate) fn scratch_bytes(shape: Option<Shape>, copies: &[usize]) -> usize {
    shape.into_iter().flat_map(Shape::parts).chain(copies.iter().copied()).map(padded).sum()
}

/// The count of the blocks that have finished, then the starts and the lengths of a list's sections.
#[derive(Clone, Copy)]
pub(super) struct Header {
    address: Address,
    /// The elements that the list has room for.
    capacity: usize,
}

impl Header {
    fn most_sections(capacity: usize) -> usize {
        capacity.div_ceil(BLOCK).clamp(1, BLOCK)
    }

    fn bytes(capacity: usize) -> usize {
        size_of::<u64>() + Self::most_sections(capacity) * (size_of::<u64>() + size_of::<u32>())
    }

    pub(super) fn take(spare: &mut Region, capacity: usize) -> Result<Self> {
        Ok(Self { address: spare.take(Self::bytes(capacity))?.address(), capacity })
    }

    /// What a first launch clears if the next one adds to `sums`, which have 32 bits or 64.
    pub(super) fn zeros(self, sums: Region) -> Zeros {
        let count = sums.bytes() / size_of::<u32>();
        Zeros { words: sums.address(), count, finished: self.address }
    }

    /// Cuts `items` into as many sections as there is room for.
    pub(super) fn sections(self, items: usize) -> Sections {
        let Self { address, capacity } = self;
        let most = Self::most_sections(capacity);
        let span = items.div_ceil(most).max(1).next_multiple_of(BLOCK);
        let word = |k: usize| address + (k * size_of::<u64>()) as Address;
        let count = items.div_ceil(span);
        Sections { starts: word(1), lengths: word(1 + most), count, span, items, capacity }
    }
}

/// The scratch of a product, a sampled product or an update.
#[derive(Clone, Copy)]
pub(super) struct ScratchParts {
    pub(super) header: Header,
    list: Address,
    pub(super) activity: Activity,
    /// For the operand as inputs by samples.
    pub(super) x: Region,
    /// For sums, or the second operand, as outputs by samples.
    pub(super) y: Region,
    pub(super) spare: Region,
}

impl ScratchParts {
    pub(super) fn divide(mut spare: Region, shape: Shape) -> Result<Self> {
        let (header, [_, rest @ ..]) = (Header::take(&mut spare, shape.pieces())?, shape.parts());
        let [list, bits, x, y] = rest.map(|bytes| spare.take(bytes));
        let (list, activity) = (list?.address(), shape.activity(bits?.address()));
        Ok(Self { header, list, activity, x: x?, y: y?, spare })
    }

    /// The list for the pieces of so many `items`.
    pub(super) fn pieces(self, items: usize) -> Pieces {
        Pieces { list: self.list, sections: self.header.sections(items) }
    }
}
