//! What a neighbour's task does when a connection can be read or written.

use std::io;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Busy, Peer, Stopped};
use crate::link::Close;
use crate::peering;
use crate::session::connection::{Connection, Ready};
use crate::session::fsm::{CloseReason, Event, Slot};
use crate::wire::frame::{self, Frame, Kind};
use crate::wire::negotiation::Open;
use crate::wire::nlri;
use crate::wire::notification::{Notification, reason};

impl Peer {
    pub(super) fn serve(&mut self, slot: Slot, ready: Ready) -> Busy {
        let served = match ready {
            Ready::Read => self.receive(slot),
            Ready::Write => self.send(slot),
        };
        served.unwrap_or_else(|error| {
            self.handle(Event::Lost(slot, error.to_string()));
            Busy::No
        })
    }

    fn send(&mut self, slot: Slot) -> io::Result<Busy> {
        let Some(connection) = &mut self.connections[slot] else { return Ok(Busy::No) };
        if let Some(why) = connection.outbox.closed() {
            self.closed_by_rib(why);
            return Ok(Busy::No);
        }
        self.status.sent.inc_by(connection.collect());
        match connection.write() {
            Ok(true) => (self.shared.inbox)(peering::Event::Writable),
            Ok(false) => return Ok(Busy::No),
            Err(error) => {
                // Whether the end is graceful depends on a NOTIFICATION that may still be unread.
                while self.connections[slot].as_ref().is_some_and(Connection::has_unread)
                    && self.receive(slot).is_ok_and(|busy| busy == Busy::Yes)
                {}
                return if self.connections[slot].is_some() { Err(error) } else { Ok(Busy::No) };
            }
        }
        Ok(Busy::Yes)
    }

    pub(super) fn closed_by_rib(&mut self, why: Close) {
        match why {
            Close::PrefixLimit { family, limit } => {
                let data = [&nlri::family_code(family)[..], &limit.to_be_bytes()].concat();
                let close = CloseReason::with(Notification::new(reason::PREFIX_LIMIT, &data), false);
                let cause =
                    format!("sent {}: more than {limit} for {family}", Notification::from(reason::PREFIX_LIMIT));
                let pause = self.settings.neighbor.max_prefixes_restart_seconds;
                self.stopped = Some(Stopped::ByPrefixLimit(limit));
                self.stop(CloseReason { cause, ..close }, pause.map(|seconds| Duration::from_secs(seconds.into())));
                self.publish();
            }
            Close::OutOfResources => {
                self.stop(CloseReason::with(reason::OUT_OF_RESOURCES, false), Some(self.fsm.timing.connect_retry));
            }
        }
    }

    fn receive(&mut self, slot: Slot) -> io::Result<Busy> {
        let Some(connection) = &mut self.connections[slot] else { return Ok(Busy::No) };
        let Some(mut input) = connection.read()? else { return Ok(Busy::No) };
        let (mut rest, mut messages) = (input.bytes(), 0);
        while self.connections[slot].is_some() {
            let established = self.established.as_mut().filter(|established| established.slot == slot);
            let max = established.as_ref().map_or(frame::MAX_MESSAGE, |up| up.session.receive.max_message);
            let frame = match Frame::first(rest, max) {
                Ok(Some(frame)) => frame,
                Ok(None) => break,
                Err(error) => {
                    self.handle(Event::Malformed(slot, error));
                    break;
                }
            };
            messages += 1;
            match (frame.kind, established) {
                (Kind::Update | Kind::Refresh, Some(established)) => {
                    if let Err(error) = established.decode(frame, rest.len(), &self.status) {
                        self.handle(Event::Malformed(slot, error));
                    }
                }
                _ => self.message(slot, frame),
            }
            rest = &rest[frame.bytes.len()..];
        }
        self.status.received.inc_by(messages);
        self.progress.last_heard = Some(Instant::now());
        self.connections[slot].iter_mut().for_each(|connection| connection.keep(rest));
        if let Some(established) = self.established.as_mut().filter(|up| up.slot == slot && messages > 0) {
            established.flush(input.permit.take());
            self.handle(Event::Update(slot));
        }
        Ok(if input.is_full() { Busy::Yes } else { Busy::No })
    }

    /// Hands the state machine a message other than an established session's UPDATE or ROUTE-REFRESH.
    fn message(&mut self, slot: Slot, frame: Frame<'_>) {
        if matches!(frame.kind, Kind::Open | Kind::Notification) {
            self.last_message[slot] = Bytes::copy_from_slice(frame.bytes);
        }
        let event = match frame.kind {
            Kind::Open => Open::parse(frame.body())
                .map_or_else(|error| Event::Malformed(slot, error), |open| Event::Open(slot, open)),
            Kind::Notification => {
                self.status.notifications_received.inc();
                Event::Notification(slot, Notification::parse(frame.body()))
            }
            Kind::Keepalive => Event::Keepalive(slot),
            Kind::Update => Event::Update(slot),
            Kind::Refresh => Event::RouteRefresh(slot),
        };
        self.handle(event);
    }
}
