//! Lists the kernel's routes and rules.
//!
//! Routes are always listed afresh and never patched from announcements, which leave too much out: none comes for
//! IPv4 routes that go with a link, an address or a next-hop object.

use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use super::netlink::{Netlink, ROUTE_PROTOCOL_AT};
use super::next_hops::NextHops;
use super::route::{self, Listed};
use super::wire::{family_number, put};
use super::{LOCAL_TABLE, MAIN_TABLE, ROUTE_PROTOCOL, Routes, Rule, RuleAction};
use crate::{Family, Prefix};

const ANY_PROTOCOL: u8 = 0;
const MOST_REPEATS: usize = 4;

pub struct Lister {
    netlink: Netlink,
    /// The tables that were listed last.
    tables: BTreeSet<u32>,
    /// Every other protocol that has had a route in them.
    protocols: BTreeSet<u8>,
    /// Whether they held routes of ours when they were last listed whole.
    has_own_routes: bool,
    /// When the first of the listed routes expires. The kernel stops using it then, and says so only later.
    pub expiry: Option<Instant>,
}

/// The tables whose routes can decide what becomes of a packet outside a VRF.
pub fn tables_in_use(rules: &[Rule]) -> BTreeSet<u32> {
    let named = rules.iter().filter_map(|rule| if let RuleAction::Lookup(id) = rule.action { Some(id) } else { None });
    named.chain([MAIN_TABLE, LOCAL_TABLE]).filter(|&table| table != 0).collect()
}

/// Calls `each` with the payload of every route in a table, of one protocol or of any.
pub fn each_route(
    netlink: &mut Netlink,
    (table, family, protocol): (u32, Family, u8),
    mut each: impl FnMut(&[u8]),
) -> io::Result<()> {
    let mut request = vec![0; 12];
    (request[0], request[ROUTE_PROTOCOL_AT]) = (family_number(family), protocol);
    put(&mut request, libc::RTA_TABLE, &table.to_ne_bytes());
    let listed = netlink.dump(libc::RTM_GETROUTE, &request, |_, payload| {
        // With IPv6 switched off, asking for it lists the other families.
        if payload.len() >= 12 && payload[0] == request[0] {
            each(payload);
        }
    });
    listed.map(drop)
}

impl Lister {
    pub fn new() -> io::Result<Lister> {
        let (tables, protocols) = Default::default();
        Ok(Lister { netlink: Netlink::open()?, tables, protocols, has_own_routes: false, expiry: None })
    }

    /// `announced` has the protocols of the routes announced since the last call, or is `None` if some were missed.
    pub fn list(&mut self, announced: Option<BTreeSet<u8>>) -> io::Result<Routes> {
        let complete = announced.map(|announced| self.protocols.extend(announced)).is_some();
        self.netlink.settle()?;
        self.expiry = None;
        let (rules, objects) = (Rule::list(&mut self.netlink)?, NextHops::list(&mut self.netlink)?);
        let same_tables = std::mem::replace(&mut self.tables, tables_in_use(&rules)) == self.tables;
        // Asking for one protocol at a time keeps our own routes, which may be a million, out of the answer.
        let by_protocol = complete && same_tables && self.has_own_routes;
        self.has_own_routes = by_protocol;

        let mut routes = self.list_family(Family::Ipv4, by_protocol, &objects)?;
        let mut ipv6 = self.list_family(Family::Ipv6, by_protocol, &objects)?;
        // The kernel resumes a long IPv6 listing by position, so a change meanwhile can hide a route. Another's change
        // is announced and causes a new listing, but ours are not.
        for _ in 0..if self.has_own_routes { MOST_REPEATS } else { 0 } {
            if std::mem::replace(&mut ipv6, self.list_family(Family::Ipv6, true, &objects)?) == ipv6 {
                break;
            }
        }
        routes.main.append(&mut ipv6.main);
        routes.local.append(&mut ipv6.local);
        routes.selective.append(&mut ipv6.selective);
        for (table, mut prefixes) in ipv6.other_tables {
            routes.other_tables.entry(table).or_default().append(&mut prefixes);
        }
        Ok(Routes { rules, ..routes })
    }

    fn list_family(&mut self, family: Family, by_protocol: bool, objects: &NextHops) -> io::Result<Routes> {
        let mut routes = Routes::default();
        for &table in &self.tables {
            let by_protocol = by_protocol && table != LOCAL_TABLE && !self.protocols.contains(&ANY_PROTOCOL);
            for protocol in if by_protocol { self.protocols.clone() } else { [ANY_PROTOCOL].into() } {
                each_route(&mut self.netlink, (table, family, protocol), |payload| {
                    if payload[ROUTE_PROTOCOL_AT] == ROUTE_PROTOCOL {
                        self.has_own_routes = true;
                        return;
                    }
                    if table != LOCAL_TABLE {
                        self.protocols.insert(payload[ROUTE_PROTOCOL_AT]);
                    }
                    let Some(listed) = route::decode(payload, objects) else { return };
                    let expiry = listed.expires.map(|left| Instant::now() + left + Duration::from_millis(50));
                    self.expiry = self.expiry.into_iter().chain(expiry).min();
                    enter(&mut routes, table, listed);
                })?;
            }
        }
        for prefixes in routes.other_tables.values_mut().filter(|all| all.len() > Routes::MAX_OTHER_PREFIXES) {
            *prefixes = [Prefix::default_route(family)].into();
        }
        Ok(routes)
    }
}

fn enter(routes: &mut Routes, table: u32, Listed { prefix, route, selective, throws, .. }: Listed) {
    match table {
        MAIN_TABLE | LOCAL_TABLE if selective => _ = routes.selective.insert(prefix),
        MAIN_TABLE => routes.add(prefix, route),
        _ if throws => {}
        // The kernel lists a prefix's best route first.
        LOCAL_TABLE => _ = routes.local.entry(prefix).or_insert(route),
        _ => {
            let prefixes = routes.other_tables.entry(table).or_default();
            if prefixes.len() <= Routes::MAX_OTHER_PREFIXES {
                prefixes.insert(prefix);
            }
        }
    }
}
