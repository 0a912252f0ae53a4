//! Numbers as programs and people spell them. An `Err` is the cause, without file and line.

use std::borrow::Cow;

use crate::{Dtype, Weight};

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

/// The weight nearest to the plain number that `bytes` start with, and the number's length.
#[inline(always)]
pub(super) fn leading_weight<W: Weight>(bytes: &[u8]) -> Option<(W, usize)> {
    // Going through f64 would round twice.
    let (value, length) = match W::DTYPE {
        Dtype::F32 => fast_float2::parse_partial::<f32, _>(bytes).map(|(x, n)| (x.into(), n)),
        _ => fast_float2::parse_partial::<f64, _>(bytes),
    }
    .ok()?;
    Some((W::from_f64(value), length))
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

/// The number of one to seven digits that `bytes` start with, and its length, from one load.
#[inline(always)]
fn leading_short(bytes: &[u8]) -> Option<(u64, usize)> {
    const EACH: u64 = u64::from_le_bytes([1; 8]);
    let digits = u64::from_le_bytes(*bytes.first_chunk()?) ^ (EACH * u64::from(b'0'));
    // Adding 118 sets the top bit of a byte above 9. A carry spoils only bytes after such a one.
    let others = (digits.wrapping_add(EACH * 118) | digits) & (EACH * 0x80);
    let length = others.trailing_zeros() as usize / 8;
    if !(1..8).contains(&length) {
        return None;
    }
    // Pad with leading zeros, then join neighbours: into pairs, fours and the whole.
    let ones = digits << (64 - 8 * length);
    let pairs = (ones * 10 + (ones >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some(((fours * 10_000 + (fours >> 32)) & 0xffff_ffff, length))
}

/// The number in the digits that `bytes` start with, and its length. It is 0 if there are none.
#[inline(always)]
pub(super) fn leading_digits(bytes: &[u8]) -> (u64, usize) {
    leading_short(bytes).unwrap_or_else(|| {
        let digits = bytes.iter().take(18).take_while(|byte| byte.is_ascii_digit());
        digits.fold((0, 0), |(number, length), byte| {
            (number * 10 + u64::from(byte - b'0'), length + 1)
        })
    })
}
