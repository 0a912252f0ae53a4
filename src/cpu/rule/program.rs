//! This module parses and interprets a rule's program, which `_ops/translation` writes as text.
//!
//! The text is `setup|body|complaint`. The first two have instructions that end in `;`. The setup
//! runs once, on one lane, and the body on each chunk of synapses. A register's lanes have 32 or 64
//! bits, and no type.
//!
//! | instruction | does |
//! | --- | --- |
//! | `number R bits` | sets the first 64 bits of register `R` |
//! | `inputs R`, `outputs R` | gives each synapse's neuron |
//! | `state R A` | reads array `A` at each synapse's slot |
//! | `table R A K` | reads array `A` at the indices in register `K` |
//! | `store R A` | writes array `A` at each synapse's slot |
//! | `require R` | fails with the complaint if any lane is 0 |
//! | `add.f32 R X Y` | is one of the [`operations`] |

use std::cell::RefCell;
use std::rc::Rc;

use bytemuck::{cast_slice, cast_slice_mut};
use foldhash::HashMap;

use super::array::{SharedArray, Slots};
use super::operations::{self, LANES, Operation};
use crate::cpu::Simd;
use crate::cpu::scratch::or_unwind;
use crate::{Error, Result};

/// The words from one register to the next. The spare ones spread registers over a cache's sets.
const STRIDE: usize = LANES + 8;

#[derive(Clone, Copy)]
enum Action {
    Number(u64),
    Inputs,
    Outputs,
    State(usize),
    Table(usize),
    Store(usize),
    Require,
    Compute(Operation),
}

struct Instruction {
    action: Action,
    register: usize,
    /// The other registers that it reads. Any that it does not need are 0, which it does not write.
    reads: [usize; 3],
}

/// Some synapses, with one in each lane.
#[derive(Clone, Copy)]
pub(super) struct Chunk<'a> {
    pub(super) inputs: &'a [u32],
    pub(super) outputs: &'a [u32],
    pub(super) slots: Slots<'a>,
}

pub(crate) struct Program {
    setup: Vec<Instruction>,
    body: Vec<Instruction>,
    complaint: String,
    /// The words of all the registers.
    pub(super) words: usize,
    /// The arrays that it reads or writes by slot.
    pub(crate) states: Vec<usize>,
    /// How many arrays it takes, and how many of the first it may change.
    pub(crate) arrays: usize,
    pub(crate) changed: usize,
    pub(super) reads_inputs: bool,
}

impl Program {
    /// The program with this text, which a thread parses only once.
    pub(crate) fn of(text: &[u8]) -> Result<Rc<Self>> {
        thread_local!(static KNOWN: RefCell<HashMap<Box<[u8]>, Rc<Program>>> = RefCell::default());
        KNOWN.with_borrow_mut(|known| {
            if let Some(program) = known.get(text) {
                return Ok(program.clone());
            }
            let invalid = || Error::Invalid(format!("{} is no rule", text.escape_ascii()));
            let program =
                Rc::new(str::from_utf8(text).ok().and_then(Self::parse).ok_or_else(invalid)?);
            if known.len() == 256 {
                known.clear();
            }
            known.insert(text.into(), program.clone());
            Ok(program)
        })
    }

    fn parse(text: &str) -> Option<Self> {
        let part = |text: &str| text.split_terminator(';').map(Instruction::parse).collect();
        let (setup, rest) = text.split_once('|')?;
        let (body, complaint) = rest.split_once('|')?;
        let (setup, body): (Option<Vec<_>>, Option<Vec<_>>) = (part(setup), part(body));
        let (setup, body) = (setup?, body?);
        let (mut registers, mut arrays, mut changed, mut states) = (1, 0, 0, Vec::new());
        for &Instruction { action, register, reads } in setup.iter().chain(&body) {
            registers = registers.max(1 + reads.into_iter().fold(register, usize::max));
            if let Action::State(array) | Action::Table(array) | Action::Store(array) = action {
                arrays = arrays.max(array + 1);
            }
            if let Action::State(array) | Action::Store(array) = action {
                states.push(array);
            }
            if let Action::Store(array) = action {
                changed = changed.max(array + 1);
            }
        }
        states.sort_unstable();
        states.dedup();
        let reads_inputs = body.iter().any(|step| matches!(step.action, Action::Inputs));
        let (complaint, words) = (complaint.into(), registers * STRIDE);
        Some(Self { setup, body, complaint, words, states, arrays, changed, reads_inputs })
    }

    /// The estimated cycles for one synapse.
    pub(super) fn cycles(&self) -> f64 {
        (self.states.len() + self.changed) as f64 + 0.3 * self.body.len() as f64
    }

    pub(super) fn prepare(&self, simd: Simd, arrays: &[SharedArray<'_>], registers: &mut [u64]) {
        let one = Chunk { inputs: &[0], outputs: &[0], slots: Slots::Each(&[]) };
        self.setup.iter().for_each(|step| step.run(simd, arrays, one, registers, &self.complaint));
    }

    /// Runs on registers that have been prepared.
    pub(super) fn run(
        &self,
        simd: Simd,
        arrays: &[SharedArray<'_>],
        chunk: Chunk<'_>,
        registers: &mut [u64],
    ) {
        self.body.iter().for_each(|step| step.run(simd, arrays, chunk, registers, &self.complaint));
    }
}

impl Instruction {
    fn parse(text: &str) -> Option<Self> {
        let mut words = text.split(' ');
        let name = words.next()?;
        let register = usize::from(words.next()?.parse::<u16>().ok()?);
        let mut number = || words.next()?.parse::<u16>().ok().map(usize::from);
        let action = match name {
            "inputs" => Action::Inputs,
            "outputs" => Action::Outputs,
            "state" => Action::State(number()?),
            "table" => Action::Table(number()?),
            "store" => Action::Store(number()?),
            "require" => Action::Require,
            "number" => Action::Number(words.next()?.parse().ok()?),
            _ => {
                let (name, kind) = name.split_once('.')?;
                Action::Compute(operations::find(name, kind)?)
            }
        };
        let mut reads = [0; 3];
        for (k, word) in words.enumerate() {
            *reads.get_mut(k)? = word.parse::<u16>().ok()?.into();
        }
        (!reads.contains(&register)).then_some(Self { action, register, reads })
    }

    #[inline(always)]
    fn run(
        &self,
        simd: Simd,
        arrays: &[SharedArray<'_>],
        chunk: Chunk<'_>,
        registers: &mut [u64],
        complaint: &str,
    ) {
        let (before, rest) = registers.split_at_mut(self.register * STRIDE);
        let (own, after) = rest.split_at_mut(STRIDE);
        let read = |k: usize| match self.reads[k].checked_sub(self.register + 1) {
            Some(register) => &after[register * STRIDE..][..STRIDE],
            None => &before[self.reads[k] * STRIDE..][..STRIDE],
        };
        let count = chunk.outputs.len();
        match self.action {
            Action::Number(bits) => own[0] = bits,
            Action::Inputs => cast_slice_mut(own)[..count].copy_from_slice(chunk.inputs),
            Action::Outputs => cast_slice_mut(own)[..count].copy_from_slice(chunk.outputs),
            Action::State(array) => arrays[array].load(chunk.slots, own),
            Action::Table(array) => arrays[array].look_up(&cast_slice(read(0))[..count], own),
            Action::Store(array) => arrays[array].store(chunk.slots, own),
            Action::Require if cast_slice(own)[..count].contains(&0u32) => {
                or_unwind(Err(Error::Invalid(complaint.into())))
            }
            Action::Require => {}
            Action::Compute(operation) => operation(simd, count, own, [read(0), read(1), read(2)]),
        }
    }
}
