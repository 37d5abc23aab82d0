//! Hijack detection from the origins that each prefix has had.
//!
//! A prefix's first origin lives in its entry, with the time at which it came. When it has stayed for the learning
//! time it owns the prefix, and so does every other origin of an unflagged path. Those others are written down only
//! when their paths go. So the usual route costs one comparison, and a prefix with many origins no more memory.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use peregrine_common::api::controlplane as api;
use peregrine_common::configuration::{self, HijackAction};
use peregrine_common::{Asn, Prefix};
use smallvec::SmallVec;
use tracing::{info, warn};

use super::own_space::OwnSpace;
use crate::rib::table::{
    AttrSet, AttrStore, Bitmap, Entry, KnownOrigin, Path, PrefixId, RouteOrigin, Routes, Table, mark, touched,
};
use crate::trie::Trie;
use crate::wire::as_path::SegmentKind;

/// Origins remembered for one prefix.
const MAX_ORIGINS: usize = 8;
/// Paths of one prefix that are searched for an origin, so that thousands of them do not make each next one slower.
const MAX_WITNESSES: usize = 256;
/// Prefixes whose owners are remembered while they are away. Past it, an owner that leaves is forgotten.
const MAX_ABSENT: usize = 2_000_000;
/// Alerts logged in a minute. The rest are counted, and are in `show hijacks`.
const LOG_BURST: u32 = 1000;
/// Times are in ticks of 200 ms since the start.
const TICKS_PER_SECOND: u32 = 5;

type Origins = SmallVec<[KnownOrigin; 4]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HijackKind {
    NewOrigin,
    MoreSpecific,
    OwnSpace,
}

impl HijackKind {
    pub const ALL: [HijackKind; 3] = [HijackKind::NewOrigin, HijackKind::MoreSpecific, HijackKind::OwnSpace];

    pub fn name(self) -> &'static str {
        ["new-origin", "more-specific", "own-space"][self as usize]
    }
}

/// The ownership that a suspect goes against.
#[derive(Clone, Copy)]
struct Claim {
    kind: HijackKind,
    owned: Prefix,
    owner: Asn,
}

#[derive(Default)]
pub struct Hijacks {
    on: bool,
    learn: u32,
    forget: u32,
    now: u32,
    own: OwnSpace,
    /// The prefixes of `allow`. Each value is a place in `allowed_origins`.
    allowed: Trie,
    allowed_origins: Vec<Vec<Asn>>,
    accepted: BTreeSet<(Prefix, Asn)>,
    more_origins: HashMap<PrefixId, Origins>,
    /// Entries with an owner that is away.
    absent: Bitmap,
    /// The flagged pairs of entry and origin, each with the time at which it was first seen.
    suspects: BTreeMap<(PrefixId, Asn), (Claim, u32)>,
    alerts: [u64; 3],
    logged: u32,
    next_review: u32,
    next_minute: u32,
}

/// The AS that a route is put down to. For a path that ends in a set, that is the AS that aggregated it, and for an
/// outsider's empty path AS_TRANS.
#[inline]
fn origin_of(attr_set: &AttrSet) -> Option<Asn> {
    Some(attr_set.received_origin().asn).filter(|asn| asn.0 != 0).or_else(|| unnamed_origin_of(attr_set))
}

/// [`origin_of`], for a path that does not end in a sequence of ASes.
fn unnamed_origin_of(attr_set: &AttrSet) -> Option<Asn> {
    let received = attr_set.received();
    let path = received.view().as_path();
    let last = path.public_segments().filter(|segment| segment.kind == SegmentKind::Sequence).last();
    let named = last.or_else(|| path.public_segments().next()).and_then(|segment| segment.asns().next_back());
    named.or((!attr_set.received_origin().is_here).then_some(Asn::TRANS))
}

#[inline]
fn unchallenged_origin(path: &Path, store: &AttrStore) -> Option<Asn> {
    origin_of(&store[path.verdict.attrs()]).filter(|_| path.verdict.accepted().is_some() && !path.flags.hijack())
}

/// The origins of the paths that were accepted and not flagged.
#[inline]
fn unchallenged(entry: &Entry, store: &AttrStore) -> impl Iterator<Item = Asn> {
    entry.paths.iter().filter_map(|path| unchallenged_origin(path, store))
}

impl Hijacks {
    pub fn configure(&mut self, config: &configuration::Hijack, accepted: &BTreeSet<(Prefix, Asn)>) {
        self.on = config.action != HijackAction::Off;
        self.learn = config.learn_seconds.saturating_mul(TICKS_PER_SECOND);
        self.forget = config.forget_seconds.saturating_mul(TICKS_PER_SECOND);
        self.accepted = accepted.clone();
        (self.allowed, self.allowed_origins) = Default::default();
        for allowed in &config.allow {
            let at = self.allowed.get_or_insert_with(&allowed.prefix, || self.allowed_origins.len() as u32) as usize;
            self.allowed_origins.resize(self.allowed_origins.len().max(at + 1), Vec::new());
            self.allowed_origins[at].push(allowed.origin);
        }
    }

    pub(super) fn accept(&mut self, prefix: Prefix, origin: Asn) {
        self.accepted.insert((prefix, origin));
    }

    /// How many suspects of each kind have been seen.
    pub fn alerts(&self) -> [(&'static str, u64); 3] {
        HijackKind::ALL.map(|kind| (kind.name(), self.alerts[kind as usize]))
    }

    pub(super) fn own_space(&mut self) -> &mut OwnSpace {
        &mut self.own
    }

    /// Whether a path is flagged only for lying within our own address space.
    pub(super) fn is_flagged_as_own_space(&self, routes: &Routes, id: PrefixId, path: &Path) -> bool {
        let suspect = origin_of(routes.attr_set(path)).and_then(|origin| self.suspects.get(&(id, origin)));
        suspect.is_some_and(|(claim, _)| claim.kind == HijackKind::OwnSpace)
    }

    pub fn suspects(&self, id: PrefixId, origin: Asn) -> bool {
        self.suspects.contains_key(&(id, origin))
    }

    pub fn active(&self) -> usize {
        self.suspects.len()
    }

    fn is_owner(&self, known: &KnownOrigin) -> bool {
        known.is_absent() || self.now - known.since() >= self.learn
    }

    fn origins(&self, table: &Table, id: PrefixId) -> Origins {
        let entry = &table[id];
        match entry.has_more_origins() {
            true => self.more_origins.get(&id).cloned().unwrap_or_default(),
            false => Some(entry.origin).filter(|known| !known.is_none()).into_iter().collect(),
        }
    }

    fn is_owned(&self, entry: &Entry) -> bool {
        !entry.origin.is_none() && self.is_owner(&entry.origin)
    }

    /// Whether an origin has the prefix unchallenged, or had it as an owner.
    fn knows(&self, routes: &Routes, id: PrefixId, origin: Asn) -> bool {
        let (table, store) = (routes.table(), routes.attr_sets());
        self.origins(table, id).iter().any(|known| known.asn == origin)
            || table[id].paths.iter().take(MAX_WITNESSES).any(|path| unchallenged_origin(path, store) == Some(origin))
    }

    fn remember(&mut self, table: &mut Table, id: PrefixId, origins: Origins) {
        if origins.iter().any(|known| known.is_absent()) {
            self.absent.insert(id)
        } else {
            self.absent.remove(id)
        }
        if table[id].has_more_origins() {
            self.more_origins.remove(&id);
        }
        table.set_origin(id, origins.first().copied().unwrap_or_default(), origins.len() > 1);
        if origins.len() > 1 {
            self.more_origins.insert(id, origins);
        }
    }

    /// Judges a route that import accepts, and learns from it. It was received with `origin`, and `vouched` means that a
    /// ROA makes it valid.
    #[inline]
    pub fn is_suspect(
        &mut self,
        routes: &mut Routes,
        id: PrefixId,
        path: &Path,
        origin: RouteOrigin,
        vouched: bool,
    ) -> bool {
        let usual = self.on && origin.asn.0 != 0 && self.own.covering(&routes.table()[id].prefix, false).is_none();
        !(usual && self.passes_unexamined(routes.table_mut(), id, origin.asn))
            && self.examine(routes, id, path, vouched)
    }

    /// Whether a route from outside our own space is from the prefix's first origin, or nothing is owned yet.
    #[inline]
    fn passes_unexamined(&self, table: &mut Table, id: PrefixId, origin: Asn) -> bool {
        let first = table[id].origin;
        // Until the learning time has passed once, no prefix has an owner.
        let passes = self.now < self.learn && self.absent.is_empty() || first.asn == origin && !first.is_absent();
        if passes && first.is_none() {
            table.set_origin(id, KnownOrigin::new(origin, self.now, false), false);
        }
        passes
    }

    #[inline(never)]
    fn examine(&mut self, routes: &mut Routes, id: PrefixId, path: &Path, vouched: bool) -> bool {
        let attr_set = routes.attr_set(path);
        let Some(origin) = origin_of(attr_set).filter(|_| self.on) else { return false };
        let prefix = routes.table()[id].prefix;
        let own = self.own.covering(&prefix, attr_set.tags.has(mark::OWN_OR_CUSTOMER));
        if own.is_none() && self.passes_unexamined(routes.table_mut(), id, origin) {
            return false;
        }
        let claim = match own {
            _ if vouched => None,
            // Import has let our own AS pass, so this is another of our sites behind `allow-own-as`.
            Some(_) if origin == routes.settings().public_asn => None,
            Some(length) => Some(Claim {
                kind: HijackKind::OwnSpace,
                owned: prefix.shortened(length),
                owner: routes.settings().public_asn,
            }),
            None if self.knows(routes, id, origin) => None,
            None => self.claim(routes, id, routes.attr_set(path)),
        };
        let claim = claim.filter(|_| !self.is_allowed(&prefix, origin));
        match claim {
            Some(claim) => self.flag((id, prefix), origin, claim, &routes.peers()[path.peer].name),
            None => self.learn_origin(routes.table_mut(), id, origin),
        }
        claim.is_some()
    }

    /// Notes an origin that is unchallenged. While a prefix has any, at least one of them is written down.
    fn learn_origin(&mut self, table: &mut Table, id: PrefixId, origin: Asn) {
        let mut origins = self.origins(table, id);
        let since = if origins.is_empty() { self.now } else { 0 };
        match origins.iter().position(|known| known.asn == origin) {
            Some(at) if origins[at].is_absent() => origins[at] = KnownOrigin::new(origin, since, false),
            None if origins.iter().all(|known| known.is_absent()) => {
                origins.truncate(MAX_ORIGINS - 1);
                origins.push(KnownOrigin::new(origin, since, false));
            }
            _ => return,
        }
        self.remember(table, id, origins);
    }

    fn flag(&mut self, (id, prefix): (PrefixId, Prefix), origin: Asn, claim: Claim, neighbor: &str) {
        let since = self.suspects.get(&(id, origin)).map(|&(_, since)| since);
        self.suspects.insert((id, origin), (claim, since.unwrap_or(self.now)));
        if since.is_none() {
            self.alerts[claim.kind as usize] += 1;
            self.logged += 1;
            if self.logged <= LOG_BURST {
                let Claim { owned, owner, .. } = claim;
                warn!(
                    "{prefix} is hijacked: AS{origin} originates it, by neighbor {neighbor}, but AS{owner} owns {owned}"
                );
            }
        }
    }

    fn is_allowed(&self, prefix: &Prefix, origin: Asn) -> bool {
        let mut allowed = self.accepted.contains(&(*prefix, origin));
        self.allowed.covering(prefix, |_, at| allowed |= self.allowed_origins[at as usize].contains(&origin));
        allowed
    }

    /// Whose the prefix is, if a route from an origin that it does not know goes against that.
    fn claim(&self, routes: &Routes, id: PrefixId, attr_set: &AttrSet) -> Option<Claim> {
        let table = routes.table();
        let is_owned = |&id: &PrefixId| table[id].prefix.length() > 0 && self.is_owned(&table[id]);
        let owned = table.covering(&table[id].prefix).into_iter().find(is_owned)?;
        let kind = match owned == id {
            true => HijackKind::NewOrigin,
            false if attr_set.received().view().as_path().asns().any(|asn| self.knows(routes, owned, asn)) => {
                return None;
            }
            false => HijackKind::MoreSpecific,
        };
        Some(Claim { kind, owned: table[owned].prefix, owner: table[owned].origin.asn })
    }

    /// Writes down the origin of a path that is going, if that is an owner known only by its paths.
    #[inline]
    pub fn departing(&mut self, routes: &mut Routes, id: PrefixId, path: &Path) {
        let (table, store) = (routes.table(), routes.attr_sets());
        let entry = &table[id];
        if self.is_owned(entry)
            && let Some(origin) = unchallenged_origin(path, store).filter(|&origin| origin != entry.origin.asn)
        {
            let mut origins = self.origins(table, id);
            if origins.len() < MAX_ORIGINS && origins.iter().all(|known| known.asn != origin) {
                origins.push(KnownOrigin::new(origin, 0, false));
                self.remember(routes.table_mut(), id, origins);
            }
        }
    }

    /// Notes which origins and suspects an entry has lost.
    #[inline]
    pub fn review(&mut self, routes: &mut Routes, id: PrefixId) {
        let (table, store) = (routes.table(), routes.attr_sets());
        let entry = &table[id];
        let from = |path: &Path| origin_of(&store[path.verdict.attrs()]);
        if !self.suspects.is_empty() {
            let flagged: BTreeSet<Asn> =
                entry.paths.iter().filter(|path| path.flags.hijack()).filter_map(from).collect();
            let listed = self.suspects.range((id, Asn(0))..=(id, Asn(u32::MAX))).map(|(key, _)| *key);
            for key in listed.filter(|(_, origin)| !flagged.contains(origin)).collect::<Vec<_>>() {
                self.suspects.remove(&key);
            }
        }
        let present = |asn| unchallenged(entry, store).any(|origin| origin == asn);
        if entry.origin.is_none() || !entry.has_more_origins() && present(entry.origin.asn) {
            return;
        }
        let other = unchallenged(entry, store).next();
        if !self.is_owned(entry) && !entry.has_more_origins() {
            let origin = other.map_or_else(KnownOrigin::default, |asn| KnownOrigin::new(asn, self.now, false));
            routes.table_mut().set_origin(id, origin, false);
            return;
        }
        let mut origins = self.origins(table, id);
        origins.retain(|known| {
            if known.is_absent() || present(known.asn) {
                return true;
            }
            *known = KnownOrigin::new(known.asn, self.now, true);
            self.absent.len() < MAX_ABSENT
        });
        let table = routes.table_mut();
        self.remember(table, id, origins);
        other.into_iter().for_each(|origin| self.learn_origin(table, id, origin));
    }

    /// Advances the clock, and returns the entries whose routes are to be judged again.
    pub fn tick(&mut self, routes: &mut Routes) -> Vec<PrefixId> {
        let (uptime, table) = (routes.uptime(), routes.table_mut());
        self.now = (uptime.as_millis() / u128::from(1000 / TICKS_PER_SECOND)) as u32;
        if self.now >= self.next_minute {
            if self.logged > LOG_BURST {
                warn!("{} more hijack alerts were not logged; see `peregrine show hijacks`", self.logged - LOG_BURST);
            }
            (self.logged, self.next_minute) = (0, self.now + 60 * TICKS_PER_SECOND);
        }
        if self.now < self.next_review {
            return Vec::new();
        }
        // The more there is to look through, the less often.
        self.next_review = self.now + ((self.suspects.len() + self.absent.len()) / 5000) as u32;

        for id in self.absent.iter().collect::<Vec<_>>() {
            let mut origins = self.origins(table, id);
            let count = origins.len();
            origins.retain(|known| !known.is_absent() || self.now - known.since() < self.forget);
            if origins.len() < count {
                self.remember(table, id, origins);
                table.touch(id, touched::LISTED);
            }
        }

        let waited = |&(_, &(claim, since)): &(_, &(Claim, u32))| {
            claim.kind != HijackKind::OwnSpace && self.now - since >= self.learn
        };
        let waiting: Vec<_> = self.suspects.iter().filter(waited).map(|(&key, &(claim, _))| (key, claim)).collect();
        let mut heirs = Vec::new();
        for ((id, origin), Claim { owned, owner, .. }) in waiting {
            let owners = table.find(&owned).map(|owned| self.origins(table, owned)).unwrap_or_default();
            if owners.iter().all(|known| known.is_absent() && self.now - known.since() >= self.learn) {
                let mut origins = self.origins(table, id);
                origins.retain(|known| !known.is_absent() && known.asn != origin);
                origins.truncate(MAX_ORIGINS - 1);
                origins.push(KnownOrigin::new(origin, 0, false));
                self.remember(table, id, origins);
                self.logged += 1;
                if self.logged <= LOG_BURST {
                    info!("{} now belongs to AS{origin}, since AS{owner} has stayed away", table[id].prefix);
                }
                heirs.push(id);
            }
        }
        heirs.extend(self.suspects_without_a_claim(routes));
        heirs
    }

    /// The entries with a flagged path that goes against no owner any more, as when the covering prefix has a new one.
    fn suspects_without_a_claim(&self, routes: &Routes) -> impl Iterator<Item = PrefixId> {
        let within_others = self.suspects.iter().filter(|(_, (claim, _))| claim.kind == HijackKind::MoreSpecific);
        let mut entries: Vec<PrefixId> = within_others.map(|(&(id, _), _)| id).collect();
        entries.dedup();
        entries.into_iter().filter(move |&id| {
            let mut flagged = routes.table()[id].paths.iter().filter(|path| path.flags.hijack()).take(MAX_WITNESSES);
            flagged.any(|path| self.claim(routes, id, routes.attr_set(path)).is_none())
        })
    }

    /// Up to `count` suspects from after `cursor`, which it advances.
    pub fn list(&self, routes: &Routes, cursor: &mut Option<(u32, Asn)>, count: usize) -> Vec<api::Hijack> {
        use std::ops::Bound::{Excluded, Unbounded};
        let start = cursor.map_or(Unbounded, |(id, origin)| Excluded((PrefixId(id), origin)));
        let page = self.suspects.range((start, Unbounded)).take(count).map(|(&(id, origin), &(claim, since))| {
            *cursor = Some((id.0, origin));
            let entry = &routes.table()[id];
            let flagged = |path: &&Path| path.flags.hijack() && origin_of(routes.attr_set(path)) == Some(origin);
            let mut neighbors: Vec<_> =
                entry.paths.iter().filter(flagged).map(|p| routes.peers()[p.peer].name.clone()).collect();
            neighbors.dedup();
            api::Hijack {
                prefix: entry.prefix,
                origin,
                kind: claim.kind.name().into(),
                owned_prefix: claim.owned,
                owner: claim.owner,
                neighbors,
                age_seconds: ((self.now - since) / TICKS_PER_SECOND).into(),
            }
        });
        page.collect()
    }
}
