//! A step that marks and redirects as FlowSpec rules say. The XDP program's `flowspec.h` has done all else that they
//! ask before a worker gets the packet, and makes the same edits to the packets that it sends itself.

use std::mem::offset_of;
use std::net::IpAddr;

use peregrine_common::Family;
use peregrine_ebpf::RuleMemory;
use peregrine_ebpf::layout::*;

use crate::classifier::{Classifier, read_key};
use crate::fib::Generation;
use crate::flowspec::{head_word, resolve};
use crate::packet::{fold, put_u16, u16_at};
use crate::pipeline::ingress::Arrival;
use crate::pipeline::version::Version;

/// A rule in the rule memory.
#[derive(Clone, Copy)]
pub struct Matched<'a> {
    /// Its place among its family's rules.
    pub number: u32,
    memory: &'a RuleMemory,
    at: u32,
}

impl Matched<'_> {
    fn word(self, field: usize) -> u32 {
        self.memory.word(self.at + field as u32)
    }

    fn does(self, flag: u32) -> bool {
        self.word(offset_of!(FlowRule, does)) & flag != 0
    }

    fn mark(self) -> Option<u8> {
        Some(self.word(offset_of!(FlowRule, mark))).filter(|&mark| mark != 0).map(|mark| (mark % FLOW_MARKS) as u8)
    }

    fn next_hop(self) -> Option<IpAddr> {
        self.does(FLOW_REDIRECTS).then(|| {
            let parts = [0, 4, 8, 12].map(|at| self.word(offset_of!(FlowRule, next_hop) + at).to_ne_bytes());
            let whole: [u8; 16] = std::array::from_fn(|at| parts[at / 4][at % 4]);
            if self.does(FLOW_VIA_IPV6) { whole.into() } else { parts[0].into() }
        })
    }
}

/// The rules that apply to a transit packet, in order.
#[inline]
pub fn matching_rules(memory: &RuleMemory, family: Family, key: Key) -> impl Iterator<Item = Matched<'_>> {
    let head = memory.published(SLOT_FLOWSPEC);
    let [classifier, table] =
        [offset_of!(FlowHead, classifiers), offset_of!(FlowHead, tables)].map(|it| head_word(memory, head, it, family));
    let find = move |from| {
        let number = Classifier::at(memory, classifier).find(&key, from)?;
        Some(Matched { number, memory, at: table + number * size_of::<FlowRule>() as u32 })
    };
    let first = if classifier == 0 { None } else { find(0) };
    std::iter::successors(first, move |rule| if rule.does(FLOW_CONTINUES) { find(rule.number + 1) } else { None })
}

/// What the rules change about a packet. The first mark and the first redirect win.
#[derive(Clone, Copy, Default)]
pub struct Edits {
    pub dscp: Option<u8>,
    /// The next hop, and the action of its route.
    pub redirect: Option<(IpAddr, Action)>,
}

/// The edits for a packet whose own route has `action`. Its IP header need not have been checked.
#[inline]
pub fn edits<V: Version>(generation: &Generation, packet: &[u8], arrival: Arrival, action: Action) -> Edits {
    let mut edits = Edits::default();
    if arrival.flags & INTERFACE_FLOWSPEC_EDITS != 0
        && action != Action::LOCAL
        && let Some((memory, key)) = generation.rules().zip(read_key(V::FAMILY, packet))
    {
        let mut next_hop = None;
        for rule in matching_rules(memory, V::FAMILY, key) {
            (edits.dscp, next_hop) = (edits.dscp.or(rule.mark()), next_hop.or(rule.next_hop()));
        }
        edits.redirect = next_hop.and_then(|address| Some((address, resolve(generation, address)?)));
    }
    edits
}

impl Edits {
    /// The action for a redirected packet on the fast path, which takes it only if that is a neighbour or a list.
    #[inline]
    pub fn fast_action(&self, generation: &Generation) -> Option<Action> {
        let (address, action) = self.redirect?;
        let neighbor = action.on_link_interface().and_then(|interface| generation.find_neighbor(interface, address));
        Some(neighbor.map_or(action, Action::via))
    }
}

/// Sets a packet's DSCP, and mends its checksum (RFC 1624).
pub fn set_dscp<V: Version>(packet: &mut [u8], dscp: u8) {
    let (old, shift) = (u16_at(packet, 0), if V::FAMILY == Family::Ipv4 { 2 } else { 6 });
    let new = old & !(63 << shift) | u16::from(dscp) << shift;
    put_u16(packet, 0, new);
    if V::FAMILY == Family::Ipv4 {
        put_u16(packet, 10, !fold([!u16_at(packet, 10), !old, new].into_iter().map(u64::from).sum()));
    }
}

/// The step's own test has the rules. Here its flags only go with a loose source check, which halves the combinations.
#[cfg(test)]
pub const SETTINGS: &[crate::pipeline::tests::Setting] = &[|interface| {
    let is_loose = interface.reverse_path == peregrine_common::configuration::ReversePath::Loose;
    interface.flowspec = if is_loose { crate::flowspec::Duty::Edit } else { crate::flowspec::Duty::None };
}];
