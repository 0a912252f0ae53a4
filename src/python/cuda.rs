//! The CUDA handlers as capsules for `jax.ffi`, and the scratch that they need.

use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use super::xla::capsule;
use crate::cuda::{self, Shape};
use crate::xla::GPU_HANDLERS;

#[pyfunction]
fn handlers(py: Python<'_>) -> PyResult<Vec<(&'static str, Bound<'_, PyCapsule>)>> {
    GPU_HANDLERS.into_iter().map(|(name, handler)| Ok((name, capsule(py, handler)?))).collect()
}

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
    module.add_function(wrap_pyfunction!(handlers, module)?)?;
    module.add_function(wrap_pyfunction!(scratch_bytes, module)?)?;
    module.add_function(wrap_pyfunction!(driver_version, module)?)
}
