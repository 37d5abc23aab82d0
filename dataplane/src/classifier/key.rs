//! Reading the fields of a packet that rules test. The XDP program's `packet_key.h` is this file's twin.

use peregrine_common::packet_match::Packet;
use peregrine_common::{Family, Prefix};
use peregrine_ebpf::layout::*;

use crate::packet::*;

const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
const TCP_HEADER_BYTES: usize = 20;
const TCP_FLAGS_END: usize = 14;
/// The length of the header of UDP and ICMP, and as much as is asked of SCTP's.
const SHORT_HEADER_BYTES: usize = 8;

/// The key of a packet that is known only by its fields.
pub fn key_of(packet: &Packet) -> Key {
    let mut key = Key::default();
    key.addresses = [packet.source, packet.destination].map(|address| halves(Prefix::host(address).bits()));
    let transport = packet.ports.or(packet.icmp.map(|(kind, code)| (u16::from_be_bytes([kind, code]), 0)));
    (key.source_port, key.destination_port) = transport.unwrap_or_default();
    key.kind = match packet.tcp_flags {
        Some(flags) => KIND_TCP_FLAGS | flags & 0xfff,
        None => u16::from(packet.protocol) | if transport.is_some() { KIND_TRANSPORT } else { 0 },
    } | if packet.authenticated { KIND_AUTHENTICATED } else { 0 };
    key.marks = u16::from(packet.dscp) << MARKS_DSCP_SHIFT | u16::from(packet.fragment);
    key.flags = if packet.source.is_ipv6() { KEY_IPV6 } else { 0 };
    (key.length, key.flow_label) = (packet.length, packet.flow_label);
    key
}

fn halves(address: u128) -> [u64; 2] {
    [(address >> 64) as u64, address as u64]
}

/// The key of the packet at the start of `bytes`, or `None` if its IP header is cut short.
#[inline]
pub fn read_key(family: Family, bytes: &[u8]) -> Option<Key> {
    let mut key = Key::default();
    // Linux gives a merged packet of over 64 KiB a length of 0.
    let cut = |length: usize| bytes.get(..length).filter(|_| length != 0).unwrap_or(bytes);
    let (protocol, segment) = if family == Family::Ipv4 {
        let header = bytes.first_chunk::<IPV4_BYTES>().filter(|header| header[0] & 15 >= 5)?;
        let (fragment, protocol) = (u16_at(header, 6), header[9]);
        key.addresses = [12, 16].map(|at| [u64::from(u32::from_be_bytes(bytes_at(header, at))) << 32, 0]);
        key.length = u16_at(header, 2);
        key.marks = u16::from(header[1] >> 2) << MARKS_DSCP_SHIFT | fragment >> 12 & 6 | (fragment & 0x1fff).min(1);
        // RFC 1858 section 3.2.
        key.flags = if protocol == TCP && fragment & 0x1fff == 1 { KEY_HIDDEN } else { 0 };
        (protocol, cut(key.length.into()).get(4 * usize::from(header[0] & 15)..).unwrap_or_default())
    } else {
        let header = bytes.first_chunk::<IPV6_BYTES>()?;
        let (first, payload) = (u32::from_be_bytes(bytes_at(header, 0)), u16_at(header, 4));
        key.addresses = [8, 24].map(|at| halves(u128::from_be_bytes(bytes_at(header, at))));
        key.length = payload.saturating_add(IPV6_BYTES as u16);
        key.marks = (first >> 22 & 63) as u16 * (1 << MARKS_DSCP_SHIFT);
        (key.flags, key.flow_label) = (KEY_IPV6, first & 0xfffff);
        let packet = cut(if payload == 0 { 0 } else { IPV6_BYTES + usize::from(payload) });
        pass_extension_headers(&mut key, header[6], &packet[IPV6_BYTES..])
    };
    read_transport(&mut key, protocol, segment);
    Some(key)
}

/// Notes IPv6's extension headers in the key, and gives the protocol and the bytes that follow them.
fn pass_extension_headers<'a>(key: &mut Key, mut protocol: u8, mut rest: &'a [u8]) -> (u8, &'a [u8]) {
    let mut count = 0;
    while matches!(protocol, HOP_BY_HOP | ROUTING | FRAGMENT | AUTHENTICATION | DESTINATION_OPTIONS)
        && key.marks & MARK_LATER_FRAGMENT == 0
    {
        let Some(header) = rest.first_chunk::<8>().filter(|_| count < MAX_EXTENSION_HEADERS) else {
            key.flags |= KEY_HIDDEN;
            break;
        };
        let length = match protocol {
            AUTHENTICATION => {
                key.kind |= KIND_AUTHENTICATED;
                8 + 4 * usize::from(header[1])
            }
            FRAGMENT => {
                let offset = u16_at(header, 2) >> 3;
                // A second fragment header would let a first fragment pass for a later one.
                if key.marks & MARK_MORE_FRAGMENTS != 0 || (offset == 1 && header[0] == TCP) {
                    key.flags |= KEY_HIDDEN;
                }
                key.marks |= (u16::from(header[3] & 1) * MARK_MORE_FRAGMENTS) | offset.min(MARK_LATER_FRAGMENT);
                8
            }
            _ => 8 + 8 * usize::from(header[1]),
        };
        (protocol, rest, count) = (header[0], rest.get(length..).unwrap_or_default(), count + 1);
    }
    (protocol, rest)
}

#[inline]
fn read_transport(key: &mut Key, protocol: u8, segment: &[u8]) {
    let icmp = protocol == if key.flags & KEY_IPV6 == 0 { ICMP } else { ICMPV6 };
    key.kind |= u16::from(protocol);
    if key.marks & MARK_LATER_FRAGMENT != 0 || !(icmp || has_ports(protocol)) {
        return;
    }
    if segment.len() < if protocol == TCP { TCP_HEADER_BYTES } else { SHORT_HEADER_BYTES } {
        key.flags |= KEY_HIDDEN;
    }
    let Some(ports) = segment.first_chunk::<4>() else { return };
    key.kind |= KIND_TRANSPORT;
    (key.source_port, key.destination_port) = (u16_at(ports, 0), if icmp { 0 } else { u16_at(ports, 2) });
    if protocol == TCP && segment.len() >= TCP_FLAGS_END {
        key.kind = key.kind & KIND_AUTHENTICATED | KIND_TCP_FLAGS | u16_at(segment, 12) & 0xfff;
    }
}
