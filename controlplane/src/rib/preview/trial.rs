//! Puts a preview's settings in force for one slice, and takes them back before anything else runs on the RIB's thread.

use std::collections::BTreeMap;
use std::mem::{replace, take};
use std::sync::Arc;

use foldhash::HashMap;
use peregrine_common::Prefix;
use peregrine_common::configuration::{Discard, Neighbor, Relationship, Static};

use super::{Preview, Workspace};
use crate::peering::Session;
use crate::policy::RouteSource;
use crate::rib::decision::Resolver;
use crate::rib::inbound::{Import, LocalRoute, Origination, aggregate, redistributed};
use crate::rib::outbound::Export;
use crate::rib::settings::Settings;
use crate::rib::table::{HopKey, Local, NextHopId, Path, PeerId, Presence, Reach, Resolution, Tags, mark};
use crate::rpki;

pub(super) struct Trial<'a> {
    pub rib: Workspace<'a>,
    /// The sessions of the neighbours that would keep routes, as they would be.
    sessions: BTreeMap<PeerId, Arc<Session>>,
    imports: HashMap<PeerId, Import>,
    pub exports: HashMap<PeerId, Export>,
    displaced: Displaced,
}

/// What is really in force.
struct Displaced {
    settings: (Arc<Settings>, bool),
    rpki: Option<rpki::Tables>,
    peers: Vec<(PeerId, Option<Relationship>, RouteSource)>,
    resolutions: Vec<(NextHopId, Resolution)>,
    /// The next hops that the trial has made, which have no real resolution yet.
    new_next_hops: Vec<NextHopId>,
}

impl<'a> Trial<'a> {
    pub fn new(rib: Workspace<'a>, preview: &Preview) -> Trial<'a> {
        let settings = &preview.settings;
        rib.recursion.resolve_new(rib.routes);
        let displaced = Displaced {
            settings: rib.routes.swap_settings((settings.clone(), settings.forwards)),
            rpki: settings.config.rpki.is_none().then(|| take(rib.routes.rpki_mut())),
            peers: Vec::new(),
            resolutions: Vec::new(),
            new_next_hops: Vec::new(),
        };
        let imports = Local::ALL.map(|local| (local.peer(), Import::for_local(settings, local))).into_iter().collect();
        let mut trial = Trial { rib, sessions: BTreeMap::new(), imports, exports: HashMap::default(), displaced };
        trial.configure_neighbors(preview);
        if !preview.resolutions.is_empty() {
            let next_hops = trial.rib.routes.next_hops().iter();
            let changed = next_hops.filter_map(|(id, hop)| Some((id, preview.resolutions.get(&hop.key?)?.clone())));
            Vec::from_iter(changed).into_iter().for_each(|(id, resolution)| trial.set_resolution(id, resolution));
        }
        trial
    }

    fn configure_neighbors(&mut self, preview: &Preview) {
        let (settings, Workspace { routes, overrides, .. }) = (&preview.settings, &mut self.rib);
        for (id, peer, session) in routes.peers().neighbors() {
            let session = match preview.forecasts.get(&peer.name) {
                Some(forecast) => forecast.successor.clone().map(Arc::new),
                None => Some(session.clone()).filter(|_| !preview.past_limit.contains(&peer.name)),
            };
            let Some(session) = session else { continue };
            // A disabled neighbour that stays up was started by the operator.
            let up = peer.presence == Presence::Up;
            let Some(neighbor) = settings.neighbor(&session).filter(|neighbor| up || !neighbor.disabled) else {
                continue;
            };
            let preferred = overrides.preferred.get(&peer.name).copied();
            self.imports.insert(id, Import::for_neighbor(settings, neighbor, &session, preferred));
            self.exports.insert(id, Export::new(settings, neighbor, &session, routes.host(), overrides.draining));
            self.sessions.insert(id, session);
        }
        for (&id, import) in &self.imports {
            let peer = &mut routes.peers_mut()[id];
            let relationship = replace(&mut peer.relationship, import.relationship);
            self.displaced.peers.push((id, relationship, replace(&mut peer.source, import.source.clone())));
        }
    }

    /// The neighbours that would keep routes, each with its new settings.
    pub fn neighbors(&self) -> impl Iterator<Item = (PeerId, &Neighbor)> {
        self.sessions.iter().filter_map(|(&id, session)| Some((id, self.rib.routes.settings().neighbor(session)?)))
    }

    fn set_resolution(&mut self, id: NextHopId, resolution: Resolution) {
        self.displaced.resolutions.push((id, self.rib.routes.next_hops()[id].resolution.clone()));
        self.rib.routes.next_hops_mut().set_resolution(id, resolution);
    }

    /// The next hops that resolve differently under the new settings.
    pub fn changed_resolutions(&self) -> HashMap<HopKey, Resolution> {
        let routes = &*self.rib.routes;
        let changed = routes.next_hops().iter().filter(|(_, hop)| hop.alive).filter_map(|(_, hop)| {
            let resolution = Resolver::new(routes).next_hop(&hop.key?);
            Some((hop.key?, resolution)).filter(|(_, resolution)| *resolution != hop.resolution)
        });
        changed.collect()
    }

    /// The routes that we would originate, apart from aggregates.
    pub fn own_routes(&self) -> BTreeMap<Prefix, Vec<(Local, LocalRoute)>> {
        let (routes, settings) = (&*self.rib.routes, self.rib.routes.settings());
        let origination =
            Origination { overrides: self.rib.overrides, usable_statics: self.rib.recursion.usable_statics() };
        let usable = |route: &&Static| {
            route.discard == Some(Discard::Unreachable)
                || match Resolver::new(routes).static_reach(route) {
                    Reach::Blackhole => true,
                    Reach::Gateways(gateways) => routes.obstacle(&route.prefix, &gateways).is_none(),
                    Reach::None | Reach::Local => false,
                }
        };
        let mut own = BTreeMap::<_, Vec<_>>::new();
        for kind in Local::ALL {
            let of_kind = match kind {
                Local::Aggregate => continue,
                Local::Static => redistributed(&mut settings.statics.values().filter(usable).map(|route| route.prefix)),
                _ => origination.routes(routes, settings, kind),
            };
            of_kind.into_iter().for_each(|(prefix, route)| own.entry(prefix).or_default().push((kind, route)));
        }
        own
    }

    /// A stored path with its new verdict. `None` if it would be gone.
    pub fn import(&mut self, prefix: &Prefix, path: Path) -> Option<Path> {
        let carried = self.sessions.get(&path.peer).is_none_or(|session| session.families[prefix.family()]);
        let import = self.imports.get(&path.peer).filter(|_| carried)?;
        let action = self.rib.routes.settings().config.hijack.action;
        let verdict = self.rib.inbound.try_import(self.rib.routes, import, action, prefix, &path);
        for id in self.rib.routes.next_hops_mut().take_unresolved() {
            let Some(key) = self.rib.routes.next_hops()[id].key else { continue };
            let resolution = Resolver::new(self.rib.routes).next_hop(&key);
            self.set_resolution(id, resolution);
            self.displaced.new_next_hops.push(id);
        }
        Some(path.with_verdict(verdict))
    }

    /// The paths that a prefix would have.
    pub fn paths(&mut self, preview: &Preview, prefix: &Prefix) -> Vec<Path> {
        let routes = &mut *self.rib.routes;
        let mut paths = Vec::new();
        for (kind, (attrs, next_hop)) in preview.local.get(prefix).into_iter().flatten() {
            let (peer, interface) = (kind.peer(), routes.link_of_local(&preview.settings, kind.peer(), prefix));
            let key = HopKey { peer, next_hop: *next_hop, interface, direct: false };
            let Some(hop) = routes.next_hops_mut().intern(key) else { continue };
            let received = routes.intern(attrs.view(), hop, Tags { local_pref: 0, marks: mark::LOCAL });
            paths.push(Path::new(peer, 0, received, 0));
        }
        let stored = routes.table().find(prefix).into_iter().flat_map(|id| routes.table()[id].paths.iter());
        paths.extend(stored.filter(|path| !routes.peers().is_local(path.peer)));
        paths.into_iter().filter_map(|path| self.import(prefix, path)).collect()
    }

    /// Answers the export policies' `route-exists` conditions from the paths that there would be.
    pub fn observe_conditions(&mut self, preview: &Preview) {
        let mut paths = HashMap::default();
        for prefix in Vec::from_iter(self.exports.values().flat_map(Export::watched_prefixes)) {
            paths.entry(prefix).or_insert_with(|| self.paths(preview, &prefix));
        }
        let paths_of = |prefix: &Prefix| paths.get(prefix).map_or(&[][..], Vec::as_slice);
        self.exports.values_mut().for_each(|export| _ = export.observe_among(self.rib.routes, &paths_of));
    }
}

impl Drop for Trial<'_> {
    fn drop(&mut self) {
        let (Workspace { routes, recursion, .. }, real) = (&mut self.rib, &mut self.displaced);
        routes.swap_settings(real.settings.clone());
        real.rpki.take().into_iter().for_each(|tables| *routes.rpki_mut() = tables);
        for (id, relationship, source) in real.peers.drain(..) {
            let peer = &mut routes.peers_mut()[id];
            (peer.relationship, peer.source) = (relationship, source);
        }
        real.resolutions.drain(..).for_each(|(id, resolution)| routes.next_hops_mut().set_resolution(id, resolution));
        real.new_next_hops.drain(..).for_each(|id| _ = recursion.resolve_one(routes, id));
    }
}

/// Adds an aggregate to the routes that we would originate, unless it is among them.
pub(super) fn originate_aggregate(preview: &mut Preview, prefix: Prefix) {
    let own = preview.local.entry(prefix).or_default();
    if own.iter().all(|(kind, _)| *kind != Local::Aggregate) {
        own.push((Local::Aggregate, aggregate(&preview.settings, &prefix)));
    }
}
