//! Longest-prefix match for batches of addresses.
//!
//! A batch goes down the trie a level at a time. Each pass is a short loop with no branch that is hard to predict,
//! and it prefetches what the next pass reads, so the cache misses of a whole batch overlap. Vector gathers
//! measured slower than this: they wait for their misses, where a prefetch does not.
//!
//! A test compiles this file alone to see its instructions, so it imports nothing from this crate.

#![allow(unsafe_code, reason = "it reads the trie without bounds checks")]

use std::hint::cold_path;
use std::num::NonZeroU64;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use peregrine_common::cpu::{prefetch, with_bit_instructions};
use peregrine_ebpf::layout::*;

/// How many addresses go down together.
const LANES: usize = 256;
/// How many of those one word has a bit for.
const SET: usize = u64::BITS as usize;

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

    /// The number of the run that holds `byte`, in the list at `offset`.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn run_in_list(self, offset: u32, byte: u8) -> u32 {
        use std::arch::x86_64::*;

        #[repr(C, packed(4))]
        struct Unaligned(__m128i);

        debug_assert!(offset as usize + 8 <= self.0.len());
        // SAFETY: every x86-64 CPU has SSE2. As in `word`, the offset is a node's, and the region has room after its last
        // node. The words past the list may be changing, so the read is volatile, and they do not bear on the result.
        unsafe {
            let (list, most) = (self.0.as_ptr().add(offset as usize).cast::<Unaligned>(), _mm_set1_epi8(!byte as i8));
            let (low, high) = (list.read_volatile().0, list.add(1).read_volatile().0);
            let low = _mm_movemask_epi8(_mm_cmpeq_epi8(_mm_min_epu8(low, most), low));
            let high = _mm_movemask_epi8(_mm_cmpeq_epi8(_mm_min_epu8(high, most), high));
            (low | high << 16 | 1 << 31).trailing_zeros()
        }
    }

    #[cfg(not(target_arch = "x86_64"))]
    #[inline(always)]
    fn run_in_list(self, offset: u32, byte: u8) -> u32 {
        let after = |run: u8| (self.word(offset, run / 4) >> (run % 4 * 8)) as u8;
        (0..MAX_LISTED_RUNS as u8).take_while(|&run| after(run) > !byte).count() as u32
    }

    /// Prefetches the first 64 bytes of the IPv6 node that an entry points at, if it points at one.
    #[inline(always)]
    fn prefetch_node(self, entry: u32) {
        let start = self.0.as_ptr().wrapping_add((entry % LIST_WORD) as usize);
        prefetch(start);
        prefetch(start.wrapping_add(15));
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
    let (mut entries, mut found) = ([0; LANES], [0; LANES]);
    unrolled(
        addresses,
        &mut entries,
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
    // The compiler does this pass in vectors. In place, it would use a masked store, which is slow on AMD's CPUs.
    let mut all = 0;
    for (((&address, &entry), word), result) in addresses.iter().zip(&entries).zip(&found).zip(groups.iter_mut()) {
        let group = word >> (place(address, entry) % 4 * 8) & (255 | wide(entry).wrapping_neg() & 0xff00);
        *result = if entry & FLAT != 0 { group } else { entry };
        all |= *result;
    }
    if is_node(all) {
        through_runs(words, addresses, groups);
    }
}

#[inline(always)]
fn ipv6(words: Words, top: u32, addresses: &[[u8; 16]], groups: &mut [u32]) {
    let mut entries = [0; LANES];
    for (address, entry) in addresses.iter().zip(&mut entries) {
        *entry = plain(words, plain(words, words.word(top, address[0]), address[1]), address[2]);
        words.prefetch_node(*entry);
    }
    // A branch on a node's form could not be predicted, so each form has a loop of its own.
    for level in IPV6_PLAIN_LEVELS..16 {
        if !is_node(entries[..addresses.len()].iter().fold(0, |all, entry| all | entry)) {
            break;
        }
        for (entries, addresses) in entries.as_chunks_mut::<SET>().0.iter_mut().zip(addresses.chunks(SET)) {
            let [nodes, lists, narrow] = sort_by_form(entries);
            for lane in members(nodes & !lists) {
                let (byte, entry) = (addresses[lane][level], &mut entries[lane]);
                let pair = *entry + u32::from(byte / 32 * 2);
                // Until the last loop, this is the offset of the run.
                *entry = words.word(pair, 1) + (words.word(pair, 0) << (!byte & 31)).count_ones();
                words.prefetch(*entry);
            }
            for lane in members(lists & !narrow) {
                let (runs, run) = find_in_list(words, entries[lane], addresses[lane][level]);
                entries[lane] = words.word(runs + run, 0);
                words.prefetch_node(entries[lane]);
            }
            for lane in members(narrow) {
                let (runs, run) = find_in_list(words, entries[lane], addresses[lane][level]);
                entries[lane] = words.word(runs + run / 4, 0) >> (run % 4 * 8) & 255;
            }
            for lane in members(nodes & !lists) {
                entries[lane] = words.word(entries[lane], 0);
                words.prefetch_node(entries[lane]);
            }
        }
    }
    groups.copy_from_slice(&entries[..groups.len()]);
}

/// Three sets of lanes: those whose IPv6 entry points at a node, at a list, and at a narrow list.
#[inline(always)]
fn sort_by_form(entries: &[u32; SET]) -> [u64; 3] {
    // The compiler does this loop in vectors.
    let mut forms = [0u8; SET];
    for (form, &entry) in forms.iter_mut().zip(entries) {
        *form = u8::from(is_node(entry)) | u8::from(entry >= LIST_WORD) << 1 | u8::from(entry >= NARROW_LIST) << 2;
    }
    let mut sets = [0; 3];
    for &eight in std::hint::black_box(&forms).as_chunks::<8>().0.iter().rev() {
        for (bit, set) in sets.iter_mut().enumerate() {
            // The product has the low bits of the eight bytes side by side at its top.
            let low_bits = u64::from_le_bytes(eight) >> bit & 0x0101_0101_0101_0101;
            *set = *set << 8 | low_bits.wrapping_mul(0x0102_0408_1020_4080) >> 56;
        }
    }
    sets
}

/// The lanes whose bits are set.
#[inline(always)]
fn members(mut set: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(
        #[inline(always)]
        move || {
            let lane = NonZeroU64::new(set)?.trailing_zeros();
            set &= set - 1;
            Some(lane as usize)
        },
    )
}

/// For an entry that points at a list: the offset of the node's runs, and the number of the run that holds `byte`.
#[inline(always)]
fn find_in_list(words: Words, entry: u32, byte: u8) -> (u32, u32) {
    (entry % LIST_WORD + entry / LIST_WORD % 8, words.run_in_list(entry % LIST_WORD, byte))
}

/// Follows the IPv4 entries that point at nodes of runs to their groups.
#[inline(always)]
fn through_runs(words: Words, addresses: &[u32], entries: &mut [u32]) {
    let mut level = IPV4_PLAIN_LEVELS;
    // For each address that is still going down: its lane, its byte at this level, and what to read next.
    let (mut lanes, mut bytes, mut next) = ([0u8; LANES], [0u8; LANES], [0u32; LANES]);
    let mut count = 0;
    for (lane, &entry) in entries.iter().enumerate() {
        let (at, byte) = (count % LANES, addresses[lane].to_be_bytes()[level]);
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
            let (at, byte) = (count % LANES, addresses[usize::from(lane)].to_be_bytes()[level % 4]);
            entries[usize::from(lane)] = entry;
            (lanes[at], bytes[at], next[at]) = (lane, byte, entry + u32::from(byte / 32 * 2));
            words.prefetch(next[at]);
            count += usize::from(is_node(entry));
        }
    }
}
