//! A route's way in: Adj-RIB-In, import, and the routes that we originate.
//!
//! This folder owns each source's import rules, and the state of flap damping, hijack detection and blackholing.

mod apply;
mod blackhole;
mod hijack;
mod import;
mod local;
mod own_space;
mod prepare;
mod receive;
mod reimport;
pub mod stale;

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashSet;
use peregrine_common::configuration::Config;
use peregrine_common::{Asn, Prefix};

use self::blackhole::Blackholes;
use self::hijack::Hijacks;
pub use self::import::{Facts, Import};
pub use self::local::{LocalRoute, Origination, aggregate, announced, redistributed};
pub use self::prepare::{Batch, ImportThread, SessionImports};
pub use self::receive::{Announcement, MAX_PATHS_OF_PREFIX, PrefixLimit, entries_for};
use crate::damping::Damper;
use crate::link::SessionId;
use crate::rib::log_limit::LogLimit;
use crate::rib::table::{PeerId, PrefixId, Routes, Task, touched};
use crate::wire::attrs::AttrsBuf;

pub struct Inbound {
    /// Each source's import rules, at its [`PeerId`].
    imports: Vec<Arc<Import>>,
    session_imports: SessionImports,
    hijacks: Hijacks,
    /// Flap histories, by peer, prefix and path identifier.
    damper: Damper<(PeerId, Prefix, u32)>,
    blackholes: Blackholes,
    /// The ASes whose ASPAs have changed since [`Task::RecheckPaths`] last finished.
    changed_aspas: HashSet<Asn>,
    refused: u64,
    martian_log: LogLimit,
    /// Where import writes the attributes that it edits.
    scratch: AttrsBuf,
}

impl Inbound {
    pub fn new(config: &Config) -> Inbound {
        Inbound {
            imports: Vec::new(),
            session_imports: SessionImports::default(),
            hijacks: Hijacks::default(),
            damper: Damper::new(&config.damping),
            blackholes: Blackholes::default(),
            changed_aspas: HashSet::default(),
            refused: 0,
            martian_log: LogLimit::default(),
            scratch: AttrsBuf::default(),
        }
    }

    #[inline]
    pub fn import(&self, peer: PeerId) -> &Arc<Import> {
        &self.imports[usize::from(peer.0)]
    }

    /// Has the import rules of each session published in `imports`. No session may be up yet.
    pub fn publish_in(&mut self, imports: SessionImports) {
        self.session_imports = imports;
    }

    pub fn hijacks(&self) -> &Hijacks {
        &self.hijacks
    }

    #[cfg(test)]
    pub fn blackhole_requests(&self) -> usize {
        self.blackholes.len()
    }

    /// How many routes were not even stored, because of a limit.
    pub fn refused(&self) -> u64 {
        self.refused
    }

    /// Gives a source its import rules, and queues its routes if those have changed.
    pub fn set_import(&mut self, routes: &mut Routes, peer: PeerId, import: Import) {
        let at = usize::from(peer.0);
        self.imports.resize_with(self.imports.len().max(at + 1), Arc::default);
        if *self.imports[at] != import {
            routes.schedule_for_peer(Task::Reimport(Some(peer)), peer);
        }
        let known = &mut routes.peers_mut()[peer];
        known.relationship = import.relationship;
        (known.source, known.import_policy) = (import.source.clone(), import.policy.clone());
        self.imports[at] = Arc::new(import);
    }

    /// Tells the import thread that a session's UPDATEs are for a peer's present rules.
    pub fn publish(&self, session: SessionId, peer: PeerId) {
        self.session_imports.set(session, self.import(peer));
    }

    /// Follows the change from the configuration `old` to the one in force.
    pub fn reconfigure(&mut self, routes: &mut Routes, old: &Config, accepted_origins: &BTreeSet<(Prefix, Asn)>) {
        let settings = routes.settings().clone();
        let config = &settings.config;
        self.hijacks.own_space().reconfigure(routes, &settings);
        self.blackholes.recheck_all(routes);
        self.hijacks.configure(&config.hijack, accepted_origins);
        if old.damping != config.damping {
            self.damper = Damper::new(&config.damping);
        }
        if (&old.hijack, &old.damping) != (&config.hijack, &config.damping) {
            routes.schedule_all(Task::Reimport(None));
        }
    }

    /// Clears the hijack flag of an origin that the operator has accepted.
    pub fn accept_origin(&mut self, routes: &mut Routes, prefix: Prefix, origin: Asn) -> Result<(), String> {
        let id = routes.table().find(&prefix).filter(|&id| self.hijacks.suspects(id, origin));
        let id = id.ok_or_else(|| format!("{prefix} from AS{origin} is not flagged"))?;
        self.hijacks.accept(prefix, origin);
        routes.schedule(Task::Reimport(None), id);
        Ok(())
    }

    /// Follows up the changes to an entry's paths, once a round. `why` holds bits of [`touched`].
    #[inline]
    pub fn review(&mut self, routes: &mut Routes, id: PrefixId, why: u8) {
        if why & touched::LOST != 0 {
            self.hijacks.review(routes, id);
            self.hijacks.own_space().review(routes, id);
        }
        if why & touched::CHANGED != 0 {
            self.blackholes.review(routes, id);
        }
    }

    /// Runs the timers of hijack detection and damping.
    pub fn tick(&mut self, routes: &mut Routes) {
        for id in self.hijacks.tick(routes) {
            routes.schedule(Task::Reimport(None), id);
        }
        for (peer, prefix, _) in self.damper.tick(routes.uptime_seconds()) {
            if let Some(id) = routes.table().find(&prefix) {
                routes.schedule(Task::Reimport(Some(peer)), id);
            }
        }
    }

    /// Drops what is kept about a peer whose paths have all been removed.
    pub fn forget(&mut self, peer: PeerId) {
        self.damper.forget(|key| key.0 == peer);
        self.imports[usize::from(peer.0)] = Arc::default();
    }
}
