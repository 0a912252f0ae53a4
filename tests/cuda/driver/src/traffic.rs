//! Counting the requests that warps make to global memory, and their sectors.
//!
//! Lanes run one after another here, so requests are put together afterwards. Between two points at
//! which a warp meets, the `n`th time that each lane runs an instruction is one request. Its
//! transactions are the distinct sectors that it touches. No cache is modelled.

use std::collections::HashMap;

use crate::memory::Use;

/// The bytes in a sector.
pub const SECTOR: u64 = 32;

#[derive(Default)]
pub struct Traffic {
    pub requests: u64,
    /// The lanes that took part, over all requests.
    pub lanes: u64,
    pub sectors: u64,
    /// Those of the sectors that atomics touched.
    pub atomic: u64,
    /// For each warp that has written, by block and number: how many of its requests did.
    pub writes: HashMap<(u32, u32), u64>,
    /// How often the running lane has run each instruction.
    runs: Vec<u32>,
    /// The warp's accesses since it last met, and where the running lane's start.
    accesses: Vec<Access>,
    lane_start: usize,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Access {
    /// The instruction, and how often the lane had run it before.
    request: (usize, u32),
    sector: u64,
    atomic: bool,
    writes: bool,
}

impl Traffic {
    pub fn new(instructions: usize) -> Self {
        Self { runs: vec![0; instructions], ..Self::default() }
    }

    /// An access is aligned, and so lies in one sector.
    pub fn note(&mut self, instruction: usize, address: u64, how: Use) {
        let (atomic, writes) = (how == Use::Atomic, matches!(how, Use::Atomic | Use::Write));
        let request = (instruction, self.runs[instruction]);
        self.runs[instruction] += 1;
        self.accesses.push(Access { request, sector: address / SECTOR, atomic, writes });
    }

    pub fn end_lane(&mut self) {
        for access in &self.accesses[self.lane_start..] {
            self.runs[access.request.0] = 0;
        }
        self.lane_start = self.accesses.len();
    }

    pub fn meet(&mut self, warp: (u32, u32)) {
        self.lanes += self.accesses.len() as u64;
        self.accesses.sort_unstable();
        self.accesses.dedup();
        for request in self.accesses.chunk_by(|a, b| a.request == b.request) {
            self.requests += 1;
            if request[0].writes {
                *self.writes.entry(warp).or_default() += 1;
            }
        }
        self.sectors += self.accesses.len() as u64;
        self.atomic += self.accesses.iter().filter(|access| access.atomic).count() as u64;
        self.accesses.clear();
        self.lane_start = 0;
    }
}
