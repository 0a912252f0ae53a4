//! Reading a recording from any store.

use std::path::Path;

use super::{Connection, absolute, auryn, carlsim, folder, malformed};
use crate::error::ensure;
use crate::io::{ReadOptions, is_series_index};
use crate::matrix::{SparseMatrix, memory};
use crate::{Error, Index, Result, Weight};

#[derive(Debug)]
enum Store {
    Dat(carlsim::Reader),
    Folder(folder::Reader),
    Auryn(auryn::Reader),
}

/// The snapshots in a `.dat` file, a monitor's folder, or Auryn's series of wmat files. Each is
/// read when it is asked for.
#[derive(Debug)]
pub struct Recording {
    store: Store,
    times_ms: Vec<f64>,
}

impl Recording {
    /// Lists the whole snapshots that are at `path` now. A monitor may still be writing there.
    /// Auryn's series is opened by its index.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = &absolute(path)?;
        let in_ms = |times: &[i64]| memory::collect(times.iter().map(|&time| time as f64));
        if path.is_dir() {
            let reader = folder::Reader::open(path)?;
            Ok(Self { times_ms: in_ms(&reader.times_ms)?, store: Store::Folder(reader) })
        } else if carlsim::has_signature(path) || super::is_dat(path) && !is_series_index(path) {
            let reader = carlsim::Reader::open(path)?;
            Ok(Self { times_ms: in_ms(&reader.times_ms)?, store: Store::Dat(reader) })
        } else if is_series_index(path) {
            Self::open_ranks(&[path])
        } else {
            std::fs::File::open(path).map_err(Error::io(path))?;
            let cause = "it is no recording: it has neither the signature of CARLsim's connection \
                         monitor nor Auryn's lines `seconds mean std path`";
            Err(malformed(path, cause))
        }
    }

    /// Opens a series that Auryn wrote on several ranks, by the index of each.
    pub fn open_ranks(indexes: &[impl AsRef<Path>]) -> Result<Self> {
        ensure!(!indexes.is_empty(), "the list of files is empty");
        let reader =
            auryn::Reader::open(&indexes.iter().map(absolute).collect::<Result<Vec<_>>>()?)?;
        Ok(Self { times_ms: reader.times_ms.clone(), store: Store::Auryn(reader) })
    }

    /// Whether `path` starts like a recording, sound or not, whatever its name.
    pub fn is_at(path: impl AsRef<Path>) -> bool {
        let path = path.as_ref();
        path.join(folder::HEADER).is_file()
            || path.is_file() && (carlsim::has_signature(path) || is_series_index(path))
    }

    /// The connection that was recorded. Of Auryn's, only the shape is known.
    pub fn connection(&self) -> &Connection {
        self.about().0
    }

    /// The time of each snapshot. Only Auryn's have fractions of a millisecond.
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
        self.about().1.as_deref()
    }

    /// Reads snapshot `k`, rounding its weights to `W`.
    pub fn read<W: Weight, I: Index>(&self, k: usize) -> Result<SparseMatrix<W, I>> {
        self.check(k)?;
        match &self.store {
            Store::Dat(reader) => reader.read(k),
            Store::Folder(reader) => reader.read(k),
            Store::Auryn(reader) => {
                let matrix = ReadOptions::new().read_ranks(&reader.files[k])?.matrix;
                let (shape, first) = (matrix.structure().shape(), reader.connection.shape());
                let cause =
                    format!("its shape is {shape:?}, but the first snapshot's is {first:?}");
                if shape == first { Ok(matrix) } else { Err(malformed(&reader.files[k][0], cause)) }
            }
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

    /// The name of the store: `"carlsim"`, `"sparse"` or `"auryn"`.
    pub fn format(&self) -> &'static str {
        match self.store {
            Store::Dat(_) => "carlsim",
            Store::Folder(_) => "sparse",
            Store::Auryn(_) => "auryn",
        }
    }

    fn about(&self) -> (&Connection, &Option<String>) {
        match &self.store {
            Store::Dat(reader) => (&reader.connection, &reader.partial),
            Store::Folder(reader) => (&reader.connection, &reader.partial),
            Store::Auryn(reader) => (&reader.connection, &reader.partial),
        }
    }

    fn check(&self, k: usize) -> Result<()> {
        let message = || format!("snapshot {k} is out of range: there are {}", self.len());
        if k < self.len() { Ok(()) } else { Err(Error::OutOfRange(message())) }
    }
}
