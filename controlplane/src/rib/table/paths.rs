//! The only code that stores and removes paths, so that references, counters and marks always agree with them.

use std::ops::Range;

use peregrine_common::cpu::prefetch;
use peregrine_common::{AfiSafi, Family};

use super::Routes;
use super::entry::{Path, touched};
use super::slab::{PeerId, PrefixId};
use crate::wire::batch::Nlri;

/// A change to a peer's Adj-RIB-In, as BMP reports it.
#[derive(Clone, Copy)]
pub enum PathChange {
    /// The peer has a new or different path in the entry.
    Stored(PeerId, PrefixId),
    /// The path was removed, or is no longer accepted.
    Lost(PeerId, Nlri),
}

impl Routes {
    /// Stores a path at its `place` in the entry, over the one there if that is `Ok`. Returns the path that it
    /// replaced, if that was different.
    #[inline(always)]
    pub fn put(&mut self, id: PrefixId, family: Family, place: Result<usize, usize>, path: Path) -> Option<Path> {
        match place {
            Ok(at) => self.replace(id, family, at, path),
            Err(at) => {
                self.add(id, family, at, path);
                None
            }
        }
    }

    /// Notes that a path has just come.
    #[inline]
    fn stamp(&mut self, id: PrefixId, path: &mut Path) {
        match path.path_id() {
            0 => path.id_or_time = self.uptime_seconds,
            path_id => _ = self.numbered_since.insert((id, path.peer, path_id), self.uptime_seconds),
        }
    }

    #[inline(always)]
    fn add(&mut self, id: PrefixId, family: Family, at: usize, mut path: Path) {
        self.stamp(id, &mut path);
        self.count_in(family, &path);
        let entry = &mut self.table.entries[id];
        entry.paths.insert(at, path);
        self.peers[path.peer].prefixes.insert(id);
        if let Some(log) = &mut self.path_log {
            log.push(PathChange::Stored(path.peer, id));
        }
        // A path that loses before MED changes no winner, though it may be the FIB's backup.
        let hopeless = match (path.verdict.accepted(), entry.best_attrs()) {
            (None, _) => true,
            (Some(new), Some(best)) => !self.forwards && self.attr_sets[new].rank() > self.attr_sets[best].rank(),
            (Some(_), None) => false,
        };
        self.table.touch(id, touched::CHANGED | if hopeless { 0 } else { touched::DECIDE });
    }

    fn replace(&mut self, id: PrefixId, family: Family, at: usize, mut path: Path) -> Option<Path> {
        let old = self.table[id].paths[at];
        if old.verdict == path.verdict || self.attr_set(&old).was_received_like(self.attr_set(&path)) {
            path.id_or_time = old.id_or_time;
        } else {
            self.stamp(id, &mut path);
        }
        self.count_in(family, &path);
        let entry = &mut self.table.entries[id];
        entry.paths[at] = path;
        if let Some(log) = &mut self.path_log
            && (old.verdict, old.epoch) != (path.verdict, path.epoch)
        {
            log.push(PathChange::Stored(path.peer, id));
            if old.verdict.accepted().is_some() && path.verdict.accepted().is_none() {
                log.push(PathChange::Lost(path.peer, Nlri { prefix: entry.prefix, path_id: path.path_id() }));
            }
        }
        self.count_out(family, &old);
        let differs = (old.verdict, old.flags) != (path.verdict, path.flags);
        if differs {
            self.table.touch(id, touched::CHANGED | touched::DECIDE | touched::LOST);
        }
        differs.then_some(old)
    }

    /// Starts loading what [`Routes::put`] will read for the later of `ids`: first an entry, and then what it points to.
    #[inline]
    pub fn warm_for_put(&self, ids: &[PrefixId]) {
        if let Some(&[near, .., far]) = ids.get(8..17) {
            prefetch(&self.table[far]);
            let entry = &self.table[near];
            if let Some(best) = entry.best_attrs() {
                prefetch(entry.paths.as_ptr());
                self.attr_sets.warm_set(best);
            }
        }
    }

    /// Removes those of a peer's paths at `places` that are `doomed`.
    pub fn remove_paths(&mut self, id: PrefixId, peer: PeerId, places: Range<usize>, doomed: impl Fn(&Path) -> bool) {
        let entry = &mut self.table.entries[id];
        let (prefix, mut paths) = (entry.prefix, std::mem::take(&mut entry.paths));
        let mut kept = places.start;
        for at in places.clone() {
            if doomed(&paths[at]) {
                self.count_out(prefix.family(), &paths[at]);
                if paths[at].path_id() != 0 {
                    self.numbered_since.remove(&(id, peer, paths[at].path_id()));
                }
                if let Some(log) = &mut self.path_log {
                    log.push(PathChange::Lost(peer, Nlri { prefix, path_id: paths[at].path_id() }));
                }
            } else {
                paths.swap(kept, at);
                kept += 1;
            }
        }
        paths.remove(kept..places.end);
        let entry = &mut self.table.entries[id];
        entry.paths = paths;
        if kept < places.end {
            if entry.paths_of(peer).is_empty() {
                self.peers[peer].prefixes.remove(id);
            }
            self.table.touch(id, touched::CHANGED | touched::DECIDE | touched::LOST);
        }
    }

    /// For how many seconds a path of the entry `id` has had the attributes that it was last received with.
    pub fn age_seconds(&self, id: PrefixId, path: &Path) -> u32 {
        let since = match path.path_id() {
            0 => path.id_or_time,
            path_id => self.numbered_since.get(&(id, path.peer, path_id)).copied().unwrap_or(0),
        };
        self.uptime_seconds.saturating_sub(since)
    }

    /// Returns the changes logged since the last call, and logs further ones only if they are `wanted`.
    pub fn take_path_changes(&mut self, wanted: bool) -> Vec<PathChange> {
        std::mem::replace(&mut self.path_log, wanted.then(Vec::new)).unwrap_or_default()
    }

    /// Holds the attribute set of a FlowSpec rule's path, and counts it in its peer's Adj-RIB-In.
    pub fn count_rule_in(&mut self, family: AfiSafi, path: &Path) {
        self.hold(path.verdict.attrs());
        self.count_rule(family, path, 1);
    }

    /// Undoes [`Routes::count_rule_in`].
    pub fn count_rule_out(&mut self, family: AfiSafi, path: &Path) {
        self.release(path.verdict.attrs());
        self.count_rule(family, path, -1);
    }

    fn count_rule(&mut self, family: AfiSafi, path: &Path, change: i64) {
        let counts = &mut self.peers[path.peer].adj_rib_in[family];
        let (accepted, stale) = (path.verdict.accepted().is_some(), path.epoch != counts.epoch);
        for (counter, applies) in
            [(&mut counts.received, true), (&mut counts.accepted, accepted), (&mut counts.stale, stale)]
        {
            *counter = counter.wrapping_add_signed(change * i64::from(applies));
        }
    }

    #[inline]
    fn count_in(&mut self, family: Family, path: &Path) {
        self.attr_sets.hold(path.verdict.attrs());
        self.count(family, path, 1);
    }

    #[inline]
    fn count_out(&mut self, family: Family, path: &Path) {
        self.attr_sets.release(path.verdict.attrs());
        self.count(family, path, -1);
    }

    #[inline]
    fn count(&mut self, family: Family, path: &Path, change: i64) {
        let counts = &mut self.peers[path.peer].adj_rib_in[family];
        let add =
            |counter: &mut u64, applies: bool| *counter = counter.wrapping_add_signed(change * i64::from(applies));
        add(&mut counts.received, true);
        add(&mut counts.accepted, path.verdict.accepted().is_some());
        add(&mut counts.stale, path.epoch != counts.epoch);
        add(&mut self.paths, true);
        add(&mut self.paths_by_validity[path.flags.validity_index()], true);
    }
}
