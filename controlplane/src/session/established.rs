//! An established session as the RIB knows it: its description, its UPDATEs and its end.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use bytes::Bytes;
use peregrine_common::api::controlplane as api;
use peregrine_common::configuration::{Endpoint, PeerKind};
use tokio::sync::OwnedSemaphorePermit;

use super::connection::Connection;
use super::fsm::Slot;
use super::status::{LogRateLimit, Status};
use crate::link::{Down, Outbox, SessionId};
use crate::peering::{Event, Inbox, Restart, Session};
use crate::wire::batch::UpdateBatch;
use crate::wire::decode::Decoder;
use crate::wire::frame::{Frame, Kind};
use crate::wire::negotiation::Open;
use crate::wire::notification::Notification;

pub(super) struct Established {
    pub slot: Slot,
    pub since: Instant,
    pub session: Arc<Session>,
    inbox: Inbox,
    decoder: Decoder,
    batch: UpdateBatch,
    log_limit: LogRateLimit,
}

/// What the neighbour's task knows of a session, beside its connection and its OPENs.
pub(super) struct PeerInfo<'a> {
    pub status: &'a Status,
    pub endpoint: Endpoint,
    pub kind: PeerKind,
    pub interface: Option<u32>,
    pub received_open: Bytes,
}

impl Established {
    /// Tells the RIB and the operator of the session.
    pub fn new(slot: Slot, connection: &Connection, opens: &(Open, Open), info: PeerInfo<'_>, inbox: Inbox) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let (ours, theirs) = opens;
        let (id, agreement) = (SessionId(NEXT_ID.fetch_add(1, Ordering::Relaxed)), ours.agree(theirs));
        let (status, ends) = (info.status, (connection.local, connection.remote));
        let session = Arc::new(describe(id, info, ends, connection.outbox.clone(), opens));
        // The RIB comes first, so that whoever sees the session up can ask the RIB about it.
        inbox(Event::Up(session.clone()));
        status.came_up(&session);
        status.edit(|shown: &mut api::Neighbor| {
            (shown.asn, shown.router_id) = (Some(theirs.asn), Some(theirs.id));
            (shown.local_address, shown.hold_seconds) = (Some(connection.local.ip()), Some(agreement.hold_seconds));
            shown.families = agreement.families.unicast().iter().collect();
            shown.capabilities = capability_names(&session, ours, theirs);
        });
        let decoder = Decoder::for_session(session.receive, agreement.families, session.kind);
        Established {
            slot,
            since: Instant::now(),
            session,
            inbox,
            decoder,
            batch: UpdateBatch::default(),
            log_limit: LogRateLimit::default(),
        }
    }

    /// Decodes an UPDATE or a ROUTE-REFRESH. `to_come` bytes, these included, will go into the same batch.
    #[inline]
    pub fn decode(&mut self, frame: Frame<'_>, to_come: usize, status: &Status) -> Result<(), Notification> {
        let batch = &mut self.batch;
        if frame.kind == Kind::Refresh {
            self.decoder.refresh_rules(frame);
            return self.decoder.refresh(frame, batch);
        }
        if batch.items.capacity() == 0 {
            // Enough for the Internet's mix of attributes and prefixes.
            batch.items.reserve(to_come / 72);
            batch.attrs.reserve(to_come * 2 / 3);
            batch.nlri.reserve(to_come / 12);
        }
        let first = batch.nlri.len();
        if let Some(fault) = self.decoder.update(frame.body(), batch)? {
            status.count_malformed(fault.treatment);
            if let Some(note) = self.log_limit.admit() {
                let route = batch.nlri[first..].last().map(|nlri| format!(" for {}", nlri.prefix)).unwrap_or_default();
                tracing::warn!("neighbor {}: in an UPDATE{route}, {fault}{note}", status.name);
            }
        }
        Ok(())
    }

    /// Hands what has been decoded to the RIB.
    pub fn flush(&mut self, mut permit: Option<OwnedSemaphorePermit>) {
        let (batch, rules) = (std::mem::take(&mut self.batch), self.decoder.take_rules());
        // The RIB takes them in order, so the credit goes with the last.
        if !batch.items.is_empty() {
            (self.inbox)(Event::Updates(self.session.id, batch, permit.take_if(|_| rules.is_empty())));
        }
        if !rules.is_empty() {
            (self.inbox)(Event::Rules(self.session.id, rules, permit));
        }
    }

    pub fn end(mut self, down: Down, status: &Status) {
        self.flush(None);
        (self.inbox)(Event::Down(self.session.id, down));
        status.edit(|shown| {
            (shown.local_address, shown.hold_seconds) = (None, None);
            (shown.families, shown.capabilities) = (Vec::new(), Vec::new());
        });
    }
}

/// The session that our OPEN and the neighbour's make.
pub(super) fn describe(
    id: SessionId,
    info: PeerInfo<'_>,
    (local, remote): (SocketAddr, SocketAddr),
    outbox: Arc<Outbox>,
    (ours, theirs): &(Open, Open),
) -> Session {
    let (agreement, offered) = (ours.agree(theirs), &theirs.capabilities);
    let mut sent_open = Vec::new();
    ours.write(&mut sent_open);
    Session {
        id,
        name: info.status.name.clone(),
        endpoint: info.endpoint,
        kind: info.kind,
        remote,
        local,
        interface: info.interface,
        asn: theirs.asn,
        local_asn: ours.asn,
        router_id: theirs.id,
        families: agreement.families,
        send: agreement.send,
        receive: agreement.receive,
        route_refresh: offered.route_refresh,
        enhanced_refresh: offered.enhanced_refresh,
        restart: ours.capabilities.restart.and(offered.restart).map(|restart| Restart {
            restarting: restart.restarting,
            notification: restart.notification,
            restart_seconds: restart.seconds,
            forwarding: restart.forwarding,
            long_lived: ours.capabilities.long_lived.and(offered.long_lived).unwrap_or_default(),
        }),
        // Without the graceful restart capability, the long-lived one is ignored (RFC 9494 section 4.1).
        takes_long_lived_stale: offered.restart.and(offered.long_lived).is_some(),
        sent_open: sent_open.into(),
        received_open: info.received_open,
        outbox,
    }
}

fn capability_names(session: &Session, ours: &Open, theirs: &Open) -> Vec<String> {
    let (ours, theirs) = (&ours.capabilities, &theirs.capabilities);
    let agreed = [
        ("four-octet-asn", session.send.four_octet_asn),
        ("route-refresh", session.route_refresh),
        ("enhanced-refresh", session.enhanced_refresh),
        ("extended-messages", ours.extended_messages && theirs.extended_messages),
        ("extended-next-hop", ours.extended_next_hop && theirs.extended_next_hop),
        ("add-path-send", session.send.add_path.any()),
        ("add-path-receive", session.receive.add_path.any()),
        ("graceful-restart", session.restart.is_some()),
        ("graceful-notification", session.restart.is_some_and(|restart| restart.notification)),
        ("long-lived-restart", ours.long_lived.is_some() && theirs.long_lived.is_some()),
        ("role", ours.role.is_some() && theirs.role.is_some()),
    ];
    let names = agreed.into_iter().filter(|&(_, agreed)| agreed).map(|(name, _)| name.into());
    // The released list of families has room only for the unicast ones.
    session.families.flowspec().map(|family| family.to_string()).chain(names).collect()
}
