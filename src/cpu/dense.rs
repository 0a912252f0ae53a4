//! The product with a dense matrix: a sum of the rows, or columns, of the active inputs.

use ndarray::{ArrayViewMut2, Axis};

use super::activity::for_each_member;
use super::copy::copy;
use super::scratch::Scratch;
use super::simd::{Isa, WIDTH, vectorized};
use super::source::{as_batch, load, widen};
use super::{Cpu, Operand};
use crate::Weight;

/// Overwrites `y`. A row of `weights` belongs to an input if `by_input`, else to an output.
pub(super) fn product<W: Weight>(
    cpu: Cpu<'_>,
    by_input: bool,
    weights: &[W],
    x: &Operand<'_, W>,
    mut y: ArrayViewMut2<'_, W>,
) {
    let (inputs, outputs) = (x.neurons, y.ncols());
    let cycles = (x.count(cpu) * outputs) as f64 * if by_input { 0.3 } else { 2.0 };
    let samples: Vec<_> = (0..x.samples)
        .map(|sample| {
            let (set, mut fired) = (x.union(sample..sample + 1), Vec::new());
            let signal =
                |input| x.values.map_or(W::one(), |values| values[(sample, input)]).widen();
            for_each_member(&set, 0..inputs, |input| fired.push((input, signal(input))));
            (x.values.is_none().then_some(set), fired)
        })
        .collect();
    // All samples take their turn on a block of outputs, while its weights are in the cache.
    let block = outputs.div_ceil(cpu.parts(cycles)).clamp(1, if by_input { 2048 } else { 16 });
    let blocks = y.axis_chunks_iter_mut(Axis(1), block).enumerate();
    cpu.for_work(cycles).threads.for_each(blocks, |(k, mut y)| {
        let (first, mut scratch) = (k * block, Scratch::<W::Sum>::new(y.ncols()));
        let sums = &mut *scratch;
        for ((set, fired), y) in samples.iter().zip(y.axis_chunks_iter_mut(Axis(0), 1)) {
            vectorized!(cpu.simd, |isa| if by_input {
                bytemuck::fill_zeroes(sums);
                for &(input, signal) in fired {
                    for (sum, weight) in sums.iter_mut().zip(&weights[input * outputs + first..]) {
                        *sum += signal * weight.widen();
                    }
                }
            } else {
                for (output, sum) in (first..).zip(&mut *sums) {
                    *sum =
                        sum_row(isa, &weights[output * inputs..][..inputs], set.as_deref(), fired);
                }
            });
            copy(cpu.simd, as_batch::<W::Sum, _>(sums, 1).view(), y);
        }
    });
}

/// `Σ signal·weight` over the inputs that `fired`. If they are `events`, that is their set.
#[inline(always)]
fn sum_row<W: Weight>(
    isa: impl Isa,
    row: &[W],
    events: Option<&[u64]>,
    fired: &[(usize, W::Sum)],
) -> W::Sum {
    let zero = W::Sum::default();
    let Some(set) = events.filter(|_| fired.len() * WIDTH >= row.len()) else {
        return fired.iter().fold(zero, |sum, &(input, signal)| sum + signal * row[input].widen());
    };
    let mut sums = isa.splat(zero);
    for first in (0..row.len()).step_by(WIDTH) {
        sums =
            isa.add_where(sums, widen(load(row, first)), (set[first / 64] >> (first % 64)) as u16);
    }
    isa.total(sums)
}
