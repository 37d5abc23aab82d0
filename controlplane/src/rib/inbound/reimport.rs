//! Runs import again on stored paths, when the rules or the RPKI have changed.

use super::Inbound;
use super::apply::{Memo, Subject};
use crate::rib::table::{Bitmap, Path, PeerId, PrefixId, Presence, Routes, Slice, Task, Verdict};
use crate::rpki;

impl Inbound {
    /// Applies a change from the RPKI, and queues the routes that it may touch. Says whether that is every path, in
    /// which case [`Inbound::revalidate`] will not report them.
    pub fn apply_rpki(&mut self, routes: &mut Routes, change: rpki::Change) -> bool {
        let changed = routes.rpki_mut().apply(change);
        let mut entries = Bitmap::default();
        changed.prefixes.iter().for_each(|prefix| routes.table().within(prefix, &mut entries));
        routes.schedule_each(Task::Revalidate, &entries);
        self.blackholes.recheck_among(routes, &entries);
        if changed.every_path {
            routes.schedule_all(Task::Reimport(None));
        } else if !changed.customers.is_empty() {
            self.changed_aspas.extend(changed.customers);
            routes.schedule_all(Task::RecheckPaths);
        }
        changed.every_path
    }

    /// Does a slice of [`Task::Reimport`], for one peer's paths or for all.
    pub fn reimport(&mut self, routes: &mut Routes, peer: Option<PeerId>, slice: &Slice) {
        self.reimport_chosen(routes, slice.ids(), |_, _, path| peer.is_none_or(|peer| peer == path.peer));
    }

    /// Does a slice of [`Task::Revalidate`], and returns the entries in which an origin's validity has changed.
    pub fn revalidate(&mut self, routes: &mut Routes, slice: &Slice) -> Bitmap {
        self.reimport_and_list(routes, slice, |routes, id, path| {
            routes.validity_of(&routes.table()[id].prefix, routes.attr_set(path).received_origin())
                != path.flags.validity()
        })
    }

    /// Does a slice of [`Task::RecheckPaths`], and returns the entries in which a path's ASPA state may have changed.
    pub fn recheck_paths(&mut self, routes: &mut Routes, slice: &Slice) -> Bitmap {
        let changed = std::mem::take(&mut self.changed_aspas);
        let affected = self.reimport_and_list(routes, slice, |routes, _, path| {
            // What import has prepended can only make a path be looked at needlessly.
            let mut asns = routes.attr_set(path).attrs().as_path().asns();
            routes.peers()[path.peer].relationship.is_some() && asns.any(|asn| changed.contains(&asn))
        });
        if !slice.is_last {
            self.changed_aspas = changed;
        }
        affected
    }

    fn reimport_and_list(
        &mut self,
        routes: &mut Routes,
        slice: &Slice,
        chosen: impl Fn(&Routes, PrefixId, &Path) -> bool,
    ) -> Bitmap {
        let mut affected = Bitmap::default();
        for id in slice.ids() {
            if routes.table()[id].paths.iter().any(|path| chosen(routes, id, path)) {
                affected.insert(id);
            }
        }
        self.reimport_chosen(routes, affected.iter(), chosen);
        affected
    }

    fn reimport_chosen(
        &mut self,
        routes: &mut Routes,
        ids: impl Iterator<Item = PrefixId>,
        chosen: impl Fn(&Routes, PrefixId, &Path) -> bool,
    ) {
        let mut last: Option<(Verdict, Memo<'_>)> = None;
        for id in ids {
            for at in 0..routes.table()[id].paths.len() {
                let entry = &routes.table()[id];
                let (prefix, path) = (entry.prefix, entry.paths[at]);
                if routes.peers()[path.peer].presence == Presence::Gone || !chosen(routes, id, &path) {
                    continue;
                }
                last.take_if(|(verdict, _)| *verdict != path.verdict);
                let fresh = || (path.verdict, Memo::of_path(routes, self.import(path.peer), &path));
                let (_, memo) = last.get_or_insert_with(fresh);
                let path = self.apply_import(routes, id, Subject::of(&prefix, &path), memo, 0);
                self.store(routes, id, prefix.family(), Ok(at), path, memo.began_here());
            }
        }
    }
}
