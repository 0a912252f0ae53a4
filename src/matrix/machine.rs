//! How much memory is free.
//!
//! A failed allocation is no guard: Linux grants more than it has, and kills the process later.

use std::fs::read_to_string;

/// The bytes that the system, a container and `ulimit -v` all allow, as far as they can be asked.
pub(crate) fn free_memory() -> f64 {
    let limits = [system_memory(), container_memory(), address_space()];
    limits.into_iter().flatten().fold(isize::MAX as f64, f64::min)
}

/// The number after `label` in one of Linux's tables.
fn figure(file: &str, label: &str) -> Option<f64> {
    let figures = read_to_string(file).ok()?;
    figures
        .lines()
        .find_map(|line| line.strip_prefix(label))?
        .split_whitespace()
        .next()?
        .parse()
        .ok()
}

fn address_space() -> Option<f64> {
    let used = 1024.0 * figure("/proc/self/status", "VmSize:")?;
    Some((figure("/proc/self/limits", "Max address space")? - used).max(0.0))
}

fn system_memory() -> Option<f64> {
    figure("/proc/meminfo", "MemAvailable:").map(|kib| 1024.0 * kib).or_else(reported_memory)
}

/// All that is installed, which is the best that macOS tells.
#[cfg(unix)]
fn reported_memory() -> Option<f64> {
    // SAFETY: `sysconf` takes no pointer and changes nothing.
    let query = |name| unsafe { libc::sysconf(name) } as f64;
    Some(query(libc::_SC_PHYS_PAGES) * query(libc::_SC_PAGESIZE)).filter(|&bytes| bytes > 1.0)
}

#[cfg(windows)]
fn reported_memory() -> Option<f64> {
    use windows_sys::Win32::System::SystemInformation::{GlobalMemoryStatusEx, MEMORYSTATUSEX};

    let mut status =
        MEMORYSTATUSEX { dwLength: size_of::<MEMORYSTATUSEX>() as u32, ..Default::default() };
    // SAFETY: the pointer is to a whole structure, which states its own length.
    (unsafe { GlobalMemoryStatusEx(&mut status) } != 0).then_some(status.ullAvailPhys as f64)
}

#[cfg(not(any(unix, windows)))]
fn reported_memory() -> Option<f64> {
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

#[cfg(test)]
mod tests {
    #[test]
    fn the_system_tells_its_memory() {
        assert!((1e6..1e15).contains(&super::free_memory()));
    }
}
