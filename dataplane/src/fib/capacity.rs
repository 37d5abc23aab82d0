//! How large a FIB is.

use peregrine_common::PerFamily;
use peregrine_common::configuration::{Dataplane, MAX_FIB_MIB};
use peregrine_ebpf::Regions;
use peregrine_ebpf::layout::LIST_WORD;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capacity {
    /// The most routes of each family that the control plane may install.
    pub prefixes: PerFamily<u64>,
    /// The memory to hold them in.
    pub bytes: u64,
}

impl Capacity {
    /// With about four times the memory that so many Internet routes take. Half of it is room to rewrite them
    /// in, and the rest allows for prefixes that are more scattered.
    pub fn new(ipv4: u32, ipv6: u32) -> Capacity {
        let prefixes = PerFamily { ipv4: u64::from(ipv4), ipv6: u64::from(ipv6) };
        // Each /16 that holds a longer prefix takes a node, so a small table costs more for each.
        let ipv4_bytes = (32 * prefixes.ipv4).max(800 * prefixes.ipv4.min(1 << 16));
        let bytes = (16 << 20) + ipv4_bytes + 160 * prefixes.ipv6;
        Capacity { prefixes, bytes: bytes.min(u64::from(MAX_FIB_MIB) << 20) }
    }

    /// The capacity that `config` asks for.
    pub fn of(config: &Dataplane) -> Capacity {
        let capacity = Capacity::new(config.max_ipv4_prefixes, config.max_ipv6_prefixes);
        Capacity { bytes: config.fib_memory_mib.map_or(capacity.bytes, |mib| u64::from(mib) << 20), ..capacity }
    }

    pub fn regions(self) -> Regions {
        let words = ((self.bytes / 4) as u32).saturating_sub(Regions::START);
        let notes = words / 100 * 30;
        Regions { trie: (words - notes).min(LIST_WORD - Regions::START) & !15, notes: notes & !15 }
    }
}
