//! The kernel's routes.
//!
//! Of a route's attributes, these do not change what becomes of a forwarded packet and are not kept: the scope, the
//! preferred source, the hop limit and TCP's metrics, which are all for the host's own packets, and the flags for
//! hardware offload. `onlink` needs no field, since a gateway is always used on the link that its route names.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use super::Rule;
use super::next_hops::NextHops;
use super::wire::{self, byte, find, half_word, ip, number, word};
use crate::{Family, Prefix};

/// The protocol number on routes that Peregrine writes to the kernel.
pub const ROUTE_PROTOCOL: u8 = 179;
/// The metric of routes that Peregrine writes to the kernel. It is above those that `ip`, DHCP and IGPs use, so that
/// ours neither replace nor hide theirs.
pub const EXPORT_METRIC: u32 = 65_536;
/// The number of the table that `ip route` shows by default.
pub const MAIN_TABLE: u32 = 254;
/// The number of the table that IPv4 looks in when the main one has no route.
pub const DEFAULT_TABLE: u32 = 253;
/// The number of the table that says which addresses the host receives.
pub const LOCAL_TABLE: u32 = 255;

pub(super) const RTA_VIA: u16 = 18;
const RTA_PREF: u16 = 20;
const RTA_ENCAP_TYPE: u16 = 21;
pub(super) const RTA_NH_ID: u16 = 30;
const RTAX_MTU: u16 = 2;
const RTNH_F_DEAD: u8 = 1;
/// The unit of `rta_expires`, which is `USER_HZ`.
const CLOCK_TICK: Duration = Duration::from_millis(10);

/// The routing tables, and the rules that choose between them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Routes {
    /// The main table: each prefix's routes, best first. [`Host::route`](super::Host::route) picks the one in use.
    pub main: BTreeMap<Prefix, Vec<Route>>,
    /// The prefixes for which the main table has a route that only some sources or some values of TOS take.
    pub selective: BTreeSet<Prefix>,
    /// The local table: the host's addresses, broadcast and anycast addresses, and `ip route add local`.
    pub local: BTreeMap<Prefix, Route>,
    /// Every `ip rule`, the standard ones too, each family's in the order in which they are tried.
    pub rules: Vec<Rule>,
    /// For each other table that a rule names, the prefixes that it answers for: all but those of `throw` routes.
    /// A family with more than [`Routes::MAX_OTHER_PREFIXES`] is given as its default route.
    pub other_tables: BTreeMap<u32, BTreeSet<Prefix>>,
}

impl Routes {
    /// The most prefixes of one family that are kept for a table in [`Routes::other_tables`].
    pub const MAX_OTHER_PREFIXES: usize = 4096;

    /// Adds a route to the main table, after those that are as good.
    pub fn add(&mut self, prefix: Prefix, route: Route) {
        let routes = self.main.entry(prefix).or_default();
        routes.reserve_exact(1);
        routes.insert(routes.partition_point(|known| known.order() <= route.order()), route);
    }
}

/// One of the kernel's routes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Route {
    pub target: Target,
    pub metric: u32,
    /// Among IPv6 routes of one metric, the highest wins: 1, 0 or -1 (RFC 4191).
    pub preference: i8,
    /// IPv4 only. Unlike the metric it is no part of a route's identity, so an IGP can change it in one step.
    pub realm: Option<u32>,
    pub protocol: u8,
    /// The largest packet that the kernel forwards by it.
    pub mtu: Option<u32>,
}

/// What a route does with a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// Sends it by one of these, which may be on a link without carrier.
    Forward(Vec<Gateway>),
    /// Delivers it to the host: a `local` or an `anycast` route.
    Local,
    /// Delivers it to the host as a broadcast.
    Broadcast,
    Blackhole,
    Unreachable,
    /// Refuses it as administratively prohibited.
    Prohibit,
    /// Does what only the kernel can: adds an encapsulation, runs a BPF program, or throws it to the next rule.
    Kernel,
}

/// Where a route sends packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Gateway {
    /// `None` when the destination itself is on the link. It may be of the other family (RFC 8950).
    pub address: Option<IpAddr>,
    pub interface: u32,
    /// Its share of the flows, at least 1.
    pub weight: u16,
}

impl Route {
    /// A route such as `ip route add` makes.
    pub fn new(target: Target, metric: u32) -> Route {
        Route { target, metric, preference: 0, realm: None, protocol: libc::RTPROT_BOOT, mtu: None }
    }

    /// The route that Linux adds with an address, to that link's own network.
    pub fn connected(interface: u32) -> Route {
        let target = Target::Forward(vec![Gateway { address: None, interface, weight: 1 }]);
        Route { protocol: libc::RTPROT_KERNEL, ..Route::new(target, 0) }
    }

    /// The gateways of a route that forwards, and none for any other.
    pub fn gateways(&self) -> &[Gateway] {
        if let Target::Forward(gateways) = &self.target { gateways } else { &[] }
    }

    /// Whether it is the route to a link's own network, which the kernel or a network manager adds with an address.
    pub fn is_connected(&self) -> bool {
        self.protocol == libc::RTPROT_KERNEL && matches!(self.gateways(), [Gateway { address: None, .. }])
    }

    fn order(&self) -> (u32, i8) {
        (self.metric, -self.preference)
    }
}

/// A route as a listing gives it.
pub(super) struct Listed {
    pub prefix: Prefix,
    pub route: Route,
    /// Only some sources or values of TOS take it.
    pub selective: bool,
    pub throws: bool,
    /// How long it has left to live.
    pub expires: Option<Duration>,
}

/// The destination in `struct rtmsg` and its attributes.
pub(super) fn prefix(payload: &[u8]) -> Option<Prefix> {
    let (header, attributes) = payload.split_at_checked(12)?;
    let family = wire::family(header[0])?;
    let address = find(attributes, libc::RTA_DST).map_or(Some(family.unspecified()), |bytes| ip(family, bytes))?;
    Prefix::new(address, header[1])
}

/// Decodes `struct rtmsg` and its attributes. `None` for a route that no packet can take.
pub(super) fn decode(payload: &[u8], objects: &NextHops) -> Option<Listed> {
    let (header, attributes) = payload.split_at_checked(12)?;
    let &[family, _length, source_length, tos, _table, protocol, _scope, kind] = header.first_chunk()?;
    let family = wire::family(family)?;
    // An expired route stays in the listing until the kernel collects it.
    let ticks = find(attributes, libc::RTA_CACHEINFO).and_then(|info| word(info.get(8..)?)).unwrap_or(0) as i32;
    let expires = Some(CLOCK_TICK * u32::try_from(ticks).ok()?).filter(|_| ticks != 0);

    let hops = hops(attributes, word(&header[8..])? as u8);
    let target = match kind {
        // With `nexthop_compat_mode` off, the route says nothing but its object's id.
        libc::RTN_UNICAST => match number(attributes, RTA_NH_ID) {
            Some(id) => objects.target(id)?,
            None => target(family, &hops)?,
        },
        libc::RTN_LOCAL | libc::RTN_ANYCAST => Target::Local,
        libc::RTN_BROADCAST => Target::Broadcast,
        libc::RTN_BLACKHOLE => Target::Blackhole,
        libc::RTN_UNREACHABLE => Target::Unreachable,
        libc::RTN_PROHIBIT => Target::Prohibit,
        _ => Target::Kernel,
    };
    let metrics = find(attributes, libc::RTA_METRICS).unwrap_or_default();
    let route = Route {
        target,
        metric: number(attributes, libc::RTA_PRIORITY).unwrap_or(0),
        preference: match byte(attributes, RTA_PREF) {
            Some(1) => 1,
            Some(3) => -1,
            _ => 0,
        },
        realm: hops.first().and_then(|hop| number(hop.attributes, libc::RTA_FLOW)),
        protocol,
        mtu: number(metrics, RTAX_MTU).filter(|&mtu| mtu != 0),
    };
    let (selective, throws) = (source_length != 0 || tos != 0, kind == libc::RTN_THROW);
    Some(Listed { prefix: prefix(payload)?, route, selective, throws, expires })
}

/// `struct rtnexthop`, or the same facts of a route with one next hop.
struct Hop<'a> {
    flags: u8,
    weight: u16,
    interface: Option<u32>,
    attributes: &'a [u8],
}

fn hops(attributes: &[u8], flags: u8) -> Vec<Hop<'_>> {
    let Some(mut rest) = find(attributes, libc::RTA_MULTIPATH) else {
        return vec![Hop { flags, weight: 1, interface: number(attributes, libc::RTA_OIF), attributes }];
    };
    let next = || {
        let length = usize::from(half_word(rest)?);
        let (header, attributes) = rest.get(..length)?.split_at_checked(8)?;
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(Hop { flags: header[2], weight: u16::from(header[3]) + 1, interface: word(&header[4..]), attributes })
    };
    std::iter::from_fn(next).collect()
}

/// `None` if every next hop is dead.
fn target(family: Family, hops: &[Hop]) -> Option<Target> {
    let mut gateways = Vec::new();
    for hop in hops.iter().filter(|hop| hop.flags & RTNH_F_DEAD == 0) {
        let (Some(interface), None) = (hop.interface, find(hop.attributes, RTA_ENCAP_TYPE)) else {
            return Some(Target::Kernel);
        };
        let via = || find(hop.attributes, RTA_VIA).and_then(|via| ip(wire::family(half_word(via)?)?, &via[2..]));
        let address = find(hop.attributes, libc::RTA_GATEWAY).and_then(|bytes| ip(family, bytes)).or_else(via);
        gateways.push(Gateway { address, interface, weight: hop.weight });
    }
    (!gateways.is_empty()).then_some(Target::Forward(gateways))
}
