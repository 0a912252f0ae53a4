//! Refusing a dense result before it exhausts the memory.
//!
//! A failed allocation is no guard: Linux grants more than it has, and kills the process later.

use std::fs::read_to_string;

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
    let limits = [system_memory(), container_memory()].into_iter().flatten();
    let free = limits.fold(isize::MAX as f64, f64::min);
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

fn system_memory() -> Option<f64> {
    let available = || {
        let figures = read_to_string("/proc/meminfo").ok()?;
        let line = figures.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
        Some(line.split_whitespace().next()?.parse::<f64>().ok()? * 1024.0)
    };
    available().or_else(installed_memory)
}

fn installed_memory() -> Option<f64> {
    #[cfg(unix)]
    {
        // SAFETY: `sysconf` takes no pointer and changes nothing.
        let query = |name| unsafe { libc::sysconf(name) } as f64;
        Some(query(libc::_SC_PHYS_PAGES) * query(libc::_SC_PAGESIZE)).filter(|&bytes| bytes > 1.0)
    }
    #[cfg(not(unix))]
    None
}

/// The tightest limit on this process's control group, as a container or a batch job sets it.
fn container_memory() -> Option<f64> {
    let groups = read_to_string("/proc/self/cgroup").ok()?;
    let group = std::path::Path::new(groups.lines().find_map(|line| line.strip_prefix("0::/"))?);
    let limit = |group: &std::path::Path| {
        let text = read_to_string(format!("/sys/fs/cgroup/{}/memory.max", group.display()));
        text.ok()?.trim().parse().ok()
    };
    group.ancestors().filter_map(limit).reduce(f64::min)
}
