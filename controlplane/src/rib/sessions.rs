//! What the RIB does when a session comes up, sends UPDATEs or goes down.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use peregrine_common::{AfiSafi, Family};
use tracing::{info, warn};

use super::inbound::{Announcement, Batch, PrefixLimit, entries_for, stale};
use super::outbound::{AdjRibOut, Export};
use super::table::{Peer, PeerId, Presence, Task};
use super::{Backlog, Rib};
use crate::link::{Close, Down, SessionId};
use crate::peering::{Event, Session};
use crate::wire::attrs::Attrs;
use crate::wire::batch::{Item, Refresh};
use crate::wire::encode;
use crate::wire::flowspec::RuleUpdate;

/// Batches of so many prefixes are everyday changes, scattered over a table that has left the cache. Larger ones are
/// part of a load, which keeps it warm.
const SCATTERED: Range<usize> = 4..512;

impl Rib {
    pub(super) fn handle(&mut self, event: Event) {
        match event {
            // We are ending the sessions ourselves, for a restart.
            _ if self.restart.is_frozen() => {}
            Event::Up(session) => self.session_up(session),
            Event::Updates(session, batch, credit) => {
                self.backlog.push_back(Backlog::Updates(session, Batch::new(batch), credit))
            }
            Event::Rules(session, rules, credit) => self.backlog.push_back(Backlog::Rules(session, rules, credit)),
            Event::Writable => {}
            Event::Failed(name) => self.abandon_restart(&name),
            Event::Down(session, down) => self.session_down(session, &down),
        }
    }

    /// Like [`Rib::handle`], for UPDATEs that are ready for the backlog.
    pub(super) fn postpone(&mut self, input: Backlog) {
        if !self.restart.is_frozen() {
            self.backlog.push_back(input);
        }
    }

    fn session_up(&mut self, session: Arc<Session>) {
        let settings = self.routes.settings().clone();
        // A reload has removed the neighbour, and its session is about to end.
        let Some(neighbor) = settings.neighbor(&session) else { return };

        let mut known = self.routes.peers().named(&session.name);
        if let Some(peer) = known {
            let identity = |session: &Session| (session.asn, session.router_id, session.address(), session.interface);
            let old = &self.routes.peers()[peer];
            if old.presence != Presence::Restarting || old.session.as_deref().map(identity) != Some(identity(&session))
            {
                self.retire(peer);
                known = None;
            }
        }
        let new = Peer::new(session.name.clone(), Some(session.clone()), self.routes.now());
        let Some(peer) = known.or_else(|| self.routes.peers_mut().insert(new)) else {
            warn!("neighbor {}: refused, as there are 65,535 sources of routes already", session.name);
            return session.outbox.close(Close::OutOfResources);
        };
        self.sessions.insert(session.id, peer);
        self.configure_peer(peer, neighbor, &session);
        if known.is_some() {
            stale::resume(&mut self.routes, peer, &session);
        }
        self.restart.came_up(&session);
        self.inform_collectors();
        self.collectors.peer_up(peer, &session);

        let export = Export::new(&settings, neighbor, &session, self.routes.host(), self.overrides.draining);
        self.flowspec.join(peer, &session, &export);
        let (table, interval) =
            (self.routes.table(), Duration::from_secs(neighbor.advertisement_interval_seconds.into()));
        self.outbound.join(AdjRibOut::new(table, peer, session, interval), export, table);
    }

    fn session_down(&mut self, id: SessionId, down: &Down) {
        let Some(&peer) = self.sessions.get(&id) else { return };
        self.collectors.peer_down(peer, Some(down));
        let restart = self.routes.peers()[peer].session.as_ref().and_then(|session| session.restart);
        let (Some(restart), true) = (restart, down.graceful) else { return self.retire(peer) };

        // What the neighbour sent before it went still counts.
        let (its_own, others): (Vec<_>, Vec<_>) = self
            .backlog
            .drain(..)
            .partition(|input| matches!(input, Backlog::Updates(from, ..) | Backlog::Rules(from, ..) if *from == id));
        self.backlog = others.into();
        its_own.into_iter().for_each(|input| _ = self.take_in(input));
        if self.sessions.remove(&id).is_none() {
            return;
        }
        self.outbound.leave(peer);
        self.flowspec.leave(peer);
        stale::keep_for_restart(&mut self.routes, peer, restart);
        self.expire_stale_routes();
        let source = &self.routes.peers()[peer];
        if source.presence == Presence::Restarting {
            let kept: u64 = source.adj_rib_in.values().map(|each| each.stale()).sum();
            info!("neighbor {}: keeping {kept} routes while it restarts", source.name);
        }
    }

    /// Takes in a batch of a neighbour's messages.
    pub(super) fn receive(&mut self, peer: PeerId, batch: &Batch) {
        let (prepared, batch, mut announcements) = (batch.prepared(self.inbound.import(peer)), &batch.updates, 0);
        self.routes.peers_mut()[peer].last_heard = self.routes.now();
        if SCATTERED.contains(&batch.nlri.len()) {
            self.routes.table().warm(batch.nlri.iter().map(|nlri| &nlri.prefix));
        }
        let entries = entries_for(self.routes.table_mut(), batch);
        for item in &batch.items {
            match item {
                Item::Announce { attrs, next_hop, nlri } => {
                    let announcement = Announcement {
                        attrs: Attrs(&batch.attrs[attrs.clone()]),
                        next_hop: *next_hop,
                        nlri: &batch.nlri[nlri.clone()],
                        entries: &entries[nlri.start..],
                        prepared: Some((&prepared, announcements)),
                    };
                    announcements += 1;
                    if let Err(PrefixLimit(family)) = self.inbound.announce(&mut self.routes, peer, announcement) {
                        return self.stop_at_prefix_limit(peer, family);
                    } else if self.enforce_accepted_limit(peer) {
                        return;
                    }
                }
                Item::Withdraw { nlri } => self.inbound.withdraw(&mut self.routes, peer, &batch.nlri[nlri.clone()]),
                &Item::EndOfRib(family) => self.end_of_rib(peer, AfiSafi::unicast(family)),
                &Item::Refresh(family, kind) => self.route_refresh(peer, AfiSafi::unicast(family), kind),
            }
        }
    }

    /// Takes in what a neighbour has said of its FlowSpec rules.
    pub(super) fn receive_rules(&mut self, peer: PeerId, updates: Vec<RuleUpdate>) {
        self.routes.peers_mut()[peer].last_heard = self.routes.now();
        for update in updates {
            match update {
                RuleUpdate::Announce(attrs, flows) => {
                    self.flowspec.announce(&mut self.routes, peer, attrs.view(), &flows)
                }
                RuleUpdate::Withdraw(flows) => self.flowspec.withdraw(&mut self.routes, peer, &flows),
                RuleUpdate::EndOfRib(family) => self.end_of_rib(peer, family),
                RuleUpdate::Refresh(family, kind) => self.route_refresh(peer, family, kind),
            }
        }
    }

    fn end_of_rib(&mut self, peer: PeerId, family: AfiSafi) {
        if stale::end_of_rib(&mut self.routes, peer, family) {
            self.restart.end_of_rib_from(&self.routes.peers()[peer].name);
        }
    }

    /// Queues our routes or rules of one family for a neighbour again.
    fn resend(&mut self, peer: PeerId, family: AfiSafi) {
        match family.as_unicast() {
            Some(_) => self.outbound.refresh(peer, family),
            None => self.flowspec.refresh(peer, family),
        }
    }

    fn route_refresh(&mut self, peer: PeerId, family: AfiSafi, kind: Refresh) {
        match kind {
            _ if self.routes.peers()[peer].session.as_ref().is_none_or(|session| !session.families[family]) => {}
            Refresh::Request => self.resend(peer, family),
            Refresh::Begin => stale::begin_refresh(&mut self.routes, peer, family),
            Refresh::End => stale::end_refresh(&mut self.routes, peer, family),
        }
    }

    /// Ends the session of a neighbour that has more routes of `family` than `max-prefixes`.
    pub(super) fn stop_at_prefix_limit(&mut self, peer: PeerId, family: Family) {
        let source = &self.routes.peers()[peer];
        if let Some(session) = &source.session {
            session.outbox.close(Close::PrefixLimit { family, limit: source.max_prefixes as u32 });
        }
        self.retire(peer);
    }

    /// Ends the session of a neighbour that has more accepted routes than `max-accepted-prefixes`, and says whether it
    /// did. The count means nothing while a changed policy is still being applied.
    #[inline]
    pub(super) fn enforce_accepted_limit(&mut self, peer: PeerId) -> bool {
        let source = &self.routes.peers()[peer];
        let limit = source.max_accepted_prefixes;
        let Some(session) = source.session.as_ref().filter(|_| limit != u64::MAX) else { return false };
        let over = |&family: &Family| source.adj_rib_in[family].accepted_against_limit() > limit;
        let Some(family) = Family::ALL.into_iter().filter(over).find(|&f| self.routes.settings().carries(session, f))
        else {
            return false;
        };
        if self.routes.jobs().has(Task::Reimport(Some(peer))) {
            return false;
        }
        session.outbox.close(Close::PrefixLimit { family, limit: limit as u32 });
        self.retire(peer);
        true
    }

    /// [`Rib::enforce_accepted_limit`] for every neighbour, after stored routes were judged again or swept.
    pub(super) fn enforce_accepted_limits(&mut self) {
        let limited = self.routes.peers().neighbors().filter(|(_, peer, _)| peer.max_accepted_prefixes != u64::MAX);
        Vec::from_iter(limited.map(|(id, ..)| id)).into_iter().for_each(|peer| _ = self.enforce_accepted_limit(peer));
    }

    pub(super) fn expire_stale_routes(&mut self) {
        stale::expire(&mut self.routes).into_iter().for_each(|peer| self.retire(peer));
    }

    /// Drops the routes that are kept for a neighbour's restart, if any are.
    pub(super) fn abandon_restart(&mut self, name: &str) {
        let known = self.routes.peers().named(name);
        if let Some(peer) = known.filter(|&peer| self.routes.peers()[peer].presence == Presence::Restarting) {
            self.retire(peer);
        }
    }

    /// Stops using a peer's routes at once, and queues their removal.
    pub(super) fn retire(&mut self, peer: PeerId) {
        let source = &mut self.routes.peers_mut()[peer];
        source.presence = Presence::Gone;
        source.session.iter().for_each(|session| _ = self.sessions.remove(&session.id));
        self.collectors.peer_down(peer, None);
        self.routes.next_hops_mut().retire(peer);
        self.fib.refresh_groups(&self.routes);
        self.write_fib();
        self.outbound.leave(peer);
        self.flowspec.retire(&mut self.routes, peer);
        self.routes.schedule_purge(peer);
    }

    /// Asks a neighbour for its routes again, and sends it ours again.
    pub(super) fn refresh(&mut self, name: &str) -> Result<(), String> {
        let peers = self.routes.peers();
        let peer = peers.named(name).filter(|&peer| peers[peer].presence == Presence::Up);
        let (peer, session) = peer
            .and_then(|peer| Some((peer, peers[peer].session.clone()?)))
            .ok_or_else(|| format!("the session with {name} is not established"))?;
        for family in session.families.iter() {
            if session.route_refresh {
                let mut message = Vec::new();
                encode::route_refresh(&mut message, family, Refresh::Request);
                session.outbox.push([message.into()], 1);
            }
            self.resend(peer, family);
        }
        Ok(())
    }
}
