//! Tells Python how much scratch a CUDA handler needs, and which driver is installed.

use pyo3::prelude::*;

use crate::cuda::{self, Shape};

/// The fields of a [`Shape`], in order.
type Sizes = (usize, usize, usize, usize, usize, usize, bool, bool);

#[pyfunction]
pub fn scratch_bytes(sizes: Option<Sizes>, copies: Vec<usize>) -> usize {
    let shape =
        sizes.map(|(inputs, outputs, entries, outer, inner, weight_size, binary, arrivals)| {
            Shape { inputs, outputs, entries, outer, inner, weight_size, binary, arrivals }
        });
    cuda::scratch_bytes(shape, &copies)
}

#[pyfunction]
pub fn append_bytes(logs: usize, neurons: usize) -> usize {
    cuda::append_bytes(logs, neurons)
}

#[pyfunction]
pub fn driver_version() -> PyResult<(i32, i32)> {
    Ok(cuda::driver_version()?)
}
