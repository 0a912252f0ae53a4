//! Running a grid. Blocks, warps and lanes take their turns in a shuffled order, and each thread
//! runs on its own until it must wait for others.

use fastrand::Rng;

use crate::Result;
use crate::memory::{Actor, Buffer, Memory, Use};
use crate::ptx::{Collective, Kernel, Operation, Place, SHARED_SPACING, SPECIAL, Space};
use crate::traffic::Traffic;

const WARP: usize = 32;

struct Thread {
    id: u32,
    /// The instruction that it runs next, or waits at.
    next: usize,
    registers: Vec<u64>,
}

/// A running block.
struct Block<'a> {
    kernel: &'a Kernel,
    params: &'a [u8],
    global: &'a mut Memory,
    shared: Memory,
    id: u32,
    /// How many barriers it has passed.
    phase: u32,
    rng: &'a mut Rng,
    traffic: Option<&'a mut Traffic>,
}

pub fn run(
    kernel: &Kernel,
    [width, height]: [u32; 2],
    block_size: u32,
    params: &[u8],
    global: &mut Memory,
    mut traffic: Option<&mut Traffic>,
) -> Result<()> {
    let rng = &mut Rng::with_seed(u64::from(width * height));
    let thread = |id| Thread { id, next: 0, registers: kernel.registers.clone() };
    let mut threads: Vec<_> = (0..block_size).map(thread).collect();
    for id in shuffled((width * height) as usize, rng).into_iter().map(|id| id as u32) {
        for thread in &mut threads {
            let special = [thread.id, id % width, id / width, width, height];
            thread.registers[..SPECIAL.len()].copy_from_slice(&special.map(u64::from));
            thread.next = 0;
        }
        let variable = |&size| Buffer::undefined("a shared variable".into(), size);
        let shared = Memory::new(SHARED_SPACING, kernel.shared.iter().map(variable).collect());
        let traffic = traffic.as_deref_mut();
        Block { kernel, params, global, shared, id, phase: 0, rng, traffic }
            .run(&mut threads)
            .map_err(|fault| format!("{fault}, in block {id} of the kernel {}", kernel.name))?;
    }
    global.end_launch();
    Ok(())
}

fn shuffled(count: usize, rng: &mut Rng) -> Vec<usize> {
    let mut order: Vec<_> = (0..count).collect();
    rng.shuffle(&mut order);
    order
}

impl<'a> Block<'a> {
    fn run(&mut self, threads: &mut [Thread]) -> Result<()> {
        loop {
            for warp in shuffled(threads.len() / WARP, self.rng) {
                self.run_warp(&mut threads[warp * WARP..][..WARP])?;
            }
            if let Operation::Return = self.meeting_point(threads)? {
                return Ok(());
            }
            self.phase += 1;
            threads.iter_mut().for_each(|thread| thread.next += 1);
        }
    }

    /// Runs a warp to a barrier or to its end.
    fn run_warp(&mut self, lanes: &mut [Thread]) -> Result<()> {
        let order = shuffled(WARP, self.rng);
        loop {
            for &lane in &order {
                let thread = &mut lanes[lane];
                self.run_thread(thread).map_err(|fault| {
                    let text = &self.kernel.code[thread.next].text;
                    format!("{fault}, at `{text}` in thread {}", thread.id)
                })?;
                self.count(Traffic::end_lane);
            }
            let warp = (self.id, lanes[0].id / WARP as u32);
            self.count(|traffic| traffic.meet(warp));
            let Operation::Warp { collective, to, from, members } = self.meeting_point(lanes)?
            else {
                return Ok(());
            };
            let values: [u64; WARP] = std::array::from_fn(|lane| lanes[lane].registers[*from]);
            let ballot = values.iter().rev().fold(0, |bits, vote| bits << 1 | vote & 1);
            for (lane, Thread { next, registers, .. }) in lanes.iter_mut().enumerate() {
                if registers[*members] as u32 != u32::MAX {
                    return Err("a collective leaves out lanes that take part".into());
                }
                registers[*to] = match *collective {
                    Collective::Ballot => ballot,
                    Collective::Shuffle { source, selector, clamp: (clamp, whole), inside } => {
                        if registers[clamp] as u32 != whole {
                            return Err("the emulator does not know segmented shuffles".into());
                        }
                        let source = source(lane as i32, registers[selector] as i32 & 31);
                        let value = values.get(source as usize);
                        registers[inside] = value.is_some().into();
                        *value.unwrap_or(&values[lane])
                    }
                };
                *next += 1;
            }
        }
    }

    /// What the threads wait for, which must be the same for all.
    fn meeting_point(&self, threads: &[Thread]) -> Result<&'a Operation> {
        let code = &self.kernel.code;
        let ended = |at: usize| matches!(code[at].operation, Operation::Return);
        let first = threads[0].next;
        match threads.iter().find(|t| t.next != first && !(ended(first) && ended(t.next))) {
            None => Ok(&code[first].operation),
            Some(other) => {
                let (here, there) = (&code[first].text, &code[other.next].text);
                Err(format!("divergence: threads wait at `{here}` and at `{there}`"))
            }
        }
    }

    /// Runs a thread until it must wait for others, or ends.
    fn run_thread(&mut self, Thread { id, next, registers }: &mut Thread) -> Result<()> {
        loop {
            let instruction = &self.kernel.code[*next];
            if instruction.guard.is_some_and(|(p, wanted)| (registers[p] & 1 == 1) != wanted) {
                *next += 1;
                continue;
            }
            match instruction.operation {
                Operation::Return | Operation::Barrier | Operation::Warp { .. } => return Ok(()),
                Operation::Branch(target) => {
                    *next = target;
                    continue;
                }
                Operation::Compute { to, from: [a, b, c], ref formula } => {
                    registers[to] = formula([registers[a], registers[b], registers[c]]);
                }
                Operation::Split { low, high, from } => {
                    (registers[low], registers[high]) = (registers[from], registers[from] >> 32);
                }
                Operation::Fence => self.global.fence(self.actor(*id)),
                Operation::Load { ref to, place, signed } => {
                    let how =
                        if place.space == Space::Cached { Use::CachedRead } else { Use::Read };
                    let start = self.request(place, to.len(), registers, how, *next)?;
                    for (&to, at) in to.iter().zip((start..).step_by(place.size)) {
                        let value = match place.space {
                            Space::Param => number(&self.params[at as usize..][..place.size]),
                            _ => number(self.access(place, at, how, *id)?),
                        };
                        let unused = if signed { 64 - 8 * place.size } else { 0 };
                        registers[to] = ((value << unused) as i64 >> unused) as u64;
                    }
                }
                Operation::Store { place, ref from } => {
                    let start = self.request(place, from.len(), registers, Use::Write, *next)?;
                    for (&from, at) in from.iter().zip((start..).step_by(place.size)) {
                        store(self.access(place, at, Use::Write, *id)?, registers[from]);
                    }
                }
                Operation::Atomic { to, place, from, ref formula } => {
                    let at = self.request(place, 1, registers, Use::Atomic, *next)?;
                    let bytes = self.access(place, at, Use::Atomic, *id)?;
                    let old = number(bytes);
                    store(bytes, formula([old, registers[from], 0]));
                    registers[to] = old;
                }
            }
            *next += 1;
        }
    }

    fn count(&mut self, event: impl FnOnce(&mut Traffic)) {
        self.traffic.as_deref_mut().map(event);
    }

    fn actor(&self, thread: u32) -> Actor {
        Actor { block: self.id, thread, phase: self.phase }
    }

    /// Counts a thread's part in an `instruction`, and returns where its `elements` start.
    fn request(
        &mut self,
        place: Place,
        elements: usize,
        registers: &[u64],
        how: Use,
        instruction: usize,
    ) -> Result<u64> {
        let mut address = registers[place.base].wrapping_add_signed(place.offset);
        match place.space {
            Space::Param => {}
            Space::Shared => address &= u64::from(u32::MAX),
            _ => self.count(|traffic| traffic.note(instruction, address, how)),
        }
        let size = place.size * elements;
        if address & (size as u64 - 1) != 0 {
            return Err(format!("misaligned: {size} bytes at {address:#x}"));
        }
        Ok(address)
    }

    fn access(&mut self, place: Place, address: u64, how: Use, thread: u32) -> Result<&mut [u8]> {
        let who = self.actor(thread);
        let memory =
            if place.space == Space::Shared { &mut self.shared } else { &mut *self.global };
        memory.access(address, place.size, how, who)
    }
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

fn store(bytes: &mut [u8], value: u64) {
    bytes.copy_from_slice(&value.to_le_bytes()[..bytes.len()]);
}
