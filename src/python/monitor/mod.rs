//! Bindings of `crate::monitor`.

pub mod live;
pub mod recording;

use pyo3::prelude::*;

use crate::monitor::{Connection, Group};
use crate::xla;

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
pub fn milliseconds(name: &str, time: f64) -> PyResult<i64> {
    Ok(xla::monitor::milliseconds(name, time)?)
}
