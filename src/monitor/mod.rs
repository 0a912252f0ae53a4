//! Snapshots and statistics of a connection's weights while a model runs, after CARLsim's
//! `ConnectionMonitor`.
//!
//! ```
//! use spikemat::matrix::SparseMatrix;
//! use spikemat::monitor::{ConnectionMonitor, Options, Recording};
//!
//! # let folder = tempfile::tempdir().unwrap();
//! # let path = folder.path().join("weights");
//! let mut w = SparseMatrix::from_coo((2, 3), &[0, 1], &[1, 2], &[0.5f32, -1.0])?;
//! let mut monitor = ConnectionMonitor::new(&w, Options::new().path(&path))?;
//! for time_ms in 1..=2000 {
//!     w.data_mut()[0] += 0.25;
//!     monitor.record(time_ms, &w)?;
//! }
//! assert_eq!(monitor.get_percent_weights_changed(1e-5)?, 50.0);
//! monitor.close()?;
//!
//! let recording = Recording::open(&path)?;
//! assert_eq!(recording.times_ms(), [0.0, 1000.0, 2000.0]);
//! assert_eq!(recording.read::<f32, i32>(1)?.data(), [250.5, -1.0]);
//! # Ok::<(), spikemat::Error>(())
//! ```

mod connection_monitor;
mod dense;
mod options;
mod snapshot;
mod statistics;
#[cfg(test)]
mod tests;
mod text;
mod weights;

pub use connection_monitor::ConnectionMonitor;
pub use options::Options;
pub use snapshot::Snapshot;
pub use weights::Weights;

pub use crate::io::recording::{Connection, Group, IfExists, Recording};
#[cfg(any(feature = "python", feature = "cpp"))]
pub(crate) use dense::check_fits;
#[cfg(any(feature = "python", feature = "cpp"))]
pub(crate) use statistics::neuron_id;
