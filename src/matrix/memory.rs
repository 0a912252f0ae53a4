//! Allocations whose size the caller chose, which must fail with an error and not an abort.

use bytemuck::Zeroable;
use ndarray::Array2;

use crate::{Error, Index, Result};

fn too_large<T>(count: usize) -> Error {
    let gigabytes = count as f64 * size_of::<T>() as f64 / 1e9;
    Error::TooLarge(format!("not enough memory for {count} elements ({gigabytes:.1} GB)"))
}

/// `count` zeros, in pages that are not touched until they are used.
pub(crate) fn zeros<T: Zeroable>(count: usize) -> Result<Vec<T>> {
    bytemuck::try_zeroed_vec(count).map_err(|()| too_large::<T>(count))
}

/// [`zeros`] as a row-major array.
pub(super) fn zeros_2d<T: Zeroable>(shape: (usize, usize)) -> Result<Array2<T>> {
    Array2::from_shape_vec(shape, zeros(shape.0.saturating_mul(shape.1))?)
        .map_err(|_| Error::TooLarge(format!("shape {shape:?} is too large for an array")))
}

/// An empty vector with room for `count` elements.
pub(crate) fn with_capacity<T>(count: usize) -> Result<Vec<T>> {
    let mut vector = Vec::new();
    reserve(&mut vector, count).map(|()| vector)
}

/// Makes room for just `additional` more elements.
pub(super) fn reserve<T>(vector: &mut Vec<T>, additional: usize) -> Result<()> {
    vector.try_reserve_exact(additional).map_err(|_| too_large::<T>(additional))
}

/// Checks that `I` can number the neurons of a matrix and its `entries`.
pub(crate) fn check_size<I: Index>(shape: (usize, usize), entries: usize) -> Result<()> {
    if shape.0.max(shape.1).max(entries) <= I::MAX {
        return Ok(());
    }
    let bits = 8 * size_of::<I>();
    Err(Error::Invalid(format!(
        "shape {shape:?} with {entries} entries is too large for {bits}-bit indices"
    )))
}
