//! Keeping a second monitor out of a recording, but no reader.
//!
//! A lock ends when it is dropped, or with its process.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::path::Path;

#[cfg(not(windows))]
pub(super) use advisory::Lock;
#[cfg(windows)]
pub(super) use unshared::Lock;

/// Opens a file for writing, whether or not it exists, and keeps its contents.
fn writable() -> OpenOptions {
    File::options().write(true).create(true).truncate(false).clone()
}

fn taken() -> io::Error {
    let writer = if cfg!(windows) { "another monitor or program" } else { "another monitor" };
    let cause = format!("{writer} is writing to it: close that one first");
    io::Error::new(ErrorKind::AlreadyExists, cause)
}

#[cfg(not(windows))]
mod advisory {
    use std::fs::TryLockError;
    use std::process;

    use super::*;

    /// A lock that only other monitors heed, where the file system has such locks.
    #[derive(Debug)]
    pub struct Lock {
        file: File,
        process: u32,
    }

    impl Lock {
        /// Also gives the file, open for writing.
        pub fn file(path: &Path) -> io::Result<(Self, File)> {
            let file = writable().open(path)?;
            Ok((Self::new(file.try_clone()?)?, file))
        }

        pub fn folder(path: &Path) -> io::Result<Self> {
            Self::new(File::open(path)?)
        }

        fn new(file: File) -> io::Result<Self> {
            match file.try_lock() {
                Err(TryLockError::WouldBlock) => Err(taken()),
                _ => Ok(Self { file, process: process::id() }),
            }
        }
    }

    impl Drop for Lock {
        /// Forked processes share the lock: closing the file would not end it, and they must not.
        fn drop(&mut self) {
            if self.process == process::id() {
                let _ = self.file.unlock();
            }
        }
    }
}

#[cfg(windows)]
mod unshared {
    use std::os::windows::fs::OpenOptionsExt;

    use windows_sys::Win32::Storage::FileSystem::{
        FILE_FLAG_DELETE_ON_CLOSE, FILE_SHARE_DELETE, FILE_SHARE_READ,
    };

    use super::*;
    use crate::io::system::is_in_use;

    /// A handle that shares its file with no other writer. `File::lock` would stop readers too,
    /// since Windows enforces it.
    #[derive(Debug)]
    pub struct Lock {
        _file: File,
    }

    impl Lock {
        /// Also gives the file, open for writing.
        pub fn file(path: &Path) -> io::Result<(Self, File)> {
            let file = open_alone(&mut writable(), path)?;
            Ok((Self { _file: file.try_clone()? }, file))
        }

        /// Holding the folder itself would stop renames within it, so a file stands for it.
        pub fn folder(path: &Path) -> io::Result<Self> {
            let mut options = writable();
            options.custom_flags(FILE_FLAG_DELETE_ON_CLOSE);
            Ok(Self { _file: open_alone(&mut options, &path.join(".spikemat.lock"))? })
        }
    }

    fn open_alone(options: &mut OpenOptions, path: &Path) -> io::Result<File> {
        let file = options.share_mode(FILE_SHARE_READ | FILE_SHARE_DELETE).open(path);
        file.map_err(|error| if is_in_use(&error) { taken() } else { error })
    }
}
