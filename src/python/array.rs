//! Moving vectors between Rust and NumPy without copying.
//!
//! Weights cross as bytes beside a dtype name, because NumPy itself has no bfloat16.

use bytemuck::Pod;
use numpy::ndarray::ArrayViewMut1;
use numpy::{PyArray1, PyReadonlyArray1, PyReadwriteArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::matrix::SparseMatrix;
use crate::{Dtype, Index, Weight};

pub type Shape = (usize, usize);

/// The bytes of a contiguous NumPy array: `array.view(np.uint8)`.
pub type Bytes<'py> = PyReadonlyArray1<'py, u8>;
/// The bytes of an array that Python allocated for a result.
pub type Out<'py> = PyReadwriteArray1<'py, u8>;
/// The bytes of a result that Rust allocated.
pub type Given<'py> = Bound<'py, PyArray1<u8>>;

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

/// Evaluates `$body` with `$I` naming the index type: `i64` if `$wide`, and else `i32`.
macro_rules! with_index {
    ($wide:expr, $I:ident => $body:expr) => {
        if $wide {
            type $I = i64;
            $body
        } else {
            type $I = i32;
            $body
        }
    };
}
pub(super) use with_index;

/// Views `out` as the `length` elements that it must hold.
pub fn fill<'a, T: Pod>(out: &'a mut Out<'_>, length: usize) -> PyResult<&'a mut [T]> {
    let elements = match out.as_slice_mut()? {
        [] => Some(&mut [][..]),
        bytes => bytemuck::try_cast_slice_mut(bytes).ok(),
    };
    elements.filter(|elements| elements.len() == length).ok_or_else(|| {
        PyValueError::new_err(format!("the result needs an aligned array of {length} elements"))
    })
}

/// Keeps a vector alive for the NumPy array that views it.
#[pyclass(frozen)]
struct Owner(#[expect(dead_code, reason = "held to be dropped")] Box<dyn Send + Sync>);

/// Hands a vector to NumPy as bytes, which the caller views as its dtype and may change.
pub fn give<T: Pod + Send + Sync>(py: Python<'_>, mut vector: Vec<T>) -> PyResult<Given<'_>> {
    let (start, length) = (vector.as_mut_ptr().cast::<u8>(), size_of_val(vector.as_slice()));
    let owner = Bound::new(py, Owner(Box::new(vector)))?;
    // SAFETY: `owner` keeps the allocation in place and unused for as long as the array lives. The
    // pointer may be written through, and any bytes are a `T`.
    Ok(unsafe {
        PyArray1::borrow_from_array(&ArrayViewMut1::from_shape_ptr(length, start), owner.into_any())
    })
}

/// The bytes of `indptr`, `indices` and `data`.
pub fn give_csr<W: Weight, I: Index>(
    py: Python<'_>,
    matrix: SparseMatrix<W, I>,
) -> PyResult<[Given<'_>; 3]> {
    let (structure, data) = matrix.into_parts();
    let (indptr, indices) = structure.into_parts();
    Ok([give(py, indptr)?, give(py, indices)?, give(py, data)?])
}
