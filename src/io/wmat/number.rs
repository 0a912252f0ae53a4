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

/// The words of a line before its comment, if it has one.
pub(super) fn words(line: &str) -> impl Iterator<Item = &str> {
    let words = line.split(is_blank).filter(|word| !word.is_empty());
    words.take_while(|word| !word.starts_with(['%', '#']))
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
    let Some((before, after)) = word.trim_start_matches(['+', '-', '−']).split_once(',') else {
        return Comma::None;
    };
    let digits = before.bytes().chain(after.bytes()).all(|byte| byte.is_ascii_digit());
    let grouped = (1..=3).contains(&before.len()) && !before.starts_with('0') && after.len() == 3;
    if digits && grouped { Comma::Ambiguous } else { Comma::Decimal }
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
pub(super) fn weight<W: Weight>(word: &str) -> Result<(W, Comma), String> {
    let spelled = plain(word);
    let whole = leading_weight::<W>(spelled.as_bytes()).filter(|found| found.1 == spelled.len());
    let (value, _) = whole.ok_or_else(|| format!("the value {} is not a number", quote(word)))?;
    if value.is_infinite() && word.contains(|c: char| c.is_ascii_digit()) {
        return Err(format!("the value {} is too large for {}", quote(word), W::DTYPE.name()));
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
