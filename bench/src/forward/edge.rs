//! What the edge cases add to a rig: VLANs, a strict source check, two-way ECMP and padded frames.
//!
//! Half of the table's prefixes lie behind the ingress, and the packets come from those. Each of the others has two next
//! hops, a [`Hop`] and its twin.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};
use peregrine_common::{Family, Prefix};

use super::workload::{Hop, Workload};
use crate::lab::Node;
use crate::traffic::packet::{Mac, Packet, tagged};

/// The name and id of the router's VLAN on its ingress, and of that on its egress.
pub(super) const VLAN_IN: (&str, u16) = ("vlan-in", 10);
pub(super) const VLAN_OUT: (&str, u16) = ("vlan-out", 20);

/// The UDP port of the packets that are padded, and by how many bytes. bpf/loop.c has the same two numbers.
const PADDED_PORT: u16 = 10;
const PADDING: usize = 6;

/// The frame of a window's packet number `index`, of which every third is padded. In IPv4 each is as short as Ethernet
/// allows, and a padded one holds 40 bytes, as a bare TCP acknowledgement does.
pub(crate) fn frame(
    index: usize,
    (source, destination): (IpAddr, IpAddr),
    macs: (Mac, Mac),
    vlan: Option<u16>,
) -> Vec<u8> {
    let (port, padding) = if index.is_multiple_of(3) { (PADDED_PORT, PADDING) } else { (9, 0) };
    // The tester pads a frame again in a buffer that may end at the next multiple of 64 bytes, so IPv6 needs some data.
    let data = vec![0; if source.is_ipv4() { 18 - padding } else { 4 }];
    let frame = [Packet::udp(source, destination, (9, port), &data).frame(macs.0, macs.1), vec![0; padding]].concat();
    vlan.map_or_else(|| frame.clone(), |id| tagged(&frame, id))
}

/// The neighbour on the ingress that stands in `hop`'s place for a prefix behind the ingress.
pub(super) fn way_back(hop: Hop, family: Family) -> IpAddr {
    hop.address_on(1, family)
}

/// The next hop that BGP gives a prefix. For one behind the egress it is a remote router's loopback, which
/// [`add_paths_to_loopbacks`] makes reachable by two neighbours.
pub(super) fn bgp_next_hop(prefix: &Prefix) -> IpAddr {
    let (hop, family) = (Workload::hop(prefix), prefix.family());
    if Workload::is_behind_ingress(prefix) { way_back(hop, family) } else { hop.address_on(4, family) }
}

/// Adds the routes that an IGP would.
pub(super) fn add_paths_to_loopbacks(router: &Node) -> Result<()> {
    let mut routes = String::new();
    for (hop, family) in Hop::all().take(usize::from(Hop::MASK) + 1).flat_map(|hop| Family::ALL.map(|it| (hop, it))) {
        let [to, first, second] = [hop.address_on(4, family), hop.address(family), hop.twin().address(family)];
        routes += &format!("route add {to} nexthop via {first} nexthop via {second}\n");
    }
    router.ip(&routes).map(drop)
}

/// Adds the router's two VLANs. Each is a macvlan that stands for one, so the kernel needs no 802.1Q devices.
pub(super) fn add_vlans(router: &Node, ports: [&str; 2]) -> Result<()> {
    for (network, ((name, _), port)) in (1..).zip([VLAN_IN, VLAN_OUT].into_iter().zip(ports)) {
        let (ipv4, ipv6) = (Ipv4Addr::new(10, 0, network, 1), Ipv6Addr::new(0xfd00, network.into(), 0, 0, 0, 0, 0, 1));
        router.ip(&format!(
            "address flush dev {port} scope global; link add link {port} name {name} up type macvlan
             address add {ipv4}/24 dev {name}; address add {ipv6}/64 dev {name}"
        ))?;
    }
    Ok(())
}

/// Peregrine's tables for the VLANs of [`add_vlans`].
pub(super) fn configuration([ingress, egress]: [&str; 2]) -> String {
    let ((name_in, id_in), (name_out, id_out)) = (VLAN_IN, VLAN_OUT);
    format!(
        "[dataplane.interface.{name_in}]\nparent = '{ingress}'\nvlan = {id_in}\nreverse-path = 'strict'
         [dataplane.interface.{name_out}]\nparent = '{egress}'\nvlan = {id_out}"
    )
}

/// Makes Linux check sources strictly, which in IPv6 takes nftables, and hash flows by their ports as Peregrine does.
pub(super) fn configure_linux(router: &Node, ingress: &str) -> Result<()> {
    router.sysctl(&format!(
        "net.ipv4.conf.{ingress}.rp_filter=1 net.ipv4.fib_multipath_hash_policy=1 net.ipv6.fib_multipath_hash_policy=1"
    ))?;
    let rule = format!("iif \"{ingress}\" fib saddr . iif oif missing drop");
    let chain = format!("chain check {{ type filter hook prerouting priority raw; {rule}; }}");
    router
        .sh(&format!("nft 'table ip6 edge {{ {chain}; }}'"))
        .map(drop)
        .context("Linux's IPv6 source check needs nftables")
}
