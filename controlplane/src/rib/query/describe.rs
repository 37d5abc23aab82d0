//! Paths, as the control API shows them.

use peregrine_common::api::controlplane::{self as api, View};
use peregrine_common::{Asn, Prefix};

use crate::policy;
use crate::rib::decision::{Step, best_path};
use crate::rib::table::{AttrSet, Entry, Path, PrefixId, Routes};
use crate::wire::attrs::{Attrs, NextHop, Origin, code, flags_of};

pub fn attributes(attrs: Attrs<'_>, next_hop: NextHop) -> api::Attributes {
    let [communities, extended_communities, large_communities] = policy::community_texts(attrs);
    let origin = match attrs.origin() {
        Origin::Igp => "igp",
        Origin::Egp => "egp",
        Origin::Incomplete => "incomplete",
    };
    api::Attributes {
        next_hop: Some(next_hop.address).filter(|address| !address.is_unspecified()),
        link_local_next_hop: next_hop.link_local.map(Into::into),
        as_path: attrs.as_path().to_string(),
        origin: origin.into(),
        local_pref: attrs.number(code::LOCAL_PREF),
        med: attrs.number(code::MED),
        communities,
        extended_communities,
        large_communities,
        atomic_aggregate: attrs.get(code::ATOMIC_AGGREGATE).is_some(),
        aggregator: attrs.aggregator().map(|(asn, address)| format!("{asn} {address}")),
        originator_id: attrs.number(code::ORIGINATOR_ID).map(Into::into),
        cluster_list: attrs.list::<4>(code::CLUSTER_LIST).iter().map(|&id| id.into()).collect(),
        only_to_customer: attrs.number(code::ONLY_TO_CUSTOMER).map(Asn),
        unknown: attrs.iter().map(|attribute| attribute.code).filter(|&code| flags_of(code).is_none()).collect(),
    }
}

/// A path, and how it fared in the decision.
pub struct Ranked<'a> {
    pub entry: &'a Entry,
    pub path: &'a Path,
    pub best: bool,
    multipath: bool,
    lost_at: Option<Step>,
}

/// Every path of an entry: the best, those that lost later before those that lost earlier, then the rejected.
pub fn ranked<'a>(routes: &'a Routes, entry: &'a Entry) -> Vec<Ranked<'a>> {
    let unranked = |path| Ranked { entry, path, best: false, multipath: false, lost_at: None };
    let mut ranked: Vec<Ranked<'a>> = entry.paths.iter().map(unranked).collect();
    let place = |path: &Path| entry.find(path.peer, path.path_id()).unwrap_or_default();
    let mut equal = routes.candidates(&entry.prefix, &entry.paths);
    if let Some(best) =
        best_path::decide(&mut equal, &routes.settings().decision, |c, step| ranked[place(c.path)].lost_at = Some(step))
    {
        best_path::multipath(&mut equal, &best, &routes.settings().decision);
        equal.iter().for_each(|c| ranked[place(c.path)].multipath = !c.is(&best));
        ranked[place(best.path)].best = true;
    }
    if ranked.len() > 1 {
        ranked.sort_by_cached_key(|r| {
            let order = routes.accepted(r.path).map(|c| (c.attr_set.rank(), c.attr_set.med(), c.tie_break()));
            (!r.best, !r.multipath, std::cmp::Reverse(r.lost_at.map(|step| step as u8)), order.is_none(), order)
        });
    }
    ranked
}

pub fn as_received(routes: &Routes, attr_set: &AttrSet) -> api::Attributes {
    attributes(attr_set.received().view(), routes.next_hops()[attr_set.received_next_hop()].next_hop())
}

/// One path of an entry, with its attributes as received or as accepted.
pub fn path(routes: &Routes, &Ranked { entry, path, best, multipath, lost_at }: &Ranked<'_>, view: View) -> api::Path {
    let (peer, attr_set) = (&routes.peers()[path.peer], routes.attr_set(path));
    let family = entry.prefix.family();
    let accepted = routes.accepted(path);
    let unusable = (accepted.is_some() && !best).then_some("next hop unreachable");
    let aspa = peer.relationship.filter(|_| routes.rpki().aspas() > 0);
    api::Path {
        from: peer.name.clone(),
        path_id: peer
            .session
            .as_ref()
            .is_some_and(|session| session.receive.add_path[family])
            .then_some(path.path_id()),
        best,
        multipath,
        lost_at: lost_at.map(Step::name).or(unusable).map(Into::into),
        rejected: attr_set.rejection().map(|rejection| rejection.describe(peer.import_policy.as_deref())),
        stale: peer.is_stale(path, family),
        rpki: routes.settings().config.rpki.is_some().then(|| path.flags.validity().name().into()),
        aspa: aspa.map(|_| routes.aspa_state(peer.relationship, attr_set.received().view()).name().into()),
        hijack: path.flags.hijack(),
        attributes: match accepted.filter(|_| view != View::Received) {
            Some(route) => {
                attributes(route.attributes().view(), routes.next_hops()[route.attr_set.next_hop].next_hop())
            }
            None => as_received(routes, attr_set),
        },
    }
}

/// Like [`path`], with the path's age and the fate of its next hop. `id` is the number of its entry.
pub fn details(routes: &Routes, id: PrefixId, ranked: &Ranked<'_>, view: View) -> api::PathDetails {
    let mut details = api::PathDetails::from(path(routes, ranked, view));
    details.age_seconds = Some(routes.age_seconds(id, ranked.path).into());
    details.unreachable = why_unreachable(routes, &ranked.entry.prefix, ranked.path);
    details
}

/// Why the next hop of a path that import accepted keeps it out of the decision, if it does.
pub fn why_unreachable(routes: &Routes, prefix: &Prefix, path: &Path) -> Option<String> {
    let route = routes.accepted(path).filter(|_| routes.candidate(prefix, path).is_none())?;
    let hop = &routes.next_hops()[route.attr_set.next_hop];
    let undeliverable =
        || Some(format!("is beyond the ports, and {}", routes.obstacle(prefix, hop.gateways())?.cause()));
    Some(format!(
        "next hop {} {}",
        hop.next_hop().address,
        hop.why_unusable(prefix).map(String::from).or_else(undeliverable)?
    ))
}
