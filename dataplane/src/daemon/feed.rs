//! Taking routes from the control plane, and deciding how long they outlive it.

use std::collections::BTreeSet;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr};
use peregrine_common::channel::{ChannelError, Delta, Reader};
use tracing::{error, info, warn};

use super::watched::Watched;
use crate::fib::Fib;
use crate::sys;

/// Batches that are waiting are merged into one generation until it has this many deltas. A node that several
/// change is then written once, and a link failure still never waits long for its turn.
const MERGE: usize = 32_768;
/// The most batches in one generation, or a writer of empty ones could keep the router from everything else.
const MERGE_BATCHES: usize = 4096;

/// How long after refusing routes the whole table may be asked for again. It doubles while they do not fit.
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LAST_RETRY: Duration = Duration::from_secs(300);

pub struct Feed {
    socket: PathBuf,
    reader: Option<Watched<Reader>>,
    merged: Vec<Delta>,
    batch: Vec<Delta>,
    /// While routes are missing for lack of room: when they were first refused.
    overflowed: Option<Instant>,
    retry: Duration,
    /// How long routes are used with no control plane. `None` is for ever.
    pub orphan_time: Option<Duration>,
    /// Every user that the socket has belonged to.
    users: BTreeSet<u32>,
    pub deltas: u64,
    pub errors: u64,
}

/// Never blocks, even if the control plane is stopped with its backlog full.
pub fn connect_to(path: &Path) -> std::io::Result<UnixStream> {
    let fd =
        socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK, None)?;
    socket::connect(fd.as_raw_fd(), &UnixAddr::new(path)?)?;
    Ok(fd.into())
}

fn connect(path: &Path) -> std::io::Result<Watched<Reader>> {
    Watched::new(Reader::accept(connect_to(path)?)?)
}

impl Feed {
    pub fn new(socket: PathBuf) -> Feed {
        let (merged, batch) = Default::default();
        Feed {
            socket,
            reader: None,
            merged,
            batch,
            overflowed: None,
            retry: FIRST_RETRY,
            orphan_time: None,
            users: BTreeSet::new(),
            deltas: 0,
            errors: 0,
        }
    }

    pub fn is_connected(&self) -> bool {
        self.reader.is_some()
    }

    /// Whether a control plane has run as this user since the dataplane started.
    pub fn has_run_as(&self, uid: u32) -> bool {
        self.users.contains(&uid)
    }

    pub fn has_backlog(&self) -> bool {
        self.reader.as_ref().is_some_and(|reader| reader.unfinished)
    }

    pub async fn ready(&self) {
        match &self.reader {
            Some(reader) => reader.ready().await,
            None => std::future::pending().await,
        }
    }

    /// Applies the batches that are waiting, as one generation.
    pub fn receive(&mut self, fib: &mut Fib) {
        let Some(reader) = &mut self.reader else { return };
        let (mut last, mut failure) = (None, None);
        self.merged.clear();
        reader.unfinished = true;
        let mut batches = 0;
        while self.merged.len() < MERGE && batches < MERGE_BATCHES && reader.unfinished {
            batches += 1;
            match reader.source.next_batch(&mut self.batch) {
                Ok(Some(generation)) => last = Some(generation),
                other => (reader.unfinished, failure) = (false, other.err()),
            }
            self.merged.append(&mut self.batch);
        }
        if let Some(generation) = last {
            if let Err(error) = fib.apply(&self.merged) {
                error!(
                    "a batch of {} changes was refused, and the table will be asked for again: {error}",
                    self.merged.len()
                );
                self.errors += 1;
                return self.hang_up(fib);
            }
            reader.source.acknowledge(generation);
            self.deltas += self.merged.len() as u64;
        }
        match failure {
            None => return,
            Some(ChannelError::Closed) => warn!("the control plane has gone; its routes stay in use"),
            Some(error) => {
                error!("{error}; forwarding goes on, and the table will be asked for again");
                self.errors += 1;
            }
        }
        self.hang_up(fib);
    }

    fn hang_up(&mut self, fib: &mut Fib) {
        (self.reader, self.overflowed) = (None, None);
        fib.disconnect();
    }

    pub fn tick(&mut self, fib: &mut Fib) {
        self.watch_overflow(fib);
        if self.reader.is_none() {
            self.users.extend(self.socket.symlink_metadata().map(|file| file.uid()));
            self.reader = connect(&self.socket).ok().inspect(|_| info!("connected to the control plane"));
        }
    }

    /// Refused routes are not remembered, so once there is room the whole table is asked for again.
    fn watch_overflow(&mut self, fib: &mut Fib) {
        if fib.refused() == 0 {
            return;
        }
        let limit = fib.limit_reached();
        let since = *self.overflowed.get_or_insert_with(|| {
            let limit = limit.as_deref().unwrap_or("a limit");
            error!("the FIB is full: it reached {limit}. New routes are refused, and their traffic follows shorter prefixes");
            Instant::now()
        });
        if limit.is_none() && since.elapsed() >= self.retry {
            info!("the FIB has room again; asking for the routes that it refused");
            self.retry = if since.elapsed() >= 2 * LAST_RETRY { FIRST_RETRY } else { LAST_RETRY.min(2 * self.retry) };
            self.hang_up(fib);
        }
    }

    /// Ends forwarding on routes that nobody vouches for, and leaves the XDP program a deadline to do the same.
    pub fn expire(&mut self, fib: &mut Fib) {
        let (memory, usage, now) = (fib.memory().clone(), fib.usage(), sys::monotonic_nanoseconds());
        let state = memory.state();
        if usage.stale == 0 {
            state.controlplane_seen.store(now, Relaxed);
        }
        // While a control plane is connected, its own stale time says when to sweep.
        let from = if self.is_connected() { now } else { state.controlplane_seen.load(Relaxed) };
        let deadline = self.orphan_time.map_or(u64::MAX, |time| from.saturating_add(time.as_nanos() as u64));
        if now < deadline {
            return state.deadline.store(deadline, Relaxed);
        }
        warn!("no control plane has returned within orphan-seconds; removing its {} routes", usage.stale);
        if let Err(error) = fib.apply(&[Delta::Sweep]) {
            error!("cannot remove them: {error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixListener;

    use peregrine_common::channel::Writer;

    use super::*;
    use crate::fib::Capacity;

    #[tokio::test]
    async fn a_turn_takes_only_so_many_batches_however_few_changes_they_hold() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("channel");
        let listener = UnixListener::bind(&path).unwrap();
        let (mut feed, mut fib) = (Feed::new(path), Fib::in_memory(Capacity::new(10, 10)).unwrap());
        feed.tick(&mut fib);
        let stream = listener.accept().unwrap().0;
        let mut writer = Writer::offer(&stream).unwrap();
        for _ in 0..=MERGE_BATCHES {
            writer.push(&Delta::Withdraw("192.0.2.0/24".parse().unwrap())).unwrap();
            writer.commit();
        }
        feed.receive(&mut fib);
        assert!(feed.has_backlog() && writer.acknowledged() == writer.committed() - 1);
        feed.receive(&mut fib);
        assert!(!feed.has_backlog() && writer.acknowledged() == writer.committed());
    }
}
