mod behavior;
mod drivers;
pub mod filters;
mod flowspec;
mod frames;
mod linux;
mod paths;
mod program;
mod tuples;
mod upgrade;

use std::net::IpAddr;

use peregrine_common::channel::{Delta, Group, GroupId, Source, Target};
use peregrine_common::configuration::ReversePath;
use peregrine_common::host::{Gateway, Host, Link};
use peregrine_common::{Family, PerFamily, Prefix};

use super::*;
use crate::fib::{Capacity, Fib, InterfaceKind, NetInterface};
use crate::packet::*;

const SMALL: Capacity = Capacity { prefixes: PerFamily { ipv4: 1000, ipv6: 1000 }, bytes: 16 << 20 };

fn mac(number: u8) -> Mac {
    [2, 0, 0, 0, 0, number]
}

/// Host `host` on network `network`: 10.N.N.H or fd00:N::H.
fn address(family: Family, network: u8, host: u8) -> IpAddr {
    match family {
        Family::Ipv4 => [10, network, network, host].into(),
        Family::Ipv6 => [0xfd00, network.into(), 0, 0, 0, 0, 0, host.into()].into(),
    }
}

fn network(family: Family, number: u8) -> Prefix {
    Prefix::new(address(family, number, 0), if family == Family::Ipv4 { 24 } else { 64 }).unwrap()
}

/// Networks 1 to 4 are connected, and on each the router is host 1 and host 2 is resolved. These are behind them.
const BEHIND_2: u8 = 20;
const BEHIND_VLAN: u8 = 21;
/// A quarter of the flows by interface 2, the rest by interface 3, whose MTU is 1280.
const WEIGHTED: u8 = 22;
const UNRESOLVED: u8 = 23;
const BLACKHOLE: u8 = 24;
const UNREACHABLE: u8 = 25;
const BEHIND_1: u8 = 26;
const NO_ROUTE: u8 = 27;

/// Ports 1 to 3, which have numbers 0 to 2, and VLAN 100 on the first. Packets come in on the first.
fn router(mut fib: Fib, reverse_path: ReversePath) -> Fib {
    let interface = |index: u8| NetInterface {
        addresses: Family::ALL
            .map(|it| peregrine_common::host::Address { address: address(it, index, 1), network: network(it, index) })
            .to_vec(),
        kind: if index == 4 { InterfaceKind::Vlan { port: 1, id: 100 } } else { InterfaceKind::Port },
        partial_checksums: true,
        reverse_path,
        ..NetInterface::port(index.into(), "eth", mac(index), if index == 3 { 1280 } else { 1500 })
    };
    let interfaces = [1, 2, 3, 4].map(interface);
    let link = |it: &NetInterface| {
        (it.index, Link { index: it.index, up: true, addresses: it.addresses.clone(), ..Default::default() })
    };
    let host = Host { links: interfaces.iter().map(link).collect(), ..Default::default() };
    fib.sync_host(&interfaces, &(&host).into()).unwrap();
    fib.set_flow_seed(1);
    // Puts the numbers of the groups below on both sides of 256, so that some nodes are narrow and some wide.
    fib.apply(&(1000..1245).map(|id| Delta::Group(GroupId(id), Box::default())).collect::<Vec<_>>()).unwrap();
    for family in Family::ALL {
        let via = |index: u8, host, weight| Gateway {
            address: Some(address(family, index, host)),
            interface: index.into(),
            weight,
        };
        let route = |number, target| Delta::Route { prefix: network(family, number), source: Source::Bgp, target };
        let groups = [
            (BEHIND_1, vec![via(1, 2, 1)]),
            (BEHIND_2, vec![via(2, 2, 1)]),
            (BEHIND_VLAN, vec![via(4, 2, 1)]),
            (WEIGHTED, vec![via(2, 2, 1), via(3, 2, 3)]),
            (UNRESOLVED, vec![via(2, 9, 1)]),
        ];
        for (number, primary) in groups {
            let id = GroupId(u32::from(number) * 2 + family as u32);
            fib.apply(&[
                Delta::Group(id, Box::new(Group { primary, backup: vec![] })),
                route(number, Target::Group(id)),
            ])
            .unwrap();
        }
        fib.apply(&[route(BLACKHOLE, Target::Blackhole), route(UNREACHABLE, Target::Unreachable)]).unwrap();
        (1..=4).for_each(|index| fib.set_neighbor(index.into(), address(family, index, 2), Some(mac(10 + index))));
    }
    fib
}

/// One way to set an interface up.
pub type Setting = fn(&mut NetInterface);

/// Changes every interface of `fib`.
fn reconfigure(fib: &mut Fib, change: impl Fn(&mut NetInterface)) {
    let mut interfaces: Vec<_> = fib.generation().interfaces().map(|(_, interface)| interface.clone()).collect();
    interfaces.iter_mut().for_each(change);
    fib.sync_interfaces(&interfaces).unwrap();
}

/// A frame to send in.
#[derive(Clone)]
struct Packet {
    source: IpAddr,
    destination: IpAddr,
    vlan: Option<u16>,
    hops: u8,
    protocol: u8,
    /// IPv4's flags and fragment offset.
    fragment: u16,
    options: Vec<u8>,
    payload: Vec<u8>,
}

impl Packet {
    fn to(family: Family, network: u8) -> Packet {
        let (source, destination) = (address(family, 1, 2), address(family, network, 2));
        let (options, payload) = (Vec::new(), (0..32).collect());
        Packet { source, destination, vlan: None, hops: 64, protocol: UDP, fragment: 0, options, payload }
    }

    fn ip(&self) -> Vec<u8> {
        let octets = |address| Prefix::host(address).octets()[..usize::from(Family::of(address).bits() / 8)].to_vec();
        let addresses = [octets(self.source), octets(self.destination)].concat();
        if self.source.is_ipv6() {
            let [high, low] = (self.payload.len() as u16).to_be_bytes();
            return [&[0x60, 0, 0, 0, high, low, self.protocol, self.hops][..], &addresses, &self.payload].concat();
        }
        let start = [0x45 + self.options.len() as u8 / 4, 0, 0, 0, 0, 7, 0, 0, self.hops, self.protocol, 0, 0];
        let mut header = [&start[..], &addresses, &self.options].concat();
        let length = header.len() + self.payload.len();
        put_u16(&mut header, 2, length as u16);
        put_u16(&mut header, 6, self.fragment);
        seal(&mut header, 10, 0);
        [header, self.payload.clone()].concat()
    }

    fn frame(&self) -> Vec<u8> {
        let to = mac(if self.vlan == Some(100) { 4 } else { 1 });
        let tag = self.vlan.map(|id| [TYPE_VLAN, id].map(u16::to_be_bytes).concat()).unwrap_or_default();
        [&to[..], &mac(11), &tag, &ethertype(Family::of(self.source)).to_be_bytes(), &self.ip()].concat()
    }

    /// Leaves the checksum of a TCP or UDP payload as a sender with offloads would, and gives the pseudo-header's sum.
    fn leave_unfinished(&mut self) -> u64 {
        let ip = self.ip();
        let pseudo = pseudo_header(
            if self.source.is_ipv4() { &ip[12..20] } else { &ip[8..40] },
            self.protocol,
            self.payload.len(),
        );
        if let Some(field) = self.payload.get_mut(if self.protocol == TCP { 16..18 } else { 6..8 }) {
            field.copy_from_slice(&fold(pseudo).to_le_bytes());
        }
        pseudo
    }
}

/// The outcome, and the frame as the pipeline left it.
fn run(pipeline: &mut Pipeline, fib: &Fib, frame: &[u8], now: Instant) -> (Outcome, Vec<u8>) {
    // What lies past the end of a frame must not matter.
    let mut buffer = [frame, &[0x45; MIN_BUFFER]].concat();
    let (mut frames, mut outcomes) = ([Frame::new(&mut buffer, frame.len())], [Outcome::Host]);
    pipeline.process(&fib.generation(), PortId::new(0), &mut frames, &mut outcomes, now);
    (outcomes[0], frames[0].bytes().to_vec())
}
