//! Parsing a block of lines into entries.
//!
//! A line is tried first as plain numbers in their plain places. Any other line goes to a slower
//! parser, which knows the other spellings and gives every error.

use super::header::{Header, Layout, Symmetry};
use super::words::words;
use crate::io::number::{self, Comma, quote};
use crate::io::scan;
use crate::io::source::to_text;
use crate::io::text::{BlockKind, Fault, LINE_TOO_LONG, first_line};
use crate::{Index, Weight};

/// A block of text and what it holds. Lines count from 1 within the block. Indices count from 0,
/// and an array has none.
#[derive(Default)]
pub(super) struct Batch<W, I> {
    pub text: Vec<u8>,
    pub block: BlockKind,
    pub rows: Vec<I>,
    pub cols: Vec<I>,
    pub values: Vec<W>,
    pub lines: u64,
    /// The line at which parsing stopped.
    pub fault: Option<Fault>,
    /// The first value like `1,234`, which is at fault unless the file has a `decimal_comma`.
    pub ambiguous: Option<Fault>,
    pub decimal_comma: bool,
    /// How many values are spelled as infinite.
    pub infinite: usize,
}

type Entry<W> = (usize, usize, W);

impl<W: Weight, I: Index> Batch<W, I> {
    pub fn parse(&mut self, header: &Header) {
        self.rows.clear();
        self.cols.clear();
        self.values.clear();
        (self.lines, self.infinite, self.decimal_comma) = (0, 0, false);
        (self.fault, self.ambiguous) = (None, None);
        let text = std::mem::take(&mut self.text);
        let outcome = match self.block {
            BlockKind::TooLong => Err(LINE_TOO_LONG.into()),
            _ => self.parse_lines(&text, header),
        };
        self.fault = outcome.err().map(|cause| (self.lines + 1, cause));
        self.text = text;
    }

    fn parse_lines(&mut self, mut rest: &[u8], header: &Header) -> Result<(), String> {
        while !rest.is_empty() {
            if let Some((entry, after)) = plain_line(rest, header) {
                self.push(entry, header);
                rest = after;
            } else {
                let (length, whole) = first_line(rest);
                if length > 0 {
                    self.any_line(&to_text(&rest[..length]), header)?;
                }
                rest = &rest[whole..];
            }
            self.lines += 1;
        }
        Ok(())
    }

    #[inline(always)]
    fn push(&mut self, (row, col, value): Entry<W>, header: &Header) {
        if header.layout != Layout::Array {
            self.rows.push(I::from_usize(row));
            self.cols.push(I::from_usize(col));
        }
        self.values.push(value);
    }

    #[inline(never)]
    fn any_line(&mut self, line: &str, header: &Header) -> Result<(), String> {
        let (count, expected) = match header.layout {
            Layout::Coordinate => (3, "`row column value`"),
            Layout::Pattern => (2, "`row column`, as the banner says pattern"),
            Layout::Array => (1, "one value, as the banner says array"),
        };
        let mut words = words(line, count).into_iter();
        if words.len() == 0 {
            return Ok(());
        }
        let mut word = |what| {
            let missing =
                || format!("the {what} is missing from {}: expected {expected}", quote(line));
            words.next().ok_or_else(missing)
        };
        let (mut row, mut col, mut value) = (0, 0, W::one());
        if header.layout != Layout::Array {
            let words = (word("row")?, word("column")?);
            row = index("row", words.0, header.shape.0)?;
            col = index("column", words.1, header.shape.1)?;
        }
        if header.layout != Layout::Pattern {
            value = self.value(word("value")?)?;
        }
        if words.next().is_some() {
            return Err(format!("there is too much in {}: expected {expected}", quote(line)));
        }
        if on_skew_diagonal(row, col, header) && !value.is_zero() {
            return Err("the diagonal of a skew-symmetric matrix must be 0".into());
        }
        self.push((row, col, value), header);
        Ok(())
    }

    fn value(&mut self, word: &str) -> Result<W, String> {
        let (value, comma) = number::weight::<W>("value", word)?;
        self.infinite += usize::from(value.is_infinite());
        self.decimal_comma |= comma == Comma::Decimal;
        if comma == Comma::Ambiguous && self.ambiguous.is_none() {
            let (decimal, thousands) = (word.replace(',', "."), word.replace(',', ""));
            let cause =
                format!("the value {word} may mean {decimal} or {thousands}: write one of those");
            self.ambiguous = Some((self.lines + 1, cause));
        }
        Ok(value)
    }
}

fn index(what: &str, word: &str, count: usize) -> Result<usize, String> {
    match number::whole(what, word)? {
        0 => Err(format!("the {what} is 0, but Matrix Market counts from 1: add 1 to every index")),
        index if index <= count as u64 => Ok(index as usize - 1),
        _ => Err(format!("the {what} {} is beyond the matrix's {count} {what}s", quote(word))),
    }
}

#[inline(always)]
fn on_skew_diagonal(row: usize, col: usize, header: &Header) -> bool {
    header.symmetry == Symmetry::Skew && header.layout != Layout::Array && row == col
}

#[inline(always)]
fn skip_blanks(mut bytes: &[u8]) -> &[u8] {
    while let [b' ' | b'\t', rest @ ..] = bytes {
        bytes = rest;
    }
    bytes
}

/// What follows the blanks between two numbers, or the size line's separator.
#[inline(always)]
fn separator<'a>(bytes: &'a [u8], header: &Header) -> Option<&'a [u8]> {
    match bytes {
        [b' ', b'!'..=b'~', ..] => Some(&bytes[1..]),
        [b' ' | b'\t', rest @ ..] => Some(skip_blanks(rest)),
        [first, rest @ ..] if Some(*first) == header.separator => Some(rest),
        _ => None,
    }
}

#[inline(always)]
fn plain_index(bytes: &[u8], count: usize) -> Option<(usize, &[u8])> {
    let (number, length) = scan::leading_digits(bytes)?;
    let index = number.wrapping_sub(1);
    (index < count as u64).then(|| (index as usize, &bytes[length..]))
}

/// The entry on the first line of `bytes` and the lines after it, if that line is plain and valid.
#[inline(always)]
fn plain_line<'a, W: Weight>(bytes: &'a [u8], header: &Header) -> Option<(Entry<W>, &'a [u8])> {
    let (mut row, mut col, mut value, mut rest) = (0, 0, W::one(), skip_blanks(bytes));
    if header.layout != Layout::Array {
        (row, rest) = plain_index(rest, header.shape.0)?;
        (col, rest) = plain_index(separator(rest, header)?, header.shape.1)?;
    }
    if header.layout == Layout::Coordinate {
        rest = separator(rest, header)?;
    }
    if header.layout != Layout::Pattern {
        let (weight, length) = scan::leading_weight::<W>(rest)?;
        (value, rest) = (weight, &rest[length..]);
    }
    if value.is_infinite() || on_skew_diagonal(row, col, header) {
        return None;
    }
    match skip_blanks(rest) {
        [b'\n', after @ ..] | [b'\r', b'\n', after @ ..] => Some(((row, col, value), after)),
        _ => None,
    }
}
