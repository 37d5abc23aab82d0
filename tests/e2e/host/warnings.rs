//! What the operator is told about the host's settings and rules, also when they change under a running router.

use anyhow::Result;
use peregrine_common::configuration::Engine;

use super::{doctor, neighbor, problems, upstream, wait_no_problem, wait_problem};
use crate::one_router::{Net, config};

#[test]
fn every_netfilter_and_tc_rule_that_transit_bypasses_is_named_and_no_other() -> Result<()> {
    let net = Net::new()?;
    let router = net.start(Engine::Xdp, "")?;
    let chain = |table: &str, name: &str, kind: &str, hook: &str, rule: &str| {
        format!(
            "nft 'add table {table}; add chain {table} {name} {{ type {kind} hook {hook} priority 0; }}; \
             add rule {table} {name} {rule}'\n"
        )
    };
    let harmless = [
        chain("inet host", "in", "filter", "input", "udp dport 7 drop"),
        chain("netdev other", "c", "filter", "ingress device lo", "udp dport 7 drop"),
        chain("inet asleep", "c", "filter", "forward", "drop") + "nft 'add table inet asleep { flags dormant; }'\n",
        "nft 'add chain inet host empty { type filter hook forward priority 0; }'\n".into(),
        "iptables-legacy -A INPUT -p udp --dport 7 -j DROP; tc qdisc add dev eth2 clsact\n".into(),
    ];
    let bypassed = [
        (
            chain("ip n", "out", "nat", "postrouting", "ip saddr 10.7.0.0/16 masquerade"),
            "postrouting hook, nft ip n out",
        ),
        (chain("inet f", "pre", "filter", "prerouting", "udp dport 7 drop"), "prerouting hook, nft inet f pre"),
        (chain("inet f", "i", "filter", "ingress device eth1", "udp dport 7 drop"), "ingress hook, nft inet f i"),
        (chain("netdev d", "e", "filter", "egress device eth2", "udp dport 7 drop"), "egress hook, nft netdev d e"),
        ("iptables-legacy -P FORWARD DROP\n".into(), "forward hook, iptables-legacy filter"),
        (
            "iptables-legacy -t raw -A PREROUTING -p udp --dport 7 -j DROP\n".into(),
            "prerouting hook, iptables-legacy raw",
        ),
        ("tc qdisc add dev eth2 root tbf rate 1gbit burst 1mb latency 10ms\n".into(), "tc qdisc tbf on eth2"),
        (
            "tc qdisc add dev eth1 clsact; tc filter add dev eth1 ingress u32 match u8 7 0xff\n".into(),
            "tc filters on eth1, ingress",
        ),
    ];
    net.node.sh(&(harmless.concat() + &String::from_iter(bypassed.iter().map(|(command, _)| command.as_str()))))?;
    for (_, name) in &bypassed {
        net.node.sh(wait_problem(&router, "bypassed-rules", name)?["fix"].as_str().unwrap_or("false"))?;
    }
    let found = problems(&router, "bypassed-rules")?;
    assert_eq!(found.len(), bypassed.len(), "{found:#?}");
    net.node.sh("nft flush ruleset; iptables-legacy -P FORWARD ACCEPT; iptables-legacy -t raw -F
         tc qdisc del dev eth2 root; tc qdisc del dev eth1 clsact")?;
    wait_no_problem(&router, "bypassed-rules")
}

#[test]
fn what_the_host_loses_without_our_routes_is_named_until_it_has_them() -> Result<()> {
    let net = Net::new()?;
    net.node.sysctl("net.ipv4.conf.all.rp_filter=1")?;
    let _bird = upstream(&net.right, 64502, "10.0.2.1", &["240.0.0.0/8".into()])?;
    let tables = neighbor("10.0.2.2", 64502) + "[rpki]\ncaches = ['240.0.0.1:323']\n";
    let router = net.start(Engine::Xdp, &tables)?;
    wait_problem(&router, "rp-filter", "eth1, eth2")?;
    wait_problem(&router, "host-unreachable", "the RPKI cache 240.0.0.1")?;
    assert!(doctor(&router)?.contains("the host itself cannot reach what BGP learns"));
    net.node.sh(wait_problem(&router, "ipv6-not-router", "eth1, eth2")?["fix"].as_str().unwrap_or("false"))?;
    router.reload(&config(Engine::Xdp, &["eth1", "eth2"], &(tables + "[kernel]\nexport-table = 254")))?;
    ["rp-filter", "host-unreachable", "ipv6-not-router"].iter().try_for_each(|kind| wait_no_problem(&router, kind))?;
    net.node.wait_ping("240.0.0.1")?;
    // The subnet-router anycast address.
    net.left.wait_ping("fd00:1::")
}

#[test]
fn a_kernel_default_route_hides_bgps_only_with_a_lower_metric_and_that_is_named() -> Result<()> {
    let net = Net::new()?;
    net.node.ip("route add default via 10.0.1.2 metric 4278198272")?;
    let _bird = upstream(&net.right, 64502, "10.0.2.1", &["0.0.0.0/0".into()])?;
    let router = net.start(Engine::Xdp, &neighbor("10.0.2.2", 64502))?;
    router.wait_fib("240.0.0.1", "10.0.2.2")?;
    net.node.ip("route add default via 10.0.1.2 metric 100")?;
    router.wait_fib("240.0.0.1", "10.0.1.2")?;
    wait_problem(&router, "kernel-hides-bgp", "by eth1, of metric 100")?;
    assert!(doctor(&router)?.contains("hides BGP's"));
    net.node.ip("route del default metric 100")?;
    wait_no_problem(&router, "kernel-hides-bgp")
}

#[test]
fn where_transit_and_the_kernels_own_traffic_part_ways_that_is_named_with_a_fix_that_works() -> Result<()> {
    let net = Net::new()?;
    net.node.ip("route add 240.0.0.0/8 via 10.0.2.2; route add 3fff::/20 via fd00:2::2")?;
    let router = net.start(Engine::Xdp, "")?;
    let mend = |kind, text| net.node.sh(wait_problem(&router, kind, text)?["fix"].as_str().unwrap_or("false"));
    net.node.sysctl("net.ipv6.conf.eth2.mtu=1400")?;
    mend("ipv6-mtu", "eth2")?;
    net.right.ip("link set eth0 down")?;
    mend("route-without-carrier", "240.0.0.0/8")?;
    mend("route-without-carrier", "3fff::/20")?;
    ["ipv6-mtu", "route-without-carrier"].iter().try_for_each(|kind| wait_no_problem(&router, kind))
}
