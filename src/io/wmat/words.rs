//! The words of a line, which a spreadsheet may have put into cells.

use std::borrow::Cow;

use crate::io::number::is_blank;

/// What a spreadsheet puts between cells, besides a tab.
pub(super) const SEPARATORS: [char; 2] = [';', ','];

/// Whether an empty row of a spreadsheet may hold the character.
pub(super) fn is_filler(c: char) -> bool {
    is_blank(c) || c == '"' || SEPARATORS.contains(&c)
}

/// The words before the line's comment, if it has one. A comma is part of a number wherever blanks
/// alone give the `expected` count.
pub(super) fn words(line: &str, expected: usize) -> Vec<&str> {
    let line = line.trim_end_matches(is_filler);
    let spaced = uncommented(line.split(is_blank).filter(|word| !word.is_empty()));
    let is_whole = |word: &&str| !word.starts_with(SEPARATORS) && !word.ends_with(SEPARATORS);
    if spaced.is_empty() || spaced.len() == expected && spaced.iter().all(is_whole) {
        return spaced;
    }
    let by_cell = SEPARATORS.iter().map(|&separator| uncommented(cells(line, separator)));
    let mut by_cell = by_cell.filter(|cells| !cells.iter().any(|cell| cell.contains(is_blank)));
    by_cell.find(|cells| cells.len() > 1).unwrap_or(spaced)
}

fn uncommented<'a>(words: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let bare = words.map(|word| word.trim_matches(|c| is_blank(c) || c == '"'));
    bare.take_while(|word| !word.starts_with(['%', '#'])).collect()
}

fn cells(line: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    line.split(move |c| {
        quoted ^= c == '"';
        c == separator && !quoted
    })
}

/// How the lines of a header were saved, as its banner shows.
#[derive(Clone, Copy, Default)]
pub(super) struct Saving {
    /// What separates a spreadsheet's cells.
    separator: Option<char>,
    /// Whether each word has a cell of its own.
    spread: bool,
    /// Whether every line has gained a `#`, as `numpy.savetxt` gives it.
    pub hashed: bool,
}

impl Saving {
    pub fn of(banner: &str) -> Self {
        let separator = SEPARATORS.into_iter().find(|&c| banner.contains(c));
        let spread = banner.trim_end_matches(is_filler).contains(SEPARATORS);
        let hashed = banner.strip_prefix('#').is_some_and(|rest| rest.contains('%'));
        Self { separator, spread, hashed }
    }

    /// A comment or a title without the marks, cells and quotes that saving added.
    pub fn undo(self, line: &str) -> Cow<'_, str> {
        let line = line.strip_prefix('#').filter(|_| self.hashed).unwrap_or(line);
        let line = line.trim_matches(|c| is_blank(c) || Some(c) == self.separator);
        match self.separator.filter(|_| self.spread) {
            Some(separator) => Vec::from_iter(cells(line, separator).map(unquote)).join(" ").into(),
            None => unquote(line),
        }
    }
}

fn unquote(cell: &str) -> Cow<'_, str> {
    let inside = cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    inside.map_or(cell.into(), |inside| inside.replace("\"\"", "\"").into())
}
