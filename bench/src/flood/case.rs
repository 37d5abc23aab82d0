//! The floods: one or two for each class of self-protection, each in both address families.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use clap::ValueEnum;
use peregrine_common::Family;

use super::generator::FRAMES;
use super::network::{Host, on_link};
use crate::traffic::packet::{ETHERNET, Mac, Packet, TCP, UDP, ethernet, octets};

/// The port of the floods that are UDP in transit.
pub(super) const FLOOD_PORT: u16 = 7;
/// How many hosts an ARP flood claims to be from. The kernel's table of neighbours is shared by all namespaces.
const ARP_SENDERS: u16 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Case {
    TtlExpired,
    NoRoute,
    TooBig,
    /// For one address that does not answer
    Unresolved,
    /// For thousands of addresses that do not answer
    Scan,
    Options,
    Invalid,
    /// ARP and neighbor discovery
    Arp,
    /// Connection attempts from a stranger
    Bgp,
    /// BFD from a stranger
    Bfd,
}

impl Case {
    pub fn title(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    /// The frames of the flood, which go from the MAC `from` to the router's.
    pub fn frames(self, from: Mac, router: Mac) -> Vec<Vec<u8>> {
        let count = match self {
            Case::Scan => FRAMES / 2,
            Case::Arp | Case::Bgp => ARP_SENDERS.into(),
            _ => 1,
        };
        (0..count as u16)
            .flat_map(|number| Family::ALL.map(|family| self.frame(family, number, from, router)))
            .collect()
    }

    fn frame(self, family: Family, number: u16, from: Mac, router: Mac) -> Vec<u8> {
        let (flooder, ours) = (Host::Flooder.address(family), Host::Router.address(family));
        let udp = |to: IpAddr, port, data: &[u8]| Packet::udp(flooder, to, (49152, port), data);
        // What the router forwards goes back to the left, which takes it and does not answer.
        let target = if self == Case::Options { Host::Neighbor } else { Host::Server };
        let transit = udp(target.address(family), FLOOD_PORT, &[]);
        let packet = match (self, family) {
            (Case::TtlExpired, _) => Packet { ttl: 1, ..transit },
            (Case::NoRoute, Family::Ipv4) => udp(Ipv4Addr::new(240, 0, 0, 1).into(), FLOOD_PORT, &[]),
            (Case::NoRoute, Family::Ipv6) => udp(Ipv6Addr::new(0x3fff, 0, 0, 0, 0, 0, 0, 1).into(), FLOOD_PORT, &[]),
            (Case::TooBig, _) => {
                Packet { fragment: Packet::DONT_FRAGMENT, ..udp(transit.destination, FLOOD_PORT, &[0; 1300]) }
            }
            (Case::Unresolved | Case::Scan, _) => udp(on_link(family, 2, 0x1000 + number), FLOOD_PORT, &[]),
            // Router Alert, and a hop-by-hop header that holds only padding.
            (Case::Options, Family::Ipv4) => Packet { options: vec![148, 4, 0, 0], ..transit },
            (Case::Options, Family::Ipv6) => {
                Packet { protocol: 0, payload: [&[UDP, 0, 1, 4, 0, 0, 0, 0], &transit.payload[..]].concat(), ..transit }
            }
            (Case::Invalid, Family::Ipv4) => {
                let mut frame = transit.frame(from, router);
                frame[ETHERNET + 10] ^= 1;
                return frame;
            }
            (Case::Invalid, Family::Ipv6) => Packet { source: Ipv6Addr::LOCALHOST.into(), ..transit },
            (Case::Arp, Family::Ipv4) => {
                // Questions for the router, and answers to none of its own.
                let (sender, operation) = (octets(on_link(family, 1, 0x1000 + number)), 1 + number as u8 % 2);
                let arp = [&[0, 1, 8, 0, 6, 4, 0, operation][..], &from, &sender, &router, &octets(ours)].concat();
                return ethernet(from, if operation == 1 { [0xff; 6] } else { router }, 0x0806, &arp);
            }
            (Case::Arp, Family::Ipv6) => {
                let body = [&[0; 4][..], &octets(ours), &[1, 1], &from].concat();
                Packet { ttl: 255, ..Packet::icmp(on_link(family, 1, 0x1000 + number), ours, 135, 0, &body) }
            }
            (Case::Bgp, _) => {
                let header = [49152 + number, 179, 0, 1, 0, 0, 0x5002, 1024, 0, 0].map(u16::to_be_bytes);
                Packet::new(flooder, ours, TCP, header.as_flattened().to_vec()).summed(16)
            }
            // A session in the state Down, which has a discriminator and asks for a packet a second.
            (Case::Bfd, _) => {
                let control = [0x2040_0318, 1, 0, 1_000_000, 1_000_000, 0].map(u32::to_be_bytes);
                Packet { ttl: 255, ..udp(ours, 3784, control.as_flattened()) }
            }
        };
        packet.frame(from, router)
    }
}
