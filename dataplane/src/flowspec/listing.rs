//! The rules as `show flowspec`, `trace`, the metrics and the problems see them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use peregrine_common::api::flowspec::{self as api, Counters, Enforcement};
use peregrine_common::metrics::Page;
use peregrine_common::problems::Problem;
use peregrine_common::{Family, PerFamily, Prefix};
use peregrine_ebpf::RuleMemory;
use peregrine_ebpf::layout::Action;

use super::rule::Rule;
use super::selection::{Reason, Selection};
use super::{Enforcer, Standing};
use crate::classifier::{MeterId, Reading, read_key};
use crate::fib::Generation;
use crate::packet::{addresses, ethertype, payload};
use crate::pipeline::matching_rules;

pub struct Listing {
    pub(super) memory: Arc<RuleMemory>,
    pub(super) families: PerFamily<Standing>,
}

impl Listing {
    /// The rules that can match traffic to `to`, or all.
    pub fn rules(&self, to: Option<Prefix>) -> Vec<Enforcement> {
        let is_wanted = |rule: &Rule| to.is_none_or(|prefix| rule.flow.may_match_traffic_to(&prefix));
        let describe = |rule: &Rule, reason: Option<&Reason>, meters: Option<&[MeterId; 2]>| {
            let mut shown = api::Rule::new(&rule.flow, &rule.actions);
            (shown.stale, shown.reason) = (rule.stale.load(Relaxed), reason.map(Reason::to_string));
            Enforcement::new(shown, meters.map(|&meters| self.counters(rule, meters)).unwrap_or_default())
        };
        let mut rules = Vec::new();
        for Standing { selection, meters } in Family::ALL.map(|family| &self.families[family]) {
            let in_force = selection.in_force.iter().enumerate().filter(|(_, rule)| is_wanted(rule));
            rules.extend(in_force.map(|(number, rule)| describe(rule, None, meters.get(number))));
            let left_out = selection.left_out.iter().filter(|(rule, _)| is_wanted(rule));
            rules.extend(left_out.map(|(rule, reason)| describe(rule, Some(reason), None)));
        }
        rules
    }

    fn counters(&self, rule: &Rule, [first, second]: [MeterId; 2]) -> Counters {
        let (reading, mut counters) = (Reading::of(&self.memory, first), Counters::default());
        let over_second = if second == first { 0 } else { Reading::of(&self.memory, second).exceeded };
        (counters.packets, counters.bytes) = (reading.packets, reading.bytes);
        counters.dropped = if rule.actions.discards() { reading.packets } else { reading.exceeded + over_second };
        counters
    }

    fn selections(&self) -> impl Iterator<Item = &Selection> {
        Family::ALL.into_iter().map(|family| &*self.families[family].selection)
    }

    pub fn add_metrics(&self, page: &mut Page) {
        let stale = self.selections().flat_map(|it| &it.in_force).filter(|rule| rule.stale.load(Relaxed)).count();
        let counts = [
            ("in-force", self.selections().map(|it| it.in_force.len()).sum::<usize>() - stale),
            ("stale", stale),
            ("left-out", self.selections().map(|it| it.left_out.len()).sum()),
        ];
        for (state, count) in counts {
            page.count(
                "dataplane_flowspec_rules",
                "FlowSpec rules in the dataplane.",
                &[("state", state)],
                count as u64,
            );
        }
    }

    /// A problem of this `kind`, if any rule is left out.
    pub fn problem(&self, kind: &'static str) -> Option<Problem> {
        let mut left_out = self.selections().flat_map(|it| &it.left_out);
        let (rule, reason) = left_out.next()?;
        let message = match left_out.count() {
            0 => format!("the rule {} is not in force: {reason}", rule.flow),
            more => format!("the rule {} and {more} more are not in force: {reason}", rule.flow),
        };
        Some(Problem::warning(kind, "FlowSpec", message).with_fix("see `peregrine show flowspec`"))
    }
}

impl Enforcer {
    /// The rules that apply to a frame, or to its first bytes, as a trace names them.
    pub fn describe_matches(&self, generation: &Generation, frame: &[u8]) -> Option<String> {
        let (kind, packet) = payload(frame)?;
        let family = Family::ALL.into_iter().find(|&family| ethertype(family) == kind)?;
        let (key, in_force) = (read_key(family, packet)?, &self.installed[family].standing.selection.in_force);
        let to = addresses(family, packet).1;
        if to.is_multicast() || peregrine_common::is_link_local(to) || generation.route(to) == Action::LOCAL {
            return None;
        }
        let rules = matching_rules(generation.rules()?, family, key).filter_map(|it| in_force.get(it.number as usize));
        let texts = Vec::from_iter(rules.map(|rule| format!("FlowSpec rule {} ({})", rule.flow, rule.actions)));
        Some(texts.join(" and ")).filter(|text| !text.is_empty())
    }
}
