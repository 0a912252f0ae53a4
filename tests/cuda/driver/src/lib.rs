//! A stand-in for NVIDIA's driver, for tests alone. It runs the PTX that it is given on the CPU,
//! one instruction at a time, and is far stricter than a GPU.
//!
//! - [`driver`] is the part of the driver's interface that a call in a CUDA graph may use.
//! - [`xla`] lets XLA's CPU backend call a CUDA handler as the GPU backend would.
//! - [`ptx`] and [`arithmetic`] read a module, and refuse any instruction that they do not know.
//! - [`assembler`] can have NVIDIA's ptxas read it too, which tells its registers.
//! - [`machine`] runs a grid, and [`memory`] checks each of its accesses.
//! - [`traffic`] counts those that go to global memory.
//! - [`control`] lets a test change the driver's behaviour and see what it did.

mod arithmetic;
mod assembler;
mod control;
mod driver;
#[path = "../../../../src/xla/float_mode.rs"]
mod float_mode;
mod machine;
mod memory;
mod ptx;
#[allow(dead_code, non_camel_case_types, non_snake_case, non_upper_case_globals)]
#[path = "../../../../src/xla/sys.rs"]
#[rustfmt::skip]
mod sys;
mod traffic;
mod xla;

/// An error is a sentence for the test's failure message.
type Result<T, E = String> = std::result::Result<T, E>;
