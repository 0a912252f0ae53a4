//! Collecting synapses until there is a lot of them, for a program to run on.

use std::ops::Range;

use super::array::{Array, Slots};
use super::operations::LANES;
use super::program::{Lot, Program};
use crate::Index;
use crate::cache::prefetch;
use crate::cpu::Simd;
use crate::cpu::walk::Visitor;

/// The most runs in a lot. The slots of shorter ones are quicker to gather than to copy.
const RUNS: usize = LANES / 16;

/// The lot that is being collected. Its slots are listed either in `runs` or one by one.
pub(super) struct Lots<'a> {
    simd: Simd,
    program: &'a Program,
    arrays: &'a [Array<'a>],
    registers: &'a mut [u64],
    /// How many outputs there are.
    limit: usize,
    /// The neuron of each even input, if the inputs are not neurons themselves.
    neurons: Option<&'a [u32]>,
    count: usize,
    inputs: [u32; LANES],
    outputs: [u32; LANES],
    slots: [usize; LANES],
    runs: Vec<Range<usize>>,
}

impl<'a> Lots<'a> {
    #[inline(always)]
    pub(super) fn new(
        simd: Simd,
        (program, arrays): (&'a Program, &'a [Array<'a>]),
        registers: &'a mut [u64],
        limit: usize,
        neurons: Option<&'a [u32]>,
    ) -> Self {
        let (inputs, outputs, slots, runs) = ([0; _], [0; _], [0; _], Vec::with_capacity(RUNS));
        Self {
            simd,
            program,
            arrays,
            registers,
            limit,
            neurons,
            count: 0,
            inputs,
            outputs,
            slots,
            runs,
        }
    }

    /// Runs the program on the lot, and begins another.
    #[inline(never)]
    pub(super) fn finish(&mut self) {
        let count = std::mem::take(&mut self.count);
        let slots = match self.runs.len() {
            0 => Slots::Each(&self.slots[..count]),
            _ => Slots::Runs(&self.runs),
        };
        let lot = Lot { inputs: &self.inputs[..count], outputs: &self.outputs[..count], slots };
        if count > 0 {
            self.program.run(self.simd, self.arrays, lot, self.registers);
        }
        self.runs.clear();
    }

    /// Goes over to listing the lot's slots one by one.
    #[cold]
    fn unroll(&mut self) {
        let slots = self.runs.drain(..).flatten();
        self.slots.iter_mut().zip(slots).for_each(|(lane, slot)| *lane = slot);
    }

    /// Puts `outputs` in the next lanes, and tells whether all of them exist.
    #[inline(always)]
    fn admit(&mut self, outputs: impl Iterator<Item = usize>) -> bool {
        let (mut all_exist, limit) = (true, self.limit as u32);
        for (lane, output) in self.outputs[self.count..].iter_mut().zip(outputs) {
            *lane = output as u32;
            all_exist &= (*lane < limit) & (*lane as i32 as usize == output);
        }
        all_exist
    }

    /// Counts so many more lanes as taken.
    #[inline(always)]
    fn take(&mut self, lanes: usize) {
        self.count += lanes;
        if self.count == LANES {
            self.finish();
        }
    }

    /// [`Visitor::visit`], for the rare synapses that cannot be added together.
    #[inline(never)]
    fn add_one(&mut self, input: u32, output: usize, slot: usize) {
        self.visit(input, output, slot);
    }

    /// Adds the synapses in `slots`. `outputs` gives those of some of them.
    #[inline(always)]
    pub(super) fn add_run<Outputs: Iterator<Item = usize>>(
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
            if self.program.reads_inputs {
                self.inputs[lanes.clone()].fill(input);
            }
            if self.runs.len() == RUNS {
                self.unroll();
            }
            if self.count == 0 || !self.runs.is_empty() {
                self.runs.push(run);
            } else {
                self.slots[lanes.clone()].iter_mut().zip(run).for_each(|(lane, slot)| *lane = slot);
            }
            self.take(lanes.len());
        }
    }

    /// Adds synapses whose slots lie anywhere. `input` gives that of the `k`th.
    #[inline(always)]
    pub(super) fn add_each<I: Index, S: Copy>(
        &mut self,
        input: impl Fn(usize) -> u32,
        outputs: &[I],
        slots: &[S],
        widen: impl Fn(S) -> usize,
    ) {
        if !self.runs.is_empty() {
            self.unroll();
        }
        let mut some = 0..0;
        while some.end < slots.len() {
            some = some.end..slots.len().min(some.end + (LANES - self.count));
            if !self.admit(outputs[some.clone()].iter().map(|output| output.as_usize())) {
                some.clone()
                    .for_each(|k| self.add_one(input(k), outputs[k].as_usize(), widen(slots[k])));
                continue;
            }
            if self.program.reads_inputs {
                self.inputs[self.count..]
                    .iter_mut()
                    .zip(some.clone())
                    .for_each(|(lane, k)| *lane = input(k));
            }
            let lanes = self.slots[self.count..].iter_mut();
            lanes.zip(&slots[some.clone()]).for_each(|(lane, &slot)| *lane = widen(slot));
            self.take(some.len());
        }
    }
}

impl Visitor for Lots<'_> {
    type Signal = u32;

    #[inline(always)]
    fn signal(&self, input: usize) -> u32 {
        self.neurons.map_or(input as u32, |neurons| neurons[input / 2])
    }

    #[inline(always)]
    fn prefetch(&self, slot: usize) {
        self.program.states.iter().for_each(|&state| self.arrays[state].prefetch([slot]));
    }

    #[inline(always)]
    fn visit(&mut self, input: u32, output: usize, slot: usize) {
        if !self.runs.is_empty() {
            self.unroll();
        }
        if output < self.limit {
            let lane = self.count % LANES;
            (self.inputs[lane], self.outputs[lane], self.slots[lane]) =
                (input, output as u32, slot);
            self.take(1);
        }
    }

    #[inline(always)]
    fn visit_run<I: Index>(&mut self, input: u32, outputs: &[I], slots: Range<usize>) {
        self.add_run(input, slots, |slots| outputs[slots].iter().map(|output| output.as_usize()));
    }
}

/// Follows a column index as if its entries were slots, so as to take them in runs.
pub(super) struct Scattered<'a, 'l, I> {
    pub(super) lots: &'a mut Lots<'l>,
    pub(super) slots: &'a [I],
}

impl<S: Index> Visitor for Scattered<'_, '_, S> {
    type Signal = u32;

    #[inline(always)]
    fn signal(&self, input: usize) -> u32 {
        self.lots.signal(input)
    }

    #[inline(always)]
    fn prefetch(&self, entry: usize) {
        prefetch(self.slots, entry);
    }

    fn visit(&mut self, input: u32, output: usize, entry: usize) {
        self.lots.add_one(input, output, self.slots[entry].as_usize());
    }

    #[inline(always)]
    fn visit_run<I: Index>(&mut self, input: u32, outputs: &[I], entries: Range<usize>) {
        let (outputs, slots) = (&outputs[entries.clone()], &self.slots[entries]);
        for &state in &self.lots.program.states {
            self.lots.arrays[state].prefetch(slots.iter().map(|slot| slot.as_usize()));
        }
        self.lots.add_each(|_| input, outputs, slots, S::as_usize);
    }
}
