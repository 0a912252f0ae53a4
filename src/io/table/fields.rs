//! Cutting a row into fields, as RFC 4180 has it, with blanks allowed around each.

use std::ops::Range;

use memchr::{memchr, memchr2_iter};

use crate::io::text::first_line;

/// Where a field's text lies, without its quotes and padding. A doubled quote is still doubled.
pub(super) struct Field {
    pub range: Range<usize>,
    pub quoted: bool,
}

/// What [`split`] found.
pub(super) enum Row {
    /// A row, with where the next one starts and how many lines it has.
    Whole { end: usize, lines: u64 },
    /// The text ends within quotes.
    Open,
    /// Something follows a closing quote.
    Damaged,
}

/// Besides spaces and tabs: DOS's end-of-file mark.
fn is_padding(byte: u8, separator: Option<u8>) -> bool {
    matches!(byte, b' ' | b'\t' | 0x1a) && Some(byte) != separator
}

/// Where the padding at `at` ends. An appended file's byte-order mark is padding too.
pub(super) fn skip_padding(text: &[u8], mut at: usize, separator: Option<u8>) -> usize {
    loop {
        match text[at..] {
            [byte, ..] if is_padding(byte, separator) => at += 1,
            [0xef, 0xbb, 0xbf, ..] => at += 3,
            _ => return at,
        }
    }
}

/// Puts the fields of the row that starts at `at` in `fields`.
pub(super) fn split(
    text: &[u8],
    mut at: usize,
    separator: Option<u8>,
    fields: &mut Vec<Field>,
) -> Row {
    let ends_field = |byte: u8| {
        matches!(byte, b'\n' | b'\r') || separator.map_or(is_padding(byte, None), |s| byte == s)
    };
    let mut lines = 1;
    fields.clear();
    loop {
        at = skip_padding(text, at, separator);
        let (start, quoted) = (at, text.get(at) == Some(&b'"'));
        let mut range = if quoted {
            let Some(end) = closing_quote(text, start + 1) else { return Row::Open };
            let breaks = memchr2_iter(b'\n', b'\r', &text[start..end]);
            lines += breaks.filter(|k| !text[start + k..].starts_with(b"\r\n")).count() as u64;
            at = if separator.is_some() { skip_padding(text, end + 1, separator) } else { end + 1 };
            if text.get(at).is_some_and(|&byte| !ends_field(byte)) {
                return Row::Damaged;
            }
            skip_padding(text, start + 1, None)..end
        } else if separator.is_none() && !fields.is_empty() && is_comment(&text[at..]) {
            at += first_line(&text[at..]).0;
            at..at
        } else {
            at += text[at..].iter().take_while(|&&byte| !ends_field(byte)).count();
            start..at
        };
        range.end -= text[range.clone()].iter().rev().take_while(|&&b| is_padding(b, None)).count();
        fields.push(Field { range, quoted });
        match text[at..] {
            [] => return Row::Whole { end: at, lines },
            [b'\r', b'\n', ..] => return Row::Whole { end: at + 2, lines },
            [b'\n' | b'\r', ..] => return Row::Whole { end: at + 1, lines },
            _ => at += 1,
        }
    }
}

/// Whether `text` starts with a comment's mark and then no word, which a label would.
pub(super) fn is_comment(text: &[u8]) -> bool {
    matches!(text, [b'#' | b'%'] | [b'#' | b'%', b' ' | b'\t' | b'\n' | b'\r' | b'#' | b'%', ..])
}

fn closing_quote(text: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at += memchr(b'"', &text[at..])?;
        if text.get(at + 1) != Some(&b'"') {
            return Some(at);
        }
        at += 2;
    }
}
