//! Statistics for the command line, in JSON.

use pyo3::prelude::*;
use serde_json::json;

use crate::Dtype;
use crate::element::with_weight;
use crate::io::summary::Values;
use crate::python::array::{Bytes, borrow};

#[pyfunction]
fn summarise_values(values: Bytes<'_>, dtype: Dtype) -> PyResult<String> {
    Ok(json!(with_weight!(dtype, W => Values::of(borrow::<W>(&values)?))).to_string())
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(summarise_values, module)?)
}
