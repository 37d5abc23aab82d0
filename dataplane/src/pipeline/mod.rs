//! The packet pipeline: a pure function from frames and a FIB generation to outcomes.
//!
//! A batch is sorted by family, looked up together, and then each packet is checked and rewritten in place.
//! Whatever takes more than that (an ICMP error, fragments, a packet whose neighbour is not known) is put in
//! the [`Outbox`]. `fast_path` takes most packets, and the general path in `forward` takes any. The XDP
//! program has two such paths too, and a test holds all four together.

mod columns;
mod fast_path;
mod forward;
mod fragment;
mod frame;
mod icmp;
mod ingress;
mod ipv4;
mod ipv6;
mod offload;
mod options;
mod outbox;
mod rewrite;
mod segment;
mod steps;
#[cfg(test)]
mod tests;
mod version;

use std::time::Instant;

use peregrine_common::cpu::prefetch;
pub use peregrine_ebpf::layout::{AdjacencyId, DropReason, InterfaceId, PortId};

use self::fast_path::FastPath;
use self::forward::Forwarder;
pub use self::frame::{Frame, MIN_BUFFER};
use self::icmp::Reporter;
use self::ingress::Ingress;
use self::ipv4::Ipv4;
use self::ipv6::Ipv6;
pub use self::outbox::{Egress, Outbox, OutboxFrame};
use self::steps::filter::Departures;
pub(crate) use self::steps::flowspec::matching_rules;
use self::version::Version;
pub use crate::compat::{Next, Outgoing, Reason, Verdict};
use crate::fib::Generation;
use crate::packet::{TYPE_IPV4, TYPE_IPV6, payload};

/// How many frames are looked up together.
const BATCH: usize = 256;

/// What became of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The frame has been rewritten, and leaves by this port.
    Forward { port: PortId, adjacency: AdjacencyId },
    /// The packet's fragments, or the TCP segments that it was merged from, are in the outbox.
    Fragmented { adjacency: AdjacencyId },
    /// The frame is in the outbox, to wait for a neighbour on this interface.
    Hold { interface: InterfaceId },
    /// The frame is the kernel's.
    Host,
    /// The frame is dropped. Any ICMP error about it is in the outbox.
    Drop(DropReason),
}

/// One thread's pipeline.
pub struct Pipeline {
    ipv4: FastPath<Ipv4>,
    ipv6: FastPath<Ipv6>,
    reporter: Reporter,
    outbox: Outbox,
    departures: Departures,
}

impl Pipeline {
    pub fn new(icmp_per_second: u32) -> Pipeline {
        Pipeline {
            ipv4: FastPath::new(),
            ipv6: FastPath::new(),
            reporter: Reporter::new(icmp_per_second),
            outbox: Outbox::default(),
            departures: Departures::new(),
        }
    }

    /// Gives an outcome for each of the frames that came in on `port`, and replaces what the outbox holds.
    pub fn process(
        &mut self,
        generation: &Generation,
        port: PortId,
        frames: &mut [Frame],
        outcomes: &mut [Outcome],
        now: Instant,
    ) {
        self.outbox.clear();
        let mut ingress = Ingress::new(generation, port);
        let (reporter, outbox, lane) = (&mut self.reporter, &mut self.outbox, self.departures.lane);
        let mut forwarder = Forwarder { generation, reporter, outbox, now, lane };
        let outcomes = &mut outcomes[..frames.len()];
        for (frames, outcomes) in frames.chunks_mut(BATCH).zip(outcomes.chunks_mut(BATCH)) {
            let (mut ipv4, mut ipv6) = (0, 0);
            for (at, outcome) in outcomes.iter_mut().enumerate() {
                // Another core, or the NIC, wrote these frames.
                frames.get(at + 8).into_iter().for_each(|later| prefetch(later.buffer.as_ptr()));
                let frame = &mut frames[at];
                let length = frame.length;
                let head = &*frame.head();
                ingress.sort(
                    head,
                    at as u8,
                    #[inline(always)]
                    |ethertype, arrival| match ethertype {
                        Some(TYPE_IPV4) => self.ipv4.push(&mut ipv4, arrival, head, length),
                        Some(TYPE_IPV6) => self.ipv6.push(&mut ipv6, arrival, head, length),
                        _ if length < arrival.ip_at.into() => *outcome = Outcome::Drop(DropReason::Malformed),
                        _ => *outcome = Outcome::Host,
                    },
                );
            }
            if ipv4 > 0 {
                self.ipv4.forward(ipv4, &mut forwarder, frames, outcomes);
            }
            if ipv6 > 0 {
                self.ipv6.forward(ipv6, &mut forwarder, frames, outcomes);
            }
            self.departures.run(&mut forwarder, frames, outcomes);
        }
    }

    /// Replaces what the outbox holds with the ICMP error, if any, for a held frame whose neighbour never answered.
    pub fn report_failed_neighbor(
        &mut self,
        generation: &Generation,
        interface: InterfaceId,
        frame: &[u8],
        now: Instant,
    ) {
        self.outbox.clear();
        let Some((ethertype, packet)) = payload(frame) else { return };
        let family = if ethertype == TYPE_IPV4 { Ipv4::FAMILY } else { Ipv6::FAMILY };
        let (reporter, outbox, lane) = (&mut self.reporter, &mut self.outbox, self.departures.lane);
        let mut forwarder = Forwarder { generation, reporter, outbox, now, lane };
        forwarder.refuse(family, packet, interface, DropReason::NeighborFailed, 0);
    }

    /// How many packets with IPv4 options or a hop-by-hop header have been routed since the last call.
    pub(crate) fn take_count_with_options(&mut self) -> u64 {
        std::mem::take(&mut self.reporter.with_options)
    }

    pub fn outbox(&self) -> &Outbox {
        &self.outbox
    }
}
