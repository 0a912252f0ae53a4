//! Plasticity: add a trace to the synapses of the inputs that fired, and clip them.

use super::shared::Shared;
use super::touched::for_each_share;
use super::walk::Visitor;
use super::{Cpu, Operand};
use crate::cache::prefetch;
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
    let learn = Learn::new(weights, trace, bounds);
    for_each_share(
        cpu,
        route,
        (spikes, trace.len()),
        [3.0, 0.0],
        #[inline(always)]
        |share| share.walk(cpu.simd, &mut { learn }),
    );
}

#[derive(Clone, Copy)]
pub(super) struct Learn<'a, W: Weight> {
    weights: &'a [Shared<W>],
    trace: &'a [W],
    bounds: [W::Sum; 2],
}

impl<'a, W: Weight> Learn<'a, W> {
    pub(super) fn new(weights: &'a mut [W], trace: &'a [W], bounds: [W; 2]) -> Self {
        Self { weights: Shared::slice(weights), trace, bounds: bounds.map(W::widen) }
    }
}

impl<W: Weight> Visitor for Learn<'_, W> {
    type Signal = ();

    #[inline(always)]
    fn signal(&self, _: usize) {}

    #[inline(always)]
    fn prefetch(&self, slot: usize) {
        prefetch(self.weights, slot);
    }

    #[inline(always)]
    fn visit(&mut self, (): (), output: usize, slot: usize) {
        let (Some(trace), [low, high]) = (self.trace.get(output), self.bounds) else { return };
        let Some(weight) = self.weights.get(slot) else { return };
        let moved = weight.get().widen() + trace.widen();
        let raised = if moved < low { low } else { moved };
        weight.set(W::narrow(if raised > high { high } else { raised }));
    }
}
