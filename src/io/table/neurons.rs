//! Numbering the ids of a table in the order in which they come.

use foldhash::HashMap;

use crate::matrix::memory;
use crate::{Error, Result};

/// The bit that no id has which is kept as a number.
pub const TEXT: u64 = 1 << 63;

/// An id that is kept as text: its number, the line that first has it, and its bytes.
pub type Spelled = (i32, u64, Vec<u8>);

#[derive(Default)]
pub(super) struct Neurons {
    ids: Vec<u64>,
    by_id: HashMap<u64, i32>,
    by_text: HashMap<Vec<u8>, (i32, u64)>,
}

impl Neurons {
    #[inline]
    pub fn of_id(&mut self, id: u64) -> Result<i32> {
        if let Some(&number) = self.by_id.get(&id) {
            return Ok(number);
        }
        let number = self.add(id)?;
        self.by_id.try_reserve(1).map_err(|_| self.too_many())?;
        self.by_id.insert(id, number);
        Ok(number)
    }

    pub fn of_text(&mut self, text: &[u8], line: u64) -> Result<i32> {
        if let Some(&(number, _)) = self.by_text.get(text) {
            return Ok(number);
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
