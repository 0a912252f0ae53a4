//! The embedded PTX, and what each context has loaded of it.

use std::collections::HashMap;
use std::ffi::CString;
use std::ptr::null_mut;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use cudarc::driver::sys::CUdevice_attribute::CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT as MULTIPROCESSOR_COUNT;
use cudarc::driver::sys::{CUcontext, CUfunction, CUmodule};

use super::driver::Driver;
use crate::{Dtype, Result};

/// The name of each file in `kernels/ptx`, and its text with a NUL at the end.
const PTX: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/ptx.rs"));

/// A kernel for some types. Each is `None` if the kernel's source does not depend on it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Kernel {
    /// The file in `kernels/`, without `.cu`.
    pub(super) source: &'static str,
    pub(super) name: &'static str,
    pub(super) weight: Option<Dtype>,
    /// Whether indices are `i64` rather than `i32`.
    pub(super) wide: Option<bool>,
}

impl Kernel {
    /// The name of its PTX file.
    fn file(self) -> String {
        let weight = self.weight.map_or("", |dtype| match dtype {
            Dtype::F16 => ".f16",
            Dtype::Bf16 => ".bf16",
            Dtype::F32 => ".f32",
            Dtype::F64 => ".f64",
        });
        let index = self.wide.map_or("", |wide| if wide { ".i64" } else { ".i32" });
        format!("{}{weight}{index}", self.source)
    }
}

/// What is known of one context. XLA keeps a context for each device until the process ends, so
/// nothing is ever unloaded.
pub(super) struct Context {
    pub(super) driver: &'static Driver,
    pub(super) multiprocessors: usize,
    loaded: Mutex<Loaded>,
}

#[derive(Default)]
struct Loaded {
    modules: HashMap<String, CUmodule>,
    functions: HashMap<Kernel, CUfunction>,
}

// SAFETY: the driver's handles may be used on any thread.
unsafe impl Send for Loaded {}

impl Context {
    /// The entry for `current`, which must be this thread's context.
    pub(super) fn of(driver: &'static Driver, current: CUcontext) -> Result<Arc<Self>> {
        static ALL: LazyLock<Mutex<HashMap<usize, Arc<Context>>>> = LazyLock::new(Mutex::default);
        let mut all = ALL.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = all.get(&current.addr()) {
            return Ok(known.clone());
        }
        let (mut gpu, mut count) = (0, 0);
        let check = |status| driver.check(status, "query the GPU");
        // SAFETY: the driver writes one device, which is then asked about.
        unsafe {
            check((driver.cuCtxGetDevice)(&mut gpu))?;
            check((driver.cuDeviceGetAttribute)(&mut count, MULTIPROCESSOR_COUNT, gpu))?;
        }
        let context =
            Arc::new(Self { driver, multiprocessors: count as usize, loaded: Mutex::default() });
        Ok(all.entry(current.addr()).or_insert(context).clone())
    }

    /// Finds a kernel, and loads its module if need be. This must be the thread's context.
    pub(super) fn function(&self, kernel: Kernel) -> Result<CUfunction> {
        let mut loaded = self.loaded.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(&function) = loaded.functions.get(&kernel) {
            return Ok(function);
        }
        let (driver, file) = (self.driver, kernel.file());
        let (mut module, mut function) = (null_mut(), null_mut());
        let action = format!("load the kernel {} of {file}", kernel.name);
        if !loaded.modules.contains_key(&file) {
            let (_, text) =
                PTX.iter().find(|(name, _)| *name == file).expect("all PTX is embedded");
            // SAFETY: the text ends with a NUL.
            let status = unsafe { (driver.cuModuleLoadData)(&mut module, text.as_ptr().cast()) };
            driver.check(status, &action)?;
            loaded.modules.insert(file.clone(), module);
        }
        let name = CString::new(kernel.name).expect("a kernel's name has no NUL");
        // SAFETY: the module stays loaded.
        let status = unsafe {
            (driver.cuModuleGetFunction)(&mut function, loaded.modules[&file], name.as_ptr())
        };
        driver.check(status, &action)?;
        Ok(*loaded.functions.entry(kernel).or_insert(function))
    }
}
