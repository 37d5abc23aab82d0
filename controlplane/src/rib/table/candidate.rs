//! Paths as the decision and export see them.

use peregrine_common::Prefix;
use smallvec::SmallVec;

use super::Routes;
use super::attr_set::AttrSet;
use super::entry::{Entry, Path};
use super::peer::Peer;
use super::slab::{AttrId, PeerId};
use super::tags::mark;
use crate::wire::attrs::{AttrsBuf, code};

/// An accepted path whose next hop resolves.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub path: &'a Path,
    pub attrs: AttrId,
    pub attr_set: &'a AttrSet,
    pub peer: &'a Peer,
    /// The interior cost to the path's next hop.
    pub metric: u32,
}

pub type Candidates<'a> = SmallVec<[Candidate<'a>; 12]>;

impl Routes {
    /// A path's attribute set, whether or not it was let in.
    #[inline]
    pub fn attr_set(&self, path: &Path) -> &AttrSet {
        &self.attr_sets[path.verdict.attrs()]
    }

    /// The peer whose paths have an attribute set. A set has only one, since a next hop has.
    #[inline]
    pub fn peer_of(&self, attrs: AttrId) -> Option<PeerId> {
        Some(self.next_hops[self.attr_sets[attrs].next_hop].key.as_ref()?.peer)
    }

    /// The peer and the attribute set of an entry's best path.
    #[inline]
    pub fn best(&self, entry: &Entry) -> Option<(PeerId, AttrId)> {
        let attrs = entry.best_attrs()?;
        Some((self.peer_of(attrs)?, attrs))
    }

    /// The path as import left it, if it was let in.
    #[inline]
    pub fn accepted<'a>(&'a self, path: &'a Path) -> Option<Candidate<'a>> {
        let attrs = path.verdict.accepted()?;
        Some(Candidate { path, attrs, attr_set: &self.attr_sets[attrs], peer: &self.peers[path.peer], metric: 0 })
    }

    /// The path, if it takes part in the decision.
    #[inline(always)]
    pub fn candidate<'a>(&'a self, prefix: &Prefix, path: &'a Path) -> Option<Candidate<'a>> {
        let candidate = self.accepted(path)?;
        let hop = &self.next_hops[candidate.attr_set.next_hop];
        // Traffic that is to be dropped needs no next hop.
        let delivers = || !hop.resolution.handed_over || self.obstacle(prefix, hop.gateways()).is_none();
        let usable = hop.serves(prefix) && delivers() || hop.alive && candidate.attr_set.tags.has(mark::BLACKHOLE);
        usable.then_some(Candidate { metric: hop.resolution.metric, ..candidate })
    }

    #[inline]
    pub fn candidates<'a>(&'a self, prefix: &Prefix, paths: &'a [Path]) -> Candidates<'a> {
        paths.iter().filter_map(|path| self.candidate(prefix, path)).collect()
    }
}

impl Candidate<'_> {
    /// The path's attributes, with those that import keeps beside the bytes written in.
    pub fn attributes(&self) -> AttrsBuf {
        let mut attrs = AttrsBuf::from(self.attr_set.attrs());
        attrs.set_number(code::LOCAL_PREF, self.attr_set.tags.local_pref);
        if self.attr_set.tags.has(mark::IMPLIED_OTC) {
            attrs.set_number(code::ONLY_TO_CUSTOMER, self.peer.asn.0);
        }
        attrs
    }
}
