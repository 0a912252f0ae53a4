//! Reading a recording from any store.

use std::path::Path;

use super::{Connection, folder};
use crate::io::carlsim;
use crate::matrix::SparseMatrix;
use crate::{Error, Index, Result, Weight};

#[derive(Debug)]
enum Store {
    Dat(carlsim::Reader),
    Folder(folder::Reader),
}

/// The snapshots in a `.dat` file or a monitor's folder. Each is read when it is asked for.
#[derive(Debug)]
pub struct Recording {
    store: Store,
    times_ms: Vec<f64>,
}

impl Recording {
    /// Lists the whole snapshots that are at `path` now. A monitor may still be writing there.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = &std::path::absolute(&path).map_err(Error::io(path.as_ref()))?;
        let in_ms = |times: &[i64]| times.iter().map(|&time| time as f64).collect();
        if path.is_dir() {
            let reader = folder::Reader::open(path)?;
            return Ok(Self { times_ms: in_ms(&reader.times_ms), store: Store::Folder(reader) });
        }
        let reader = carlsim::Reader::open(path)?;
        Ok(Self { times_ms: in_ms(&reader.times_ms), store: Store::Dat(reader) })
    }

    /// Whether `path` looks like a recording, sound or not.
    pub fn is_at(path: impl AsRef<Path>) -> bool {
        let path = path.as_ref();
        path.join(folder::HEADER).is_file() || carlsim::has_signature(path)
    }

    /// The connection that was recorded.
    pub fn connection(&self) -> &Connection {
        match &self.store {
            Store::Dat(reader) => &reader.connection,
            Store::Folder(reader) => &reader.connection,
        }
    }

    /// The time of each snapshot.
    pub fn times_ms(&self) -> &[f64] {
        &self.times_ms
    }

    /// The number of whole snapshots.
    pub fn len(&self) -> usize {
        self.times_ms.len()
    }

    /// Whether there is no whole snapshot.
    pub fn is_empty(&self) -> bool {
        self.times_ms.is_empty()
    }

    /// Describes the partial snapshot at the end, if its writer was killed or is still at work.
    pub fn partial(&self) -> Option<&str> {
        match &self.store {
            Store::Dat(reader) => reader.partial.as_deref(),
            Store::Folder(reader) => reader.partial.as_deref(),
        }
    }

    /// Reads snapshot `k`, rounding its weights to `W`.
    pub fn read<W: Weight, I: Index>(&self, k: usize) -> Result<SparseMatrix<W, I>> {
        self.check(k)?;
        match &self.store {
            Store::Dat(reader) => reader.read(k),
            Store::Folder(reader) => reader.read(k),
        }
    }

    /// Whether snapshot `k` was stored as `f64`.
    pub fn is_double(&self, k: usize) -> Result<bool> {
        self.check(k)?;
        match &self.store {
            Store::Folder(reader) => reader.is_double(k),
            _ => Ok(false),
        }
    }

    fn check(&self, k: usize) -> Result<()> {
        let message = || format!("snapshot {k} is out of range: there are {}", self.len());
        if k < self.len() { Ok(()) } else { Err(Error::OutOfRange(message())) }
    }
}
