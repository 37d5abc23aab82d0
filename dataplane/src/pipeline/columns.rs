//! A batch's IP headers, with an array for each field, so that the compiler checks and hashes them in vectors.
//!
//! A packet's place in the arrays is its lane. The loops over lanes are always inlined, so that they get the
//! instructions of [`with_bit_instructions`](peregrine_common::cpu::with_bit_instructions).

use peregrine_ebpf::layout::State;

use super::BATCH;
use super::ipv4::{FRAGMENT_OFFSET, MORE_FRAGMENTS, after_hop, is_martian};
use super::version::Header;
use crate::fib::{Generation, may_be_local, mix};
use crate::packet::*;

/// Stands for the length of a packet that the fast path declines. No MTU is this large.
pub const UNFIT: u32 = u32::MAX;

/// A value for each lane.
pub type Column<T = u32> = [T; BATCH];

/// The headers of one family's packets.
pub trait Columns {
    /// Where in the header the word of [`Columns::word_after_hop`] belongs.
    const HOP_WORD_AT: usize;

    fn new() -> Self;
    /// Takes a header. `available` is the length of its frame from there on, and is negative if the frame ends sooner.
    fn set(&mut self, lane: usize, header: &Header, available: i32);
    /// Gives each packet's length, or [`UNFIT`] unless its header is sound, has no options and no martian address, and
    /// allows another hop. The methods below may be used only after this one.
    fn check(&mut self, lengths: &mut [u32]);
    fn look_up_destinations(&self, generation: &Generation, groups: &mut [u32]);
    fn look_up_sources(&self, generation: &Generation, groups: &mut [u32]);
    /// Gives each packet's [`flow_hash`](super::version::Version::flow_hash).
    fn hash(&self, seed: u64, hashes: &mut [u32]);
    /// Makes [`UNFIT`] each packet whose source may be one of the host's IPv4 addresses.
    fn decline_local_sources(&self, state: &State, lengths: &mut [u32]);
    /// The word that holds the TTL or hop limit, as it must leave.
    fn word_after_hop(&self, lane: usize) -> [u8; 4];
}

#[inline(always)]
fn word(header: &Header, at: usize) -> u32 {
    u32::from_le_bytes(bytes_at(header, at))
}

/// The big-endian number in the low two bytes of a word that is in memory order.
#[inline(always)]
fn low_u16(word: u32) -> u32 {
    word.swap_bytes() >> 16
}

/// [`has_ports`], in a form that vectorises.
#[inline(always)]
fn carries_ports(protocol: u32) -> bool {
    (protocol == u32::from(TCP)) | (protocol == u32::from(UDP)) | (protocol == u32::from(SCTP))
}

#[repr(align(64))]
pub struct Ipv4Columns {
    /// The header's words in memory order, and the word after it. Checking turns the addresses into numbers.
    words: [Column; 6],
    available: Column<i32>,
    after_hop: Column,
}

impl Columns for Ipv4Columns {
    const HOP_WORD_AT: usize = 8;

    fn new() -> Self {
        Ipv4Columns { words: [[0; _]; _], available: [0; _], after_hop: [0; _] }
    }

    #[inline(always)]
    fn set(&mut self, lane: usize, header: &Header, available: i32) {
        for (at, column) in self.words.iter_mut().enumerate() {
            column[lane] = word(header, 4 * at);
        }
        self.available[lane] = available;
    }

    #[inline(always)]
    fn check(&mut self, lengths: &mut [u32]) {
        let [first, second, third, sources, destinations, _] = &mut self.words;
        for (lane, checked) in (0..BATCH).zip(lengths) {
            let words = [first[lane], second[lane], third[lane], sources[lane], destinations[lane]];
            let sum: u32 = words.iter().map(|word| (word & 0xffff) + (word >> 16)).sum();
            let (length, source, destination) = (low_u16(words[0] >> 16), words[3].swap_bytes(), words[4].swap_bytes());
            let fit = (words[0] & 255 == 0x45)
                & (length >= IPV4_BYTES as u32)
                & (length as i32 <= self.available[lane])
                & (words[2] & 255 > 1)
                & ((sum & 0xffff) + (sum >> 16) == 0xffff)
                & !is_martian(source)
                & !is_martian(destination);
            *checked = if fit { length } else { UNFIT };
            (sources[lane], destinations[lane], self.after_hop[lane]) = (source, destination, after_hop(words[2]));
        }
    }

    #[inline(always)]
    fn look_up_destinations(&self, generation: &Generation, groups: &mut [u32]) {
        generation.lookup_ipv4(&self.words[4][..groups.len()], groups);
    }

    #[inline(always)]
    fn look_up_sources(&self, generation: &Generation, groups: &mut [u32]) {
        generation.lookup_ipv4(&self.words[3][..groups.len()], groups);
    }

    #[inline(always)]
    fn hash(&self, seed: u64, hashes: &mut [u32]) {
        let [first, second, third, sources, destinations, ports] = &self.words;
        for (lane, hash) in (0..BATCH).zip(hashes) {
            let protocol = third[lane] >> 8 & 255;
            let with_ports = (low_u16(second[lane] >> 16) & u32::from(MORE_FRAGMENTS | FRAGMENT_OFFSET) == 0)
                & carries_ports(protocol)
                & (low_u16(first[lane] >> 16) >= IPV4_BYTES as u32 + 4);
            let flow = u64::from(protocol) << 32 | u64::from(ports[lane] & u32::from(with_ports).wrapping_neg());
            let addresses = mix(mix(seed, sources[lane].swap_bytes().into()), destinations[lane].swap_bytes().into());
            *hash = mix(addresses, flow) as u32;
        }
    }

    #[inline(always)]
    fn decline_local_sources(&self, state: &State, lengths: &mut [u32]) {
        for (source, length) in self.words[3].iter().zip(lengths) {
            if may_be_local(state, source.to_be_bytes()) {
                std::hint::cold_path();
                *length = UNFIT;
            }
        }
    }

    #[inline(always)]
    fn word_after_hop(&self, lane: usize) -> [u8; 4] {
        self.after_hop[lane].to_le_bytes()
    }
}

#[repr(align(64))]
pub struct Ipv6Columns {
    /// In memory order: the header's first two words, the first word of each address, and the word after the header.
    words: [Column; 5],
    available: Column<i32>,
    sources: Column<[u8; 16]>,
    destinations: Column<[u8; 16]>,
}

impl Columns for Ipv6Columns {
    const HOP_WORD_AT: usize = 4;

    fn new() -> Self {
        Ipv6Columns { words: [[0; _]; _], available: [0; _], sources: [[0; _]; _], destinations: [[0; _]; _] }
    }

    #[inline(always)]
    fn set(&mut self, lane: usize, header: &Header, available: i32) {
        for (at, column) in [0, 4, 8, 24, IPV6_BYTES].into_iter().zip(&mut self.words) {
            column[lane] = word(header, at);
        }
        (self.sources[lane], self.destinations[lane]) = (bytes_at(header, 8), bytes_at(header, 24));
        self.available[lane] = available;
    }

    #[inline(always)]
    fn check(&mut self, lengths: &mut [u32]) {
        // Every martian, multicast and link-local address starts with a byte of 0, 0xfe or 0xff.
        let is_ordinary = |start: u32| (start & 255 != 0) & (start & 255 < 0xfe);
        let [first, second, sources, destinations, _] = &self.words;
        for (lane, checked) in (0..BATCH).zip(lengths) {
            let length = IPV6_BYTES as u32 + low_u16(second[lane]);
            let fit = (first[lane] & 0xf0 == 0x60)
                & (length as i32 <= self.available[lane])
                & (second[lane] >> 16 & 255 != u32::from(HOP_BY_HOP))
                & (second[lane] >> 24 > 1)
                & is_ordinary(sources[lane])
                & is_ordinary(destinations[lane]);
            *checked = if fit { length } else { UNFIT };
        }
    }

    #[inline(always)]
    fn look_up_destinations(&self, generation: &Generation, groups: &mut [u32]) {
        generation.lookup_ipv6(&self.destinations[..groups.len()], groups);
    }

    #[inline(always)]
    fn look_up_sources(&self, generation: &Generation, groups: &mut [u32]) {
        generation.lookup_ipv6(&self.sources[..groups.len()], groups);
    }

    #[inline(always)]
    fn hash(&self, seed: u64, hashes: &mut [u32]) {
        let [first, second, _, _, ports] = &self.words;
        let mix_address = |hash, address: &[u8; 16]| {
            mix(mix(hash, u64::from_le_bytes(bytes_at(address, 0))), u64::from_le_bytes(bytes_at(address, 8)))
        };
        for (lane, hash) in (0..BATCH).zip(hashes) {
            let protocol = second[lane] >> 16 & 255;
            let with_ports = carries_ports(protocol) & (low_u16(second[lane]) >= 4);
            let (ports, label) = (ports[lane], first[lane] & 0xffff_0f00);
            let flow = u64::from(protocol) << 32 | u64::from(if with_ports { ports } else { label });
            *hash = mix(mix_address(mix_address(seed, &self.sources[lane]), &self.destinations[lane]), flow) as u32;
        }
    }

    #[inline(always)]
    fn decline_local_sources(&self, _: &State, _: &mut [u32]) {}

    #[inline(always)]
    fn word_after_hop(&self, lane: usize) -> [u8; 4] {
        self.words[1][lane].wrapping_sub(1 << 24).to_le_bytes()
    }
}
