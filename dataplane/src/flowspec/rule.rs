//! One rule: from its components to the classifier's conditions, and from its actions to what packets read.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::atomic::AtomicBool;
use std::sync::{Mutex, OnceLock, PoisonError};

use peregrine_common::Prefix;
use peregrine_common::flowspec::channel::Message;
use peregrine_common::flowspec::{self, Actions, Field, Flow, Terms};
use peregrine_common::packet_match::{Match, Pattern, Values, fragment, stable_hash};
use peregrine_ebpf::layout::*;

use super::selection::{Reason, fault};
use crate::classifier::{Limit, MeterId};

/// How many sets of TCP flags are kept for later rules to share.
const MAX_RECENT_FLAGS: usize = 32;

pub struct Rule {
    pub flow: Flow,
    pub actions: Actions,
    /// It is from an earlier connection to the control plane.
    pub stale: AtomicBool,
    /// The rule as a message of the channel.
    pub source: Vec<u8>,
    /// What its first meter is known by, in this process and the next.
    pub key: u64,
    /// What keeps it from ever being in force.
    pub fault: Option<Reason>,
    conditions: OnceLock<Match>,
}

impl Rule {
    /// `seed` is a secret, so that a neighbour cannot choose a rule that shares the meter of another.
    pub fn new(flow: Flow, actions: Actions, seed: u64) -> Rule {
        let mut source = Vec::new();
        Message::Set(flow.clone(), actions).write(&mut source);
        let key = stable_hash(&[&seed.to_le_bytes()[..], &source].concat());
        Rule { fault: fault(&flow), flow, actions, stale: false.into(), source, key, conditions: OnceLock::new() }
    }

    pub fn conditions(&self) -> &Match {
        self.conditions.get_or_init(|| conditions(&self.flow))
    }

    /// The next hop for the packets that the rule lets through, if it has one.
    pub fn next_hop(&self) -> Option<IpAddr> {
        self.actions.redirect.filter(|_| !self.actions.discards())
    }

    pub fn mark(&self) -> Option<u8> {
        self.actions.mark.filter(|_| !self.actions.discards())
    }

    pub fn continues(&self) -> bool {
        self.actions.continues && !self.actions.discards()
    }

    /// The key and the limit of each of its one or two meters.
    pub fn meters(&self) -> impl Iterator<Item = (u64, Option<Limit>)> + use<> {
        let bytes = self.actions.bytes_per_second.map(|rate| Limit::bytes(rate.into()));
        let packets = self.actions.packets_per_second.map(|rate| Limit::packets(rate.into()));
        let (first, second) =
            if self.actions.discards() { (None, None) } else { (bytes.or(packets), bytes.and(packets)) };
        [(self.key, first)].into_iter().chain(second.map(|limit| (!self.key, Some(limit))))
    }

    /// Its [`FlowRule`].
    pub fn words(&self, [first, second]: [MeterId; 2]) -> [u32; size_of::<FlowRule>() / 4] {
        let does = [
            (self.actions.discards(), FLOW_DISCARDS),
            (self.actions.sample, FLOW_SAMPLES),
            (self.continues(), FLOW_CONTINUES),
            (first != second, FLOW_HAS_TWO_LIMITS),
            (self.next_hop().is_some(), FLOW_REDIRECTS),
            (self.next_hop().is_some_and(|address| address.is_ipv6()), FLOW_VIA_IPV6),
        ];
        let does = does.into_iter().map(|(set, flag)| if set { flag } else { 0 }).sum();
        let mark = self.mark().map_or(0, |dscp| FLOW_MARKS | u32::from(dscp));
        let next_hop = self.next_hop().map_or(0, |address| Prefix::host(address).bits());
        let [a, b, c, d] = [96, 64, 32, 0].map(|shift| ((next_hop >> shift) as u32).to_be());
        [does, mark, first.get().into(), second.get().into(), a, b, c, d]
    }
}

/// The packets that a flow matches (RFC 8955 section 4.2.2, RFC 8956 section 3).
fn conditions(flow: &Flow) -> Match {
    let address = |field| {
        let pattern = flow.address(field);
        let prefix = pattern.and_then(|it| Prefix::from_bits(flow.family(), it.bits, it.length));
        match pattern.map_or(0, |it| it.offset) {
            0 => (prefix.map(|prefix| vec![prefix]), None),
            offset => (None, prefix.map(|prefix| Pattern::new(prefix, offset))),
        }
    };
    let numbers = |field| flow.terms(field).map(|terms| Values::from_ranges(terms.ranges()));
    let mut all = Match::default();
    (all.destination, all.destination_pattern) = address(Field::Destination);
    (all.source, all.source_pattern) = address(Field::Source);
    // The classifier would let a port match SCTP too.
    let transports = flow.transport_protocols().map(|protocols| protocols.into_iter().map(u32::from).collect());
    all.protocol = transports.or_else(|| numbers(Field::Protocol));
    all.upper_layer_only = true;
    all.port = numbers(Field::Port);
    (all.source_port, all.destination_port) = (numbers(Field::SourcePort), numbers(Field::DestinationPort));
    (all.icmp_type, all.icmp_code) = (numbers(Field::IcmpType), numbers(Field::IcmpCode));
    all.tcp_flags = flow.terms(Field::TcpFlags).map(tcp_flags);
    all.length = numbers(Field::Length).map(|lengths| lengths.intersection(&Values::range(0..=u16::MAX.into())));
    (all.dscp, all.flow_label) = (numbers(Field::Dscp), numbers(Field::FlowLabel));
    all.fragment =
        flow.terms(Field::Fragment).map(|it| Values::from_fn(fragment::MAX, |bits| it.admit(fragment_bits(bits))));
    all
}

/// The comparisons are made once for each value of the bits that they read, which are usually one or two.
fn tcp_flags(terms: Terms<'_>) -> Values {
    let (read, mut known) = (terms.bits_read(), [None; Field::TcpFlags.max() as usize + 1]);
    shared(Values::from_fn(Field::TcpFlags.max(), |flags| {
        *known[(flags & read) as usize].get_or_insert_with(|| terms.admit(flags))
    }))
}

/// An equal set that a recent rule has, if there is one. Each takes up to 16 KiB, and a detector's rules have the same few.
fn shared(flags: Values) -> Values {
    static RECENT: Mutex<VecDeque<Values>> = Mutex::new(VecDeque::new());
    let mut recent = RECENT.lock().unwrap_or_else(PoisonError::into_inner);
    let earlier = recent.iter().position(|it| *it == flags).and_then(|at| recent.remove(at));
    recent.truncate(MAX_RECENT_FLAGS - 1);
    recent.push_front(earlier.unwrap_or(flags));
    recent[0].clone()
}

/// FlowSpec's bits for a packet that has these bits of [`fragment`].
fn fragment_bits(bits: u32) -> u32 {
    let place = match (bits & fragment::LATER != 0, bits & fragment::MORE != 0) {
        (false, false) => 0,
        (false, true) => flowspec::fragment::FIRST,
        (true, true) => flowspec::fragment::LATER,
        (true, false) => flowspec::fragment::LATER | flowspec::fragment::LAST,
    };
    place | if bits & fragment::DONT == 0 { 0 } else { flowspec::fragment::DONT_FRAGMENT }
}
