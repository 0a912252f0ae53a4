//! Copying between a caller's batch and a kernel's working layout.

use std::array::from_fn;

use ndarray::{ArrayView2, ArrayViewMut2};

use super::Simd;
use super::simd::{Isa, vectorized};
use crate::Weight;

/// `to = from`, for any two memory orders, widening or narrowing on the way.
pub(super) fn copy<S: Weight, D: Weight<Sum = S::Sum>>(
    simd: Simd,
    mut from: ArrayView2<'_, S>,
    mut to: ArrayViewMut2<'_, D>,
) {
    assert_eq!(from.dim(), to.dim());
    if to.nrows() > 1 && (to.ncols() == 1 || to.strides()[1] != 1) {
        from.swap_axes(0, 1);
        to.swap_axes(0, 1);
    }
    vectorized!(simd, |isa| {
        let done = if from.strides()[0] == 1 && to.strides()[1] == 1 {
            transpose_blocks(isa, from, to.view_mut())
        } else {
            (0, 0)
        };
        let whole_rows = if done.1 == to.ncols() { done.0 } else { 0 };
        for i in whole_rows..to.nrows() {
            let (from, mut to) = (from.row(i), to.row_mut(i));
            let start = if i < done.0 { done.1 } else { 0 };
            if let (Some(from), Some(to)) = (from.as_slice(), to.as_slice_mut()) {
                for (to, from) in to.iter_mut().zip(from) {
                    *to = D::narrow(from.widen());
                }
            } else {
                for j in start..to.len() {
                    to[j] = D::narrow(from[j].widen());
                }
            }
        }
    });
}

/// Copies the whole 8 × 8 blocks from contiguous columns to contiguous rows, and returns the
/// numbers of rows and columns that they cover.
#[inline(always)]
fn transpose_blocks<S: Weight, D: Weight<Sum = S::Sum>>(
    isa: impl Isa,
    from: ArrayView2<'_, S>,
    mut to: ArrayViewMut2<'_, D>,
) -> (usize, usize) {
    assert!(from.dim() == to.dim() && from.strides()[0] == 1 && to.strides()[1] == 1);
    let (rows, columns) = (to.nrows() / 8 * 8, to.ncols() / 8 * 8);
    let (column_stride, row_stride) = (from.strides()[1], to.strides()[0]);
    // Strips of 64 columns keep the half-read lines of `from` in the cache until their next use.
    for strip in (0..columns as isize).step_by(64) {
        for i in (0..rows as isize).step_by(8) {
            for j in (strip..(strip + 64).min(columns as isize)).step_by(8) {
                let mut block = [[S::Sum::default(); 8]; 8];
                for (k, column) in (j..).zip(&mut block) {
                    // SAFETY: rows `i..i + 8` of column `k` are in the view, and contiguous.
                    let given = unsafe {
                        from.as_ptr().offset(k * column_stride + i).cast::<[S; 8]>().read()
                    };
                    *column = from_fn(|lane| given[lane].widen());
                }
                for (k, row) in (i..).zip(isa.transpose(block)) {
                    let row: [D; 8] = from_fn(|lane| D::narrow(row[lane]));
                    // SAFETY: columns `j..j + 8` of row `k` are in the view, and contiguous.
                    unsafe {
                        to.as_mut_ptr().offset(k * row_stride + j).cast::<[D; 8]>().write(row)
                    };
                }
            }
        }
    }
    (rows, columns)
}
