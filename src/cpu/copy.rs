//! This module copies a batch between the caller's memory order and type and those of a kernel.

use std::hint::black_box;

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
    vectorized!(simd.narrowed_if(size_of::<S>() == 8), |isa| {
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
                let mut block = [[S::default(); 8]; 8];
                for (k, column) in block.iter_mut().enumerate() {
                    let start = (j + k as isize) * column_stride + i;
                    // SAFETY: rows `i..i + 8` of this column are in the view, and contiguous.
                    *column = unsafe { from.as_ptr().offset(start).cast::<[S; 8]>().read() };
                }
                let block = convert(isa.transpose(convert(block, S::widen)), D::narrow);
                for (k, row) in block.into_iter().enumerate() {
                    let start = (i + k as isize) * row_stride + j;
                    // SAFETY: columns `j..j + 8` of this row are in the view, and contiguous.
                    unsafe { to.as_mut_ptr().offset(start).cast::<[D; 8]>().write(row) };
                }
            }
        }
    }
    (rows, columns)
}

/// Widens or narrows a block. LLVM would merge this loop with the shuffles of a transpose, into
/// scalar code; so it is left out if it does nothing, and otherwise kept apart by `black_box`.
#[inline(always)]
fn convert<S: Weight, D: Weight>(block: [[S; 8]; 8], each: impl Fn(S) -> D) -> [[D; 8]; 8] {
    if S::DTYPE == D::DTYPE {
        return bytemuck::cast(block);
    }
    let mut converted = [[D::default(); 8]; 8];
    for (to, from) in converted.as_flattened_mut().iter_mut().zip(black_box(&block).as_flattened())
    {
        *to = each(*from);
    }
    *black_box(&converted)
}
