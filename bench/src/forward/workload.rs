//! The routes that every contender gets, and the destinations that the tester sends to.
//!
//! Routes are spread over sixteen next hops. The last four bits of each destination name the next hop of its longest
//! match, and so do the last four of that next hop's MAC. That lets the tester check every packet's route for free.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use foldhash::HashMap;
use peregrine_common::{Family, PerFamily, Prefix};

use super::programs::DESTINATIONS;
use crate::table::{LabTable, random_address};
use crate::traffic::packet::Mac;

/// The most addresses that are drawn from one prefix, which only a small table reaches.
const MOST_IN_A_PREFIX: usize = 16;

/// A neighbour of the router, on the tester's receiving end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Hop(u8);

impl Hop {
    pub const MASK: u8 = 15;

    /// Sixteen next hops, then their twins.
    pub fn all() -> impl Iterator<Item = Hop> {
        (0..32).map(Hop)
    }

    /// Another next hop that the tester accepts for the same destinations, so that routes can change under traffic.
    pub fn twin(self) -> Hop {
        Hop(self.0 ^ 16)
    }

    pub fn address(self, family: Family) -> IpAddr {
        self.address_on(2, family)
    }

    /// The address in the same place on another of the rig's networks.
    pub fn address_on(self, network: u8, family: Family) -> IpAddr {
        match family {
            Family::Ipv4 => Ipv4Addr::new(10, 0, network, 32 + self.0).into(),
            Family::Ipv6 => Ipv6Addr::new(0xfd00, network.into(), 0, 0, 0, 0, 0, (32 + self.0).into()).into(),
        }
    }

    pub fn mac(self) -> Mac {
        [2, 0, 0, 0, 3, self.0]
    }
}

pub(super) struct Workload {
    pub table: LabTable,
    /// Either [`DESTINATIONS`] addresses in random order, or none if the table lacks the family.
    pub destinations: PerFamily<Vec<IpAddr>>,
    /// In the edge cases, as many addresses behind the ingress.
    pub sources: Option<PerFamily<Vec<IpAddr>>>,
}

impl Workload {
    pub fn new(table: &[Prefix]) -> Workload {
        Workload::build(table, false)
    }

    /// The workload of the [edge](super::edge) cases.
    pub fn at_the_edge(table: &[Prefix]) -> Workload {
        Workload::build(table, true)
    }

    fn build(table: &[Prefix], edge: bool) -> Workload {
        let table = LabTable::new(table);
        let way = |prefix: &Prefix| (edge && Workload::is_behind_ingress(prefix), Workload::hop(prefix));
        let ways: HashMap<_, _> = table.reachable.iter().map(|prefix| (*prefix, way(prefix))).collect();
        let lengths: BTreeSet<u8> = table.reachable.iter().map(Prefix::length).collect();
        let longest_match = |address| {
            let host = Prefix::host(address);
            lengths.range(..=host.length()).rev().find_map(|&length| ways.get(&host.shortened(length)).copied())
        };

        let mut random = fastrand::Rng::with_seed(1);
        let mut addresses = |behind_ingress: bool| {
            PerFamily::from_fn(|family| {
                let wanted = |prefix: &&Prefix| prefix.family() == family && way(prefix).0 == behind_ingress;
                let mut prefixes: Vec<_> = table.reachable.iter().filter(wanted).collect();
                random.shuffle(&mut prefixes);
                let marked =
                    prefixes.iter().cycle().take(DESTINATIONS.min(MOST_IN_A_PREFIX * prefixes.len())).filter_map(
                        |prefix| {
                            let address = random_address(prefix, &mut random);
                            let way = longest_match(address).filter(|way| way.0 == behind_ingress)?;
                            let marked = mark(address, way.1);
                            (longest_match(marked) == Some(way)).then_some(marked)
                        },
                    );
                marked.collect::<Vec<_>>().into_iter().cycle().take(DESTINATIONS).collect::<Vec<_>>()
            })
        };
        let (destinations, sources) = (addresses(false), edge.then(|| addresses(true)));
        Workload { table, destinations, sources }
    }

    pub fn is_edge(&self) -> bool {
        self.sources.is_some()
    }

    /// Whether the table has the addresses that packets of a family need.
    pub fn has_traffic(&self, family: Family) -> bool {
        self.sources.iter().chain([&self.destinations]).all(|addresses| !addresses[family].is_empty())
    }

    /// The next hop of a route.
    pub fn hop(prefix: &Prefix) -> Hop {
        Hop(lot(prefix) & Hop::MASK)
    }

    /// Whether a route leads back out of the ingress in the edge cases.
    pub fn is_behind_ingress(prefix: &Prefix) -> bool {
        lot(prefix) >= 128
    }
}

/// A random number that is always the same for a prefix.
fn lot(prefix: &Prefix) -> u8 {
    fastrand::Rng::with_seed((prefix.bits() >> 64) as u64 | u64::from(prefix.length())).u8(..)
}

fn mark(address: IpAddr, hop: Hop) -> IpAddr {
    match address {
        IpAddr::V4(address) => Ipv4Addr::from(address.to_bits() & !u32::from(Hop::MASK) | u32::from(hop.0)).into(),
        IpAddr::V6(address) => Ipv6Addr::from(address.to_bits() & !u128::from(Hop::MASK) | u128::from(hop.0)).into(),
    }
}
