//! Bindings of `crate::matrix`.

mod builder;
mod procedural;
mod rules;
pub(super) mod structure;

use pyo3::prelude::*;

#[pyfunction]
fn free_memory() -> f64 {
    crate::matrix::machine::free_memory()
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(free_memory, module)?)?;
    builder::register(module)?;
    procedural::register(module)?;
    structure::register(module)
}
