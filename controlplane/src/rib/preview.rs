//! A dry run of a reload: counts the routes that each neighbour would gain and lose.
//!
//! It runs the new rules over the stored paths, a slice at a time, and keeps nothing that they make. Sessions that
//! would reset are taken to return with the same routes, and next hops to resolve as they do now.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use peregrine_common::api::controlplane::RouteChange;
use peregrine_common::configuration::HijackAction;
use peregrine_common::{Family, Prefix};

use super::export::Export;
use super::import::{Import, Verdict};
use super::local::LocalRoute;
use super::next_hop::HopKey;
use super::peer::Local;
use super::slab::{PeerId, PrefixId};
use super::store::{Tags, mark};
use super::table::{Notes, Path};
use super::{Rib, Settings};

/// Paths and advertisements looked at in one go.
const SLICE: usize = 8192;

pub struct Preview {
    settings: Arc<Settings>,
    /// The routes that we would originate. Each is taken out when the walk reaches it.
    local: BTreeMap<Prefix, Vec<(Local, LocalRoute)>>,
    next: u32,
    changes: BTreeMap<String, RouteChange>,
}

impl Preview {
    fn of(&mut self, name: &str) -> &mut RouteChange {
        let change = || RouteChange { neighbor: name.into(), ..RouteChange::default() };
        self.changes.entry(name.into()).or_insert_with(change)
    }

    pub fn changes(self) -> Vec<RouteChange> {
        self.changes.into_values().collect()
    }
}

/// The new rules of the sources and neighbours that the new file keeps.
struct Rules {
    imports: HashMap<PeerId, Import>,
    exports: HashMap<PeerId, Export>,
}

impl Rib {
    pub fn begin_preview(&self, settings: Arc<Settings>) -> Preview {
        let mut local = BTreeMap::<_, Vec<_>>::new();
        for kind in Local::ALL {
            for (prefix, route) in self.local_routes(&settings, kind) {
                local.entry(prefix).or_default().push((kind, route));
            }
        }
        Preview { settings, local, next: 0, changes: BTreeMap::new() }
    }

    /// Does a slice, and says whether the preview is complete.
    pub fn continue_preview(&mut self, preview: &mut Preview) -> bool {
        let rules = self.rules(&preview.settings);
        let mut work = 0;
        while work < SLICE.max(rules.exports.len() * 64) {
            let id = PrefixId(preview.next);
            if (id.0 as usize) < self.routes.table.entries.reach() {
                preview.next += 1;
                let entry = &self.routes.table.entries[id];
                let (prefix, paths) = (entry.prefix, entry.paths.to_vec());
                work += 1 + paths.len() + rules.exports.len();
                // A free entry holds no prefix.
                if self.routes.table.find(&prefix) == Some(id) {
                    self.preview_prefix(preview, &rules, (prefix, Some(id)), paths);
                }
            } else if let Some(&prefix) = preview.local.keys().next() {
                work += 1 + rules.exports.len();
                self.preview_prefix(preview, &rules, (prefix, None), Vec::new());
            } else {
                return true;
            }
        }
        false
    }

    fn rules(&self, settings: &Settings) -> Rules {
        let imports = Local::ALL.map(|local| (local.peer(), settings.local_import(local)));
        let mut rules = Rules { imports: imports.into_iter().collect(), exports: HashMap::default() };
        for (id, peer, session) in self.routes.peers.neighbors() {
            let Some(neighbor) = settings.neighbor(session).filter(|neighbor| !neighbor.disabled) else { continue };
            let preferred = self.orders.preferred.get(&peer.name).copied();
            rules.imports.insert(id, Import::for_neighbor(settings, neighbor, session, preferred));
            let mut export = Export::new(settings, neighbor, session, &self.routes.host, self.orders.draining);
            Family::ALL.into_iter().for_each(|family| export.families[family] &= neighbor.families.contains(&family));
            rules.exports.insert(id, export);
        }
        rules
    }

    fn preview_prefix(
        &mut self,
        preview: &mut Preview,
        rules: &Rules,
        (prefix, id): (Prefix, Option<PrefixId>),
        mut old: Vec<Path>,
    ) {
        old.retain(|path| !self.routes.peers.is_local(path.peer));
        for (kind, (attrs, next_hop)) in preview.local.remove(&prefix).unwrap_or_default() {
            let routes = &mut self.routes;
            let key = HopKey { peer: kind.peer(), next_hop, interface: None, direct: false };
            let Some(hop) = routes.hops.intern(key) else { continue };
            let received =
                routes.store.intern(attrs.view(), hop, Tags { local_pref: 0, marks: mark::LOCAL }, &mut routes.hops);
            let (verdict, notes) = (Verdict::accept(received), Notes::default());
            old.push(Path { received, verdict, path_id: 0, peer: kind.peer(), notes, epoch: 0 });
        }

        let mut new = Vec::new();
        for path in old {
            let carried = rules.exports.get(&path.peer).is_none_or(|export| export.families[prefix.family()]);
            let verdict = rules.imports.get(&path.peer).filter(|_| carried).map(|import| {
                let mut memo = self.routes.memo(import, path.received, None);
                let facts = self.facts(import, &prefix, &path, &memo);
                let verdict =
                    self.routes.admit((path.peer, Some(import)), &prefix, &mut memo, facts, &mut self.scratch);
                let action =
                    if path.notes.hijack() { preview.settings.config.hijack.action } else { HijackAction::Off };
                self.punish(verdict, action)
            });
            let (was, would_be) = (path.verdict.accepted().is_some(), verdict.and_then(Verdict::accepted).is_some());
            if was != would_be && !self.routes.peers.is_local(path.peer) {
                let change = preview.of(&self.routes.peers[path.peer].name);
                *if would_be { &mut change.accepted_gained } else { &mut change.accepted_lost } += 1;
            }
            new.extend(verdict.map(|verdict| Path { verdict, ..path }));
        }
        if !self.routes.hops.fresh.is_empty() {
            self.resolve_next_hops();
        }

        let candidates = self.routes.candidates(&prefix, &new);
        for (_, member) in self.outbound.members() {
            let was = id.is_some_and(|id| member.follower.sent.contains(id));
            let export = rules.exports.get(&member.peer);
            let would_be =
                export.is_some_and(|e| e.offers(&self.routes, member.peer, &prefix, candidates.clone()).is_ok());
            if was != would_be {
                let change = preview.of(&member.session.name);
                *if would_be { &mut change.advertised_gained } else { &mut change.advertised_lost } += 1;
            }
        }
    }
}
