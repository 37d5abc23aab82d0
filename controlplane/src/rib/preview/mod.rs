//! A dry run of a reload: finds the neighbours past a new prefix limit, and counts the routes that each neighbour would
//! gain and lose.
//!
//! It runs the new rules over the stored paths, a slice at a time, and keeps nothing that they make. A session that
//! would reset and come back is taken to bring the same routes.

mod limits;
mod trial;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;
use peregrine_common::Prefix;
use peregrine_common::api::controlplane::RouteChange;
use peregrine_common::api::reload::Reset;

use self::limits::AcceptedCounts;
use self::trial::Trial;
use super::decision::{Recursion, best_path};
use super::inbound::{Inbound, LocalRoute};
use super::outbound::Outbound;
use super::overrides::Overrides;
use super::settings::Settings;
use super::table::{HopKey, Local, Path, PeerId, PrefixId, Resolution, Routes};
use crate::peering::Forecast;

/// Paths and advertisements looked at in one go.
const SLICE: usize = 8192;

/// How much a preview finds out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Resets,
    ResetsAndRoutes,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Counts what would be accepted from the neighbours that may be past `max-accepted-prefixes`.
    Limits,
    /// Compares the table's entries.
    Table,
    /// Compares what is left of [`Preview::pending`].
    Rest,
    Done,
}

pub struct Preview {
    settings: Arc<Settings>,
    scope: Scope,
    stage: Stage,
    /// The next entry of the stage's walk.
    next: u32,
    /// The sessions that would end, by name.
    forecasts: BTreeMap<String, Forecast>,
    /// The neighbours that would be past a limit, also those whose routes are only kept for a restart.
    past_limit: BTreeSet<String>,
    accepted: AcceptedCounts,
    /// The next hops that would resolve differently.
    resolutions: HashMap<HopKey, Resolution>,
    /// The routes that we would originate. An aggregate joins them when the walk finds a route that contributes to it.
    local: BTreeMap<Prefix, Vec<(Local, LocalRoute)>>,
    /// Our own prefixes that have not been compared, by length. Aggregates wait here until all within them is known.
    pending: BTreeSet<(u8, Prefix)>,
    changes: BTreeMap<String, RouteChange>,
}

impl Preview {
    fn of(&mut self, name: &str) -> &mut RouteChange {
        let change = || RouteChange { neighbor: name.into(), ..RouteChange::default() };
        self.changes.entry(name.into()).or_insert_with(change)
    }

    /// The sessions that would end, and the neighbours whose routes would change.
    pub fn finish(self) -> (Vec<Reset>, Vec<RouteChange>) {
        (self.forecasts.into_values().map(|forecast| forecast.reset).collect(), self.changes.into_values().collect())
    }
}

/// The parts of the RIB that a preview works with. It interns attribute sets and next hops, and changes no path.
pub struct Workspace<'a> {
    pub routes: &'a mut Routes,
    pub recursion: &'a mut Recursion,
    pub inbound: &'a Inbound,
    pub outbound: &'a Outbound,
    pub overrides: &'a Overrides,
}

impl Workspace<'_> {
    /// `forecasts` are the sessions that `settings` would end, whatever their routes.
    pub fn begin(self, settings: Arc<Settings>, forecasts: Vec<Forecast>, scope: Scope) -> Preview {
        let mut preview = Preview {
            settings,
            scope,
            stage: Stage::Limits,
            next: 0,
            forecasts: forecasts.into_iter().map(|forecast| (forecast.reset.neighbor.clone(), forecast)).collect(),
            past_limit: BTreeSet::new(),
            accepted: AcceptedCounts::default(),
            resolutions: HashMap::default(),
            local: BTreeMap::new(),
            pending: BTreeSet::new(),
            changes: BTreeMap::new(),
        };
        let trial = Trial::new(self, &preview);
        trial.check_received(&mut preview);
        if scope == Scope::ResetsAndRoutes {
            preview.resolutions = trial.changed_resolutions();
            preview.local = trial.own_routes();
            let own =
                preview.local.keys().copied().chain(preview.settings.config.aggregates.iter().map(|it| it.prefix));
            preview.pending = own.map(|prefix| (prefix.length(), prefix)).collect();
        }
        preview
    }

    /// Does a slice, and says whether the preview is complete.
    pub fn advance(self, preview: &mut Preview) -> bool {
        let (stage, mut trial, mut work) = (preview.stage, Trial::new(self, preview), 0);
        if stage != Stage::Limits {
            trial.observe_conditions(preview);
        }
        // Each stage begins with a trial of its own, as the limits may have stopped neighbours.
        while preview.stage == stage && work < SLICE.max(trial.exports.len() * 64) {
            work += 1 + trial.step(preview);
        }
        preview.stage == Stage::Done
    }
}

impl Trial<'_> {
    /// Looks at one prefix or ends the stage, and returns about how much work that was.
    fn step(&mut self, preview: &mut Preview) -> usize {
        let id = PrefixId(preview.next);
        let in_table = (id.0 as usize) < self.rib.routes.table().reach();
        match preview.stage {
            Stage::Limits if in_table && !preview.accepted.is_empty() => {
                preview.next += 1;
                return self.count_accepted(preview, id);
            }
            Stage::Limits => {
                self.check_accepted(preview);
                (preview.stage, preview.next) =
                    (if preview.scope == Scope::Resets { Stage::Done } else { Stage::Table }, 0);
            }
            Stage::Table if in_table => {
                preview.next += 1;
                let prefix = self.rib.routes.table()[id].prefix;
                let mut is_aggregate = false;
                preview.settings.aggregates.covering(&prefix, |length, _| is_aggregate |= length == prefix.length());
                // A free entry holds no prefix.
                if !is_aggregate && self.rib.routes.table().find(&prefix) == Some(id) {
                    preview.pending.remove(&(prefix.length(), prefix));
                    return self.compare(preview, prefix);
                }
            }
            Stage::Table => preview.stage = Stage::Rest,
            Stage::Rest | Stage::Done => match preview.pending.pop_last() {
                Some((_, prefix)) => return self.compare(preview, prefix),
                None => preview.stage = Stage::Done,
            },
        }
        0
    }

    /// Counts what would change for one prefix, and returns about how much work that was.
    fn compare(&mut self, preview: &mut Preview, prefix: Prefix) -> usize {
        let new = self.paths(preview, &prefix);
        let routes = &*self.rib.routes;
        let id = routes.table().find(&prefix);
        let old = id.map_or(&[][..], |id| &routes.table()[id].paths[..]);
        let accepted = |paths: &[Path]| -> BTreeSet<(PeerId, u32)> {
            let received = paths.iter().filter(|path| !routes.peers().is_local(path.peer));
            received.filter(|path| path.verdict.accepted().is_some()).map(|path| (path.peer, path.path_id())).collect()
        };
        let (was, would_be) = (accepted(old), accepted(&new));
        was.difference(&would_be).for_each(|&(peer, _)| preview.of(&routes.peers()[peer].name).accepted_lost += 1);
        would_be.difference(&was).for_each(|&(peer, _)| preview.of(&routes.peers()[peer].name).accepted_gained += 1);

        let candidates = routes.candidates(&prefix, &new);
        for (_, member) in self.rib.outbound.members() {
            let was = id.is_some_and(|id| member.has(id));
            let export = self.exports.get(&member.peer());
            let would_be = export.is_some_and(|e| e.offers(routes, member.peer(), &prefix, candidates.clone()).is_ok());
            if was != would_be {
                let change = preview.of(member.name());
                *if would_be { &mut change.advertised_gained } else { &mut change.advertised_lost } += 1;
            }
        }

        let mut covering = Vec::new();
        preview.settings.aggregates.covering(&prefix, |length, _| covering.push(prefix.shortened(length)));
        covering.retain(|aggregate| *aggregate != prefix);
        let best = || best_path::best(&mut candidates.clone(), &preview.settings.decision);
        if !covering.is_empty() && best().is_some_and(|best| best.path.peer != Local::Aggregate.peer()) {
            covering.into_iter().for_each(|aggregate| trial::originate_aggregate(preview, aggregate));
        }
        old.len() + self.exports.len()
    }
}
