//! Finding NVIDIA's driver, calling it, and putting its errors into words.
//!
//! The few functions are declared here and not taken from a crate of bindings. Those return an
//! enum, for which the codes of a newer driver are undefined behaviour, and may pick a stub.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::fmt::Display;
use std::ptr::null;
use std::sync::OnceLock;

use libloading::Library;

use super::params::Address;
use crate::{Error, Result};

/// The name by which XLA loads the driver, so that both get the same one. `libcuda.so` is for
/// linking, and is often the CUDA toolkit's stub.
const LIBRARY: &str = if cfg!(windows) { "nvcuda.dll" } else { "libcuda.so.1" };

/// A context, a stream, a module or a function.
pub(super) type Handle = *mut c_void;

/// A `CUresult`, which may be any number.
#[derive(Clone, Copy)]
#[must_use]
#[repr(transparent)]
pub(super) struct Status(c_uint);

const SUCCESS: c_uint = 0;
const STUB_LIBRARY: c_uint = 34;
const NO_BINARY_FOR_GPU: c_uint = 209;
const INVALID_PTX: c_uint = 218;
const UNSUPPORTED_PTX_VERSION: c_uint = 222;

/// The attribute of a device.
pub(super) const MULTIPROCESSOR_COUNT: c_uint = 16;

macro_rules! functions {
    ($($name:ident($($parameter:ty),+);)+) => {
        /// The driver's functions, as `cuda.h` has them.
        #[allow(non_snake_case)]
        pub(super) struct Driver {
            $(pub(super) $name: unsafe extern "C" fn($($parameter),+) -> Status,)+
            _library: Library,
        }

        impl Driver {
            fn load() -> Result<Self, libloading::Error> {
                // SAFETY: the driver's initialisers are sound, its functions have these types, and
                // they are kept no longer than the library.
                unsafe {
                    let library = Library::new(LIBRARY)?;
                    Ok(Self { $($name: *library.get(stringify!($name))?,)+ _library: library })
                }
            }
        }
    };
}

functions! {
    cuGetErrorName(Status, &mut *const c_char);
    cuGetErrorString(Status, &mut *const c_char);
    cuDriverGetVersion(&mut c_int);
    cuStreamGetCtx(Handle, &mut Handle);
    cuCtxPushCurrent_v2(Handle);
    cuCtxPopCurrent_v2(&mut Handle);
    cuCtxGetDevice(&mut c_int);
    cuDeviceGetAttribute(&mut c_int, c_uint, c_int);
    cuModuleLoadData(&mut Handle, *const u8);
    cuModuleGetFunction(&mut Handle, Handle, *const c_char);
    cuLaunchKernel(
        Handle, c_uint, c_uint, c_uint, c_uint, c_uint, c_uint, c_uint, Handle,
        *mut *mut c_void, *mut *mut c_void
    );
    cuMemsetD8Async(Address, u8, usize, Handle);
    cuMemcpyDtoDAsync_v2(Address, Address, usize, Handle);
}

impl Driver {
    /// Loads the driver, the first time that it is there.
    pub(super) fn get() -> Result<&'static Self> {
        static LOADED: OnceLock<Driver> = OnceLock::new();
        if let Some(driver) = LOADED.get() {
            return Ok(driver);
        }
        let driver = Self::load().map_err(|error| {
            let cause = std::error::Error::source(&error).unwrap_or(&error);
            Error::Device(format!(
                "cannot load libcuda: install NVIDIA's driver, or add its folder to LD_LIBRARY_PATH ({cause})"
            ))
        })?;
        Ok(LOADED.get_or_init(|| driver))
    }

    /// An error if the `status` says that the driver refused to do `action`.
    pub(super) fn check(&self, status: Status, action: impl Display) -> Result<()> {
        let hint = match status.0 {
            SUCCESS => return Ok(()),
            NO_BINARY_FOR_GPU | INVALID_PTX | UNSUPPORTED_PTX_VERSION => {
                ". The kernels need compute capability 7.5 and a driver for CUDA 12, or later; \
                 backend=\"jax\" works without them"
            }
            STUB_LIBRARY => ". Take the CUDA toolkit's stubs folder off LD_LIBRARY_PATH",
            _ => "",
        };
        let [name, cause] = [self.cuGetErrorName, self.cuGetErrorString].map(|describe| {
            let mut text = null();
            // SAFETY: the driver gives a C string, if it knows the code.
            unsafe {
                let known = describe(status, &mut text).0 == SUCCESS && !text.is_null();
                known.then(|| CStr::from_ptr(text).to_string_lossy().into_owned())
            }
        });
        let name = name.unwrap_or_else(|| format!("CUDA error {}", status.0));
        let cause = cause.as_deref().unwrap_or("no description");
        Err(Error::Device(format!("cannot {action}: {cause} ({name}){hint}")))
    }
}

/// The newest CUDA that the driver supports, as `(major, minor)`.
pub(crate) fn version() -> Result<(i32, i32)> {
    let (driver, mut version) = (Driver::get()?, 0);
    // SAFETY: the driver writes one integer.
    let status = unsafe { (driver.cuDriverGetVersion)(&mut version) };
    driver.check(status, "read the driver's version")?;
    Ok((version / 1000, version % 1000 / 10))
}
