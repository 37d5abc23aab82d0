//! The general path, which takes any packet from its route to its outcome.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use peregrine_common::Family;
use peregrine_ebpf::layout::*;

use super::icmp::Reporter;
use super::ingress::Arrival;
use super::rewrite::L2Rewrite;
use super::version::Version;
use super::{Egress, Frame, Outbox, Outcome, fragment, options, segment, steps};
use crate::classifier::Lane;
use crate::fib::Generation;
use crate::packet::*;

/// The neighbour that a packet goes to.
#[derive(Clone, Copy)]
pub struct Hop {
    /// [`AdjacencyId::NONE`] for a destination on a connected network that the FIB does not know.
    pub adjacency: AdjacencyId,
    pub link: LinkWord,
    pub port: PortId,
}

/// What the general path works with, for one batch.
pub struct Forwarder<'a> {
    pub generation: &'a Generation,
    pub reporter: &'a mut Reporter,
    pub outbox: &'a mut Outbox,
    pub now: Instant,
    /// Where this thread counts for rules.
    pub lane: Lane,
}

impl Forwarder<'_> {
    #[inline(never)]
    pub fn forward<V: Version>(&mut self, frame: &mut Frame, arrival: Arrival, group: u32) -> Outcome {
        let generation = self.generation;
        let (mut action, ip_at) = (generation.action(group), usize::from(arrival.ip_at));
        let (available, ip) = (frame.length.saturating_sub(ip_at), *frame.header(ip_at));
        if available < V::HEADER_BYTES {
            return Outcome::Drop(DropReason::Malformed);
        }
        if let Err(outcome) = steps::filter::run_on_arrival::<V>(self, frame, arrival) {
            return outcome;
        }
        let edits = steps::flowspec::edits::<V>(generation, &frame.bytes()[ip_at..], arrival, action);
        let toward;
        (toward, action) = edits.redirect.unwrap_or((addresses(V::FAMILY, &ip).1, action));
        if action.passes_to_kernel() || V::stays_on_link(&ip) {
            return Outcome::Host;
        }
        if let Err(outcome) = steps::run_on_arrival::<V>(self, &frame.bytes()[ip_at..], arrival) {
            return outcome;
        }
        let length = match V::check(&ip, available) {
            Ok(length) => length,
            Err(reason) => return Outcome::Drop(reason),
        };
        let packet = &mut frame.buffer[ip_at..ip_at + length];
        if let Err(outcome) = self.validate::<V>(packet, arrival, action) {
            return outcome;
        }

        let flow = || V::flow_hash(generation.state().flow_seed.load(Relaxed), &ip, length);
        if let Some(list) = action.multipath_list() {
            action = generation.choose_member(list, flow());
        }
        let (action, route_mtu) = generation.next_hop_and_mtu(action);
        let hop = self.hop(action, toward, flow);
        let l2 = L2Rewrite::new(generation, V::FAMILY, hop.link);
        let mtu = l2.mtu.min(route_mtu) as usize;
        let merged = arrival.flags & INTERFACE_MERGED_PACKETS != 0
            && length > generation.record(arrival.interface).mtu.load(Relaxed) as usize
            && segment::is_splittable(V::FAMILY, packet);
        if length > mtu && !merged && !V::may_fragment(&ip) {
            return self.refuse(V::FAMILY, packet, arrival.interface, DropReason::TooBig, mtu as u32);
        }
        self.reporter.with_options +=
            u64::from(V::has_options(&ip) || V::FAMILY == Family::Ipv6 && ip[6] == HOP_BY_HOP);
        edits.dscp.into_iter().for_each(|dscp| steps::flowspec::set_dscp::<V>(packet, dscp));
        let leaves_as_it_is = length <= mtu && !merged && hop.link.is_resolved();
        if !leaves_as_it_is
            && let Err(outcome) = steps::filter::run_before_outbox(self, V::FAMILY, packet, hop.link.interface())
        {
            return outcome;
        }
        if V::has_options(&ip) {
            options::record(packet, generation, hop);
        }
        l2.rewrite::<V>(frame, ip_at, length, arrival.flags);
        if leaves_as_it_is {
            return Outcome::Forward { port: hop.port, adjacency: hop.adjacency };
        }
        self.punt(frame.bytes().split_at(l2.ip_at.into()), arrival.interface, (hop, toward), mtu, merged)
    }

    /// From an action with one next hop to the neighbour. `flow` gives the packet's hash, if a bond needs it.
    #[inline(always)]
    pub fn hop(&self, action: Action, destination: IpAddr, flow: impl FnOnce() -> u32) -> Hop {
        let known = |adjacency| (adjacency, self.generation.link(adjacency));
        let (adjacency, link) = match action.on_link_interface() {
            None => known(action.adjacency().unwrap_or(AdjacencyId::NONE)),
            Some(interface) => self
                .generation
                .find_neighbor(interface, destination)
                .map_or((AdjacencyId::NONE, LinkWord::new(interface, None)), known),
        };
        Hop { adjacency, link, port: self.generation.sending_port(link.interface(), flow) }
    }

    /// Where a frame for `destination` goes after the outbox.
    pub fn egress(&self, hop: Hop, destination: IpAddr) -> Egress {
        let interface = hop.link.interface();
        if hop.link.is_resolved() {
            return Egress::Port(hop.port);
        }
        Egress::Neighbor { interface, address: self.generation.neighbor_address(hop.adjacency).unwrap_or(destination) }
    }

    /// The checks on a packet whose header is sound, in the order in which they apply.
    fn validate<V: Version>(&mut self, packet: &[u8], arrival: Arrival, action: Action) -> Result<(), Outcome> {
        let source = addresses(V::FAMILY, packet).0;
        steps::run::<V>(self, packet, arrival)?;
        let (reason, detail) = match action {
            Action::BLACKHOLE => (DropReason::Blackhole, 0),
            Action::UNREACHABLE => (DropReason::Unreachable, 0),
            Action::LINK_DOWN => (DropReason::LinkDown, 0),
            Action::NO_ROUTE => (DropReason::NoRoute, 0),
            _ => match V::has_options(packet).then(|| options::check(packet)) {
                Some(Err(fault)) => fault,
                _ if packet[V::HOPS_AT] <= 1 => (DropReason::TtlExpired, 0),
                _ if is_link_local(source) => (DropReason::BeyondScope, 0),
                _ => return Ok(()),
            },
        };
        Err(self.refuse(V::FAMILY, packet, arrival.interface, reason, detail))
    }

    /// Puts a rewritten frame in the outbox, because it must be cut up or its neighbour resolved, or both.
    #[cold]
    fn punt(
        &mut self,
        (ethernet, packet): (&[u8], &[u8]),
        arrived_on: InterfaceId,
        (hop, toward): (Hop, IpAddr),
        mtu: usize,
        merged: bool,
    ) -> Outcome {
        let egress = self.egress(hop, toward);
        let split = if merged { segment::split } else { fragment::split };
        if packet.len() <= mtu && !merged {
            self.outbox.push(egress, Some(arrived_on), |frame| frame.extend(ethernet.iter().chain(packet)));
        } else if let Err(reason) = split(ethernet, packet, mtu, self.outbox, egress, arrived_on) {
            return Outcome::Drop(reason);
        }
        match egress {
            Egress::Port(_) => Outcome::Fragmented { adjacency: hop.adjacency },
            Egress::Neighbor { interface, .. } => Outcome::Hold { interface },
        }
    }
}
