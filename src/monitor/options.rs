//! How a monitor is set up.

use std::path::{Path, PathBuf};

use super::{Connection, IfExists};
use crate::Result;
use crate::error::ensure;

/// The settings of a [`ConnectionMonitor`](super::ConnectionMonitor).
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(super) path: Option<PathBuf>,
    pub(super) if_exists: IfExists,
    pub(super) interval_s: f64,
    pub(super) start_ms: Option<i64>,
    pub(super) connection: Option<Connection>,
}

impl Default for Options {
    fn default() -> Self {
        let if_exists = IfExists::default();
        Self { path: None, if_exists, interval_s: 1.0, start_ms: None, connection: None }
    }
}

impl Options {
    /// A snapshot each second, and no recording.
    pub fn new() -> Self {
        Self::default()
    }

    /// Records to CARLsim's dense format if `path` ends in `.dat`, and else to a sparse folder.
    /// `"default"` stands for `results/conn_<pre>_<post>.dat`, from the names of the groups.
    pub fn path(self, path: impl Into<PathBuf>) -> Self {
        Self { path: Some(path.into()), ..self }
    }

    /// What to do if there is a recording at the path. By default it is refused.
    pub fn if_exists(self, if_exists: IfExists) -> Self {
        Self { if_exists, ..self }
    }

    /// The seconds between snapshots, a whole number of milliseconds; or -1 for none.
    pub fn interval_s(self, interval_s: f64) -> Self {
        Self { interval_s, ..self }
    }

    /// The time of the first weights. By default it is 0, or the end of a continued recording.
    pub fn start_ms(self, start_ms: i64) -> Self {
        Self { start_ms: Some(start_ms), ..self }
    }

    /// The connection's ids, groups and bounds. By default they are [`Connection::new`]'s, and
    /// the bounds are those of the first weights.
    pub fn connection(self, connection: Connection) -> Self {
        Self { connection: Some(connection), ..self }
    }
}

/// `path`, or what it stands for.
pub(super) fn resolve(path: PathBuf, connection: &Connection) -> Result<PathBuf> {
    ensure!(!path.as_os_str().is_empty(), "path is empty, expected a file or a folder");
    if path.as_os_str() != "default" {
        return Ok(path);
    }
    let name = format!("conn_{}_{}.dat", connection.pre.name, connection.post.name);
    // What a file name cannot hold, on any system that the results may be copied to.
    let name = name.replace(|c: char| c.is_control() || r#"/\:*?"<>|"#.contains(c), "_");
    Ok(Path::new("results").join(name))
}

/// An interval in milliseconds, or `None` for no periodic snapshots.
pub(super) fn interval_ms(interval_s: f64) -> Result<Option<i64>> {
    if interval_s == -1.0 {
        return Ok(None);
    }
    let (exact, whole) = (interval_s * 1e3, (interval_s * 1e3).round());
    ensure!(
        whole >= 1.0 && (exact - whole).abs() <= whole * 1e-6,
        "the interval is {interval_s} s, expected a positive whole number of milliseconds, or -1"
    );
    Ok(Some(whole as i64))
}
