//! Weight files.
//!
//! [`read_wmat`] and [`write_wmat`] handle Auryn's wmat files, which are Matrix Market text.
//! [`ReadOptions`] merges the files of several ranks, reads streams, and selects columns.

mod atomic;
#[cfg(feature = "python")]
pub(crate) mod checkpoint;
pub(crate) mod emit;
mod number;
pub(crate) mod permute;
mod pipeline;
pub(crate) mod recording;
mod scan;
mod series;
pub(crate) mod source;
#[cfg(feature = "python")]
pub(crate) mod summary;
mod system;
// Public for the fuzzer alone.
#[doc(hidden)]
pub mod table;
pub(crate) mod tensors;
mod text;
pub(crate) mod wmat;

pub(crate) use atomic::write_atomically;
pub use series::{SeriesEntry, is_series_index, read_series_index};
pub use wmat::{Header, Info, ReadOptions, Warning, Wmat, read_wmat, write_wmat, write_wmat_to};
