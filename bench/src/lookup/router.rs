//! A FIB with two ports and a whole table, outside any router.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use peregrine_common::channel::{Delta, Group, GroupId, Source, Target};
use peregrine_common::configuration::Dataplane;
use peregrine_common::linux::Gateway;
use peregrine_common::{Family, Prefix};
use peregrine_dataplane::fib::{Capacity, Fib, NetInterface};

use crate::traffic::packet::Mac;

pub(super) const INGRESS: u32 = 1;
pub(super) const INGRESS_MAC: Mac = [2, 0, 0, 0, 0, 1];
const EGRESS: u32 = 2;

/// As many routes as one batch of the delta channel holds.
const ROUTES_PER_BATCH: usize = 65_000;

pub(super) struct Router {
    pub fib: Fib,
    /// Each prefix, with the number that a lookup gives for it.
    pub routes: Vec<(Prefix, u32)>,
    pub load_time: Duration,
    /// Whether the table fits the default limits.
    pub default_capacity: bool,
}

impl Router {
    pub fn load(table: &[Prefix], next_hops: u16) -> Result<Router> {
        let count = |family| table.iter().filter(|prefix| prefix.family() == family).count() as u32;
        let defaults = Dataplane::default();
        let capacity = Capacity::new(
            defaults.max_ipv4_prefixes.max(count(Family::Ipv4)),
            defaults.max_ipv6_prefixes.max(count(Family::Ipv6)),
        );
        let mut fib = Fib::in_kernel(capacity).or_else(|_| Fib::in_memory(capacity))?;
        let egress = NetInterface::port(EGRESS, "out", [2, 0, 0, 0, 0, 2], 1500);
        fib.sync_interfaces(&[NetInterface::port(INGRESS, "in", INGRESS_MAC, 1500), egress])?;

        let mut numbers = Vec::new();
        for hop in 0..next_hops {
            let ([high, low], id) = (hop.to_be_bytes(), GroupId(hop.into()));
            let address = IpAddr::from(Ipv4Addr::new(10, 2, high, low));
            let primary = vec![Gateway { address: Some(address), interface: EGRESS, weight: 1 }];
            fib.apply(&[Delta::Group(id, Box::new(Group { primary, backup: Vec::new() }))])?;
            fib.set_neighbor(EGRESS, address, Some([2, 0, 0, 3, high, low]));
            numbers.push(fib.group_number(id).context("the FIB refused a next hop")?);
        }

        let mut random = fastrand::Rng::with_seed(1);
        let hops: Vec<_> = table.iter().map(|&prefix| (prefix, random.u32(..u32::from(next_hops)))).collect();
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
        Ok(Router { fib, routes, load_time, default_capacity: capacity == Capacity::of(&defaults) })
    }
}
