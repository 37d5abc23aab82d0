//! The IPv4 header (RFC 791, RFC 1812).

use peregrine_common::Family;

use super::DropReason;
use super::columns::Ipv4Columns;
use super::version::{Header, Version};
use crate::fib::mix;
use crate::packet::*;

pub const DONT_FRAGMENT: u16 = 0x4000;
pub const MORE_FRAGMENTS: u16 = 0x2000;
pub const FRAGMENT_OFFSET: u16 = 0x1fff;

pub struct Ipv4;

#[inline(always)]
pub fn header_bytes(header: &[u8]) -> usize {
    usize::from(header[0] & 15) * 4
}

#[inline(always)]
pub fn is_fragment(header: &[u8]) -> bool {
    u16_at(header, 6) & (MORE_FRAGMENTS | FRAGMENT_OFFSET) != 0
}

/// RFC 1812 section 5.3.7, except that 0.0.0.0/8 and 240.0.0.0/4 are routable, as in Linux.
#[inline(always)]
pub fn is_martian(address: u32) -> bool {
    (address == 0) | (address == u32::MAX) | (address >> 24 == 127) | (address >> 28 == 0xe)
}

/// The word of a header that holds the TTL and the checksum, in memory order, after a hop (RFC 1624).
#[inline(always)]
pub fn after_hop(word: u32) -> u32 {
    let checksum = (word >> 16) + 1;
    (checksum + u32::from(checksum >= 0xffff)) << 16 | word.wrapping_sub(1) & 0xffff
}

impl Version for Ipv4 {
    const FAMILY: Family = Family::Ipv4;
    const HEADER_BYTES: usize = IPV4_BYTES;
    const HOPS_AT: usize = 8;
    type Columns = Ipv4Columns;

    fn stays_on_link(header: &Header) -> bool {
        matches!(bytes_at::<4>(header, 16), [224..=239, ..] | [255, 255, 255, 255])
    }

    /// RFC 1812 section 5.2.2.
    #[inline(always)]
    fn check(header: &Header, available: usize) -> Result<usize, DropReason> {
        let (mut total, mut header_length) = (sum(&header[..IPV4_BYTES]), IPV4_BYTES);
        if header[0] != 0x45 {
            header_length = header_bytes(header);
            if header[0] >> 4 != 4 || !(IPV4_BYTES..=available).contains(&header_length) {
                return Err(DropReason::Malformed);
            }
            total += sum(&header[IPV4_BYTES..header_length]);
        }
        let length = usize::from(u16_at(header, 2));
        if fold(total) != 0xffff {
            Err(DropReason::BadChecksum)
        } else if length < header_length || length > available {
            Err(DropReason::Malformed)
        } else if is_martian(u32::from_be_bytes(bytes_at(header, 12))) {
            Err(DropReason::MartianSource)
        } else if is_martian(u32::from_be_bytes(bytes_at(header, 16))) {
            Err(DropReason::MartianDestination)
        } else {
            Ok(length)
        }
    }

    #[inline(always)]
    fn has_options(header: &[u8]) -> bool {
        header[0] != 0x45
    }

    #[inline(always)]
    fn may_fragment(header: &Header) -> bool {
        u16_at(header, 6) & DONT_FRAGMENT == 0
    }

    /// Fragments hash without ports, even the first, so that those of one datagram stay together.
    #[inline(always)]
    fn flow_hash(seed: u64, header: &Header, length: usize) -> u32 {
        let word = |at| u64::from(u32::from_le_bytes(bytes_at(header, at)));
        let ports_at = header_bytes(header);
        let with_ports = !is_fragment(header) && has_ports(header[9]) && length >= ports_at + 4;
        let flow = u64::from(header[9]) << 32 | if with_ports { word(ports_at) } else { 0 };
        [word(12), word(16), flow].into_iter().fold(seed, mix) as u32
    }

    #[inline(always)]
    fn decrement_hops(header: &mut Header) {
        let word = after_hop(u32::from_le_bytes(bytes_at(header, 8)));
        header[8..12].copy_from_slice(&word.to_le_bytes());
    }
}
