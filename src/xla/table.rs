//! The C ABI: one exported function returns a table of all the handlers, for registering with XLA.
//!
//! `python/spikemat/include/spikemat.h` declares the same two structs for C, and says what may
//! change. The Python package registers its handlers from this table too.

use std::ffi::{CStr, CString, c_char};
use std::sync::LazyLock;

use super::{Handler, after, cpu, sys};

/// A handler, and how XLA must be told of it.
#[repr(C)]
pub struct NamedHandler {
    name: *const c_char,
    platform: *const c_char,
    /// The function, which serves all its stages.
    pub address: Handler,
    /// Bit `k` is set if it must be registered for XLA's execution stage `k`.
    pub stages: u32,
}

impl NamedHandler {
    /// The target of the custom call, such as `spikemat_product`.
    pub fn name(&self) -> &'static CStr {
        // SAFETY: `table` made it of a C string that is never freed.
        unsafe { CStr::from_ptr(self.name) }
    }

    /// XLA's name for the platform: `Host` or `CUDA`.
    pub fn platform(&self) -> &'static CStr {
        // SAFETY: `table` made it of a C string literal.
        unsafe { CStr::from_ptr(self.platform) }
    }
}

/// The handlers that this build of the library has.
#[repr(C)]
pub struct HandlerTable {
    /// It rises when the two structs or the product's call change incompatibly.
    pub abi_version: u32,
    count: usize,
    handlers: *const NamedHandler,
    /// The bytes of scratch that a product needs on a GPU, given its `inputs`, `outputs`, `entries`,
    /// `outer`, `inner`, `weight_size` and `binary`. It is `None` without the feature `cuda`.
    pub product_scratch:
        Option<extern "C" fn(usize, usize, usize, usize, usize, usize, bool) -> usize>,
}

// SAFETY: all that the table points to is immutable, and is never freed.
unsafe impl Send for HandlerTable {}
// SAFETY: likewise.
unsafe impl Sync for HandlerTable {}

impl HandlerTable {
    /// One for each target on each platform.
    pub fn handlers(&self) -> &'static [NamedHandler] {
        // SAFETY: `table` took both from a slice that is never freed.
        unsafe { std::slice::from_raw_parts(self.handlers, self.count) }
    }
}

/// Returns the table. It starts no thread, and does not load CUDA's driver.
#[unsafe(no_mangle)]
pub extern "C" fn spikemat_handler_table() -> &'static HandlerTable {
    static TABLE: LazyLock<HandlerTable> = LazyLock::new(table);
    &TABLE
}

fn table() -> HandlerTable {
    let mut all = Vec::new();
    let mut add = |platform: &'static CStr, stages, handlers: &[(&str, Handler)]| {
        for &(name, address) in handlers {
            let name = CString::new(format!("spikemat_{name}")).expect("a name has no NUL");
            let (name, platform) = (name.into_raw(), platform.as_ptr());
            all.push(NamedHandler { name, platform, address, stages });
        }
    };
    let execute = 1 << sys::XLA_FFI_ExecutionStage_EXECUTE;
    add(c"Host", execute, &cpu::HANDLERS);
    add(c"Host", execute, &[("after", after::after)]);
    // Only Python can share a monitor with compiled code.
    #[cfg(feature = "python")]
    add(c"Host", execute, &[("record", super::monitor::record)]);
    #[cfg(feature = "cuda")]
    add(c"CUDA", execute | 1 << sys::XLA_FFI_ExecutionStage_INITIALIZE, &super::gpu::HANDLERS);
    HandlerTable {
        abi_version: 1,
        count: all.len(),
        handlers: all.leak().as_ptr(),
        #[cfg(feature = "cuda")]
        product_scratch: Some(product_scratch),
        #[cfg(not(feature = "cuda"))]
        product_scratch: None,
    }
}

#[cfg(feature = "cuda")]
extern "C" fn product_scratch(
    inputs: usize,
    outputs: usize,
    entries: usize,
    outer: usize,
    inner: usize,
    weight_size: usize,
    binary: bool,
) -> usize {
    let arrivals = false;
    let shape = crate::cuda::Shape {
        inputs,
        outputs,
        entries,
        outer,
        inner,
        weight_size,
        binary,
        arrivals,
    };
    crate::cuda::scratch_bytes(Some(shape), &[])
}
