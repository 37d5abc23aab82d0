//! What goes with a session between its task and the RIB: its identity, its format, its outbox and its end.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

use bytes::Bytes;
use peregrine_common::{Family, PerFamily};
use tokio::sync::Notify;

pub use crate::compat::link::{Event, Inbox, Restart, Session};

/// Names one established connection. It is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SessionId(pub u64);

#[derive(Clone, Debug)]
pub struct Down {
    pub cause: String,
    /// Graceful restart applies to this way of ending (RFC 4724 section 4.2, RFC 8538). It never does after BFD
    /// or the link failed, or after the operator stopped the session.
    pub graceful: bool,
    /// The whole NOTIFICATION message that ended it, and whether we sent it. For BMP.
    pub notification: Option<(Bytes, bool)>,
    /// The neighbour ended it without one. For BMP.
    pub lost: bool,
}

/// What negotiation decides about UPDATEs in one direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Format {
    pub four_octet_asn: bool,
    pub add_path: PerFamily<bool>,
    /// IPv4 routes may have IPv6 next hops (RFC 8950).
    pub extended_next_hop: bool,
    /// 4096, or 65,535 with RFC 8654.
    pub max_message: usize,
}

impl Default for Format {
    fn default() -> Self {
        Format { four_octet_asn: true, add_path: PerFamily::default(), extended_next_hop: false, max_message: 4096 }
    }
}

/// Why the RIB ends a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Close {
    /// Cease, maximum number of prefixes reached. The neighbour then stays stopped, as it is configured.
    PrefixLimit { family: Family, limit: u32 },
    /// Cease, out of resources.
    OutOfResources,
}

/// Encoded messages on their way to one neighbour. A chunk holds whole messages, and may be shared by many outboxes.
#[derive(Debug, Default)]
pub struct Outbox {
    queue: Mutex<Queue>,
    bytes: AtomicUsize,
    wake: Notify,
}

#[derive(Debug, Default)]
struct Queue {
    chunks: VecDeque<Bytes>,
    messages: u64,
    close: Option<Close>,
}

impl Outbox {
    /// The RIB starts no more work for an outbox that holds this much.
    const FULL_BYTES: usize = 256 * 1024;

    fn with_queue<T>(&self, work: impl FnOnce(&mut Queue) -> T) -> T {
        work(&mut self.queue.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn has_room(&self) -> bool {
        self.queued_bytes() < Self::FULL_BYTES
    }

    /// Bytes pushed and not yet written.
    pub fn queued_bytes(&self) -> usize {
        self.bytes.load(Ordering::Acquire)
    }

    /// Queues `chunks`, which hold `messages` messages in all.
    pub fn push(&self, chunks: impl IntoIterator<Item = Bytes>, messages: u64) {
        self.with_queue(|queue| {
            for chunk in chunks.into_iter().filter(|chunk| !chunk.is_empty()) {
                self.bytes.fetch_add(chunk.len(), Ordering::AcqRel);
                queue.chunks.push_back(chunk);
            }
            queue.messages += messages;
        });
        self.wake.notify_one();
    }

    pub fn close(&self, why: Close) {
        self.with_queue(|queue| queue.close = Some(why));
        self.wake.notify_one();
    }

    /// Waits until something may have been pushed, or the outbox closed.
    pub async fn changed(&self) {
        self.wake.notified().await;
    }

    /// Moves the queued chunks to `into`, and returns how many messages they hold. They count as queued until
    /// [`Outbox::written`].
    pub fn take(&self, into: &mut VecDeque<Bytes>) -> u64 {
        self.with_queue(|queue| {
            into.append(&mut queue.chunks);
            std::mem::take(&mut queue.messages)
        })
    }

    pub fn closed(&self) -> Option<Close> {
        self.with_queue(|queue| queue.close)
    }

    /// Notes that `bytes` of what was taken are written. If it returns true, send [`Event::Writable`].
    #[must_use]
    pub fn written(&self, bytes: usize) -> bool {
        let before = self.bytes.fetch_sub(bytes, Ordering::AcqRel);
        before >= Self::FULL_BYTES && before - bytes < Self::FULL_BYTES
    }
}
