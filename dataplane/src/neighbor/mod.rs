//! The ARP and IPv6 neighbour cache (RFC 4861 section 7.3), with no socket and no clock.
//!
//! Events and the time go in, and [`Action`]s come out. Gateways are resolved before they are needed and are
//! always kept fresh. Other hosts are resolved on demand, within limits that a scan of a network cannot use to
//! push out or starve a neighbour that has answered.

#[cfg(test)]
mod tests;
pub mod wire;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dashmap::DashMap;
use foldhash::{HashMap, HashSet};
use peregrine_common::Family;
use peregrine_common::api::dataplane::NeighborState as State;

use self::wire::Claim;
use crate::packet::{IPV4_BYTES, IPV6_BYTES, Mac, TYPE_IPV4, TYPE_IPV6, payload};
use crate::pipeline::{DropReason, InterfaceId};
use crate::rate::{Quiet, RateLimit};

const RETRANSMIT: Duration = Duration::from_secs(1);
/// Questions to everyone before a neighbour has failed, and those to its last MAC before them.
const MULTICAST_TRIES: u8 = 3;
const UNICAST_TRIES: u8 = 2;
/// How long an unused neighbour is remembered.
const STALE_TIME: Duration = Duration::from_secs(300);

/// Hosts that are being asked for at once. A new one pushes out the oldest.
const MAX_INCOMPLETE: usize = 1024;
const NEW_HOSTS_PER_SECOND: u32 = 1000;
const MAX_HELD_PACKETS: usize = 1024;
/// For all neighbours together. Hosts may use half, which leaves room for gateways.
const MAX_HELD_BYTES: usize = 16 << 20;

/// An interface index and an address on that link.
pub type Key = (u32, IpAddr);

/// A frame that lacks only its destination MAC.
#[derive(Debug, PartialEq, Eq)]
pub struct Held {
    pub frame: Vec<u8>,
    /// As in [`crate::pipeline::OutboxFrame`].
    pub arrived_on: Option<InterfaceId>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Ask for a neighbour, at this MAC or else of everyone.
    Solicit(Key, Option<Mac>),
    /// Put its MAC in the FIB, or take it out.
    Publish(Key, Option<Mac>),
    Send(Key, Mac, Held),
    Drop(DropReason, Held),
}

#[derive(Debug)]
pub struct Entry {
    pub state: State,
    pub mac: Option<Mac>,
    pub gateway: bool,
    pub since: Instant,
    pub held: Vec<Held>,
    tries: u8,
    due: Instant,
}

/// The entries, which other tasks may read.
pub type Table = Arc<DashMap<Key, Entry, foldhash::fast::RandomState>>;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub reachable: Duration,
    /// Entries that are neither gateways nor static.
    pub max_hosts: usize,
}

pub struct Neighbors {
    table: Table,
    hosts: usize,
    incomplete: VecDeque<Key>,
    new_hosts: HashMap<u32, RateLimit>,
    /// Of the packets for new hosts. A quiet one gets its host asked for while a scan uses up the limit.
    senders: Quiet,
    pub settings: Settings,
    output: Output,
}

#[derive(Default)]
struct Output {
    actions: VecDeque<Action>,
    held_bytes: usize,
}

impl Entry {
    fn new(state: State, now: Instant) -> Entry {
        Entry { state, mac: None, gateway: false, since: now, held: Vec::new(), tries: 0, due: now }
    }

    fn is_host(&self) -> bool {
        !self.gateway && self.state != State::Static
    }

    fn enter(&mut self, state: State, now: Instant) {
        (self.state, self.since, self.tries, self.due) = (state, now, 0, now);
    }

    /// Starts asking.
    fn ask(&mut self, key: Key, now: Instant, output: &mut Output) {
        self.enter(if self.mac.is_some() { State::Probe } else { State::Incomplete }, now);
        self.solicit(key, now, output);
    }

    fn solicit(&mut self, key: Key, now: Instant, output: &mut Output) {
        output.actions.push_back(Action::Solicit(key, self.mac.filter(|_| self.tries < UNICAST_TRIES)));
        self.tries = self.tries.saturating_add(1);
        self.due = now + RETRANSMIT;
    }

    /// What was held goes first, so that it is not overtaken.
    fn resolve(&mut self, key: Key, mac: Mac, output: &mut Output) {
        output.release(&mut self.held, |held| Action::Send(key, mac, held));
        if self.mac.replace(mac) != Some(mac) {
            output.actions.push_back(Action::Publish(key, Some(mac)));
        }
    }

    fn fail(&mut self, key: Key, reason: DropReason, output: &mut Output) {
        if self.mac.take().is_some() {
            output.actions.push_back(Action::Publish(key, None));
        }
        output.release(&mut self.held, |held| Action::Drop(reason, held));
    }
}

impl Output {
    fn release(&mut self, held: &mut Vec<Held>, action: impl Fn(Held) -> Action) {
        self.held_bytes -= held.iter().map(|held| held.frame.len()).sum::<usize>();
        self.actions.extend(std::mem::take(held).into_iter().map(action));
    }
}

impl Neighbors {
    pub fn new(settings: Settings) -> Neighbors {
        let (incomplete, new_hosts, senders, output) = Default::default();
        Neighbors { table: Table::default(), hosts: 0, incomplete, new_hosts, senders, settings, output }
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn next_action(&mut self) -> Option<Action> {
        self.output.actions.pop_front()
    }

    /// Takes over a neighbour that is in the FIB already.
    pub fn adopt(&mut self, key: Key, mac: Mac, now: Instant) {
        self.table.insert(key, Entry { mac: Some(mac), ..Entry::new(State::Stale, now) });
        self.hosts += 1;
    }

    /// Sends a frame once its neighbour is known.
    pub fn hold(&mut self, key: Key, held: Held, now: Instant) {
        if !self.table.contains_key(&key) && !self.admit(key, &held.frame, now) {
            return self.output.actions.push_back(Action::Drop(DropReason::HoldFull, held));
        }
        let output = &mut self.output;
        let mut entry = self.table.entry(key).or_insert_with(|| Entry::new(State::Failed, now));
        if let Some(mac) = entry.mac {
            // It raced with the answer, or the FIB has lost the adjacency along with its interface.
            return output.actions.extend([Action::Send(key, mac, held), Action::Publish(key, Some(mac))]);
        }
        if entry.state == State::Failed {
            entry.ask(key, now, output);
        }
        let room = if entry.gateway { MAX_HELD_BYTES } else { MAX_HELD_BYTES / 2 };
        if entry.held.len() >= MAX_HELD_PACKETS || output.held_bytes + held.frame.len() > room {
            return output.actions.push_back(Action::Drop(DropReason::HoldFull, held));
        }
        output.held_bytes += held.frame.len();
        entry.held.push(held);
    }

    /// Makes room to ask for a new host, if there is any.
    fn admit(&mut self, key: Key, frame: &[u8], now: Instant) -> bool {
        let is_quiet = match payload(frame) {
            Some((TYPE_IPV4, packet)) if packet.len() >= IPV4_BYTES => {
                self.senders.note_sender(Family::Ipv4, packet, now)
            }
            Some((TYPE_IPV6, packet)) if packet.len() >= IPV6_BYTES => {
                self.senders.note_sender(Family::Ipv6, packet, now)
            }
            _ => false,
        };
        let limit = self.new_hosts.entry(key.0).or_insert(RateLimit::new(NEW_HOSTS_PER_SECOND, NEW_HOSTS_PER_SECOND));
        if !limit.allows_with_credit(now, is_quiet.into()) {
            return false;
        }
        while self.incomplete.len() >= MAX_INCOMPLETE || self.hosts >= self.settings.max_hosts {
            let Some(oldest) = self.incomplete.pop_front() else { return false };
            if let Some((_, mut entry)) =
                self.table.remove_if(&oldest, |_, entry| entry.state == State::Incomplete && entry.is_host())
            {
                entry.fail(oldest, DropReason::HoldFull, &mut self.output);
                self.hosts -= 1;
            }
        }
        self.incomplete.push_back(key);
        self.hosts += 1;
        true
    }

    /// Takes in what a frame said (RFC 826; RFC 4861 sections 7.2.3 and 7.2.5).
    pub fn heard(&mut self, ifindex: u32, claim: Claim, now: Instant) {
        let key = (ifindex, claim.address);
        // Strangers may fill half of the table by asking for us, and the rest is for those that we ask for.
        if claim.introduces
            && claim.mac.is_some()
            && self.hosts < self.settings.max_hosts / 2
            && !self.table.contains_key(&key)
        {
            self.table.insert(key, Entry::new(State::Incomplete, now));
            self.hosts += 1;
        }
        let Some(mut entry) = self.table.get_mut(&key).filter(|entry| entry.state != State::Static) else { return };
        let Some(mac) = claim.mac.or(entry.mac) else { return };
        let changed = entry.mac != Some(mac);
        if changed && entry.mac.is_some() && !claim.overrides {
            if entry.state == State::Reachable {
                entry.enter(State::Stale, now);
            }
            return;
        }
        if claim.confirms || changed {
            entry.enter(if claim.confirms { State::Reachable } else { State::Stale }, now);
        }
        entry.resolve(key, mac, &mut self.output);
    }

    /// Sets which neighbours the routes point at.
    pub fn set_gateways(&mut self, gateways: &HashSet<Key>, now: Instant) {
        for &key in gateways {
            let mut entry = self.table.entry(key).or_insert_with(|| Entry::new(State::Failed, now));
            if !std::mem::replace(&mut entry.gateway, true) && entry.state == State::Failed {
                entry.ask(key, now, &mut self.output);
            }
        }
        self.retain(|key, entry, _| {
            entry.gateway = gateways.contains(&key);
            entry.gateway || entry.state != State::Failed
        });
    }

    /// Sets the kernel's permanent entries.
    pub fn set_static(&mut self, permanent: &BTreeMap<Key, Mac>, now: Instant) {
        for (&key, &mac) in permanent {
            let mut entry = self.table.entry(key).or_insert_with(|| Entry::new(State::Static, now));
            if entry.state != State::Static {
                entry.enter(State::Static, now);
            }
            entry.resolve(key, mac, &mut self.output);
        }
        self.retain(|key, entry, output| {
            let removed = entry.state == State::Static && !permanent.contains_key(&key);
            if removed {
                entry.fail(key, DropReason::NeighborFailed, output);
                entry.enter(State::Failed, now);
            }
            !removed || entry.gateway
        });
    }

    /// Asks at once for every gateway on a link, and doubts its other neighbours: it came up, or its MAC changed.
    pub fn refresh(&mut self, ifindex: u32, now: Instant) {
        self.retain(|key, entry, output| {
            match entry.state {
                _ if key.0 != ifindex => {}
                State::Static => {}
                State::Reachable | State::Stale if !entry.gateway => entry.enter(State::Stale, now),
                _ => entry.ask(key, now, output),
            }
            true
        });
    }

    /// Forgets the neighbours on an interface that is gone.
    pub fn flush(&mut self, ifindex: u32) {
        self.new_hosts.remove(&ifindex);
        self.retain(|key, entry, output| {
            if key.0 == ifindex {
                entry.fail(key, DropReason::LinkDown, output);
            }
            key.0 != ifindex
        });
    }

    /// Runs the timers. `used` says whether a packet has gone to a host since it was last asked.
    pub fn tick(&mut self, now: Instant, mut used: impl FnMut(Key) -> bool) {
        let Settings { reachable, max_hosts } = self.settings;
        let patience = if self.hosts > max_hosts / 4 * 3 { reachable.min(STALE_TIME) } else { STALE_TIME };
        self.retain(|key, entry, output| {
            if entry.state == State::Reachable && now >= entry.since + reachable {
                entry.enter(State::Stale, now);
            }
            let tries = MULTICAST_TRIES + if entry.state == State::Probe { UNICAST_TRIES } else { 0 };
            match entry.state {
                State::Reachable | State::Static => {}
                _ if now < entry.due => {}
                State::Stale if entry.gateway || used(key) => entry.ask(key, now, output),
                State::Stale if now < entry.since + patience => entry.due = now + RETRANSMIT,
                State::Failed => entry.solicit(key, now, output),
                State::Incomplete | State::Probe if entry.tries < tries => entry.solicit(key, now, output),
                State::Stale | State::Incomplete | State::Probe => {
                    entry.fail(key, DropReason::NeighborFailed, output);
                    entry.enter(State::Failed, now);
                    return entry.gateway;
                }
            }
            true
        });
    }

    /// Visits every entry, removes those that `keep` refuses, and counts the hosts again.
    fn retain(&mut self, mut keep: impl FnMut(Key, &mut Entry, &mut Output) -> bool) {
        self.hosts = 0;
        self.table.retain(|&key, entry| {
            let kept = keep(key, entry, &mut self.output);
            self.hosts += usize::from(kept && entry.is_host());
            kept
        });
    }
}
