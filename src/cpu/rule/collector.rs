//! This module collects the synapses that a walk visits, and runs a rule on each full chunk.

use std::array::from_fn;
use std::ops::Range;

use bytemuck::{Pod, Zeroable, cast_slice};

use super::LearningRule;
use super::array::{OwnPieces, OwnRuns, Slots};
use super::interpreter::{Chunk, LANES, Reached, Workspace};
use super::outbox::{Held, Outbox};
use super::records::Records;
use crate::Index;
use crate::cache::prefetch;
use crate::cpu::Simd;
use crate::cpu::scratch::Scratch;
use crate::cpu::short::{Pieces, STEP};
use crate::cpu::walk::{Active, Visitor};
use crate::rule::FIELDS;

/// The most runs in a chunk. The slots of shorter ones are quicker to gather than to copy.
const RUNS: usize = LANES / 16;

/// The most synapses whose scattered states stay in a cache, and so need no prefetch.
const CACHED: usize = 1 << 18;

/// The synapses of a chunk, with one in each lane.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct ChunkArrays {
    slots: [usize; LANES],
    inputs: [u32; LANES],
    outputs: [u32; LANES],
}

/// Collects a chunk. Its slots are listed either as `runs` of consecutive ones, or one by one.
pub(super) struct Collector<'a, 's> {
    simd: Simd,
    rule: LearningRule<'a>,
    workspace: Workspace<'a, 's>,
    reached: Option<Reached<'a>>,
    count: usize,
    lanes: &'a mut ChunkArrays,
    runs: Vec<Range<usize>>,
}

impl<'s> Collector<'_, 's> {
    /// Runs the rule on all the synapses that `walk` adds. Returns what the `outbox` held back.
    ///
    /// # Safety
    /// A slot that `walk` adds in a run, or calls its own, is given to no other thread, in any way.
    #[inline(always)]
    pub(super) unsafe fn run(
        simd: Simd,
        rule: LearningRule<'_>,
        reached: Option<Reached<'_>>,
        outbox: Outbox<'_, 's>,
        walk: impl FnOnce(&mut Collector<'_, 's>),
    ) -> Held {
        let registers = &mut *Scratch::new(rule.program.words());
        let mut fields = rule.program.has_fields.then(|| Scratch::new(1));
        let mut workspace =
            Workspace { registers, fields: fields.as_mut().map(|all| &mut all[0]), outbox };
        rule.program.prepare(simd, rule.arrays, &mut workspace);
        let (lanes, runs) = (&mut Scratch::new(1)[0], Vec::new());
        let mut chunks = Collector { simd, rule, workspace, reached, count: 0, lanes, runs };
        walk(&mut chunks);
        chunks.finish(None);
        chunks.workspace.outbox.held
    }

    /// Prefetches every state of these `slots`.
    #[inline(always)]
    fn prefetch_states(&self, slots: impl IntoIterator<Item = usize> + Clone) {
        let LearningRule { program, arrays, .. } = self.rule;
        program.states.iter().for_each(|&state| arrays[state].prefetch(slots.clone()));
    }

    /// Runs the program on the chunk, and begins another. The chunk may consist of some `pieces`.
    #[inline(never)]
    fn finish(&mut self, pieces: Option<Pieces<'_>>) {
        let (count, lanes) = (std::mem::take(&mut self.count), &*self.lanes);
        // SAFETY: by the promise to `run`.
        let slots = unsafe {
            match pieces {
                Some(pieces) => Slots::Pieces(OwnPieces::new(pieces)),
                None if self.runs.is_empty() => Slots::Each(&lanes.slots[..count]),
                None => Slots::Runs(OwnRuns::new(&self.runs)),
            }
        };
        let (inputs, outputs) = (&lanes.inputs[..count], &lanes.outputs[..count]);
        let chunk = Chunk { reached: self.reached, inputs, outputs, slots };
        if count > 0 {
            let LearningRule { program, arrays, .. } = self.rule;
            program.run(&program.body, self.simd, arrays, chunk, &mut self.workspace);
        }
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
            self.finish(None);
        }
    }

    /// [`Visitor::visit`], for the rare synapses that cannot be added together.
    #[inline(never)]
    fn add_one(&mut self, input: u32, output: usize, slot: usize) {
        self.visit(input, output, slot);
    }

    /// Adds the synapses in `slots`. `input` gives the input of a slot, and `outputs` the outputs
    /// of any range of them.
    #[inline(always)]
    fn add_run<Outputs: Iterator<Item = usize>>(
        &mut self,
        input: impl Fn(usize) -> u32,
        mut slots: Range<usize>,
        outputs: impl Fn(Range<usize>) -> Outputs,
    ) {
        while !slots.is_empty() {
            let run = slots.start..slots.end.min(slots.start + (LANES - self.count));
            let lanes = self.count..self.count + run.len();
            slots.start = run.end;
            if !self.admit(outputs(run.clone())) {
                let synapses = outputs(run.clone()).zip(run);
                synapses.for_each(|(to, slot)| self.add_one(input(slot), to, slot));
                continue;
            }
            if self.rule.program.reads_inputs {
                let inputs = self.lanes.inputs[lanes.clone()].iter_mut();
                inputs.zip(run.clone()).for_each(|(lane, slot)| *lane = input(slot));
            }
            if self.runs.len() == RUNS {
                self.unroll();
            }
            if self.count == 0 || !self.runs.is_empty() {
                self.runs.reserve(RUNS - self.runs.len());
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

    /// Adds the synapses of the inputs that are `active`, in a dense matrix that has one output.
    /// Such a matrix is a list, in which neighbouring inputs have neighbouring slots.
    pub(super) fn add_list(&mut self, Active { set, neurons, .. }: Active<'_>) {
        let mut add = |run: Range<usize>| {
            let run = run.start..run.end.min(neurons);
            self.add_run(|slot| slot as u32, run, |slots| slots.map(|_| 0))
        };
        let mut run = 0..0;
        for (k, mut word) in set.iter().copied().enumerate() {
            while word != 0 {
                let zeros = word.trailing_zeros();
                let end = zeros + (word >> zeros).trailing_ones();
                let next = 64 * k + zeros as usize..64 * k + end as usize;
                word &= u64::MAX.unbounded_shl(end);
                match next.start == run.end {
                    true => run.end = next.end,
                    false => add(std::mem::replace(&mut run, next)),
                }
            }
        }
        add(run);
    }

    /// Runs the rule on a chunk of short bundles, with no other begun. The slots from their first
    /// up to `own_end` are this thread's own.
    #[inline(always)]
    pub(super) fn add_pieces<I: Index>(
        &mut self,
        pieces: Pieces<'_>,
        columns: &[I],
        own_end: usize,
    ) {
        let ChunkArrays { inputs, outputs, .. } = &mut *self.lanes;
        lay_inputs(pieces, self.reached, inputs);
        if size_of::<I>() == 4 {
            pieces.lay_elements(cast_slice(columns), outputs);
        } else {
            // An output that needs more than 32 bits does not exist, and stays out of range.
            let narrow = |column: &I| column.as_usize().try_into().unwrap_or(u32::MAX);
            pieces
                .lay(outputs, |piece| from_fn(|k| columns.get(piece.start + k).map_or(0, narrow)));
        }
        self.count = pieces.count;
        let all_exist = self.all_exist();
        if all_exist && pieces.end() <= own_end {
            return self.finish(Some(pieces));
        }
        let ChunkArrays { slots, inputs, outputs } = &mut *self.lanes;
        pieces.lay_slots(slots);
        if !all_exist {
            self.count =
                keep_existing(&mut slots[..self.count], inputs, outputs, self.rule.outputs);
        }
        self.finish(None);
    }

    /// [`Self::add_pieces`] for a rule that has states in `records`.
    #[inline(always)]
    pub(super) fn add_records(
        &mut self,
        pieces: Pieces<'_>,
        records: &mut Records<'_>,
        places: &mut [u32; LANES],
    ) {
        lay_inputs(pieces, self.reached, &mut self.lanes.inputs);
        self.load_records(records, records.find(pieces, places));
        if !self.all_exist() {
            let ChunkArrays { inputs, outputs, .. } = &mut *self.lanes;
            let count =
                keep_existing(&mut places[..self.count], inputs, outputs, self.rule.outputs);
            self.load_records(records, &places[..count]);
        }
        let places = &places[..self.count];
        if !self.rule.program.states.is_empty() {
            let slots = places.iter().map(|&place| records.first + place as usize);
            self.lanes.slots.iter_mut().zip(slots).for_each(|(lane, slot)| *lane = slot);
        }
        self.finish(None);
        if let Some(fields) =
            self.workspace.fields.as_ref().filter(|_| self.rule.program.sets_fields)
        {
            records.store(self.simd, places, fields);
        }
    }

    /// Makes the chunk that of the records at some `places`.
    fn load_records(&mut self, records: &Records<'_>, places: &[u32]) {
        if let Some(fields) = &mut self.workspace.fields {
            records.load(self.simd, places, fields);
            self.count = places.len();
            self.lanes.outputs[..self.count].copy_from_slice(&fields[FIELDS][..self.count]);
        }
    }

    /// Whether the output of each lane exists.
    #[inline(always)]
    fn all_exist(&self) -> bool {
        let most = self.lanes.outputs[..self.count].iter().fold(0, |most, &to| to.max(most));
        most < self.rule.outputs as u32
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
            let own = outputs[some.clone()].iter().map(|output| output.as_usize());
            if self.rule.program.reads_outputs && !self.admit(own) {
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

/// Takes the lanes whose outputs are not below `limit` out of a chunk, and counts the others.
#[cold]
fn keep_existing<T: Copy>(
    slots: &mut [T],
    inputs: &mut [u32],
    outputs: &mut [u32],
    limit: usize,
) -> usize {
    let mut kept = 0;
    for lane in 0..slots.len() {
        (slots[kept], inputs[kept], outputs[kept]) = (slots[lane], inputs[lane], outputs[lane]);
        kept += usize::from((outputs[kept] as usize) < limit);
    }
    kept
}

#[inline(always)]
fn lay_inputs(pieces: Pieces<'_>, reached: Option<Reached<'_>>, inputs: &mut [u32; LANES]) {
    if let Some(reached) = reached {
        pieces.lay(inputs, |piece| [reached.input(piece.place); STEP]);
    }
}

impl Visitor for Collector<'_, '_> {
    type Signal = u32;

    #[inline(always)]
    fn signal(&self, input: usize) -> u32 {
        self.reached.map_or(input as u32, |reached| reached.input(input as u32))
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
        self.add_run(
            |_| input,
            slots,
            |slots| outputs[slots].iter().map(|output| output.as_usize()),
        );
    }

    #[inline(always)]
    fn visit_row(&mut self, input: u32, first: usize, outputs: Range<usize>) {
        let slots = first + outputs.start..first + outputs.end;
        self.add_run(|_| input, slots, |slots| slots.map(|slot| slot - first));
    }
}

/// Walks a column index as a push, to get its entries in runs, and then looks up their slots.
pub(super) struct Scattered<'a, 'l, 's, I> {
    pub(super) chunks: &'a mut Collector<'l, 's>,
    pub(super) slots: &'a [I],
}

impl<S: Index> Visitor for Scattered<'_, '_, '_, S> {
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
