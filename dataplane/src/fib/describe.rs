//! The FIB's routes as the control socket shows them.

use std::net::IpAddr;

use foldhash::HashMap;
use peregrine_common::api::dataplane::{self as api, FibEntry, Matched, NextHop, RouteSource};
use peregrine_common::linux::{Gateway, Host};
use peregrine_ebpf::layout::Action;

use super::groups::NextHopGroup;
use super::node::Rank;
use super::{Fib, Generation, Route};
use crate::packet::mac_text;

/// What each group of one generation does.
pub struct Legend(HashMap<u16, FibEntry>);

impl Legend {
    pub fn describe(&self, route: Route) -> FibEntry {
        with_route(self.0.get(&route.group).cloned().unwrap_or_else(no_route), route)
    }
}

fn no_route() -> FibEntry {
    let (next_hops, backup) = (Vec::new(), Vec::new());
    FibEntry {
        prefix: None,
        next_hops,
        action: api::Action::NoRoute,
        source: None,
        backup,
        on_backup: false,
        stale: false,
    }
}

fn with_route(entry: FibEntry, route: Route) -> FibEntry {
    let source = match route.rank {
        Rank::Local => RouteSource::Local,
        Rank::Connected => RouteSource::Connected,
        Rank::Static => RouteSource::Static,
        Rank::KernelByPort | Rank::KernelElsewhere => RouteSource::Kernel,
        Rank::Bgp => RouteSource::Bgp,
    };
    FibEntry { prefix: Some(route.prefix), source: Some(source), ..entry }
}

impl Generation {
    /// Each address's longest match. Its gateways are found as a packet's are, through the batched lookup, the group table and the adjacencies.
    pub fn matches(&self, addresses: &[IpAddr]) -> Vec<Matched> {
        let matched = |&address: &IpAddr| {
            let mut group = [0];
            match address {
                IpAddr::V4(address) => self.lookup_ipv4(&[address.to_bits()], &mut group),
                IpAddr::V6(address) => self.lookup_ipv6(&[address.octets()], &mut group),
            }
            let length = self.longest_match(address).filter(|_| group != [0])?.prefix.length();
            Some((length, self.gateways(self.action(group[0]))))
        };
        addresses.iter().map(matched).collect()
    }

    fn gateways(&self, action: Action) -> Vec<IpAddr> {
        match action.multipath_list() {
            Some(list) => {
                self.members(list).flat_map(|(_, member)| self.gateways(self.next_hop_and_mtu(member).0)).collect()
            }
            None => action.adjacency().and_then(|gateway| self.neighbor_address(gateway)).into_iter().collect(),
        }
    }
}

impl Fib {
    /// The longest match for an address. The group is the one that packets reach, not the one that the notes name.
    pub(crate) fn entry_for(&self, host: &Host, address: IpAddr) -> FibEntry {
        let generation = self.generation();
        match (generation.longest_match(address), self.groups.get(generation.lookup(address) as u16)) {
            (Some(route), Some(group)) => with_route(self.describe_group(host, group, Some(address)), route),
            _ => no_route(),
        }
    }

    /// For describing the routes of the present generation.
    pub(crate) fn group_legend(&self, host: &Host) -> Legend {
        Legend(self.groups.iter().map(|(number, group)| (number, self.describe_group(host, group, None))).collect())
    }

    fn describe_group(&self, host: &Host, group: &NextHopGroup, destination: Option<IpAddr>) -> FibEntry {
        let next_hop = |gateway: &Gateway| NextHop {
            address: gateway.address,
            interface: host
                .links
                .get(&gateway.interface)
                .map_or_else(|| format!("#{}", gateway.interface), |link| link.name.clone()),
            weight: gateway.weight,
            mac: gateway
                .address
                .or(destination)
                .and_then(|address| self.neighbor(gateway.interface, address))
                .map(mac_text),
        };
        let action = match group.action {
            Action::LOCAL => api::Action::Local,
            Action::KERNEL => api::Action::Kernel,
            Action::BLACKHOLE => api::Action::Blackhole,
            Action::UNREACHABLE => api::Action::Unreachable,
            Action::LINK_DOWN => api::Action::LinkDown,
            _ => api::Action::Forward,
        };
        FibEntry {
            next_hops: group.active.iter().map(next_hop).collect(),
            action,
            backup: group.definition.sets()[1].iter().map(next_hop).collect(),
            on_backup: group.on_backup,
            stale: group.stale,
            ..no_route()
        }
    }
}
