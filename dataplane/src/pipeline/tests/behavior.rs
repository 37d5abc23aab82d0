//! What the pipeline does with single packets.

use std::time::Duration;

use super::*;

struct Bench {
    fib: Fib,
    pipeline: Pipeline,
    now: Instant,
}

impl Bench {
    fn new(reverse_path: ReversePath) -> Bench {
        let fib = router(Fib::in_memory(SMALL).unwrap(), reverse_path);
        Bench { fib, pipeline: Pipeline::new(1000), now: Instant::now() }
    }

    fn send(&mut self, packet: &Packet) -> (Outcome, Vec<u8>) {
        run(&mut self.pipeline, &self.fib, &packet.frame(), self.now)
    }

    /// The IP packets in the outbox.
    fn made(&self) -> Vec<Vec<u8>> {
        self.pipeline.outbox().frames().map(|made| payload(made.frame).unwrap().1.to_vec()).collect()
    }
}

#[test]
fn a_forwarded_packet_changes_only_its_link_header_and_hop_count() {
    let mut bench = Bench::new(ReversePath::Off);
    for (family, vlan) in
        Family::ALL.into_iter().flat_map(|family| [None, Some(0), Some(100)].map(|vlan| (family, vlan)))
    {
        for (to, out, tag) in [(BEHIND_2, 2, &[][..]), (2, 2, &[]), (BEHIND_VLAN, 4, &[0x81, 0, 0, 100])] {
            let packet = Packet { vlan, ..Packet::to(family, to) };
            let after = Packet { hops: 63, ..packet.clone() }.ip();
            let expected = [&mac(10 + out)[..], &mac(out), tag, &ethertype(family).to_be_bytes(), &after].concat();
            let (outcome, frame) = bench.send(&packet);
            assert!(matches!(outcome, Outcome::Forward { port, .. } if port.get() == u8::from(out == 2)));
            assert_eq!(frame, expected);
        }
        assert_eq!(bench.send(&Packet { vlan: Some(101), ..Packet::to(family, BEHIND_2) }).0, Outcome::Host);
    }
}

#[test]
fn each_refusal_has_its_reason_and_its_icmp_error_from_the_interface_towards_the_source() {
    let mut bench = Bench::new(ReversePath::Off);
    for family in Family::ALL {
        let to = |network| Packet::to(family, network);
        let big = Packet { payload: vec![0; 1400], fragment: ipv4::DONT_FRAGMENT, ..to(3) };
        let cases = [
            (Packet { hops: 1, ..to(BEHIND_2) }, DropReason::TtlExpired, [[11, 0, 0, 0], [3, 0, 0, 0]]),
            (to(NO_ROUTE), DropReason::NoRoute, [[3, 0, 0, 0], [1, 0, 0, 0]]),
            (to(UNREACHABLE), DropReason::Unreachable, [[3, 1, 0, 0], [1, 0, 0, 0]]),
            (big, DropReason::TooBig, [[3, 4, 5, 0], [2, 0, 5, 0]]),
        ];
        for (packet, reason, expected) in cases {
            assert_eq!(bench.send(&packet).0, Outcome::Drop(reason));
            let error = bench.made().remove(0);
            assert_eq!(addresses(family, &error), (address(family, 1, 1), packet.source));
            let (icmp, longest) = if family == Family::Ipv4 { (&error[20..], 576) } else { (&error[40..], 1280) };
            assert_eq!([icmp[0], icmp[1], icmp[6], icmp[7]], expected[family as usize]);
            assert!(packet.ip().starts_with(&icmp[8..]) && (error.len() == longest || icmp[8..] == packet.ip()));
        }
        assert_eq!((bench.send(&to(BLACKHOLE)).0, bench.made()), (Outcome::Drop(DropReason::Blackhole), vec![]));
    }
}

#[test]
fn no_error_is_sent_about_an_error_or_a_later_fragment() {
    let mut bench = Bench::new(ReversePath::Off);
    let [ipv4, ipv6] = Family::ALL.map(|family| Packet::to(family, NO_ROUTE));
    let carrying = |packet: &Packet, protocol, start: &[u8]| Packet {
        protocol,
        payload: [start, &[0; 16]].concat(),
        ..packet.clone()
    };
    let cases = [
        (carrying(&ipv4, ICMP, &[8]), 1),
        (carrying(&ipv4, ICMP, &[11]), 0),
        (Packet { fragment: ipv4::MORE_FRAGMENTS, ..ipv4.clone() }, 1),
        (Packet { fragment: 100, ..ipv4.clone() }, 0),
        (carrying(&ipv6, ICMPV6, &[128]), 1),
        (carrying(&ipv6, ICMPV6, &[1]), 0),
        (carrying(&ipv6, DESTINATION_OPTIONS, &[ICMPV6, 0, 1, 4, 0, 0, 0, 0, 3]), 0),
        (carrying(&ipv6, 44, &[UDP, 0, 0, 1]), 1),
        (carrying(&ipv6, 44, &[UDP, 0, 1, 0]), 0),
    ];
    for (case, (packet, errors)) in cases.into_iter().enumerate() {
        assert_eq!(
            (bench.send(&packet).0, bench.made().len()),
            (Outcome::Drop(DropReason::NoRoute), errors),
            "case {case}"
        );
    }
}

#[test]
fn errors_are_rate_limited_and_a_flood_of_others_leaves_path_mtu_discovery_working() {
    let mut bench = Bench::new(ReversePath::Off);
    let mut errors = 0;
    for _ in 0..10_000 {
        bench.now += Duration::from_micros(100);
        bench.send(&Packet::to(Family::Ipv6, NO_ROUTE));
        errors += bench.made().len();
    }
    assert!((1090..=1100).contains(&errors), "{errors} in a second, with a burst of 100");
    bench.send(&Packet { payload: vec![0; 1400], ..Packet::to(Family::Ipv6, 3) });
    assert_eq!(bench.made().len(), 1);
}

#[test]
fn fragments_fit_the_link_and_add_up_to_the_packet() {
    let (mut bench, mut random) = (Bench::new(ReversePath::Off), fastrand::Rng::with_seed(1));
    let (copied, not_copied) = ([0x99, 4, 1, 2], [0x19, 4, 3, 4]);
    for _ in 0..300 {
        let options = if random.bool() { [not_copied, copied].concat() } else { vec![] };
        let fragment = [0, 40, 40 | ipv4::MORE_FRAGMENTS][random.usize(..3)];
        let payload = (0..random.usize(1261..9000)).map(|_| random.u8(..)).collect();
        let packet = Packet { protocol: 253, options, fragment, payload, ..Packet::to(Family::Ipv4, 3) };
        assert!(matches!(bench.send(&packet).0, Outcome::Fragmented { .. }));
        let mut joined = Vec::new();
        for piece in bench.made() {
            let (header, data) = piece.split_at(ipv4::header_bytes(&piece));
            assert!(
                piece.len() <= 1280 && usize::from(u16_at(header, 2)) == piece.len() && fold(sum(header)) == 0xffff
            );
            let more = if joined.len() + data.len() < packet.payload.len() { ipv4::MORE_FRAGMENTS } else { 0 };
            assert_eq!(u16_at(header, 6), (fragment + joined.len() as u16 / 8) | more);
            let first = if joined.is_empty() { not_copied } else { [1; 4] };
            assert!(packet.options.is_empty() || header[20..] == [first, copied].concat());
            joined.extend_from_slice(data);
        }
        assert_eq!(joined, packet.payload);
    }
}

#[test]
fn options_are_filled_in_refused_or_blamed_by_byte() {
    let mut bench = Bench::new(ReversePath::Off);
    let with = |options: &[u8]| Packet { options: options.to_vec(), ..Packet::to(Family::Ipv4, BEHIND_2) };
    let recorded = Packet { hops: 63, ..with(&[7, 7, 8, 10, 2, 2, 1, 0]) };
    assert_eq!(bench.send(&with(&[7, 7, 4, 0, 0, 0, 0, 0])).1[14..], recorded.ip());
    assert_eq!(bench.send(&with(&[68, 12, 5, 1, 0, 0, 0, 0, 0, 0, 0, 0])).1[34..42], [68, 12, 13, 1, 10, 2, 2, 1]);
    assert_eq!(bench.send(&with(&[68, 4, 5, 0])).1[34..38], [68, 4, 5, 0x10]);
    assert_eq!(bench.send(&with(&[131, 7, 4, 10, 0, 0, 9, 0])).0, Outcome::Drop(DropReason::SourceRoute));
    for (options, at) in [([1, 7, 9, 4], 21), ([7, 4, 4, 0], 22), ([68, 4, 5, 0xf0], 23)] {
        assert_eq!(bench.send(&with(&options)).0, Outcome::Drop(DropReason::BadOption));
        assert_eq!([bench.made()[0][20], bench.made()[0][24]], [12, at]);
    }
}

#[test]
fn flows_split_by_weight_and_the_fragments_of_a_datagram_stay_together() {
    let mut bench = Bench::new(ReversePath::Off);
    let mut port = |packet: &Packet| matches!(bench.send(packet).0, Outcome::Forward { port, .. } if port.get() == 1);
    for family in Family::ALL {
        let flow = |port: u16| Packet {
            payload: [port, 80, 8, 0].map(u16::to_be_bytes).concat(),
            ..Packet::to(family, WEIGHTED)
        };
        let lighter = (0..4000).filter(|&source| port(&flow(source))).count();
        assert!((900..1100).contains(&lighter), "{lighter} of 4000");
        let (protocol, fragment) = if family == Family::Ipv4 { (UDP, ipv4::MORE_FRAGMENTS) } else { (44, 0) };
        let ports: Vec<_> =
            (0..50).map(|offset| port(&Packet { protocol, fragment: fragment + offset, ..flow(offset) })).collect();
        assert!(ports.iter().all(|&port| port == ports[0]));
    }
}

#[test]
fn the_reverse_path_check_accepts_what_its_mode_says() {
    let sources = [BEHIND_1, 1, BEHIND_2, WEIGHTED, BLACKHOLE, NO_ROUTE];
    for (mode, accepted) in [(ReversePath::Off, 6), (ReversePath::Loose, 4), (ReversePath::Strict, 2)] {
        let mut bench = Bench::new(mode);
        for (family, (at, from)) in
            Family::ALL.into_iter().flat_map(|it| sources.into_iter().enumerate().map(move |from| (it, from)))
        {
            let outcome = bench.send(&Packet { source: address(family, from, 2), ..Packet::to(family, BEHIND_2) }).0;
            assert_eq!(outcome == Outcome::Drop(DropReason::ReversePath), at >= accepted, "{mode:?} from {from}");
        }
    }
}

#[test]
fn an_unfinished_checksum_is_finished_and_a_wrong_one_is_left_wrong() {
    let mut bench = Bench::new(ReversePath::Off);
    for (family, protocol) in Family::ALL.into_iter().flat_map(|family| [(family, TCP), (family, UDP)]) {
        let mut packet = Packet { protocol, payload: (0..=100).collect(), ..Packet::to(family, BEHIND_2) };
        assert!(bench.send(&packet).1.ends_with(&packet.payload));
        let pseudo_header = packet.leave_unfinished();
        let frame = bench.send(&packet).1;
        assert_eq!(fold(pseudo_header + sum(&frame[frame.len() - 101..])), 0xffff);
    }
}

#[test]
fn a_packet_for_an_unknown_neighbour_waits_with_all_but_its_mac() {
    let mut bench = Bench::new(ReversePath::Off);
    for family in Family::ALL {
        let on_link = Packet { destination: address(family, 2, 9), ..Packet::to(family, 2) };
        for packet in [Packet::to(family, UNRESOLVED), on_link] {
            assert_eq!(bench.send(&packet).0, Outcome::Hold { interface: InterfaceId::new(1) });
            let held = bench.pipeline.outbox().frames().next().unwrap();
            assert_eq!(
                held.egress,
                Egress::Neighbor { interface: InterfaceId::new(1), address: address(family, 2, 9) }
            );
            assert_eq!(held.frame[14..], Packet { hops: 63, ..packet }.ip());
        }
    }
}

#[test]
fn the_next_packet_follows_a_change_to_a_neighbour_or_an_interface() {
    let (mut bench, packet) = (Bench::new(ReversePath::Off), Packet::to(Family::Ipv4, BEHIND_2));
    let gateway = address(Family::Ipv4, 2, 2);
    assert_eq!(bench.send(&packet).1[..12], [mac(12), mac(2)].concat());
    bench.fib.set_neighbor(2, gateway, Some(mac(50)));
    assert_eq!(bench.send(&packet).1[..12], [mac(50), mac(2)].concat());
    let mut interfaces: Vec<_> = bench.fib.generation().interfaces().map(|(_, it)| it.clone()).collect();
    interfaces[1].mac = mac(60);
    bench.fib.sync_interfaces(&interfaces).unwrap();
    assert_eq!(bench.send(&packet).1[..12], [mac(50), mac(60)].concat());
    bench.fib.set_neighbor(2, gateway, None);
    assert_eq!(bench.send(&packet).0, Outcome::Hold { interface: InterfaceId::new(1) });
}
