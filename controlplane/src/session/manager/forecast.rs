//! Which sessions a reload would reset, and what each would come back as.
//!
//! This follows `Manager::reconfigure` and `Peer::configure`. The seeded test in tests/e2e/bgp/dry_run.rs keeps them
//! in step.

use peregrine_common::api::controlplane::State;
use peregrine_common::api::reload::{Reset, ResetKind};
use peregrine_common::configuration::Config;

use super::tables::Tables;
use super::{Handle, Manager};
use crate::peering::{Forecast, Session};
use crate::session::Startup;
use crate::session::established::{PeerInfo, describe};
use crate::session::peer::Settings;
use crate::wire::frame;
use crate::wire::negotiation::Open;

impl Manager {
    /// The established sessions that `config` would end.
    pub(super) fn forecast(&self, config: &Config) -> Vec<Forecast> {
        let tables = Tables::new(config);
        let established = self.peers.iter().filter(|(_, peer)| peer.status.state() == State::Established);
        established.filter_map(|(key, peer)| forecast(peer, tables.find(key).map(|new| &**new))).collect()
    }
}

/// What the settings `new` would do to a neighbour's session. `None` if it would stay up.
fn forecast(peer: &Handle, new: Option<&Settings>) -> Option<Forecast> {
    let (old, session) = (&*peer.settings, peer.status.session()?);
    let outcome =
        |kind, reason: &str, successor| Some(Forecast { reset: Reset::new(&session.name, kind, reason), successor });
    let Some(new) = new else { return outcome(ResetKind::Removed, "the file no longer admits it", None) };
    let moved = new.neighbor.endpoint != old.neighbor.endpoint;
    if new.neighbor.disabled && (moved || !old.neighbor.disabled) {
        return outcome(ResetKind::Disabled, "the file disables it", None);
    } else if !moved && new.profile == old.profile {
        return None;
    }
    let has_n_bit = session.restart.is_some_and(|restart| restart.notification);
    match renegotiate(peer, &session, new) {
        Err(why) => outcome(ResetKind::Refused, &format!("it cannot come back, as {why}"), None),
        Ok(next) if !moved && has_n_bit && old.profile.continues_in(&new.profile) => {
            outcome(ResetKind::Graceful, "it reconnects, and its routes are kept meanwhile", Some(next))
        }
        Ok(next) => outcome(ResetKind::Hard, "it reconnects, and its routes are withdrawn meanwhile", Some(next)),
    }
}

/// The session that the neighbour's last OPEN would make under `new`, or why it would be refused.
fn renegotiate(peer: &Handle, session: &Session, new: &Settings) -> Result<Session, String> {
    let body = session.received_open.get(frame::HEADER..).unwrap_or_default();
    let theirs = Open::parse(body).map_err(|fault| fault.to_string())?;
    new.profile.accepts(&theirs).map_err(|(_, why)| why)?;
    let info = PeerInfo {
        status: &peer.status,
        endpoint: new.neighbor.endpoint.clone(),
        kind: new.profile.kind,
        interface: session.interface,
        received_open: session.received_open.clone(),
    };
    let opens = (new.profile.open(Startup::default()), theirs);
    Ok(describe(session.id, info, (session.local, session.remote), Default::default(), &opens))
}
