//! Snapshots of a connection's weights over time, in any of their stores.

mod auryn;
mod carlsim;
mod connection;
mod folder;
mod lock;
mod reader;
mod recorder;

use std::fmt::Display;
use std::path::{Path, PathBuf};

pub use connection::{Connection, Group};
pub use reader::Recording;
pub use recorder::IfExists;
pub(crate) use recorder::Recorder;

use super::source::format_error;
use crate::{Error, Result};

/// Whether `path` asks for CARLsim's format.
fn is_dat(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("dat"))
}

/// The error for a file that is not what its format requires.
fn malformed(path: &Path, cause: impl ToString) -> Error {
    format_error(path, None, cause.to_string())
}

/// Checks that the `next` snapshot in a file is no earlier than the one before.
fn check_order<T: PartialOrd + Display>(path: &Path, times: &[T], next: T) -> Result<()> {
    let Some(before) = times.last().filter(|&before| next < *before) else { return Ok(()) };
    let k = times.len();
    let cause = format!("time runs backwards: snapshot {k} is at {next} ms, after {before} ms");
    Err(malformed(path, cause))
}

/// A path that a later change of the working directory does not move.
fn absolute(path: impl AsRef<Path>) -> Result<PathBuf> {
    std::path::absolute(&path).map_err(Error::io(path.as_ref()))
}
