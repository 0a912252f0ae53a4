//! How much memory is free.
//!
//! A failed allocation is no guard: Linux grants more than it has, and kills the process later.

use std::fs::read_to_string;
use std::path::Path;

/// The bytes that the system, a container and `ulimit -v` all allow, as far as they can be asked.
pub(crate) fn free_memory() -> f64 {
    let limits = [system_memory(), container_memory(Path::new("/")), address_space()];
    limits.into_iter().flatten().fold(isize::MAX as f64, f64::min)
}

/// The number after `label` in one of Linux's tables.
fn figure(file: impl AsRef<Path>, label: &str) -> Option<f64> {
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

/// Where a version of Linux's control groups keeps its figures of memory.
struct Cgroups {
    /// How `/proc/self/cgroup` names the hierarchy.
    controller: &'static str,
    mount: &'static str,
    limit: &'static str,
    usage: &'static str,
    /// What `memory.stat` puts before the figures that count the groups within too.
    totals: &'static str,
}

const CGROUPS: [Cgroups; 2] = [
    Cgroups {
        controller: "memory",
        mount: "sys/fs/cgroup/memory",
        limit: "memory.limit_in_bytes",
        usage: "memory.usage_in_bytes",
        totals: "total_",
    },
    Cgroups {
        controller: "",
        mount: "sys/fs/cgroup",
        limit: "memory.max",
        usage: "memory.current",
        totals: "",
    },
];

impl Cgroups {
    /// What a group's limit leaves, if it has one. Cached files count as used, but make way.
    fn left(&self, group: &Path) -> Option<f64> {
        let limit = figure(group.join(self.limit), "")?;
        let cached = ["active_file ", "inactive_file "].into_iter().filter_map(|kind| {
            figure(group.join("memory.stat"), &format!("{}{kind}", self.totals))
        });
        let used = figure(group.join(self.usage), "").unwrap_or(0.0) - cached.sum::<f64>();
        Some((limit - used.max(0.0)).max(0.0))
    }
}

/// What is left in this process's control group, as a container or a batch job limits it, and in
/// each group around that. `root` is the root of the file system.
fn container_memory(root: &Path) -> Option<f64> {
    let groups = read_to_string(root.join("proc/self/cgroup")).ok()?;
    let left = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let is_named = |kind: &&Cgroups| controllers.split(',').any(|c| c == kind.controller);
        let kind = CGROUPS.iter().find(is_named)?;
        let folders = Path::new(group).ancestors().map(|group| root.join(kind.mount).join(group));
        folders.filter_map(|folder| kind.left(&folder)).reduce(f64::min)
    };
    groups.lines().filter_map(left).reduce(f64::min)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_system_tells_its_memory() {
        assert!((1e6..1e15).contains(&super::free_memory()));
    }

    fn left_in(groups: &str, files: &[(&str, &str)]) -> Option<f64> {
        let root = tempfile::tempdir().unwrap();
        let files = files.iter().map(|&(name, text)| (format!("sys/fs/cgroup/{name}"), text));
        for (name, text) in files.chain([("proc/self/cgroup".into(), groups)]) {
            let path = root.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        super::container_memory(root.path())
    }

    #[test]
    fn a_group_has_what_the_fullest_group_around_it_leaves() {
        let files = [
            ("job/memory.max", "1000\n"),
            ("job/memory.current", "900\n"),
            ("job/memory.stat", "anon 600\nfile 300\ninactive_file 200\nactive_file 50\n"),
            ("job/step/memory.max", "max\n"),
            ("job/step/task/memory.max", "500\n"),
            ("job/step/task/memory.current", "10\n"),
        ];
        assert_eq!(left_in("0::/job/step/task\n", &files), Some(350.0));
        assert_eq!(left_in("0::/other\n", &files), None);
    }

    #[test]
    fn the_first_version_counts_too() {
        // A container sees its own group at the mount, and not under the name that it is told.
        let files = [
            ("memory/memory.limit_in_bytes", "1000\n"),
            ("memory/memory.usage_in_bytes", "700\n"),
            ("memory/memory.stat", "inactive_file 1\ntotal_inactive_file 100\n"),
        ];
        let groups = "5:cpu,cpuacct:/docker/a\n4:blkio,memory:/docker/a\n0::/\n";
        assert_eq!(left_in(groups, &files), Some(400.0));
    }
}
