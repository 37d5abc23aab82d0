//! The rules by which a route is advertised. Neighbours whose rules compare equal share their UPDATEs.

mod flowspec;

use std::net::Ipv4Addr;
use std::sync::Arc;

use peregrine_common::configuration::{Direction, Neighbor, PeerKind, PolicyName, Relationship};
use peregrine_common::linux::Host;
use peregrine_common::{Asn, PerFamily, Prefix};

use super::blackhole;
use super::conditional::{PathsOf, Present};
use super::next_hop::NextHopRules;
use crate::link::Format;
use crate::peering::Session;
use crate::policy::{self, Changes, Context, Policy, Questions};
use crate::rib::decision::best_path;
use crate::rib::martians::is_discard_only;
use crate::rib::settings::Settings;
use crate::rib::table::{
    AttrSet, Candidate, Candidates, Entry, Peer, PeerId, Routes, blackhole_community, customer_community,
    is_internal_community, mark,
};
use crate::rpki::{AspaState, Validity};
use crate::trie::Trie;
use crate::wire::as_path::{SegmentKind, write_segments};
use crate::wire::attrs::{Attrs, AttrsBuf, NextHop, Origin, code, community};

/// Why a route is not advertised.
pub type Withheld = &'static str;

/// The export policy rejects the route.
pub const BY_POLICY: Withheld = "export policy";

#[derive(Clone, PartialEq)]
pub struct Export {
    pub format: Format,
    pub families: PerFamily<bool>,
    pub default_originate: bool,
    /// The neighbour gets the best path that it may have, where that is not the best path (RFC 7947 section 2.3).
    pub route_server_client: bool,
    /// The export policy. `None` advertises nothing.
    policy: Option<Arc<Policy>>,
    present: Present,
    kind: PeerKind,
    relationship: Option<Relationship>,
    local_asn: Asn,
    public_asn: Asn,
    cluster_id: Ipv4Addr,
    reflector_client: bool,
    next_hop: NextHopRules,
    /// The neighbour is above or beside us, and no export policy says that it is to have a default route.
    withholds_default: bool,
    obeys_blackholes: bool,
    remove_private_as: bool,
    /// The neighbour's own AS, if that would be removed. It must stay, or the neighbour could not see a loop.
    spared_as: Option<Asn>,
    /// The neighbour's AS, if ours is to take its place in paths.
    overridden_as: Option<Asn>,
    takes_long_lived_stale: bool,
    draining: bool,
    summaries: Summaries,
}

/// The aggregates that hide their more specifics.
#[derive(Clone, Default)]
struct Summaries(Vec<Prefix>, Trie);

impl PartialEq for Summaries {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

/// One path as a neighbour is to have it.
pub struct Offer<'a> {
    /// The path that is offered. `None` for a default route that we make up.
    pub source: Option<Candidate<'a>>,
    pub attrs: AttrsBuf,
    pub next_hop: NextHop,
}

/// Puts `ours` in place of `theirs` all along the path, so that one site of an AS takes the routes of another.
fn replace_as(attrs: &mut AttrsBuf, theirs: Asn, ours: Asn) {
    let path = attrs.view().as_path();
    if path.asns().any(|asn| asn == theirs) {
        let mut replaced = Vec::new();
        for segment in path.segments() {
            write_segments(
                segment.kind,
                segment.asns().map(|asn| if asn == theirs { ours } else { asn }),
                &mut replaced,
            );
        }
        attrs.set(code::AS_PATH, &replaced);
    }
}

impl Export {
    pub fn new(settings: &Settings, neighbor: &Neighbor, session: &Session, host: &Host, draining: bool) -> Export {
        let router = &settings.config.router;
        let external = session.kind == PeerKind::External;
        let mut summaries = Summaries::default();
        for aggregate in settings.config.aggregates.iter().filter(|aggregate| aggregate.summary_only) {
            summaries.0.push(aggregate.prefix);
            summaries.1.insert(&aggregate.prefix, 0);
        }
        summaries.0.sort();
        Export {
            format: session.send,
            families: session.families.unicast(),
            default_originate: neighbor.default_originate,
            route_server_client: external && neighbor.route_server_client,
            policy: settings
                .policy(neighbor, session, Direction::Export)
                .filter(|_| !neighbor.export.as_ref().is_some_and(|list| list.is(&PolicyName::None))),
            present: Present::default(),
            kind: session.kind,
            relationship: neighbor.relationship.filter(|_| external),
            local_asn: session.local_asn,
            public_asn: router.public_asn(),
            cluster_id: router.cluster_id.unwrap_or(router.id),
            reflector_client: neighbor.route_reflector_client,
            next_hop: NextHopRules::new(neighbor, session, host, settings.forwards),
            withholds_default: external
                && neighbor.export.is_none()
                && matches!(
                    neighbor.relationship,
                    Some(Relationship::Provider | Relationship::Peer | Relationship::Rs)
                ),
            obeys_blackholes: settings.obeys_blackholes,
            remove_private_as: neighbor.remove_private_as,
            spared_as: Some(session.asn).filter(|asn| neighbor.remove_private_as && asn.is_private()),
            overridden_as: (external && neighbor.as_override).then_some(session.asn),
            takes_long_lived_stale: session.takes_long_lived_stale,
            draining: draining || neighbor.graceful_shutdown,
            summaries,
        }
    }

    /// Whether any route of the table can be advertised.
    pub fn is_open(&self) -> bool {
        self.policy.is_some()
    }

    /// Whether [`Export::route`] treats `prefix` like the prefix, with the same attribute set, that led to `questions`.
    #[inline]
    pub fn answers_alike(&self, questions: &Questions, prefix: &Prefix) -> bool {
        self.policy.as_ref().is_none_or(|policy| !policy.reads_validation() && policy.answers_alike(questions, prefix))
    }

    pub fn reads_validation(&self) -> bool {
        self.policy.as_ref().is_some_and(|policy| policy.reads_validation())
    }

    /// Whether the policy reads validation states, and the neighbour may see another origin than we received.
    pub fn validates_another_origin(&self) -> bool {
        let rewrites = self.remove_private_as || self.overridden_as.is_some() || self.local_asn != self.public_asn;
        self.kind == PeerKind::External && rewrites && self.reads_validation()
    }

    /// The validation state of the origin that the neighbour will see (RFC 8893 section 4). `attrs` have left our AS.
    fn effective_validity(&self, routes: &Routes, prefix: &Prefix, attrs: Attrs<'_>) -> Validity {
        let path = attrs.as_path();
        let ours = path.hops() == 0 || self.overridden_as.is_some() && path.origin() == self.overridden_as;
        routes.rpki().validate(prefix, if ours { Some(self.local_asn) } else { path.origin() })
    }

    /// The rules that depend on the prefix, apart from policy. `attr_set` gives the route, which is seldom needed.
    #[inline]
    pub fn prefix<'a>(&self, prefix: &Prefix, attr_set: impl FnOnce() -> &'a AttrSet) -> Result<(), Withheld> {
        self.family(prefix)?;
        if prefix.length() == 0 && self.withholds_default {
            return Err("a relationship alone sends it no default route");
        } else if is_discard_only(prefix) && self.kind == PeerKind::External {
            return Err("the discard-only prefix stays in our AS (RFC 6666)");
        }
        let mut summarised = false;
        if !self.summaries.0.is_empty() {
            self.summaries.1.covering(prefix, |length, _| summarised |= length < prefix.length());
        }
        if summarised && !blackhole::is_request(attr_set().attrs()) {
            Err("an aggregate stands for it")
        } else {
            Ok(())
        }
    }

    #[inline]
    fn family(&self, prefix: &Prefix) -> Result<(), Withheld> {
        if self.families[prefix.family()] { Ok(()) } else { Err("the family was not negotiated") }
    }

    fn may_send(&self, attr_set: &AttrSet) -> Result<(), Withheld> {
        let (tags, attrs) = (attr_set.tags, attr_set.attrs());
        if self.kind == PeerKind::Internal
            && tags.has(mark::INTERNAL)
            && !(self.reflector_client || tags.has(mark::REFLECTOR_CLIENT))
        {
            return Err("it was learned over iBGP, and neither end is a reflector's client");
        }
        for community in attrs.communities() {
            match community {
                community::NO_ADVERTISE => return Err("NO_ADVERTISE"),
                // An export rule may pass a blackhole on.
                community::NO_EXPORT if self.kind == PeerKind::External && !tags.has(mark::BLACKHOLE) => {
                    return Err("NO_EXPORT");
                }
                community::NO_EXPORT_SUBCONFED if self.kind != PeerKind::Internal => return Err("NO_EXPORT_SUBCONFED"),
                community::NO_PEER if matches!(self.relationship, Some(Relationship::Peer | Relationship::Rs)) => {
                    return Err("NO_PEER");
                }
                community::LLGR_STALE if !self.takes_long_lived_stale => return Err("it is long-lived stale"),
                _ => {}
            }
        }
        if let Some(Relationship::Provider | Relationship::Peer | Relationship::Rs) = self.relationship {
            if !tags.has(mark::OWN_OR_CUSTOMER) {
                return Err("it is neither our own nor a customer's");
            }
            if attrs.get(code::ONLY_TO_CUSTOMER).is_some() {
                return Err("Only-To-Customer");
            }
        }
        Ok(())
    }

    /// Writes the route's attributes for this neighbour to `out`, and returns its next hop. What the policy asks about
    /// the prefix is added to `questions`.
    pub fn route(
        &self,
        routes: &Routes,
        prefix: &Prefix,
        source: (&Peer, &AttrSet),
        buffers: &mut [AttrsBuf; 2],
        questions: &mut Questions,
    ) -> Result<NextHop, Withheld> {
        self.traced_route(routes, prefix, source, buffers, None, questions)
    }

    /// The way of an entry's best path through the export policy, if that is a list or has calls.
    pub fn trace_best_path(&self, routes: &Routes, entry: &Entry) -> Option<Vec<String>> {
        self.policy.as_ref().filter(|policy| policy.is_composed())?;
        let (source, mut steps) = (routes.best(entry)?, Vec::new());
        let source = (&routes.peers()[source.0], &routes.attr_sets()[source.1]);
        let _ = self.traced_route(
            routes,
            &entry.prefix,
            source,
            &mut Default::default(),
            Some(&mut steps),
            &mut Questions::default(),
        );
        Some(steps)
    }

    /// Looks for the routes that the policy's `route-exists` conditions are about, and says whether any came or went.
    pub fn observe(&mut self, routes: &Routes) -> bool {
        let table = routes.table();
        self.observe_among(routes, &|prefix| table.find(prefix).map_or(&[][..], |id| &table[id].paths[..]))
    }

    /// [`Export::observe`], with `paths_of` in place of the table.
    pub fn observe_among(&mut self, routes: &Routes, paths_of: PathsOf<'_, '_>) -> bool {
        self.policy.as_ref().is_some_and(|policy| self.present.update(policy, routes, paths_of))
    }

    /// The prefixes that the policy's `route-exists` conditions are about.
    pub fn watched_prefixes(&self) -> impl Iterator<Item = Prefix> {
        let watched = self.policy.iter().flat_map(|policy| policy.watched());
        watched.flat_map(|route| route.prefixes.iter().copied())
    }

    fn traced_route(
        &self,
        routes: &Routes,
        prefix: &Prefix,
        (source, attr_set): (&Peer, &AttrSet),
        [out, spare]: &mut [AttrsBuf; 2],
        trace: Option<&mut Vec<String>>,
        questions: &mut Questions,
    ) -> Result<NextHop, Withheld> {
        let policy = self.policy.as_ref().ok_or("no export policy lets anything out")?;
        self.may_send(attr_set)?;
        let tags = attr_set.tags;
        let transparent = self.route_server_client && !tags.has(mark::LOCAL);
        out.reset(attr_set.attrs());
        if tags.has(mark::IMPLIED_OTC) {
            out.set_number(code::ONLY_TO_CUSTOMER, source.asn.0);
        }
        match self.kind {
            PeerKind::External => self.leave_the_as(out, tags.has(mark::LOCAL), transparent),
            _ => out.set_number(code::LOCAL_PREF, tags.local_pref),
        }

        let hop = &routes.next_hops()[attr_set.next_hop];
        let (mut next_hop, mut changes, mut named_blackhole) = (hop.next_hop(), Changes::default(), false);
        if !policy.accepts_all() {
            let (mut validity, mut aspa) = (Validity::NotFound, AspaState::Unknown);
            if policy.reads_validation() {
                validity = match self.validates_another_origin() {
                    true => self.effective_validity(routes, prefix, out.view()),
                    false => routes.validity(prefix, attr_set),
                };
                aspa = routes.aspa_state(source.relationship, attr_set.attrs());
            }
            let (prefix, attrs, own_asn) = (*prefix, out.view(), self.own_path_asn());
            let mut route = policy::Route { prefix, attrs, next_hop, validity, aspa, own_asn, edited: spare, changes };
            let mut context = Context::new(&source.source, attr_set.attrs(), tags.local_pref);
            context.interface = policy.reads_interface().then(|| routes.link_name(attr_set.next_hop)).flatten();
            context.present = self.present.routes();
            if !policy.run_asking(&mut route, &mut context, trace, questions).accept {
                return Err(BY_POLICY);
            }
            (next_hop, changes, named_blackhole) = (route.next_hop, route.changes, context.named_blackhole);
            if changes.attrs {
                std::mem::swap(out, spare);
                // RFC 9494 section 4.3.
                if tags.has(mark::LEAST_PREFERRED) {
                    out.add_community(community::LLGR_STALE);
                }
            }
        }

        blackhole::after_policy(self.kind, attr_set, out, named_blackhole, self.obeys_blackholes)?;
        if self.kind == PeerKind::Internal && tags.has(mark::INTERNAL) {
            self.reflect(out, source.router_id);
        }
        if self.kind != PeerKind::External && tags.is_external() {
            self.remove_internal_communities(out);
            if tags.has(mark::OWN_OR_CUSTOMER) {
                out.add_item(code::LARGE_COMMUNITIES, customer_community(self.public_asn));
            }
            if tags.has(mark::BLACKHOLE) && blackhole::is_request(out.view()) {
                out.add_item(
                    code::LARGE_COMMUNITIES,
                    blackhole_community(self.public_asn, tags.has(mark::OWN_NO_EXPORT)),
                );
            }
        }
        self.finish(out, transparent);

        self.next_hop.choose(prefix.family(), (hop, tags), (next_hop, changes), transparent)
    }

    /// The AS that policy prepends.
    fn own_path_asn(&self) -> Asn {
        if self.kind == PeerKind::External { self.local_asn } else { self.public_asn }
    }

    /// Removes what is for our own AS only. It comes before policy, which may then set a MED of ours.
    fn leave_the_as(&self, attrs: &mut AttrsBuf, own: bool, transparent: bool) {
        if !transparent {
            if !own {
                attrs.remove(code::MED);
            }
            // RFC 4360 section 6.
            attrs.retain_items::<8>(code::EXTENDED_COMMUNITIES, |community| community[0] & 0x40 == 0);
        }
        self.remove_internal_communities(attrs);

        let path = attrs.view().as_path();
        let private = |asn: &Asn| self.remove_private_as && asn.is_private() && Some(*asn) != self.spared_as;
        if path.segments().any(|s| s.kind.is_confederation())
            || self.remove_private_as && path.asns().any(|a| private(&a))
        {
            let mut public = Vec::new();
            for segment in path.public_segments() {
                write_segments(segment.kind, segment.asns().filter(|asn| !private(asn)), &mut public);
            }
            attrs.set(code::AS_PATH, &public);
        }
    }

    fn remove_internal_communities(&self, attrs: &mut AttrsBuf) {
        attrs.retain_items(code::LARGE_COMMUNITIES, |item| !is_internal_community(self.public_asn, item));
    }

    /// Adds the attributes of a reflected route (RFC 4456 section 8).
    fn reflect(&self, attrs: &mut AttrsBuf, originator: Ipv4Addr) {
        if attrs.view().get(code::ORIGINATOR_ID).is_none() {
            attrs.set(code::ORIGINATOR_ID, &originator.octets());
        }
        let clusters = [&self.cluster_id.octets(), attrs.view().get(code::CLUSTER_LIST).unwrap_or_default()].concat();
        attrs.set(code::CLUSTER_LIST, &clusters);
    }

    /// Makes the changes that come after policy, which cannot undo them.
    fn finish(&self, attrs: &mut AttrsBuf, transparent: bool) {
        if self.draining {
            attrs.add_community(community::GRACEFUL_SHUTDOWN);
            attrs.set_number(code::LOCAL_PREF, 0);
        }
        match self.kind {
            PeerKind::Internal => {}
            PeerKind::Confederation => {
                attrs.remove_all(&[code::ORIGINATOR_ID, code::CLUSTER_LIST]);
                attrs.prepend(SegmentKind::ConfedSequence, &[self.local_asn]);
            }
            PeerKind::External => {
                attrs.remove_all(&[code::LOCAL_PREF, code::ORIGINATOR_ID, code::CLUSTER_LIST]);
                self.overridden_as.into_iter().for_each(|theirs| replace_as(attrs, theirs, self.local_asn));
                if !transparent {
                    attrs.prepend(SegmentKind::Sequence, &[self.local_asn]);
                }
            }
        }
        // RFC 9234 section 5.
        if let Some(Relationship::Customer | Relationship::Peer | Relationship::RsClient) = self.relationship
            && attrs.view().get(code::ONLY_TO_CUSTOMER).is_none()
        {
            attrs.set_number(code::ONLY_TO_CUSTOMER, self.local_asn.0);
        }
    }

    /// All that the neighbour `to` is to have for a prefix, or why it is to have nothing.
    pub fn offers<'a>(
        &self,
        routes: &'a Routes,
        to: PeerId,
        prefix: &Prefix,
        mut candidates: Candidates<'a>,
    ) -> Result<Vec<Offer<'a>>, Withheld> {
        self.family(prefix)?;
        if self.default_originate && prefix.length() == 0 {
            let mut attrs = AttrsBuf::new(Origin::Igp, &[]);
            attrs.set_number(code::LOCAL_PREF, 100);
            self.finish(&mut attrs, false);
            return Ok(vec![Offer { source: None, attrs, next_hop: self.next_hop.own(prefix.family())? }]);
        }
        let every_path = self.format.add_path[prefix.family()];
        let best =
            best_path::best(&mut candidates.clone(), &routes.settings().decision).ok_or("there is no usable path")?;
        let offer = |source: Candidate<'a>| {
            if source.path.peer == to {
                return Err("it came from this neighbor");
            }
            self.prefix(prefix, || source.attr_set)?;
            let (mut buffers, mut questions) = Default::default();
            let next_hop = self.route(routes, prefix, (source.peer, source.attr_set), &mut buffers, &mut questions)?;
            let [attrs, _] = buffers;
            Ok(Offer { source: Some(source), attrs, next_hop })
        };
        let first = offer(best);
        if !every_path && (first.is_ok() || !self.route_server_client) {
            return first.map(|offer| vec![offer]);
        }
        let mut offers: Vec<Offer<'a>> = candidates.drain(..).filter_map(|source| offer(source).ok()).collect();
        if !every_path {
            candidates.extend(offers.iter().filter_map(|offer| offer.source));
            let best = best_path::best(&mut candidates, &routes.settings().decision);
            offers.retain(|offer| offer.source.zip(best).is_some_and(|(source, best)| source.is(&best)));
        }
        match first {
            Err(why) if offers.is_empty() => Err(why),
            _ => Ok(offers),
        }
    }
}
