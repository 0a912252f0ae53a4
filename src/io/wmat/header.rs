//! The banner, the comments and the size line.

use std::path::Path;

use super::Info;
use super::words::{SEPARATORS, Saving, is_filler, words};
use crate::Result;
use crate::io::number::{self, is_blank, quote};
use crate::io::series;
use crate::io::source::Source;
use crate::io::text::Text;
use crate::matrix::memory;

/// The most rows or columns. It bounds what a size line alone can make the reader allocate.
const MOST_NEURONS: u64 = if cfg!(fuzzing) { 100_000 } else { 1_000_000_000 };
/// The most bytes before the entries.
const LONGEST_HEADER: usize = 16 << 20;
/// The most lines above the banner that are no comments.
const LONGEST_TITLE: usize = 20;

pub(super) const BANNER: &str = "%%MatrixMarket matrix coordinate real general";
pub(super) const NAME_KEY: &str = "Connection name:";
pub(super) const RANKS_KEY: &str = "Locked range:";

/// What a line after the header holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Layout {
    /// A row, a column and a value.
    Coordinate,
    /// A row and a column. The value is 1.
    Pattern,
    /// A value. They run down the columns.
    Array,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Symmetry {
    General,
    Symmetric,
    Skew,
}

/// What a wmat file says before its entries.
#[derive(Clone, Debug)]
pub struct Header {
    /// The numbers of rows and columns.
    pub shape: (usize, usize),
    /// How many entries the file claims to list.
    pub entries: u64,
    /// Over how many files Auryn spread the matrix, if the file tells.
    pub ranks: Option<usize>,
    /// The name and the comments.
    pub info: Info,
    pub(super) layout: Layout,
    pub(super) symmetry: Symmetry,
    /// What separates the numbers of the size line, if not blanks.
    pub(super) separator: Option<u8>,
    /// How many lines the header has, with and without the blank ones.
    pub(super) lines: [u64; 2],
}

impl Header {
    /// Reads the start of a file, and none of its entries.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::parse(&mut Text::new(Source::open(path.as_ref())?)?)
    }

    pub(super) fn parse(text: &mut Text<'_>) -> Result<Self> {
        let (mut kind, mut info, mut ranks) = (None, Info::default(), None);
        let (mut length, mut filled, mut saving) = (0, 0, Saving::default());
        // An error for each line of a title. They count only if no banner follows.
        let mut title = Vec::new();
        while let Some(line) = text.line()? {
            length += line.len() + 1;
            if length > LONGEST_HEADER {
                return Err(text.error("the header is longer than the limit of 16 MiB"));
            }
            let line = line.trim_matches(is_blank);
            if line.chars().all(is_filler) {
                continue;
            }
            filled += 1;
            let unmarked = line.trim_start_matches(|c| is_filler(c) || c == '%' || c == '#');
            if let (None, Some(words)) = (kind, after(unmarked, "MatrixMarket"))
                && line[..line.len() - unmarked.len()].contains(['%', '#'])
            {
                kind = Some(banner(words).map_err(|cause| text.error(cause))?);
                saving = Saving::of(line);
                continue;
            }
            let original = saving.undo(line);
            let comment = original.trim_start_matches('"').trim_start_matches(['%', '#']);
            let marks = original.trim_start_matches('"').len() - comment.len();
            let comment = comment.trim();
            if let (0, Some((layout, symmetry))) = (marks, kind) {
                let hashed = saving.hashed && line.starts_with('#');
                match size(&line[usize::from(hashed)..], layout, symmetry) {
                    Ok((shape, entries)) => {
                        let separator = SEPARATORS
                            .into_iter()
                            .find(|&c| line.contains(c) && !line.contains(is_blank));
                        let (separator, lines) =
                            (separator.map(|c| c as u8), [text.line_number(), filled]);
                        return Ok(Self {
                            shape,
                            entries,
                            ranks,
                            info,
                            layout,
                            symmetry,
                            separator,
                            lines,
                        });
                    }
                    Err(cause) if !hashed => return Err(text.error(cause)),
                    Err(_) if comment.is_empty() => {}
                    Err(_) => memory::push(&mut info.comments, comment.to_owned())?,
                }
            } else if marks == 0 {
                title.push(text.error(no_banner(line)));
                if title.len() > LONGEST_TITLE {
                    break;
                }
                info.comments.push(comment.trim_end_matches(is_filler).to_owned());
            } else if let (1, None, Some(name)) = (marks, &info.name, after(comment, NAME_KEY)) {
                info.name = Some(name.to_owned());
            } else if let (1, Some(Ok(count @ 1..))) =
                (marks, after(comment, RANKS_KEY).map(str::parse))
            {
                ranks = Some(count);
            } else if !comment.is_empty() {
                memory::push(&mut info.comments, comment.to_owned())?;
            }
        }
        if kind.is_none() && !title.is_empty() {
            return Err(title.swap_remove(0));
        }
        Err(text.error(match kind {
            None if filled == 0 && !text.broke_off() => "the file is empty".into(),
            None if !text.broke_off() => no_banner(""),
            _ => "the file is cut short before its size line".into(),
        }))
    }
}

/// What follows `key`, in any letter case, at the start of `comment`.
pub(super) fn after<'a>(comment: &'a str, key: &str) -> Option<&'a str> {
    let (start, rest) = comment.split_at_checked(key.len())?;
    start.eq_ignore_ascii_case(key).then(|| rest.trim_start())
}

fn no_banner(line: &str) -> String {
    match series::parse_line(line) {
        Some(_) => "this is the index of a snapshot series, not a matrix: open it with \
                    `read_snapshots`, or read one of the files that it lists"
            .into(),
        None => format!("the banner is missing or misspelled: a file starts like `{BANNER}`"),
    }
}

fn banner(words: &str) -> Result<(Layout, Symmetry), String> {
    let words = words.to_lowercase();
    let words = words.split(is_filler).filter(|word| !word.is_empty());
    let words: Vec<_> = words.take_while(|word| !word.starts_with(['%', '#'])).collect();
    let [object, format, field, symmetry] = words[..] else {
        return Err(format!(
            "the banner must give an object, a format, a field and a symmetry, like `{BANNER}`"
        ));
    };
    let unknown = |what, word, expected| {
        Err(format!("the banner's {what} is {}, expected {expected}", quote(word)))
    };
    match object {
        "matrix" => {}
        "vector" => return Err("the file holds a vector, not a matrix".into()),
        _ => return unknown("object", object, "matrix"),
    }
    let valued = match field {
        "real" | "double" | "integer" | "unsigned-integer" => true,
        "pattern" => false,
        "complex" => return Err("the values are complex, and weights must be real".into()),
        _ => return unknown("field", field, "real, integer or pattern"),
    };
    let layout = match (format, valued) {
        ("coordinate", true) => Layout::Coordinate,
        ("coordinate", false) => Layout::Pattern,
        ("array", true) => Layout::Array,
        ("array", false) => return unknown("field", field, "real or integer in an array"),
        _ => return unknown("format", format, "coordinate or array"),
    };
    match symmetry {
        "general" => Ok((layout, Symmetry::General)),
        "symmetric" | "hermitian" => Ok((layout, Symmetry::Symmetric)),
        "skew-symmetric" => Ok((layout, Symmetry::Skew)),
        _ => unknown("symmetry", symmetry, "general, symmetric or skew-symmetric"),
    }
}

/// The shape and the number of entries.
fn size(line: &str, layout: Layout, symmetry: Symmetry) -> Result<((usize, usize), u64), String> {
    let (count, expected) = match layout {
        Layout::Array => (2, "rows columns"),
        _ => (3, "rows columns entries"),
    };
    let words = words(line, count);
    if words.len() != count {
        return Err(format!("the size line is {}, expected `{expected}`", quote(line)));
    }
    let side = |what, word| match number::whole(what, word)? {
        count @ ..=MOST_NEURONS => Ok(count),
        _ => Err(format!("the {what} {} is beyond the limit of {MOST_NEURONS}", quote(word))),
    };
    let (rows, cols) = (side("row count", words[0])?, side("column count", words[1])?);
    if symmetry != Symmetry::General && rows != cols {
        return Err(format!(
            "a matrix with a symmetry must be square, and this is {rows} by {cols}"
        ));
    }
    let entries = match (layout, symmetry) {
        (Layout::Array, Symmetry::General) => rows * cols,
        (Layout::Array, Symmetry::Symmetric) => rows * (rows + 1) / 2,
        (Layout::Array, Symmetry::Skew) => rows * rows.saturating_sub(1) / 2,
        _ => number::whole("entry count", words[2])?,
    };
    Ok(((rows as usize, cols as usize), entries))
}
