//! Where text comes from, and the compression and encoding to take off it.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Cursor, ErrorKind, Read};
use std::path::{Path, PathBuf};

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::{Error, Result};

/// Gzip may expand to this many bytes, and beyond them to [`MOST_EXPANSION`] times its size.
const FREE_EXPANSION: u64 = if cfg!(any(test, fuzzing)) { 1 << 22 } else { 1 << 30 };
/// The text of real matrices shrinks to between a half and a tenth.
const MOST_EXPANSION: u64 = 100;

pub(crate) type Stream<'a> = Box<dyn Read + Send + 'a>;

/// Bytes to read, with the name that messages give them.
pub(crate) struct Source<'a> {
    pub name: PathBuf,
    /// How many bytes there are, or 0 if that is not known.
    pub size: u64,
    pub stream: Stream<'a>,
}

impl Source<'_> {
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::open(path).map_err(Error::io(path))?;
        let size = file.metadata().map_or(0, |metadata| metadata.len());
        Ok(Self { name: path.to_owned(), size, stream: Box::new(file) })
    }
}

/// Tells damaged contents from a failure of the operating system.
pub(super) fn read_error(path: &Path, error: io::Error) -> Error {
    let cause = match error.kind() {
        _ if error.raw_os_error().is_some() => return Error::io(path)(error),
        ErrorKind::UnexpectedEof => "the file is cut short".into(),
        ErrorKind::InvalidInput | ErrorKind::InvalidData => error.to_string(),
        _ => return Error::io(path)(error),
    };
    format_error(path, None, cause)
}

pub(crate) fn format_error(path: &Path, line: Option<u64>, cause: impl Into<String>) -> Error {
    Error::Format { path: path.to_owned(), line, cause: cause.into() }
}

/// A line as UTF-8 or, failing that, as Windows-1252, in which any bytes are valid.
pub(super) fn to_text(line: &[u8]) -> Cow<'_, str> {
    str::from_utf8(line)
        .map_or_else(|_| WINDOWS_1252.decode_without_bom_handling(line).0, Cow::from)
}

/// The first bytes of a stream, and the stream with them put back.
fn peek(mut stream: Stream<'_>) -> io::Result<(Vec<u8>, Stream<'_>)> {
    let mut start = Vec::new();
    stream.by_ref().take(10).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(stream))))
}

/// The same text with no compression or byte-order mark, and with ASCII as itself.
pub(super) fn decode(stream: Stream<'_>) -> io::Result<Stream<'_>> {
    let (mut start, mut stream) = peek(stream)?;
    if start.starts_with(b"\x1f\x8b") {
        let decoder = MultiGzDecoder::new(stream.take(u64::MAX));
        (start, stream) = peek(Box::new(Inflate { decoder, produced: 0 }))?;
    }
    if let Some(kind) = other_kind(&start) {
        return Err(io::Error::new(ErrorKind::InvalidData, format!("the file is {kind}")));
    }
    let encoding = match start[..] {
        [0xff, 0xfe, ..] | [1..128, 0, 1..128, 0, ..] => UTF_16LE,
        [0xfe, 0xff, ..] | [0, 1..128, 0, 1..128, ..] => UTF_16BE,
        [0xef, 0xbb, 0xbf, ..] => return stream.read_exact(&mut [0; 3]).map(|()| stream),
        _ => return Ok(stream),
    };
    let mut builder = DecodeReaderBytesBuilder::new();
    Ok(Box::new(builder.encoding(Some(encoding)).strip_bom(true).build(stream)))
}

/// Recognises the files that get mistaken for text.
fn other_kind(start: &[u8]) -> Option<&'static str> {
    Some(match start {
        [b'B', b'Z', b'h', ..] => "compressed with bzip2: decompress it, or use gzip",
        [0xfd, b'7', b'z', b'X', b'Z', ..] => "compressed with xz: decompress it, or use gzip",
        [0x28, 0xb5, 0x2f, 0xfd, ..] => "compressed with zstd: decompress it, or use gzip",
        [0x1f, 0x8b, ..] => "compressed with gzip twice: decompress it",
        [b'P', b'K', 3, 4, ..] => "a zip archive: unpack it",
        [0x93, b'N', b'U', b'M', b'P', b'Y', ..] => "a NumPy array, not text",
        [b'M', b'A', b'T', b'L', b'A', b'B', b' ', ..] => "a MAT-file, not text",
        [_, _, _, _, 0, 0, 0, 0, b'{', ..] => "in safetensors format: `load` opens a checkpoint",
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => "in UTF-32: save it as UTF-8",
        _ => return None,
    })
}

/// Decompresses gzip, up to the limit on its expansion.
struct Inflate<'a> {
    decoder: MultiGzDecoder<io::Take<Stream<'a>>>,
    produced: u64,
}

impl Read for Inflate<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.decoder.read(buffer).map_err(|error| match error.kind() {
            ErrorKind::InvalidInput if error.raw_os_error().is_none() => {
                io::Error::new(ErrorKind::InvalidData, format!("the gzip data is damaged: {error}"))
            }
            _ => error,
        })?;
        self.produced += count as u64;
        let consumed = u64::MAX - self.decoder.get_ref().limit();
        if self.produced > FREE_EXPANSION.max(MOST_EXPANSION * consumed) {
            let cause = format!(
                "the gzip data expands beyond the limit of {} MiB and {MOST_EXPANSION} times its \
                 size: if that is right, decompress it first",
                FREE_EXPANSION >> 20
            );
            return Err(io::Error::new(ErrorKind::InvalidData, cause));
        }
        Ok(count)
    }
}
