//! The arrays that a rule reads and changes. Only the width of their elements matters here.

use std::ops::Range;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering::Relaxed};

use bytemuck::{Pod, cast_slice, cast_slice_mut};

use crate::cache::prefetch;

/// Threads own disjoint slots when the indices are valid, but they are not trusted to be.
/// Relaxed atomics make an overlap harmless, and compile to plain loads and stores.
#[derive(Clone, Copy)]
pub(crate) enum SharedArray<'a> {
    U8(&'a [AtomicU8]),
    U16(&'a [AtomicU16]),
    U32(&'a [AtomicU32]),
    U64(&'a [AtomicU64]),
}

/// An element, and the lane of a register that holds its bits.
trait Element {
    type Lane: Pod + Default;
    fn get(&self) -> Self::Lane;
    fn set(&self, lane: Self::Lane);
}

macro_rules! element {
    ($($Atomic:ty => $Lane:ty),+) => {$(
        impl Element for $Atomic {
            type Lane = $Lane;
            #[inline(always)]
            fn get(&self) -> $Lane {
                self.load(Relaxed).into()
            }
            #[inline(always)]
            fn set(&self, lane: $Lane) {
                self.store(lane as _, Relaxed);
            }
        }
    )+};
}
element!(AtomicU8 => u32, AtomicU16 => u32, AtomicU32 => u32, AtomicU64 => u64);

macro_rules! with_elements {
    ($array:expr, |$elements:ident| $body:expr) => {
        match $array {
            SharedArray::U8($elements) => $body,
            SharedArray::U16($elements) => $body,
            SharedArray::U32($elements) => $body,
            SharedArray::U64($elements) => $body,
        }
    };
}

/// Where in a state the synapses of a lot lie.
#[derive(Clone, Copy)]
pub(super) enum Slots<'a> {
    Each(&'a [usize]),
    Runs(OwnRuns<'a>),
}

/// Runs of slots that belong to this thread, so that they can be copied without atomics.
#[derive(Clone, Copy)]
pub(super) struct OwnRuns<'a>(&'a [Range<usize>]);

impl<'a> OwnRuns<'a> {
    /// # Safety
    /// While the result lives, no other thread reads or writes these slots of an array that is
    /// stored to through it, nor writes those of one that is loaded through it.
    pub(super) unsafe fn new(runs: &'a [Range<usize>]) -> Self {
        Self(runs)
    }
}

impl SharedArray<'_> {
    /// # Safety
    /// `length` elements of `width` bytes lie at `start` for as long as the array is used, and
    /// change only through arrays. If a program stores to them, they may be written.
    pub(crate) unsafe fn new(start: *const u8, length: usize, width: usize) -> Self {
        let start = if length == 0 { std::ptr::dangling::<u64>().cast() } else { start };
        assert!(start.addr().is_multiple_of(width) && !start.is_null());
        // SAFETY: by the caller's promise, and an atomic is aligned to its size.
        unsafe {
            match width {
                1 => Self::U8(std::slice::from_raw_parts(start.cast(), length)),
                2 => Self::U16(std::slice::from_raw_parts(start.cast(), length)),
                4 => Self::U32(std::slice::from_raw_parts(start.cast(), length)),
                8 => Self::U64(std::slice::from_raw_parts(start.cast(), length)),
                _ => unreachable!("no element has {width} bytes"),
            }
        }
    }

    #[inline(always)]
    pub(super) fn prefetch(self, slots: impl IntoIterator<Item = usize>) {
        with_elements!(self, |elements| slots.into_iter().for_each(|k| prefetch(elements, k)));
    }

    /// Reads the elements at `indices`, and 0 where there is none.
    pub(super) fn look_up(self, indices: &[u32], to: &mut [u64]) {
        with_elements!(self, |elements| gather(elements, indices, |k| k as usize, to));
    }

    pub(super) fn load(self, slots: Slots<'_>, to: &mut [u64]) {
        with_elements!(self, |elements| load(elements, slots, to));
    }

    pub(super) fn store(self, slots: Slots<'_>, from: &[u64]) {
        with_elements!(self, |elements| store(elements, slots, from));
    }
}

#[inline(always)]
fn gather<E: Element, K: Copy>(
    elements: &[E],
    indices: &[K],
    widen: impl Fn(K) -> usize,
    to: &mut [u64],
) {
    let get = |index| elements.get(widen(index)).map(E::get).unwrap_or_default();
    let (lots, rest) = indices.as_chunks::<4>();
    let (lanes, last) = cast_slice_mut(to)[..indices.len()].as_chunks_mut::<4>();
    for (lanes, &indices) in lanes.iter_mut().zip(lots) {
        for k in 0..4 {
            lanes[k] = get(indices[k]);
        }
    }
    last.iter_mut().zip(rest).for_each(|(lane, &index)| *lane = get(index));
}

fn load<E: Element>(elements: &[E], slots: Slots<'_>, to: &mut [u64]) {
    let (runs, mut lanes) = match slots {
        Slots::Each(slots) => return gather(elements, slots, |k| k, to),
        Slots::Runs(OwnRuns(runs)) => (runs, cast_slice_mut::<_, E::Lane>(to)),
    };
    for run in runs {
        let (from, to) = (&elements[run.clone()], lanes.split_off_mut(..run.len()).expect(FITS));
        if size_of::<E>() == size_of::<E::Lane>() {
            // SAFETY: both have this many bytes, and the run is this thread's own.
            unsafe { to.as_mut_ptr().copy_from_nonoverlapping(from.as_ptr().cast(), to.len()) };
        } else {
            to.iter_mut().zip(from).for_each(|(lane, element)| *lane = element.get());
        }
    }
}

fn store<E: Element>(elements: &[E], slots: Slots<'_>, from: &[u64]) {
    let mut lanes: &[E::Lane] = cast_slice(from);
    match slots {
        Slots::Each(slots) => {
            for (&slot, &lane) in slots.iter().zip(lanes) {
                elements.get(slot).inspect(|element| element.set(lane));
            }
        }
        Slots::Runs(OwnRuns(runs)) => {
            for run in runs {
                let (to, from) =
                    (&elements[run.clone()], lanes.split_off(..run.len()).expect(FITS));
                if size_of::<E>() == size_of::<E::Lane>() {
                    let start = to.as_ptr().cast_mut().cast::<E::Lane>();
                    // SAFETY: as in `load`, and atomics may change behind a shared reference.
                    unsafe { start.copy_from_nonoverlapping(from.as_ptr(), from.len()) };
                } else {
                    to.iter().zip(from).for_each(|(element, &lane)| element.set(lane));
                }
            }
        }
    }
}

const FITS: &str = "a register has a lane for each synapse of a lot";
