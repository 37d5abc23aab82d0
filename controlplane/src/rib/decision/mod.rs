//! Loc-RIB: which path of each prefix is best, and where its next hop leads.
//!
//! This folder owns the state of recursive resolution, and knows which aggregates a change of best path concerns.

pub mod best_path;
mod forwarding;
mod recursion;
mod resolve;
mod shares;
mod throttle;

use std::collections::BTreeSet;
use std::time::Instant;

use peregrine_common::{PerFamily, Prefix};

pub use self::best_path::Step;
use self::forwarding::plan;
pub use self::recursion::Recursion;
pub use self::resolve::Resolver;
use self::throttle::DecisionThrottle;
use crate::rib::fib::{Fib, Plan};
use crate::rib::settings::Settings;
use crate::rib::table::{Candidate, Candidates, Entry, FibRoute, Path, PrefixId, Routes, Table, touched};

pub struct Decision {
    recursion: Recursion,
    throttle: DecisionThrottle,
    /// The places in the configuration of the aggregates that may have gained their first route or lost their last.
    doubtful_aggregates: BTreeSet<u32>,
    prefixes: PerFamily<u64>,
    route_changes: u64,
}

impl Decision {
    pub fn new(table: &Table) -> Decision {
        Decision {
            recursion: Recursion::new(table),
            throttle: DecisionThrottle::default(),
            doubtful_aggregates: BTreeSet::new(),
            prefixes: PerFamily::default(),
            route_changes: 0,
        }
    }

    /// How many prefixes have a best path.
    pub fn prefixes(&self) -> PerFamily<u64> {
        self.prefixes
    }

    /// How many times a best path has changed.
    pub fn route_changes(&self) -> u64 {
        self.route_changes
    }

    pub fn recursion(&self) -> &Recursion {
        &self.recursion
    }

    pub fn recursion_mut(&mut self) -> &mut Recursion {
        &mut self.recursion
    }

    pub fn throttle_mut(&mut self) -> &mut DecisionThrottle {
        &mut self.throttle
    }

    /// When the decisions that the throttle holds back will run, if it holds any.
    pub fn deadline(&self) -> Option<Instant> {
        self.throttle.deadline()
    }

    /// Follows a change of the settings.
    pub fn reconfigure(&mut self) {
        self.recursion.invalidate();
        self.doubtful_aggregates.clear();
    }

    /// The next aggregate that may have gained its first route or lost its last.
    pub fn next_doubtful_aggregate(&mut self, settings: &Settings) -> Option<Prefix> {
        self.doubtful_aggregates.pop_first().map(|at| settings.config.aggregates[at as usize].prefix)
    }

    /// Brings a touched entry up to date, and says whether its best path changed. `why` holds bits of [`touched`].
    #[inline]
    pub fn update(&mut self, routes: &mut Routes, fib: &mut Fib, id: PrefixId, why: u8) -> bool {
        if why & touched::CHANGED != 0 {
            self.recursion.paths_changed(&routes.table()[id].prefix);
        }
        why & touched::DECIDE != 0 && self.decide(routes, fib, id)
    }

    #[inline]
    fn decide(&mut self, routes: &mut Routes, fib: &mut Fib, id: PrefixId) -> bool {
        let entry = &routes.table()[id];
        let mut candidates = Candidates::new();
        let winner = choose(routes, entry, &mut candidates);
        let (before, best) = (entry.best_attrs(), winner.map(|winner| winner.attrs));
        let fib_plan = match routes.forwards() && !routes.is_within_local_network(&entry.prefix) {
            false => None,
            true => self.recursion.static_plan(id).or_else(|| match &winner {
                Some(winner) => Some(plan(routes, entry, winner, &mut candidates)),
                None => (self.recursion.hands_over && routes.must_not_leak(entry))
                    .then_some(Plan::Fixed(FibRoute::UNREACHABLE)),
            }),
        };
        drop(candidates);

        if fib_plan.is_some() || entry.is_in_fib() {
            fib.set(routes, id, fib_plan);
        }
        if before == best {
            return false;
        }
        routes.table_mut().set_best(id, best);
        // The neighbour may have changed only what import removes.
        if before.zip(best).is_some_and(|(old, new)| routes.attr_sets()[old].is_imported_like(&routes.attr_sets()[new]))
        {
            return false;
        }
        let (prefix, aggregates) = (&routes.table()[id].prefix, &routes.settings().aggregates);
        self.route_changes += 1;
        let prefixes = &mut self.prefixes[prefix.family()];
        *prefixes = *prefixes + u64::from(best.is_some()) - u64::from(before.is_some());
        if !aggregates.is_empty() {
            aggregates.covering(prefix, |_, at| _ = self.doubtful_aggregates.insert(at));
        }
        true
    }
}

/// An entry's best path. If there are others that lost to it only on a tie-break, `equal` gets them and it.
#[inline(always)]
fn choose<'a>(routes: &'a Routes, entry: &'a Entry, equal: &mut Candidates<'a>) -> Option<Candidate<'a>> {
    let rank = |path: &Path| path.verdict.accepted().map_or(u64::MAX, |attrs| routes.attr_sets()[attrs].rank());
    let (mut leader, others) = entry.paths.split_first()?;
    if others.is_empty() {
        return routes.candidate(&entry.prefix, leader);
    }
    // Most paths lose on their rank, and their next hops need not be looked at.
    let (mut least, mut tied) = (rank(leader), false);
    for (at, path) in others.iter().enumerate() {
        // The sets of a prefix with thousands of paths have left the cache.
        if let Some(later) = others.get(at + 16) {
            routes.attr_sets().warm_set(later.verdict.attrs());
        }
        let rank = rank(path);
        tied = rank == least || tied && rank > least;
        (leader, least) = if rank < least { (path, rank) } else { (leader, least) };
    }
    if tied {
        for path in entry.paths.iter().filter(|path| rank(path) == least) {
            if let Some(candidate) = routes.candidate(&entry.prefix, path) {
                equal.push(candidate);
            }
        }
    } else if let Some(winner) = routes.candidate(&entry.prefix, leader) {
        return Some(winner);
    }
    if equal.is_empty() {
        *equal = routes.candidates(&entry.prefix, &entry.paths);
    }
    best_path::best(equal, &routes.settings().decision)
}
