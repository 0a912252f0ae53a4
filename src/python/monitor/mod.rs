//! Bindings of `crate::monitor`.

mod live;
mod recording;

use numpy::PyArray1;
use pyo3::prelude::*;

use super::matrix::structure::give_csr;
use crate::monitor::{Connection, Group};
use crate::xla;

type Given<'py> = Bound<'py, PyArray1<u8>>;

/// A [`Group`] as `(id, name, grid)`.
type GroupTuple = (i32, String, [usize; 3]);
/// A [`Connection`] as `(id, pre, post, plastic, weight_range)`.
type ConnectionTuple = (i16, GroupTuple, GroupTuple, bool, Option<(f64, f64)>);

fn from_tuple((id, pre, post, plastic, weight_range): ConnectionTuple) -> Connection {
    let [pre, post] = [pre, post].map(|(id, name, grid)| Group { id, name, grid });
    Connection { id, pre, post, plastic, weight_range }
}

fn to_tuple(connection: &Connection) -> ConnectionTuple {
    let Connection { id, pre, post, plastic, weight_range } = connection.clone();
    let [pre, post] = [pre, post].map(|Group { id, name, grid }| (id, name, grid));
    (id, pre, post, plastic, weight_range)
}

#[pyfunction]
fn milliseconds(name: &str, time: f64) -> PyResult<i64> {
    Ok(xla::monitor::milliseconds(name, time)?)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<live::Monitor>()?;
    module.add_class::<recording::Recording>()?;
    module.add_function(wrap_pyfunction!(milliseconds, module)?)
}
