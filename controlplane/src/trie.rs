//! A map from prefixes to 32-bit values, for both families.
//!
//! Each node consumes one byte of the address, so a /24 is three steps from the root and a /48 six. A node has 767
//! slots, one for each prefix that ends within its byte and one for each child, numbered in the order of a walk.
//! Only the slots in use take memory, which keeps a full table within the processor's last cache. No input can
//! make a lookup slower than sixteen steps, as it could with a hash table.

use std::ops::ControlFlow;

use peregrine_common::cpu::{prefetch, prefetch_all};
use peregrine_common::{Family, Prefix};

const SLOTS: usize = 767;
const WORDS: usize = SLOTS.div_ceil(64);
const INLINE: usize = 5;
/// In [`Slots::meaning`], the length that stands for a child.
const CHILD: u8 = 9;

struct Slots {
    /// By `1 << bits | top bits of the byte`, and children by `512 | byte`.
    number: [u16; 768],
    /// The byte and how many of its bits count.
    meaning: [(u8, u8); SLOTS],
}

static SLOT: Slots = {
    let mut slots = Slots { number: [0; 768], meaning: [(0, 0); SLOTS] };
    let (mut next, mut byte) = (0, 0);
    while byte < 256 {
        let mut bits = 0;
        while bits <= CHILD {
            if bits == CHILD || byte & (0xff >> bits) == 0 {
                let index = if bits == CHILD { 512 | byte } else { 1 << bits | byte >> (8 - bits) };
                slots.number[index] = next as u16;
                slots.meaning[next] = (byte as u8, bits);
                next += 1;
            }
            bits += 1;
        }
        byte += 1;
    }
    slots
};

#[inline]
fn prefix_slot(byte: u8, bits: u8) -> u16 {
    SLOT.number[1 << bits | usize::from(byte) >> (8 - bits)]
}

#[inline]
fn child_slot(byte: u8) -> u16 {
    SLOT.number[512 | usize::from(byte)]
}

/// How many nodes lie above the prefix's own, and its slot there.
#[inline]
fn place(prefix: &Prefix) -> (usize, u16) {
    let depth = prefix.length().saturating_sub(1) / 8;
    (depth.into(), prefix_slot(prefix.octets()[usize::from(depth)], prefix.length() - depth * 8))
}

#[derive(Clone)]
enum Node {
    Sparse { count: u8, slots: [u16; INLINE], values: [u32; INLINE] },
    Dense(Box<Dense>),
}

#[derive(Clone, Default)]
struct Dense {
    used: [u64; WORDS],
    /// How many slots are used before each word.
    before: [u16; WORDS],
    values: Vec<u32>,
}

impl Dense {
    #[inline]
    fn has(&self, slot: u16) -> bool {
        self.used[usize::from(slot / 64)] >> (slot % 64) & 1 != 0
    }

    #[inline]
    fn rank(&self, slot: u16) -> usize {
        let word = usize::from(slot / 64);
        usize::from(self.before[word]) + (self.used[word] & ((1 << (slot % 64)) - 1)).count_ones() as usize
    }

    fn toggle(&mut self, slot: u16, change: i16) {
        let word = usize::from(slot / 64);
        self.used[word] ^= 1 << (slot % 64);
        for (index, before) in self.before.iter_mut().enumerate() {
            *before = before.wrapping_add_signed(if index > word { change } else { 0 });
        }
    }

    fn insert(&mut self, slot: u16, value: u32) {
        self.values.insert(self.rank(slot), value);
        self.toggle(slot, 1);
    }
}

impl Node {
    const EMPTY: Node = Node::Sparse { count: 0, slots: [u16::MAX; INLINE], values: [0; INLINE] };

    #[inline]
    fn get(&self, slot: u16) -> Option<u32> {
        match self {
            Node::Sparse { slots, values, .. } => slots.iter().position(|&s| s == slot).map(|at| values[at]),
            Node::Dense(dense) => dense.has(slot).then(|| dense.values[dense.rank(slot)]),
        }
    }

    /// The slot must be free.
    fn insert(&mut self, slot: u16, value: u32) {
        match self {
            Node::Dense(dense) => dense.insert(slot, value),
            Node::Sparse { count, slots, values } if usize::from(*count) < INLINE => {
                let mut at = usize::from(*count);
                while at > 0 && slots[at - 1] > slot {
                    (slots[at], values[at]) = (slots[at - 1], values[at - 1]);
                    at -= 1;
                }
                (slots[at], values[at]) = (slot, value);
                *count += 1;
            }
            Node::Sparse { slots, values, .. } => {
                let mut dense = Box::new(Dense { values: Vec::with_capacity(16), ..Dense::default() });
                slots.iter().zip(values).for_each(|(&slot, &mut value)| dense.insert(slot, value));
                dense.insert(slot, value);
                *self = Node::Dense(dense);
            }
        }
    }

    fn remove(&mut self, slot: u16) -> Option<u32> {
        let value = self.get(slot)?;
        match self {
            Node::Sparse { count, slots, values } => {
                let at = slots.iter().position(|&s| s == slot)?;
                slots.copy_within(at + 1.., at);
                values.copy_within(at + 1.., at);
                slots[INLINE - 1] = u16::MAX;
                *count -= 1;
            }
            Node::Dense(dense) => {
                dense.values.remove(dense.rank(slot));
                dense.toggle(slot, -1);
                if dense.values.is_empty() {
                    *self = Node::EMPTY;
                }
            }
        }
        Some(value)
    }

    /// The first slot in use at or after `from`, and its value.
    fn next(&self, from: u16) -> Option<(u16, u32)> {
        let slot = match self {
            Node::Sparse { count, slots, .. } => *slots[..usize::from(*count)].iter().find(|&&slot| slot >= from)?,
            Node::Dense(dense) => (usize::from(from / 64)..WORDS).find_map(|word| {
                let skip = from.saturating_sub(word as u16 * 64);
                let bits = dense.used[word] >> skip << skip;
                (bits != 0).then(|| word as u16 * 64 + bits.trailing_zeros() as u16)
            })?,
        };
        Some((slot, self.get(slot)?))
    }
}

#[derive(Clone)]
pub struct Trie {
    /// The first two are the families' roots.
    nodes: Vec<Node>,
    free: Vec<u32>,
    len: usize,
}

impl Default for Trie {
    fn default() -> Self {
        Trie { nodes: vec![Node::EMPTY; 2], free: Vec::new(), len: 0 }
    }
}

/// The way down to the prefix that was last looked up. It is valid only until something is removed from its trie.
#[derive(Default)]
pub(crate) struct Cursor {
    bits: u128,
    depth: usize,
    /// The node at each level, from the root down to `depth`.
    way: [u32; 16],
}

impl Trie {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn get(&self, prefix: &Prefix) -> Option<u32> {
        let (depth, slot) = place(prefix);
        let mut node = &self.nodes[prefix.family() as usize];
        for &byte in &prefix.octets()[..depth] {
            node = &self.nodes[node.get(child_slot(byte))? as usize];
        }
        node.get(slot)
    }

    /// Gives `found` the values of those of `prefixes` that have one, in no order.
    ///
    /// They all go down together, so where the trie has left the cache their waits for memory overlap.
    pub fn get_each<'a>(&self, prefixes: impl Iterator<Item = &'a Prefix>, mut found: impl FnMut(u32)) {
        let mut ways: Vec<_> = prefixes.map(|prefix| (prefix, &self.nodes[prefix.family() as usize])).collect();
        let mut level = 0;
        while !ways.is_empty() {
            let step = |prefix| match place(prefix) {
                (depth, slot) if depth == level => (true, slot),
                _ => (false, child_slot(prefix.octets()[level])),
            };
            let dense = ways.iter().filter_map(|(prefix, node)| match node {
                Node::Dense(dense) => Some((prefix, &**dense)),
                Node::Sparse { .. } => None,
            });
            dense.clone().for_each(|(_, dense)| prefetch_all(std::slice::from_ref(dense)));
            dense.for_each(|(prefix, dense)| prefetch(dense.values.as_ptr().wrapping_add(dense.rank(step(prefix).1))));
            ways.retain_mut(|(prefix, node)| {
                let (last, slot) = step(prefix);
                let Some(value) = node.get(slot) else { return false };
                if last {
                    found(value);
                } else {
                    *node = &self.nodes[value as usize];
                    prefetch(*node);
                }
                !last
            });
            level += 1;
        }
    }

    /// The prefix's value, which `make` gives if it has none.
    #[inline]
    pub fn get_or_insert_with(&mut self, prefix: &Prefix, make: impl FnOnce() -> u32) -> u32 {
        self.get_or_insert_near(&mut Cursor::default(), prefix, make)
    }

    /// Like [`Trie::get_or_insert_with`], starting where the way to `prefix` leaves that of `cursor`. The prefixes of
    /// one UPDATE are mostly neighbours, so that is often the last node.
    #[inline]
    pub(crate) fn get_or_insert_near(
        &mut self,
        cursor: &mut Cursor,
        prefix: &Prefix,
        make: impl FnOnce() -> u32,
    ) -> u32 {
        let ((depth, slot), root) = (place(prefix), prefix.family() as u32);
        let same_bytes = if cursor.way[0] == root { (cursor.bits ^ prefix.bits()).leading_zeros() / 8 } else { 0 };
        let shared = depth.min(cursor.depth).min(same_bytes as usize);
        (cursor.bits, cursor.depth, cursor.way[0]) = (prefix.bits(), depth, root);
        let mut at = cursor.way[shared] as usize;
        for level in shared..depth {
            let slot = child_slot(prefix.octets()[level]);
            at = self.nodes[at].get(slot).unwrap_or_else(|| self.add_child(at, slot)) as usize;
            cursor.way[level + 1] = at as u32;
        }
        self.nodes[at].get(slot).unwrap_or_else(|| {
            let value = make();
            self.nodes[at].insert(slot, value);
            self.len += 1;
            value
        })
    }

    fn add_child(&mut self, parent: usize, slot: u16) -> u32 {
        let child = self.free.pop().unwrap_or_else(|| {
            self.nodes.push(Node::EMPTY);
            self.nodes.len() as u32 - 1
        });
        self.nodes[parent].insert(slot, child);
        child
    }

    /// Sets the prefix's value and returns the one before.
    pub fn insert(&mut self, prefix: &Prefix, value: u32) -> Option<u32> {
        let before = self.remove(prefix);
        self.get_or_insert_with(prefix, || value);
        before
    }

    pub fn remove(&mut self, prefix: &Prefix) -> Option<u32> {
        let (depth, slot) = place(prefix);
        let mut way = [prefix.family() as u32; 16];
        for level in 0..depth {
            way[level + 1] = self.nodes[way[level] as usize].get(child_slot(prefix.octets()[level]))?;
        }
        let value = self.nodes[way[depth] as usize].remove(slot)?;
        self.len -= 1;
        for level in (0..depth).rev() {
            if !matches!(self.nodes[way[level + 1] as usize], Node::Sparse { count: 0, .. }) {
                break;
            }
            self.free.push(way[level + 1]);
            self.nodes[way[level] as usize].remove(child_slot(prefix.octets()[level]));
        }
        Some(value)
    }

    /// Visits the length and value of each prefix that covers `prefix`, shortest first and itself included.
    #[inline]
    pub fn covering(&self, prefix: &Prefix, mut visit: impl FnMut(u8, u32)) {
        let mut node = &self.nodes[prefix.family() as usize];
        for (depth, &byte) in prefix.octets().iter().enumerate() {
            let above = depth as u8 * 8;
            let left = prefix.length() - above;
            match node {
                Node::Sparse { count, slots, values } => {
                    for (&slot, &value) in slots.iter().zip(values).take(usize::from(*count)) {
                        let (first, bits) = SLOT.meaning[usize::from(slot)];
                        if bits <= left.min(8) && u16::from(first ^ byte) >> (8 - bits) == 0 {
                            visit(above + bits, value);
                        }
                    }
                }
                Node::Dense(dense) => {
                    let mut found = 0u32;
                    for bits in 0..=8 {
                        found |= u32::from(dense.has(prefix_slot(byte, bits))) << bits;
                    }
                    found &= (2 << left.min(8)) - 1;
                    while found != 0 {
                        let bits = found.trailing_zeros() as u8;
                        visit(above + bits, dense.values[dense.rank(prefix_slot(byte, bits))]);
                        found &= found - 1;
                    }
                }
            }
            match node.get(child_slot(byte)) {
                Some(child) if left > 8 => node = &self.nodes[child as usize],
                _ => return,
            }
        }
    }

    /// Visits the prefixes from `start` on, in order, until `visit` breaks. IPv6 follows IPv4.
    pub fn walk_from<B>(&self, start: &Prefix, mut visit: impl FnMut(Prefix, u32) -> ControlFlow<B>) -> Option<B> {
        let mut families = Family::ALL.into_iter().filter(|&family| family >= start.family());
        let walked = families.try_for_each(|family| {
            let start = (family == start.family()).then_some(start);
            self.walk_node(family as u32, Prefix::default_route(family), start, &mut visit)
        });
        walked.break_value()
    }

    /// Visits `prefix` and its more specifics, in order, until `visit` breaks.
    pub fn walk_within<B>(&self, prefix: &Prefix, mut visit: impl FnMut(Prefix, u32) -> ControlFlow<B>) -> Option<B> {
        self.walk_from(prefix, |found, value| match prefix.covers(&found) {
            true => visit(found, value).map_break(Some),
            false => ControlFlow::Break(None),
        })?
    }

    fn walk_node<B>(
        &self,
        node: u32,
        base: Prefix,
        start: Option<&Prefix>,
        visit: &mut impl FnMut(Prefix, u32) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let depth = usize::from(base.length() / 8);
        let first = start.map_or(0, |start| match place(start) {
            (own_depth, slot) if own_depth == depth => slot,
            _ => child_slot(start.octets()[depth]),
        });
        let mut from = first;
        while let Some((slot, value)) = self.nodes[node as usize].next(from) {
            let (byte, bits) = SLOT.meaning[usize::from(slot)];
            let address = base.bits() | u128::from(byte) << (120 - base.length());
            if let Some(prefix) = Prefix::from_bits(base.family(), address, base.length() + bits.min(8)) {
                match bits {
                    CHILD => self.walk_node(value, prefix, start.filter(|_| slot == first), visit)?,
                    _ => visit(prefix, value)?,
                }
            }
            from = slot + 1;
        }
        ControlFlow::Continue(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// Few bits vary, so that prefixes meet and nest.
    fn random_prefix(random: &mut fastrand::Rng) -> Prefix {
        let family = Family::ALL[random.usize(..2)];
        let bits = random.u128(..) & 0xc1f1_8101_0000_0001_0000_0000_0000_0081;
        Prefix::from_bits(family, bits, random.u8(..=family.bits())).unwrap()
    }

    #[test]
    fn a_cursor_changes_nothing_but_the_speed() {
        let mut random = fastrand::Rng::with_seed(8);
        let (mut trie, mut cursor, mut model) = (Trie::default(), Cursor::default(), BTreeMap::new());
        for step in 0..10_000 {
            let prefix = random_prefix(&mut random);
            assert_eq!(trie.get_or_insert_near(&mut cursor, &prefix, || step), *model.entry(prefix).or_insert(step));
        }
        assert!(model.iter().all(|(prefix, &value)| trie.get(prefix) == Some(value)));
    }

    #[test]
    fn the_trie_agrees_with_a_sorted_map() {
        let mut random = fastrand::Rng::with_seed(7);
        let (mut trie, mut model) = (Trie::default(), BTreeMap::new());
        for step in 0..30_000 {
            let prefix = random_prefix(&mut random);
            match random.u8(..3) {
                0 => assert_eq!(trie.remove(&prefix), model.remove(&prefix)),
                _ => assert_eq!(trie.insert(&prefix, step), model.insert(prefix, step)),
            }
            let probe = random_prefix(&mut random);
            assert_eq!(trie.get(&probe), model.get(&probe).copied());

            let (pair, mut values) = ([prefix, probe], Vec::new());
            trie.get_each(pair.iter(), |value| values.push(value));
            let mut expected: Vec<_> = pair.iter().filter_map(|prefix| model.get(prefix).copied()).collect();
            [&mut values, &mut expected].into_iter().for_each(|list| list.sort_unstable());
            assert_eq!(values, expected);

            let mut covering = Vec::new();
            trie.covering(&probe, |length, value| covering.push((length, value)));
            let expected = (0..=probe.length()).filter_map(|n| Some((n, *model.get(&probe.shortened(n))?)));
            assert_eq!(covering, expected.collect::<Vec<_>>());

            let mut following = Vec::new();
            trie.walk_from(&probe, |prefix, value| {
                following.push((prefix, value));
                if following.len() < 9 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            });
            assert_eq!(following, model.range(probe..).take(9).map(|(p, v)| (*p, *v)).collect::<Vec<_>>());
        }
        assert_eq!(trie.len(), model.len());
        model.keys().for_each(|prefix| assert!(trie.remove(prefix).is_some()));
        assert_eq!(trie.free.len() + 2, trie.nodes.len(), "every node is free again");
    }
}
