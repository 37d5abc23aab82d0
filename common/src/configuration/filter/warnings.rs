//! Filters that are legal, and probably not what was meant.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

use super::{AddressSets, FilterAction, FilterDirection, FilterRule};
use crate::configuration::{Config, Endpoint, Neighbor};
use crate::linux::{Host, Link};
use crate::packet_match::{Match, Overlap, Values, fragment, protocol};
use crate::{Family, PerFamily, Prefix};

/// The most pairs of a filter's rules that are compared. In a long filter, only the first rules are tried against all.
const MAX_COMPARISONS: usize = 300_000;
/// The most warnings of one kind about one filter.
const MAX_WARNINGS: usize = 10;

const BFD_PORT: u32 = 3784;
const MULTIHOP_BFD_PORT: u32 = 4784;
const TCP_ACK: u32 = 0x10;

fn matches_of(rules: &[FilterRule], sets: &AddressSets) -> PerFamily<Vec<Match>> {
    PerFamily::from_fn(|family| rules.iter().map(|rule| rule.matching(family, sets)).collect())
}

/// The warnings that need only the file.
pub(in crate::configuration) fn warnings(config: &Config) -> Vec<String> {
    let used: BTreeMap<_, _> = config.used_filters().collect();
    let unused = config.filters.keys().filter(|name| !used.contains_key(name));
    let mut warnings: Vec<_> =
        unused.map(|name| format!("filter {name:?} is not used: no `filter-in` or `filter-out` names it")).collect();
    let sets = config.filter_sets();
    for (name, rules) in used {
        let dead = dead_rules(rules, &matches_of(rules, &sets));
        warnings
            .extend(dead.iter().take(MAX_WARNINGS).map(|(at, why)| format!("filter {name:?}, rule {} {why}", at + 1)));
        let more = dead.len().saturating_sub(MAX_WARNINGS);
        warnings.extend((more > 0).then(|| format!("filter {name:?} has {more} more rules that no packet reaches")));
    }
    warnings
}

/// The places of the rules that decide no packet, each with the reason.
fn dead_rules(rules: &[FilterRule], matches: &PerFamily<Vec<Match>>) -> Vec<(usize, String)> {
    let (mut dead, mut seen, any) = (Vec::new(), HashMap::new(), Match::default());
    // Rules that test no address are the ones that hide many others.
    let is_wide = |&at: &usize| matches.ipv4[at].source.is_none() && matches.ipv4[at].destination.is_none();
    let mut suspects: Vec<_> = (0..rules.len()).collect();
    suspects.sort_by_key(|at| (matches.ipv4[*at] != any, !is_wide(at)));
    suspects.truncate(MAX_COMPARISONS / rules.len().max(1));
    suspects.sort_unstable();
    for (at, rule) in rules.iter().enumerate() {
        let families = Family::ALL.into_iter().filter(|&it| matches[it][at].overlap(&any, it) != Overlap::None);
        let twin = *seen.entry((&matches.ipv4[at], &matches.ipv6[at])).or_insert(at);
        let hider = |family: Family| {
            let hides =
                |&earlier: &usize| matches[family][earlier].overlap(&matches[family][at], family) == Overlap::All;
            (twin < at).then_some(twin).or_else(|| suspects.iter().copied().take_while(|&it| it < at).find(hides))
        };
        match families.map(hider).collect::<Option<BTreeSet<_>>>() {
            // A set may be empty only for now.
            Some(hiders) if hiders.is_empty() && rule.when.sets().next().is_some() => {}
            Some(hiders) if hiders.is_empty() => {
                dead.push((at, "matches no packet: its conditions exclude each other".into()))
            }
            Some(hiders) => {
                let hiders = Vec::from_iter(hiders.iter().map(|it| (it + 1).to_string())).join(" or ");
                dead.push((at, format!("is never reached: rule {hiders} matches all its packets first")));
            }
            None => {}
        }
    }
    dead
}

/// The warnings about filters that would cut the router's own sessions. `host` says where each neighbour is.
pub(in crate::configuration) fn session_warnings(config: &Config, host: &Host) -> Vec<String> {
    let mut interfaces = BTreeMap::<&str, Vec<&str>>::new();
    let uses = config.filter_uses();
    for ((interface, _), filter) in uses.iter().filter(|((_, direction), _)| *direction == FilterDirection::In) {
        interfaces.entry(filter).or_default().push(interface);
    }
    let (mut warnings, mut sets) = (Vec::new(), None);
    for (name, interfaces) in interfaces.into_iter().filter(|_| !config.neighbors.is_empty()) {
        let Some(rules) = config.filters.get(name) else { continue };
        let (matches, before) = (matches_of(rules, sets.get_or_insert_with(|| config.filter_sets())), warnings.len());
        for neighbor in config.neighbors.iter().filter(|neighbor| !neighbor.disabled) {
            let peer = Peer::of(neighbor, host);
            let place = match peer.link {
                Some(link) if filter_in(&uses, host, link) == Some(name) => format!("on {}", link.name),
                Some(_) => continue,
                None => format!("if that arrives on {}", interfaces.join(" or ")),
            };
            let family = peer.source.family();
            for (what, traffic) in peer.traffic(config, neighbor) {
                let Some(at) = dropping_rule(rules, &matches[family], &traffic, family) else { continue };
                warnings.push(format!(
                    "filter {name:?}, rule {} drops {what} from neighbor {} {place}, which would cut the session: \
                     accept it in an earlier rule",
                    at + 1,
                    neighbor.endpoint
                ));
            }
            if warnings.len() >= before + MAX_WARNINGS {
                break;
            }
        }
    }
    warnings
}

/// The filter that a link has, or takes from the link below it.
fn filter_in<'a>(uses: &BTreeMap<(&str, FilterDirection), &'a str>, host: &Host, link: &Link) -> Option<&'a str> {
    let below = |link: &&Link| host.links.get(&link.vlan.map(|it| it.0).or(link.macvlan.map(|it| it.0))?);
    let mut stack = std::iter::successors(Some(link), below).take(3);
    stack.find_map(|link| uses.get(&(link.name.as_str(), FilterDirection::In)).copied())
}

/// The rule that drops all of some traffic, unless an earlier one may let some of it through.
fn dropping_rule(rules: &[FilterRule], matches: &[Match], traffic: &Match, family: Family) -> Option<usize> {
    let drops = |at: usize| matches!(rules[at].action, FilterAction::Drop | FilterAction::Reject);
    let decides =
        |&at: &usize| matches[at].overlap(traffic, family) >= if drops(at) { Overlap::All } else { Overlap::Some };
    (0..rules.len()).find(decides).filter(|&at| drops(at))
}

/// Where a neighbour's packets come from.
struct Peer<'a> {
    source: Prefix,
    /// Our address for the session, and the link that the neighbour is on, where they are known.
    own: Option<IpAddr>,
    link: Option<&'a Link>,
}

impl<'a> Peer<'a> {
    fn of(neighbor: &Neighbor, host: &'a Host) -> Peer<'a> {
        let (source, link) = match &neighbor.endpoint {
            Endpoint::Address(address) => (Prefix::host(*address), neighbor.interface.as_ref()),
            Endpoint::Range(range) => (*range, neighbor.interface.as_ref()),
            Endpoint::LinkLocal(address, link) => (Prefix::host(*address), Some(link)),
            Endpoint::Interface(link) => (Prefix::host([0xfe80, 0, 0, 0, 0, 0, 0, 0].into()).shortened(64), Some(link)),
        };
        let links = host.links.values().filter(|it| link.is_none_or(|name| it.name == *name));
        let mut addresses = links.flat_map(|link| link.addresses.iter().map(move |own| (link, own)));
        let connected = addresses.find(|(_, own)| own.network.covers(&source));
        Peer {
            source,
            own: neighbor.local_address.or(connected.map(|(_, own)| own.address)),
            link: connected.map(|(link, _)| link).or_else(|| host.link_named(link?)),
        }
    }

    /// Each kind of packet that the session needs from the neighbour.
    fn traffic(&self, config: &Config, neighbor: &Neighbor) -> Vec<(&'static str, Match)> {
        let from_peer = |protocol| Match {
            source: Some(vec![self.source]),
            destination: self.own.map(|own| vec![Prefix::host(own)]),
            protocol: Some(Values::one(protocol)),
            fragment: Some([0, fragment::DONT].into_iter().collect()),
            ..Match::default()
        };
        let between = |protocol, source_port, destination_port| Match {
            source_port: Some(source_port),
            destination_port: Some(destination_port),
            tcp_flags: (protocol == protocol::TCP).then(|| Values::one(TCP_ACK)),
            ..from_peer(protocol)
        };
        let (ephemeral, port) = (|| Values::range(49152..=60999), |port: u16| Values::one(port.into()));
        let mut traffic = vec![("BGP", between(protocol::TCP, ephemeral(), port(config.router.port)))];
        if !neighbor.passive && !matches!(neighbor.endpoint, Endpoint::Range(_)) {
            traffic.push(("the replies to our BGP", between(protocol::TCP, port(neighbor.port), ephemeral())));
        }
        if neighbor.bfd {
            let ports = [BFD_PORT, MULTIHOP_BFD_PORT];
            let ports = if self.link.is_some() && neighbor.multihop.is_none() { &ports[..1] } else { &ports[..] };
            traffic.push(("BFD", between(protocol::UDP, ephemeral(), ports.iter().copied().collect())));
        }
        if self.source.family() == Family::Ipv6 && neighbor.multihop.is_none() {
            // It may come from any of the neighbour's addresses, and go to a multicast group.
            let (icmp_type, icmp_code) = (Some(Values::range(135..=136)), Some(Values::one(0)));
            let discovery =
                Match { source: None, destination: None, icmp_type, icmp_code, ..from_peer(protocol::ICMPV6) };
            traffic.push(("neighbor discovery", discovery));
        }
        traffic
    }
}
