//! Event-driven sparse synaptic operators and connection matrices for spiking networks.
//!
//! This crate is the core of the Python package of the same name, and a library in its own right.
//!
//! | item | gives |
//! | --- | --- |
//! | [`matrix`] | sparse, dense, dynamic and multi-state matrices, and their builder |
//! | [`Products`], [`Plasticity`] | products and weight updates that visit only what fired |
//! | [`io`] | Auryn's wmat files, and recordings |
//! | [`monitor`] | snapshots and statistics of weights |
//! | `xla` | with the feature `xla` or `cuda`, the operators as handlers of XLA's custom calls |
//!
//! ```
//! use spikemat::matrix::SparseMatrix;
//! use spikemat::ndarray::array;
//! use spikemat::{Direction, Products, Threads};
//!
//! // Rows are presynaptic neurons, and columns postsynaptic.
//! let weights = SparseMatrix::from_coo((2, 3), &[0, 0, 1], &[0, 2, 2], &[0.5f32, 1.0, 2.0])?;
//! let spikes = array![true, false];
//! let received = weights.event_product(Direction::Forward, &spikes, Threads::global()?)?;
//! assert_eq!(received, array![0.5, 0.0, 1.0]);
//! # Ok::<(), spikemat::Error>(())
//! ```

// Each module uses only those in the layers below it, which `tools/rust_layers.py` checks:
//
//   cpp, python       bindings
//   xla               the handlers that XLA calls
//   monitor           snapshots and statistics
//   cpu, cuda, io     the two backends, and files
//   matrix            structures and values
//   route, threads,   what the layers above share
//   network, rule
//   element, error    number types and errors
//   cache             prefetching

mod cache;
#[cfg(feature = "xla")]
mod calls;
#[cfg(feature = "cpp")]
mod cpp;
mod cpu;
#[cfg(feature = "cuda")]
// Only Python asks for the driver's version.
#[cfg_attr(not(feature = "python"), allow(dead_code, unused_imports))]
mod cuda;
mod element;
mod error;
pub mod io;
pub mod matrix;
pub mod monitor;
#[cfg(feature = "xla")]
mod network;
#[cfg(feature = "python")]
mod python;
mod route;
mod rule;
mod threads;
#[cfg(feature = "xla")]
pub mod xla;

pub use cpu::{Direction, Plasticity, Products, Through};
pub use element::{Dtype, Event, Index, Real, Weight};
pub use error::{Error, Result};
pub use half::{bf16, f16};
pub use ndarray;
pub use threads::Threads;

#[cfg(test)]
mod tests {
    use proptest::test_runner::{Config, RngSeed};

    /// The settings of a property test that tries the same `cases` in every run.
    pub(crate) fn seeded(cases: u32) -> Config {
        Config {
            cases,
            rng_seed: RngSeed::Fixed(0),
            failure_persistence: None,
            ..Config::default()
        }
    }
}
