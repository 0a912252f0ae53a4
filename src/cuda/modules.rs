//! The embedded PTX, and what the context of each GPU has loaded of it.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ffi::{CString, c_int};
use std::fmt::Display;
use std::ptr::null_mut;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};

use cudarc::driver::sys::CUdevice_attribute::CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT as MULTIPROCESSOR_COUNT;
use cudarc::driver::sys::{CUcontext, CUfunction, CUmodule, CUstream};

use super::driver::Driver;
use super::rule::RuleSource;
use crate::{Dtype, Error, Result};

/// The threads in a block, as in `kernels/warp.cuh`.
pub(super) const BLOCK: usize = 256;

/// The name of each file in `kernels/ptx`, and its text.
const PTX: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/ptx.rs"));

/// A kernel for some types. Each is `None` if the kernel's source does not depend on it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Kernel {
    /// The file in `kernels/`, without `.cu`.
    pub(super) source: &'static str,
    pub(super) name: &'static str,
    pub(super) weight: Option<Dtype>,
    /// Whether indices are `i64` rather than `i32`.
    pub(super) wide: Option<bool>,
    /// The learning rule that goes into it.
    pub(super) rule: Option<RuleSource>,
}

/// A kernel that has been loaded.
#[derive(Clone, Copy)]
pub(super) struct Function {
    pub(super) raw: CUfunction,
    /// How many of its blocks the whole GPU runs at once, which its registers limit.
    pub(super) resident_blocks: usize,
}

impl Kernel {
    pub(super) fn untyped(source: &'static str, name: &'static str) -> Self {
        Self { source, name, weight: None, wide: None, rule: None }
    }

    pub(super) fn by_index(source: &'static str, name: &'static str, wide: bool) -> Self {
        Self { wide: Some(wide), ..Self::untyped(source, name) }
    }

    /// The PTX of its module.
    fn ptx(&self) -> Result<CString> {
        let file = self.file();
        let &(_, text) = PTX.iter().find(|(name, _)| *name == file).expect("all PTX is embedded");
        let text = self.rule.as_ref().map_or_else(|| Ok(text.into()), |rule| rule.splice(text))?;
        Ok(CString::new(text).expect("PTX has no NUL"))
    }

    /// The name of its PTX file.
    fn file(&self) -> String {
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

/// What is known of one GPU's context. XLA keeps one for each device until the process ends, so
/// nothing is ever unloaded.
pub(super) struct Context {
    pub(super) driver: &'static Driver,
    multiprocessors: usize,
    raw: CUcontext,
    loaded: Mutex<Loaded>,
}

#[derive(Default)]
struct Loaded {
    modules: HashMap<(String, Option<RuleSource>), CUmodule>,
    functions: HashMap<Kernel, Function>,
}

// SAFETY: the driver's handles may be used on any thread.
unsafe impl Send for Context {}
// SAFETY: the same, and all that changes is behind the lock.
unsafe impl Sync for Context {}

/// The contexts, by the ordinal of their device.
static CONTEXTS: LazyLock<Mutex<HashMap<i32, Arc<Context>>>> = LazyLock::new(Mutex::default);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The error for something that could now be found out only by a call that a capture may forbid.
fn uninitialised(missing: impl Display) -> Error {
    Error::Device(format!("XLA ran a call before initialising it, so {missing} is not loaded"))
}

/// A context that is this thread's until this is dropped, which restores the one before.
pub(super) struct Current(&'static Driver);

impl Current {
    fn push(driver: &'static Driver, context: CUcontext) -> Result<Self> {
        // SAFETY: the driver gave this context, and XLA never destroys it.
        let status = unsafe { (driver.cuCtxPushCurrent_v2)(context) };
        driver.check(status, "enter the stream's context").map(|()| Self(driver))
    }
}

impl Drop for Current {
    fn drop(&mut self) {
        // SAFETY: this undoes the push, on the same thread.
        let _ = unsafe { (self.0.cuCtxPopCurrent_v2)(&mut null_mut()) };
    }
}

impl Context {
    /// The context of `device`, if it has been loaded. This does not call the driver.
    pub(super) fn known(device: i32) -> Result<Arc<Self>> {
        let known = lock(&CONTEXTS).get(&device).cloned();
        known.ok_or_else(|| uninitialised(format_args!("the context of GPU {device}")))
    }

    /// The context of `device`, which the driver is asked for the first time.
    ///
    /// # Safety
    /// `stream` is a stream of that device.
    pub(super) unsafe fn load(device: i32, stream: CUstream) -> Result<Arc<Self>> {
        let mut all = lock(&CONTEXTS);
        if let Some(known) = all.get(&device) {
            return Ok(known.clone());
        }
        let (driver, mut raw, mut gpu, mut count) = (Driver::get()?, null_mut(), 0, 0);
        // SAFETY: by the caller's promise.
        let status = unsafe { (driver.cuStreamGetCtx)(stream, &mut raw) };
        driver.check(status, "find the stream's context")?;
        let _current = Current::push(driver, raw)?;
        let check = |status| driver.check(status, "query the GPU");
        // SAFETY: the driver writes one device, which is then asked about.
        unsafe {
            check((driver.cuCtxGetDevice)(&mut gpu))?;
            check((driver.cuDeviceGetAttribute)(&mut count, MULTIPROCESSOR_COUNT, gpu))?;
        }
        let context =
            Self { driver, multiprocessors: count as usize, raw, loaded: Mutex::default() };
        Ok(all.entry(device).or_insert(Arc::new(context)).clone())
    }

    /// Makes it this thread's. With several devices, the thread may be in another's.
    pub(super) fn enter(&self) -> Result<Current> {
        Current::push(self.driver, self.raw)
    }

    /// A kernel that has been loaded. This does not call the driver.
    pub(super) fn function(&self, kernel: &Kernel) -> Result<Function> {
        let known = lock(&self.loaded).functions.get(kernel).copied();
        known.ok_or_else(|| uninitialised(format_args!("the kernel {}", kernel.name)))
    }

    /// Loads a kernel, and its module, unless that has been done. This must be the thread's context.
    pub(super) fn load_kernel(&self, kernel: Kernel) -> Result<()> {
        let mut loaded = lock(&self.loaded);
        if loaded.functions.contains_key(&kernel) {
            return Ok(());
        }
        let (driver, file) = (self.driver, kernel.file());
        let action = match kernel.rule {
            Some(_) => "load the kernel of a learning rule".into(),
            None => format!("load the kernel {} of {file}", kernel.name),
        };
        let module = match loaded.modules.entry((file, kernel.rule.clone())) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(place) => *place.insert(driver.assemble(&kernel.ptx()?, &action)?),
        };
        let name = CString::new(kernel.name).expect("a kernel's name has no NUL");
        let (mut raw, mut blocks) = (null_mut(), 0);
        // SAFETY: the module stays loaded. The driver writes a function, which is then asked about.
        unsafe {
            driver.check((driver.cuModuleGetFunction)(&mut raw, module, name.as_ptr()), &action)?;
            let occupancy = driver.cuOccupancyMaxActiveBlocksPerMultiprocessor;
            driver.check(occupancy(&mut blocks, raw, BLOCK as c_int, 0), &action)?;
        }
        let resident_blocks = (self.multiprocessors * blocks as usize).max(1);
        loaded.functions.insert(kernel, Function { raw, resident_blocks });
        Ok(())
    }
}
