//! This module packs matrices for the dense kernels: widened, with rows padded to whole vectors.

use bytemuck::{Pod, cast_slice, cast_slice_mut};
use ndarray::{ArrayView2, ArrayViewMut2, Axis, ShapeBuilder};

use crate::cpu::copy::copy;
use crate::cpu::scratch::Scratch;
use crate::cpu::simd::{Isa, Vector, WIDTH, vectorized};
use crate::cpu::{Cpu, Operand, Simd};
use crate::{Real, Weight};

/// Estimated cycles to [`pack`] an element of a row or of a column, and to [`pick`] one.
pub(super) const ALONG: f64 = 0.15;
pub(super) const ACROSS: f64 = 0.35;
pub(super) const PICK: f64 = 1.4;

/// A matrix whose rows are padded with zeros.
pub(super) struct PaddedRows<A> {
    vectors: Scratch<Vector<A>>,
    shape: (usize, usize),
}

impl<A: Real> PaddedRows<A> {
    fn new(shape: (usize, usize)) -> Self {
        Self { vectors: Scratch::new(shape.0 * shape.1.div_ceil(WIDTH)), shape }
    }

    /// A row for each sample of the operands, which have at least one neuron.
    pub(super) fn of<W: Weight<Sum = A>>(cpu: Cpu<'_>, operands: &[&Operand<'_, W>]) -> Self {
        let mut table = Self::new((operands.iter().map(|x| x.samples).sum(), operands[0].neurons));
        let (width, mut first) = (table.width(), 0);
        for x in operands {
            let rows = &mut table.vectors[first * width..][..x.samples * width];
            first += x.samples;
            if let Some(values) = x.values {
                pack(cpu.simd, values, rows, [width, 1]);
                continue;
            }
            vectorized!(cpu.simd, |isa| for (sample, row) in rows.chunks_mut(width).enumerate() {
                let set = &*x.union(sample..sample + 1);
                for (k, vector) in row.iter_mut().enumerate() {
                    let fired = set[k * WIDTH / 64] >> (k * WIDTH % 64);
                    *vector = isa.keep(isa.splat(A::one()), fired as u16);
                }
            });
        }
        table
    }

    pub(super) fn transposed(&self, simd: Simd) -> Self {
        let mut table = Self::new((self.shape.1, self.shape.0));
        let width = table.width();
        pack(simd, self.view().t(), &mut table.vectors, [width, 1]);
        table
    }

    pub(super) fn view(&self) -> ArrayView2<'_, A> {
        view(&self.vectors, self.shape, self.width())
    }

    /// The vectors in a row.
    fn width(&self) -> usize {
        self.shape.1.div_ceil(WIDTH)
    }

    #[inline(always)]
    pub(super) fn row(&self, row: usize) -> &[Vector<A>] {
        &self.vectors[row * self.width()..][..self.width()]
    }
}

/// The matrix whose rows start `step` vectors apart.
pub(super) fn view<A: Real>(
    vectors: &[Vector<A>],
    shape: (usize, usize),
    step: usize,
) -> ArrayView2<'_, A> {
    ArrayView2::from_shape(shape.strides((step * WIDTH, 1)), cast_slice(vectors))
        .expect("the rows lie within the vectors")
}

/// Whether the elements of a row are contiguous.
pub(super) fn has_rows<T>(matrix: &ArrayView2<'_, T>) -> bool {
    matrix.ncols() <= 1 || matrix.strides()[1] == 1
}

/// Copies the rows of `from`, padded with zeros. Vector `k` of a row goes to
/// `row · step + k · across`.
pub(super) fn pack<W: Weight>(
    simd: Simd,
    from: ArrayView2<'_, W>,
    to: &mut [Vector<W::Sum>],
    [step, across]: [usize; 2],
) {
    if !from.ncols().is_multiple_of(WIDTH) {
        let ends = to[from.ncols() / WIDTH * across..].iter_mut().step_by(step);
        ends.take(from.nrows()).for_each(|end| *end = Default::default());
    }
    if has_rows(&from) {
        return vectorized!(simd, |_isa| for row in 0..from.nrows() {
            let (whole, rest) = from.row(row).to_slice().unwrap_or_default().as_chunks();
            for (k, &from) in whole.iter().enumerate() {
                to[row * step + k * across] = widen(from);
            }
            for (lane, from) in rest.iter().enumerate() {
                to[row * step + whole.len() * across][lane] = from.widen();
            }
        });
    }
    // One vector's columns are few enough for the hardware to prefetch them all.
    for (k, from) in from.axis_chunks_iter(Axis(1), WIDTH).enumerate() {
        let shape = from.dim().strides((step * WIDTH, 1));
        let to = ArrayViewMut2::<W::Sum>::from_shape(shape, cast_slice_mut(&mut to[k * across..]));
        copy(simd, from, to.expect("the rows lie within the vectors"));
    }
}

/// [`pack`] for some `rows` alone, element by element.
pub(super) fn pick<W: Weight>(
    from: ArrayView2<'_, W>,
    rows: impl Iterator<Item = usize> + Clone,
    to: &mut [Vector<W::Sum>],
    step: usize,
) {
    for (k, from) in from.axis_chunks_iter(Axis(1), WIDTH).enumerate() {
        for row in rows.clone() {
            let to = &mut to[row * step + k];
            *to = Default::default();
            (0..from.ncols()).zip(to).for_each(|(lane, to)| *to = from[(row, lane)].widen());
        }
    }
}

/// The `N` vectors that start at `first`, with zeros beyond the end of `slice`.
#[inline(always)]
pub(super) fn load<const N: usize, T: Pod>(slice: &[T], first: usize) -> [Vector<T>; N] {
    #[cold]
    fn padded<const N: usize, T: Pod>(rest: &[T]) -> [Vector<T>; N] {
        let mut vectors = [[T::zeroed(); WIDTH]; N];
        vectors.as_flattened_mut()[..rest.len()].copy_from_slice(rest);
        vectors
    }
    let (rest, spare);
    rest = &slice[first..];
    *match rest.as_chunks().0.first_chunk() {
        Some(vectors) => vectors,
        None => {
            spare = padded(rest);
            &spare
        }
    }
}

#[inline(always)]
pub(super) fn widen<W: Weight>(weights: Vector<W>) -> Vector<W::Sum> {
    let mut wide = [W::Sum::default(); WIDTH];
    for (wide, weight) in wide.iter_mut().zip(weights) {
        *wide = weight.widen();
    }
    wide
}
