//! The released view of a session, which knows only the unicast AFI/SAFIs. The product's own is in peering.rs.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use bytes::Bytes;
use peregrine_common::configuration::{Endpoint, PeerKind};
use peregrine_common::{Asn, PerFamily};
use tokio::sync::OwnedSemaphorePermit;

use crate::link::{Down, Format, Outbox, SessionId};
use crate::peering;
use crate::wire::batch::UpdateBatch;

/// Where sessions send their events. It never blocks.
pub type Inbox = Arc<dyn Fn(Event) + Send + Sync>;

/// For each neighbour these come in order: `Up`, any others, `Down`, and only then another `Up`.
pub enum Event {
    Up(Arc<Session>),
    /// The permit is the session's credit, which returns when the RIB is done with the batch.
    Updates(SessionId, UpdateBatch, Option<OwnedSemaphorePermit>),
    /// The outbox has room again.
    Writable,
    Down(SessionId, Down),
    /// The routes kept for the named neighbour's restart must go: BFD has found that it has stopped forwarding too, or
    /// the operator has reset it.
    Failed(String),
}

/// An established session, as negotiated.
#[derive(Debug)]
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
    pub families: PerFamily<bool>,
    /// How to encode UPDATEs for it.
    pub send: Format,
    /// How its UPDATEs are encoded.
    pub receive: Format,
    pub route_refresh: bool,
    pub enhanced_refresh: bool,
    /// Its graceful-restart capability, if we sent ours too.
    pub restart: Option<Restart>,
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
    pub forwarding: PerFamily<Option<bool>>,
    /// For each family in its RFC 9494 capability, if we sent ours too: the stale time in seconds and the F bit.
    pub long_lived: PerFamily<Option<(u32, bool)>>,
}

/// An inbox that passes each event on to a released one.
pub(super) fn forward_to(inbox: Inbox) -> peering::Inbox {
    Arc::new(move |event| {
        inbox(match event {
            peering::Event::Up(session) => Event::Up(Arc::new(released(&session))),
            peering::Event::Updates(session, batch, credit) => Event::Updates(session, batch, credit),
            // A released configuration has no FlowSpec family.
            peering::Event::Rules(..) => return,
            peering::Event::Writable => Event::Writable,
            peering::Event::Down(session, down) => Event::Down(session, down),
            peering::Event::Failed(name) => Event::Failed(name),
        })
    })
}

fn released(session: &peering::Session) -> Session {
    Session {
        id: session.id,
        kind: session.kind,
        remote: session.remote,
        local: session.local,
        interface: session.interface,
        asn: session.asn,
        local_asn: session.local_asn,
        router_id: session.router_id,
        send: session.send,
        receive: session.receive,
        route_refresh: session.route_refresh,
        enhanced_refresh: session.enhanced_refresh,
        name: session.name.clone(),
        endpoint: session.endpoint.clone(),
        sent_open: session.sent_open.clone(),
        received_open: session.received_open.clone(),
        outbox: session.outbox.clone(),
        families: session.families.unicast(),
        restart: session.restart.map(|restart| Restart {
            restarting: restart.restarting,
            notification: restart.notification,
            restart_seconds: restart.restart_seconds,
            forwarding: restart.forwarding.unicast(),
            long_lived: restart.long_lived.unicast(),
        }),
    }
}
