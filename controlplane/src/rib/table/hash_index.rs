//! A hash table of numbers whose place in memory can be fetched ahead of time.
//!
//! The index of a million attribute sets is far larger than the cache, and each UPDATE probes it once. A library's
//! table does not say where a probe will go, so each would wait for memory in turn. This one probes linearly.

use peregrine_common::cpu::prefetch;

const MIN_SLOTS: usize = 64;

/// Each slot holds a hash above a number, so that growing and most comparisons read nothing else. 0 is a free slot.
pub(super) struct HashIndex {
    slots: Vec<u64>,
    len: usize,
}

impl Default for HashIndex {
    fn default() -> Self {
        HashIndex { slots: vec![0; MIN_SLOTS], len: 0 }
    }
}

#[inline]
fn slot(hash: u32, number: u32) -> u64 {
    u64::from(hash | 1) << 32 | u64::from(number)
}

impl HashIndex {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Where the search for a slot's contents begins. The hash's top bits decide, so growing keeps the slots in order.
    #[inline]
    fn home(&self, slot: u64) -> usize {
        (((slot >> 32) * self.slots.len() as u64) >> 32) as usize
    }

    #[inline]
    fn wrap(&self, at: usize) -> usize {
        at & (self.slots.len() - 1)
    }

    /// The first place from the home of `wanted` on that is free, or whose contents `fit`.
    #[inline]
    fn probe(&self, wanted: u64, mut fit: impl FnMut(u64) -> bool) -> usize {
        let mut at = self.home(wanted);
        while self.slots[at] != 0 && !fit(self.slots[at]) {
            at = self.wrap(at + 1);
        }
        at
    }

    /// Starts loading the memory that a search for `hash` will read.
    #[inline]
    pub fn warm(&self, hash: u32) {
        let home = self.slots.as_ptr().wrapping_add(self.home(slot(hash, 0)));
        [0, 8].into_iter().for_each(|ahead| prefetch(home.wrapping_add(ahead)));
    }

    /// The number with this hash that `is_it`, or else the place for [`HashIndex::insert`].
    #[inline]
    pub fn find(&self, hash: u32, mut is_it: impl FnMut(u32) -> bool) -> Result<u32, usize> {
        let wanted = slot(hash, 0);
        let at = self.probe(wanted, |slot| slot >> 32 == wanted >> 32 && is_it(slot as u32));
        if self.slots[at] == 0 { Err(at) } else { Ok(self.slots[at] as u32) }
    }

    /// Adds a number at the place that [`HashIndex::find`] has just given for its hash.
    #[inline]
    pub fn insert(&mut self, place: usize, hash: u32, number: u32) {
        self.slots[place] = slot(hash, number);
        self.len += 1;
        if self.len > self.slots.len() / 8 * 7 {
            self.grow();
        }
    }

    #[cold]
    fn grow(&mut self) {
        let larger = vec![0; self.slots.len() * 2];
        for slot in std::mem::replace(&mut self.slots, larger).into_iter().filter(|&slot| slot != 0) {
            let at = self.probe(slot, |_| false);
            self.slots[at] = slot;
        }
    }

    pub fn remove(&mut self, hash: u32, number: u32) {
        let wanted = slot(hash, number);
        let mut hole = self.probe(wanted, |slot| slot == wanted);
        self.len -= usize::from(self.slots[hole] != 0);
        // Each later slot of the run moves into the hole, unless that would put it before its home.
        let mut at = self.wrap(hole + 1);
        while self.slots[hole] != 0 && self.slots[at] != 0 {
            let distance = |from: usize| self.wrap(at.wrapping_sub(from));
            if distance(self.home(self.slots[at])) >= distance(hole) {
                (self.slots[hole], hole) = (self.slots[at], at);
            }
            at = self.wrap(at + 1);
        }
        self.slots[hole] = 0;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_index_agrees_with_a_set_even_when_hashes_collide_at_its_end() {
        let mut random = fastrand::Rng::with_seed(9);
        let hash = |number: u32| {
            if number.is_multiple_of(8) { u32::MAX - number % 3 } else { number.wrapping_mul(0x9e37_79b9) }
        };
        let (mut index, mut model) = (HashIndex::default(), BTreeSet::new());
        for _ in 0..20_000 {
            let number = random.u32(..1000);
            let found = index.find(hash(number), |other| other == number);
            assert_eq!(found.ok(), model.get(&number).copied());
            match found {
                Err(place) if random.u8(..4) > 0 => {
                    index.insert(place, hash(number), number);
                    model.insert(number);
                }
                _ => {
                    index.remove(hash(number), number);
                    model.remove(&number);
                }
            }
            assert_eq!(index.len(), model.len());
        }
    }
}
