//! Event-driven sparse synaptic operators and connection matrices for spiking networks.

#[cfg(feature = "cpp")]
mod cpp;
mod cpu;
#[cfg(feature = "cuda")]
mod cuda;
mod element;
mod error;
pub mod io;
pub mod matrix;
pub mod monitor;
#[cfg(feature = "python")]
mod python;
mod threads;
#[cfg(feature = "xla")]
mod xla;

pub use cpu::{Direction, Plasticity, Products, Through};
pub use element::{Dtype, Event, Index, Real, Weight};
pub use error::{Error, Result};
pub use half::{bf16, f16};
pub use ndarray;
pub use threads::Threads;
