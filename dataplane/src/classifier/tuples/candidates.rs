//! From rules to the candidates of a tuple space: a prefix for each address, and a range for each port and the length.
//!
//! They need hold only for whole TCP and UDP packets. A rule that lists several values has a candidate for each
//! combination. If those are too many, or it tests something else too, its candidates admit more than it does, and are
//! *unsure*.

use foldhash::HashMap;
use peregrine_common::Family;
use peregrine_common::packet_match::{MAX_TCP_FLAGS, Match, Values, fragment, protocol};
use peregrine_ebpf::layout::*;

use crate::classifier::SetIndex;
use crate::classifier::fields::{kind_test, kinds_of, port_alternatives};

/// The most combinations of one rule's values.
const MAX_COMBINATIONS: usize = 512;
/// A bucket names its first candidate in 16 bits.
const MAX_CANDIDATES: usize = u16::MAX as usize;
/// Lengths are tested as if none were above 65,535. So a range that ends there takes in the few that are.
const LONGEST: u32 = 1 << 17;

/// The bits of a prefix, as in [`Prefix::bits`](peregrine_common::Prefix::bits), and its length.
pub type Network = (u128, u8);

#[derive(Clone, Copy)]
pub struct Candidate {
    pub rule: u16,
    pub is_sure: bool,
    /// The source and the destination.
    pub networks: [Network; 2],
    pub service: Service,
}

impl Candidate {
    /// The candidate that leaves every packet to the bit vectors, unless a rule before this one matches it.
    pub fn stand_in(rule: u16) -> Candidate {
        Candidate { rule, is_sure: false, networks: [(0, 0); 2], service: any_service() }
    }
}

pub struct Candidates {
    /// In the order of the rules.
    pub list: Vec<Candidate>,
    pub otherwise: Otherwise,
}

/// What holds for a packet that matches no candidate of an earlier rule.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Otherwise {
    /// A rule that matches everything, or one whose candidates were left out, or [`NO_RULE`].
    pub rule: u16,
    pub is_sure: bool,
}

impl Candidates {
    pub fn of(family: Family, rules: &[&Match], index: Option<&SetIndex>) -> Candidates {
        let (mut list, mut known_kinds) = (Vec::with_capacity(rules.len()), HashMap::default());
        let everything = Match::default();
        for (number, &rule) in (0..).zip(rules) {
            if *rule == everything {
                return Candidates { list, otherwise: Otherwise { rule: number, is_sure: true } };
            }
            let (kinds, is_exact) = *known_kinds.entry(kind_test(rule)).or_insert_with(|| kinds(family, rule));
            let Some(tests_no_more) = tests_no_more(family, rule).filter(|_| kinds != 0) else { continue };
            let before = list.len();
            for [source_ports, destination_ports] in port_alternatives(rule) {
                let mut choices = Choices { room: MAX_COMBINATIONS, is_sure: is_exact && tests_no_more };
                let [sources, destinations] = [0, 1].map(|side| choices.networks(family, rule, side, index));
                let lanes = [&rule.length, &destination_ports, &source_ports].map(|values| choices.ranges(values));
                let is_sure = choices.is_sure;
                for service in services(&lanes, kinds) {
                    let pairs = sources.iter().flat_map(|&source| destinations.iter().map(move |&to| [source, to]));
                    list.extend(pairs.map(|networks| Candidate { rule: number, is_sure, networks, service }));
                }
            }
            if list.len() > MAX_CANDIDATES {
                list.truncate(before);
                return Candidates { list, otherwise: Otherwise { rule: number, is_sure: false } };
            }
        }
        Candidates { list, otherwise: Otherwise { rule: NO_RULE as u16, is_sure: true } }
    }
}

/// The bits of [`Service::refused`] that a rule admits, and whether they are exact.
fn kinds(family: Family, rule: &Match) -> (u64, bool) {
    let (kinds, first) = (kinds_of(family, rule), u32::from(KIND_TCP_FLAGS));
    let (mut bits, mut count) = (0u64, 0);
    for flags in kinds.intersection(&Values::range(first..=first + MAX_TCP_FLAGS)).ranges() {
        count += flags.end() - flags.start() + 1;
        bits = flags.take(SERVICE_TCP_FLAGS as usize + 1).fold(bits, |bits, it| bits | 1 << (it & SERVICE_TCP_FLAGS));
    }
    let is_exact = count == bits.count_ones() * (MAX_TCP_FLAGS + 1) / (SERVICE_TCP_FLAGS + 1);
    (bits | if kinds.contains(u32::from(KIND_TRANSPORT) | protocol::UDP) { SERVICE_UDP } else { 0 }, is_exact)
}

/// Whether every whole packet meets those of a rule's conditions that a candidate cannot hold. `None` if none does.
fn tests_no_more(family: Family, rule: &Match) -> Option<bool> {
    let admits = |bits| rule.fragment.as_ref().is_none_or(|values| values.contains(bits));
    let whole = [admits(0), admits(if family == Family::Ipv4 { fragment::DONT } else { 0 })];
    let others = [rule.dscp.is_some(), rule.flow_label.is_some()];
    let patterns = [rule.source_pattern, rule.destination_pattern];
    whole.contains(&true).then_some(whole == [true; 2] && others == [false; 2] && patterns == [None; 2])
}

/// Lists a rule's values field by field, and widens the fields that would make too many combinations.
struct Choices {
    /// How many values the next field may have.
    room: usize,
    is_sure: bool,
}

impl Choices {
    fn take<T>(&mut self, values: impl Iterator<Item = T>, widened: T) -> Vec<T> {
        let values: Vec<_> = values.take(self.room + 1).collect();
        if values.len() > self.room {
            self.is_sure = false;
            return vec![widened];
        }
        self.room /= values.len().max(1);
        values
    }

    fn networks(&mut self, family: Family, rule: &Match, side: usize, index: Option<&SetIndex>) -> Vec<Network> {
        let (prefixes, sets) = [(&rule.source, &rule.source_sets), (&rule.destination, &rule.destination_sets)][side];
        match (prefixes, sets) {
            (None, None) => vec![(0, 0)],
            (Some(prefixes), sets) => {
                self.is_sure &= sets.is_none();
                self.take(prefixes.iter().filter(|it| it.family() == family).map(|it| (it.bits(), it.length())), (0, 0))
            }
            (None, Some(sets)) => {
                let known = sets.iter().filter(|set| index.is_some_and(|index| index.has(set)));
                self.take(known.flat_map(|set| set.ranges(family)).flat_map(|&range| networks_of(range)), (0, 0))
            }
        }
    }

    fn ranges(&mut self, values: &Option<Values>) -> Vec<[u32; 2]> {
        let most = u16::MAX.into();
        let Some(values) = values else { return vec![[0, most]] };
        let ranges = values.ranges().filter(|range| *range.start() <= most);
        self.take(ranges.map(|range| [*range.start(), most.min(*range.end())]), [0, most])
    }
}

/// The fewest networks that make up a range of addresses.
fn networks_of((first, last): (u128, u128)) -> impl Iterator<Item = Network> {
    let mut next = Some(first);
    std::iter::from_fn(move || {
        let first = next.filter(|&first| first <= last)?;
        let host_bits = first.trailing_zeros().min((last - first).checked_add(1).map_or(128, u128::ilog2));
        next = 1u128.checked_shl(host_bits).and_then(|size| first.checked_add(size));
        Some((first, 128 - host_bits as u8))
    })
}

fn service(least: u64, most: u64, refused: u64) -> Service {
    let mut service = Service::default();
    (service.least, service.most, service.refused) = (least, most, refused);
    service
}

/// The service that every packet matches.
pub fn any_service() -> Service {
    service(0, (1 << (3 * SERVICE_LANE_BITS)) - 1 - SERVICE_BORROWS, 0)
}

/// A service for each combination of a length, a destination port and a source port.
fn services([lengths, destinations, sources]: &[Vec<[u32; 2]>; 3], kinds: u64) -> impl Iterator<Item = Service> {
    let lengths =
        lengths.iter().map(|&[least, most]| [least, if most == u32::from(u16::MAX) { LONGEST } else { most }]);
    let pairs = lengths.flat_map(move |length| destinations.iter().map(move |&port| (length, port)));
    pairs.flat_map(move |(length, destination)| {
        sources.iter().map(move |&source| {
            let word = |end: usize| {
                [source, destination, length].iter().fold(0, |word, it| word << SERVICE_LANE_BITS | u64::from(it[end]))
            };
            service(word(0), word(1), !kinds)
        })
    })
}
