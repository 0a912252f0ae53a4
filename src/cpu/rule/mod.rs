//! This module runs a user's learning rule on the synapses that spikes touch.
//!
//! A walk collects the synapses in chunks, and a [`Program`] runs on each chunk with one synapse in
//! each lane. An instruction is a loop over all the lanes, so interpreting it costs very little.

mod array;
mod collector;
mod interpreter;

pub(crate) use self::array::SharedArray;
use self::collector::{Collector, Scattered};
use super::arrivals::Arrivals;
use super::simd::vectorized;
use super::touched::{Touched, for_each_share};
use super::walk::walk;
use super::{Cpu, Operand};
use crate::Index;
use crate::route::Route;
use crate::rule::{Host, Program};

/// A program with its arrays. An array that it reads by slot has an element for every slot.
#[derive(Clone, Copy)]
pub(crate) struct LearningRule<'a> {
    pub(crate) program: &'a Program<Host>,
    pub(crate) arrays: &'a [SharedArray<'a>],
    /// How many outputs there are. Both they and the inputs can be counted in 32 bits.
    pub(crate) outputs: usize,
}

impl LearningRule<'_> {
    /// Runs on the synapses of the inputs that fired in the one sample of `spikes`.
    pub(crate) fn on_spikes<I: Index>(
        self,
        cpu: Cpu<'_>,
        route: Route<&[I]>,
        spikes: &Operand<'_, f32>,
    ) {
        self.on_inputs(cpu, route, spikes, None);
    }

    /// Runs on the synapses that spikes reach. `firsts` has each neuron's first bundle.
    pub(crate) fn on_arrival<I: Index>(self, cpu: Cpu<'_>, found: &Arrivals<'_, I>, firsts: &[I]) {
        let neurons = self.program.reads_inputs.then(|| found.neurons(firsts));
        let neurons = neurons.as_deref();
        let Some(short) = found.short() else {
            return found.as_groups(None, |route, x| self.on_inputs(cpu, route, &x, neurons));
        };
        let parts = found.parts(self.program.cycles()).filter(|part| !part.is_empty());
        cpu.threads.for_each(parts, |part| {
            let add_pieces = |chunks: &mut Collector<'_>| {
                vectorized!(cpu.simd, |_isa| short.for_each_piece(
                    part,
                    // A whole chunk's states are loaded at once, so prefetching gains nothing.
                    |_| (),
                    #[inline(always)]
                    |piece| {
                        let input = neurons.map(|all| all[piece.place]);
                        chunks.add_piece(input, piece.of(short.all.indices), piece);
                    },
                ));
            };
            // SAFETY: pieces are listed slot by slot, and not as runs.
            unsafe { Collector::run(cpu.simd, self, None, add_pieces) };
        });
    }

    /// Runs on the active inputs' synapses. For arrivals, input `2k` belongs to `neurons[k]`.
    fn on_inputs<I: Index>(
        self,
        cpu: Cpu<'_>,
        route: Route<&[I]>,
        spikes: &Operand<'_, f32>,
        neurons: Option<&[u32]>,
    ) {
        let (simd, cycles) = (cpu.simd, self.program.cycles());
        for_each_share(cpu, route, (spikes, self.outputs), [2.0 + cycles, cycles], |share| {
            let add_share = |chunks: &mut Collector<'_>| match share {
                Touched::Sparse(Route::Push(groups), active, part) => {
                    vectorized!(simd, |_isa| walk(simd, Route::Push(groups), active, part, chunks))
                }
                Touched::Sparse(Route::Indexed(groups, slots), active, part) => {
                    let (route, visitor) = (Route::Push(groups), &mut Scattered { chunks, slots });
                    vectorized!(simd, |_isa| walk(simd, route, active, part, visitor))
                }
                share => share.walk(simd, chunks),
            };
            // SAFETY: the runs of a share are in no other, and `Scattered` adds no runs.
            unsafe { Collector::run(simd, self, neurons, add_share) };
        });
    }
}
