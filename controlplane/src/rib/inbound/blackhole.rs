//! Remote-triggered blackholing (RFC 7999): whose requests are obeyed.

use std::collections::BTreeSet;

use peregrine_common::Prefix;

use super::import::Import;
use crate::rib::table::{Bitmap, PeerId, PrefixId, Routes, Table, Task, covered, mark};

/// The prefixes that neighbours ask us to blackhole. Each request is judged again when what it rests on changes.
#[derive(Default)]
pub(super) struct Blackholes {
    requested: BTreeSet<Prefix>,
}

impl Blackholes {
    pub fn note_request(&mut self, prefix: Prefix) {
        self.requested.insert(prefix);
    }

    /// Queues the requests within an entry whose paths have changed.
    #[inline]
    pub fn recheck_within(&self, routes: &mut Routes, id: PrefixId) {
        if self.requested.is_empty() {
            return;
        }
        let prefix = routes.table()[id].prefix;
        for request in covered(&self.requested, &prefix).filter(|&request| *request != prefix) {
            routes.table().find(request).into_iter().for_each(|id| routes.schedule(Task::Reimport(None), id));
        }
    }

    /// Queues the requests among `entries`, whose ROAs have changed.
    pub fn recheck_among(&self, routes: &mut Routes, entries: &Bitmap) {
        for request in &self.requested {
            if let Some(id) = routes.table().find(request).filter(|&id| entries.contains(id)) {
                routes.schedule(Task::Reimport(None), id);
            }
        }
    }

    pub fn forget_withdrawn(&mut self, table: &Table) {
        self.requested.retain(|prefix| table.find(prefix).is_some());
    }
}

/// Whether a neighbour may blackhole `prefix`: a ROA gives it the space, or it originates a covering route
/// that we accepted. An internal neighbour passes on its customers' requests, so any origin will do.
pub(super) fn may_blackhole(routes: &Routes, peer: PeerId, import: &Import, prefix: &Prefix) -> bool {
    let covering = routes.table().covering(prefix).into_iter().map(|id| &routes.table()[id]);
    let shorter = covering.filter(|entry| (1..prefix.length()).contains(&entry.prefix.length()));
    let mut theirs = shorter.flat_map(|entry| &entry.paths[entry.paths_of(peer)]).filter_map(|p| routes.accepted(p));
    theirs.any(|route| {
        let fits = !import.is_external() || route.attr_set.origin_as == import.peer_asn;
        fits && !route.attr_set.tags.has(mark::BLACKHOLE) && !route.path.flags.hijack()
    }) || routes.rpki().has_origin(prefix, import.peer_asn)
}
