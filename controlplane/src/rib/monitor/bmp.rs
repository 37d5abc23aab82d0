//! What each BMP collector has yet to be told.
//!
//! No message is queued. A changed route costs a bit, and is read from the table when its turn comes, so changes
//! coalesce while a collector is behind (RFC 7854 section 5). Only withdrawals have to be remembered, up to a limit.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use peregrine_common::{Family, PerFamily, configuration};
use tokio::sync::Notify;

use crate::link::{Down, Format};
use crate::monitor::bmp::{self, View};
use crate::peering::Session;
use crate::rib::table::{Path, PathChange, PeerId, PrefixId, Presence, Queue, Routes, bitmap};
use crate::wire::attrs::AttrsBuf;
use crate::wire::batch::Nlri;
use crate::wire::encode;
use crate::wire::frame::MAX_EXTENDED_MESSAGE;

/// More than a full table. A collector that is further behind is dropped, and starts again from the table.
const MAX_WITHDRAWALS: usize = 2_000_000;
/// Prefixes in a page.
const PAGE: usize = 1024;
/// A neighbour that sends no End-of-RIB has sent its table once it has been quiet for this long.
const QUIET: Duration = Duration::from_secs(5);

/// The connected collectors. Each lasts as long as the `Notify` that it was given.
#[derive(Default)]
pub struct Collectors(Vec<Collector>);

struct Collector {
    wake: Weak<Notify>,
    /// The collector's task waits to be woken.
    idle: bool,
    views: Vec<View>,
    peers: BTreeMap<PeerId, Monitored>,
    /// The peer whose routes are sent next.
    cursor: PeerId,
    /// Peer Down messages. There is at most one for each Peer Up that has been sent.
    peer_downs: Vec<u8>,
    withdrawals: usize,
    statistics_every: Duration,
    last_statistics: Instant,
}

struct Monitored {
    session: Arc<Session>,
    introduced: bool,
    end_of_rib_sent: bool,
    changed: Queue,
    withdrawn: BTreeSet<Nlri>,
}

impl Monitored {
    fn new(session: &Arc<Session>) -> Monitored {
        let (changed, withdrawn) = Default::default();
        Monitored { session: Arc::clone(session), introduced: false, end_of_rib_sent: false, changed, withdrawn }
    }
}

impl Collector {
    fn wake_up(&mut self) {
        if std::mem::take(&mut self.idle) {
            self.wake.upgrade().inspect(|wake| wake.notify_one());
        }
    }
}

impl Collectors {
    pub fn peer_up(&mut self, peer: PeerId, session: &Arc<Session>) {
        for collector in &mut self.0 {
            collector.peers.insert(peer, Monitored::new(session));
            collector.wake_up();
        }
    }

    pub fn peer_down(&mut self, peer: PeerId, down: Option<&Down>) {
        for collector in &mut self.0 {
            let Some(monitored) = collector.peers.remove(&peer) else { continue };
            collector.withdrawals -= monitored.withdrawn.len();
            if monitored.introduced {
                bmp::peer_down(&mut collector.peer_downs, &monitored.session, down);
                collector.wake_up();
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Queues changes of paths for each collector, and drops a collector that has fallen too far behind.
    pub fn notice(&mut self, changes: &[PathChange]) {
        self.0.retain_mut(|collector| {
            for &change in changes {
                let (PathChange::Stored(peer, _) | PathChange::Lost(peer, _)) = change;
                let Some(monitored) = collector.peers.get_mut(&peer) else { continue };
                match change {
                    PathChange::Stored(_, id) => monitored.changed.set.insert(id),
                    // A path that is only rejected now is found to be still there by the pre-policy view.
                    PathChange::Lost(_, nlri) => collector.withdrawals += usize::from(monitored.withdrawn.insert(nlri)),
                }
                collector.wake_up();
            }
            collector.withdrawals <= MAX_WITHDRAWALS
        });
    }

    /// Forgets the collectors whose connections have ended.
    pub fn tidy(&mut self) {
        self.0.retain(|collector| collector.wake.strong_count() > 0);
    }

    /// Adds a collector. The result is notified when there may be more for [`Collectors::page`].
    pub fn add(&mut self, routes: &Routes, settings: &configuration::Bmp) -> Arc<Notify> {
        let up = routes.peers().neighbors().filter(|(_, peer, _)| peer.presence == Presence::Up);
        let peers = up.map(|(id, peer, session)| {
            let mut monitored = Monitored::new(session);
            monitored.changed.restart_with(peer.prefixes());
            (id, monitored)
        });
        let views = [(settings.pre_policy, View::PrePolicy), (settings.post_policy, View::PostPolicy)];
        let wake = Arc::new(Notify::new());
        self.0.push(Collector {
            wake: Arc::downgrade(&wake),
            idle: false,
            views: views.into_iter().filter_map(|(wanted, view)| wanted.then_some(view)).collect(),
            peers: peers.collect(),
            cursor: PeerId(0),
            peer_downs: Vec::new(),
            withdrawals: 0,
            statistics_every: Duration::from_secs(settings.statistics_seconds.into()),
            last_statistics: routes.now(),
        });
        wake
    }

    /// The next messages for a collector, and whether there may be more.
    pub fn page(&mut self, routes: &Routes, wake: &Arc<Notify>) -> Result<(Vec<u8>, bool), String> {
        let own = self.0.iter_mut().find(|collector| collector.wake.as_ptr() == Arc::as_ptr(wake));
        let collector = own.ok_or_else(|| format!("it fell more than {MAX_WITHDRAWALS} withdrawals behind"))?;
        let mut page = std::mem::take(&mut collector.peer_downs);
        let every = collector.statistics_every;
        let statistics = !every.is_zero() && routes.now() - collector.last_statistics >= every;
        if statistics {
            collector.last_statistics = routes.now();
        }
        for (&peer, monitored) in &mut collector.peers {
            let (source, session) = (&routes.peers()[peer], &*monitored.session);
            if !std::mem::replace(&mut monitored.introduced, true) {
                bmp::peer_up(&mut page, session);
            }
            let complete = session.families.iter().all(|family| source.adj_rib_in[family].end_of_rib)
                || routes.now() - source.last_heard >= QUIET;
            if complete && monitored.changed.set.is_empty() && !std::mem::replace(&mut monitored.end_of_rib_sent, true)
            {
                let mut updates = Vec::new();
                session.families.unicast().iter().for_each(|family| encode::end_of_rib(&mut updates, family));
                collector.views.iter().for_each(|&view| bmp::route_monitoring(&mut page, session, view, &updates));
            }
            if statistics {
                bmp::statistics(&mut page, session, PerFamily::from_fn(|family| source.adj_rib_in[family].received()));
            }
        }

        let waiting = |(&peer, monitored): (&PeerId, &Monitored)| {
            (!monitored.changed.set.is_empty() || !monitored.withdrawn.is_empty()).then_some(peer)
        };
        let next = collector.peers.range(collector.cursor..).chain(&collector.peers).find_map(waiting);
        if let Some(peer) = next
            && let Some(monitored) = collector.peers.get_mut(&peer)
        {
            collector.cursor = PeerId(peer.0.wrapping_add(1));
            let changed: Vec<_> = monitored.changed.take(PAGE).0.into_iter().flat_map(bitmap::ids).collect();
            let withdrawn: Vec<_> = std::iter::from_fn(|| monitored.withdrawn.pop_first()).take(4 * PAGE).collect();
            collector.withdrawals -= withdrawn.len();
            for &view in &collector.views {
                let updates = updates(routes, (peer, &monitored.session), view, &changed, &withdrawn);
                bmp::route_monitoring(&mut page, &monitored.session, view, &updates);
            }
        }
        collector.idle = next.is_none();
        Ok((page, next.is_some()))
    }
}

/// UPDATEs with a peer's present paths to `changed`, and without those of `withdrawn` that have not come back.
fn updates(
    routes: &Routes,
    (peer, session): (PeerId, &Session),
    view: View,
    changed: &[PrefixId],
    withdrawn: &[Nlri],
) -> Vec<u8> {
    // A stale path is from a session that the collector has seen end, or is about to be renewed or removed.
    let shown = |path: &Path, family: Family| match view {
        _ if path.epoch != routes.peers()[peer].adj_rib_in[family].epoch() => None,
        View::PrePolicy => Some(path.verdict.attrs()),
        View::PostPolicy => path.verdict.accepted(),
    };
    let is_gone = |nlri: &Nlri| {
        let entry = routes.table().find(&nlri.prefix).map(|id| &routes.table()[id]);
        let path = entry.and_then(|entry| entry.paths.get(entry.find(peer, nlri.path_id).ok()?));
        path.and_then(|path| shown(path, nlri.prefix.family())).is_none()
    };
    let format = Format { four_octet_asn: true, ..session.receive };
    let mut out = Vec::new();
    let gone: Vec<_> = withdrawn.iter().copied().filter(is_gone).collect();
    for run in gone.chunk_by(|a, b| a.prefix.family() == b.prefix.family()) {
        encode::withdraw(&mut out, &format, run);
    }

    let mut shown_paths = Vec::new();
    for entry in changed.iter().map(|&id| &routes.table()[id]) {
        for path in &entry.paths[entry.paths_of(peer)] {
            let (family, nlri) = (entry.prefix.family(), Nlri { prefix: entry.prefix, path_id: path.path_id() });
            shown_paths.extend(shown(path, family).map(|attrs| ((attrs.0, family), nlri, path)));
        }
    }
    shown_paths.sort_unstable_by_key(|&(key, nlri, _)| (key, nlri));
    for run in shown_paths.chunk_by(|a, b| a.0 == b.0) {
        let accepted = routes.accepted(run[0].2).filter(|_| view == View::PostPolicy);
        let attr_set = routes.attr_set(run[0].2);
        let (attrs, next_hop) = match accepted {
            Some(route) => (route.attributes(), attr_set.next_hop),
            None => (AttrsBuf::from(attr_set.received().view()), attr_set.received_next_hop()),
        };
        let (next_hop, nlri) =
            (routes.next_hops()[next_hop].next_hop(), Vec::from_iter(run.iter().map(|route| route.1)));
        // Policy and four-octet numbers can make a route outgrow the message that it came in.
        let mut announce = |format: &Format| encode::announce(&mut out, format, attrs.view(), &next_hop, &nlri).is_ok();
        if !announce(&format) && !announce(&Format { max_message: MAX_EXTENDED_MESSAGE, ..format }) {
            encode::withdraw(&mut out, &format, &nlri);
        }
    }
    out
}
