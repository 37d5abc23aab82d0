//! The IPv4 header (RFC 791, RFC 1812).

use peregrine_common::Family;
use peregrine_ebpf::layout::State;

use super::DropReason;
use super::version::{Header, Version};
use crate::fib::{Generation, may_be_local, mix};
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
const fn is_martian(address: [u8; 4]) -> bool {
    matches!(address, [0, 0, 0, 0] | [127 | 224..=239, ..] | [255, 255, 255, 255])
}

/// By an address's first byte.
static MAY_BE_MARTIAN: [bool; 256] = {
    let (mut table, mut first) = ([false; 256], 0);
    while first < 256 {
        table[first] = is_martian([first as u8; 4]);
        first += 1;
    }
    table
};

impl Version for Ipv4 {
    const FAMILY: Family = Family::Ipv4;
    const HEADER_BYTES: usize = IPV4_BYTES;
    const HOPS_AT: usize = 8;
    type Address = u32;

    #[inline(always)]
    fn destination(header: &[u8]) -> u32 {
        u32::from_be_bytes(bytes_at(header, 16))
    }

    fn stays_on_link(header: &Header) -> bool {
        matches!(bytes_at::<4>(header, 16), [224..=239, ..] | [255, 255, 255, 255])
    }

    #[inline(always)]
    fn lookup(generation: &Generation, destinations: &[u32], groups: &mut [u32]) {
        generation.lookup_ipv4(destinations, groups);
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
        } else if is_martian(bytes_at(header, 12)) {
            Err(DropReason::MartianSource)
        } else if is_martian(bytes_at(header, 16)) {
            Err(DropReason::MartianDestination)
        } else {
            Ok(length)
        }
    }

    #[inline(always)]
    fn fast_path_length(state: &State, header: &Header) -> Option<usize> {
        let length = usize::from(u16_at(header, 2));
        // A ones'-complement sum is a sum modulo 65,535, and this one is not zero.
        let simple = header[0] == 0x45
            && length >= IPV4_BYTES
            && sum(&header[..IPV4_BYTES]).is_multiple_of(0xffff)
            && !(MAY_BE_MARTIAN[usize::from(header[12])] | MAY_BE_MARTIAN[usize::from(header[16])])
            && !may_be_local(state, bytes_at(header, 12));
        simple.then_some(length)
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

    /// Updates the checksum without adding up the header again (RFC 1624).
    #[inline(always)]
    fn decrement_hops(header: &mut Header) {
        let checksum = u32::from(u16::from_le_bytes(bytes_at(header, 10))) + 1;
        header[10..12].copy_from_slice(&((checksum + u32::from(checksum >= 0xffff)) as u16).to_le_bytes());
        header[8] -= 1;
    }
}
