//! Longest-prefix match for batches of addresses.
//!
//! A batch goes down the trie a level at a time. Each pass is a short loop with no branch that is hard to predict,
//! and it prefetches what the next pass reads, so the cache misses of a whole batch overlap. Vector gathers
//! measured slower than this: they wait for their misses, where a prefetch does not.
//!
//! A test compiles this file alone to see its instructions, so it imports nothing from this crate.

#![allow(unsafe_code, reason = "it reads the trie without bounds checks")]

use std::hint::cold_path;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use peregrine_common::cpu::{prefetch, with_bit_instructions};
use peregrine_ebpf::layout::{FLAT, IPV4_PLAIN_LEVELS, IPV6_PLAIN_LEVELS, MAX_GROUPS, WIDE};

/// How many addresses go down together.
const LANES: usize = 256;

const _: () = assert!(IPV4_PLAIN_LEVELS == 2 && IPV6_PLAIN_LEVELS == 3);

/// The trie region, read without bounds checks.
#[derive(Clone, Copy)]
pub struct Words<'a>(pub &'a [AtomicU32]);

impl Words<'_> {
    #[inline(always)]
    fn word(self, offset: u32, index: u8) -> u32 {
        let at = offset as usize + usize::from(index);
        debug_assert!(at < self.0.len());
        // SAFETY: offsets come from the nodes of a generation that is held. This process either wrote those
        // nodes, or checked each with `Node::is_valid` when it adopted them.
        unsafe { self.0.get_unchecked(at) }.load(Relaxed)
    }

    #[inline(always)]
    fn prefetch(self, offset: u32) {
        prefetch(self.0.as_ptr().wrapping_add(offset as usize));
    }
}

/// Whether a node's entry points at another node, and is not a group.
#[inline(always)]
pub fn is_node(entry: u32) -> bool {
    entry >= MAX_GROUPS
}

/// One family's trie, in a generation that is held.
#[derive(Clone, Copy)]
pub struct Trie<'a> {
    pub words: Words<'a>,
    pub top: u32,
    /// The group of the default route, or 0.
    pub default: u32,
}

#[expect(clippy::redundant_closure, reason = "see `look_up`")]
impl Trie<'_> {
    /// `ANY_WIDE` may be false only if no group's number needs two bytes.
    pub fn look_up_ipv4<const ANY_WIDE: bool>(self, addresses: &[u32], groups: &mut [u32]) {
        self.look_up(
            addresses,
            groups,
            #[inline(always)]
            |words, top, addresses, groups| ipv4::<ANY_WIDE>(words, top, addresses, groups),
        );
    }

    pub fn look_up_ipv6(self, addresses: &[[u8; 16]], groups: &mut [u32]) {
        self.look_up(
            addresses,
            groups,
            #[inline(always)]
            |words, top, addresses, groups| ipv6(words, top, addresses, groups),
        );
    }

    /// `descend` must be a closure that is always inlined. A function passed by name is called through a shim, which
    /// is compiled without the bit instructions.
    #[inline(always)]
    fn look_up<A>(self, addresses: &[A], groups: &mut [u32], descend: impl Fn(Words, u32, &[A], &mut [u32])) {
        let (Trie { words, top, default }, groups) = (self, &mut groups[..addresses.len()]);
        with_bit_instructions(
            #[inline(always)]
            || {
                for (addresses, groups) in addresses.chunks(LANES).zip(groups.chunks_mut(LANES)) {
                    descend(words, top, addresses, groups);
                }
                if default != 0 {
                    groups.iter_mut().for_each(|group| *group = if *group == 0 { default } else { *group });
                }
            },
        );
    }
}

/// Calls `step` for each item, four to a turn of the loop, since the loop would cost a fifth of so short a step.
#[inline(always)]
fn unrolled<A: Copy, B, C>(a: &[A], b: &mut [B], c: &mut [C], mut step: impl FnMut(A, &mut B, &mut C)) {
    let ((b, b_rest), (c, c_rest)) = (b[..a.len()].as_chunks_mut::<4>(), c[..a.len()].as_chunks_mut::<4>());
    let (a, a_rest) = a.as_chunks::<4>();
    for ((a, [b0, b1, b2, b3]), [c0, c1, c2, c3]) in a.iter().zip(b).zip(c) {
        step(a[0], b0, c0);
        step(a[1], b1, c1);
        step(a[2], b2, c2);
        step(a[3], b3, c3);
    }
    a_rest.iter().zip(b_rest).zip(c_rest).for_each(|((&a, b), c)| step(a, b, c));
}

/// The entry below `entry`. Nearly all traffic goes where the plain levels have nodes.
#[inline(always)]
fn plain(words: Words, entry: u32, byte: u8) -> u32 {
    if !is_node(entry) {
        cold_path();
        return entry;
    }
    words.word(entry, byte)
}

/// With few enough groups no node is wide, which saves a few instructions.
#[inline(always)]
fn ipv4<const ANY_WIDE: bool>(words: Words, top: u32, addresses: &[u32], groups: &mut [u32]) {
    let wide = |entry: u32| if ANY_WIDE { entry / WIDE % 2 } else { 0 };
    let place = |address: u32, entry: u32| (address >> 8 & 255) << wide(entry);
    // Every entry is taken for a flat node's. Any other gives a word that is in range, and is then ignored.
    let mut found = [0; LANES];
    unrolled(
        addresses,
        groups,
        &mut found,
        #[inline(always)]
        |address, entry, offset| {
            *entry = plain(words, words.word(top, (address >> 24) as u8), (address >> 16) as u8);
            *offset = *entry % WIDE + place(address, *entry) / 4;
            words.prefetch(*offset);
        },
    );
    unrolled(
        addresses,
        groups,
        &mut found,
        #[inline(always)]
        |_, _, word| *word = words.word(*word, 0),
    );
    // The compiler does this pass in vectors.
    let mut all = 0;
    for ((&address, entry), word) in addresses.iter().zip(groups.iter_mut()).zip(&found) {
        let group = word >> (place(address, *entry) % 4 * 8) & (255 | wide(*entry).wrapping_neg() & 0xff00);
        *entry = if *entry & FLAT != 0 { group } else { *entry };
        all |= *entry;
    }
    if is_node(all) {
        through_runs(
            words,
            IPV4_PLAIN_LEVELS,
            groups,
            #[inline(always)]
            |lane, level| (addresses[lane] >> (24 - 8 * (level % 4))) as u8,
        );
    }
}

#[inline(always)]
fn ipv6(words: Words, top: u32, addresses: &[[u8; 16]], groups: &mut [u32]) {
    for (address, group) in addresses.iter().zip(groups.iter_mut()) {
        *group = plain(words, plain(words, words.word(top, address[0]), address[1]), address[2]);
    }
    through_runs(words, IPV6_PLAIN_LEVELS, groups, |lane, level| addresses[lane][level % 16]);
}

/// Follows the entries that point at run-length nodes of `level` to their leaves.
#[inline(always)]
fn through_runs(words: Words, mut level: usize, entries: &mut [u32], byte: impl Fn(usize, usize) -> u8) {
    // For each address that is still going down: its lane, its byte at this level, and what to read next.
    let (mut lanes, mut bytes, mut next) = ([0u8; LANES], [0u8; LANES], [0u32; LANES]);
    let mut count = 0;
    for (lane, &entry) in entries.iter().enumerate() {
        let (at, byte) = (count % LANES, byte(lane, level));
        (lanes[at], bytes[at], next[at]) = (lane as u8, byte, entry + u32::from(byte / 32 * 2));
        words.prefetch(next[at]);
        count += usize::from(is_node(entry));
    }
    while count > 0 {
        for (next, &byte) in next[..count].iter_mut().zip(&bytes) {
            *next = words.word(*next, 1) + (words.word(*next, 0) << (!byte & 31)).count_ones();
            words.prefetch(*next);
        }
        level += 1;
        for from in 0..std::mem::take(&mut count) {
            let (lane, entry) = (lanes[from % LANES], words.word(next[from % LANES], 0));
            let (at, byte) = (count % LANES, byte(lane.into(), level));
            entries[usize::from(lane)] = entry;
            (lanes[at], bytes[at], next[at]) = (lane, byte, entry + u32::from(byte / 32 * 2));
            words.prefetch(next[at]);
            count += usize::from(is_node(entry));
        }
    }
}
