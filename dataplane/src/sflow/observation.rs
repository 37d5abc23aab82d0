//! A sample, with what the FIB knows of its interfaces and routes.

use std::net::IpAddr;
use std::sync::Arc;

use peregrine_common::api::flows::BestPath;
use peregrine_ebpf::layout::*;

use crate::fib::{Generation, Route};
use crate::packet::is_link_local;
use crate::trace::Flow;

/// What became of a sampled packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fate {
    /// It was sent on, by the interface with this index. That is 0 if it is not known.
    Forwarded(u32),
    Host,
    Dropped(DropReason),
}

/// A packet's source or its destination.
#[derive(Clone, Default)]
pub struct End {
    /// The address's longest match in the FIB.
    pub route: Option<Route>,
    /// That route's best path in the RIB.
    pub path: Option<Arc<BestPath>>,
}

pub struct Observation {
    pub sample: Sample,
    pub flow: Flow,
    /// The interface index of the port that sampled it, or `None` if a rule did.
    pub port: Option<u32>,
    /// The index of the interface that it came in on.
    pub ingress: u32,
    pub fate: Fate,
    pub next_hop: Option<IpAddr>,
    /// The source, and then the destination.
    pub ends: [End; 2],
}

impl Observation {
    /// Looks the sample up in the FIB, which is a moment after the packet was. `None` if its port has gone since.
    pub fn new(generation: &Generation, sample: Sample) -> Option<Observation> {
        let index_of = |id| generation.interface_by_id(id).map(|interface| interface.index);
        let by_number = |number: u32| index_of(InterfaceId::new(number as usize));
        let port = if sample.source as usize == RULE_SOURCE { None } else { Some(by_number(sample.source)?) };
        let flow = Flow::of(header(&sample));
        let routable = |address: Option<IpAddr>| address.filter(|&it| !it.is_multicast() && !is_link_local(it));
        let end = |address| End { route: routable(address).and_then(|it| generation.longest_match(it)), path: None };

        // A rule samples a packet before it is routed, and a packet that waits for its neighbour has no adjacency.
        let action = || routable(flow.destination).map(|address| generation.route(address));
        let known = Some(AdjacencyId::new(sample.adjacency as usize)).filter(|&it| it != AdjacencyId::NONE);
        let adjacency = known.or_else(|| action()?.adjacency());
        let egress = match sample.egress.checked_sub(1) {
            Some(number) => by_number(number),
            None => adjacency
                .map(|it| generation.link(it).interface())
                .or_else(|| action()?.on_link_interface())
                .and_then(index_of),
        };
        let (fate, next_hop) = match DropReason::of_counter(sample.outcome as usize) {
            Some(reason) => (Fate::Dropped(reason), None),
            None if sample.outcome as usize == COUNTER_TO_HOST => (Fate::Host, None),
            None => (Fate::Forwarded(egress.unwrap_or(0)), adjacency.and_then(|it| generation.neighbor_address(it))),
        };
        let (ingress, ends) = (by_number(sample.interface).unwrap_or(0), [flow.source, flow.destination].map(end));
        Some(Observation { sample, flow, port, ingress, fate, next_hop, ends })
    }
}

/// As much of the frame as the sample holds.
pub fn header(sample: &Sample) -> &[u8] {
    &sample.frame[..SNAP_BYTES.min(sample.length as usize)]
}
