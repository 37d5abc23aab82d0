//! Whether traffic can follow a route that leaves by a device that is not a port.
//!
//! The dataplane hands such traffic to the kernel, which must forward it and have a route for it. A route for which it
//! does not is neither chosen nor advertised, since its traffic would be lost.

use std::collections::BTreeSet;

use peregrine_common::linux::{Gateway, Host, Link, Obstacle};
use peregrine_common::{PerFamily, Prefix};

use super::{Entry, PeerId, Routes, Task};
use crate::rib::settings::Settings;

/// What the settings and the host mean for the routes that the FIB can use.
#[derive(Default, PartialEq)]
pub struct Delivery {
    /// The links that the dataplane routes. Without a dataplane every link counts.
    ports: Option<BTreeSet<u32>>,
    /// Why the kernel cannot forward by our routes what the dataplane hands to it.
    obstacles: PerFamily<Option<Obstacle>>,
    /// The networks that the kernel delivers to the host, whatever longer routes there are.
    local_networks: Vec<Prefix>,
}

impl Delivery {
    pub fn new(settings: &Settings, host: &Host) -> Delivery {
        let Some(dataplane) = &settings.config.dataplane else { return Delivery::default() };
        let (ports, table) = (host.ports(dataplane), settings.config.kernel.export_table);
        let obstacles = PerFamily::from_fn(|family| host.obstacle(table, family, ports.iter().copied()));
        Delivery { ports: Some(ports), obstacles, local_networks: host.local_networks() }
    }
}

impl Routes {
    /// Follows a change of the settings or the host, and has the routes decided again that it concerns.
    pub(super) fn review_delivery(&mut self, kernel_routes_changed: bool) {
        let old = std::mem::replace(&mut self.delivery, Delivery::new(&self.settings, &self.host));
        if old.local_networks != self.delivery.local_networks {
            self.schedule_all(Task::Redecide);
        } else if old != self.delivery || (kernel_routes_changed && old.obstacles != PerFamily::default()) {
            self.peers_beyond_ports().into_iter().for_each(|peer| self.schedule_for_peer(Task::Redecide, peer));
        }
    }

    /// Whether a link is one of the dataplane's, or a VLAN on one. Without a dataplane, every link counts.
    pub fn is_port(&self, index: u32) -> bool {
        self.delivery.ports.as_ref().is_none_or(|ports| ports.contains(&index))
    }

    /// Whether traffic for these gateways is handed to the kernel.
    pub fn hands_over(&self, gateways: &[Gateway]) -> bool {
        !gateways.is_empty() && !gateways.iter().any(|gateway| self.is_port(gateway.interface))
    }

    /// Why the traffic of a route to `prefix` would not reach these gateways, if it would not.
    #[cold]
    pub fn obstacle(&self, prefix: &Prefix, gateways: &[Gateway]) -> Option<Obstacle> {
        let obstacle = self.delivery.obstacles[prefix.family()].filter(|_| self.hands_over(gateways))?;
        // A route of the kernel's own that leads the same way will do, such as one for a WireGuard peer's addresses.
        let own = self.host.routes_to(prefix.address()).find(|(found, _)| found.covers(prefix));
        let same_way = |theirs: &Gateway| {
            let point_to_point = self.host.links.get(&theirs.interface).is_some_and(|link| link.mac.is_none());
            gateways
                .iter()
                .any(|ours| ours.interface == theirs.interface && (point_to_point || ours.address == theirs.address))
        };
        if !own.is_some_and(|(_, route)| route.gateways().iter().any(same_way)) {
            return Some(obstacle);
        }
        let forwards = self.host.forwards_from(prefix.family(), self.delivery.ports.iter().flatten().copied());
        (!forwards).then_some(Obstacle::NotForwarding(prefix.family()))
    }

    /// Whether any of these gateways is behind a device that encrypts.
    pub fn encrypts(&self, gateways: &[Gateway]) -> bool {
        gateways.iter().filter_map(|gateway| self.host.links.get(&gateway.interface)).any(Link::may_encrypt)
    }

    /// Whether an entry without a usable path has one into an encrypting device. Its traffic must then be dropped, as a
    /// shorter route would send it in the clear.
    #[cold]
    pub fn must_not_leak(&self, entry: &Entry) -> bool {
        let hops = entry.paths.iter().filter_map(|path| Some(&self.next_hops[self.accepted(path)?.attr_set.next_hop]));
        hops.filter(|hop| hop.alive && hop.resolution.handed_over)
            .any(|hop| self.encrypts(hop.gateways()) && self.obstacle(&entry.prefix, hop.gateways()).is_some())
    }

    /// Whether the kernel would never use a route for `prefix`, as it lies within one of the host's `local` networks.
    #[inline]
    pub fn is_within_local_network(&self, prefix: &Prefix) -> bool {
        self.delivery.local_networks.iter().any(|network| network.covers(prefix))
    }

    /// The peers that have a next hop whose traffic is handed to the kernel.
    pub fn peers_beyond_ports(&self) -> BTreeSet<PeerId> {
        let hops = self.next_hops.iter().filter(|(_, hop)| hop.alive && hop.resolution.handed_over);
        hops.filter_map(|(_, hop)| Some(hop.key?.peer)).collect()
    }

    /// One of a peer's routes that is unused for an obstacle, with the link that it leaves by.
    pub fn first_undeliverable(&self, peer: PeerId) -> Option<(Prefix, u32, Obstacle)> {
        if self.delivery.obstacles == PerFamily::default() {
            return None;
        }
        self.peers[peer].prefixes.iter().map(|id| &self.table[id]).find_map(|entry| {
            let paths =
                entry.paths[entry.paths_of(peer)].iter().filter(|path| self.candidate(&entry.prefix, path).is_none());
            paths.filter_map(|path| self.accepted(path)).find_map(|unused| {
                let gateways = self.next_hops[unused.attr_set.next_hop].gateways();
                Some((entry.prefix, gateways.first()?.interface, self.obstacle(&entry.prefix, gateways)?))
            })
        })
    }
}
