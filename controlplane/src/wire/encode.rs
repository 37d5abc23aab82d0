//! UPDATE, ROUTE-REFRESH and KEEPALIVE messages, appended to a buffer.
//!
//! Attributes are kept as they go on the wire, so an UPDATE is a header, a copy of them around the next hop, and the
//! prefixes. Each message carries one kind of NLRI, with MP_REACH or MP_UNREACH first (RFC 7606 section 5.1).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use peregrine_common::{AfiSafi, Family};

use super::attrs::{Attribute, Attrs, NextHop, code, flag};
use super::batch::{Nlri, Refresh};
use super::frame::{self, Kind};
use super::{as4, nlri};
use crate::link::Format;

/// The length of an UPDATE with no routes and no attributes.
pub(super) const EMPTY_UPDATE: usize = frame::HEADER + 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the route's attributes do not fit in one message")]
pub struct TooLong;

/// Appends UPDATEs that announce `nlri`, which are all of one family, and returns how many it took.
///
/// # Errors
/// One of the routes does not fit in a message even alone. Nothing is written then.
pub fn announce(
    out: &mut Vec<u8>,
    format: &Format,
    attrs: Attrs<'_>,
    next_hop: &NextHop,
    nlri: &[Nlri],
) -> Result<usize, TooLong> {
    let Some(family) = nlri.first().map(|first| first.prefix.family()) else { return Ok(0) };
    let narrowed = (!format.four_octet_asn).then(|| as4::narrow(attrs));
    let attrs = narrowed.as_ref().map_or(attrs, |narrowed| narrowed.view());
    let add_path = format.add_path[family];
    let room = format.max_message.checked_sub(EMPTY_UPDATE + attrs.0.len()).ok_or(TooLong)?;
    match (family, next_hop.address) {
        (Family::Ipv4, IpAddr::V4(address)) => announce_ipv4(out, attrs, address, nlri, add_path, room),
        (_, address) => {
            let mut fields = [0; 37];
            let fields = reach_fields(family, address, next_hop.link_local, &mut fields);
            pack(out, nlri, add_path, multiprotocol_room(room, fields)?, |out, nlri, size| {
                write_multiprotocol(out, code::MP_REACH, fields, size, attrs.0.len());
                nlri::write(nlri, add_path, out);
                out.extend_from_slice(attrs.0);
            })
        }
    }
}

/// Announces IPv4 routes in the NLRI field of RFC 4271, with a NEXT_HOP attribute.
#[inline]
fn announce_ipv4(
    out: &mut Vec<u8>,
    attrs: Attrs<'_>,
    next_hop: Ipv4Addr,
    nlri: &[Nlri],
    add_path: bool,
    room: usize,
) -> Result<usize, TooLong> {
    let [a, b, c, d] = next_hop.octets();
    let next_hop = [flag::TRANSITIVE, code::NEXT_HOP, 4, a, b, c, d];
    let mut after = attrs.0;
    while let Some((attribute, rest)) = Attribute::split(after)
        && attribute.code < code::NEXT_HOP
    {
        after = rest;
    }
    let before = &attrs.0[..attrs.0.len() - after.len()];
    pack(out, nlri, add_path, room.checked_sub(next_hop.len()).ok_or(TooLong)?, |out, nlri, _| {
        out.extend_from_slice(&((attrs.0.len() + next_hop.len()) as u32).to_be_bytes());
        out.extend_from_slice(before);
        out.extend_from_slice(&next_hop);
        out.extend_from_slice(after);
        nlri::write(nlri, add_path, out);
    })
}

/// Appends UPDATEs that withdraw `nlri`, which are all of one family, and returns how many it took.
pub fn withdraw(out: &mut Vec<u8>, format: &Format, nlri: &[Nlri]) -> usize {
    let Some(family) = nlri.first().map(|first| first.prefix.family()) else { return 0 };
    let (add_path, room) = (format.add_path[family], format.max_message - EMPTY_UPDATE);
    let fields = nlri::family_code(family);
    let packed = match family {
        Family::Ipv4 => pack(out, nlri, add_path, room, |out, nlri, size| {
            out.extend_from_slice(&(size as u16).to_be_bytes());
            nlri::write(nlri, add_path, out);
            out.extend_from_slice(&[0, 0]);
        }),
        Family::Ipv6 => pack(out, nlri, add_path, room - 4 - fields.len(), |out, nlri, size| {
            write_multiprotocol(out, code::MP_UNREACH, &fields, size, 0);
            nlri::write(nlri, add_path, out);
        }),
    };
    // With no attributes, any prefix fits.
    packed.unwrap_or(0)
}

/// Appends the End-of-RIB marker for the unicast routes of `family`.
pub fn end_of_rib(out: &mut Vec<u8>, family: Family) {
    end_of_rib_marker(out, AfiSafi::unicast(family));
}

/// Appends the End-of-RIB marker for `afi_safi` (RFC 4724 section 2).
pub(crate) fn end_of_rib_marker(out: &mut Vec<u8>, afi_safi: AfiSafi) {
    frame::write(out, Kind::Update, |out| match afi_safi {
        AfiSafi::Ipv4Unicast => out.extend([0; 4]),
        _ => write_multiprotocol(out, code::MP_UNREACH, &afi_safi.code(), 0, 0),
    });
}

/// Appends a ROUTE-REFRESH for the unicast routes of `family`.
pub fn refresh(out: &mut Vec<u8>, family: Family, subtype: Refresh) {
    route_refresh(out, AfiSafi::unicast(family), subtype);
}

/// Appends a ROUTE-REFRESH for `afi_safi` (RFC 2918 section 3, RFC 7313 section 3.2).
pub(crate) fn route_refresh(out: &mut Vec<u8>, afi_safi: AfiSafi, subtype: Refresh) {
    let [high, low, safi] = afi_safi.code();
    frame::write(out, Kind::Refresh, |out| out.extend([high, low, subtype as u8, safi]));
}

/// Appends a KEEPALIVE.
pub fn keepalive(out: &mut Vec<u8>) {
    frame::write(out, Kind::Keepalive, |_| {});
}

/// Cuts `nlri` into runs of at most `room` bytes, and has `body` write an UPDATE for each run and its size.
#[inline]
fn pack(
    out: &mut Vec<u8>,
    mut nlri: &[Nlri],
    add_path: bool,
    room: usize,
    body: impl Fn(&mut Vec<u8>, &[Nlri], usize),
) -> Result<usize, TooLong> {
    let (start, mut messages) = (out.len(), 0);
    while !nlri.is_empty() {
        let (mut count, mut size) = (0, 0);
        for one in nlri {
            let more = size + nlri::size(one, add_path);
            if more > room {
                break;
            }
            (count, size) = (count + 1, more);
        }
        if count == 0 {
            out.truncate(start);
            return Err(TooLong);
        }
        frame::write(out, Kind::Update, |out| body(out, &nlri[..count], size));
        nlri = &nlri[count..];
        messages += 1;
    }
    Ok(messages)
}

/// The fields of MP_REACH that come before the NLRI: AFI, SAFI, next hop and the reserved octet.
fn reach_fields(family: Family, address: IpAddr, link_local: Option<Ipv6Addr>, fields: &mut [u8; 37]) -> &[u8] {
    let address = match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    };
    // A link-local address with no global one goes in both places, which is the form that most routers take.
    let second = link_local.or(Some(address).filter(Ipv6Addr::is_unicast_link_local));
    let length = if second.is_some() { 32 } else { 16 };
    fields[..3].copy_from_slice(&nlri::family_code(family));
    fields[3] = length;
    fields[4..20].copy_from_slice(&address.octets());
    fields[20..36].copy_from_slice(&second.unwrap_or(Ipv6Addr::UNSPECIFIED).octets());
    &fields[..5 + usize::from(length)]
}

/// How many of `room` bytes are left for NLRI beside an attribute's header, whose size depends on them, and `fields`.
pub(super) fn multiprotocol_room(room: usize, fields: &[u8]) -> Result<usize, TooLong> {
    let value = room.saturating_sub(4).max(room.saturating_sub(3).min(255));
    value.checked_sub(fields.len()).ok_or(TooLong)
}

/// Starts the body of an UPDATE, up to the place for `size` bytes of NLRI, which `more` bytes of attributes follow.
#[inline]
pub(super) fn write_multiprotocol(out: &mut Vec<u8>, code: u8, fields: &[u8], size: usize, more: usize) {
    let value = fields.len() + size;
    let [high, low] = (value as u16).to_be_bytes();
    let (short, long) = ([flag::OPTIONAL, code, low], [flag::OPTIONAL | flag::EXTENDED_LENGTH, code, high, low]);
    let header = if high == 0 { &short[..] } else { &long[..] };
    out.extend_from_slice(&((header.len() + value + more) as u32).to_be_bytes());
    out.extend_from_slice(header);
    out.extend_from_slice(fields);
}
