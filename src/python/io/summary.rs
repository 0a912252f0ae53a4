//! Statistics for the command line, in JSON.

use pyo3::prelude::*;
use serde_json::json;

use crate::element::with_weight;
use crate::io::summary::{Degrees, Values};
use crate::matrix::structure::check_rows;
use crate::python::array::{Bytes, borrow};
use crate::{Dtype, Index};

fn degrees<I: Index>(shape: (usize, usize), indptr: &[I], indices: &[I]) -> PyResult<String> {
    check_rows(shape, indptr, indices)?;
    let [outgoing, incoming] = Degrees::both(indptr, indices, shape.1)?;
    Ok(json!({ "out_degree": outgoing, "in_degree": incoming }).to_string())
}

#[pyfunction]
fn summarise_degrees(
    shape: (usize, usize),
    indptr: Bytes<'_>,
    indices: Bytes<'_>,
    wide: bool,
) -> PyResult<String> {
    match wide {
        true => degrees::<i64>(shape, borrow(&indptr)?, borrow(&indices)?),
        false => degrees::<i32>(shape, borrow(&indptr)?, borrow(&indices)?),
    }
}

#[pyfunction]
fn summarise_values(values: Bytes<'_>, dtype: Dtype) -> PyResult<String> {
    Ok(json!(with_weight!(dtype, W => Values::of(borrow::<W>(&values)?))).to_string())
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(summarise_degrees, module)?)?;
    module.add_function(wrap_pyfunction!(summarise_values, module)?)
}
