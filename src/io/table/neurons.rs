//! Numbering the ids of a table as they come: in each block, the sources before the targets.

use std::hash::BuildHasher;

use bytemuck::Zeroable;
use foldhash::HashMap;
use foldhash::quality::RandomState;

use crate::cache::prefetch;
use crate::matrix::memory;
use crate::{Error, Result};

/// The bit that marks an id as text. Ids that are kept as numbers are below it.
pub const TEXT: u64 = 1 << 63;

/// An id that is kept as text: its number, the line that first has it, and its bytes.
pub type Spelled = (i32, u64, Vec<u8>);

/// A plain id and its number plus 1, or zeros.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, packed(4))]
struct Bucket(u64, u32);

#[derive(Default)]
pub(super) struct Neurons {
    ids: Vec<u64>,
    /// A hash table with linear probing, at most half full. Unlike a `HashMap` it can be
    /// prefetched, without which a large one misses the cache twice for each synapse.
    buckets: Vec<Bucket>,
    hasher: RandomState,
    by_text: HashMap<Vec<u8>, (i32, u64)>,
}

impl Neurons {
    #[inline]
    fn home(&self, id: u64) -> usize {
        self.hasher.hash_one(id) as usize & self.buckets.len().wrapping_sub(1)
    }

    /// Gets ready for [`Neurons::of_id`] to be called soon.
    #[inline]
    pub fn expect(&self, id: u64) {
        prefetch(&self.buckets, self.home(id));
    }

    /// The bucket that holds `id`, or else the one that should.
    #[inline]
    fn find(&self, id: u64) -> usize {
        let mut at = self.home(id);
        while self.buckets.get(at).is_some_and(|&Bucket(other, next)| next != 0 && other != id) {
            at = (at + 1) & (self.buckets.len() - 1);
        }
        at
    }

    #[inline]
    pub fn of_id(&mut self, id: u64) -> Result<i32> {
        match self.buckets.get(self.find(id)) {
            Some(&Bucket(_, next @ 1..)) => Ok((next - 1) as i32),
            _ => self.add_id(id),
        }
    }

    #[cold]
    fn add_id(&mut self, id: u64) -> Result<i32> {
        let number = self.add(id)?;
        let mut unplaced = number as usize..self.ids.len();
        if 2 * self.ids.len() > self.buckets.len() {
            self.buckets = memory::zeros((2 * self.ids.len()).next_power_of_two())?;
            unplaced.start = 0;
        }
        for k in unplaced {
            if self.ids[k] != TEXT {
                let at = self.find(self.ids[k]);
                self.buckets[at] = Bucket(self.ids[k], k as u32 + 1);
            }
        }
        Ok(number)
    }

    pub fn of_text(&mut self, text: &[u8], line: u64) -> Result<i32> {
        if let Some((number, first)) = self.by_text.get_mut(text) {
            *first = line.min(*first);
            return Ok(*number);
        }
        let number = self.add(TEXT)?;
        self.by_text.try_reserve(1).map_err(|_| self.too_many())?;
        self.by_text.insert(memory::copy(text)?, (number, line));
        Ok(number)
    }

    fn add(&mut self, id: u64) -> Result<i32> {
        let number = self.ids.len().try_into().map_err(|_| self.too_many())?;
        memory::push(&mut self.ids, id).map(|()| number)
    }

    fn too_many(&self) -> Error {
        memory::too_large::<(u64, i32)>(2 * self.ids.len())
    }

    pub fn finish(self) -> Result<(Vec<u64>, Vec<Spelled>)> {
        let texts = self.by_text.into_iter().map(|(text, (number, line))| (number, line, text));
        let mut texts = memory::collect(texts)?;
        texts.sort_unstable_by_key(|text| text.0);
        Ok((self.ids, texts))
    }
}
