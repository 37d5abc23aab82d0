//! Rule memory that has been built, and has no place yet.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use peregrine_ebpf::layout::*;

/// Words, some of which are offsets from the first word. Those are adjusted when it is given a place.
#[derive(Default)]
pub struct Image {
    words: Vec<u32>,
    is_offset: Vec<bool>,
    /// The places of the words that are offsets into the tree of the prefix sets.
    links: Vec<usize>,
    /// The offset and the head of each candidate that is sure of its rule.
    sure_heads: Vec<(u32, u64)>,
}

impl Image {
    /// An image of words that are copied as they are.
    pub fn from_words(words: Vec<u32>) -> Image {
        Image { is_offset: vec![false; words.len()], words, ..Image::default() }
    }

    pub fn bytes(&self) -> usize {
        4 * self.words.len()
    }

    /// Appends zeros, and gives their offset, which is a multiple of `alignment`.
    pub(super) fn reserve(&mut self, bytes: usize, alignment: usize) -> u32 {
        let at = self.bytes().next_multiple_of(alignment);
        self.words.resize((at + bytes) / 4, 0);
        self.is_offset.resize(self.words.len(), false);
        at as u32
    }

    pub(super) fn get(&self, at: u32) -> u32 {
        self.words[at as usize / 4]
    }

    /// Sets the word that is `field` bytes after `at`.
    pub(super) fn set(&mut self, at: u32, field: usize, word: u32) {
        self.words[(at as usize + field) / 4] = word;
    }

    pub(super) fn set_u64(&mut self, at: u32, field: usize, value: u64) {
        self.set(at, field, value as u32);
        self.set(at, field + 4, (value >> 32) as u32);
    }

    /// Sets a word to an offset within the image.
    pub(super) fn point(&mut self, at: u32, field: usize, target: u32) {
        self.set(at, field, target);
        self.is_offset[(at as usize + field) / 4] = true;
    }

    /// Sets a word to an offset within the tree of the prefix sets.
    pub(super) fn point_into_sets(&mut self, at: u32, field: usize, target: u32) {
        self.set(at, field, target);
        self.links.push((at as usize + field) / 4);
    }

    /// Tells a classifier that was compiled with prefix sets where their tree has been written.
    pub fn link(&mut self, tree: u32) {
        self.links.drain(..).for_each(|at| self.words[at] += tree);
    }

    /// Sets the head of a candidate in a tuple space.
    pub(super) fn set_head(&mut self, at: u32, head: u64) {
        self.set_u64(at, 0, head);
        self.sure_heads.extend((head >> CANDIDATE_ACTION_SHIFT & CANDIDATE_UNSURE == 0).then_some((at, head)));
    }

    /// Tells a filter's classifier the verdict of each rule, and last that on a packet that matches none.
    pub(crate) fn set_verdicts(&mut self, verdicts: &[u32]) {
        for (at, head) in std::mem::take(&mut self.sure_heads) {
            let verdict = u64::from(verdicts[(verdicts.len() - 1).min((head >> CANDIDATE_RULE_SHIFT) as usize)]);
            let (meter, action) = (verdict >> VERDICT_METER_SHIFT, verdict % (1 << VERDICT_METER_SHIFT));
            self.set_u64(at, 0, head | meter << CANDIDATE_METER_SHIFT | action << CANDIDATE_ACTION_SHIFT);
        }
    }

    /// Copies it to `offset` in `memory`.
    pub(super) fn place(&self, memory: &[AtomicU32], offset: u32) {
        let place = &memory[offset as usize / 4..][..self.words.len()];
        for ((to, &word), &is_offset) in place.iter().zip(&self.words).zip(&self.is_offset) {
            to.store(word + offset * u32::from(is_offset), Relaxed);
        }
    }
}
