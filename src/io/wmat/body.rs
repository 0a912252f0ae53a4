//! Checking the entries of one file against its header, and placing them.

use std::ops::Range;
use std::path::Path;

use super::Warning;
use super::entries::Entries;
use super::header::{Header, Layout, Symmetry};
use super::parse::Batch;
use crate::io::source::format_error;
use crate::io::text::{BlockKind, Fault};
use crate::matrix::memory;
use crate::{Index, Result, Weight};

/// The bytes of the shortest line with an entry, `1 1`.
const SHORTEST_LINE: u64 = 4;

/// Takes the parsed blocks of one file in order.
pub(super) struct Body<'a, W, I> {
    path: &'a Path,
    header: &'a Header,
    columns: Range<usize>,
    entries: &'a mut Entries<W, I>,
    /// Where entries are mirrored, placed and selected, for a file that needs it.
    selected: (Vec<I>, Vec<I>, Vec<W>),
    /// The row and column of an array's next value.
    cell: (usize, usize),
    /// The values of a skew-symmetric array. Only their count tells whether it lists its diagonal.
    skew: Vec<W>,
    /// Whether a file with a symmetry has listed an entry below the diagonal, and one above it.
    pub sides: [bool; 2],
    lines: u64,
    found: u64,
    pub first_column: Option<usize>,
    pub infinite: usize,
    ambiguous: Option<Fault>,
    decimal_comma: bool,
    /// What is wrong with a last line at which the file seems to be cut.
    cut: Option<Fault>,
}

impl<'a, W: Weight, I: Index> Body<'a, W, I> {
    pub fn new(
        path: &'a Path,
        header: &'a Header,
        columns: Range<usize>,
        entries: &'a mut Entries<W, I>,
        size: u64,
    ) -> Self {
        let body = Self {
            path,
            header,
            columns,
            entries,
            selected: Default::default(),
            cell: (0, 0),
            skew: Vec::new(),
            sides: [false; 2],
            lines: header.lines[0],
            found: 0,
            first_column: None,
            infinite: 0,
            ambiguous: None,
            decimal_comma: false,
            cut: None,
        };
        if body.keeps_entries_as_listed() {
            // The size line is believed only as far as the file is long enough.
            body.entries.expect(header.entries.min(size / SHORTEST_LINE) as usize);
        }
        body
    }

    fn keeps_entries_as_listed(&self) -> bool {
        let Header { layout, symmetry, shape, .. } = *self.header;
        layout != Layout::Array && symmetry == Symmetry::General && self.columns.len() == shape.1
    }

    /// Whether the size line gives `found` entries plus the lines of the header.
    fn count_includes_header(&self, found: u64) -> bool {
        let Header { layout, lines, entries, .. } = *self.header;
        layout != Layout::Array && lines.iter().any(|lines| found + lines == entries)
    }

    pub fn take(&mut self, batch: &mut Batch<W, I>) -> Result<()> {
        let in_file = |(line, cause): Fault| (self.lines + line, cause);
        let (fault, ambiguous) =
            (batch.fault.take().map(in_file), batch.ambiguous.take().map(in_file));
        let found = self.found + batch.values.len() as u64;
        let short = found < self.header.entries;
        if batch.block == BlockKind::Tail
            && short
            && (fault.is_some() || !self.count_includes_header(found))
        {
            // Even if the line parses, its last number may have lost digits.
            self.cut = fault.or(Some((self.lines + 1, "the line has no end".into())));
            return Ok(());
        }
        if let Some((line, cause)) = fault {
            return Err(format_error(self.path, Some(line), cause));
        }
        (self.found, self.lines) = (found, self.lines + batch.lines);
        self.ambiguous = self.ambiguous.take().or(ambiguous);
        self.decimal_comma |= batch.decimal_comma;
        self.infinite +=
            batch.infinite * (1 + usize::from(self.header.symmetry != Symmetry::General));
        self.first_column = self.first_column.or(batch.cols.first().map(|col| col.as_usize()));
        if found <= self.with_diagonal() && self.is_skew_array() {
            memory::extend(&mut self.skew, batch.values.iter().copied())
        } else if found > self.header.entries {
            // From here on entries are only counted, for the message.
            Ok(())
        } else if self.keeps_entries_as_listed() {
            self.entries.extend(&batch.rows, &batch.cols, &batch.values)
        } else {
            self.select(&batch.rows, &batch.cols, &batch.values, true)
        }
    }

    fn is_skew_array(&self) -> bool {
        (self.header.layout, self.header.symmetry) == (Layout::Array, Symmetry::Skew)
    }

    /// How many values a skew-symmetric array has if it lists its diagonal.
    fn with_diagonal(&self) -> u64 {
        self.header.entries.saturating_add(self.header.shape.0 as u64)
    }

    /// Places the values of a skew-symmetric array, and returns how many it should have.
    fn place_skew(&mut self) -> Result<u64> {
        let (values, size) = (std::mem::take(&mut self.skew), self.header.shape.0);
        let mut starts =
            (1..=size).rev().scan(0, |at, length| Some(std::mem::replace(at, *at + length)));
        let diagonal = self.found == self.with_diagonal() && starts.all(|at| values[at].is_zero());
        if diagonal || self.found <= self.header.entries {
            self.cell = (usize::from(!diagonal), 0);
            values.chunks(1 << 16).try_for_each(|part| self.select(&[], &[], part, diagonal))?;
        }
        Ok(if diagonal { self.found } else { self.header.entries })
    }

    /// Adds the listed entries. Those of an array have no indices, and may skip the `diagonal`.
    fn select(&mut self, i: &[I], j: &[I], listed: &[W], diagonal: bool) -> Result<()> {
        let Header { layout, symmetry, shape, .. } = *self.header;
        let (rows, cols, values) = &mut self.selected;
        rows.clear();
        cols.clear();
        values.clear();
        let mut keep = |row, col, value| {
            if self.columns.contains(&col) {
                rows.push(I::from_usize(row));
                cols.push(I::from_usize(col - self.columns.start));
                values.push(value);
            }
        };
        for (k, &value) in listed.iter().enumerate() {
            let (row, col) = match layout {
                Layout::Array => advance(&mut self.cell, shape.0, symmetry, diagonal),
                _ => (i[k].as_usize(), j[k].as_usize()),
            };
            // An array has no other way to say that there is no synapse.
            if layout == Layout::Array && value.is_zero() {
                continue;
            }
            keep(row, col, value);
            self.sides[usize::from(row < col)] |= row != col && symmetry != Symmetry::General;
            match symmetry {
                Symmetry::Symmetric if row != col => keep(col, row, value),
                Symmetry::Skew if row != col => keep(col, row, -value),
                _ => {}
            }
        }
        self.entries.extend(rows, cols, values)
    }

    /// Makes the checks that need the whole file.
    pub fn finish(mut self, broke_off: bool, allow_truncated: bool) -> Result<Option<Warning>> {
        let declared = if self.is_skew_array() { self.place_skew()? } else { self.header.entries };
        let (path, found) = (self.path.to_owned(), self.found);
        if let (Some((line, cause)), false) = (&self.ambiguous, self.decimal_comma) {
            return Err(format_error(&path, Some(*line), cause));
        }
        let counts = format!("the size line gives {declared} entries and there are {found}");
        let whole = !broke_off && self.cut.is_none();
        if found > declared {
            Err(format_error(&path, Some(self.header.lines[0]), counts))
        } else if whole && found == declared {
            Ok(None)
        } else if whole && self.count_includes_header(found) {
            Ok(Some(Warning::CountIncludesHeader { path, declared, found }))
        } else if allow_truncated {
            Ok(Some(Warning::Truncated { path, declared, found }))
        } else {
            let (line, symptom) = match self.cut {
                Some((line, cause)) => (line, format!(" before this line ({cause})")),
                None if broke_off => (self.lines, " before the compressed data stops".into()),
                None => (self.lines, String::new()),
            };
            let advice = "`allow_truncated` loads what is there";
            let cause = format!("the file is cut short: {counts}{symptom}; {advice}");
            Err(format_error(&path, Some(line), cause))
        }
    }
}

/// Returns `cell` and moves it on: down a column, which starts at the diagonal under a symmetry.
fn advance(
    cell: &mut (usize, usize),
    rows: usize,
    symmetry: Symmetry,
    diagonal: bool,
) -> (usize, usize) {
    let (row, col) = *cell;
    *cell = match symmetry {
        _ if row + 1 < rows => (row + 1, col),
        Symmetry::General => (0, col + 1),
        _ => (col + 1 + usize::from(!diagonal), col + 1),
    };
    (row, col)
}
