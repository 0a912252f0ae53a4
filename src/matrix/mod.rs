//! Connection matrices. Rows are presynaptic neurons, columns postsynaptic.
//!
//! | type | is |
//! | --- | --- |
//! | [`MatrixBuilder`] | the construction stage, which is cheap to edit |
//! | [`SparseMatrix`] | a fixed structure in compressed rows, with an optional column index |
//! | [`DenseMatrix`] | every pair |
//! | [`DynamicMatrix`] | rows with spare slots, which gain and lose synapses |
//! | [`ComplexMatrix`] | several state vectors over one structure |
//!
//! The last four share the trait [`ConnectionMatrix`].
//!
//! A lack of memory is an [`Error::TooLarge`](crate::Error::TooLarge). A function that returns no
//! `Result` has a form that does, such as `try_clone` for `clone`.

mod access;
pub(crate) mod builder;
pub(crate) mod columns;
mod complex;
mod compress;
mod dense;
mod dynamic;
pub(crate) mod machine;
pub(crate) mod memory;
pub(crate) mod slots;
mod sparse;
mod split;
mod state;
pub(crate) mod structure;
#[cfg(test)]
mod tests;
mod vector;

pub use access::ConnectionMatrix;
pub use builder::{Block, MatrixBuilder};
pub use columns::ColumnIndex;
pub use complex::{Appender, ComplexMatrix};
pub(crate) use compress::sort_rows;
pub use dense::DenseMatrix;
pub use dynamic::DynamicMatrix;
pub use sparse::SparseMatrix;
pub use state::StateVector;
pub use structure::Structure;
pub use vector::{ConnectionVector, Values};
