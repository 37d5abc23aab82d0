//! Sets of table entries, at a bit each.
//!
//! Every queue in the RIB is such a set. It cannot outgrow the table, changes to one prefix coalesce by themselves,
//! and a change reaches many queues 64 prefixes at a time. A second level says which words are not zero, so a
//! nearly empty set is as quick to walk as it is small.

use super::slab::PrefixId;

/// A word's index, and some of its bits.
pub type Word = (usize, u64);

/// The entries that `bits` stand for in word `index`.
#[inline]
pub fn ids((index, mut bits): Word) -> impl Iterator<Item = PrefixId> {
    std::iter::from_fn(move || {
        let bit = (bits != 0).then(|| bits.trailing_zeros())?;
        bits &= bits - 1;
        Some(PrefixId(index as u32 * 64 + bit))
    })
}

#[inline]
pub fn word_of(id: PrefixId) -> Word {
    (id.0 as usize / 64, 1 << (id.0 % 64))
}

#[derive(Clone, Debug, Default)]
pub struct Bitmap {
    words: Vec<u64>,
    summary: Vec<u64>,
    len: usize,
}

impl Bitmap {
    /// The first `count` ids.
    pub fn full(count: usize) -> Bitmap {
        let mut set = Bitmap::default();
        (0..count.div_ceil(64))
            .for_each(|index| set.add((index, u64::MAX >> ((index + 1) * 64).saturating_sub(count))));
        set
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn word(&self, index: usize) -> u64 {
        self.words.get(index).copied().unwrap_or(0)
    }

    #[inline]
    pub fn contains(&self, id: PrefixId) -> bool {
        let (index, bit) = word_of(id);
        self.word(index) & bit != 0
    }

    #[cold]
    fn grow(&mut self, index: usize) {
        self.summary.resize(index / 64 + 1, 0);
        self.words.resize(self.summary.len() * 64, 0);
    }

    /// Sets `bits` and returns those that were clear.
    #[inline]
    fn raise(&mut self, (index, bits): Word) -> u64 {
        let new = bits & !self.word(index);
        if new != 0 {
            if index >= self.words.len() {
                self.grow(index);
            }
            self.words[index] |= new;
            self.summary[index / 64] |= 1 << (index % 64);
        }
        new
    }

    #[inline]
    pub fn add(&mut self, word: Word) {
        self.len += self.raise(word).count_ones() as usize;
    }

    #[inline]
    pub fn insert(&mut self, id: PrefixId) {
        self.len += usize::from(self.raise(word_of(id)) != 0);
    }

    #[inline]
    pub fn subtract(&mut self, (index, bits): Word) {
        let gone = bits & self.word(index);
        if gone != 0 {
            self.len -= gone.count_ones() as usize;
            self.words[index] &= !gone;
            if self.words[index] == 0 {
                self.summary[index / 64] &= !(1 << (index % 64));
            }
        }
    }

    #[inline]
    pub fn remove(&mut self, id: PrefixId) {
        self.subtract(word_of(id));
    }

    pub fn union(&mut self, other: &Bitmap) {
        other.words_from(0).for_each(|word| self.add(word));
    }

    pub fn clear(&mut self) {
        for (index, summary) in self.summary.iter_mut().enumerate() {
            ids((index, std::mem::take(summary))).for_each(|word| self.words[word.0 as usize] = 0);
        }
        self.len = 0;
    }

    /// The words that are not zero, from index `start` on.
    pub fn words_from(&self, start: usize) -> impl Iterator<Item = Word> {
        let summary = self.summary.iter().copied().enumerate().skip(start / 64);
        let indices = summary.flat_map(ids).map(|word| word.0 as usize).skip_while(move |&index| index < start);
        indices.map(|index| (index, self.words[index]))
    }

    pub fn iter(&self) -> impl Iterator<Item = PrefixId> {
        self.words_from(0).flat_map(ids)
    }
}

/// A set of work that is served in laps, so that no entry starves however fast others change.
#[derive(Clone, Debug, Default)]
pub struct Queue {
    pub set: Bitmap,
    cursor: usize,
}

impl Queue {
    /// The most words that one [`Queue::take`] returns.
    pub const MAX_WORDS: usize = 1024;

    /// Removes the next `count` entries or up to 63 more, and says whether that ended a lap.
    pub fn take(&mut self, count: usize) -> (Vec<Word>, bool) {
        let (mut words, mut taken, mut next) = (Vec::new(), 0, None);
        for word in self.set.words_from(self.cursor) {
            if taken >= count || words.len() == Self::MAX_WORDS {
                next = Some(word.0);
                break;
            }
            taken += word.1.count_ones() as usize;
            words.push(word);
        }
        words.iter().for_each(|&word| self.set.subtract(word));
        self.cursor = next.unwrap_or(0);
        (words, next.is_none())
    }

    /// Adds `entries` and begins a new lap, at the end of which they have all been served.
    pub fn restart_with(&mut self, entries: &Bitmap) {
        self.set.union(entries);
        self.cursor = 0;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_queue_serves_what_a_set_would_and_each_entry_within_a_lap() {
        let mut random = fastrand::Rng::with_seed(3);
        let (mut queue, mut model) = (Queue::default(), BTreeSet::new());
        let mut owed = BTreeSet::new();
        for _ in 0..2000 {
            for _ in 0..random.usize(..40) {
                let id = PrefixId(random.u32(..20_000));
                queue.set.insert(id);
                model.insert(id);
            }
            let (words, lap) = queue.take(20);
            for id in words.into_iter().flat_map(ids) {
                assert!(model.remove(&id));
                owed.remove(&id);
            }
            assert_eq!(queue.set.len(), model.len());
            if lap {
                assert!(owed.is_empty());
                assert!(queue.set.iter().eq(model.iter().copied()));
                owed = model.clone();
            }
        }
        queue.set.clear();
        assert_eq!(queue.set.iter().count(), 0);
        assert!([0, 1, 64, 65, 5000].into_iter().all(|n| Bitmap::full(n).iter().eq((0..n as u32).map(PrefixId))));
    }
}
