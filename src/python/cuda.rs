//! Tells Python how much scratch a CUDA handler needs, and which driver is installed.

use pyo3::prelude::*;

use crate::cuda::{self, Shape};

#[pyfunction]
fn scratch_bytes(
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
fn driver_version() -> PyResult<(i32, i32)> {
    Ok(cuda::driver_version()?)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(scratch_bytes, module)?)?;
    module.add_function(wrap_pyfunction!(driver_version, module)?)
}
