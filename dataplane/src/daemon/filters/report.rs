//! What the operator is told of filters: counters, explanations, metrics and problems.

use std::collections::BTreeMap;
use std::sync::Arc;

use peregrine_common::api::filters::{FilterExplanation, FilterRule, Traffic};
use peregrine_common::configuration::{FilterAction, FilterDirection};
use peregrine_common::linux::{Host, Obstacle};
use peregrine_common::metrics::Page;
use peregrine_common::packet_match::{Match, Overlap, Values, fragment};
use peregrine_common::problems::{self, Problem};
use peregrine_common::{Family, is_link_local};
use peregrine_ebpf::layout::*;

use super::Filters;
use crate::classifier::{Reading, RuleMemory, Store, read_key};
use crate::fib::{Fib, Generation, NetInterface};
use crate::filter::{Choice, Directory, FilterRef, Installed};
use crate::packet::{TYPE_IPV4, TYPE_IPV6, addresses, payload};
use crate::pipeline::Outcome;
use crate::trace::TraceRecord;

const NOT_APPLIED: &str = "filter-not-applied";
const NOT_FORWARDED: &str = "filter-kernel-not-forwarded";
const NO_ROUTES: &str = "filter-kernel-without-routes";

/// In a longer filter, only the rules that have names have metrics.
const MAX_UNNAMED_METRICS: usize = 1000;
/// How many of the rules that may match some traffic an explanation lists.
const MAX_EXPLAINED: usize = 10;

/// The filters of one moment, which can be looked through off the router's task.
pub struct Snapshot {
    installed: Arc<Installed>,
    memory: Arc<RuleMemory>,
    used_bytes: u32,
    /// The name and the filters of each interface that is routed.
    interfaces: Vec<(String, Choice)>,
}

impl Snapshot {
    /// A rule, or the filter's end if `at` is past the last.
    fn rule(&self, filter: usize, at: usize) -> FilterRule {
        let of = &self.installed.ruleset.filters[filter];
        let (mut shown, reading) =
            (FilterRule::end_of(&of.name), Reading::of(&self.memory, self.installed.meters[filter][at]));
        if let Some(rule) = of.rules.get(at) {
            (shown.rule, shown.name, shown.conditions) = (Some(at + 1), rule.name.clone(), rule.match_text());
            (shown.action, shown.limit) = (rule.action, rule.limit_text());
        }
        (shown.packets, shown.bytes, shown.exceeded) = (reading.packets, reading.bytes, reading.exceeded);
        shown
    }

    /// Every rule, and after each filter's rules its end.
    pub fn rules(&self) -> impl Iterator<Item = FilterRule> + Send {
        self.installed.ruleset.filters.iter().enumerate().flat_map(move |(place, filter)| {
            let [inward, outward] = FilterDirection::BOTH.map(|way| self.installed.ruleset.users(place, way));
            (0..=filter.rules.len()).map(move |at| {
                let mut rule = self.rule(place, at);
                (rule.filter_in, rule.filter_out) = (inward.clone(), outward.clone());
                rule
            })
        })
    }

    /// What each filter that some traffic may pass does with it. `egresses` are the interfaces that its route has.
    pub fn explain(&self, traffic: &Traffic, egresses: &[String]) -> Result<Vec<FilterExplanation>, String> {
        let family = traffic.destination.family();
        if traffic.source.is_some_and(|source| source.family() != family) {
            return Err("the source and the destination must be of one family".into());
        }
        if let Some(name) = traffic.interface.as_ref().filter(|name| self.interfaces.iter().all(|it| it.0 != **name)) {
            return Err(format!("{name:?} is not one of the dataplane's interfaces"));
        }
        let mut passed = BTreeMap::<(FilterDirection, usize), Vec<String>>::new();
        for (name, [inward, outward]) in &self.interfaces {
            let inward = inward.filter(|_| traffic.interface.as_ref().is_none_or(|wanted| wanted == name));
            for (way, filter) in
                FilterDirection::BOTH.into_iter().zip([inward, outward.filter(|_| egresses.contains(name))])
            {
                filter.into_iter().for_each(|filter| passed.entry((way, filter)).or_default().push(name.clone()));
            }
        }
        let asked = as_match(traffic);
        let explain = |((direction, filter), interfaces): ((FilterDirection, usize), Vec<String>)| {
            let rules = &self.installed.ruleset.filters[filter].matches[family];
            let overlaps: Vec<_> =
                rules.iter().map(|rule| rule.overlap(&asked, family)).take_while(|&it| it != Overlap::All).collect();
            let mut explanation = FilterExplanation::new(direction, interfaces, self.rule(filter, overlaps.len()));
            let mut some = (0..overlaps.len()).filter(|&at| overlaps[at] == Overlap::Some);
            explanation.may_match = some.by_ref().take(MAX_EXPLAINED).map(|at| self.rule(filter, at)).collect();
            explanation.more = some.count();
            explanation
        };
        Ok(passed.into_iter().map(explain).collect())
    }

    pub fn add_metrics(&self, page: &mut Page) {
        page.count(
            "rule_memory_used_bytes",
            "Memory that filters and FlowSpec rules take.",
            &[],
            self.used_bytes.into(),
        );
        page.count("rule_memory_total_bytes", "The size of that memory.", &[], self.memory.size().into());
        for (filter, meters) in self.installed.ruleset.filters.iter().zip(&self.installed.meters) {
            page.count(
                "filter_rules",
                "The rules of a filter.",
                &[("filter", &filter.name)],
                filter.rules.len() as u64,
            );
            for (at, &meter) in meters.iter().enumerate() {
                let (name, action) = match filter.rules.get(at) {
                    None => ("(end)".into(), FilterAction::Accept),
                    Some(rule) if rule.name.is_none() && filter.rules.len() > MAX_UNNAMED_METRICS => continue,
                    Some(rule) => (rule.name.clone().unwrap_or_else(|| (at + 1).to_string()), rule.action),
                };
                let (reading, action_name) = (Reading::of(&self.memory, meter), action.to_string());
                let labels = [("filter", filter.name.as_str()), ("rule", &name), ("action", &action_name)];
                page.count("filter_packets_total", "Packets that a filter's rule decided.", &labels, reading.packets);
                page.count("filter_bytes_total", "The bytes of those IP packets.", &labels, reading.bytes);
                if action == FilterAction::Limit {
                    page.count(
                        "filter_exceeded_packets_total",
                        "Those that were over its limit.",
                        &labels,
                        reading.exceeded,
                    );
                }
            }
        }
    }
}

fn as_match(traffic: &Traffic) -> Match {
    let mut asked = Match::default();
    (asked.source, asked.destination) = (traffic.source.map(|it| vec![it]), Some(vec![traffic.destination]));
    asked.protocol = traffic.protocol.map(|protocol| Values::one(protocol.into()));
    asked.source_port = traffic.source_port.map(|port| Values::one(port.into()));
    asked.destination_port = traffic.destination_port.map(|port| Values::one(port.into()));
    asked.fragment = asked.tests_ports().then(|| Values::from_fn(fragment::MAX, |bits| bits & fragment::LATER == 0));
    asked
}

impl Filters {
    pub fn snapshot(&self, store: &Store, generation: &Generation) -> Snapshot {
        let routed = generation.interfaces().filter(|(_, interface)| interface.routed);
        let choice = |it: &NetInterface| self.choices.get(&it.index).copied().unwrap_or_default();
        let interfaces = routed.map(|(_, it)| (it.name.clone(), choice(it))).collect();
        Snapshot {
            installed: self.current.clone(),
            memory: store.memory().clone(),
            used_bytes: store.used_bytes(),
            interfaces,
        }
    }

    /// The rule that dropped a traced packet or passed it to the kernel, or else the one that accepted it on its way
    /// in. It is matched now, from the start of the frame.
    pub fn rule_of(&self, generation: &Generation, record: &TraceRecord) -> Option<String> {
        let (family, packet) = match payload(&record.frame)? {
            (TYPE_IPV4, packet) => (Family::Ipv4, packet),
            (TYPE_IPV6, packet) => (Family::Ipv6, packet),
            _ => return None,
        };
        let (directory, key) = (Directory::of(generation)?, read_key(family, packet)?);
        let route = generation.route(addresses(family, packet).1);
        let egresses = generation.interfaces().filter(|&(id, _)| generation.leaves_by(route, id));
        let inward = directory.filter(record.interface, FILTER_IN);
        let mut passed = inward.into_iter().chain(egresses.filter_map(|(id, _)| directory.filter(id, FILTER_OUT)));
        let mut with = |action| passed.find(|filter: &FilterRef| filter.verdict(Some(key)).action() == action);
        let filter = match record.outcome {
            Outcome::Drop(DropReason::Filter) => with(VERDICT_DROP),
            Outcome::Drop(DropReason::FilterReject) => with(VERDICT_REJECT),
            Outcome::Drop(DropReason::FilterLimit) => with(VERDICT_LIMIT),
            Outcome::Drop(_) => None,
            Outcome::Host => with(VERDICT_KERNEL).or(inward),
            _ => inward,
        }?;
        let named = &self.current.ruleset.filters[self.current.offsets.iter().position(|&at| at == filter.at)?];
        let at = filter.classifier(&key)?.find(&key, 0)? as usize;
        let name = named.rules.get(at)?.name.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
        Some(format!("filter {} rule {}{name}", named.name, at + 1))
    }

    /// Reports filters that are not applied, and traffic that `kernel` rules give to a kernel which cannot forward it.
    pub fn report(&self, host: &Host, fib: &Fib, export_table: Option<u32>) {
        let (generation, ruleset) = (fib.generation(), &self.current.ruleset);
        let interfaces: BTreeMap<_, _> = generation.interfaces().map(|(_, it)| (it.name.as_str(), it)).collect();
        let not_applied = ruleset.uses.iter().filter_map(|((name, way), filter)| {
            let message = |why| {
                format!("its {} {:?} is not applied, as {why}", way.key(), ruleset.filters[filter.unwrap_or(0)].name)
            };
            let link = filter.and(host.link_named(name)).filter(|link| link.up)?;
            let why = match interfaces.get(name.as_str()) {
                Some(_) if link.master.is_none() => return None,
                Some(_) => "it is a bond's member: give the filter to the bond",
                // A VRRP backup's macvlan is sent nothing to forward.
                None if link.macvlan.is_some() && link.has_vrrp_mac() => return None,
                None if link.macvlan.is_some() => "this macvlan is left to the kernel: give the filter to its parent",
                None => "it is not one of the dataplane's interfaces",
            };
            Some(Problem::error(NOT_APPLIED, name, message(why)))
        });
        problems::replace(NOT_APPLIED, not_applied);

        let (mut not_forwarded, mut no_routes) = (Vec::new(), Vec::new());
        let is_used = |place: usize| self.choices.values().any(|choice| choice.contains(&Some(place)));
        let filters =
            ruleset.filters.iter().enumerate().filter(|(at, it)| it.has(FilterAction::Kernel) && is_used(*at));
        for (filter, family) in filters.flat_map(|(_, filter)| Family::ALL.map(|family| (filter, family))) {
            let mut rules =
                filter.rules.iter().zip(&filter.matches[family]).filter(|it| it.0.action == FilterAction::Kernel);
            // Replies may come in on any interface that has the family.
            let has_family = |it: &&&NetInterface| {
                it.up && it.addresses.iter().any(|own| Family::of(own.address) == family && !is_link_local(own.address))
            };
            let ingress: Vec<_> = interfaces.values().filter(has_family).collect();
            if ingress.is_empty() || rules.all(|(_, it)| it.overlap(&Match::default(), family) == Overlap::None) {
                continue;
            }
            let subject = format!("{family} transit that filter {} passes to the kernel", filter.name);
            if let Some(interface) = ingress.iter().find(|it| !host.settings.forwards(family, it.index)) {
                let why = format!(
                    "it or its replies are lost, as the kernel does not forward what arrives on {}",
                    interface.name
                );
                not_forwarded
                    .push(Problem::error(NOT_FORWARDED, &subject, why).with_fix(Obstacle::NotForwarding(family).fix()));
            }
            if let Some(obstacle) = host.lacks_our_routes(export_table, family).filter(|_| fib.usage().learned > 0) {
                let why = format!("it may be lost because {}", obstacle.cause());
                no_routes.push(Problem::warning(NO_ROUTES, subject, why).with_fix(obstacle.fix()));
            }
        }
        problems::replace(NOT_FORWARDED, not_forwarded);
        problems::replace(NO_ROUTES, no_routes);
    }
}
