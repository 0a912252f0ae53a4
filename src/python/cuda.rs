//! Tells Python how much scratch a CUDA handler needs, and which driver is installed.

use pyo3::prelude::*;

use crate::cuda::{self, Shape};

#[pyfunction]
pub fn scratch_bytes(
    shape: Option<(usize, usize, usize, usize, usize, usize, bool)>,
    copies: Vec<usize>,
) -> usize {
    let shape = shape.map(|(inputs, outputs, entries, outer, inner, weight_size, binary)| Shape {
        inputs,
        outputs,
        entries,
        outer,
        inner,
        weight_size,
        binary,
    });
    cuda::scratch_bytes(shape, &copies)
}

#[pyfunction]
pub fn driver_version() -> PyResult<(i32, i32)> {
    Ok(cuda::driver_version()?)
}
