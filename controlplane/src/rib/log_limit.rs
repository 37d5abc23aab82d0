//! Keeps a neighbour from flooding the log.

use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(10);

/// Lets one kind of message be logged once in ten seconds.
#[derive(Default)]
pub struct LogLimit {
    not_before: Option<Instant>,
}

impl LogLimit {
    /// Whether a message may be logged now. If so, the caller is taken to have logged it.
    pub fn allows(&mut self, now: Instant) -> bool {
        let allowed = self.not_before.is_none_or(|time| time <= now);
        if allowed {
            self.not_before = Some(now + INTERVAL);
        }
        allowed
    }
}
