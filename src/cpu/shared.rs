//! Weights that several threads change at once.

use std::cell::Cell;
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, Ordering::Relaxed};

use bytemuck::cast;

use crate::Weight;
use crate::cache::prefetch;

/// Threads own disjoint slots when the indices are valid, but they are not trusted to be.
/// Relaxed atomics make an overlap harmless, and compile to plain loads and stores.
#[derive(Clone, Copy)]
pub(super) struct Shared<'a, W>(&'a [Cell<W>]);

// SAFETY: the cells are only ever read and written atomically.
unsafe impl<W: Weight> Sync for Shared<'_, W> {}

impl<'a, W: Weight> Shared<'a, W> {
    pub(super) fn new(weights: &'a mut [W]) -> Self {
        assert!(weights.is_empty() || weights.as_ptr().addr().is_multiple_of(size_of::<W>()));
        Self(Cell::from_mut(weights).as_slice_of_cells())
    }

    /// Replaces the weight at `slot`, if there is one, with `change` of it.
    #[inline(always)]
    pub(super) fn modify(self, slot: usize, change: impl FnOnce(W) -> W) {
        let Some(cell) = self.0.get(slot) else { return };
        macro_rules! modify_as {
            ($Atomic:ty) => {{
                // SAFETY: the cell has the atomic's size, `new` checked that it is aligned to
                // that size, and nothing reaches it in any other way.
                let atomic = unsafe { <$Atomic>::from_ptr(cell.as_ptr().cast()) };
                atomic.store(cast(change(cast(atomic.load(Relaxed)))), Relaxed);
            }};
        }
        match size_of::<W>() {
            2 => modify_as!(AtomicU16),
            4 => modify_as!(AtomicU32),
            _ => modify_as!(AtomicU64),
        }
    }

    #[inline(always)]
    pub(super) fn prefetch(self, slot: usize) {
        prefetch(self.0, slot);
    }
}
