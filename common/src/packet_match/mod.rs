//! Conditions on a packet's headers, which filters and FlowSpec rules both come down to.
//!
//! [`Match::matches`] defines what they mean. The dataplane's classifier gives the same answers quickly.

mod address_set;
mod overlap;
mod values;

use std::net::IpAddr;
use std::sync::Arc;

pub use self::address_set::{AddressSet, address_ranges};
pub use self::overlap::Overlap;
pub use self::values::Values;
use crate::{Family, Prefix};

/// The bits of [`Packet::fragment`].
pub mod fragment {
    /// IPv4's Don't Fragment flag.
    pub const DONT: u32 = 4;
    /// More fragments follow.
    pub const MORE: u32 = 2;
    /// The fragment's offset is not zero.
    pub const LATER: u32 = 1;
    /// The highest value that the bits make.
    pub const MAX: u32 = 7;
}

/// The numbers of the IP protocols that conditions give a meaning to.
pub mod protocol {
    pub const ICMP: u32 = 1;
    pub const TCP: u32 = 6;
    pub const UDP: u32 = 17;
    pub const AUTHENTICATION: u32 = 51;
    pub const ICMPV6: u32 = 58;
    pub const SCTP: u32 = 132;
}

/// The highest value of [`Packet::tcp_flags`].
pub const MAX_TCP_FLAGS: u32 = 0xfff;

/// A packet matches if it meets every condition that is set.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Match {
    /// The source is in one of these prefixes.
    pub source: Option<Vec<Prefix>>,
    pub destination: Option<Vec<Prefix>>,
    /// The source is in one of these sets.
    pub source_sets: Option<Vec<Arc<AddressSet>>>,
    pub destination_sets: Option<Vec<Arc<AddressSet>>>,
    pub source_pattern: Option<Pattern>,
    pub destination_pattern: Option<Pattern>,
    /// A packet with an IPv6 Authentication Header is of that protocol and of the one that follows it.
    pub protocol: Option<Values>,
    /// Makes such a packet of the following protocol only, as it is for FlowSpec (RFC 8956 section 3.3).
    pub upper_layer_only: bool,
    /// The source port or the destination port. A packet that has no ports meets no condition on them, and so it is
    /// with the ICMP fields, the TCP flags and the flow label.
    pub port: Option<Values>,
    pub source_port: Option<Values>,
    pub destination_port: Option<Values>,
    pub icmp_type: Option<Values>,
    pub icmp_code: Option<Values>,
    pub tcp_flags: Option<Values>,
    pub length: Option<Values>,
    pub dscp: Option<Values>,
    pub fragment: Option<Values>,
    pub flow_label: Option<Values>,
}

/// Some consecutive bits of an IPv6 address, which need not be its first (RFC 8956 section 3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Pattern {
    prefix: Prefix,
    offset: u8,
}

impl Pattern {
    /// The bits of `prefix` from `offset` on.
    pub fn new(prefix: Prefix, offset: u8) -> Pattern {
        let offset = offset.min(prefix.length());
        let bits = prefix.bits() & u128::MAX.checked_shr(offset.into()).unwrap_or(0);
        Pattern { prefix: Prefix::from_bits(prefix.family(), bits, prefix.length()).unwrap_or(prefix), offset }
    }

    /// The prefix that an address is in after [`Pattern::mask`] has been applied to it.
    pub fn prefix(&self) -> Prefix {
        self.prefix
    }

    pub fn offset(&self) -> u8 {
        self.offset
    }

    /// Clears the bits before the offset.
    pub fn mask(&self) -> u128 {
        u128::MAX.checked_shr(self.offset.into()).unwrap_or(0)
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        let masked = Prefix::host(address).bits() & self.mask();
        Prefix::from_bits(Family::of(address), masked, self.prefix.length()) == Some(self.prefix)
    }
}

/// The fields of a packet that conditions test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Packet {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// In IPv6, the protocol that follows the extension headers.
    pub protocol: u8,
    /// Whether one of those is an Authentication Header. The packet is then of that protocol too.
    pub authenticated: bool,
    /// The source and destination port of TCP, UDP or SCTP. A later fragment has none.
    pub ports: Option<(u16, u16)>,
    /// The type and code of the family's ICMP.
    pub icmp: Option<(u8, u8)>,
    /// The twelve bits after TCP's data offset.
    pub tcp_flags: Option<u16>,
    /// The length of the whole IP packet.
    pub length: u16,
    pub dscp: u8,
    /// The bits of [`fragment`].
    pub fragment: u8,
    /// 0 in IPv4.
    pub flow_label: u32,
}

impl Packet {
    /// A packet of 64 bytes that shows no transport header.
    pub fn new(source: IpAddr, destination: IpAddr, protocol: u8) -> Packet {
        Packet {
            source,
            destination,
            protocol,
            authenticated: false,
            ports: None,
            icmp: None,
            tcp_flags: None,
            length: 64,
            dscp: 0,
            fragment: 0,
            flow_label: 0,
        }
    }

    pub fn family(&self) -> Family {
        Family::of(self.source)
    }
}

impl Match {
    pub fn matches(&self, packet: &Packet) -> bool {
        fn admits(values: &Option<Values>, value: Option<impl Into<u32>>) -> bool {
            values.as_ref().is_none_or(|values| value.is_some_and(|value| values.contains(value.into())))
        }
        let sides = [
            (&self.source, &self.source_sets, &self.source_pattern, packet.source),
            (&self.destination, &self.destination_sets, &self.destination_pattern, packet.destination),
        ];
        let ((source_port, destination_port), (icmp_type, icmp_code)) = (packet.ports.unzip(), packet.icmp.unzip());
        sides.into_iter().all(|(prefixes, sets, pattern, address)| {
            prefixes.as_ref().is_none_or(|prefixes| prefixes.iter().any(|prefix| prefix.contains(address)))
                && sets.as_ref().is_none_or(|sets| sets.iter().any(|set| set.contains(address)))
                && pattern.is_none_or(|pattern| pattern.contains(address))
        }) && (admits(&self.protocol, Some(packet.protocol))
            || packet.authenticated && !self.upper_layer_only && admits(&self.protocol, Some(protocol::AUTHENTICATION)))
            && (admits(&self.port, source_port) || admits(&self.port, destination_port))
            && admits(&self.source_port, source_port)
            && admits(&self.destination_port, destination_port)
            && admits(&self.icmp_type, icmp_type)
            && admits(&self.icmp_code, icmp_code)
            && admits(&self.tcp_flags, packet.tcp_flags)
            && admits(&self.length, Some(packet.length))
            && admits(&self.dscp, Some(packet.dscp))
            && admits(&self.fragment, Some(packet.fragment))
            && admits(&self.flow_label, packet.source.is_ipv6().then_some(packet.flow_label))
    }

    pub fn tests_ports(&self) -> bool {
        self.port.is_some() || self.source_port.is_some() || self.destination_port.is_some()
    }

    pub fn tests_icmp(&self) -> bool {
        self.icmp_type.is_some() || self.icmp_code.is_some()
    }

    /// Whether it has a condition on the transport header, which a later fragment cannot meet.
    pub fn tests_transport(&self) -> bool {
        self.tests_ports() || self.tests_icmp() || self.tcp_flags.is_some()
    }

    /// The protocols whose header can meet its conditions on the transport header.
    pub fn transports(&self, family: Family) -> Values {
        let icmp = if family == Family::Ipv4 { protocol::ICMP } else { protocol::ICMPV6 };
        let possible = |&it: &u32| {
            !(if it == icmp { self.tests_ports() } else { self.tests_icmp() })
                && (it == protocol::TCP || self.tcp_flags.is_none())
        };
        [icmp, protocol::TCP, protocol::UDP, protocol::SCTP].into_iter().filter(possible).collect()
    }
}

/// A hash that is the same in every process and every build (FNV-1a, with its last bits mixed).
pub fn stable_hash(bytes: &[u8]) -> u64 {
    let hash =
        bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &it| (hash ^ u64::from(it)).wrapping_mul(0x100_0000_01b3));
    hash ^ hash >> 32
}
