//! The index that Auryn's weight-matrix monitor writes beside its snapshots.

use std::path::{Path, PathBuf};

use crate::{Error, Result};

/// One snapshot of a series.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SeriesEntry {
    /// The simulated time in seconds.
    pub time_s: f64,
    /// The wmat file.
    pub path: PathBuf,
}

/// Splits a line `seconds mean std path` into its time and path.
fn parse_line(line: &str) -> Option<(f64, &str)> {
    let mut rest = line.trim();
    let mut number = || {
        let (word, tail) = rest.split_once(char::is_whitespace)?;
        rest = tail.trim_start();
        word.parse::<f64>().ok()
    };
    let (time_s, _mean, _std) = (number()?, number()?, number()?);
    (time_s.is_finite() && rest.parse::<f64>().is_err()).then_some((time_s, rest))
}

/// Whether the file starts as the index of a snapshot series does.
pub fn is_series_index(path: impl AsRef<Path>) -> bool {
    let text = std::fs::read_to_string(path).unwrap_or_default();
    text.lines().next().and_then(parse_line).is_some()
}

/// Lists the snapshots in an index, whose lines are `seconds mean std path`.
pub fn read_series_index(path: impl AsRef<Path>) -> Result<Vec<SeriesEntry>> {
    let path = path.as_ref();
    let text = std::fs::read_to_string(path).map_err(Error::io(path))?;
    let entry = |(line, number)| {
        let (time_s, written) = parse_line(line).ok_or_else(|| Error::Format {
            path: path.to_owned(),
            line: Some(number),
            cause: "expected `seconds mean std path`".into(),
        })?;
        let name = written.rsplit(['/', '\\']).next().unwrap_or(written);
        Ok(SeriesEntry { time_s, path: path.with_file_name(name) })
    };
    text.lines().zip(1..).map(entry).collect()
}
