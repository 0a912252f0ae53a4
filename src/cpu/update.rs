//! This module is the built-in weight update: it adds a trace to the touched synapses, and clips.

use std::ops::Range;

use super::shared::SharedCell;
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
    let learn = AddAndClip::new(weights, trace, bounds);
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
pub(super) struct AddAndClip<'a, W: Weight> {
    weights: &'a [SharedCell<W>],
    trace: &'a [W],
    bounds: [W::Sum; 2],
}

impl<'a, W: Weight> AddAndClip<'a, W> {
    pub(super) fn new(weights: &'a mut [W], trace: &'a [W], bounds: [W; 2]) -> Self {
        Self { weights: SharedCell::slice(weights), trace, bounds: bounds.map(W::widen) }
    }

    #[inline(always)]
    fn change(&self, weight: &SharedCell<W>, output: usize) {
        let (Some(trace), [low, high]) = (self.trace.get(output), self.bounds) else { return };
        let moved = weight.get().widen() + trace.widen();
        let raised = if moved < low { low } else { moved };
        weight.set(W::narrow(if raised > high { high } else { raised }));
    }
}

impl<W: Weight> Visitor for AddAndClip<'_, W> {
    type Signal = ();

    #[inline(always)]
    fn signal(&self, _: usize) {}

    #[inline(always)]
    fn prefetch(&self, slot: usize) {
        prefetch(self.weights, slot);
    }

    #[inline(always)]
    fn visit(&mut self, (): (), output: usize, slot: usize) {
        if let Some(weight) = self.weights.get(slot) {
            self.change(weight, output);
        }
    }

    /// Inlined in the walk, this loop would have to keep most of its values on the stack.
    #[inline(never)]
    fn visit_run<I: Index>(&mut self, (): (), outputs: &[I], slots: Range<usize>) {
        let own = *self; // A copy stays in registers.
        let weights = own.weights.get(slots.start..).unwrap_or_default();
        for (weight, output) in weights.iter().zip(&outputs[slots]) {
            own.change(weight, output.as_usize());
        }
    }
}
