//! Finding NVIDIA's driver, and putting its errors into words.

use std::ffi::CStr;
use std::sync::atomic::{AtomicBool, Ordering};

use cudarc::driver::{DriverError, sys};

use crate::{Error, Result};

/// Must come before any call of cudarc's, which panics if there is no driver.
pub(super) fn require() -> Result<()> {
    static FOUND: AtomicBool = AtomicBool::new(false);
    // SAFETY: this loads the system's libcuda, whose initialisers are sound.
    if FOUND.load(Ordering::Relaxed) || unsafe { sys::is_culib_present() } {
        FOUND.store(true, Ordering::Relaxed);
        return Ok(());
    }
    Err(Error::Device(
        "cannot load libcuda: install NVIDIA's driver, or add its folder to LD_LIBRARY_PATH".into(),
    ))
}

/// The newest CUDA that the driver supports, as `(major, minor)`.
pub(crate) fn version() -> Result<(i32, i32)> {
    require()?;
    let mut version = 0;
    // SAFETY: the driver writes one integer.
    let status = unsafe { sys::cuDriverGetVersion(&mut version) };
    status.result().map_err(|error| failed("read the driver's version", error))?;
    Ok((version / 1000, version % 1000 / 10))
}

/// The error for when the driver refuses to do `action`.
pub(super) fn failed(action: &str, error: DriverError) -> Error {
    use sys::CUresult::*;
    let hint = match error.0 {
        CUDA_ERROR_INVALID_PTX
        | CUDA_ERROR_NO_BINARY_FOR_GPU
        | CUDA_ERROR_UNSUPPORTED_PTX_VERSION => {
            ". The kernels need compute capability 7.5 and a driver for CUDA 12, or later; \
             backend=\"jax\" works without them"
        }
        CUDA_ERROR_STUB_LIBRARY => ". Take the CUDA toolkit's stubs folder off LD_LIBRARY_PATH",
        _ => "",
    };
    let cause = error.error_string().map_or("no description".into(), CStr::to_string_lossy);
    Error::Device(format!("cannot {action}: {cause} ({:?}){hint}", error.0))
}
