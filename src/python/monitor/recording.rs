//! Reading recordings.

use std::path::PathBuf;

use pyo3::prelude::*;

use super::{ConnectionTuple, to_tuple};
use crate::monitor;
use crate::python::array::{Given, give_csr};
use crate::python::interrupt::detached;

#[pyclass(frozen)]
pub struct Recording(monitor::Recording);

#[pymethods]
impl Recording {
    #[new]
    fn new(py: Python<'_>, paths: Vec<PathBuf>) -> PyResult<Self> {
        Ok(Self(detached(py, || match &paths[..] {
            [path] => monitor::Recording::open(path),
            ranks => monitor::Recording::open_ranks(ranks),
        })?))
    }

    fn format(&self) -> &'static str {
        self.0.format()
    }

    #[staticmethod]
    fn is_at(path: PathBuf) -> bool {
        monitor::Recording::is_at(path)
    }

    fn connection(&self) -> ConnectionTuple {
        to_tuple(self.0.connection())
    }

    fn times_ms(&self) -> &[f64] {
        self.0.times_ms()
    }

    fn partial(&self) -> Option<&str> {
        self.0.partial()
    }

    fn is_double(&self, k: usize) -> PyResult<bool> {
        Ok(self.0.is_double(k)?)
    }

    fn read<'py>(
        &self,
        py: Python<'py>,
        k: usize,
        double: bool,
        wide: bool,
    ) -> PyResult<[Given<'py>; 3]> {
        match (double, wide) {
            (false, false) => give_csr(py, detached(py, || self.0.read::<f32, i32>(k))?),
            (false, true) => give_csr(py, detached(py, || self.0.read::<f32, i64>(k))?),
            (true, false) => give_csr(py, detached(py, || self.0.read::<f64, i32>(k))?),
            (true, true) => give_csr(py, detached(py, || self.0.read::<f64, i64>(k))?),
        }
    }
}
