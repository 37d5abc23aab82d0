//! Controllers that follow the best routes. Like a neighbour, each costs two bits for a prefix however slow it is.

use std::sync::{Arc, Weak};

use peregrine_common::api::controlplane::{RouteDetails, View};
use tokio::sync::Notify;

use crate::rib::query::describe;
use crate::rib::table::{Bitmap, Routes, Subscription, Table, bitmap};

const MAX_WATCHERS: usize = 16;
const PAGE: usize = 256;

/// The watchers. Each lasts as long as the `Notify` that it was given.
#[derive(Default)]
pub struct Watchers(Vec<(Weak<Notify>, Subscription)>);

impl Watchers {
    /// Forgets the watchers that have gone.
    pub fn tidy(&mut self) {
        self.0.retain(|(wake, _)| wake.strong_count() > 0);
    }

    /// Queues the entries whose best path has changed.
    pub fn notice(&mut self, changed: &Bitmap) {
        self.0.retain_mut(|(wake, subscription)| {
            subscription.dirty.set.union(changed);
            wake.upgrade().inspect(|wake| wake.notify_one()).is_some()
        });
    }

    /// Adds a watcher. The result is notified when there may be more for [`Watchers::page`].
    pub fn add(&mut self, table: &Table) -> Result<Arc<Notify>, String> {
        self.tidy();
        if self.0.len() >= MAX_WATCHERS {
            return Err(format!("there are {MAX_WATCHERS} watchers already, which is the limit"));
        }
        let (wake, mut subscription) = (Arc::new(Notify::new()), table.subscribe());
        subscription.dirty.restart_with(&table.everything());
        self.0.push((Arc::downgrade(&wake), subscription));
        Ok(wake)
    }

    /// The next changes for a watcher, and whether there are more.
    pub fn page(&mut self, routes: &Routes, wake: &Arc<Notify>) -> (Vec<RouteDetails>, bool) {
        let own = self.0.iter_mut().find(|(other, _)| other.as_ptr() == Arc::as_ptr(wake));
        let Some((_, subscription)) = own else { return (Vec::new(), false) };
        let mut changes = Vec::new();
        for id in subscription.dirty.take(PAGE).0.into_iter().flat_map(bitmap::ids) {
            let entry = &routes.table()[id];
            let best = describe::ranked(routes, entry).into_iter().find(|path| path.best);
            if subscription.tell(id, best.is_some()) {
                let paths = best.iter().map(|path| describe::details(routes, id, path, View::Accepted)).collect();
                changes.push(RouteDetails::new(entry.prefix, paths));
            }
        }
        (changes, !subscription.dirty.set.is_empty())
    }
}
