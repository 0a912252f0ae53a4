//! This module lets several threads change the elements of one array, such as the weights.
//!
//! Threads own disjoint slots when the indices are valid, but indices are not trusted. Relaxed
//! atomics make an overlap harmless, and compile to plain loads and stores.

use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering::Relaxed};

use bytemuck::{Pod, cast};

/// A `T` of 1, 2, 4 or 8 bytes that is aligned to its size.
#[repr(transparent)]
pub(crate) struct SharedCell<T>(UnsafeCell<T>);

// SAFETY: safe code can read and write the cell only atomically.
unsafe impl<T: Pod> Sync for SharedCell<T> {}

/// Evaluates `$body` with `$atomic` the atomic integer that has the bits of a `SharedCell<T>`.
macro_rules! with_atomic {
    ($shared:ident, |$atomic:ident| $body:expr) => {
        with_atomic!($shared, $atomic, $body, AtomicU8, AtomicU16, AtomicU32, AtomicU64)
    };
    ($shared:ident, $atomic:ident, $body:expr, $($Atomic:ty),+) => {
        $(if const { size_of::<T>() == size_of::<$Atomic>() } {
            // SAFETY: the cell has the atomic's size, and `from_raw` checked its alignment.
            let $atomic = unsafe { <$Atomic>::from_ptr($shared.0.get().cast()) };
            $body
        } else)+ { unreachable!("no atomic has this size") }
    };
}

impl<T: Pod> SharedCell<T> {
    pub(super) fn slice(elements: &mut [T]) -> &[Self] {
        // SAFETY: the result holds the only borrow of the elements.
        unsafe { Self::from_raw(elements.as_mut_ptr().cast(), elements.len()) }
    }

    /// # Safety
    /// `length` elements lie at `start` for as long as the result is used, and change only through
    /// `SharedCell`. If any is set, they may be written.
    pub(super) unsafe fn from_raw<'a>(start: *const u8, length: usize) -> &'a [Self] {
        let start = if length == 0 { std::ptr::dangling::<u64>().cast() } else { start };
        assert!(start.addr().is_multiple_of(size_of::<T>()) && !start.is_null());
        // SAFETY: by the caller's promise.
        unsafe { std::slice::from_raw_parts(start.cast(), length) }
    }

    /// The elements themselves, which vector instructions can change.
    ///
    /// # Safety
    /// They may be written, and nothing else reads or writes them while the result is used.
    #[inline(always)]
    #[allow(clippy::mut_from_ref)]
    pub(super) unsafe fn unshared(cells: &[Self]) -> &mut [T] {
        // SAFETY: a cell is an `UnsafeCell<T>`, and the caller promises the only access to it.
        unsafe { std::slice::from_raw_parts_mut(cells.as_ptr().cast_mut().cast(), cells.len()) }
    }

    #[inline(always)]
    pub(super) fn get(&self) -> T {
        with_atomic!(self, |atomic| cast(atomic.load(Relaxed)))
    }

    #[inline(always)]
    pub(super) fn set(&self, value: T) {
        with_atomic!(self, |atomic| atomic.store(cast(value), Relaxed))
    }
}
