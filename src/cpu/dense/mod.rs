//! This module computes the product with a dense matrix, and its gradients.
//!
//! Each is a product of two matrices, of which one may be mostly zeros. [`multiply`] adds up rows
//! of the right one, and [`dots`] computes the elements that are wanted, one by one. The choice
//! follows from the shapes and the activity, and no sum is split among threads, so the bits do not
//! depend on their number.
//!
//! A row of the weights belongs to an input if `by_input`, and else to an output.

mod dots;
mod lists;
mod multiply;
mod table;
#[cfg(test)]
mod tests;

use ndarray::{ArrayView2, ArrayViewMut2, Axis, ShapeBuilder};

use self::dots::dots;
use self::lists::Lists;
use self::multiply::{Left, Write, multiply};
use self::table::{ALONG, PaddedRows, has_rows};
use super::activity::{Samples, is_finite};
use super::copy::copy;
use super::scratch::{Scratch, collect};
use super::{Cpu, Operand};
use crate::Weight;

const SHAPED: &str = "there is a weight for each pair";

/// Overwrites `y` with `x·weights`. The outputs that a `gate` leaves out may get 0 instead.
pub(super) fn product<W: Weight>(
    cpu: Cpu<'_>,
    (weights, by_input): (&[W], bool),
    x: &Operand<'_, W>,
    gate: Option<&Operand<'_, W>>,
    mut y: ArrayViewMut2<'_, W>,
) {
    let shape = (x.neurons, y.ncols()).set_f(!by_input);
    let weights = ArrayView2::from_shape(shape, weights).expect(SHAPED);
    if weights.is_empty() || y.is_empty() {
        return y.fill(W::zero());
    }
    let plan = multiply::plan(x.count(cpu), weights.dim(), has_rows(&weights), x.samples, false);
    let cycles = dots::cycles(x.samples, gate.map(|gate| gate.count(cpu)), weights.t());
    if cycles < plan.cycles {
        let wanted = gate.map(|gate| Lists::of(cpu, &[gate]).transposed(gate.neurons));
        return dots(cpu, cycles, &PaddedRows::of(cpu, &[x]), weights.t(), wanted.as_ref(), y);
    }
    let left = Left::of(cpu, plan.lists, &[x]);
    multiply(cpu, plan, &left, weights, y, Write::Over);
}

/// Adds `Σ x[sample, input]·y[sample, output]` to each weight of an active input.
pub(super) fn accumulate<W: Weight>(
    cpu: Cpu<'_>,
    by_input: bool,
    batches: &[Samples<'_, '_, W>],
    total: &mut [W],
) {
    let xs = collect(batches.iter().map(|(x, _)| x));
    let active = xs.iter().map(|x| x.count(cpu)).sum();
    if active == 0 || total.is_empty() {
        return;
    }
    let (inputs, mut stacked) = (xs[0].neurons, None);
    let y = stack(cpu, batches, &mut stacked);
    let (samples, outputs) = y.dim();
    let total = ArrayViewMut2::from_shape((inputs, outputs).set_f(!by_input), total).expect(SHAPED);
    let plan = multiply::plan(active, y.dim(), has_rows(&y), inputs, !by_input);
    // The transpose, `yᵀ·x`, skips the zeros of `y`, and may suit the shape of the total better.
    let copying = ALONG * (samples * inputs) as f64 + y.len() as f64;
    let numbers = || xs.iter().filter_map(|x| x.values);
    if copying < plan.cycles
        && let leader = Operand::values(cpu, y)
        && let other = multiply::plan(leader.count(cpu), (samples, inputs), true, outputs, by_input)
        && other.cycles + copying < plan.cycles
        && is_finite(y)
        && numbers().all(is_finite)
    {
        let left = Left::of(cpu, other.lists, &[&leader]).transposed(cpu, outputs);
        let x = PaddedRows::of(cpu, &xs);
        return multiply(cpu, other, &left, x.view(), total.reversed_axes(), Write::Add);
    }
    let left = Left::of(cpu, plan.lists, &xs).transposed(cpu, inputs);
    multiply(cpu, plan, &left, y, total, Write::Add);
}

/// The `y` of all the batches as one matrix. If there are several, they are copied to `buffer`.
fn stack<'a, W: Weight>(
    cpu: Cpu<'_>,
    batches: &'a [Samples<'_, '_, W>],
    buffer: &'a mut Option<Scratch<W>>,
) -> ArrayView2<'a, W> {
    if let [(_, y)] = batches {
        return y.view();
    }
    let shape = (batches.iter().map(|(_, y)| y.nrows()).sum(), batches[0].1.ncols());
    let buffer = buffer.insert(Scratch::new(shape.0 * shape.1));
    let rest = ArrayViewMut2::from_shape(shape, buffer).expect("the buffer has this shape");
    batches.iter().fold(rest, |rest, &(_, y)| {
        let (own, rest) = rest.split_at(Axis(0), y.nrows());
        copy(cpu.simd, y, own);
        rest
    });
    ArrayView2::from_shape(shape, buffer).expect("the buffer has this shape")
}
