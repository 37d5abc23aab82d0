//! The neighbour that only listens, and the check of the table that it ends with.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use peregrine_common::PerFamily;
use peregrine_common::configuration::PeerKind;
use peregrine_controlplane::link::Format;
use peregrine_controlplane::wire::attrs::{Attribute, Attrs, code};
use peregrine_controlplane::wire::batch::{Item, Nlri, UpdateBatch};
use peregrine_controlplane::wire::decode::Decoder;
use peregrine_controlplane::wire::frame::{Frame, Kind, frames};

use super::feed::{Feed, Offer, Table};

/// What a listening session has received so far.
#[derive(Clone, Default)]
pub(super) struct Ear(Arc<Mutex<Heard>>);

#[derive(Default)]
pub(super) struct Heard {
    messages: Vec<u8>,
    pub announced: usize,
    /// When the last announcement or withdrawal arrived.
    pub last: Option<Instant>,
}

impl Ear {
    pub fn heard(&self) -> MutexGuard<'_, Heard> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns a callback that stores every message. It touches `room` bytes in advance, so that no page fault is
    /// timed.
    pub fn recorder(&self, room: usize) -> impl FnMut(&[u8]) + Send + 'static {
        let ear = self.clone();
        ear.heard().messages = vec![1; room];
        ear.heard().messages.clear();
        // Some daemons send End-of-RIB long after the last route.
        let has_routes = |frame: Frame<'_>| {
            frame.kind == Kind::Update && !matches!(frame.body(), [0, 0, 0, 0] | [0, 0, 0, 6 | 7, .., 3, 0, 2, 1])
        };
        move |messages| {
            if frames(messages).any(has_routes) {
                let mut heard = ear.heard();
                heard.last = Some(Instant::now());
                heard.messages.extend_from_slice(messages);
            }
        }
    }

    /// Returns a callback that only counts announcements, for when there are too many listeners to store their
    /// messages.
    pub fn counter(&self) -> impl FnMut(&[u8]) + Send + 'static {
        let ear = self.clone();
        move |messages| {
            let updates = frames(messages).filter(|frame| frame.kind == Kind::Update);
            let count: usize = updates.filter_map(|frame| announcements(frame.body())).sum();
            if count > 0 {
                let mut heard = ear.heard();
                (heard.announced, heard.last) = (heard.announced + count, Some(Instant::now()));
            }
        }
    }
}

fn announcements(body: &[u8]) -> Option<usize> {
    let length = |at: usize| Some(usize::from(u16::from_be_bytes(*body.get(at..)?.first_chunk()?)));
    let start = 4 + length(0)?;
    let (mut attributes, mut nlri) = body.get(start..)?.split_at_checked(length(start - 2)?)?;
    while nlri.is_empty() {
        let attribute;
        (attribute, attributes) = Attribute::split(attributes)?;
        if attribute.code == code::MP_REACH {
            nlri = attribute.value.get(5 + usize::from(*attribute.value.get(3)?)..)?;
        }
    }
    let (mut count, mut at) = (0, 0);
    while let Some(&bits) = nlri.get(at) {
        (count, at) = (count + 1, at + 1 + usize::from(bits).div_ceil(8));
    }
    Some(count)
}

/// Visits each announcement in `messages` with its attributes, and each withdrawal with none.
pub(super) fn for_each_change(
    messages: &[u8],
    mut visit: impl FnMut(Option<Attrs<'_>>, &[Nlri]) -> Result<()>,
) -> Result<()> {
    let mut decoder = Decoder::new(Format::default(), PerFamily::from_fn(|_| true), PeerKind::External);
    let mut batch = UpdateBatch::default();
    for frame in frames(messages).filter(|frame| frame.kind == Kind::Update) {
        if let Some(fault) = decoder.update(frame.body(), &mut batch).context("it sent a malformed UPDATE")? {
            bail!("it sent an UPDATE in which {fault}");
        }
        for item in batch.items.drain(..) {
            match item {
                Item::Announce { attrs, nlri, .. } => visit(Some(Attrs(&batch.attrs[attrs])), &batch.nlri[nlri])?,
                Item::Withdraw { nlri } => visit(None, &batch.nlri[nlri])?,
                Item::EndOfRib(_) | Item::Refresh(..) => {}
            }
        }
        batch.attrs.clear();
        batch.nlri.clear();
    }
    Ok(())
}

/// The table of a recording listener.
pub(super) struct Mirror<'a> {
    table: &'a Table,
    held: Vec<Offer>,
    pub ear: Ear,
}

impl<'a> Mirror<'a> {
    pub fn new(table: &'a Table) -> Mirror<'a> {
        Mirror { table, held: vec![Offer::default(); table.prefixes.len()], ear: Ear::default() }
    }

    /// Applies what has been recorded. A malformed UPDATE or a prefix that nobody offered is an error.
    pub fn catch_up(&mut self) -> Result<()> {
        let mut heard = self.ear.heard();
        for_each_change(&heard.messages, |attrs, nlri| {
            let offer = attrs.map(Offer::of).unwrap_or_default();
            for Nlri { prefix, .. } in nlri {
                self.held[self.table.place(prefix).with_context(|| format!("it made up {prefix}"))?] = offer;
            }
            Ok(())
        })?;
        heard.messages.clear();
        Ok(())
    }

    /// Checks that each prefix has one of the best paths that `feeds` offer, or no path if they offer none.
    pub fn check(&self, feeds: &[&Feed]) -> Result<()> {
        let mut wanted = vec![Offer::default(); self.held.len()];
        for &(place, offer) in feeds.iter().flat_map(|feed| &feed.offers) {
            let (best, held) = (&mut wanted[place as usize], self.held[place as usize]);
            if best.rank().is_none() || offer.rank() < best.rank() || (offer.rank() == best.rank() && offer == held) {
                *best = offer;
            }
        }
        let mut wrong = (0..wanted.len()).filter(|&place| wanted[place] != self.held[place]);
        let Some(first) = wrong.next() else { return Ok(()) };
        let (prefix, count) = (self.table.prefixes[first], 1 + wrong.count());
        ensure!(self.held[first].rank().is_some(), "{count} prefixes are wrong, and the first, {prefix}, is missing");
        bail!("{count} prefixes are wrong, and the first, {prefix}, has a path that is not the best")
    }
}

#[cfg(test)]
mod tests {
    use super::super::feed::{Feeder, Pool};
    use super::*;

    #[test]
    fn the_check_passes_only_the_best_paths_of_the_right_feeds() {
        let (table, pool) = (Table::new(crate::feed::generate(800, 200, 1)), Pool::generate());
        let [first, second] = [0, 1].map(|neighbor| Feeder::full(&table, &pool, neighbor).unwrap());
        let mut mirror = Mirror::new(&table);
        assert!(mirror.check(&[&first]).unwrap_err().to_string().starts_with("1000 prefixes are wrong"));
        mirror.ear.recorder(0)(&first.messages);
        mirror.ear.counter()(&first.messages);
        mirror.catch_up().unwrap();
        assert_eq!(mirror.ear.heard().announced, 1000);
        mirror.check(&[&first]).unwrap();
        for feeds in [&[][..], &[&second], &[&first, &second]] {
            assert!(mirror.check(feeds).is_err());
        }
    }
}
