//! The sparse store: a folder of files, each renamed into place when it is whole.
//!
//! | file | holds |
//! | --- | --- |
//! | `recording.json` | the format's version and the [`Connection`] |
//! | `structure-<ms>.safetensors` | `indptr` and `indices`, at first and after each rewiring |
//! | `weights-<ms>.safetensors` | `data`, and the note `structure_ms`, which names its structure |

use std::fs;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use bytemuck::Pod;
use safetensors::Dtype;
use serde::{Deserialize, Serialize};

use super::{Connection, Group, malformed};
use crate::io::tensors::{self, Tensor, Tensors};
use crate::io::{system, write_atomically};
use crate::matrix::{SparseMatrix, Structure, memory};
use crate::{Error, Index, Real, Result, Weight};

pub(super) const HEADER: &str = "recording.json";
const LONGEST_HEADER: u64 = 1 << 20;
const FORMAT: &str = "spikemat-recording";
const VERSION: u64 = 1;

/// The part of the header that every version has.
#[derive(Serialize, Deserialize)]
struct Stamp {
    format: String,
    version: u64,
}

#[derive(Serialize, Deserialize)]
struct Header {
    #[serde(flatten)]
    stamp: Stamp,
    connect_id: i16,
    pre: Group,
    post: Group,
    plastic: bool,
    /// JSON has no infinity, so an open end is `null`.
    weight_range: (Option<f64>, Option<f64>),
}

/// A file in a recording's folder.
#[derive(Clone, Copy, PartialEq)]
enum Entry {
    Header,
    Structure(i64),
    Weights(i64),
    /// What an interrupted write left.
    Partial,
    Foreign,
}

impl Entry {
    fn named(name: &str) -> Self {
        let time = |kind: &str| {
            let time = name.strip_prefix(kind)?.strip_suffix(".safetensors")?;
            time.strip_prefix('-')?.parse().ok().filter(|&time| file_name(kind, time) == name)
        };
        match name {
            HEADER => Self::Header,
            _ if name.starts_with(".spikemat-") && name.ends_with(".part") => Self::Partial,
            _ => (time("weights").map(Self::Weights))
                .or(time("structure").map(Self::Structure))
                .unwrap_or(Self::Foreign),
        }
    }
}

fn file_name(kind: &str, time_ms: i64) -> String {
    format!("{kind}-{time_ms:012}.safetensors")
}

fn list(folder: &Path) -> Result<Vec<(Entry, PathBuf)>> {
    let classify =
        |file: fs::DirEntry| (Entry::named(&file.file_name().to_string_lossy()), file.path());
    let files = fs::read_dir(folder).and_then(|all| all.map(|file| file.map(classify)).collect());
    files.map_err(Error::io(folder))
}

fn remove(folder: &Path, unwanted: impl Fn(Entry) -> bool) -> Result<()> {
    let mut files = list(folder)?.into_iter().filter(|&(entry, _)| unwanted(entry));
    files.try_for_each(|(_, path)| system::remove(&path).map_err(Error::io(&path)))
}

/// Whether the folder has any of a recording's files.
pub(super) fn is_occupied(folder: &Path) -> Result<bool> {
    Ok(list(folder)?.iter().any(|(entry, _)| !matches!(entry, Entry::Partial | Entry::Foreign)))
}

/// A folder whose header and file names have been read.
#[derive(Debug)]
pub(super) struct Reader {
    folder: PathBuf,
    pub(super) connection: Connection,
    pub(super) times_ms: Vec<i64>,
    pub(super) partial: Option<String>,
}

impl Reader {
    pub(super) fn open(folder: &Path) -> Result<Self> {
        let files = list(folder)?;
        if !files.iter().any(|&(entry, _)| entry == Entry::Header) {
            return Err(malformed(folder, format!("it is no recording, for it has no {HEADER}")));
        }
        let connection = read_header(&folder.join(HEADER))?;
        let (mut times_ms, mut partial) = (Vec::new(), None);
        for (entry, path) in files {
            match entry {
                Entry::Weights(time) => times_ms.push(time),
                Entry::Partial => {
                    let name = path.file_name().unwrap_or_default().display();
                    partial = Some(format!("the last snapshot is partial, in {name}"));
                }
                _ => {}
            }
        }
        times_ms.sort_unstable();
        Ok(Self { folder: folder.to_owned(), connection, times_ms, partial })
    }

    fn weights_path(&self, k: usize) -> PathBuf {
        self.folder.join(file_name("weights", self.times_ms[k]))
    }

    /// Whether snapshot `k`, which must exist, has `f64` weights.
    pub(super) fn is_double(&self, k: usize) -> Result<bool> {
        Ok(Tensors::open(&self.weights_path(k))?.info("data")?.dtype == Dtype::F64)
    }

    /// Snapshot `k`, which must exist.
    pub(super) fn read<W: Weight, I: Index>(&self, k: usize) -> Result<SparseMatrix<W, I>> {
        let path = self.weights_path(k);
        let file = Tensors::open(&path)?;
        let data = match file.info("data")?.dtype {
            Dtype::F32 => convert(read_vector::<f32>(&file, "data")?)?,
            Dtype::F64 => convert(read_vector::<f64>(&file, "data")?)?,
            other => return Err(malformed(&path, format!("data is {other}, expected F32 or F64"))),
        };
        let time = file.note("structure_ms").and_then(|time| time.parse().ok());
        let time = time.ok_or_else(|| malformed(&path, "it does not name its structure"))?;
        let structure = self.structure(&self.folder.join(file_name("structure", time)))?;
        SparseMatrix::new(structure, data).map_err(|error| malformed(&path, error))
    }

    fn structure<I: Index>(&self, path: &Path) -> Result<Structure<I>> {
        let file = Tensors::open(path)?;
        let vector = |name| {
            let converted = match file.info(name)?.dtype {
                Dtype::I32 => renumber(read_vector::<i32>(&file, name)?)?,
                Dtype::I64 => renumber(read_vector::<i64>(&file, name)?)?,
                _ => None,
            };
            let cause = || format!("{name} must hold integers from 0 to {}", I::MAX);
            converted.ok_or_else(|| malformed(path, cause()))
        };
        Structure::new(self.connection.shape(), vector("indptr")?, vector("indices")?)
            .map_err(|error| malformed(path, error))
    }
}

fn vector<'a, T: Pod>(name: &'a str, dtype: Dtype, elements: &'a [T]) -> Tensor<'a> {
    Tensor { name, dtype, shape: vec![elements.len()], bytes: bytemuck::cast_slice(elements) }
}

/// The tensor `name`, whose dtype the caller has found to be `T`.
fn read_vector<T: Pod>(file: &Tensors, name: &str) -> Result<Vec<T>> {
    let mut bytes = file.bytes(name)?;
    let mut elements = memory::zeros::<T>(bytes.limit() as usize / size_of::<T>())?;
    bytes.read_exact(bytemuck::cast_slice_mut(&mut elements)).map_err(Error::io(&file.path))?;
    Ok(elements)
}

fn convert<V: Weight, W: Weight>(stored: Vec<V>) -> Result<Vec<W>> {
    if V::DTYPE == W::DTYPE {
        return Ok(bytemuck::cast_vec(stored));
    }
    memory::collect(stored.iter().map(|weight| W::from_f64(weight.as_f64())))
}

fn renumber<J: Index, I: Index>(stored: Vec<J>) -> Result<Option<Vec<I>>> {
    if stored.iter().any(|index| index.as_usize() > I::MAX) {
        return Ok(None);
    }
    let converted = |(_, stored): (_, Vec<J>)| {
        memory::collect(stored.iter().map(|index| I::from_usize(index.as_usize())))
    };
    bytemuck::try_cast_vec(stored).or_else(converted).map(Some)
}

fn read_header(path: &Path) -> Result<Connection> {
    let mut bytes = Vec::new();
    let file = fs::File::open(path).map_err(Error::io(path))?;
    if file.take(LONGEST_HEADER).read_to_end(&mut bytes).map_err(Error::io(path))? as u64
        == LONGEST_HEADER
    {
        return Err(malformed(path, "it is longer than the limit of 1 MiB"));
    }
    let (text, _, undecodable) = encoding_rs::UTF_8.decode(&bytes);
    if undecodable {
        return Err(malformed(path, "it is not UTF-8 text: save it as that"));
    }
    let damaged = |error| malformed(path, error);
    let Stamp { format, version } = serde_json::from_str(&text).map_err(damaged)?;
    if format != FORMAT {
        return Err(malformed(path, format!("its format is {format:?}, expected {FORMAT:?}")));
    }
    if version > VERSION {
        let cause = format!("its version is {version}, newer than {VERSION}: upgrade spikemat");
        return Err(malformed(path, cause));
    }
    let Header { connect_id: id, pre, post, plastic, weight_range: (min, max), .. } =
        serde_json::from_str(&text).map_err(damaged)?;
    let weight_range = Some((min.unwrap_or(f64::NEG_INFINITY), max.unwrap_or(f64::INFINITY)));
    Ok(Connection { id, pre, post, plastic, weight_range })
}

/// Adds snapshots to a folder.
#[derive(Debug)]
pub(super) struct Writer<I> {
    folder: PathBuf,
    /// The structure that was written last, and when.
    structure: Option<(Weak<Structure<I>>, i64)>,
}

impl<I: Index> Writer<I> {
    /// Starts a recording in place of any other. Files that are no part of one stay.
    pub(super) fn create(folder: &Path, connection: &Connection) -> Result<Self> {
        // The weights go first, so that what is left at any moment can be read.
        remove(folder, |entry| matches!(entry, Entry::Weights(_)))?;
        remove(folder, |entry| matches!(entry, Entry::Structure(_)))?;
        let Connection { id: connect_id, pre, post, plastic, weight_range } = connection.clone();
        let stamp = Stamp { format: FORMAT.into(), version: VERSION };
        let header =
            Header { stamp, connect_id, pre, post, plastic, weight_range: weight_range.unzip() };
        let text = serde_json::to_string_pretty(&header).expect("the header is plain JSON");
        let path = folder.join(HEADER);
        write_atomically(&path, |file| writeln!(file, "{text}").map_err(Error::io(&path)))?;
        remove(folder, |entry| entry == Entry::Partial)?;
        Ok(Self { folder: folder.to_owned(), structure: None })
    }

    /// Goes on after the first `kept` snapshots that `reader` has found, and deletes the others,
    /// whole or partial.
    pub(super) fn resume(reader: &Reader, kept: usize) -> Result<Self> {
        let folder = &reader.folder;
        remove(folder, |entry| entry == Entry::Partial)?;
        if kept < reader.times_ms.len() {
            // The latest go first, so that what is left is always the start of the recording.
            for path in (kept..reader.times_ms.len()).rev().map(|k| reader.weights_path(k)) {
                system::remove(&path).map_err(Error::io(&path))?;
            }
            let end = reader.times_ms[..kept].last().copied();
            remove(folder, |entry| matches!(entry, Entry::Structure(time) if Some(time) > end))?;
        }
        Ok(Self { folder: folder.clone(), structure: None })
    }

    pub(super) fn write<W: Real>(
        &mut self,
        time_ms: i64,
        structure: &Arc<Structure<I>>,
        data: &[W],
    ) -> Result<()> {
        let path = |kind| self.folder.join(file_name(kind, time_ms));
        let structure_ms = match &self.structure {
            Some((written, time)) if written.as_ptr() == Arc::as_ptr(structure) => *time,
            _ => {
                let dtype = if size_of::<I>() == 4 { Dtype::I32 } else { Dtype::I64 };
                let (indptr, indices) = (
                    vector("indptr", dtype, structure.indptr()),
                    vector("indices", dtype, structure.indices()),
                );
                tensors::write(&path("structure"), vec![indptr, indices], None, &mut |_| Ok(()))?;
                self.structure.insert((Arc::downgrade(structure), time_ms)).1
            }
        };
        let dtype = if size_of::<W>() == 4 { Dtype::F32 } else { Dtype::F64 };
        let notes = [("structure_ms".to_owned(), structure_ms.to_string())];
        let data = vec![vector("data", dtype, data)];
        tensors::write(&path("weights"), data, Some(notes.into()), &mut |_| Ok(()))
    }
}
