//! Finding NVIDIA's driver, calling it, and putting its errors into words.
//!
//! cudarc gives the types, the constants and the signatures. The functions are looked up here, since
//! its loader may pick the toolkit's stub, and its `CUresult` is an enum, for which the codes of a
//! newer driver are undefined behaviour.

use std::ffi::{CStr, c_char, c_int, c_uchar, c_uint, c_void};
use std::fmt::Display;
use std::ptr::{null, null_mut, without_provenance_mut};
use std::sync::OnceLock;

use cudarc::driver::sys::{
    self, CUcontext, CUdevice, CUdevice_attribute, CUdeviceptr, CUfunction, CUjit_option, CUmodule,
    CUresult, CUstream,
};
use libloading::Library;

use crate::{Error, Result};

/// The name by which XLA loads the driver, so that both get the same one. `libcuda.so` is for
/// linking, and is often the CUDA toolkit's stub.
const LIBRARY: &str = if cfg!(windows) { "nvcuda.dll" } else { "libcuda.so.1" };

/// A [`CUresult`] that may be any number.
#[derive(Clone, Copy)]
#[must_use]
#[repr(transparent)]
pub(super) struct Status(c_uint);

const _: () = assert!(size_of::<Status>() == size_of::<CUresult>());

impl Status {
    fn is(self, code: CUresult) -> bool {
        self.0 == code as c_uint
    }
}

macro_rules! functions {
    ($($name:ident($($parameter:ty),+);)+) => {
        // The compiler checks each signature against cudarc's.
        $(const _: () = {
            #[allow(dead_code)]
            type Status = CUresult;
            let _: unsafe fn($($parameter),+) -> CUresult = sys::$name;
        };)+

        /// The driver's functions.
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
    cuGetErrorName(Status, *mut *const c_char);
    cuGetErrorString(Status, *mut *const c_char);
    cuDriverGetVersion(*mut c_int);
    cuStreamGetCtx(CUstream, *mut CUcontext);
    cuCtxPushCurrent_v2(CUcontext);
    cuCtxPopCurrent_v2(*mut CUcontext);
    cuCtxGetDevice(*mut CUdevice);
    cuDeviceGetAttribute(*mut c_int, CUdevice_attribute, CUdevice);
    cuModuleLoadDataEx(*mut CUmodule, *const c_void, c_uint, *mut CUjit_option, *mut *mut c_void);
    cuModuleGetFunction(*mut CUfunction, CUmodule, *const c_char);
    cuOccupancyMaxActiveBlocksPerMultiprocessor(*mut c_int, CUfunction, c_int, usize);
    cuLaunchKernel(
        CUfunction, c_uint, c_uint, c_uint, c_uint, c_uint, c_uint, c_uint, CUstream,
        *mut *mut c_void, *mut *mut c_void
    );
    cuMemsetD8Async(CUdeviceptr, c_uchar, usize, CUstream);
    cuMemcpyDtoDAsync_v2(CUdeviceptr, CUdeviceptr, usize, CUstream);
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

    /// Has the driver assemble `ptx` for the thread's context. An error has what the assembler said.
    pub(super) fn assemble(&self, ptx: &CStr, action: &str) -> Result<CUmodule> {
        use CUjit_option::{CU_JIT_ERROR_LOG_BUFFER, CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES};
        let (mut module, mut log) = (null_mut(), [0u8; 1024]);
        let mut options = [CU_JIT_ERROR_LOG_BUFFER, CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES];
        // The size is passed in place of a pointer. It leaves the last byte NUL.
        let mut values = [log.as_mut_ptr().cast(), without_provenance_mut(log.len() - 1)];
        // SAFETY: the text ends with a NUL, and each of the two options has its value.
        let status = unsafe {
            let (options, values) = (options.as_mut_ptr(), values.as_mut_ptr());
            (self.cuModuleLoadDataEx)(&mut module, ptx.as_ptr().cast(), 2, options, values)
        };
        let said = CStr::from_bytes_until_nul(&log).unwrap_or_default().to_string_lossy();
        match (self.check(status, action), said.trim()) {
            (Err(error), said) if !said.is_empty() => {
                Err(Error::Device(format!("{error}. The driver's assembler said: {said}")))
            }
            (outcome, _) => outcome.map(|()| module),
        }
    }

    /// An error if the `status` says that the driver refused to do `action`.
    pub(super) fn check(&self, status: Status, action: impl Display) -> Result<()> {
        use CUresult::*;
        const TOO_OLD: [CUresult; 3] = [
            CUDA_ERROR_NO_BINARY_FOR_GPU,
            CUDA_ERROR_INVALID_PTX,
            CUDA_ERROR_UNSUPPORTED_PTX_VERSION,
        ];

        if status.is(CUDA_SUCCESS) {
            return Ok(());
        }
        let hint = if TOO_OLD.into_iter().any(|code| status.is(code)) {
            ". The kernels need compute capability 7.5 and a driver for CUDA 12, or later; \
             backend=\"jax\" works without them"
        } else if status.is(CUDA_ERROR_STUB_LIBRARY) {
            ". Take the CUDA toolkit's stubs folder off LD_LIBRARY_PATH"
        } else {
            ""
        };
        let [name, cause] = [self.cuGetErrorName, self.cuGetErrorString].map(|describe| {
            let mut text = null();
            // SAFETY: the driver gives a C string, if it knows the code.
            unsafe {
                let known = describe(status, &mut text).is(CUDA_SUCCESS) && !text.is_null();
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
