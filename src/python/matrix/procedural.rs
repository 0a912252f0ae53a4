//! The synapses of a procedural matrix, for its stored twin.

use numpy::{PyReadonlyArray1, PyReadwriteArray1};
use pyo3::prelude::*;

use crate::Threads;
use crate::cpu::{self, Cpu};
use crate::network::{Law, Network};
use crate::python::interrupt::detached;

/// The law, the key and the number of columns.
#[derive(FromPyObject)]
pub struct Parts([usize; 3], [u32; 3], u32);

impl Parts {
    fn network(self) -> PyResult<Network> {
        Ok(Network::new(Law::new(self.0)?, self.1, self.2 as usize))
    }
}

/// Fills `lengths` with the number of synapses in each row.
#[pyfunction]
pub fn count_drawn(
    py: Python<'_>,
    parts: Parts,
    mut lengths: PyReadwriteArray1<i64>,
) -> PyResult<()> {
    let (cpu, network) = (Cpu::new(Threads::global()?)?, parts.network()?);
    let lengths = lengths.as_slice_mut()?;
    detached(py, || cpu::count_rows(cpu, &network, lengths))
}

/// Fills `indices`, and `normals` unless that is empty.
#[pyfunction]
pub fn list_drawn(
    py: Python<'_>,
    parts: Parts,
    lengths: PyReadonlyArray1<i64>,
    mut indices: PyReadwriteArray1<i32>,
    mut normals: PyReadwriteArray1<f32>,
) -> PyResult<()> {
    let (cpu, network) = (Cpu::new(Threads::global()?)?, parts.network()?);
    let (lengths, out) = (lengths.as_slice()?, (indices.as_slice_mut()?, normals.as_slice_mut()?));
    detached(py, || cpu::list_rows(cpu, &network, lengths, out))
}
