//! Loc-RIB: decides each touched entry, and passes on what follows from that.

use std::collections::BTreeSet;

use foldhash::HashMap;
use peregrine_common::Prefix;
use peregrine_common::configuration::Discard;

use super::Rib;
use super::decision::{self, Candidate, Candidates};
use super::fib::FibRoute;
use super::groups::Key;
use super::jobs::Task;
use super::next_hop::Reach;
use super::peer::Local;
use super::resolve::Resolver;
use super::routes::Routes;
use super::slab::{NextHopId, PrefixId};
use super::store::mark;
use super::table::{Entry, touched};

/// What the FIB is to do with a prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Plan {
    Fixed(FibRoute),
    Group(Key),
}

#[derive(Default)]
pub struct Recursion {
    /// Something that next hops resolve through has changed.
    pub due: bool,
    /// The addresses that a BGP route might resolve, as host prefixes.
    watched: BTreeSet<Prefix>,
    /// The static routes that are usable.
    pub statics: HashMap<PrefixId, Plan>,
}

/// Those of `set` that `prefix` covers.
fn covered<'a>(set: &'a BTreeSet<Prefix>, prefix: &'a Prefix) -> impl Iterator<Item = &'a Prefix> {
    set.range(prefix..).take_while(|inner| prefix.covers(inner))
}

impl Routes {
    /// `equal` is what the decision left.
    fn plan<'a>(&'a self, entry: &'a Entry, best: &Candidate<'a>, equal: &mut Candidates<'a>) -> Plan {
        let forwards = |c: &Candidate<'_>| {
            !c.record.tags.has(mark::BLACKHOLE) && !self.hops[c.record.next_hop].gateways().is_empty()
        };
        if !forwards(best) {
            let only_advertised = matches!(self.hops[best.record.next_hop].resolution.reach, Reach::Local);
            return Plan::Fixed(match (only_advertised, best.path.peer == Local::Aggregate.peer()) {
                (false, _) => FibRoute::BLACKHOLE,
                // RFC 4632 section 5.1: what matches only the aggregate must not follow a default route.
                (true, true) => FibRoute::UNREACHABLE,
                (true, false) => FibRoute::NONE,
            });
        }
        let mut primary = smallvec::smallvec![best.record.next_hop];
        if entry.paths.len() == 1 {
            return Plan::Group(Key::Paths { primary, backup: None });
        }
        if self.options.multipath > 1 && equal.len() > 1 {
            equal.retain(|c| forwards(c));
            decision::multipath(equal, best, &self.options);
            primary = equal.iter().map(|c| c.record.next_hop).collect();
            primary.sort_unstable();
            primary.dedup();
        }

        // The backup is the best path that leaves by other gateways, from another neighbour if there is one.
        let same_way = |c: &Candidate<'_>| {
            primary.iter().any(|&id: &NextHopId| self.hops[id].gateways() == self.hops[c.record.next_hop].gateways())
        };
        let mut others = self.candidates(&entry.prefix, &entry.paths);
        others.retain(|c| forwards(c) && !same_way(c));
        if others.iter().any(|c| c.path.peer != best.path.peer) {
            others.retain(|c| c.path.peer != best.path.peer);
        }
        let backup = decision::best(&mut others, &self.options).map(|c| c.record.next_hop);
        Plan::Group(Key::Paths { primary, backup })
    }
}

impl Rib {
    /// Decides every touched entry, queues the changes for those who follow the table, and frees what fell idle.
    pub(super) fn settle(&mut self) {
        self.crowded.begin(&mut self.routes, self.now);
        loop {
            self.review_aggregates();
            while self.recursion.due || !self.routes.hops.fresh.is_empty() {
                self.resolve_next_hops();
            }
            if self.routes.table.touched.is_empty() {
                break;
            }
            let every_path = self.outbound.wants_every_path();
            let mut touched = std::mem::take(&mut self.routes.table.touched);
            for id in touched.drain(..) {
                if !self.crowded.holds_back(&mut self.routes, id) {
                    self.select(id, every_path);
                }
            }
            self.routes.table.touched = touched;
        }
        self.crowded.end(self.now);
        self.routes.store.collect(&mut self.routes.hops);
        self.routes.hops.collect();
        if !self.outbound.best_changed.is_empty() || !self.outbound.any_changed.is_empty() {
            self.watchers.notice(&self.outbound.best_changed);
            self.outbound.distribute();
        }
    }

    #[inline]
    fn select(&mut self, id: PrefixId, every_path: bool) {
        let why = std::mem::take(&mut self.routes.table.entries[id].touched);
        if why & touched::LOST != 0 {
            self.hijacks.review(&mut self.routes.table, &self.routes.store, id);
        }
        if why & touched::DECIDE != 0 {
            self.decide(id);
        }
        if every_path {
            self.outbound.any_changed.insert(id);
        }
        let table = &mut self.routes.table;
        let entry = &table.entries[id];
        if entry.is_empty() {
            table.empty.insert(id);
        }
        if why & touched::CHANGED != 0 && !(self.recursion.watched.is_empty() && self.blackholes.is_empty()) {
            self.recursion.due |= covered(&self.recursion.watched, &entry.prefix).next().is_some();
            let requests = covered(&self.blackholes, &entry.prefix).filter(|&request| *request != entry.prefix);
            requests
                .filter_map(|request| table.find(request))
                .for_each(|id| self.jobs.add_one(Task::Reimport(None), id));
        }
    }

    #[inline]
    fn decide(&mut self, id: PrefixId) {
        let routes = &self.routes;
        let entry = &routes.table.entries[id];
        let mut candidates = Candidates::new();
        let winner = match &entry.paths[..] {
            [only] => routes.candidate(&entry.prefix, only),
            paths => {
                candidates.extend(paths.iter().filter_map(|path| routes.candidate(&entry.prefix, path)));
                decision::best(&mut candidates, &routes.options)
            }
        };
        let best = winner.map(|winner| (winner.path.peer, winner.attrs));
        let plan = match (routes.forwards, winner) {
            (false, _) => None,
            _ if !self.recursion.statics.is_empty() && self.recursion.statics.contains_key(&id) => {
                self.recursion.statics.get(&id).cloned()
            }
            (true, winner) => winner.map(|winner| routes.plan(entry, &winner, &mut candidates)),
        };
        drop(candidates);

        let entry = &mut self.routes.table.entries[id];
        if plan.is_some() || entry.fib != FibRoute::NONE {
            self.fib.set(id, &mut entry.fib, plan, &mut self.routes.hops);
        }
        let before = entry.best();
        if before != best {
            entry.set_best(best);
            self.outbound.best_changed.insert(id);
            self.counters.route_changes += 1;
            let prefixes = &mut self.counters.prefixes[entry.prefix.family()];
            *prefixes = *prefixes + u64::from(best.is_some()) - u64::from(before.is_some());
            if !self.settings.aggregates.is_empty() {
                self.settings.aggregates.covering(&entry.prefix, |_, at| _ = self.doubtful_aggregates.insert(at));
            }
        }
    }

    /// Resolves the new next hops, or all of them if that is due.
    pub(super) fn resolve_next_hops(&mut self) {
        let all = std::mem::take(&mut self.recursion.due) || self.recursion.watched.len() > self.watch_limit();
        let fresh: BTreeSet<NextHopId> = self.routes.hops.fresh.drain(..).collect();
        let mut ids: Vec<NextHopId> = fresh.iter().copied().collect();
        if all {
            ids = self.routes.hops.iter().filter(|(_, hop)| hop.alive).map(|(id, _)| id).collect();
            self.recursion.watched.clear();
            self.resolve_statics();
        }
        let mut undecided = BTreeSet::new();
        for id in ids {
            let hop = &self.routes.hops[id];
            let Some(key) = hop.key else { continue };
            let (old, new) = (&hop.resolution, Resolver::new(&self.routes).next_hop(&key));
            if new.recursive {
                self.recursion.watched.insert(Prefix::host(key.next_hop.address));
            }
            // Even if only its gateways moved, another path may now make the better backup.
            if *old != new && !fresh.contains(&id) {
                undecided.insert(key.peer);
            }
            self.routes.hops.set_resolution(id, new);
        }
        if !undecided.is_empty() {
            self.fib.refresh_groups(&self.routes.table, &self.routes.hops);
        }
        for peer in undecided {
            self.jobs.add(Task::Redecide, &self.routes.peers[peer].prefixes);
        }
    }

    /// Past this, most of the watched addresses are of next hops that have gone.
    fn watch_limit(&self) -> usize {
        2 * self.routes.hops.len() + 64 * self.routes.statics.len() + 1024
    }

    fn resolve_statics(&mut self) {
        let mut plans = Vec::new();
        for route in self.routes.statics.values() {
            self.recursion.watched.extend(route.via.iter().map(|&via| Prefix::host(via)));
            let plan = match Resolver::new(&self.routes).static_reach(route) {
                _ if route.discard == Some(Discard::Unreachable) => Plan::Fixed(FibRoute::STATIC_UNREACHABLE),
                Reach::Blackhole => Plan::Fixed(FibRoute::STATIC_BLACKHOLE),
                Reach::Gateways(gateways) => Plan::Group(Key::Static(gateways)),
                Reach::None | Reach::Local => continue,
            };
            plans.push((route.prefix, plan));
        }
        let table = &mut self.routes.table;
        let usable: HashMap<_, _> = plans.into_iter().map(|(prefix, plan)| (table.entry_for(&prefix), plan)).collect();
        let before = std::mem::replace(&mut self.recursion.statics, usable);
        if before != self.recursion.statics {
            before.keys().chain(self.recursion.statics.keys()).for_each(|&id| table.touch(id, touched::DECIDE));
            self.originate(Local::Static);
        }
    }
}
