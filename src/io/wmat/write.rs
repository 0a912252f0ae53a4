//! Writing files that Auryn, SciPy and MATLAB load.

use std::io::Write;
use std::ops::Range;
use std::path::Path;

use super::Info;
use super::header::{BANNER, NAME_KEY, RANKS_KEY, after};
use crate::io::emit::{self, Emit, is_gzip};
use crate::io::write_atomically;
use crate::matrix::SparseMatrix;
use crate::{Dtype, Error, Index, Result, Weight};

/// Auryn reads lines into 256 bytes, of which this leaves room for a comment's prefix.
const LONGEST_COMMENT: usize = 230;

/// Writes a matrix as a wmat file, which is gzipped if `path` ends in `.gz`.
///
/// Each weight gets the shortest digits that read back to the same bits in its type, or in `f32` if
/// it has 16 bits. The file appears at `path` only once it is whole, so a failure leaves any old file as it was.
///
/// ```
/// use spikemat::io::{Info, Wmat, read_wmat, write_wmat};
/// use spikemat::matrix::SparseMatrix;
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("ee.wmat");
/// let w = SparseMatrix::from_coo((2, 3), &[0, 1], &[2, 0], &[0.1f32, 0.0])?;
/// write_wmat(&path, &w, &Info::named("E to E"))?;
/// let file: Wmat = read_wmat(&path)?;
/// assert_eq!((file.matrix, file.info), (w, Info::named("E to E")));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn write_wmat<W: Weight, I: Index>(
    path: impl AsRef<Path>,
    matrix: &SparseMatrix<W, I>,
    info: &Info,
) -> Result<()> {
    let path = path.as_ref();
    write_atomically(path, |file| {
        Rows::of(matrix).write(info, is_gzip(path), &mut |text, _| {
            file.write_all(text).map_err(Error::io(path))
        })
    })
}

/// [`write_wmat`] to a stream, which needs no buffer, as plain text.
///
/// ```
/// use spikemat::io::{Info, write_wmat_to};
/// use spikemat::matrix::SparseMatrix;
///
/// let w = SparseMatrix::from_coo((2, 3), &[1], &[2], &[0.1f32])?;
/// let mut text = Vec::new();
/// write_wmat_to(&mut text, &w, &Info::default())?;
/// assert!(text.ends_with(b"\n2 3 1\n2 3 0.1\n"));
/// # Ok::<(), spikemat::Error>(())
/// ```
pub fn write_wmat_to<W: Weight, I: Index>(
    mut writer: impl Write + Send,
    matrix: &SparseMatrix<W, I>,
    info: &Info,
) -> Result<()> {
    let failed = Error::io(Path::new("<stream>"));
    Rows::of(matrix).write(info, false, &mut |text, _| writer.write_all(text).map_err(&failed))?;
    writer.flush().map_err(failed)
}

/// Valid, sorted compressed rows.
pub(crate) struct Rows<'a, W, I> {
    shape: (usize, usize),
    indptr: &'a [I],
    indices: &'a [I],
    data: &'a [W],
}

impl<'a, W: Weight, I: Index> Rows<'a, W, I> {
    #[cfg(feature = "python")]
    pub fn new(
        shape: (usize, usize),
        indptr: &'a [I],
        indices: &'a [I],
        data: &'a [W],
    ) -> Result<Self> {
        crate::matrix::structure::check_rows(shape, indptr, indices)?;
        crate::matrix::structure::check_data(data.len(), indices.len())?;
        Ok(Self { shape, indptr, indices, data })
    }

    fn of(matrix: &'a SparseMatrix<W, I>) -> Self {
        let structure = matrix.structure();
        let (indptr, indices) = (structure.indptr(), structure.indices());
        Self { shape: structure.shape(), indptr, indices, data: matrix.data() }
    }

    pub fn write(&self, info: &Info, gzip: bool, emit: Emit<'_>) -> Result<()> {
        let (nnz, format) = (self.data.len(), |entries, text: &mut _| self.format(entries, text));
        emit::lines(&header(self.shape, nnz, info), nnz, &format, gzip, emit)
    }

    fn format(&self, entries: Range<usize>, text: &mut Vec<u8>) {
        let (mut row_digits, mut col_digits) = (itoa::Buffer::new(), itoa::Buffer::new());
        let mut value_digits = zmij::Buffer::new();
        let mut start = entries.start;
        // Rows count from 1 here, so a row's number is where `indptr` has its end.
        let mut row = self.indptr.partition_point(|end| end.as_usize() <= start);
        while start < entries.end {
            let end = self.indptr[row].as_usize().min(entries.end);
            let row_text = row_digits.format(row).as_bytes();
            for (col, &value) in self.indices[start..end].iter().zip(&self.data[start..end]) {
                text.extend_from_slice(row_text);
                text.push(b' ');
                text.extend_from_slice(col_digits.format(col.as_usize() + 1).as_bytes());
                text.push(b' ');
                text.extend_from_slice(shortest(value, &mut value_digits).as_bytes());
                text.push(b'\n');
            }
            (start, row) = (end, row + 1);
        }
    }
}

/// Other programs have no 16-bit floats, and would take their few digits for another number.
#[inline(always)]
fn shortest<W: Weight>(value: W, digits: &mut zmij::Buffer) -> &str {
    match W::DTYPE {
        Dtype::F64 => digits.format(value.as_f64()),
        _ => digits.format(value.as_f64() as f32),
    }
}

fn header(shape: (usize, usize), nnz: usize, info: &Info) -> String {
    let mut text = format!("{BANNER}\n");
    let name = info.name.as_ref().map(|name| name.replace(breaks_line, " "));
    let mut name_lines = name.iter().flat_map(|name| wrap(name));
    if let Some(first) = name_lines.next() {
        text += &format!("% {NAME_KEY} {first}\n");
    }
    let comments = info.comments.iter().flat_map(|comment| comment.split(breaks_line));
    for line in name_lines.chain(comments.flat_map(wrap)).filter(|line| !line.is_empty()) {
        // A second mark keeps a comment from being read as one of Auryn's fields.
        let is_field = [NAME_KEY, RANKS_KEY].iter().any(|key| after(line, key).is_some());
        text += &format!("{} {line}\n", if is_field { "%%" } else { "%" });
    }
    text + &format!("%\n{} {} {nnz}\n", shape.0, shape.1)
}

/// Whether some reader may take the character for the end of a line, or of the file.
fn breaks_line(c: char) -> bool {
    (c.is_control() && c != '\t') || c == '\u{2028}' || c == '\u{2029}'
}

/// Cuts a line into one or more that Auryn has room for, at a space where there is one.
fn wrap(line: &str) -> Vec<&str> {
    let (mut lines, mut rest) = (Vec::new(), line.trim());
    while rest.len() > LONGEST_COMMENT {
        let fits = (0..=LONGEST_COMMENT).rfind(|&at| rest.is_char_boundary(at)).unwrap_or(0);
        let (first, after) = rest.split_at(rest[..fits].rfind(' ').unwrap_or(fits));
        lines.push(first.trim_end());
        rest = after.trim_start();
    }
    lines.push(rest);
    lines
}
