//! Follows the configuration, the host and the operator's overrides, and redoes only what they change.

use std::sync::Arc;
use std::time::Duration;

use peregrine_common::api::controlplane::Announcement;
use peregrine_common::api::flowspec;
use peregrine_common::configuration::Neighbor;
use peregrine_common::linux::Host;
use peregrine_common::{Asn, Family, Prefix};

use super::Rib;
use super::inbound::{Import, announced};
use super::outbound::Export;
use super::overrides::Overrides;
use super::settings::Settings;
use super::table::{Local, PeerId, Presence};
use crate::peering::Session;

/// The most routes that may be announced at run time.
const MAX_ANNOUNCEMENTS: usize = 1_000_000;

impl Rib {
    pub(super) fn reconfigure(&mut self, settings: Arc<Settings>) {
        let old = self.routes.set_settings(settings.clone());
        self.decision.reconfigure();
        self.inbound.reconfigure(&mut self.routes, &old.config, &self.overrides.accepted);
        self.overrides_mut().revise(&old.config, &settings.config);
        for local in Local::ALL {
            self.inbound.set_import(&mut self.routes, local.peer(), Import::for_local(&settings, local));
            self.originate(local);
        }
        self.flowspec.configure_local(&mut self.routes, &mut self.overrides);
        self.flowspec.settings_changed();
        self.restart.reconfigure(&settings.config);
        self.revise_neighbors();
    }

    /// Gives a peer the import rules and limits of its `[[neighbor]]` table.
    pub(super) fn configure_peer(&mut self, peer: PeerId, neighbor: &Neighbor, session: &Session) {
        let preferred = self.overrides.preferred.get(&session.name).copied();
        let import = Import::for_neighbor(self.routes.settings(), neighbor, session, preferred);
        self.flowspec.configure(&mut self.routes, peer, neighbor, session, &import);
        self.inbound.set_import(&mut self.routes, peer, import);
        self.inbound.publish(session.id, peer);
        let known = &mut self.routes.peers_mut()[peer];
        known.max_prefixes = neighbor.max_prefixes.map_or(u64::MAX, u64::from);
        known.max_accepted_prefixes = neighbor.max_accepted_prefixes.map_or(u64::MAX, u64::from);
    }

    fn revise_neighbors(&mut self) {
        let settings = self.routes.settings().clone();
        let neighbors: Vec<_> = self.routes.peers().neighbors().map(|(id, _, session)| (id, session.clone())).collect();
        for (peer, session) in neighbors {
            // A disabled neighbour that is up is about to be stopped, or was started by the operator.
            let up = self.routes.peers()[peer].presence == Presence::Up;
            let Some(neighbor) = settings.neighbor(&session).filter(|neighbor| up || !neighbor.disabled) else {
                self.retire(peer);
                continue;
            };
            self.configure_peer(peer, neighbor, &session);
            let source = &self.routes.peers()[peer];
            let over = |&family: &Family| source.adj_rib_in[family].against_limit() > source.max_prefixes;
            if let Some(family) = Family::ALL.into_iter().filter(over).find(|&f| settings.carries(&session, f)) {
                self.stop_at_prefix_limit(peer, family);
            } else {
                self.enforce_accepted_limit(peer);
            }
        }
        self.revise_exports();
    }

    fn revise_exports(&mut self) {
        let (settings, host) = (self.routes.settings(), self.routes.host());
        let rules = |session: &Session| {
            let neighbor = settings.neighbor(session)?;
            let export = Export::new(settings, neighbor, session, host, self.overrides.draining);
            Some((export, Duration::from_secs(neighbor.advertisement_interval_seconds.into())))
        };
        self.outbound.revise(self.routes.table(), rules);
        self.flowspec.revise_exports(&self.routes, |session| Some(rules(session)?.0));
    }

    pub(super) fn host_changed(&mut self, host: Arc<Host>) {
        let old = self.routes.set_host(host.clone());
        self.decision.recursion_mut().invalidate();
        self.run_decisions();
        self.write_fib();
        if old.links != host.links {
            self.originate(Local::Connected);
            self.revise_exports();
        }
        if old.links != host.links || !Arc::ptr_eq(&old.routes, &host.routes) {
            self.originate(Local::Kernel);
            self.flowspec.host_changed();
        }
    }

    /// The overrides, for a change that is then saved for a restart.
    fn overrides_mut(&mut self) -> &mut Overrides {
        self.restart.state_changed().notify_one();
        &mut self.overrides
    }

    /// Gives a neighbour's routes one local preference, or ends that.
    pub(super) fn prefer(&mut self, name: String, preference: Option<u32>) {
        match preference {
            Some(value) => self.overrides_mut().preferred.insert(name, value),
            None => self.overrides_mut().preferred.remove(&name),
        };
        self.revise_neighbors();
    }

    /// Notes that the operator stopped or started a neighbour. Routes kept for its restart go with a stop.
    pub(super) fn set_stopped(&mut self, name: String, stopped: bool) {
        if stopped {
            self.abandon_restart(&name);
            self.restart.end_of_rib_from(&name);
            self.overrides_mut().stopped.insert(name);
        } else {
            self.overrides_mut().stopped.remove(&name);
        }
    }

    pub(super) fn drain(&mut self, on: bool) {
        self.overrides_mut().draining = on;
        self.revise_exports();
    }

    pub(super) fn accept_hijack(&mut self, prefix: Prefix, origin: Asn) -> Result<(), String> {
        self.inbound.accept_origin(&mut self.routes, prefix, origin)?;
        self.overrides_mut().accepted.insert((prefix, origin));
        Ok(())
    }

    pub(super) fn announce_route(&mut self, announcement: Announcement) -> Result<(), String> {
        let (prefix, route) = (announcement.prefix, announced(&announcement)?);
        if self.overrides.announced.len() >= MAX_ANNOUNCEMENTS && !self.overrides.announced.contains_key(&prefix) {
            return Err(format!("{MAX_ANNOUNCEMENTS} routes are announced already, which is the limit"));
        }
        let overrides = self.overrides_mut();
        overrides.withdrawn.remove(&prefix);
        overrides.announced.insert(prefix, announcement);
        self.inbound.set_local(&mut self.routes, Local::Announced, prefix, Some(route));
        Ok(())
    }

    /// Withdraws a route announced at run time or in the file.
    pub(super) fn withdraw_route(&mut self, prefix: Prefix) -> Result<(), String> {
        let in_file = self.routes.settings().config.router.announce.contains(&prefix);
        let overrides = self.overrides_mut();
        let at_run_time = overrides.announced.remove(&prefix).is_some();
        let from_file = in_file && overrides.withdrawn.insert(prefix);
        if !at_run_time && !from_file {
            return Err(format!("{prefix} is not announced by this router"));
        }
        self.inbound.set_local(&mut self.routes, Local::Announced, prefix, None);
        Ok(())
    }

    pub(super) fn announce_rule(&mut self, announcement: flowspec::Announcement) -> Result<(), String> {
        self.restart.state_changed().notify_one();
        self.flowspec.originate(&mut self.routes, &mut self.overrides, announcement)
    }

    pub(super) fn withdraw_rule(&mut self, flow: &str) -> Result<(), String> {
        self.restart.state_changed().notify_one();
        self.flowspec.retract(&mut self.routes, &mut self.overrides, flow)
    }

    /// For a deliberate stop: takes every route out of the FIB.
    pub(super) fn stop_forwarding(&mut self) {
        self.restart.finish();
        self.routes.stop_forwarding();
    }
}
