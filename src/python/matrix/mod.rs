//! Bindings of `crate::matrix`.

pub mod builder;
pub mod procedural;
mod rules;
pub mod structure;

use pyo3::prelude::*;

#[pyfunction]
pub fn free_memory() -> f64 {
    crate::matrix::machine::free_memory()
}
