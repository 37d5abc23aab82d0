//! The filters that a configuration gives to interfaces.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;
use peregrine_common::PerFamily;
use peregrine_common::configuration::{AddressSets, Config, FilterAction, FilterDirection, FilterRule};
use peregrine_common::linux::Host;
use peregrine_common::packet_match::{Match, stable_hash};
use peregrine_ebpf::layout::*;

use crate::classifier::Limit;
use crate::fib::NetInterface;

/// By direction, the place of an interface's filter in [`Ruleset::filters`].
pub type Choice = [Option<usize>; 2];

#[derive(Default, PartialEq)]
pub struct Ruleset {
    pub filters: Vec<Filter>,
    pub sets: AddressSets,
    /// By an interface's name and a direction: its filter, or `None` if the file says that it has none.
    pub uses: BTreeMap<(String, FilterDirection), Option<usize>>,
}

#[derive(PartialEq)]
pub struct Filter {
    pub name: String,
    pub rules: Vec<FilterRule>,
    /// For each rule, the packets that it matches.
    pub matches: PerFamily<Vec<Match>>,
}

impl Ruleset {
    /// `config` must have read the sets that its filters name.
    pub fn of(config: &Config) -> Ruleset {
        let sets = config.filter_sets();
        let filter = |(name, rules): (&String, &Vec<FilterRule>)| Filter {
            name: name.clone(),
            rules: rules.clone(),
            matches: PerFamily::from_fn(|family| rules.iter().map(|rule| rule.matching(family, &sets)).collect()),
        };
        let filters: Vec<_> = config.used_filters().map(filter).collect();
        let place = |name: &str| filters.binary_search_by_key(&name, |filter| &filter.name).ok();
        let uses =
            config.filter_uses().into_iter().map(|((interface, way), name)| ((interface.into(), way), place(name)));
        Ruleset { uses: uses.collect(), filters, sets }
    }

    /// The names of the interfaces that the file gives a filter to.
    pub fn users(&self, filter: usize, direction: FilterDirection) -> Vec<String> {
        let uses = self.uses.iter().filter(|&((_, way), used)| *way == direction && *used == Some(filter));
        uses.map(|((interface, _), _)| interface.clone()).collect()
    }

    /// The filters of each interface, by its index. A VLAN or a macvlan that is given none has those of the interface
    /// below it, so that a tag or a second MAC is no way round them. A bond's members have the bond's.
    pub fn choose(&self, interfaces: &[NetInterface], host: &Host) -> HashMap<u32, Choice> {
        let by_index: HashMap<_, _> = interfaces.iter().map(|interface| (interface.index, interface)).collect();
        let bond = |port: &NetInterface| by_index.get(&host.links.get(&port.index)?.master?).copied();
        let choose = |interface: &NetInterface| {
            let own = bond(interface).unwrap_or(interface);
            let stack = || std::iter::successors(Some(own), |upper| by_index.get(&upper.lower_index()?).copied());
            FilterDirection::BOTH
                .map(|way| stack().find_map(|it| self.uses.get(&(it.name.clone(), way)).copied()).flatten())
        };
        interfaces.iter().map(|interface| (interface.index, choose(interface))).collect()
    }

    /// The `INTERFACE_` flags that these choices need, by the interfaces' indexes.
    pub fn flags(&self, interfaces: &[NetInterface], choices: &HashMap<u32, Choice>) -> HashMap<u32, u32> {
        let having = |action| Vec::from_iter(self.filters.iter().map(|filter| filter.has(action)));
        let (hands_over, rejects) = (having(FilterAction::Kernel), having(FilterAction::Reject));
        // Replies may come in anywhere, and only their route says whether they are replies.
        let any_handover = choices.values().flatten().flatten().any(|&filter| hands_over[filter]);
        let mut flags = HashMap::<u32, u32>::default();
        for interface in interfaces {
            let [inward, outward] = choices[&interface.index];
            let is = |filter: Option<usize>, property: &[bool]| filter.is_some_and(|filter| property[filter]);
            let wanted = [
                (inward.is_some() || is(outward, &hands_over), INTERFACE_FILTER_IN),
                (outward.is_some() || is(inward, &hands_over), INTERFACE_FILTER_OUT),
                (any_handover, INTERFACE_HANDOVER),
                (is(inward, &rejects), INTERFACE_REJECTS),
            ];
            let own = wanted.into_iter().filter(|flag| flag.0).fold(0, |flags, flag| flags | flag.1);
            *flags.entry(interface.index).or_default() |=
                if interface.routed { own } else { own & INTERFACE_FILTER_IN };
            // The XDP program decides by the port whether to look for a frame's filter.
            *flags.entry(interface.port_index()).or_default() |= own & INTERFACE_FILTER_IN;
        }
        for (member, bond) in interfaces.iter().filter_map(|it| Some((it.index, it.receives_for?))) {
            let of_bond = flags.get(&bond).copied().unwrap_or(0);
            *flags.entry(member).or_default() |= of_bond & INTERFACE_FILTER_IN;
        }
        flags
    }
}

impl Filter {
    pub fn has(&self, action: FilterAction) -> bool {
        self.rules.iter().any(|rule| rule.action == action)
    }

    /// The key and the limit of the meter of each rule, and then of the filter's end. A rule keeps its key when it
    /// moves, and one that has a name also when its conditions change.
    pub fn meters(&self) -> Vec<(u64, Option<Limit>)> {
        let mut seen = HashMap::<u64, u64>::default();
        let meter = |rule: &FilterRule| {
            let identity = rule.name.as_ref().map_or_else(|| rule.match_text(), |name| format!("name {name}"));
            let limit = rule.limit_text().unwrap_or_default();
            let key = stable_hash(
                [&self.name, &identity, &rule.action.to_string(), &limit].map(String::as_str).join("\n").as_bytes(),
            );
            let twins = seen.entry(key).and_modify(|twins| *twins += 1).or_default();
            (key.wrapping_add(twins.wrapping_mul(HASH_MULTIPLIER)), limit_of(rule))
        };
        self.rules.iter().map(meter).chain([(stable_hash(self.name.as_bytes()), None)]).collect()
    }
}

fn limit_of(rule: &FilterRule) -> Option<Limit> {
    let limit = rule.limit_pps.map(Limit::packets).or(rule.limit_mbps.map(|mbps| Limit::bytes(mbps * 1e6 / 8.0)))?;
    Some(limit.with_burst(rule.limit_burst_ms.map_or(Limit::BURST, |burst| Duration::from_millis(burst.into()))))
}
