//! Packet buffers are neither leaked nor left waiting, and an idle dataplane sleeps.

use std::net::UdpSocket;
use std::time::Duration;

use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt};
use peregrine_bench::lab::{PATIENCE, Plane, Signal, pause, wait_eq, wait_until};
use peregrine_bench::traffic::Wire;
use peregrine_bench::traffic::packet::{ETHERNET, Packet};
use peregrine_common::configuration::Engine;

use crate::one_router::{Net, RIGHT, config, in_both_engines, ip, udp_to, wait_balanced, wait_drops};

const BURST: u64 = 1500;

#[test]
fn ten_times_the_buffers_down_each_drop_path_leak_none() -> Result<()> {
    let net = Net::plain("", "mtu 1280")?;
    // The right host holds this address, but does not answer for it.
    net.right.ip("address add 10.0.2.9/32 dev lo")?;
    net.right.sysctl("net.ipv4.conf.all.arp_ignore=1")?;
    let router = net.start(
        Engine::AfXdp,
        // With self-protection, the floods would not reach the worker.
        "[protection]\nenabled = false
         [[static]]\nprefix = '241.0.0.0/8'\ntype = 'blackhole'
         [[static]]\nprefix = '242.0.0.0/8'\ntype = 'unreachable'",
    )?;
    wait_until("the routes", || Ok(router.status()?.controlplane_routes == 2))?;

    let to = |destination| net.frame(&udp_to(destination, b"data"));
    let mut bad_checksum = to(RIGHT[0]);
    bad_checksum[ETHERNET + 10] ^= 1;
    let paths = [
        ("bad-checksum", bad_checksum),
        ("malformed", to(RIGHT[0])[..ETHERNET + 24].into()),
        ("martian-source", net.frame(&Packet { source: ip("127.0.0.1"), ..udp_to(RIGHT[0], b"") })),
        ("ttl-expired", net.frame(&Packet { ttl: 1, ..udp_to(RIGHT[1], b"") })),
        ("too-big", net.frame(&udp_to(RIGHT[1], &[0; 1300]))),
        ("no-route", to("240.0.0.1")),
        ("blackhole", to("241.0.0.1")),
        ("unreachable", to("242.0.0.1")),
        ("hold-full", to("10.0.2.9")),
    ];

    let (wire, flood) = (Wire::sender(&net.left, "eth0")?, 10 * router.status()?.frames);
    let taken = || anyhow::Ok(router.port("eth1")?.queues[0].rx_packets);
    for (reason, frame) in paths {
        // Each burst fits the receive ring, and the next waits for it. The last meets a worker that is off its core.
        for left in (0..flood.div_ceil(BURST)).rev() {
            let (goal, dataplane) = (taken()? + BURST, router.process(Plane::Data)?);
            if left == 0 {
                dataplane.signal(Signal::SIGSTOP)?;
            }
            (0..BURST).try_for_each(|_| wire.send(&frame))?;
            dataplane.signal(Signal::SIGCONT)?;
            wait_until("a burst to be taken", || Ok(taken()? >= goal))?;
        }
        wait_drops(&router, "eth1", reason, if reason == "hold-full" { flood / 2 } else { flood })?;
    }
    // The rest of the last flood was held, and is dropped when the neighbour has not answered.
    wait_drops(&router, "eth1", "neighbor-failed", 1)?;
    wait_balanced(&router, "eth1")?;
    assert_eq!(net.left.ping(RIGHT[0], 3)?.received(), 3);
    Ok(())
}

#[test]
fn a_burst_leaves_whole_though_nothing_follows_and_nothing_comes_back() -> Result<()> {
    in_both_engines(|engine| {
        // Links that take no redirects, so that a worker sends in either engine.
        let net = Net::plain("", "")?;
        let router = net.start(engine, "")?;
        let (wire, sink) = (Wire::sender(&net.left, "eth0")?, net.right.enter(|| Ok(UdpSocket::bind((RIGHT[0], 9))?))?);
        setsockopt(&sink, sockopt::RcvBufForce, &(16 << 20))?;
        sink.set_read_timeout(Some(PATIENCE))?;
        let frame = net.frame(&udp_to(RIGHT[0], b"burst"));

        // With the dataplane paused while it comes in, a worker finds the whole burst at once.
        for burst in [1, 32, 33, 500] {
            let dataplane = router.process(Plane::Data)?;
            dataplane.signal(Signal::SIGSTOP)?;
            (0..burst).try_for_each(|_| wire.send(&frame))?;
            dataplane.signal(Signal::SIGCONT)?;
            (0..burst).try_for_each(|_| sink.recv(&mut []).map(drop))?;
        }

        // More than all the buffers go one way, so they must be reaped from a port that receives nothing.
        for _ in 0..2 * router.status()?.frames / 200 {
            (0..200).try_for_each(|_| wire.send(&frame))?;
            (0..200).try_for_each(|_| sink.recv(&mut []).map(drop))?;
        }
        assert!(wait_balanced(&router, "eth1")?.drops.is_empty());
        Ok(())
    })
}

#[test]
fn an_idle_dataplane_sleeps() -> Result<()> {
    let net = Net::new()?;
    let router = net.start(Engine::AfXdp, "")?;
    let dataplane = router.process(Plane::Data)?;
    // This is the process's own processor time, which other load on the machine does not add to.
    let period = Duration::from_secs(1);
    wait_until("a second at under 1% of a core", || {
        let before = dataplane.cpu_seconds()?;
        pause(period)?;
        Ok(dataplane.cpu_seconds()? - before < period.as_secs_f64() / 100.0)
    })
}

#[test]
fn an_immediate_restart_binds_its_queues_again() -> Result<()> {
    let net = Net::plain("", "")?;
    let mut router = net.node.peregrine(&config(Engine::AfXdp, &["eth1", "eth2"], ""))?;
    for signal in [Signal::SIGKILL, Signal::SIGUSR2, Signal::SIGTERM, Signal::SIGKILL] {
        router.restart(Plane::Data, signal)?;
        wait_eq("the worker", 1, || Ok(router.status()?.workers))?;
        net.wait_crossing()?;
    }
    Ok(())
}
