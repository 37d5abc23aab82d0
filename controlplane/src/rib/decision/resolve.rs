//! Recursive next-hop resolution.
//!
//! A resolution depends on the host, the static routes and the paths that import accepted, and never on which
//! path is best now. Nothing that the decision does can change it, so it cannot oscillate.

use std::net::IpAddr;

use peregrine_common::configuration::{Discard, PeerKind, Static};
use peregrine_common::linux::{Gateway, LOOPBACK_INDEX, Link, Target};
use peregrine_common::{Family, Prefix, is_link_local};

use super::best_path;
use crate::rib::martians::{is_discard_only, martian_next_hop};
use crate::rib::table::{Candidates, HopKey, Local, Path, Reach, Resolution, Routes, mark, merged};

/// How many routes deep a next hop may be.
const MAX_DEPTH: usize = 4;
/// How many addresses one resolution may look up.
const MAX_LOOKUPS: u32 = 256;

const UNREACHABLE: &str = "is in an unreachable route";

pub struct Resolver<'a> {
    routes: &'a Routes,
    /// The routes being resolved through, none of which may be used again further down.
    stack: Vec<Prefix>,
    lookups: u32,
    /// The address being looked up is an internal neighbour's next hop.
    internal: bool,
    /// What was done, in words, if that is wanted.
    pub steps: Option<Vec<String>>,
}

fn reached(reach: Reach, metric: u32) -> Resolution {
    Resolution { reach, metric, ..Resolution::default() }
}

impl<'a> Resolver<'a> {
    pub fn new(routes: &'a Routes) -> Self {
        Resolver { routes, stack: Vec::new(), lookups: 0, internal: false, steps: None }
    }

    fn note(&mut self, step: impl FnOnce() -> String) {
        if let Some(steps) = &mut self.steps {
            steps.push(step());
        }
    }

    fn fail(&mut self, address: IpAddr, why: &'static str) -> Resolution {
        self.note(|| format!("{address} {why}"));
        Resolution { failure: Some(why), ..Resolution::default() }
    }

    /// The outcome for a next hop that its sender should not have sent.
    fn refuse(&mut self, address: IpAddr, why: &'static str) -> Resolution {
        Resolution { invalid: true, ..self.fail(address, why) }
    }

    /// Resolves a next hop, and notes whether its traffic is handed to the kernel.
    pub fn next_hop(&mut self, key: &HopKey) -> Resolution {
        let resolution = self.reach_next_hop(key);
        let handed_over = matches!(&resolution.reach, Reach::Gateways(gateways) if self.routes.hands_over(gateways));
        Resolution { handed_over, ..resolution }
    }

    fn reach_next_hop(&mut self, key: &HopKey) -> Resolution {
        let (address, host) = (key.next_hop.address, self.routes.host());
        if address.is_unspecified() && self.routes.peers().is_local(key.peer) {
            return reached(Reach::Local, 0);
        }
        let session = self.routes.peers()[key.peer].session.as_deref();
        let shared = key.interface.and_then(|index| host.links.get(&index));
        let link_local = key.next_hop.link_local.map(IpAddr::from).filter(|_| shared.is_some());
        if let Some(why) = martian_next_hop(address) {
            let between_loopbacks = address.is_loopback() && session.is_some_and(|it| it.address().is_loopback());
            // A router with no global address pads its link-local one with its IPv4 address.
            let padding = link_local.is_some() && address.to_canonical() != address;
            if !between_loopbacks && !padding {
                return self.refuse(address, why);
            }
        }
        // A link-local address is ours only on the link where we hold it.
        let held_there = |address| shared.is_some_and(|link| link.addresses.iter().any(|own| own.address == address));
        if held_there(address) || !is_link_local(address) && host.is_local(address) {
            return self.refuse(address, "is one of our own addresses");
        }
        if is_link_local(address) {
            return self.on_link(address, key.interface);
        }
        let networks = shared
            .filter(|link| link.up || key.direct)
            .into_iter()
            .flat_map(|link| &link.addresses)
            .map(|own| own.network);
        if let Some(network) = networks.filter(|network| network.contains(address)).max_by_key(Prefix::length) {
            return match address.is_ipv4() && network.length() < 31 && address == network.last_address() {
                true => self.refuse(address, "is the link's broadcast address"),
                false => self.on_link(address, key.interface),
            };
        }
        if let Some(link_local) = link_local.filter(|&link_local| !held_there(link_local)) {
            return self.on_link(link_local, key.interface);
        }
        if key.direct {
            // RFC 4271 section 6.3: the neighbour's own address, or another on the link that we share.
            let is_sender = session.is_some_and(|session| session.address() == address);
            return match is_sender || shared.is_some_and(|link| self.has_device_route(address, link)) {
                true => self.on_link(address, key.interface),
                false => self.refuse(address, "is not on the link to the neighbor"),
            };
        }
        let outer = std::mem::replace(&mut self.internal, session.is_some_and(|it| it.kind != PeerKind::External));
        let resolution = self.address(address);
        self.internal = outer;
        resolution
    }

    /// Whether the longest static or kernel route to `address` names only `link`, as on a host that has a /32.
    fn has_device_route(&self, address: IpAddr, link: &Link) -> bool {
        let longest = covering(address).find_map(|prefix| {
            let by_static = self.routes.settings().statics.get(&prefix);
            let by_static = by_static.map(|route| route.via.is_empty() && route.interface.as_ref() == Some(&link.name));
            let is_device = |gateway: &Gateway| gateway.address.is_none() && gateway.interface == link.index;
            by_static.or(self.routes.host().route(&prefix).map(|route| route.gateways().iter().any(is_device)))
        });
        longest.unwrap_or(false)
    }

    fn on_link(&mut self, address: IpAddr, interface: Option<u32>) -> Resolution {
        match interface.and_then(|index| self.routes.host().links.get(&index)) {
            Some(link) if link.up => {
                self.note(|| format!("{address} is on {}", link.name));
                reached(Reach::Gateways(vec![Gateway { address: Some(address), interface: link.index, weight: 1 }]), 0)
            }
            _ => self.fail(address, "is on no working link"),
        }
    }

    /// The longest match, with each kind of route in the order that the FIB has them.
    fn address(&mut self, address: IpAddr) -> Resolution {
        self.lookups += 1;
        if self.stack.len() >= MAX_DEPTH || self.lookups > MAX_LOOKUPS {
            return Resolution { recursive: true, ..self.fail(address, "is too many routes deep") };
        }
        if let Some(link) = self.routes.host().link_towards(address) {
            return self.on_link(address, Some(link.index));
        }
        let (discard_only, mut in_own_space) = (is_discard_only(&Prefix::host(address)), false);
        for prefix in covering(address) {
            if self.stack.contains(&prefix) {
                continue;
            } else if discard_only && !is_discard_only(&prefix) {
                return Resolution {
                    recursive: true,
                    ..self.fail(address, "is discard-only, and has no blackhole route")
                };
            } else if in_own_space && prefix.length() == 0 {
                break;
            }
            // Inside our own address space, only the IGP or a more specific route says where a router is.
            in_own_space |= self.internal && self.is_own_block(&prefix);
            let mark = self.steps.as_ref().map_or(0, Vec::len);
            let found = self
                .static_route(address, &prefix)
                .or_else(|| self.kernel_route(address, &prefix, true))
                .or_else(|| if in_own_space { None } else { self.bgp_route(address, &prefix) })
                .or_else(|| self.kernel_route(address, &prefix, false));
            if let Some(mut resolution) = found {
                // A router that has died leaves its address to whatever covers it, and that must not make its
                // routes the best. Only a host route, or RFC 6666's block, is meant for traffic to be dropped.
                if discard_only && resolution.failure == Some(UNREACHABLE) {
                    resolution = reached(Reach::Blackhole, 0);
                } else if resolution.reach == Reach::Blackhole && prefix != Prefix::host(address) && !discard_only {
                    resolution = self.fail(address, "is discarded by a route that is not for it alone");
                } else if prefix.length() == 0 {
                    resolution.metric = u32::MAX;
                }
                return Resolution { recursive: true, ..resolution };
            }
            self.steps.iter_mut().for_each(|steps| steps.truncate(mark));
        }
        let why =
            if in_own_space { "is in our own address space, and the IGP has no route to it" } else { "has no route" };
        Resolution { recursive: true, ..self.fail(address, why) }
    }

    /// Whether `prefix` is an aggregate of ours, or one that we announce without saying where its traffic goes.
    fn is_own_block(&self, prefix: &Prefix) -> bool {
        let routes = self.routes;
        let announced = routes.table().find(prefix).is_some_and(|id| {
            let entry = &routes.table()[id];
            let next_hop = |path: &Path| routes.next_hops()[routes.attr_set(path).received_next_hop()].next_hop();
            entry.paths[entry.paths_of(Local::Announced.peer())]
                .iter()
                .any(|path| next_hop(path).address.is_unspecified())
        });
        prefix.length() > 0 && (announced || routes.settings().aggregates.get(prefix).is_some())
    }

    /// Whether the IGP carries single addresses of `block`, as it does for routers' loopbacks.
    fn igp_has_hosts_in(&self, block: &Prefix) -> bool {
        let host = self.routes.host();
        let mut within =
            host.routes.main.range(block..).map(|(inner, _)| inner).take_while(|inner| block.covers(inner));
        within.any(|inner| {
            inner.length() == inner.family().bits() && host.route(inner).is_some_and(|it| !it.gateways().is_empty())
        })
    }

    fn static_route(&mut self, address: IpAddr, prefix: &Prefix) -> Option<Resolution> {
        let route = self.routes.settings().statics.get(prefix)?;
        self.note(|| format!("{address} is in the static route {prefix}"));
        if route.discard == Some(Discard::Unreachable) {
            return Some(Resolution { failure: Some(UNREACHABLE), ..Resolution::default() });
        }
        match self.static_reach(route) {
            Reach::None => None,
            Reach::Gateways(gateways) => Some(reached(Reach::Gateways(towards(address, &gateways)), 0)),
            other => Some(reached(other, 0)),
        }
    }

    pub fn static_reach(&mut self, route: &Static) -> Reach {
        if let Some(discard) = route.discard {
            return if discard == Discard::Blackhole { Reach::Blackhole } else { Reach::None };
        }
        let link = route.interface.as_ref().map(|name| self.routes.host().link_named(name).filter(|link| link.up));
        let mut gateways = Vec::new();
        if let (Some(Some(link)), []) = (link, &route.via[..]) {
            gateways.push(Gateway { address: None, interface: link.index, weight: 1 });
        }
        if let (Some(name), Some(None)) = (&route.interface, link) {
            self.note(|| format!("the interface {name} is down or does not exist"));
            return Reach::None;
        }
        self.stack.push(route.prefix);
        let internal = std::mem::take(&mut self.internal);
        for (index, &via) in route.via.iter().enumerate() {
            let resolution = match link {
                Some(link) => self.on_link(via, link.map(|link| link.index)),
                None => self.address(via),
            };
            if let Reach::Gateways(found) = resolution.reach {
                let weight = route.weights.get(index).copied().unwrap_or(1);
                gateways.extend(found.iter().map(|g| Gateway { weight: g.weight.saturating_mul(weight), ..*g }));
            }
        }
        self.internal = internal;
        self.stack.pop();
        if gateways.is_empty() { Reach::None } else { Reach::Gateways(merged(gateways)) }
    }

    /// The kernel's route for `prefix`, if it is of the kind asked for: one that wins over BGP's, or one that loses.
    fn kernel_route(&mut self, address: IpAddr, prefix: &Prefix, beats_bgp: bool) -> Option<Resolution> {
        let (host, is_port) = (self.routes.host(), |link| self.routes.is_port(link));
        let route = host.route(prefix).filter(|route| host.beats_bgp(route, is_port) == beats_bgp)?;
        let gateways: Vec<Gateway> = match &route.target {
            Target::Forward(all) => all.iter().filter(|gateway| host.is_up(gateway.interface)).copied().collect(),
            // Only the kernel can follow it, and the loopback is never a port.
            Target::Kernel => vec![Gateway { address: None, interface: LOOPBACK_INDEX, weight: 1 }],
            _ => Vec::new(),
        };
        let reach = match route.target {
            Target::Blackhole => Reach::Blackhole,
            _ if gateways.is_empty() => Reach::None,
            // A management network's default route would make every next hop look reachable.
            _ if prefix.length() == 0 && !gateways.iter().any(|gateway| is_port(gateway.interface)) => return None,
            _ => Reach::Gateways(towards(address, &gateways)),
        };
        let cost = route.realm.filter(|_| self.routes.settings().cost_in_realm).unwrap_or(route.metric);
        self.note(|| format!("{address} is in the kernel's route {prefix}, metric {cost}"));
        Some(Resolution { failure: (reach == Reach::None).then_some(UNREACHABLE), ..reached(reach, cost) })
    }

    fn bgp_route(&mut self, address: IpAddr, prefix: &Prefix) -> Option<Resolution> {
        let routes = self.routes;
        let entry = &routes.table()[routes.table().find(prefix).filter(|_| prefix.length() > 0)?];
        self.stack.push(*prefix);
        let steps = self.steps.take();
        let (mut candidates, mut tried) = (Candidates::new(), foldhash::HashMap::default());
        for path in entry.paths.iter() {
            let Some(mut candidate) = routes.accepted(path) else { continue };
            let hop = &routes.next_hops()[candidate.attr_set.next_hop];
            let Some(key) = hop.key.filter(|key| hop.alive && !prefix.contains(key.next_hop.address)) else { continue };
            let resolution: &Resolution =
                tried.entry(candidate.attr_set.next_hop).or_insert_with(|| self.next_hop(&key));
            if matches!(resolution.reach, Reach::Gateways(_) | Reach::Blackhole) {
                candidate.metric = resolution.metric;
                candidates.push(candidate);
            }
        }
        self.steps = steps;
        let found = best_path::best(&mut candidates, &routes.settings().decision).and_then(|best| {
            self.note(|| format!("{address} is in the BGP route {prefix}, from {}", best.peer.name));
            // A block as large as those of the Internet says nothing of whether one router in it is alive.
            let is_block = self.internal && prefix.length() <= if address.is_ipv4() { 24 } else { 48 };
            let own_addresses = || routes.host().links.values().flat_map(|link| &link.addresses);
            let holds_ours = best.attr_set.began_here() && own_addresses().any(|own| prefix.contains(own.address));
            if is_block && (holds_ours || self.igp_has_hosts_in(prefix)) {
                return Some(
                    self.fail(address, "is in the block of our routers' addresses, and the IGP has no route to it"),
                );
            }
            let mut resolution = match (best.attr_set.tags.has(mark::BLACKHOLE), &self.steps) {
                (true, _) => reached(Reach::Blackhole, 0),
                (_, Some(_)) => self.next_hop(&routes.next_hops()[best.attr_set.next_hop].key?),
                (_, None) => tried.remove(&{ best.attr_set.next_hop })?,
            };
            if is_block && best.attr_set.began_here() {
                resolution.metric = u32::MAX;
            }
            Some(Resolution { through: Some(*prefix), ..resolution })
        });
        self.stack.pop();
        found
    }
}

/// The prefixes that hold `address`, longest first.
fn covering(address: IpAddr) -> impl Iterator<Item = Prefix> {
    (0..=Family::of(address).bits()).rev().map(move |length| Prefix::host(address).shortened(length))
}

/// A route's gateways as they are for one address in it.
fn towards(address: IpAddr, gateways: &[Gateway]) -> Vec<Gateway> {
    merged(gateways.iter().map(|g| Gateway { address: g.address.or(Some(address)), ..*g }).collect())
}
