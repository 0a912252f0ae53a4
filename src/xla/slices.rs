//! Turns XLA's buffers into the slices that the CPU's kernels take.
//!
//! XLA may pass one buffer both as an operand that changes in place and as another that is only
//! read. Rust allows no such pair of slices, so [`read_apart`] then reads from a copy.

use std::borrow::Cow;

use bytemuck::Pod;

use super::frame::{Buffer, Memory};
use crate::cpu::or_unwind;
use crate::matrix::memory;

/// Where the elements start, after checking that they can be seen as `T`.
#[inline(always)]
fn start<T: Pod>(buffer: Buffer<'_>) -> *mut T {
    let start = if buffer.len() == 0 {
        std::ptr::dangling_mut()
    } else {
        buffer.start(Memory::Host).cast::<T>()
    };
    assert!(size_of::<T>() == buffer.width() && start.is_aligned() && !start.is_null());
    start
}

#[inline(always)]
pub(super) fn read<T: Pod>(buffer: Buffer<'_>) -> &[T] {
    // SAFETY: `start` checked that this is the host's memory, and a buffer has its length there.
    // Any bits are a `T`. Callers of `write` promise not to change it while it is read.
    unsafe { std::slice::from_raw_parts(start(buffer), buffer.len()) }
}

/// Reads `buffer`, from a copy if XLA passed the same memory for the in-place operand `changing`.
#[inline(always)]
pub(super) fn read_apart<'a, T: Pod>(buffer: Buffer<'a>, changing: Buffer<'_>) -> Cow<'a, [T]> {
    read_apart_from_all(buffer, &[changing])
}

/// [`read_apart`] for a call that changes several operands.
#[inline(always)]
pub(super) fn read_apart_from_all<'a, T: Pod>(
    buffer: Buffer<'a>,
    changing: &[Buffer<'_>],
) -> Cow<'a, [T]> {
    if changing.iter().any(|&other| buffer.overlaps(other)) {
        copy(read(buffer)).into()
    } else {
        read(buffer).into()
    }
}

#[cold]
fn copy<T: Pod>(elements: &[T]) -> Vec<T> {
    or_unwind(memory::copy(elements))
}

/// # Safety
/// `buffer` is a result, and no other slice of its memory is used while this one is.
#[inline(always)]
pub(super) unsafe fn write<T: Pod>(buffer: Buffer<'_>) -> &mut [T] {
    // SAFETY: as in `read`, and by the caller's promise.
    unsafe { std::slice::from_raw_parts_mut(start(buffer), buffer.len()) }
}
