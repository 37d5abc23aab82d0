//! Recursive next-hop resolution.
//!
//! A resolution depends on the host, the static routes and the paths that import accepted, and never on which
//! path is best now. Nothing that the decision does can change it, so it cannot oscillate.

use std::net::IpAddr;

use peregrine_common::configuration::{Discard, Static};
use peregrine_common::linux::{Gateway, LOOPBACK_INDEX, Target};
use peregrine_common::{Family, Prefix, is_link_local};

use super::best_path;
use crate::rib::table::{Candidates, HopKey, Reach, Resolution, Routes, mark, merged};

/// How many routes deep a next hop may be.
const MAX_DEPTH: usize = 4;
/// How many addresses one resolution may look up.
const MAX_LOOKUPS: u32 = 256;

pub struct Resolver<'a> {
    routes: &'a Routes,
    /// The routes being resolved through, none of which may be used again further down.
    stack: Vec<Prefix>,
    lookups: u32,
    /// What was done, in words, if that is wanted.
    pub steps: Option<Vec<String>>,
}

fn reached(reach: Reach, metric: u32) -> Resolution {
    Resolution { reach, metric, ..Resolution::default() }
}

impl<'a> Resolver<'a> {
    pub fn new(routes: &'a Routes) -> Self {
        Resolver { routes, stack: Vec::new(), lookups: 0, steps: None }
    }

    fn note(&mut self, step: impl FnOnce() -> String) {
        if let Some(steps) = &mut self.steps {
            steps.push(step());
        }
    }

    fn fail(&mut self, address: IpAddr, why: &str) -> Resolution {
        self.note(|| format!("{address} {why}"));
        Resolution::default()
    }

    pub fn next_hop(&mut self, key: &HopKey) -> Resolution {
        let (address, host) = (key.next_hop.address, self.routes.host());
        if address.is_unspecified() && self.routes.peers().is_local(key.peer) {
            return reached(Reach::Local, 0);
        }
        if is_link_local(address) {
            return self.on_link(address, key.interface);
        }
        if address.is_unspecified() || address.is_multicast() || address == IpAddr::from([255; 4]) {
            return self.fail(address, "is not a unicast address");
        }
        if host.is_local(address) {
            return self.fail(address, "is one of our own addresses");
        }
        let shared = key.interface.and_then(|index| host.links.get(&index));
        if shared.is_some_and(|link| link.up && link.addresses.iter().any(|own| own.network.contains(address))) {
            return self.on_link(address, key.interface);
        }
        match key.next_hop.link_local {
            Some(link_local) if shared.is_some() => self.on_link(link_local.into(), key.interface),
            _ if key.direct && self.routes.forwards() => self.fail(address, "is not on the link to the neighbor"),
            _ => self.address(address),
        }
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
        let longest = (0..=Family::of(address).bits()).rev().map(|length| Prefix::host(address).shortened(length));
        for prefix in longest {
            if self.stack.contains(&prefix) {
                continue;
            }
            let mark = self.steps.as_ref().map_or(0, Vec::len);
            let found = self
                .static_route(address, &prefix)
                .or_else(|| self.kernel_route(address, &prefix, true))
                .or_else(|| self.bgp_route(address, &prefix))
                .or_else(|| self.kernel_route(address, &prefix, false));
            if let Some(mut resolution) = found {
                // A router that has died leaves its address to whatever covers it, and that must not make its
                // routes the best. Only a host route is meant as a next hop for traffic to be dropped.
                if resolution.reach == Reach::Blackhole && prefix != Prefix::host(address) {
                    resolution = self.fail(address, "is discarded by a route that is not for it alone");
                } else if prefix.length() == 0 {
                    resolution.metric = u32::MAX;
                }
                return Resolution { recursive: true, ..resolution };
            }
            self.steps.iter_mut().for_each(|steps| steps.truncate(mark));
        }
        Resolution { recursive: true, ..self.fail(address, "has no route") }
    }

    fn static_route(&mut self, address: IpAddr, prefix: &Prefix) -> Option<Resolution> {
        let route = self.routes.settings().statics.get(prefix)?;
        self.note(|| format!("{address} is in the static route {prefix}"));
        if route.discard == Some(Discard::Unreachable) {
            return Some(Resolution::default());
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
        self.stack.push(route.prefix);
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
        Some(reached(reach, cost))
    }

    fn bgp_route(&mut self, address: IpAddr, prefix: &Prefix) -> Option<Resolution> {
        let routes = self.routes;
        let entry = &routes.table()[routes.table().find(prefix).filter(|_| prefix.length() > 0)?];
        self.stack.push(*prefix);
        let steps = self.steps.take();
        let (mut candidates, mut tried) = (Candidates::new(), foldhash::HashMap::default());
        for path in &entry.paths {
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
            let resolution = match (best.attr_set.tags.has(mark::BLACKHOLE), &self.steps) {
                (true, _) => reached(Reach::Blackhole, 0),
                (_, Some(_)) => self.next_hop(&routes.next_hops()[best.attr_set.next_hop].key?),
                (_, None) => tried.remove(&best.attr_set.next_hop)?,
            };
            Some(Resolution { through: Some(*prefix), ..resolution })
        });
        self.stack.pop();
        found
    }
}

/// A route's gateways as they are for one address in it.
fn towards(address: IpAddr, gateways: &[Gateway]) -> Vec<Gateway> {
    merged(gateways.iter().map(|g| Gateway { address: g.address.or(Some(address)), ..*g }).collect())
}
