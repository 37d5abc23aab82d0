//! From the host's IPsec policies and routing rules to selectors of transit.

use std::ops::RangeInclusive;

use peregrine_common::linux::*;
use peregrine_common::{Family, PerFamily, Prefix};

use crate::fib::{NetInterface, PortRange, Selector};

/// With more routes than this in a rule's table, all that the rule selects goes to the kernel, route or no route.
const MAX_TABLE_PREFIXES: usize = 256;

const IPSEC: &str = "an IPsec policy";
const RULE: &str = "an `ip rule`";

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Found {
    pub selectors: Vec<Selector>,
    /// What selects transit that the kernel is to forward rather than drop, if anything does.
    pub to_deliver: PerFamily<Option<&'static str>>,
}

impl Found {
    fn add(&mut self, selector: Selector, delivered_for: Option<&'static str>) {
        let cause = &mut self.to_deliver[selector.source.family()];
        *cause = cause.or(delivered_for);
        self.selectors.push(selector);
    }
}

pub fn translate(host: &Host, interfaces: &[NetInterface]) -> Found {
    let mut found = Found::default();
    add_ipsec(host, &mut found);
    Family::ALL.into_iter().for_each(|family| add_rules(host, family, interfaces, &mut found));
    found
}

/// Whether a selector is only about packets from or to one of the host's own addresses.
fn is_for_the_host(host: &Host, selector: &Selector) -> bool {
    [selector.source, selector.destination]
        .iter()
        .any(|it| it.length() == it.family().bits() && host.is_local(it.address()))
}

fn add_ipsec(host: &Host, found: &mut Found) {
    if host.ipsec.blocked_by_default.iter().any(|&direction| direction != Direction::In) {
        Family::ALL.into_iter().for_each(|family| found.add(Selector::everything(family), Some(IPSEC)));
    }
    // A vti device finds its policies by a mark. Without one, a mark comes from netfilter, which only the kernel runs.
    let has_vti = host
        .links
        .values()
        .any(|link| matches!(link.kind.as_deref(), Some("vti" | "vti6")) && !link.name.ends_with("_vti0"));
    for policy in &host.ipsec.policies {
        let for_a_device = policy.device_id.is_some() || (has_vti && policy.mark.is_some_and(|(mark, _)| mark != 0));
        let range =
            |port: Option<(u16, u16)>| port.map_or(Selector::ANY_PORT, |(port, mask)| (port & mask, port | !mask));
        let selector = Selector {
            source: policy.source,
            destination: policy.destination,
            protocol: policy.protocol,
            ports: [policy.source_port, policy.destination_port].map(range),
            ..Selector::everything(policy.source.family())
        };
        let acts_on_transit = policy.direction != Direction::In && policy.action != IpsecAction::Bypass;
        if acts_on_transit && !for_a_device && !is_for_the_host(host, &selector) {
            found.add(selector, (policy.action == IpsecAction::Protect).then_some(IPSEC));
        }
    }
}

fn add_rules(host: &Host, family: Family, interfaces: &[NetInterface], found: &mut Found) {
    // The rules after the one for the main table see only packets for which that has no route.
    let mut without_route = false;
    for rule in host.routes.rules.iter().filter(|rule| rule.family == family) {
        let (destinations, delivered_for) = match rule.action {
            RuleAction::Lookup(MAIN_TABLE) => {
                without_route |= rule.selects_everything();
                continue;
            }
            RuleAction::Lookup(LOCAL_TABLE) | RuleAction::LookupVrf | RuleAction::Nothing => continue,
            RuleAction::Lookup(table) => (answered_by(host, table, family), Some(RULE)),
            RuleAction::Refuse => (vec![Prefix::default_route(family)], None),
            _ => (vec![Prefix::default_route(family)], Some(RULE)),
        };
        for selector in selected_by(rule, interfaces).into_iter().filter(|selector| !is_for_the_host(host, selector)) {
            for destination in destinations.iter().filter_map(|&prefix| intersection(prefix, selector.destination)) {
                found.add(Selector { destination, without_route, ..selector }, delivered_for);
            }
        }
    }
}

/// The prefixes of a family for which a table has an answer.
fn answered_by(host: &Host, table: u32, family: Family) -> Vec<Prefix> {
    let prefixes = host.routes.other_tables.get(&table).into_iter().flatten().filter(|it| it.family() == family);
    let prefixes: Vec<_> = prefixes.copied().take(MAX_TABLE_PREFIXES + 1).collect();
    if prefixes.len() > MAX_TABLE_PREFIXES { vec![Prefix::default_route(family)] } else { prefixes }
}

/// Selectors that together hold all the transit from `interfaces` that meets a rule's conditions.
fn selected_by(rule: &Rule, interfaces: &[NetInterface]) -> Vec<Selector> {
    let (everything, ours) = (Selector::everything(rule.family), || interfaces.iter().filter(|it| it.routed));
    let input = rule.input.as_ref().map(|name| ours().find(|it| it.name == *name).map(|it| it.index));
    // Transit has no socket and no mark, and counts as root's.
    let never_met = input == Some(None)
        || rule.output.is_some()
        || rule.mark.is_some_and(|(mark, mask)| mark & mask != 0)
        || rule.users.as_ref().is_some_and(|users| !users.contains(&0));
    let range = |ports: &Option<RangeInclusive<u16>>| -> PortRange {
        ports.as_ref().map_or(Selector::ANY_PORT, |ports| (*ports.start(), *ports.end()))
    };
    let ports = [&rule.source_ports, &rule.destination_ports].map(range);
    let (input, source, destination, protocol) = (input.flatten(), rule.source, rule.destination, rule.protocol);
    match (rule.inverted, never_met) {
        (false, true) => Vec::new(),
        (false, false) => vec![Selector { input, source, destination, protocol, ports, ..everything }],
        (true, _) if never_met || rule.has_other_conditions || protocol.is_some() || ports != everything.ports => {
            vec![everything]
        }
        (true, _) => {
            let other_inputs = ours().filter(|it| input.is_some_and(|index| index != it.index));
            let selectors = other_inputs.map(|it| Selector { input: Some(it.index), ..everything });
            let selectors = selectors.chain(complement(source).map(|source| Selector { source, ..everything }));
            selectors.chain(complement(destination).map(|destination| Selector { destination, ..everything })).collect()
        }
    }
}

fn intersection(a: Prefix, b: Prefix) -> Option<Prefix> {
    let (shorter, longer) = if a.length() <= b.length() { (a, b) } else { (b, a) };
    shorter.contains(longer.address()).then_some(longer)
}

/// The prefixes that hold every address of the family but those of `prefix`.
fn complement(prefix: Prefix) -> impl Iterator<Item = Prefix> {
    let sibling = move |length: u8| {
        Prefix::from_bits(prefix.family(), prefix.shortened(length).bits() ^ 1 << (128 - length), length)
    };
    (1..=prefix.length()).filter_map(sibling)
}
