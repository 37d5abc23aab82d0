//! The FIB's next-hop groups.
//!
//! A group is named by the BGP next hops that it stands for and not by where they lead. When one of them moves or
//! dies, rewriting the few groups that hold it moves every prefix: convergence does not depend on the table's size.

use std::collections::BTreeSet;
use std::net::IpAddr;

use foldhash::{HashMap, HashSet};
use peregrine_common::channel::{self, MAX_LIVE_GROUPS};
use peregrine_common::linux::Gateway;
use smallvec::SmallVec;

use crate::rib::table::{GroupNumber, NextHopId, NextHops, PeerId, Slab, merged};

/// The most next hops that routes may use at once. Each is sure of a simple group, which has that next hop alone.
pub const MAX_FIB_NEXT_HOPS: usize = MAX_LIVE_GROUPS / 8 * 5;
/// The most groups with a backup or multipath. What these two limits leave is for static routes, and for the groups
/// that wait to be freed.
const MAX_COMPOUND_GROUPS: usize = MAX_LIVE_GROUPS / 16 * 5;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum GroupKey {
    Paths { primary: SmallVec<[NextHopId; 4]>, backup: Option<NextHopId> },
    Static(Vec<Gateway>),
}

impl GroupKey {
    fn next_hops(&self) -> impl Iterator<Item = NextHopId> {
        let (primary, backup) = match self {
            GroupKey::Paths { primary, backup } => (&primary[..], *backup),
            GroupKey::Static(_) => (&[][..], None),
        };
        primary.iter().copied().chain(backup)
    }

    /// The key without its backup and multipath, if it has either.
    pub fn simplified(&self) -> Option<GroupKey> {
        let first = self.next_hops().next().filter(|_| self.next_hops().count() > 1)?;
        Some(GroupKey::Paths { primary: smallvec::smallvec![first], backup: None })
    }

    /// Where the group leads now. `vouched` holds the next-hop addresses that some present peer still announces.
    fn gateways(&self, hops: &NextHops, vouched: &HashSet<(IpAddr, Option<u32>)>) -> channel::Group {
        let (primary, backup) = match self {
            GroupKey::Static(gateways) => return channel::Group { primary: gateways.clone(), backup: Vec::new() },
            GroupKey::Paths { primary, backup } => (primary, backup),
        };
        // Losing one of two route reflectors says nothing against the routers whose routes both reflected.
        let working = |&id: &NextHopId| hops[id].alive || vouched.contains(&identity(hops, id));
        let of = |ids: &mut dyn Iterator<Item = NextHopId>| {
            merged(ids.flat_map(|id| hops[id].gateways()).copied().collect())
        };
        let first = of(&mut primary.iter().copied().filter(working));
        let second = of(&mut backup.iter().copied().filter(working));
        match (first.is_empty(), second.is_empty()) {
            (false, _) => channel::Group { primary: first, backup: second },
            (true, false) => channel::Group { primary: second, backup: Vec::new() },
            // With nowhere else to go, the old way is the best guess until the routes are withdrawn.
            (true, true) => channel::Group { primary: of(&mut primary.iter().copied()), backup: Vec::new() },
        }
    }
}

fn identity(hops: &NextHops, id: NextHopId) -> (IpAddr, Option<u32>) {
    let address = hops[id].next_hop().address;
    (address, hops[id].key.and_then(|key| key.interface).filter(|_| peregrine_common::is_link_local(address)))
}

#[derive(Default)]
pub struct NextHopGroup {
    /// What the group stands for. `None` in a free place of the slab.
    key: Option<GroupKey>,
    pub gateways: channel::Group,
    /// Tells the group from the others that have had its number. It is 0 in a free place.
    pub serial: u64,
    routes: u32,
    /// For a group with a backup or multipath, the peer that it is counted against.
    payer: Option<PeerId>,
    /// The dataplane has been told of the group on this connection.
    pub defined: bool,
}

impl NextHopGroup {
    pub fn is_static(&self) -> bool {
        matches!(self.key, Some(GroupKey::Static(_)))
    }
}

#[derive(Default)]
pub struct NextHopGroups {
    pub all: Slab<GroupNumber, NextHopGroup>,
    index: HashMap<GroupKey, GroupNumber>,
    /// The group that was last asked for, since neighbouring prefixes mostly share one.
    last: Option<GroupNumber>,
    /// The groups that are new or changed, and not yet sent.
    pub dirty: BTreeSet<GroupNumber>,
    idle: BTreeSet<GroupNumber>,
    /// How many groups have a backup or multipath, in all and by the peer that they are counted against.
    compound: usize,
    compound_of: HashMap<PeerId, usize>,
    /// A group has been freed since this was last cleared.
    pub gained_room: bool,
    /// How many groups have been freed.
    pub freed: u64,
}

impl NextHopGroups {
    /// Counts one more route for the group, made if need be. `None` if there is no room for it.
    #[inline]
    pub fn hold(&mut self, key: &GroupKey, hops: &mut NextHops) -> Option<GroupNumber> {
        let number = match self.last.filter(|&last| self.all[last].key.as_ref() == Some(key)) {
            Some(last) => last,
            None => self.index.get(key).copied().or_else(|| self.create(key, hops))?,
        };
        self.all[number].routes += 1;
        self.last = Some(number);
        Some(number)
    }

    #[cold]
    fn create(&mut self, key: &GroupKey, hops: &mut NextHops) -> Option<GroupNumber> {
        if self.all.len() >= MAX_LIVE_GROUPS {
            return None;
        }
        // Combinations multiply by the peer with the most next hops, so it pays. No peer can take the last of the room.
        let peers =
            key.simplified().into_iter().flat_map(|_| key.next_hops()).filter_map(|id| Some(hops[id].key?.peer));
        let payer = peers.max_by_key(|&peer| hops.count_of(peer));
        if let Some(peer) = payer {
            let count = self.compound_of.entry(peer).or_default();
            if *count >= 4 * (MAX_COMPOUND_GROUPS - self.compound) {
                return None;
            }
            (*count, self.compound) = (*count + 1, self.compound + 1);
        }
        key.next_hops().for_each(|id| hops.hold(id));
        let gateways = key.gateways(hops, &HashSet::default());
        let serial = self.freed + self.all.len() as u64 + 1;
        let number = self.all.insert(NextHopGroup {
            key: Some(key.clone()),
            gateways,
            serial,
            routes: 0,
            payer,
            defined: false,
        });
        self.index.insert(key.clone(), number);
        self.dirty.insert(number);
        Some(number)
    }

    #[inline]
    pub fn release(&mut self, number: GroupNumber) {
        self.all[number].routes -= 1;
        if self.all[number].routes == 0 {
            self.idle.insert(number);
        }
    }

    /// Brings every group up to date with its next hops, and returns those that changed.
    pub fn refresh(&mut self, hops: &NextHops) -> HashSet<GroupNumber> {
        let present = hops.iter().filter(|(_, hop)| hop.alive && !hop.gateways().is_empty());
        let vouched = present.map(|(id, _)| identity(hops, id)).collect();
        let mut changed = HashSet::default();
        for (key, &number) in &self.index {
            let gateways = key.gateways(hops, &vouched);
            if gateways != self.all[number].gateways {
                self.all[number].gateways = gateways;
                changed.insert(number);
            }
        }
        self.dirty.extend(&changed);
        changed
    }

    /// Makes every group unknown to the dataplane, as on a new connection.
    pub fn forget_definitions(&mut self) {
        self.dirty = self.index.values().copied().collect();
        self.dirty.iter().for_each(|&number| self.all[number].defined = false);
    }

    /// Frees the groups without routes, for as long as `tell` can say so to the dataplane.
    pub fn collect(&mut self, hops: &mut NextHops, mut tell: impl FnMut(GroupNumber) -> bool) {
        while let Some(&number) = self.idle.first() {
            if self.all[number].routes == 0 {
                if self.all[number].defined && !tell(number) {
                    return;
                }
                let group = self.all.remove(number);
                if let Some(peer) = group.payer {
                    self.compound -= 1;
                    self.compound_of.entry(peer).and_modify(|count| *count -= 1);
                }
                self.gained_room = true;
                if let Some(key) = group.key {
                    key.next_hops().for_each(|id| hops.release(id));
                    self.index.remove(&key);
                }
                self.dirty.remove(&number);
                self.freed += 1;
            }
            self.idle.remove(&number);
        }
    }
}
