//! Four-octet AS numbers over a session that has only two (RFC 6793 section 4.2).

use peregrine_common::Asn;

use super::as_path::{AsPath, SegmentKind};
use super::attrs::{Attribute, Attrs, AttrsBuf, code};

/// Appends a checked two-octet path in its four-octet form.
fn widen_path(mut path: &[u8], out: &mut Vec<u8>) {
    while let Some((&[kind, count], rest)) = path.split_first_chunk()
        && let Some((members, rest)) = rest.split_at_checked(usize::from(count) * 2)
    {
        out.extend([kind, count]);
        members.as_chunks().0.iter().for_each(|&[high, low]| out.extend([0, 0, high, low]));
        path = rest;
    }
}

fn write_segment(kind: SegmentKind, members: &[[u8; 4]], out: &mut Vec<u8>) {
    out.extend([kind as u8, members.len() as u8]);
    out.extend(members.as_flattened());
}

/// Appends the front of `path` that `tail` does not cover, and then `tail` (section 4.2.3).
fn merge(path: AsPath<'_>, tail: AsPath<'_>, out: &mut Vec<u8>) {
    let Some(mut wanted) = path.hops().checked_sub(tail.hops()) else { return out.extend(path.0) };
    let mut last = None;
    for segment in path.segments() {
        let members = match segment.kind {
            SegmentKind::ConfedSequence | SegmentKind::ConfedSet => segment.members,
            _ if wanted == 0 => break,
            SegmentKind::Set => {
                wanted -= 1;
                segment.members
            }
            SegmentKind::Sequence => {
                let members = &segment.members[..wanted.min(segment.members.len())];
                wanted -= members.len();
                members
            }
        };
        last = Some(out.len());
        write_segment(segment.kind, members, out);
        if members.len() < segment.members.len() {
            break;
        }
    }
    for segment in tail.public_segments() {
        // Adjacent sequences are joined, so that the path has the bytes that a four-octet neighbour would have sent.
        let joins =
            |&at: &usize| out[at] == segment.kind as u8 && usize::from(out[at + 1]) + segment.members.len() < 256;
        match last.take().filter(|_| segment.kind == SegmentKind::Sequence).filter(joins) {
            Some(at) => {
                out[at + 1] += segment.members.len() as u8;
                out.extend(segment.members.as_flattened());
            }
            None => write_segment(segment.kind, segment.members, out),
        }
    }
}

/// Turns the attributes that a two-octet speaker sent into their four-octet form. Its buffers are reused.
#[derive(Debug, Default)]
pub(super) struct Widener {
    wide: Vec<u8>,
    merged: Vec<u8>,
}

impl Widener {
    /// Appends `attribute` in canonical form. `all` are the message's checked attributes.
    pub fn write(&mut self, attribute: Attribute<'_>, all: &[Attribute<'_>], out: &mut Vec<u8>) {
        let find = |code| all.iter().find(|attribute| attribute.code == code).map(|attribute| attribute.value);
        // An old speaker that aggregated the route has left the AS4 attributes of one part of it.
        let outdated = || {
            find(code::AS4_AGGREGATOR).is_some()
                && find(code::AGGREGATOR).is_some_and(|value| !value.starts_with(&two_octets(Asn::TRANS)))
        };
        let current = |code| find(code).filter(|_| !outdated());
        self.wide.clear();
        self.merged.clear();
        let value = match attribute.code {
            code::AS4_PATH | code::AS4_AGGREGATOR => return,
            code::AS_PATH => {
                widen_path(attribute.value, &mut self.wide);
                merge(AsPath(&self.wide), AsPath(current(code::AS4_PATH).unwrap_or_default()), &mut self.merged);
                &self.merged
            }
            code::AGGREGATOR => {
                self.wide.extend([0, 0].iter().chain(attribute.value));
                current(code::AS4_AGGREGATOR).unwrap_or(&self.wide)
            }
            _ => attribute.value,
        };
        Attribute { value, ..attribute }.write(out);
    }
}

/// `asn` in two octets, or AS_TRANS if it does not fit.
pub(super) fn two_octets(asn: Asn) -> [u8; 2] {
    u16::try_from(asn.0).unwrap_or(Asn::TRANS.0 as u16).to_be_bytes()
}

/// The attributes as an old speaker is sent them (section 4.2.2).
pub(super) fn narrow(attrs: Attrs<'_>) -> AttrsBuf {
    let is_wide = |asn: Asn| asn.0 > 0xffff;
    let (mut narrowed, mut value) = (AttrsBuf::from(attrs), Vec::new());
    let path = attrs.as_path();
    for segment in path.segments() {
        value.extend([segment.kind as u8, segment.members.len() as u8]);
        value.extend(segment.asns().flat_map(two_octets));
    }
    narrowed.set(code::AS_PATH, &value);
    if path.public_segments().any(|segment| segment.asns().any(is_wide)) {
        value.clear();
        path.public_segments().for_each(|segment| write_segment(segment.kind, segment.members, &mut value));
        narrowed.set(code::AS4_PATH, &value);
    }
    if let Some((asn, address)) = attrs.aggregator() {
        narrowed.set(code::AGGREGATOR, &[&two_octets(asn)[..], &address.octets()].concat());
        if is_wide(asn) {
            narrowed.set(code::AS4_AGGREGATOR, [asn.0.to_be_bytes(), address.octets()].as_flattened());
        }
    }
    narrowed
}
