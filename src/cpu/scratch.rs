//! Working memory that is reused from call to call, because fresh pages cost more than a kernel.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Range};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Mutex;

use bytemuck::Pod;

use crate::matrix::memory;
use crate::{Error, Result};

/// What a kernel allocated. Kernels have no other way to fail, so instead of returning results
/// they unwind to [`fallible`].
#[inline]
pub(crate) fn or_unwind<T>(allocated: Result<T>) -> T {
    allocated.unwrap_or_else(|error| resume_unwind(Box::new(error)))
}

/// Runs kernels, and returns the error of one that ran out of memory.
pub(super) fn fallible<T>(kernels: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(kernels)).unwrap_or_else(|cause| {
        Err(*cause.downcast::<Error>().unwrap_or_else(|panic| resume_unwind(panic)))
    })
}

/// As long as a cache line, but not aligned to one, which the allocator is slow to do.
type Line = [u8; 64];

/// The allocator is quick enough below this many lines.
const SMALL: usize = 64;
/// The most lines that stay in the pool: 256 MiB.
const KEPT: usize = 4 << 20;

/// Idle buffers, the oldest first.
static POOL: Mutex<Vec<Vec<Line>>> = Mutex::new(Vec::new());

/// A slice that starts on a cache line.
pub(super) struct Scratch<T> {
    lines: Vec<Line>,
    length: usize,
    element: PhantomData<T>,
}

impl<T: Pod> Scratch<T> {
    /// `length` elements of arbitrary value.
    pub(super) fn new(length: usize) -> Self {
        let needed = length.saturating_mul(size_of::<T>()).div_ceil(size_of::<Line>()) + 1;
        let reuse = || {
            let mut pool = POOL.lock().ok()?;
            let fitting =
                pool.iter().rposition(|idle| (needed..=2 * needed).contains(&idle.len()))?;
            Some(pool.remove(fitting))
        };
        let lines = or_unwind(match needed {
            ..SMALL => memory::collect(std::iter::repeat_n([0; 64], needed)),
            _ => reuse().map_or_else(|| memory::zeros(needed), Ok),
        });
        Self { lines, length, element: PhantomData }
    }

    pub(super) fn zeroed(length: usize) -> Self {
        let mut scratch = Self::new(length);
        bytemuck::fill_zeroes(&mut scratch);
        scratch
    }

    /// Where in `lines` the elements lie.
    fn bytes(&self) -> Range<usize> {
        let start = self.lines.as_ptr().addr().wrapping_neg() % size_of::<Line>();
        start..start + self.length * size_of::<T>()
    }
}

impl<T> Drop for Scratch<T> {
    fn drop(&mut self) {
        if self.lines.len() >= SMALL
            && let Ok(mut pool) = POOL.lock()
        {
            pool.push(std::mem::take(&mut self.lines));
            while pool.len() > 256 || pool.iter().map(Vec::len).sum::<usize>() > KEPT {
                pool.remove(0);
            }
        }
    }
}

impl<T: Pod> Deref for Scratch<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        bytemuck::cast_slice(&self.lines.as_flattened()[self.bytes()])
    }
}

impl<T: Pod> DerefMut for Scratch<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        let bytes = self.bytes();
        bytemuck::cast_slice_mut(&mut self.lines.as_flattened_mut()[bytes])
    }
}
