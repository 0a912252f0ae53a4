//! Formatting a file of lines in parallel.

use std::io::Write;
use std::ops::Range;
use std::path::Path;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::pipeline;
use crate::{Result, Threads};

/// How many lines a thread formats at once.
const BLOCK: usize = if cfg!(any(test, fuzzing)) { 5 } else { 1 << 14 };

/// Takes a file piece by piece, each with the number of lines in it after the header.
pub type Emit<'a> = &'a mut (dyn FnMut(&[u8], usize) -> Result<()> + Send);

pub(crate) fn is_gzip(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("gz"))
}

/// Emits `header` and then `count` lines, of which `format` appends a range to some text.
pub(super) fn lines(
    header: &str,
    count: usize,
    format: &(dyn Fn(Range<usize>, &mut Vec<u8>) + Sync),
    gzip: bool,
    emit: Emit<'_>,
) -> Result<()> {
    let mut blocks = (0..count.max(1)).step_by(BLOCK).map(|start| start..count.min(start + BLOCK));
    pipeline::run(
        Threads::global()?,
        |(lines, _): &mut (Range<usize>, Vec<u8>)| {
            Ok(blocks.next().map(|next| *lines = next).is_some())
        },
        |(lines, text)| {
            text.clear();
            if lines.start == 0 {
                text.extend(header.as_bytes());
            }
            format(lines.clone(), text);
            if gzip {
                *text = gzip_member(text);
            }
        },
        |(lines, text)| emit(text, lines.len()),
    )
}

/// Gzip files may be joined end to end, so each thread compresses its own text.
fn gzip_member(text: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::new(3));
    encoder.write_all(text).and_then(|()| encoder.finish()).expect("a Vec takes any bytes")
}
