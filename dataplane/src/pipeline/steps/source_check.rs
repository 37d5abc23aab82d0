//! The source check: a step that drops packets from the host's own IPv4 addresses, and applies unicast reverse-path
//! forwarding (RFC 3704). The XDP program's `source_check.h` is this file's twin.

use peregrine_common::Family;
#[cfg(test)]
use peregrine_common::configuration::ReversePath;
use peregrine_ebpf::layout::{Action, DropReason, INTERFACE_LOOSE, INTERFACE_MACVLAN, INTERFACE_STRICT};

use crate::fib::{Generation, may_be_local};
use crate::packet::{addresses, bytes_at, is_link_local};
use crate::pipeline::ingress::Arrival;
use crate::pipeline::version::Version;

#[inline]
pub fn run<V: Version>(generation: &Generation, packet: &[u8], arrival: Arrival) -> Result<(), DropReason> {
    let source = addresses(V::FAMILY, packet).0;
    let checks_route = arrival.flags & (INTERFACE_LOOSE | INTERFACE_STRICT) != 0 && !is_link_local(source);
    let may_be_ours = V::FAMILY == Family::Ipv4 && may_be_local(generation.state(), bytes_at(packet, 12));
    if !checks_route && !may_be_ours {
        return Ok(());
    }
    judge(generation, V::FAMILY, generation.route(source), arrival)
}

/// Whether a packet may arrive as it did from a source whose route has the action `back`.
#[inline(never)]
pub fn judge(generation: &Generation, family: Family, back: Action, arrival: Arrival) -> Result<(), DropReason> {
    if family == Family::Ipv4 && back == Action::LOCAL {
        return Err(DropReason::MartianSource);
    }
    let fails_loose = arrival.flags & INTERFACE_LOOSE != 0 && back.drops();
    // The way back from a virtual MAC is usually the interface below it.
    let by_lower =
        || arrival.flags & INTERFACE_MACVLAN != 0 && generation.leaves_by(back, generation.lower(arrival.interface));
    let fails_strict =
        arrival.flags & INTERFACE_STRICT != 0 && !generation.leaves_by(back, arrival.interface) && !by_lower();
    if fails_loose || fails_strict { Err(DropReason::ReversePath) } else { Ok(()) }
}

#[cfg(test)]
pub const SETTINGS: &[crate::pipeline::tests::Setting] = &[
    |interface| interface.reverse_path = ReversePath::Off,
    |interface| interface.reverse_path = ReversePath::Loose,
    |interface| interface.reverse_path = ReversePath::Strict,
];
