//! What a rule matches on.

use std::sync::Arc;

use peregrine_common::configuration::{
    self, AsNumbers, AsPathPattern, Community, CommunityPattern, InterfacePattern, NeighborPattern, Network,
    NumberRange, Relationship, SourceKinds,
};
use peregrine_common::{Asn, Prefix};

use super::prefix_set::PrefixMatcher;
use super::sets::Sets;
use super::{Context, Route, communities};
use crate::rpki::{AspaState, Validity};
use crate::wire::as_path::{AsPath, SegmentKind};
use crate::wire::attrs::{code, community};

/// All of these must hold. The cheap ones come first. Every policy that has a rule shares its conditions.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Conditions(Arc<[Condition]>);

/// Any one of the values must fit, except in `AllCommunities`.
#[derive(Debug, PartialEq)]
enum Condition {
    Rpki(Vec<Validity>),
    Aspa(Vec<AspaState>),
    NextHop(Vec<Network>),
    /// Sorted.
    Origin(Vec<Asn>),
    Community(Vec<CommunityPattern>),
    Prefix(Vec<Arc<PrefixMatcher>>),
    Path(Vec<AsPathPattern>),
    OriginIn(Vec<AsNumbers>),
    PathIn(Vec<AsNumbers>),
    AllCommunities(Vec<CommunityPattern>),
    Number(Measure, Vec<NumberRange>),
    Neighbor(Vec<NeighborPattern>),
    NeighborAs(Vec<Asn>),
    Relationship(Vec<Relationship>),
    Source(Vec<SourceKinds>),
    Interface(Vec<InterfacePattern>),
    RouteExists(Arc<WatchedRoute>),
}

/// A question that a condition has put, whose answer can differ between routes with the same attributes.
pub(super) enum Asked {
    /// `condition` is the place of a condition on the prefix.
    Prefix { condition: u8, answer: bool },
    /// The condition holds for only one of a valid route and a route of which nothing is known.
    WhetherValid,
}

/// A number that a route has.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Measure {
    PathLength,
    Communities,
    Med,
    LocalPref,
}

/// A `route-exists` condition. The RIB works out whether it holds, and tells the policy in the [`Context`].
#[derive(Debug, PartialEq)]
pub(crate) struct WatchedRoute {
    pub prefixes: Vec<Prefix>,
    conditions: Conditions,
}

impl WatchedRoute {
    /// Whether a path to one of the prefixes is what is being watched for.
    pub fn fits(&self, route: &Route<'_>, context: &Context<'_>) -> bool {
        self.conditions.hold(route, context, &mut |_| {})
    }
}

impl Conditions {
    pub fn compile(written: &configuration::Conditions, sets: &mut Sets) -> Conditions {
        let it = written.clone();
        let watched = it.route_exists.map(|mut route| {
            let prefixes = route.prefix.take().unwrap_or_default().iter().map(|range| range.prefix).collect();
            Arc::new(WatchedRoute { prefixes, conditions: Conditions::compile(&route, sets) })
        });
        let conditions = [
            watched.map(Condition::RouteExists),
            it.source.map(|kinds| Condition::Source(kinds.0)),
            it.relationship.map(|relationships| Condition::Relationship(relationships.0)),
            it.neighbor_as.map(|asns| Condition::NeighborAs(asns.0)),
            it.neighbor.map(|patterns| Condition::Neighbor(patterns.0)),
            it.rpki.map(|states| Condition::Rpki(states.0)),
            it.aspa.map(|states| Condition::Aspa(states.0)),
            it.local_pref.map(|ranges| Condition::Number(Measure::LocalPref, ranges.0)),
            it.med.map(|ranges| Condition::Number(Measure::Med, ranges.0)),
            it.as_path_length.map(|ranges| Condition::Number(Measure::PathLength, ranges.0)),
            it.community_count.map(|ranges| Condition::Number(Measure::Communities, ranges.0)),
            it.next_hop.map(|networks| Condition::NextHop(networks.0)),
            it.origin_as.map(|mut asns| {
                asns.0.sort_unstable();
                Condition::Origin(asns.0)
            }),
            it.origin_as_set.map(|names| Condition::OriginIn(names.iter().map(|name| sets.asns(name)).collect())),
            it.community.map(|patterns| Condition::Community(patterns.0)),
            it.all_communities.map(|patterns| Condition::AllCommunities(patterns.0)),
            it.interface.map(|patterns| Condition::Interface(patterns.0)),
            it.prefix
                .map(|ranges| Condition::Prefix(vec![PrefixMatcher::new(&configuration::PrefixSet::of(ranges.0))])),
            it.prefix_set.map(|names| Condition::Prefix(names.iter().map(|name| sets.prefixes(name)).collect())),
            it.path_as_set.map(|names| Condition::PathIn(names.iter().map(|name| sets.asns(name)).collect())),
            it.as_path.map(|patterns| Condition::Path(patterns.0)),
        ];
        Conditions(conditions.into_iter().flatten().collect())
    }

    #[inline]
    pub fn hold(&self, route: &Route<'_>, context: &Context<'_>, note: &mut dyn FnMut(Asked)) -> bool {
        let source = context.source;
        self.0.iter().zip(0..).all(|(condition, place)| match condition {
            Condition::Rpki(states) => {
                if states.contains(&Validity::Valid) != states.contains(&Validity::NotFound) {
                    note(Asked::WhetherValid);
                }
                states.contains(&route.validity)
            }
            Condition::Aspa(states) => {
                if states.contains(&AspaState::Valid) != states.contains(&AspaState::Unknown) {
                    note(Asked::WhetherValid);
                }
                states.contains(&route.aspa)
            }
            Condition::NextHop(networks) => networks.iter().any(|network| network.0.contains(route.next_hop.address)),
            Condition::Origin(asns) => origin(route).is_some_and(|origin| asns.binary_search(&origin).is_ok()),
            Condition::Community(patterns) => communities::has_any(patterns, route.current()),
            Condition::Prefix(_) => {
                let answer = self.holds_for_prefix(place, &route.prefix);
                note(Asked::Prefix { condition: place, answer });
                answer
            }
            Condition::Path(patterns) => {
                patterns.iter().any(|pattern| path_matches(pattern, route.current().as_path()))
            }
            Condition::OriginIn(sets) => origin(route).is_some_and(|asn| sets.iter().any(|set| set.contains(asn))),
            Condition::PathIn(sets) => {
                let mut asns = route.current().as_path().public_segments().flat_map(|segment| segment.asns());
                asns.any(|asn| sets.iter().any(|set| set.contains(asn)))
            }
            Condition::AllCommunities(patterns) => {
                !patterns.is_empty() && patterns.iter().all(|it| communities::has_community(it, route.current()))
            }
            Condition::Number(measure, ranges) => {
                let number = measure.of(route, context);
                ranges.iter().any(|range| range.contains(number))
            }
            Condition::Neighbor(patterns) => (source.neighbor.as_ref())
                .is_some_and(|(address, name, _)| patterns.iter().any(|pattern| pattern.matches(*address, name))),
            Condition::NeighborAs(asns) => source.neighbor.as_ref().is_some_and(|(.., asn)| asns.contains(asn)),
            Condition::Relationship(wanted) => source.relationship.is_some_and(|it| wanted.contains(&it)),
            Condition::Source(kinds) => kinds.iter().any(|kinds| kinds.overlaps(source.kind)),
            Condition::Interface(patterns) => {
                context.interface.is_some_and(|name| patterns.iter().any(|pattern| pattern.matches(name)))
            }
            Condition::RouteExists(watched) => context.present.iter().any(|present| Arc::ptr_eq(present, watched)),
        })
    }

    /// Whether the condition at `place` is one on the prefix, and holds for `prefix`.
    #[inline]
    pub fn holds_for_prefix(&self, place: u8, prefix: &Prefix) -> bool {
        matches!(&self.0[usize::from(place)], Condition::Prefix(sets) if sets.iter().any(|set| set.matches(prefix)))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the route has the BLACKHOLE community, and a condition asks for that one and not merely for any.
    #[inline]
    pub fn names_blackhole(&self, route: &Route<'_>) -> bool {
        let [blackhole, beside] =
            [community::BLACKHOLE, community::BLACKHOLE + 1].map(|it| Community::Standard(it.to_be_bytes()));
        self.0.iter().any(|condition| match condition {
            Condition::Community(patterns) | Condition::AllCommunities(patterns) => {
                route.current().communities().any(|it| it == community::BLACKHOLE)
                    && patterns.iter().any(|pattern| pattern.matches(blackhole) && !pattern.matches(beside))
            }
            _ => false,
        })
    }

    pub fn reads_prefix(&self) -> bool {
        self.0.iter().any(|condition| matches!(condition, Condition::Prefix(_)))
    }

    pub fn reads_interface(&self) -> bool {
        self.0.iter().any(|condition| matches!(condition, Condition::Interface(_)))
    }

    pub fn reads_rpki(&self) -> bool {
        self.0.iter().any(|condition| matches!(condition, Condition::Rpki(_)))
    }

    pub fn reads_aspa(&self) -> bool {
        self.0.iter().any(|condition| matches!(condition, Condition::Aspa(_)))
    }

    pub fn watched(&self) -> Option<&Arc<WatchedRoute>> {
        self.0.iter().find_map(|condition| if let Condition::RouteExists(it) = condition { Some(it) } else { None })
    }
}

impl Measure {
    fn of(self, route: &Route<'_>, context: &Context<'_>) -> u32 {
        match self {
            Measure::PathLength => route.current().as_path().hops() as u32,
            Measure::Communities => communities::count(route.current()) as u32,
            // RFC 4271 section 9.1.2.2 takes a missing MED for 0.
            Measure::Med => {
                if route.changes.med { route.current() } else { context.stored }.number(code::MED).unwrap_or(0)
            }
            Measure::LocalPref => context.local_pref,
        }
    }
}

#[inline]
fn origin(route: &Route<'_>) -> Option<Asn> {
    let path = route.current().as_path();
    path.origin().or_else(|| (path.hops() == 0).then_some(route.own_asn))
}

/// Confederation segments take part, and a set is one hop.
pub fn path_matches(pattern: &AsPathPattern, path: AsPath<'_>) -> bool {
    pattern.matches(path.segments().flat_map(|segment| {
        let is_set = matches!(segment.kind, SegmentKind::Set | SegmentKind::ConfedSet);
        segment.members.chunks(if is_set { usize::MAX } else { 1 })
    }))
}
