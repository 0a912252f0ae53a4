//! How an operator divides the scratch that it is given.

use super::params::{Activity, Address, Axes, Pieces};
use super::region::{Region, padded};
use super::stream::WARP;
use crate::Result;

/// The most entries that one warp takes from a row, as in `kernels/route.cuh`.
pub(super) const PIECE: usize = 256;
/// The size of a `Piece` there.
const PIECE_BYTES: usize = 24;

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
}

impl Shape {
    pub(super) fn samples(self) -> usize {
        self.outer * self.inner
    }

    /// Whether the operands are other than neurons by samples, which the kernels work on.
    pub(super) fn is_staged(self) -> bool {
        self.outer > 1
    }

    /// Whether sums cannot accumulate in the result itself.
    pub(super) fn sums_apart(self) -> bool {
        self.is_staged() || self.weight_size < size_of::<f32>()
    }

    /// The size of the sums of so many `neurons`.
    pub(super) fn sum_bytes(self, neurons: usize) -> usize {
        neurons * self.samples() * self.weight_size.max(size_of::<f32>())
    }

    pub(super) fn axes(self, neurons: usize) -> Axes {
        Axes { neurons, samples: self.samples(), inner: self.inner }
    }

    fn activity(self, bits: Address) -> Activity {
        let samples = self.samples();
        let width = samples.min(WARP).next_power_of_two();
        let (words_per_tile, tiles) = ((self.inputs * width).div_ceil(32), samples.div_ceil(WARP));
        Activity {
            bits,
            words_per_tile,
            tiles,
            samples,
            log_width: width.ilog2() as usize,
            inputs: u64::MAX,
        }
    }

    /// The most pieces that rows which do not overlap can be cut into.
    fn pieces(self) -> usize {
        self.inputs.max(self.outputs) + self.entries / PIECE
    }

    /// The bytes of each part of [`Scratch`].
    fn parts(self) -> [usize; 5] {
        let Activity { words_per_tile, tiles, samples, .. } = self.activity(0);
        let x_size = if self.is_staged() && !self.binary { self.weight_size } else { 0 };
        [
            size_of::<u64>(),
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

/// The scratch of a product, a sampled product or an update.
#[derive(Clone, Copy)]
pub(super) struct Scratch {
    pub(super) pieces: Pieces,
    /// Where `pieces` are counted.
    pub(super) count: Region,
    pub(super) activity: Activity,
    /// For the operand as inputs by samples.
    pub(super) x: Region,
    /// For sums, or the second operand, as outputs by samples.
    pub(super) y: Region,
    pub(super) spare: Region,
}

impl Scratch {
    pub(super) fn divide(mut spare: Region, shape: Shape) -> Result<Self> {
        let [count, list, bits, x, y] = shape.parts().map(|bytes| spare.take(bytes));
        let count = count?;
        let pieces =
            Pieces { list: list?.address(), count: count.address(), capacity: shape.pieces() };
        Ok(Self { pieces, count, activity: shape.activity(bits?.address()), x: x?, y: y?, spare })
    }
}
