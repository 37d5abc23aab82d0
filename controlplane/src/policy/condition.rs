//! What a rule matches on.

use std::sync::Arc;

use peregrine_common::Asn;
use peregrine_common::configuration::{self, AsPathPattern, CommunityPattern, Network};

use super::prefix_set::{PrefixMatcher, PrefixSets};
use super::{Route, communities};
use crate::rpki::{AspaState, Validity};
use crate::wire::as_path::{AsPath, SegmentKind};

/// All of these must hold. The cheap ones come first.
#[derive(Debug, PartialEq)]
pub(super) struct Conditions(Vec<Condition>);

/// Any one of the values must fit.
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
}

impl Conditions {
    pub fn compile(written: &configuration::Conditions, sets: &mut PrefixSets<'_>) -> Conditions {
        let configuration::Conditions {
            prefix, prefix_set, as_path, origin_as, community, next_hop, rpki, aspa, ..
        } = written.clone();
        let conditions = [
            rpki.map(|states| Condition::Rpki(states.0)),
            aspa.map(|states| Condition::Aspa(states.0)),
            next_hop.map(|networks| Condition::NextHop(networks.0)),
            origin_as.map(|mut asns| {
                asns.0.sort_unstable();
                Condition::Origin(asns.0)
            }),
            community.map(|patterns| Condition::Community(patterns.0)),
            prefix.map(|ranges| Condition::Prefix(vec![PrefixMatcher::new(&configuration::PrefixSet::of(ranges.0))])),
            prefix_set.map(|names| Condition::Prefix(names.iter().map(|name| sets.get(name)).collect())),
            as_path.map(|patterns| Condition::Path(patterns.0)),
        ];
        Conditions(conditions.into_iter().flatten().collect())
    }

    #[inline]
    pub fn hold(&self, route: &Route<'_>) -> bool {
        self.0.iter().all(|condition| match condition {
            Condition::Rpki(states) => states.contains(&route.validity),
            Condition::Aspa(states) => states.contains(&route.aspa),
            Condition::NextHop(networks) => networks.iter().any(|network| network.0.contains(route.next_hop.address)),
            Condition::Origin(asns) => {
                let path = route.current().as_path();
                let origin = path.origin().or_else(|| (path.hops() == 0).then_some(route.own_asn));
                origin.is_some_and(|origin| asns.binary_search(&origin).is_ok())
            }
            Condition::Community(patterns) => communities::has_any(patterns, route.current()),
            Condition::Prefix(sets) => sets.iter().any(|set| set.matches(&route.prefix)),
            Condition::Path(patterns) => {
                patterns.iter().any(|pattern| path_matches(pattern, route.current().as_path()))
            }
        })
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn reads_prefix(&self) -> bool {
        self.0.iter().any(|condition| matches!(condition, Condition::Prefix(_)))
    }

    pub fn reads_rpki(&self) -> bool {
        self.0.iter().any(|condition| matches!(condition, Condition::Rpki(_)))
    }

    pub fn reads_aspa(&self) -> bool {
        self.0.iter().any(|condition| matches!(condition, Condition::Aspa(_)))
    }

    pub fn reads_validation(&self) -> bool {
        self.reads_rpki() || self.reads_aspa()
    }
}

/// Confederation segments take part, and a set is one hop.
pub fn path_matches(pattern: &AsPathPattern, path: AsPath<'_>) -> bool {
    pattern.matches(path.segments().flat_map(|segment| {
        let is_set = matches!(segment.kind, SegmentKind::Set | SegmentKind::ConfedSet);
        segment.members.chunks(if is_set { usize::MAX } else { 1 })
    }))
}
