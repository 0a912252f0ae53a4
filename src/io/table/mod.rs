//! Delimited text with a line for each synapse.
//!
//! The Python package looks at a file's first lines and works out its [`Dialect`]. Threads then
//! `parse` the blocks of lines, and `neurons` numbers the ids as they come.
//! What the ids mean is again up to Python, which sees each only once.

mod fields;
mod neurons;
mod parse;
#[cfg(test)]
mod tests;
mod write;

use std::io::Read;
use std::path::Path;

pub use neurons::{Spelled, TEXT};
pub use write::{Column, write};

use self::neurons::Neurons;
use self::parse::Batch;
use super::pipeline;
use super::source::{Source, format_error};
use super::text::{BlockKind, Fault, LONGEST_LINE, Text};
use crate::error::ensure;
use crate::matrix::memory;
use crate::{Result, Threads, Weight};

/// How many ids ahead their buckets are fetched.
const LOOKAHEAD: usize = 24;

/// What a column holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Ignored,
    Source,
    Target,
    Weight,
    Delay,
    /// An element of a dense matrix: a weight, or nothing for 0.
    Element,
    /// One of the cells beside a dense matrix, which may be empty. They go with the sources.
    Label,
}

/// How a table is written.
#[derive(Clone, Debug, Default)]
pub struct Dialect {
    /// How many lines come before the rows.
    pub skip: u64,
    /// What separates the fields, unless runs of blanks do.
    pub separator: Option<u8>,
    /// The decimal mark, if the user gave it. The other mark then separates thousands.
    pub decimal: Option<u8>,
    pub roles: Vec<Role>,
    /// The header's fields, which come again where files were joined.
    pub header: Vec<String>,
    /// Whether text to the right of the last column is a note, and not an error.
    pub notes: bool,
    /// Columns, in order, and values. A row is kept if it has one of the values of each column.
    pub wanted: Vec<(usize, String)>,
}

/// The columns of a table.
#[derive(Debug, Default)]
pub struct Table<W> {
    /// The number of each row's source, and that of its target.
    pub ends: [Vec<i32>; 2],
    pub weights: Vec<W>,
    pub delays: Vec<f64>,
    /// The id that each number stands for, or [`TEXT`].
    pub ids: Vec<u64>,
    /// The ids that are anything but plain whole numbers, in order.
    pub texts: Vec<Spelled>,
    /// Whether any row has each of the values that are [`Dialect::wanted`].
    pub seen: Vec<bool>,
}

/// What a table has shown of its decimal mark.
#[derive(Default)]
struct Marks {
    /// The first value like `1,234`, which is at fault unless there is a `decimal_comma`.
    comma: Option<Fault>,
    /// The first value like `1.234`, which is at fault if there is one.
    point: Option<Fault>,
    decimal_comma: bool,
}

/// Reads a table, plain or gzipped. Messages call it `name`.
pub fn read<W: Weight>(
    reader: impl Read + Send,
    name: &Path,
    dialect: &Dialect,
) -> Result<Table<W>> {
    ensure!(!dialect.roles.is_empty(), "a table needs a column");
    let columns = dialect.roles.len();
    ensure!(dialect.wanted.iter().all(|each| each.0 < columns), "a wanted column is not there");
    let mut text = Text::new(Source { name: name.into(), size: 0, stream: Box::new(reader) })?;
    while text.line_number() < dialect.skip && text.line()?.is_some() {}
    let (mut table, mut neurons, mut marks) =
        (Table::default(), Neurons::default(), Marks::default());
    table.seen = vec![false; dialect.wanted.len()];
    // `open` holds a row whose quotes were still open at the end of its block.
    let (mut lines, mut open) = (text.line_number(), Vec::new());
    let at = |(line, cause): Fault| format_error(name, Some(line), cause);
    let unclosed = |lines: u64| at((lines + 1, "a quotation mark is not closed".into()));
    pipeline::run(
        Threads::global()?,
        |batch: &mut Batch<W>| {
            Ok(text.block(&mut batch.text)?.map(|block| batch.block = block).is_some())
        },
        |batch| batch.parse(dialect),
        |batch| {
            if open.len() > LONGEST_LINE || !open.is_empty() && batch.block == BlockKind::TooLong {
                return Err(unclosed(lines));
            } else if !open.is_empty() {
                batch.text.splice(..0, open.drain(..));
                batch.parse(dialect);
            }
            let in_file = |fault: &mut Option<Fault>| fault.take().map(|(k, e)| (lines + k, e));
            in_file(&mut batch.fault).map_or(Ok(()), |fault| Err(at(fault)))?;
            marks.comma = marks.comma.take().or(in_file(&mut batch.marks.comma));
            marks.point = marks.point.take().or(in_file(&mut batch.marks.point));
            marks.decimal_comma |= batch.marks.decimal_comma;
            for (ids, numbers) in batch.ids.iter().zip(&mut table.ends) {
                memory::grow(numbers, ids.len())?;
                for (k, &id) in ids.iter().enumerate() {
                    neurons.expect(*ids.get(k + LOOKAHEAD).unwrap_or(&id));
                    numbers.push(match batch.spelling(id) {
                        None => neurons.of_id(id)?,
                        Some((text, line)) => neurons.of_text(text, lines + line)?,
                    });
                }
            }
            memory::extend(&mut table.weights, batch.weights.iter().copied())?;
            memory::extend(&mut table.delays, batch.delays.iter().copied())?;
            table.seen.iter_mut().zip(&batch.seen).for_each(|(seen, here)| *seen |= here);
            open.extend(&batch.text[batch.parsed..]);
            lines += batch.lines;
            Ok(())
        },
    )?;
    if text.broke_off() {
        return Err(at((lines + 1, "the file is cut short: its compressed data stops".into())));
    } else if !open.is_empty() {
        return Err(unclosed(lines));
    } else if let Some(fault) = if marks.decimal_comma { marks.point } else { marks.comma } {
        return Err(at(fault));
    }
    (table.ids, table.texts) = neurons.finish()?;
    Ok(table)
}
