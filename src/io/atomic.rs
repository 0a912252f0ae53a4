//! Replacing a file all at once.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::system;
use crate::{Error, Result};

/// Has `write` fill a temporary file beside `path`, and renames that to `path` once it is on
/// disk. Whatever goes wrong, `path` holds either its old contents or the new ones.
///
/// A link is followed, an old file's permissions are kept, and a read-only file is refused.
/// A pipe or a device cannot be replaced, and is written to.
pub(crate) fn write_atomically(
    path: &Path,
    write: impl FnOnce(&mut File) -> Result<()>,
) -> Result<()> {
    let failed = Error::io(path);
    let permissions = match File::options().write(true).open(path) {
        Ok(mut old) => match system::is_regular(&old).map_err(&failed)? {
            true => Some(old.metadata().map_err(&failed)?.permissions()),
            false => return write(&mut old),
        },
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) => return Err(failed(error)),
    };
    let target = follow_links(path).map_err(&failed)?;
    let mut temporary = tempfile::Builder::new()
        .prefix(".spikemat-")
        .suffix(".part")
        .make_in(target.parent().unwrap_or(&target), |name| File::create_new(name))
        .map_err(&failed)?;
    if let Some(permissions) = permissions {
        // Some file systems have no permissions to set.
        let _ = temporary.as_file().set_permissions(permissions);
    }
    write(temporary.as_file_mut())?;
    system::sync(temporary.as_file()).map_err(&failed)?;
    // On Windows, `persist` takes no long path, and replaces no file that is being read.
    let mut temporary = temporary.into_temp_path();
    system::rename(&temporary, &target).map_err(&failed)?;
    temporary.disable_cleanup(true);
    Ok(())
}

/// Where `path` leads, even if nothing is there yet. Opening it has ruled out a cycle.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    let mut target = std::path::absolute(path)?;
    while let Ok(next) = fs::read_link(&target) {
        target.pop();
        target.push(next);
    }
    Ok(target)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn put(path: &Path, text: &str) -> Result<()> {
        write_atomically(path, |file| file.write_all(text.as_bytes()).map_err(Error::io(path)))
    }

    #[test]
    fn a_failed_write_leaves_the_old_file_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("w");
        put(&path, "old").unwrap();
        let failed = write_atomically(&path, |file| {
            file.write_all(b"new").unwrap();
            Err(Error::Invalid("stopped".into()))
        });
        assert!(failed.is_err());
        assert_eq!(fs::read_to_string(&path).unwrap(), "old");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }

    #[test]
    fn a_device_is_written_to() {
        let mut regular = None;
        let device = Path::new(if cfg!(windows) { "NUL" } else { "/dev/null" });
        write_atomically(device, |file| {
            regular = system::is_regular(file).ok();
            file.write_all(b"gone").map_err(Error::io(device))
        })
        .unwrap();
        assert_eq!(regular, Some(false));
    }

    #[test]
    fn a_path_may_be_longer_than_windows_260_characters() {
        let folder = tempfile::tempdir().unwrap();
        let deep = folder.path().join("é".repeat(100)).join("x".repeat(200));
        fs::create_dir_all(&deep).unwrap();
        for text in ["old", "new"] {
            put(&deep.join("w"), text).unwrap();
            assert_eq!(fs::read_to_string(deep.join("w")).unwrap(), text);
        }
    }

    #[test]
    fn a_reader_keeps_the_old_contents() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("w");
        put(&path, "old").unwrap();
        let reader = File::open(&path).unwrap();
        // Not every file system of Windows can replace an open file.
        let replaced = put(&path, "new").is_ok();
        assert!(replaced || cfg!(windows));
        assert_eq!(io::read_to_string(reader).unwrap(), "old");
        assert_eq!(fs::read_to_string(&path).unwrap(), if replaced { "new" } else { "old" });
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }

    #[cfg(unix)]
    #[test]
    fn links_and_permissions_survive() {
        use std::os::unix::fs::{PermissionsExt, symlink};

        let folder = tempfile::tempdir().unwrap();
        let (link, file) = (folder.path().join("link"), folder.path().join("file"));
        symlink("file", &link).unwrap();
        put(&link, "old").unwrap();
        fs::set_permissions(&file, fs::Permissions::from_mode(0o640)).unwrap();
        put(&link, "new").unwrap();
        assert!(link.is_symlink());
        assert_eq!(fs::read_to_string(&file).unwrap(), "new");
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o640);
    }
}
