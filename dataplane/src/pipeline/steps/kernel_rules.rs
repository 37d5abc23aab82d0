//! A step that leaves to the kernel the transit that an IPsec policy or an `ip rule` selects. The XDP program's
//! `kernel_rules.h` is this file's twin.
//!
//! A field that is not in plain sight, as a fragment's ports are not, matches every selector.

use std::sync::atomic::Ordering::Relaxed;

use peregrine_common::Family;
use peregrine_ebpf::layout::*;

use crate::fib::Generation;
use crate::packet::*;
use crate::pipeline::ingress::Arrival;
use crate::pipeline::version::Version;
use crate::pipeline::{ipv4, ipv6};

#[inline]
pub fn selects<V: Version>(generation: &Generation, packet: &[u8], arrival: Arrival) -> bool {
    if arrival.flags & INTERFACE_KERNEL_RULES == 0 {
        return false;
    }
    let (protocol, has_room_for_ports) = match V::FAMILY {
        Family::Ipv4 => (
            Some(packet[9]),
            packet[0] == 0x45 && !ipv4::is_fragment(packet) && usize::from(u16_at(packet, 2)) >= IPV4_BYTES + 4,
        ),
        Family::Ipv6 => (Some(packet[6]).filter(|&next| !ipv6::is_extension_header(next)), u16_at(packet, 4) >= 4),
    };
    let ports = packet
        .get(V::HEADER_BYTES..V::HEADER_BYTES + 4)
        .filter(|_| has_room_for_ports && protocol.is_some_and(has_ports));
    let address_bytes = usize::from(V::FAMILY.bits() / 8);
    let (source, destination) = packet[V::HEADER_BYTES - 2 * address_bytes..V::HEADER_BYTES].split_at(address_bytes);
    let ifindex = generation.record(arrival.interface).ifindex.load(Relaxed).to_le_bytes();
    let fields = [
        (KEY_IFINDEX, &ifindex[..2]),
        (KEY_PROTOCOL, protocol.as_slice()),
        (KEY_PORTS, ports.unwrap_or_default()),
        (KEY_SOURCE, source),
        (KEY_DESTINATION, destination),
    ];
    let key = fields.into_iter().flat_map(|(at, bytes)| (at..).zip(bytes.iter().copied()));
    let matching = generation.matching_selectors(V::FAMILY, key);
    matching & !SELECTORS_WITHOUT_ROUTE != 0
        || (matching != 0 && generation.route(addresses(V::FAMILY, packet).1) == Action::NO_ROUTE)
}

#[cfg(test)]
pub const SETTINGS: &[crate::pipeline::tests::Setting] =
    &[|interface| interface.kernel_rules = false, |interface| interface.kernel_rules = true];
