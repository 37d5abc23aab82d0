//! Lists routes a page at a time, so that a slow reader of the whole table holds up nothing.

use std::ops::ControlFlow;

use peregrine_common::api::controlplane::{self as api, RouteFilter, Scope, View};
use peregrine_common::configuration::{AsPathPattern, CommunityPattern};
use peregrine_common::{Asn, Family, Prefix};

use super::{RibView, describe};
use crate::policy;
use crate::rib::outbound::{AdjRibOut, Export};
use crate::rib::table::{PeerId, PrefixId};
use crate::wire::attrs::Attrs;

/// A page ends after this much work, counted in entries passed over.
const PAGE: usize = 8192;
const COST_OF_PATH: usize = 32;

/// A listing under way.
pub struct Listing {
    filter: RouteFilter,
    as_path: Option<AsPathPattern>,
    community: Option<CommunityPattern>,
    /// Where the next page starts. `None` at the end.
    next: Option<Prefix>,
}

impl Listing {
    /// Begins a listing. `filter.neighbor` must be a neighbour's own name.
    pub fn new(filter: RouteFilter) -> Result<Listing, String> {
        if filter.view == View::Advertised && filter.neighbor.is_none() {
            return Err("advertised routes need a neighbor".into());
        }
        Ok(Listing {
            as_path: filter.as_path.as_deref().map(str::parse).transpose()?,
            community: filter.community.as_deref().map(str::parse).transpose()?,
            next: filter.prefix.or(Some(Prefix::default_route(filter.family.unwrap_or(Family::Ipv4)))),
            filter,
        })
    }

    pub fn is_finished(&self) -> bool {
        self.next.is_none()
    }

    fn matches(&self, attrs: Attrs<'_>) -> bool {
        self.as_path.as_ref().is_none_or(|pattern| policy::path_matches(pattern, attrs.as_path()))
            && self.community.as_ref().is_none_or(|pattern| policy::has_community(pattern, attrs))
    }
}

/// Whose routes a listing is of.
#[derive(Clone, Copy)]
enum Subject<'a> {
    Everyone,
    From(PeerId),
    To(&'a Export, &'a AdjRibOut),
}

impl RibView<'_> {
    /// The next page of a listing.
    pub fn list_routes(&self, listing: &mut Listing) -> Vec<api::RouteDetails> {
        let Some(start) = listing.next.take() else { return Vec::new() };
        let filter = &listing.filter;
        let subject = match filter.neighbor.as_deref().map(|name| self.routes.peers().named(name)) {
            None => Some(Subject::Everyone),
            Some(peer) if filter.view != View::Advertised => peer.map(Subject::From),
            Some(peer) => self.outbound.members().find(|(_, m)| Some(m.peer()) == peer).map(|(e, m)| Subject::To(e, m)),
        };
        let Some(subject) = subject else { return Vec::new() };
        let table = self.routes.table();
        match (filter.prefix, filter.scope) {
            (Some(prefix), Scope::Exact) => {
                table.find(&prefix).and_then(|id| self.route(id, listing, subject)).into_iter().collect()
            }
            (Some(prefix), Scope::LongestMatch) => table
                .covering(&prefix)
                .into_iter()
                .find_map(|id| self.route(id, listing, subject))
                .into_iter()
                .collect(),
            (within, _) => {
                let within = within.or(filter.family.map(Prefix::default_route));
                let (mut page, mut work) = (Vec::new(), 0);
                let next = table.walk_from(&start, |prefix, id| {
                    if within.is_some_and(|within| !within.covers(&prefix)) {
                        return ControlFlow::Break(None);
                    } else if work >= PAGE {
                        return ControlFlow::Break(Some(prefix));
                    }
                    let route = self.route(id, listing, subject);
                    work += 1 + table[id].paths.len();
                    work += route.as_ref().map_or(0, |route| route.paths.len() * COST_OF_PATH);
                    page.extend(route);
                    ControlFlow::Continue(())
                });
                listing.next = next.flatten();
                page
            }
        }
    }

    fn route(&self, id: PrefixId, listing: &Listing, subject: Subject<'_>) -> Option<api::RouteDetails> {
        let (routes, filter) = (self.routes, &listing.filter);
        let entry = &routes.table()[id];
        let paths: Vec<api::PathDetails> = match subject {
            Subject::From(peer) if !routes.peers()[peer].prefixes().contains(id) => return None,
            Subject::To(export, member) => self.advertised(id, listing, export, member),
            _ => {
                let mut ranked = describe::ranked(routes, entry);
                ranked.retain(|ranked| {
                    let (set, accepted) = (routes.attr_set(ranked.path), ranked.path.verdict.accepted().is_some());
                    let shown = match filter.view {
                        View::Received => listing.matches(set.received().view()),
                        View::Rejected => !accepted && listing.matches(set.attrs()),
                        View::Accepted | View::Advertised => accepted && listing.matches(set.attrs()),
                    };
                    shown
                        && (ranked.best || !filter.best)
                        && !matches!(subject, Subject::From(peer) if peer != ranked.path.peer)
                });
                ranked.iter().map(|ranked| describe::details(routes, id, ranked, filter.view)).collect()
            }
        };
        (!paths.is_empty()).then(|| api::RouteDetails::new(entry.prefix, paths))
    }

    fn advertised(
        &self,
        id: PrefixId,
        listing: &Listing,
        export: &Export,
        member: &AdjRibOut,
    ) -> Vec<api::PathDetails> {
        let entry = &self.routes.table()[id];
        if !member.has(id) {
            return Vec::new();
        }
        let candidates = self.routes.candidates(&entry.prefix, &entry.paths);
        let offers = export.offers(self.routes, member.peer(), &entry.prefix, candidates).unwrap_or_default();
        let numbered = export.format.add_path[entry.prefix.family()];
        let mut paths: Vec<api::PathDetails> = (offers.iter().filter(|offer| listing.matches(offer.attrs.view())))
            .map(|offer| {
                let mut details = api::PathDetails::from(api::Path {
                    from: offer.source.map_or("default-originate", |source| &source.peer.name).into(),
                    path_id: offer.source.filter(|_| numbered).and_then(|c| member.path_id(id, c.path)),
                    best: offer.source.is_none_or(|source| entry.best_attrs() == Some(source.attrs)),
                    attributes: describe::attributes(offer.attrs.view(), offer.next_hop),
                    ..api::Path::default()
                });
                details.age_seconds = offer.source.map(|source| self.routes.age_seconds(id, source.path).into());
                details
            })
            .filter(|details| details.path.best || !listing.filter.best)
            .collect();
        paths.sort_by_key(|details| !details.path.best);
        paths
    }

    /// The next page of suspected hijacks, which is empty at the end.
    pub fn list_hijacks(&self, cursor: &mut Option<(u32, Asn)>) -> Vec<api::Hijack> {
        self.inbound.hijacks().list(self.routes, cursor, 256)
    }
}
