//! Cutting up TCP packets that receive offloads have merged, or that a virtual sender never cut.
//!
//! The kernel does that on the way out, since it remembers the size of the segments. XDP is not told that size, so
//! the pieces are made small enough for any path. Larger ones could be too big for a later link, whose error would
//! not help: the sender's own segments fit already.

use peregrine_common::Family;

use super::{DropReason, Egress, InterfaceId, Outbox, ipv4};
use crate::packet::*;

/// The largest packet that is made, which is the MTU that every IPv6 link has.
const LARGEST_PIECE: usize = 1280;

const TCP_BYTES: usize = 20;
const FLAGS_AT: usize = 13;
const CHECKSUM_AT: usize = 16;
const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const PSH: u8 = 0x08;
const URG: u8 = 0x20;
const CWR: u8 = 0x80;

/// The length of an IP header that has no options, and where its two addresses start.
fn ip_layout(family: Family) -> (usize, usize) {
    if family == Family::Ipv4 { (IPV4_BYTES, 12) } else { (IPV6_BYTES, 8) }
}

fn tcp_header_bytes(segment: &[u8]) -> usize {
    usize::from(segment[12] >> 4) * 4
}

/// Whether a packet with a sound IP header is TCP data of the kind that gets merged. Its checksum must be right or
/// unfinished, or else the pieces' new checksums would hide the damage.
#[cold]
pub fn is_splittable(family: Family, packet: &[u8]) -> bool {
    let is_tcp = match family {
        Family::Ipv4 => packet[0] == 0x45 && packet[9] == TCP && !ipv4::is_fragment(packet),
        Family::Ipv6 => packet[6] == TCP,
    };
    let (ip_bytes, addresses_at) = ip_layout(family);
    let (header, segment) = packet.split_at(ip_bytes);
    if !is_tcp || segment.len() < TCP_BYTES || !(TCP_BYTES..segment.len()).contains(&tcp_header_bytes(segment)) {
        return false;
    }
    let pseudo = pseudo_header(&header[addresses_at..], TCP, segment.len());
    let unfinished = u16::from_le_bytes(bytes_at(segment, CHECKSUM_AT)) == fold(pseudo);
    segment[FLAGS_AT] & (SYN | RST | URG) == 0 && (unfinished || fold(pseudo + sum(segment)) == 0xffff)
}

/// Puts the pieces of a packet that [`is_splittable`] in the outbox.
pub fn split(
    ethernet: &[u8],
    packet: &[u8],
    mtu: usize,
    outbox: &mut Outbox,
    egress: Egress,
    arrived_on: InterfaceId,
) -> Result<(), DropReason> {
    let family = if packet[0] >> 4 == 4 { Family::Ipv4 } else { Family::Ipv6 };
    let (ip_bytes, addresses_at) = ip_layout(family);
    let (headers, data) = packet.split_at(ip_bytes + tcp_header_bytes(&packet[ip_bytes..]));
    let room = mtu.min(LARGEST_PIECE).saturating_sub(headers.len());
    if room == 0 {
        return Err(DropReason::TooBig);
    }
    for (number, piece) in data.chunks(room).enumerate() {
        let (first, last) = (number == 0, (number + 1) * room >= data.len());
        outbox.push(egress, first.then_some(arrived_on), |frame| {
            let at = frame.len() + ethernet.len();
            [ethernet, headers, piece].iter().for_each(|part| frame.extend_from_slice(part));
            let (ip, tcp) = frame[at..].split_at_mut(ip_bytes);
            if family == Family::Ipv4 {
                put_u16(ip, 2, (ip_bytes + tcp.len()) as u16);
                put_u16(ip, 4, u16_at(headers, 4).wrapping_add(number as u16));
                seal(ip, 10, 0);
            } else {
                put_u16(ip, 4, tcp.len() as u16);
            }
            let sequence = u32::from_be_bytes(bytes_at(tcp, 4)).wrapping_add((number * room) as u32);
            tcp[4..8].copy_from_slice(&sequence.to_be_bytes());
            tcp[FLAGS_AT] &= !(if first { 0 } else { CWR } | if last { 0 } else { FIN | PSH });
            seal(tcp, CHECKSUM_AT, pseudo_header(&ip[addresses_at..], TCP, tcp.len()));
        });
    }
    Ok(())
}
