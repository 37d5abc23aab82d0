//! The sysctls under `net.ipv4.conf` and `net.ipv6.conf` that decide what becomes of a packet given to the kernel.

use std::collections::BTreeMap;

use super::wire::{self, attributes, number, word};
use crate::Family;

const NETCONFA_IFINDEX: u16 = 1;
const NETCONFA_FORWARDING: u16 = 2;
const NETCONFA_RP_FILTER: u16 = 3;
const NETCONFA_IGNORE_ROUTES_WITH_LINKDOWN: u16 = 6;
const NETCONFA_FORCE_FORWARDING: u16 = 9;
/// The index under which the kernel reports the settings named `all`.
const ALL: u32 = u32::MAX;

/// The kernel's forwarding and reverse-path settings, for each link.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct IpSettings(BTreeMap<(Family, u32), Values>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Values {
    forwarding: bool,
    force_forwarding: bool,
    rp_filter: u32,
    ignores_routes_with_linkdown: bool,
}

impl IpSettings {
    /// Whether the kernel forwards packets that arrive on a link. IPv4 decides by link, and IPv6 for all at once.
    pub fn forwards(&self, family: Family, link: u32) -> bool {
        match family {
            Family::Ipv4 => self.of(family, link).forwarding,
            Family::Ipv6 => self.of(family, ALL).forwarding || self.of(family, link).force_forwarding,
        }
    }

    /// Whether the kernel's neighbour advertisements on a link say that the host is an IPv6 router.
    pub fn is_ipv6_router(&self, link: u32) -> bool {
        self.of(Family::Ipv6, link).forwarding
    }

    /// The `rp_filter` in force on a link: 0 is off, 1 strict and 2 loose.
    pub fn rp_filter(&self, link: u32) -> u32 {
        self.of(Family::Ipv4, link).rp_filter.max(self.of(Family::Ipv4, ALL).rp_filter)
    }

    /// Whether the kernel passes over the routes by a link while that has no carrier.
    pub fn ignores_routes_with_linkdown(&self, family: Family, link: u32) -> bool {
        [link, ALL].into_iter().any(|link| self.of(family, link).ignores_routes_with_linkdown)
    }

    fn of(&self, family: Family, link: u32) -> Values {
        self.0.get(&(family, link)).copied().unwrap_or_default()
    }

    /// Applies `struct netconfmsg` and its attributes, of which an announcement has only the one that changed.
    /// Returns whether anything changed.
    pub(super) fn apply(&mut self, exists: bool, payload: &[u8]) -> Option<bool> {
        let (header, fields) = payload.split_at_checked(4)?;
        let key = (wire::family(header[0])?, number(fields, NETCONFA_IFINDEX)?);
        if !exists {
            return Some(self.0.remove(&key).is_some());
        }
        let values = self.0.entry(key).or_default();
        let before = *values;
        for (kind, value) in attributes(fields).filter_map(|(kind, value)| Some((kind, word(value)?))) {
            match kind {
                NETCONFA_FORWARDING => values.forwarding = value != 0,
                NETCONFA_FORCE_FORWARDING => values.force_forwarding = value != 0,
                NETCONFA_RP_FILTER => values.rp_filter = value,
                NETCONFA_IGNORE_ROUTES_WITH_LINKDOWN => values.ignores_routes_with_linkdown = value != 0,
                _ => {}
            }
        }
        Some(*values != before)
    }
}
