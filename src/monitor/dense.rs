//! Refusing a dense result before it exhausts the memory.

use crate::matrix::machine::free_memory;
use crate::{Error, Result};

/// Results below this size are not worth reading the system's figures for.
const SMALL: f64 = 16e6;

/// Fails, naming the `method` and giving `advice`, unless a cell for each pair fits in memory.
pub(crate) fn check_fits(
    method: &str,
    (rows, columns): (usize, usize),
    cell_bytes: usize,
    advice: &str,
) -> Result<()> {
    let needed = rows as f64 * columns as f64 * cell_bytes as f64;
    if needed < SMALL {
        return Ok(());
    }
    let free = free_memory();
    if needed <= free {
        return Ok(());
    }
    Err(Error::TooLarge(format!(
        "{method} needs {:.1} GB of memory for a dense {rows} × {columns} result, \
         and {:.1} GB is free: {advice}",
        needed / 1e9,
        free / 1e9
    )))
}
