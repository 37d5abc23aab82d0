//! The routing information base.
//!
//! One thread owns it and works in rounds of a few milliseconds, between which it answers queries. The folders show a
//! route's way, and each owns its state:
//!
//! ```text
//! UPDATEs ─▶ inbound ─▶ decision ─┬─▶ fib ──────▶ dataplane, kernel
//!               │          │      ├─▶ outbound ─▶ neighbours
//!               ▼          ▼      └─▶ monitor ──▶ BMP, MRT, `watch`
//!             table: what is known ───▶ query ──▶ `show`, `explain`, metrics
//! ```
//!
//! FlowSpec rules have a table of their own, in `flowspec`.
//!
//! No folder knows of [`Rib`], which only says in what order they are called: here for a round, in `sessions` for what
//! neighbours do, and in `reconfigure` for what the operator and the host do. Other threads have a [`Handle`].
//!
//! Nothing walks the whole table in one go. What would is a job, done a slice at a time.

mod activity;
mod decision;
mod fib;
mod flowspec;
mod handle;
mod inbound;
mod log_limit;
mod martians;
mod monitor;
mod outbound;
mod overrides;
mod preview;
mod query;
mod reconfigure;
mod restart;
mod sessions;
mod settings;
pub mod simulation;
mod table;
mod thread;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use peregrine_common::linux::Host;
use tokio::sync::OwnedSemaphorePermit;

use self::activity::Activity;
use self::decision::Decision;
use self::fib::Fib;
use self::flowspec::Flowspec;
pub use self::flowspec::RuleStats;
pub use self::handle::Handle;
use self::inbound::{Batch, Inbound, Origination};
use self::monitor::{Collectors, Watchers};
use self::outbound::Outbound;
use self::overrides::Overrides;
pub use self::preview::Scope;
use self::preview::Workspace;
pub use self::query::CONFLICTS;
use self::query::RibView;
pub use self::query::{Listing, Stats};
use self::restart::GracefulRestart;
pub use self::restart::RestartState;
pub use self::settings::Settings;
use self::table::{Local, PeerId, PrefixId, Routes, Task, touched};
use crate::link::SessionId;
use crate::rpki;
use crate::wire::flowspec::RuleUpdate;

/// Prefixes received in one round.
const ROUND: usize = 16_384;

/// Input that waits its turn, so that queries and failures need not wait behind it.
enum Backlog {
    Updates(SessionId, Arc<Batch>, Option<OwnedSemaphorePermit>),
    Rules(SessionId, Vec<RuleUpdate>, Option<OwnedSemaphorePermit>),
    Rpki(rpki::Change),
}

struct Rib {
    routes: Routes,
    inbound: Inbound,
    decision: Decision,
    fib: Fib,
    outbound: Outbound,
    flowspec: Flowspec,
    watchers: Watchers,
    collectors: Collectors,
    restart: GracefulRestart,
    overrides: Overrides,
    activity: Activity,
    /// The peer of each established session.
    sessions: HashMap<SessionId, PeerId>,
    backlog: VecDeque<Backlog>,
}

impl Rib {
    /// `state` is what the previous process left, if this is a restart.
    fn new(settings: Arc<Settings>, host: Arc<Host>, state: Option<RestartState>, now: Instant) -> Rib {
        let routes = Routes::new(settings.clone(), host, now);
        let mut rib = Rib {
            inbound: Inbound::new(&settings.config),
            decision: Decision::new(routes.table()),
            routes,
            fib: Fib::default(),
            outbound: Outbound::default(),
            flowspec: Flowspec::new(),
            watchers: Watchers::default(),
            collectors: Collectors::default(),
            restart: GracefulRestart::new(&settings.config, state.as_ref(), now),
            overrides: state.map(|state| state.overrides).unwrap_or_default(),
            activity: Activity::default(),
            sessions: HashMap::default(),
            backlog: VecDeque::new(),
        };
        rib.reconfigure(settings);
        rib
    }

    fn view(&self) -> RibView<'_> {
        let Rib { routes, inbound, decision, fib, outbound, flowspec, restart, overrides, activity, .. } = self;
        let has_backlog = !self.backlog.is_empty();
        RibView { routes, inbound, decision, fib, outbound, flowspec, restart, overrides, activity, has_backlog }
    }

    fn preview(&mut self) -> Workspace<'_> {
        let Rib { routes, inbound, decision, outbound, overrides, .. } = self;
        Workspace { routes, recursion: decision.recursion_mut(), inbound, outbound, overrides }
    }

    fn rpki_changed(&mut self, change: rpki::Change) {
        self.backlog.push_back(Backlog::Rpki(change));
    }

    /// Does one round, and says whether another could do more at once.
    fn work(&mut self) -> bool {
        self.run_job();
        let mut done = 0;
        while done < ROUND
            && let Some(next) = self.backlog.pop_front()
        {
            done += self.take_in(next);
        }
        self.run_decisions();
        if !self.routes.jobs().affect_routes() {
            self.restart.all_decided();
        }
        let fib_busy = self.write_fib();
        let sending = self.restart.may_advertise() && self.outbound.send(&self.routes);
        let rules_busy = self.flowspec.work(&mut self.routes, &self.restart);
        let busy = fib_busy || sending || rules_busy || !self.backlog.is_empty() || !self.routes.jobs().is_empty();
        self.activity.note_round(self.routes.now(), busy, self.decision.route_changes());
        busy
    }

    /// Takes in one piece of the backlog, and returns about how many prefixes' worth of work that was.
    fn take_in(&mut self, input: Backlog) -> usize {
        match input {
            Backlog::Updates(session, batch, _credit) => {
                if let Some(&peer) = self.sessions.get(&session) {
                    self.receive(peer, &batch);
                }
                batch.updates.nlri.len() + batch.updates.items.len()
            }
            Backlog::Rules(session, updates, _credit) => {
                if let Some(&peer) = self.sessions.get(&session) {
                    self.receive_rules(peer, updates);
                }
                ROUND / 4
            }
            Backlog::Rpki(change) => {
                if self.inbound.apply_rpki(&mut self.routes, change) {
                    self.outbound.revalidate(&self.routes.table().everything());
                }
                self.fib.rpki_changed(self.routes.table());
                self.restart.note_rpki_change(self.routes.now());
                ROUND
            }
        }
    }

    /// Does a slice of the next job.
    fn run_job(&mut self) {
        let Some(slice) = self.routes.next_slice() else { return };
        let routes = &mut self.routes;
        match slice.task {
            Task::Purge(peer) => {
                self.inbound.purge(routes, peer, &slice);
                if slice.is_last {
                    // The peer's number may be given out again only once no entry names it as best.
                    self.decision.throttle_mut().release(routes);
                    self.run_decisions();
                    self.routes.peers_mut().remove(peer);
                    self.inbound.forget(peer);
                }
            }
            Task::Sweep(peer, family, epoch) if family.as_flowspec().is_some() => {
                self.flowspec.sweep(routes, peer, family, epoch);
            }
            Task::Sweep(peer, family, epoch) => self.inbound.sweep(routes, peer, family, epoch, &slice),
            Task::Reimport(peer) => self.inbound.reimport(routes, peer, &slice),
            Task::Revalidate => {
                self.outbound.revalidate(&self.inbound.revalidate(routes, &slice));
                self.outbound.revalidate_origins(&slice.words);
            }
            Task::RecheckPaths => self.outbound.revalidate(&self.inbound.recheck_paths(routes, &slice)),
            Task::Redecide => slice.ids().for_each(|id| routes.table_mut().touch(id, touched::DECIDE)),
            Task::Free => {
                self.run_decisions();
                self.routes.table_mut().free(&slice.words);
            }
        }
        if slice.is_last {
            self.enforce_accepted_limits();
        }
    }

    /// Decides every touched entry, queues the changes for those who follow the table, and frees what fell idle.
    fn run_decisions(&mut self) {
        self.decision.throttle_mut().begin(&mut self.routes);
        let mut entries = Vec::new();
        loop {
            while let Some(prefix) = self.decision.next_doubtful_aggregate(self.routes.settings()) {
                self.inbound.review_aggregate(&mut self.routes, prefix);
            }
            while self.decision.recursion().has_work(&self.routes) {
                if self.decision.recursion_mut().resolve(&mut self.routes, &mut self.fib) {
                    self.originate(Local::Static);
                }
            }
            self.routes.table_mut().take_touched(&mut entries);
            if entries.is_empty() {
                break;
            }
            let every_path = self.outbound.wants_every_path();
            entries.drain(..).for_each(|id| self.update_entry(id, every_path));
        }
        self.decision.throttle_mut().end(self.routes.now());
        self.routes.collect_garbage();
        self.inform_collectors();
        if !self.outbound.best_changed().is_empty() {
            self.watchers.notice(self.outbound.best_changed());
            self.flowspec.unicast_changed(&self.routes, self.outbound.best_changed());
        }
        self.outbound.distribute();
    }

    /// Takes one touched entry through the decision. `every_path` says that outbound must hear of any change.
    #[inline]
    fn update_entry(&mut self, id: PrefixId, every_path: bool) {
        let routes = &mut self.routes;
        if self.decision.throttle_mut().holds_back(routes, id) {
            return;
        }
        let why = routes.table_mut().untouch(id);
        self.inbound.review(routes, id, why);
        if self.decision.update(routes, &mut self.fib, id, why) {
            self.outbound.note_best_changed(id);
            self.fib.best_changed(id);
        }
        if every_path {
            self.outbound.note_path_changed(id);
        }
        routes.table_mut().retire_if_empty(id);
    }

    /// Brings our own routes of one kind up to date.
    fn originate(&mut self, local: Local) {
        let usable_statics = self.decision.recursion().usable_statics();
        self.inbound.originate(&mut self.routes, Origination { overrides: &self.overrides, usable_statics }, local);
    }

    /// Hands the changes of paths to the BMP collectors, and has further ones logged for as long as there are any.
    fn inform_collectors(&mut self) {
        let changes = self.routes.take_path_changes(!self.collectors.is_empty());
        self.collectors.notice(&changes);
    }

    /// Sends the FIB's consumers a batch, and says whether more could be sent at once.
    fn write_fib(&mut self) -> bool {
        let may_sweep = !self.routes.jobs().affect_routes() && self.restart.may_sweep();
        self.restart.may_write_fib(self.routes.now()) && self.fib.flush(&mut self.routes, may_sweep)
    }

    /// Runs the timers. It is called a few times a second.
    fn tick(&mut self) {
        self.expire_stale_routes();
        self.restart.tick(&self.routes, !self.backlog.is_empty(), self.fib.counts().routes > 0);
        self.collectors.tidy();
        self.watchers.tidy();
        self.inbound.tick(&mut self.routes);
        self.flowspec.tick(&mut self.routes);
        if self.flowspec.expire(&mut self.routes, &mut self.overrides) {
            self.restart.state_changed().notify_one();
        }
        self.decision.recursion().report_problems(&self.routes);
        self.fib.retry_short_of_groups(&mut self.routes);
        if self.activity.count_tick().is_multiple_of(8) || self.backlog.is_empty() && self.routes.jobs().is_empty() {
            self.routes.schedule_free();
        }
        let (refused, too_long) = (self.inbound.refused(), self.outbound.too_long());
        self.activity.report(refused, too_long, self.fib.counts().without_group, self.routes.now());
    }
}

#[cfg(test)]
mod tests;
