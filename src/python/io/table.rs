//! Delimited text.

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyList};

use super::stream::File;
use crate::io::permute;
use crate::io::table::{self, Column, Dialect, Role, Table};
use crate::matrix::memory;
use crate::matrix::structure::check_indices;
use crate::python::array::{Bytes, Given, Out, borrow, fill, give, with_index};
use crate::python::interrupt::detached;
use crate::{Threads, Weight};

/// A [`Dialect`], with a letter for each role.
type DialectTuple =
    (u64, Option<char>, Option<char>, String, Vec<String>, bool, Vec<(usize, String)>);

fn to_dialect((skip, separator, decimal, roles, header, notes, wanted): DialectTuple) -> Dialect {
    let role = |letter| match letter {
        's' => Role::Source,
        't' => Role::Target,
        'w' => Role::Weight,
        'd' => Role::Delay,
        'e' => Role::Element,
        'l' => Role::Label,
        _ => Role::Ignored,
    };
    let [separator, decimal] = [separator, decimal].map(|mark| mark.map(|c| c as u8));
    let roles = roles.chars().map(role).collect();
    Dialect { skip, separator, decimal, roles, header, notes, wanted }
}

/// The bytes of the sources, targets, weights, delays and ids; the ids that are text; and which of
/// the wanted values are there.
type Columns<'py> = ([Given<'py>; 5], Bound<'py, PyList>, Vec<bool>);

/// Reads the rows of a table. The weights are `f64` if `double`, and otherwise `f32`.
#[pyfunction]
pub fn read_table(
    py: Python<'_>,
    file: File,
    dialect: DialectTuple,
    double: bool,
    progress: Option<Py<PyAny>>,
) -> PyResult<Columns<'_>> {
    let read = if double { read_as::<f64> } else { read_as::<f32> };
    read(py, file, &to_dialect(dialect), progress.as_ref())
}

fn read_as<'py, W: Weight>(
    py: Python<'py>,
    file: File,
    dialect: &Dialect,
    progress: Option<&Py<PyAny>>,
) -> PyResult<Columns<'py>> {
    let read = || {
        file.open(progress)
            .and_then(|source| table::read::<W>(source.stream, &source.name, dialect))
    };
    let Table { ends: [sources, targets], weights, delays, ids, texts, seen } = detached(py, read)?;
    let spelled = PyList::empty(py);
    for (number, line, text) in texts {
        let bytes = PyBytes::new_with(py, text.len(), |bytes| {
            bytes.copy_from_slice(&text);
            Ok(())
        })?;
        spelled.append((number, line, bytes))?;
    }
    let ends = (give(py, sources)?, give(py, targets)?);
    Ok(([ends.0, ends.1, give(py, weights)?, give(py, delays)?, give(py, ids)?], spelled, seen))
}

/// Sorts synapses by row in place, and returns `indptr`. `rows` is left in no useful state.
#[pyfunction]
pub fn group_rows<'py>(
    py: Python<'py>,
    count: usize,
    mut arrays: [Out<'py>; 3],
    double: bool,
    wide: bool,
) -> PyResult<Given<'py>> {
    let ([rows, cols, values], threads) = (&mut arrays, Threads::global()?);
    with_index!(wide, I => {
        let length = rows.as_slice()?.len() / size_of::<I>();
        let (rows, cols) = (fill::<I>(rows, length)?, fill::<I>(cols, length)?);
        memory::check_size::<I>((count, 0), length)?;
        check_indices("row", rows, count)?;
        let indptr = if double {
            let values = fill::<f64>(values, length)?;
            detached(py, || permute::group_rows(rows, cols, values, count, threads))
        } else {
            let values = fill::<f32>(values, length)?;
            detached(py, || permute::group_rows(rows, cols, values, count, threads))
        };
        give(py, indptr?)
    })
}

/// Writes `count` rows, and reports progress in them. A column is its dtype, its bytes, and the
/// words that its integers stand for, if they do.
#[pyfunction]
pub fn write_table(
    py: Python<'_>,
    file: File,
    header: &str,
    columns: Vec<(String, Bytes<'_>, Option<Vec<String>>)>,
    count: usize,
    separator: char,
    progress: Option<Py<PyAny>>,
) -> PyResult<()> {
    let mut typed = Vec::new();
    for (dtype, bytes, words) in &columns {
        typed.push(match (dtype.as_str(), words) {
            ("int32", None) => Column::Indices(borrow(bytes)?),
            ("int32", Some(words)) => Column::Words(borrow(bytes)?, words),
            ("float32", None) => Column::Single(borrow(bytes)?),
            ("float64", None) => Column::Double(borrow(bytes)?),
            _ => return Err(PyValueError::new_err(format!("a column cannot be {dtype}"))),
        });
    }
    file.write(py, progress.as_ref(), &|gzip, emit| {
        table::write(header, &typed, count, separator as u8, gzip, emit)
    })
}
