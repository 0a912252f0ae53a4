//! Writing a recording to either store.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use super::lock::Lock;
use super::{Connection, absolute, carlsim, folder, is_dat, malformed};
use crate::matrix::Structure;
use crate::{Error, Index, Real, Result};

/// What a new monitor does about a recording that is already at its path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum IfExists {
    /// Fail, and leave it as it is.
    #[default]
    Refuse,
    /// Add later snapshots to it, in place of any partial one. It must be of the same connection.
    Continue,
    /// Delete its snapshots.
    Replace,
    /// Delete its snapshots that are later than the monitor's start, and then continue it. This is
    /// for a run that resumes from a checkpoint. The start must be given.
    Rewind,
}

#[derive(Debug)]
enum Store<I> {
    Dat(carlsim::Writer),
    Folder(folder::Writer<I>),
}

/// An open recording, which no other monitor can write to meanwhile.
#[derive(Debug)]
pub(crate) struct Recorder<I> {
    store: Store<I>,
    _lock: Lock,
    /// The time of the last whole snapshot.
    pub(crate) last_ms: Option<i64>,
    /// The partial snapshot that was found on continuing, in words.
    pub(crate) discarded: Option<String>,
}

impl<I: Index> Recorder<I> {
    /// Opens `path` for a connection with so many `synapses`, making the folders above it.
    /// Snapshots after `end_ms` are deleted.
    pub(crate) fn open(
        path: &Path,
        if_exists: IfExists,
        connection: &Connection,
        synapses: usize,
        end_ms: i64,
    ) -> Result<Self> {
        let path = &absolute(path)?;
        let (failed, mut last_ms, mut discarded) = (Error::io(path), None, None);
        // Checks that an old recording can go on, and returns how many of its snapshots stay.
        let mut keep = |recorded: &Connection, times_ms: &[i64], partial: &Option<String>| {
            connection.check_continues(recorded).map_err(|error| malformed(path, error))?;
            let kept = times_ms.iter().take_while(|&&time| time <= end_ms).count();
            (last_ms, discarded) = (times_ms[..kept].last().copied(), partial.clone());
            Ok(kept)
        };
        let (store, _lock) = if is_dat(path) {
            let header = carlsim::header(connection, synapses)?;
            fs::create_dir_all(path.parent().unwrap_or(path)).map_err(&failed)?;
            let (lock, file) = Lock::file(path).map_err(&failed)?;
            let exists = file.metadata().map_err(&failed)?.len() > 0;
            let writer = if continues(path, exists, if_exists)? {
                let old = carlsim::Reader::open(path)?;
                let kept = keep(&old.connection, &old.times_ms, &old.partial)?;
                carlsim::Writer::resume(file, &old, kept)?
            } else {
                carlsim::Writer::create(path, file, &header)?
            };
            (Store::Dat(writer), lock)
        } else {
            fs::create_dir_all(path).map_err(&failed)?;
            let lock = Lock::folder(path).map_err(&failed)?;
            let writer = if continues(path, folder::is_occupied(path)?, if_exists)? {
                let old = folder::Reader::open(path)?;
                folder::Writer::resume(&old, keep(&old.connection, &old.times_ms, &old.partial)?)?
            } else {
                folder::Writer::create(path, connection)?
            };
            (Store::Folder(writer), lock)
        };
        Ok(Self { store, _lock, last_ms, discarded })
    }

    /// Adds a snapshot if it is later than the last one. A failure leaves the others readable.
    pub(crate) fn write<W: Real>(
        &mut self,
        time_ms: i64,
        structure: &Arc<Structure<I>>,
        data: &[W],
    ) -> Result<()> {
        if Some(time_ms) > self.last_ms {
            match &mut self.store {
                Store::Dat(writer) => writer.write(time_ms, structure, data)?,
                Store::Folder(writer) => writer.write(time_ms, structure, data)?,
            }
            self.last_ms = Some(time_ms);
        }
        Ok(())
    }
}

/// Whether to go on with what is at `path`, rather than start anew.
fn continues(path: &Path, exists: bool, if_exists: IfExists) -> Result<bool> {
    if exists && if_exists == IfExists::Refuse {
        let cause =
            "it already exists: set if_exists to continue or replace it, or choose another path";
        return Err(Error::io(path)(io::Error::new(ErrorKind::AlreadyExists, cause)));
    }
    Ok(exists && matches!(if_exists, IfExists::Continue | IfExists::Rewind))
}
