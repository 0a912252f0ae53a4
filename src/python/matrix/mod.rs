//! Bindings of `crate::matrix`.

mod structure;

use pyo3::prelude::*;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    structure::register(module)
}
