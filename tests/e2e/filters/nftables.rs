//! The same seeded rules and packets through nftables and through both engines.
//!
//! `PEREGRINE_SEED` and `PEREGRINE_RULE_SETS` make another or a longer run.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Context, Result};
use fastrand::Rng;
use peregrine_bench::lab::wait_eq;
use peregrine_bench::traffic::Wire;
use peregrine_bench::traffic::packet::{ICMP, ICMPV6, Packet, TCP, UDP, tagged};
use peregrine_common::configuration::Engine;

use crate::one_router::{Net, RIGHT, config, ip, udp_to};
use crate::setting;

const RULES: usize = 80;
const PACKETS: u16 = 1500;
/// Few enough that no ring overflows, even when each takes several buffers.
const BATCH: usize = 50;
const MARK: &[u8] = b"all are through";

/// A rule in each language. nftables needs several for what one of ours can say, and they share a counter.
struct Rule {
    ours: Vec<String>,
    theirs: Vec<String>,
    action: &'static str,
}

impl Rule {
    /// Adds a condition, which nftables meets by any of `alternatives`.
    fn and(&mut self, ours: String, alternatives: &[String]) {
        self.ours.push(ours);
        let product = self.theirs.iter().flat_map(|rule| alternatives.iter().map(move |it| format!("{rule} {it}")));
        self.theirs = product.collect();
    }
}

/// An address that the left host holds, or with `right` one that the right host does. `bits` choose among 4,096.
fn address(ipv6: bool, right: bool, bits: u32) -> IpAddr {
    let (network, host) = (bits >> 4 & 255, bits & 15);
    ip(&match (ipv6, right) {
        (false, false) => format!("10.64.{network}.{}", host * 16),
        (false, true) => format!("240.0.{network}.{}", host * 16),
        (true, false) => format!("fd00:64:0:{network:x}::{:x}", host * 16),
        (true, true) => format!("3fff:0:0:{network:x}::{:x}", host * 16),
    })
}

fn prefix(random: &mut Rng, ipv6: bool, right: bool) -> String {
    let kept = random.u32(1..=5) + if random.u8(..8) == 0 { 7 } else { 0 };
    let length = kept + [16, if kept > 8 { 112 } else { 56 }][usize::from(ipv6)];
    format!("{}/{length}", address(ipv6, right, random.u32(..4096) >> (12 - kept) << (12 - kept)))
}

fn port(random: &mut Rng) -> u16 {
    [random.u16(..12), random.u16(1020..1030), random.u16(65530..)][random.usize(..3)]
}

fn range(first: u16, second: u16) -> String {
    if first == second { first.to_string() } else { format!("{}-{}", first.min(second), first.max(second)) }
}

fn rule(random: &mut Rng) -> Rule {
    let action = ["accept", "drop", "drop", "reject"][random.usize(..4)];
    let (mut rule, ipv6) = (Rule { ours: Vec::new(), theirs: vec![String::new()], action }, random.bool());
    let ip = if ipv6 { "ip6" } else { "ip" };
    let sides = [("source", "saddr", false), ("destination", "daddr", true)];
    for (ours, theirs, right) in [&sides[..1], &sides[1..], &sides[..]][random.usize(..3)] {
        let prefixes = Vec::from_iter((0..random.usize(1..3)).map(|_| prefix(random, ipv6, *right)));
        rule.and(
            format!("{ours} = {prefixes:?}"),
            &Vec::from_iter(prefixes.iter().map(|it| format!("{ip} {theirs} {it}"))),
        );
    }
    let ports = range(port(random), port(random));
    let has_ports = |side| format!("meta l4proto {{ tcp, udp, sctp }} th {side} {ports}");
    let kind = random.u8(..8);
    if kind < 5 {
        // Without this, nftables reads a later fragment's data as its transport header.
        let first = if ipv6 { &["exthdr frag missing", "frag frag-off 0"][..] } else { &["ip frag-off & 0x1fff == 0"] };
        rule.theirs = rule.theirs.iter().flat_map(|rule| first.iter().map(move |it| format!("{rule} {it}"))).collect();
    }
    match kind {
        0 => rule.and(format!("source-port = '{ports}'"), &[has_ports("sport")]),
        1 => rule.and(format!("port = '{ports}'"), &[has_ports("sport"), has_ports("dport")]),
        2 => rule.and(format!("protocol = 'udp', destination-port = '{ports}'"), &[format!("udp dport {ports}")]),
        3 => rule.and("tcp-flags = 'syn,!ack'".into(), &["tcp flags & (syn | ack) == syn".into()]),
        4 => {
            let (icmp, kind, code) = (if ipv6 { "icmpv6" } else { "icmp" }, random.u8(100..102), random.u8(..2));
            rule.and(
                format!("icmp-type = {kind}, icmp-code = {code}"),
                &[format!("{icmp} type {kind} {icmp} code {code}")],
            );
        }
        5 => rule.and("protocol = ['gre', 'sctp']".into(), &["meta l4proto { 47, 132 }".into()]),
        6 => rule.and(
            "fragment = 'later'".into(),
            &[if ipv6 { "frag frag-off != 0" } else { "ip frag-off & 0x1fff != 0" }.into()],
        ),
        _ => rule.and(
            "fragment = true".into(),
            &[if ipv6 { "exthdr frag exists" } else { "ip frag-off & 0x3fff != 0" }.into()],
        ),
    }
    let (lengths, dscp) = (range(random.u16(40..200), random.u16(100..5000)), random.u8(..3));
    match random.u8(..6) {
        0 => rule.and(format!("length = '{lengths}'"), &[format!("meta length {lengths}")]),
        1 => rule.and(format!("dscp = {dscp}"), &[format!("{ip} dscp {dscp}")]),
        _ => {}
    }
    rule
}

/// The filters `in` and `out`, in our language and in that of nftables. Each first accepts the hosts' own traffic.
fn rule_set(random: &mut Rng) -> (String, String) {
    let mut ours = "interface = { eth1.filter-in = 'in', eth2.filter-out = 'out' }\n".to_owned();
    let mut theirs = "flush ruleset\nadd table inet t\n".to_owned();
    for (name, hook, link) in [("in", "prerouting", "iifname != eth1"), ("out", "forward", "oifname != eth2")] {
        ours += &format!(
            "[[filter.{name}]]\nmatch.source = ['10.0.1.2', 'fd00:1::2', 'fe80::/10', '::']\naction = 'accept'\n"
        );
        theirs += &format!("add chain inet t c{name} {{ type filter hook {hook} priority 0; }}\n");
        for own in [link, "ip saddr 10.0.1.2", "ip6 saddr { fd00:1::2, fe80::/10, :: }"] {
            theirs += &format!("add rule inet t c{name} {own} accept\n");
        }
        let end = Rule { ours: Vec::new(), theirs: vec![String::new()], action: "accept" };
        for (at, rule) in Vec::from_iter((0..RULES).map(|_| rule(random))).into_iter().chain([end]).enumerate() {
            if at < RULES {
                ours +=
                    &format!("[[filter.{name}]]\nmatch = {{ {} }}\naction = '{}'\n", rule.ours.join(", "), rule.action);
            }
            theirs += &format!("add counter inet t {name}{at}\n");
            for conditions in rule.theirs {
                // Whether a rejected packet is answered is another test's matter.
                let action = rule.action.replace("reject", "drop");
                theirs += &format!("add rule inet t c{name} {conditions} counter name {name}{at} {action}\n");
            }
        }
    }
    (ours, theirs)
}

/// A packet whose number is its IPv4 identification or its flow label.
fn packet(random: &mut Rng, number: u16) -> Packet {
    let ipv6 = random.bool();
    let [source, destination] = [false, true].map(|right| address(ipv6, right, random.u32(..4096)));
    let protocol = [TCP, TCP, UDP, UDP, 132, 47, if ipv6 { ICMPV6 } else { ICMP }][random.usize(..7)];
    let first = if matches!(protocol, ICMP | ICMPV6) { 100 << 8 | random.u16(..) & 0x101 } else { port(random) };
    let flags = 0x5000 | [2, 0x12, 0x10, 0x42][random.usize(..4)];
    let mut payload = [first, port(random), 0, 0, 0, 0, flags].map(u16::to_be_bytes).concat();
    // The longest IPv4 packets come in several buffers, and leave as fragments.
    payload.resize(8 * if !ipv6 && random.u8(..8) == 0 { random.usize(200..1000) } else { random.usize(3..20) }, 0);
    let mut packet =
        Packet { id: number, class: random.u8(..12), ..Packet::new(source, destination, protocol, payload) };
    let (offset, more) = [(0, false), (0, false), (0, false), (0, true), (9, true), (9, false)][random.usize(..6)];
    let awkward = random.u8(..5) == 0;
    if !ipv6 {
        packet.fragment = offset | if more { Packet::MORE_FRAGMENTS } else { 0 };
        packet.options = vec![1; if awkward { 4 * random.usize(1..=10) } else { 0 }];
        return packet;
    }
    let mut prepend = |protocol, rest: &[u8]| {
        packet.payload.splice(..0, [&[std::mem::replace(&mut packet.protocol, protocol)], rest].concat());
    };
    if offset > 0 || more {
        prepend(44, &[0, 0, (offset << 3) as u8 | u8::from(more), 0, 0, 0, 1]);
    }
    // Destination options, each with one that the receiver is to pass over.
    (0..if awkward { random.u8(1..9) } else { 0 }).for_each(|_| prepend(60, &[&[4, 30, 36][..], &[0; 36]].concat()));
    packet
}

fn network() -> Result<Net> {
    let net = Net::plain("mtu 9000", "")?;
    net.right.take_redirects("eth0")?;
    net.left.ip("route add local 10.64.0.0/16 dev lo; route add local fd00:64::/32 dev lo")?;
    net.node.ip("route add 10.64.0.0/16 via 10.0.1.2; route add fd00:64::/32 via fd00:1::2
                 route add 240.0.0.0/4 via 10.0.2.2; route add 3fff::/20 via fd00:2::2")?;
    Ok(net)
}

/// The numbers of the packets that reach the right host, whole or as fragments.
fn arrivals(net: &Net, packets: &[Packet]) -> Result<BTreeSet<u16>> {
    let (left, right, mut arrived) =
        (Wire::sender(&net.left, "eth0")?, Wire::open(&net.right, "eth0")?, BTreeSet::new());
    // A worker sends fragments after the other packets of their batch, so one more mark follows the last.
    for batch in packets.chunks(BATCH).chain([&[][..]]) {
        for packet in batch {
            let frame = net.frame(packet);
            left.send(&if packet.id % 7 == 0 { tagged(&frame, 0) } else { frame })?;
        }
        // With an option it takes the slowest way, so it comes last.
        left.send(&net.frame(&Packet { options: vec![1; 4], ..udp_to(RIGHT[0], MARK) }))?;
        right.expect("the mark", |frame| {
            let number_at = match frame {
                [_, _, _, _, _, _, _, _, _, _, _, _, 8, 0, ..] if frame[30] == 240 => Some(18),
                [_, _, _, _, _, _, _, _, _, _, _, _, 0x86, 0xdd, ..] if frame[38] == 0x3f => Some(16),
                _ => None,
            };
            arrived.extend(number_at.map(|at| u16::from_be_bytes([frame[at], frame[at + 1]])));
            frame.ends_with(MARK).then_some(())
        })?;
    }
    Ok(arrived)
}

#[test]
fn both_engines_forward_and_count_for_each_rule_what_nftables_does() -> Result<()> {
    let linux = network()?;
    linux.node.forward_in_kernel()?;
    linux.wait_crossing()?;
    let start = |engine| {
        let net = network()?;
        anyhow::Ok((engine, net.start(engine, "")?, net))
    };
    let ours = [start(Engine::Xdp)?, start(Engine::AfXdp)?];

    let first = setting("PEREGRINE_SEED", 1);
    for seed in first..first + setting("PEREGRINE_RULE_SETS", 2) {
        let mut random = Rng::with_seed(seed);
        let (filters, nftables) = rule_set(&mut random);
        let packets: Vec<_> = (1..=PACKETS).map(|number| packet(&mut random, number)).collect();
        linux.node.sh(&format!("nft -f {}", linux.node.write("rules.nft", nftables)?.display()))?;
        let expected = arrivals(&linux, &packets)?;
        let listed: serde_json::Value = serde_json::from_str(&linux.node.sh("nft -j list counters")?)?;
        let counters = listed["nftables"].as_array().context("a list")?.iter().filter_map(|it| it.get("counter"));
        let counts: Vec<_> = counters.map(|it| (it["packets"].as_u64(), it["bytes"].as_u64())).collect();
        let used = counts.iter().filter(|count| count.0 > Some(0)).count();
        println!(
            "seed {seed}: nftables forwarded {} of {PACKETS} packets, and {used} rules matched some",
            expected.len()
        );
        let rarer_fate = expected.len().min(packets.len() - expected.len());
        assert!(used > RULES / 2 && rarer_fate > packets.len() / 10, "the packets lack variety");

        for (engine, router, net) in &ours {
            // Without a filter in between, the counters of the filters' ends would go on from the last rule set.
            router.reload(&config(*engine, &["eth1", "eth2"], ""))?;
            router.reload(&config(*engine, &["eth1", "eth2"], &filters))?;
            let differing: Vec<_> = arrivals(net, &packets)?.symmetric_difference(&expected).copied().collect();
            let first = differing.first().map(|&number| &packets[usize::from(number) - 1]);
            assert!(differing.is_empty(), "seed {seed}, {engine}: packets {differing:?} differ, the first {first:?}");
            wait_eq(&format!("the counters of seed {seed}, {engine}"), counts.clone(), || {
                let rules = router.json("show filters")?;
                let rules = rules.as_array().context("a list")?.iter().filter(|rule| rule["rule"] != 1);
                Ok(rules.map(|it| (it["packets"].as_u64(), it["bytes"].as_u64())).collect::<Vec<_>>())
            })?;
        }
    }
    Ok(())
}
