//! Filters on a running router.

mod nftables;

use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use peregrine_bench::lab::{Peregrine, Plane, Signal, wait_eq, wait_until};
use peregrine_bench::traffic::Wire;
use peregrine_bench::traffic::packet::Packet;
use peregrine_common::configuration::Engine;
use serde_json::Value;

use crate::networks::registry::{Object, Registry, SETTINGS};
use crate::one_router::{LEFT, Net, RIGHT, config, in_both_engines, ip, udp_to, wait_balanced};

const PORTS: [&str; 2] = ["eth1", "eth2"];

fn to_port(destination: &str, port: u16, data: &[u8]) -> Packet {
    Packet::udp(udp_to(destination, b"").source, ip(destination), (4000, port), data)
}

/// Whether a packet to a port of the right host gets there. A second one shows that the first has had its time.
fn crosses(net: &Net, family: usize, port: u16) -> Result<bool> {
    let (left, right, mut crossed) = (Wire::sender(&net.left, "eth0")?, Wire::open(&net.right, "eth0")?, false);
    left.send(&net.frame(&to_port(RIGHT[family], port, b"probe")))?;
    left.send(&net.frame(&to_port(RIGHT[family], 9, b"marker")))?;
    right.expect("the marker", |frame| {
        crossed |= frame.ends_with(b"probe");
        frame.ends_with(b"marker").then_some(())
    })?;
    Ok(crossed)
}

fn rule(router: &Peregrine, name: &str) -> Result<Value> {
    let rules = router.json("show filters")?;
    rules.as_array().and_then(|rules| rules.iter().find(|rule| rule["name"] == name)).cloned().context("no such rule")
}

fn problem_kinds(router: &Peregrine) -> Result<Vec<String>> {
    let status = router.json("show status")?;
    let kinds = status["problems"].as_array().into_iter().flatten().filter_map(|problem| problem["kind"].as_str());
    Ok(kinds.filter(|kind| kind.starts_with("filter")).map(str::to_owned).collect())
}

const EDGE: &str = "interface = { eth1.filter-in = 'edge', eth2.filter-out = 'upstream' }
    [filter]
    edge = [{ name = 'no-ntp', match = { protocol = 'udp', destination-port = 123 }, action = 'drop' },
            { name = 'no-tftp', match = { destination-port = 69 }, action = 'reject' }]
    upstream = [{ name = 'no-ssdp', match = { port = 1900 }, action = 'reject' }]\n";

#[test]
fn filters_guard_transit_and_the_host_show_what_they_did_and_outlive_the_processes() -> Result<()> {
    in_both_engines(|engine| {
        let net = Net::new()?;
        let mut router = net.start(engine, EDGE)?;
        let (left, own) = (Wire::open(&net.left, "eth0")?, ["10.0.1.1", "fd00:1::1"]);
        let [ntp, other] = [123, 124].map(|port| net.node.enter(|| Ok(UdpSocket::bind(("::", port))?)));
        let (ntp, other) = (ntp?, other?);
        other.set_read_timeout(Some(peregrine_bench::lab::PATIENCE))?;
        ntp.set_nonblocking(true)?;
        for family in 0..2 {
            assert_eq!(
                [123, 69, 1900, 124].map(|port| crosses(&net, family, port).ok()),
                [false, false, false, true].map(Some)
            );
            [123, 124].into_iter().try_for_each(|port| left.send(&net.frame(&to_port(own[family], port, b"host"))))?;
            assert!(other.recv(&mut [0; 9]).is_ok() && ntp.recv(&mut [0; 9]).is_err(), "the host's own traffic");
            for (destination, port) in [(RIGHT[family], 69), (RIGHT[family], 1900), (own[family], 69)] {
                left.send(&net.frame(&to_port(destination, port, b"rejected")))?;
                let error =
                    left.expect("an ICMP error", |frame| frame.ends_with(b"rejected").then(|| frame.to_vec()))?;
                assert_eq!(error[[34, 54][family]..][..2], [[3, 13], [1, 1]][family], "administratively prohibited");
            }
        }
        let drops = wait_balanced(&router, "eth1")?.drops;
        assert_eq!((drops.get("filter"), drops.get("filter-reject")), (Some(&4), Some(&10)));
        assert_eq!([&rule(&router, "no-ntp")?["packets"], &rule(&router, "no-ssdp")?["packets"]], [4, 4]);
        let labels = [("filter", "edge"), ("rule", "no-tftp"), ("action", "reject")];
        assert_eq!(router.metrics(Plane::Data)?.sum("peregrine_filter_packets_total", &labels), 6.0);
        assert!(router.cli("show filters")?.contains("protocol udp destination-port 123"));
        let explained = router.cli("explain 10.0.2.2 --protocol udp --source-port 9 --destination-port 123")?;
        assert!(explained.contains("All packets") && explained.contains("drop by rule 1 no-ntp"), "{explained}");
        assert!(router.cli("explain 10.0.2.2")?.contains("reject by rule 1 no-ssdp"));
        let trace = net.node.start("trace", router.command("trace --verdict drop -n 1"))?;
        wait_until("the trace", || {
            Ok(!crosses(&net, 0, 123)? && trace.log().contains("drop filter by filter edge rule 1 (no-ntp)"))
        })?;

        let counted = rule(&router, "no-ntp")?["packets"].as_u64().context("a count")?;
        router.stop(Plane::Control, Signal::SIGKILL)?;
        router.stop(Plane::Data, Signal::SIGKILL)?;
        assert_eq!([123, 69, 1900, 124].map(|port| crosses(&net, 1, port).ok()), [false, false, false, true].map(Some));
        router.launch(Plane::Data)?;
        let mut probes = 1;
        wait_until("the dataplane to start", || {
            for _ in 0..20 {
                left.send(&net.frame(&to_port(RIGHT[0], 123, b"restarting")))?;
                probes += 1;
            }
            Ok(router.status().is_ok())
        })?;
        wait_eq("each probe to be counted", Some(counted + probes), || Ok(rule(&router, "no-ntp")?["packets"].as_u64()))
    })
}

#[test]
fn a_reload_swaps_filters_with_no_gap_and_one_that_is_not_confirmed_is_rolled_back() -> Result<()> {
    let net = Net::new()?;
    let set = Vec::from_iter((0..5000u32).map(|at| format!("240.{}.{}.7/32", at / 250, at % 250)));
    net.node.write("blocked.txt", set.join("\n"))?;
    net.node.ip("route add 240.0.0.0/4 via 10.0.2.2")?;
    // Each file drops the same traffic, by other means.
    let files = [
        "interface.eth1.filter-in = 'a'\n[filter]\na = [{ match.destination = '240.3.9.7', action = 'drop' }]",
        "interface.eth2.filter-out = 'b'\n[prefix-set.blocked]\nfile = 'blocked.txt'\n[filter]
         b = [{ match.port = 1, action = 'accept' }, { match.destination-set = 'blocked', action = 'drop' }]",
    ];
    let router = net.start(Engine::Xdp, files[0])?;
    let blocked = peregrine_bench::traffic::Stream::start(&net.left, &[&net.right], &[ip("240.3.9.7")], 5000)?;
    let allowed = net.stream(["240.3.9.8", RIGHT[1]])?;
    for round in 1..=4 {
        router.reload(&config(Engine::Xdp, &PORTS, files[round % 2]))?;
    }
    let (allowed, blocked) = (allowed.finish()?, blocked.finish()?);
    assert!(allowed.lost.is_empty() && blocked.received == [0] && blocked.sent > 100, "{allowed:?} and {blocked:?}");

    router.write_config(&config(Engine::Xdp, &PORTS, EDGE))?;
    let foreseen = router.cli("reload --dry-run")?;
    assert!(foreseen.contains("filter-in of eth1 changes from a to edge") && crosses(&net, 0, 123)?, "{foreseen}");
    router.cli("reload --confirm-seconds 600")?;
    assert!(!crosses(&net, 0, 123)?, "the filters are on trial");
    router.cli("reload --confirm-seconds 1")?;
    wait_until("the rollback", || crosses(&net, 0, 123))?;
    assert_eq!(router.json("show filters")?[0]["filter"], "a");
    router.cli("reload --confirm-seconds 600")?;
    router.cli("confirm")?;
    router.write_config(&config(Engine::Xdp, &PORTS, files[0]))?;
    router.cli("reload --confirm-seconds 1")?;
    wait_until("the confirmed filters to come back", || Ok(!crosses(&net, 0, 123)?))?;

    router.write_config(&config(Engine::Xdp, &["eth2"], ""))?;
    let said = router.cli("reload --confirm-seconds 600")?;
    assert!(said.contains("replaced on confirmation") && !crosses(&net, 0, 123)?, "eth1 still forwards: {said}");
    Ok(())
}

#[test]
fn a_set_of_half_a_million_hosts_is_matched_and_a_restart_makes_room_for_what_a_reload_cannot() -> Result<()> {
    let net = Net::new()?;
    let write_set = |count: u32| {
        let hosts = (0..count)
            .map(|at| format!("{}/32\n", Ipv4Addr::from_bits(15 << 28 | at.wrapping_mul(2_654_435_761) >> 5)));
        net.node.write("blocked.txt", hosts.collect::<String>())
    };
    net.node.ip("route add 240.0.0.0/4 via 10.0.2.2")?;
    let file = "rule-memory-mib = 16\ninterface.eth1.filter-in = 'f'\n[prefix-set.blocked]\nfile = 'blocked.txt'
        [filter]\nf = [{ name = 'blocked', match.destination-set = 'blocked', action = 'drop' }]";
    write_set(1)?;
    let mut router = net.start(Engine::Xdp, file)?;
    write_set(500_000)?;
    let refusal = router.cli("reload").expect_err("the set needs more than 16 MiB");
    assert!(format!("{refusal:#}").contains("restart"), "{refusal:#}");
    router.stop(Plane::Data, Signal::SIGKILL)?;
    router.launch(Plane::Data)?;
    router.wait_workers()?;
    let left = Wire::sender(&net.left, "eth0")?;
    for at in (0..600_000u32).step_by(6000) {
        let host = Ipv4Addr::from_bits(15 << 28 | at.wrapping_mul(2_654_435_761) >> 5);
        left.send(&net.frame(&to_port(&host.to_string(), 9, b"")))?;
    }
    wait_balanced(&router, "eth1")?;
    wait_eq("the listed hosts to be counted", Some(84), || Ok(rule(&router, "blocked")?["packets"].as_u64()))
}

#[test]
fn an_irr_refresh_reaches_the_filters_in_force_after_a_rollback_too() -> Result<()> {
    let net = Net::new()?;
    let registry = Registry::start(&net.node)?;
    let register = |prefixes: &[&str]| {
        let prefixes = prefixes.iter().map(|it| it.to_string()).collect();
        registry.set("AS-CUSTOMER", Object { asns: vec![1], prefixes, fault: None });
    };
    let file = format!(
        "interface.eth1.filter-in = 'f'\n{SETTINGS}\n[filter]
         f = [{{ match.source-set = 'irr:AS-CUSTOMER', action = 'accept' }}, {{ match.port = 123, action = 'drop' }}]"
    );
    let router = net.start(Engine::Xdp, &file)?;
    register(&["20.0.0.0/16"]);
    router.cli("irr refresh")?;
    router.write_config(&config(Engine::Xdp, &PORTS, ""))?;
    router.cli("reload --confirm-seconds 1")?;
    wait_until("the rollback", || Ok(!crosses(&net, 0, 123)?))?;
    router.write_config(&config(Engine::Xdp, &PORTS, &file))?;
    register(&["20.0.0.0/16", "10.0.1.0/24"]);
    router.cli("irr refresh")?;
    wait_until("the new prefix to pass", || crosses(&net, 0, 123))
}

#[test]
fn a_limit_holds_for_the_whole_router_over_several_queues() -> Result<()> {
    in_both_engines(|engine| {
        let queues = "numrxqueues 4 numtxqueues 4";
        let net = Net::plain(queues, queues)?;
        net.right.take_redirects("eth0")?;
        let filters = "cpus = [0, 1]\ninterface = { eth1.filter-in = 'in', eth2.filter-out = 'out' }\n[filter]
            in = [{ name = 'packets', match.port = 1, action = 'limit', limit-pps = 500, limit-burst-ms = 500 }]
            out = [{ name = 'bytes', match.port = 2, action = 'limit', limit-mbps = 0.4, limit-burst-ms = 500 }]";
        let router = net.start(engine, filters)?;
        let right = Wire::open(&net.right, "eth0")?;
        // A packet socket sends by the queue of its CPU. Each limit is 500 of these packets a second.
        let offer = |cpu: usize| {
            let mut cpus = nix::sched::CpuSet::new();
            cpus.set(cpu).and_then(|()| nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &cpus))?;
            let (left, start) = (Wire::sender(&net.left, "eth0")?, Instant::now());
            while start.elapsed() < Duration::from_millis(1500) {
                for source_port in 4000..4020 {
                    let ports = (source_port, 1 + source_port % 2);
                    left.send(&net.frame(&Packet::udp(ip(LEFT[0]), ip(RIGHT[0]), ports, &[7; 72])))?;
                }
                std::thread::sleep(Duration::from_millis(2));
            }
            anyhow::Ok(())
        };
        let start = Instant::now();
        std::thread::scope(|scope| {
            [0, 1]
                .map(|cpu| scope.spawn(move || offer(cpu)))
                .into_iter()
                .try_for_each(|it| it.join().expect("a sender"))
        })?;
        let allowed = 500.0 * (start.elapsed().as_secs_f64() + 0.5);
        wait_balanced(&router, "eth1")?;
        let frames = right.drain()?;
        for (name, port) in [("packets", 1), ("bytes", 2)] {
            let arrived = frames.iter().filter(|frame| frame.len() == 114 && frame[36..38] == [0, port]).count();
            let rule = rule(&router, name)?;
            println!("{arrived} of {} packets passed a limit of {allowed:.0}", rule["packets"]);
            assert!(
                (arrived as f64 / allowed - 1.0).abs() < 0.1,
                "{arrived} arrived, and {allowed} were allowed: {rule}"
            );
        }
        Ok(())
    })
}

#[test]
fn what_a_kernel_rule_matches_is_masqueraded_or_tracked_by_linux_in_both_directions() -> Result<()> {
    in_both_engines(|engine| {
        let net = Net::new()?;
        let filters =
            "interface = { eth1.filter-in = 'nat', eth2.filter-out = 'track', lo.filter-in = 'nat' }\n[filter]
            nat = [{ match = { protocol = 'udp', destination-port = 53 }, action = 'kernel' }]
            track = [{ match = { protocol = 'udp', destination-port = 54 }, action = 'kernel' }]";
        let router = net.start(engine, filters)?;
        let (lost, not_applied) = ("filter-kernel-not-forwarded".to_owned(), "filter-not-applied".to_owned());
        wait_until("the kernel's forwarding to be missed", || Ok(problem_kinds(&router)?.contains(&lost)))?;
        net.node.forward_in_kernel()?;
        wait_eq("that problem to end", vec![not_applied], || problem_kinds(&router))?;
        net.node.sh("nft 'add table inet t
            add chain inet t nat { type nat hook postrouting priority 100; }
            add rule inet t nat udp dport 53 masquerade
            add chain inet t transit { type filter hook forward priority 0; }
            add rule inet t transit udp sport 54 ct state established counter'")?;
        for (family, port) in [(0, 53), (1, 53), (0, 54), (1, 54)] {
            let server = net.right.enter(|| Ok(UdpSocket::bind((RIGHT[family], port))?))?;
            let client = net.left.enter(|| Ok(UdpSocket::bind((LEFT[family], 0))?))?;
            [&server, &client]
                .into_iter()
                .try_for_each(|it| it.set_read_timeout(Some(peregrine_bench::lab::PATIENCE)))?;
            // Both are fragmented, and the kernel passes on nothing unless it has every fragment.
            client.send_to(&[1; 4000], (RIGHT[family], port))?;
            let (length, from) = server.recv_from(&mut [0; 5000])?;
            server.send_to(&[2; 3000], from)?;
            let seen_as = if port == 53 { ["10.0.2.1", "fd00:2::1"] } else { LEFT };
            assert_eq!((length, from.ip(), client.recv(&mut [0; 5000])?), (4000, ip(seen_as[family]), 3000));
        }
        assert!(net.node.sh("nft list chain inet t transit")?.contains("packets 2 "), "Linux has seen both replies");
        let before = router.port("eth1")?.counters.forwarded;
        assert!(crosses(&net, 0, 55)?);
        wait_eq("other traffic to stay ours", before + 2, || Ok(router.port("eth1")?.counters.forwarded))
    })
}
