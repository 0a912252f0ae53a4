//! Weight files.

mod atomic;
pub mod carlsim;
pub mod recording;
mod series;

pub(crate) use atomic::write_atomically;
pub use series::{SeriesEntry, is_series_index, read_series_index};
