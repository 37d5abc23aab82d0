//! A dry run of a reload: counts the routes that each neighbour would gain and lose.
//!
//! It runs the new rules over the stored paths, a slice at a time, and keeps nothing that they make. Sessions that
//! would reset are taken to return with the same routes, and next hops to resolve as they do now.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use peregrine_common::api::controlplane::RouteChange;
use peregrine_common::{Family, Prefix};

use super::decision::Recursion;
use super::inbound::{Import, Inbound, LocalRoute, Origination};
use super::outbound::{Export, Outbound};
use super::overrides::Overrides;
use super::settings::Settings;
use super::table::{HopKey, Local, Path, PeerId, PrefixId, Routes, Tags, Verdict, mark};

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

/// The parts of the RIB that a preview works with. It interns attribute sets and next hops, and changes no path.
pub struct Workspace<'a> {
    pub routes: &'a mut Routes,
    pub recursion: &'a mut Recursion,
    pub inbound: &'a Inbound,
    pub outbound: &'a Outbound,
    pub overrides: &'a Overrides,
}

/// The new rules of the sources and neighbours that the new file keeps.
struct Rules {
    imports: HashMap<PeerId, Import>,
    exports: HashMap<PeerId, Export>,
}

impl Workspace<'_> {
    pub fn begin(&self, settings: Arc<Settings>) -> Preview {
        let origination = Origination { overrides: self.overrides, usable_statics: self.recursion.usable_statics() };
        let mut local = BTreeMap::<_, Vec<_>>::new();
        for kind in Local::ALL {
            for (prefix, route) in origination.routes(self.routes, &settings, kind) {
                local.entry(prefix).or_default().push((kind, route));
            }
        }
        Preview { settings, local, next: 0, changes: BTreeMap::new() }
    }

    /// Does a slice, and says whether the preview is complete.
    pub fn advance(&mut self, preview: &mut Preview) -> bool {
        let rules = self.rules(&preview.settings);
        let mut work = 0;
        while work < SLICE.max(rules.exports.len() * 64) {
            let id = PrefixId(preview.next);
            if (id.0 as usize) < self.routes.table().reach() {
                preview.next += 1;
                let entry = &self.routes.table()[id];
                let (prefix, paths) = (entry.prefix, entry.paths.to_vec());
                work += 1 + paths.len() + rules.exports.len();
                // A free entry holds no prefix.
                if self.routes.table().find(&prefix) == Some(id) {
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
        let imports = Local::ALL.map(|local| (local.peer(), Import::for_local(settings, local)));
        let mut rules = Rules { imports: imports.into_iter().collect(), exports: HashMap::default() };
        for (id, peer, session) in self.routes.peers().neighbors() {
            let Some(neighbor) = settings.neighbor(session).filter(|neighbor| !neighbor.disabled) else { continue };
            let preferred = self.overrides.preferred.get(&peer.name).copied();
            rules.imports.insert(id, Import::for_neighbor(settings, neighbor, session, preferred));
            let mut export = Export::new(settings, neighbor, session, self.routes.host(), self.overrides.draining);
            Family::ALL.into_iter().for_each(|family| export.families[family] &= neighbor.families.contains(&family));
            export.observe(self.routes);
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
        old.retain(|path| !self.routes.peers().is_local(path.peer));
        for (kind, (attrs, next_hop)) in preview.local.remove(&prefix).unwrap_or_default() {
            let interface = self.routes.link_of_local(&preview.settings, kind.peer(), &prefix);
            let key = HopKey { peer: kind.peer(), next_hop, interface, direct: false };
            let Some(hop) = self.routes.next_hops_mut().intern(key) else { continue };
            let received = self.routes.intern(attrs.view(), hop, Tags { local_pref: 0, marks: mark::LOCAL });
            old.push(Path::new(kind.peer(), 0, received, 0));
        }

        let mut new = Vec::new();
        for path in old {
            let carried = rules.exports.get(&path.peer).is_none_or(|export| export.families[prefix.family()]);
            let verdict = rules.imports.get(&path.peer).filter(|_| carried).map(|import| {
                self.inbound.try_import(self.routes, import, preview.settings.config.hijack.action, &prefix, &path)
            });
            let (was, would_be) = (path.verdict.accepted().is_some(), verdict.and_then(Verdict::accepted).is_some());
            if was != would_be && !self.routes.peers().is_local(path.peer) {
                let change = preview.of(&self.routes.peers()[path.peer].name);
                *if would_be { &mut change.accepted_gained } else { &mut change.accepted_lost } += 1;
            }
            new.extend(verdict.map(|verdict| path.with_verdict(verdict)));
        }
        self.recursion.resolve_new(self.routes);

        let candidates = self.routes.candidates(&prefix, &new);
        for (_, member) in self.outbound.members() {
            let was = id.is_some_and(|id| member.has(id));
            let export = rules.exports.get(&member.peer());
            let would_be =
                export.is_some_and(|e| e.offers(self.routes, member.peer(), &prefix, candidates.clone()).is_ok());
            if was != would_be {
                let change = preview.of(member.name());
                *if would_be { &mut change.advertised_gained } else { &mut change.advertised_lost } += 1;
            }
        }
    }
}
