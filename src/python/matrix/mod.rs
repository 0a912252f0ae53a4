//! Bindings of `crate::matrix`.

mod builder;
mod rules;
pub(super) mod structure;

use pyo3::prelude::*;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    builder::register(module)?;
    structure::register(module)
}
