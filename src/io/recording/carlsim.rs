//! The `.dat` file of CARLsim's connection monitor.
//!
//! A packed header of 55 bytes is followed by records: an `i64` time in milliseconds, then
//! `pre × post` `f32` weights with NaN where there is no synapse.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use super::{Connection, Group, check_order, malformed};
use crate::error::ensure;
use crate::io::system;
use crate::matrix::{SparseMatrix, Structure, memory};
use crate::threads::interrupt::Pace;
use crate::{Error, Index, Result, Weight};

const SIGNATURE: i32 = 202_029_319;
const VERSION: f32 = 0.3;
const HEADER_BYTES: u64 = 55;
const BUFFER_BYTES: usize = 1 << 16;
/// The NaN that CARLsim writes. Rust does not promise the bits of `f32::NAN`.
const ABSENT: f32 = f32::from_bits(0x7fc0_0000);

/// Whether the file starts with CARLsim's signature.
pub(super) fn has_signature(path: &Path) -> bool {
    let mut start = [0; 4];
    let read = File::open(path).and_then(|mut file| file.read_exact(&mut start));
    read.is_ok() && [SIGNATURE.to_le_bytes(), SIGNATURE.to_be_bytes()].contains(&start)
}

/// The header for a connection that starts with so many `synapses`.
pub(super) fn header(connection: &Connection, synapses: usize) -> Result<Vec<u8>> {
    let (pre, post) = connection.shape();
    let extents = connection.pre.grid.iter().chain(&connection.post.grid);
    ensure!(
        extents.chain([&pre.saturating_mul(post)]).all(|&count| i32::try_from(count).is_ok()),
        "a .dat file is dense, and would take {:.1} GB for each snapshot of {pre} × {post} \
         neurons: record to a folder, by giving a path that does not end in .dat",
        pre as f64 * post as f64 * 4e-9
    );
    let mut bytes = [SIGNATURE.to_le_bytes(), VERSION.to_le_bytes()].concat();
    bytes.extend(connection.id.to_le_bytes());
    for group in [&connection.pre, &connection.post] {
        bytes.extend(group.id.to_le_bytes());
        bytes.extend(group.grid.iter().flat_map(|&extent| (extent as i32).to_le_bytes()));
    }
    bytes.extend((synapses as i32).to_le_bytes());
    bytes.push(connection.plastic.into());
    let (min, max) = connection.weight_range.unwrap_or_default();
    bytes.extend([min, max].iter().flat_map(|&bound| (bound as f32).to_le_bytes()));
    Ok(bytes)
}

/// Reads fixed-size fields in either byte order.
struct Fields<R> {
    source: R,
    big_endian: bool,
}

impl<R: Read> Fields<R> {
    /// The next field, little-endian.
    fn next<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.source.read_exact(&mut bytes)?;
        if self.big_endian {
            bytes.reverse();
        }
        Ok(bytes)
    }

    /// Everything after the version, or `None` if a grid has a negative extent.
    fn connection(&mut self) -> io::Result<Option<Connection>> {
        let id = i16::from_le_bytes(self.next()?);
        let (Some(pre), Some(post)) = (self.group("pre")?, self.group("post")?) else {
            return Ok(None);
        };
        let (_synapses, [plastic]) = (self.next::<4>()?, self.next()?);
        let (min, max) = (f32::from_le_bytes(self.next()?), f32::from_le_bytes(self.next()?));
        let weight_range = Some((min.into(), max.into()));
        Ok(Some(Connection { id, pre, post, plastic: plastic != 0, weight_range }))
    }

    fn group(&mut self, name: &str) -> io::Result<Option<Group>> {
        let id = i32::from_le_bytes(self.next()?);
        let grid = [self.next()?, self.next()?, self.next()?];
        let [Ok(x), Ok(y), Ok(z)] = grid.map(|extent| i32::from_le_bytes(extent).try_into()) else {
            return Ok(None);
        };
        Ok(Some(Group::new(id, name, [x, y, z])))
    }
}

/// A `.dat` file whose header and times have been read.
#[derive(Debug)]
pub(super) struct Reader {
    path: PathBuf,
    big_endian: bool,
    record_bytes: u64,
    pub(super) connection: Connection,
    pub(super) times_ms: Vec<i64>,
    /// What follows the last whole record, in words.
    pub(super) partial: Option<String>,
}

impl Reader {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let failed = Error::io(path);
        let file = File::open(path).map_err(&failed)?;
        let length = file.metadata().map_err(&failed)?.len();
        let mut fields = Fields { source: file, big_endian: false };
        let connection = read_header(path, &mut fields)?;
        let (pre, post) = connection.shape();
        let record_bytes = (pre as u64).saturating_mul(post as u64).saturating_mul(4);
        let record_bytes = record_bytes.saturating_add(8);
        let body = length.saturating_sub(HEADER_BYTES);
        let mut times_ms = Vec::new();
        for k in 0..body / record_bytes {
            let start = SeekFrom::Start(HEADER_BYTES + k * record_bytes);
            fields.source.seek(start).map_err(&failed)?;
            let time = i64::from_le_bytes(fields.next().map_err(&failed)?);
            check_order(path, &times_ms, time)?;
            memory::push(&mut times_ms, time)?;
        }
        let partial = Some(body % record_bytes).filter(|&extra| extra > 0).map(|extra| {
            format!("the last record is partial, with {extra} of its {record_bytes} bytes")
        });
        let (path, big_endian) = (path.to_owned(), fields.big_endian);
        Ok(Self { path, big_endian, record_bytes, connection, times_ms, partial })
    }

    /// Record `k`, which must exist. It is streamed, so that only its synapses take memory.
    pub(super) fn read<W: Weight, I: Index>(&self, k: usize) -> Result<SparseMatrix<W, I>> {
        let (failed, shape) = (Error::io(&self.path), self.connection.shape());
        memory::check_size::<I>(shape, 0)?;
        let mut file = File::open(&self.path).map_err(&failed)?;
        file.seek(SeekFrom::Start(self.offset(k) + 8)).map_err(&failed)?;
        let source = BufReader::with_capacity(BUFFER_BYTES, file);
        let mut fields = Fields { source, big_endian: self.big_endian };
        let (mut indptr, mut indices, mut data) =
            (memory::with_capacity(shape.0 + 1)?, Vec::new(), Vec::new());
        indptr.push(I::default());
        for _ in 0..shape.0 {
            for column in 0..shape.1 {
                let weight = f32::from_le_bytes(fields.next().map_err(&failed)?);
                if !weight.is_nan() {
                    memory::push(&mut indices, I::from_usize(column))?;
                    memory::push(&mut data, W::from_f64(weight.into()))?;
                }
            }
            memory::check_size::<I>(shape, indices.len())?;
            indptr.push(I::from_usize(indices.len()));
        }
        Ok(SparseMatrix::from_valid(Structure::from_valid(shape, indptr, indices), data))
    }

    fn offset(&self, k: usize) -> u64 {
        HEADER_BYTES + k as u64 * self.record_bytes
    }
}

fn read_header(path: &Path, fields: &mut Fields<File>) -> Result<Connection> {
    let failed = |error: io::Error| match error.kind() {
        io::ErrorKind::UnexpectedEof => {
            malformed(path, format!("it ends inside the header, which has {HEADER_BYTES} bytes"))
        }
        _ => Error::io(path)(error),
    };
    let signature = i32::from_le_bytes(fields.next().map_err(failed)?);
    fields.big_endian = signature == SIGNATURE.swap_bytes();
    if signature != SIGNATURE && !fields.big_endian {
        let cause = format!(
            "the signature is {signature}, expected {SIGNATURE}: \
             this is not a file of CARLsim's connection monitor"
        );
        return Err(malformed(path, cause));
    }
    let version = f32::from_le_bytes(fields.next().map_err(failed)?);
    if version != VERSION {
        let age = if version > VERSION { "newer" } else { "other" };
        let cause = format!("its version is {version}, {age} than {VERSION}, which spikemat reads");
        return Err(malformed(path, cause));
    }
    let connection = fields.connection().map_err(failed)?;
    connection.ok_or_else(|| malformed(path, "a grid has a negative extent"))
}

/// Appends records to a `.dat` file.
#[derive(Debug)]
pub(super) struct Writer {
    path: PathBuf,
    file: File,
    /// The bytes in the header and the whole records.
    length: u64,
}

impl Writer {
    /// Starts `file` anew.
    pub(super) fn create(path: &Path, file: File, header: &[u8]) -> Result<Self> {
        let mut writer = Self { path: path.to_owned(), file, length: 0 };
        writer.append(|out| out.write_all(header))?;
        Ok(writer)
    }

    /// Goes on after the first `kept` records of `file`, which `reader` has read, and deletes any
    /// whole ones after them.
    pub(super) fn resume(file: File, reader: &Reader, kept: usize) -> Result<Self> {
        if reader.big_endian {
            return Err(malformed(&reader.path, "a big-endian file cannot be continued"));
        }
        let mut writer = Self { path: reader.path.clone(), file, length: reader.offset(kept) };
        if kept < reader.times_ms.len() {
            writer.append(|_| Ok(()))?;
        }
        Ok(writer)
    }

    pub(super) fn write<W: Weight, I: Index>(
        &mut self,
        time_ms: i64,
        structure: &Structure<I>,
        data: &[W],
    ) -> Result<()> {
        let (rows, columns) = structure.shape();
        let mut dense = memory::zeros::<[u8; 4]>(columns)?;
        self.append(|out| {
            out.write_all(&time_ms.to_le_bytes())?;
            let mut pace = Pace::default();
            for row in 0..rows {
                pace.step(columns).map_err(io::Error::other)?;
                dense.fill(ABSENT.to_le_bytes());
                for slot in structure.row(row) {
                    let column = structure.indices()[slot].as_usize();
                    dense[column] = (data[slot].as_f64() as f32).to_le_bytes();
                }
                out.write_all(dense.as_flattened())?;
            }
            Ok(())
        })
    }

    /// Adds all that `fill` writes, in place of any partial record, or else nothing.
    fn append(&mut self, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        let mut file = &self.file;
        let attempt = || {
            if file.metadata()?.len() > self.length {
                file.set_len(self.length)?;
            }
            file.seek(SeekFrom::Start(self.length))?;
            let mut out = BufWriter::with_capacity(BUFFER_BYTES, file);
            fill(&mut out)?;
            out.flush()?;
            // Some file systems report a full disk no sooner than this.
            system::sync(file)?;
            file.stream_position()
        };
        // If cutting the file back fails too, readers report the partial record.
        let outcome = attempt().inspect_err(|_| _ = self.file.set_len(self.length));
        self.length = outcome.map_err(Error::io(&self.path))?;
        Ok(())
    }
}
