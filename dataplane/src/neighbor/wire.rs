//! ARP (RFC 826) and IPv6 neighbour discovery (RFC 4861) on the wire.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use peregrine_common::Family;

use crate::fib::NetInterface;
use crate::packet::*;

/// Ethernet and IPv4, with their address lengths.
const ARP_PREFIX: [u8; 6] = [0, 1, 8, 0, 6, 4];
const ARP_REQUEST: u16 = 1;
const ARP_REPLY: u16 = 2;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const SOURCE_MAC: u8 = 1;
const TARGET_MAC: u8 = 2;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;

/// What a frame says about a neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    pub address: IpAddr,
    pub mac: Option<Mac>,
    /// It answers a question of ours, so the neighbour can be reached.
    pub confirms: bool,
    /// It may replace a MAC that we know.
    pub overrides: bool,
    /// The neighbour is asking for us, so is worth an entry before we need one.
    pub introduces: bool,
}

/// `None` if the frame is not valid, or says nothing of use.
pub fn parse(frame: &[u8], interface: &NetInterface) -> Option<Claim> {
    let is_own = |address: IpAddr| interface.addresses.iter().any(|own| own.address == address);
    let to_us = frame.starts_with(&interface.mac);
    let (mut claim, asked_for) = match payload(frame)? {
        (TYPE_ARP, packet) => parse_arp(packet, to_us)?,
        (TYPE_IPV6, packet) => parse_discovery(packet)?,
        _ => return None,
    };
    let on_link =
        is_link_local(claim.address) || interface.addresses.iter().any(|own| own.network.contains(claim.address));
    claim.introduces = on_link && asked_for.is_some_and(is_own);
    let usable = claim.mac.is_none_or(|mac| mac != [0; 6] && mac[0] & 1 == 0);
    (usable && !claim.address.is_unspecified() && !claim.address.is_multicast() && !is_own(claim.address))
        .then_some(claim)
}

/// The claim, and the address that the frame asks for.
fn parse_arp(packet: &[u8], to_us: bool) -> Option<(Claim, Option<IpAddr>)> {
    let packet = packet.get(..28).filter(|packet| packet.starts_with(&ARP_PREFIX))?;
    let operation = Some(u16_at(packet, 6)).filter(|operation| matches!(*operation, ARP_REQUEST | ARP_REPLY))?;
    let (address, mac) = (bytes_at::<4>(packet, 14).into(), Some(bytes_at(packet, 8)));
    let claim = Claim { address, mac, confirms: operation == ARP_REPLY && to_us, overrides: true, introduces: false };
    Some((claim, (operation == ARP_REQUEST).then(|| bytes_at::<4>(packet, 24).into())))
}

/// Likewise, with the checks of RFC 4861 section 7.1.
fn parse_discovery(packet: &[u8]) -> Option<(Claim, Option<IpAddr>)> {
    let (header, rest) = packet.split_at_checked(IPV6_BYTES)?;
    let message = rest.get(..usize::from(u16_at(header, 4))).filter(|message| message.len() >= 24)?;
    let checksum = fold(sum(message) + pseudo_header(&header[8..], ICMPV6, message.len()));
    (header[0] >> 4 == 6 && header[6] == ICMPV6 && header[7] == 255 && message[1] == 0 && checksum == 0xffff)
        .then_some(())?;

    let wanted = if message[0] == SOLICITATION { SOURCE_MAC } else { TARGET_MAC };
    let (mut options, mut mac) = (&message[24..], None);
    while let [kind, length, ..] = *options {
        let (option, rest) = options.split_at_checked(usize::from(length) * 8).filter(|_| length > 0)?;
        mac = mac.or((kind == wanted && length == 1).then(|| bytes_at(option, 2)));
        options = rest;
    }
    let ((source, destination), target) = (addresses(Family::Ipv6, header), IpAddr::from(bytes_at::<16>(message, 8)));
    let (confirms, overrides) = (message[4] & SOLICITED != 0, message[4] & OVERRIDE != 0);
    match message[0] {
        SOLICITATION if mac.is_some() => {
            Some((Claim { address: source, mac, confirms: false, overrides: true, introduces: false }, Some(target)))
        }
        ADVERTISEMENT if !(confirms && destination.is_multicast()) => {
            Some((Claim { address: target, mac, confirms, overrides, introduces: false }, None))
        }
        _ => None,
    }
}

/// A frame that asks for `target`: everyone, or only the MAC that it had.
///
/// If the interface has no IPv4 address it asks from `host_address`, as Linux does. A proxy ignores a request that
/// comes from 0.0.0.0.
pub fn solicitation(
    interface: &NetInterface,
    target: IpAddr,
    known: Option<Mac>,
    host_address: Option<IpAddr>,
) -> Vec<u8> {
    let candidates = interface.addresses.iter().filter(|own| Family::of(own.address) == Family::of(target));
    let source = candidates
        .min_by_key(|own| (!own.network.contains(target), !is_link_local(own.address)))
        .map(|own| own.address);
    let mut frame = Vec::new();
    match target {
        IpAddr::V4(target) => {
            let source =
                if let Some(IpAddr::V4(source)) = source.or(host_address) { source } else { Ipv4Addr::UNSPECIFIED };
            push_ethernet(&mut frame, mac_bits(known.unwrap_or([0xff; 6])), interface.identity(), TYPE_ARP);
            let fields: [&[u8]; _] =
                [&ARP_PREFIX, &ARP_REQUEST.to_be_bytes(), &interface.mac, &source.octets(), &[0; 6], &target.octets()];
            frame.extend(fields.concat());
        }
        IpAddr::V6(target) => {
            let source = if let Some(IpAddr::V6(source)) = source { source } else { link_local_of(interface.mac) };
            let [.., a, b, c] = target.octets();
            let solicited_node = Ipv6Addr::from([0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff, a, b, c]);
            let (mac, destination) = known.map_or(([0x33, 0x33, 0xff, a, b, c], solicited_node), |mac| (mac, target));
            push_ethernet(&mut frame, mac_bits(mac), interface.identity(), TYPE_IPV6);
            let parts: [&[u8]; _] =
                [&[SOLICITATION, 0, 0, 0, 0, 0, 0, 0], &target.octets(), &[SOURCE_MAC, 1], &interface.mac];
            push_icmpv6(&mut frame, source, destination, 255, &parts);
        }
    }
    frame
}

/// The address to ask from while the interface has none (RFC 4291 appendix A).
fn link_local_of([a, b, c, d, e, f]: Mac) -> Ipv6Addr {
    [0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f].into()
}
