//! Enqueuing work on a stream that belongs to someone else.

use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::Arc;

use cudarc::driver::{result, sys};

use super::driver::{self, failed};
use super::modules::{Context, Kernel};
use super::region::Region;
use crate::Result;

pub(super) const WARP: usize = 32;
/// The threads in a block, as in `kernels/warp.cuh`.
pub(super) const BLOCK: usize = 256;
/// Enough blocks to fill a multiprocessor. Beyond that, kernels stride over their work.
const BLOCKS_PER_MULTIPROCESSOR: usize = 8;

/// What an operator does when it is called.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Loads the kernels that it would launch, and enqueues nothing. Loading may wait for the
    /// device, so it is best done before the stream is captured.
    Load,
    Run,
}

/// How many blocks a launch could keep busy, along each of its two axes.
#[derive(Clone, Copy)]
pub(super) struct Grid(pub(super) usize, pub(super) usize);

impl Grid {
    pub(super) fn threads(count: usize) -> Self {
        Self(count.div_ceil(BLOCK), 1)
    }

    /// `count` warps for each of `tiles`.
    pub(super) fn warps(count: usize, tiles: usize) -> Self {
        Self(count.div_ceil(BLOCK / WARP), tiles)
    }
}

/// A borrowed stream. Its context is the thread's until it is dropped, which restores the one before.
pub(crate) struct Stream {
    raw: sys::CUstream,
    context: Arc<Context>,
    mode: Mode,
    _current: Current,
}

struct Current;

impl Drop for Current {
    fn drop(&mut self) {
        // SAFETY: this undoes the push in `Stream::borrow`, on the same thread.
        unsafe { sys::cuCtxPopCurrent_v2(&mut null_mut()) };
    }
}

impl Stream {
    /// # Safety
    /// `raw` is a `CUstream` that outlives the result.
    pub(crate) unsafe fn borrow(raw: *mut c_void, mode: Mode) -> Result<Self> {
        driver::require()?;
        let (raw, mut context) = (raw.cast(), null_mut());
        // SAFETY: by the caller's promise. With several devices, the thread's context need not be
        // the stream's.
        let entered = unsafe {
            sys::cuStreamGetCtx(raw, &mut context)
                .result()
                .and_then(|()| sys::cuCtxPushCurrent_v2(context).result())
        };
        entered.map_err(|error| failed("enter the stream's context", error))?;
        let _current = Current;
        Ok(Self { raw, context: Context::of(context)?, mode, _current })
    }

    /// Use [`launch!`] instead.
    ///
    /// # Safety
    /// `params` point to what the kernel takes, which describes memory of this device truly.
    pub(super) unsafe fn launch(
        &self,
        kernel: Kernel,
        Grid(x, y): Grid,
        params: &mut [*mut c_void],
    ) -> Result<()> {
        let function = self.context.function(kernel)?;
        if self.mode == Mode::Load {
            return Ok(());
        }
        // Even a launch without work has a block, since XLA rejects a capture with nothing in it.
        let most = self.context.multiprocessors * BLOCKS_PER_MULTIPROCESSOR;
        let y = y.clamp(1, most);
        let (grid, block) = ((x.clamp(1, most / y) as u32, y as u32, 1), (BLOCK as u32, 1, 1));
        // SAFETY: by the caller's promise.
        unsafe { result::launch_kernel(function, grid, block, 0, self.raw, params) }
            .map_err(|error| failed(&format!("launch the kernel {}", kernel.name), error))
    }

    pub(super) fn clear(&self, region: Region) -> Result<()> {
        if self.mode == Mode::Load || region.bytes() == 0 {
            return Ok(());
        }
        // SAFETY: a region is device memory.
        unsafe { result::memset_d8_async(region.address(), 0, region.bytes(), self.raw) }
            .map_err(|error| failed("clear device memory", error))
    }

    /// `region`, or a copy of it in `spare` if it shares memory with `changing`. XLA may pass one
    /// buffer both as the operand that changes in place and as another.
    pub(super) fn apart(
        &self,
        region: Region,
        changing: Region,
        spare: &mut Region,
    ) -> Result<Region> {
        if !region.overlaps(changing) {
            return Ok(region);
        }
        let copy = spare.take(region.bytes())?;
        if self.mode == Mode::Run {
            // SAFETY: both regions are device memory of this size.
            unsafe {
                result::memcpy_dtod_async(copy.address(), region.address(), copy.bytes(), self.raw)
            }
            .map_err(|error| failed("copy device memory", error))?;
        }
        Ok(copy)
    }
}

/// `launch!(stream, kernel, grid, params…)`, which is unsafe as [`Stream::launch`] is.
macro_rules! launch {
    ($stream:expr, $kernel:expr, $grid:expr, $($param:expr),+ $(,)?) => {
        $stream.launch($kernel, $grid, &mut [$($crate::cuda::params::erase(&$param)),+])
    };
}
pub(super) use launch;
