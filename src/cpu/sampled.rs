//! This module computes the weight gradient, which is the sampled product
//! `out[slot] = Σ x[sample, input] · y[sample, output]`.

use std::hint::select_unpredictable;
use std::ops::Range;

use ndarray::{ArrayView2, Axis};

use super::activity::{Samples, count, is_finite};
use super::plan::{self, Operator, Plan};
use super::scratch::{Scratch, collect};
use super::shared::SharedCell;
use super::signals::{Masks, Signals, Single, SubBatch, Vectors, to_lanes};
use super::simd::{Isa, vectorized};
use super::walk::{Active, Visitor, split_evenly, walk};
use super::{Cpu, Operand, dense};
use crate::cache::{prefetch, prefetch_nearest};
use crate::route::Route;
use crate::{Index, Real, Weight};

/// How many entries ahead to prefetch the lanes of an output.
const AHEAD: usize = 32;

/// Overwrites `out` with the sampled product, summed over `batches`.
pub(crate) fn sampled<W: Weight, I: Index>(
    cpu: Cpu<'_>,
    route: Route<&[I]>,
    batches: &[Samples<'_, '_, W>],
    out: &mut [W],
) {
    let share = share(cpu, out.len());
    cpu.threads.for_each(out.chunks_mut(share), bytemuck::fill_zeroes);
    accumulate(cpu, route, batches, out);
}

/// How many of `slots` each thread takes in a pass over them all.
fn share(cpu: Cpu<'_>, slots: usize) -> usize {
    slots.div_ceil(cpu.parts(0.25 * slots as f64)).max(1)
}

/// Adds the sampled product to `total`, at the cost of the synapses of the active inputs.
pub(crate) fn accumulate<W: Weight, I: Index>(
    cpu: Cpu<'_>,
    route: Route<&[I]>,
    batches: &[Samples<'_, '_, W>],
    total: &mut [W],
) {
    if let Route::Dense { by_input } = route {
        return dense::accumulate(cpu, by_input, batches, total);
    }
    if const { size_of::<W>() == size_of::<W::Sum>() } {
        return add(cpu, route, batches, bytemuck::cast_slice_mut(total));
    }
    // A 16-bit total is rounded only once, so the batches are first summed in a wider array.
    let mut sums = Scratch::new(total.len());
    let settle = |(total, sum): (&mut W, &mut W::Sum)| {
        *total = W::narrow(total.widen() + std::mem::take(sum));
    };
    let sets = collect(batches.iter().map(|(x, _)| (x.union(0..x.samples), x.neurons)));
    let active = sets.iter().map(|(set, n)| Active { set, count: count(cpu, set), neurons: *n });
    let grouped = !matches!(route, Route::Pull(_) | Route::List { .. });
    if grouped && active.clone().map(|a| a.count as f64 / a.neurons as f64).sum::<f64>() < 0.05 {
        let reach = |visit: &mut dyn FnMut(usize)| {
            for active in active.clone() {
                walk(cpu.simd, route, active, (0..route.entries()).into(), &mut EachSlot(visit));
            }
        };
        reach(&mut |slot| sums.get_mut(slot).into_iter().for_each(|sum| *sum = Default::default()));
        add(cpu, route, batches, &mut sums);
        reach(&mut |slot| total.get_mut(slot).zip(sums.get_mut(slot)).into_iter().for_each(settle));
    } else {
        let share = share(cpu, total.len());
        cpu.threads.for_each(sums.chunks_mut(share), bytemuck::fill_zeroes);
        add(cpu, route, batches, &mut sums);
        cpu.threads
            .for_each(total.chunks_mut(share).zip(sums.chunks_mut(share)), |(total, sums)| {
                total.iter_mut().zip(sums).for_each(settle)
            });
    }
}

/// [`accumulate`], which starts from the outputs if the zeros in `y` make that quicker. `reverse`
/// leads from there over the same synapses.
pub(crate) fn accumulate_from_either<W: Weight, I: Index>(
    cpu: Cpu<'_>,
    [route, reverse]: [Route<&[I]>; 2],
    batches: &[Samples<'_, '_, W>],
    total: &mut [W],
) {
    let cycles = |route, x: &Operand<'_, W>| {
        plan::choose(cpu, route, x, Operator::PerSynapse).map_or(0.0, |plan| plan.cycles)
    };
    if let [(x, y)] = batches {
        // Turning round takes some passes over both sides, which must be worth their while.
        let saving = cycles(route, x) - (y.len() + x.samples * x.neurons) as f64;
        // Only a zero on the side that leads adds 0 whatever it meets, so both must be finite.
        if saving > 0.0
            && let leader = Operand::values(cpu, *y)
            && cycles(reverse, &leader) < saving
            && is_finite(*y)
            && x.values.is_none_or(is_finite)
        {
            let mut ones = None;
            return accumulate(cpu, reverse, &[(leader, x.numbers(&mut ones))], total);
        }
    }
    accumulate(cpu, route, batches, total);
}

fn add<W: Weight, I: Index>(
    cpu: Cpu<'_>,
    route: Route<&[I]>,
    batches: &[Samples<'_, '_, W>],
    sums: &mut [W::Sum],
) {
    for (x, y) in batches {
        if let Some(plan) = plan::choose(cpu, route, x, Operator::PerSynapse) {
            follow(cpu, plan, x, *y, sums);
        }
    }
}

/// Adds one batch to `sums`.
pub(super) fn follow<W: Weight, I: Index>(
    cpu: Cpu<'_>,
    plan: Plan<'_, I>,
    x: &Operand<'_, W>,
    y: ArrayView2<'_, W>,
    sums: &mut [W::Sum],
) {
    match (plan.lanes, x.values) {
        (false, _) => by_sub_batches::<Single, _, _>(cpu, plan, x, y, sums),
        (true, None) => by_sub_batches::<Masks<1>, _, _>(cpu, plan, x, y, sums),
        (true, Some(_)) => by_sub_batches::<Vectors, _, _>(cpu, plan, x, y, sums),
    }
}

/// Each thread takes its own entries through all the sub-batches, so none shares a slot.
fn by_sub_batches<S: Signals<W::Sum>, W: Weight, I: Index>(
    cpu: Cpu<'_>,
    plan: Plan<'_, I>,
    x: &Operand<'_, W>,
    y: ArrayView2<'_, W>,
    sums: &mut [W::Sum],
) {
    let ready: Option<&[S::Lanes]> = match y.to_slice() {
        Some(y) if size_of::<S::Lanes>() == size_of::<W>() => Some(bytemuck::cast_slice(y)),
        _ => None,
    };
    let chunks = y.axis_chunks_iter(Axis(0), S::LANES).enumerate();
    let copies = usize::from(ready.is_none()) * y.len()
        + usize::from(x.values.is_some()) * x.samples * x.neurons;
    let mut sub_batches = collect((0..chunks.len()).map(|_| (None, None)));
    // Each side of each sub-batch is a task, so that even a single one is arranged on two threads.
    let sides = chunks.zip(&mut sub_batches).flat_map(|((k, y), (inputs, outputs))| {
        [(k, y, Some(inputs), None), (k, y, None, Some(outputs))]
    });
    cpu.for_work(copies as f64).threads.for_each(collect(sides), |(k, y, inputs, outputs)| {
        if let Some(inputs) = inputs {
            let samples = k * S::LANES..k * S::LANES + y.nrows();
            *inputs = Some(SubBatch::new::<S, W>(cpu, x, x, samples, false));
        }
        if let (Some(outputs), None) = (outputs, ready) {
            *outputs = Some(to_lanes(cpu, y));
        }
    });
    let sums = SharedCell::slice(sums);
    // Threads have no sums of their own to clear and add here, so they pay off sooner.
    let parts = cpu.parts(2.0 * plan.cycles);
    cpu.threads.for_each(split_evenly(plan.route.entries(), parts), |entries| {
        for (k, (sub_batch, copy)) in sub_batches.iter().enumerate() {
            let sub_batch = sub_batch.as_ref().expect("each has been arranged");
            let y = copy
                .as_deref()
                .unwrap_or_else(|| &ready.unwrap_or_default()[k * y.ncols()..][..y.ncols()]);
            add_sub_batch::<S, _, _>(cpu, plan, sub_batch, y, entries.clone(), sums);
        }
    });
}

#[inline(never)]
fn add_sub_batch<S: Signals<A>, A: Real, I: Index>(
    cpu: Cpu<'_>,
    plan: Plan<'_, I>,
    sub_batch: &SubBatch<'_, S::Signal>,
    y: &[S::Lanes],
    entries: Range<usize>,
    sums: &[SharedCell<A>],
) {
    let table = sub_batch.table();
    vectorized!(cpu.simd, if S::LANES > 1, |isa| {
        let mut visitor = Dot::<S, A, _> { isa, table, y, sums };
        walk(cpu.simd, plan.route, sub_batch.active(), entries.into(), &mut visitor)
    })
}

/// Adds to each synapse's sum the product of its input's signal and its output's `y`.
struct Dot<'a, S: Signals<A>, A: Real, V> {
    isa: V,
    table: &'a [S::Signal],
    y: &'a [S::Lanes],
    sums: &'a [SharedCell<A>],
}

impl<S: Signals<A>, A: Real, V: Isa> Dot<'_, S, A, V> {
    #[inline(always)]
    fn add(&self, sum: &SharedCell<A>, signal: S::Signal, output: usize) {
        if let Some(y) = self.y.get(output) {
            sum.set(sum.get() + S::dot(self.isa, signal, *y));
        }
    }

    /// [`Dot::add`] for eight synapses, with the same bits. A spare slot reads the `last` output
    /// and then drops its term, which takes no branch.
    #[inline(always)]
    fn add_eight<I: Index>(
        &self,
        sums: &mut [A; 8],
        signal: S::Signal,
        outputs: &[I; 8],
        last: usize,
    ) {
        let all = &self.y[..=last];
        let mut y = [&all[last]; 8];
        for (y, output) in y.iter_mut().zip(outputs) {
            *y = &all[output.as_usize().min(last)];
        }
        let (terms, mut added) = (S::dots(self.isa, signal, y), *sums);
        for k in 0..8 {
            let is_real = outputs[k].as_usize() <= last;
            added[k] += select_unpredictable(is_real, terms[k], A::zero());
        }
        *sums = added;
    }
}

impl<S: Signals<A>, A: Real, V: Isa> Visitor for Dot<'_, S, A, V> {
    type Signal = S::Signal;

    #[inline(always)]
    fn signal(&self, input: usize) -> S::Signal {
        S::signal(self.table, input)
    }

    #[inline(always)]
    fn prefetch(&self, slot: usize) {
        prefetch(self.sums, slot);
    }

    #[inline(always)]
    fn visit(&mut self, signal: S::Signal, output: usize, slot: usize) {
        if let Some(sum) = self.sums.get(slot) {
            self.add(sum, signal, output);
        }
    }

    #[inline(always)]
    fn visit_run<I: Index>(&mut self, signal: S::Signal, outputs: &[I], slots: Range<usize>) {
        let sums = self.sums.get(slots.start..).unwrap_or_default();
        let later = outputs.get(slots.start + AHEAD..).unwrap_or_default();
        let mut later = later.as_chunks::<8>().0.iter();
        let (outputs, mut done) = (&outputs[slots], 0);
        if let (true, Some(last)) = (S::LANES > 1, self.y.len().checked_sub(1)) {
            // SAFETY: only a push visits runs. Its slots are its entries, which no threads share.
            let own = unsafe { SharedCell::unshared(&sums[..outputs.len().min(sums.len())]) };
            for (sums, outputs) in own.as_chunks_mut().0.iter_mut().zip(outputs.as_chunks().0) {
                if let Some(later) = later.next() {
                    later.iter().for_each(|output| prefetch_nearest(self.y, output.as_usize()));
                }
                self.add_eight(sums, signal, outputs, last);
            }
            done = own.len() / 8 * 8;
        }
        for (sum, output) in sums[done..].iter().zip(&outputs[done..]) {
            self.add(sum, signal, output.as_usize());
        }
    }
}

/// Calls a function on each synapse's slot.
struct EachSlot<'a>(&'a mut dyn FnMut(usize));

impl Visitor for EachSlot<'_> {
    type Signal = ();

    fn signal(&self, _: usize) {}

    fn prefetch(&self, _: usize) {}

    fn visit(&mut self, (): (), _: usize, slot: usize) {
        self.0(slot);
    }
}
