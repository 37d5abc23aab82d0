//! What the router's own rules do to packets, in both engines.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use peregrine_bench::lab::{Plane, wait_until};

use super::*;
use crate::one_router::{in_both_engines, wait_balanced};

fn dscp_of(frame: &[u8]) -> u8 {
    if frame[12] == 8 { frame[15] >> 2 } else { frame[14] << 4 >> 2 | frame[15] >> 6 }
}

#[test]
fn marks_and_redirects_reach_the_wire_and_a_redirect_waits_for_its_next_hop() -> Result<()> {
    in_both_engines(|engine| {
        let site = Site::new(Net::new()?)?;
        let router = site.start(engine, None)?;
        announce(&router, 1, "--mark 46")?;
        announce(&router, 2, "--redirect 192.0.2.9 --mark 8")?;
        announce(&router, 3, "--discard --expire-seconds 600")?;
        wait_in_force(&router, 4)?;
        let marked = site.cross(&[probe(0, 1), probe(1, 1), probe(0, 2), probe(1, 2), probe(0, 3)])?;
        assert_eq!(Vec::from_iter(marked.iter().map(|frame| dscp_of(frame))), [46, 46, 0, 0]);
        let shown = router.cli("show flowspec")? + &router.cli("show status").unwrap_or_else(|error| error.to_string());
        ensure!(shown.matches("its next hop 192.0.2.9 has no route").count() == 3, "{shown}");
        let explained = router.cli(&format!("explain {}", RIGHT[0]))?;
        ensure!(explained.contains("mark 46") && !explained.contains(RIGHT[1]), "{explained}");
        let metrics = router.metrics(Plane::Data)?;
        assert_eq!(metrics.sum("peregrine_dataplane_flowspec_rules", &[("state", "left-out")]), 2.0);
        assert_eq!(metrics.sum("peregrine_dropped_packets_total", &[("reason", "flowspec")]), 1.0);

        let trace = site.net.node.start("trace", router.command("trace --port 3"))?;
        wait_until("a traced drop", || {
            site.crosses(3)?;
            let log = std::fs::read_to_string(site.net.node.dir().join("trace.log"))?;
            Ok(log.contains("drop flowspec by FlowSpec rule destination fd00:2::2"))
        })?;
        drop(trace);

        // The next hop is on a link, and the router has to ask for its MAC.
        site.third.ip("address add 192.0.2.9/24 dev eth0")?;
        site.net.node.ip("address add 192.0.2.1/24 dev eth3")?;
        wait_in_force(&router, 6)?;
        let third = Wire::open(&site.third, "eth0")?;
        for family in [1, 0, 1] {
            assert!(site.cross(&[probe(family, 2)])?.is_empty());
            assert_eq!(third.expect("a redirected probe", |it| it.ends_with(b"probe").then(|| dscp_of(it)))?, 8);
        }
        wait_balanced(&router, "eth1").map(drop)
    })
}

#[test]
fn a_rule_that_samples_has_its_packets_exported_whether_it_drops_them_or_not() -> Result<()> {
    in_both_engines(|engine| {
        let site = Site::new(Net::new()?)?;
        let router = site.net.start(engine, "[sflow]")?;
        announce(&router, 1, "--sample --discard")?;
        announce(&router, 2, "--sample")?;
        announce(&router, 3, "--accept")?;
        wait_in_force(&router, 6)?;
        assert_eq!([site.crosses(1)?, site.crosses(2)?, site.crosses(3)?], [[false; 2], [true; 2], [true; 2]]);
        wait_eq("the samples", 4, || Ok(router.json("show flows --rules --seconds 60")?["total"]["samples"].clone()))
    })
}

#[test]
fn rules_come_after_filter_in_and_filter_out_sees_their_marks() -> Result<()> {
    in_both_engines(|engine| {
        let site = Site::new(Net::new()?)?;
        let filters = "[dataplane.interface.eth1]\nfilter-in = 'in'\n[dataplane.interface.eth2]\nfilter-out = 'out'
            [[filter.in]]\nmatch = { protocol = 'udp', destination-port = 4 }\naction = 'drop'
            [[filter.out]]\nmatch = { dscp = 46 }\naction = 'drop'";
        let router = site.net.start(engine, filters)?;
        for (port, options) in [(1, "--mark 46"), (2, "--mark 46 --continue"), (3, "--mark 8"), (4, "--mark 8")] {
            announce(&router, port, options)?;
        }
        wait_in_force(&router, 8)?;
        let crossed = (1..=4).map(|port| site.crosses(port)).collect::<Result<Vec<_>>>()?;
        assert_eq!(crossed, [[false; 2], [false; 2], [true; 2], [false; 2]]);
        assert_eq!(Vec::from_iter(rules(&router)?.iter().map(|it| it["packets"].clone())), [1, 1, 1, 0, 1, 1, 1, 0]);
        Ok(())
    })
}

#[test]
fn transit_that_the_kernel_forwards_is_dropped_and_marked_too() -> Result<()> {
    let site = Site::new(Net::new()?)?;
    site.net.node.forward_in_kernel()?;
    let router = site.net.node.peregrine(&config(Engine::Xdp, &["eth1"], ""))?;
    site.net.wait_crossing()?;
    announce(&router, 1, "--mark 46")?;
    announce(&router, 2, "--discard")?;
    wait_in_force(&router, 4)?;
    let crossed = site.cross(&[probe(0, 1), probe(1, 1), probe(0, 2), probe(1, 2)])?;
    assert_eq!(Vec::from_iter(crossed.iter().map(|frame| dscp_of(frame))), [46, 46]);
    Ok(())
}

#[test]
fn a_rule_that_discards_everything_leaves_the_routers_sessions_and_neighbours_alone() -> Result<()> {
    let site = Site::new(Net::new()?)?;
    let router = site.start(Engine::Xdp, Some("bfd = true\nbfd-multiplier = 100"))?;
    for to in ["0.0.0.0/0", "::/0", "10.0.3.1"] {
        router.cli(&format!("flowspec announce destination {to} --discard"))?;
    }
    wait_in_force(&router, 3)?;
    let bird = site.third.bird(
        "router id 10.0.3.2; protocol bfd {}
         protocol bgp { local as 65003; neighbor 10.0.3.1 as 65000; bfd; connect delay time 1; ipv4 { import all; export all; }; }",
    )?;
    router.wait_established(1)?;
    wait_until("BFD", || Ok(bird.ctl("show bfd sessions")?.contains(" Up ")))?;
    ["10.0.3.1", "fd00:3::1", "10.0.2.1"].iter().try_for_each(|address| site.third.wait_ping(address))?;
    RIGHT.iter().try_for_each(|address| site.net.node.wait_ping(address))?;
    assert_eq!(site.third.ping(RIGHT[0], 1)?.received(), 0);
    Ok(())
}

/// The limit is measured against the sender's own clock, and only while the sender keeps the limit busy. A sender that
/// is kept off the processor for longer than the limit's burst would lower the rate through no fault of the router.
#[test]
fn a_limit_holds_to_a_tenth_over_several_queues() -> Result<()> {
    const RATE: f64 = 2000.0;
    const PAUSE: Duration = Duration::from_millis(50);
    in_both_engines(|engine| {
        let site = Site::new(Net::plain("numtxqueues 4 numrxqueues 4", "")?)?;
        let router = site.start(engine, None)?;
        announce(&router, 1, &format!("--limit-pps {RATE}"))?;
        announce(&router, 2, &format!("--limit-mbps {}", RATE * 53.0 * 8.0 / 1e6))?;
        wait_in_force(&router, 4)?;
        let right = Wire::open(&site.net.right, "eth0")?;
        let flows = |family, port| {
            (0..16).map(move |flow| Packet::udp(ip(LEFT[family]), ip(RIGHT[family]), (flow, port), b"probe"))
        };
        let frames = Vec::from_iter(flows(0, 1).chain(flows(1, 2)).map(|packet| site.net.frame(&packet)));
        let (start, sent) = (Instant::now(), std::sync::Mutex::new(Vec::new()));
        std::thread::scope(|scope| {
            let send = || {
                let left = Wire::sender(&site.net.left, "eth0")?;
                while start.elapsed() < Duration::from_secs(2) {
                    frames.iter().try_for_each(|frame| left.send(frame))?;
                    sent.lock().unwrap().push(start.elapsed());
                    std::thread::sleep(Duration::from_millis(1));
                }
                anyhow::Ok(())
            };
            [(); 4].map(|()| scope.spawn(send)).into_iter().try_for_each(|sender| sender.join().unwrap())
        })?;
        let times = sent.into_inner()?;
        let busy = PAUSE + times.windows(2).map(|pair| pair[1].saturating_sub(pair[0]).min(PAUSE)).sum::<Duration>();
        wait_balanced(&router, "eth1")?;
        let arrived = right.drain()?;
        let rates = [8, 0x86].map(|kind| {
            arrived.iter().filter(|frame| frame[12] == kind && frame.ends_with(b"probe")).count() as f64
                / busy.as_secs_f64()
        });
        let queues = router.port("eth1")?.queues.iter().filter(|queue| queue.rx_packets > 100).count();
        println!("{engine}: {rates:.0?} of {RATE} a second passed, of {} each, on {queues} queues", 16 * times.len());
        ensure!(queues > 1 && rates.iter().all(|rate| (rate / RATE - 1.0).abs() < 0.1), "{rates:?} on {queues} queues");
        Ok(())
    })
}
