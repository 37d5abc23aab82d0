//! Interned attribute sets.
//!
//! Sets are freed only between rounds. Within one, equal ids therefore mean equal routes.

use peregrine_common::cpu::prefetch;
use smallvec::SmallVec;

use super::arena::Arena;
use super::attr_set::{AttrSet, Draft};
use super::hash_index::HashIndex;
use super::next_hop::NextHops;
use super::slab::{AttrId, NextHopId};
use super::verdict::Verdict;

/// The bit of a set's count of references which says that the set is in [`AttrStore::idle`].
const LISTED: u32 = 1 << 31;

#[derive(Default)]
pub struct AttrStore {
    records: Arena,
    index: HashIndex,
    /// Sets that have had no references since the last collection.
    idle: Vec<AttrId>,
}

impl AttrStore {
    pub fn len(&self) -> usize {
        self.index.len()
    }

    /// Starts loading the memory that interning `draft` with `next_hop` will read.
    #[inline]
    pub fn warm(&self, draft: Draft<'_>, next_hop: NextHopId) {
        self.index.warm(draft.hash(next_hop));
    }

    /// Starts loading a set's header.
    #[inline]
    pub fn warm_set(&self, id: AttrId) {
        prefetch(self.records.get(id.0).as_ptr());
    }

    /// Finds or makes a set. It lasts until the end of the round, and longer if it is held.
    pub(super) fn intern(&mut self, draft: Draft<'_>, next_hop: NextHopId, hops: &mut NextHops) -> Verdict {
        let hash = draft.hash(next_hop);
        let same = |set: &AttrSet| next_hop == { set.next_hop } && set.has_contents_of(draft);
        let id = self.index.find(hash, |id| same(&self[AttrId(id)])).unwrap_or_else(|place| {
            let id = self.records.insert(draft.0);
            let set = AttrSet::at_mut(self.records.get_mut(id));
            (set.references, set.next_hop) = (LISTED, next_hop);
            hops.hold(next_hop);
            hops.hold(set.received_next_hop());
            self.index.insert(place, hash, id);
            self.idle.push(AttrId(id));
            id
        });
        Verdict::new(AttrId(id), AttrSet::at(draft.0).is_rejected())
    }

    #[inline]
    pub(super) fn hold(&mut self, id: AttrId) {
        AttrSet::at_mut(self.records.get_mut(id.0)).references += 1;
    }

    #[inline]
    pub(super) fn release(&mut self, id: AttrId) {
        let set = AttrSet::at_mut(self.records.get_mut(id.0));
        set.references -= 1;
        if set.references == 0 {
            set.references = LISTED;
            self.idle.push(id);
        }
    }

    /// Frees the attribute sets that nothing holds.
    pub(super) fn collect(&mut self, hops: &mut NextHops) {
        // A few at a time, so that their waits for the index overlap.
        for ids in self.idle.rchunks(16) {
            let mut unheld = SmallVec::<[(AttrId, u32); 16]>::new();
            for &id in ids.iter().rev() {
                let set = AttrSet::at_mut(self.records.get_mut(id.0));
                set.references &= !LISTED;
                if set.references == 0 {
                    let hash = set.hash();
                    self.index.warm(hash);
                    unheld.push((id, hash));
                }
            }
            for (id, hash) in unheld {
                let set = AttrSet::at(self.records.get(id.0));
                self.index.remove(hash, id.0);
                hops.release(set.next_hop);
                hops.release(set.received_next_hop());
                self.records.remove(id.0);
            }
        }
        self.idle.clear();
    }
}

impl std::ops::Index<AttrId> for AttrStore {
    type Output = AttrSet;

    #[inline]
    fn index(&self, id: AttrId) -> &AttrSet {
        AttrSet::at(self.records.get(id.0))
    }
}
