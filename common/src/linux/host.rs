//! A snapshot of the host, and the questions that the router asks of it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use super::{
    EXPORT_METRIC, Gateway, IpSettings, Ipsec, Link, MAIN_TABLE, Route, Routes, RuleAction, Target, Unannounced,
};
use crate::{Family, Prefix};

/// One network namespace at one moment. The parts in an `Arc` are shared between snapshots until they change.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Host {
    /// By interface index.
    pub links: BTreeMap<u32, Link>,
    /// The routing tables and the rules, without Peregrine's own routes. They trail the links by one listing.
    pub routes: Arc<Routes>,
    /// Neighbour entries that never age (`permanent` and `noarp`), by interface index and address.
    pub static_neighbors: BTreeMap<(u32, IpAddr), [u8; 6]>,
    pub settings: IpSettings,
    /// Empty in a process that lacks `CAP_NET_ADMIN`, without which it cannot be read.
    pub ipsec: Arc<Ipsec>,
    pub unannounced: Arc<Unannounced>,
}

impl Host {
    /// A host with these links, and the routes that Linux adds for their addresses by default.
    pub fn with_links(links: impl IntoIterator<Item = Link>) -> Host {
        let links: BTreeMap<_, _> = links.into_iter().map(|link| (link.index, link)).collect();
        let mut routes = Routes::default();
        for (link, own) in links.values().flat_map(|link| link.addresses.iter().map(move |own| (link, own))) {
            routes.add(own.network, Route::connected(link.index));
            if link.up && own.address.is_ipv4() && own.network.length() < 31 {
                routes.local.insert(Prefix::host(own.network.last_address()), Route::new(Target::Broadcast, 0));
            }
        }
        Host { links, routes: Arc::new(routes), ..Host::default() }
    }

    pub fn link_named(&self, name: &str) -> Option<&Link> {
        self.links.values().find(|link| link.name == name)
    }

    /// The links of a bond, a bridge or a VRF.
    pub fn members(&self, master: u32) -> impl Iterator<Item = &Link> {
        self.links.values().filter(move |link| link.master == Some(master))
    }

    /// The members that a bond sends by, in order of index.
    pub fn active_members(&self, bond: u32) -> impl Iterator<Item = &Link> {
        self.members(bond).filter(|link| link.up && link.active_in_bond)
    }

    /// Whether a link is a VRF device or belongs to one, so that its addresses are not the main table's.
    pub fn is_in_vrf(&self, link: &Link) -> bool {
        let master = link.master.and_then(|index| self.links.get(&index));
        master.unwrap_or(link).vrf_table.is_some() || link.vrf_table.is_some()
    }

    /// The links that are in no VRF.
    pub fn main_links(&self) -> impl Iterator<Item = &Link> {
        self.links.values().filter(|link| !self.is_in_vrf(link))
    }

    /// Whether the host holds `address`, outside any VRF.
    pub fn is_local(&self, address: IpAddr) -> bool {
        self.main_links().any(|link| link.addresses.iter().any(|own| own.address == address))
    }

    pub fn is_up(&self, link: u32) -> bool {
        self.links.get(&link).is_some_and(|link| link.up)
    }

    /// The main table's route for exactly this prefix: the one with the lowest metric whose link works.
    pub fn route(&self, prefix: &Prefix) -> Option<&Route> {
        self.first_working(self.routes.main.get(prefix)?)
    }

    /// [`Host::route`] for every prefix.
    pub fn main_routes(&self) -> impl Iterator<Item = (Prefix, &Route)> {
        self.routes.main.iter().filter_map(|(prefix, routes)| Some((*prefix, self.first_working(routes)?)))
    }

    /// The main table's routes that hold `address`, longest first.
    pub fn routes_to(&self, address: IpAddr) -> impl Iterator<Item = (Prefix, &Route)> {
        let host = Prefix::host(address);
        let prefixes = (0..=host.length()).rev().map(move |length| host.shortened(length));
        prefixes.filter_map(|prefix| Some((prefix, self.route(&prefix)?)))
    }

    /// The working link with the longest connected network that holds `address`.
    pub fn link_towards(&self, address: IpAddr) -> Option<&Link> {
        let (_, route) = self.routes_to(address).find(|(_, route)| route.is_connected())?;
        route.gateways().iter().find_map(|gateway| self.links.get(&gateway.interface).filter(|link| link.up))
    }

    /// Whether a kernel route wins over a BGP route for the same prefix.
    ///
    /// As in Linux, one with a higher metric than our exported routes does not. Nor does one by a device that is no
    /// port, such as a management network's default route, unless the device encrypts.
    pub fn beats_bgp(&self, route: &Route, is_port: impl Fn(u32) -> bool) -> bool {
        let counts = |gateway: &Gateway| {
            is_port(gateway.interface) || self.links.get(&gateway.interface).is_some_and(Link::may_encrypt)
        };
        let by_a_gateway = matches!(route.target, Target::Forward(_)) && !route.is_connected();
        route.metric <= EXPORT_METRIC && (!by_a_gateway || route.gateways().iter().any(counts))
    }

    /// Whether the kernel looks in `table` for any packet of a family that earlier tables have no route for.
    pub fn consults(&self, table: u32, family: Family) -> bool {
        let mut rules = self.routes.rules.iter().filter(|rule| rule.family == family).peekable();
        // A kernel that was built without rules has only the main table.
        (rules.peek().is_none() && table == MAIN_TABLE)
            || rules.any(|rule| rule.action == RuleAction::Lookup(table) && rule.selects_everything())
    }

    fn first_working<'a>(&self, routes: &'a [Route]) -> Option<&'a Route> {
        routes.iter().find(|route| match &route.target {
            Target::Forward(gateways) => gateways.iter().any(|gateway| self.is_up(gateway.interface)),
            _ => true,
        })
    }
}
