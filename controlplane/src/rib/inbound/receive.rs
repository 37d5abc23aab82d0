//! Adj-RIB-In: takes in what a peer announces and withdraws, and keeps each path with the verdict on it.

use std::ops::Range;

use peregrine_common::{AfiSafi, Family};

use super::Inbound;
use super::apply::{Memo, Subject};
use super::prepare::Prepared;
use crate::rib::table::{HopKey, Path, PeerId, PrefixId, Routes, Slice, Table};
use crate::wire::attrs::{Attrs, NextHop};
use crate::wire::batch::{Item, Nlri, UpdateBatch};

/// The most paths that one neighbour may have for one prefix. Further ones are refused.
pub const MAX_PATHS_OF_PREFIX: usize = 16_384;

/// How many announcements ahead the memory for interning an attribute set is fetched.
const LOOK_AHEAD: usize = 3;

/// A neighbour has announced more routes of this family than `max-prefixes` allows. The caller must end its session.
pub struct PrefixLimit(pub Family);

/// Routes that share their attributes.
pub struct Announcement<'a> {
    pub attrs: Attrs<'a>,
    pub next_hop: NextHop,
    pub nlri: &'a [Nlri],
    /// The entries of `nlri`, followed by those of the routes that come next.
    pub entries: &'a [PrefixId],
    /// The prepared batch that the routes came in, if there is one, and the number of announcements before theirs.
    pub prepared: Option<(&'a Prepared, usize)>,
}

/// The entry of each prefix that a batch announces, made if need be. A withdrawn one has a default route's instead.
///
/// With all the entries known, each can be fetched from memory a few routes before it is needed.
pub fn entries_for(table: &mut Table, batch: &UpdateBatch) -> Vec<PrefixId> {
    let mut entries = vec![PrefixId::default(); batch.nlri.len()];
    for item in &batch.items {
        if let Item::Announce { nlri, .. } = item {
            for (entry, nlri) in entries[nlri.clone()].iter_mut().zip(&batch.nlri[nlri.clone()]) {
                *entry = table.entry_for(&nlri.prefix);
            }
        }
    }
    entries
}

impl Inbound {
    /// Stores a peer's paths, each with the verdict on it.
    pub fn announce(
        &mut self,
        routes: &mut Routes,
        peer: PeerId,
        Announcement { attrs, next_hop, nlri, entries, prepared }: Announcement<'_>,
    ) -> Result<(), PrefixLimit> {
        let import = self.import(peer);
        let interface = match &routes.peers()[peer].session {
            Some(session) => session.interface,
            None => nlri.first().and_then(|only| routes.link_of_local(routes.settings(), peer, &only.prefix)),
        };
        let Some(hop) = routes.next_hops_mut().intern(HopKey { peer, next_hop, interface, direct: import.direct })
        else {
            self.refused += nlri.len() as u64;
            self.withdraw(routes, peer, nlri);
            return Ok(());
        };
        let preparation = |ahead| prepared.and_then(|(batch, index)| batch.get(index + ahead));
        // The later announcement most likely has this next hop too.
        preparation(LOOK_AHEAD).into_iter().for_each(|later| routes.attr_sets().warm(later.draft, hop));
        let mut memo = Memo::new(routes, import, (attrs.into(), hop), preparation(0));
        let (damping, max_paths) = (import.damping, u64::from(routes.settings().config.router.max_paths));

        for (index, &Nlri { ref prefix, path_id }) in nlri.iter().enumerate() {
            let (family, id) = (prefix.family(), entries[index]);
            routes.warm_for_put(&entries[index..]);
            let (entry, source) = (&routes.table()[id], &routes.peers()[peer]);
            let (place, epoch) = (entry.find(peer, path_id), source.adj_rib_in[family].epoch());
            match place {
                _ if source.adj_rib_in[family].against_limit() >= source.max_prefixes
                    && place.ok().is_none_or(|at| entry.paths[at].epoch != epoch) =>
                {
                    return Err(PrefixLimit(family));
                }
                Err(_)
                    if routes.paths() >= max_paths && !routes.peers().is_local(peer)
                        || entry.paths.len() >= MAX_PATHS_OF_PREFIX
                            && entry.paths_of(peer).len() >= MAX_PATHS_OF_PREFIX =>
                {
                    self.refused += 1;
                    continue;
                }
                Ok(at) if damping && routes.attr_set(&entry.paths[at]).received().view() != attrs => {
                    self.damper.changed((peer, *prefix, path_id), routes.uptime_seconds());
                }
                _ => {}
            }
            let path = self.apply_import(routes, id, Subject { prefix, peer, path_id, epoch }, &mut memo, index);
            self.store(routes, id, family, place, path, memo.began_here());
        }
        Ok(())
    }

    pub fn withdraw(&mut self, routes: &mut Routes, peer: PeerId, nlri: &[Nlri]) {
        for &Nlri { prefix, path_id } in nlri {
            let Some(id) = routes.table().find(&prefix) else { continue };
            let Ok(at) = routes.table()[id].find(peer, path_id) else { continue };
            if self.import(peer).damping {
                self.damper.withdrawn((peer, prefix, path_id), routes.uptime_seconds());
            }
            self.remove(routes, id, peer, at..at + 1, |_| true);
        }
    }

    /// Does a slice of `Task::Purge`: removes all of a peer's paths.
    pub fn purge(&mut self, routes: &mut Routes, peer: PeerId, slice: &Slice) {
        for id in slice.ids() {
            self.remove(routes, id, peer, routes.table()[id].paths_of(peer), |_| true);
        }
    }

    /// Does a slice of `Task::Sweep`: removes a peer's paths of one family from before `epoch`.
    pub fn sweep(&mut self, routes: &mut Routes, peer: PeerId, family: AfiSafi, epoch: u8, slice: &Slice) {
        let older = |path: &Path| (1..128).contains(&epoch.wrapping_sub(path.epoch));
        for id in slice.ids() {
            let entry = &routes.table()[id];
            if AfiSafi::unicast(entry.prefix.family()) == family {
                self.remove(routes, id, peer, entry.paths_of(peer), older);
            }
        }
    }

    /// [`Routes::put`], with hijack detection told of the path that comes and the one that goes. `began_here`
    /// says that the path was received with no AS in it, from within our own.
    #[inline(always)]
    pub(super) fn store(
        &mut self,
        routes: &mut Routes,
        id: PrefixId,
        family: Family,
        place: Result<usize, usize>,
        path: Path,
        began_here: bool,
    ) {
        if let Some(old) = routes.put(id, family, place, path) {
            self.hijacks.departing(routes, id, &old);
        }
        if began_here {
            self.hijacks.own_space().stored(routes, id, &path);
        }
    }

    /// [`Routes::remove_paths`], with hijack detection told of the paths that go.
    fn remove(
        &mut self,
        routes: &mut Routes,
        id: PrefixId,
        peer: PeerId,
        places: Range<usize>,
        doomed: impl Fn(&Path) -> bool,
    ) {
        for at in places.clone() {
            let path = routes.table()[id].paths[at];
            if doomed(&path) {
                self.hijacks.departing(routes, id, &path);
            }
        }
        routes.remove_paths(id, peer, places, doomed);
    }
}
