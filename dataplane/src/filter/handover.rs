//! The packets that the kernel must see besides those that a `kernel` rule matches.
//!
//! Connection tracking needs both directions of a flow, and all fragments of a packet. Where there is doubt a packet
//! goes to the kernel, which is slower but does what is right.

use peregrine_common::Family;
use peregrine_common::configuration::FilterAction;
use peregrine_common::packet_match::{Match, Values, fragment};

use super::ruleset::Filter;

/// Matches in order, each with whether the kernel is to have what it matches.
pub type Selection = Vec<(Match, bool)>;

/// The fragments of the packets that the filter's `kernel` rules match by their transport headers.
pub fn fragments(filter: &Filter, family: Family) -> Selection {
    kernel_rules(filter, family).map(|rule| (fragments_of(rule, family), true)).collect()
}

/// The replies to what the filter's `kernel` rules match, but not those to what an earlier rule keeps from them.
pub fn replies(filter: &Filter, family: Family) -> Selection {
    let fragments = kernel_rules(filter, family).map(|rule| (reversed(fragments_of(rule, family)), true));
    let rules = filter.rules.iter().zip(&filter.matches[family]);
    let count = filter.rules.iter().rposition(|rule| rule.action == FilterAction::Kernel).map_or(0, |last| last + 1);
    let whole = rules.take(count).map(|(rule, matching)| {
        let (mut flows, for_kernel) = (flows_of(matching, family), rule.action == FilterAction::Kernel);
        // Only a rule that takes every packet of its flows keeps their replies from the kernel.
        let tests_more = matching.tests_icmp()
            || [&matching.tcp_flags, &matching.length, &matching.dscp, &matching.fragment]
                .iter()
                .any(|it| it.is_some());
        if !for_kernel && tests_more {
            flows.source = Some(Vec::new());
        }
        (reversed(flows), for_kernel)
    });
    fragments.chain(whole).collect()
}

/// The filter's `kernel` rules that some fragments cannot match.
fn kernel_rules(filter: &Filter, family: Family) -> impl Iterator<Item = &Match> {
    let rules = filter.rules.iter().zip(&filter.matches[family]);
    rules
        .filter(|(rule, it)| rule.action == FilterAction::Kernel && (it.tests_transport() || it.length.is_some()))
        .map(|it| it.1)
}

/// Every packet of the flows that a rule matches some packets of.
fn flows_of(rule: &Match, family: Family) -> Match {
    let mut flows = rule.clone();
    flows.protocol = Some(rule.protocols(family));
    (flows.icmp_type, flows.icmp_code, flows.tcp_flags) = (None, None, None);
    (flows.length, flows.dscp, flows.fragment) = (None, None, None);
    flows
}

fn fragments_of(rule: &Match, family: Family) -> Match {
    let mut fragments = flows_of(rule, family);
    (fragments.port, fragments.source_port, fragments.destination_port) = (None, None, None);
    fragments.fragment = Some(Values::from_fn(fragment::MAX, |bits| bits & (fragment::MORE | fragment::LATER) != 0));
    fragments
}

fn reversed(mut flows: Match) -> Match {
    std::mem::swap(&mut flows.source, &mut flows.destination);
    std::mem::swap(&mut flows.source_sets, &mut flows.destination_sets);
    std::mem::swap(&mut flows.source_port, &mut flows.destination_port);
    flows
}
