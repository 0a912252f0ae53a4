//! Numbers as programs and people spell them. An `Err` is the cause, without file and line.

use std::borrow::Cow;

use super::scan::leading_weight;
use crate::Weight;

/// A word for a message: quoted, escaped and not too long.
pub(super) fn quote(word: &str) -> String {
    match word.char_indices().nth(48) {
        Some((end, _)) => format!("{:?}...", &word[..end]),
        None => format!("{word:?}"),
    }
}

/// Besides white space: DOS's end-of-file mark, and the byte-order mark of an appended file.
pub(super) fn is_blank(c: char) -> bool {
    c.is_whitespace() || c == '\x1a' || c == '\u{feff}'
}

/// What a comma in a number stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Comma {
    None,
    Decimal,
    /// As in `1,234`, where it may separate thousands. It is taken as a decimal comma.
    Ambiguous,
}

fn comma(word: &str) -> Comma {
    match word.contains(',') {
        false => Comma::None,
        true if is_grouped(word.trim_start_matches('−').as_bytes(), b',') => Comma::Ambiguous,
        true => Comma::Decimal,
    }
}

/// Whether `mark` may separate thousands in `word`, as well as decimals.
#[inline]
pub(super) fn is_grouped(word: &[u8], mark: u8) -> bool {
    let Some((before, [found, after @ ..])) = word.split_last_chunk::<4>() else { return false };
    let ([b'+' | b'-', before @ ..] | before) = before;
    *found == mark
        && matches!(before, [b'1'..=b'9', rest @ ..] if rest.len() < 3)
        && before.iter().chain(after).all(u8::is_ascii_digit)
}

/// The decimal mark of a number that has several marks, of which the first separates thousands.
pub(super) fn evident_decimal(word: &str) -> Option<u8> {
    let mut marks = word.bytes().filter(|byte| b".,".contains(byte));
    let (first, _) = (marks.next()?, marks.next()?);
    Some(if first == b',' { b'.' } else { b',' })
}

/// `word` without the marks between its thousands, which are whichever `decimal` is not.
pub(super) fn ungrouped(what: &str, word: &str, decimal: char) -> Result<String, String> {
    let mark = if decimal == ',' { '.' } else { ',' };
    let (whole, fraction) = word.split_once(decimal).unwrap_or((word, ""));
    let is_group = |group: &str| group.len() == 3 && group.bytes().all(|b| b.is_ascii_digit());
    let first = whole.trim_start_matches(['+', '-', '−']).split_once(mark).map(|parts| parts.0);
    let leads = first.is_none_or(|first| (1..=3).contains(&first.len()) && !first.starts_with('0'));
    match leads && whole.split(mark).skip(1).all(is_group) && !fraction.contains(mark) {
        true => Ok(word.replace(mark, "")),
        false => Err(format!(
            "the {what} {} is no number with the decimal mark {decimal:?}",
            quote(word)
        )),
    }
}

/// `word` without the spaces of any width, or the apostrophes, that are between its thousands.
#[inline]
pub(super) fn unspaced(word: &str) -> Cow<'_, str> {
    const MARKS: [char; 6] = [' ', '\u{a0}', '\u{2009}', '\u{202f}', '\'', '’'];
    if word.bytes().all(|byte| matches!(byte, b'+'..=b'z')) {
        return word.into();
    }
    let (whole, fraction) = word.split_at(word.find(['.', ',']).unwrap_or(word.len()));
    match ungrouped("", &whole.replace(MARKS, ","), '.') {
        Ok(digits) => (digits + fraction).into(),
        Err(_) => word.into(),
    }
}

/// Respells decimal commas, Fortran's exponents and typeset minus signs.
fn plain(word: &str) -> Cow<'_, str> {
    let respell = |c| match c {
        ',' => '.',
        'd' | 'D' => 'e',
        '−' => '-',
        other => other,
    };
    match word.chars().all(|c| respell(c) == c) {
        true => word.into(),
        false => word.chars().map(respell).collect(),
    }
}

/// A value. It is infinite only if it is spelled so.
pub(super) fn weight<W: Weight>(what: &str, word: &str) -> Result<(W, Comma), String> {
    let spelled = plain(word);
    let whole = leading_weight::<W>(spelled.as_bytes()).filter(|found| found.1 == spelled.len());
    let (value, _) = whole.ok_or_else(|| format!("the {what} {} is not a number", quote(word)))?;
    if value.is_infinite() && word.contains(|c: char| c.is_ascii_digit()) {
        return Err(format!("the {what} {} is too large for {}", quote(word), W::DTYPE.name()));
    }
    Ok((value, comma(word)))
}

/// A count or an index, which may be written as a float. Beyond `u64` it saturates.
pub(super) fn whole(what: &str, word: &str) -> Result<u64, String> {
    if let Ok(number) = word.parse() {
        return Ok(number);
    }
    let problem = match fast_float2::parse::<f64, _>(plain(word).as_bytes()) {
        _ if comma(word) == Comma::Ambiguous => {
            "has a comma, which may separate thousands or decimals"
        }
        Ok(number) if number < 0.0 => "is negative",
        Ok(number) if number.fract() == 0.0 => return Ok(number as u64),
        _ => "is not a whole number",
    };
    Err(format!("the {what} {} {problem}", quote(word)))
}
