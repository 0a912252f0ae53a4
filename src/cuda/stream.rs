//! Enqueuing work on a stream that belongs to someone else.

use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::Arc;

use cudarc::driver::sys::CUstream;

pub(super) use super::modules::BLOCK;
use super::modules::{Context, Current, Function, Kernel};
use super::params::Zeros;
use super::region::Region;
use crate::Result;

pub(super) const WARP: usize = 32;

/// What an operator does when it is called.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Finds the device's context, loads the kernels that it would launch, and enqueues nothing.
    /// The stream must not be under capture.
    Load,
    /// Enters the context and enqueues the work, which is all that a capture is known to allow.
    Run,
}

/// How many blocks a launch could keep busy, along each of its two axes.
#[derive(Clone, Copy)]
pub(super) struct Grid(pub(super) usize, pub(super) usize);

impl Grid {
    pub(super) fn threads(count: usize) -> Self {
        Self(count.div_ceil(BLOCK), 1)
    }

    /// A block for each section of a list, and enough to clear `zeros` with a few stores each.
    pub(super) fn listing(sections: usize, zeros: Zeros) -> Self {
        Self(sections.max(zeros.count.div_ceil(4 * BLOCK)), 1)
    }

    /// `count` warps for each of `tiles`.
    pub(super) fn warps(count: usize, tiles: usize) -> Self {
        Self(count.div_ceil(BLOCK / WARP), tiles)
    }
}

/// A borrowed stream. Its context is the thread's until it is dropped, which restores the one before.
pub(crate) struct Stream {
    raw: CUstream,
    context: Arc<Context>,
    mode: Mode,
    _current: Current,
}

impl Stream {
    /// # Safety
    /// `raw` is a stream of the GPU with the ordinal `device`, and outlives the result.
    pub(crate) unsafe fn borrow(raw: CUstream, device: i32, mode: Mode) -> Result<Self> {
        let context = match mode {
            // SAFETY: by the caller's promise.
            Mode::Load => unsafe { Context::load(device, raw) }?,
            Mode::Run => Context::known(device)?,
        };
        Ok(Self { raw, _current: context.enter()?, context, mode })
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
        if self.mode == Mode::Load {
            return self.context.load_kernel(kernel);
        }
        // A block that had to wait for another's place would leave most of the GPU idle at the end,
        // so kernels stride over their work instead. Even a launch without work has a block, since
        // XLA rejects a capture with nothing in it.
        let Function { raw: function, resident_blocks: most } = self.context.function(&kernel)?;
        let y = y.clamp(1, most);
        let [x, y, block] = [x.clamp(1, most / y), y, BLOCK].map(|count| count as u32);
        let (driver, params) = (self.context.driver, params.as_mut_ptr());
        // SAFETY: by the caller's promise.
        let status = unsafe {
            (driver.cuLaunchKernel)(function, x, y, 1, block, 1, 1, 0, self.raw, params, null_mut())
        };
        driver.check(status, format_args!("launch the kernel {}", kernel.name))
    }

    /// Launches a kernel that does nothing, for a call that only orders others.
    pub(crate) fn idle(&self) -> Result<()> {
        // SAFETY: it takes nothing.
        unsafe { self.launch(Kernel::untyped("idle", "idle"), Grid(1, 1), &mut []) }
    }

    pub(super) fn clear(&self, region: Region) -> Result<()> {
        if self.mode == Mode::Load || region.bytes() == 0 {
            return Ok(());
        }
        let (driver, to) = (self.context.driver, region.address());
        // SAFETY: a region is device memory.
        let status = unsafe { (driver.cuMemsetD8Async)(to, 0, region.bytes(), self.raw) };
        driver.check(status, "clear device memory")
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
            let (driver, to, from) = (self.context.driver, copy.address(), region.address());
            // SAFETY: both regions are device memory of this size.
            let status = unsafe { (driver.cuMemcpyDtoDAsync_v2)(to, from, copy.bytes(), self.raw) };
            driver.check(status, "copy device memory")?;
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
