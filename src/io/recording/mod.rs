//! Snapshots of a connection's weights over time, in any of their stores.

mod connection;
mod folder;
mod reader;
mod recorder;
mod tensors;

use std::path::Path;

pub use connection::{Connection, Group};
pub use reader::Recording;
pub use recorder::IfExists;
pub(crate) use recorder::Recorder;

use crate::Error;

/// Whether `path` asks for CARLsim's format.
fn is_dat(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("dat"))
}

/// The error for a file that is not what its format requires.
pub(super) fn malformed(path: &Path, cause: impl ToString) -> Error {
    Error::Format { path: path.to_owned(), line: None, cause: cause.to_string() }
}
