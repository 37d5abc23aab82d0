//! One neighbour's Adj-RIB-Out: two bits for each prefix, since the rest follows from the table.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use peregrine_common::{AfiSafi, Family};

use super::encode::{Messages, Shared};
use super::export::Export;
use super::individual::Individual;
use crate::peering::Session;
use crate::rib::table::{Bitmap, Path, PeerId, PrefixId, Routes, Subscription, Table, Word, bitmap};
use crate::wire::batch::{Nlri, Refresh};
use crate::wire::encode;

/// A message that follows the routes queued before it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Marker {
    EndOfRib(AfiSafi),
    EndOfRefresh(AfiSafi),
}

pub struct AdjRibOut {
    pub(super) peer: PeerId,
    pub(super) session: Arc<Session>,
    pub(super) subscription: Subscription,
    pub(super) individual: Individual,
    /// The markers to send when the present lap of the queue ends.
    markers: Vec<Marker>,
    /// Refreshes asked for during a lap, which begin after it.
    pub(super) refreshes: Vec<AfiSafi>,
    /// The least time between two laps of the queue (MRAI).
    pub(super) interval: Duration,
    not_before: Option<Instant>,
}

impl AdjRibOut {
    pub fn new(table: &Table, peer: PeerId, session: Arc<Session>, interval: Duration) -> AdjRibOut {
        AdjRibOut {
            peer,
            markers: session.families.unicast().iter().map(AfiSafi::unicast).map(Marker::EndOfRib).collect(),
            session,
            subscription: table.subscribe(),
            individual: Individual::default(),
            refreshes: Vec::new(),
            interval,
            not_before: None,
        }
    }

    pub fn peer(&self) -> PeerId {
        self.peer
    }

    pub fn name(&self) -> &str {
        &self.session.name
    }

    /// Whether the neighbour has been sent a route for an entry.
    pub fn has(&self, id: PrefixId) -> bool {
        self.subscription.holds.contains(id)
    }

    /// Whether the neighbour has yet to hear of a change to an entry.
    pub fn is_due(&self, id: PrefixId) -> bool {
        self.subscription.dirty.set.contains(id)
    }

    /// How many prefixes the neighbour has been sent a route for.
    pub fn advertised(&self) -> usize {
        self.subscription.holds.entries().len()
    }

    /// The ADD-PATH identifier under which a path was sent.
    pub fn path_id(&self, id: PrefixId, path: &Path) -> Option<u32> {
        self.individual.path_id(id, (path.peer, path.path_id()))
    }

    pub(super) fn has_work(&self) -> bool {
        !self.subscription.dirty.set.is_empty() || !self.markers.is_empty() || !self.refreshes.is_empty()
    }

    pub(super) fn may_send(&self, now: Instant) -> bool {
        self.not_before.is_none_or(|time| time <= now)
    }

    pub(super) fn is_ready(&self, now: Instant) -> bool {
        self.has_work() && self.may_send(now) && self.session.outbox.has_room()
    }

    fn send(&self, write: impl FnOnce(&mut Vec<u8>)) {
        let mut message = Vec::new();
        write(&mut message);
        self.session.outbox.push([message.into()], 1);
    }

    /// Queues every prefix again.
    pub(super) fn resend(&mut self, table: &Table, export: &Export) {
        let all = if export.is_open() { table.everything() } else { Bitmap::full(Family::ALL.len()) };
        self.subscription.dirty.restart_with(&all);
        self.subscription.dirty.set.union(&self.subscription.holds.entries());
    }

    /// Begins the refreshes that were asked for, unless a lap is under way (RFC 2918 section 4, RFC 7313 section 4).
    pub(super) fn begin_refreshes(&mut self, table: &Table, export: &Export) {
        if self.refreshes.is_empty() || !self.markers.is_empty() {
            return;
        }
        for family in std::mem::take(&mut self.refreshes) {
            if self.session.enhanced_refresh {
                self.send(|out| encode::route_refresh(out, family, Refresh::Begin));
            }
            self.markers.push(Marker::EndOfRefresh(family));
        }
        self.individual.forget_contents();
        self.resend(table, export);
    }

    pub(super) fn end_lap(&mut self, now: Instant) {
        for marker in std::mem::take(&mut self.markers) {
            match marker {
                Marker::EndOfRib(family) => self.send(|out| encode::end_of_rib_marker(out, family)),
                Marker::EndOfRefresh(family) if self.session.enhanced_refresh => {
                    self.send(|out| encode::route_refresh(out, family, Refresh::End));
                }
                Marker::EndOfRefresh(_) => {}
            }
        }
        // RFC 4271 section 10 asks for jitter.
        self.not_before = (!self.interval.is_zero()).then(|| now + self.interval.mul_f32(0.75 + fastrand::f32() / 4.0));
    }
}

/// The last withdrawals encoded for a slice. The next neighbour most likely needs the same.
#[derive(Default)]
pub(super) struct Withdrawals {
    words: Vec<Word>,
    bytes: Bytes,
    messages: u64,
}

impl AdjRibOut {
    /// Queues the neighbour's part of a slice, and returns how many of its own routes were too long to send.
    pub(super) fn deliver(
        &mut self,
        routes: &Routes,
        export: &Export,
        words: &[Word],
        shared: &Shared,
        last: &mut Withdrawals,
    ) -> u64 {
        let (chunks, messages, announced) = shared.for_peer(self.peer);
        let (mut gone, mut apart) = (Vec::new(), Vec::new());
        for (place, &(at, bits)) in words.iter().enumerate() {
            let rest = bits & !announced[place];
            let individual = if export.route_server_client { rest } else { shared.individual[place] };
            let withdrawn = rest & !individual & self.subscription.holds.word(at);
            self.individual.leave((at, bits & !individual));
            self.subscription.holds.add((at, announced[place]));
            self.subscription.holds.subtract((at, withdrawn));
            gone.extend((withdrawn != 0).then_some((at, withdrawn)));
            apart.extend(bitmap::ids((at, individual)));
        }
        let outbox = &self.session.outbox;
        if messages > 0 {
            outbox.push(chunks, messages);
        }
        let (own, too_long) = self.individual.encode(routes, export, self.peer, &apart, &mut self.subscription.holds);
        if own.count > 0 {
            outbox.push([own.bytes.into()], own.count);
        }
        if !gone.is_empty() {
            if gone != last.words {
                let mut out = Messages::default();
                let ids = gone.iter().copied().flat_map(bitmap::ids);
                out.withdraw(&export.format, ids.map(|id| Nlri::from(routes.table()[id].prefix)));
                *last = Withdrawals { words: gone, bytes: out.bytes.into(), messages: out.count };
            }
            outbox.push([last.bytes.clone()], last.messages);
        }
        too_long
    }
}
