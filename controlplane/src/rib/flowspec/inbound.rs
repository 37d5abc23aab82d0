//! A rule's way in: each source's Adj-RIB-In, its import rules and its limit.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use peregrine_common::configuration::{Neighbor, SourceKinds};
use peregrine_common::flowspec::Flow;
use peregrine_common::problems::{self, Problem};
use peregrine_common::{AfiSafi, Family, PerFamily};

use super::{Flowspec, RulePath, policy_prefix};
use crate::peering::Session;
use crate::rib::inbound::{Facts, Import};
use crate::rib::table::{HopKey, Local, NextHopId, Outcome, Path, PeerId, Presence, Routes, Tags, mark};
use crate::wire::attrs::{Attrs, AttrsBuf};
use crate::wire::batch::Refresh;
use crate::wire::encode;

/// The kind of problem for a neighbour whose rules are being refused.
const LIMIT: &str = "flowspec-limit";
/// The least time from refusing a neighbour's rules to asking for them again.
const RETRY: Duration = Duration::from_secs(5);

/// A neighbour that carries FlowSpec, or this router itself.
#[derive(Default)]
pub(super) struct Source {
    pub import: Import,
    /// Whether its rules are validated against the unicast table.
    pub validates: bool,
    limit: u64,
    pub flows: HashSet<Flow>,
    /// While some of its rules are missing because of a limit: when the first was refused.
    overflowed: Option<Instant>,
    /// The epoch that its stale rules were last imported in as long-lived ones, if they are such.
    long_lived: PerFamily<Option<u8>>,
}

/// A rule has no next hop, and so shares that of our own announcements.
fn no_next_hop(routes: &mut Routes) -> Option<NextHopId> {
    let next_hop = Family::Ipv4.unspecified().into();
    routes.next_hops_mut().intern(HopKey { peer: Local::Announced.peer(), next_hop, interface: None, direct: false })
}

/// What `import` makes of a rule that came from `peer` in `epoch`.
fn judge(
    routes: &mut Routes,
    import: &Import,
    (peer, epoch): (PeerId, u8),
    (flow, attrs, hop): (&Flow, Attrs<'_>, NextHopId),
) -> Path {
    let adj_rib_in = &routes.peers()[peer].adj_rib_in[AfiSafi::flowspec(flow.family())];
    let facts = Facts { long_lived_stale: adj_rib_in.long_lived && epoch != adj_rib_in.epoch(), ..Facts::USUAL };
    let link = routes.peers()[peer].session.as_ref().and_then(|session| session.interface);
    let link = link.and_then(|index| routes.host().links.get(&index)).map(|link| link.name.as_str());
    let route = (policy_prefix(flow), attrs, flow.family().unspecified().into(), link);
    let (screened, mut edited) = (import.screen(attrs), AttrsBuf::default());
    let (tags, outcome) = match import.admit(route, &screened, facts, &mut edited, None) {
        Err(rejection) => (screened.tags, Outcome::Rejected(rejection)),
        Ok(imported) => (
            Tags { marks: imported.tags.marks & !(mark::BLACKHOLE | mark::OWN_NO_EXPORT), ..imported.tags },
            Outcome::Accepted { attrs: if imported.edited { edited.view() } else { attrs }, received_next_hop: None },
        ),
    };
    Path::judged(peer, 0, routes.intern_outcome(attrs, tags, outcome, hop), epoch)
}

/// How many of a peer's rules count towards its limit.
fn against_limit(routes: &Routes, peer: PeerId) -> u64 {
    Family::ALL.map(|family| routes.peers()[peer].adj_rib_in[AfiSafi::flowspec(family)].against_limit()).iter().sum()
}

impl Flowspec {
    /// Follows a neighbour's `[[neighbor]]` table. `import` is what its unicast routes go through.
    pub fn configure(
        &mut self,
        routes: &mut Routes,
        peer: PeerId,
        neighbor: &Neighbor,
        session: &Session,
        import: &Import,
    ) {
        if session.families.flowspec().next().is_some() || self.sources.contains_key(&peer) {
            self.set_source(routes, peer, import, neighbor.validate_flowspec, neighbor.max_flowspec_rules.into());
        }
    }

    pub(super) fn set_source(
        &mut self,
        routes: &mut Routes,
        peer: PeerId,
        import: &Import,
        validates: bool,
        limit: u64,
    ) {
        let mut import = import.clone();
        // Only-To-Customer and BLACKHOLE are about unicast routes.
        (import.relationship, import.blackhole) = (None, false);
        import.source.kind = import.source.kind.with(SourceKinds::FLOWSPEC);
        let source = self.sources.entry(peer).or_default();
        source.limit = limit;
        if (&source.import, source.validates) != (&import, validates) {
            (source.import, source.validates) = (import, validates);
            self.reimport(routes, peer);
        }
    }

    /// Stores a source's rules, each with the verdict on it. New ones past a limit are refused.
    pub fn announce(&mut self, routes: &mut Routes, peer: PeerId, attrs: Attrs<'_>, flows: &[Flow]) {
        let Some(hop) = no_next_hop(routes) else {
            self.refused += flows.len() as u64;
            return self.withdraw(routes, peer, flows);
        };
        for flow in flows {
            let has_room = self.has_room(routes, peer) || self.may_replace(routes, peer, flow);
            let Some(source) = self.sources.get_mut(&peer) else { return };
            if !has_room {
                source.overflowed.get_or_insert(routes.now());
                self.refused += 1;
                continue;
            }
            let epoch = routes.peers()[peer].adj_rib_in[AfiSafi::flowspec(flow.family())].epoch();
            let path = judge(routes, &source.import, (peer, epoch), (flow, attrs, hop));
            self.received += usize::from(source.flows.insert(flow.clone()) && !routes.peers().is_local(peer));
            self.store(routes, flow, path);
        }
    }

    fn has_room(&self, routes: &Routes, peer: PeerId) -> bool {
        let in_table = self.received < routes.settings().config.flowspec.max_rules as usize;
        self.sources.get(&peer).is_some_and(|source| against_limit(routes, peer) < source.limit)
            && (in_table || routes.peers().is_local(peer))
    }

    /// Whether a source may replace its version of a rule. A stale one starts to count towards the limit by that.
    fn may_replace(&self, routes: &Routes, peer: PeerId, flow: &Flow) -> bool {
        let Some((source, path)) = self.sources.get(&peer).zip(self.path_of(peer, flow)) else { return false };
        let adj_rib_in = |family| &routes.peers()[peer].adj_rib_in[AfiSafi::flowspec(family)];
        let fresh: u64 = Family::ALL.map(adj_rib_in).iter().map(|it| it.received() - it.stale()).sum();
        path.epoch == adj_rib_in(flow.family()).epoch() || fresh < source.limit
    }

    fn store(&mut self, routes: &mut Routes, flow: &Flow, path: Path) {
        let (family, now) = (AfiSafi::flowspec(flow.family()), routes.now());
        let paths = &mut self.rules.entry(flow.clone()).or_default().paths;
        routes.count_rule_in(family, &path);
        match paths.iter_mut().find(|known| known.path.peer == path.peer) {
            None => paths.push(RulePath { path, since: now, invalid: None }),
            Some(known) => {
                let old = std::mem::replace(&mut known.path, path);
                let is_repeat = routes.attr_set(&old).was_received_like(routes.attr_set(&path));
                known.since = if is_repeat { known.since } else { now };
                routes.count_rule_out(family, &old);
            }
        }
        self.touched.insert(flow.clone());
    }

    pub fn withdraw(&mut self, routes: &mut Routes, peer: PeerId, flows: &[Flow]) {
        let Some(source) = self.sources.get_mut(&peer) else { return };
        for flow in flows.iter().filter(|flow| source.flows.remove(flow)) {
            let Some(rule) = self.rules.get_mut(flow) else { continue };
            for gone in rule.paths.extract_if(.., |known| known.path.peer == peer) {
                routes.count_rule_out(AfiSafi::flowspec(flow.family()), &gone.path);
            }
            self.received -= usize::from(!routes.peers().is_local(peer));
            self.touched.insert(flow.clone());
        }
    }

    fn path_of(&self, peer: PeerId, flow: &Flow) -> Option<Path> {
        Some(self.rules.get(flow)?.paths.iter().find(|known| known.path.peer == peer)?.path)
    }

    /// A source's rules, each with its version of it.
    fn paths_of(&self, peer: PeerId) -> Vec<(Flow, Path)> {
        let flows = self.sources.get(&peer).into_iter().flat_map(|source| &source.flows);
        flows.filter_map(|flow| Some((flow.clone(), self.path_of(peer, flow)?))).collect()
    }

    fn reimport(&mut self, routes: &mut Routes, peer: PeerId) {
        for (flow, path) in self.paths_of(peer) {
            let (received, hop) = (routes.attr_set(&path).received().into_owned(), routes.attr_set(&path).next_hop);
            let path = judge(routes, &self.sources[&peer].import, (peer, path.epoch), (&flow, received.view(), hop));
            self.store(routes, &flow, path);
        }
    }

    /// Removes a neighbour's rules of one family from before `epoch`.
    pub fn sweep(&mut self, routes: &mut Routes, peer: PeerId, family: AfiSafi, epoch: u8) {
        let is_stale = |(flow, path): &(Flow, Path)| {
            AfiSafi::flowspec(flow.family()) == family && (1..128).contains(&epoch.wrapping_sub(path.epoch))
        };
        let stale = Vec::from_iter(self.paths_of(peer).into_iter().filter(is_stale).map(|(flow, _)| flow));
        self.withdraw(routes, peer, &stale);
    }

    /// Forgets a neighbour that has gone, and all its rules.
    pub fn retire(&mut self, routes: &mut Routes, peer: PeerId) {
        self.leave(peer);
        let Some(source) = self.sources.get(&peer) else { return };
        let flows = Vec::from_iter(source.flows.iter().cloned());
        self.withdraw(routes, peer, &flows);
        // No rule may name the peer as its best once its number can be given out again.
        self.decide(routes);
        self.sources.remove(&peer);
    }

    /// Imports the stale rules again that have become long-lived (RFC 9494).
    pub(super) fn follow_long_lived(&mut self, routes: &mut Routes, family: Family) {
        let mut changed = Vec::new();
        for (&peer, source) in &mut self.sources {
            let adj_rib_in = &routes.peers()[peer].adj_rib_in[AfiSafi::flowspec(family)];
            let state = adj_rib_in.long_lived.then(|| adj_rib_in.epoch());
            changed.extend((std::mem::replace(&mut source.long_lived[family], state) != state).then_some(peer));
        }
        changed.into_iter().for_each(|peer| self.reimport(routes, peer));
    }

    /// Reports the neighbours whose rules were refused. Those rules are not remembered, so once there is room again the
    /// neighbour is asked for all of its own.
    pub(super) fn review_limits(&mut self, routes: &Routes) {
        let mut found = Vec::new();
        let overflowed =
            self.sources.iter().filter_map(|(&peer, source)| Some((peer, source.overflowed?, source.limit)));
        for (peer, since, limit) in Vec::from_iter(overflowed) {
            let neighbor = &routes.peers()[peer];
            let can_ask = |session: &&Arc<Session>| session.route_refresh && neighbor.presence == Presence::Up;
            let has_room = self.has_room(routes, peer);
            if let Some(session) = neighbor.session.as_ref().filter(can_ask).filter(|_| has_room)
                && routes.now() >= since + RETRY
            {
                for family in session.families.flowspec() {
                    let mut message = Vec::new();
                    encode::route_refresh(&mut message, family, Refresh::Request);
                    session.outbox.push([message.into()], 1);
                }
                self.forget_overflow(peer);
                continue;
            }
            let (cause, fix) = match against_limit(routes, peer) >= limit {
                _ if has_room => ("of a limit that now leaves room".to_owned(), "reset the session, if this lasts"),
                true => (format!("it has {limit} already"), "raise `max-flowspec-rules`"),
                false => ("the table is full".into(), "raise `max-rules` in [flowspec]"),
            };
            let message = format!("some of its FlowSpec rules were refused, because {cause}");
            found.push(Problem::warning(LIMIT, format!("neighbor {}", neighbor.name), message).with_fix(fix));
        }
        problems::replace(LIMIT, found);
    }

    /// Notes that a neighbour is about to send all its rules again.
    pub(super) fn forget_overflow(&mut self, peer: PeerId) {
        self.sources.entry(peer).and_modify(|source| source.overflowed = None);
    }
}
