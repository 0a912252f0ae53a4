//! Checking that the files of a run on several ranks belong together and are all there.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::{Header, Warning};
use crate::Result;
use crate::io::source::format_error;

/// The most files whose names are made up for a warning.
const MOST_GUESSES: usize = 64;

/// The files that have been merged so far.
pub(super) struct Ranks {
    first: Header,
    paths: Vec<PathBuf>,
    /// The file that holds the columns with each remainder.
    owners: HashMap<usize, PathBuf>,
}

impl Ranks {
    pub fn new(first: Header) -> Self {
        Self { first, paths: Vec::new(), owners: HashMap::new() }
    }

    /// Checks the next file's header against the first one's.
    pub fn admit(&mut self, path: &Path, header: &Header) -> Result<Option<Warning>> {
        self.paths.push(path.to_owned());
        let (first, first_path) = (&self.first, self.paths[0].display());
        let cause = if header.shape != first.shape {
            format!(
                "its shape is {:?}, and that of {first_path} is {:?}",
                header.shape, first.shape
            )
        } else if let (Some(ranks), Some(expected)) = (header.ranks, first.ranks)
            && ranks != expected
        {
            format!("it is from a run on {ranks} ranks, and {first_path} from one on {expected}")
        } else if let Some(ranks) = first.ranks.filter(|&ranks| self.paths.len() > ranks) {
            format!("it is one file too many, as {first_path} says `Locked range: {ranks}`")
        } else {
            let paths = [self.paths[0].clone(), path.to_owned()];
            return Ok(
                (header.info.name != first.info.name).then_some(Warning::DifferentNames { paths })
            );
        };
        Err(format_error(path, None, format!("cannot be merged: {cause}")))
    }

    /// Notes that `path` has an entry in `column`. A rank holds all columns with one remainder.
    pub fn claim(&mut self, path: &Path, column: usize) -> Result<()> {
        let Some(ranks) = self.first.ranks else { return Ok(()) };
        self.owners.insert(column % ranks, path.to_owned()).map_or(Ok(()), |owner| {
            let cause = format!("cannot be merged: it holds the same rank as {}", owner.display());
            Err(format_error(path, None, cause))
        })
    }

    /// The warning that some ranks' files were not given, if so.
    pub fn missing(&self) -> Option<Warning> {
        let (path, given) = (self.paths.first()?.clone(), self.paths.len());
        let ranks = self.first.ranks.filter(|&ranks| ranks > given)?;
        let others = self.others(&path, ranks).unwrap_or_default();
        Some(Warning::MissingRanks { path, given, ranks, others })
    }

    /// The other files named `<name>.<rank>.wmat…`: those that exist, or else those that should.
    fn others(&self, path: &Path, ranks: usize) -> Option<Vec<PathBuf>> {
        let file_name = path.file_name()?.to_str()?;
        let (stem, suffix) = file_name.split_at(file_name.rfind(".wmat")?);
        let (name, rank) = stem.rsplit_once('.')?;
        // A group that is locked to some of a run's ranks need not start at rank 0.
        let lowest = rank.parse::<u32>().ok()? as usize;
        let lowest = lowest.saturating_sub(ranks - 1);
        let named = |count: usize| {
            let paths = (lowest..).map(|k| path.with_file_name(format!("{name}.{k}{suffix}")));
            paths.take(count).filter(|other| !self.paths.contains(other))
        };
        let count = ranks.min(self.paths.len() + MOST_GUESSES);
        let found: Vec<_> = named(2 * count - 1).filter(|other| other.exists()).collect();
        Some(match found.len() == ranks - self.paths.len() {
            true => found,
            false => named(count).collect(),
        })
    }
}
