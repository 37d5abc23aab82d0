//! Finishing checksums that a sender left to hardware.
//!
//! A veth offers checksum offload and then has no hardware to do it. The kernel remembers which packets are
//! unfinished, but XDP is not told. What gives them away is a checksum field that holds exactly the sum of the
//! pseudo-header. If a finished checksum happens to have that value, finishing it again changes nothing.

use peregrine_common::Family;

use super::{ipv4, ipv6};
use crate::packet::*;

#[inline]
pub fn finish_checksum(family: Family, packet: &mut [u8]) {
    let (protocol, segment_at, addresses) = match family {
        Family::Ipv4 if ipv4::is_fragment(packet) => return,
        Family::Ipv4 => (packet[9], ipv4::header_bytes(packet), 12..IPV4_BYTES),
        Family::Ipv6 => match ipv6::upper_layer(packet) {
            Some(upper) if upper.only_options => (upper.protocol, upper.at, 8..IPV6_BYTES),
            _ => return,
        },
    };
    let (header, segment) = packet.split_at_mut(segment_at);
    let field = match protocol {
        UDP if segment.len() >= 8 => 6,
        TCP if segment.len() >= 20 => 16,
        _ => return,
    };
    if u16::from_le_bytes(bytes_at(segment, field)) == fold(pseudo_header(&header[addresses], protocol, segment.len()))
    {
        // To UDP, a checksum of zero means none.
        let checksum = Some(!fold(sum(segment))).filter(|&checksum| checksum != 0).unwrap_or(0xffff);
        segment[field..field + 2].copy_from_slice(&checksum.to_le_bytes());
    }
}
