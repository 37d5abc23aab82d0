//! The directory that keeps the last good answer for each object.

use std::fs::{self, File, Permissions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use peregrine_common::configuration::{Irr, IrrList, IrrObject, read_text};

/// While it lasts, no other refresh can write to the directory.
pub struct Store<'a> {
    irr: &'a Irr,
    _lock: File,
}

impl<'a> Store<'a> {
    pub fn open(irr: &'a Irr) -> Result<Store<'a>> {
        let directory = &irr.directory;
        let lock = create(directory).and_then(|()| File::open(directory));
        let lock = lock.with_context(|| format!("cannot use the directory {}", directory.display()))?;
        lock.try_lock().map_err(|_| anyhow!("another refresh is writing to {}", directory.display()))?;
        Ok(Store { irr, _lock: lock })
    }

    /// The entries that are kept, which are none before the first refresh.
    pub fn entries(&self, object: &IrrObject, list: IrrList) -> Result<Vec<String>> {
        let path = self.irr.file(object, list);
        match read_text(&path) {
            Ok(text) => Ok(text.lines().filter(|line| !line.starts_with('#')).map(String::from).collect()),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            Err(error) => Err(error).with_context(|| format!("cannot read {}", path.display())),
        }
    }

    /// Refuses an answer that looks more like a registry's mishap than a real change. Each family is judged by itself,
    /// as a large IPv4 list would hide the loss of every IPv6 prefix.
    pub fn check(&self, old: &[String], new: &[String]) -> Result<()> {
        ensure!(!new.is_empty(), "the answer is empty");
        for (ipv6, what) in [(false, ""), (true, " for IPv6")] {
            let [old, new] = [old, new].map(|list| list.iter().filter(|entry| entry.contains(':') == ipv6).count());
            let allowed = old.saturating_sub(new) * 100 <= old * usize::from(self.irr.max_shrink_percent);
            ensure!(allowed, "the answer{what} shrank from {old} entries to {new}");
        }
        Ok(())
    }

    pub fn keep(&self, object: &IrrObject, list: IrrList, entries: &[String]) -> Result<()> {
        let heading = format!("# The {list} of {object}, written by `peregrine irr refresh`.\n");
        let text = entries.iter().fold(heading, |text, entry| text + entry + "\n");
        self.replace(&self.irr.file(object, list), &text)?;
        let _ = fs::remove_file(self.irr.failure_file(object, list));
        Ok(())
    }

    /// Leaves word for `check` and the router's log.
    pub fn note_failure(&self, object: &IrrObject, list: IrrList, why: &str) -> Result<()> {
        self.replace(&self.irr.failure_file(object, list), why)
    }

    /// A reader sees the whole old file or the whole new one, even after a loss of power.
    fn replace(&self, path: &Path, text: &str) -> Result<()> {
        let write = || {
            let mut file = tempfile::NamedTempFile::new_in(&self.irr.directory)?;
            file.write_all(text.as_bytes())?;
            file.as_file().set_permissions(Permissions::from_mode(0o644))?;
            file.as_file().sync_all()?;
            file.persist(path).map(drop).map_err(|failure| failure.error)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Makes the directory if it is missing. It gets its parent's owner, so that the timer can write to one that root made.
fn create(directory: &Path) -> std::io::Result<()> {
    if directory.is_dir() {
        return Ok(());
    }
    fs::create_dir_all(directory)?;
    let (made, parent) = (File::open(directory)?, fs::metadata(directory.join(".."))?);
    made.set_permissions(Permissions::from_mode(0o755))?;
    let _ = std::os::unix::fs::fchown(&made, Some(parent.uid()), Some(parent.gid()));
    Ok(())
}
