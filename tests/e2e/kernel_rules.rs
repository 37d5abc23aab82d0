//! Transit that an IPsec policy or an `ip rule` selects is the kernel's, and the rest stays Peregrine's.

use anyhow::Result;
use peregrine_bench::lab::{Peregrine, Plane, Signal, wait_eq, wait_until};
use peregrine_bench::traffic::Wire;
use peregrine_common::configuration::Engine;

use crate::one_router::{Net, RIGHT, in_both_engines, udp_to};

/// Whether a packet to `destination` reaches the right host's wire in the clear. A second one, which nothing selects,
/// shows that the first has had its time.
fn crosses_in_the_clear(net: &Net, destination: &str) -> Result<bool> {
    let (left, right) = (Wire::sender(&net.left, "eth0")?, Wire::open(&net.right, "eth0")?);
    left.send(&net.frame(&udp_to(destination, b"secret")))?;
    left.send(&net.frame(&udp_to(RIGHT[0], b"marker")))?;
    let mut crossed = false;
    right.expect("the marker", |frame| {
        crossed |= frame.ends_with(b"secret");
        frame.ends_with(b"marker").then_some(())
    })?;
    Ok(crossed)
}

fn has_problem(router: &Peregrine, kind: &str) -> Result<bool> {
    Ok(router.json("show status")?["problems"].as_array().is_some_and(|all| all.iter().any(|it| it["kind"] == kind)))
}

#[test]
fn what_an_ipsec_policy_covers_is_never_sent_in_the_clear_even_while_the_dataplane_is_dead() -> Result<()> {
    in_both_engines(|engine| {
        let (net, covered) = (Net::new()?, ["240.0.0.1", "3fff::1"]);
        net.node.ip("route add 240.0.0.0/4 via 10.0.2.2; route add 3fff::/20 via fd00:2::2")?;
        let mut router = net.start(engine, "")?;
        let wait_crossing =
            |clear| covered.iter().try_for_each(|to| wait_eq("cleartext", clear, || crosses_in_the_clear(&net, to)));
        wait_crossing(true)?;

        let tunnel = "dir out tmpl src 10.0.2.1 dst 10.0.2.2 proto esp mode tunnel";
        net.node.ip(&format!(
            "xfrm policy add src 10.0.1.0/24 dst 240.0.0.0/24 {tunnel}
             xfrm policy add src fd00:1::/64 dst 3fff::/64 proto udp dport 9 {tunnel}"
        ))?;
        wait_crossing(false)?;
        wait_until("the kernel's forwarding to be missed", || has_problem(&router, "selected-not-forwarded"))?;
        net.node.forward_in_kernel()?;
        wait_until("the problem to end", || Ok(!has_problem(&router, "selected-not-forwarded")?))?;

        let before = router.port("eth1")?.counters;
        assert!(crosses_in_the_clear(&net, "240.0.1.1")? && crosses_in_the_clear(&net, "3fff:1::1")?);
        let after = router.port("eth1")?.counters;
        let in_xdp = after.forwarded_in_xdp - before.forwarded_in_xdp;
        assert_eq!((after.forwarded - before.forwarded, in_xdp), (4, if engine == Engine::Xdp { 4 } else { 0 }));

        router.stop(Plane::Data, Signal::SIGKILL)?;
        assert!(!crosses_in_the_clear(&net, covered[0])? && !crosses_in_the_clear(&net, covered[1])?);
        router.start(Plane::Data)?;
        assert!(!crosses_in_the_clear(&net, covered[0])? && !crosses_in_the_clear(&net, covered[1])?);
        net.node.ip("xfrm policy flush")?;
        wait_crossing(true)
    })
}

#[test]
fn transit_follows_ip_rules_and_rules_for_the_hosts_own_traffic_leave_it_alone() -> Result<()> {
    let net = Net::new()?;
    net.node.forward_in_kernel()?;
    net.node.ip("route add 240.0.0.0/8 via 10.0.2.2; route add 241.0.0.0/8 via 10.0.2.2 table 100
                 route add blackhole 240.0.0.0/16 table 100; route add 242.0.0.0/8 via 10.0.2.2 table 101")?;
    let router = net.start(Engine::Xdp, "")?;
    // For each rule: whether packets reach 240.0.0.1, 240.1.0.1, 241.0.0.1 and 242.0.0.1, and how many of these four
    // Peregrine forwards.
    let cases = [
        ("from 10.0.1.0/24 lookup 100", [false, true, true, false], 1),
        ("from 10.0.9.0/24 lookup 100", [true, true, false, false], 2),
        ("not from 10.0.9.0/24 lookup 100", [false, true, true, false], 1),
        ("not from 10.0.1.0/24 lookup 100", [true, true, false, false], 2),
        ("iif eth1 ipproto udp dport 9 lookup 100", [false, true, true, false], 1),
        ("iif eth2 lookup 100", [true, true, false, false], 2),
        ("to 240.1.0.0/16 prohibit", [true, false, false, false], 1),
        ("iif lo lookup 100", [true, true, false, false], 2),
        ("not fwmark 7 lookup 100", [false, true, true, false], 1),
        ("fwmark 7 lookup 100", [true, true, false, false], 2),
        ("pref 40000 lookup 101", [true, true, false, true], 2),
    ];
    for (rule, reached, forwarded) in cases {
        net.node.ip(&format!("rule add {rule}"))?;
        wait_eq(rule, (reached.to_vec(), forwarded), || {
            let before = router.port("eth1")?.counters.forwarded;
            let found = ["240.0.0.1", "240.1.0.1", "241.0.0.1", "242.0.0.1"].map(|to| crosses_in_the_clear(&net, to));
            // Each has a marker after it.
            Ok((found.into_iter().collect::<Result<Vec<_>>>()?, router.port("eth1")?.counters.forwarded - before - 4))
        })?;
        net.node.ip(&format!("rule del {rule}"))?;
    }
    Ok(())
}

#[test]
fn a_port_without_an_ipv4_address_asks_for_its_neighbours_from_one_of_the_hosts() -> Result<()> {
    let net = Net::new()?;
    net.node.ip("address del 10.0.2.1/24 dev eth2; address add 10.0.9.1/32 dev lo; route add 10.0.2.0/24 dev eth2")?;
    let (_router, right) = (
        net.node.peregrine(&crate::one_router::config(Engine::Xdp, &["eth1", "eth2"], ""))?,
        Wire::open(&net.right, "eth0")?,
    );
    wait_until("an ARP request", || {
        Wire::sender(&net.left, "eth0")?.send(&net.frame(&udp_to(RIGHT[0], b"")))?;
        Ok(right.drain()?.iter().any(|frame| frame[12..14] == [8, 6] && frame[28..32] == [10, 0, 9, 1]))
    })
}
