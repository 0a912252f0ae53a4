//! The CPU handlers as capsules for `jax.ffi`, and the settings that they run with.

use std::ffi::c_void;
use std::ptr::NonNull;

use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::Threads;
use crate::cpu::{Simd, counts};
use crate::xla::{CPU_HANDLERS, Handler};

/// Wraps a handler as `jax.ffi.register_ffi_target` takes it.
pub(super) fn capsule(py: Python<'_>, handler: Handler) -> PyResult<Bound<'_, PyCapsule>> {
    let pointer = NonNull::new(handler as *mut c_void).expect("a function is not null");
    // SAFETY: the function lives as long as the process, since extensions are never unloaded.
    unsafe { PyCapsule::new_with_pointer(py, pointer, c"xla._CUSTOM_CALL_TARGET") }
}

#[pyfunction]
fn handlers(py: Python<'_>) -> PyResult<Vec<(&'static str, Bound<'_, PyCapsule>)>> {
    CPU_HANDLERS.into_iter().map(|(name, handler)| Ok((name, capsule(py, handler)?))).collect()
}

#[pyfunction]
fn simd() -> PyResult<&'static str> {
    Ok(Simd::chosen()?.name())
}

#[pyfunction]
fn simd_levels() -> Vec<&'static str> {
    Simd::available().map(Simd::name).collect()
}

/// What the kernel's Poisson counts rest on, for XLA's operations to give the same.
#[pyfunction]
fn poisson_constants() -> (f64, usize, [&'static [f64]; 12]) {
    (counts::SUMMED, counts::TAILS, counts::SERIES)
}

#[pyfunction]
fn threads() -> PyResult<usize> {
    Ok(Threads::global()?.count())
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(handlers, module)?)?;
    module.add_function(wrap_pyfunction!(simd, module)?)?;
    module.add_function(wrap_pyfunction!(simd_levels, module)?)?;
    module.add_function(wrap_pyfunction!(poisson_constants, module)?)?;
    module.add_function(wrap_pyfunction!(threads, module)?)
}
