//! Device memory, with a check on every access.
//!
//! An access must be inside one buffer. A write needs a buffer that may be written, and a read needs
//! bytes that have been. Two threads of a launch may use one address only if both read, both add
//! atomically, a barrier of their block lies between them, or a [`Handover`] between their blocks
//! does. So a race is found whether or not it changes the result in the order in which the threads
//! happen to run.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

use crate::Result;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Use {
    Read,
    CachedRead,
    Write,
    Atomic,
}

/// Who makes an access.
#[derive(Clone, Copy)]
pub struct Actor {
    pub block: u32,
    pub thread: u32,
    /// How many barriers the block has passed.
    pub phase: u32,
}

impl Actor {
    /// Stands for several threads.
    const SEVERAL: u32 = u32::MAX;

    fn precedes(self, later: Self) -> bool {
        self.block == later.block && (self.phase < later.phase || self.thread == later.thread)
    }
}

/// Who has used an address in one way. Blocks run one after another.
#[derive(Clone, Copy)]
struct Users {
    /// Stands for those of the latest block: it precedes only what they all do.
    latest: Actor,
    /// Whether earlier blocks are among them, and if so whether all handed their uses over.
    earlier: Option<bool>,
}

/// How blocks order their accesses: a fence and then an atomic on a flag release what precedes
/// them, and an atomic on that flag and then a fence acquire all that has been released.
#[derive(Default)]
struct Handover {
    flag: Option<u64>,
    /// The last fence of each of the running block's threads.
    fences: HashMap<u32, Actor>,
    /// For each block that has added to the flag, the fence before that, and the one after.
    released: HashMap<u32, Actor>,
    acquired: HashMap<u32, Actor>,
}

impl Handover {
    fn fence(&mut self, who: Actor) {
        self.fences.insert(who.thread, who);
        if self.released.get(&who.block).is_some_and(|fence| fence.thread == who.thread) {
            self.acquired.entry(who.block).or_insert(who);
        }
    }

    fn atomic(&mut self, address: u64, who: Actor) {
        if let Some(&fence) = self.fences.get(&who.thread).filter(|fence| fence.block == who.block)
            && *self.flag.get_or_insert(address) == address
        {
            self.released.entry(who.block).or_insert(fence);
        }
    }

    /// `users` as the block of `who` finds them: `earlier` for other blocks, and those of its own.
    fn split(&self, Users { latest, earlier }: Users, who: Actor) -> (Option<bool>, Option<Actor>) {
        if latest.block == who.block {
            return (earlier, Some(latest));
        }
        let released = self.released.get(&latest.block).is_some_and(|at| latest.phase < at.phase);
        (Some(released && earlier != Some(false)), None)
    }

    fn orders(&self, users: Users, who: Actor) -> bool {
        let (earlier, own) = self.split(users, who);
        let acquired = || self.acquired.get(&who.block).is_some_and(|fence| fence.precedes(who));
        earlier.is_none_or(|released| released && acquired())
            && own.is_none_or(|own| own.precedes(who))
    }

    fn join(&self, users: Option<Users>, who: Actor) -> Users {
        let (earlier, own) = users.map_or((None, None), |users| self.split(users, who));
        let alone = own.is_none_or(|own| own.precedes(who));
        Users { latest: if alone { who } else { Actor { thread: Actor::SEVERAL, ..who } }, earlier }
    }
}

/// Hashes an address with one multiplication. The default took much of the tests' time.
#[derive(Default)]
struct AddressHasher(u64);

impl Hasher for AddressHasher {
    fn write(&mut self, _: &[u8]) {
        unreachable!("an address is a u64");
    }

    fn write_u64(&mut self, address: u64) {
        self.0 = address.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

pub struct Buffer {
    name: String,
    /// Null if the buffer owns its bytes.
    borrowed: *mut u8,
    owned: Vec<u8>,
    size: usize,
    /// Which bytes hold a value, or `None` if the buffer is read-only and all do.
    written: Option<Vec<bool>>,
}

impl Buffer {
    /// # Safety
    /// `data` points to `size` bytes that outlive the buffer and that nothing else changes.
    pub unsafe fn read_only(name: String, data: *mut u8, size: usize) -> Self {
        Self { name, borrowed: data, owned: Vec::new(), size, written: None }
    }

    pub fn undefined(name: String, size: usize) -> Self {
        let (owned, written) = (vec![0; size], Some(vec![false; size]));
        Self { name, borrowed: std::ptr::null_mut(), owned, size, written }
    }

    /// Allows writes. The bytes count as `defined`, or as never written.
    pub fn unlock(&mut self, defined: bool) {
        self.written = Some(vec![defined; self.size]);
    }

    pub fn is(&self, data: *mut u8, size: usize) -> bool {
        (self.borrowed, self.size) == (data, size)
    }

    pub fn expect_defined(&self) -> Result<()> {
        match self.written.iter().flatten().position(|&written| !written) {
            Some(byte) => Err(format!("byte {byte} of {} was never written", self.name)),
            None => Ok(()),
        }
    }

    fn bytes(&mut self, start: usize, size: usize, how: Use) -> Result<&mut [u8]> {
        let Self { name, size: total, .. } = self;
        let range = start..start.saturating_add(size);
        if range.end > *total {
            return Err(format!("out of bounds: bytes {range:?} of {name}, which has {total}"));
        }
        match (&mut self.written, how) {
            (None, Use::Write | Use::Atomic) => return Err(format!("{name} is read-only")),
            (Some(written), Use::Write) => written[range.clone()].fill(true),
            (Some(written), _) if written[range.clone()].contains(&false) => {
                return Err(format!("uninitialised: bytes {range:?} of {name}"));
            }
            _ => {}
        }
        if self.borrowed.is_null() {
            return Ok(&mut self.owned[range]);
        }
        // SAFETY: the range lies in the borrowed bytes.
        Ok(unsafe { std::slice::from_raw_parts_mut(self.borrowed.add(start), size) })
    }
}

/// An address space. Buffer `k` starts at `(k + 1) * spacing`.
pub struct Memory {
    pub buffers: Vec<Buffer>,
    pub races_allowed: bool,
    spacing: u64,
    /// For each address that this launch has used, who has used it in each way.
    history: HashMap<u64, [Option<Users>; 4], BuildHasherDefault<AddressHasher>>,
    handover: Handover,
}

impl Memory {
    pub fn new(spacing: u64, buffers: Vec<Buffer>) -> Self {
        let (history, handover) = Default::default();
        Self { buffers, races_allowed: false, spacing, history, handover }
    }

    pub fn address_of(&self, buffer: usize) -> u64 {
        (buffer as u64 + 1) * self.spacing
    }

    /// All that came before is ordered before all that follows.
    pub fn end_launch(&mut self) {
        self.history.clear();
        self.handover = Handover::default();
    }

    pub fn fence(&mut self, who: Actor) {
        self.handover.fence(who);
    }

    /// For a copy or a fill on the stream, which races with nothing.
    pub fn bytes(&mut self, address: u64, size: usize, how: Use) -> Result<&mut [u8]> {
        let (buffer, start) = self.locate(address)?;
        self.buffers[buffer].bytes(start, size, how)
    }

    /// For an instruction.
    pub fn access(&mut self, address: u64, size: usize, how: Use, who: Actor) -> Result<&mut [u8]> {
        let (buffer, start) = self.locate(address)?;
        let buffer = &mut self.buffers[buffer];
        if how == Use::Atomic {
            self.handover.atomic(address, who);
        }
        if buffer.written.is_some() && !self.races_allowed {
            let users = self.history.entry(address).or_default();
            for before in [Use::Read, Use::CachedRead, Use::Write, Use::Atomic] {
                let ordered = |users| self.handover.orders(users, who);
                if users[before as usize].is_some_and(|users| races(before, how, || ordered(users)))
                {
                    let name = &buffer.name;
                    return Err(format!(
                        "race: {how:?} after {before:?} at byte {start} of {name}"
                    ));
                }
            }
            users[how as usize] = Some(self.handover.join(users[how as usize], who));
        }
        buffer.bytes(start, size, how)
    }

    fn locate(&self, address: u64) -> Result<(usize, usize)> {
        let buffer = ((address / self.spacing) as usize).wrapping_sub(1);
        if buffer >= self.buffers.len() {
            return Err(format!("out of bounds: no buffer is at {address:#x}"));
        }
        Ok((buffer, (address % self.spacing) as usize))
    }
}

fn races(first: Use, second: Use, ordered: impl FnOnce() -> bool) -> bool {
    use Use::*;
    match (first, second) {
        (Read | CachedRead, Read | CachedRead) | (Atomic, Atomic) => false,
        (CachedRead, _) | (_, CachedRead) => true,
        _ => !ordered(),
    }
}
