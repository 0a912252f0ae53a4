//! Operations on files for which Windows or macOS has rules of its own.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

/// Whether `file` lies on a disk, as a pipe or a device does not.
pub(super) fn is_regular(file: &File) -> io::Result<bool> {
    // On Windows a pipe has the metadata of a file, and `NUL` has none.
    #[cfg(windows)]
    if !winapi_util::file::typ(file)?.is_disk() {
        return Ok(false);
    }
    Ok(file.metadata()?.is_file())
}

/// Waits until the contents of `file` are on the disk.
pub(super) fn sync(file: &File) -> io::Result<()> {
    match file.sync_all() {
        // That asked for `F_FULLFSYNC`, which network shares and FUSE refuse with these codes.
        #[cfg(target_vendor = "apple")]
        Err(error)
            if matches!(
                error.raw_os_error(),
                Some(libc::ENOTSUP | libc::ENOTTY | libc::EINVAL)
            ) =>
        {
            // SAFETY: `fsync` takes no pointer, and the descriptor stays open.
            match unsafe { libc::fsync(std::os::fd::AsRawFd::as_raw_fd(file)) } {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            }
        }
        outcome => outcome,
    }
}

pub(super) fn rename(from: &Path, to: &Path) -> io::Result<()> {
    patiently(|| fs::rename(from, to))
}

pub(super) fn remove(path: &Path) -> io::Result<()> {
    patiently(|| fs::remove_file(path))
}

/// Whether Windows refused a file because of another handle to it.
pub(super) fn is_in_use(error: &io::Error) -> bool {
    const ERROR_SHARING_VIOLATION: i32 = 32;
    cfg!(windows) && error.raw_os_error() == Some(ERROR_SHARING_VIOLATION)
}

/// Windows may refuse to move or delete an open file, and virus scanners and indexers open each
/// new one for a moment. So there a refused `attempt` is repeated for about a second.
fn patiently(attempt: impl Fn() -> io::Result<()>) -> io::Result<()> {
    let may_pass = |error: &io::Error| {
        is_in_use(error) || cfg!(windows) && error.kind() == io::ErrorKind::PermissionDenied
    };
    for doublings in 0..10 {
        match attempt() {
            Err(error) if may_pass(&error) => sleep(Duration::from_millis(1 << doublings)),
            outcome => return outcome,
        }
    }
    attempt()
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn only_windows_tries_again_after_a_refusal() {
        let refusals = Cell::new(2);
        let outcome = patiently(|| match refusals.replace(refusals.get() - 1) {
            0 => Ok(()),
            _ => Err(io::ErrorKind::PermissionDenied.into()),
        });
        assert_eq!(outcome.is_ok(), cfg!(windows));
    }
}
