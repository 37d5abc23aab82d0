//! sFlow version 5 on the wire. The names of the structures and their fields are those of the specification.

use std::net::IpAddr;

use peregrine_common::api::dataplane::Counters;
use peregrine_common::api::flows::BestPath;
use peregrine_common::{Asn, Family};
use peregrine_ebpf::layout::DropReason;

use super::observation::{End, Fate, Observation, header};
use super::paths::origin;

/// The specification's default for the largest datagram, which no path with an MTU of 1,500 has to fragment.
const MAX_DATAGRAM_BYTES: usize = 1400;
/// The header of a datagram whose agent has an IPv6 address.
const MAX_HEADER_BYTES: usize = 40;
/// Ethernet's frame check sequence, which sFlow counts and XDP never sees.
const FCS_BYTES: u32 = 4;
const UNKNOWN_COUNTER: u32 = u32::MAX;
/// The highest interface index that the compact forms of the samples can hold.
pub const MAX_COMPACT_INDEX: u32 = (1 << 24) - 1;

const FLOW_SAMPLE: u32 = 1;
const COUNTERS_SAMPLE: u32 = 2;
/// What the format of either sample is higher by in its expanded form.
const EXPANDED: u32 = 2;
const SAMPLED_HEADER: u32 = 1;
const EXTENDED_ROUTER: u32 = 1002;
const EXTENDED_GATEWAY: u32 = 1003;
const IF_COUNTERS: u32 = 1;

/// Bytes in XDR (RFC 4506), which has everything in words of four.
#[derive(Default)]
struct Xdr(Vec<u8>);

impl Xdr {
    fn words<const N: usize>(&mut self, words: [u32; N]) {
        self.0.extend(words.map(u32::to_be_bytes).as_flattened());
    }

    fn hyper(&mut self, value: u64) {
        self.0.extend(value.to_be_bytes());
    }

    fn list(&mut self, items: impl ExactSizeIterator<Item = u32>) {
        self.words([items.len() as u32]);
        items.for_each(|item| self.words([item]));
    }

    fn address(&mut self, address: IpAddr) {
        self.words([if address.is_ipv4() { 1 } else { 2 }]);
        match address {
            IpAddr::V4(address) => self.0.extend(address.octets()),
            IpAddr::V6(address) => self.0.extend(address.octets()),
        }
    }

    /// What `write` adds, after its length and before its padding.
    fn opaque(&mut self, write: impl FnOnce(&mut Xdr)) {
        self.words([0]);
        let start = self.0.len();
        write(self);
        let length = (self.0.len() - start) as u32;
        self.0[start - 4..start].copy_from_slice(&length.to_be_bytes());
        self.0.resize(self.0.len().next_multiple_of(4), 0);
    }

    /// A sample or a record: its format, and its fields.
    fn tagged(&mut self, format: u32, write: impl FnOnce(&mut Xdr)) {
        self.words([format]);
        self.opaque(write);
    }

    /// A number with its type, which the compact form keeps in the bits from `shift` up.
    fn typed(&mut self, expanded: bool, shift: u32, (kind, value): (u32, u32)) {
        if expanded { self.words([kind, value]) } else { self.words([kind << shift | value]) }
    }
}

/// What a data source has counted up to a flow sample. All three wrap round.
#[derive(Clone, Copy, Default)]
pub struct SourceCounts {
    pub sequence_number: u32,
    pub sample_pool: u32,
    pub drops: u32,
}

/// What a port's counter sample says besides its [`Counters`].
pub struct PortState {
    pub index: u32,
    pub up: bool,
    /// In bits a second, and whether the link is full duplex, if the driver says.
    pub speed: Option<(u64, bool)>,
}

/// Gathers samples into datagrams.
#[derive(Default)]
pub struct Encoder {
    /// Whether the samples have their expanded forms. An agent must not mix the two.
    pub expanded: bool,
    /// The samples that are in no datagram yet, and where each of them ends.
    samples: Xdr,
    ends: Vec<usize>,
    sequence_number: u32,
}

impl Encoder {
    /// Adds a `flow_sample`. `own` is the router's AS.
    pub fn flow_sample(&mut self, observation: &Observation, counts: SourceCounts, header_bytes: usize, own: Asn) {
        let Observation { sample, ends, .. } = observation;
        let (expanded, frame) = (self.expanded, header(sample));
        // Some collectors cannot read an address of unknown type, so an unknown next hop is the unspecified address.
        let nowhere = observation.flow.destination.map(|address| Family::of(address).unspecified());
        let has_paths = ends.iter().any(|end| end.path.is_some());
        self.add(FLOW_SAMPLE, |out| {
            out.words([counts.sequence_number]);
            // An ifIndex, or else the first entPhysicalEntry, which is the whole router.
            out.typed(expanded, 24, observation.port.map_or((2, 1), |index| (0, index)));
            out.words([sample.one_in, counts.sample_pool, counts.drops]);
            out.typed(expanded, 30, (0, observation.ingress));
            out.typed(expanded, 30, output(observation.fate));
            out.words([1 + nowhere.map_or(0, |_| 1 + u32::from(has_paths))]);
            out.tagged(SAMPLED_HEADER, |out| {
                const ETHERNET: u32 = 1;
                out.words([ETHERNET, sample.length + FCS_BYTES, FCS_BYTES]);
                out.opaque(|out| out.0.extend(&frame[..frame.len().min(header_bytes)]));
            });
            let Some(nowhere) = nowhere else { return };
            out.tagged(EXTENDED_ROUTER, |out| {
                out.address(observation.next_hop.unwrap_or(nowhere));
                out.words(ends.each_ref().map(|end| end.route.map_or(0, |route| route.prefix.length().into())));
            });
            if has_paths {
                out.tagged(EXTENDED_GATEWAY, |out| extended_gateway(out, ends, nowhere, own));
            }
        });
    }

    /// Adds a `counters_sample` with the generic interface counters.
    pub fn counters_sample(&mut self, sequence_number: u32, port: &PortState, counters: &Counters) {
        const ETHERNET_CSMACD: u32 = 6;
        let expanded = self.expanded;
        let octets = |bytes: u64, packets: u64| bytes + packets * u64::from(FCS_BYTES);
        let dropped = |reason: DropReason| counters.drops.get(reason.name()).copied().unwrap_or(0);
        let out_discards = dropped(DropReason::TxFailed);
        let in_errors = dropped(DropReason::Malformed) + dropped(DropReason::BadChecksum);
        let in_discards = counters.drops.values().sum::<u64>() - in_errors - out_discards;
        self.add(COUNTERS_SAMPLE, |out| {
            out.words([sequence_number]);
            out.typed(expanded, 24, (0, port.index));
            out.words([1]);
            out.tagged(IF_COUNTERS, |out| {
                out.words([port.index, ETHERNET_CSMACD]);
                out.hyper(port.speed.map_or(0, |(speed, _)| speed));
                out.words([port.speed.map_or(0, |(_, full)| if full { 1 } else { 2 }), 1 | u32::from(port.up) << 1]);
                out.hyper(octets(counters.rx_bytes, counters.rx_packets));
                // Multicast and broadcast are not counted apart.
                out.words([counters.rx_packets as u32, UNKNOWN_COUNTER, UNKNOWN_COUNTER]);
                out.words([in_discards as u32, in_errors as u32, UNKNOWN_COUNTER]);
                out.hyper(octets(counters.tx_bytes, counters.tx_packets));
                out.words([counters.tx_packets as u32, UNKNOWN_COUNTER, UNKNOWN_COUNTER]);
                out.words([out_discards as u32, UNKNOWN_COUNTER, 0]);
            });
        });
    }

    fn add(&mut self, format: u32, write: impl FnOnce(&mut Xdr)) {
        self.samples.tagged(format + if self.expanded { EXPANDED } else { 0 }, write);
        self.ends.push(self.samples.0.len());
    }

    /// Puts all the samples that were added in datagrams, and calls `send` with each.
    pub fn flush(&mut self, agent: IpAddr, uptime_milliseconds: u32, mut send: impl FnMut(&[u8])) {
        const VERSION: u32 = 5;
        let (mut start, mut ends, mut datagram) = (0, &self.ends[..], Xdr::default());
        while !ends.is_empty() {
            let count = ends.partition_point(|&end| end - start <= MAX_DATAGRAM_BYTES - MAX_HEADER_BYTES).max(1);
            self.sequence_number = self.sequence_number.wrapping_add(1);
            datagram.0.clear();
            datagram.words([VERSION]);
            datagram.address(agent);
            datagram.words([0, self.sequence_number, uptime_milliseconds, count as u32]);
            datagram.0.extend(&self.samples.0[start..ends[count - 1]]);
            send(&datagram.0);
            (start, ends) = (ends[count - 1], &ends[count..]);
        }
        self.samples.0.clear();
        self.ends.clear();
    }
}

/// The format and the value of a sample's `output`.
fn output(fate: Fate) -> (u32, u32) {
    const THE_DEVICE_ITSELF: u32 = 0x3fff_ffff;
    match fate {
        Fate::Forwarded(index) => (0, index),
        Fate::Host => (0, THE_DEVICE_ITSELF),
        Fate::Dropped(reason) => (1, discard_code(reason)),
    }
}

/// The codes below 256 are those of ICMP's Destination Unreachable.
fn discard_code(reason: DropReason) -> u32 {
    use DropReason::*;
    match reason {
        NoRoute | LinkDown => 0,
        Unreachable | NeighborFailed => 1,
        SourceRoute => 5,
        Blackhole => 9,
        TtlExpired => 257,
        ReversePath | MartianSource | MartianDestination | BeyondScope => 258,
        Filter | FilterReject | FilterUnreadable | Flowspec => 258,
        HoldFull | TxFull | WorkerOverrun | NoWorker => 259,
        ProtectionLimit | FilterLimit | FlowspecLimit => 261,
        TooBig => 262,
        _ => 256,
    }
}

fn extended_gateway(out: &mut Xdr, [source, destination]: &[End; 2], nowhere: IpAddr, own: Asn) {
    const AS_SET: u32 = 1;
    const AS_SEQUENCE: u32 = 2;
    /// Real paths have one or two. This many always leave the sample within a datagram.
    const MAX_SEGMENTS: usize = 16;
    let (source, unknown) = (source.path.as_deref(), BestPath::default());
    let destination = destination.path.as_deref().unwrap_or(&unknown);
    let peer = source.and_then(|path| path.as_path.first()).filter(|(_, in_set)| !in_set).map(|&(asn, _)| asn);
    out.address(destination.next_hop.unwrap_or(nowhere));
    out.words([Some(own), source.and_then(|path| origin(path, own)), peer].map(|asn| asn.map_or(0, |asn| asn.0)));
    let segments = || destination.as_path.chunk_by(|a, b| a.1 == b.1).take(MAX_SEGMENTS);
    out.words([segments().count() as u32]);
    for segment in segments() {
        out.words([if segment[0].1 { AS_SET } else { AS_SEQUENCE }]);
        out.list(segment.iter().map(|(asn, _)| asn.0));
    }
    out.list(destination.communities.iter().copied());
    out.words([destination.local_pref]);
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use peregrine_ebpf::layout::Sample;

    use super::*;
    use crate::trace::Flow;

    fn word(bytes: &[u8], at: usize) -> usize {
        u32::from_be_bytes(crate::packet::bytes_at(bytes, at)) as usize
    }

    #[test]
    fn samples_of_any_size_fill_datagrams_that_are_numbered_and_never_too_long() {
        let (mut random, address) = (fastrand::Rng::with_seed(1), "2001:db8::1".parse().unwrap());
        for expanded in [false, true] {
            let mut encoder = Encoder { expanded, ..Encoder::default() };
            for _ in 0..500 {
                let (mut sample, mut path) = (Sample::default(), BestPath::default());
                sample.length = random.u32(14..400);
                path.as_path = (0..random.usize(..=BestPath::MAX_ITEMS)).map(|_| (Asn(1), random.bool())).collect();
                path.communities = vec![1; random.usize(..=BestPath::MAX_ITEMS)];
                let end = End { route: None, path: Some(Arc::new(path)) };
                let (flow, ends) = (Flow { destination: Some(address), ..Flow::default() }, [end.clone(), end]);
                let observation =
                    Observation { sample, flow, port: Some(7), ingress: 7, fate: Fate::Host, next_hop: None, ends };
                encoder.flow_sample(&observation, SourceCounts::default(), 256, Asn(1));
            }
            let (mut datagrams, mut samples) = (0, 0);
            encoder.flush(address, 0, |datagram| {
                datagrams += 1;
                assert!(datagram.len() <= MAX_DATAGRAM_BYTES && word(datagram, 28) == datagrams);
                let mut at = MAX_HEADER_BYTES;
                for _ in 0..word(datagram, 36) {
                    let source_index = word(datagram, at + if expanded { 16 } else { 12 });
                    assert_eq!((word(datagram, at), source_index), (if expanded { 3 } else { 1 }, 7));
                    (at, samples) = (at + 8 + word(datagram, at + 4), samples + 1);
                }
                assert_eq!(at, datagram.len());
            });
            assert!(samples == 500 && datagrams < 450, "{samples} samples in {datagrams} datagrams");
        }
    }
}
