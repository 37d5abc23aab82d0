//! Filters on every path of the XDP program and of the pipeline.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use peregrine_common::configuration::Config;
use peregrine_common::packet_match::{self, Match, fragment};
use peregrine_ebpf::layout::*;
use peregrine_ebpf::{Program, RuleMemory};

use super::linux::{MACVLAN, stack_up};
use super::program::{XDP_DROP, XDP_PASS, XDP_REDIRECT, load, with_pins, with_pins_in_directory};
use super::*;
use crate::classifier::tests::Maker;
use crate::classifier::{Reading, Store, key_of, read_key};
use crate::daemon::Filters;
use crate::filter::{Compiled, Ruleset};

/// These only mark an interface. [`Rules::follow_settings`] then gives it its filters.
pub const SETTINGS: &[Setting] = &[|interface| interface.filter_flags = 0, |interface| interface.filter_flags = 1];

/// The rule memory of a test's program.
pub struct Rules {
    pub store: Store,
    pub filters: Filters,
}

/// `with_program`, with room for rules.
pub fn with_rules(test: impl FnOnce(Fib, Program, Rules) + Send) {
    with_pins(|pins| {
        let mut fib = router(Fib::in_kernel(SMALL).unwrap(), ReversePath::Off);
        let rules = Rules::new(RuleMemory::create(pins, 16 << 20).unwrap(), &mut fib);
        let program = load(pins, &fib);
        // The program takes its fast path only while the FIB has an owner.
        fib.memory().state().owner.store(1, SeqCst);
        test(fib, program, rules);
    });
}

/// The filters of a file in which each interface is called `i` and its index.
pub fn ruleset(interfaces: &str, filters: &str) -> Ruleset {
    let file = format!(
        "router = {{ asn = 1, id = '10.0.0.1' }}\ndataplane = {{ interfaces = ['i1'], interface = {{ {interfaces} }} }}\n\
         [filter]\n{filters}"
    );
    Ruleset::of(&Config::parse(&file).unwrap())
}

impl Rules {
    fn new(memory: RuleMemory, fib: &mut Fib) -> Rules {
        let mut store = Store::adopt(Arc::new(memory)).unwrap();
        fib.set_rules(store.memory().clone());
        let filters = Filters::new(Compiled::new(Ruleset::default(), None).unwrap(), &mut store, fib).unwrap();
        Rules { store, filters }
    }

    pub fn apply(&mut self, fib: &mut Fib, ruleset: Ruleset) {
        let Rules { store, filters } = self;
        let installed = filters.install(Compiled::new(ruleset, None).unwrap(), store, fib).unwrap();
        filters.replace(Some(installed), None);
        let named = |(_, it): (_, &NetInterface)| NetInterface {
            name: format!("i{}", it.index),
            filter_flags: 0,
            ..it.clone()
        };
        let mut interfaces: Vec<_> = fib.generation().interfaces().map(named).collect();
        filters.prepare(&mut interfaces, &Default::default(), store, fib);
        fib.sync_interfaces(&interfaces).unwrap();
        filters.publish(store, fib);
    }

    /// Gives every interface filters with each kind of rule if [`SETTINGS`] have marked them, and else none.
    pub fn follow_settings(&mut self, fib: &mut Fib) {
        let marked = fib.generation().interfaces().any(|(_, interface)| interface.filter_flags != 0);
        let uses =
            (1..=5).filter(|_| marked).map(|index| format!("i{index} = {{ filter-in = 'in', filter-out = 'out' }}"));
        let filters = "in = [{ match = { protocol = 'tcp', destination-port = '0-9000' }, action = 'drop' },
                { match = { fragment = 'first', length = '0-300' }, action = 'reject' },
                { match = { destination = '192.0.2.0/24' }, action = 'kernel' }]
            out = [{ match = { source-port = '0-9000' }, action = 'drop' },
                { match = { protocol = 'sctp', length = '0-300' }, action = 'reject' },
                { match = { protocol = 'udp' }, action = 'limit', limit-pps = 1e9 }]";
        self.apply(fib, ruleset(&Vec::from_iter(uses).join(", "), filters));
    }

    /// The packets that each rule of the first filter has counted, and then its end.
    pub fn counts(&self) -> Vec<u64> {
        self.filters.current().meters[0].iter().map(|&meter| self.store.reading(meter).packets).collect()
    }
}

/// An IPv6 extension header of `bytes` that is followed by `next`.
fn extension(next: u8, bytes: usize) -> Vec<u8> {
    [vec![next, (bytes / 8 - 1) as u8], vec![0; bytes - 2]].concat()
}

fn fragment_header(next: u8, offset: u16, more: bool) -> Vec<u8> {
    [&[next, 0][..], &(offset << 3 | u16::from(more)).to_be_bytes(), &[0; 4]].concat()
}

/// A frame that has the `fields`, with options or extension headers if it is to be `awkward`. It sets their length.
pub fn frame_of(fields: &mut packet_match::Packet, awkward: bool) -> Vec<u8> {
    let (source, destination, bits) = (fields.source, fields.destination, u32::from(fields.fragment));
    let mut packet = Packet { source, destination, protocol: fields.protocol, ..Packet::to(fields.family(), 0) };
    fields.tcp_flags = fields.tcp_flags.or(fields.ports.filter(|_| fields.protocol == TCP).map(|_| 0));
    let (first, second) =
        fields.ports.or(fields.icmp.map(|(kind, code)| (u16::from_be_bytes([kind, code]), 9))).unwrap_or((7, 7));
    packet.payload = [first, second, 0, 0, 0, 0, 0x5000 | fields.tcp_flags.unwrap_or(0)].map(u16::to_be_bytes).concat();
    packet.payload.resize(20 + usize::from(fields.length) % 64, 0);
    let offset = if bits & fragment::LATER == 0 { 0 } else { 185 };
    if source.is_ipv4() {
        packet.fragment = (bits as u16 & 6) << 12 | offset;
        packet.options = vec![1; if awkward { 40 } else { 0 }];
    } else {
        fields.fragment &= !(fragment::DONT as u8);
        let mut prepend = |protocol, header: &dyn Fn(u8) -> Vec<u8>| {
            packet.payload.splice(..0, header(std::mem::replace(&mut packet.protocol, protocol)));
        };
        if fields.fragment != 0 {
            prepend(44, &|next| fragment_header(next, offset, bits & fragment::MORE != 0));
        }
        if fields.authenticated {
            prepend(51, &|next| [vec![next, 4], vec![0; 22]].concat());
        }
        if awkward {
            [DESTINATION_OPTIONS, 43, DESTINATION_OPTIONS]
                .into_iter()
                .for_each(|it| prepend(it, &|next| extension(next, 160)));
        }
    }
    let mut frame = packet.frame();
    fields.length = (frame.len() - ETHERNET_BYTES) as u16;
    let ip = &mut frame[ETHERNET_BYTES..];
    if source.is_ipv4() {
        ip[1] = fields.dscp << 2 | 1;
        seal(&mut ip[..IPV4_BYTES + packet.options.len()], 10, 0);
    } else {
        ip[..4].copy_from_slice(&(6 << 28 | u32::from(fields.dscp) << 22 | fields.flow_label).to_be_bytes());
    }
    frame
}

pub fn add_default_routes(fib: &mut Fib) {
    for family in Family::ALL {
        let target = Target::Group(GroupId(u32::from(BEHIND_2) * 2 + family as u32));
        fib.apply(&[Delta::Route { prefix: Prefix::default_route(family), source: Source::Bgp, target }]).unwrap();
    }
}

/// A filter whose rules accept and count what they match, on the way in or else on the way to the default routes.
pub fn accepting(matches: &[Match], maker: &Maker, inward: bool) -> Ruleset {
    let uses = if inward { "i1.filter-in = 'f'" } else { "i2.filter-out = 'f'" };
    let mut ruleset = ruleset(uses, &format!("f = [{}]", "{ action = 'accept' },".repeat(matches.len())));
    ruleset.filters[0].matches = PerFamily::from_fn(|_| matches.to_vec());
    ruleset.sets = maker.sets.iter().enumerate().map(|(at, set)| (at.to_string(), set.clone())).collect();
    ruleset
}

#[test]
fn every_path_counts_a_packet_for_the_rule_that_a_linear_scan_finds() {
    with_rules(|mut fib, mut program, mut rules| {
        add_default_routes(&mut fib);
        let (mut on_fast_path, mut in_workers) = (0, 0);
        for seed in 0..24 {
            let (family, count, inward) = (Family::ALL[seed % 2], [10, 150, 400][seed % 3], seed % 4 < 2);
            let mut maker = Maker::new(seed as u64, family, count);
            let matches: Vec<_> =
                std::iter::repeat_with(|| maker.rule()).filter(|it| *it != Match::default()).take(count).collect();
            rules.apply(&mut fib, accepting(&matches, &maker, inward));

            let (mut expected, mut pipeline) = (rules.counts(), Pipeline::new(0));
            for number in 0..120 {
                let mut fields = maker.packet(&matches[number * 7 % count]);
                // In IPv6 that is an extension header, and not what follows them.
                fields.protocol = if fields.protocol == 51 { 50 } else { fields.protocol };
                let frame = frame_of(&mut fields, number % 3 == 0);
                assert_eq!(read_key(family, &frame[ETHERNET_BYTES..]), Some(key_of(&fields)), "seed {seed}");
                let by_worker = matches!(run(&mut pipeline, &fib, &frame, Instant::now()).0, Outcome::Forward { .. });
                let by_program = [program.test_run(&frame, 1), program.test_run_split(&frame, 14 + number as u32 % 30)];
                let forwarded =
                    by_program.into_iter().filter(|result| result.as_ref().unwrap().0 == XDP_REDIRECT).count();
                let rule = matches.iter().position(|rule| rule.matches(&fields)).unwrap_or(count);
                expected[rule] += if inward { 2 } else { forwarded as u64 + u64::from(by_worker) };
                in_workers += u64::from(by_worker && !inward);
            }
            assert_eq!(rules.counts(), expected, "seed {seed}");
            let counters = program.read_counters().unwrap()[0];
            on_fast_path = counters[COUNTER_FORWARDED] - counters[COUNTER_GENERAL_PATH];
        }
        assert!(on_fast_path > 100 && in_workers > 300, "{on_fast_path} on the fast path, {in_workers} in workers");
    });
}

fn udp(family: Family, network: u8, ports: [u16; 2]) -> Packet {
    Packet {
        payload: [ports[0], ports[1], 48, 0].map(u16::to_be_bytes).concat().repeat(6),
        ..Packet::to(family, network)
    }
}

/// What the program does with a frame, in one buffer and in two, as the name of the counter that it ends in.
fn fate(program: &mut Program, frame: &[u8]) -> &'static str {
    let before = program.read_counters().unwrap()[0];
    let actions = [program.test_run(frame, 1).unwrap().0, program.test_run_split(frame, 14).unwrap().0];
    let after = program.read_counters().unwrap()[0];
    match actions {
        [XDP_REDIRECT, XDP_REDIRECT] => "forwarded",
        [XDP_PASS, XDP_PASS] => "kernel",
        [XDP_DROP, XDP_DROP] => DropReason::ALL
            .iter()
            .find(|it| after[it.counter()] > before[it.counter()])
            .map_or("dropped", |it| it.name()),
        _ => panic!("the actions are {actions:?} for {frame:02x?}"),
    }
}

const NO_DNS: &str = "f = [{ match = { source = ['10.1.1.99', 'fd00:1::63'] }, action = 'accept' },
    { match = { destination-port = 53 }, action = 'drop' }]";

#[test]
fn no_tag_mac_or_destination_takes_a_frame_round_filter_in() {
    with_rules(|mut fib, mut program, mut rules| {
        for (uses, stacked) in [("i1.filter-in = 'f'", false), ("i5.filter-in = 'f'", true)] {
            stacked.then(|| stack_up(&mut fib));
            rules.apply(&mut fib, ruleset(uses, NO_DNS));
            for (family, port) in Family::ALL.into_iter().flat_map(|family| [(family, 53), (family, 54)]) {
                let groups =
                    if family == Family::Ipv4 { ["224.0.0.5", "255.255.255.255"] } else { ["ff02::1", "fe80::1"] };
                let destinations = [address(family, BEHIND_2, 2), address(family, 1, 1), address(family, NO_ROUTE, 1)];
                let tags: [&[[u16; 2]]; 7] = [
                    &[],
                    &[[0x8100, 0]],
                    &[[0x8100, 100]],
                    &[[0x8100, 7]],
                    &[[0x88a8, 7], [0x8100, 100]],
                    &[[0x8100, 0]; 8],
                    &[[0x8100, 100], [0x8100, 5]],
                ];
                for destination in destinations.into_iter().chain(groups.map(|it| it.parse().unwrap())) {
                    let plain = Packet { destination, ..udp(family, 0, [9, port]) }.frame();
                    for (to, tags) in
                        [mac(1), mac(4), MACVLAN, [0xff; 6]].into_iter().flat_map(|to| tags.map(|it| (to, it)))
                    {
                        let tags = tags.as_flattened().iter().flat_map(|word| word.to_be_bytes());
                        let frame = [&to[..], &plain[6..12], &Vec::from_iter(tags), &plain[12..]].concat();
                        assert_eq!(fate(&mut program, &frame) == "filter", port == 53, "{frame:02x?}");
                    }
                }
            }
        }
        let plain = udp(Family::Ipv4, BEHIND_2, [9, 54]).frame();
        for (id, reason) in [(7, "filter-unreadable"), (0, "malformed")] {
            assert_eq!(
                fate(&mut program, &[&plain[..12], &[0x81, 0, 0, id].repeat(12), &plain[12..]].concat()),
                reason
            );
        }

        // A VLAN's own filter applies in place of the port's, behind a priority tag too.
        rules.apply(&mut fib, ruleset("i4.filter-in = 'f'", NO_DNS));
        let tagged = Packet { vlan: Some(100), ..udp(Family::Ipv4, BEHIND_2, [9, 53]) }.frame();
        let frames = [
            udp(Family::Ipv4, BEHIND_2, [9, 53]).frame(),
            [&tagged[..12], &[0x81, 0, 0, 0], &tagged[12..]].concat(),
            tagged,
        ];
        assert_eq!(frames.each_ref().map(|frame| fate(&mut program, frame)), ["forwarded", "filter", "filter"]);
        rules.apply(&mut fib, ruleset("i5.filter-in = 'f', i4.filter-in = 'none'", NO_DNS));
        assert_eq!(frames.each_ref().map(|frame| fate(&mut program, frame)), ["filter", "forwarded", "forwarded"]);
    });
}

#[test]
fn priority_tags_of_any_kind_and_number_change_nothing_of_a_packets_way() {
    with_rules(|mut fib, mut program, mut rules| {
        rules.apply(&mut fib, ruleset("i2.filter-out = 'f'", NO_DNS));
        let ([customer, service], vlan) = ([[0x81, 0, 0xa0, 0], [0x88, 0xa8, 0, 0]], [0x81, 0, 0, 100]);
        let stacks: [&[[u8; 4]]; 6] = [
            &[service],
            &[customer; 2],
            &[customer; 8],
            &[service, vlan],
            &[vlan, customer],
            &[customer, vlan, service],
        ];
        for (family, tags) in Family::ALL.into_iter().flat_map(|family| stacks.map(|tags| (family, tags))) {
            let [refused, allowed] = [53, 54].map(|port| udp(family, BEHIND_2, [9, port]));
            let frame = |packet: &Packet| {
                let head = Packet { vlan: tags.contains(&vlan).then_some(100), ..packet.clone() }.frame();
                [&head[..12], tags.as_flattened(), &packet.frame()[12..]].concat()
            };
            assert_eq!(fate(&mut program, &frame(&refused)), "filter", "{tags:x?}");
            assert_eq!(program.test_run(&frame(&allowed), 1).unwrap(), program.test_run(&allowed.frame(), 1).unwrap());
        }
        let plain = udp(Family::Ipv4, BEHIND_2, [9, 53]).frame();
        let foreign = [&plain[..12], &[0x81, 0, 0, 7], &customer, &plain[12..]].concat();
        assert_eq!(program.test_run(&foreign, 1).unwrap(), (XDP_PASS, foreign));
    });
}

#[test]
fn a_packet_that_hides_its_transport_header_is_dropped_unless_its_addresses_decide() {
    let ipv4 = |protocol, fragment, bytes| Packet {
        protocol,
        fragment,
        payload: vec![0; bytes],
        ..Packet::to(Family::Ipv4, BEHIND_2)
    };
    let ipv6 = |protocol, parts: &[Vec<u8>]| Packet {
        protocol,
        payload: parts.concat(),
        ..Packet::to(Family::Ipv6, BEHIND_2)
    };
    let chain = |count| [vec![extension(43, 8); count - 1], vec![extension(UDP, 8), vec![0; 8]]].concat();
    let cases = [
        (ipv4(TCP, 0x2000, 8), true),
        (ipv4(TCP, 0x2000, 24), false),
        (ipv4(TCP, 1, 24), true),
        (ipv4(UDP, 1, 24), false),
        (ipv4(UDP, 0x2000, 0), true),
        (ipv6(44, &[fragment_header(DESTINATION_OPTIONS, 0, true), extension(UDP, 16)]), true),
        (ipv6(44, &[fragment_header(43, 0, true), extension(UDP, 64)[..16].to_vec()]), true),
        (ipv6(44, &[fragment_header(44, 0, true), fragment_header(UDP, 9, false), vec![0; 8]]), true),
        (ipv6(44, &[fragment_header(UDP, 9, false), vec![0; 2]]), false),
        (ipv6(43, &chain(MAX_EXTENSION_HEADERS)), false),
        (ipv6(43, &chain(MAX_EXTENSION_HEADERS + 1)), true),
    ];
    with_rules(|mut fib, mut program, mut rules| {
        for uses in ["i1.filter-in = 'f'", "i2.filter-out = 'f'"] {
            rules.apply(&mut fib, ruleset(uses, NO_DNS));
            for (packet, hidden) in &cases {
                // Padding must not stand in for the header that is missing.
                let frame = [packet.frame(), vec![0; 40]].concat();
                assert_eq!(
                    fate(&mut program, &frame),
                    if *hidden { "filter-unreadable" } else { "forwarded" },
                    "{frame:02x?}"
                );
                let dropped = run(&mut Pipeline::new(0), &fib, &frame, Instant::now()).0
                    == Outcome::Drop(DropReason::FilterUnreadable);
                assert_eq!(dropped, *hidden && uses.contains("out"), "{frame:02x?}");
                let trusted = Packet { source: address(Family::of(packet.source), 1, 99), ..packet.clone() };
                assert_eq!(fate(&mut program, &trusted.frame()), "forwarded");
            }
        }
    });
}

#[test]
fn the_kernel_gets_what_a_kernel_rule_matches_with_its_fragments_and_its_replies() {
    with_rules(|mut fib, mut program, mut rules| {
        let filters = "f = [{ match = { port = 7 }, action = 'accept' },
                { match = { protocol = 'udp', destination-port = 53 }, action = 'kernel' }]
            g = [{ match = { port = 13 }, action = 'drop' }]";
        // Every frame comes in by interface 1 and leaves by interface 2.
        let cases = [
            ("i1.filter-in = 'f'", [9, 53], "kernel"),
            ("i1.filter-in = 'f'", [53, 9], "forwarded"),
            ("i2.filter-out = 'f'", [9, 53], "kernel"),
            ("i3.filter-out = 'f'", [9, 53], "forwarded"),
            ("i2.filter-in = 'f'", [53, 9], "kernel"),
            ("i2.filter-in = 'f'", [53, 7], "forwarded"),
            ("i3.filter-in = 'f'", [53, 9], "forwarded"),
            ("i1.filter-out = 'f'", [53, 9], "kernel"),
            ("i1 = { filter-in = 'g', filter-out = 'f' }", [53, 13], "filter"),
            ("i2 = { filter-in = 'f', filter-out = 'g' }", [53, 13], "filter"),
        ];
        for (uses, ports, expected) in cases {
            rules.apply(&mut fib, ruleset(uses, filters));
            for family in Family::ALL {
                assert_eq!(fate(&mut program, &udp(family, BEHIND_2, ports).frame()), expected, "{uses}, {ports:?}");
            }
            let later = Packet { fragment: 185, ..udp(Family::Ipv4, BEHIND_2, [1, 1]) }.frame();
            assert_eq!(fate(&mut program, &later), if uses.contains("i3") { "forwarded" } else { "kernel" }, "{uses}");
        }
    });
}

#[test]
fn a_worker_filters_what_it_cuts_up_or_holds_and_answers_what_is_rejected() {
    with_rules(|mut fib, _program, mut rules| {
        let filters = "f = [{ match = { port = 53 }, action = 'drop' }, { match = { port = 54 }, action = 'reject' }]";
        rules.apply(&mut fib, ruleset("i2.filter-out = 'f', i3.filter-out = 'f'", filters));
        let large = |port| Packet {
            payload: udp(Family::Ipv4, 3, [9, port]).payload.repeat(30),
            ..udp(Family::Ipv4, 3, [0; 2])
        };
        let mut pipeline = Pipeline::new(1000);
        for (port, reason) in [(53, DropReason::Filter), (54, DropReason::FilterReject)] {
            let whole =
                Family::ALL.into_iter().flat_map(|family| [BEHIND_2, UNRESOLVED].map(|to| udp(family, to, [9, port])));
            for packet in whole.chain([large(port)]) {
                assert_eq!(run(&mut pipeline, &fib, &packet.frame(), Instant::now()).0, Outcome::Drop(reason));
                let (at, prohibited) = if packet.source.is_ipv4() { (34, [3, 13]) } else { (54, [1, 1]) };
                let answers: Vec<[u8; 2]> = pipeline.outbox().frames().map(|it| bytes_at(it.frame, at)).collect();
                assert_eq!(answers, Vec::from_iter((port == 54).then_some(prohibited)));
            }
        }
        assert!(matches!(run(&mut pipeline, &fib, &large(55).frame(), Instant::now()).0, Outcome::Fragmented { .. }));
        assert_eq!(rules.counts(), [5, 5, 1]);

        rules.apply(&mut fib, ruleset("i1.filter-in = 'f'", filters));
        for group in ["224.0.0.5", "ff02::1", "ff0e::1"].map(|it| it.parse().unwrap()) {
            let frame = Packet { destination: group, ..udp(Family::of(group), 0, [9, 54]) }.frame();
            let outcome = run(&mut pipeline, &fib, &frame, Instant::now()).0;
            assert_eq!((outcome, pipeline.outbox().frames().count()), (Outcome::Drop(DropReason::FilterReject), 0));
        }
    });
}

#[test]
fn with_no_process_filters_apply_to_what_is_left_to_the_kernel_too() {
    with_rules(|mut fib, mut program, mut rules| {
        for (uses, deadline) in
            ["i1.filter-in = 'f'", "i2.filter-out = 'f'"].into_iter().flat_map(|it| [(it, u64::MAX), (it, 1)])
        {
            rules.apply(&mut fib, ruleset(uses, NO_DNS));
            fib.memory().state().owner.store(0, SeqCst);
            fib.memory().state().deadline.store(deadline, SeqCst);
            // Only a worker could ask for this neighbour.
            let to =
                |port| Packet { destination: address(Family::Ipv4, 2, 77), ..udp(Family::Ipv4, 0, [9, port]) }.frame();
            assert_eq!([53, 54].map(|port| program.test_run(&to(port), 1).unwrap().0), [XDP_DROP, XDP_PASS], "{uses}");
        }
    });
}

#[test]
fn a_rules_counters_are_exact_at_any_moment_however_often_their_short_form_wraps() {
    with_rules(|mut fib, mut program, mut rules| {
        rules.apply(&mut fib, ruleset("i1.filter-in = 'f'", "f = [{ match = { port = 53 }, action = 'drop' }]"));
        let (meter, mut random, mut sent) = (rules.filters.current().meters[0][0], fastrand::Rng::with_seed(1), [0; 2]);
        for _ in 0..400 {
            let mut packet = udp(Family::Ipv4, BEHIND_2, [9, 53]);
            packet.payload.resize(random.usize(8..3000), 0);
            let (frame, count) = (packet.frame(), [1, 63, 64, random.u32(1..1000)][random.usize(..4)]);
            assert_eq!(program.test_run(&frame, count).unwrap().0, XDP_DROP);
            sent = [sent[0] + u64::from(count), sent[1] + u64::from(count) * (frame.len() - ETHERNET_BYTES) as u64];
            let reading = rules.store.reading(meter);
            assert_eq!([reading.packets, reading.bytes], sent);
        }
        assert!(sent[1] > 4 << 24, "only {sent:?} were sent");
    });
}

#[test]
fn rule_memory_of_format_1_keeps_its_rules_and_counters() {
    with_pins_in_directory(|pins, directory| {
        let mut fib = router(Fib::in_kernel(SMALL).unwrap(), ReversePath::Off);
        let mut rules = Rules::new(RuleMemory::create(pins, 16 << 20).unwrap(), &mut fib);
        rules.apply(&mut fib, ruleset("i1.filter-in = 'f'", NO_DNS));
        let (memory, meter) = (rules.store.memory(), rules.filters.current().meters[0][1]);
        memory.tallies()[memory.worker_lanes()][usize::from(meter.get())].packets.store(100, SeqCst);
        // Format 1 has neither the number of tuples, which is the high half of this word, nor the third map.
        let classifier = memory.word(rules.filters.current().offsets[0]) as usize;
        memory.words()[(classifier + std::mem::offset_of!(ClassifierHead, tuples)) / 4].fetch_and(0xffff, SeqCst);
        memory.header().format.store(1, SeqCst);
        std::fs::remove_file(directory.join("short_counts")).unwrap();

        let (converted, mut program) = (RuleMemory::open(pins).unwrap().unwrap(), load(pins, &fib));
        fib.memory().state().owner.store(1, SeqCst);
        let fates = [53, 54].map(|port| fate(&mut program, &udp(Family::Ipv4, BEHIND_2, [9, port]).frame()));
        assert_eq!((fates, converted.header().format.load(SeqCst)), (["filter", "forwarded"], RULES_FORMAT));
        assert_eq!(Reading::of(&converted, meter).packets, 102);
    });
}
