//! A validator's JSON file, read again whenever it changes.
//!
//! While the file cannot be used, what was read last stays in force, each record until its own `expires`.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::task::spawn_blocking;
use tracing::warn;

use super::clients::Source;
use super::data::{MAX_RECORDS, Payloads};
use super::json::{Records, expiry};

const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// The largest file. rpki-client takes about 100 bytes for a VRP.
const MAX_BYTES: u64 = 128 * MAX_RECORDS as u64;

impl Records {
    fn read_file(path: &Path) -> io::Result<Records> {
        let file = File::open(path)?;
        if file.metadata()?.len() > MAX_BYTES {
            return Err(io::Error::other(format!("the file is larger than {MAX_BYTES} bytes")));
        }
        Records::read(BufReader::new(file.take(MAX_BYTES)))
    }

    /// Drops what has expired by `now`, and returns how much that was.
    fn expire(&mut self, now: u32) -> usize {
        let before = self.roas.len() + self.aspas.len();
        self.roas.retain(|roa| roa.expires > now);
        self.aspas.retain(|aspa| aspa.expires > now);
        before - self.roas.len() - self.aspas.len()
    }

    fn next_expiry(&self) -> u32 {
        let aspas = self.aspas.iter().map(|aspa| aspa.expires);
        self.roas.iter().map(|roa| roa.expires).chain(aspas).min().unwrap_or(u32::MAX)
    }

    fn data(&self) -> Arc<Payloads> {
        let aspas = self.aspas.iter().map(|aspa| (aspa.customer, &aspa.providers[..]));
        Arc::new(Payloads::new(self.roas.iter().map(|roa| roa.vrp).collect(), aspas))
    }
}

struct FileWatcher {
    source: Arc<Source>,
    path: PathBuf,
    ignore_expires: bool,
    /// The inode, size and time of change of the file that was read last.
    seen: Option<(u64, u64, i64, i64)>,
    records: Records,
    next_expiry: u32,
}

impl FileWatcher {
    fn poll(&mut self) {
        let now =
            if self.ignore_expires { 0 } else { expiry(SystemTime::UNIX_EPOCH.elapsed().ok().map(|t| t.as_secs())) };
        let fresh = self.read_if_changed().unwrap_or_else(|error| {
            self.source.failed(error.to_string());
            false
        });
        if !fresh && now < self.next_expiry {
            return;
        }
        let expired = self.records.expire(now);
        self.next_expiry = self.records.next_expiry();
        if !fresh {
            return self.source.shrink(self.records.data());
        }
        self.source.publish(self.records.data(), None, None);
        if expired > 0 {
            warn!("RPKI source {}: {expired} records are past their `expires` and not used", self.source.name);
        }
    }

    fn read_if_changed(&mut self) -> io::Result<bool> {
        let metadata = self.path.metadata().inspect_err(|_| self.seen = None)?;
        if !metadata.is_file() {
            return Err(io::Error::other("this is not a regular file"));
        }
        let stamp = (metadata.ino(), metadata.len(), metadata.ctime(), metadata.ctime_nsec());
        if self.seen.replace(stamp) == Some(stamp) {
            return Ok(false);
        }
        self.records = Records::read_file(&self.path)?;
        Ok(true)
    }
}

/// Follows the file for ever.
pub(super) async fn follow(source: Arc<Source>, path: PathBuf, ignore_expires: bool) {
    let records = Records::default();
    let mut watcher = FileWatcher { source, path, ignore_expires, seen: None, records, next_expiry: u32::MAX };
    loop {
        let poll = spawn_blocking(move || {
            watcher.poll();
            watcher
        });
        let Ok(returned) = poll.await else { return };
        watcher = returned;
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
