//! Builds Ethernet frames. It shares no code with the dataplane, so that each is a check on the other.

use std::net::IpAddr;

pub type Mac = [u8; 6];

pub const ETHERNET: usize = 14;
pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;

/// An IPv4 or IPv6 packet. The destination decides which.
#[derive(Clone, Debug)]
pub struct Packet {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    /// The type of service or traffic class.
    pub class: u8,
    /// The IPv4 identification or the IPv6 flow label.
    pub id: u16,
    /// IPv4's flags and fragment offset.
    pub fragment: u16,
    /// IPv4 options, in whole words.
    pub options: Vec<u8>,
    pub protocol: u8,
    pub payload: Vec<u8>,
}

impl Packet {
    pub const DONT_FRAGMENT: u16 = 0x4000;
    pub const MORE_FRAGMENTS: u16 = 0x2000;

    /// A packet with a TTL of 64 whose payload is taken as it is.
    pub fn new(source: IpAddr, destination: IpAddr, protocol: u8, payload: Vec<u8>) -> Packet {
        Packet { source, destination, ttl: 64, class: 0, id: 0, fragment: 0, options: Vec::new(), protocol, payload }
    }

    pub fn udp(source: IpAddr, destination: IpAddr, ports: (u16, u16), data: &[u8]) -> Packet {
        let header = [ports.0, ports.1, data.len() as u16 + 8, 0].map(u16::to_be_bytes);
        Packet::new(source, destination, UDP, [header.as_flattened(), data].concat()).summed(6)
    }

    /// A TCP acknowledgement that carries `data`.
    pub fn tcp(source: IpAddr, destination: IpAddr, ports: (u16, u16), data: &[u8]) -> Packet {
        let header = [ports.0, ports.1, 0, 1, 0, 1, 0x5010, 1024, 0, 0].map(u16::to_be_bytes);
        Packet::new(source, destination, TCP, [header.as_flattened(), data].concat()).summed(16)
    }

    /// An ICMP or ICMPv6 message. `body` is all that follows the checksum.
    pub fn icmp(source: IpAddr, destination: IpAddr, kind: u8, code: u8, body: &[u8]) -> Packet {
        let protocol = if destination.is_ipv4() { ICMP } else { ICMPV6 };
        Packet::new(source, destination, protocol, [&[kind, code, 0, 0], body].concat()).summed(2)
    }

    /// Fills in the payload's checksum at `offset`.
    pub(crate) fn summed(mut self, offset: usize) -> Packet {
        let covered = if self.protocol == ICMP { Vec::new() } else { self.pseudo_header() };
        let sum = checksum(&[covered.as_slice(), &self.payload].concat());
        let sum = if sum == 0 && self.protocol == UDP { 0xffff } else { sum };
        self.payload[offset..offset + 2].copy_from_slice(&sum.to_be_bytes());
        self
    }

    /// Bytes whose checksum equals that of the pseudo-header, in either family.
    pub fn pseudo_header(&self) -> Vec<u8> {
        let rest = [self.protocol.into(), self.payload.len() as u16].map(u16::to_be_bytes);
        [&octets(self.source), &octets(self.destination), rest.as_flattened()].concat()
    }

    /// The packet from its IP header on.
    pub fn bytes(&self) -> Vec<u8> {
        let addresses = [octets(self.source), octets(self.destination)].concat();
        if self.destination.is_ipv6() {
            let first = 6 << 28 | u32::from(self.class) << 20 | u32::from(self.id);
            let length = (self.payload.len() as u16).to_be_bytes();
            return [&first.to_be_bytes()[..], &length, &[self.protocol, self.ttl], &addresses, &self.payload].concat();
        }
        let header = 20 + self.options.len();
        let words = [(header + self.payload.len()) as u16, self.id, self.fragment].map(u16::to_be_bytes);
        let (first, middle) = ([0x40 | (header / 4) as u8, self.class], [self.ttl, self.protocol, 0, 0]);
        let mut bytes = [&first, words.as_flattened(), &middle, &addresses, &self.options, &self.payload].concat();
        set_ipv4_checksum(&mut bytes);
        bytes
    }

    pub fn frame(&self, from: Mac, to: Mac) -> Vec<u8> {
        ethernet(from, to, if self.destination.is_ipv4() { 0x0800 } else { 0x86dd }, &self.bytes())
    }
}

pub fn ethernet(from: Mac, to: Mac, ethertype: u16, payload: &[u8]) -> Vec<u8> {
    [&to[..], &from, &ethertype.to_be_bytes(), payload].concat()
}

/// The frame with an 802.1Q tag.
pub fn tagged(frame: &[u8], vlan: u16) -> Vec<u8> {
    [&frame[..12], &[0x81, 0], &vlan.to_be_bytes(), &frame[12..]].concat()
}

/// Recomputes the checksum of the IPv4 header that `packet` starts with, over as much of it as is there.
pub fn set_ipv4_checksum(packet: &mut [u8]) {
    let header = (usize::from(packet[0] & 15) * 4).clamp(20, packet.len());
    packet[10..12].fill(0);
    let sum = checksum(&packet[..header]);
    packet[10..12].copy_from_slice(&sum.to_be_bytes());
}

/// The Internet checksum (RFC 1071). It is zero over data that holds its own right checksum.
pub fn checksum(bytes: &[u8]) -> u16 {
    let words = bytes.chunks(2).map(|pair| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0)));
    let mut sum: u64 = words.sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// A MAC address as `ip` writes it.
pub fn mac_text(mac: Mac) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}
