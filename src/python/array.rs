//! Moving vectors between Rust and NumPy without copying.
//!
//! Weights cross as bytes beside a dtype name, because NumPy itself has no bfloat16.

use bytemuck::Pod;
use numpy::ndarray::ArrayViewMut1;
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::Dtype;

/// The bytes of a contiguous NumPy array: `array.view(np.uint8)`.
pub type Bytes<'py> = PyReadonlyArray1<'py, u8>;

impl<'py> FromPyObject<'_, 'py> for Dtype {
    type Error = PyErr;

    fn extract(name: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let name: String = name.extract()?;
        let mut all = [Self::F16, Self::Bf16, Self::F32, Self::F64].into_iter();
        all.find(|dtype| dtype.name() == name).ok_or_else(|| {
            PyValueError::new_err(format!(
                "dtype is {name}, expected float16, bfloat16, float32 or float64"
            ))
        })
    }
}

/// Reads bytes as the elements that they hold.
pub fn borrow<'a, T: Pod>(bytes: &'a Bytes<'_>) -> PyResult<&'a [T]> {
    match bytes.as_slice()? {
        [] => Ok(&[]),
        bytes => bytemuck::try_cast_slice(bytes)
            .map_err(|_| PyValueError::new_err("the array is not aligned for its dtype")),
    }
}

/// Keeps a vector alive for the NumPy array that views it.
#[pyclass(frozen)]
struct Owner(#[expect(dead_code, reason = "held to be dropped")] Box<dyn Send + Sync>);

/// Hands a vector to NumPy as bytes, which the caller views as its dtype and may change.
pub fn give<T: Pod + Send + Sync>(
    py: Python<'_>,
    mut vector: Vec<T>,
) -> PyResult<Bound<'_, PyArray1<u8>>> {
    let (start, length) = (vector.as_mut_ptr().cast::<u8>(), size_of_val(vector.as_slice()));
    let owner = Bound::new(py, Owner(Box::new(vector)))?;
    // SAFETY: `owner` keeps the allocation in place and unused for as long as the array lives. The
    // pointer may be written through, and any bytes are a `T`.
    Ok(unsafe {
        PyArray1::borrow_from_array(&ArrayViewMut1::from_shape_ptr(length, start), owner.into_any())
    })
}
