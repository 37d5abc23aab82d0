//! The next hops in use, each with its resolution.
//!
//! A next hop belongs to the peer that sent it. Losing the peer then makes all its paths ineligible, and moves all
//! their traffic, before any prefix has been looked at.

use foldhash::{HashMap, HashSet};
use peregrine_common::Prefix;
use peregrine_common::channel::MAX_GATEWAYS;
use peregrine_common::linux::Gateway;

use super::slab::{NextHopId, PeerId, Slab};
use crate::wire::attrs::NextHop;

/// The most next hops that one neighbour's routes may have. Routes with further ones are refused.
pub const MAX_NEXT_HOPS: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct HopKey {
    pub peer: PeerId,
    pub next_hop: NextHop,
    /// The link that we share with the peer.
    pub interface: Option<u32>,
    /// The next hop came from a directly connected external neighbour, and so must be on a link (RFC 4271 section 6.3).
    pub direct: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Reach {
    #[default]
    None,
    /// A route of our own that is only advertised.
    Local,
    Gateways(Vec<Gateway>),
    Blackhole,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Resolution {
    pub reach: Reach,
    /// The interior cost.
    pub metric: u32,
    /// The BGP route that the next hop resolved through, which may not use it in turn.
    pub through: Option<Prefix>,
    /// Whether a change of BGP routes could change this resolution.
    pub recursive: bool,
    /// Why the next hop is unreachable, in words that follow its address.
    pub failure: Option<&'static str>,
    /// The next hop is one that its sender should not have sent (RFC 4271 section 6.3).
    pub invalid: bool,
    /// None of its gateways is on a port, so its traffic is the kernel's to forward.
    pub handed_over: bool,
}

#[derive(Default)]
pub struct Hop {
    /// Whose next hop this is, and its address. `None` in a free place of the slab.
    pub key: Option<HopKey>,
    pub resolution: Resolution,
    /// Whether the next hop's peer is still there.
    pub alive: bool,
    /// The FIB has no room for this next hop, as its peer is using its share.
    pub over_share: bool,
    references: u32,
}

impl Hop {
    /// Whether a route to `prefix` can use this next hop (RFC 4271 section 9.1.2.1).
    #[inline]
    pub fn serves(&self, prefix: &Prefix) -> bool {
        self.alive
            && !self.over_share
            && !matches!(self.resolution.reach, Reach::None)
            && self.resolution.through.as_ref() != Some(prefix)
    }

    /// Why a route to `prefix` cannot use this next hop, in words that follow its address.
    pub fn why_unusable(&self, prefix: &Prefix) -> Option<&'static str> {
        (!self.serves(prefix)).then_some(match self.resolution.failure {
            _ if !self.alive => "is that of a neighbor that has gone",
            Some(why) => why,
            None if self.over_share => "is past the neighbor's share of the next hops that the FIB can hold",
            None => "resolves only through this route itself",
        })
    }

    #[inline]
    pub fn next_hop(&self) -> NextHop {
        self.key.map_or(std::net::IpAddr::from([0; 4]).into(), |key| key.next_hop)
    }

    #[inline]
    pub fn gateways(&self) -> &[Gateway] {
        match &self.resolution.reach {
            Reach::Gateways(gateways) => gateways,
            _ => &[],
        }
    }
}

#[derive(Default)]
pub struct NextHops {
    hops: Slab<NextHopId, Hop>,
    index: HashMap<HopKey, NextHopId>,
    of_peer: HashMap<PeerId, HashSet<NextHopId>>,
    /// The next hop that was last asked for in this round. The next UPDATE most likely has it too.
    last: Option<(HopKey, NextHopId)>,
    /// The next hops that have not been resolved yet.
    fresh: Vec<NextHopId>,
    idle: Vec<NextHopId>,
    /// Counts the next hops that have come, gone or changed their resolution.
    changes: u64,
}

impl NextHops {
    /// Finds or makes a next hop. `None` if its peer has too many.
    #[inline]
    pub fn intern(&mut self, key: HopKey) -> Option<NextHopId> {
        if self.last.as_ref().is_none_or(|last| last.0 != key) {
            self.last = self.find_or_make(key).map(|id| (key, id));
        }
        self.last.as_ref().map(|last| last.1)
    }

    fn find_or_make(&mut self, key: HopKey) -> Option<NextHopId> {
        if let Some(&id) = self.index.get(&key) {
            return Some(id);
        }
        let of_peer = self.of_peer.entry(key.peer).or_default();
        if of_peer.len() >= MAX_NEXT_HOPS {
            return None;
        }
        let id = self.hops.insert(Hop { key: Some(key), alive: true, ..Hop::default() });
        of_peer.insert(id);
        self.index.insert(key, id);
        self.fresh.push(id);
        self.idle.push(id);
        Some(id)
    }

    pub fn len(&self) -> usize {
        self.hops.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (NextHopId, &Hop)> {
        self.hops.ids().map(|id| (id, &self.hops[id])).filter(|(_, hop)| hop.key.is_some())
    }

    pub fn has_unresolved(&self) -> bool {
        !self.fresh.is_empty()
    }

    /// The next hops made since the last call, which the caller must resolve.
    pub fn take_unresolved(&mut self) -> std::collections::BTreeSet<NextHopId> {
        self.fresh.drain(..).collect()
    }

    pub fn set_resolution(&mut self, id: NextHopId, resolution: Resolution) {
        self.changes += u64::from(self.hops[id].resolution != resolution);
        self.hops[id].resolution = resolution;
    }

    pub fn set_over_share(&mut self, id: NextHopId, over_share: bool) {
        self.hops[id].over_share = over_share;
    }

    /// A number that changes whenever a next hop has come, gone or changed its resolution.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// How many next hops a peer's routes have.
    pub fn count_of(&self, peer: PeerId) -> usize {
        self.of_peer.get(&peer).map_or(0, HashSet::len)
    }

    /// Makes the peer's next hops unusable for good. They stay until nothing holds them.
    pub fn retire(&mut self, peer: PeerId) {
        self.last = None;
        for id in self.of_peer.remove(&peer).unwrap_or_default() {
            let hop = &mut self.hops[id];
            hop.alive = false;
            self.changes += 1;
            hop.key.and_then(|key| self.index.remove(&key));
        }
    }

    #[inline]
    pub fn hold(&mut self, id: NextHopId) {
        self.hops[id].references += 1;
    }

    #[inline]
    pub fn release(&mut self, id: NextHopId) {
        self.hops[id].references -= 1;
        if self.hops[id].references == 0 {
            self.idle.push(id);
        }
    }

    /// Frees the next hops that nothing holds.
    pub(super) fn collect(&mut self) {
        self.last = None;
        for id in self.idle.drain(..) {
            let Hop { key: Some(key), references: 0, alive, .. } = self.hops[id] else { continue };
            if alive {
                self.index.remove(&key);
                self.of_peer.entry(key.peer).or_default().remove(&id);
            }
            self.hops.remove(id);
            self.changes += 1;
        }
    }
}

impl std::ops::Index<NextHopId> for NextHops {
    type Output = Hop;

    #[inline]
    fn index(&self, id: NextHopId) -> &Hop {
        &self.hops[id]
    }
}

/// The gateways sorted, each once with the sum of its weights, and no more than a group holds.
pub fn merged(mut gateways: Vec<Gateway>) -> Vec<Gateway> {
    gateways.sort();
    gateways.dedup_by(|later, first| {
        let same = (later.address, later.interface) == (first.address, first.interface);
        if same {
            first.weight = first.weight.saturating_add(later.weight);
        }
        same
    });
    gateways.truncate(MAX_GATEWAYS);
    if let [only] = &mut gateways[..] {
        only.weight = 1;
    }
    gateways
}
