//! The XDP program's search of a tuple space, against a linear scan.

use std::mem::offset_of;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use peregrine_common::packet_match::{self, AddressSet, Match, Values};
use peregrine_ebpf::Program;
use peregrine_ebpf::layout::*;

use super::filters::{Rules, accepting, add_default_routes, frame_of, with_rules};
use super::*;
use crate::classifier::tests::Maker;

/// Makes rules like a firewall's, whose prefixes are narrow and hold no martian. If they are to be `plain`, they test
/// only what a candidate can.
fn firewall(seed: u64, family: Family, plain: bool) -> Maker {
    let mut maker = Maker::new(seed, family, 300);
    let narrow =
        |it: &Prefix| Prefix::from_bits(family, 2 << 125 | it.bits() >> 3 ^ it.bits() << 9 >> 3, it.length().max(14));
    maker.prefixes = maker.prefixes.iter().filter_map(narrow).collect();
    maker.sets = maker.prefixes.chunks(4).take(3).map(|some| Arc::new(AddressSet::new(some.to_vec()))).collect();
    let rare = u8::from(!plain);
    maker.odds = [11, 15, rare, 0, rare, 0, 5, 1, 2, 6, rare, 0, 2 * rare, 2, rare, rare, rare];
    maker.spread = [8, 40, 100][seed as usize % 3];
    maker
}

/// A TCP or UDP packet in or beside a rule, which is seldom a fragment.
fn packet(maker: &mut Maker, rule: &Match) -> packet_match::Packet {
    let is_wanted =
        |it: &packet_match::Packet| matches!(it.protocol, TCP | UDP) && !it.authenticated && it.ports.is_some();
    std::iter::repeat_with(|| maker.packet(rule)).find(is_wanted).unwrap()
}

/// The offset of the first filter's classifier.
fn classifier(rules: &Rules, family: Family) -> u32 {
    rules.store.memory().word(rules.filters.current().offsets[0] + 4 * u32::from(family == Family::Ipv6))
}

fn has_tuples(rules: &Rules, family: Family) -> bool {
    rules.store.memory().word(classifier(rules, family) + offset_of!(ClassifierHead, tuples) as u32) >> 16 != 0
}

/// Makes the bit vectors match nothing, so that only the tuple space can find a rule.
fn blank_bit_vectors(rules: &Rules, family: Family) {
    let word = |field: usize| &rules.store.memory().words()[(classifier(rules, family) as usize + field) / 4];
    word(offset_of!(ClassifierHead, anchors)).fetch_and(0xffff, Relaxed);
    word(offset_of!(ClassifierHead, unanchored)).store(0, Relaxed);
}

/// Sends packets. Gives how many each rule should have counted, and how many each has.
fn send(program: &mut Program, rules: &Rules, matches: &[Match], packets: &[packet_match::Packet]) -> [Vec<u64>; 2] {
    let (before, mut expected) = (rules.counts(), vec![0; matches.len() + 1]);
    for mut fields in packets.iter().copied() {
        program.test_run(&frame_of(&mut fields, false), 1).unwrap();
        expected[matches.iter().position(|rule| rule.matches(&fields)).unwrap_or(matches.len())] += 1;
    }
    [expected, rules.counts().iter().zip(before).map(|(after, before)| after - before).collect()]
}

#[test]
fn a_tuple_space_finds_the_rule_that_a_linear_scan_does_and_needs_no_help_with_plain_rules() {
    with_rules(|mut fib, mut program, mut rules| {
        add_default_routes(&mut fib);
        let (mut spaces, mut matched, mut unaided) = (0, 0, 0);
        for seed in 0..72 {
            let (family, inward, plain) = (Family::ALL[seed % 2], seed % 4 < 2, seed % 8 < 4);
            let (mut maker, count) = (firewall(seed as u64, family, plain), [3, 12, 30, 30, 60, 90][seed / 8 % 6]);
            let has_address = |it: &Match| it.source.is_some() || it.destination.is_some();
            let mut matches: Vec<_> = std::iter::repeat_with(|| maker.rule()).filter(has_address).take(count).collect();
            if seed % 5 == 0 {
                matches[count - 2] = Match::default();
            }
            rules.apply(&mut fib, accepting(&matches, &maker, inward));
            let packets: Vec<_> = (0..400).map(|at| packet(&mut maker, &matches[at % count])).collect();
            let [expected, counted] = send(&mut program, &rules, &matches, &packets);
            assert_eq!(counted, expected, "seed {seed}");
            spaces += usize::from(has_tuples(&rules, family));
            if plain && has_tuples(&rules, family) {
                blank_bit_vectors(&rules, family);
                matched += expected[..count].iter().sum::<u64>();
                unaided += send(&mut program, &rules, &matches, &packets)[1][..count].iter().sum::<u64>();
            }
        }
        // The rest are first fragments, and packets that the fast path declines for other reasons.
        assert!(
            spaces >= 36 && matched > 2000 && unaided * 10 > matched * 8,
            "{spaces} spaces found {unaided} of {matched}"
        );
    });
}

#[test]
fn rules_past_each_limit_of_a_tuple_space_are_still_found() {
    let host = |number: u32| Prefix::host(std::net::Ipv4Addr::from_bits(0x4000_0000 + number).into());
    let to = |hosts: std::ops::Range<u32>, ports: Values| {
        let mut rule = Match::default();
        (rule.destination, rule.destination_port) = (Some(hosts.map(host).collect()), Some(ports));
        rule
    };
    let ordinary = |count: u32| (0..count).map(move |at| to(100_000 + at..100_001 + at, Values::one(at)));
    let ranges = (0..200).map(|at| to(0..1, Values::range(2 * at..=2 * at + 1)));
    let ports = |count: u32, first: u32| (0..count).map(|at| 2 * (first + at)).collect();
    let cases: [(&str, Vec<Match>); 4] = [
        ("a bucket", ordinary(900).chain(ranges).collect()),
        ("services", ordinary(MAX_SERVICES as u32 + 200).collect()),
        ("combinations", ordinary(900).chain([to(0..40, ports(40, 0))]).collect()),
        ("candidates", ordinary(4000).chain((0..140).map(|at| to(500 * at..500 * at + 500, Values::one(7)))).collect()),
    ];
    with_rules(|mut fib, mut program, mut rules| {
        add_default_routes(&mut fib);
        let maker = firewall(0, Family::Ipv4, true);
        for (limit, matches) in cases {
            rules.apply(&mut fib, accepting(&matches, &maker, true));
            let edges = |rule: &Match| {
                let (hosts, ports) = (rule.destination.as_ref().unwrap(), rule.destination_port.as_ref().unwrap());
                let port = *ports.ranges().last().unwrap().end() as u16;
                [port.saturating_sub(1), port, port + 1].map(|port| {
                    let mut packet =
                        packet_match::Packet::new(host(9).address(), hosts[hosts.len() - 1].address(), UDP);
                    packet.ports = Some((9, port));
                    packet
                })
            };
            let packets: Vec<_> = matches.iter().rev().take(240).step_by(6).flat_map(edges).collect();
            let [expected, counted] = send(&mut program, &rules, &matches, &packets);
            assert!(has_tuples(&rules, Family::Ipv4), "past the limit on {limit}");
            assert!(counted == expected, "past the limit on {limit}");
        }
    });
}
