//! The product with a dense matrix and its gradients, from the rows or columns of active inputs.
//!
//! A row of the weights belongs to an input if `by_input`, and else to an output.

use bytemuck::Pod;
use ndarray::{ArrayView2, ArrayViewMut2, Axis, ShapeBuilder};

use super::activity::{Samples, count, for_each_member, take_lowest};
use super::copy::copy;
use super::scratch::{Scratch, or_unwind};
use super::simd::{Isa, Vector, WIDTH, times, vectorized};
use super::source::as_batch;
use super::{Cpu, Operand};
use crate::Weight;
use crate::matrix::memory;

/// Overwrites `y` with the product.
pub(super) fn product<W: Weight>(
    cpu: Cpu<'_>,
    by_input: bool,
    weights: &[W],
    x: &Operand<'_, W>,
    mut y: ArrayViewMut2<'_, W>,
) {
    let (inputs, outputs) = (x.neurons, y.ncols());
    let cycles = (x.count(cpu) * outputs) as f64 * if by_input { 0.3 } else { 2.0 };
    let samples = (0..x.samples).map(|sample| {
        let set = x.union(sample..sample + 1);
        let mut fired = or_unwind(memory::with_capacity(count(cpu, &set)));
        for_each_member(&set, 0..inputs, |input| fired.push((input, x.signal(sample, input))));
        (x.values.is_none().then_some(set), fired)
    });
    let samples = or_unwind(memory::collect(samples));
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

/// An active element of an operand.
#[derive(Clone, Copy)]
struct Pair<A> {
    input: usize,
    sample: usize,
    signal: A,
}

/// The active elements of `x`, by input. Its samples are numbered from `first`.
fn pairs<W: Weight>(cpu: Cpu<'_>, x: &Operand<'_, W>, first: usize) -> Vec<Pair<W::Sum>> {
    let tiles = (0..x.samples).step_by(64);
    let tiles = tiles.map(|k| (k, x.masks(cpu, k..x.samples.min(k + 64))));
    let tiles = or_unwind(memory::collect(tiles));
    let mut pairs = or_unwind(memory::with_capacity(x.count(cpu)));
    for_each_member(&x.union(0..x.samples), 0..x.neurons, |input| {
        for (k, masks) in &tiles {
            let mut mask = masks[input];
            while mask != 0 {
                let sample = k + take_lowest(&mut mask);
                pairs.push(Pair { input, sample: first + sample, signal: x.signal(sample, input) });
            }
        }
    });
    pairs
}

/// Batches one after another, with a row for each sample if `by_sample`, else for each neuron.
fn stack<W: Weight>(cpu: Cpu<'_>, all: &[ArrayView2<'_, W>], by_sample: bool) -> Scratch<W::Sum> {
    let shape = (all.iter().map(|y| y.nrows()).sum(), all.first().map_or(0, |y| y.ncols()));
    let mut table = Scratch::new(shape.0 * shape.1);
    let rest = ArrayViewMut2::from_shape(shape.set_f(!by_sample), &mut table);
    all.iter().fold(rest.expect("the table has this shape"), |rest, &y| {
        let (own, rest) = rest.split_at(Axis(0), y.nrows());
        copy(cpu.simd, y, own);
        rest
    });
    table
}

/// Adds `Σ x[sample, input]·y[sample, output]` to each weight of an active input.
pub(super) fn accumulate<W: Weight>(
    cpu: Cpu<'_>,
    by_input: bool,
    batches: &[Samples<'_, '_, W>],
    total: &mut [W],
) {
    let (mut active, mut samples) = (Vec::new(), 0);
    for (x, _) in batches {
        or_unwind(memory::extend(&mut active, pairs(cpu, x, samples)));
        samples += x.samples;
    }
    active.sort_unstable_by_key(|pair| (pair.input, pair.sample));
    let Some((x, y)) = batches.first().filter(|_| !total.is_empty()) else { return };
    let (inputs, outputs) = (x.neurons, y.ncols());
    let ys = or_unwind(memory::collect(batches.iter().map(|batch| batch.1)));
    let y = &*stack(cpu, &ys, by_input);

    let cycles = (active.len() * outputs) as f64 * if by_input { 0.5 } else { 3.0 };
    let (rows, length) = if by_input { (inputs, outputs) } else { (outputs, inputs) };
    let share = rows.div_ceil(4 * cpu.parts(cycles));
    cpu.for_work(cycles).threads.for_each(
        total.chunks_mut(share * length).enumerate(),
        |(k, rows)| {
            let of = |input| active.partition_point(|pair| pair.input < input);
            let own = if by_input { &active[of(k * share)..of((k + 1) * share)] } else { &active };
            let by_row = || own.chunk_by(|a, b| a.input == b.input);
            if by_input {
                vectorized!(cpu.simd, |isa| for pairs in by_row() {
                    add_row(
                        isa,
                        &mut rows[(pairs[0].input - k * share) * length..][..length],
                        pairs,
                        y,
                    );
                });
                return;
            }
            for (row, y) in rows.chunks_mut(length).zip(y.chunks(samples.max(1)).skip(k * share)) {
                by_row()
                    .for_each(|pairs| add_one(&mut row[pairs[0].input], pairs, |sample| y[sample]));
            }
        },
    );
}

/// Adds the rows of `y` that `pairs` name, each times its signal, to `row`.
#[inline(always)]
fn add_row<W: Weight>(isa: impl Isa, row: &mut [W], pairs: &[Pair<W::Sum>], y: &[W::Sum]) {
    const VECTORS: usize = 4;
    let length = row.len();
    let (blocks, rest) = row.as_chunks_mut::<{ VECTORS * WIDTH }>();
    for (k, block) in blocks.iter_mut().enumerate() {
        let mut sums = [isa.splat(W::Sum::default()); VECTORS];
        for pair in pairs {
            let y = &y[pair.sample * length + k * block.len()..][..block.len()];
            for (sums, &y) in sums.iter_mut().zip(y.as_chunks().0) {
                *sums = isa.add_product(*sums, isa.splat(pair.signal), y);
            }
        }
        for (weight, &sum) in block.iter_mut().zip(sums.as_flattened()) {
            *weight = W::narrow(weight.widen() + sum);
        }
    }
    for (output, weight) in (length - rest.len()..).zip(rest) {
        add_one(weight, pairs, |sample| y[sample * length + output]);
    }
}

#[inline(always)]
fn add_one<W: Weight>(weight: &mut W, pairs: &[Pair<W::Sum>], y: impl Fn(usize) -> W::Sum) {
    let sum = pairs.iter().fold(W::Sum::default(), |sum, pair| sum + pair.signal * y(pair.sample));
    *weight = W::narrow(weight.widen() + sum);
}

/// Overwrites `y` with `Σ weight·x[sample, output]` for the inputs under `gate`, and 0 elsewhere.
pub(super) fn gated<W: Weight>(
    cpu: Cpu<'_>,
    by_input: bool,
    weights: &[W],
    gate: &Operand<'_, W>,
    x: ArrayView2<'_, W>,
    mut y: ArrayViewMut2<'_, W>,
) {
    let (inputs, (samples, outputs)) = (gate.neurons, x.dim());
    let (active, x) = (pairs(cpu, gate, 0), &*stack(cpu, &[x], by_input));
    let mut sums = or_unwind(memory::zeros::<W::Sum>(active.len()));
    let cycles = (active.len() * outputs) as f64 * if by_input { 0.3 } else { 2.0 };
    let share = active.len().div_ceil(cpu.parts(cycles)).max(1);
    cpu.threads.for_each(active.chunks(share).zip(sums.chunks_mut(share)), |(pairs, sums)| {
        if by_input {
            return vectorized!(cpu.simd, |isa| for (pair, sum) in pairs.iter().zip(sums) {
                let row = &weights[pair.input * outputs..][..outputs];
                *sum = dot(isa, &x[pair.sample * outputs..][..outputs], row);
            });
        }
        for (row, x) in weights.chunks(inputs).zip(x.chunks(samples)) {
            for (pair, sum) in pairs.iter().zip(&mut *sums) {
                *sum += times(x[pair.sample], row[pair.input].widen());
            }
        }
    });
    y.fill(W::zero());
    for (pair, sum) in active.iter().zip(sums) {
        y[(pair.sample, pair.input)] = W::narrow(sum);
    }
}

/// `Σ x·row`, where a zero in `x` adds 0 whatever the weight.
#[inline(always)]
fn dot<W: Weight>(isa: impl Isa, x: &[W::Sum], row: &[W]) -> W::Sum {
    let ((xs, x_rest), (rows, row_rest)) = (x.as_chunks::<WIDTH>(), row.as_chunks());
    // Two sums take turns, so that one addition need not wait for the last.
    let [mut even, mut odd] = [isa.splat(W::Sum::default()); 2];
    for (&x, &row) in xs.iter().zip(rows) {
        (even, odd) = (odd, isa.add_product(even, x, widen(row)));
    }
    let sum = isa.total(isa.add(even, odd));
    x_rest.iter().zip(row_rest).fold(sum, |sum, (&x, weight)| sum + times(x, weight.widen()))
}

/// The vector that starts at `first`, with zeros beyond the end of `slice`.
#[inline(always)]
fn load<T: Pod>(slice: &[T], first: usize) -> Vector<T> {
    #[cold]
    fn padded<T: Pod>(rest: &[T]) -> Vector<T> {
        std::array::from_fn(|k| rest.get(k).copied().unwrap_or(T::zeroed()))
    }
    let (rest, spare);
    rest = &slice[first..];
    *match rest.first_chunk() {
        Some(vector) => vector,
        None => {
            spare = padded(rest);
            &spare
        }
    }
}

#[inline(always)]
fn widen<W: Weight>(weights: Vector<W>) -> Vector<W::Sum> {
    let mut wide = [W::Sum::default(); WIDTH];
    for (wide, weight) in wide.iter_mut().zip(weights) {
        *wide = weight.widen();
    }
    wide
}
