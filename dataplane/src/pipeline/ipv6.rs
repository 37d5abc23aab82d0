//! The IPv6 header (RFC 8200). Extension headers are forwarded as they are.

use peregrine_common::Family;

use super::DropReason;
use super::columns::Ipv6Columns;
use super::version::{Header, Version};
use crate::fib::mix;
use crate::packet::*;

const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;

pub struct Ipv6;

/// What follows a packet's extension headers.
pub struct UpperLayer {
    pub protocol: u8,
    pub at: usize,
    /// Whether only options come before it, so that it is whole and the header's addresses are the final ones.
    pub only_options: bool,
}

pub fn is_extension_header(protocol: u8) -> bool {
    matches!(protocol, HOP_BY_HOP | DESTINATION_OPTIONS | ROUTING | FRAGMENT | AUTHENTICATION)
}

/// `None` for a fragment that is not the first, and if the headers run past the end.
pub fn upper_layer(packet: &[u8]) -> Option<UpperLayer> {
    let mut upper = UpperLayer { protocol: packet[6], at: IPV6_BYTES, only_options: true };
    while is_extension_header(upper.protocol) {
        let header = packet.get(upper.at..upper.at + 8)?;
        upper.at += match upper.protocol {
            FRAGMENT if u16_at(header, 2) >> 3 != 0 => return None,
            FRAGMENT => 8,
            AUTHENTICATION => usize::from(header[1]) * 4 + 8,
            _ => usize::from(header[1]) * 8 + 8,
        };
        upper.only_options &= matches!(upper.protocol, HOP_BY_HOP | DESTINATION_OPTIONS);
        upper.protocol = header[0];
    }
    (upper.at <= packet.len()).then_some(upper)
}

/// The unspecified address or the loopback address.
#[inline(always)]
fn is_martian(address: [u8; 16]) -> bool {
    u128::from_be_bytes(address) <= 1
}

impl Version for Ipv6 {
    const FAMILY: Family = Family::Ipv6;
    const HEADER_BYTES: usize = IPV6_BYTES;
    const HOPS_AT: usize = 7;
    type Columns = Ipv6Columns;

    fn stays_on_link(header: &Header) -> bool {
        matches!(bytes_at(header, 24), [0xff, _] | [0xfe, 0x80..=0xbf])
    }

    #[inline(always)]
    fn check(header: &Header, available: usize) -> Result<usize, DropReason> {
        let length = IPV6_BYTES + usize::from(u16_at(header, 4));
        // No Ethernet frame can hold a jumbogram, which is what an empty payload with options would mean.
        if header[0] >> 4 != 6 || length > available || (header[6] == HOP_BY_HOP && length < IPV6_BYTES + 8) {
            Err(DropReason::Malformed)
        } else if header[8] == 0xff || is_martian(bytes_at(header, 8)) {
            Err(DropReason::MartianSource)
        } else if is_martian(bytes_at(header, 24)) {
            Err(DropReason::MartianDestination)
        } else {
            Ok(length)
        }
    }

    #[inline(always)]
    fn has_options(_: &[u8]) -> bool {
        false
    }

    #[inline(always)]
    fn may_fragment(_: &Header) -> bool {
        false
    }

    /// The flow label stands in for ports that are not in plain sight, as in a fragment (RFC 6438).
    #[inline(always)]
    fn flow_hash(seed: u64, header: &Header, length: usize) -> u32 {
        let word = |at| u64::from_le_bytes(bytes_at(header, at));
        let with_ports = has_ports(header[6]) && length >= IPV6_BYTES + 4;
        let flow = if with_ports { word(IPV6_BYTES) & 0xffff_ffff } else { word(0) & 0xffff_0f00 };
        [word(8), word(16), word(24), word(32), u64::from(header[6]) << 32 | flow].into_iter().fold(seed, mix) as u32
    }

    #[inline(always)]
    fn decrement_hops(header: &mut Header) {
        header[7] -= 1;
    }
}
