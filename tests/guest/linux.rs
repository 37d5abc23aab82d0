//! Bonds and IPsec, which the build machine's kernel may lack, and virtio set-ups that get in the way of native XDP.

use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, TcpStream, UdpSocket};
use std::time::Instant;

use anyhow::{Result, ensure};
use peregrine_bench::lab::{Plane, Signal, wait_within};
use peregrine_bench::traffic::{Stream, Wire};
use serde_json::Value;

use crate::machine::{Guest, Nic};
use crate::router::{BEYOND, Router};
use crate::traffic::{self, TIMEOUT};

/// The far end of the bond, on VLAN 7.
const FAR: &str = "10.7.0.2";

/// Has the far end echo some data over each of 16 connections from host 1.
fn echo(guest: &Guest) -> Result<()> {
    let data: Vec<u8> = (0..20_000).map(|at| (at % 251) as u8).collect();
    for _ in 0..16 {
        let (mut stream, mut echoed) = (guest.host(1).enter(|| Ok(TcpStream::connect((FAR, 7))?))?, Vec::new());
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.write_all(&data).and_then(|()| stream.shutdown(Shutdown::Write))?;
        stream.read_to_end(&mut echoed)?;
        ensure!(echoed == data, "the echo differs");
    }
    Ok(())
}

/// Has one datagram of each of 32 flows echoed, and gives how many were lost.
fn lost_flows(guest: &Guest) -> Result<usize> {
    let lose = |_| {
        let socket = guest.host(1).enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
        socket.set_read_timeout(Some(TIMEOUT / 10))?;
        socket.send_to(b"flow", (FAR, 7))?;
        Ok(usize::from(socket.recv(&mut [0; 4]).is_err()))
    };
    (0..32).map(lose).sum()
}

/// How many packets the dataplane has sent out of each member.
fn sent_by_members(router: &Router) -> Result<[u64; 2]> {
    let interfaces = router.json("show interfaces")?;
    let named = |name: &str| interfaces.as_array().into_iter().flatten().find(|it| it["name"] == name).cloned();
    Ok(["p3", "p4"].map(|name| named(name).unwrap_or(Value::Null)["counters"]["tx_packets"].as_u64().unwrap_or(0)))
}

#[test]
#[ignore = "run by `make test-drivers`"]
fn a_vlan_on_a_bond_carries_tcp_and_every_flow_survives_the_loss_of_a_member() -> Result<()> {
    let member = || Nic::virtio(1).with("speed=1000,duplex=full");
    let guest = Guest::boot(
        "6.12",
        &[Nic::virtio(1), Nic::virtio(1), member().cabled_to(member()), member().cabled_to(member())],
    )?;
    let router = Router::new(&guest)?;
    // Host 2 is moved behind the far end, so that a stream from host 1 crosses the bond in one direction only.
    let sinks = Vec::from_iter((1..=16).map(|last| IpAddr::from([240, 0, 1, last])));
    guest.host(2).ip("route add local 240.0.1.0/24 dev lo")?;
    guest.sh("ip -n host4 link set eth0 down name eth1 netns host3
              ip link set p2 netns host3; ip -n host3 link set p2 up; ip -n host3 address add 10.0.2.1/24 dev p2
              ip -n host3 route add 240.0.1.0/24 via 10.0.2.2; ip netns exec host3 sysctl -qw net.ipv4.ip_forward=1
              ip netns exec host3 socat -t 60 TCP-LISTEN:7,fork,reuseaddr PIPE &>/share/tcp.log &
              ip netns exec host3 socat -T 1 UDP-RECVFROM:7,fork PIPE &>/share/udp.log &")?;
    for (mode, engine) in
        [("802.3ad lacp_rate fast", "xdp"), ("802.3ad lacp_rate fast", "af-xdp"), ("active-backup", "xdp")]
    {
        let bond = |ip: &str, members: &str, host: u8| {
            format!(
                "{ip} link add b0 type bond miimon 100 mode {mode}
                 for member in {members}; do {ip} address flush $member; {ip} link set $member down; {ip} link set $member master b0; done
                 {ip} link set b0 up; {ip} link add link b0 name v7 up type vlan id 7; {ip} address add 10.7.0.{host}/24 dev v7\n"
            )
        };
        guest.sh(&(bond("ip", "p3 p4", 1)
            + &bond("ip -n host3", "eth0 eth1", 2)
            + "ip -n host3 route replace default via 10.7.0.1; ip route add 240.0.1.0/24 via 10.7.0.2"))?;
        let dataplane = format!("[dataplane]\ninterfaces = ['p1', 'b0']\nengine = '{engine}'\nfib-memory-mib = 16");
        guest.node.write("peregrine.toml", format!("[router]\nasn = 65000\nid = '10.0.2.1'\n{dataplane}"))?;
        router.launch(Plane::Data)?;
        let lacp = mode.starts_with("802.3ad");
        wait_within(3 * TIMEOUT, "the bond to use its members", || {
            let answered = guest.host(1).ping(&format!("-W 0.5 {FAR}"), 1)?.received() > 0 && lost_flows(&guest)? == 0;
            let used = sent_by_members(&router)?.iter().filter(|&&sent| sent > 4).count();
            Ok((answered && used == if lacp { 2 } else { 1 }).then_some(()))
        })?;
        echo(&guest)?;

        let (busiest, known) = (if sent_by_members(&router)?[0] > 4 { 3 } else { 4 }, router.log(Plane::Data).len());
        let stream = Stream::start(guest.host(1), &[guest.host(2)], &sinks, 500)?;
        stream.wait_flowing_to(0, 100, TIMEOUT)?;
        let pulled = Instant::now();
        guest.set_cable(busiest, false)?;
        // A backup member can send only once the kernel has made it the active one, as with Linux's own forwarding.
        let news = if lacp { format!("p{busiest} is down") } else { "v7 is up".into() };
        router.wait_log(Plane::Data, known, &[&news])?;
        let noticed = Instant::now();
        stream.wait_flowing_to(0, 250, TIMEOUT)?;
        let outcome = stream.finish()?;
        eprintln!("{mode}, {engine}: {outcome:?}; `{news}` was logged within {:?}", noticed - pulled);
        let late: Vec<_> = outcome.lost.iter().filter(|&&sent| sent >= noticed).collect();
        ensure!(late.is_empty(), "{} packets were lost after the router knew, in mode {mode}: {outcome:?}", late.len());
        // Each end's bond looks at its members every 100 ms, and until then the far end answers into the void.
        let lost = lost_flows(&guest)?;
        ensure!(lost <= 1, "{lost} of 32 flows lost a packet in mode {mode}");
        echo(&guest)?;
        guest.set_cable(busiest, true)?;
        router.end(Plane::Data, Signal::SIGTERM)?;
        guest.sh("ip link del b0; ip -n host3 link del b0")?;
    }
    Ok(())
}

#[test]
#[ignore = "run by `make test-drivers`"]
fn transit_under_a_real_ipsec_association_leaves_encrypted_also_while_the_dataplane_is_dead() -> Result<()> {
    let guest = Guest::boot("6.12", &[Nic::virtio(1), Nic::virtio(1)])?;
    let (router, tunnel) = (Router::new(&guest)?, "src 10.0.2.1 dst 10.0.2.2 proto esp");
    guest.sh(&format!(
        "echo 1 >/proc/sys/net/ipv4/ip_forward; ip route add 240.0.0.0/8 via 10.0.2.2
         ip xfrm state add {tunnel} spi 0x1234 mode tunnel aead 'rfc4106(gcm(aes))' 0x{} 128
         ip xfrm policy add src 10.0.1.0/24 dst 240.0.0.0/24 proto udp dir out tmpl {tunnel} mode tunnel",
        "5a".repeat(20)
    ))?;
    router.start("engine = 'af-xdp'")?;
    let (capture, sender) =
        (Wire::open(guest.host(2), "eth0")?, guest.host(1).enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?);
    let check = || {
        (0..20).try_for_each(|_| sender.send_to(b"secret", (BEYOND[0], 9)).map(drop))?;
        let mut frames = Vec::new();
        wait_within(TIMEOUT, "20 packets of ESP", || {
            frames.extend(capture.drain()?);
            Ok((frames.iter().filter(|frame| frame[12..14] == [8, 0] && frame[23] == 50).count() == 20).then_some(()))
        })?;
        ensure!(!frames.iter().any(|frame| frame.windows(6).any(|bytes| bytes == b"secret")), "there was cleartext");
        Ok(())
    };
    check()?;
    router.end(Plane::Data, Signal::SIGKILL)?;
    check()
}

#[test]
#[ignore = "run by `make test-drivers`"]
fn virtio_that_cannot_run_xdp_natively_falls_back_says_why_and_carries_tcp() -> Result<()> {
    let nics = ["ctrl_guest_offloads=off", "mrg_rxbuf=off"].map(|option| Nic::virtio(1).with(option));
    let guest = Guest::boot("6.12", &nics)?;
    let router = Router::new(&guest)?;
    router.start("")?;
    let log = router.log(Plane::Data);
    ensure!(log.contains("set ctrl_guest_offloads=on") && log.contains("set mrg_rxbuf=on"), "{log}");
    // Generic mode has the kernel try to turn the hypervisor's merging off, and warn that it cannot.
    let warning = format!("{:?}", guest.ensure_kernel_is_quiet());
    ensure!(warning.contains("failed to disable GRO_HW"), "{warning}");
    traffic::check(&guest, 1500)?;
    let interfaces = router.json("show interfaces")?.to_string();
    ensure!(!interfaces.contains("too-big"), "{interfaces}");
    router.stop()
}
