//! A coarse map of the addresses that may be the kernel's.
//!
//! With the `af-xdp` engine, the XDP program needs a route only to tell the kernel's packets from the workers'.
//! This lets it skip that lookup, whose cache misses it cannot overlap, for all but a few /16s.

use foldhash::HashSet;
use peregrine_common::Prefix;
use peregrine_ebpf::layout::{Action, KERNEL_FILTER_WORDS};

#[derive(Clone, Default, PartialEq, Eq)]
pub struct KernelFilter {
    /// Empty until the host's routes are known.
    words: Vec<u32>,
    /// The groups all of whose routes are marked.
    groups: HashSet<u16>,
}

impl KernelFilter {
    /// Marks routes, which must be all that their groups have.
    pub fn new(routes: impl Iterator<Item = (Prefix, u16)>) -> KernelFilter {
        let mut filter = KernelFilter { words: vec![0; KERNEL_FILTER_WORDS as usize], groups: HashSet::default() };
        for (prefix, group) in routes {
            let first = (prefix.family() as usize) << 16 | (prefix.bits() >> 112) as usize;
            (first..first + (1 << (16 - prefix.length().min(16))))
                .for_each(|bit| filter.words[bit / 32] |= 1 << (bit % 32));
            filter.groups.insert(group);
        }
        filter
    }

    /// The filter's words, unless a group that it does not know passes packets to the kernel.
    pub fn words_for(&self, actions: &[u32]) -> Option<&[u32]> {
        let known = |(group, action): (usize, &u32)| {
            !Action::from_bits(*action).passes_to_kernel() || self.groups.contains(&(group as u16))
        };
        (!self.words.is_empty() && actions.iter().enumerate().all(known)).then_some(&self.words)
    }
}
