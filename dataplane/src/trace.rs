//! Choosing the packets to trace, wherever they are seen.

use std::net::IpAddr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use peregrine_common::api::dataplane::{self as api, TraceFilter};
use peregrine_common::configuration::Engine;
use peregrine_common::{Family, Prefix};
use peregrine_ebpf::layout::*;
use tokio::sync::mpsc;

use crate::fib::Address;
use crate::packet::*;
use crate::pipeline::Outcome;

/// A packet as it came in, and what became of it.
pub struct TraceRecord {
    /// On the monotonic clock, in nanoseconds.
    pub time: u64,
    pub engine: Engine,
    pub interface: InterfaceId,
    pub length: u32,
    pub frame: Vec<u8>,
    pub outcome: Outcome,
}

impl From<Event> for TraceRecord {
    fn from(event: Event) -> TraceRecord {
        let outcome = match DropReason::of_counter(event.outcome as usize) {
            Some(reason) => Outcome::Drop(reason),
            None if event.outcome as usize == COUNTER_TO_HOST => Outcome::Host,
            None => Outcome::Forward { port: PortId::default(), adjacency: AdjacencyId::new(event.adjacency as usize) },
        };
        let frame = event.frame[..SNAP_BYTES.min(event.length as usize)].to_vec();
        TraceRecord {
            time: event.time,
            engine: Engine::Xdp,
            interface: InterfaceId::new(event.interface as usize),
            length: event.length,
            frame,
            outcome,
        }
    }
}

impl From<Outcome> for api::Verdict {
    fn from(outcome: Outcome) -> api::Verdict {
        match outcome {
            Outcome::Forward { .. } | Outcome::Fragmented { .. } => api::Verdict::Forward,
            Outcome::Hold { .. } => api::Verdict::Hold,
            Outcome::Host => api::Verdict::Host,
            Outcome::Drop(_) => api::Verdict::Drop,
        }
    }
}

/// What a trace shows of a frame's headers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flow {
    pub source: Option<IpAddr>,
    pub destination: Option<IpAddr>,
    pub protocol: Option<u8>,
    pub ports: [Option<u16>; 2],
}

impl Flow {
    pub fn of(frame: &[u8]) -> Flow {
        let (family, protocol, ports_at, packet) = match payload(frame) {
            Some((TYPE_IPV4, packet)) if packet.len() >= IPV4_BYTES => {
                let first = u16_at(packet, 6) << 3 == 0;
                (Family::Ipv4, packet[9], first.then_some(usize::from(packet[0] & 15) * 4), packet)
            }
            Some((TYPE_IPV6, packet)) if packet.len() >= IPV6_BYTES => {
                (Family::Ipv6, packet[6], Some(IPV6_BYTES), packet)
            }
            _ => return Flow::default(),
        };
        let (source, destination) = addresses(family, packet);
        let ports = ports_at.filter(|_| has_ports(protocol)).and_then(|at| packet.get(at..at + 4));
        let ports = [0, 2].map(|at| ports.map(|ports| u16_at(ports, at)));
        Flow { source: Some(source), destination: Some(destination), protocol: Some(protocol), ports }
    }
}

/// A running trace, as those who see packets know it.
pub struct Tap {
    pub filter: TraceFilter,
    /// The id of the filter's interface.
    pub interface: Option<InterfaceId>,
    pub records: mpsc::Sender<TraceRecord>,
}

impl Tap {
    pub fn wants_packet(&self, interface: InterfaceId, frame: &[u8]) -> bool {
        let (filter, flow) = (&self.filter, Flow::of(frame));
        let within = |prefix: Option<Prefix>, address: Option<IpAddr>| {
            prefix.is_none_or(|prefix| address.is_some_and(|it| prefix.contains(it)))
        };
        self.interface.is_none_or(|wanted| wanted == interface)
            && (within(filter.host, flow.source) || within(filter.host, flow.destination))
            && within(filter.source, flow.source)
            && within(filter.destination, flow.destination)
            && filter.protocol.is_none_or(|protocol| flow.protocol == Some(protocol))
            && filter.port.is_none_or(|port| flow.ports.contains(&Some(port)))
    }

    pub fn wants_outcome(&self, outcome: Outcome) -> bool {
        self.filter.verdict.is_none_or(|wanted| wanted == outcome.into())
    }

    /// Has the XDP program copy out at least the packets that this trace wants.
    pub fn install(&self, state: &State) {
        let filter = &self.filter;
        let narrowest =
            [filter.host, filter.source, filter.destination].into_iter().flatten().max_by_key(Prefix::length);
        let [first, last] = narrowest.map_or([[0; 2], [!0; 2]], |prefix| {
            [prefix.address(), prefix.last_address()].map(|it| Address::from(it).words)
        });
        for word in 0..2 {
            state.trace.network[word].store(first[word], Relaxed);
            state.trace.mask[word].store(!(first[word] ^ last[word]), Relaxed);
        }
        state.trace.protocol.store(filter.protocol.map_or(0, |protocol| u32::from(protocol) + 1), Relaxed);
        state.trace.port.store(filter.port.map_or(0, |port| u32::from(port) + 1), Relaxed);
        state.trace.interface.store(self.interface.map_or(0, |interface| u32::from(interface.get()) + 1), Relaxed);
        let outcomes = match filter.verdict {
            None => !0,
            Some(api::Verdict::Forward) => 1 << COUNTER_FORWARDED,
            Some(api::Verdict::Host) => 1 << COUNTER_TO_HOST,
            Some(api::Verdict::Drop) => 1 << COUNTER_DROPS,
            // Only workers hold packets. A bit that is no outcome's tells them that a trace is on.
            Some(api::Verdict::Hold) => 1,
        };
        state.traced.store(outcomes, SeqCst);
    }
}
