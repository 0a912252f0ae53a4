//! The driver's functions. There is none that waits, allocates or reads device memory: to call one
//! is to fail with a missing symbol.
//!
//! A context is a number other than 0, and has one stream with the same number. Work is always
//! captured, and runs once its handler has returned.
#![allow(non_snake_case)]

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char};
use std::ptr::null;

use crate::assembler;
use crate::control::{settings, string};
use crate::memory::{Memory, Use};
use crate::ptx::{self, Kernel};
use crate::traffic::{SECTOR, Traffic};
use crate::{Result, machine};

type Status = u32;
const SUCCESS: Status = 0;
const INVALID_VALUE: Status = 1;
const INVALID_CONTEXT: Status = 201;
const INVALID_PTX: Status = 218;
const NOT_FOUND: Status = 500;
const CAPTURE_UNSUPPORTED: Status = 900;
const LAST: Status = 999;

/// The calls that a capturing thread is known to be allowed. The first three are what a capture
/// records. The others change only the thread's own stack of contexts, as XLA and NVIDIA's CCCL do
/// around each launch. The manual is silent on most queries, and some drivers refuse them.
const IN_CAPTURE: [&str; 5] = [
    "cuLaunchKernel",
    "cuMemsetD8Async",
    "cuMemcpyDtoDAsync",
    "cuCtxPushCurrent",
    "cuCtxPopCurrent",
];

/// So few that small problems make the kernels stride.
const MULTIPROCESSORS: i32 = 1;
/// The blocks that fit on one, if the registers of a kernel are not known.
const RESIDENT_BLOCKS: u32 = 8;
/// The most bytes of parameters that a launch takes.
const PARAMETER_BYTES: usize = 4096;

struct Function {
    context: usize,
    kernel: Kernel,
    /// How many registers a thread takes, if an assembler has told.
    registers: Option<u32>,
}

struct Module(Vec<Function>);

pub enum Work {
    Launch { kernel: &'static Kernel, grid: [u32; 2], block_size: u32, params: Vec<u8> },
    Fill { to: u64, value: u8, size: usize },
    Copy { to: u64, from: u64, size: usize },
}

impl Work {
    pub fn run(&self, memory: &mut Memory) -> Result<()> {
        let counting = settings().counting.is_some();
        let pass = |size: usize| (size as u64).div_ceil(SECTOR);
        let (name, counts) = match *self {
            Self::Launch { kernel, grid, block_size, ref params } => {
                let mut traffic = Traffic::new(kernel.code.len());
                let counter = counting.then_some(&mut traffic);
                machine::run(kernel, grid, block_size, params, memory, counter)?;
                let Traffic { sectors, atomic, requests, lanes, .. } = traffic;
                let (blocks, warps) = (u64::from(grid[0] * grid[1]), traffic.writes.values());
                let (busy, rounds) = (warps.len() as u64, warps.max().copied().unwrap_or(0));
                (kernel.name.as_str(), vec![sectors, atomic, requests, lanes, blocks, busy, rounds])
            }
            Self::Fill { to, value, size } => {
                memory.bytes(to, size, Use::Write)?.fill(value);
                ("memset", vec![pass(size)])
            }
            Self::Copy { to, from, size } => {
                let bytes = memory.bytes(from, size, Use::Read)?.to_vec();
                memory.bytes(to, size, Use::Write)?.copy_from_slice(&bytes);
                ("memcpy", vec![2 * pass(size)])
            }
        };
        if counting {
            let names = ["sectors", "atomic", "requests", "lanes", "blocks", "busy", "rounds"];
            let named = names.into_iter().zip(counts);
            settings().log.extend(named.map(|(what, count)| format!("{what} {name} {count}")));
        }
        Ok(())
    }
}

/// What the driver keeps for each thread.
#[derive(Default)]
pub struct State {
    pub contexts: Vec<usize>,
    /// The stream that is being captured, and its work so far.
    pub capture: Option<(usize, Vec<Work>)>,
    /// Whether a call was refused during the capture, which spoils it.
    pub invalidated: bool,
    /// Why the last call failed.
    cause: CString,
}

thread_local!(pub static STATE: RefCell<State> = RefCell::default());

type Refusal = (Status, String);

/// The body of every function. It fails if a test has asked for that, or a capture forbids it.
fn serve(name: &str, body: impl FnOnce(&mut State) -> Result<(), Refusal>) -> Status {
    let failure = settings().failures.get(name).copied().filter(|&code| code != SUCCESS);
    STATE.with_borrow_mut(|state| {
        let outcome = match failure {
            Some(code) => Err((code, format!("{name} was told to fail"))),
            None if state.capture.is_some() && !IN_CAPTURE.contains(&name) => {
                state.invalidated = true;
                Err((CAPTURE_UNSUPPORTED, format!("{name} was called in a capture")))
            }
            None => body(state),
        };
        let Err((status, cause)) = outcome else { return SUCCESS };
        state.cause = CString::new(cause).unwrap();
        status
    })
}

fn require(condition: bool, status: Status, cause: &str) -> Result<(), Refusal> {
    if condition { Ok(()) } else { Err((status, cause.into())) }
}

impl State {
    fn context(&self) -> Result<usize, Refusal> {
        self.contexts.last().copied().ok_or((INVALID_CONTEXT, "no context is current".into()))
    }

    fn enqueue(&mut self, stream: usize, work: Work) -> Result<(), Refusal> {
        require(self.context()? == stream, INVALID_CONTEXT, "the stream is another context's")?;
        match &mut self.capture {
            Some((captured, queue)) if *captured == stream => queue.push(work),
            _ => return Err((INVALID_VALUE, "work was enqueued outside the capture".into())),
        }
        Ok(())
    }
}

/// A few of the codes of CUDA 12.0, and one of a later version.
#[unsafe(no_mangle)]
extern "C" fn cuGetErrorName(status: Status, text: &mut *const c_char) -> Status {
    let name = match status {
        2 => Some(c"CUDA_ERROR_OUT_OF_MEMORY"),
        226 => Some(c"CUDA_ERROR_CONTAINED"),
        700 => Some(c"CUDA_ERROR_ILLEGAL_ADDRESS"),
        701 => Some(c"CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES"),
        _ => None,
    };
    *text = name.map_or(null(), CStr::as_ptr);
    if name.is_some() { SUCCESS } else { INVALID_VALUE }
}

#[unsafe(no_mangle)]
extern "C" fn cuGetErrorString(status: Status, text: &mut *const c_char) -> Status {
    *text = if status <= LAST { STATE.with_borrow(|state| state.cause.as_ptr()) } else { null() };
    if status <= LAST { SUCCESS } else { INVALID_VALUE }
}

#[unsafe(no_mangle)]
extern "C" fn cuDriverGetVersion(version: &mut i32) -> Status {
    *version = 12_000;
    serve("cuDriverGetVersion", |_| Ok(()))
}

#[unsafe(no_mangle)]
extern "C" fn cuStreamGetCtx(stream: usize, context: &mut usize) -> Status {
    *context = stream;
    serve("cuStreamGetCtx", |_| Ok(()))
}

#[unsafe(no_mangle)]
extern "C" fn cuCtxPushCurrent_v2(context: usize) -> Status {
    serve("cuCtxPushCurrent", |state| {
        state.contexts.push(context);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuCtxPopCurrent_v2(popped: &mut usize) -> Status {
    serve("cuCtxPopCurrent", |state| {
        *popped = state.context()?;
        state.contexts.pop();
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuCtxGetDevice(device: &mut i32) -> Status {
    serve("cuCtxGetDevice", |state| state.context().map(|context| *device = context as i32))
}

#[unsafe(no_mangle)]
extern "C" fn cuDeviceGetAttribute(value: &mut i32, attribute: u32, _device: i32) -> Status {
    const MULTIPROCESSOR_COUNT: u32 = 16;
    *value = settings().counting.unwrap_or(MULTIPROCESSORS);
    let known = attribute == MULTIPROCESSOR_COUNT;
    serve("cuDeviceGetAttribute", |_| require(known, INVALID_VALUE, "an unknown attribute"))
}

/// The options must be a buffer for the assembler's errors, and then its size.
#[unsafe(no_mangle)]
unsafe extern "C" fn cuModuleLoadDataEx(
    module: &mut *const Module,
    text: *const c_char,
    count: u32,
    options: &[u32; 2],
    &[log, size]: &[*mut u8; 2],
) -> Status {
    const ERROR_LOG: [u32; 2] = [5, 6];
    serve("cuModuleLoadData", |state| {
        require(count == 2 && *options == ERROR_LOG, INVALID_VALUE, "unknown options")?;
        // SAFETY: PTX is a C string.
        let (context, mut text) = (state.context()?, unsafe { string(text) });
        for (original, substitute) in &settings().substitutes {
            text = text.replacen(original, substitute, 1);
        }
        let refuse = |cause: String| {
            // SAFETY: the buffer has the size that the options give.
            unsafe { log.copy_from(cause.as_ptr(), cause.len().min(size.addr())) };
            (INVALID_PTX, "a PTX JIT compilation failed".into())
        };
        let kernels = ptx::parse(&text).map_err(refuse)?;
        let is_wanted = kernels[0].name.starts_with(&settings().assembled);
        let assemblers = if is_wanted { settings().assemblers.clone() } else { Vec::new() };
        let registers = assembler::registers(&assemblers, &text).map_err(refuse)?;
        settings().log.push(format!("load {} {context}", kernels[0].name));
        let function = |kernel: Kernel| Function {
            context,
            registers: registers.get(&kernel.name).copied(),
            kernel,
        };
        *module = Box::leak(Box::new(Module(kernels.into_iter().map(function).collect())));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuOccupancyMaxActiveBlocksPerMultiprocessor(
    blocks: &mut u32,
    Function { kernel, registers, .. }: &Function,
    block_size: u32,
    _shared_bytes: usize,
) -> Status {
    // A multiprocessor has 65,536 registers, and gives a thread a multiple of eight.
    let fitting = registers.map(|each| 65_536 / (each.next_multiple_of(8) * block_size));
    *blocks = fitting.unwrap_or(RESIDENT_BLOCKS).min(RESIDENT_BLOCKS);
    if let Some(registers) = registers {
        settings().log.push(format!("registers {} {registers}", kernel.name));
    }
    serve("cuOccupancyMaxActiveBlocksPerMultiprocessor", |_| Ok(()))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuModuleGetFunction(
    function: &mut *const Function,
    module: &'static Module,
    name: *const c_char,
) -> Status {
    serve("cuModuleGetFunction", |_| {
        // SAFETY: the name is a C string.
        let name = unsafe { string(name) };
        let found = module.0.iter().find(|function| function.kernel.name == name);
        *function = found.ok_or((NOT_FOUND, format!("there is no kernel {name}")))?;
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuLaunchKernel(
    Function { context, kernel, .. }: &'static Function,
    grid_x: u32,
    grid_y: u32,
    grid_z: u32,
    block_x: u32,
    block_y: u32,
    block_z: u32,
    shared_bytes: u32,
    stream: usize,
    pointers: *const *const u8,
    extra: usize,
) -> Status {
    serve("cuLaunchKernel", |state| {
        require(*context == stream, INVALID_CONTEXT, "the kernel is another context's")?;
        let plain = (grid_z, block_y, block_z, shared_bytes, extra) == (1, 1, 1, 0, 0);
        let fits = grid_x > 0 && (1..=65_535).contains(&grid_y) && block_x == kernel.max_threads;
        require(plain && fits, INVALID_VALUE, "the launch has the wrong shape")?;
        let bytes = kernel.params.last().map_or(0, |last| last.end);
        require(bytes <= PARAMETER_BYTES, INVALID_VALUE, "the launch has too many parameters")?;
        let mut params = Vec::new();
        for (k, place) in kernel.params.iter().enumerate() {
            params.resize(place.start, 0);
            // SAFETY: the caller passes a pointer to each parameter that the kernel declares.
            params.extend(unsafe { std::slice::from_raw_parts(*pointers.add(k), place.len()) });
        }
        settings().log.push(format!("launch {} {context}", kernel.name));
        let grid = [grid_x, grid_y];
        state.enqueue(stream, Work::Launch { kernel, grid, block_size: block_x, params })
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemsetD8Async(to: u64, value: u8, size: usize, stream: usize) -> Status {
    serve("cuMemsetD8Async", |state| {
        settings().log.push(format!("launch memset {stream}"));
        state.enqueue(stream, Work::Fill { to, value, size })
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemcpyDtoDAsync_v2(to: u64, from: u64, size: usize, stream: usize) -> Status {
    serve("cuMemcpyDtoDAsync", |state| {
        settings().log.push(format!("launch memcpy {stream}"));
        state.enqueue(stream, Work::Copy { to, from, size })
    })
}
