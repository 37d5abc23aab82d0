//! Packet filters, as written: `[[filter.NAME]]`, and the interfaces' `filter-in` and `filter-out`.

pub(super) mod check;
#[cfg(test)]
mod tests;
mod values;
pub(super) mod warnings;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::values::*;
use super::{Config, List, Network, PrefixSet};
use crate::Family;
use crate::packet_match::{AddressSet, Match, Values};

/// The most rules in all filters together. Each takes one of the counters that they share with FlowSpec.
pub const MAX_FILTER_RULES: usize = 30_000;

/// One `[[filter.NAME]]` table.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct FilterRule {
    pub name: Option<String>,
    #[serde(default, rename = "match")]
    when: Conditions,
    pub action: FilterAction,
    pub limit_pps: Option<f64>,
    /// In millions of bits of IP packets a second.
    pub limit_mbps: Option<f64>,
    /// How much unused rate the limit keeps.
    pub limit_burst_ms: Option<u32>,
}

/// What a filter does with a packet that a rule matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FilterAction {
    Accept,
    Drop,
    /// Drop it, and tell its source by ICMP.
    Reject,
    /// Have Linux forward it, and its replies.
    Kernel,
    /// Accept what is within a rate, and drop the rest.
    Limit,
}

impl fmt::Display for FilterAction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            FilterAction::Accept => "accept",
            FilterAction::Drop => "drop",
            FilterAction::Reject => "reject",
            FilterAction::Kernel => "kernel",
            FilterAction::Limit => "limit",
        })
    }
}

/// A packet must meet every key that is present, each by any one of its values.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
struct Conditions {
    source: Option<List<Network>>,
    destination: Option<List<Network>>,
    source_set: Option<List<String>>,
    destination_set: Option<List<String>>,
    protocol: Option<List<Value<Protocol>>>,
    source_port: Option<List<Value<Port>>>,
    destination_port: Option<List<Value<Port>>>,
    port: Option<List<Value<Port>>>,
    length: Option<List<Value<Length>>>,
    dscp: Option<List<Value<Dscp>>>,
    tcp_flags: Option<List<Value<TcpFlags>>>,
    icmp_type: Option<List<Value<IcmpType>>>,
    icmp_code: Option<List<Value<IcmpCode>>>,
    #[serde(deserialize_with = "fragments")]
    fragment: Option<List<Value<Fragment>>>,
}

impl Conditions {
    /// Each key that is present, with its values as text.
    fn keys(&self) -> impl Iterator<Item = (&'static str, Vec<String>)> {
        fn text<T: fmt::Display>(list: &Option<List<T>>) -> Option<Vec<String>> {
            list.as_ref().map(|list| list.iter().map(T::to_string).collect())
        }
        let prefixes = |list: &Option<List<Network>>| Some(list.as_ref()?.iter().map(|it| it.0.to_string()).collect());
        let keys = [
            ("source", prefixes(&self.source)),
            ("source-set", text(&self.source_set)),
            ("destination", prefixes(&self.destination)),
            ("destination-set", text(&self.destination_set)),
            ("protocol", text(&self.protocol)),
            ("source-port", text(&self.source_port)),
            ("destination-port", text(&self.destination_port)),
            ("port", text(&self.port)),
            ("length", text(&self.length)),
            ("dscp", text(&self.dscp)),
            ("tcp-flags", text(&self.tcp_flags)),
            ("icmp-type", text(&self.icmp_type)),
            ("icmp-code", text(&self.icmp_code)),
            ("fragment", text(&self.fragment)),
        ];
        keys.into_iter().filter_map(|(key, values)| Some((key, values?)))
    }

    /// The names of the prefix sets that it uses, each after its key.
    fn sets(&self) -> impl Iterator<Item = (&'static str, &String)> {
        let keys = [("source-set", &self.source_set), ("destination-set", &self.destination_set)];
        keys.into_iter().flat_map(|(key, names)| names.iter().flat_map(|it| &it.0).map(move |name| (key, name)))
    }
}

/// The addresses of prefix sets, by the names that rules give them.
pub type AddressSets = BTreeMap<String, Arc<AddressSet>>;

impl FilterRule {
    /// The packets of a family that it matches.
    pub fn matching(&self, family: Family, sets: &AddressSets) -> Match {
        fn values<F>(list: &Option<List<Value<F>>>, family: Family) -> Option<Values> {
            Some(Values::from_ranges(list.as_ref()?.iter().flat_map(|value| value.values[family].ranges())))
        }
        let prefixes = |list: &List<Network>| list.iter().map(|it| it.0).filter(|it| it.family() == family).collect();
        let named = |names: &List<String>| names.iter().filter_map(|name| sets.get(name).cloned()).collect();
        let when = &self.when;
        Match {
            source: when.source.as_ref().map(prefixes),
            destination: when.destination.as_ref().map(prefixes),
            source_sets: when.source_set.as_ref().map(named),
            destination_sets: when.destination_set.as_ref().map(named),
            protocol: values(&when.protocol, family),
            port: values(&when.port, family),
            source_port: values(&when.source_port, family),
            destination_port: values(&when.destination_port, family),
            icmp_type: values(&when.icmp_type, family),
            icmp_code: values(&when.icmp_code, family),
            tcp_flags: values(&when.tcp_flags, family),
            length: values(&when.length, family),
            dscp: values(&when.dscp, family),
            fragment: values(&when.fragment, family),
            ..Match::default()
        }
    }

    /// Its conditions in words, such as `protocol udp port 53 or 123`.
    pub fn match_text(&self) -> String {
        let keys: Vec<_> = self.when.keys().map(|(key, values)| format!("{key} {}", values.join(" or "))).collect();
        if keys.is_empty() { "any".into() } else { keys.join(" ") }
    }

    /// Its limit in words, such as `1000 pps`.
    pub fn limit_text(&self) -> Option<String> {
        let rate = self.limit_pps.map(|it| format!("{it} pps")).or(self.limit_mbps.map(|it| format!("{it} Mbit/s")))?;
        Some(self.limit_burst_ms.map_or(rate.clone(), |burst| format!("{rate}, burst {burst} ms")))
    }
}

/// Which of an interface's traffic a filter sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FilterDirection {
    In,
    Out,
}

impl FilterDirection {
    pub const BOTH: [FilterDirection; 2] = [FilterDirection::In, FilterDirection::Out];

    /// The key that names an interface's filter.
    pub fn key(self) -> &'static str {
        if self == FilterDirection::In { "filter-in" } else { "filter-out" }
    }
}

/// What `filter-in` or `filter-out` says to keep an interface from having the filter of the one below it.
pub const NO_FILTER: &str = "none";

impl Config {
    /// The name of each filter that an interface is given, or [`NO_FILTER`], by that interface and the direction.
    pub fn filter_uses(&self) -> BTreeMap<(&str, FilterDirection), &str> {
        let mut uses = BTreeMap::new();
        for (interface, settings) in self.dataplane.iter().flat_map(|dataplane| &dataplane.interface) {
            for (direction, filter) in
                FilterDirection::BOTH.into_iter().zip([&settings.filter_in, &settings.filter_out])
            {
                uses.extend(filter.as_deref().map(|filter| ((interface.as_str(), direction), filter)));
            }
        }
        uses
    }

    /// The filters that some interface is given.
    pub fn used_filters(&self) -> impl Iterator<Item = (&String, &Vec<FilterRule>)> {
        let used: BTreeSet<&str> = self.filter_uses().into_values().collect();
        self.filters.iter().filter(move |(name, _)| used.contains(name.as_str()))
    }

    /// The names of the prefix sets in those filters.
    pub fn filter_set_names(&self) -> BTreeSet<&String> {
        self.used_filters().flat_map(|(_, rules)| rules).flat_map(|rule| rule.when.sets()).map(|set| set.1).collect()
    }

    /// The addresses of those sets, once they have been read. The lengths after a prefix mean nothing to a filter.
    pub fn filter_sets(&self) -> AddressSets {
        let addresses = |name: &String| {
            let ranges = self
                .prefix_sets
                .get(name)
                .map_or_else(|| PrefixSet::bogons().ranges().clone(), |it| it.ranges().clone());
            (name.clone(), Arc::new(AddressSet::new(ranges.iter().map(|range| range.prefix))))
        };
        self.filter_set_names().into_iter().map(addresses).collect()
    }

    /// What differs in the filters of `new`, and in which interfaces have them, a sentence each.
    pub fn filter_differences(&self, new: &Config) -> Vec<String> {
        let mut changes = Vec::new();
        for name in self.filters.keys().chain(new.filters.keys()).collect::<BTreeSet<_>>() {
            changes.push(match (self.filters.get(name), new.filters.get(name)) {
                (Some(old), Some(new)) if old == new => continue,
                (Some(old), Some(new)) => {
                    let same = old.iter().zip(new).take_while(|(old, new)| old == new).count();
                    format!(
                        "filter {name} changes from rule {} on, and has {} rules for {}",
                        same + 1,
                        new.len(),
                        old.len()
                    )
                }
                (None, _) => format!("filter {name} is added"),
                (_, None) => format!("filter {name} is removed"),
            });
        }
        let (old, new) = (self.filter_uses(), new.filter_uses());
        for place in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
            let [was, is] = [&old, &new].map(|uses| uses.get(place).copied().unwrap_or("unset"));
            changes.extend((was != is).then(|| format!("{} of {} changes from {was} to {is}", place.1.key(), place.0)));
        }
        changes
    }
}
