//! This module arranges a *sub-batch*, the samples that a kernel handles in one pass over the
//! matrix, as a table of the signals that the inputs send.
//!
//! A sub-batch is one sample, or several with one in each vector lane. A kernel is written once for
//! both, against the trait [`Signals`].

use std::borrow::Cow;
use std::iter::repeat;
use std::ops::Range;

use bytemuck::{Pod, Zeroable, cast};
use ndarray::{ArrayView2, ArrayViewMut2, Axis};

use super::activity::{BitSet, count, for_each_bit};
use super::copy::copy;
use super::scratch::Scratch;
use super::simd::{Isa, Vector, times};
use super::walk::Active;
use super::window::TermWindow;
use super::{Cpu, Operand, SlotWeights};
use crate::{Index, Real, Weight};

/// What the inputs send in each of [`Signals::LANES`] samples.
pub(super) trait Signals<A: Real> {
    const LANES: usize = size_of::<Self::Lanes>() / size_of::<A>();
    /// One `A` for each sample.
    type Lanes: Pod + Send + Sync;
    /// What one input sends.
    type Signal: Pod + Send + Sync;

    /// Builds the table of each input's signal, if one is needed, for at most `LANES` samples. If
    /// `whole`, it also covers the silent inputs, as [`Signals::sum_run`] needs.
    fn table<W: Weight<Sum = A>>(
        cpu: Cpu<'_>,
        x: &Operand<'_, W>,
        samples: Range<usize>,
        whole: bool,
    ) -> Option<Scratch<Self::Signal>>;

    /// The signal of an input that is active in some lane.
    fn signal(table: &[Self::Signal], input: usize) -> Self::Signal;

    /// `sums + signal·weight`.
    fn add(isa: impl Isa, sums: Self::Lanes, signal: &Self::Signal, weight: A) -> Self::Lanes;

    /// `Σ signal·y` over the lanes.
    fn dot(isa: impl Isa, signal: Self::Signal, y: Self::Lanes) -> A;

    /// [`Signals::dot`] with each of eight.
    #[inline(always)]
    fn dots(isa: impl Isa, signal: Self::Signal, y: [&Self::Lanes; 8]) -> [A; 8] {
        y.map(|y| Self::dot(isa, signal, *y))
    }

    /// `Σ signal(inputs[e])·weights[e]` over `entries`, with inputs that may be silent or invalid.
    fn sum_run<W: Weight<Sum = A>, I: Index>(
        isa: impl Isa,
        table: &[Self::Signal],
        inputs: &[I],
        weights: SlotWeights<'_, W>,
        entries: Range<usize>,
    ) -> Self::Lanes;

    /// [`Signals::sum_run`] of each of some ascending `runs`.
    #[inline(always)]
    fn sum_runs<W: Weight<Sum = A>, I: Index>(
        isa: impl Isa,
        table: &[Self::Signal],
        inputs: &[I],
        weights: SlotWeights<'_, W>,
        runs: impl Iterator<Item = Range<usize>>,
        sums: &mut [Self::Lanes],
    ) {
        for (sums, entries) in sums.iter_mut().zip(runs) {
            *sums = Self::sum_run(isa, table, inputs, weights, entries);
        }
    }
}

/// The signals of some samples, and the inputs that are active in any of them.
pub(super) struct SubBatch<'a, T> {
    table: Option<Scratch<T>>,
    set: Cow<'a, BitSet>,
    count: usize,
    neurons: usize,
}

impl<'a, T: Pod> SubBatch<'a, T> {
    /// Takes these `samples` of `x` for the signals, and of `gate` for the active inputs. The two
    /// differ only in a gated product.
    pub(super) fn new<S: Signals<W::Sum, Signal = T>, W: Weight>(
        cpu: Cpu<'_>,
        x: &Operand<'_, W>,
        gate: &'a Operand<'_, W>,
        samples: Range<usize>,
        whole: bool,
    ) -> Self {
        let (table, set) = (S::table(cpu, x, samples.clone(), whole), gate.union(samples));
        Self { table, count: count(cpu, &set), set, neurons: gate.neurons }
    }

    pub(super) fn table(&self) -> &[T] {
        self.table.as_deref().unwrap_or_default()
    }

    pub(super) fn active(&self) -> Active<'_> {
        Active { set: &self.set, count: self.count, neurons: self.neurons }
    }
}

/// Copies a batch to one element of lanes for each neuron. Lanes beyond the batch are 0.
pub(super) fn to_lanes<W: Weight, L: Pod>(cpu: Cpu<'_>, batch: ArrayView2<'_, W>) -> Scratch<L> {
    let full = batch.nrows() * size_of::<W::Sum>() == size_of::<L>();
    let mut lanes = if full { Scratch::new(batch.ncols()) } else { Scratch::zeroed(batch.ncols()) };
    copy(cpu.simd, batch, as_batch::<W::Sum, L>(&mut lanes, batch.nrows()));
    lanes
}

/// Views the first `samples` lanes as a batch.
pub(super) fn as_batch<A: Real, L: Pod>(lanes: &mut [L], samples: usize) -> ArrayViewMut2<'_, A> {
    let shape = (lanes.len(), size_of::<L>() / size_of::<A>());
    let view = ArrayViewMut2::from_shape(shape, bytemuck::cast_slice_mut(lanes));
    view.expect("lanes are whole elements").split_at(Axis(1), samples).0.reversed_axes()
}

fn values<'a, W>(x: &Operand<'a, W>, samples: Range<usize>) -> Option<ArrayView2<'a, W>> {
    Some(x.values?.slice_axis_move(Axis(0), samples.into()))
}

/// One sample. Events need no table unless silent inputs are looked up too.
pub(super) struct Single;

impl<A: Real> Signals<A> for Single {
    type Lanes = A;
    type Signal = A;

    fn table<W: Weight<Sum = A>>(
        cpu: Cpu<'_>,
        x: &Operand<'_, W>,
        samples: Range<usize>,
        whole: bool,
    ) -> Option<Scratch<Self::Signal>> {
        let ones = || {
            let mut ones = Scratch::zeroed(x.neurons);
            let table = &mut *ones;
            for_each_bit(&x.union(samples.clone()), 0..x.neurons, |input| table[input] = A::one());
            ones
        };
        values(x, samples.clone()).map(|values| to_lanes(cpu, values)).or_else(|| whole.then(ones))
    }

    #[inline(always)]
    fn signal(table: &[A], input: usize) -> A {
        table.get(input).copied().unwrap_or(A::one())
    }

    #[inline(always)]
    fn add(_: impl Isa, sum: A, signal: &A, weight: A) -> A {
        sum + *signal * weight
    }

    #[inline(always)]
    fn dot(_: impl Isa, signal: A, y: A) -> A {
        signal * y
    }

    #[inline(always)]
    fn sum_run<W: Weight<Sum = A>, I: Index>(
        _: impl Isa,
        table: &[A],
        inputs: &[I],
        weights: SlotWeights<'_, W>,
        entries: Range<usize>,
    ) -> A {
        // Four partial sums take turns, so that one addition need not wait for the last.
        let mut sums = [A::zero(); 4];
        weights.zip(
            &inputs[entries.clone()],
            entries.start,
            (0, table.len()),
            #[inline(always)]
            |input, weight| {
                let [a, b, c, d] = sums;
                sums = [b, c, d, a + times(table[input], weight)];
            },
        );
        (sums[0] + sums[1]) + (sums[2] + sums[3])
    }

    #[inline(always)]
    fn sum_runs<W: Weight<Sum = A>, I: Index>(
        isa: impl Isa,
        table: &[A],
        inputs: &[I],
        weights: SlotWeights<'_, W>,
        runs: impl Iterator<Item = Range<usize>>,
        sums: &mut [A],
    ) {
        let mut terms = TermWindow::new(table, inputs, weights);
        for (sum, entries) in sums.iter_mut().zip(runs) {
            *sum = terms.sum(isa, entries);
        }
    }
}

/// The events of up to `K` vectors of samples, as one mask for each input.
pub(super) struct Masks<const K: usize>;

impl<A: Real, const K: usize> Signals<A> for Masks<K>
where
    [Vector<A>; K]: Pod,
{
    type Lanes = [Vector<A>; K];
    type Signal = u64;

    fn table<W: Weight<Sum = A>>(
        cpu: Cpu<'_>,
        x: &Operand<'_, W>,
        samples: Range<usize>,
        _: bool,
    ) -> Option<Scratch<Self::Signal>> {
        Some(x.masks(cpu, samples))
    }

    #[inline(always)]
    fn signal(table: &[u64], input: usize) -> u64 {
        table.get(input).copied().unwrap_or(0)
    }

    #[inline(always)]
    fn add(isa: impl Isa, mut sums: Self::Lanes, mask: &u64, weight: A) -> Self::Lanes {
        // Loading each vector's mask from memory leaves the vector units free of shifts.
        let masks: &[u16; 4] = bytemuck::cast_ref(mask);
        for (k, sums) in sums.iter_mut().enumerate() {
            let mask = masks[if cfg!(target_endian = "big") { 3 - k } else { k }];
            *sums = isa.add_where(*sums, isa.splat(weight), mask);
        }
        sums
    }

    #[inline(always)]
    fn dot(isa: impl Isa, mask: u64, y: Self::Lanes) -> A {
        const { assert!(K == 1, "only a pull takes several vectors of samples") };
        isa.total(isa.keep(y[0], mask as u16))
    }

    #[inline(always)]
    fn dots(isa: impl Isa, mask: u64, y: [&Self::Lanes; 8]) -> [A; 8] {
        let mut terms = [Vector::zeroed(); 8];
        for (term, y) in terms.iter_mut().zip(y) {
            *term = isa.keep(y[0], mask as u16);
        }
        isa.totals(terms)
    }

    #[inline(always)]
    fn sum_run<W: Weight<Sum = A>, I: Index>(
        isa: impl Isa,
        table: &[u64],
        inputs: &[I],
        weights: SlotWeights<'_, W>,
        entries: Range<usize>,
    ) -> Self::Lanes {
        if K < 4 {
            let [mut sums, other] = two_chains::<Self, _, _>(isa, table, inputs, weights, entries);
            for (sums, other) in sums.iter_mut().zip(other) {
                *sums = isa.add(*sums, other);
            }
            return sums;
        }
        let mask = |input: &I| table.get(input.as_usize()).unwrap_or(&0);
        let (chunks, rest) = inputs[entries.clone()].as_chunks();
        let masks = chunks.iter().map(|[a, b, c, d]| [*mask(a), *mask(b), *mask(c), *mask(d)]);
        let mut sums = cast(match weights {
            SlotWeights::Each(all) => isa.sum_masked(masks.zip(all[entries.clone()].as_chunks().0)),
            SlotWeights::Same(weight) => isa.sum_masked(masks.zip(repeat(&[weight; 4]))),
        });
        for (slot, input) in (entries.end - rest.len()..).zip(rest) {
            sums = Self::add(isa, sums, mask(input), weights.get(slot).unwrap_or_default());
        }
        sums
    }
}

/// The values of up to one vector of samples.
pub(super) struct Vectors;

impl<A: Real> Signals<A> for Vectors {
    type Lanes = Vector<A>;
    type Signal = Vector<A>;

    fn table<W: Weight<Sum = A>>(
        cpu: Cpu<'_>,
        x: &Operand<'_, W>,
        samples: Range<usize>,
        _: bool,
    ) -> Option<Scratch<Self::Signal>> {
        Some(to_lanes(cpu, values(x, samples).expect("events go in masks")))
    }

    #[inline(always)]
    fn signal(table: &[Vector<A>], input: usize) -> Vector<A> {
        *table.get(input).unwrap_or(&Zeroable::zeroed())
    }

    #[inline(always)]
    fn add(isa: impl Isa, sums: Vector<A>, signal: &Vector<A>, weight: A) -> Vector<A> {
        isa.add_product(sums, *signal, isa.splat(weight))
    }

    #[inline(always)]
    fn dot(isa: impl Isa, signal: Vector<A>, y: Vector<A>) -> A {
        isa.total(isa.add_product(isa.splat(A::zero()), signal, y))
    }

    #[inline(always)]
    fn dots(isa: impl Isa, signal: Vector<A>, y: [&Vector<A>; 8]) -> [A; 8] {
        let mut terms = [isa.splat(A::zero()); 8];
        for (term, y) in terms.iter_mut().zip(y) {
            *term = isa.add_product(*term, signal, *y);
        }
        isa.totals(terms)
    }

    #[inline(always)]
    fn sum_run<W: Weight<Sum = A>, I: Index>(
        isa: impl Isa,
        table: &[Vector<A>],
        inputs: &[I],
        weights: SlotWeights<'_, W>,
        entries: Range<usize>,
    ) -> Vector<A> {
        let [even, odd] = two_chains::<Self, _, _>(isa, table, inputs, weights, entries);
        isa.add(even, odd)
    }
}

/// Sums even and odd entries apart, so that one addition need not wait for the last.
#[inline(always)]
fn two_chains<S: Signals<W::Sum>, W: Weight, I: Index>(
    isa: impl Isa,
    table: &[S::Signal],
    inputs: &[I],
    weights: SlotWeights<'_, W>,
    entries: Range<usize>,
) -> [S::Lanes; 2] {
    let (mut even, mut odd) = (S::Lanes::zeroed(), S::Lanes::zeroed());
    weights.zip(
        &inputs[entries.clone()],
        entries.start,
        (0, table.len()),
        #[inline(always)]
        |input, weight| {
            even = S::add(isa, even, &table[input], weight);
            std::mem::swap(&mut even, &mut odd);
        },
    );
    [even, odd]
}
