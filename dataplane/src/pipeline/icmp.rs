//! ICMP errors (RFC 792, RFC 1812 section 4.3, RFC 4443).

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::Ordering::Relaxed;

use peregrine_common::{Family, Prefix};
use peregrine_ebpf::layout::*;

use super::forward::{Forwarder, Hop};
use super::{Outcome, ipv4, ipv6};
use crate::fib::{Generation, mix};
use crate::packet::*;
use crate::rate::{Quiet, RateLimit};

const HOP_LIMIT: u8 = 64;
/// The source for a router that has no IPv4 address (RFC 7600).
const DUMMY_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);

pub struct Reporter {
    /// Path-MTU discovery has its own allowance, so that a flood of other errors cannot break it.
    too_big: RateLimit,
    others: RateLimit,
    /// Of the packets that errors are about. Each end that is quiet gives a packet credit over those of a flood.
    senders: Quiet,
    destinations: Quiet,
    next_id: u16,
    /// How many packets with IPv4 options or a hop-by-hop header have been routed since this was last taken.
    pub with_options: u64,
}

impl Reporter {
    pub fn new(per_second: u32) -> Reporter {
        let limit = RateLimit::new(per_second, per_second.div_ceil(10));
        let (senders, destinations) = Default::default();
        Reporter { too_big: limit, others: limit, senders, destinations, next_id: fastrand::u16(..), with_options: 0 }
    }
}

/// The type and code that report a drop, if it is reported.
fn message(family: Family, reason: DropReason) -> Option<[u8; 2]> {
    let (ipv4, ipv6) = match reason {
        DropReason::NoRoute | DropReason::LinkDown => ([3, 0], [1, 0]),
        DropReason::Unreachable => ([3, 1], [1, 0]),
        DropReason::NeighborFailed => ([3, 1], [1, 3]),
        DropReason::FilterReject => ([3, 13], [1, 1]),
        DropReason::TooBig => ([3, 4], [2, 0]),
        DropReason::TtlExpired => ([11, 0], [3, 0]),
        DropReason::BadOption => return Some([12, 0]),
        DropReason::BeyondScope => return Some([1, 2]),
        _ => return None,
    };
    Some(if family == Family::Ipv4 { ipv4 } else { ipv6 })
}

/// No error is sent about another error, or about a fragment that is not the first.
fn deserves_error(family: Family, packet: &[u8]) -> bool {
    match family {
        Family::Ipv4 => {
            let query = |kind: &u8| matches!(kind, 0 | 8..=10 | 13..=18 | 42 | 43);
            u16_at(packet, 6) & ipv4::FRAGMENT_OFFSET == 0
                && (packet[9] != ICMP || packet.get(ipv4::header_bytes(packet)).is_some_and(query))
        }
        Family::Ipv6 => ipv6::upper_layer(packet).is_some_and(|upper| {
            const REDIRECT: u8 = 137;
            upper.protocol != ICMPV6 || packet.get(upper.at).is_some_and(|&kind| kind >= 128 && kind != REDIRECT)
        }),
    }
}

/// The router's address for a packet to `destination`: one of the interface that it leaves by (RFC 1812 section
/// 4.3.2.4), on the next hop's network if there is a choice. It is unspecified if the host has no IPv6 address.
pub fn own_address(generation: &Generation, hop: Hop, destination: IpAddr) -> IpAddr {
    let family = Family::of(destination);
    let neighbor = generation.neighbor_address(hop.adjacency).unwrap_or(destination);
    let interface = generation.interface_by_id(hop.link.interface());
    let candidates = interface.into_iter().flat_map(|interface| &interface.addresses);
    let best = candidates
        .filter(|own| Family::of(own.address) == family && is_link_local(own.address) == is_link_local(destination))
        .min_by_key(|own| (!own.network.contains(destination), !own.network.contains(neighbor)));
    let last_resort = if family == Family::Ipv4 { DUMMY_ADDRESS.into() } else { family.unspecified() };
    best.map(|own| own.address).or(generation.host_address[family]).unwrap_or(last_resort)
}

impl Forwarder<'_> {
    /// Drops a packet whose header is sound, and tells its source why. `detail` is the MTU, or the byte at fault.
    #[cold]
    pub fn refuse(
        &mut self,
        family: Family,
        packet: &[u8],
        arrived_on: InterfaceId,
        reason: DropReason,
        detail: u32,
    ) -> Outcome {
        self.report(family, packet, arrived_on, reason, detail);
        Outcome::Drop(reason)
    }

    fn report(
        &mut self,
        family: Family,
        packet: &[u8],
        arrived_on: InterfaceId,
        reason: DropReason,
        detail: u32,
    ) -> Option<()> {
        let [kind, code] = message(family, reason).filter(|_| deserves_error(family, packet))?;
        let to = addresses(family, packet).0;
        let mut action = if is_link_local(to) { Action::on_link(arrived_on) } else { self.generation.route(to) };
        let bits = Prefix::host(to).bits();
        let flow = || mix(mix(0, bits as u64), (bits >> 64) as u64) as u32;
        if let Some(list) = action.multipath_list() {
            action = self.generation.choose_member(list, flow());
            action = self.generation.next_hop_and_mtu(action).0;
        }
        let Reporter { too_big, others, senders, destinations, .. } = self.reporter;
        let credit = u32::from(senders.note_sender(family, packet, self.now))
            + u32::from(destinations.note(addresses(family, packet).1, self.now));
        let limit = if reason == DropReason::TooBig { too_big } else { others };
        (action.forwards() && limit.allows_with_credit(self.now, credit)).then_some(())?;

        let hop = self.hop(action, to, flow);
        let from = Some(own_address(self.generation, hop, to)).filter(|from| !from.is_unspecified())?;
        let out = self.generation.record(hop.link.interface());
        let (longest, headers) = if family == Family::Ipv4 { (576, IPV4_BYTES + 8) } else { (1280, IPV6_BYTES + 8) };
        let quoted = &packet[..packet.len().min(longest.min(out.mtu.load(Relaxed) as usize).checked_sub(headers)?)];
        let [a, b, c, d] = if reason == DropReason::BadOption { detail << 24 } else { detail }.to_be_bytes();
        let icmp = [kind, code, 0, 0, a, b, c, d];
        self.reporter.next_id = self.reporter.next_id.wrapping_add(1);
        let id = self.reporter.next_id;
        self.outbox.push(self.egress(hop, to), None, |frame| {
            push_ethernet(frame, hop.link.mac(), out.load_identity(), ethertype(family));
            match (from, to) {
                (IpAddr::V6(from), IpAddr::V6(to)) => push_icmpv6(frame, from, to, HOP_LIMIT, &[&icmp, quoted]),
                (IpAddr::V4(from), IpAddr::V4(to)) => {
                    let start = frame.len();
                    // Internetwork-control precedence, and the packet's own type of service (RFC 1812 4.3.2.5).
                    frame.extend([0x45, 0xc0 | packet[1] & 0x1e, 0, 0, 0, 0, 0, 0, HOP_LIMIT, ICMP, 0, 0]);
                    frame.extend(from.octets().iter().chain(&to.octets()).chain(&icmp).chain(quoted));
                    let (header, message) = frame[start..].split_at_mut(IPV4_BYTES);
                    put_u16(header, 2, (IPV4_BYTES + message.len()) as u16);
                    put_u16(header, 4, id);
                    seal(header, 10, 0);
                    seal(message, 2, 0);
                }
                _ => unreachable!("own_address keeps to the family"),
            }
        });
        Some(())
    }
}
