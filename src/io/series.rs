//! The index that Auryn's weight-matrix monitor writes beside its snapshots.

use std::path::{Path, PathBuf};

use super::source::Source;
use super::text::Text;
use crate::Result;
use crate::matrix::memory;

/// The most snapshots in an index, each of which is a file.
const MOST_SNAPSHOTS: usize = 1_000_000;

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
pub(super) fn parse_line(line: &str) -> Option<(f64, &str)> {
    let mut rest = line.trim();
    let mut number = || {
        let (word, tail) = rest.split_once(char::is_whitespace)?;
        rest = tail.trim_start();
        word.parse::<f64>().ok()
    };
    let (time_s, _mean, _std) = (number()?, number()?, number()?);
    let more_numbers = rest.split_whitespace().all(|word| word.parse::<f64>().is_ok());
    (time_s.is_finite() && !more_numbers).then_some((time_s, rest))
}

/// The next line that is neither blank nor a comment.
fn next_line(text: &mut Text<'_>) -> Result<Option<String>> {
    while let Some(line) = text.line()? {
        if !line.trim().is_empty() && !line.trim_start().starts_with('#') {
            return Ok(Some(line));
        }
    }
    Ok(None)
}

/// Whether `path` is a file that starts as the index of a snapshot series does.
pub fn is_series_index(path: impl AsRef<Path>) -> bool {
    let path = path.as_ref();
    let first = || next_line(&mut Text::new(Source::open(path)?)?);
    path.is_file() && matches!(first(), Ok(Some(line)) if parse_line(&line).is_some())
}

/// Lists the snapshots in an index, whose lines are `seconds mean std path`.
///
/// Auryn's paths are relative to where the simulation ran, so the files are taken to be beside
/// the index.
pub fn read_series_index(path: impl AsRef<Path>) -> Result<Vec<SeriesEntry>> {
    let path = path.as_ref();
    let mut text = Text::new(Source::open(path)?)?;
    let mut entries = Vec::new();
    while let Some(line) = next_line(&mut text)? {
        let (time_s, written) = parse_line(&line).ok_or_else(|| {
            text.error("expected `seconds mean std path`, as in the index of a snapshot series")
        })?;
        if entries.len() == MOST_SNAPSHOTS {
            return Err(text.error("the index lists more than the limit of a million snapshots"));
        }
        let name = written.rsplit(['/', '\\']).next().unwrap_or(written);
        if name.len() > 255 {
            return Err(text.error("the file name is longer than the limit of 255 bytes"));
        }
        memory::push(&mut entries, SeriesEntry { time_s, path: path.with_file_name(name) })?;
    }
    match text.broke_off() {
        true => Err(text.error("the file is cut short")),
        false => Ok(entries),
    }
}
