//! Bindings of `crate::io`.

mod stream;
mod wmat;

use bytemuck::Pod;
use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::PySlice;

use super::array::give;

/// JAX copies an array that does not start at a multiple of this.
const XLA_ALIGNMENT: usize = 64;

/// [`give`], after moving the elements within their allocation to where JAX need not copy them.
fn give_aligned<T: Pod + Send + Sync>(
    py: Python<'_>,
    mut vector: Vec<T>,
) -> PyResult<Bound<'_, PyAny>> {
    let (length, size) = (vector.len(), size_of::<T>());
    let padded = length + XLA_ALIGNMENT / size;
    vector.reserve_exact(padded - length);
    vector.resize(padded, T::zeroed());
    vector.shrink_to_fit();
    let start = vector.as_ptr().addr().wrapping_neg() % XLA_ALIGNMENT / size;
    vector.copy_within(..length, start);
    let bytes: Bound<'_, PyArray1<u8>> = give(py, vector)?;
    bytes.get_item(PySlice::new(py, (start * size) as isize, ((start + length) * size) as isize, 1))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    wmat::register(module)
}
