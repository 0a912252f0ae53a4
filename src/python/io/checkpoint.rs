//! Checkpoints, as named arrays and a description in JSON.

use std::path::PathBuf;

use numpy::PyReadonlyArray1;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use safetensors::Dtype;

use super::stream::Progress;
use crate::io::checkpoint;
use crate::io::source::format_error;
use crate::io::tensors::Tensor;
use crate::python::array::{Bytes, Given, Out, borrow, give};
use crate::python::interrupt::{detached, smuggle};

/// The types that a checkpoint holds, with NumPy's names.
const DTYPES: [(Dtype, &str); 13] = [
    (Dtype::F16, "float16"),
    (Dtype::BF16, "bfloat16"),
    (Dtype::F32, "float32"),
    (Dtype::F64, "float64"),
    (Dtype::BOOL, "bool"),
    (Dtype::U8, "uint8"),
    (Dtype::U16, "uint16"),
    (Dtype::U32, "uint32"),
    (Dtype::U64, "uint64"),
    (Dtype::I8, "int8"),
    (Dtype::I16, "int16"),
    (Dtype::I32, "int32"),
    (Dtype::I64, "int64"),
];

/// The name, dtype and shape of an array.
type Array = (String, String, Vec<usize>);

/// Writes a checkpoint, and reports progress in bytes.
#[pyfunction]
pub fn save_checkpoint(
    py: Python<'_>,
    path: PathBuf,
    class: String,
    matrix: &str,
    arrays: Vec<(Array, Bytes<'_>)>,
    progress: Option<Py<PyAny>>,
) -> PyResult<()> {
    let matrix = serde_json::from_str(matrix).map_err(|error| {
        PyValueError::new_err(format!("the name or a comment cannot be stored: {error}"))
    })?;
    let mut tensors = Vec::new();
    for ((name, dtype, shape), bytes) in &arrays {
        let Some(&(dtype, _)) = DTYPES.iter().find(|known| known.1 == dtype) else {
            return Err(PyValueError::new_err(format!(
                "{name} has dtype {dtype}, which a checkpoint cannot hold"
            )));
        };
        tensors.push(Tensor { name, dtype, shape: shape.clone(), bytes: bytes.as_slice()? });
    }
    let mut progress = Progress::new(progress.as_ref());
    let mut report = |bytes| progress.advance(bytes).map_err(smuggle);
    detached(py, || checkpoint::save(&path, class, matrix, tensors, &mut report))
}

/// An open checkpoint. Its methods borrow it mutably, because they move the file's position.
#[pyclass(module = "spikemat._core.io")]
pub struct Checkpoint(checkpoint::Checkpoint);

#[pymethods]
impl Checkpoint {
    #[new]
    fn new(py: Python<'_>, path: PathBuf) -> PyResult<Self> {
        Ok(Self(py.detach(|| checkpoint::Checkpoint::open(&path))?))
    }

    /// The matrix's class, and the rest of its description in JSON.
    fn description(&self) -> (&str, String) {
        (&self.0.description.class, self.0.description.matrix.to_string())
    }

    fn arrays(&self) -> PyResult<Vec<Array>> {
        let tensors = &self.0.tensors;
        let describe = |name: String| {
            let info = tensors.info(&name)?;
            let Some((_, dtype)) = DTYPES.iter().find(|known| known.0 == info.dtype) else {
                let cause = format!("the array {name:?} has the unexpected type {}", info.dtype);
                return Err(format_error(&tensors.path, None, cause).into());
            };
            Ok((name, dtype.to_string(), info.shape.clone()))
        };
        tensors.header.offset_keys().into_iter().map(describe).collect()
    }

    /// Fills `out` with the `runs` of an array, which are pairs of `uintp`.
    fn read(
        &mut self,
        name: &str,
        runs: Bytes<'_>,
        mut out: Out<'_>,
        progress: Option<Py<PyAny>>,
    ) -> PyResult<()> {
        let (py, runs, out) = (runs.py(), borrow(&runs)?, out.as_slice_mut()?);
        let mut progress = Progress::new(progress.as_ref());
        let mut report = |bytes| progress.advance(bytes).map_err(smuggle);
        detached(py, || self.0.read(name, runs, out, &mut report))
    }

    /// The `indptr`, in `int64`, and the runs of the slots in the columns from `start` to `stop`.
    fn find_columns<'py>(
        &mut self,
        indptr: PyReadonlyArray1<'py, i64>,
        start: usize,
        stop: usize,
        count: usize,
    ) -> PyResult<[Given<'py>; 2]> {
        let (py, indptr) = (indptr.py(), indptr.as_slice()?);
        let (starts, runs) = detached(py, || self.0.find_columns(indptr, start..stop, count))?;
        Ok([give(py, starts)?, give(py, runs)?])
    }
}
