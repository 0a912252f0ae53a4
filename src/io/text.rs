//! Cutting a stream into lines, or into blocks of whole lines. A line ends in LF, CRLF or CR.

use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use memchr::{memchr2, memrchr2};

use super::source::{Source, Stream, decode, format_error, read_error, to_text};
use crate::{Error, Result};

/// The most bytes in a line.
pub(super) const LONGEST_LINE: usize = 1 << 20;
/// How much is read at once: a block and its entries stay in a core's own cache.
const BLOCK: usize = if cfg!(any(test, fuzzing)) { 100 } else { 1 << 19 };

pub(super) const LINE_TOO_LONG: &str = "the line is longer than the limit of 1 MiB";

/// What is wrong with a line, after its number.
pub(super) type Fault = (u64, String);

/// What [`Text::block`] found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum BlockKind {
    /// Whole lines.
    #[default]
    Lines,
    /// The last line, which has no end and may therefore be incomplete.
    Tail,
    /// A line beyond the limit.
    TooLong,
}

/// The length of the first line of `bytes`, without and with its end.
pub(super) fn first_line(bytes: &[u8]) -> (usize, usize) {
    match memchr2(b'\n', b'\r', bytes) {
        Some(end) => (end, end + 1 + usize::from(bytes[end..].starts_with(b"\r\n"))),
        None => (bytes.len(), bytes.len()),
    }
}

/// Decoded text.
pub(super) struct Text<'a> {
    path: PathBuf,
    stream: Stream<'a>,
    /// Whole lines that were read, of which the first `taken` bytes were handed out.
    lines: Vec<u8>,
    taken: usize,
    /// The start of the line after those.
    partial: Vec<u8>,
    line_number: u64,
    ended: bool,
    broke_off: bool,
}

impl<'a> Text<'a> {
    pub fn new(source: Source<'a>) -> Result<Self> {
        let stream = decode(source.stream).map_err(|error| read_error(&source.name, error))?;
        Ok(Self {
            path: source.name,
            stream,
            lines: Vec::new(),
            taken: 0,
            partial: Vec::new(),
            line_number: 0,
            ended: false,
            broke_off: false,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// How many lines [`Text::line`] has returned.
    pub fn line_number(&self) -> u64 {
        self.line_number
    }

    /// Whether the compressed stream stopped short of its end. Its last, partial line is dropped.
    pub fn broke_off(&self) -> bool {
        self.broke_off
    }

    /// Blames the line that [`Text::line`] returned last.
    pub fn error(&self, cause: impl Into<String>) -> Error {
        format_error(&self.path, Some(self.line_number).filter(|&line| line > 0), cause)
    }

    /// The next line, without its end.
    pub fn line(&mut self) -> Result<Option<String>> {
        if self.taken == self.lines.len() {
            let mut lines = Vec::new();
            match self.block(&mut lines)? {
                None => return Ok(None),
                Some(BlockKind::TooLong) => {
                    self.line_number += 1;
                    return Err(self.error(LINE_TOO_LONG));
                }
                Some(_) => (self.lines, self.taken) = (lines, 0),
            }
        }
        let rest = &self.lines[self.taken..];
        let (length, whole) = first_line(rest);
        self.taken += whole;
        self.line_number += 1;
        Ok(Some(to_text(&rest[..length]).into_owned()))
    }

    /// Puts the next lines in `block`, unless there are none.
    pub fn block(&mut self, block: &mut Vec<u8>) -> Result<Option<BlockKind>> {
        block.clear();
        if self.taken < self.lines.len() {
            block.extend(&self.lines[self.taken..]);
            self.taken = self.lines.len();
            return Ok(Some(BlockKind::Lines));
        }
        block.append(&mut self.partial);
        while !self.ended {
            let searched = block.len().saturating_sub(1);
            self.fill(block)?;
            // Only the first line can be longer than what is read at once.
            if searched + first_line(&block[searched..]).0 > LONGEST_LINE {
                self.ended = true;
                return Ok(Some(BlockKind::TooLong));
            }
            // A CR at the very end may be half of a CRLF.
            let decided = block.len() - usize::from(!self.ended && block.ends_with(b"\r"));
            if let Some(end) = memrchr2(b'\n', b'\r', &block[searched..decided]) {
                self.partial.extend(block.drain(searched + end + 1..));
                return Ok(Some(BlockKind::Lines));
            }
        }
        Ok((!block.is_empty() && !self.broke_off).then_some(BlockKind::Tail))
    }

    fn fill(&mut self, block: &mut Vec<u8>) -> Result<()> {
        block.reserve(BLOCK);
        match self.stream.by_ref().take(BLOCK as u64).read_to_end(block) {
            Ok(count) => self.ended = count < BLOCK,
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                (self.ended, self.broke_off) = (true, true);
            }
            Err(error) => return Err(read_error(&self.path, error)),
        }
        Ok(())
    }
}
