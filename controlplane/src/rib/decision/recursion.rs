//! Keeps the resolutions of next hops and static routes up to date with what they resolve through.

use std::collections::BTreeSet;

use foldhash::HashMap;
use peregrine_common::Prefix;
use peregrine_common::configuration::Discard;
use peregrine_common::problems::{self, Problem};
use tracing::warn;

use super::resolve::Resolver;
use super::shares::Shares;
use crate::rib::fib::{Fib, GroupKey, Plan};
use crate::rib::log_limit::LogLimit;
use crate::rib::table::{FibRoute, Holds, NextHopId, PeerId, PrefixId, Reach, Routes, Table, Task, touched};

pub struct Recursion {
    /// Something that next hops resolve through has changed.
    due: bool,
    /// The addresses that a BGP route might resolve, as host prefixes.
    watched: BTreeSet<Prefix>,
    /// What the FIB does for each static route that is usable.
    statics: HashMap<PrefixId, Plan>,
    /// The entries of `statics`, which may have no path.
    static_entries: Holds,
    /// The entries of the static routes that do not resolve, which are kept for `explain`.
    unresolved_statics: Holds,
    shares: Shares,
    log_limit: LogLimit,
    /// The static routes that resolve, but whose traffic the kernel could not forward.
    undeliverable_statics: Vec<Prefix>,
    /// Whether any next hop has left by a device that is not a port.
    pub(super) hands_over: bool,
}

impl Recursion {
    pub(super) fn new(table: &Table) -> Recursion {
        Recursion {
            due: false,
            watched: BTreeSet::new(),
            statics: HashMap::default(),
            static_entries: table.holds(),
            unresolved_statics: table.holds(),
            shares: Shares::default(),
            log_limit: LogLimit::default(),
            undeliverable_statics: Vec::new(),
            hands_over: false,
        }
    }

    /// Has everything resolved again, since the host or the settings have changed.
    pub fn invalidate(&mut self) {
        self.due = true;
    }

    /// Whether [`Recursion::resolve`] has anything to do.
    pub fn has_work(&self, routes: &Routes) -> bool {
        self.due || routes.next_hops().has_unresolved() || self.shares.is_due(routes)
    }

    /// The entries of the static routes that resolve.
    pub fn usable_statics(&self) -> &Holds {
        &self.static_entries
    }

    pub fn undeliverable_statics(&self) -> &[Prefix] {
        &self.undeliverable_statics
    }

    #[inline]
    pub(super) fn static_plan(&self, id: PrefixId) -> Option<Plan> {
        if self.statics.is_empty() { None } else { self.statics.get(&id).cloned() }
    }

    #[inline]
    pub(super) fn paths_changed(&mut self, prefix: &Prefix) {
        if !self.watched.is_empty() {
            self.due |= self.watched.range(prefix..).next().is_some_and(|address| prefix.covers(address));
        }
    }

    /// Resolves the new next hops, or everything if that is due. Says whether the usable static routes have changed.
    pub fn resolve(&mut self, routes: &mut Routes, fib: &mut Fib) -> bool {
        let statics_changed = self.resolve_what_is_due(routes, fib);
        if self.shares.is_due(routes) {
            self.shares.update(routes);
        }
        statics_changed
    }

    /// Tells the operator of the static routes and next hops that are not in the FIB.
    pub fn report_problems(&self, routes: &Routes) {
        let unresolved = self.unresolved_statics.entries();
        let statics = unresolved.iter().map(|id| {
            let prefix = routes.table()[id].prefix;
            Problem::warning(
                "static-route-unresolved",
                prefix.to_string(),
                "the static route has no gateway that resolves",
            )
            .with_fix(format!("run `peregrine explain {prefix}`, and correct its `via` or `interface`"))
        });
        problems::replace("static-route-unresolved", statics);
        let neighbors = self.shares.over().iter().map(|(&peer, count)| {
            let message = format!("the FIB has no room for {count} of its next hops, so their routes are not used");
            Problem::warning("too-many-next-hops", &routes.peers()[peer].name, message)
                .with_fix("reject those routes, or set their next hop, in the import policy")
        });
        problems::replace("too-many-next-hops", neighbors);
    }

    fn resolve_what_is_due(&mut self, routes: &mut Routes, fib: &mut Fib) -> bool {
        // Past this, most of the watched addresses are of next hops that have gone.
        let watch_limit = 2 * routes.next_hops().len() + 64 * routes.settings().statics.len() + 1024;
        if !std::mem::take(&mut self.due) && self.watched.len() <= watch_limit {
            self.resolve_new(routes);
            return false;
        }
        let new = routes.next_hops_mut().take_unresolved();
        let alive: Vec<NextHopId> = routes.next_hops().iter().filter(|(_, hop)| hop.alive).map(|(id, _)| id).collect();
        self.watched.clear();
        let statics_changed = self.resolve_statics(routes);
        let mut undecided = BTreeSet::new();
        for id in alive {
            // Even if only its gateways moved, another path may now make the better backup.
            undecided.extend(self.resolve_one(routes, id).filter(|_| !new.contains(&id)));
        }
        if !undecided.is_empty() {
            fib.refresh_groups(routes);
        }
        undecided.into_iter().for_each(|peer| routes.schedule_for_peer(Task::Redecide, peer));
        statics_changed
    }

    /// Resolves only the next hops that are new.
    pub fn resolve_new(&mut self, routes: &mut Routes) {
        for id in routes.next_hops_mut().take_unresolved() {
            self.resolve_one(routes, id);
        }
    }

    /// Resolves a next hop, and returns its peer if the outcome has changed.
    pub fn resolve_one(&mut self, routes: &mut Routes, id: NextHopId) -> Option<PeerId> {
        let hop = &routes.next_hops()[id];
        let key = hop.key?;
        let resolution = Resolver::new(routes).next_hop(&key);
        self.hands_over |= resolution.handed_over;
        if resolution.recursive {
            self.watched.insert(Prefix::host(key.next_hop.address));
        }
        let changed = hop.resolution != resolution;
        if let Some(why) = resolution.failure.filter(|_| changed && resolution.invalid)
            && self.log_limit.allows(routes.now())
        {
            let (name, address) = (&routes.peers()[key.peer].name, key.next_hop.address);
            warn!("neighbor {name}: the next hop {address} {why}, so no route is forwarded by it");
        }
        routes.next_hops_mut().set_resolution(id, resolution);
        changed.then_some(key.peer)
    }

    /// Resolves the static routes, and says whether any outcome has changed.
    fn resolve_statics(&mut self, routes: &mut Routes) -> bool {
        let (mut plans, mut unresolved) = (Vec::new(), Vec::new());
        self.undeliverable_statics.clear();
        for route in routes.settings().statics.values() {
            self.watched.extend(route.via.iter().map(|&via| Prefix::host(via)));
            let outcome = match Resolver::new(routes).static_reach(route) {
                _ if route.discard == Some(Discard::Unreachable) => Plan::Fixed(FibRoute::STATIC_UNREACHABLE),
                Reach::Blackhole => Plan::Fixed(FibRoute::STATIC_BLACKHOLE),
                Reach::Gateways(gateways) if routes.obstacle(&route.prefix, &gateways).is_some() => {
                    self.undeliverable_statics.push(route.prefix);
                    // A shorter route must not send in the clear what was to be encrypted.
                    if routes.encrypts(&gateways) { Plan::Fixed(FibRoute::UNREACHABLE) } else { continue }
                }
                Reach::Gateways(gateways) => Plan::Group(GroupKey::Static(gateways)),
                Reach::None | Reach::Local => {
                    unresolved.push(route.prefix);
                    continue;
                }
            };
            plans.push((route.prefix, outcome));
        }
        let table = routes.table_mut();
        self.unresolved_statics = table.holds();
        for prefix in unresolved {
            let id = table.entry_for(&prefix);
            table.retire_if_empty(id);
            self.unresolved_statics.insert(id);
        }
        let usable: HashMap<_, _> =
            plans.into_iter().map(|(prefix, outcome)| (table.entry_for(&prefix), outcome)).collect();
        let before = std::mem::replace(&mut self.statics, usable);
        if before == self.statics {
            return false;
        }
        before.keys().for_each(|&id| self.static_entries.remove(id));
        let delivered = self.statics.iter().filter(|(_, plan)| **plan != Plan::Fixed(FibRoute::UNREACHABLE));
        delivered.for_each(|(&id, _)| self.static_entries.insert(id));
        before.keys().chain(self.statics.keys()).for_each(|&id| table.touch(id, touched::DECIDE));
        true
    }
}
