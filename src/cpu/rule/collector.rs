//! This module collects the synapses that a walk visits, and runs a rule on each full chunk.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::LearningRule;
use super::array::{OwnRuns, Slots};
use super::interpreter::{Chunk, LANES};
use crate::Index;
use crate::cache::prefetch;
use crate::cpu::Simd;
use crate::cpu::scratch::Scratch;
use crate::cpu::short::{Piece, STEP};
use crate::cpu::walk::Visitor;

/// The most runs in a chunk. The slots of shorter ones are quicker to gather than to copy.
const RUNS: usize = LANES / 16;

/// The most synapses whose scattered states stay in a cache, and so need no prefetch.
const CACHED: usize = 1 << 18;
/// The arrays are longer than a chunk, so that the last piece may run over its end.
const CAPACITY: usize = LANES + STEP;

/// The synapses of a chunk, with one in each lane.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct ChunkArrays {
    slots: [usize; CAPACITY],
    inputs: [u32; CAPACITY],
    outputs: [u32; CAPACITY],
}

/// Collects a chunk. Its slots are listed either as `runs` of consecutive ones, or one by one.
pub(super) struct Collector<'a> {
    simd: Simd,
    rule: LearningRule<'a>,
    registers: &'a mut [u64],
    /// For arrivals, the neuron that input `2k` belongs to.
    neurons: Option<&'a [u32]>,
    count: usize,
    lanes: &'a mut ChunkArrays,
    runs: Vec<Range<usize>>,
}

impl Collector<'_> {
    /// Runs the rule on all the synapses that `walk` adds.
    ///
    /// # Safety
    /// A slot that `walk` adds in a run is given to no other thread, in any way.
    #[inline(always)]
    pub(super) unsafe fn run(
        simd: Simd,
        rule: LearningRule<'_>,
        neurons: Option<&[u32]>,
        walk: impl FnOnce(&mut Collector<'_>),
    ) {
        let registers = &mut *Scratch::new(rule.program.words());
        rule.program.prepare(simd, rule.arrays, registers);
        let (lanes, runs) = (&mut Scratch::new(1)[0], Vec::with_capacity(RUNS));
        let mut chunks = Collector { simd, rule, registers, neurons, count: 0, lanes, runs };
        walk(&mut chunks);
        chunks.finish();
    }

    /// Prefetches every state of these `slots`.
    #[inline(always)]
    fn prefetch_states(&self, slots: impl IntoIterator<Item = usize> + Clone) {
        let LearningRule { program, arrays, .. } = self.rule;
        program.states.iter().for_each(|&state| arrays[state].prefetch(slots.clone()));
    }

    /// Runs the program on the chunk, and begins another with what did not fit.
    #[inline(never)]
    fn finish(&mut self) {
        let (count, ChunkArrays { slots, inputs, outputs }) =
            (self.count.min(LANES), &mut *self.lanes);
        let listed = match self.runs.len() {
            0 => Slots::Each(&slots[..count]),
            // SAFETY: by the promise to `run`.
            _ => Slots::Runs(unsafe { OwnRuns::new(&self.runs) }),
        };
        let chunk = Chunk { inputs: &inputs[..count], outputs: &outputs[..count], slots: listed };
        if count > 0 {
            self.rule.program.run(self.simd, self.rule.arrays, chunk, self.registers);
        }
        slots.copy_within(LANES.., 0);
        inputs.copy_within(LANES.., 0);
        outputs.copy_within(LANES.., 0);
        self.count -= count;
        self.runs.clear();
    }

    /// Expands the runs, so that the chunk's slots are listed one by one.
    #[cold]
    fn unroll(&mut self) {
        let slots = self.runs.drain(..).flatten();
        self.lanes.slots.iter_mut().zip(slots).for_each(|(lane, slot)| *lane = slot);
    }

    /// Puts `outputs` in the next lanes, and tells whether all of them exist.
    #[inline(always)]
    fn admit(&mut self, outputs: impl Iterator<Item = usize>) -> bool {
        let (mut all_exist, limit) = (true, self.rule.outputs as u32);
        for (lane, output) in self.lanes.outputs[self.count..].iter_mut().zip(outputs) {
            *lane = output as u32;
            all_exist &= (*lane < limit) & (*lane as i32 as usize == output);
        }
        all_exist
    }

    /// Marks this many more lanes as filled, and runs the program if the chunk is full.
    #[inline(always)]
    fn take(&mut self, lanes: usize) {
        self.count += lanes;
        if self.count >= LANES {
            self.finish();
        }
    }

    /// [`Visitor::visit`], for the rare synapses that cannot be added together.
    #[inline(never)]
    fn add_one(&mut self, input: u32, output: usize, slot: usize) {
        self.visit(input, output, slot);
    }

    /// Adds the synapses in `slots`. `outputs` gives the outputs of any range of those slots.
    #[inline(always)]
    fn add_run<Outputs: Iterator<Item = usize>>(
        &mut self,
        input: u32,
        mut slots: Range<usize>,
        outputs: impl Fn(Range<usize>) -> Outputs,
    ) {
        while !slots.is_empty() {
            let run = slots.start..slots.end.min(slots.start + (LANES - self.count));
            let lanes = self.count..self.count + run.len();
            slots.start = run.end;
            if !self.admit(outputs(run.clone())) {
                outputs(run.clone()).zip(run).for_each(|(to, slot)| self.add_one(input, to, slot));
                continue;
            }
            if self.rule.program.reads_inputs {
                self.lanes.inputs[lanes.clone()].fill(input);
            }
            if self.runs.len() == RUNS {
                self.unroll();
            }
            if self.count == 0 || !self.runs.is_empty() {
                self.runs.push(run);
            } else {
                self.lanes.slots[lanes.clone()]
                    .iter_mut()
                    .zip(run)
                    .for_each(|(lane, slot)| *lane = slot);
            }
            self.take(lanes.len());
        }
    }

    /// Adds a piece of a short bundle to a chunk that has no runs. Its `input` is needed only if
    /// the program reads it.
    #[inline(always)]
    pub(super) fn add_piece<I: Index>(
        &mut self,
        input: Option<u32>,
        outputs: [I; STEP],
        piece: Piece,
    ) {
        let (at, limit) = (self.count % LANES, I::from_usize(self.rule.outputs));
        if !outputs.iter().fold(true, |all, &to| all & (I::default() <= to) & (to < limit)) {
            let synapses = outputs.into_iter().zip(piece.slots()).take(piece.length);
            return synapses
                .for_each(|(to, slot)| self.add_one(input.unwrap_or(0), to.as_usize(), slot));
        }
        self.lanes.slots[at..at + STEP].copy_from_slice(&piece.slots());
        self.lanes.outputs[at..at + STEP].copy_from_slice(&outputs.map(|to| to.as_usize() as u32));
        if let Some(input) = input {
            self.lanes.inputs[at..at + STEP].fill(input);
        }
        self.take(piece.length);
    }

    /// Adds synapses whose slots lie anywhere.
    #[inline(always)]
    fn add_each<I: Index, S: Index>(&mut self, input: u32, outputs: &[I], slots: &[S]) {
        if !self.runs.is_empty() {
            self.unroll();
        }
        let mut some = 0..0;
        while some.end < slots.len() {
            some = some.end..slots.len().min(some.end + (LANES - self.count));
            if !self.admit(outputs[some.clone()].iter().map(|output| output.as_usize())) {
                some.clone()
                    .for_each(|k| self.add_one(input, outputs[k].as_usize(), slots[k].as_usize()));
                continue;
            }
            if self.rule.program.reads_inputs {
                self.lanes.inputs[self.count..][..some.len()].fill(input);
            }
            let lanes = self.lanes.slots[self.count..].iter_mut();
            lanes.zip(&slots[some.clone()]).for_each(|(lane, &slot)| *lane = slot.as_usize());
            self.take(some.len());
        }
    }
}

impl Visitor for Collector<'_> {
    type Signal = u32;

    #[inline(always)]
    fn signal(&self, input: usize) -> u32 {
        self.neurons.map_or(input as u32, |neurons| neurons[input / 2])
    }

    #[inline(always)]
    fn prefetch(&self, slot: usize) {
        self.prefetch_states([slot]);
    }

    #[inline(always)]
    fn visit(&mut self, input: u32, output: usize, slot: usize) {
        if !self.runs.is_empty() {
            self.unroll();
        }
        if output < self.rule.outputs {
            let lane = self.count % LANES;
            (self.lanes.inputs[lane], self.lanes.outputs[lane], self.lanes.slots[lane]) =
                (input, output as u32, slot);
            self.take(1);
        }
    }

    #[inline(always)]
    fn visit_run<I: Index>(&mut self, input: u32, outputs: &[I], slots: Range<usize>) {
        self.add_run(input, slots, |slots| outputs[slots].iter().map(|output| output.as_usize()));
    }

    #[inline(always)]
    fn visit_row(&mut self, input: u32, first: usize, outputs: Range<usize>) {
        let slots = first + outputs.start..first + outputs.end;
        self.add_run(input, slots, |slots| slots.map(|slot| slot - first));
    }
}

/// Walks a column index as a push, to get its entries in runs, and then looks up their slots.
pub(super) struct Scattered<'a, 'l, I> {
    pub(super) chunks: &'a mut Collector<'l>,
    pub(super) slots: &'a [I],
}

impl<S: Index> Visitor for Scattered<'_, '_, S> {
    type Signal = u32;

    #[inline(always)]
    fn signal(&self, input: usize) -> u32 {
        self.chunks.signal(input)
    }

    #[inline(always)]
    fn prefetch(&self, entry: usize) {
        prefetch(self.slots, entry);
    }

    fn visit(&mut self, input: u32, output: usize, entry: usize) {
        self.chunks.add_one(input, output, self.slots[entry].as_usize());
    }

    #[inline(always)]
    fn visit_run<I: Index>(&mut self, input: u32, outputs: &[I], entries: Range<usize>) {
        let (outputs, slots) = (&outputs[entries.clone()], &self.slots[entries]);
        if self.slots.len() > CACHED {
            self.chunks.prefetch_states(slots.iter().map(|slot| slot.as_usize()));
        }
        self.chunks.add_each(input, outputs, slots);
    }
}
