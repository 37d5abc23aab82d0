//! Comparing a rule with a kind of traffic, for warnings and explanations.

use std::sync::Arc;

use super::{AddressSet, Match, Values};
use crate::{Family, Prefix};

/// How much of some traffic a rule matches. Where that is hard to tell, it is [`Overlap::Some`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Overlap {
    None,
    Some,
    All,
}

impl Overlap {
    fn of(some: bool, all: bool) -> Overlap {
        match (some, all) {
            (false, _) => Overlap::None,
            (true, false) => Overlap::Some,
            (true, true) => Overlap::All,
        }
    }
}

impl Match {
    /// How many of the family's packets that match `traffic` match this too.
    pub fn overlap(&self, traffic: &Match, family: Family) -> Overlap {
        let everywhere = [Prefix::default_route(family)];
        let [sources, destinations] =
            [&traffic.source, &traffic.destination].map(|it| it.as_deref().unwrap_or(&everywhere));
        let addresses = of_prefixes(&self.destination, destinations, family);
        if addresses == Overlap::None || of_prefixes(&self.source, sources, family) == Overlap::None {
            return Overlap::None;
        }
        let either_port = match [&traffic.port, &traffic.source_port, &traffic.destination_port] {
            [either, ..] if of_values(&self.port, either) == Overlap::All => Overlap::All,
            [_, source, destination] => of_values(&self.port, source).max(of_values(&self.port, destination)),
        };
        let patterns = self.source_pattern.is_none() && self.destination_pattern.is_none();
        let overlaps = [
            of_prefixes(&self.source, sources, family),
            of_sets(&self.source_sets, sources, &traffic.source_sets, family),
            of_sets(&self.destination_sets, destinations, &traffic.destination_sets, family),
            of_values(&Some(self.protocols(family)), &Some(traffic.protocols(family))),
            either_port,
            of_values(&self.source_port, &traffic.source_port),
            of_values(&self.destination_port, &traffic.destination_port),
            of_values(&self.icmp_type, &traffic.icmp_type),
            of_values(&self.icmp_code, &traffic.icmp_code),
            of_values(&self.tcp_flags, &traffic.tcp_flags),
            of_values(&self.length, &traffic.length),
            of_values(&self.dscp, &traffic.dscp),
            of_values(&self.fragment, &traffic.fragment),
            of_values(&self.flow_label, &traffic.flow_label),
            Overlap::of(true, patterns),
        ];
        overlaps.into_iter().fold(addresses, Overlap::min)
    }

    /// The protocols that it can match, by its conditions on the transport header too.
    pub fn protocols(&self, family: Family) -> Values {
        let possible = if self.tests_transport() { self.transports(family) } else { Values::range(0..=255) };
        self.protocol.as_ref().map_or_else(|| possible.clone(), |named| named.intersection(&possible))
    }
}

fn of_values(rule: &Option<Values>, traffic: &Option<Values>) -> Overlap {
    match (rule, traffic) {
        (None, _) => Overlap::All,
        (Some(rule), None) => Overlap::of(!rule.is_empty(), false),
        (Some(rule), Some(traffic)) => Overlap::of(!rule.intersection(traffic).is_empty(), rule.covers(traffic)),
    }
}

fn of_prefixes(rule: &Option<Vec<Prefix>>, traffic: &[Prefix], family: Family) -> Overlap {
    let Some(rule) = rule else { return Overlap::All };
    // Two long lists are not worth the time.
    if rule.len() * traffic.len() > 10_000 {
        return Overlap::Some;
    }
    let mut traffic = traffic.iter().filter(|prefix| prefix.family() == family);
    let some = traffic.clone().any(|theirs| rule.iter().any(|ours| ours.covers(theirs) || theirs.covers(ours)));
    Overlap::of(some, some && traffic.all(|theirs| rule.iter().any(|ours| ours.covers(theirs))))
}

type Sets = Option<Vec<Arc<AddressSet>>>;

fn of_sets(rule: &Sets, traffic: &[Prefix], traffic_sets: &Sets, family: Family) -> Overlap {
    let Some(rule) = rule else { return Overlap::All };
    let of_one = |set: &AddressSet, prefix: &Prefix| {
        let last = prefix.bits() | u128::MAX.checked_shr(prefix.length().into()).unwrap_or(0);
        let ranges = set.ranges(family);
        let next = ranges.get(ranges.partition_point(|range| range.1 < prefix.bits()));
        next.map_or(Overlap::None, |range| Overlap::of(range.0 <= last, range.0 <= prefix.bits() && last <= range.1))
    };
    let traffic = traffic.iter().filter(|prefix| prefix.family() == family);
    let mut each = traffic.map(|prefix| rule.iter().map(|set| of_one(set, prefix)).max().unwrap_or(Overlap::None));
    let same_sets = traffic_sets.as_ref().is_some_and(|sets| sets.iter().all(|set| rule.contains(set)));
    Overlap::of(each.clone().any(|it| it != Overlap::None), same_sets || each.all(|it| it == Overlap::All))
}
