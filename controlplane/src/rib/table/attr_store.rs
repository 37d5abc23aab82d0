//! Interned attribute sets.
//!
//! A set holds the attributes' bytes, the next hop, and what the decision compares. Local preference and a few marks
//! are kept beside the bytes, so that a route that import only ranks shares one attribute set with its received form.
//!
//! Sets are freed only between rounds. Within one, equal ids therefore mean equal routes.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use peregrine_common::Asn;

use super::next_hop::NextHops;
use super::slab::{AttrId, NextHopId, Slab};
use crate::wire::as_path::AsPath;
use crate::wire::attrs::{Attrs, code};

/// What import decided about a route, apart from its bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tags {
    pub local_pref: u32,
    pub marks: u16,
}

impl Tags {
    #[inline]
    pub fn has(self, mark: u16) -> bool {
        self.marks & mark != 0
    }

    /// Whether the route was learned from outside our AS and its confederation.
    #[inline]
    pub fn is_external(self) -> bool {
        !self.has(mark::LOCAL | mark::INTERNAL | mark::CONFEDERATION)
    }
}

/// The bits of [`Tags::marks`].
pub mod mark {
    /// Originated by this router.
    pub const LOCAL: u16 = 1;
    /// Learned over iBGP.
    pub const INTERNAL: u16 = 2;
    /// Learned from another member of our confederation.
    pub const CONFEDERATION: u16 = 4;
    pub const REFLECTOR_CLIENT: u16 = 8;
    /// The route is our own or a customer's, so it may go to peers and providers.
    pub const OWN_OR_CUSTOMER: u16 = 16;
    /// The route carries Only-To-Customer with its neighbour's AS, though the bytes do not say so.
    pub const IMPLIED_OTC: u16 = 32;
    pub const BLACKHOLE: u16 = 64;
    /// Long-lived stale (RFC 9494 section 4.4).
    pub const LEAST_PREFERRED: u16 = 128;
    /// The route is a blackhole whose NO_EXPORT is our AS's own addition, and not its sender's wish.
    pub const OWN_NO_EXPORT: u16 = 1 << 15;
}

#[derive(Default)]
pub struct AttrSet {
    bytes: Box<[u8]>,
    /// The steps of the decision before MED, as one number. Lower is better.
    pub rank: u64,
    pub tags: Tags,
    pub next_hop: NextHopId,
    pub med: u32,
    /// The first AS of the path, or 0 where it names none.
    pub neighbor_as: Asn,
    pub origin_as: Asn,
    hash: u32,
    references: u32,
}

/// Where each step's field starts in [`AttrSet::rank`].
pub mod rank {
    pub const ORIGIN: u32 = 0;
    pub const HOPS: u32 = 2;
    pub const LOCAL_PREF: u32 = 18;
    pub const CLASS: u32 = 50;
}

impl AttrSet {
    fn new(attrs: Attrs<'_>, next_hop: NextHopId, tags: Tags, hash: u32) -> AttrSet {
        let (mut origin, mut path, mut med) = (2, AsPath::default(), 0);
        for attribute in attrs.iter().take_while(|attribute| attribute.code <= code::MED) {
            match (attribute.code, attribute.value) {
                (code::ORIGIN, &[value]) => origin = value.min(2),
                (code::AS_PATH, value) => path = AsPath(value),
                (code::MED, &[a, b, c, d]) => med = u32::from_be_bytes([a, b, c, d]),
                _ => {}
            }
        }
        let class = if tags.has(mark::LOCAL) { 0 } else { 1 + u64::from(tags.has(mark::LEAST_PREFERRED)) };
        AttrSet {
            bytes: attrs.0.into(),
            rank: class << rank::CLASS
                | u64::from(!tags.local_pref) << rank::LOCAL_PREF
                | (path.hops().min(0xffff) as u64) << rank::HOPS
                | u64::from(origin) << rank::ORIGIN,
            tags,
            next_hop,
            med,
            neighbor_as: path.first().unwrap_or_default(),
            origin_as: path.origin().unwrap_or_default(),
            hash,
            references: 0,
        }
    }

    #[inline]
    pub fn attrs(&self) -> Attrs<'_> {
        Attrs(&self.bytes)
    }

    /// Whether the route began in our own AS or confederation.
    #[inline]
    pub fn began_here(&self) -> bool {
        (self.rank >> rank::HOPS) as u16 == 0 && self.tags.has(mark::LOCAL | mark::INTERNAL | mark::CONFEDERATION)
    }
}

/// A place in the index. It holds the hash too, so that growing the index and most comparisons touch no attribute set.
#[derive(Clone, Copy)]
struct Slot {
    hash: u32,
    id: AttrId,
}

fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

#[derive(Default)]
pub struct AttrStore {
    sets: Slab<AttrId, AttrSet>,
    index: HashTable<Slot>,
    /// Seeded afresh in each process, so that a neighbour cannot choose sets that collide.
    hasher: RandomState,
    /// Sets that have had no references since the last collection.
    idle: Vec<AttrId>,
}

impl AttrStore {
    pub fn len(&self) -> usize {
        self.sets.len()
    }

    /// Finds or makes a set. It lasts until the end of the round, and longer if it is held.
    pub(super) fn intern(&mut self, attrs: Attrs<'_>, next_hop: NextHopId, tags: Tags, hops: &mut NextHops) -> AttrId {
        let hash = self.hasher.hash_one((attrs.0, next_hop, tags)) as u32;
        let same = |slot: &Slot| {
            slot.hash == hash && {
                let attr_set = &self.sets[slot.id];
                (attr_set.next_hop, attr_set.tags, attr_set.attrs()) == (next_hop, tags, attrs)
            }
        };
        match self.index.entry(spread(hash), same, |slot| spread(slot.hash)) {
            hashbrown::hash_table::Entry::Occupied(slot) => slot.get().id,
            hashbrown::hash_table::Entry::Vacant(place) => {
                let id = self.sets.insert(AttrSet::new(attrs, next_hop, tags, hash));
                place.insert(Slot { hash, id });
                hops.hold(next_hop);
                self.idle.push(id);
                id
            }
        }
    }

    #[inline]
    pub(super) fn hold(&mut self, id: AttrId) {
        self.sets[id].references += 1;
    }

    #[inline]
    pub(super) fn release(&mut self, id: AttrId) {
        let attr_set = &mut self.sets[id];
        attr_set.references -= 1;
        if attr_set.references == 0 {
            self.idle.push(id);
        }
    }

    /// Frees the attribute sets that nothing holds.
    pub(super) fn collect(&mut self, hops: &mut NextHops) {
        for id in self.idle.drain(..).rev() {
            let attr_set = &self.sets[id];
            // An attribute set that was listed twice is no longer in the index the second time.
            if attr_set.references == 0
                && let Ok(slot) = self.index.find_entry(spread(attr_set.hash), |slot| slot.id == id)
            {
                slot.remove();
                hops.release(self.sets.remove(id).next_hop);
            }
        }
    }
}

impl std::ops::Index<AttrId> for AttrStore {
    type Output = AttrSet;

    #[inline]
    fn index(&self, id: AttrId) -> &AttrSet {
        &self.sets[id]
    }
}

/// The large community by which our routers tell each other that a route is a customer's. Without it, a route
/// from another AS that came over iBGP goes to no peer or provider.
pub fn customer_community(asn: Asn) -> [u8; 12] {
    large_community([asn.0, 9234, 1])
}

/// The large community by which our routers tell each other that they have obeyed an outsider's blackhole request.
/// `own_no_export` says that the request came without NO_EXPORT.
pub fn blackhole_community(asn: Asn, own_no_export: bool) -> [u8; 12] {
    large_community([asn.0, 7999, if own_no_export { 1 } else { 2 }])
}

/// Whether a large community is one of those that only our own routers may set.
pub fn is_internal_community(asn: Asn, community: &[u8; 12]) -> bool {
    [customer_community(asn), blackhole_community(asn, true), blackhole_community(asn, false)].contains(community)
}

fn large_community(fields: [u32; 3]) -> [u8; 12] {
    let mut bytes = [0; 12];
    bytes.as_chunks_mut().0.copy_from_slice(&fields.map(u32::to_be_bytes));
    bytes
}
