//! Finishing checksums that a sender left to hardware.
//!
//! A veth offers checksum offload and then has no hardware to do it. The kernel remembers which packets are
//! unfinished, but XDP is not told. What gives them away is a checksum field that holds exactly the sum of the
//! pseudo-header. If a finished checksum happens to have that value, finishing it again changes nothing.

use peregrine_common::Family;

use super::{ipv4, ipv6};
use crate::packet::*;

/// Where a packet's TCP or UDP segment starts and where in that its checksum is, if the checksum is unfinished.
#[inline(always)]
pub fn find_unfinished(family: Family, packet: &[u8]) -> Option<(usize, usize)> {
    let (protocol, segment_at, addresses) = match family {
        Family::Ipv4 if ipv4::is_fragment(packet) => return None,
        Family::Ipv4 => (packet[9], ipv4::header_bytes(packet), 12..IPV4_BYTES),
        Family::Ipv6 if matches!(packet[6], TCP | UDP) => (packet[6], IPV6_BYTES, 8..IPV6_BYTES),
        Family::Ipv6 => {
            ipv6::upper_layer(packet).filter(|it| it.only_options).map(|it| (it.protocol, it.at, 8..IPV6_BYTES))?
        }
    };
    let segment = &packet[segment_at..];
    let field = match protocol {
        UDP if segment.len() >= 8 => 6,
        TCP if segment.len() >= 20 => 16,
        _ => return None,
    };
    let unfinished = fold(pseudo_header(&packet[addresses], protocol, segment.len()));
    (u16::from_le_bytes(bytes_at(segment, field)) == unfinished).then_some((segment_at, field))
}

#[inline]
pub fn finish_checksum(family: Family, packet: &mut [u8]) {
    if let Some((segment_at, field)) = find_unfinished(family, packet) {
        let segment = &mut packet[segment_at..];
        // To UDP, a checksum of zero means none.
        let checksum = Some(!fold(sum(segment))).filter(|&checksum| checksum != 0).unwrap_or(0xffff);
        segment[field..field + 2].copy_from_slice(&checksum.to_le_bytes());
    }
}
