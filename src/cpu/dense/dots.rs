//! This module computes chosen elements of a matrix product, each as the dot product of two rows.

use ndarray::{ArrayView2, ArrayViewMut2, Axis, s};

use super::lists::{Lists, all};
use super::table::{ACROSS, ALONG, PICK, PaddedRows, load, pack, pick, widen};
use crate::cpu::Cpu;
use crate::cpu::activity::set_bits;
use crate::cpu::scratch::Scratch;
use crate::cpu::simd::{Isa, Vector, WIDTH, vectorized};
use crate::{Real, Weight};

/// How many rows of the weights are packed at a time, if they are not contiguous.
const BLOCK: usize = 64;

/// The estimated cycles of [`dots`], for all the elements or only a `wanted` number of them.
pub(super) fn cycles<W>(samples: usize, wanted: Option<usize>, weights: ArrayView2<'_, W>) -> f64 {
    let (rows, length) = (weights.nrows() as f64, weights.ncols().next_multiple_of(WIDTH) as f64);
    let (count, each) = wanted.map_or((samples as f64 * rows, 12.0), |count| (count as f64, 30.0));
    let packing = match weights.is_standard_layout() {
        true => 0.0,
        false => (PICK * count).min(ACROSS * rows),
    };
    count * each + length * (0.15 * count + packing + ALONG * samples as f64)
}

/// Overwrites `y[sample, k]` with `x[sample]·weights[k]`. If row `k` of `wanted` lists the samples
/// for which that is needed, the others get 0.
pub(super) fn dots<W: Weight>(
    cpu: Cpu<'_>,
    cycles: f64,
    x: &PaddedRows<W::Sum>,
    weights: ArrayView2<'_, W>,
    wanted: Option<&Lists<W::Sum>>,
    mut y: ArrayViewMut2<'_, W>,
) {
    y.fill(W::zero());
    let (length, width) = (weights.ncols(), weights.ncols().div_ceil(WIDTH));
    let block = weights.nrows().div_ceil(cpu.parts(cycles)).min(BLOCK);
    let blocks = y.axis_chunks_iter_mut(Axis(1), block).enumerate();
    cpu.for_work(cycles).threads.for_each(blocks, |(k, y)| {
        let rows = k * block..k * block + y.ncols();
        let used = wanted.map_or(all(rows.len()), |lists| lists.occupied(rows.clone()));
        let job = RowBlock { x, wanted, first: rows.start, used };
        if let Some(whole) = weights.to_slice() {
            return job.run(cpu, &whole[rows.start * length..], length, y);
        }
        let (own, mut table) = (weights.slice(s![rows, ..]), Scratch::new(block * width));
        if f64::from(used.count_ones()) * PICK < own.nrows() as f64 * ACROSS {
            pick(own, set_bits(used), &mut table, width);
        } else {
            pack(cpu.simd, own, &mut table, [width, 1]);
        }
        job.run::<W::Sum, W>(cpu, table.as_flattened(), width * WIDTH, y);
    });
}

/// The work on the rows of the weights from `first` on that are `used`.
struct RowBlock<'a, A> {
    x: &'a PaddedRows<A>,
    wanted: Option<&'a Lists<A>>,
    first: usize,
    used: u64,
}

impl<A: Real> RowBlock<'_, A> {
    fn run<T: Weight<Sum = A>, W: Weight<Sum = A>>(
        &self,
        cpu: Cpu<'_>,
        rows: &[T],
        stride: usize,
        mut y: ArrayViewMut2<'_, W>,
    ) {
        vectorized!(cpu.simd, |isa| for k in set_bits(self.used) {
            let listed = self.wanted.map(|lists| lists.row(self.first + k));
            for turn in 0..listed.map_or(y.nrows(), <[_]>::len) {
                let sample = listed.map_or(turn, |listed| listed[turn].column);
                y[(sample, k)] = W::narrow(dot(isa, self.x.row(sample), &rows[k * stride..]));
            }
        });
    }
}

/// `Σ x·row`. A zero in `x` adds 0 whatever the weight, so its padding hides what follows the row.
#[inline(always)]
fn dot<W: Weight>(isa: impl Isa, x: &[Vector<W::Sum>], row: &[W]) -> W::Sum {
    let whole = row.as_chunks().0;
    // Two sums take turns, so that one addition need not wait for the last.
    let [mut even, mut odd] = [isa.splat(W::Sum::default()); 2];
    for (&x, &row) in x.iter().zip(whole) {
        (even, odd) = (odd, isa.add_product(even, x, widen(row)));
    }
    if let Some(&x) = x.get(whole.len()) {
        let [rest] = load(row, whole.len() * WIDTH);
        (even, odd) = (odd, isa.add_product(even, x, widen(rest)));
    }
    isa.total(isa.add(even, odd))
}
