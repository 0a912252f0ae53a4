//! Device memory, with a check on every access.
//!
//! An access must be aligned and inside one buffer. A write needs a buffer that may be written, and
//! a read needs bytes that have been. Two threads of a launch may use one address only if both read,
//! both add atomically, or a barrier of their block lies between them. So a race is found whether
//! or not it changes the result in the order in which the threads happen to run.

use std::collections::HashMap;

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
    /// Stands for several blocks, or several threads.
    const SEVERAL: u32 = u32::MAX;

    fn precedes(self, later: Self) -> bool {
        self.block == later.block && (self.phase < later.phase || self.thread == later.thread)
    }

    /// An actor that precedes only what both of these do.
    fn merge(self, later: Self) -> Self {
        if self.precedes(later) {
            later
        } else if self.block == later.block {
            Self { thread: Self::SEVERAL, ..later }
        } else {
            Self { block: Self::SEVERAL, ..later }
        }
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
    history: HashMap<u64, [Option<Actor>; 4]>,
}

impl Memory {
    pub fn new(spacing: u64, buffers: Vec<Buffer>) -> Self {
        Self { buffers, races_allowed: false, spacing, history: HashMap::new() }
    }

    pub fn address_of(&self, buffer: usize) -> u64 {
        (buffer as u64 + 1) * self.spacing
    }

    /// All that came before is ordered before all that follows.
    pub fn end_launch(&mut self) {
        self.history.clear();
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
        if !start.is_multiple_of(size) {
            return Err(format!("misaligned: {size} bytes at {start} of {}", buffer.name));
        }
        if buffer.written.is_some() && !self.races_allowed {
            let users = self.history.entry(address).or_default();
            for before in [Use::Read, Use::CachedRead, Use::Write, Use::Atomic] {
                if users[before as usize].is_some_and(|user| races((before, user), (how, who))) {
                    let name = &buffer.name;
                    return Err(format!(
                        "race: {how:?} after {before:?} at byte {start} of {name}"
                    ));
                }
            }
            users[how as usize] = Some(users[how as usize].map_or(who, |user| user.merge(who)));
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

fn races((first, earlier): (Use, Actor), (second, later): (Use, Actor)) -> bool {
    use Use::*;
    match (first, second) {
        (Read | CachedRead, Read | CachedRead) | (Atomic, Atomic) => false,
        (CachedRead, _) | (_, CachedRead) => true,
        _ => !earlier.precedes(later),
    }
}
