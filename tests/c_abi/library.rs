//! The shared library that `main.rs` gives to the C client.
//!
//! It only links the crate as the other tests have built it. `make c-library` would compile it again.

pub use spikemat::xla::spikemat_handler_table;
