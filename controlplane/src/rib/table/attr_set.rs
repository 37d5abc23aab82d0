//! An attribute set: what a source sent, and what import made of it, in one record.
//!
//! The record holds the attributes as import left them, since that is what the decision and export read. The received
//! ones are kept only as a difference from those, so an edited route costs a few bytes more than one that is not.
//! Local preference and a few marks are kept beside the bytes.
//!
//! ```text
//! header │ attributes │ rejection, if any │ received next hop, if policy set another │ difference, if edited
//! ```

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::mem::offset_of;
use std::sync::LazyLock;

use foldhash::fast::RandomState;
use peregrine_common::Asn;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::attr_diff;
use super::slab::NextHopId;
use super::tags::{Tags, mark};
use super::verdict::Rejection;
use crate::wire::as_path::{AsPath, SegmentKind};
use crate::wire::attrs::{Attrs, code, flag};

/// Seeded afresh in each process, so that a neighbour cannot choose sets that collide.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C, packed)]
pub struct AttrSet {
    pub(super) references: u32,
    pub next_hop: NextHopId,
    pub tags: Tags,
    /// The path's length and origin, as in [`AttrSet::rank`].
    path_rank: u16,
    /// The length of the attributes, the bits of [`has`], and the place of the origin AS.
    layout: u32,
    /// The attributes, the rest of the record, and then other records.
    tail: [u8],
}

const HEADER_BYTES: usize = 20;
/// Two sets with one next hop are equal if their records are equal from here on.
const CONTENTS: usize = offset_of!(AttrSet, tags);

/// The bits of [`AttrSet::layout`].
mod has {
    pub const LENGTH: u32 = (1 << 19) - 1;
    pub const REJECTION: u32 = 1 << 19;
    pub const RECEIVED_NEXT_HOP: u32 = 1 << 20;
    pub const DIFFERENCE: u32 = 1 << 21;
    pub const MED: u32 = 1 << 22;
    /// The AS path was empty until policy prepended to it. Nothing else that policy does can change the origin.
    pub const NEW_ORIGIN: u32 = 1 << 23;
    /// The top byte says where in the attributes the origin AS is. It is 0 if that is further on, or there is none.
    pub const ORIGIN_AT_SHIFT: u32 = 24;
}

/// Where each step's field starts in [`AttrSet::rank`].
pub mod rank {
    pub const ORIGIN: u32 = 0;
    pub const HOPS: u32 = 2;
    pub const LOCAL_PREF: u32 = 16;
    pub const CLASS: u32 = 48;
}

/// Where a route began.
#[derive(Clone, Copy, Debug)]
pub struct RouteOrigin {
    /// The last AS of the path, or 0 where it names none.
    pub asn: Asn,
    /// The route began in our own AS or confederation.
    pub is_here: bool,
}

/// A route's attributes as they were received.
pub struct Received<'a>(Cow<'a, [u8]>);

impl<'a> Received<'a> {
    #[inline]
    pub fn view(&self) -> Attrs<'_> {
        Attrs(&self.0)
    }

    pub fn into_owned(self) -> Received<'static> {
        Received(self.0.into_owned().into())
    }
}

impl<'a> From<Attrs<'a>> for Received<'a> {
    #[inline]
    fn from(attrs: Attrs<'a>) -> Self {
        Received(attrs.0.into())
    }
}

impl AttrSet {
    #[inline]
    pub(super) fn at(record: &[u8]) -> &AttrSet {
        AttrSet::ref_from_bytes(record).unwrap_or_else(|_| unreachable!("every record begins with a header"))
    }

    #[inline]
    pub(super) fn at_mut(record: &mut [u8]) -> &mut AttrSet {
        AttrSet::mut_from_bytes(record).unwrap_or_else(|_| unreachable!("every record begins with a header"))
    }

    /// The attributes as import left them. For a rejected route, those are the received ones.
    #[inline]
    pub fn attrs(&self) -> Attrs<'_> {
        Attrs(&self.tail[..(self.layout & has::LENGTH) as usize])
    }

    /// The steps of the decision before MED, as one number. Lower is better.
    #[inline]
    pub fn rank(&self) -> u64 {
        let class = if self.tags.has(mark::LOCAL) { 0 } else { 1 + u64::from(self.tags.has(mark::LEAST_PREFERRED)) };
        class << rank::CLASS | u64::from(!self.tags.local_pref) << rank::LOCAL_PREF | u64::from(self.path_rank)
    }

    /// The MED, which is 0 if there is none.
    #[inline]
    pub fn med(&self) -> u32 {
        if self.layout & has::MED == 0 { 0 } else { self.attrs().number(code::MED).unwrap_or(0) }
    }

    /// The first AS of the path, or 0 where it names none.
    #[inline]
    pub fn neighbor_as(&self) -> Asn {
        // Nearly every set begins with ORIGIN and a short AS_PATH whose first segment is a sequence.
        if let [_, code::ORIGIN, 1, _, flag::TRANSITIVE, code::AS_PATH, 6..=255, 2, 1..=255, a, b, c, d, ..] =
            *self.attrs().0
        {
            return Asn(u32::from_be_bytes([a, b, c, d]));
        }
        self.attrs().as_path().first().unwrap_or_default()
    }

    #[inline]
    pub fn origin_as(&self) -> Asn {
        let at = (self.layout >> has::ORIGIN_AT_SHIFT) as usize;
        match self.tail[at..].first_chunk().filter(|_| at > 0) {
            Some(&bytes) => Asn(u32::from_be_bytes(bytes)),
            None => self.attrs().as_path().origin().unwrap_or_default(),
        }
    }

    /// Whether the route began in our own AS or confederation.
    #[inline]
    pub fn began_here(&self) -> bool {
        self.path_rank >> rank::HOPS == 0 && !self.tags.is_external()
    }

    #[inline]
    pub fn origin(&self) -> RouteOrigin {
        RouteOrigin { asn: self.origin_as(), is_here: self.began_here() }
    }

    /// The origin before import.
    #[inline]
    pub fn received_origin(&self) -> RouteOrigin {
        match self.layout & has::NEW_ORIGIN {
            0 => self.origin(),
            _ => RouteOrigin { asn: Asn(0), is_here: !self.tags.is_external() },
        }
    }

    /// The rest of the record, from the place of the part that `bit` of [`has`] stands for.
    #[inline]
    fn rest_from(&self, bit: u32) -> Option<&[u8]> {
        let earlier = (self.layout & (has::REJECTION | has::RECEIVED_NEXT_HOP) & (bit - 1)).count_ones() as usize;
        (self.layout & bit != 0).then(|| &self.tail[self.attrs().0.len() + 4 * earlier..])
    }

    #[inline]
    fn number(&self, bit: u32) -> Option<u32> {
        Some(u32::from_ne_bytes(*self.rest_from(bit)?.first_chunk()?))
    }

    /// Why import did not let the route in, if it did not.
    pub fn rejection(&self) -> Option<Rejection> {
        Rejection::from_number(self.number(has::REJECTION)?)
    }

    #[inline]
    pub(super) fn is_rejected(&self) -> bool {
        self.layout & has::REJECTION != 0
    }

    /// The next hop before import.
    #[inline]
    pub fn received_next_hop(&self) -> NextHopId {
        self.number(has::RECEIVED_NEXT_HOP).map_or(self.next_hop, NextHopId)
    }

    /// The attributes before import.
    pub fn received(&self) -> Received<'_> {
        let Some(difference) = self.rest_from(has::DIFFERENCE) else { return self.attrs().into() };
        let mut bytes = Vec::with_capacity(self.attrs().0.len() + 32);
        attr_diff::apply(self.attrs(), difference).for_each(|piece| bytes.extend_from_slice(piece));
        Received(bytes.into())
    }

    /// Whether the two sets came with the same attributes and next hop.
    pub fn was_received_like(&self, other: &AttrSet) -> bool {
        self.received_next_hop() == other.received_next_hop()
            && self.received_origin().asn == other.received_origin().asn
            && self.received().view() == other.received().view()
    }

    /// Whether import made the same route of the two sets, however they came.
    #[inline]
    pub fn is_imported_like(&self, other: &AttrSet) -> bool {
        (self.next_hop, self.tags) == (other.next_hop, other.tags) && self.attrs() == other.attrs()
    }

    /// The hash that the set was interned with.
    pub(super) fn hash(&self) -> u32 {
        let numbers = (self.layout & (has::REJECTION | has::RECEIVED_NEXT_HOP)).count_ones() as usize;
        let difference = self.rest_from(has::DIFFERENCE).map_or(0, attr_diff::length);
        let record = &self.as_bytes()[..HEADER_BYTES + self.attrs().0.len() + 4 * numbers + difference];
        with_next_hop(hash_contents(record), self.next_hop)
    }

    /// Whether this is the set that `draft` stands for, given that their next hops are the same.
    #[inline]
    pub(super) fn has_contents_of(&self, draft: Draft<'_>) -> bool {
        self.as_bytes()[CONTENTS..].starts_with(&draft.0[CONTENTS..])
    }
}

#[inline]
fn hash_contents(record: &[u8]) -> u32 {
    (HASHER.hash_one(&record[CONTENTS..]) >> 32) as u32
}

#[inline]
fn with_next_hop(hash: u32, next_hop: NextHopId) -> u32 {
    hash.wrapping_add(next_hop.0.wrapping_mul(0x9e37_79b9))
}

/// What import made of a route's attributes.
#[derive(Clone, Copy)]
pub enum Outcome<'a> {
    Rejected(Rejection),
    /// `received_next_hop` is given if policy has set another.
    Accepted {
        attrs: Attrs<'a>,
        received_next_hop: Option<NextHopId>,
    },
}

/// A set's record, complete but for its next hop. Making one needs no table, so any thread can do it.
///
/// It has no references yet, and keeps the hash of its contents in their place.
#[derive(Clone, Copy)]
pub struct Draft<'a>(pub &'a [u8]);

impl<'a> Draft<'a> {
    /// Appends a record to `out`.
    pub fn write(out: &'a mut Vec<u8>, received: Attrs<'_>, tags: Tags, outcome: Outcome<'_>) -> Draft<'a> {
        let (attrs, number) = match outcome {
            Outcome::Rejected(rejection) => (received, Some((has::REJECTION, rejection.to_number()))),
            Outcome::Accepted { attrs, received_next_hop: id } => (attrs, id.map(|id| (has::RECEIVED_NEXT_HOP, id.0))),
        };
        // A message holds 64 KiB, and policy can fill four more attributes at most.
        assert!(attrs.0.len() <= has::LENGTH as usize, "a route has more than 512 KiB of attributes");
        let (mut origin, mut path, mut layout) = (2, AsPath::default(), attrs.0.len() as u32);
        for attribute in attrs.iter().take_while(|attribute| attribute.code <= code::MED) {
            match (attribute.code, attribute.value) {
                (code::ORIGIN, &[value]) => origin = value.min(2),
                (code::AS_PATH, value) => path = AsPath(value),
                (code::MED, _) => layout |= has::MED,
                _ => {}
            }
        }

        if let Some(origin) = path.public_segments().last().filter(|last| last.kind == SegmentKind::Sequence)
            && let Some(origin) = origin.members.last()
        {
            let at = u8::try_from(origin.as_ptr().addr() - attrs.0.as_ptr().addr()).unwrap_or(0);
            layout |= u32::from(at) << has::ORIGIN_AT_SHIFT;
        }

        let start = out.len();
        out.extend_from_slice(&[0; HEADER_BYTES]);
        out.extend_from_slice(attrs.0);
        if let Some((bit, number)) = number {
            layout |= bit;
            out.extend_from_slice(&number.to_ne_bytes());
        }
        if !std::ptr::eq(attrs.0, received.0) && attrs != received {
            layout |= has::DIFFERENCE | if received.as_path().hops() == 0 { has::NEW_ORIGIN } else { 0 };
            attr_diff::write(attrs, received, out);
        }

        let record = &mut out[start..];
        let set = AttrSet::at_mut(record);
        // An AS_PATH has no room for more hops than these bits can count.
        set.path_rank = (path.hops().min(0x3fff) as u16) << rank::HOPS | u16::from(origin) << rank::ORIGIN;
        (set.tags, set.layout) = (tags, layout);
        AttrSet::at_mut(record).references = hash_contents(record);
        Draft(record)
    }

    /// The hash of the set that this becomes with `next_hop`.
    #[inline]
    pub(super) fn hash(self, next_hop: NextHopId) -> u32 {
        with_next_hop(AttrSet::at(self.0).references, next_hop)
    }
}

const _: () = assert!(offset_of!(AttrSet, layout) + 4 == HEADER_BYTES);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::as_path::write_segments;
    use crate::wire::attrs::{AttrsBuf, Origin};

    #[test]
    fn a_set_names_the_ends_of_its_path_whatever_its_length_and_segments() {
        use SegmentKind::{ConfedSequence, Sequence, Set};
        for kinds in
            [&[Sequence][..], &[Sequence, Set], &[Set, Sequence], &[ConfedSequence, Sequence], &[ConfedSequence]]
        {
            for length in [0, 1, 2, 30, 61, 62, 63, 64, 300] {
                let (mut path, mut received) = (Vec::new(), AttrsBuf::new(Origin::Igp, &[]));
                kinds.iter().for_each(|&kind| write_segments(kind, (1..=length).map(Asn), &mut path));
                received.set(code::AS_PATH, &path);
                let mut imported = received.clone();
                imported.add_community(9);
                if kinds[0] != ConfedSequence {
                    imported.prepend(Sequence, &[Asn(9)]);
                }

                let (mut out, next_hop) = (Vec::new(), NextHopId(0));
                let outcome = Outcome::Accepted { attrs: imported.view(), received_next_hop: Some(NextHopId(7)) };
                let draft = Draft::write(&mut out, received.view(), Tags::default(), outcome);
                let (set, before, after) = (AttrSet::at(draft.0), AsPath(&path), imported.view().as_path());
                assert_eq!(
                    [set.neighbor_as(), set.origin_as(), set.received_origin().asn],
                    [after.first(), after.origin(), before.origin()].map(Option::unwrap_or_default),
                    "{before}"
                );
                assert_eq!((set.received().view(), set.received_next_hop()), (received.view(), NextHopId(7)));
                assert_eq!(set.hash(), draft.hash(next_hop));
            }
        }
    }
}
