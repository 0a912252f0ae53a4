//! Writing columns as delimited text.

use std::ops::Range;

use crate::Result;
use crate::error::ensure;
use crate::io::emit::{self, Emit};

/// A column to write. A float gets the fewest digits that read back to the same bits.
pub enum Column<'a> {
    Indices(&'a [i32]),
    /// The number of each row's word, and the words, quoted as they need to be.
    Words(&'a [i32], &'a [String]),
    Single(&'a [f32]),
    Double(&'a [f64]),
}

impl Column<'_> {
    fn has_rows(&self, count: usize) -> bool {
        match self {
            Self::Indices(indices) => indices.len() == count,
            Self::Words(numbers, words) => {
                numbers.len() == count && numbers.iter().all(|&k| (k as usize) < words.len())
            }
            Self::Single(values) => values.len() == count,
            Self::Double(values) => values.len() == count,
        }
    }
}

/// Emits `header`, and then `count` rows.
pub fn write(
    header: &str,
    columns: &[Column<'_>],
    count: usize,
    separator: u8,
    gzip: bool,
    emit: Emit<'_>,
) -> Result<()> {
    ensure!(columns.iter().all(|column| column.has_rows(count)), "a column lacks some of the rows");
    let format = |rows: Range<usize>, text: &mut Vec<u8>| {
        let (mut whole, mut float) = (itoa::Buffer::new(), zmij::Buffer::new());
        for row in rows {
            for (k, column) in columns.iter().enumerate() {
                let field = match column {
                    Column::Indices(indices) => whole.format(indices[row]),
                    Column::Words(numbers, words) => &words[numbers[row] as usize],
                    Column::Single(values) => float.format(values[row]),
                    Column::Double(values) => float.format(values[row]),
                };
                text.extend_from_slice(field.as_bytes());
                text.push(if k + 1 < columns.len() { separator } else { b'\n' });
            }
        }
    };
    emit::lines(header, count, &format, gzip, emit)
}
