//! Matrix Market text, and Auryn's use of it.
//!
//! A file is read as a stream. `header` takes the first lines; threads `parse` the blocks of lines
//! after them; `body` checks the blocks in order and adds them to `entries`, which become the
//! matrix in place.

mod body;
mod entries;
mod header;
mod parse;
mod ranks;
pub(crate) mod read;
#[cfg(test)]
mod tests;
mod warning;
mod words;
pub(crate) mod write;

use std::path::Path;

pub use header::Header;
pub use read::ReadOptions;
pub use warning::Warning;
pub use write::{write_wmat, write_wmat_to};

use crate::matrix::SparseMatrix;
use crate::{Index, Result, Weight};

/// What a file says of a connection, besides its weights.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// The connection's name.
    pub name: Option<String>,
    /// The other comments above the entries, without their `%`.
    pub comments: Vec<String>,
}

impl Info {
    /// A name and no comments.
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), comments: Vec::new() }
    }
}

/// The contents of a wmat file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Wmat<W = f32, I = i32> {
    /// The synapses, with no column index.
    pub matrix: SparseMatrix<W, I>,
    /// The name and the comments.
    pub info: Info,
    /// What the user should hear of.
    pub warnings: Vec<Warning>,
}

/// Reads a wmat or any other real Matrix Market matrix, plain or gzipped. [`ReadOptions`] has
/// more ways to read.
///
/// ```
/// use spikemat::io::{Wmat, read_wmat};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("ee.wmat");
/// std::fs::write(&path, "%%MatrixMarket matrix coordinate real general\n2 3 1\n2 3 0.5\n")?;
/// let file: Wmat = read_wmat(&path)?;
/// assert_eq!(file.matrix.structure().shape(), (2, 3));
/// assert_eq!(file.matrix.data(), [0.5]);
/// assert!(file.warnings.is_empty());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn read_wmat<W: Weight, I: Index>(path: impl AsRef<Path>) -> Result<Wmat<W, I>> {
    ReadOptions::new().read(path)
}
