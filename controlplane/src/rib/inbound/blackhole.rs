//! Remote-triggered blackholing (RFC 7999): whose requests are obeyed.
//!
//! A request may drop only traffic that its sender could attract anyway. So it must rest on a route or a ROA, and no
//! other AS's more specific route or ROA may lie between the two.

use std::collections::BTreeMap;

use peregrine_common::{Asn, Prefix};

use super::hijack::Hijacks;
use super::import::Screened;
use crate::rib::table::{Bitmap, Candidate, Entry, Path, PeerId, PrefixId, Routes, Task, mark};
use crate::rpki::Validity;
use crate::wire::attrs::{Attrs, community};

/// When a change covers more requests than this, all are queued at once, which is quicker than finding them.
const MANY_REQUESTS: usize = 256;
/// How many of one peer's paths to a covering prefix are looked at.
const MAX_WITNESSES: usize = 16;

/// The entries that hold a request. Each is judged again when what it rests on changes.
#[derive(Default)]
pub(super) struct Blackholes {
    by_prefix: BTreeMap<Prefix, PrefixId>,
    entries: Bitmap,
}

impl Blackholes {
    pub fn note_request(&mut self, prefix: Prefix, id: PrefixId) {
        self.by_prefix.insert(prefix, id);
        self.entries.insert(id);
    }

    /// Follows a change to an entry's paths: forgets its requests if they have gone, and queues those within it.
    #[inline]
    pub fn review(&mut self, routes: &mut Routes, id: PrefixId) {
        if self.entries.is_empty() {
            return;
        }
        let entry = &routes.table()[id];
        let prefix = entry.prefix;
        if self.entries.contains(id) && !entry.paths.iter().any(|path| path.flags.blackhole_request()) {
            self.entries.remove(id);
            self.by_prefix.remove(&prefix);
        }
        let within = self.by_prefix.range(prefix..).take_while(|(inner, _)| prefix.covers(inner));
        let within: Vec<PrefixId> = within.map(|(_, &id)| id).take(MANY_REQUESTS + 1).collect();
        match within.len() > MANY_REQUESTS {
            true => self.recheck_all(routes),
            false => within.into_iter().for_each(|id| routes.schedule(Task::Reimport(None), id)),
        }
    }

    pub fn recheck_all(&self, routes: &mut Routes) {
        routes.schedule_each(Task::Reimport(None), &self.entries);
    }

    /// Queues the requests among `entries`, whose ROAs have changed.
    pub fn recheck_among(&self, routes: &mut Routes, entries: &Bitmap) {
        let mut both = Bitmap::default();
        self.entries.words_from(0).for_each(|(at, bits)| both.add((at, bits & entries.word(at))));
        routes.schedule_each(Task::Reimport(None), &both);
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.by_prefix.len()
    }
}

/// A request to blackhole `prefix`, with what is needed to judge it.
pub(super) struct Request<'a> {
    pub routes: &'a Routes,
    pub hijacks: &'a Hijacks,
    pub prefix: &'a Prefix,
    pub peer: PeerId,
    pub path_id: u32,
}

impl<'a> Request<'a> {
    /// Whether the sender of a request that came with `attrs` may speak for the prefix.
    #[cold]
    pub fn is_authorised(&self, attrs: Attrs<'_>, screened: &Screened) -> bool {
        if screened.origin.is_here {
            return self.is_ours_or_a_customers();
        }
        // Over iBGP, the request is judged as the router that received it from outside would judge it.
        let sender = match screened.tags.is_external() {
            true => self.routes.peers()[self.peer].asn,
            false => attrs.as_path().first().unwrap_or_default(),
        };
        self.belongs_to(sender, screened.origin.asn)
    }

    /// The entries that cover the prefix, longest first. A default route gives nobody any right.
    fn covering(&self) -> impl Iterator<Item = (PrefixId, &'a Entry)> {
        let table = self.routes.table();
        table
            .covering(self.prefix)
            .into_iter()
            .map(|id| (id, &table[id]))
            .filter(|(_, entry)| entry.prefix.length() > 0)
    }

    /// An entry's accepted routes, apart from blackholes and the route that the request replaces.
    fn witnesses(&self, entry: &'a Entry) -> impl Iterator<Item = Candidate<'a>> {
        let mut rest = &entry.paths[..];
        let of_each_peer = std::iter::from_fn(move || {
            let peer = rest.first()?.peer;
            let own;
            (own, rest) = rest.split_at(rest.partition_point(|path| path.peer == peer));
            Some(own.iter().take(MAX_WITNESSES))
        });
        let is_replaced = |path: &Path| (path.peer, path.path_id()) == (self.peer, self.path_id);
        let others = of_each_peer.flatten().filter(move |path| entry.prefix != *self.prefix || !is_replaced(path));
        others.filter_map(|path| self.routes.accepted(path)).filter(|route| {
            !route.attr_set.tags.has(mark::BLACKHOLE)
                && !route.attr_set.attrs().communities().any(|c| c == community::BLACKHOLE)
        })
    }

    /// The rule for a request from inside our AS, such as a detector's.
    fn is_ours_or_a_customers(&self) -> bool {
        let settings = self.routes.settings();
        let mut in_aggregate = false;
        settings.aggregates.covering(self.prefix, |length, _| in_aggregate |= length > 0);
        let vouches =
            |route: Candidate<'_>| route.attr_set.tags.has(mark::OWN_OR_CUSTOMER) || route.path.peer == self.peer;
        in_aggregate
            || self.routes.rpki().has_origin(self.prefix, settings.public_asn)
            || self.covering().any(|(_, entry)| self.witnesses(entry).any(vouches))
    }

    /// The rule for a request from the neighbouring AS `sender`, which `origin` began.
    fn belongs_to(&self, sender: Asn, origin: Asn) -> bool {
        let (roa_length, roa_origins) = self.routes.rpki().most_specific(self.prefix).unwrap_or_default();
        let has_roa = |asn: Asn| asn.0 != 0 && roa_origins.contains(&asn);
        for (id, entry) in self.covering().take_while(|(_, entry)| entry.prefix.length() >= roa_length) {
            if has_roa(sender) && entry.prefix.length() == roa_length {
                break;
            }
            let (mut vouched, mut anothers, mut our_own) = (false, false, false);
            for route in self.witnesses(entry) {
                let (attr_set, flags) = (route.attr_set, route.path.flags);
                // A customer's part of our own space is flagged and invalid for being in it, which is no fault here.
                if flags.hijack() && !self.hijacks.is_flagged_as_own_space(self.routes, id, route.path) {
                    continue;
                }
                let valid = flags.validity() != Validity::Invalid || has_roa(self.routes.settings().public_asn);
                let by = if attr_set.tags.is_external() { route.peer.asn } else { attr_set.neighbor_as() };
                let its_own = attr_set.origin_as().0 != 0 && [sender, origin].contains(&attr_set.origin_as());
                let entitled =
                    !flags.hijack() || attr_set.tags.has(mark::OWN_OR_CUSTOMER) || route.peer.relationship.is_none();
                vouched |= by == sender && its_own && valid && entitled;
                our_own |= attr_set.began_here();
                anothers |= attr_set.origin_as() != sender;
            }
            match (vouched && !our_own, anothers) {
                (true, _) => return true,
                (false, true) => return false,
                // The sender's own more specific route, which reaches us by another way, is no obstacle.
                (false, false) => {}
            }
        }
        has_roa(sender)
    }
}
