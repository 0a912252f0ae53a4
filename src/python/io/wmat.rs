//! Wmat files and Auryn's series index.

use std::path::PathBuf;

use pyo3::prelude::*;

use super::give_aligned;
use super::stream::File;
use crate::element::with_weight;
use crate::io::wmat::read::{Part, check_distinct};
use crate::io::wmat::write::Rows;
use crate::io::{self, Info, ReadOptions, Wmat};
use crate::python::array::{Bytes, Shape, borrow, with_index};
use crate::python::interrupt::detached;
use crate::{Dtype, Index, Weight};

#[derive(IntoPyObject)]
pub struct Contents<'py> {
    shape: Shape,
    arrays: [Bound<'py, PyAny>; 3],
    wide: bool,
    name: Option<String>,
    comments: Vec<String>,
    warnings: Vec<String>,
}

impl<'py> Contents<'py> {
    fn new<W: Weight, I: Index>(py: Python<'py>, file: Wmat<W, I>) -> PyResult<Self> {
        let (structure, data) = file.matrix.into_parts();
        let (shape, (indptr, indices)) = (structure.shape(), structure.into_parts());
        Ok(Self {
            shape,
            arrays: [
                give_aligned(py, indptr)?,
                give_aligned(py, indices)?,
                give_aligned(py, data)?,
            ],
            wide: size_of::<I>() == 8,
            name: file.info.name,
            comments: file.info.comments,
            warnings: file.warnings.iter().map(ToString::to_string).collect(),
        })
    }
}

/// Reads and merges `files`. Indices are 64-bit if they `may_widen` and may have to.
#[pyfunction]
pub fn read_wmat(
    py: Python<'_>,
    files: Vec<File>,
    dtype: Dtype,
    may_widen_and_column_access: (bool, bool),
    allow_truncated: bool,
    columns: Option<(usize, usize)>,
    progress: Option<Py<PyAny>>,
) -> PyResult<Contents<'_>> {
    check_distinct(&files.iter().map(File::name).collect::<Vec<_>>())?;
    let (may_widen, column_access) = may_widen_and_column_access;
    let mut options = ReadOptions::new().allow_truncated(allow_truncated);
    // Building a column index takes its starts, and a copy of them as cursors.
    options.starts_per_column = if column_access { 2 } else { 0 };
    if let Some((start, end)) = columns {
        options = options.columns(start..end);
    }
    let count = files.len() as u64;
    let mut parts =
        files.into_iter().map(|file| Part::open(file.open(progress.as_ref())?)).peekable();
    let first =
        py.detach(|| parts.peek().and_then(|part| Some(part.as_ref().ok()?.header.entries)));
    // The factor allows for mirrored entries, and for ranks that have more than the first.
    let wide = may_widen && first.unwrap_or(0).saturating_mul(2 * count) > i32::MAX as u64;
    with_weight!(dtype, W => with_index!(wide, I => {
        Contents::new(py, detached(py, || options.merge::<W, I>(parts))?)
    }))
}

/// The shape and the number of ranks that a file's header gives.
#[pyfunction]
pub fn wmat_header(py: Python<'_>, file: File) -> PyResult<(Shape, Option<usize>)> {
    let header = detached(py, || Part::open(file.open(None)?))?.header;
    Ok((header.shape, header.ranks))
}

/// Writes `indptr`, `indices` and `data`, and reports progress in entries.
#[pyfunction]
pub fn write_wmat(
    file: File,
    shape: Shape,
    arrays: [Bytes<'_>; 3],
    dtype: Dtype,
    wide: bool,
    info: (Option<String>, Vec<String>),
    progress: Option<Py<PyAny>>,
) -> PyResult<()> {
    let info = Info { name: info.0, comments: info.1 };
    let [indptr, indices, data] = &arrays;
    with_weight!(dtype, W => with_index!(wide, I => {
        let rows = Rows::<W, I>::new(shape, borrow(indptr)?, borrow(indices)?, borrow(data)?)?;
        file.write(data.py(), progress.as_ref(), &|gzip, emit| rows.write(&info, gzip, emit))
    }))
}

/// The time in seconds and the file of each snapshot in an index.
#[pyfunction]
pub fn read_series_index(path: PathBuf) -> PyResult<Vec<(f64, PathBuf)>> {
    Ok(io::read_series_index(path)?.into_iter().map(|entry| (entry.time_s, entry.path)).collect())
}
