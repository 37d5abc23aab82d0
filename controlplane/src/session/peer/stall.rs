//! What a neighbour's task knows of why its session does not come up.

use std::time::{Duration, Instant};

use peregrine_common::api::controlplane::State;

use super::Peer;
use crate::session::diagnosis::{Diagnosis, KernelDrops, Refusal, Stall};

/// A handshake that takes this long has stalled. A failure of ARP, after 3 s, comes sooner.
const STALL_TIME: Duration = Duration::from_secs(4);
/// A passive neighbour that has spoken this recently is between two attempts, and its segments do reach us.
const PASSIVE_STALL_TIME: Duration = Duration::from_secs(60);

/// The signs of life from a neighbour, and their absence.
pub(super) struct Progress {
    /// When the neighbour's settings took effect.
    configured: Instant,
    /// When the neighbour last sent a message.
    pub last_heard: Option<Instant>,
    /// Since when all our SYNs have gone unanswered.
    pub dialling_since: Option<Instant>,
    /// The last connection from the neighbour that we reset.
    pub refused: Option<(Refusal, Instant)>,
    /// How many of our bytes were acknowledged while further ones were not, and when that was first seen.
    unacknowledged: Option<(u64, Instant)>,
}

impl Progress {
    pub fn new() -> Progress {
        Progress {
            configured: Instant::now(),
            last_heard: None,
            dialling_since: None,
            refused: None,
            unacknowledged: None,
        }
    }
}

impl Peer {
    /// Shows the probable cause of a stall in the neighbour's status, or removes one that no longer holds.
    pub(super) fn diagnose(&mut self, drops: &KernelDrops) {
        let now = Instant::now();
        let stall = self.stall(now);
        let Progress { configured, last_heard, refused, .. } = self.progress;
        let (transport, evidence) = (&self.settings.profile.transport, (drops, last_heard.unwrap_or(configured)));
        let diagnosis =
            Diagnosis::find(transport, stall, refused.filter(|_| self.established.is_none()), evidence, now);
        self.status.set_diagnosis(diagnosis.filter(|_| self.stopped.is_none()));
    }

    fn stall(&mut self, now: Instant) -> Option<Stall> {
        let longer_than = |time: Duration| move |since: Instant| now.saturating_duration_since(since) >= time;
        let oldest = self.connections.iter().flatten().min_by_key(|connection| connection.opened);
        let earlier = self.progress.unacknowledged;
        self.progress.unacknowledged = oldest
            .and_then(|connection| connection.awaiting_acknowledgement())
            .map(|bytes| earlier.filter(|&(same, _)| same == bytes).unwrap_or((bytes, now)));
        if let Some(oldest) = oldest {
            // A neighbour applies ttl-security only once it has accepted the connection. Our OPEN may slip through
            // before that, so that we reach Established and it does not.
            if self.progress.unacknowledged.is_some_and(|(_, since)| longer_than(STALL_TIME)(since)) {
                return Some(Stall::Unacknowledged);
            }
            return (self.established.is_none() && longer_than(STALL_TIME)(oldest.opened)).then_some(Stall::NoMessage);
        }
        if self.fsm.timing.passive {
            let silent = self.progress.last_heard.is_none_or(longer_than(PASSIVE_STALL_TIME));
            return (silent && self.fsm.state() == State::Active).then_some(Stall::NoConnection);
        }
        self.progress.dialling_since.is_some_and(longer_than(STALL_TIME)).then_some(Stall::NoAnswer)
    }
}
