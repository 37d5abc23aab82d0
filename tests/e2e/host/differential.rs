//! Seeded hosts: the same probes through Linux, which is given BGP's routes, and then through the dataplane.
//!
//! `PEREGRINE_HOSTS` and `PEREGRINE_SEED` make a longer or another run. Links 0 to 2 are ports and link 3 is not. Probes
//! come in on link 4, a port too. Every neighbour has a MAC of its own, so a frame says which gateway it was sent to.

use std::collections::BTreeMap;
use std::net::{IpAddr, UdpSocket};

use anyhow::{Result, ensure};
use fastrand::Rng;
use peregrine_bench::lab::{Plane, wait_eq, wait_until};
use peregrine_bench::table::{hold_blocks, random_address};
use peregrine_bench::traffic::Wire;
use peregrine_bench::traffic::packet::{ETHERNET, Mac, Packet, UDP};
use peregrine_common::configuration::Engine;
use peregrine_common::{Family, Prefix};

use super::{neighbor, problems, upstream};
use crate::one_router::{config, ip};
use crate::setting;

const NO_PORT: usize = 3;
const INGRESS: usize = 4;
const MARK: u16 = 1;
/// The source port of the first probe. Each has its own.
const FIRST_PROBE: u16 = 1000;
/// Few enough that no ring overflows.
const BATCH: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Outcome {
    Forwarded { link: usize, to: Mac },
    Icmp { kind: u8, code: u8, mtu: u16 },
}

/// Host `last` on a link.
fn on_link(family: Family, link: usize, last: usize) -> String {
    if family == Family::Ipv4 { format!("10.0.{link}.{last}") } else { format!("fd00:{link}::{last}") }
}

/// A host's settings, as `ip` commands of which some may clash and fail, and the packets to try on it.
struct Scenario {
    names: Vec<String>,
    commands: Vec<String>,
    bgp: Vec<String>,
    probes: Vec<Packet>,
}

impl Scenario {
    fn new(random: &mut Rng) -> Scenario {
        let name = |link| format!("{}{link}", ["eth", "enp1s0f", "wan-", "x.1", "Up_", "vlan"][random.usize(..6)]);
        let (commands, bgp, probes) = Default::default();
        let mut scenario = Scenario { names: (0..=INGRESS).map(name).collect(), commands, bgp, probes };
        let has_rules = random.bool();
        for block in ["240.0.0.0/8", "3fff::/24"] {
            let mut prefixes = vec![block.parse::<Prefix>().expect("a prefix")];
            while prefixes.len() < 50 {
                let parent = prefixes[random.usize(..prefixes.len())];
                let bits = parent.family().bits();
                let length = bits.min(parent.length() + random.u8(1..=bits / 5));
                let prefix = Prefix::host(random_address(&parent, random)).shortened(length);
                prefixes.extend((!prefixes.contains(&prefix)).then_some(prefix));
            }
            scenario.add_gateways(prefixes[0].family(), random);
            for prefix in &prefixes[1..] {
                scenario.bgp.extend((random.u8(..5) < 2).then(|| prefix.to_string()));
                (0..random.u8(..3)).for_each(|_| scenario.add_route_or_address(prefix, random));
                if has_rules && random.u8(..16) == 0 {
                    scenario.add_rule(prefix, random);
                }
                for address in [prefix.address(), prefix.last_address(), random_address(prefix, random)] {
                    scenario.add_probe(address, random);
                }
            }
        }
        scenario
    }

    /// Hosts 10 to 13 on each link. The last two share a MAC, so a multipath route over them has one outcome.
    fn add_gateways(&mut self, family: Family, random: &mut Rng) {
        for (link, last) in (0..=INGRESS).flat_map(|link| (10..14).map(move |last| (link, last))) {
            let (address, name, state) = (
                on_link(family, link, last),
                &self.names[link],
                ["permanent", "noarp extern_learn"][random.usize(..2)],
            );
            self.commands.push(format!(
                "neigh add {address} lladdr 02:00:00:00:0{link}:{} dev {name} nud {state}",
                last.min(12)
            ));
        }
        let sources = if family == Family::Ipv4 { "10.9.0.0/16" } else { "fd09::/32" };
        self.commands.push(format!("route add {sources} via {}", on_link(family, INGRESS, 10)));
    }

    fn add_route_or_address(&mut self, prefix: &Prefix, random: &mut Rng) {
        let (family, link) = (prefix.family(), [0, 0, 1, 1, 1, 2, 2, 2, NO_PORT][random.usize(..9)]);
        let (name, gateway) = (&self.names[link], on_link(family, link, random.usize(10..13)));
        let metric = format!("metric {}", [random.u32(1..65_536), random.u32(65_537..)][random.usize(..2)]);
        let (id, ipv4) = (self.commands.len(), family == Family::Ipv4);
        let mtu = ["", "", "mtu 1300", "mtu lock 1320"][random.usize(..4)];
        let route = |rest: String| format!("route add {prefix} {metric} {rest}");
        let commands = match random.u8(..20) {
            0..5 => vec![route(format!("via {gateway} {mtu}"))],
            5 => vec![route(format!("dev {name} {mtu}"))],
            6 => vec![route(format!(
                "{mtu} nexthop via {} nexthop via {} weight 3",
                on_link(family, link, 12),
                on_link(family, link, 13)
            ))],
            7 | 8 => vec![format!("nexthop add id {id} via {gateway} dev {name}"), route(format!("nhid {id} {mtu}"))],
            9 => {
                let stranger = on_link(family, 7, 10);
                vec![
                    format!("neigh replace {stranger} lladdr 02:00:00:00:07:10 dev {name}"),
                    route(format!("via {stranger} dev {name} onlink")),
                ]
            }
            10 if ipv4 => vec![route(format!("via inet6 {} dev {name}", on_link(Family::Ipv6, link, 11)))],
            11 | 12 => vec![format!(
                "route add {} {prefix} {metric}",
                ["blackhole", "unreachable", "prohibit", "throw"][random.usize(..4)]
            )],
            13 if prefix.length() > family.bits() / 2 => vec![format!("route add local {prefix} dev lo")],
            14 if ipv4 => vec![route(format!("tos 0x10 via {gateway}"))],
            14 => vec![route(format!("from fd09::/120 via {gateway}"))],
            15 => vec![route(format!("via {gateway} table 9"))],
            _ => {
                let (address, flags) = (random_address(prefix, random), ["", "", "noprefixroute"][random.usize(..3)]);
                self.commands.push(format!("address add {address}/{} dev {name} {metric} {flags}", prefix.length()));
                return self.add_probe(address, random);
            }
        };
        self.commands.extend(commands);
    }

    fn add_rule(&mut self, prefix: &Prefix, random: &mut Rng) {
        let (ingress, sources) = (&self.names[INGRESS], ["10.9.0.0/25", "fd09::/121"][prefix.family() as usize]);
        let of_transit = [format!("iif {ingress}"), format!("from {sources}"), "tos 0x10".into(), "dport 9".into()];
        let of_no_transit = ["fwmark 1", "iif lo", "oif lo", "uidrange 1000-2000"].map(String::from);
        let selector = [of_transit, of_no_transit].concat().swap_remove(random.usize(..8));
        self.commands.push(format!("route add {prefix} via {} table 100", on_link(prefix.family(), 2, 11)));
        self.commands.push(format!("rule add to {prefix} {selector} lookup 100"));
    }

    /// Each probe has a source of its own, since Linux limits its errors for each.
    fn add_probe(&mut self, destination: IpAddr, random: &mut Rng) {
        let number = self.probes.len() as u16;
        let [high, low] = number.to_be_bytes();
        let source = if destination.is_ipv4() { format!("10.9.{high}.{low}") } else { format!("fd09::{number:x}") };
        let data = vec![0; [20, 1260, 1400][random.usize(..3)]];
        let packet = Packet::udp(ip(&source), destination, (FIRST_PROBE + number, 9), &data);
        self.probes.push(Packet { class: [0, 0x10][random.usize(..2)], fragment: Packet::DONT_FRAGMENT, ..packet });
        for (link, name) in self.names[..INGRESS].iter().enumerate() {
            self.commands.push(format!("neigh replace {destination} lladdr 02:00:00:01:0{link}:{low:02x} dev {name}"));
        }
    }
}

/// The source port of the probe that a frame carries or answers, and what became of the probe.
fn read(link: usize, frame: &[u8]) -> Option<(u16, Outcome)> {
    let ipv6 = match frame[12..14] {
        [8, 0] => false,
        [0x86, 0xdd] => true,
        _ => return None,
    };
    let (header, protocol) = if ipv6 { (40, frame[ETHERNET + 6]) } else { (20, frame[ETHERNET + 9]) };
    let word = |at: usize| frame.get(ETHERNET + header + at..)?.first_chunk().copied().map(u16::from_be_bytes);
    let [kind, code] = word(0)?.to_be_bytes();
    match (protocol, kind) {
        (UDP, _) => Some((word(0)?, Outcome::Forwarded { link, to: *frame.first_chunk()? })),
        (1, 3) | (58, 1 | 2) => Some((word(8 + header)?, Outcome::Icmp { kind, code, mtu: word(6)? })),
        _ => None,
    }
}

/// What became of each probe, by its source port. One that was dropped in silence is absent.
fn try_probes(probes: &[Packet], wires: &[Wire], router: Mac) -> Result<BTreeMap<u16, Outcome>> {
    let mut outcomes = BTreeMap::new();
    for batch in probes.chunks(BATCH) {
        let mark = |link| Packet::udp(ip("10.9.255.1"), ip(&on_link(Family::Ipv4, link, 10)), (MARK, 9), &[]);
        for packet in batch.iter().cloned().chain((0..=INGRESS).map(mark)) {
            wires[INGRESS].send(&packet.frame([2, 0, 0, 0, 4, 0x10], router))?;
        }
        for (link, wire) in wires.iter().enumerate() {
            wire.expect("the mark", |frame| match read(link, frame)? {
                (MARK, _) => Some(()),
                (probe, outcome) => outcomes.insert(probe, outcome).and(None),
            })?;
        }
    }
    for (link, wire) in wires.iter().enumerate() {
        outcomes.extend(wire.drain()?.iter().filter_map(|frame| read(link, frame)));
    }
    Ok(outcomes)
}

fn compare(seed: u64) -> Result<()> {
    let Scenario { names, commands, bgp, probes } = Scenario::new(&mut Rng::with_seed(seed));
    let lab = crate::lab()?;
    let [node, far] = lab.nodes(["router", "far"])?;
    hold_blocks(&far)?;
    far.ip("route add local 10.9.0.0/16 dev lo; route add local fd09::/32 dev lo")?;
    let _sink = far.enter(|| Ok(UdpSocket::bind("[::]:9")?))?;
    for (link, name) in names.iter().enumerate() {
        let addresses =
            |last| format!("{}/24 {}/64", on_link(Family::Ipv4, link, last), on_link(Family::Ipv6, link, last));
        lab.link(&far, &format!("eth{link} {}", addresses(2)), &node, &format!("{name} {}", addresses(1)))?;
        far.take_redirects(&format!("eth{link}"))?;
        let gateways = (10..14).flat_map(|last| Family::ALL.map(|family| on_link(family, link, last)));
        far.ip(&String::from_iter(gateways.map(|address| format!("route add local {address} dev lo\n"))))?;
    }
    let bgp_gateway = peregrine_bench::traffic::packet::mac_text(far.mac("eth0")?);
    for family in Family::ALL {
        node.ip(&format!("neigh replace {} lladdr {bgp_gateway} dev {}", on_link(family, 0, 2), names[0]))?;
    }
    node.forward_in_kernel()?;
    node.sysctl(&format!(
        "net.ipv4.icmp_ratemask=0 net.ipv6.icmp.ratelimit=0 net.ipv4.icmp_msgs_per_sec=1000000
         net.ipv4.icmp_msgs_burst=1000000 net.ipv4.nexthop_compat_mode={}",
        seed / 2 % 2
    ))?;
    let _bird = upstream(&far, 64500, "10.0.0.1", &bgp)?;
    let ports = [0, 1, 2, INGRESS].map(|link| names[link].as_str());
    let tables = format!("icmp-per-second = 1000000\n[kernel]\nexport-table = 254\n{}", neighbor("10.0.0.2", 64500));
    let mut router =
        node.peregrine_stopped(&config([Engine::Xdp, Engine::AfXdp][seed as usize % 2], &ports, &tables))?;
    let script = node.write("host.ip", commands.join("\n") + "\n")?;
    node.sh(&format!("ip -force -batch {} 2>/dev/null || true", script.display()))?;

    // Linux is given BGP's routes as BIRD would give them, but with our metric. Ours then replace them.
    let gateway = |prefix: &str| on_link(if prefix.contains(':') { Family::Ipv6 } else { Family::Ipv4 }, 0, 2);
    node.ip(&String::from_iter(
        bgp.iter().map(|it| format!("route add {it} via {} proto 179 metric 65536\n", gateway(it))),
    ))?;
    let wires = (0..=INGRESS).map(|link| Wire::open(&far, &format!("eth{link}"))).collect::<Result<Vec<_>>>()?;
    let linux = try_probes(&probes, &wires, node.mac(&names[INGRESS])?)?;
    let forwarded = linux.values().filter(|outcome| matches!(outcome, Outcome::Forwarded { .. })).count();
    ensure!(forwarded > probes.len() / 5 && linux.len() - forwarded > probes.len() / 20, "the host lacks variety");

    router.start(Plane::Data)?;
    router.start(Plane::Control)?;
    router.wait_workers()?;
    wait_eq("BGP's routes", bgp.len() as u64, || Ok(router.neighbors()?[0].routes.accepted))?;
    wait_until("the dataplane to do as Linux does", || {
        let before = router.port(&names[INGRESS])?.counters.forwarded;
        let ours = try_probes(&probes, &wires, node.mac(&names[INGRESS])?)?;
        // The one deliberate difference, which must be warned of.
        let overridden = problems(&router, "bgp-overrides-kernel")?;
        let overridden: Vec<Prefix> = overridden.iter().filter_map(|it| it["subject"].as_str()?.parse().ok()).collect();
        let differences = (FIRST_PROBE..).zip(&probes).filter_map(|(port, probe)| {
            let (linux, ours, to) = (linux.get(&port), ours.get(&port), probe.destination);
            let excused =
                matches!(ours, Some(Outcome::Forwarded { link: 0, .. })) && overridden.iter().any(|it| it.contains(to));
            (linux != ours && !excused)
                .then(|| format!("{to}, {} bytes: Linux {linux:x?}, ours {ours:x?}", probe.payload.len()))
        });
        let differences: Vec<_> = differences.take(10).collect();
        ensure!(
            differences.is_empty(),
            "{}\n{}",
            differences.join("\n"),
            node.sh("ip route show table all; ip -6 route")?
        );
        let by_us = router.port(&names[INGRESS])?.counters.forwarded - before;
        ensure!(by_us as usize > forwarded / 3, "the dataplane itself forwarded only {by_us} of {forwarded}");
        println!("seed {seed}: {} probes, {forwarded} forwarded, {by_us} frames by the dataplane", probes.len());
        Ok(true)
    })
}

#[test]
fn on_seeded_hosts_every_probe_fares_as_it_does_in_linux() -> Result<()> {
    let first = setting("PEREGRINE_SEED", 1);
    (first..first + setting("PEREGRINE_HOSTS", 4))
        .try_for_each(|seed| compare(seed).map_err(|error| error.context(format!("seed {seed}"))))
}
