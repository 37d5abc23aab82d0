//! The ways in which the host's settings and the configuration can work against each other.
//!
//! The control plane runs these checks whenever either changes, and `doctor` runs them before a start.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use super::{Host, Link, Obstacle, Target};
use crate::configuration::{Config, Endpoint};
use crate::problems::Problem;
use crate::text::shell_word;
use crate::{Family, Prefix, is_link_local};

/// The kinds of problem that [`problems`] finds.
pub const KINDS: [&str; 9] = [
    "export-source",
    "host-unreachable",
    "rp-filter",
    "ipv6-not-router",
    "tunnel-transit",
    "selective-route",
    "mixed-multipath",
    "ipv6-mtu",
    "route-without-carrier",
];

/// What is wrong between `config` and `host`.
pub fn problems(config: &Config, host: &Host) -> Vec<Problem> {
    let ports = config.dataplane.as_ref().map(|dataplane| host.ports(dataplane)).unwrap_or_default();
    let check = Check { config, host, ports };
    let mut found = check.sources();
    if config.dataplane.is_some() {
        found.extend(check.servers().chain(check.rp_filter()).chain(check.ipv6_router()).chain(check.tunnels()));
        found.extend(check.selective_routes().chain(check.mixed_multipath()));
        found.extend(check.ipv6_mtus().chain(check.routes_without_carrier()));
    }
    found
}

struct Check<'a> {
    config: &'a Config,
    host: &'a Host,
    ports: BTreeSet<u32>,
}

fn has_global_address(link: &Link, family: Family) -> bool {
    link.addresses.iter().any(|own| Family::of(own.address) == family && !is_link_local(own.address))
}

fn names<'a>(links: impl Iterator<Item = &'a Link>) -> Option<String> {
    let names: Vec<_> = links.map(|link| link.name.as_str()).collect();
    let more = names.len().checked_sub(8).filter(|&more| more > 0).map(|more| format!(" and {more} more"));
    (!names.is_empty()).then(|| names[..names.len().min(8)].join(", ") + &more.unwrap_or_default())
}

impl Check<'_> {
    fn port_links(&self) -> impl Iterator<Item = &Link> {
        self.ports.iter().filter_map(|index| self.host.links.get(index))
    }

    /// Why the kernel lacks our routes of a family, if it does and there can be any.
    fn lack(&self, family: Family) -> Option<Obstacle> {
        let has_routes = !self.config.neighbors.is_empty() || !self.config.statics.is_empty();
        self.host.lacks_our_routes(self.config.kernel.export_table, family).filter(|_| has_routes)
    }

    fn sources(&self) -> Vec<Problem> {
        let missing = self.config.kernel.source.iter().filter(|&&address| !self.host.is_local(address));
        let message = "is the `source` of exported routes, but the host does not hold it, so they have none";
        let problem = |address: &IpAddr| {
            Problem::warning("export-source", address.to_string(), message)
                .with_fix(format!("ip address add {address} dev lo"))
        };
        missing.map(problem).collect()
    }

    /// The servers that the router itself connects to, by the kernel's routes.
    fn servers(&self) -> impl Iterator<Item = Problem> {
        let caches = self.config.rpki.iter().flat_map(|rpki| &rpki.caches);
        let caches = caches.filter_map(|cache| Some(("the RPKI cache", cache.parse::<SocketAddr>().ok()?.ip())));
        let collectors = self.config.bmp.iter().map(|bmp| ("the BMP collector", bmp.address.ip()));
        caches.chain(collectors).filter_map(|(what, address)| {
            let forwards = |route: &super::Route| matches!(route.target, Target::Forward(_) | Target::Kernel);
            let routed = self.host.routes_to(address).next().is_some_and(|(_, route)| forwards(route))
                || self.host.routes.other_tables.values().flatten().any(|prefix| prefix.contains(address))
                || self.host.routes.local.keys().any(|prefix| prefix.contains(address));
            let obstacle = self.lack(Family::of(address)).filter(|_| !routed)?;
            let message = format!("the host has no route to it, because {}", obstacle.cause());
            Some(Problem::warning("host-unreachable", format!("{what} {address}"), message).with_fix(obstacle.fix()))
        })
    }

    fn rp_filter(&self) -> Option<Problem> {
        let obstacle = self.lack(Family::Ipv4)?;
        let default = self.host.route(&Prefix::default_route(Family::Ipv4)).map_or(&[][..], |it| it.gateways());
        let drops = |link: &&Link| match self.host.settings.rp_filter(link.index) {
            0 => false,
            1 => default.iter().all(|gateway| gateway.interface != link.index),
            _ => default.is_empty(),
        };
        let (links, cause) = (names(self.port_links().filter(drops))?, obstacle.cause());
        let message = format!(
            "on {links} it drops packets for the host from sources that only we have a route to, because {cause}"
        );
        Some(Problem::warning("rp-filter", "rp_filter", message).with_fix(obstacle.fix()))
    }

    fn ipv6_router(&self) -> Option<Problem> {
        let denies =
            |link: &&Link| has_global_address(link, Family::Ipv6) && !self.host.settings.is_ipv6_router(link.index);
        let links = names(self.port_links().filter(denies))?;
        let message = format!(
            "it is off in the kernel, whose neighbor advertisements on {links} therefore say that this is no router; \
             hosts that learned it as their default router drop it"
        );
        let fix = Obstacle::NotForwarding(Family::Ipv6).fix();
        Some(Problem::warning("ipv6-not-router", "IPv6 forwarding", message).with_fix(fix))
    }

    /// What comes out of a tunnel is the kernel's to forward. So is what arrives on any other link with a neighbour,
    /// and from the siblings of a macvlan on a port.
    fn tunnels(&self) -> impl Iterator<Item = Problem> {
        let neighbor_links = self.config.neighbors.iter().filter_map(|neighbor| match &neighbor.endpoint {
            Endpoint::Address(address) if neighbor.interface.is_none() => self.host.link_towards(*address),
            _ => self.host.link_named(neighbor.interface.as_ref()?),
        });
        let with_neighbor: BTreeSet<u32> = neighbor_links.map(|link| link.index).collect();
        let on_a_port = |link: &Link| link.macvlan.is_some_and(|(parent, _)| self.ports.contains(&parent));
        let carries = move |link: &&Link| {
            link.is_tunnel()
                || (with_neighbor.contains(&link.index) && !link.loopback)
                || (on_a_port(link) && self.host.has_macvlan_siblings(link))
        };
        let links =
            self.host.main_links().filter(|link| link.up && link.master.is_none() && !self.ports.contains(&link.index));
        links.filter(carries).filter_map(|link| {
            let ingress = || self.ports.iter().copied().chain([link.index]);
            let obstacle = |family| {
                let off = (!self.host.forwards_from(family, ingress())).then_some(Obstacle::NotForwarding(family));
                self.lack(family).or(off).filter(|_| has_global_address(link, family))
            };
            let obstacle = Family::ALL.into_iter().find_map(obstacle)?;
            let message = format!(
                "it is not a port, so its transit is the kernel's to forward, and is lost because {}",
                obstacle.cause()
            );
            Some(Problem::warning("tunnel-transit", &link.name, message).with_fix(obstacle.fix()))
        })
    }

    fn selective_routes(&self) -> impl Iterator<Item = Problem> {
        self.host.routes.selective.iter().filter_map(|prefix| {
            let obstacle = self.host.obstacle(self.config.kernel.export_table, prefix.family(), self.ports.iter().copied())?;
            let message = format!(
                "transit ignores the kernel's route for some sources or values of TOS, and cannot be handed to the kernel \
                 because {}",
                obstacle.cause()
            );
            Some(Problem::warning("selective-route", prefix.to_string(), message).with_fix(obstacle.fix()))
        })
    }

    fn mixed_multipath(&self) -> impl Iterator<Item = Problem> {
        self.host.main_routes().filter_map(|(prefix, route)| {
            let by_ports = route.gateways().iter().filter(|gateway| self.ports.contains(&gateway.interface)).count();
            let message = "the kernel's route leaves by ports and by other devices, and transit takes only the ports";
            (0 < by_ports && by_ports < route.gateways().len())
                .then(|| Problem::warning("mixed-multipath", prefix.to_string(), message))
        })
    }

    fn ipv6_mtus(&self) -> impl Iterator<Item = Problem> {
        self.port_links().filter(|link| has_global_address(link, Family::Ipv6)).filter_map(|link| {
            let (ipv6, own) = (self.host.unannounced.low_ipv6_mtus.get(&link.index)?, link.mtu);
            let message =
                format!("its IPv6 MTU is {ipv6}, but IPv6 transit of up to the link's MTU, {own}, is sent by it");
            let fix = format!("ip link set dev {} mtu {ipv6}", shell_word(&link.name));
            Some(Problem::warning("ipv6-mtu", &link.name, message).with_fix(fix))
        })
    }

    /// By default the kernel stays on a route whose link has lost its carrier, where the FIB takes the next best.
    fn routes_without_carrier(&self) -> Vec<Problem> {
        if !self.port_links().any(|link| link.no_carrier) {
            return Vec::new();
        }
        let mut found = BTreeMap::new();
        let first_routes = self.host.routes.main.iter().filter_map(|(prefix, routes)| Some((prefix, routes.first()?)));
        for (prefix, route) in first_routes.filter(|(_, route)| !route.is_connected()) {
            let links = route.gateways().iter().filter_map(|gateway| self.host.links.get(&gateway.interface));
            for link in links.filter(|link| link.no_carrier && self.ports.contains(&link.index)) {
                if !self.host.settings.ignores_routes_with_linkdown(prefix.family(), link.index) {
                    found.entry((&link.name, prefix.family())).or_insert(prefix);
                }
            }
        }
        let problem = |((name, family), prefix): ((&String, Family), &Prefix)| {
            let message = format!(
                "the link has no carrier, so transit takes the next best route, but the kernel's own traffic still takes \
                 those by this link, such as {prefix}"
            );
            Problem::warning("route-without-carrier", format!("{family} routes by {name}"), message)
                .with_fix(format!("sysctl -w net.{family}.conf.all.ignore_routes_with_linkdown=1"))
        };
        found.into_iter().map(problem).collect()
    }
}
