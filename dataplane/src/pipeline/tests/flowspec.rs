//! FlowSpec on every path, against a reading of the RFCs that uses neither the classifier nor the packet's bytes.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use peregrine_common::flowspec::{Actions, Field, Flow, fragment};
use peregrine_ebpf::layout::*;
use peregrine_ebpf::{Program, RuleMemory};

use super::paths::{assert_fast_and_general_paths_agree, run_all};
use super::program::{XDP_DROP, XDP_PASS, XDP_REDIRECT, load, with_pins};
use super::*;
use crate::classifier::Store;
use crate::flowspec::Enforcer;
use crate::flowspec::tests::rule;

struct Rig {
    fib: Fib,
    program: Program,
    store: Store,
    enforcer: Enforcer,
}

fn with_rig(test: impl FnOnce(Rig) + Send) {
    with_pins(|pins| {
        let mut fib = router(Fib::in_kernel(SMALL).unwrap(), ReversePath::Off);
        let store = Store::adopt(Arc::new(RuleMemory::create(pins, 16 << 20).unwrap())).unwrap();
        fib.set_rules(store.memory().clone());
        test(Rig { program: load(pins, &fib), enforcer: Enforcer::adopt(&store, &fib), fib, store });
    });
}

impl Rig {
    fn replace_rules(&mut self, rules: impl IntoIterator<Item = (Flow, Actions)>) {
        self.enforcer.make_stale();
        rules.into_iter().for_each(|(flow, actions)| self.enforcer.set(flow, actions));
        self.enforcer.sweep();
        self.enforcer.settle(&mut self.store, &mut self.fib, Instant::now());
        reconfigure(&mut self.fib, |interface| interface.flowspec = self.enforcer.duty());
    }

    /// How many packets each rule has matched, and how many of them it dropped.
    fn counts(&self) -> Vec<(u64, u64)> {
        self.enforcer
            .listing(&self.store)
            .rules(None)
            .iter()
            .map(|it| (it.counters.packets, it.counters.dropped))
            .collect()
    }
}

/// The values that packets and rules choose among, so that they often meet.
const PORTS: [u16; 4] = [0, 53, 123, 40_000];
const NETWORKS: [u8; 3] = [BEHIND_2, BEHIND_VLAN, NO_ROUTE];

/// A frame, with its destination, its source, and the value of each field that it has.
struct Sample {
    frame: Vec<u8>,
    addresses: [IpAddr; 2],
    fields: Vec<(Field, u32)>,
}

fn pick<T: Copy>(random: &mut Rng, among: &[T]) -> T {
    among[random.usize(..among.len())]
}

fn random_sample(random: &mut Rng, family: Family) -> Sample {
    let (ipv4, icmp) = if family == Family::Ipv4 { (true, ICMP) } else { (false, ICMPV6) };
    let (protocol, ports) =
        (pick(random, &[TCP, TCP, UDP, UDP, icmp, SCTP, 47]), [(); 2].map(|()| pick(random, &PORTS)));
    let (flags, dscp, label) = (pick(random, &[2, 0x12, 0x10, 0x104]), pick(random, &[0, 10]), random.u8(..2));
    let (later, more, dont) = (random.u8(..6) == 0, random.u8(..6) == 0, ipv4 && random.bool());
    let mut packet = Packet { protocol, ..Packet::to(family, 0) };
    packet.destination = address(family, pick(random, &NETWORKS), random.u8(2..4));
    (packet.source, packet.vlan) = (address(family, 1, random.u8(2..4)), Some(100).filter(|_| random.bool()));
    // A first fragment may end within its TCP header.
    packet.payload = vec![0; pick(random, &[if more { 16 } else { 32 }, 400])];
    [(0, ports[0]), (2, ports[1]), (12, 0x5000 | flags)]
        .into_iter()
        .for_each(|(at, it)| put_u16(&mut packet.payload, at, it));
    packet.fragment = u16::from(dont) << 14 | u16::from(more) << 13 | (u16::from(later) * 9);
    if !ipv4 && (later || more) {
        packet.payload.splice(..0, [protocol, 0, 0, (u8::from(later) * 72) | u8::from(more), 0, 0, 0, 1]);
        packet.protocol = 44;
    }
    if !ipv4 && random.u8(..6) == 0 {
        // An Authentication Header, which is not the packet's protocol.
        packet.payload.splice(..0, [std::mem::replace(&mut packet.protocol, 51), 0, 0, 0, 0, 0, 0, 0]);
    }
    let (mut frame, length) = (packet.frame(), packet.ip().len());
    let at = frame.len() - length;
    if ipv4 {
        (frame[at + 1], frame[at + 10], frame[at + 11]) = (dscp << 2 | 1, 0, 0);
        seal(&mut frame[at..at + IPV4_BYTES], 10, 0);
    } else {
        frame[at..at + 4].copy_from_slice(&(6 << 28 | u32::from(dscp << 2 | 1) << 20 | u32::from(label)).to_be_bytes());
    }

    let bits = [
        (dont, fragment::DONT_FRAGMENT),
        (later, fragment::LATER),
        (more && !later, fragment::FIRST),
        (later && !more, fragment::LAST),
    ];
    let has_ports = !later && [TCP, UDP].contains(&protocol);
    let fields = [
        (true, Field::Protocol, protocol.into()),
        (has_ports, Field::Port, ports[0].into()),
        (has_ports, Field::Port, ports[1].into()),
        (has_ports, Field::SourcePort, ports[0].into()),
        (has_ports, Field::DestinationPort, ports[1].into()),
        (!later && protocol == icmp, Field::IcmpType, (ports[0] >> 8).into()),
        (!later && protocol == icmp, Field::IcmpCode, (ports[0] & 255).into()),
        (!later && protocol == TCP, Field::TcpFlags, flags.into()),
        (true, Field::Length, length as u32),
        (true, Field::Dscp, dscp.into()),
        (true, Field::Fragment, bits.into_iter().filter(|bit| bit.0).map(|bit| bit.1).sum()),
        (!ipv4, Field::FlowLabel, label.into()),
    ];
    let fields = fields.into_iter().filter(|it| it.0).map(|(_, field, value)| (field, value)).collect();
    Sample { frame, addresses: [packet.destination, packet.source], fields }
}

fn random_rule(random: &mut Rng, family: Family) -> (Flow, Actions) {
    let number = pick(random, &NETWORKS);
    let mut destinations = vec![network(family, number).to_string(), address(family, number, 2).to_string()];
    destinations.extend((family == Family::Ipv6).then(|| "::3/120-128".to_owned()));
    let mut flow = format!("destination {}", destinations[random.usize(..destinations.len())]);
    let source = address(family, 1, 3).to_string();
    let mut choices: Vec<(&str, Vec<&str>)> = vec![
        ("source", vec![&source]),
        ("protocol", vec!["udp", "tcp,gre", "!=6", "sctp"]),
        ("length", vec!["<100", "420-448"]),
        ("dscp", vec!["10", "0,20"]),
        ("fragment", vec!["is-fragment", "first-fragment|last-fragment", "!is-fragment"]),
        if family == Family::Ipv4 { ("fragment", vec!["dont-fragment"]) } else { ("flow-label", vec!["1"]) },
    ];
    choices.remove(random.usize(4..6));
    choices.extend(match random.u8(..4) {
        0 => vec![("icmp-type", vec!["0", ">100"]), ("icmp-code", vec!["53,123"])],
        1 => vec![("tcp-flags", vec!["syn&!ack", "syn+ack,rst", "!syn"]), ("source-port", vec!["<=53"])],
        _ => vec![("port", vec!["53", ">1023"]), ("destination-port", vec!["123", "!=0"])],
    });
    for (field, values) in choices {
        flow.extend((random.u8(..3) == 0).then(|| format!(" {field} {}", pick(random, &values))));
    }
    // The next hops are on a link, behind a gateway, and of the other family.
    let next_hops =
        [address(family, 3, 2), address(family, BEHIND_1, 9), address(Family::ALL[1 - family as usize], 3, 2)];
    let redirect = format!("redirect {}", pick(random, &next_hops));
    let action = pick(random, &["discard", "accept", "mark 20", "mark 0", &redirect, "bytes 1e12, packets 1e9"]);
    rule(&flow, &format!("{action}{}", pick(random, &["", "", ", continue", ", mark 46, continue"])))
}

fn matches(flow: &Flow, sample: &Sample) -> bool {
    let fits = |(field, address): (Field, IpAddr)| {
        flow.address(field).is_none_or(|pattern| Prefix::host(address).bits() & pattern.mask() == pattern.bits)
    };
    let admits =
        |field| flow.terms(field).is_none_or(|terms| sample.fields.iter().any(|it| it.0 == field && terms.admit(it.1)));
    flow.family() == Family::of(sample.addresses[0])
        && [Field::Destination, Field::Source].into_iter().zip(sample.addresses).all(fits)
        && Field::ALL.into_iter().all(admits)
}

/// The DSCP of a frame, whose ECN bits must be as a [`Sample`] has them and whose header must be sound.
fn dscp_of(frame: &[u8]) -> u8 {
    let (kind, packet) = payload(frame).unwrap();
    let class = if kind == TYPE_IPV4 { packet[1] } else { (u16_at(packet, 0) >> 4) as u8 };
    assert!(class & 3 == 1 && (kind != TYPE_IPV4 || fold(sum(&packet[..IPV4_BYTES])) == 0xffff), "{frame:02x?}");
    class >> 2
}

#[test]
fn random_rules_do_what_the_rfcs_say_on_every_path_and_count_each_packet_once() {
    with_rig(|mut rig| {
        let (mut random, mut seen) = (Rng::with_seed(15), BTreeMap::<_, u32>::new());
        for round in 0..30 {
            let rules = BTreeMap::from_iter((0..4 + 2 * round).map(|n| random_rule(&mut random, Family::ALL[n % 2])));
            let rules = Vec::from_iter(rules.into_iter().filter(|(flow, _)| flow.defect().is_none()));
            rig.replace_rules([]);
            rig.replace_rules(rules.clone());
            let samples = Vec::from_iter((0..100).map(|n| random_sample(&mut random, Family::ALL[n % 2])));
            let frames = Vec::from_iter(samples.iter().map(|sample| sample.frame.clone()));
            let results = assert_fast_and_general_paths_agree(&rig.fib, &mut rig.program, &frames);

            let mut counts = vec![(0, 0); rules.len()];
            for (at, sample) in samples.iter().enumerate() {
                let (mut discarded, mut mark, mut next_hop) = (false, None, None);
                for (number, (_, actions)) in rules.iter().enumerate().filter(|(_, (flow, _))| matches(flow, sample)) {
                    (discarded, mark, next_hop) =
                        (actions.discards(), mark.or(actions.mark), next_hop.or(actions.redirect));
                    // The program ran twice.
                    counts[number] = (counts[number].0 + 2, counts[number].1 + 2 * u64::from(discarded));
                    if discarded || !actions.continues {
                        break;
                    }
                }
                let ((action, output), case) = (&results.program[at], format!("{:?} in round {round}", sample.fields));
                let toward = next_hop.unwrap_or(sample.addresses[0]);
                let gateways = [(BEHIND_1, 11), (BEHIND_2, 12), (3, 13), (BEHIND_VLAN, 14)];
                let gateway = gateways.into_iter().find(|it| network(Family::of(toward), it.0).contains(toward));
                let dscp = mark.unwrap_or(dscp_of(&sample.frame));
                match gateway {
                    _ if discarded => assert_eq!(*action, XDP_DROP, "{case}"),
                    // With no worker, the kernel gets a packet that has no route.
                    None => assert_eq!((*action, dscp_of(output)), (XDP_PASS, dscp), "{case}"),
                    Some((_, last)) => {
                        assert_eq!(
                            (*action, &output[..6], dscp_of(output)),
                            (XDP_REDIRECT, &mac(last)[..], dscp),
                            "{case}"
                        );
                        assert_eq!(&results.pipeline[at].1, output, "{case}");
                    }
                }
                *seen
                    .entry((discarded, !discarded && mark.is_some(), !discarded && next_hop.is_some()))
                    .or_default() += 1;
            }
            assert_eq!(rig.counts(), counts, "in round {round}");
        }
        assert!(seen.len() == 5 && seen.values().all(|&count| count > 30), "{seen:?}");
    });
}

#[test]
fn no_rule_touches_what_is_for_the_router_and_matched_transit_stays_on_the_fast_paths() {
    with_rig(|mut rig| {
        rig.replace_rules(["destination 0.0.0.0/0", "destination ::/0"].map(|flow| rule(flow, "discard")));
        let own = [
            address(Family::Ipv4, 2, 1),
            address(Family::Ipv6, 1, 1),
            "fe80::1".parse().unwrap(),
            "ff02::1".parse().unwrap(),
        ];
        let own = own.map(|destination| Packet { destination, ..Packet::to(Family::of(destination), 0) }.frame());
        let arp = [&mac(1)[..], &mac(11), &TYPE_ARP.to_be_bytes(), &[0; 46]].concat();
        for frame in own.into_iter().chain([arp]) {
            assert_eq!(rig.program.test_run(&frame, 1).unwrap(), (XDP_PASS, frame));
        }
        let frames = Family::ALL.map(|family| Packet::to(family, BEHIND_2).frame());
        let dropped = run_all(&rig.fib, &mut rig.program, &frames).counted[0][DropReason::Flowspec.counter()];
        assert_eq!((dropped, rig.counts()), (2, vec![(1, 1); 2]));

        rig.replace_rules(
            ["ipv4 protocol udp", "ipv6 protocol udp"].map(|it| rule(it, "mark 1, redirect 10.3.3.2, packets 1e9")),
        );
        let results = run_all(&rig.fib, &mut rig.program, &frames);
        assert_eq!((results.counted[2][COUNTER_TX_PACKETS], results.declined), (2, (0, 0)));
    });
}

#[test]
fn options_and_headers_in_a_second_buffer_do_not_hide_a_packet_or_count_it_twice() {
    with_rig(|mut rig| {
        let flows = ["ipv4 destination-port 515", "ipv6 destination-port 515"];
        rig.replace_rules(flows.map(|flow| rule(flow, "discard")));
        let (mut ipv4, mut ipv6) = Family::ALL.map(|family| Packet::to(family, BEHIND_2)).into();
        let plain = [&ipv4, &ipv6].map(Packet::frame);
        (ipv4.options, ipv6.protocol) = (vec![1; 8], HOP_BY_HOP);
        ipv6.payload.splice(..0, [DESTINATION_OPTIONS, 0, 1, 4, 0, 0, 0, 0, UDP, 0, 1, 4, 0, 0, 0, 0]);
        let tagged = plain.each_ref().map(|it| [&it[..12], &[0x88, 0xa8, 0, 0, 0x81, 0, 0, 0], &it[12..]].concat());
        for frame in [ipv4.frame(), ipv6.frame()].into_iter().chain(tagged) {
            assert_eq!(rig.program.test_run(&frame, 1).unwrap().0, XDP_DROP);
        }
        assert_eq!(rig.counts(), [(2, 2); 2]);

        rig.replace_rules(flows.map(|flow| rule(flow, "mark 63")));
        for frame in plain {
            let whole = rig.program.test_run(&frame, 1).unwrap();
            [20, 36, 56]
                .into_iter()
                .for_each(|first| assert_eq!(rig.program.test_run_split(&frame, first).unwrap(), whole));
        }
        assert_eq!(rig.counts(), [(4, 0); 2]);
    });
}
