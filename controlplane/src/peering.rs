//! All that sessions and the RIB know of each other.
//!
//! ```text
//! session task ── Event, with credit ──▶ RIB thread
//!              ◀──────── Outbox ────────
//! ```
//!
//! Neither side ever blocks the other. A session that is out of credit stops reading, and the RIB stops encoding
//! for an outbox that is full, so both directions are bounded and keepalives never wait for RIB work.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use bytes::Bytes;
use peregrine_common::api::reload::Reset;
use peregrine_common::configuration::{Endpoint, PeerKind};
use peregrine_common::{Asn, PerAfiSafi};
use tokio::sync::OwnedSemaphorePermit;

use crate::link::{Down, Format, Outbox, SessionId};
use crate::wire::batch::UpdateBatch;
use crate::wire::flowspec::RuleUpdate;

/// Where sessions send their events. It never blocks.
pub type Inbox = Arc<dyn Fn(Event) + Send + Sync>;

/// For each neighbour these come in order: `Up`, any others, `Down`, and only then another `Up`.
pub enum Event {
    Up(Arc<Session>),
    /// The permit is the session's credit, which returns when the RIB is done with the batch.
    Updates(SessionId, UpdateBatch, Option<OwnedSemaphorePermit>),
    /// The same for FlowSpec.
    Rules(SessionId, Vec<RuleUpdate>, Option<OwnedSemaphorePermit>),
    /// The outbox has room again.
    Writable,
    Down(SessionId, Down),
    /// The routes kept for the named neighbour's restart must go: BFD has found that it has stopped forwarding too, or
    /// the operator has reset it.
    Failed(String),
}

/// An established session, as negotiated.
#[derive(Clone, Debug)]
pub struct Session {
    pub id: SessionId,
    /// The same for every session with this neighbour, and in logs, metrics and commands.
    pub name: String,
    /// The `[[neighbor]]` table that it came from.
    pub endpoint: Endpoint,
    pub kind: PeerKind,
    pub remote: SocketAddr,
    pub local: SocketAddr,
    /// The link that we share with the neighbour, if it is directly connected.
    pub interface: Option<u32>,
    pub asn: Asn,
    /// The AS in our OPEN.
    pub local_asn: Asn,
    pub router_id: Ipv4Addr,
    pub families: PerAfiSafi<bool>,
    /// How to encode UPDATEs for it.
    pub send: Format,
    /// How its UPDATEs are encoded.
    pub receive: Format,
    pub route_refresh: bool,
    pub enhanced_refresh: bool,
    /// Its graceful-restart capability, if we sent ours too.
    pub restart: Option<Restart>,
    /// It sent the long-lived graceful restart capability, with or without families, and so knows what LLGR_STALE
    /// means (RFC 9494 section 4.3).
    pub takes_long_lived_stale: bool,
    /// Whole OPEN messages, for BMP.
    pub sent_open: Bytes,
    pub received_open: Bytes,
    pub outbox: Arc<Outbox>,
}

impl Session {
    pub fn address(&self) -> IpAddr {
        self.remote.ip()
    }
}

/// A neighbour's graceful-restart and long-lived graceful-restart capabilities.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Restart {
    /// The R bit.
    pub restarting: bool,
    /// The N bit, with which stale routes also outlast a second restart (RFC 8538 section 4.1).
    pub notification: bool,
    pub restart_seconds: u16,
    /// For each family that it lists, the F bit.
    pub forwarding: PerAfiSafi<Option<bool>>,
    /// For each family in its RFC 9494 capability, if we sent ours too: the stale time in seconds and the F bit.
    pub long_lived: PerAfiSafi<Option<(u32, bool)>>,
}

/// What a reload would do to an established session that it ends.
pub struct Forecast {
    pub reset: Reset,
    /// The session that would take its place, if the neighbour could come back.
    pub successor: Option<Session>,
}
