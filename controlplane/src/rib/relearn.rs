//! The restarting speaker's side of graceful restart (RFC 4724 section 4.1), and what one process leaves the next.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use peregrine_common::configuration::{Config, Endpoint};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tracing::{info, warn};

use super::Rib;
use super::orders::Orders;
use super::peer::Presence;
use crate::link::Session;

/// The FIB is left alone at most this long. After that, routes through a neighbour that died meanwhile do more
/// harm than a best path chosen from some of the neighbours. It is also the longest that we keep silent for the
/// RPKI, or for a neighbour whose End-of-RIB cannot be counted on.
const PATIENCE: Duration = Duration::from_secs(10);
/// Such a neighbour is taken to have said what it will after this much silence.
const SILENCE: Duration = Duration::from_secs(5);
/// The RPKI is taken to have loaded when it has not changed for this long.
const RPKI_SILENCE: Duration = Duration::from_millis(500);
/// A neighbour that has been down this long is not waited for after a restart.
const GIVEN_UP: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Memory {
    pub orders: Orders,
    /// The neighbours whose routes we had.
    pub expected: BTreeSet<String>,
    pub had_routes: bool,
}

pub struct Relearn {
    /// Nothing is advertised until these have sent End-of-RIB.
    speak_after: BTreeSet<String>,
    /// Nor is the FIB swept until these have.
    sweep_after: BTreeSet<String>,
    /// Nor is either done before the RPKI has loaded, whose latest change was at this time.
    awaiting_rpki: bool,
    pub rpki_changed: Option<Instant>,
    /// All that has happened, and the routes have been decided.
    speaking: bool,
    pub restarted: bool,
    /// We are about to exit for a restart.
    pub frozen: bool,
    started: Instant,
    deadline: Instant,
    last_seen: BTreeMap<String, Instant>,
    had_routes: bool,
    /// Signals that [`Rib::memory`] has changed.
    changed: Arc<Notify>,
}

/// The names of the neighbours that the file lists one by one.
fn listed(config: &Config) -> impl Iterator<Item = String> {
    let single = config.neighbors.iter().filter(|n| !n.disabled && !matches!(n.endpoint, Endpoint::Range(_)));
    single.map(|neighbor| neighbor.endpoint.to_string())
}

impl Relearn {
    pub fn new(config: &Config, memory: Option<&Memory>, now: Instant) -> Relearn {
        let expected = memory.map(|memory| memory.expected.clone()).unwrap_or_default();
        let stopped = |name: &String| memory.is_some_and(|memory| memory.orders.stopped.contains(name));
        let sweep_after: BTreeSet<String> =
            listed(config).chain(expected.clone()).filter(|name| !stopped(name)).collect();
        let seen = if memory.is_some() { &expected } else { &sweep_after };
        Relearn {
            last_seen: seen.iter().map(|name| (name.clone(), now)).collect(),
            speak_after: expected.intersection(&sweep_after).cloned().collect(),
            sweep_after,
            awaiting_rpki: memory.is_some() && config.rpki.is_some(),
            rpki_changed: None,
            speaking: memory.is_none(),
            restarted: memory.is_some(),
            frozen: false,
            started: now,
            deadline: now + Duration::from_secs(config.restart.stale_seconds.into()),
            had_routes: memory.is_some_and(|memory| memory.had_routes),
            changed: Arc::default(),
        }
    }

    pub fn may_speak(&self) -> bool {
        self.speaking && !self.frozen
    }

    /// Notes that no job is left that could change a best path.
    pub fn all_decided(&mut self) {
        self.speaking |= self.speak_after.is_empty() && !self.awaiting_rpki;
    }

    pub fn may_sweep(&self) -> bool {
        self.sweep_after.is_empty() && self.speaking
    }

    pub fn may_write_fib(&self, now: Instant) -> bool {
        self.may_speak() || !self.frozen && now >= self.started + PATIENCE
    }

    /// Stops waiting for neighbours that `config` no longer has.
    pub fn reconfigure(&mut self, config: &Config) {
        let listed: BTreeSet<String> = listed(config).collect();
        let in_range = |name: &str| {
            let address = name.split('%').next().and_then(|address| address.parse().ok());
            let mut endpoints = config.neighbors.iter().map(|neighbor| &neighbor.endpoint);
            endpoints.any(|e| matches!((e, address), (Endpoint::Range(range), Some(a)) if range.contains(a)))
        };
        self.sweep_after.retain(|name| listed.contains(name) || in_range(name));
        self.speak_after.retain(|name| self.sweep_after.contains(name));
    }

    pub fn came_up(&mut self, session: &Session) {
        if self.last_seen.insert(session.name.clone(), Instant::now()).is_none() {
            self.changed.notify_one();
        }
    }

    pub fn heard_all_from(&mut self, name: &str) {
        self.speak_after.remove(name);
        if self.sweep_after.remove(name) && self.sweep_after.is_empty() && self.restarted {
            info!("restart complete: every neighbor has sent its routes");
        }
    }

    pub fn finish(&mut self) {
        self.speak_after.clear();
        self.sweep_after.clear();
        (self.awaiting_rpki, self.speaking) = (false, true);
    }
}

impl Rib {
    pub(super) fn tick_relearning(&mut self) {
        let (relearn, now) = (&mut self.relearn, self.now);
        for (_, peer, session) in self.routes.peers.neighbors() {
            relearn.last_seen.get_mut(&peer.name).into_iter().for_each(|seen| *seen = now);
            // One that sets the R bit may be waiting for our End-of-RIB, so its own cannot be counted on. It still gets
            // time to speak: FRR sets the bit for minutes after it starts, and sends its routes at once.
            if peer.presence != Presence::Up || session.restart.is_some_and(|restart| !restart.restarting) {
                continue;
            }
            let silent = self.backlog.is_empty() && now - peer.last_heard > SILENCE;
            if silent && session.restart.is_none() {
                relearn.heard_all_from(&peer.name);
            } else if silent || now - peer.first_heard > PATIENCE {
                relearn.speak_after.remove(&peer.name);
            }
        }
        if now >= relearn.started + PATIENCE || relearn.rpki_changed.is_some_and(|time| now - time >= RPKI_SILENCE) {
            relearn.awaiting_rpki = false;
        }
        if now >= relearn.deadline && !relearn.may_sweep() {
            if relearn.restarted && !relearn.sweep_after.is_empty() {
                let late: Vec<&str> = relearn.sweep_after.iter().take(10).map(String::as_str).collect();
                warn!("restart complete: the stale time has passed without End-of-RIB from {}", late.join(", "));
            }
            relearn.finish();
        }

        let before = (relearn.last_seen.len(), relearn.had_routes);
        if relearn.may_speak() {
            relearn.last_seen.retain(|_, seen| now.saturating_duration_since(*seen) < GIVEN_UP);
            relearn.had_routes = self.fib.routes > 0;
        }
        if before != (relearn.last_seen.len(), relearn.had_routes) {
            relearn.changed.notify_one();
        }
    }

    pub(super) fn orders_changed(&self) {
        self.relearn.changed.notify_one();
    }

    /// What a successor needs to know.
    pub fn memory(&self) -> Memory {
        Memory {
            orders: self.orders.clone(),
            expected: self.relearn.last_seen.keys().cloned().collect(),
            had_routes: self.relearn.had_routes || self.fib.routes > 0,
        }
    }

    pub fn memory_changed(&self) -> Arc<Notify> {
        self.relearn.changed.clone()
    }

    /// Whether advertisements are still held back after a restart.
    pub fn is_relearning(&self) -> bool {
        !self.relearn.may_speak()
    }
}
