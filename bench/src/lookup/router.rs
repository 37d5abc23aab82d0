//! A FIB with two ports and a whole table, outside any router.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use peregrine_common::channel::{Delta, Group, GroupId, Source, Target};
use peregrine_common::configuration::{Dataplane, ReversePath};
use peregrine_common::linux::Gateway;
use peregrine_common::{Family, Prefix};
use peregrine_dataplane::fib::{Capacity, Fib, InterfaceKind, NetInterface};

use crate::traffic::packet::Mac;

pub(super) const INGRESS: u32 = 1;
pub(super) const INGRESS_MAC: Mac = [2, 0, 0, 0, 0, 1];
const EGRESS: u32 = 2;
/// The ids of the edge cases' VLANs on the two ports, which are also their interface indexes.
pub(super) const VLAN_IN: u16 = 10;
pub(super) const VLAN_OUT: u16 = 20;

/// As many routes as one batch of the delta channel holds.
const ROUTES_PER_BATCH: usize = 65_000;

pub(super) struct Router {
    pub fib: Fib,
    /// Each prefix, with the number that a lookup gives for it.
    pub routes: Vec<(Prefix, u32)>,
    /// In the edge cases, the numbers of the routes that lead back out of the ingress. Otherwise none.
    pub ways_back: Vec<u32>,
    pub load_time: Duration,
    /// Whether the table fits the default limits.
    pub default_capacity: bool,
}

impl Router {
    /// For the `edge` cases, half of the routes lead back by the ingress's VLAN, which checks sources strictly. The others
    /// have two next hops each on the egress's VLAN.
    pub fn load(table: &[Prefix], next_hops: u16, edge: bool) -> Result<Router> {
        let count = |family| table.iter().filter(|prefix| prefix.family() == family).count() as u32;
        let defaults = Dataplane::default();
        let capacity = Capacity::new(
            defaults.max_ipv4_prefixes.max(count(Family::Ipv4)),
            defaults.max_ipv6_prefixes.max(count(Family::Ipv6)),
        );
        let mut fib = Fib::in_kernel(capacity).or_else(|_| Fib::in_memory(capacity))?;
        fib.sync_interfaces(&interfaces(edge))?;

        // Each group's interface, and how many gateways it has there.
        let kinds: &[(u32, u8)] = if edge { &[(VLAN_OUT as u32, 2), (VLAN_IN as u32, 1)] } else { &[(EGRESS, 1)] };
        let groups =
            kinds.iter().flat_map(|&kind| (0..next_hops.min(30_000 / kinds.len() as u16)).map(move |hop| (kind, hop)));
        let (mut numbers, mut ways_back) = (Vec::new(), Vec::new());
        for (id, ((interface, gateways), hop)) in (0..).map(GroupId).zip(groups) {
            let [high, low] = hop.to_be_bytes();
            let address = |member| IpAddr::from(Ipv4Addr::new(10, 2 + member, high, low));
            let primary =
                (0..gateways).map(|it| Gateway { address: Some(address(it)), interface, weight: 1 }).collect();
            fib.apply(&[Delta::Group(id, Box::new(Group { primary, backup: Vec::new() }))])?;
            (0..gateways).for_each(|it| fib.set_neighbor(interface, address(it), Some([2, 0, it, 3, high, low])));
            let number = fib.group_number(id).context("the FIB refused a next hop")?;
            numbers.push(number);
            ways_back.extend((interface == u32::from(VLAN_IN)).then_some(number));
        }
        ways_back.sort_unstable();

        let mut random = fastrand::Rng::with_seed(1);
        let hops: Vec<_> = table.iter().map(|&prefix| (prefix, random.u32(..numbers.len() as u32))).collect();
        let route = |&(prefix, hop)| Delta::Route { prefix, source: Source::Bgp, target: Target::Group(GroupId(hop)) };
        // A peer sends its table in no useful order.
        let mut deltas: Vec<_> = hops.iter().map(route).collect();
        random.shuffle(&mut deltas);
        let start = Instant::now();
        deltas.chunks(ROUTES_PER_BATCH).try_for_each(|batch| fib.apply(batch))?;
        // Pack the trie's nodes, as a real router does in the second after a load.
        while fib.pack() {}
        let load_time = start.elapsed();

        let refused = fib.usage().refused;
        ensure!(refused == 0, "the FIB had no room for {refused} of {} prefixes", table.len());
        let routes = hops.into_iter().map(|(prefix, hop)| (prefix, numbers[hop as usize])).collect();
        Ok(Router { fib, routes, ways_back, load_time, default_capacity: capacity == Capacity::of(&defaults) })
    }
}

fn interfaces(edge: bool) -> Vec<NetInterface> {
    let ports = [
        NetInterface::port(INGRESS, "in", INGRESS_MAC, 1500),
        NetInterface::port(EGRESS, "out", [2, 0, 0, 0, 0, 2], 1500),
    ];
    let vlan = |port: &NetInterface, id: u16, reverse_path| {
        let mut vlan = port.clone();
        (vlan.index, vlan.kind, vlan.reverse_path) =
            (id.into(), InterfaceKind::Vlan { port: port.index, id }, reverse_path);
        vlan
    };
    let vlans = [vlan(&ports[0], VLAN_IN, ReversePath::Strict), vlan(&ports[1], VLAN_OUT, ReversePath::Off)];
    ports.into_iter().chain(vlans.into_iter().filter(|_| edge)).collect()
}
