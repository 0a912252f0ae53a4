//! Plasticity: add a trace to the synapses of the inputs that fired, and clip them.

use super::activity::for_each_member;
use super::plan::{self, Task};
use super::shared::Shared;
use super::walk::{Active, Part, Visitor, split_evenly, walk};
use super::{Cpu, Operand};
use crate::route::Route;
use crate::{Index, Weight};

/// `weight = clip(weight + trace[output], bounds)` where the input fired in the one sample of
/// `spikes`. NaN stays NaN.
pub(crate) fn update<W: Weight, I: Index>(
    cpu: Cpu<'_>,
    route: Route<&[I]>,
    weights: &mut [W],
    spikes: &Operand<'_, W>,
    trace: &[W],
    bounds: [W; 2],
) {
    let set = spikes.union(0..1);
    let active = Active { set: &set, count: spikes.count(cpu), neurons: spikes.neurons };
    let learn = Learn::new(weights, trace, bounds);
    if let Route::Dense { by_input } = route {
        update_dense(cpu, by_input, active, &learn);
    } else if let Some(plan) = plan::choose(cpu, route, spikes, Task::PerSynapse) {
        let all = Part::all(plan.route, active);
        cpu.threads.for_each(all.split(cpu.parts(2.0 * plan.cycles)), |part| {
            walk(cpu.simd, plan.route, active, part, &mut { learn })
        });
    }
}

fn update_dense<W: Weight>(cpu: Cpu<'_>, by_input: bool, active: Active<'_>, learn: &Learn<'_, W>) {
    let (inputs, outputs) = (active.neurons, learn.trace.len());
    let (input_stride, output_stride) = if by_input { (outputs, 1) } else { (1, inputs) };
    let parts = cpu.parts(3.0 * (active.count * outputs) as f64);
    cpu.threads.for_each(split_evenly(outputs, parts), |outputs| {
        let mut learn = *learn;
        for_each_member(active.set, 0..inputs, |input| {
            for output in outputs.clone() {
                learn.visit((), output, input * input_stride + output * output_stride);
            }
        });
    });
}

#[derive(Clone, Copy)]
pub(super) struct Learn<'a, W: Weight> {
    weights: Shared<'a, W>,
    trace: &'a [W],
    bounds: [W::Sum; 2],
}

impl<'a, W: Weight> Learn<'a, W> {
    pub(super) fn new(weights: &'a mut [W], trace: &'a [W], bounds: [W; 2]) -> Self {
        Self { weights: Shared::new(weights), trace, bounds: bounds.map(W::widen) }
    }
}

impl<W: Weight> Visitor for Learn<'_, W> {
    type Signal = ();

    #[inline(always)]
    fn signal(&self, _: usize) {}

    #[inline(always)]
    fn prefetch(&self, slot: usize) {
        self.weights.prefetch(slot);
    }

    #[inline(always)]
    fn visit(&mut self, (): (), output: usize, slot: usize) {
        let (Some(trace), [low, high]) = (self.trace.get(output), self.bounds) else { return };
        self.weights.modify(slot, |weight| {
            let moved = weight.widen() + trace.widen();
            let raised = if moved < low { low } else { moved };
            W::narrow(if raised > high { high } else { raised })
        });
    }
}
