//! What the table holds for one prefix.
//!
//! An entry is 48 bytes, and holds its first path inline. A path is 12 bytes.

use peregrine_common::{Asn, Family, Prefix};

use super::path_list::PathList;
use super::slab::{AttrId, GroupNumber, PeerId};
use super::verdict::Verdict;
use crate::rpki::Validity;

/// One source's route to a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    pub verdict: Verdict,
    /// The ADD-PATH identifier if that is not 0, and otherwise the uptime in seconds at which the path came.
    pub(super) id_or_time: u32,
    pub peer: PeerId,
    pub flags: PathFlags,
    /// The path is stale when this is not its peer's epoch.
    pub epoch: u8,
}

impl Path {
    /// An accepted path, with a set from `Routes::intern`.
    pub fn new(peer: PeerId, path_id: u32, attrs: AttrId, epoch: u8) -> Path {
        Path::judged(peer, path_id, Verdict::new(attrs, false), epoch)
    }

    #[inline]
    pub fn judged(peer: PeerId, path_id: u32, verdict: Verdict, epoch: u8) -> Path {
        let flags = PathFlags(if path_id == 0 { 0 } else { PathFlags::NUMBERED });
        Path { verdict, id_or_time: path_id, peer, flags, epoch }
    }

    pub fn with_verdict(self, verdict: Verdict) -> Path {
        Path { verdict, ..self }
    }

    /// The ADD-PATH identifier, which is 0 on a session without ADD-PATH.
    #[inline]
    pub fn path_id(&self) -> u32 {
        if self.flags.0 & PathFlags::NUMBERED == 0 { 0 } else { self.id_or_time }
    }
}

/// What import found out about a path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PathFlags(u8);

impl PathFlags {
    /// The path has an ADD-PATH identifier other than 0.
    const NUMBERED: u8 = 16;

    #[inline]
    pub fn set(&mut self, validity: Validity, hijack: bool, blackhole_request: bool) {
        self.0 = self.0 & Self::NUMBERED
            | u8::from(validity == Validity::Valid)
            | u8::from(validity == Validity::Invalid) << 1
            | u8::from(hijack) << 2
            | u8::from(blackhole_request) << 3;
    }

    /// Whether the path asks for a blackhole and its neighbour may ask, whether or not this request was granted.
    pub fn blackhole_request(self) -> bool {
        self.0 & 8 != 0
    }

    /// The origin's validity as a number: 0 for not found, 1 for valid and 2 for invalid.
    pub fn validity_index(self) -> usize {
        usize::from(self.0 & 3)
    }

    pub fn validity(self) -> Validity {
        [Validity::NotFound, Validity::Valid, Validity::Invalid][self.validity_index()]
    }

    pub fn hijack(self) -> bool {
        self.0 & 4 != 0
    }
}

/// Why an entry is to be looked at again.
pub mod touched {
    /// The entry is in the list of touched entries.
    pub const LISTED: u8 = 1;
    /// The best path may have changed.
    pub const DECIDE: u8 = 2;
    /// A path went or was replaced, so an origin may have left.
    pub const LOST: u8 = 4;
    /// The entry's paths changed, which matters to what resolves through it.
    pub const CHANGED: u8 = 8;
}

/// An origin of a prefix, and since when it has been there or, being an owner, away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KnownOrigin {
    pub asn: Asn,
    /// The time, and in the lowest bit whether it is away.
    stamp: u32,
}

impl KnownOrigin {
    pub fn new(asn: Asn, since: u32, absent: bool) -> KnownOrigin {
        KnownOrigin { asn, stamp: since << 1 | u32::from(absent) }
    }

    pub fn is_none(self) -> bool {
        self.asn.0 == 0
    }

    pub fn is_absent(self) -> bool {
        self.stamp & 1 != 0
    }

    pub fn since(self) -> u32 {
        self.stamp >> 1
    }
}

/// A prefix's route in the FIB: none, a kind of discard, or a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FibRoute(u32);

impl FibRoute {
    pub const NONE: FibRoute = FibRoute(u32::MAX);
    pub const BLACKHOLE: FibRoute = FibRoute(u32::MAX - 1);
    pub const UNREACHABLE: FibRoute = FibRoute(u32::MAX - 2);
    pub const STATIC_BLACKHOLE: FibRoute = FibRoute(u32::MAX - 3);
    pub const STATIC_UNREACHABLE: FibRoute = FibRoute(u32::MAX - 4);

    #[inline]
    pub fn through(group: GroupNumber) -> FibRoute {
        FibRoute(group.0)
    }

    #[inline]
    pub fn group(self) -> Option<GroupNumber> {
        (self.0 < Self::STATIC_UNREACHABLE.0).then_some(GroupNumber(self.0))
    }
}

/// A prefix with its paths, and what follows from them.
pub struct Entry {
    pub prefix: Prefix,
    /// The paths, in order of peer and path identifier.
    pub paths: PathList,
    best_attrs: AttrId,
    /// The first origin remembered for the prefix.
    pub origin: KnownOrigin,
    /// Bits of [`touched`].
    pub(super) touched: u8,
    /// Bits of [`state`].
    state: u8,
}

/// The bits of [`Entry::state`].
pub(super) mod state {
    /// The entry is not a free place of the table.
    pub const IN_USE: u8 = 1;
    pub const IN_FIB: u8 = 2;
    pub const MORE_ORIGINS: u8 = 4;
}

const _: () = assert!(size_of::<Entry>() == 48 && size_of::<Path>() == 12);

const NO_BEST: AttrId = AttrId(u32::MAX);

impl Default for Entry {
    fn default() -> Self {
        Entry {
            prefix: Prefix::default_route(Family::Ipv4),
            paths: PathList::Empty,
            best_attrs: NO_BEST,
            origin: KnownOrigin::default(),
            touched: 0,
            state: 0,
        }
    }
}

impl Entry {
    pub(super) fn new(prefix: Prefix) -> Entry {
        Entry { prefix, state: state::IN_USE, touched: touched::LISTED, ..Entry::default() }
    }

    /// The attribute set of the best path. `Routes::best` gives its peer too.
    #[inline]
    pub fn best_attrs(&self) -> Option<AttrId> {
        (self.best_attrs != NO_BEST).then_some(self.best_attrs)
    }

    #[inline]
    pub(super) fn set_best(&mut self, best: Option<AttrId>) {
        self.best_attrs = best.unwrap_or(NO_BEST);
    }

    #[inline]
    pub(super) fn set_state(&mut self, bit: u8, on: bool) {
        self.state = self.state & !bit | if on { bit } else { 0 };
    }

    #[inline]
    pub(super) fn is_in_use(&self) -> bool {
        self.state & state::IN_USE != 0
    }

    /// Whether the prefix has a route in the FIB.
    #[inline]
    pub fn is_in_fib(&self) -> bool {
        self.state & state::IN_FIB != 0
    }

    /// Whether hijack detection remembers more origins than the first.
    #[inline]
    pub fn has_more_origins(&self) -> bool {
        self.state & state::MORE_ORIGINS != 0
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.paths.is_empty() && !self.is_in_fib() && self.origin.is_none()
    }

    /// The place in `paths` that a peer's path has, or would have.
    #[inline]
    pub fn find(&self, peer: PeerId, path_id: u32) -> Result<usize, usize> {
        let (paths, wanted) = (&self.paths[..], (peer, path_id));
        let key = |path: &Path| (path.peer, path.path_id());
        if paths.len() > 4 {
            return paths.binary_search_by_key(&wanted, key);
        }
        let at = paths.iter().take_while(|path| key(path) < wanted).count();
        if paths.get(at).is_some_and(|path| key(path) == wanted) { Ok(at) } else { Err(at) }
    }

    pub fn paths_of(&self, peer: PeerId) -> std::ops::Range<usize> {
        self.paths.partition_point(|path| path.peer < peer)..self.paths.partition_point(|path| path.peer <= peer)
    }
}
