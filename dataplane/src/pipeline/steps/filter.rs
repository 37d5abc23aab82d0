//! A worker's part in filters. The XDP program's `filter.h` is this file's twin.
//!
//! That program has carried out `filter-in`, so a worker matches it again only to know which packets to answer with an
//! ICMP error. `filter-out` is the worker's for all that it sends. It is matched a batch at a time after routing, or at
//! once for a packet that goes to the outbox.

use peregrine_common::Family;
use peregrine_ebpf::layout::*;

use crate::classifier::{Lane, read_key};
use crate::filter::{Directory, Verdict};
use crate::packet::{TYPE_IPV4, payload};
use crate::pipeline::forward::Forwarder;
use crate::pipeline::ingress::Arrival;
use crate::pipeline::version::Version;
use crate::pipeline::{Frame, Outcome};

/// The verdict of `filter-in` on a packet, if it may be one to answer and the verdict is not to let it go on.
#[inline]
pub fn refusal_on_arrival<V: Version>(forwarder: &Forwarder, packet: &[u8], arrival: Arrival) -> Option<Verdict> {
    if arrival.flags & INTERFACE_REJECTS == 0 {
        return None;
    }
    let filter = Directory::of(forwarder.generation)?.filter(arrival.interface, FILTER_IN)?;
    Some(filter.verdict(read_key(V::FAMILY, packet)))
        .filter(|it| !matches!(it.action(), VERDICT_ACCEPT | VERDICT_LIMIT))
}

/// Ends the way of a packet that `filter-in` rejects. `packet` is the rest of the frame, and is not yet checked.
#[inline]
pub fn run_on_arrival<V: Version>(
    forwarder: &mut Forwarder,
    frame: &mut Frame,
    arrival: Arrival,
) -> Result<(), Outcome> {
    let ip_at = usize::from(arrival.ip_at);
    let Some(verdict) = refusal_on_arrival::<V>(forwarder, &frame.bytes()[ip_at..], arrival) else { return Ok(()) };
    // A packet that is not sound, or is from or to an address that no router forwards for, gets no answer.
    let header = *frame.header(ip_at);
    let is_multicast = crate::packet::addresses(V::FAMILY, &header).1.is_multicast();
    match (verdict.action(), V::check(&header, frame.length - ip_at).ok().filter(|_| !is_multicast)) {
        (VERDICT_REJECT, None) => Err(Outcome::Drop(DropReason::FilterReject)),
        (_, length) => {
            let packet = &frame.bytes()[ip_at..][..length.unwrap_or(0)];
            end(forwarder, verdict, V::FAMILY, packet, arrival.interface).map_or(Ok(()), Err)
        }
    }
}

/// Carries out `filter-out` on a packet that is about to be cut up, or to wait for its neighbour.
pub fn run_before_outbox(
    forwarder: &mut Forwarder,
    family: Family,
    packet: &[u8],
    egress: InterfaceId,
) -> Result<(), Outcome> {
    let Some(directory) = Directory::of(forwarder.generation).filter(|it| it.has_any_out()) else { return Ok(()) };
    let Some(filter) = directory.filter(egress, FILTER_OUT) else { return Ok(()) };
    let verdict = filter.verdict(read_key(family, packet));
    carry_out(forwarder, directory, verdict, family, packet, egress).map_or(Ok(()), Err)
}

/// Counts a packet for its verdict's rule, and gives its outcome unless it goes on.
fn carry_out(
    forwarder: &mut Forwarder,
    directory: Directory,
    verdict: Verdict,
    family: Family,
    packet: &[u8],
    egress: InterfaceId,
) -> Option<Outcome> {
    if verdict.meter().is_some_and(|meter| !forwarder.lane.charge(directory.memory, meter, packet.len() as u32)) {
        return Some(Outcome::Drop(DropReason::FilterLimit));
    }
    // The interface matters only to an error for a link-local source, and such a packet has no egress.
    end(forwarder, verdict, family, packet, egress)
}

fn end(forwarder: &mut Forwarder, verdict: Verdict, family: Family, packet: &[u8], on: InterfaceId) -> Option<Outcome> {
    match verdict.action() {
        VERDICT_ACCEPT | VERDICT_LIMIT => None,
        VERDICT_DROP => Some(Outcome::Drop(DropReason::Filter)),
        VERDICT_REJECT => Some(forwarder.refuse(family, packet, on, DropReason::FilterReject, 0)),
        VERDICT_KERNEL => Some(Outcome::Host),
        _ => Some(Outcome::Drop(DropReason::FilterUnreadable)),
    }
}

/// What `filter-out` needs for a batch. Once it has grown, nothing is allocated.
pub struct Departures {
    pub lane: Lane,
    /// The frames that leave by an interface with a filter: its offset, whether the frame is IPv6, and which frame.
    waiting: Vec<(u32, bool, usize, InterfaceId)>,
    keys: Vec<Key>,
    rules: Vec<u16>,
}

impl Departures {
    pub fn new() -> Departures {
        Departures { lane: Lane::next(), waiting: Vec::new(), keys: Vec::new(), rules: Vec::new() }
    }

    /// Carries out `filter-out` on the frames that have been rewritten to be sent.
    #[inline]
    pub fn run(&mut self, forwarder: &mut Forwarder, frames: &[Frame], outcomes: &mut [Outcome]) {
        if let Some(directory) = Directory::of(forwarder.generation).filter(|it| it.has_any_out()) {
            self.filter(directory, forwarder, frames, outcomes);
        }
    }

    #[inline(never)]
    fn filter(&mut self, directory: Directory, forwarder: &mut Forwarder, frames: &[Frame], outcomes: &mut [Outcome]) {
        let packet = |at: usize| payload(frames[at].bytes()).unwrap_or_default();
        self.waiting.clear();
        for (at, outcome) in outcomes.iter().enumerate() {
            let Outcome::Forward { adjacency, .. } = *outcome else { continue };
            let egress = forwarder.generation.link(adjacency).interface();
            let filter = directory.filter(egress, FILTER_OUT);
            self.waiting.extend(filter.map(|filter| (filter.at, packet(at).0 != TYPE_IPV4, at, egress)));
        }
        self.waiting.sort_unstable_by_key(|&(filter, ipv6, at, _)| (filter, ipv6, at));
        for alike in self.waiting.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            let (family, Some(filter)) =
                (Family::ALL[usize::from(alike[0].1)], directory.filter(alike[0].3, FILTER_OUT))
            else {
                continue;
            };
            self.keys.clear();
            // A packet that is being sent has a whole IP header.
            self.keys.extend(alike.iter().map(|it| read_key(family, packet(it.2).1).unwrap_or_default()));
            self.rules.resize(alike.len(), NO_RULE as u16);
            filter.classifier(&self.keys[0]).into_iter().for_each(|it| it.find_all(&self.keys, &mut self.rules));
            for ((&(.., at, egress), key), &rule) in alike.iter().zip(&self.keys).zip(&self.rules) {
                let verdict = filter.verdict_for(key, rule.into());
                outcomes[at] =
                    carry_out(forwarder, directory, verdict, family, packet(at).1, egress).unwrap_or(outcomes[at]);
            }
        }
    }
}
