//! Why a prefix is routed as it is. It runs the same rules as the RIB does, and has them say what they did.

use peregrine_common::Prefix;
use peregrine_common::api::controlplane::{ExplainedPath, Explanation, View};
use peregrine_common::channel::{Source, Target};
use peregrine_common::linux::Gateway;

use super::{RibView, describe};
use crate::rib::decision::Resolver;
use crate::rib::outbound::{BY_POLICY, Export};
use crate::rib::table::{Entry, Path, PeerId, PrefixId, Reach, mark};

impl RibView<'_> {
    /// Explains each entry from the longest prefix that covers `prefix` to the first that has a winner.
    pub fn explain(&self, prefix: &Prefix) -> Vec<Explanation> {
        let mut explanations = Vec::new();
        for id in self.routes.table().covering(prefix) {
            let entry = &self.routes.table()[id];
            let is_static = self.routes.settings().statics.contains_key(&entry.prefix);
            if !entry.paths.is_empty() || is_static {
                explanations.push(self.explain_entry(id));
            }
            if entry.best_attrs().is_some() || self.decision.recursion().usable_statics().contains(id) {
                break;
            }
        }
        explanations
    }

    fn explain_entry(&self, id: PrefixId) -> Explanation {
        let routes = self.routes;
        let entry = &routes.table()[id];
        let ranked = describe::ranked(routes, entry);
        let paths = ranked.iter().map(|ranked| {
            let set = routes.attr_set(ranked.path);
            let changed = (set.attrs(), set.next_hop) != (set.received().view(), set.received_next_hop());
            ExplainedPath {
                path: describe::path(routes, ranked, View::Accepted),
                received: changed.then(|| describe::as_received(routes, set)),
                import: self.import_steps(&entry.prefix, ranked.path),
            }
        });

        // With no winner, the question is why the foremost path's next hop does not resolve.
        let mut resolver = Resolver::new(routes);
        resolver.steps = Some(Vec::new());
        let foremost = ranked.first().and_then(|ranked| routes.accepted(ranked.path));
        if let Some(route) = routes.settings().statics.get(&entry.prefix) {
            if resolver.static_reach(route) == Reach::None && route.discard.is_none() {
                let verdict = "the static route is not used, as none of its gateways resolves";
                resolver.steps.iter_mut().for_each(|steps| steps.push(verdict.into()));
            }
        } else if let Some(key) = foremost.and_then(|route| routes.next_hops()[route.attr_set.next_hop].key)
            && resolver.next_hop(&key).through == Some(entry.prefix)
        {
            resolver.steps.iter_mut().for_each(|steps| steps.push("a route cannot resolve through itself".into()));
        }

        let mut explanation = Explanation {
            prefix: entry.prefix,
            paths: paths.collect(),
            resolution: resolver.steps.unwrap_or_default(),
            forwarding: self.forwarding(id),
            advertised_to: Vec::new(),
            withheld_from: Default::default(),
        };
        for (export, member) in self.outbound.members() {
            let name = member.name().to_owned();
            let offers =
                export.offers(routes, member.peer(), &entry.prefix, routes.candidates(&entry.prefix, &entry.paths));
            let why = match offers {
                Ok(_) if member.has(id) => {
                    explanation.advertised_to.push(name);
                    continue;
                }
                Ok(_) if member.is_due(id) => "it is waiting to be sent",
                Ok(_) => "it is too long for an UPDATE",
                Err(why) => why,
            };
            let steps = self.export_steps(member.peer(), entry, why).map(|steps| format!(" ({})", steps.join("; ")));
            explanation.withheld_from.insert(name, format!("{why}{}", steps.unwrap_or_default()));
        }
        explanation.advertised_to.sort();
        explanation
    }

    /// The export rules that withhold an entry from a neighbour. They are the neighbour's own, since those of its
    /// update group do the same under names that may be another's.
    fn export_steps(&self, to: PeerId, entry: &Entry, why: &'static str) -> Option<Vec<String>> {
        let (routes, session) = (self.routes, self.routes.peers()[to].session.as_ref().filter(|_| why == BY_POLICY)?);
        let mut export =
            Export::new(routes.settings(), routes.settings().neighbor(session)?, session, routes.host(), false);
        export.observe(routes);
        export.trace_best_path(routes, entry)
    }

    fn import_steps(&self, prefix: &Prefix, path: &Path) -> Vec<String> {
        let routes = self.routes;
        let (import, mut steps) = (self.inbound.import(path.peer), self.inbound.trace_import(routes, prefix, path));
        if let Some(route) = routes.accepted(path) {
            steps.extend(describe::why_unreachable(routes, prefix, path));
            steps.extend(import.local_pref_reason(route.attr_set.attrs()).map(str::to_owned));
            let notes = [
                (route.attr_set.tags.has(mark::IMPLIED_OTC), "marked Only-To-Customer"),
                (path.flags.blackhole_request(), "a blackhole within the address space that its sender may speak for"),
                (route.attr_set.tags.has(mark::LEAST_PREFERRED), "long-lived stale, and so least preferred"),
                (path.flags.hijack(), "flagged as a suspected hijack"),
            ];
            steps.extend(notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.to_owned()));
        }
        steps
    }

    fn forwarding(&self, id: PrefixId) -> Option<String> {
        let (source, target) = self.fib.target(self.routes.table().fib_route(id))?;
        let list = |gateways: &[Gateway]| {
            let words = gateways.iter().map(|gateway| {
                let link =
                    self.routes.host().links.get(&gateway.interface).map_or("a link that has gone", |link| &link.name);
                gateway.address.map_or_else(|| format!("on {link}"), |address| format!("via {address} on {link}"))
            });
            words.collect::<Vec<_>>().join(" and ")
        };
        let what = match target {
            Target::Blackhole => "blackhole".into(),
            Target::Unreachable => "unreachable".into(),
            Target::Group(group) => match self.fib.gateways(group) {
                group if group.backup.is_empty() => list(&group.primary),
                group => format!("{}, with a backup {}", list(&group.primary), list(&group.backup)),
            },
        };
        Some(if source == Source::Static { format!("static, {what}") } else { what })
    }
}
