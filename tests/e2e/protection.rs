//! The router protects itself: each class of costly packet has a limit, and no flood starves anybody else.
//!
//! The limits here are so low that a short burst is a flood. `peregrine bench flood` saturates a core.

use std::net::UdpSocket;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use peregrine_bench::lab::{Peregrine, Plane, wait_for, wait_until};
use peregrine_bench::traffic::Wire;
use peregrine_bench::traffic::packet::{ETHERNET, Packet, TCP, ethernet, octets};
use peregrine_common::configuration::{Engine, ProtectionClass};

use crate::one_router::{LEFT, Net, RIGHT, config, in_both_engines, ip, udp_to, wait_balanced};

const LIMIT: u64 = 20;
const BURST: u64 = 200;
const ROUTER: [&str; 2] = ["10.0.1.1", "fd00:1::1"];
/// Further addresses of the left host.
const STRANGER: [&str; 2] = ["10.0.1.3", "fd00:1::3"];
/// The right host holds these, and does not answer for them.
const SILENT: [&str; 2] = ["10.0.2.9", "fd00:2::9"];

/// A `[protection]` table that gives every class the low limit.
fn low_limits() -> String {
    let keys = ProtectionClass::ALL.iter().map(|class| format!("{}-pps = {LIMIT}\n", class.name()));
    format!("[protection]\n{}", keys.collect::<String>())
}

/// A router whose right link has a small MTU, and takes no redirects.
fn network() -> Result<Net> {
    let net = Net::plain("", "mtu 1300")?;
    net.left.ip("address add 10.0.1.3/24 dev eth0; address add fd00:1::3/64 dev eth0 preferred_lft 0")?;
    net.right.ip(
        "route add local 10.0.2.8/29 dev lo; route add local fd00:2::9 dev lo; route add local fd00:2::1:0/112 dev lo",
    )?;
    net.right.sysctl("net.ipv4.conf.all.arp_ignore=1")?;
    Ok(net)
}

/// How many packets of a class have passed, and how many were over its limit.
fn counts(router: &Peregrine, class: &str) -> Result<[u64; 2]> {
    let metrics = router.metrics(Plane::Data)?;
    Ok(["passed", "limited"]
        .map(|it| metrics.sum(&format!("peregrine_protection_{it}_packets_total"), &[("class", class)]) as u64))
}

fn all_limited(router: &Peregrine) -> Result<u64> {
    Ok(router.metrics(Plane::Data)?.sum("peregrine_protection_limited_packets_total", &[]) as u64)
}

fn burst(wire: &Wire, frame: &[u8]) -> Result<()> {
    (0..BURST).try_for_each(|_| wire.send(frame))
}

fn tcp(source: &str, destination: &str, ports: (u16, u16), flags: u8) -> Packet {
    let header = [ports.0, ports.1, 0, 1, 0, 1, 0x5000 | u16::from(flags), 1024, 0, 0].map(u16::to_be_bytes);
    Packet::new(ip(source), ip(destination), TCP, header.as_flattened().to_vec())
}

fn bfd(source: &str, destination: &str, ttl: u8) -> Packet {
    Packet { ttl, ..Packet::udp(ip(source), ip(destination), (49152, 3784), &[0; 24]) }
}

/// An ARP request or a neighbour solicitation for the router, from `sender`.
fn discovery(net: &Net, sender: &str) -> Result<Vec<u8>> {
    let (mac, sender) = (net.left.mac("eth0")?, ip(sender));
    let target = ip(ROUTER[usize::from(sender.is_ipv6())]);
    if sender.is_ipv6() {
        let body = [&[0; 4][..], &octets(target), &[1, 1], &mac].concat();
        return Ok(net.frame(&Packet { ttl: 255, ..Packet::icmp(sender, target, 135, 0, &body) }));
    }
    let request = [&[0, 1, 8, 0, 6, 4, 0, 1][..], &mac, &octets(sender), &[0; 6], &octets(target)].concat();
    Ok(ethernet(mac, [0xff; 6], 0x0806, &request))
}

/// For each class: frames that are in it, and the reason for which those over the limit are dropped.
fn floods(net: &Net, family: usize) -> Result<Vec<(&'static str, &'static str, Vec<u8>)>> {
    let (transit, limit) = (udp_to(RIGHT[family], b"flood"), "protection-limit");
    let with_options = match family {
        0 => Packet { options: vec![1; 4], ..transit.clone() },
        _ => Packet {
            protocol: 0,
            payload: [&[17, 0, 1, 4, 0, 0, 0, 0], &transit.payload[..]].concat(),
            ..transit.clone()
        },
    };
    let (stranger, router) = (STRANGER[family], ROUTER[family]);
    let packets = [
        ("ttl-expired", "ttl-expired", Packet { ttl: 1, ..transit.clone() }),
        ("no-route", "no-route", udp_to(["240.0.0.1", "3fff::1"][family], b"")),
        ("too-big", "too-big", Packet { fragment: Packet::DONT_FRAGMENT, ..udp_to(RIGHT[family], &[0; 1300]) }),
        ("unresolved", limit, udp_to(SILENT[family], b"")),
        ("options", limit, with_options),
        ("invalid", "martian-source", Packet { source: ip(["127.0.0.1", "::1"][family]), ..transit }),
        ("stranger", limit, tcp(stranger, router, (4000, 179), 0x02)),
        ("stranger", limit, tcp(stranger, router, (179, 4000), 0x10)),
        ("stranger", limit, bfd(stranger, router, 255)),
        ("stranger", limit, bfd(LEFT[family], router, 254)),
        ("bgp-connect", limit, tcp(LEFT[family], router, (4000, 179), 0x02)),
        ("host", limit, udp_to(router, b"")),
    ];
    let mut floods: Vec<_> =
        packets.iter().map(|(class, reason, packet)| (*class, *reason, net.frame(packet))).collect();
    floods.extend([("arp", limit, discovery(net, stranger)?), ("known-arp", limit, discovery(net, LEFT[family])?)]);
    let plain = discovery(net, stranger)?;
    floods.push(("arp", limit, [&plain[..12], &[0x88, 0xa8, 0, 0, 0x81, 0, 0, 0], &plain[12..]].concat()));
    if family == 1 {
        let payload = [&[58, 0, 1, 4, 0, 0, 0, 0], &plain[54..]].concat();
        let behind_options = Packet { protocol: 60, ttl: 255, payload, ..udp_to(router, b"") };
        floods.push(("arp", limit, net.frame(&behind_options)));
    }
    Ok(floods)
}

/// Neighbours that never connect.
const NEIGHBORS: &str = "[[neighbor]]\naddress = '10.0.1.2'\nasn = 64500\npassive = true
                         [[neighbor]]\nrange = 'fd00:1::2/128'\n";

#[test]
fn each_class_is_held_to_its_limit_and_counted_and_reported_in_both_engines() -> Result<()> {
    in_both_engines(|engine| {
        let net = network()?;
        let router = net.start(engine, &(low_limits() + NEIGHBORS))?;
        let (wire, start) = (Wire::sender(&net.left, "eth0")?, Instant::now());
        let _sink = net.right.enter(|| Ok(UdpSocket::bind("[::]:9")?))?;
        let drops = |reason: &str| anyhow::Ok(router.port("eth1")?.counters.drops.get(reason).copied().unwrap_or(0));
        for (class, reason, frame) in [floods(&net, 0)?, floods(&net, 1)?].concat() {
            // In the af-xdp engine, the first burst is what makes the XDP program look.
            wait_until(&format!("{class} to be limited: {frame:02x?}"), || {
                let (before, dropped, began) = (counts(&router, class)?, drops(reason)?, Instant::now());
                burst(&wire, &frame)?;
                wait_balanced(&router, "eth1")?;
                let [passed, limited] = counts(&router, class)?;
                let (passed, limited) = (passed - before[0], limited - before[1]);
                // The class's burst and two shares', and what all three have gained meanwhile.
                let allowed = LIMIT / 4 + 2 * 8 + (2.0 * LIMIT as f64 * began.elapsed().as_secs_f64()) as u64 + 18;
                ensure!(
                    passed + limited >= BURST && limited > 0 && passed <= allowed,
                    "{passed} passed, {limited} not"
                );
                ensure!(drops(reason)? >= dropped + limited, "the drops are not named {reason}");
                Ok(true)
            })?;
        }
        for &class in ProtectionClass::ALL {
            assert!(counts(&router, class.name())?[0] > 0, "no packet of {class:?} passed in {:?}", start.elapsed());
        }

        assert!(router.cli("explain 240.0.0.1")?.contains("the class no-route is limited to 20 packets/s"));
        let trace = net.node.start("trace", router.command("trace --verdict drop"))?;
        wait_until("the flood to be shown", || {
            burst(&wire, &net.frame(&bfd(STRANGER[0], ROUTER[0], 255)))?;
            let (status, table) = (router.cli("show status")?, router.cli("show protection")?);
            let row = table.lines().find(|line| line.starts_with("stranger")).context("no such row")?;
            ensure!(row.ends_with("eth1") && status.contains("stranger-pps"), "{table}{status}");
            Ok(trace.log().contains("drop protection-limit"))
        })
    })
}

#[test]
fn transit_through_a_worker_and_the_sessions_of_every_kind_of_neighbor_are_never_limited() -> Result<()> {
    in_both_engines(|engine| {
        let net = network()?;
        let neighbors = "[[neighbor]]\naddress = '10.0.1.2'\nasn = 64500\npassive = true
                         [[neighbor]]\nrange = 'fd00:1::/126'\n[[neighbor]]\ninterface = 'eth1'";
        let limits = low_limits().replace(&format!("host-pps = {LIMIT}"), "trusted = '10.0.1.3/32'");
        let limits = limits.replace(&format!("arp-pps = {LIMIT}"), "arp-pps = 0");
        let router = net.start(engine, &(limits + neighbors))?;
        let (wire, _sink) = (Wire::sender(&net.left, "eth0")?, net.right.enter(|| Ok(UdpSocket::bind("[::]:9")?))?);
        let (theirs, ours) = (net.left.link_local("eth0")?, net.node.link_local("eth1")?);
        let mut frames = vec![udp_to(RIGHT[0], b"plain"), udp_to(RIGHT[1], b"plain"), udp_to(RIGHT[0], &[0; 1400])];
        for (neighbor, router) in
            [(LEFT[0], ROUTER[0]), (STRANGER[0], ROUTER[0]), (STRANGER[1], ROUTER[1]), (&theirs, &ours)]
        {
            frames.extend([bfd(neighbor, router, 255), tcp(neighbor, router, (4000, 179), 0x10)]);
        }
        // BGP between others is transit like any other.
        frames.push(tcp(STRANGER[0], RIGHT[0], (4000, 179), 0x02));

        // A flood first, so that the af-xdp engine's traffic is classified too.
        let expired = net.frame(&Packet { ttl: 1, ..udp_to(RIGHT[0], b"") });
        wait_until("the flood to be limited", || burst(&wire, &expired).and_then(|()| Ok(all_limited(&router)? > 0)))?;
        let (before, limited) = (wait_balanced(&router, "eth1")?, all_limited(&router)?);
        for packet in &frames {
            burst(&wire, &net.frame(packet))?;
            wait_balanced(&router, "eth1")?;
            assert_eq!(all_limited(&router)?, limited, "{packet:?}");
        }
        assert!(wait_balanced(&router, "eth1")?.forwarded >= before.forwarded + 4 * BURST);

        // The link of an unnumbered neighbour does not vouch for another link.
        let (theirs, ours) = (net.right.link_local("eth0")?, net.node.link_local("eth2")?);
        let frame = bfd(&theirs, &ours, 255).frame(net.right.mac("eth0")?, net.node.mac("eth2")?);
        let wire = Wire::sender(&net.right, "eth0")?;
        wait_until("a stranger on the other link to be limited", || {
            burst(&wire, &frame).and_then(|()| Ok(counts(&router, "stranger")?[1] > 0))
        })
    })
}

#[test]
fn a_flood_leaves_room_for_the_quiet_senders_of_its_own_class() -> Result<()> {
    let net = network()?;
    let router = net.start(
        Engine::Xdp,
        &(low_limits().replace("host-pps = 20", "") + "[[static]]\nprefix = '241.0.0.0/8'\nvia = ['10.0.2.2']"),
    )?;
    let (wire, replies) = (Wire::sender(&net.left, "eth0")?, Wire::open(&net.left, "eth0")?);
    let from_stranger = |family: usize, packet: Packet| net.frame(&Packet { source: ip(STRANGER[family]), ..packet });
    let is_icmp = |frame: &[u8], kind: u8| match frame[ETHERNET] >> 4 {
        4 => {
            frame[ETHERNET + 9] == 1
                && frame[ETHERNET + 20] == kind
                && frame[ETHERNET + 16..][..4] == octets(ip(LEFT[0]))
        }
        _ => frame.len() > ETHERNET + 40 && frame[ETHERNET + 6] == 58 && frame[ETHERNET + 40] == kind,
    };
    // The probe comes in the middle of the flood. One in 256 shares a hash with it for a second, so a few tries are
    // allowed. With the class's own limit alone, each would have a chance of under one in a hundred.
    let gets_through = |flood: &[Vec<u8>], probe: &Packet, kind: u8| {
        (0..4).try_fold(false, |answered, _| {
            if answered {
                return anyhow::Ok(true);
            }
            let (limited, probe) = (all_limited(&router)?, net.frame(probe));
            flood.iter().cycle().take(3000).chain([&probe]).try_for_each(|frame| wire.send(frame))?;
            ensure!(all_limited(&router)? > limited, "that was no flood");
            let answer = || Ok(replies.drain()?.iter().any(|frame| is_icmp(frame, kind)).then_some(()));
            Ok(peregrine_bench::lab::wait_within(std::time::Duration::from_secs(3), "an answer", answer).is_ok())
        })
    };
    let ping = |family: usize, to: &str| Packet::icmp(ip(LEFT[family]), ip(to), [8, 128][family], 0, &[0; 4]);
    net.right.ip("address add 10.0.2.20/24 dev eth0; address add fd00:2::20/64 dev eth0 preferred_lft 0")?;

    let one_address = [from_stranger(0, udp_to(SILENT[0], b""))];
    assert!(gets_through(&one_address, &ping(0, "10.0.2.20"), 0)?, "a flood for one address stopped a new neighbor");
    let scan: Vec<_> = (0..3000).map(|host| from_stranger(1, udp_to(&format!("fd00:2::1:{host:x}"), b""))).collect();
    assert!(gets_through(&scan, &ping(1, "fd00:2::20"), 129)?, "a scan stopped a new neighbor");
    let too_big = Packet { fragment: Packet::DONT_FRAGMENT, ..udp_to(RIGHT[0], &[0; 1300]) };
    assert!(gets_through(&[from_stranger(0, too_big.clone())], &too_big, 3)?, "a flood stopped path-MTU discovery");
    Ok(())
}

#[test]
fn an_arp_flood_leaves_room_for_the_answers_of_those_that_were_asked() -> Result<()> {
    let net = network()?;
    let router = net.start(Engine::Xdp, "[protection]\narp-pps = 1")?;
    net.right.ip("address add 10.0.2.20/24 dev eth0")?;
    let (wire, router_mac) = (Wire::sender(&net.right, "eth0")?, net.node.mac("eth2")?);
    // Answers that nobody asked for, from so many MACs and addresses that every share is used up.
    for number in 0..6000u16 {
        let [high, low] = number.to_be_bytes();
        let (mac, sender) = ([2, 0, 0, 0, high, low], [240, 0, high, low]);
        let reply = [&[0, 1, 8, 0, 6, 4, 0, 2][..], &mac, &sender, &router_mac, &[10, 0, 2, 1]].concat();
        wire.send(&ethernet(mac, router_mac, 0x0806, &reply))?;
    }
    let known = counts(&router, "known-arp")?[0];
    net.left.wait_ping("10.0.2.20")?;
    let [passed, limited] = counts(&router, "known-arp")?;
    assert!(counts(&router, "arp")?[1] > 0 && passed > known && limited == 0);
    Ok(())
}

#[test]
fn an_open_connection_outlasts_a_flood_of_its_class_and_a_reload_lifts_the_limits() -> Result<()> {
    use std::io::{Read, Write};
    let net = network()?;
    let router = net.start(Engine::Xdp, &format!("[protection]\nhost-pps = {LIMIT}"))?;
    let listener = net.node.enter(|| Ok(std::net::TcpListener::bind("[::]:2222")?))?;
    for address in ROUTER {
        let mut client = net.left.enter(|| Ok(std::net::TcpStream::connect((address, 2222))?))?;
        let (mut server, _) = listener.accept()?;
        client.set_nodelay(true)?;
        let [passed, limited] = counts(&router, "host")?;
        (0..BURST).try_for_each(|_| client.write_all(b"x").and_then(|()| server.read_exact(&mut [0])))?;
        let after = counts(&router, "host")?;
        assert!(after[0] >= passed + BURST && after[1] == limited, "{after:?}");
    }

    let (wire, flood) = (Wire::sender(&net.left, "eth0")?, net.frame(&udp_to(ROUTER[0], b"")));
    let limited = wait_for("the flood to be limited", || {
        burst(&wire, &flood)?;
        wait_balanced(&router, "eth1")?;
        Ok(Some(all_limited(&router)?).filter(|&limited| limited > 0))
    })?;
    let lifted = config(Engine::Xdp, &["eth1", "eth2"], &format!("[protection]\nhost-pps = {LIMIT}\nenabled = false"));
    assert!(router.reload(&lifted)?.contains("- [protection] changes"));
    burst(&wire, &flood)?;
    wait_balanced(&router, "eth1")?;
    assert_eq!(all_limited(&router)?, limited);
    Ok(())
}
