//! The JSON file that rpki-client writes, read again whenever it changes.
//!
//! A file with one bad record is refused whole, since a missing VRP can make a good route invalid. What was read
//! last stays in use, each record until its own `expires`.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use peregrine_common::{Asn, Prefix};
use serde::Deserialize;
use tokio::task::spawn_blocking;
use tracing::warn;

use super::Vrp;
use super::clients::Source;
use super::data::{MAX_RECORDS, Payloads};

const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// rpki-client takes about 100 bytes for a VRP.
const MAX_BYTES: u64 = 128 * MAX_RECORDS as u64;

#[derive(Deserialize)]
struct Records {
    roas: Vec<Roa>,
    #[serde(default)]
    aspas: Vec<Aspa>,
}

#[derive(Deserialize)]
#[serde(try_from = "WrittenRoa")]
struct Roa {
    vrp: Vrp,
    expires: u32,
}

#[derive(Deserialize)]
struct WrittenRoa {
    prefix: Prefix,
    #[serde(rename = "maxLength")]
    max_length: Option<u8>,
    asn: Asn,
    expires: Option<u64>,
}

impl TryFrom<WrittenRoa> for Roa {
    type Error = String;

    fn try_from(roa: WrittenRoa) -> Result<Roa, String> {
        let vrp = Vrp::new(roa.prefix, roa.max_length.unwrap_or(roa.prefix.length()), roa.asn)?;
        Ok(Roa { vrp, expires: seconds(roa.expires) })
    }
}

#[derive(Deserialize)]
struct Aspa {
    #[serde(alias = "customer")]
    customer_asid: Asn,
    providers: Vec<Asn>,
    expires: Option<u64>,
}

/// A Unix time, where the greatest means never.
fn seconds(time: Option<u64>) -> u32 {
    time.and_then(|time| time.try_into().ok()).unwrap_or(u32::MAX)
}

impl Records {
    fn read(path: &Path) -> io::Result<Records> {
        let file = File::open(path)?;
        if file.metadata()?.len() > MAX_BYTES {
            return Err(io::Error::other(format!("the file is larger than {MAX_BYTES} bytes")));
        }
        let mut reader = BufReader::with_capacity(1 << 16, file.take(MAX_BYTES));
        if reader.fill_buf()?.starts_with("\u{feff}".as_bytes()) {
            reader.consume(3);
        }
        let records: Records = serde_json::from_reader(reader)?;
        if records.roas.len() > MAX_RECORDS {
            return Err(io::Error::other(format!("the file has more than {MAX_RECORDS} VRPs")));
        }
        Ok(records)
    }

    /// Drops what has expired by `now`, and returns how much that was.
    fn expire(&mut self, now: u32) -> usize {
        let before = self.roas.len() + self.aspas.len();
        self.roas.retain(|roa| roa.expires > now);
        self.aspas.retain(|aspa| seconds(aspa.expires) > now);
        before - self.roas.len() - self.aspas.len()
    }

    fn next_expiry(&self) -> u32 {
        let aspas = self.aspas.iter().map(|aspa| seconds(aspa.expires));
        self.roas.iter().map(|roa| roa.expires).chain(aspas).min().unwrap_or(u32::MAX)
    }

    fn data(&self) -> Arc<Payloads> {
        let aspas = self.aspas.iter().map(|aspa| (aspa.customer_asid, &aspa.providers[..]));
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
            if self.ignore_expires { 0 } else { seconds(SystemTime::UNIX_EPOCH.elapsed().ok().map(|t| t.as_secs())) };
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
        self.records = Records::read(&self.path)?;
        Ok(true)
    }
}

/// Follows the file for ever.
pub(super) async fn follow(source: Arc<Source>, path: PathBuf, ignore_expires: bool) {
    let records = Records { roas: Vec::new(), aspas: Vec::new() };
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
