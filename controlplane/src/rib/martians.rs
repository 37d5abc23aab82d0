//! The addresses that can be no next hop, and the prefixes that can have no route (RFC 4271 section 6.3).

use std::net::IpAddr;

use peregrine_common::Prefix;

/// Whether `prefix` lies within the discard-only block 100::/64 (RFC 6666).
#[inline]
pub fn is_discard_only(prefix: &Prefix) -> bool {
    prefix.length() >= 64 && prefix.octets()[..8] == [1, 0, 0, 0, 0, 0, 0, 0]
}

/// Whether `prefix` holds only addresses that no unicast packet is routed to.
#[inline]
pub fn is_martian_prefix(prefix: &Prefix) -> bool {
    // Nearly every real prefix is cleared by its first byte.
    matches!(prefix.octets()[0], 0 | 127 | 169 | 224..) && is_within_a_martian_block(prefix)
}

#[cold]
fn is_within_a_martian_block(prefix: &Prefix) -> bool {
    let length = prefix.length();
    match prefix.address() {
        IpAddr::V4(address) => {
            // 0.0.0.0/32 is found in real tables and attracts no traffic, so it is passed on, as BIRD does.
            (address.octets()[0] == 0 || address.is_loopback()) && length >= 8 && (prefix.bits(), length) != (0, 32)
                || address.is_multicast() && length >= 4
                || address.is_broadcast()
                // Data centres route single addresses of this block to services.
                || address.is_link_local() && (16..32).contains(&length)
        }
        IpAddr::V6(address) => {
            address.is_multicast()
                || address.is_unicast_link_local() && length >= 10
                // The unspecified and loopback addresses, and IPv4 addresses written as IPv6 ones.
                || matches!(prefix.bits() >> 32, 0 | 0xffff) && length >= 96
        }
    }
}

/// Why `address` is no host's address that a router could send packets to, if it is not.
pub fn martian_next_hop(address: IpAddr) -> Option<&'static str> {
    match address {
        _ if address.is_loopback() => Some("is a loopback address"),
        _ if address.is_unspecified() || address.is_multicast() => Some("is not a unicast address"),
        IpAddr::V4(address) if address.is_broadcast() || address.octets()[0] == 0 => Some("is not a unicast address"),
        IpAddr::V6(address) if address.to_ipv4().is_some() => Some("is an IPv4 address written as an IPv6 one"),
        _ => None,
    }
}
