//! Parsing a block of lines into columns.
//!
//! A line is tried first as plain numbers with nothing around them. Any other line goes to a
//! slower parser, which knows quotes, names and the other spellings, and gives every error.

use std::ops::Range;

use memchr::memchr3;

use super::fields::{self, Field, Row};
use super::{Dialect, Marks, Role, TEXT};
use crate::Weight;
use crate::io::number::{self, Comma, is_blank, quote};
use crate::io::scan;
use crate::io::source::to_text;
use crate::io::text::{BlockKind, Fault, LINE_TOO_LONG, first_line};

/// What stands for no synapse in a dense matrix, in any letter case.
const ABSENT: [&str; 10] = ["", "-", "–", ".", "na", "n/a", "#n/a", "null", "none", "false"];

/// A block of text and what it holds. Lines count from 1 within the block.
#[derive(Default)]
pub(super) struct Batch<W> {
    pub text: Vec<u8>,
    pub block: BlockKind,
    /// The sources and the targets. With [`TEXT`] set, an id is a place in `spellings`.
    pub ids: [Vec<u64>; 2],
    pub weights: Vec<W>,
    pub delays: Vec<f64>,
    /// How many bytes were parsed, and how many lines those are.
    pub parsed: usize,
    pub lines: u64,
    pub fault: Option<Fault>,
    pub marks: Marks,
    pub seen: Vec<bool>,
    /// Where in `words` each id that is text lies, and its line.
    spellings: Vec<(Range<usize>, u64)>,
    words: Vec<u8>,
}

impl<W: Weight> Batch<W> {
    pub fn parse(&mut self, dialect: &Dialect) {
        self.ids.iter_mut().for_each(Vec::clear);
        self.weights.clear();
        self.delays.clear();
        self.spellings.clear();
        self.words.clear();
        self.seen.clear();
        self.seen.resize(dialect.wanted.len(), false);
        (self.parsed, self.lines, self.marks) = (0, 0, Marks::default());
        let text = std::mem::take(&mut self.text);
        let outcome = match self.block {
            BlockKind::TooLong => Err(LINE_TOO_LONG.into()),
            _ => self.parse_rows(&text, dialect),
        };
        self.fault = outcome.err().map(|cause| (self.lines + 1, cause));
        self.text = text;
    }

    /// The text and the line of an id, unless it is a number.
    #[inline]
    pub fn spelling(&self, id: u64) -> Option<(&[u8], u64)> {
        let (range, line) = &self.spellings[id.checked_sub(TEXT)? as usize];
        Some((&self.words[range.clone()], *line))
    }

    fn parse_rows(&mut self, text: &[u8], dialect: &Dialect) -> Result<(), String> {
        let count = |role| dialect.roles.iter().filter(|&&other| other == role).count();
        let [weights, delays] = [Role::Weight, Role::Delay].map(count);
        let may_be_plain = [Role::Source, Role::Target, Role::Element].map(count) == [1, 1, 0]
            && weights.max(delays) <= 1
            && dialect.decimal != Some(b',')
            && dialect.wanted.is_empty()
            && count(Role::Label) == 0;
        let mut fields = Vec::new();
        while self.parsed < text.len() {
            if may_be_plain && let Some(row) = self.plain_row(&text[self.parsed..], dialect) {
                self.ids[0].push(row.ids[0]);
                self.ids[1].push(row.ids[1]);
                if let Some(weight) = row.weight {
                    self.weights.push(weight);
                }
                if let Some(delay) = row.delay {
                    self.delays.push(delay);
                }
                (self.parsed, self.lines) = (self.parsed + row.length, self.lines + 1);
            } else if let Some((end, lines)) = self.any_row(text, dialect, &mut fields)? {
                (self.parsed, self.lines) = (end, self.lines + lines);
            } else {
                break;
            }
        }
        Ok(())
    }

    /// The first line of `text`, if it is plain and valid.
    #[inline(always)]
    fn plain_row(&self, text: &[u8], dialect: &Dialect) -> Option<Plain<W>> {
        let mut row = Plain { ids: [0; 2], weight: None, delay: None, length: 0 };
        let mut rest = text;
        for (k, role) in dialect.roles.iter().enumerate() {
            if k > 0 {
                let (&first, after) = rest.split_first()?;
                let separates =
                    dialect.separator.map_or(first == b' ' || first == b'\t', |s| first == s);
                rest = separates.then_some(after)?;
            }
            let length;
            match role {
                Role::Source => (row.ids[0], length) = plain_id(rest)?,
                Role::Target => (row.ids[1], length) = plain_id(rest)?,
                Role::Weight => length = self.plain_number(rest, &mut row.weight)?,
                Role::Delay => length = self.plain_number(rest, &mut row.delay)?,
                _ if rest.first()?.is_ascii_alphanumeric() => {
                    length = memchr3(dialect.separator?, b'\n', b'\r', rest)?;
                }
                _ => return None,
            }
            rest = &rest[length..];
        }
        let ([b'\n', after @ ..] | [b'\r', b'\n', after @ ..]) = rest else { return None };
        Some(Plain { length: text.len() - after.len(), ..row })
    }

    /// The length of the number at the start of `text`, if there is nothing to note about it.
    #[inline(always)]
    fn plain_number<V: Weight>(&self, text: &[u8], out: &mut Option<V>) -> Option<usize> {
        let (value, length) = scan::leading_weight::<V>(text)?;
        let notable = self.marks.point.is_none() && number::is_grouped(&text[..length], b'.');
        *out = Some(value);
        (value.is_finite() && !notable).then_some(length)
    }

    /// Where the next row ends and how many lines it has, unless its quotes are still open.
    #[inline(never)]
    fn any_row(
        &mut self,
        text: &[u8],
        dialect: &Dialect,
        fields: &mut Vec<Field>,
    ) -> Result<Option<(usize, u64)>, String> {
        let start = fields::skip_padding(text, self.parsed, dialect.separator);
        let line = || quote(&to_text(&text[start..][..first_line(&text[start..]).0]));
        let comment = || Ok(Some((start + first_line(&text[start..]).1, 1)));
        let marked = matches!(text.get(start), Some(b'#' | b'%'));
        if fields::is_comment(&text[start..]) {
            return comment();
        }
        let limit = if marked { start + first_line(&text[start..]).1 } else { text.len() };
        let row = match fields::split(&text[..limit], start, dialect.separator, fields) {
            Row::Whole { end, lines } => Some((end, lines)),
            _ if marked => return comment(),
            Row::Open => return Ok(None),
            Row::Damaged => return Err(format!("text follows a closing quote in {}", line())),
        };
        let word = |field: &Field| &text[field.range.clone()];
        let filled = fields.iter().rposition(|field| !field.range.is_empty()).map_or(0, |k| k + 1);
        let is_header =
            || fields[..filled].iter().map(word).eq(dialect.header.iter().map(String::as_bytes));
        if filled == 0
            || is_header()
            || fields[0].quoted && filled == 1 && fields::is_comment(word(&fields[0]))
        {
            return Ok(row);
        }
        let expected = dialect.roles.len();
        // Blanks cannot make an empty field, and a spreadsheet adds some at the end.
        let found = dialect.separator.map_or(filled, |_| filled.max(fields.len().min(expected)));
        if marked && (filled == 1 || found != expected) {
            return comment();
        } else if marked {
            let advice = "put a space after the mark, or the label in quotes";
            return Err(format!("{} may be a comment or a synapse: {advice}", line()));
        }
        // A number beyond the last column is no note: it may be the half after a decimal comma, or
        // belong to a column that lacks its heading.
        let checked = if dialect.separator.is_some() { found } else { 1 };
        let mut beyond = fields.iter().skip(expected).take(checked);
        let noted = dialect.notes && found > expected && !beyond.any(|f| is_number(word(f)));
        if found != expected && !noted {
            return Err(format!("there are {found} fields in {}, expected {expected}", line()));
        } else if is_heading(text, fields, dialect) || !self.is_wanted(text, fields, dialect) {
            return Ok(row);
        }
        for (field, role) in fields.iter().zip(&dialect.roles) {
            match role {
                Role::Ignored => {}
                Role::Source if field.range.is_empty() => Err("the source is missing")?,
                Role::Target if field.range.is_empty() => Err("the target is missing")?,
                Role::Source | Role::Label => self.id(0, word(field), field.quoted),
                Role::Target => self.id(1, word(field), field.quoted),
                Role::Element if is_one_of(word(field), &ABSENT) => self.weights.push(W::zero()),
                Role::Element if is_one_of(word(field), &["true"]) => self.weights.push(W::one()),
                Role::Weight | Role::Element => {
                    let weight = self.number("weight", word(field), dialect)?;
                    self.weights.push(weight);
                }
                Role::Delay => {
                    let delay = self.number("delay", word(field), dialect)?;
                    self.delays.push(delay);
                }
            }
        }
        Ok(row)
    }

    /// Whether a row is to be kept. Notes which of the wanted values it has.
    fn is_wanted(&mut self, text: &[u8], fields: &[Field], dialect: &Dialect) -> bool {
        let has = |(column, value): &(usize, String)| {
            is_value(&text[fields[*column].range.clone()], value)
        };
        self.seen.iter_mut().zip(&dialect.wanted).for_each(|(seen, each)| *seen |= has(each));
        let mut columns = dialect.wanted.chunk_by(|a, b| a.0 == b.0);
        columns.all(|values| values.iter().any(has))
    }

    fn id(&mut self, end: usize, word: &[u8], quoted: bool) {
        let plain = matches!(word, [b'0'] | [b'1'..=b'9', ..]);
        let id = plain.then(|| str::from_utf8(word).ok()?.parse().ok()).flatten();
        let id = id.filter(|&id| id < TEXT).unwrap_or_else(|| {
            let (start, mut bytes) = (self.words.len(), word.iter());
            while let Some(&byte) = bytes.next() {
                self.words.push(byte);
                if quoted && byte == b'"' {
                    bytes.next();
                }
            }
            self.spellings.push((start..self.words.len(), self.lines + 1));
            TEXT + self.spellings.len() as u64 - 1
        });
        self.ids[end].push(id);
    }

    fn number<V: Weight>(
        &mut self,
        what: &str,
        word: &[u8],
        dialect: &Dialect,
    ) -> Result<V, String> {
        let word = to_text(word);
        let word = &*number::unspaced(word.trim_matches(is_blank));
        if word.is_empty() {
            return Err(format!("the {what} is missing"));
        } else if let Some(decimal) = dialect.decimal.or_else(|| number::evident_decimal(word)) {
            self.marks.decimal_comma |= dialect.decimal.is_none() && decimal == b',';
            return Ok(number::weight(what, &number::ungrouped(what, word, decimal.into())?)?.0);
        }
        let (value, comma) = number::weight(what, word)?;
        self.marks.decimal_comma |= comma == Comma::Decimal;
        let first = match comma {
            Comma::Ambiguous => &mut self.marks.comma,
            _ if number::is_grouped(word.as_bytes(), b'.') => &mut self.marks.point,
            _ => return Ok(value),
        };
        first.get_or_insert_with(|| {
            let (fraction, whole) = (word.replace(',', "."), word.replace([',', '.'], ""));
            let cause = format!("the {what} {word} may mean {fraction} or {whole}");
            (self.lines + 1, format!("{cause}: give the decimal mark with `decimal`"))
        });
        Ok(value)
    }
}

#[inline]
fn is_one_of(word: &[u8], words: &[&str]) -> bool {
    !word.first().is_some_and(u8::is_ascii_digit)
        && words.iter().any(|each| word.eq_ignore_ascii_case(each.as_bytes()))
}

fn is_number(word: &[u8]) -> bool {
    number::weight::<f64>("", &to_text(word)).is_ok()
}

/// Whether a field is `value`, or the same number written with a point, as `4.0` is for 4.
fn is_value(word: &[u8], value: &str) -> bool {
    let exact = |text: &str| text.parse::<f64>().ok().filter(|x| x.abs() < 2f64.powi(53));
    word == value.as_bytes()
        || word.contains(&b'.') && exact(value).is_some_and(|x| exact(&to_text(word)) == Some(x))
}

/// Whether a row of a labelled matrix has neither a label nor a number, as headings below it do.
fn is_heading(text: &[u8], fields: &[Field], dialect: &Dialect) -> bool {
    dialect.roles[0] == Role::Label
        && fields.iter().zip(&dialect.roles).all(|(field, role)| match role {
            Role::Label => field.range.is_empty(),
            _ => !is_number(&text[field.range.clone()]),
        })
}

struct Plain<W> {
    ids: [u64; 2],
    weight: Option<W>,
    delay: Option<f64>,
    /// The bytes in the line, with its end.
    length: usize,
}

/// A whole number below [`TEXT`] with no leading zero, and its length.
#[inline(always)]
fn plain_id(text: &[u8]) -> Option<(u64, usize)> {
    let (mut id, mut length) = scan::leading_digits(text)?;
    if length == 16 {
        while let Some(digit @ b'0'..=b'9') = text.get(length) {
            id = id.checked_mul(10)?.checked_add((digit - b'0').into())?;
            length += 1;
        }
    }
    (id < TEXT && (length == 1 || length > 1 && text[0] != b'0')).then_some((id, length))
}
