//! How long a neighbour's stale routes are kept: the helper's side of graceful restart (RFC 4724, RFC 9494), and
//! enhanced route refresh (RFC 7313).

use std::sync::Arc;
use std::time::Duration;

use peregrine_common::AfiSafi;
use peregrine_common::configuration::{Config, Endpoint, Neighbor};
use tracing::info;

use crate::peering::{Restart, Session};
use crate::rib::table::{Peer, PeerId, Presence, Routes, Task};

/// Restarts in a row, without End-of-RIB, that stale routes outlive.
const MAX_RESTARTS: u8 = 8;

fn seconds(count: impl Into<u64>) -> Duration {
    Duration::from_secs(count.into())
}

/// The stale timer of RFC 8538 section 4.1. Anybody in a `range` may connect, so its restart time is not trusted.
fn max_stale_time(config: &Config, neighbor: Option<&Neighbor>, restart: Restart) -> Duration {
    let relearning = 3 * seconds(config.restart.stale_seconds);
    match neighbor {
        Some(&Neighbor { max_stale_seconds: Some(most), .. }) => seconds(most),
        Some(Neighbor { endpoint: Endpoint::Range(_), .. }) => relearning,
        _ => seconds(restart.restart_seconds) + relearning,
    }
}

/// Keeps the routes of a neighbour whose session has ended gracefully. `restart` is what it had asked for.
pub fn keep_for_restart(routes: &mut Routes, peer: PeerId, restart: Restart) {
    routes.peers_mut()[peer].presence = Presence::Restarting;
    let neighbor = routes.peers()[peer].session.as_ref().and_then(|session| routes.settings().neighbor(session));
    let (granted, now) = (neighbor.map_or(0, |neighbor| neighbor.long_lived_stale_seconds), routes.now());
    let limit = now + max_stale_time(&routes.settings().config, neighbor, restart);
    for &family in AfiSafi::ALL {
        let short = if restart.forwarding[family].is_some() { restart.restart_seconds } else { 0 };
        let long = restart.long_lived[family].map_or(0, |(asked, _)| asked.min(granted));
        let before = routes.peers()[peer].adj_rib_in[family];
        // A neighbour that keeps failing before End-of-RIB does not keep its oldest routes alive by that.
        // RFC 8538 section 4.1 lifts RFC 4724's rule, that they go at the second failure.
        let forgiven = if restart.notification { MAX_RESTARTS } else { 1 };
        if before.stale() > 0 && !before.long_lived && before.restarts >= forgiven {
            sweep(routes, peer, family);
        }
        let adj_rib_in = &mut routes.peers_mut()[peer].adj_rib_in[family];
        adj_rib_in.mark_stale();
        adj_rib_in.restarts = adj_rib_in.restarts.saturating_add(1);
        if adj_rib_in.long_lived {
            routes.schedule_for_peer(Task::Reimport(Some(peer)), peer);
        } else {
            let deadline = (now + seconds(short)).min(*adj_rib_in.stale_limit.get_or_insert(limit));
            (adj_rib_in.deadline, adj_rib_in.long_lived_seconds) = (Some(deadline), long);
        }
    }
}

/// Takes a restarting neighbour back. Its stale routes stay only if it kept forwarding (RFC 4724 section 4.2).
pub fn resume(routes: &mut Routes, peer: PeerId, session: &Arc<Session>) {
    let (now, stale_time) = (routes.now(), seconds(routes.settings().config.restart.stale_seconds));
    let source = &mut routes.peers_mut()[peer];
    (source.session, source.presence) = (Some(session.clone()), Presence::Up);
    (source.first_heard, source.last_heard) = (now, now);
    let restart = session.restart.unwrap_or_default();
    for &family in AfiSafi::ALL {
        let adj_rib_in = &mut routes.peers_mut()[peer].adj_rib_in[family];
        adj_rib_in.end_of_rib = false;
        let kept_long = restart.long_lived[family].is_some_and(|(_, forwarding)| forwarding);
        let kept = if adj_rib_in.long_lived { kept_long } else { restart.forwarding[family].unwrap_or(kept_long) };
        if !kept || !session.families[family] {
            sweep(routes, peer, family);
        } else if !adj_rib_in.long_lived {
            // The neighbour may itself wait the stale time for a dead neighbour before it advertises.
            let deadline = adj_rib_in.stale_limit.into_iter().fold(now + 3 * stale_time, Ord::min);
            (adj_rib_in.deadline, adj_rib_in.long_lived_seconds) = (Some(deadline), 0);
        }
    }
}

/// Ends the wait for a peer's routes of one family, and queues the removal of those that are still stale.
fn sweep(routes: &mut Routes, peer: PeerId, family: AfiSafi) {
    let source = &mut routes.peers_mut()[peer];
    let adj_rib_in = &mut source.adj_rib_in[family];
    (adj_rib_in.deadline, adj_rib_in.long_lived, adj_rib_in.refreshing, adj_rib_in.restarts) = (None, false, false, 0);
    adj_rib_in.stale_limit = None;
    if adj_rib_in.stale() > 0 {
        info!("neighbor {}: removing {} stale {family} routes", source.name, adj_rib_in.stale());
        routes.schedule_sweep(peer, family);
    }
}

/// Acts on the deadlines that have passed. Returns the neighbours that never came back, which the caller must retire.
#[must_use]
pub fn expire(routes: &mut Routes) -> Vec<PeerId> {
    let (now, mut given_up) = (routes.now(), Vec::new());
    let due = move |peer: &Peer, family: AfiSafi| peer.adj_rib_in[family].deadline.is_some_and(|time| time <= now);
    let neighbors = routes.peers().neighbors();
    let expired =
        neighbors.flat_map(|(id, peer, _)| AfiSafi::ALL.iter().filter(move |&&f| due(peer, f)).map(move |&f| (id, f)));
    for (peer, family) in expired.collect::<Vec<_>>() {
        let source = &mut routes.peers_mut()[peer];
        let adj_rib_in = &mut source.adj_rib_in[family];
        let long = std::mem::take(&mut adj_rib_in.long_lived_seconds);
        if long > 0 && adj_rib_in.stale() > 0 {
            info!("neighbor {}: {} {family} routes are now long-lived stale", source.name, adj_rib_in.stale());
            (adj_rib_in.deadline, adj_rib_in.long_lived) = (Some(now + seconds(long)), true);
            routes.schedule_for_peer(Task::Reimport(Some(peer)), peer);
            continue;
        }
        adj_rib_in.deadline = None;
        let awaited = source.adj_rib_in.values().any(|each| each.deadline.is_some());
        if source.presence == Presence::Restarting && !awaited {
            given_up.push(peer);
        } else {
            sweep(routes, peer, family);
        }
    }
    given_up
}

/// Takes note of a neighbour's End-of-RIB, and says whether it was the last that the session owed.
pub fn end_of_rib(routes: &mut Routes, peer: PeerId, family: AfiSafi) -> bool {
    let source = &mut routes.peers_mut()[peer];
    if std::mem::replace(&mut source.adj_rib_in[family].end_of_rib, true) {
        return false;
    }
    let complete =
        source.session.iter().flat_map(|session| session.families.iter()).all(|f| source.adj_rib_in[f].end_of_rib);
    if complete {
        info!("neighbor {}: End-of-RIB after {} prefixes", source.name, source.prefixes().len());
    }
    sweep(routes, peer, family);
    complete
}

/// Makes a neighbour's routes stale for an enhanced route refresh. With graceful restart, a refresh that begins before
/// End-of-RIB is ignored (RFC 7313 section 4).
pub fn begin_refresh(routes: &mut Routes, peer: PeerId, family: AfiSafi) {
    let deadline = routes.now() + seconds(routes.settings().config.restart.stale_seconds.max(600));
    let source = &mut routes.peers_mut()[peer];
    let Some(session) = source.session.as_ref().filter(|session| session.enhanced_refresh) else { return };
    let adj_rib_in = &mut source.adj_rib_in[family];
    if adj_rib_in.end_of_rib || session.restart.is_none() {
        adj_rib_in.mark_stale();
        (adj_rib_in.refreshing, adj_rib_in.deadline) = (true, Some(deadline));
    }
}

/// Removes the routes that an enhanced route refresh has not renewed.
pub fn end_refresh(routes: &mut Routes, peer: PeerId, family: AfiSafi) {
    if routes.peers()[peer].adj_rib_in[family].refreshing {
        sweep(routes, peer, family);
    }
}
