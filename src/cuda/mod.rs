//! The operators on NVIDIA GPUs: launches of the kernels in `kernels/`, from embedded PTX.
//! A learning rule's own instructions are added to that when it is loaded.
//!
//! An operator only enqueues work on a [`Stream`] that it borrows. It allocates nothing, never
//! waits, and chooses its launches from shapes and addresses alone, so they can be captured into a
//! CUDA graph and replayed on other data. A driver may refuse a query during a capture, so all that
//! has to be asked or loaded, the driver included, is so in an earlier call, in [`Mode::Load`].

mod delays;
mod driver;
mod job;
mod modules;
mod operators;
mod params;
mod procedural;
mod region;
mod rule;
mod scratch;
mod spike_log;
mod stream;

pub(crate) use delays::{RingRegions, advance};
pub(crate) use driver::version as driver_version;
pub(crate) use job::{Call, Weights};
pub(crate) use operators::{gated, product, rewire, rule, sampled, update};
pub(crate) use params::Signal;
pub(crate) use procedural::procedural;
pub(crate) use region::Region;
pub(crate) use rule::{ArrayLayout, RuleSource};
pub(crate) use scratch::{Shape, scratch_bytes};
pub(crate) use spike_log::{append, append_bytes};
pub(crate) use stream::{Mode, Stream};
