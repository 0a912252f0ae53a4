//! Bindings of `crate::io`.

pub mod checkpoint;
mod stream;
pub mod table;
pub mod wmat;

use std::io::Write;
use std::path::PathBuf;

use bytemuck::Pod;
use pyo3::prelude::*;
use pyo3::types::PySlice;

use super::array::{Bytes, borrow, give};
use crate::element::with_weight;
use crate::io::{summary, write_atomically};
use crate::matrix::memory;
use crate::{Dtype, Error};

/// JAX copies an array that does not start at a multiple of this.
const XLA_ALIGNMENT: usize = 64;

/// [`give`], after moving the elements within their allocation to where JAX need not copy them.
fn give_aligned<T: Pod + Send + Sync>(
    py: Python<'_>,
    mut vector: Vec<T>,
) -> PyResult<Bound<'_, PyAny>> {
    let (length, size) = (vector.len(), size_of::<T>());
    let padded = length + XLA_ALIGNMENT / size;
    memory::reserve(&mut vector, padded - length)?;
    vector.resize(padded, T::zeroed());
    vector.shrink_to_fit();
    let start = vector.as_ptr().addr().wrapping_neg() % XLA_ALIGNMENT / size;
    vector.copy_within(..length, start);
    let bytes = give(py, vector)?;
    bytes.get_item(PySlice::new(py, (start * size) as isize, ((start + length) * size) as isize, 1))
}

/// Replaces a file atomically.
#[pyfunction]
pub fn write_bytes(py: Python<'_>, path: PathBuf, bytes: Bytes<'_>) -> PyResult<()> {
    let bytes = bytes.as_slice()?;
    Ok(py.detach(|| {
        write_atomically(&path, |file| file.write_all(bytes).map_err(Error::io(&path)))
    })?)
}

/// Statistics for the command line, in JSON.
#[pyfunction]
pub fn summarise_values(values: Bytes<'_>, dtype: Dtype) -> PyResult<String> {
    Ok(with_weight!(dtype, W => summary::of(borrow::<W>(&values)?)).to_string())
}
