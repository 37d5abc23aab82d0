//! Our own address space, in which another AS's route is a hijack with no need of learning.

use std::ops::ControlFlow;

use peregrine_common::Prefix;

use crate::rib::settings::Settings;
use crate::rib::table::{Entry, Local, Path, PrefixId, Routes, Task, mark};
use crate::trie::Trie;

/// How we know that a prefix is ours.
#[derive(Clone, Copy, PartialEq)]
enum Evidence {
    /// This router announces it.
    Announced,
    /// It is an aggregate, a redistributed static route, or a route that another of our routers originates. Those
    /// often span customers' prefixes, so a customer's route within it is left to the learned owners.
    Implied,
}

#[derive(Default)]
pub(super) struct OwnSpace {
    /// Each value is an [`Evidence`].
    prefixes: Trie,
    /// The configured aggregates, which are ours even while they are not advertised.
    aggregates: Vec<Prefix>,
}

/// What a path says of whose its prefix is.
fn evidence(routes: &Routes, path: &Path) -> Option<Evidence> {
    let attr_set = routes.accepted(path)?.attr_set;
    if !attr_set.began_here() || attr_set.tags.has(mark::BLACKHOLE) {
        None
    } else if path.peer == Local::Announced.peer() {
        // A route with a next hop was injected for somebody else's prefix, and claims nothing.
        routes.next_hops()[attr_set.next_hop].next_hop().address.is_unspecified().then_some(Evidence::Announced)
    } else {
        (path.peer == Local::Static.peer() || !attr_set.tags.has(mark::LOCAL)).then_some(Evidence::Implied)
    }
}

impl OwnSpace {
    /// The length of the longest prefix of ours that covers `prefix`. `from_customer` says whose route that is.
    #[inline]
    pub fn covering(&self, prefix: &Prefix, from_customer: bool) -> Option<u8> {
        let mut longest = None;
        if !self.prefixes.is_empty() {
            self.prefixes.covering(prefix, |length, evidence| {
                if !from_customer || evidence == Evidence::Announced as u32 {
                    longest = Some(length);
                }
            });
        }
        longest
    }

    /// Follows the configuration's aggregates.
    pub fn reconfigure(&mut self, routes: &mut Routes, settings: &Settings) {
        let new = settings.config.aggregates.iter().map(|aggregate| aggregate.prefix).collect();
        for prefix in std::mem::replace(&mut self.aggregates, new).into_iter().chain(self.aggregates.clone()) {
            self.update(routes, prefix);
        }
    }

    /// Follows a path that has been stored, and that began in our own AS.
    pub fn stored(&mut self, routes: &mut Routes, id: PrefixId, path: &Path) {
        let prefix = routes.table()[id].prefix;
        if let Some(evidence) = evidence(routes, path)
            && self.prefixes.get(&prefix) != Some(Evidence::Announced as u32)
        {
            self.set(routes, prefix, Some(evidence));
        }
    }

    /// Follows an entry that has lost a path.
    #[inline]
    pub fn review(&mut self, routes: &mut Routes, id: PrefixId) {
        let prefix = routes.table()[id].prefix;
        if !self.prefixes.is_empty() && self.prefixes.get(&prefix).is_some() {
            self.update(routes, prefix);
        }
    }

    fn update(&mut self, routes: &mut Routes, prefix: Prefix) {
        // Paths are in order of peer, and announcements come first.
        let of_paths = |entry: &Entry| entry.paths.iter().find_map(|path| evidence(routes, path));
        let found = routes.table().find(&prefix).and_then(|id| of_paths(&routes.table()[id]));
        let aggregate = routes.settings().aggregates.get(&prefix).map(|_| Evidence::Implied);
        self.set(routes, prefix, found.or(aggregate));
    }

    /// Stores what is known of a prefix, and has other ASes' routes within it judged again if that is news.
    fn set(&mut self, routes: &mut Routes, prefix: Prefix, evidence: Option<Evidence>) {
        let new = evidence.filter(|_| prefix.length() > 0).map(|evidence| evidence as u32);
        let old = match new {
            Some(value) => self.prefixes.insert(&prefix, value),
            None => self.prefixes.remove(&prefix),
        };
        if old == new {
            return;
        }
        let mut entries = Vec::new();
        routes.table().walk_within::<()>(&prefix, |_, id| {
            let is_foreign = |path: &Path| !routes.attr_set(path).received_origin().is_here;
            entries.extend(routes.table()[id].paths.iter().any(is_foreign).then_some(id));
            ControlFlow::Continue(())
        });
        entries.into_iter().for_each(|id| routes.schedule(Task::Reimport(None), id));
    }
}
