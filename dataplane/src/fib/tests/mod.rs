mod atomicity;
mod groups;
mod limits;
mod model;

use std::net::Ipv4Addr;

use peregrine_common::channel::Group;
use peregrine_common::host::{Gateway, Host, KernelRoute, KernelTarget, Link};

use super::*;

/// The smallest that can be configured, so that memory is soon reused.
const SMALL: Capacity = Capacity { prefixes: PerFamily { ipv4: 1 << 20, ipv6: 1 << 20 }, bytes: 16 << 20 };

/// Ports with indexes 1 to 3.
fn ports() -> Vec<NetInterface> {
    (1..=3).map(|index| NetInterface::port(index, &format!("eth{index}"), [2, 0, 0, 0, 0, index as u8], 1500)).collect()
}

/// A host with those ports, and a management link with index 9.
fn host() -> Host {
    let link = |index| (index, Link { index, name: format!("eth{index}"), up: true, ..Default::default() });
    Host { links: [1, 2, 3, 9].map(link).into(), ..Default::default() }
}

fn host_with_routes(routes: impl IntoIterator<Item = (Prefix, Gateway)>) -> Host {
    let route = |via| KernelRoute { metric: 0, protocol: 0, realm: None, target: KernelTarget::Forward(vec![via]) };
    Host { routes: Arc::new(routes.into_iter().map(|(prefix, via)| (prefix, route(via))).collect()), ..host() }
}

fn with_ports(mut fib: Fib) -> Fib {
    fib.sync_host(&ports(), &(&host()).into()).unwrap();
    fib
}

fn small_fib() -> Fib {
    with_ports(Fib::in_memory(SMALL).unwrap())
}

/// What a new process makes of the memory that `fib` leaves.
fn restarted(fib: Fib, host: &Host) -> Fib {
    let memory = fib.memory().clone();
    drop(fib);
    let mut fib = Fib::adopt(memory, SMALL).unwrap();
    fib.sync_host(&ports(), &host.into()).unwrap();
    fib
}

fn prefix(text: &str) -> Prefix {
    text.parse().unwrap()
}

/// A gateway that is known by a number.
fn gateway(interface: u32, number: u32) -> Gateway {
    Gateway { address: Some(Ipv4Addr::from_bits(number).into()), interface, weight: 1 }
}

fn group(id: u32, primary: &[Gateway], backup: &[Gateway]) -> Delta {
    Delta::Group(GroupId(id), Box::new(Group { primary: primary.to_vec(), backup: backup.to_vec() }))
}

fn route(prefix: Prefix, id: u32) -> Delta {
    Delta::Route { prefix, source: Source::Bgp, target: Target::Group(GroupId(id)) }
}

/// The numbers of the gateways that packets for `address` go to.
fn gateways(generation: &Generation, address: IpAddr) -> Vec<u32> {
    let matched = generation.matches(&[address]).remove(0);
    matched.into_iter().flat_map(|(_, gateways)| gateways).map(|it| (Prefix::host(it).bits() >> 96) as u32).collect()
}

/// As the XDP program reads the filter.
fn may_be_the_kernels(generation: &Generation, address: IpAddr) -> bool {
    let bit = (Family::of(address) as u32) << 16 | (Prefix::host(address).bits() >> 112) as u32;
    let word = |block: Block| generation.memory.words()[(block.offset + bit / 32) as usize].load(Relaxed);
    commit::filter_block(&generation.root).is_none_or(|block| word(block) >> (bit % 32) & 1 != 0)
}

/// Prefixes of every length that nest and share nodes, since each byte takes few values.
fn random_prefix(random: &mut fastrand::Rng) -> Prefix {
    let family = Family::ALL[random.usize(..2)];
    let length = random.u8(0..=family.bits());
    let mut bytes: [u8; 16] = std::array::from_fn(|_| [0, 0, 31, 32, 255][random.usize(..5)]);
    bytes[usize::from(length.saturating_sub(1) / 8)] = random.u8(..) & [0xff, 0xe3][random.usize(..2)];
    Prefix::from_bits(family, u128::from_be_bytes(bytes), length).unwrap()
}

/// Frees all that can be. Each generation lets go of the next level: routes, groups, adjacencies.
fn settle(fib: &mut Fib) {
    (0..5).for_each(|_| fib.tidy().unwrap());
}
