//! The table of transit that the kernel must forward. It is in the pinned FIB, so it outlives the process.
//!
//! It is a bit-vector classifier with a bit for each selector, so a packet costs one read for each byte of its key,
//! however many selectors there are. With more selectors than bits, similar ones share a bit, which then admits at
//! each byte what any of them does. That can only give the kernel more packets, never fewer.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use peregrine_common::{Family, Prefix};
use peregrine_ebpf::layout::*;

use super::{Fib, Generation};

/// The first and the last of a range of ports.
pub type PortRange = (u16, u16);

/// Some transit of one family. The order of the fields puts similar selectors side by side when they are sorted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Selector {
    /// It applies only where the FIB has no route.
    pub without_route: bool,
    /// The index of the interface that the packet must have come in on.
    pub input: Option<u32>,
    pub source: Prefix,
    pub destination: Prefix,
    pub protocol: Option<u8>,
    /// The source ports and the destination ports.
    pub ports: [PortRange; 2],
}

impl Selector {
    pub const ANY_PORT: PortRange = (0, u16::MAX);

    /// Selects all of a family's transit.
    pub fn everything(family: Family) -> Selector {
        let all = Prefix::default_route(family);
        Selector {
            without_route: false,
            input: None,
            source: all,
            destination: all,
            protocol: None,
            ports: [Selector::ANY_PORT; 2],
        }
    }

    /// The lowest and the highest value that it admits for each byte of the key.
    fn byte_ranges(&self) -> [(u8, u8); KEY_BYTES] {
        let mut ranges = [(0, u8::MAX); KEY_BYTES];
        let mut set = |at: usize, low: &[u8], high: &[u8]| {
            ranges[at..].iter_mut().zip(low.iter().zip(high)).for_each(|(range, (&low, &high))| *range = (low, high));
        };
        self.input.into_iter().for_each(|index| set(KEY_IFINDEX, &index.to_le_bytes()[..2], &index.to_le_bytes()));
        self.protocol.into_iter().for_each(|protocol| set(KEY_PROTOCOL, &[protocol], &[protocol]));
        for (at, (first, last)) in [KEY_PORTS, KEY_PORTS + 2].into_iter().zip(self.ports) {
            // A range that spans several high bytes has every low byte in it somewhere.
            let bytes = if first >> 8 == last >> 8 { 2 } else { 1 };
            set(at, &first.to_be_bytes()[..bytes], &last.to_be_bytes());
        }
        for (at, prefix) in [(KEY_SOURCE, self.source), (KEY_DESTINATION, self.destination)] {
            set(at, prefix.octets(), Prefix::host(prefix.last_address()).octets());
        }
        ranges
    }
}

/// One family's table for `selectors`, which are sorted.
fn table(selectors: &[Selector]) -> Vec<[u64; 256]> {
    let mut table = vec![[0; 256]; KEY_BYTES];
    let (always, without_route) = selectors.split_at(selectors.partition_point(|selector| !selector.without_route));
    for (selectors, bits) in [(always, !SELECTORS_WITHOUT_ROUTE), (without_route, SELECTORS_WITHOUT_ROUTE)] {
        let sharing = selectors.len().div_ceil(bits.count_ones() as usize).max(1);
        for (bit, sharers) in (bits.trailing_zeros()..).zip(selectors.chunks(sharing)) {
            let mut previous = [(1, 0); KEY_BYTES];
            for ranges in sharers.iter().map(Selector::byte_ranges) {
                for (at, &(low, high)) in ranges.iter().enumerate().filter(|&(at, range)| *range != previous[at]) {
                    (low..=high).for_each(|byte| table[at][usize::from(byte)] |= 1 << bit);
                }
                previous = ranges;
            }
        }
    }
    table
}

impl Fib {
    /// Replaces the selectors. A packet that both the old and the new ones select is selected throughout, even if
    /// the process dies halfway.
    pub(crate) fn set_selectors(&mut self, selectors: &[Selector]) {
        let extension = self.memory().extension();
        for family in Family::ALL {
            let mut own: Vec<_> = selectors.iter().filter(|it| it.source.family() == family).copied().collect();
            own.sort();
            let new = table(&own);
            let entries = || extension.selectors[family as usize].as_flattened().iter().zip(new.as_flattened());
            if entries().any(|(entry, &bits)| entry.load(Relaxed) != bits) {
                entries().for_each(|(entry, &bits)| _ = entry.fetch_or(bits, SeqCst));
                extension.selectors_version.fetch_add(1, SeqCst);
                entries().for_each(|(entry, &bits)| entry.store(bits, SeqCst));
            }
        }
    }
}

impl Generation {
    /// The bits of the selectors that admit every byte of `key`, each given with its place.
    pub(crate) fn matching_selectors(&self, family: Family, key: impl Iterator<Item = (usize, u8)>) -> u64 {
        let extension = self.memory.extension();
        let (table, version) = (&extension.selectors[family as usize], extension.selectors_version.load(SeqCst));
        let matching = key.fold(u64::MAX, |bits, (at, byte)| bits & table[at][usize::from(byte)].load(SeqCst));
        if extension.selectors_version.load(SeqCst) == version { matching } else { u64::MAX }
    }
}
