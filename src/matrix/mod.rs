//! Connection matrices. Rows are presynaptic neurons, columns postsynaptic.

pub(crate) mod columns;
mod compress;
pub(crate) mod memory;
pub(crate) mod slots;
mod sparse;
mod split;
pub(crate) mod structure;

pub use columns::ColumnIndex;
pub(crate) use compress::{compress, sort_rows};
pub use sparse::SparseMatrix;
pub use structure::Structure;
