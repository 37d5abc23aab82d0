//! Path attributes in one canonical byte form.
//!
//! A set is its attributes as they go on the wire, in order of type code, with four-octet AS numbers, the
//! extended length only where it is needed, and without NEXT_HOP, MP_REACH, MP_UNREACH, AS4_PATH and AS4_AGGREGATOR.
//! Equal sets are then equal bytes: interning is a hash and a comparison, and sending is mostly a copy.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use peregrine_common::Asn;

use super::as_path::{AsPath, SegmentKind};

/// Attribute type codes.
pub mod code {
    pub const ORIGIN: u8 = 1;
    pub const AS_PATH: u8 = 2;
    pub const NEXT_HOP: u8 = 3;
    pub const MED: u8 = 4;
    pub const LOCAL_PREF: u8 = 5;
    pub const ATOMIC_AGGREGATE: u8 = 6;
    pub const AGGREGATOR: u8 = 7;
    pub const COMMUNITIES: u8 = 8;
    pub const ORIGINATOR_ID: u8 = 9;
    pub const CLUSTER_LIST: u8 = 10;
    pub const MP_REACH: u8 = 14;
    pub const MP_UNREACH: u8 = 15;
    pub const EXTENDED_COMMUNITIES: u8 = 16;
    pub const AS4_PATH: u8 = 17;
    pub const AS4_AGGREGATOR: u8 = 18;
    /// Extended communities that hold an IPv6 address (RFC 5701).
    pub(crate) const IPV6_EXTENDED_COMMUNITIES: u8 = 25;
    pub const LARGE_COMMUNITIES: u8 = 32;
    pub const ONLY_TO_CUSTOMER: u8 = 35;
}

/// Attribute flags (RFC 4271 section 4.3).
pub mod flag {
    pub const OPTIONAL: u8 = 0x80;
    pub const TRANSITIVE: u8 = 0x40;
    pub const PARTIAL: u8 = 0x20;
    pub const EXTENDED_LENGTH: u8 = 0x10;
}

/// Well-known communities.
pub mod community {
    pub const GRACEFUL_SHUTDOWN: u32 = 0xffff_0000;
    pub const LLGR_STALE: u32 = 0xffff_0006;
    pub const NO_LLGR: u32 = 0xffff_0007;
    pub const BLACKHOLE: u32 = 0xffff_029a;
    pub const NO_EXPORT: u32 = 0xffff_ff01;
    pub const NO_ADVERTISE: u32 = 0xffff_ff02;
    pub const NO_EXPORT_SUBCONFED: u32 = 0xffff_ff03;
    pub const NO_PEER: u32 = 0xffff_ff04;
}

/// The Optional and Transitive bits of an attribute that we know.
#[inline]
pub const fn flags_of(code: u8) -> Option<u8> {
    use code::*;
    match code {
        ORIGIN | AS_PATH | NEXT_HOP | LOCAL_PREF | ATOMIC_AGGREGATE => Some(flag::TRANSITIVE),
        MED | ORIGINATOR_ID | CLUSTER_LIST | MP_REACH | MP_UNREACH => Some(flag::OPTIONAL),
        AGGREGATOR | COMMUNITIES | EXTENDED_COMMUNITIES | AS4_PATH | AS4_AGGREGATOR | LARGE_COMMUNITIES
        | ONLY_TO_CUSTOMER => Some(flag::OPTIONAL | flag::TRANSITIVE),
        _ => None,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    Igp = 0,
    Egp = 1,
    Incomplete = 2,
}

/// A route's next hop, which is kept beside its attribute set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NextHop {
    /// The global address, or the link-local one where there is no other.
    pub address: IpAddr,
    /// A link-local address that came with a global one (RFC 2545).
    pub link_local: Option<Ipv6Addr>,
}

impl From<IpAddr> for NextHop {
    fn from(address: IpAddr) -> NextHop {
        NextHop { address, link_local: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attribute<'a> {
    /// The flags, without the extended-length bit.
    pub flags: u8,
    pub code: u8,
    pub value: &'a [u8],
}

impl<'a> Attribute<'a> {
    /// An attribute with the usual flags for `code`.
    #[inline]
    pub fn new(code: u8, value: &'a [u8]) -> Self {
        Attribute { flags: flags_of(code).unwrap_or(flag::OPTIONAL | flag::TRANSITIVE), code, value }
    }

    /// The attribute at the start of `bytes` and what follows it, or `None` if it is cut short.
    #[inline]
    pub fn split(bytes: &'a [u8]) -> Option<(Attribute<'a>, &'a [u8])> {
        let (&[flags, code, first], rest) = bytes.split_first_chunk()?;
        let (length, rest) = if flags & flag::EXTENDED_LENGTH == 0 {
            (usize::from(first), rest)
        } else {
            let (&second, rest) = rest.split_first()?;
            (usize::from(u16::from_be_bytes([first, second])), rest)
        };
        let (value, rest) = rest.split_at_checked(length)?;
        Some((Attribute { flags: flags & !flag::EXTENDED_LENGTH, code, value }, rest))
    }

    /// Appends the attribute. A value is cut at 65,535 bytes, at which no message can carry the route anyway.
    #[inline]
    pub fn write(self, out: &mut Vec<u8>) {
        let length = self.value.len().min(0xffff);
        if let Ok(short) = u8::try_from(length) {
            out.extend_from_slice(&[self.flags, self.code, short]);
        } else {
            out.extend_from_slice(&[self.flags | flag::EXTENDED_LENGTH, self.code, (length >> 8) as u8, length as u8]);
        }
        out.extend_from_slice(&self.value[..length]);
    }
}

/// A borrowed set in canonical form.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Attrs<'a>(pub &'a [u8]);

impl<'a> Attrs<'a> {
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = Attribute<'a>> + Clone {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let (attribute, tail) = Attribute::split(rest)?;
            rest = tail;
            Some(attribute)
        })
    }

    #[inline]
    pub fn get(self, code: u8) -> Option<&'a [u8]> {
        self.iter().find(|a| a.code >= code).filter(|a| a.code == code).map(|a| a.value)
    }

    /// A four-octet attribute: MED, LOCAL_PREF, ORIGINATOR_ID or Only-To-Customer.
    #[inline]
    pub fn number(self, code: u8) -> Option<u32> {
        Some(u32::from_be_bytes(self.get(code)?.try_into().ok()?))
    }

    /// The `N`-byte items of a list attribute, which are none if it is absent.
    #[inline]
    pub fn list<const N: usize>(self, code: u8) -> &'a [[u8; N]] {
        self.get(code).unwrap_or_default().as_chunks().0
    }

    pub fn origin(self) -> Origin {
        match self.get(code::ORIGIN) {
            Some([0]) => Origin::Igp,
            Some([1]) => Origin::Egp,
            _ => Origin::Incomplete,
        }
    }

    #[inline]
    pub fn as_path(self) -> AsPath<'a> {
        AsPath(self.get(code::AS_PATH).unwrap_or_default())
    }

    pub fn communities(self) -> impl Iterator<Item = u32> + 'a {
        self.list(code::COMMUNITIES).iter().map(|&bytes| u32::from_be_bytes(bytes))
    }

    pub fn aggregator(self) -> Option<(Asn, Ipv4Addr)> {
        let &[asn, address] = self.list(code::AGGREGATOR) else { return None };
        Some((Asn(u32::from_be_bytes(asn)), address.into()))
    }
}

/// The value of an attribute that is being edited. An ordinary one needs no allocation.
type Value = smallvec::SmallVec<[u8; 256]>;

/// An owned set, which every edit leaves in canonical form.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct AttrsBuf {
    bytes: Vec<u8>,
}

impl From<Attrs<'_>> for AttrsBuf {
    fn from(attrs: Attrs<'_>) -> Self {
        AttrsBuf { bytes: attrs.0.to_vec() }
    }
}

impl AttrsBuf {
    /// A set with only the mandatory attributes: an origin and a path.
    pub fn new(origin: Origin, path: &[Asn]) -> AttrsBuf {
        let mut attrs = AttrsBuf::default();
        attrs.set(code::ORIGIN, &[origin as u8]);
        attrs.set(code::AS_PATH, &[]);
        attrs.prepend(SegmentKind::Sequence, path);
        attrs
    }

    #[inline]
    pub fn view(&self) -> Attrs<'_> {
        Attrs(&self.bytes)
    }

    /// Becomes a copy of `attrs`, reusing the allocation.
    #[inline]
    pub fn reset(&mut self, attrs: Attrs<'_>) {
        self.bytes.clear();
        self.bytes.extend_from_slice(attrs.0);
    }

    /// The bytes that the attribute `code` takes up, or the empty range where it would be inserted.
    fn place(&self, code: u8) -> std::ops::Range<usize> {
        let mut rest = &self.bytes[..];
        while let Some((attribute, tail)) = Attribute::split(rest) {
            if attribute.code >= code {
                let end = if attribute.code == code { tail } else { rest };
                return self.bytes.len() - rest.len()..self.bytes.len() - end.len();
            }
            rest = tail;
        }
        self.bytes.len()..self.bytes.len()
    }

    /// Replaces `part` of the bytes with `pieces`, one after the other.
    #[inline]
    fn splice(&mut self, part: std::ops::Range<usize>, pieces: [&[u8]; 2]) {
        let (end, new_end) = (self.bytes.len(), part.start + pieces[0].len() + pieces[1].len());
        let length = new_end + end - part.end;
        self.bytes.resize(end.max(length), 0);
        self.bytes.copy_within(part.end..end, new_end);
        self.bytes.truncate(length);
        let (first, second) = self.bytes[part.start..new_end].split_at_mut(pieces[0].len());
        first.copy_from_slice(pieces[0]);
        second.copy_from_slice(pieces[1]);
    }

    /// Adds or replaces an attribute, with its own flags.
    pub fn insert(&mut self, attribute: Attribute<'_>) {
        self.insert_at(self.place(attribute.code), attribute);
    }

    #[inline]
    fn insert_at(&mut self, place: std::ops::Range<usize>, Attribute { flags, code, value }: Attribute<'_>) {
        let value = &value[..value.len().min(0xffff)];
        match (value.len() as u16).to_be_bytes() {
            [0, length] => self.splice(place, [&[flags, code, length], value]),
            [high, low] => self.splice(place, [&[flags | flag::EXTENDED_LENGTH, code, high, low], value]),
        }
    }

    /// Adds or replaces an attribute. A Partial bit stays set (RFC 4271 section 5).
    pub fn set(&mut self, code: u8, value: &[u8]) {
        let place = self.place(code);
        let partial = self.bytes[place.clone()].first().map_or(0, |flags| flags & flag::PARTIAL);
        let attribute = Attribute::new(code, value);
        self.insert_at(place, Attribute { flags: attribute.flags | partial, ..attribute });
    }

    pub fn set_number(&mut self, code: u8, value: u32) {
        self.set(code, &value.to_be_bytes());
    }

    pub fn remove(&mut self, code: u8) {
        let place = self.place(code);
        self.bytes.drain(place);
    }

    pub fn remove_all(&mut self, codes: &[u8]) {
        if self.view().iter().any(|attribute| codes.contains(&attribute.code)) {
            codes.iter().for_each(|&code| self.remove(code));
        }
    }

    /// Adds an item to a list attribute, unless it is there.
    pub fn add_item<const N: usize>(&mut self, code: u8, item: [u8; N]) {
        let items = self.view().list::<N>(code);
        if !items.contains(&item) {
            let mut longer = Value::from_slice(items.as_flattened());
            longer.extend_from_slice(&item);
            self.set(code, &longer);
        }
    }

    /// Keeps the items of a list attribute for which `keep` is true. An empty list goes, as it would be malformed.
    pub fn retain_items<const N: usize>(&mut self, code: u8, keep: impl Fn(&[u8; N]) -> bool) {
        let items = self.view().list::<N>(code);
        if items.iter().all(&keep) {
            return;
        }
        let mut kept = Value::new();
        items.iter().filter(|item| keep(item)).for_each(|item| kept.extend_from_slice(item));
        if kept.is_empty() { self.remove(code) } else { self.set(code, &kept) }
    }

    pub fn add_community(&mut self, community: u32) {
        self.add_item(code::COMMUNITIES, community.to_be_bytes());
    }

    pub fn prepend(&mut self, kind: SegmentKind, asns: &[Asn]) {
        let place = self.place(code::AS_PATH);
        // The usual case, one AS for a short path that starts with a segment of its kind, is done in place.
        if let ([asn], [flag::TRANSITIVE, _, length @ ..=251, first, count, members @ ..]) =
            (asns, &mut self.bytes[place.clone()])
            && *first == kind as u8
            && usize::from(*count) * 4 <= members.len()
        {
            (*length, *count) = (*length + 4, *count + 1);
            return self.splice(place.start + 5..place.start + 5, [&asn.0.to_be_bytes(), &[]]);
        }
        let mut path = Vec::new();
        self.view().as_path().write_prepended(kind, asns, &mut path);
        self.set(code::AS_PATH, &path);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn prepending_one_as_at_a_time_makes_the_path_that_was_asked_for() {
        let mut attrs = AttrsBuf::new(Origin::Igp, &[]);
        attrs.add_community(7);
        for count in 1..=255 {
            attrs.prepend(SegmentKind::Sequence, &[Asn(count)]);
            let mut expected = AttrsBuf::new(Origin::Igp, &Vec::from_iter((1..=count).rev().map(Asn)));
            expected.add_community(7);
            assert_eq!(attrs, expected);
        }
    }

    #[test]
    fn any_order_of_edits_leaves_the_canonical_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut attrs, mut model) = (AttrsBuf::default(), BTreeMap::new());
        for _ in 0..2000 {
            let code = random.u8(1..12);
            if random.bool() {
                let value = vec![random.u8(..); random.usize(..300)];
                attrs.set(code, &value);
                model.insert(code, value);
            } else {
                attrs.remove(code);
                model.remove(&code);
            }
            let mut expected = Vec::new();
            model.iter().for_each(|(&code, value)| Attribute::new(code, value).write(&mut expected));
            assert_eq!(attrs.view().0, expected);
            assert_eq!(attrs.view().get(code), model.get(&code).map(Vec::as_slice));
        }
    }
}
