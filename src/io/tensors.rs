//! Safetensors files, written and read as streams, so that no tensor is in memory twice.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use safetensors::Dtype;
use safetensors::tensor::{Metadata, TensorInfo};

use super::source::format_error;
use super::write_atomically;
use crate::error::ensure;
use crate::matrix::memory;
use crate::{Error, Result};

/// The limit of safetensors itself.
const LONGEST_HEADER: u64 = 100_000_000;
/// The most bytes in memory for a byte of JSON.
const JSON_GROWTH: usize = 32;
/// How many bytes are written or read between reports of progress.
pub(crate) const CHUNK: usize = 1 << 20;

/// A tensor to write.
pub(crate) struct Tensor<'a> {
    pub name: &'a str,
    pub dtype: Dtype,
    pub shape: Vec<usize>,
    pub bytes: &'a [u8],
}

/// Replaces `path` atomically, and tells `progress` of the bytes that it writes.
pub(crate) fn write(
    path: &Path,
    mut tensors: Vec<Tensor<'_>>,
    notes: Option<HashMap<String, String>>,
    progress: &mut dyn FnMut(usize) -> Result<()>,
) -> Result<()> {
    // With the widest types first, every tensor is aligned for readers that map the file.
    tensors.sort_by_key(|tensor| std::cmp::Reverse(tensor.dtype.bitsize()));
    let mut end = 0;
    let describe = |tensor: &Tensor<'_>| {
        let data_offsets = (end, end + tensor.bytes.len());
        end = data_offsets.1;
        let info = TensorInfo { dtype: tensor.dtype, shape: tensor.shape.clone(), data_offsets };
        (tensor.name.to_owned(), info)
    };
    let header = Metadata::new(notes, tensors.iter().map(describe).collect());
    let mut header = header
        .and_then(|header| Ok(serde_json::to_vec(&header)?))
        .map_err(|error| Error::Invalid(format!("the arrays cannot be stored: {error}")))?;
    header.resize(header.len().next_multiple_of(8), b' ');
    ensure!(
        header.len() as u64 <= LONGEST_HEADER,
        "the labels and comments take more than the 100 MB that safetensors allows them"
    );
    let length = (header.len() as u64).to_le_bytes();
    let pieces =
        [&length[..], &header].into_iter().chain(tensors.iter().map(|tensor| tensor.bytes));
    write_atomically(path, |file| {
        pieces.flat_map(|piece| piece.chunks(CHUNK)).try_for_each(|chunk| {
            file.write_all(chunk).map_err(Error::io(path))?;
            progress(chunk.len())
        })
    })
}

/// An open file, whose header agrees with its length.
pub(crate) struct Tensors {
    pub path: PathBuf,
    pub header: Metadata,
    file: File,
    /// Where the tensors start.
    start: u64,
}

impl Tensors {
    pub fn open(path: &Path) -> Result<Self> {
        let (failed, invalid) = (Error::io(path), |cause: String| format_error(path, None, cause));
        let file = File::open(path).map_err(&failed)?;
        let (size, mut first) = (file.metadata().map_err(&failed)?.len(), Vec::new());
        (&file).take(9).read_to_end(&mut first).map_err(&failed)?;
        let length = match first.split_first_chunk() {
            Some((length, b"{")) => u64::from_le_bytes(*length),
            _ => u64::MAX,
        };
        if length > LONGEST_HEADER {
            return Err(invalid("the file is not in safetensors format".into()));
        }
        let start = 8 + length;
        if size < start {
            return Err(invalid("the file is cut short within its header".into()));
        }
        // Parsing cannot fail for want of memory without an abort, so there must be room beforehand.
        std::hint::black_box(memory::with_capacity::<[u8; JSON_GROWTH]>(length as usize)?);
        let json = BufReader::new(b"{".chain(&file).take(length));
        let header: Metadata = serde_json::from_reader(json)
            .map_err(|error| invalid(format!("the header is damaged: {error}")))?;
        let expected = start.saturating_add(header.data_len() as u64);
        if size != expected {
            let fault = if size < expected { "cut short" } else { "too long" };
            return Err(invalid(format!(
                "the file is {fault}: it has {size} bytes, expected {expected}"
            )));
        }
        Ok(Self { path: path.to_owned(), header, file, start })
    }

    /// A value of the header's `__metadata__`.
    pub fn note(&self, key: &str) -> Option<&str> {
        self.header.metadata().as_ref()?.get(key).map(String::as_str)
    }

    pub fn info(&self, name: &str) -> Result<&TensorInfo> {
        let missing = || format_error(&self.path, None, format!("the array {name:?} is missing"));
        self.header.info(name).ok_or_else(missing)
    }

    /// The bytes of a tensor. They share the file's position, so read one tensor at a time.
    pub fn bytes(&self, name: &str) -> Result<std::io::Take<&File>> {
        let (start, end) = self.info(name)?.data_offsets;
        let position = SeekFrom::Start(self.start + start as u64);
        (&self.file).seek(position).map_err(Error::io(&self.path))?;
        Ok((&self.file).take((end - start) as u64))
    }
}
