//! The handlers that XLA calls.
//!
//! [`frame`] reads XLA's call frame, [`call`] checks it against what each operator takes, and a
//! backend runs the result.

// Only the extension module registers the handlers.
#![cfg_attr(not(feature = "python"), allow(dead_code, unused_imports))]

mod call;
mod counts;
mod cpu;
mod cpu_delays;
mod delays;
mod float_mode;
mod frame;
#[cfg(feature = "cuda")]
mod gpu;
#[cfg(feature = "python")]
pub(crate) mod monitor;
mod procedural;
mod rule;
mod slices;
mod spike_log;
#[allow(dead_code, non_camel_case_types, non_snake_case, non_upper_case_globals)]
mod sys;
#[cfg(test)]
mod tests;

pub(crate) use cpu::HANDLERS as CPU_HANDLERS;
#[cfg(feature = "cuda")]
pub(crate) use gpu::HANDLERS as GPU_HANDLERS;

/// What XLA calls, both to run an operator and to ask for its metadata.
pub(crate) type Handler =
    unsafe extern "C" fn(*mut sys::XLA_FFI_CallFrame) -> *mut sys::XLA_FFI_Error;
