//! The restarting speaker's side of graceful restart (RFC 4724 section 4.1), and what one process leaves the next.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use peregrine_common::configuration::{Config, Endpoint};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tracing::{info, warn};

use super::overrides::Overrides;
use super::table::{Presence, Routes};
use crate::peering::Session;

/// The FIB is left alone at most this long. After that, routes through a neighbour that died meanwhile do more
/// harm than a best path chosen from some of the neighbours. It is also the longest that we keep silent for the
/// RPKI, or for a neighbour whose End-of-RIB cannot be counted on.
const RELEARN_TIMEOUT: Duration = Duration::from_secs(10);
/// A neighbour whose End-of-RIB cannot be counted on is taken to have sent its routes after this much silence.
const SILENCE: Duration = Duration::from_secs(5);
/// The RPKI is taken to have loaded when it has not changed for this long.
const RPKI_SILENCE: Duration = Duration::from_millis(500);
/// A neighbour that has been down this long is not waited for after a restart.
const GIVEN_UP: Duration = Duration::from_secs(60);

/// What a process leaves for its successor.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RestartState {
    #[serde(rename = "orders")]
    pub overrides: Overrides,
    /// The neighbours whose routes we had.
    pub expected: BTreeSet<String>,
    pub had_routes: bool,
}

pub struct GracefulRestart {
    /// Nothing is advertised until these neighbours have sent End-of-RIB.
    advertise_after: BTreeSet<String>,
    /// The FIB is not swept until these neighbours have sent End-of-RIB.
    sweep_after: BTreeSet<String>,
    /// Nothing is advertised or swept until the RPKI has loaded.
    awaiting_rpki: bool,
    /// When the RPKI's data last changed.
    rpki_changed: Option<Instant>,
    /// The wait is over and the routes have been decided, so they may be advertised.
    advertising: bool,
    /// This process has a predecessor.
    restarted: bool,
    /// We are about to exit for a restart.
    frozen: bool,
    started: Instant,
    deadline: Instant,
    last_seen: BTreeMap<String, Instant>,
    had_routes: bool,
    /// Signals that [`GracefulRestart::state`] has changed.
    changed: Arc<Notify>,
}

/// The names of the neighbours that the file lists one by one.
fn listed(config: &Config) -> impl Iterator<Item = String> {
    let single = config.neighbors.iter().filter(|n| !n.disabled && !matches!(n.endpoint, Endpoint::Range(_)));
    single.map(|neighbor| neighbor.endpoint.to_string())
}

impl GracefulRestart {
    pub fn new(config: &Config, state: Option<&RestartState>, now: Instant) -> GracefulRestart {
        let expected = state.map(|state| state.expected.clone()).unwrap_or_default();
        let stopped = |name: &String| state.is_some_and(|state| state.overrides.stopped.contains(name));
        let sweep_after: BTreeSet<String> =
            listed(config).chain(expected.clone()).filter(|name| !stopped(name)).collect();
        let seen = if state.is_some() { &expected } else { &sweep_after };
        GracefulRestart {
            last_seen: seen.iter().map(|name| (name.clone(), now)).collect(),
            advertise_after: expected.intersection(&sweep_after).cloned().collect(),
            sweep_after,
            awaiting_rpki: state.is_some() && config.rpki.is_some(),
            rpki_changed: None,
            advertising: state.is_none(),
            restarted: state.is_some(),
            frozen: false,
            started: now,
            deadline: now + Duration::from_secs(config.restart.stale_seconds.into()),
            had_routes: state.is_some_and(|state| state.had_routes),
            changed: Arc::default(),
        }
    }

    pub fn may_advertise(&self) -> bool {
        self.advertising && !self.frozen
    }

    /// Notes that no job is left that could change a best path.
    pub fn all_decided(&mut self) {
        self.advertising |= self.advertise_after.is_empty() && !self.awaiting_rpki;
    }

    pub fn may_sweep(&self) -> bool {
        self.sweep_after.is_empty() && self.advertising
    }

    pub fn may_write_fib(&self, now: Instant) -> bool {
        self.may_advertise() || !self.frozen && now >= self.started + RELEARN_TIMEOUT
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
        self.advertise_after.retain(|name| self.sweep_after.contains(name));
    }

    pub fn came_up(&mut self, session: &Session) {
        if self.last_seen.insert(session.name.clone(), Instant::now()).is_none() {
            self.changed.notify_one();
        }
    }

    pub fn end_of_rib_from(&mut self, name: &str) {
        self.advertise_after.remove(name);
        if self.sweep_after.remove(name) && self.sweep_after.is_empty() && self.restarted {
            info!("restart complete: every neighbor has sent its routes");
        }
    }

    /// Waits for nothing any more.
    pub fn finish(&mut self) {
        self.advertise_after.clear();
        self.sweep_after.clear();
        (self.awaiting_rpki, self.advertising) = (false, true);
    }

    /// Runs the timers. `has_backlog` says that input is waiting, and `has_routes` that the FIB is not empty.
    pub fn tick(&mut self, routes: &Routes, has_backlog: bool, has_routes: bool) {
        let now = routes.now();
        for (_, peer, session) in routes.peers().neighbors() {
            self.last_seen.get_mut(&peer.name).into_iter().for_each(|seen| *seen = now);
            // One that sets the R bit may be waiting for our End-of-RIB, so its own cannot be counted on. It still gets
            // time to speak: FRR sets the bit for minutes after it starts, and sends its routes at once.
            if peer.presence != Presence::Up || session.restart.is_some_and(|restart| !restart.restarting) {
                continue;
            }
            let silent = !has_backlog && now - peer.last_heard > SILENCE;
            if silent && session.restart.is_none() {
                self.end_of_rib_from(&peer.name);
            } else if silent || now - peer.first_heard > RELEARN_TIMEOUT {
                self.advertise_after.remove(&peer.name);
            }
        }
        if now >= self.started + RELEARN_TIMEOUT || self.rpki_changed.is_some_and(|time| now - time >= RPKI_SILENCE) {
            self.awaiting_rpki = false;
        }
        if now >= self.deadline && !self.may_sweep() {
            if self.restarted && !self.sweep_after.is_empty() {
                let late: Vec<&str> = self.sweep_after.iter().take(10).map(String::as_str).collect();
                warn!("restart complete: the stale time has passed without End-of-RIB from {}", late.join(", "));
            }
            self.finish();
        }

        let before = (self.last_seen.len(), self.had_routes);
        if self.may_advertise() {
            self.last_seen.retain(|_, seen| now.saturating_duration_since(*seen) < GIVEN_UP);
            self.had_routes = has_routes;
        }
        if before != (self.last_seen.len(), self.had_routes) {
            self.changed.notify_one();
        }
    }

    pub fn note_rpki_change(&mut self, now: Instant) {
        self.rpki_changed = Some(now);
    }

    /// Whether this is a restart that still waits for some neighbour's routes.
    pub fn is_under_way(&self) -> bool {
        self.restarted && !self.may_sweep()
    }

    /// Before an exit for a restart: leaves the FIB and the kernel's table as they are, whatever happens from now on.
    pub fn freeze(&mut self) {
        self.frozen = true;
    }

    pub fn is_frozen(&self) -> bool {
        self.frozen
    }

    /// What a successor needs to know. `has_routes` says that the FIB is not empty.
    pub fn state(&self, overrides: &Overrides, has_routes: bool) -> RestartState {
        RestartState {
            overrides: overrides.clone(),
            expected: self.last_seen.keys().cloned().collect(),
            had_routes: self.had_routes || has_routes,
        }
    }

    /// What is notified whenever [`GracefulRestart::state`] has changed.
    pub fn state_changed(&self) -> &Arc<Notify> {
        &self.changed
    }
}
