//! Turns a slice of the table into UPDATEs, once for all the neighbours that are due to hear it.

use std::ops::Range;

use bytes::Bytes;
use peregrine_common::Family;

use super::export::Export;
use crate::link::Format;
use crate::policy::Questions;
use crate::rib::table::{AttrId, PeerId, PrefixId, Queue, Routes, Table, Word, bitmap};
use crate::wire::attrs::{Attrs, AttrsBuf, NextHop};
use crate::wire::batch::Nlri;
use crate::wire::encode;

/// A run of whole BGP messages.
#[derive(Default)]
pub struct Messages {
    pub bytes: Vec<u8>,
    pub count: u64,
}

impl Messages {
    /// Announces what fits, and calls `too_long` with the place in `nlri` of each route that no message can hold.
    pub fn announce(
        &mut self,
        format: &Format,
        (attrs, next_hop): (Attrs<'_>, &NextHop),
        nlri: &[Nlri],
        mut too_long: impl FnMut(usize),
    ) {
        let mut attempt = |nlri| {
            let count = encode::announce(&mut self.bytes, format, attrs, next_hop, nlri);
            count.map(|count| self.count += count as u64).is_ok()
        };
        if !nlri.is_empty() && !attempt(nlri) {
            (0..nlri.len()).filter(|&at| !attempt(&nlri[at..=at])).for_each(&mut too_long);
        }
    }

    pub fn withdraw(&mut self, format: &Format, nlri: impl Iterator<Item = Nlri>) {
        let mut families = [Vec::new(), Vec::new()];
        nlri.for_each(|nlri| families[nlri.prefix.family() as usize].push(nlri));
        for nlri in families.iter().filter(|nlri| !nlri.is_empty()) {
            self.count += encode::withdraw(&mut self.bytes, format, nlri) as u64;
        }
    }
}

/// A best path on its way out. Sorting these brings together the routes that can share an UPDATE.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Item(u64);

const _: () = assert!(Queue::MAX_WORDS * 64 <= 1 << 16);

impl Item {
    fn new(peer: PeerId, attrs: AttrId, family: Family, word: usize, id: PrefixId) -> Item {
        let place = word as u64 * 64 + u64::from(id.0 % 64);
        Item(u64::from(peer.0) << 48 | u64::from(attrs.0) << 17 | (family as u64) << 16 | place)
    }

    fn peer(self) -> PeerId {
        PeerId((self.0 >> 48) as u16)
    }

    fn attrs(self) -> AttrId {
        AttrId((self.0 >> 17) as u32 & 0x7fff_ffff)
    }

    /// The item's place in the slice's words, and its bit there.
    fn word(self) -> Word {
        (usize::from(self.0 as u16) / 64, 1 << (self.0 % 64))
    }
}

/// The UPDATEs for the routes of one source, which is the one neighbour that must not get them.
struct Section {
    peer: PeerId,
    bytes: Range<usize>,
    messages: u64,
    items: Range<usize>,
}

/// One slice's UPDATEs, of which each neighbour of a group gets all but those for its own routes.
pub struct Shared {
    bytes: Bytes,
    messages: u64,
    items: Vec<Item>,
    sections: Vec<Section>,
    /// For each word of the slice, the entries that these UPDATEs announce.
    announced: Vec<u64>,
    /// For each word of the slice, the entries that must be worked out for each neighbour apart.
    pub individual: Vec<u64>,
    pub too_long: u64,
}

impl Shared {
    /// If the UPDATEs are for `only` one neighbour, its own routes are left out from the start.
    pub fn new(routes: &Routes, export: &Export, words: &[Word], only: Option<PeerId>) -> Shared {
        let entries = routes.table();
        // Buffers of a few sizes are used again and again, where the allocator would keep some of every size.
        let count = words.iter().map(|word| word.1.count_ones() as usize).sum::<usize>();
        let (mut items, mut individual) = (Vec::with_capacity(count.next_power_of_two()), vec![0; words.len()]);
        let mut last = None;
        let mut peer_of = |attrs| {
            last.take_if(|(same, _)| *same != attrs);
            last.get_or_insert_with(|| (attrs, routes.peer_of(attrs))).1
        };
        for (at, &word) in words.iter().enumerate() {
            for id in bitmap::ids(word) {
                let entry = &entries[id];
                let family = entry.prefix.family();
                if export.format.add_path[family] || export.default_originate && id == Table::default_route(family) {
                    individual[at] |= bitmap::word_of(id).1;
                } else if let Some(attrs) = entry.best_attrs()
                    && let Some(peer) = peer_of(attrs)
                    && Some(peer) != only
                    && export.prefix(&entry.prefix, || &routes.attr_sets()[attrs]).is_ok()
                {
                    items.push(Item::new(peer, attrs, family, at, id));
                }
            }
        }
        items.sort_unstable();

        let mut encoder = Encoder {
            routes,
            export,
            words,
            out: Messages { bytes: Vec::with_capacity((items.len() * 16).next_power_of_two()), count: 0 },
            announced: vec![0; words.len()],
            too_long: 0,
            buffers: Default::default(),
            questions: Questions::default(),
            open: AttrsBuf::default(),
            nlri: Vec::new(),
            places: Vec::new(),
        };
        let (mut sections, mut done) = (Vec::new(), 0);
        for section in items.chunk_by(|a, b| a.peer() == b.peer()) {
            let (bytes, messages) = (encoder.out.bytes.len(), encoder.out.count);
            section.chunk_by(|a, b| a.0 >> 16 == b.0 >> 16).for_each(|run| encoder.run(run));
            sections.push(Section {
                peer: section[0].peer(),
                bytes: bytes..encoder.out.bytes.len(),
                messages: encoder.out.count - messages,
                items: done..done + section.len(),
            });
            done += section.len();
        }
        let Encoder { mut out, announced, too_long, .. } = encoder;
        // An outbox is bounded by the bytes in it, so it must not hold on to much more than those.
        if out.bytes.capacity() > 2 * out.bytes.len() {
            out.bytes = out.bytes.to_vec();
        }
        Shared { bytes: out.bytes.into(), messages: out.count, items, sections, announced, individual, too_long }
    }

    /// One neighbour's part: the chunks, how many messages they hold, and the entries that they announce.
    pub fn for_peer(&self, peer: PeerId) -> ([Bytes; 2], u64, Vec<u64>) {
        let mut announced = self.announced.clone();
        let Ok(at) = self.sections.binary_search_by_key(&peer, |section| section.peer) else {
            return ([self.bytes.clone(), Bytes::new()], self.messages, announced);
        };
        let own = &self.sections[at];
        for (word, bit) in self.items[own.items.clone()].iter().map(|item| item.word()) {
            announced[word] &= !bit;
        }
        let chunks = [self.bytes.slice(..own.bytes.start), self.bytes.slice(own.bytes.end..)];
        (chunks, self.messages - own.messages, announced)
    }
}

struct Encoder<'a> {
    routes: &'a Routes,
    export: &'a Export,
    words: &'a [Word],
    out: Messages,
    announced: Vec<u64>,
    too_long: u64,
    buffers: [AttrsBuf; 2],
    /// What the policy asked about the last prefix that it ran for.
    questions: Questions,
    /// The attributes of the routes in `nlri`, and where in the slice each of those is.
    open: AttrsBuf,
    nlri: Vec<Nlri>,
    places: Vec<Word>,
}

impl Encoder<'_> {
    /// Encodes routes that have one attribute set and one family.
    fn run(&mut self, run: &[Item]) {
        let routes = self.routes;
        let source = (&routes.peers()[run[0].peer()], &routes.attr_sets()[run[0].attrs()]);
        // The next hop of the routes in `nlri`, and whether the last run of the rules let its route out.
        let (mut open, mut last_passed) = (None, None);
        for item in run {
            let (word, bit) = item.word();
            let prefix = routes.table()[PrefixId(self.words[word].0 as u32 * 64 + bit.trailing_zeros())].prefix;
            if last_passed.is_none() || !self.export.answers_alike(&self.questions, &prefix) {
                self.questions.clear();
                let next_hop = self.export.route(routes, &prefix, source, &mut self.buffers, &mut self.questions).ok();
                if next_hop.is_some() && (open != next_hop || self.open != self.buffers[0]) {
                    self.flush(std::mem::replace(&mut open, next_hop));
                    std::mem::swap(&mut self.open, &mut self.buffers[0]);
                }
                last_passed = Some(next_hop.is_some());
            }
            if last_passed == Some(false) {
                continue;
            }
            self.nlri.push(prefix.into());
            self.places.push((word, bit));
            self.announced[word] |= bit;
        }
        self.flush(open);
    }

    fn flush(&mut self, next_hop: Option<NextHop>) {
        let Some(next_hop) = next_hop else { return };
        self.out.announce(&self.export.format, (self.open.view(), &next_hop), &self.nlri, |at| {
            let (word, bit) = self.places[at];
            self.announced[word] &= !bit;
            self.too_long += 1;
        });
        self.nlri.clear();
        self.places.clear();
    }
}
