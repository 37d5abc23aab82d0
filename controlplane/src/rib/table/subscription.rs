//! How a consumer of the table keeps the entries that it still needs.
//!
//! A consumer that was told of a route needs its entry until it has been told of the withdrawal, since only the entry
//! knows the prefix. Only the table can make a [`Holds`], and it consults all that exist before it frees an entry.
//! So there is no list of consumers to keep up to date, and dropping a subscription lets its entries go.

use std::cell::{Ref, RefCell};
use std::rc::{Rc, Weak};

use super::bitmap::{Bitmap, Queue, Word};
use super::slab::PrefixId;

/// A set of entries that the table will not free.
pub struct Holds(Rc<RefCell<Bitmap>>);

impl Holds {
    /// The held entries, for walking or counting them.
    pub fn entries(&self) -> Ref<'_, Bitmap> {
        self.0.borrow()
    }

    #[inline]
    pub fn contains(&self, id: PrefixId) -> bool {
        self.0.borrow().contains(id)
    }

    #[inline]
    pub fn word(&self, index: usize) -> u64 {
        self.0.borrow().word(index)
    }

    #[inline]
    pub fn insert(&mut self, id: PrefixId) {
        self.0.borrow_mut().insert(id);
    }

    #[inline]
    pub fn remove(&mut self, id: PrefixId) {
        self.0.borrow_mut().remove(id);
    }

    #[inline]
    pub fn add(&mut self, word: Word) {
        self.0.borrow_mut().add(word);
    }

    #[inline]
    pub fn subtract(&mut self, word: Word) {
        self.0.borrow_mut().subtract(word);
    }
}

/// The table's register of every [`Holds`] that it has made.
#[derive(Default)]
pub(super) struct Holders(RefCell<Vec<Weak<RefCell<Bitmap>>>>);

impl Holders {
    pub(super) fn register(&self) -> Holds {
        let (holds, mut all) = (Holds(Rc::default()), self.0.borrow_mut());
        if all.len() == all.capacity() {
            all.retain(|holder| holder.strong_count() > 0);
        }
        all.push(Rc::downgrade(&holds.0));
        holds
    }

    /// The entries of `words` that nobody holds.
    pub(super) fn unheld(&self, words: &[Word]) -> Vec<Word> {
        let mut words = words.to_vec();
        for holder in self.0.borrow().iter().filter_map(Weak::upgrade) {
            let held = holder.borrow();
            words.iter_mut().for_each(|(at, bits)| *bits &= !held.word(*at));
        }
        words
    }
}

/// What one consumer of the table has been told, and what it has yet to hear.
pub struct Subscription {
    /// The entries that the consumer must hear of.
    pub dirty: Queue,
    /// The entries that the consumer has a route for.
    pub holds: Holds,
}

impl Subscription {
    /// Notes whether the consumer will have a route for `id`, and says whether it must be told anything.
    #[inline]
    pub fn tell(&mut self, id: PrefixId, present: bool) -> bool {
        let had = self.holds.contains(id);
        if present {
            self.holds.insert(id)
        } else {
            self.holds.remove(id)
        }
        present || had
    }
}

#[cfg(test)]
mod tests {
    use crate::rib::table::Table;

    #[test]
    fn an_empty_entry_lasts_as_long_as_any_subscription_holds_it() {
        let (mut table, prefix) = (Table::default(), "192.0.2.0/24".parse().unwrap());
        let id = table.entry_for(&prefix);
        table.untouch(id);
        let mut subscriptions = vec![table.subscribe(), table.subscribe()];
        subscriptions.iter_mut().for_each(|subscription| _ = subscription.tell(id, true));
        let mut survives = || {
            table.free(&table.everything().words_from(0).collect::<Vec<_>>());
            table.find(&prefix).is_some()
        };
        assert!(survives());
        subscriptions[0].tell(id, false);
        assert!(survives());
        subscriptions.pop();
        assert!(!survives());
    }
}
