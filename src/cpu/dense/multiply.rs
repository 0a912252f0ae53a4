//! This module computes each row of a matrix product as a weighted sum of the right factor's rows.
//!
//! The result is made a block at a time, in strips of columns. A strip of the right factor is first
//! packed into a *panel* if its rows are not contiguous, or if each is read many times. So a
//! column-major matrix costs one transposition for a whole batch. Each element is summed in the
//! order of its terms, whichever way is taken.

use std::ops::Range;

use ndarray::{ArrayView2, ArrayViewMut2, Axis, s};

use super::lists::{Lists, Term, all};
use super::table::{ACROSS, ALONG, PICK, PaddedRows, has_rows, load, pack, pick, view, widen};
use crate::cpu::activity::set_bits;
use crate::cpu::copy::copy;
use crate::cpu::scratch::{Scratch, or_unwind};
use crate::cpu::simd::{Isa, Vector, WIDTH, vectorized};
use crate::cpu::{Cpu, Operand, Simd};
use crate::matrix::memory;
use crate::{Real, Weight};

/// The vectors of sums that stay in registers while terms are added. A panel is as wide.
const HELD: usize = 4;
/// The most columns of a strip that is read in place, without packing.
const WIDEST: usize = 2048;
/// The most bytes of a right factor that stays in the cache without packing.
const CACHED: usize = 1 << 18;
/// The elements of a block, which stays in the nearest cache.
const BLOCK: usize = 4096;

/// The left factor. Its zeros add nothing, even if the right one is not finite.
pub(super) enum Left<A> {
    Lists(Lists<A>),
    Table(PaddedRows<A>),
}

impl<A: Real> Left<A> {
    /// A row for each sample of the operands, as `lists` or else as a table.
    pub(super) fn of<W: Weight<Sum = A>>(
        cpu: Cpu<'_>,
        lists: bool,
        xs: &[&Operand<'_, W>],
    ) -> Self {
        if lists { Self::Lists(Lists::of(cpu, xs)) } else { Self::Table(PaddedRows::of(cpu, xs)) }
    }

    pub(super) fn transposed(self, cpu: Cpu<'_>, columns: usize) -> Self {
        match self {
            Self::Lists(lists) => Self::Lists(lists.transposed(columns)),
            Self::Table(table) => Self::Table(table.transposed(cpu.simd)),
        }
    }
}

/// Whether the result overwrites its array or is added to it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Write {
    Over,
    Add,
}

/// The quicker form of the left factor, and an estimate for [`multiply`] with it.
#[derive(Clone, Copy)]
pub(super) struct MatmulPlan {
    pub(super) lists: bool,
    pub(super) cycles: f64,
}

/// Plans for a left factor with `active` nonzeros, and a right one of this `shape`, which is
/// row-major if `by_rows`. The result has `rows` rows, and is column-major if `flipped`.
pub(super) fn plan(
    active: usize,
    shape: (usize, usize),
    by_rows: bool,
    rows: usize,
    flipped: bool,
) -> MatmulPlan {
    let (depth, lanes) = (shape.0 as f64, shape.1.next_multiple_of(WIDTH) as f64);
    let (active, rows, size) =
        (active as f64, rows as f64, rows.next_multiple_of(4) as f64 * depth);
    let (packing, reached) = (ACROSS * depth, active.min(rows));
    let picking = if by_rows { 0.0 } else { packing.min(PICK * active) };
    let flipping = if flipped { 2.0 * (ACROSS * rows).min(PICK * reached) } else { 0.0 };
    let lists = 10.0 * active + 20.0 * reached + lanes * (0.15 * active + picking);
    let table = 0.3 * size + lanes * (0.07 * size + packing + 0.2 * rows);
    let cycles = lists.min(table) + lanes * (ALONG * reached + flipping);
    MatmulPlan { lists: lists < table, cycles }
}

/// Writes `left·right` to `out`. None of the three is empty.
pub(super) fn multiply<T: Weight, W: Weight<Sum = T::Sum>>(
    cpu: Cpu<'_>,
    plan: MatmulPlan,
    left: &Left<T::Sum>,
    right: ArrayView2<'_, T>,
    mut out: ArrayViewMut2<'_, W>,
    write: Write,
) {
    let is_flipped = write == Write::Add && !has_rows(&out.view());
    let unpacked = right.to_slice().filter(|whole| match left {
        Left::Lists(lists) => {
            size_of_val(*whole) <= CACHED || lists.terms.len() < 8 * right.nrows()
        }
        Left::Table(_) => false,
    });
    let few = match left {
        Left::Lists(lists) if !has_rows(&right) => {
            lists.columns((right.nrows() as f64 * ACROSS / PICK) as usize)
        }
        _ => Vec::new(),
    };
    // Threads share the columns, and the rows too if there are not enough of those.
    let parts = cpu.parts(plan.cycles);
    let columns = out.ncols().div_ceil(parts).next_multiple_of(HELD * WIDTH);
    let rows = out.nrows().div_ceil(parts.div_ceil(out.ncols().div_ceil(columns)));
    let strip = if unpacked.is_some() && !is_flipped { WIDEST } else { HELD * WIDTH };
    let job = MatmulJob { simd: cpu.simd, left, right, unpacked, few: &few, strip, write };
    let mut tasks = or_unwind(memory::with_capacity(2 * parts));
    for (j, mut out) in out.axis_chunks_iter_mut(Axis(1), columns).enumerate() {
        for i in (0..out.nrows()).step_by(rows) {
            let height = rows.min(out.nrows());
            let (own, rest) = out.split_at(Axis(0), height);
            tasks.push(((i, j * columns), own));
            out = rest;
        }
    }
    cpu.threads.for_each(tasks, |(corner, out)| job.run(corner, out));
}

struct MatmulJob<'a, T: Weight> {
    simd: Simd,
    left: &'a Left<T::Sum>,
    right: ArrayView2<'a, T>,
    /// The elements of `right`, if they are read in place.
    unpacked: Option<&'a [T]>,
    /// The rows of `right` that are read, if they are so few that only those are packed.
    few: &'a [usize],
    /// The most columns of a strip.
    strip: usize,
    write: Write,
}

impl<T: Weight> MatmulJob<'_, T> {
    /// Makes the part of the result whose first row and column are `corner`.
    fn run<W: Weight<Sum = T::Sum>>(&self, corner: (usize, usize), mut out: ArrayViewMut2<'_, W>) {
        let widest = self.strip.min(out.ncols()).div_ceil(WIDTH);
        let height = (BLOCK / WIDTH / widest).clamp(1, 64);
        let depth = if self.unpacked.is_some() { 0 } else { self.right.nrows() };
        let mut buffer = Scratch::new((depth + height.min(out.nrows())) * widest);
        let (panel, block) = buffer.split_at_mut(depth * widest);
        let mut flipped = None;
        for (j, mut out) in out.axis_chunks_iter_mut(Axis(1), self.strip).enumerate() {
            let (column, width) = (corner.1 + j * self.strip, out.ncols().div_ceil(WIDTH));
            if self.unpacked.is_none() {
                self.fill(self.right.slice(s![.., column..column + out.ncols()]), panel);
            }
            for (i, mut out) in out.axis_chunks_iter_mut(Axis(0), height).enumerate() {
                let rows = corner.0 + i * height..corner.0 + i * height + out.nrows();
                let block = &mut block[..rows.len() * width];
                let total = (self.write == Write::Add && has_rows(&out.view())).then_some(&mut out);
                let made = match (self.left, self.unpacked) {
                    (Left::Lists(lists), Some(whole)) => {
                        let right = (&whole[column..], self.right.ncols());
                        sum_lists(self.simd, lists, rows, right, block, total)
                    }
                    (Left::Lists(lists), None) => {
                        let right = (panel.as_flattened(), width * WIDTH);
                        sum_lists::<T::Sum, W>(self.simd, lists, rows, right, block, total)
                    }
                    (Left::Table(table), _) => {
                        sum_table(self.simd, table, rows, &panel[..depth * width], block)
                    }
                };
                self.write_block(block, made, out, &mut flipped);
            }
        }
    }

    /// Packs a strip: by rows for lists, and for a table as one column of vectors after another.
    fn fill(&self, strip: ArrayView2<'_, T>, panel: &mut [Vector<T::Sum>]) {
        let (depth, width) = (strip.nrows(), strip.ncols().div_ceil(WIDTH));
        match self.left {
            _ if !self.few.is_empty() => pick(strip, self.few.iter().copied(), panel, width),
            Left::Lists(_) => pack(self.simd, strip, panel, [width, 1]),
            Left::Table(_) => pack(self.simd, strip, panel, [1, depth]),
        }
    }

    /// Writes a block to `out`. The rows whose bits are clear in `made` count as zeros.
    fn write_block<W: Weight<Sum = T::Sum>>(
        &self,
        block: &mut [Vector<W::Sum>],
        made: u64,
        mut out: ArrayViewMut2<'_, W>,
        flipped: &mut Option<Scratch<Vector<W::Sum>>>,
    ) {
        let (shape, width) = (out.dim(), out.ncols().div_ceil(WIDTH));
        if self.write == Write::Add && has_rows(&out.view()) {
            return add_rows(self.simd, block, width, made, out);
        }
        if self.write == Write::Add && f64::from(made.count_ones()) * PICK < shape.0 as f64 * ACROSS
        {
            for (column, mut out) in out.columns_mut().into_iter().enumerate() {
                for row in set_bits(made) {
                    let sum = block.as_flattened()[row * width * WIDTH + column];
                    out[row] = W::narrow(out[row].widen() + sum);
                }
            }
            return;
        }
        for row in set_bits(!made & all(shape.0)) {
            bytemuck::fill_zeroes(&mut block[row * width..][..width]);
        }
        if self.write == Write::Over {
            return copy(self.simd, view(block, shape, width), out);
        }
        let flipped = flipped.get_or_insert_with(|| Scratch::new(BLOCK / WIDTH));
        pack(self.simd, view(block, shape, width).t(), flipped, [HELD, 1]);
        add_rows(self.simd, flipped, HELD, all(shape.1), out.reversed_axes());
    }
}

/// Adds some `rows` of `sums`, which start `step` vectors apart, to those of `out`.
fn add_rows<W: Weight>(
    simd: Simd,
    sums: &[Vector<W::Sum>],
    step: usize,
    rows: u64,
    mut out: ArrayViewMut2<'_, W>,
) {
    vectorized!(simd.narrowed_if(size_of::<W>() == 8), |isa| for row in set_bits(rows) {
        let out = out.row_mut(row).into_slice().expect("a total lies by rows or by columns");
        add_to(isa, out, &sums[row * step..][..step]);
    });
}

/// Adds `sums` to `out`, up to the end of `out`.
#[inline(always)]
fn add_to<W: Weight>(isa: impl Isa, out: &mut [W], sums: &[Vector<W::Sum>]) {
    let (whole, rest) = out.as_chunks_mut();
    for (k, &sums) in sums.iter().enumerate() {
        let Some(out) = whole.get_mut(k) else {
            rest.iter_mut().zip(sums).for_each(|(out, sum)| *out = W::narrow(out.widen() + sum));
            return;
        };
        let sums = isa.add(widen(*out), sums);
        out.iter_mut().zip(sums).for_each(|(out, sum)| *out = W::narrow(sum));
    }
}

/// Overwrites the rows of a block that have terms, and returns a bit for each of those. If there is
/// a `total`, they are added to that instead. `right` is elements, and the stride of their rows.
fn sum_lists<T: Weight, W: Weight<Sum = T::Sum>>(
    simd: Simd,
    lists: &Lists<T::Sum>,
    rows: Range<usize>,
    (right, stride): (&[T], usize),
    block: &mut [Vector<T::Sum>],
    mut total: Option<&mut ArrayViewMut2<'_, W>>,
) -> u64 {
    let (made, width) = (lists.occupied(rows.clone()), block.len() / rows.len());
    // Long rows are read a few at a time from end to end, which the hardware prefetches.
    let together = if width > HELD { 8 } else { usize::MAX };
    vectorized!(simd.narrowed_if(size_of::<W>() == 8), |isa| for row in set_bits(made) {
        let (sums, mut terms) = (&mut block[row * width..][..width], lists.row(rows.start + row));
        let mut resumes = false;
        while !terms.is_empty() {
            let own = terms.split_off(..together.min(terms.len())).unwrap_or_default();
            let total = total.as_mut().filter(|_| terms.is_empty());
            let total = total.and_then(|total| total.row_mut(row).into_slice());
            let mut pass = Pass { terms: own, right, stride, sums, resumes, total };
            let done = pass.run::<HELD>(isa, 0);
            let done = pass.run::<2>(isa, done);
            pass.run::<1>(isa, done);
            resumes = true;
        }
    });
    if total.is_some() { 0 } else { made }
}

/// One pass that adds some terms to a row of the result.
struct Pass<'a, T: Weight, W> {
    terms: &'a [Term<T::Sum>],
    right: &'a [T],
    stride: usize,
    sums: &'a mut [Vector<T::Sum>],
    /// Whether `sums` hold the earlier terms.
    resumes: bool,
    /// What the results are added to, if they are not kept in `sums`.
    total: Option<&'a mut [W]>,
}

impl<T: Weight, W: Weight<Sum = T::Sum>> Pass<'_, T, W> {
    /// Takes `N` vectors at a time from the `first` on, and returns where fewer are left.
    #[inline(always)]
    fn run<const N: usize>(&mut self, isa: impl Isa, mut first: usize) -> usize {
        while let Some(sums) = self.sums[first..].first_chunk_mut::<N>() {
            let right = &self.right[first * WIDTH..];
            let mut held = if self.resumes { *sums } else { [isa.splat(T::Sum::default()); N] };
            for term in self.terms {
                let row = load::<N, T>(right, term.column * self.stride);
                for k in 0..N {
                    held[k] = isa.mul_add(isa.splat(term.value), widen(row[k]), held[k]);
                }
            }
            match &mut self.total {
                Some(total) => add_to(isa, &mut total[first * WIDTH..], &held),
                None => *sums = held,
            }
            first += N;
        }
        first
    }
}

/// Overwrites a whole block, and returns a bit for each row.
fn sum_table<A: Real>(
    simd: Simd,
    table: &PaddedRows<A>,
    rows: Range<usize>,
    panel: &[Vector<A>],
    block: &mut [Vector<A>],
) -> u64 {
    /// Eight registers of sums keep two multipliers busy.
    #[inline(always)]
    fn rows_held<V: Isa, A>(_: V) -> usize {
        8 * V::REGISTER / size_of::<Vector<A>>()
    }
    vectorized!(simd, |isa| match rows_held::<_, A>(isa) {
        ..4 => sum_table_by::<2, A>(isa, table, rows.clone(), panel, block),
        4..8 => sum_table_by::<4, A>(isa, table, rows.clone(), panel, block),
        _ => sum_table_by::<8, A>(isa, table, rows.clone(), panel, block),
    });
    all(rows.len())
}

/// [`sum_table`] with a vector of sums for each of `N` rows at a time.
#[inline(always)]
fn sum_table_by<const N: usize, A: Real>(
    isa: impl Isa,
    table: &PaddedRows<A>,
    rows: Range<usize>,
    panel: &[Vector<A>],
    block: &mut [Vector<A>],
) {
    let (width, zeros) = (block.len() / rows.len(), isa.splat(A::zero()));
    for (column, right) in panel.chunks_exact(panel.len() / width).enumerate() {
        let mut whole = zeros;
        for (first, block) in rows.clone().step_by(N).zip(block.chunks_mut(N * width)) {
            let (mut left, mut held) = ([&[][..]; N], [zeros; N]);
            for (row, left) in (first..).zip(&mut left) {
                *left = &table.row(row.min(rows.end - 1)).as_flattened()[..right.len()];
            }
            for k in 0..right.len() {
                for row in 0..N {
                    held[row] = isa.mul_add(isa.splat(left[row][k]), right[k], held[row]);
                }
            }
            for (row, &held) in held.iter().enumerate() {
                whole = isa.add(whole, held);
                if let Some(sums) = block.get_mut(row * width + column) {
                    *sums = held;
                }
            }
        }
        if isa.total(whole).is_nan() {
            // A zero may have met something that is not finite.
            for (row, block) in rows.clone().zip(block.chunks_mut(width)) {
                block[column] = zeros;
                for (&value, &right) in table.row(row).as_flattened().iter().zip(right) {
                    block[column] = isa.add_product(block[column], isa.splat(value), right);
                }
            }
        }
    }
}
