//! Macvlans on a port, and two routers that share a virtual address by keepalived or FRR.

use std::fs::File;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use anyhow::Result;
use peregrine_bench::lab::{Frr, Node, Peregrine, Process, wait_eq, wait_until};
use peregrine_bench::table::hold_blocks;
use peregrine_common::configuration::Engine;

use crate::host::wait_problem;
use crate::offloads::transfer;
use crate::one_router::{Net, config, in_both_engines};

/// Addresses that the routers reach only by BGP.
const BEYOND: [&str; 2] = ["240.0.0.1", "3fff::1"];

fn keepalived(node: &Node, priority: u8) -> Result<Process> {
    let instance = |id: u8, address: &str| {
        format!(
            "vrrp_instance v{id} {{\ninterface eth1\nvirtual_router_id {id}\npriority {priority}\nadvert_int 0.5\nuse_vmac
             virtual_ipaddress {{\n{address}\n}}\n}}\n"
        )
    };
    let text =
        format!("global_defs {{\nvrrp_version 3\n}}\n{}{}", instance(4, "10.0.1.1/24"), instance(6, "fe80::1/64"));
    let (file, dir) = (node.write("keepalived.conf", text)?, node.dir().display());
    node.spawn(
        "keepalived",
        &format!("keepalived -n -l -P -f {} -p {dir}/parent.pid -r {dir}/vrrp.pid", file.display()),
    )
}

/// FRR leaves it to the operator to make the macvlans, and takes a backup's carrier away.
fn frr(node: &Node, priority: u8) -> Result<Frr> {
    let mut config = "interface eth1\n".to_owned();
    for (id, kind, family, address) in [(4, 1, "ip", "10.0.1.1/24"), (6, 2, "ipv6", "fd00:1::1/64")] {
        node.ip(&format!(
            "link add vrrp{id} link eth1 address 00:00:5e:00:0{kind}:0{id} type macvlan mode bridge
             link set vrrp{id} addrgenmode random; address add {address} dev vrrp{id} metric 1024; link set vrrp{id} up"
        ))?;
        let address = address.split('/').next().unwrap_or_default();
        let settings = [
            "version 3",
            &format!("priority {priority}"),
            "advertisement-interval 500",
            &format!("{family} {address}"),
        ];
        config.extend(settings.map(|setting| format!("vrrp {id} {setting}\n")));
    }
    node.frr(&config)
}

fn virtual_macs(router: &Peregrine) -> Result<usize> {
    Ok(router.cli("show interfaces --json")?.matches("00:00:5e:00:0").count())
}

#[test]
fn transit_to_a_virtual_mac_is_forwarded_in_xdp_by_the_master_and_survives_its_death() -> Result<()> {
    fail_over(keepalived, "fe80::1")
}

#[test]
fn transit_follows_the_master_with_frr_too() -> Result<()> {
    fail_over(frr, "fd00:1::1")
}

/// `start` runs VRRP on a router with a priority, for 10.0.1.1 and `ipv6_gateway`.
fn fail_over<T>(start: fn(&Node, u8) -> Result<T>, ipv6_gateway: &str) -> Result<()> {
    let lab = crate::lab()?;
    let [host, switch, first, second, upstream] = lab.nodes(["host", "switch", "first", "second", "upstream"])?;
    switch.ip("link add br0 up type bridge mcast_snooping 0")?;
    lab.link(&host, "eth0 10.0.1.9/24 fd00:1::9/64", &switch, "p1")?;
    host.ip(&format!("route add default via 10.0.1.1; route add ::/0 via {ipv6_gateway} dev eth0"))?;
    hold_blocks(&upstream)?;
    let mut bird = "router id 10.0.2.2; protocol static { ipv4; route 240.0.0.0/4 blackhole; }
                    protocol static { ipv6; route 3fff::/20 blackhole; }"
        .to_owned();
    let mut routers = Vec::new();
    for (n, node) in [(2, &first), (3, &second)] {
        lab.link(node, &format!("eth1 10.0.1.{n}/24 fd00:1::{n}/64"), &switch, &format!("p{n}"))?;
        lab.link(
            node,
            &format!("eth2 10.0.{n}.1/24 fd00:{n}::1/64"),
            &upstream,
            &format!("eth{n} 10.0.{n}.2/24 fd00:{n}::2/64"),
        )?;
        node.sysctl("net.ipv4.conf.all.arp_ignore=1")?;
        upstream.take_redirects(&format!("eth{n}"))?;
        bird += &format!(
            "protocol bgp {{ local as 64500; neighbor 10.0.{n}.1 as 65000; passive; ipv4 {{ import none; export all; }};
             ipv6 {{ import none; export all; next hop address fd00:{n}::2; }}; }}"
        );
        let more = format!(
            "[dataplane.interface.eth1]\nreverse-path = 'strict'
             [[neighbor]]\naddress = '10.0.{n}.2'\nasn = 64500\nfamilies = ['ipv4', 'ipv6']
             import = 'all'\nexport = 'none'\nconnect-retry-seconds = 1"
        );
        routers.push(node.peregrine(&config(Engine::Xdp, &["eth1", "eth2"], &more))?);
    }
    switch.ip("link set p1 master br0; link set p2 master br0; link set p3 master br0")?;
    let (_bird, _master, _backup) = (upstream.bird(&bird)?, start(&first, 200)?, start(&second, 100)?);

    // A port is not bound twice: a child that another test is starting may still hold the earlier socket.
    let wait_forwarded_by = |router: &Peregrine| {
        BEYOND.iter().try_for_each(|&address| {
            let receiver = upstream.enter(|| Ok(UdpSocket::bind("[::]:0")?))?;
            let sender = host.enter(|| Ok(UdpSocket::bind("[::]:0")?))?;
            receiver.set_nonblocking(true)?;
            let before = router.port("eth1")?.counters.forwarded_in_xdp;
            wait_until(&format!("packets to reach {address}"), || {
                sender.send_to(b"", (address, receiver.local_addr()?.port()))?;
                Ok(receiver.recv(&mut []).is_ok() && router.port("eth1")?.counters.forwarded_in_xdp >= before + 5)
            })
        })
    };
    wait_eq("the election", [2, 0], || Ok([virtual_macs(&routers[0])?, virtual_macs(&routers[1])?]))?;
    wait_forwarded_by(&routers[0])?;
    switch.ip("link set p2 down")?;
    wait_forwarded_by(&routers[1])
}

#[test]
fn a_network_on_a_macvlan_of_a_port_is_routed_with_no_further_configuration() -> Result<()> {
    in_both_engines(|engine| {
        let net = Net::new()?;
        net.node.ip("address flush dev eth2 scope global; link add link eth2 name mac2 up type macvlan mode bridge
             address add 10.0.2.1/24 dev mac2; address add fd00:2::1/64 dev mac2 nodad")?;
        net.node.sysctl("net.ipv4.conf.all.arp_ignore=1")?;
        let router = net.start(engine, "")?;
        transfer(&net)?;
        assert_eq!(router.port("mac2")?.parent.as_deref(), Some("eth2"));
        assert!(router.port("eth2")?.counters.forwarded > 0);
        Ok(())
    })
}

#[test]
fn transit_reaches_a_container_that_comes_to_share_the_parent_of_a_macvlan() -> Result<()> {
    let net = Net::new()?;
    let [container] = net.lab.nodes(["container"])?;
    net.node.ip("link add link eth2 name shim up type macvlan mode bridge; address add 10.0.3.1/24 dev shim")?;
    let filter = "interface.shim.filter-in = 'f'\n[filter]\nf = [{ match.port = 1, action = 'drop' }]";
    let router = net.start(Engine::Xdp, filter)?;
    router.port("shim")?;

    let namespace = container.enter(|| Ok(File::open("/proc/thread-self/ns/net")?))?;
    let namespace = format!("/proc/{}/fd/{}", std::process::id(), namespace.as_raw_fd());
    net.node.ip(&format!("link add link eth2 name eth0 netns {namespace} type macvlan mode bridge"))?;
    container.ip("link set eth0 up; address add 10.0.3.2/24 dev eth0; route add default via 10.0.3.1")?;
    net.node.sh(wait_problem(&router, "tunnel-transit", "shim")?["fix"].as_str().unwrap_or("false"))?;
    net.left.wait_ping("10.0.3.2")?;
    wait_problem(&router, "filter-not-applied", "shim")?;

    container.ip("link del eth0")?;
    wait_until("the macvlan to be the dataplane's again", || router.port("shim").map(|_| true))
}
