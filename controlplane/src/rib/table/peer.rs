//! Sources of routes: neighbours, and the kinds of route that we originate.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Instant;

use peregrine_common::configuration::Relationship;
use peregrine_common::{Asn, Family, PerAfiSafi};

use super::bitmap::Bitmap;
use super::entry::Path;
use super::slab::PeerId;
use crate::peering::Session;
use crate::policy::{Policy, RouteSource};

/// The kinds of route that we originate, in order of preference where all else is equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Local {
    Announced,
    Connected,
    Static,
    Kernel,
    Aggregate,
}

impl Local {
    pub const ALL: [Local; 5] = [Local::Announced, Local::Connected, Local::Static, Local::Kernel, Local::Aggregate];

    pub const fn peer(self) -> PeerId {
        PeerId(self as u16)
    }

    pub fn name(self) -> &'static str {
        ["announced", "connected", "static", "kernel", "aggregate"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Up,
    /// The session is down, and its routes are kept for its return.
    Restarting,
    /// The peer's routes are being removed. A new session gets a new peer.
    Gone,
}

/// Epochs are eight bits and compared in a circle, so no more than this many may be in use at once.
const MAX_EPOCHS: u8 = 100;

/// One AFI/SAFI of a peer's Adj-RIB-In.
#[derive(Clone, Copy, Debug, Default)]
pub struct AdjRibIn {
    pub(super) received: u64,
    pub(super) accepted: u64,
    pub(super) stale: u64,
    /// A path from an earlier epoch is stale, so counting this up makes every path stale at once.
    pub(super) epoch: u8,
    /// No path is from an earlier epoch than this.
    oldest_epoch: u8,
    /// Restarts since the stale paths were last removed.
    pub restarts: u8,
    /// An enhanced route refresh has begun and not ended.
    pub refreshing: bool,
    /// When the stale paths go, or become long-lived.
    pub deadline: Option<Instant>,
    /// The latest that `deadline` may be, however often the neighbour restarts (RFC 8538 section 4.1).
    pub stale_limit: Option<Instant>,
    /// How long stale paths are kept after the deadline, as long-lived ones (RFC 9494).
    pub long_lived_seconds: u32,
    /// The stale paths have become long-lived.
    pub long_lived: bool,
    pub end_of_rib: bool,
}

impl AdjRibIn {
    pub fn received(&self) -> u64 {
        self.received
    }

    pub fn accepted(&self) -> u64 {
        self.accepted
    }

    pub fn stale(&self) -> u64 {
        self.stale
    }

    #[inline]
    pub fn epoch(&self) -> u8 {
        self.epoch
    }

    /// Makes every path stale.
    pub fn mark_stale(&mut self) {
        if self.stale == 0 {
            self.oldest_epoch = self.epoch;
        }
        if self.stale < self.received && self.epoch.wrapping_sub(self.oldest_epoch) < MAX_EPOCHS {
            self.epoch = self.epoch.wrapping_add(1);
            self.stale = self.received;
        }
    }

    /// What counts towards `max-prefixes`. A restarted neighbour may replace every stale path with another.
    #[inline]
    pub fn against_limit(&self) -> u64 {
        (self.received - self.stale).max(self.received / 2)
    }

    /// What counts towards `max-accepted-prefixes`, with the same allowance for stale paths.
    #[inline]
    pub fn accepted_against_limit(&self) -> u64 {
        self.allowing_for_stale(self.accepted)
    }

    /// What would count towards `max-accepted-prefixes` if `accepted` paths were accepted.
    #[inline]
    pub fn allowing_for_stale(&self, accepted: u64) -> u64 {
        accepted.saturating_sub(self.stale).max(accepted / 2)
    }
}

pub struct Peer {
    pub name: String,
    /// The latest session. `None` for our own routes.
    pub session: Option<Arc<Session>>,
    pub presence: Presence,
    pub router_id: Ipv4Addr,
    pub address: IpAddr,
    /// The AS of the latest session. 0 for our own routes.
    pub asn: Asn,
    /// What an external neighbour is to us, if that is configured.
    pub relationship: Option<Relationship>,
    /// The peer as policies see it.
    pub source: RouteSource,
    /// The policy whose rules the rejections of its paths name.
    pub import_policy: Option<Arc<Policy>>,
    pub max_prefixes: u64,
    pub max_accepted_prefixes: u64,
    pub adj_rib_in: PerAfiSafi<AdjRibIn>,
    /// The entries that hold a path of this peer.
    pub(super) prefixes: Bitmap,
    pub first_heard: Instant,
    pub last_heard: Instant,
}

impl Peer {
    pub fn new(name: String, session: Option<Arc<Session>>, now: Instant) -> Peer {
        Peer {
            name,
            router_id: session.as_ref().map_or(Ipv4Addr::UNSPECIFIED, |session| session.router_id),
            address: session.as_ref().map_or(Ipv4Addr::UNSPECIFIED.into(), |session| session.address()),
            asn: session.as_ref().map_or(Asn(0), |session| session.asn),
            session,
            presence: Presence::Up,
            relationship: None,
            source: RouteSource::default(),
            import_policy: None,
            max_prefixes: u64::MAX,
            max_accepted_prefixes: u64::MAX,
            adj_rib_in: PerAfiSafi::default(),
            prefixes: Bitmap::default(),
            first_heard: now,
            last_heard: now,
        }
    }

    /// The entries that hold a path of this peer.
    pub fn prefixes(&self) -> &Bitmap {
        &self.prefixes
    }

    /// Whether one of the peer's paths is from before its last restart or refresh.
    #[inline]
    pub fn is_stale(&self, path: &Path, family: Family) -> bool {
        path.epoch != self.adj_rib_in[family].epoch
    }
}

/// Every source of routes, and the numbers that are free. The local sources come first, and stay for good.
pub struct Peers(Vec<Peer>, Vec<PeerId>);

impl Peers {
    pub fn new(now: Instant) -> Peers {
        Peers(Local::ALL.map(|local| Peer::new(local.name().into(), None, now)).into(), Vec::new())
    }

    pub fn is_local(&self, id: PeerId) -> bool {
        usize::from(id.0) < Local::ALL.len()
    }

    /// Adds a peer. `None` if there are 65,535 already.
    pub fn insert(&mut self, peer: Peer) -> Option<PeerId> {
        if let Some(id) = self.1.pop() {
            self[id] = peer;
            return Some(id);
        }
        let id = PeerId(u16::try_from(self.0.len()).ok().filter(|&id| id < u16::MAX)?);
        self.0.push(peer);
        Some(id)
    }

    /// Frees the place of a peer that has gone and has no paths left.
    pub fn remove(&mut self, id: PeerId) {
        self[id].session = None;
        self[id].prefixes = Bitmap::default();
        self.1.push(id);
    }

    /// The neighbours that are up or restarting, each with its latest session.
    pub fn neighbors(&self) -> impl Iterator<Item = (PeerId, &Peer, &Arc<Session>)> {
        let present = self.0.iter().enumerate().filter(|(_, peer)| peer.presence != Presence::Gone);
        present.filter_map(|(index, peer)| Some((PeerId(index as u16), peer, peer.session.as_ref()?)))
    }

    pub fn named(&self, name: &str) -> Option<PeerId> {
        self.neighbors().find(|(_, peer, _)| peer.name == name).map(|(id, ..)| id)
    }
}

impl std::ops::Index<PeerId> for Peers {
    type Output = Peer;

    #[inline]
    fn index(&self, id: PeerId) -> &Peer {
        &self.0[usize::from(id.0)]
    }
}

impl std::ops::IndexMut<PeerId> for Peers {
    #[inline]
    fn index_mut(&mut self, id: PeerId) -> &mut Peer {
        &mut self.0[usize::from(id.0)]
    }
}
