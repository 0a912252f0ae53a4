//! Writing a recording to either store.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use super::lock::Lock;
use super::{Connection, carlsim, folder, is_dat, malformed};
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
        // A later change of the working directory must not move the recording.
        let path = &std::path::absolute(path).map_err(Error::io(path))?;
        match is_dat(path) {
            true => Self::open_dat(path, if_exists, connection, synapses, end_ms),
            false => Self::open_folder(path, if_exists, connection, end_ms),
        }
    }

    fn open_dat(
        path: &Path,
        if_exists: IfExists,
        connection: &Connection,
        synapses: usize,
        end_ms: i64,
    ) -> Result<Self> {
        let (failed, header) = (Error::io(path), carlsim::header(connection, synapses)?);
        fs::create_dir_all(path.parent().unwrap_or(path)).map_err(&failed)?;
        let (_lock, file) = Lock::file(path).map_err(&failed)?;
        if !continues(path, file.metadata().map_err(&failed)?.len() > 0, if_exists)? {
            let store = Store::Dat(carlsim::Writer::create(path, file, &header)?);
            return Ok(Self { store, _lock, last_ms: None, discarded: None });
        }
        let old = carlsim::Reader::open(path)?;
        connection.check_continues(&old.connection).map_err(|error| malformed(path, error))?;
        let (mut writer, kept) =
            (carlsim::Writer::resume(file, &old)?, up_to(&old.times_ms, end_ms));
        if kept.len() < old.times_ms.len() {
            writer.rewind(&old, kept.len())?;
        }
        let (store, last_ms) = (Store::Dat(writer), kept.last().copied());
        Ok(Self { store, _lock, last_ms, discarded: old.partial })
    }

    fn open_folder(
        path: &Path,
        if_exists: IfExists,
        connection: &Connection,
        end_ms: i64,
    ) -> Result<Self> {
        fs::create_dir_all(path).map_err(Error::io(path))?;
        let _lock = Lock::folder(path).map_err(Error::io(path))?;
        if !continues(path, folder::is_occupied(path)?, if_exists)? {
            let store = Store::Folder(folder::Writer::create(path, connection)?);
            return Ok(Self { store, _lock, last_ms: None, discarded: None });
        }
        let old = folder::Reader::open(path)?;
        connection.check_continues(&old.connection).map_err(|error| malformed(path, error))?;
        let (writer, kept) = (folder::Writer::resume(path)?, up_to(&old.times_ms, end_ms));
        if kept.len() < old.times_ms.len() {
            writer.rewind(&old, kept.len())?;
        }
        let (store, last_ms) = (Store::Folder(writer), kept.last().copied());
        Ok(Self { store, _lock, last_ms, discarded: old.partial })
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

/// The times before the first that is later than `end_ms`.
fn up_to(times_ms: &[i64], end_ms: i64) -> &[i64] {
    &times_ms[..times_ms.iter().take_while(|&&time| time <= end_ms).count()]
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
