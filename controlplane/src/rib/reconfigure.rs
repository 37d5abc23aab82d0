//! Follows the configuration, the host and the operator's orders, and redoes only what they change.

use std::sync::Arc;
use std::time::Duration;

use peregrine_common::configuration::PolicyName;
use peregrine_common::host::Host;
use peregrine_common::{Asn, Family, Prefix};

use super::export::Export;
use super::import::Import;
use super::jobs::Task;
use super::peer::{Local, Presence};
use super::slab::PeerId;
use super::{Rib, Settings};
use crate::damping::Damper;
use crate::link::Close;

impl Settings {
    pub(super) fn local_import(&self, local: Local) -> Import {
        let redistribute = &self.config.redistribute;
        let policy = match local {
            Local::Announced | Local::Aggregate => Some(&PolicyName::All),
            Local::Connected => redistribute.connected.as_ref(),
            Local::Static => redistribute.statics.as_ref(),
            Local::Kernel => redistribute.kernel.as_ref(),
        };
        Import::for_local(self, policy)
    }
}

impl Rib {
    pub fn reconfigure(&mut self, settings: Arc<Settings>) {
        let old = std::mem::replace(&mut self.settings, settings.clone());
        let (config, routes) = (&settings.config, &mut self.routes);
        let before = (routes.options, routes.forwards);
        routes.options = (&config.router).into();
        routes.public_asn = config.router.public_asn();
        routes.forwards = config.dataplane.is_some() || config.kernel.export_table.is_some();
        routes.cost_in_realm = config.kernel.igp_cost == peregrine_common::configuration::IgpCost::Realm;
        routes.validates = config.rpki.is_some();
        routes.ports =
            config.dataplane.as_ref().map(|it| it.interfaces.iter().chain(it.interface.keys()).cloned().collect());
        routes.statics = config.statics.iter().map(|route| (route.prefix, route.clone())).collect();
        self.recursion.due = true;
        if before != (routes.options, routes.forwards) {
            self.jobs.add(Task::Redecide, &routes.table.everything());
        }
        self.hijacks.configure(&config.hijack, &self.orders.accepted);
        if old.config.damping != config.damping {
            self.damper = Damper::new(&config.damping);
        }
        if (&old.config.hijack, &old.config.damping) != (&config.hijack, &config.damping) {
            self.jobs.add(Task::Reimport(None), &routes.table.everything());
        }

        self.orders.revise(&old.config, config);
        self.orders_changed();
        self.doubtful_aggregates.clear();
        for local in Local::ALL {
            self.set_import(local.peer(), settings.local_import(local));
            self.originate(local);
        }
        self.relearn.reconfigure(config);
        self.revise_neighbors();
    }

    pub(super) fn set_import(&mut self, peer: PeerId, import: Import) {
        let source = &mut self.routes.peers[peer];
        if source.import != import {
            self.jobs.add(Task::Reimport(Some(peer)), &source.prefixes);
        }
        source.import = import;
    }

    fn revise_neighbors(&mut self) {
        let settings = self.settings.clone();
        let neighbors: Vec<_> = self.routes.peers.neighbors().map(|(id, _, session)| (id, session.clone())).collect();
        for (peer, session) in neighbors {
            // A disabled neighbour that is up is about to be stopped, or was started by the operator.
            let up = self.routes.peers[peer].presence == Presence::Up;
            let Some(neighbor) = settings.neighbor(&session).filter(|neighbor| up || !neighbor.disabled) else {
                self.retire(peer);
                continue;
            };
            let preferred = self.orders.preferred.get(&session.name).copied();
            self.set_import(peer, Import::for_neighbor(&settings, neighbor, &session, preferred));
            let source = &mut self.routes.peers[peer];
            source.max_prefixes = neighbor.max_prefixes.map_or(u64::MAX, u64::from);
            let over = |&family: &Family| source.inbound[family].against_limit() > source.max_prefixes;
            if let Some(family) = session.families.iter().find(over) {
                session.outbox.close(Close::PrefixLimit { family, limit: source.max_prefixes as u32 });
                self.retire(peer);
            }
        }
        self.revise_exports();
    }

    fn revise_exports(&mut self) {
        self.outbound.revise(&self.routes.table, |session| {
            let neighbor = self.settings.neighbor(session)?;
            let export = Export::new(&self.settings, neighbor, session, &self.routes.host, self.orders.draining);
            Some((export, Duration::from_secs(neighbor.advertisement_interval_seconds.into())))
        });
    }

    pub fn host_changed(&mut self, host: Arc<Host>) {
        let old = std::mem::replace(&mut self.routes.host, host.clone());
        self.recursion.due = true;
        self.settle();
        self.write_fib();
        if old.links != host.links {
            self.originate(Local::Connected);
            self.revise_exports();
        }
        if !Arc::ptr_eq(&old.routes, &host.routes) {
            self.originate(Local::Kernel);
        }
    }

    /// Gives a neighbour's routes one local preference, or ends that.
    pub fn prefer(&mut self, name: String, preference: Option<u32>) {
        match preference {
            Some(value) => self.orders.preferred.insert(name, value),
            None => self.orders.preferred.remove(&name),
        };
        self.orders_changed();
        self.revise_neighbors();
    }

    /// Notes that the operator stopped or started a neighbour. Routes kept for its restart go with a stop.
    pub fn set_stopped(&mut self, name: String, stopped: bool) {
        if stopped {
            self.abandon_restart(&name);
            self.relearn.heard_all_from(&name);
            self.orders.stopped.insert(name);
        } else {
            self.orders.stopped.remove(&name);
        }
        self.orders_changed();
    }

    pub fn drain(&mut self, on: bool) {
        self.orders.draining = on;
        self.orders_changed();
        self.revise_exports();
    }

    pub fn accept_hijack(&mut self, prefix: Prefix, origin: Asn) -> Result<(), String> {
        let id = self.routes.table.find(&prefix).filter(|&id| self.hijacks.suspects(id, origin));
        let id = id.ok_or_else(|| format!("{prefix} from AS{origin} is not flagged"))?;
        self.orders.accepted.insert((prefix, origin));
        self.orders_changed();
        self.hijacks.configure(&self.settings.config.hijack, &self.orders.accepted);
        self.jobs.add_one(Task::Reimport(None), id);
        Ok(())
    }

    /// For a restart: leaves the FIB and the kernel's table as they are, whatever happens from now on.
    pub fn freeze(&mut self) {
        self.relearn.frozen = true;
    }

    /// For a deliberate stop: takes every route out of the FIB.
    pub fn stop_forwarding(&mut self) {
        self.routes.forwards = false;
        self.relearn.finish();
        self.jobs.add(Task::Redecide, &self.routes.table.everything());
    }
}
