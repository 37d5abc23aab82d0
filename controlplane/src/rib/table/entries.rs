//! The entries, by number and by prefix.
//!
//! A change only marks its entry as touched, and the decision runs once for a whole round of changes.

use std::ops::ControlFlow;

use peregrine_common::cpu::prefetch_all;
use peregrine_common::{Family, Prefix};
use smallvec::SmallVec;

use super::bitmap;
use super::bitmap::{Bitmap, Queue, Word};
use super::entry::{Entry, FibRoute, KnownOrigin, state, touched};
use super::slab::{AttrId, PrefixId, Slab};
use super::subscription::{Holders, Holds, Subscription};
use crate::trie::{Cursor, Trie};

/// The one table that is both Adj-RIB-In and Loc-RIB.
pub struct Table {
    index: Trie,
    cursor: Cursor,
    pub(super) entries: Slab<PrefixId, Entry>,
    /// Each entry's route in the FIB. It is empty in a router that writes none.
    fib_routes: Vec<FibRoute>,
    touched: Vec<PrefixId>,
    /// Entries with nothing left in them, which go once nobody holds them.
    pub(super) empty: Bitmap,
    holders: Holders,
}

impl Default for Table {
    fn default() -> Self {
        let mut table = Table {
            index: Trie::default(),
            cursor: Cursor::default(),
            entries: Slab::default(),
            fib_routes: Vec::new(),
            touched: Vec::new(),
            empty: Bitmap::default(),
            holders: Holders::default(),
        };
        for family in Family::ALL {
            let id = table.entry_for(&Prefix::default_route(family));
            table.untouch(id);
        }
        table.touched.clear();
        table
    }
}

impl Table {
    /// The entry of a default route. It always exists, since the route can be advertised without a path.
    pub const fn default_route(family: Family) -> PrefixId {
        PrefixId(family as u32)
    }

    #[inline]
    pub fn find(&self, prefix: &Prefix) -> Option<PrefixId> {
        self.index.get(prefix).map(PrefixId)
    }

    /// Brings the prefixes' entries, and the ways to them, into the cache.
    pub fn warm<'a>(&self, prefixes: impl Iterator<Item = &'a Prefix>) {
        self.index.get_each(prefixes, |id| prefetch_all(std::slice::from_ref(&self.entries[PrefixId(id)])));
    }

    /// The prefix's entry, made if need be. A new one is touched, so that it goes again if nothing is put in it.
    #[inline]
    pub fn entry_for(&mut self, prefix: &Prefix) -> PrefixId {
        let make = || {
            let id = self.entries.insert(Entry::new(*prefix));
            self.touched.push(id);
            id.0
        };
        PrefixId(self.index.get_or_insert_near(&mut self.cursor, prefix, make))
    }

    #[inline]
    pub fn touch(&mut self, id: PrefixId, why: u8) {
        let entry = &mut self.entries[id];
        if entry.is_in_use() {
            if entry.touched == 0 {
                self.touched.push(id);
            }
            entry.touched |= why | touched::LISTED;
        }
    }

    /// The entries that cover `prefix`, longest first and its own included.
    pub fn covering(&self, prefix: &Prefix) -> SmallVec<[PrefixId; 8]> {
        let mut found = SmallVec::<[PrefixId; 8]>::new();
        self.index.covering(prefix, |_, id| found.push(PrefixId(id)));
        found.reverse();
        found
    }

    /// Adds the entries of `prefix` and its more specifics to `set`.
    pub fn within(&self, prefix: &Prefix, set: &mut Bitmap) {
        self.walk_within::<()>(prefix, |_, id| {
            set.insert(id);
            ControlFlow::Continue(())
        });
    }

    pub fn everything(&self) -> Bitmap {
        Bitmap::full(self.entries.reach())
    }

    /// One more than the highest entry number that has been in use.
    pub fn reach(&self) -> usize {
        self.entries.reach()
    }

    /// Visits `prefix` and its more specifics in order, until `visit` breaks.
    pub fn walk_within<T>(
        &self,
        prefix: &Prefix,
        mut visit: impl FnMut(Prefix, PrefixId) -> ControlFlow<T>,
    ) -> Option<T> {
        self.index.walk_within(prefix, |prefix, id| visit(prefix, PrefixId(id)))
    }

    /// Visits `start` and all that follows it in order, until `visit` breaks.
    pub fn walk_from<T>(&self, start: &Prefix, mut visit: impl FnMut(Prefix, PrefixId) -> ControlFlow<T>) -> Option<T> {
        self.index.walk_from(start, |prefix, id| visit(prefix, PrefixId(id)))
    }

    /// Moves the list of touched entries into `list`, which must be empty. Each stays marked until [`Table::untouch`].
    pub fn take_touched(&mut self, list: &mut Vec<PrefixId>) {
        std::mem::swap(&mut self.touched, list);
    }

    /// Lists an entry again that was taken from the list and is still marked.
    pub fn relist(&mut self, id: PrefixId) {
        self.touched.push(id);
    }

    /// Clears an entry's marks, and returns them.
    #[inline]
    pub fn untouch(&mut self, id: PrefixId) -> u8 {
        std::mem::take(&mut self.entries[id].touched)
    }

    #[inline]
    pub fn set_best(&mut self, id: PrefixId, best: Option<AttrId>) {
        self.entries[id].set_best(best);
    }

    #[inline]
    pub fn fib_route(&self, id: PrefixId) -> FibRoute {
        self.fib_routes.get(id.0 as usize).copied().unwrap_or(FibRoute::NONE)
    }

    #[inline]
    pub fn set_fib_route(&mut self, id: PrefixId, route: FibRoute) {
        if id.0 as usize >= self.fib_routes.len() {
            self.fib_routes.resize(self.entries.reach(), FibRoute::NONE);
        }
        self.fib_routes[id.0 as usize] = route;
        self.entries[id].set_state(state::IN_FIB, route != FibRoute::NONE);
    }

    /// Stores the first origin that hijack detection remembers for an entry, and whether it has more.
    #[inline]
    pub fn set_origin(&mut self, id: PrefixId, first: KnownOrigin, more: bool) {
        let entry = &mut self.entries[id];
        entry.origin = first;
        entry.set_state(state::MORE_ORIGINS, more);
    }

    /// Lists an entry to be freed, if nothing is left in it.
    #[inline]
    pub fn retire_if_empty(&mut self, id: PrefixId) {
        if self.entries[id].is_empty() {
            self.empty.insert(id);
        }
    }

    /// A new, empty set of entries that will not be freed.
    pub fn holds(&self) -> Holds {
        self.holders.register()
    }

    /// A subscription that has heard nothing yet, and has nothing queued.
    pub fn subscribe(&self) -> Subscription {
        Subscription { dirty: Queue::default(), holds: self.holds() }
    }

    /// Frees those of `words` that are still empty, unless somebody holds them or they are a default route's.
    pub fn free(&mut self, words: &[Word]) {
        self.cursor = Cursor::default();
        // Backwards, so that the numbers are handed out again in rising order, which walks memory forwards.
        for &word in self.holders.unheld(words).iter().rev() {
            for id in bitmap::ids(word).collect::<SmallVec<[_; 64]>>().into_iter().rev() {
                self.empty.remove(id);
                let entry = &self.entries[id];
                if entry.is_in_use() && entry.touched == 0 && entry.is_empty() && entry.prefix.length() > 0 {
                    self.index.remove(&entry.prefix);
                    self.entries.remove(id);
                }
            }
        }
    }

    /// How many prefixes have an entry, apart from the default routes.
    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.index.len() - Family::ALL.len()
    }
}

impl std::ops::Index<PrefixId> for Table {
    type Output = Entry;

    #[inline]
    fn index(&self, id: PrefixId) -> &Entry {
        &self.entries[id]
    }
}
