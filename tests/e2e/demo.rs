//! The demo's network: BGP builds the routes, and the dataplane alone forwards by them.

use std::fs;
use std::path::Path;

use anyhow::Result;
use peregrine_bench::demo::chain::Chain;
use peregrine_bench::lab::{Node, Peregrine, Signal, output, wait_until};
use peregrine_common::configuration::Engine;

use crate::lab;
use crate::one_router::in_both_engines;

const HOST1: [&str; 2] = ["192.168.1.2", "2001:db8:1::2"];
const HOST2: [&str; 2] = ["192.168.5.2", "2001:db8:5::2"];

fn start(chain: &Chain, index: usize, engine: Engine) -> Result<Peregrine> {
    let config = Chain::config(index, engine).replace("[dataplane]", "[dataplane]\nfib-memory-mib = 16");
    chain.routers[index].peregrine(&config)
}

/// Waits for the routes without sending a packet, so that no host's neighbour is known yet.
fn wait_routes(router: &Peregrine) -> Result<()> {
    router.wait_workers()?;
    wait_until("routes to both hosts", || {
        HOST1
            .iter()
            .chain(&HOST2)
            .try_fold(true, |all, host| Ok(all && !router.lookup(host.parse()?)?.next_hops.is_empty()))
    })
}

fn assert_no_ping_is_lost(host: &Node, targets: [&str; 2]) -> Result<()> {
    for target in targets {
        let ping = host.ping(target, 5)?;
        assert_eq!(ping.ttls, [60; 5], "{}", ping.text);
    }
    Ok(())
}

#[test]
fn hosts_reach_each_other_from_empty_caches_until_a_route_is_withdrawn() -> Result<()> {
    in_both_engines(|engine| {
        let chain = Chain::new(&lab()?)?;
        let routers = (0..4).map(|index| start(&chain, index, engine)).collect::<Result<Vec<_>>>()?;
        routers.iter().try_for_each(wait_routes)?;
        for node in &chain.routers {
            assert_eq!(node.sh("cd /proc/sys/net; cat ipv4/ip_forward ipv6/conf/all/forwarding")?, "0\n0\n");
        }
        for (host, router, addresses) in [(&chain.hosts[0], &routers[0], HOST1), (&chain.hosts[1], &routers[3], HOST2)]
        {
            assert_eq!(host.ip("neighbor show nud reachable nud stale")?, "");
            let cache = router.cli("show arp")?;
            assert!(addresses.iter().all(|address| !cache.contains(address)), "{cache}");
        }

        assert_no_ping_is_lost(&chain.hosts[0], HOST2)?;
        assert_no_ping_is_lost(&chain.hosts[1], HOST1)?;
        if engine == Engine::AfXdp {
            let counters = routers[1].port("west")?.counters;
            assert_eq!((counters.forwarded, counters.forwarded_in_xdp), (20, 0));
        }

        for (prefix, host) in ["192.168.5.0/24", "2001:db8:5::/64"].into_iter().zip(HOST2) {
            routers[3].cli(&format!("withdraw {prefix}"))?;
            routers[0].wait_fib(host, "")?;
            let ping = chain.hosts[0].ping(host, 1)?;
            assert!(ping.received() == 0 && ping.text.to_lowercase().contains("unreachable"), "{}", ping.text);
        }
        Ok(())
    })
}

#[test]
fn bird_and_frr_can_be_the_outer_routers() -> Result<()> {
    let chain = Chain::new(&lab()?)?;
    let [r1, .., r2] = &chain.routers;
    r1.forward_in_kernel()?;
    r2.forward_in_kernel()?;
    let inner = [start(&chain, 1, Engine::AfXdp)?, start(&chain, 2, Engine::AfXdp)?];
    let bird = r1.bird(
        "router id 10.0.0.1;
         protocol direct { interface \"west\"; ipv4; ipv6; }
         protocol kernel { ipv4 { export where source = RTS_BGP; }; }
         protocol kernel { ipv6 { export where source = RTS_BGP; }; }
         protocol bgp { local as 100; neighbor 192.168.2.2 as 200; connect delay time 0;
                        ipv4 { import all; export all; }; ipv6 { import all; export all; }; }",
    )?;
    let _frr = r2.frr(
        "router bgp 300
          bgp router-id 10.0.0.4
          no bgp ebgp-requires-policy
          neighbor 192.168.4.1 remote-as 200
          address-family ipv4 unicast
           network 192.168.5.0/24
          address-family ipv6 unicast
           network 2001:db8:5::/64
           neighbor 192.168.4.1 activate",
    )?;

    inner.iter().try_for_each(wait_routes)?;
    assert_eq!(bird.wait_route("192.168.5.0/24")?.bgp("as_path"), Some("200 300"));
    for (node, targets) in [(r1, HOST2), (r2, HOST1)] {
        for target in targets {
            wait_until("the kernel's route", || node.ip(&format!("route get {target}")).map(|_| true))?;
        }
    }
    assert_no_ping_is_lost(&chain.hosts[0], HOST2)?;
    assert_no_ping_is_lost(&chain.hosts[1], HOST1)
}

#[test]
fn the_binary_alone_runs_the_demo_and_leaves_nothing() -> Result<()> {
    let user = lab()?.node("user")?;
    let (program, temporary) = (user.install(user.program(), "peregrine")?, user.dir().join("t"));
    fs::create_dir(&temporary)?;

    let text = output(user.command(&program).args(["lab", "--demo"]).current_dir("/").env("TMPDIR", &temporary))?;
    assert_eq!(text.matches("Established").count(), 6, "{text}");
    assert_eq!(text.matches("5 received, TTL 60").count(), 2, "{text}");
    assert!(text.contains("192.168.5.0/24") && text.contains("192.168.3.2"), "{text}");
    assert_eq!(fs::read_dir(&temporary)?.count(), 0);
    Ok(())
}

#[test]
fn a_lab_can_be_explored_until_ctrl_c_removes_it() -> Result<()> {
    let user = lab()?.node("user")?;
    user.sh("mount -t tmpfs none /run")?;
    let mut command = user.command(user.program());
    command.args(["lab", "--engine", "xdp"]);
    let running = user.start("lab", command)?;
    running.wait_log("The lab is up")?;

    assert!(user.sh("ip netns exec peregrine-host1 ping -c 1 192.168.5.2")?.contains("ttl=60"));
    let log = running.log();
    let config = log.split_whitespace().find(|word| word.ends_with("/a/peregrine.toml")).expect("a's file is named");
    assert!(user.sh(&format!("{} show neighbors -c {config}", user.program().display()))?.contains("Established"));
    let pids = user.sh("ip netns pids peregrine-a")?;
    assert_eq!(pids.lines().count(), 2);

    assert!(running.stop(Signal::SIGINT)?.success());
    assert_eq!(user.sh("ip netns list")?, "");
    assert!(!Path::new(config).exists() && pids.lines().all(|pid| !Path::new("/proc").join(pid).exists()));
    Ok(())
}

#[test]
fn fastnetmon_sees_a_flood_by_sflow_and_the_upstream_filters_or_blackholes_it() -> Result<()> {
    let user = lab()?.node("user")?;
    let text = output(user.command(user.program()).args(["lab", "--demo", "--network", "flood", "--engine", "xdp"]))?;
    // The lab itself fails if any of a flood's last packets gets past the upstream.
    for line in [
        "peregrine flowspec announce destination 203.0.113.2 protocol udp --discard",
        "203.0.113.2 still answers pings",
        "peregrine announce 203.0.113.3/32 --community blackhole",
        "203.0.113.3 answers nothing now",
    ] {
        assert!(text.contains(line), "{line:?} is not in:\n{text}");
    }
    Ok(())
}
