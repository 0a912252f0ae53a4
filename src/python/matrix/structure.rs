//! Building, checking and searching compressed rows.
//!
//! Arrays cross as bytes. `wide` says that indices are `i64` and not `i32`.

use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

use crate::element::with_weight;
use crate::matrix::structure::{check_indptr, check_rows};
use crate::matrix::{self, SparseMatrix, memory, slots};
use crate::python::array::{Bytes, Given, Out, Shape, borrow, fill, give, give_csr, with_index};
use crate::python::interrupt::detached;
use crate::threads::interrupt::Pace;
use crate::{Dtype, Index, Threads};

/// Sorted `indptr`, `indices` and `data` of COO arrays, or of CSR arrays if `grouped`.
#[pyfunction]
pub fn compress<'py>(
    py: Python<'py>,
    shape: Shape,
    arrays: [Bytes<'py>; 3],
    grouped: bool,
    dtype: Dtype,
    wide: bool,
) -> PyResult<[Given<'py>; 3]> {
    with_weight!(dtype, W => with_index!(wide, I => {
        let (rows, cols) = (borrow::<I>(&arrays[0])?, borrow::<I>(&arrays[1])?);
        let data = borrow::<W>(&arrays[2])?;
        let matrix = detached(py, || match grouped {
            true => {
                let (indptr, indices) = (memory::copy(rows)?, memory::copy(cols)?);
                SparseMatrix::from_csr(shape, indptr, indices, memory::copy(data)?)
            }
            false => SparseMatrix::from_coo(shape, rows, cols, data),
        })?;
        give_csr(py, matrix)
    }))
}

/// Raises unless the rows are valid: sorted, or else in any order among `spare_slots`.
#[pyfunction]
pub fn check(
    py: Python<'_>,
    shape: Shape,
    indptr: Bytes,
    indices: Bytes,
    spare_slots: bool,
    wide: bool,
) -> PyResult<()> {
    with_index!(wide, I => {
        let (indptr, indices) = (borrow::<I>(&indptr)?, borrow::<I>(&indices)?);
        let check = if spare_slots { slots::check_slots } else { check_rows };
        detached(py, || check(shape, indptr, indices))
    })
}

/// The `indptr` and `indices` of the same synapses, sorted and followed by spare slots, and the
/// slot from which each came. Row `i` gets room for `room[i]` more synapses: just that, or with
/// a margin and none of its slots lost if `grow`.
#[pyfunction]
pub fn repack<'py>(
    py: Python<'py>,
    shape: Shape,
    arrays: [Bytes<'py>; 2],
    room: PyReadonlyArray1<'py, usize>,
    grow: bool,
    wide: bool,
) -> PyResult<[Given<'py>; 3]> {
    let room = room.as_slice()?;
    let capacity = |row: usize, slots: usize, synapses: usize| {
        let needed = synapses + room.get(row).map_or(0, |&room| room.min(shape.1));
        if grow { slots::grown(slots, needed) } else { needed }
    };
    with_index!(wide, I => {
        let (indptr, indices) = (borrow::<I>(&arrays[0])?, borrow::<I>(&arrays[1])?);
        check_indptr(shape, indptr, indices.len())?;
        let new = detached(py, || slots::repack(indptr, indices, shape.1, &capacity))?;
        Ok([give(py, new.indptr)?, give(py, new.indices)?, give(py, new.sources)?])
    })
}

/// Writes the `indptr`, `indices` and `slots` of the column index of sorted rows.
#[pyfunction]
pub fn index_columns(
    py: Python<'_>,
    shape: Shape,
    indptr: Bytes,
    indices: Bytes,
    mut out: [Out; 3],
    wide: bool,
) -> PyResult<()> {
    let threads = Threads::global()?;
    let [starts, rows, slots] = &mut out;
    with_index!(wide, I => {
        let (indptr, indices) = (borrow::<I>(&indptr)?, borrow::<I>(&indices)?);
        check_indptr(shape, indptr, indices.len())?;
        let nnz = indices.len();
        let out = [fill(starts, shape.1 + 1)?, fill(rows, nnz)?, fill(slots, nnz)?];
        detached(py, || matrix::columns::index_columns(indptr, indices, out, threads))?;
    });
    Ok(())
}

/// The slot of each `(row, col)`, or -1. Rows are bisected if they are `sorted`.
#[pyfunction]
pub fn find<'py>(
    py: Python<'py>,
    arrays: [Bytes<'py>; 4],
    sorted: bool,
    wide: bool,
) -> PyResult<Given<'py>> {
    with_index!(wide, I => {
        let [indptr, indices, rows, cols] = arrays.each_ref().map(borrow::<I>);
        let (indptr, indices, rows, cols) = (indptr?, indices?, rows?, cols?);
        let slot = |(row, col): (&I, &I)| {
            let &[start, end] = indptr.get(row.as_usize()..)?.first_chunk()?;
            let columns = indices.get(start.as_usize()..end.as_usize())?;
            Some(start + I::from_usize(slots::position(columns, *col, sorted)?))
        };
        // A row that is not sorted is searched from its start.
        let steps = if sorted { 16 } else { indices.len() / indptr.len().max(1) };
        let search = || {
            let (mut slots, mut pace) = (memory::with_capacity(rows.len())?, Pace::default());
            for request in rows.iter().zip(cols) {
                pace.step(steps)?;
                slots.push(slot(request).unwrap_or(-1));
            }
            Ok(slots)
        };
        give(py, detached(py, search)?)
    })
}
