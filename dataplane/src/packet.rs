//! What the pipeline, the neighbour cache and traces all know about frames.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use peregrine_common::Family;
pub use peregrine_common::is_link_local;
use peregrine_ebpf::layout::Identity;

pub type Mac = [u8; 6];

pub const ETHERNET_BYTES: usize = 14;
pub const TAG_BYTES: usize = 4;
pub const IPV4_BYTES: usize = 20;
pub const IPV6_BYTES: usize = 40;

pub const TYPE_IPV4: u16 = 0x0800;
pub const TYPE_ARP: u16 = 0x0806;
pub const TYPE_VLAN: u16 = 0x8100;
pub const TYPE_IPV6: u16 = 0x86dd;

pub const HOP_BY_HOP: u8 = 0;
pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;
pub const DESTINATION_OPTIONS: u8 = 60;
pub const SCTP: u8 = 132;

#[inline(always)]
pub fn has_ports(protocol: u8) -> bool {
    matches!(protocol, TCP | UDP | SCTP)
}

/// The `N` bytes at `at`, which must be there.
#[inline(always)]
pub fn bytes_at<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let mut array = [0; N];
    array.copy_from_slice(&bytes[at..at + N]);
    array
}

#[inline(always)]
pub fn u16_at(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes(bytes_at(bytes, at))
}

#[inline(always)]
pub fn put_u16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

/// A MAC as the FIB holds it, first byte lowest.
#[inline(always)]
pub fn mac_bits([a, b, c, d, e, f]: Mac) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}

pub fn mac_from_bits(bits: u64) -> Mac {
    bytes_at(&bits.to_le_bytes(), 0)
}

pub fn mac_text(mac: Mac) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}

pub const fn ethertype(family: Family) -> u16 {
    if matches!(family, Family::Ipv4) { TYPE_IPV4 } else { TYPE_IPV6 }
}

/// The length of the Ethernet header on the interface with this identity word.
#[inline(always)]
pub fn ethernet_bytes(identity: Identity) -> usize {
    if identity.vlan().is_none() { ETHERNET_BYTES } else { ETHERNET_BYTES + TAG_BYTES }
}

/// Writes an Ethernet header from the interface with this identity word to the MAC `to`, as [`mac_bits`] gives it.
#[inline(always)]
pub fn write_ethernet(frame: &mut [u8], to: u64, identity: Identity, ethertype: u16) {
    frame[..8].copy_from_slice(&(to | identity.mac() << 48).to_le_bytes());
    frame[8..12].copy_from_slice(&((identity.mac() >> 16) as u32).to_le_bytes());
    match identity.vlan() {
        None => put_u16(frame, 12, ethertype),
        Some(vlan) => {
            put_u16(frame, 12, TYPE_VLAN);
            put_u16(frame, 14, vlan);
            put_u16(frame, 16, ethertype);
        }
    }
}

/// Appends the header of [`write_ethernet`] to a frame that is being built.
pub fn push_ethernet(frame: &mut Vec<u8>, to: u64, identity: Identity, ethertype: u16) {
    let start = frame.len();
    frame.resize(start + ethernet_bytes(identity), 0);
    write_ethernet(&mut frame[start..], to, identity, ethertype);
}

/// A frame's type and payload, after at most one VLAN tag.
pub fn payload(frame: &[u8]) -> Option<(u16, &[u8])> {
    let at =
        if u16_at(frame.get(..ETHERNET_BYTES)?, 12) == TYPE_VLAN { ETHERNET_BYTES + TAG_BYTES } else { ETHERNET_BYTES };
    frame.get(at..).map(|payload| (u16_at(frame, at - 2), payload))
}

/// The source and the destination in a whole IP header.
#[inline]
pub fn addresses(family: Family, header: &[u8]) -> (IpAddr, IpAddr) {
    match family {
        Family::Ipv4 => (Ipv4Addr::from(bytes_at(header, 12)).into(), Ipv4Addr::from(bytes_at(header, 16)).into()),
        Family::Ipv6 => {
            (Ipv6Addr::from(bytes_at::<16>(header, 8)).into(), Ipv6Addr::from(bytes_at::<16>(header, 24)).into())
        }
    }
}

/// Adds up bytes for an Internet checksum (RFC 1071), as words in memory order.
#[inline(always)]
pub fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<4>();
    let last = rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
    words.iter().map(|&word| u64::from(u32::from_le_bytes(word))).sum::<u64>() + last
}

/// Folds a [`sum`] to 16 bits, still in memory order. Bytes that hold their own checksum give `0xffff`.
#[inline(always)]
pub fn fold(sum: u64) -> u16 {
    let sum = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}

/// The sum of a pseudo-header, given the bytes of its two addresses.
#[inline(always)]
pub fn pseudo_header(addresses: &[u8], protocol: u8, length: usize) -> u64 {
    sum(addresses) + u64::from((length as u16).swap_bytes()) + (u64::from(protocol) << 8)
}

/// Sets the checksum at `at` to cover `bytes` and whatever `extra` is the sum of.
pub fn seal(bytes: &mut [u8], at: usize, extra: u64) {
    bytes[at..at + 2].fill(0);
    let checksum = !fold(sum(bytes) + extra);
    bytes[at..at + 2].copy_from_slice(&checksum.to_le_bytes());
}

/// Appends an IPv6 header and an ICMPv6 message made of `parts`, and sets its checksum.
pub fn push_icmpv6(frame: &mut Vec<u8>, source: Ipv6Addr, destination: Ipv6Addr, hop_limit: u8, parts: &[&[u8]]) {
    let (start, length) = (frame.len(), parts.iter().map(|part| part.len()).sum::<usize>());
    let [high, low] = (length as u16).to_be_bytes();
    frame.extend([0x60, 0, 0, 0, high, low, ICMPV6, hop_limit]);
    frame.extend(source.octets().into_iter().chain(destination.octets()));
    parts.iter().for_each(|part| frame.extend_from_slice(part));
    let (header, message) = frame[start..].split_at_mut(IPV6_BYTES);
    seal(message, 2, pseudo_header(&header[8..], ICMPV6, length));
}
