//! The fields and attributes of netlink messages.
//!
//! Only what is asked for is decoded. A link has dozens of attributes, and one that a newer kernel or an odd alias made
//! undecodable must not hide a loss of carrier.

use std::net::IpAddr;

use crate::Family;

/// The type and value of each attribute in `bytes`.
pub fn attributes(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let (length, kind) = (usize::from(half_word(bytes)?), half_word(bytes.get(2..)?)?);
        let value = bytes.get(4..length)?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((kind & libc::NLA_TYPE_MASK as u16, value))
    })
}

/// The value of the first attribute of a type.
pub fn find(bytes: &[u8], kind: u16) -> Option<&[u8]> {
    attributes(bytes).find_map(|(found, value)| (found == kind).then_some(value))
}

/// The value of a 32-bit attribute.
pub fn number(bytes: &[u8], kind: u16) -> Option<u32> {
    word(find(bytes, kind)?)
}

/// The value of an 8-bit attribute.
pub fn byte(bytes: &[u8], kind: u16) -> Option<u8> {
    find(bytes, kind)?.first().copied()
}

pub fn word(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

pub fn half_word(bytes: &[u8]) -> Option<u16> {
    bytes.first_chunk().copied().map(u16::from_ne_bytes)
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_end_matches('\0').to_owned()
}

/// The IP version that an `AF_` number stands for.
pub fn family(number: impl Into<i32>) -> Option<Family> {
    match number.into() {
        libc::AF_INET => Some(Family::Ipv4),
        libc::AF_INET6 => Some(Family::Ipv6),
        _ => None,
    }
}

/// The `AF_` number of an IP version.
pub fn family_number(family: Family) -> u8 {
    (if family == Family::Ipv4 { libc::AF_INET } else { libc::AF_INET6 }) as u8
}

/// The address at the start of `bytes`.
pub fn ip(family: Family, bytes: &[u8]) -> Option<IpAddr> {
    match family {
        Family::Ipv4 => bytes.first_chunk::<4>().copied().map(IpAddr::from),
        Family::Ipv6 => bytes.first_chunk::<16>().copied().map(IpAddr::from),
    }
}

/// Appends an attribute to a message.
pub fn put(message: &mut Vec<u8>, kind: u16, value: &[u8]) {
    message.extend((4 + value.len() as u16).to_ne_bytes());
    message.extend(kind.to_ne_bytes());
    message.extend_from_slice(value);
    message.resize(message.len().next_multiple_of(4), 0);
}
