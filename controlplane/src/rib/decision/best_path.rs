//! The decision process: RFC 4271 section 9.1.2.2, with RFC 4456 section 9 and RFC 5065 section 5.3.
//!
//! It eliminates from the whole set and never compares paths in pairs. MED is no total order, so only this way
//! does the order of arrival not matter.

use std::net::IpAddr;

use peregrine_common::Asn;

use crate::rib::settings::DecisionOptions;
use crate::rib::table::{Candidate, Candidates, mark, rank};
use crate::wire::attrs::code;

/// The steps of the decision, in order. Each is named for what the winner had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Our own routes come first and long-lived stale ones last.
    Class,
    LocalPref,
    PathLength,
    Origin,
    Med,
    External,
    InteriorCost,
    RouterId,
    ClusterList,
    Address,
    PathId,
}

impl Step {
    pub fn name(self) -> &'static str {
        match self {
            Step::Class => "route class",
            Step::LocalPref => "local preference",
            Step::PathLength => "AS path length",
            Step::Origin => "origin",
            Step::Med => "MED",
            Step::External => "eBGP over iBGP",
            Step::InteriorCost => "IGP metric",
            Step::RouterId => "router id",
            Step::ClusterList => "cluster list length",
            Step::Address => "neighbor address",
            Step::PathId => "path id",
        }
    }
}

impl Candidate<'_> {
    pub fn is(&self, other: &Candidate<'_>) -> bool {
        std::ptr::eq(self.path, other.path)
    }

    /// The last four steps, which only break ties.
    #[inline]
    pub fn tie_break(&self) -> (u32, usize, IpAddr, u32) {
        let (mut id, mut clusters) = (self.peer.router_id.to_bits(), 0);
        if self.attr_set.tags.has(mark::INTERNAL | mark::CONFEDERATION) {
            let attrs = self.attr_set.attrs();
            id = attrs.number(code::ORIGINATOR_ID).unwrap_or(id);
            clusters = attrs.list::<4>(code::CLUSTER_LIST).len();
        }
        (id, clusters, self.peer.address, self.path.path_id())
    }
}

/// Keeps the candidates with the least `key`.
#[inline]
fn keep_least<'a, K: Ord + Copy>(
    candidates: &mut Candidates<'a>,
    key: impl Fn(&Candidate<'a>) -> K,
    mut lose: impl FnMut(&Candidate<'a>, K, K),
) {
    if candidates.len() < 2 {
        return;
    }
    let first = key(&candidates[0]);
    if candidates[1..].iter().all(|candidate| key(candidate) == first) {
        return;
    }
    let least = candidates.iter().map(&key).fold(first, K::min);
    candidates.retain(|candidate| {
        let own = key(candidate);
        if own != least {
            lose(candidate, own, least);
        }
        own == least
    });
}

/// Returns the best path, and leaves in `candidates` those that lost to it only on a tie-break, with itself.
#[inline]
pub fn decide<'a>(
    candidates: &mut Candidates<'a>,
    options: &DecisionOptions,
    mut lost: impl FnMut(&Candidate<'a>, Step),
) -> Option<Candidate<'a>> {
    // Degree of preference, then (a) path length and (b) origin.
    keep_least(
        candidates,
        |c| c.attr_set.rank(),
        |c, own, least| {
            let step = match (own ^ least).ilog2() {
                rank::CLASS.. => Step::Class,
                rank::LOCAL_PREF.. => Step::LocalPref,
                rank::HOPS.. => Step::PathLength,
                _ => Step::Origin,
            };
            lost(c, step);
        },
    );
    if candidates.len() < 2 {
        return candidates.first().copied();
    }

    // (c) MED, among the routes of each neighbouring AS.
    if candidates.iter().any(|c| c.attr_set.med() != candidates[0].attr_set.med()) {
        let group = |c: &Candidate<'_>| if options.always_compare_med { Asn(0) } else { c.attr_set.neighbor_as() };
        candidates.sort_unstable_by_key(|c| (group(c), c.attr_set.med()));
        let mut lowest = None;
        candidates.retain(|c| match lowest {
            Some((asn, med)) if asn == group(c) && med < c.attr_set.med() => {
                lost(c, Step::Med);
                false
            }
            _ => {
                lowest = Some((group(c), c.attr_set.med()));
                true
            }
        });
    }

    // (d) External routes, then (e) interior cost.
    keep_least(
        candidates,
        |c| c.attr_set.tags.has(mark::INTERNAL | mark::CONFEDERATION),
        |c, _, _| lost(c, Step::External),
    );
    keep_least(candidates, |c| c.metric, |c, _, _| lost(c, Step::InteriorCost));

    // (f) BGP identifier, cluster list length, then (g) address.
    let best = *candidates.iter().min_by_key(|c| (c.tie_break(), c.path.peer))?;
    for candidate in candidates.iter().filter(|c| !c.is(&best)) {
        let (own, least) = (candidate.tie_break(), best.tie_break());
        let differs = [own.0 != least.0, own.1 != least.1, own.2 != least.2];
        let steps = [Step::RouterId, Step::ClusterList, Step::Address];
        lost(candidate, differs.iter().position(|&d| d).map_or(Step::PathId, |at| steps[at]));
    }
    Some(best)
}

/// [`decide`], for those who need no reasons.
#[inline]
pub fn best<'a>(candidates: &mut Candidates<'a>, options: &DecisionOptions) -> Option<Candidate<'a>> {
    decide(candidates, options, |_, _| {})
}

/// Narrows what [`decide`] left to the paths that share the traffic, best first.
pub fn multipath<'a>(equal: &mut Candidates<'a>, best: &Candidate<'a>, options: &DecisionOptions) {
    equal.retain(|c| c.is(best) || options.multipath_any_as || c.attr_set.neighbor_as() == best.attr_set.neighbor_as());
    equal.retain(|c| c.is(best) || !c.attr_set.tags.has(mark::BLACKHOLE));
    equal.sort_unstable_by_key(|c| (c.tie_break(), c.path.peer));
    equal.truncate(options.multipath.max(1).into());
}
