//! Keeping a privileged process's names in the run directory, which the unprivileged process can write too.
//!
//! The directory's sticky bit protects a file only while it exists. Between two lives of the dataplane, the control
//! plane's user could put something in the place of one, and so keep the dataplane from starting.

use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use nix::unistd::Uid;

/// Whether `path` is in a directory of this process's user, and belongs to another user who is not root.
pub fn is_squatted(path: &Path) -> bool {
    let us = Uid::effective().as_raw();
    let in_our_directory = path.parent().and_then(|parent| parent.metadata().ok()).is_some_and(|it| it.uid() == us);
    in_our_directory && path.symlink_metadata().is_ok_and(|file| file.uid() != us && file.uid() != 0)
}

/// Has `make` create a file under a name that nobody can guess, and swaps it with whatever is at `path` in one step.
/// The latter is kept under that name, which is logged.
pub fn replace<T>(path: &Path, make: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    // The name is no longer than a socket's, whose path has a limit.
    let aside = path.with_file_name(format!(".{:012x}", RandomState::new().hash_one(()) >> 16));
    let made = make(&aside)?;
    match renameat2(AT_FDCWD, &aside, AT_FDCWD, path, RenameFlags::RENAME_EXCHANGE) {
        Ok(()) => tracing::warn!("another user had taken {}; that is now {}", path.display(), aside.display()),
        Err(Errno::ENOENT) => fs::rename(&aside, path)?,
        Err(error) => return Err(error.into()),
    }
    Ok(made)
}
