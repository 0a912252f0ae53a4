//! A user's learning rule, on the synapses that spikes touch.
//!
//! A walk collects synapses in *lots*, and a [`Program`] runs on each lot with one synapse in each
//! lane. An instruction is a loop over all the lanes, so that interpreting it costs next to nothing.

mod array;
pub(super) mod functions;
mod lots;
mod operations;
mod program;

pub(crate) use self::array::SharedArray;
use self::lots::{Lots, Scattered};
pub(crate) use self::program::Program;
use super::activity::for_each_member;
use super::arrivals::Arrivals;
use super::plan::{self, Task};
use super::scratch::Scratch;
use super::simd::vectorized;
use super::walk::{Active, Part, Visitor, split_evenly, walk};
use super::{Cpu, Operand, Simd};
use crate::Index;
use crate::route::Route;

/// A program with its arrays. Those that it takes by slot have an element for each.
#[derive(Clone, Copy)]
pub(crate) struct LearningRule<'a> {
    pub(crate) program: &'a Program,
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
            let add_pieces = |lots: &mut Lots<'_>| {
                vectorized!(cpu.simd, |_isa| short.for_each_piece(
                    part,
                    // The states of a whole lot are loaded at once, which prefetching does not hasten.
                    |_| (),
                    #[inline(always)]
                    |piece| {
                        let input = neurons.map(|all| all[piece.place]);
                        lots.add_piece(input, piece.of(short.all.indices), piece);
                    },
                ));
            };
            // SAFETY: pieces are listed slot by slot, and not as runs.
            unsafe { self.collect(cpu.simd, None, add_pieces) };
        });
    }

    /// If there are `neurons`, the inputs are even groups, and those are their neurons.
    fn on_inputs<I: Index>(
        self,
        cpu: Cpu<'_>,
        route: Route<&[I]>,
        spikes: &Operand<'_, f32>,
        neurons: Option<&[u32]>,
    ) {
        let set = spikes.union(0..1);
        let active = Active { set: &set, count: spikes.count(cpu), neurons: spikes.neurons };
        if active.count == 0 {
            return;
        }
        if let Route::Dense { by_input } = route {
            return self.on_dense(cpu, by_input, active);
        }
        let Some(plan) = plan::choose(cpu, route, spikes, Task::PerSynapse) else { return };
        let degree = spikes.degree.unwrap_or(route.entries() as f64 / active.neurons as f64);
        let cycles = 2.0 * plan.cycles + active.count as f64 * degree * self.program.cycles();
        let simd = cpu.simd;
        cpu.threads.for_each(Part::all(plan.route, active).split(cpu.parts(cycles)), |part| {
            let add_part = |lots: &mut Lots<'_>| match plan.route {
                Route::Push(groups) => {
                    vectorized!(simd, |_isa| walk(simd, Route::Push(groups), active, part, lots))
                }
                Route::Indexed(groups, slots) => {
                    let (route, visitor) = (Route::Push(groups), &mut Scattered { lots, slots });
                    vectorized!(simd, |_isa| walk(simd, route, active, part, visitor))
                }
                route => walk(simd, route, active, part, lots),
            };
            // SAFETY: only a push gives runs, which are its spans. Those never overlap, whatever
            // `indptr` holds, and each is in one part.
            unsafe { self.collect(simd, neurons, add_part) };
        });
    }

    fn on_dense(self, cpu: Cpu<'_>, by_input: bool, active: Active<'_>) {
        let parts = cpu.parts((active.count * self.outputs) as f64 * (2.0 + self.program.cycles()));
        cpu.threads.for_each(split_evenly(self.outputs, parts), |outputs| {
            let add_columns = |lots: &mut Lots<'_>| {
                for_each_member(active.set, 0..active.neurons, |input| {
                    let first = input * self.outputs;
                    if by_input {
                        let slots = first + outputs.start..first + outputs.end;
                        lots.add_run(input as u32, slots, |slots| slots.map(|slot| slot - first));
                    } else {
                        outputs.clone().for_each(|output| {
                            lots.visit(input as u32, output, output * active.neurons + input)
                        });
                    }
                });
            };
            // SAFETY: a slot is that of one output, and each output is one task's.
            unsafe { self.collect(cpu.simd, None, add_columns) };
        });
    }

    /// Announces that it will soon run on these `slots`.
    #[inline(always)]
    fn prefetch(self, slots: impl IntoIterator<Item = usize> + Clone) {
        self.program.states.iter().for_each(|&state| self.arrays[state].prefetch(slots.clone()));
    }

    /// Runs on all that `walk` adds to the lots.
    ///
    /// # Safety
    /// As for [`Lots::new`].
    #[inline(always)]
    unsafe fn collect(self, simd: Simd, neurons: Option<&[u32]>, walk: impl FnOnce(&mut Lots<'_>)) {
        let mut registers = Scratch::new(self.program.words);
        self.program.prepare(simd, self.arrays, &mut registers);
        let mut room = Scratch::new(1);
        // SAFETY: by the caller's promise.
        let mut lots = unsafe { Lots::new(simd, self, &mut registers, &mut room[0], neurons) };
        walk(&mut lots);
        lots.finish();
    }
}
