//! Connection matrices. Rows are presynaptic neurons, columns postsynaptic.

mod sparse;
mod structure;

pub use sparse::SparseMatrix;
pub use structure::{ColumnIndex, Structure};
