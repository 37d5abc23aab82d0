//! All BFD sessions: which one a packet is for, and which is due next.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use peregrine_common::api::controlplane as api;
use peregrine_common::problems::{self, Problem};
use prometheus::{IntCounterVec, IntGaugeVec};

use super::fsm::{Failure, Fsm, Timers};
use super::packet::State;
use super::transport::{Path, Receiver, Sender};
use crate::session::status::metric;

/// The most datagrams that are read from one socket before the timers have their turn.
const BURST: usize = 4096;
const REOPEN_INTERVAL: Duration = Duration::from_secs(1);
/// The kind of [`Problem`] for a session whose sockets cannot be opened.
const NO_SOCKET: &str = "bfd-socket";

struct Session {
    name: String,
    path: Path,
    fsm: Fsm,
    failed: Box<dyn Fn(Failure) + Send>,
    sender: Option<Sender>,
    /// Why its sockets are not both open, and when to try again.
    problem: Option<(String, Instant)>,
    /// The state last logged, and since when.
    shown: (State, Instant),
    /// The time under which it is filed in `deadlines`.
    due: Option<Instant>,
}

pub(super) struct Table {
    /// The sessions, by our discriminator.
    sessions: HashMap<u32, Session>,
    /// Our discriminator by the neighbour's address and whether it is multihop, for packets that do not carry it yet.
    by_path: HashMap<(SocketAddr, bool), u32>,
    deadlines: BTreeSet<(Instant, u32)>,
    receivers: BTreeMap<SocketAddr, Arc<Receiver>>,
    up: IntGaugeVec,
    failures: IntCounterVec,
}

impl Table {
    pub fn new(registry: &prometheus::Registry) -> Table {
        let failures = ("bfd_failures_total", "Times that BFD was up and found the path failed.");
        Table {
            sessions: HashMap::default(),
            by_path: HashMap::default(),
            deadlines: BTreeSet::new(),
            receivers: BTreeMap::new(),
            up: metric(registry, IntGaugeVec::new, ("bfd_up", "1 while the BFD session is up."), &["neighbor"]),
            failures: metric(registry, IntCounterVec::new, failures, &["neighbor"]),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.sessions.is_empty()
    }

    pub fn receivers(&self) -> Vec<Arc<Receiver>> {
        self.receivers.values().cloned().collect()
    }

    pub fn add(&mut self, name: &str, path: Path, timers: Timers, failed: Box<dyn Fn(Failure) + Send>) -> u32 {
        let (mut discriminator, now) = (0, Instant::now());
        while discriminator == 0 || self.sessions.contains_key(&discriminator) {
            discriminator = fastrand::u32(..);
        }
        let session = Session {
            name: name.into(),
            path,
            fsm: Fsm::new(discriminator, timers, now),
            failed,
            sender: None,
            problem: Some((String::new(), now)),
            shown: (State::Down, now),
            due: None,
        };
        self.up.with_label_values(&[name]).set(0);
        self.failures.with_label_values(&[name]).reset();
        self.by_path.insert((path.remote, path.multihop), discriminator);
        self.sessions.insert(discriminator, session);
        self.step(discriminator, now);
        discriminator
    }

    pub fn change(&mut self, discriminator: u32, path: Path, timers: Timers) {
        let Some(session) = self.sessions.get_mut(&discriminator) else { return };
        let (before, now) = (std::mem::replace(&mut session.path, path), Instant::now());
        session.fsm.timers = timers;
        if (before.remote, before.multihop) != (path.remote, path.multihop) {
            session.send_admin_down(now);
            session.fsm = Fsm::new(discriminator, timers, now);
            self.by_path.remove(&(before.remote, before.multihop));
            self.by_path.insert((path.remote, path.multihop), discriminator);
        }
        if before != path {
            (session.sender, session.problem) = (None, Some((String::new(), now)));
        }
        self.step(discriminator, now);
    }

    pub fn remove(&mut self, discriminator: u32) {
        let Some(mut session) = self.sessions.remove(&discriminator) else { return };
        session.send_admin_down(Instant::now());
        self.by_path.remove(&(session.path.remote, session.path.multihop));
        session.due.map(|due| self.deadlines.remove(&(due, discriminator)));
        problems::clear(NO_SOCKET, &session.subject());
        let _ = self.up.remove_label_values(&[&session.name]);
        let _ = self.failures.remove_label_values(&[&session.name]);
        if self.sessions.is_empty() {
            self.receivers.clear();
        }
    }

    /// Does all that is due, and says when more will be.
    pub fn run(&mut self) -> Option<Instant> {
        // Silence is judged as of a time before the reading, so that no delay of ours is taken for the neighbour's.
        let before = Instant::now();
        for receiver in self.receivers() {
            for (packet, from) in std::iter::from_fn(|| receiver.receive().ok()).take(BURST).flatten() {
                // A packet is matched by its address only until it carries our discriminator (RFC 5880 section 6.3).
                let discriminator = match packet.your_discriminator {
                    0 => self.by_path.get(&(from, receiver.multihop)).copied().unwrap_or(0),
                    known => known,
                };
                let session = self.sessions.get_mut(&discriminator);
                if let Some(session) = session.filter(|session| session.path.multihop == receiver.multihop) {
                    let now = Instant::now();
                    session.fsm.receive(packet, now);
                    self.step(discriminator, now);
                }
            }
        }
        while let Some(&(_, discriminator)) = self.deadlines.first().filter(|&&(due, _)| due <= before) {
            self.step(discriminator, before);
        }
        self.deadlines.first().map(|&(due, _)| due)
    }

    /// Sends what one session has to send, reports what has changed, and files it under its next deadline.
    fn step(&mut self, discriminator: u32, now: Instant) {
        let Some(session) = self.sessions.get_mut(&discriminator) else { return };
        session.open_sockets(&mut self.receivers, now);
        session.flush(now);
        if let Some(failure) = session.fsm.failure.take() {
            (session.failed)(failure);
            self.failures.with_label_values(&[&session.name]).inc();
        }
        let (name, from, to) = (&session.name, session.shown.0, session.fsm.state);
        if from != to {
            let cause = if to == State::Down { session.fsm.diagnostic() } else { "heard from the neighbor" };
            tracing::info!("neighbor {name}: BFD {from:?} -> {to:?}: {cause}");
            self.up.with_label_values(&[name]).set((to == State::Up).into());
            session.shown = (to, now);
        }
        session.due.map(|due| self.deadlines.remove(&(due, discriminator)));
        session.due = session.fsm.deadline().into_iter().chain(session.problem.as_ref().map(|&(_, at)| at)).min();
        self.deadlines.extend(session.due.map(|due| (due, discriminator)));
    }

    pub fn show(&self) -> Vec<api::Bfd> {
        let milliseconds = |time: Duration| time.as_millis().try_into().unwrap_or(u32::MAX);
        let show = |session: &Session| api::Bfd {
            neighbor: session.name.clone(),
            address: session.path.remote.ip(),
            multihop: session.path.multihop,
            state: format!("{:?}", session.shown.0),
            state_seconds: session.shown.1.elapsed().as_secs(),
            transmit_interval_ms: milliseconds(session.fsm.transmit_interval()),
            detection_time_ms: milliseconds(session.fsm.detection_time().unwrap_or_default()),
            diagnostic: session.problem.as_ref().map_or(session.fsm.diagnostic(), |(problem, _)| problem).into(),
            down_count: self.failures.with_label_values(&[&session.name]).get(),
        };
        self.sessions.values().map(show).collect()
    }
}

impl Session {
    fn open_sockets(&mut self, receivers: &mut BTreeMap<SocketAddr, Arc<Receiver>>, now: Instant) {
        if self.problem.take_if(|&mut (_, at)| at <= now).is_none() {
            return;
        }
        let address = self.path.receiver();
        let mut open = || -> Result<(), String> {
            if let std::collections::btree_map::Entry::Vacant(entry) = receivers.entry(address) {
                let receiver =
                    Receiver::open(&self.path).map_err(|error| format!("cannot listen on {address}: {error}"))?;
                entry.insert(Arc::new(receiver));
            }
            self.sender = Some(Sender::open(&self.path).map_err(|error| format!("cannot open a socket: {error}"))?);
            Ok(())
        };
        let Err(cause) = open() else { return problems::clear(NO_SOCKET, &self.subject()) };
        let problem = Problem::warning(NO_SOCKET, self.subject(), format!("BFD {cause}; retrying"));
        problems::raise(problem.with_fix(format!("stop the program that `ss -lunp sport = {}` names", address.port())));
        self.problem = Some((cause, now + REOPEN_INTERVAL));
    }

    fn subject(&self) -> String {
        format!("neighbor {}", self.name)
    }

    fn flush(&mut self, now: Instant) {
        while let Some(packet) = self.fsm.poll(now) {
            self.sender.iter().for_each(|sender| sender.send(&packet));
        }
    }

    /// Sends AdminDown three times at once. The process may be about to end, so it cannot go on for a detection time.
    fn send_admin_down(&mut self, now: Instant) {
        for _ in 0..3 {
            self.fsm.disable();
            self.flush(now);
        }
    }
}
