//! From the outcome of a decision to what the FIB does: next hops, multipath and the backup.

use peregrine_common::configuration::PeerKind;

use super::best_path;
use crate::rib::fib::{GroupKey, Plan};
use crate::rib::table::{Candidate, Candidates, Entry, FibRoute, Local, NextHopId, Reach, Routes, mark};

/// The plan for an entry whose best path is `best`. `equal` holds the paths that lost to it only on a tie-break.
pub(super) fn plan<'a>(routes: &'a Routes, entry: &'a Entry, best: &Candidate<'a>, equal: &mut Candidates<'a>) -> Plan {
    let forwards = |c: &Candidate<'_>| {
        !c.attr_set.tags.has(mark::BLACKHOLE) && !routes.next_hops()[c.attr_set.next_hop].gateways().is_empty()
    };
    if !forwards(best) {
        let only_advertised = matches!(routes.next_hops()[best.attr_set.next_hop].resolution.reach, Reach::Local);
        return Plan::Fixed(match (only_advertised, best.path.peer == Local::Aggregate.peer()) {
            (false, _) => FibRoute::BLACKHOLE,
            // RFC 4632 section 5.1: what matches only the aggregate must not follow a default route.
            (true, true) => FibRoute::UNREACHABLE,
            (true, false) => FibRoute::NONE,
        });
    }
    let mut primary = smallvec::smallvec![best.attr_set.next_hop];
    if entry.paths.len() == 1 {
        return Plan::Group(GroupKey::Paths { primary, backup: None });
    }
    if routes.settings().decision.multipath > 1 && equal.len() > 1 {
        equal.retain(|c| forwards(c));
        best_path::multipath(equal, best, &routes.settings().decision);
        primary = equal.iter().map(|c| c.attr_set.next_hop).collect();
        primary.sort_unstable();
        primary.dedup();
    }

    // The backup is the best path that leaves by other gateways, from another neighbour if there is one.
    let same_way = |c: &Candidate<'_>| {
        primary.iter().any(|&id: &NextHopId| {
            routes.next_hops()[id].gateways() == routes.next_hops()[c.attr_set.next_hop].gateways()
        })
    };
    let mut others = routes.candidates(&entry.prefix, &entry.paths);
    others.retain(|c| forwards(c) && !same_way(c));
    if others.iter().any(|c| c.path.peer != best.path.peer) {
        others.retain(|c| c.path.peer != best.path.peer);
    }
    // If that one would go with the primary's link, an external neighbour on another link is better. An internal one is
    // not, as it may be sending the traffic to us.
    let links = |id: NextHopId| routes.next_hops()[id].gateways().iter().map(|gateway| gateway.interface);
    let is_apart = |id| links(id).any(|link| primary.iter().all(|&used| links(used).all(|used| used != link)));
    let is_external = |c: &Candidate<'_>| c.peer.session.as_ref().is_some_and(|it| it.kind == PeerKind::External);
    let mut apart: Candidates<'a> = match others.len() {
        0 | 1 => Candidates::new(),
        _ => others.iter().filter(|c| is_apart(c.attr_set.next_hop) && is_external(c)).copied().collect(),
    };
    let best_of =
        |paths: &mut Candidates<'a>| best_path::best(paths, &routes.settings().decision).map(|c| c.attr_set.next_hop);
    let backup = match best_of(&mut others) {
        Some(id) if !apart.is_empty() && !is_apart(id) => best_of(&mut apart),
        backup => backup,
    };
    Plan::Group(GroupKey::Paths { primary, backup })
}
