//! Allocations whose size the caller chose, which must fail with an error and not an abort.
//!
//! Beware of those that the standard library makes unseen: a stable sort is one.

use std::fmt::Write;

use bytemuck::Zeroable;
use ndarray::Array2;

use crate::{Error, Index, Result};

/// The error for an allocation that failed. Its message is empty if even that does not fit.
pub(crate) fn too_large<T>(count: usize) -> Error {
    let gigabytes = count as f64 * size_of::<T>() as f64 / 1e9;
    let mut message = String::new();
    if message.try_reserve(128).is_ok() {
        let _ = write!(message, "not enough memory for {count} elements ({gigabytes:.1} GB)");
    }
    Error::TooLarge(message)
}

/// Unwraps for a public function that returns no `Result`. Unlike an abort, a panic can be caught.
#[track_caller]
pub(crate) fn or_panic<T>(allocated: Result<T>) -> T {
    allocated.unwrap_or_else(|error| panic!("{error}"))
}

/// `count` zeros, in pages that are not touched until they are used.
pub(crate) fn zeros<T: Zeroable>(count: usize) -> Result<Vec<T>> {
    bytemuck::try_zeroed_vec(count).map_err(|()| too_large::<T>(count))
}

/// [`zeros`] as a row-major array.
pub(crate) fn zeros_2d<T: Zeroable>(shape: (usize, usize)) -> Result<Array2<T>> {
    Array2::from_shape_vec(shape, zeros(shape.0.saturating_mul(shape.1))?)
        .map_err(|_| Error::TooLarge(format!("shape {shape:?} is too large for an array")))
}

/// An empty vector with room for `count` elements.
pub(crate) fn with_capacity<T>(count: usize) -> Result<Vec<T>> {
    let mut vector = Vec::new();
    reserve(&mut vector, count).map(|()| vector)
}

/// Makes room for just `additional` more elements.
pub(crate) fn reserve<T>(vector: &mut Vec<T>, additional: usize) -> Result<()> {
    vector.try_reserve_exact(additional).map_err(|_| too_large::<T>(additional))
}

/// Makes room for `additional` more elements, with a margin that keeps repeated growth cheap.
#[inline]
pub(crate) fn grow<T>(vector: &mut Vec<T>, additional: usize) -> Result<()> {
    let needed = vector.len().saturating_add(additional);
    vector.try_reserve(additional).map_err(|_| too_large::<T>(needed))
}

/// [`Vec::push`]
#[inline]
pub(crate) fn push<T>(vector: &mut Vec<T>, element: T) -> Result<()> {
    grow(vector, 1).map(|()| vector.push(element))
}

/// [`Vec::extend`]
pub(crate) fn extend<T>(vector: &mut Vec<T>, elements: impl IntoIterator<Item = T>) -> Result<()> {
    let mut elements = elements.into_iter();
    let (least, most) = elements.size_hint();
    grow(vector, least)?;
    if most.is_some_and(|most| most <= vector.capacity() - vector.len()) {
        vector.extend(elements);
        return Ok(());
    }
    elements.try_for_each(|element| push(vector, element))
}

/// [`Iterator::collect`]
pub(crate) fn collect<T>(elements: impl IntoIterator<Item = T>) -> Result<Vec<T>> {
    let mut vector = Vec::new();
    extend(&mut vector, elements).map(|()| vector)
}

/// [`slice::to_vec`]
pub(crate) fn copy<T: Copy>(elements: &[T]) -> Result<Vec<T>> {
    collect(elements.iter().copied())
}

/// [`copy`] of each of some rows.
pub(super) fn copy_rows<T: Copy>(rows: &[Vec<T>]) -> Result<Vec<Vec<T>>> {
    let mut copies = with_capacity(rows.len())?;
    rows.iter().try_for_each(|row| copy(row).map(|row| copies.push(row)))?;
    Ok(copies)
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
