//! A running dataplane through changes to its settings, its FIB's limits and its devices.

use anyhow::Result;
use peregrine_bench::lab::{Plane, Signal, wait_eq, wait_until};
use peregrine_common::configuration::Engine;

use crate::one_router::{Net, RIGHT, config, in_both_engines, ip};

const PORTS: &[&str] = &["eth1", "eth2"];

#[test]
fn a_reload_changes_the_engine_and_the_workers_settings_without_a_loss() -> Result<()> {
    let net = Net::new()?;
    let router = net.start(Engine::AfXdp, "")?;
    let stream = net.stream(RIGHT)?;
    for (engine, more) in [(Engine::Xdp, ""), (Engine::AfXdp, "busy-poll = true"), (Engine::AfXdp, "cpus = [0]")] {
        router.reload(&config(engine, PORTS, more))?;
        router.wait_workers()?;
        let before = router.port("eth1")?.counters;
        wait_until("the chosen engine to forward", || {
            let now = router.port("eth1")?.counters;
            let in_xdp = now.forwarded_in_xdp - before.forwarded_in_xdp;
            Ok(if engine == Engine::Xdp { in_xdp } else { now.forwarded - before.forwarded - in_xdp } > 50)
        })?;
    }
    assert_eq!(stream.finish()?.lost, []);
    Ok(())
}

#[test]
fn workers_that_cannot_start_leave_the_earlier_ones_at_work_and_say_why() -> Result<()> {
    // Only a worker can send to these links.
    let net = Net::plain("", "")?;
    let router = net.start(Engine::Xdp, "")?;
    router.reload(&config(Engine::Xdp, PORTS, "cpus = [1023]"))?;
    router.wait_log(Plane::Data, "keep their earlier ports and settings: cannot pin a worker to CPU 1023")?;
    net.wait_crossing()
}

#[test]
fn a_port_that_visits_another_namespace_and_returns_with_its_index_forwards_again() -> Result<()> {
    in_both_engines(|engine| {
        let net = Net::new()?;
        let router = net.start(engine, "")?;
        let (away, index) = (net.lab.node("away")?, net.node.ifindex("eth2")?);
        let (there, dataplane) = (away.spawn("anchor", "sleep 600")?, router.process(Plane::Data)?);
        // Stopped, it may never see that the port was gone.
        dataplane.signal(Signal::SIGSTOP)?;
        net.node.ip(&format!("link set eth2 netns {}", there.pid()))?;
        away.ip(&format!("link set eth2 netns {}", dataplane.pid()))?;
        net.node.ip("link set eth2 up; address add 10.0.2.1/24 dev eth2; address add fd00:2::1/64 dev eth2")?;
        dataplane.signal(Signal::SIGCONT)?;
        assert_eq!(net.node.ifindex("eth2")?, index);
        net.wait_crossing()?;
        net.left.ip("address add 10.99.0.1/32 dev lo")?;
        wait_until("a worker to serve the port", || Ok(net.right.ping("10.99.0.1", 1)?.text.contains("Unreachable")))
    })
}

#[test]
fn vlan_stripping_that_is_turned_on_again_is_turned_off_again() -> Result<()> {
    let net = Net::new()?;
    let _router = net.start(Engine::Xdp, "")?;
    net.node.sh("ethtool -K eth1 rxvlan on")?;
    wait_until("stripping to be off", || Ok(net.node.sh("ethtool -k eth1")?.contains("rx-vlan-offload: off")))
}

#[test]
fn a_full_fib_says_so_takes_the_refused_routes_once_it_can_and_grows_at_a_restart_without_a_loss() -> Result<()> {
    let routes: String =
        (0..20).map(|n| format!("[[static]]\nprefix = '240.0.{n}.0/24'\nvia = '{}'\n", RIGHT[0])).collect();
    let limited = |limit: u32| config(Engine::Xdp, PORTS, &format!("max-ipv4-prefixes = {limit}\n{routes}"));
    let net = Net::new()?;
    let mut router = net.node.peregrine(&limited(15))?;
    router.wait_log(Plane::Data, "the FIB is full: it reached 15 prefixes (max-ipv4-prefixes)")?;
    assert_eq!(router.metrics(Plane::Data)?.sum("peregrine_fib_refused_routes", &[]), 5.0);

    router.reload(&limited(20))?;
    let counts = |router: &peregrine_bench::lab::Peregrine| {
        router.status().map(|status| (status.controlplane_routes, status.refused_routes, status.stale_routes))
    };
    wait_eq("the refused routes to get in", (20, 0, 0), || counts(&router))?;

    let stream = net.stream(["240.0.19.1", RIGHT[1]])?;
    router.write_config(&limited(20).replace("fib-memory-mib = 16", "fib-memory-mib = 32"))?;
    router.restart(Plane::Data, Signal::SIGUSR2)?;
    wait_eq("the routes to be renewed", (20, 0, 0), || counts(&router))?;
    assert!(router.status()?.adopted && router.status()?.fib_total_bytes > 31 << 20);
    assert_eq!(router.lookup(ip("240.0.19.1"))?.next_hops[0].address, Some(ip(RIGHT[0])));
    stream.wait_flowing(20)?;
    assert_eq!(stream.finish()?.lost, []);
    Ok(())
}
