//! The dataplane's own ARP and IPv6 neighbour cache, against real hosts.

use anyhow::Result;
use peregrine_bench::lab::{Peregrine, wait_eq, wait_until};
use peregrine_bench::traffic::Wire;
use peregrine_common::api::dataplane::{Neighbor, NeighborState, Request};
use peregrine_common::configuration::Engine;

use crate::one_router::{Net, RIGHT, in_both_engines, ip, udp_to};

const NEW_MAC: &str = "02:00:00:00:00:99";

fn entry(router: &Peregrine, address: &str) -> Result<Option<Neighbor>> {
    Ok(router.ask_dataplane::<Neighbor>(&Request::Arp)?.into_iter().find(|entry| entry.address == ip(address)))
}

fn wait_mac(router: &Peregrine, mac: &str) -> Result<()> {
    RIGHT.iter().try_for_each(|address| {
        wait_eq(&format!("the MAC of {address}"), Some(mac.to_owned()), || {
            Ok(entry(router, address)?.and_then(|e| e.mac))
        })
    })
}

#[test]
fn a_new_mac_that_is_announced_is_used_without_asking() -> Result<()> {
    let net = Net::new()?;
    let router = net.start(Engine::Xdp, "neighbor-reachable-seconds = 3600")?;
    net.right.sysctl("net.ipv4.conf.eth0.arp_notify=1 net.ipv6.conf.eth0.ndisc_notify=1")?;
    net.right.ip(&format!("link set eth0 address {NEW_MAC}"))?;
    wait_mac(&router, NEW_MAC)?;
    net.wait_crossing()
}

#[test]
fn a_new_mac_that_is_not_announced_is_found_under_one_way_traffic() -> Result<()> {
    in_both_engines(|engine| {
        let net = Net::new()?;
        let router = net.start(engine, "neighbor-reachable-seconds = 1")?;
        let stream = net.stream(RIGHT)?;
        net.right.ip(&format!("link set eth0 address {NEW_MAC}"))?;
        stream.wait_flowing(20)?;
        wait_mac(&router, NEW_MAC)
    })
}

#[test]
fn a_neighbor_in_use_is_confirmed_without_loss_and_an_unused_one_goes_stale() -> Result<()> {
    in_both_engines(|engine| {
        let net = Net::new()?;
        net.right.ip("address add 10.0.2.3/24 dev eth0")?;
        let router = net.start(engine, "neighbor-reachable-seconds = 1")?;
        net.left.wait_ping("10.0.2.3")?;
        let (wire, stream) = (Wire::open(&net.right, "eth0")?, net.stream(RIGHT)?);

        let asks_for_right = |frame: &[u8]| frame[12..14] == [8, 6] && frame[21] == 1 && frame[38..42] == [10, 0, 2, 2];
        wire.expect("the neighbour in use to be asked again", |frame| asks_for_right(frame).then_some(()))?;
        wait_until("the unused one to age", || {
            Ok(entry(&router, "10.0.2.3")?.is_none_or(|entry| entry.state == NeighborState::Stale))
        })?;
        assert_eq!(stream.finish()?.lost, []);
        Ok(())
    })
}

#[test]
fn the_kernels_static_entries_override_what_was_learned_until_they_are_removed() -> Result<()> {
    let net = Net::new()?;
    let router = net.start(Engine::Xdp, "")?;
    let wire = Wire::open(&net.right, "eth0")?;
    for address in RIGHT {
        net.node.ip(&format!("neighbor replace {address} lladdr {NEW_MAC} dev eth2 nud permanent"))?;
    }
    wait_mac(&router, NEW_MAC)?;
    for address in RIGHT {
        assert_eq!(entry(&router, address)?.map(|entry| entry.state), Some(NeighborState::Static));
        Wire::sender(&net.left, "eth0")?.send(&net.frame(&udp_to(address, b"static")))?;
        let mac = wire.expect("the packet", |frame| frame.ends_with(b"static").then(|| frame[..6].to_vec()))?;
        assert_eq!(mac, [2, 0, 0, 0, 0, 0x99]);
        net.node.ip(&format!("neighbor del {address} dev eth2"))?;
    }
    net.wait_crossing()
}

#[test]
fn a_scan_of_a_subnet_neither_evicts_nor_starves_real_neighbors() -> Result<()> {
    const LIMIT: u64 = 256;
    in_both_engines(|engine| {
        let net = Net::new()?;
        // The right host holds all that is scanned, but answers only for the addresses on its link.
        net.right.ip("route add local fd00:2::5ca:0:0/96 dev lo; address add fd00:2::3/64 dev eth0")?;
        let router = net.start(engine, &format!("max-neighbors = {LIMIT}\nneighbor-reachable-seconds = 1"))?;
        let (wire, stream) = (Wire::sender(&net.left, "eth0")?, net.stream(RIGHT)?);

        let mut targets = (0u32..).map(|n| format!("fd00:2::5ca:{:x}:{:x}", n >> 16, n & 0xffff));
        let mut scan = || {
            targets.by_ref().take(200).try_for_each(|target| wire.send(&net.frame(&udp_to(&target, b""))))?;
            stream.wait_flowing(20)
        };
        (0..50).try_for_each(|_| scan())?;
        assert!(router.status()?.neighbors <= LIMIT);
        wait_until("a new neighbour to be reached during the scan", || {
            scan()?;
            Ok(net.left.ping("-W 0.2 fd00:2::3", 1)?.received() == 1)
        })?;
        assert_eq!(stream.finish()?.lost, []);
        Ok(())
    })
}
