//! Auryn's series of wmat files, with an index for each rank.

use std::path::{Path, PathBuf};

use super::{Connection, malformed};
use crate::Result;
use crate::io::{Header, read_series_index};

/// A series whose indexes have been read.
#[derive(Debug)]
pub(super) struct Reader {
    pub(super) connection: Connection,
    pub(super) times_ms: Vec<f64>,
    /// For each snapshot, the file of each rank.
    pub(super) files: Vec<Vec<PathBuf>>,
    pub(super) partial: Option<String>,
}

impl Reader {
    /// Opens one or more indexes.
    pub(super) fn open(indexes: &[PathBuf]) -> Result<Self> {
        let ranks = indexes.iter().map(read_series_index).collect::<Result<Vec<_>>>()?;
        let whole = ranks.iter().map(Vec::len).min().unwrap_or(0);
        let (mut times_ms, mut files) = (Vec::<f64>::new(), Vec::<Vec<_>>::new());
        for k in 0..whole {
            let time_s = ranks[0][k].time_s;
            if let Some(other) = ranks.iter().position(|rank| rank[k].time_s != time_s) {
                let first = indexes[0].display();
                let cause = format!("snapshot {k} is not at {time_s} s, as it is in {first}");
                return Err(malformed(&indexes[other], cause));
            }
            // The index has whole microseconds.
            let time = (time_s * 1e6).round() / 1e3;
            super::check_order(&indexes[0], &times_ms, time)?;
            times_ms.push(time);
            files.push(ranks.iter().map(|rank| rank[k].path.clone()).collect());
        }
        let partial = ranks.iter().any(|rank| rank.len() > whole).then(|| {
            format!("snapshot {whole} is partial, for only some of the ranks have written it")
        });
        let first = files.first().ok_or_else(|| malformed(&indexes[0], "it lists no snapshot"))?;
        let connection = connection(&indexes[0], first)?;
        Ok(Self { connection, times_ms, files, partial })
    }
}

fn connection(index: &Path, first: &[PathBuf]) -> Result<Connection> {
    let (header, given) = (Header::read(&first[0])?, first.len());
    if let Some(ranks) = header.ranks.filter(|&ranks| ranks > given) {
        let cause = format!(
            "this is only part of the matrix, from {given} of {ranks} ranks: \
             give the indexes of all ranks as one list"
        );
        return Err(malformed(index, cause));
    }
    Ok(Connection::new(header.shape))
}
