//! Conditional advertisement: whether the routes that an export policy's `route-exists` asks about are there.

use std::sync::Arc;

use peregrine_common::Prefix;

use crate::policy::{Changes, Context, Policy, Route, WatchedRoute};
use crate::rib::table::{Candidate, Path, Routes};
use crate::wire::attrs::AttrsBuf;

/// Where a prefix's paths are found: in the table, or among those that a dry run has made.
pub type PathsOf<'a, 'paths> = &'a dyn Fn(&Prefix) -> &'paths [Path];

/// The conditions of one policy that hold.
#[derive(Clone, Default)]
pub(super) struct Present(Vec<Arc<WatchedRoute>>);

/// This follows from the policy and the table, so it never tells two sets of export rules apart.
impl PartialEq for Present {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Present {
    pub fn routes(&self) -> &[Arc<WatchedRoute>] {
        &self.0
    }

    /// Looks at the table again, and says whether the answer has changed.
    pub fn update(&mut self, policy: &Policy, routes: &Routes, paths_of: PathsOf<'_, '_>) -> bool {
        let now = Vec::from_iter(policy.watched().iter().filter(|watched| exists(watched, routes, paths_of)).cloned());
        let changed = !now.iter().map(Arc::as_ptr).eq(self.0.iter().map(Arc::as_ptr));
        self.0 = now;
        changed
    }
}

/// Any usable path will do, whether or not it is the best.
fn exists(watched: &WatchedRoute, routes: &Routes, paths_of: PathsOf<'_, '_>) -> bool {
    watched.prefixes.iter().any(|prefix| {
        let mut usable = paths_of(prefix).iter().filter_map(|path| routes.candidate(prefix, path));
        usable.any(|path| fits(watched, routes, *prefix, &path))
    })
}

fn fits(watched: &WatchedRoute, routes: &Routes, prefix: Prefix, path: &Candidate<'_>) -> bool {
    let (attr_set, attrs) = (path.attr_set, path.attr_set.attrs());
    let route = Route {
        prefix,
        attrs,
        next_hop: routes.next_hops()[attr_set.next_hop].next_hop(),
        validity: path.path.flags.validity(),
        aspa: routes.aspa_state(path.peer.relationship, attrs),
        own_asn: routes.settings().public_asn,
        edited: &mut AttrsBuf::default(),
        changes: Changes::default(),
    };
    let context = Context::new(&path.peer.source, attrs, attr_set.tags.local_pref);
    watched.fits(&route, &Context { interface: routes.link_name(attr_set.next_hop), ..context })
}
