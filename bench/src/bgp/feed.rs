//! Pre-encoded feeds, with a record of the path that each feed offers for each prefix.
//!
//! Each feeder cuts the table into runs of its own, of six prefixes on average. Each run gets attributes drawn at
//! random, and one more community that makes them unlike any other run's.

use std::hash::BuildHasher;
use std::path::Path;

use anyhow::{Result, ensure};
use fastrand::Rng;
use indicatif::ProgressBar;
use peregrine_common::{Asn, Family, Prefix};
use peregrine_controlplane::link::Format;
use peregrine_controlplane::trie::Trie;
use peregrine_controlplane::wire::as_path::{SegmentKind, write_segments};
use peregrine_controlplane::wire::attrs::{Attrs, AttrsBuf, Origin, code};
use peregrine_controlplane::wire::batch::{Item, Nlri};
use peregrine_controlplane::wire::encode;

use super::rig::{Neighbor, OWN_NETWORKS, ROUTER_ASN};
use crate::feed::Mrt;

/// The benchmark's prefixes. Each is identified by its index, called its place.
#[derive(Clone, Default)]
pub(super) struct Table {
    pub prefixes: Vec<Prefix>,
    index: Trie,
}

impl Table {
    pub fn new(prefixes: impl IntoIterator<Item = Prefix>) -> Table {
        let mut table = Table::default();
        for prefix in prefixes {
            table.add(prefix);
        }
        table
    }

    /// Adds a prefix and returns its place, or `None` if the prefix would hide the benchmark's own network.
    pub fn add(&mut self, prefix: Prefix) -> Option<u32> {
        OWN_NETWORKS.iter().all(|own| !own.covers(&prefix)).then(|| {
            self.index.get_or_insert_with(&prefix, || {
                self.prefixes.push(prefix);
                self.prefixes.len() as u32 - 1
            })
        })
    }

    pub fn place(&self, prefix: &Prefix) -> Option<usize> {
        self.index.get(prefix).map(|place| place as usize)
    }

    pub fn places(&self) -> Vec<u32> {
        (0..self.prefixes.len() as u32).collect()
    }
}

/// Attribute sets that every daemon accepts and passes on to any neighbour.
pub(super) struct Pool(Vec<AttrsBuf>);

impl Pool {
    pub fn read(path: &Path) -> Result<Pool> {
        let mut mrt = Mrt::open(path, &ProgressBar::hidden())?;
        let mut sets = Vec::new();
        mrt.for_each(|_, batch| {
            sets.extend(batch.items.iter().filter_map(|item| match item {
                Item::Announce { attrs, .. } => plain(Attrs(&batch.attrs[attrs.clone()])),
                _ => None,
            }));
            Ok(())
        })?;
        ensure!(!sets.is_empty(), "{} has no routes to draw attributes from", path.display());
        Ok(Pool(sets))
    }

    pub fn generate() -> Pool {
        let mut random = Rng::with_seed(1);
        let set = |_| {
            let mut path: Vec<_> = (0..random.usize(1..7)).map(|hop| Asn(random.u32(1..100 << hop))).collect();
            path.push(Asn(random.u32(131_072..210_000)));
            let mut attrs = AttrsBuf::new(if random.u8(..10) == 0 { Origin::Incomplete } else { Origin::Igp }, &path);
            (0..random.usize(0..7)).for_each(|_| attrs.add_community(path[0].0 << 16 | random.u32(..4000)));
            attrs
        };
        Pool((0..100_000).map(set).collect())
    }

    pub fn draw(&self, random: &mut Rng) -> Attrs<'_> {
        self.0[random.usize(..self.0.len())].view()
    }

    /// A pool of the sets that `change` makes of these. It is given each set's number too.
    pub fn changed(&self, change: impl Fn(usize, &mut AttrsBuf)) -> Pool {
        let mut sets = self.0.clone();
        sets.iter_mut().enumerate().for_each(|(number, attrs)| change(number, attrs));
        Pool(sets)
    }

    /// A pool of only one set.
    pub fn narrowed(&self) -> Pool {
        Pool(self.0[..1].to_vec())
    }
}

/// Copies an attribute set without the attributes that daemons treat differently. `None` if they would treat its AS
/// path differently.
fn plain(recorded: Attrs<'_>) -> Option<AttrsBuf> {
    let path = recorded.as_path();
    let ordinary = path.segments().all(|segment| segment.kind == SegmentKind::Sequence)
        && (1..60).contains(&path.hops())
        && path.asns().all(|asn| asn != Asn::TRANS && asn.0 < ROUTER_ASN.0);
    let mut attrs = AttrsBuf::default();
    let kept =
        [code::ORIGIN, code::AS_PATH, code::MED, code::ATOMIC_AGGREGATE, code::AGGREGATOR, code::LARGE_COMMUNITIES];
    recorded.iter().filter(|attribute| kept.contains(&attribute.code)).for_each(|attribute| attrs.insert(attribute));
    recorded.communities().filter(|community| community >> 16 < 0xf000).for_each(|kept| attrs.add_community(kept));
    ordinary.then_some(attrs)
}

/// A path summarised in 32 bits: its rank in the decision, then a hash of its ASes and communities. 0 is no path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Offer(u32);

impl Offer {
    /// Summarises a path. The router's own AS is ignored, so the result is the same before and after the router.
    pub fn of(attrs: Attrs<'_>) -> Offer {
        let hasher = foldhash::quality::FixedState::default();
        let hash = |value: u64| hasher.hash_one(value);
        let path = attrs.as_path().asns().filter(|&asn| asn != ROUTER_ASN);
        let (hops, digest) = path.fold((0, 0u64), |(hops, digest), asn| (hops + 1, hash(digest ^ u64::from(asn.0))));
        let digest = attrs.communities().fold(digest, |digest, community| digest.wrapping_add(hash(community.into())));
        let large = attrs.list::<12>(code::LARGE_COMMUNITIES).iter();
        let digest = large.fold(digest, |digest, community| digest.wrapping_add(hasher.hash_one(community)));
        Offer((hops.min(63) << 2 | attrs.origin() as u32) << 24 | digest as u32 >> 8)
    }

    /// The path's rank in the decision, where lower wins. Daemons break ties differently, so any path of the best rank
    /// is accepted.
    pub fn rank(self) -> Option<u8> {
        (self.0 != 0).then_some((self.0 >> 24) as u8)
    }
}

#[derive(Default)]
pub(super) struct Feed {
    pub messages: Vec<u8>,
    /// The place and path of each prefix, in the order sent. A withdrawal has the empty offer.
    pub offers: Vec<(u32, Offer)>,
}

/// Writes the feeds of one neighbour.
pub(super) struct Feeder<'a> {
    table: &'a Table,
    pool: &'a Pool,
    neighbor: Neighbor,
    random: Rng,
    updates: u32,
    feed: Feed,
    /// Whether each UPDATE adds another path to its prefixes (RFC 7911) instead of replacing the last.
    pub add_path: bool,
    /// If set, this AS replaces the origin of every path drawn from the pool.
    pub origin: Option<Asn>,
}

impl<'a> Feeder<'a> {
    pub fn new(table: &'a Table, pool: &'a Pool, neighbor: usize) -> Feeder<'a> {
        let (random, neighbor) = (Rng::with_seed(neighbor as u64), Neighbor(neighbor));
        Feeder { table, pool, neighbor, random, updates: 0, feed: Feed::default(), add_path: false, origin: None }
    }

    /// Encodes a feed of the whole table.
    pub fn full(table: &Table, pool: &Pool, neighbor: usize) -> Result<Feed> {
        let mut feeder = Feeder::new(table, pool, neighbor);
        feeder.announce(&table.places())?;
        Ok(feeder.finish())
    }

    pub fn announce(&mut self, mut places: &[u32]) -> Result<()> {
        let (mut attrs, mut path) = (AttrsBuf::default(), Vec::new());
        let format = Format { add_path: peregrine_common::PerFamily::from_fn(|_| self.add_path), ..Format::default() };
        while !places.is_empty() {
            let most = self.random.usize(1..=11);
            let (family, run, nlri) = self.run(&mut places, most);
            let drawn = self.pool.draw(&mut self.random);
            let middle = drawn.as_path().asns().take(drawn.as_path().hops() - usize::from(self.origin.is_some()));
            path.clear();
            write_segments(
                SegmentKind::Sequence,
                [self.neighbor.asn()].into_iter().chain(middle).chain(self.origin),
                &mut path,
            );
            attrs.reset(drawn);
            attrs.set(code::AS_PATH, &path);
            attrs.add_community(0xf000_0000 + self.updates);
            self.updates += 1;
            encode::announce(
                &mut self.feed.messages,
                &format,
                attrs.view(),
                &self.neighbor.address(family).into(),
                &nlri,
            )?;
            let offer = Offer::of(attrs.view());
            self.feed.offers.extend(run.iter().map(|&place| (place, offer)));
        }
        Ok(())
    }

    pub fn withdraw(&mut self, mut places: &[u32]) {
        while !places.is_empty() {
            let (_, run, nlri) = self.run(&mut places, usize::MAX);
            encode::withdraw(&mut self.feed.messages, &Format::default(), &nlri);
            self.feed.offers.extend(run.iter().map(|&place| (place, Offer::default())));
        }
    }

    /// Takes at most `most` prefixes of one family from the start of `places`.
    fn run<'p>(&self, places: &mut &'p [u32], most: usize) -> (Family, &'p [u32], Vec<Nlri>) {
        let prefixes = places.iter().take(most).map(|&place| self.table.prefixes[place as usize]);
        let family = self.table.prefixes[places[0] as usize].family();
        let same = prefixes.take_while(|prefix| prefix.family() == family);
        let nlri: Vec<_> = same.map(|prefix| Nlri { prefix, path_id: self.updates + 1 }).collect();
        let run;
        (run, *places) = places.split_at(nlri.len());
        (family, run, nlri)
    }

    /// Takes the feed that has been encoded since the last call.
    pub fn take(&mut self) -> Feed {
        std::mem::take(&mut self.feed)
    }

    /// Like [`Feeder::take`], with End-of-RIB at the end.
    pub fn finish(&mut self) -> Feed {
        Family::ALL.into_iter().for_each(|family| encode::end_of_rib(&mut self.feed.messages, family));
        self.take()
    }
}
