//! Bonds, macvlans, DHCP, and the transit that is left to the kernel, in the XDP program and the pipeline alike.

use std::sync::atomic::Ordering::SeqCst;

use peregrine_ebpf::layout::*;

use super::program::{XDP_PASS, XDP_REDIRECT, with_program};
use super::*;
use crate::fib::Selector;

/// The MAC of interface 3 in a router that is [stacked up](stack_up).
pub const MACVLAN: Mac = [2, 0, 0, 0, 0, 3];

/// Makes port 1 the member of a bond 5, which takes its MAC and its VLAN. Interface 2 becomes a bond of the ports 6 and
/// 7, and interface 3 a macvlan on bond 5.
pub fn stack_up(fib: &mut Fib) {
    let old = |index| fib.generation().interface_by_index(index).unwrap().1.clone();
    let member = |index, bond| NetInterface { index, routed: false, receives_for: Some(bond), ..old(1) };
    let bonded = |index, kind, bond_members| NetInterface {
        index,
        kind,
        bonded: true,
        bond_members,
        ..old(if index == 5 { 1 } else { index })
    };
    let interfaces = [
        member(1, 5),
        member(6, 2),
        member(7, 2),
        bonded(5, InterfaceKind::Bond, vec![1]),
        bonded(2, InterfaceKind::Bond, vec![6, 7]),
        bonded(4, InterfaceKind::Vlan { port: 5, id: 100 }, vec![]),
        bonded(3, InterfaceKind::Macvlan { lower: 5, port: 5, vlan: None }, vec![]),
    ];
    fib.sync_interfaces(&interfaces).unwrap();
    for (family, index) in Family::ALL.into_iter().flat_map(|family| [2, 3, 4].map(|index| (family, index))) {
        fib.set_neighbor(index.into(), address(family, index, 2), Some(mac(10 + index)));
    }
}

/// Selectors that test each part of the key.
pub fn some_selectors() -> Vec<Selector> {
    let of = |family| {
        let all = Selector::everything(family);
        [
            Selector { source: network(family, 1), destination: network(family, BEHIND_2), ..all },
            Selector { protocol: Some(TCP), ports: [Selector::ANY_PORT, (0, 0x7fff)], ..all },
            Selector { input: Some(4), protocol: Some(ICMP), ..all },
            Selector { without_route: true, ..all },
        ]
    };
    Family::ALL.into_iter().flat_map(of).collect()
}

fn udp(family: Family, source_port: u16, destination_port: u16) -> Packet {
    Packet {
        payload: [source_port, destination_port, 8, 0].map(u16::to_be_bytes).concat(),
        ..Packet::to(family, BEHIND_2)
    }
}

#[test]
fn a_bond_spreads_flows_over_the_members_that_are_up_and_leaves_lacp_to_the_kernel() {
    with_program(|mut fib, mut program| {
        stack_up(&mut fib);
        for (members, least) in [(vec![6, 7], [160, 160]), (vec![7], [0, 400])] {
            reconfigure(&mut fib, |it| {
                it.bond_members = if it.index == 2 { members.clone() } else { it.bond_members.clone() }
            });
            let before = program.read_counters().unwrap();
            for (family, port) in Family::ALL.into_iter().flat_map(|family| (0..200).map(move |port| (family, port))) {
                assert_eq!(program.test_run(&udp(family, port, 9).frame(), 1).unwrap().0, XDP_REDIRECT);
            }
            let after = program.read_counters().unwrap();
            let ports = [6, 7].map(|index| fib.generation().port_id(index).unwrap().index());
            let sent = ports.map(|port| after[port][COUNTER_TX_PACKETS] - before[port][COUNTER_TX_PACKETS]);
            assert!(sent[0] + sent[1] == 400 && sent[0] >= least[0] && sent[1] >= least[1], "{sent:?}");
        }
        let lacp = [&[1, 0x80, 0xc2, 0, 0, 2][..], &mac(11), &[0x88, 9], &[1; 110]].concat();
        assert_eq!(program.test_run(&lacp, 1).unwrap(), (XDP_PASS, lacp));

        // What a backup member receives is not the bond's.
        reconfigure(&mut fib, |interface| interface.receives_for = None);
        assert_eq!(program.test_run(&udp(Family::Ipv4, 1, 9).frame(), 1).unwrap().0, XDP_PASS);
    });
}

#[test]
fn a_macvlans_frames_are_routed_only_while_it_exists_also_after_a_restart() {
    with_program(|mut fib, mut program| {
        stack_up(&mut fib);
        let to = |mac: Mac| [&mac[..], &udp(Family::Ipv4, 1, 9).frame()[6..]].concat();
        let mut actions = || [MACVLAN, mac(33)].map(|mac| program.test_run(&to(mac), 1).unwrap().0);
        assert_eq!(actions(), [XDP_REDIRECT, XDP_PASS]);

        let mut interfaces: Vec<_> = fib.generation().interfaces().map(|(_, it)| it.clone()).collect();
        let ids = |fib: &Fib| fib.generation().interfaces().map(|(id, it)| (id, it.index, it.kind)).collect::<Vec<_>>();
        let (memory, before) = (fib.memory().clone(), ids(&fib));
        drop(fib);
        let mut fib = Fib::adopt(memory, SMALL).unwrap();
        assert_eq!(ids(&fib), before);
        interfaces.iter_mut().filter(|it| it.index == 3).for_each(|macvlan| macvlan.mac = mac(33));
        fib.sync_interfaces(&interfaces).unwrap();
        assert_eq!(actions(), [XDP_PASS, XDP_REDIRECT]);
        interfaces.retain(|interface| interface.index != 3);
        fib.sync_interfaces(&interfaces).unwrap();
        assert_eq!(actions(), [XDP_PASS, XDP_PASS]);
    });
}

#[test]
fn the_kernel_gets_every_packet_that_a_selector_holds_and_no_other_while_the_bits_last() {
    with_program(|mut fib, mut program| {
        reconfigure(&mut fib, |interface| interface.kernel_rules = true);
        let (mut random, mut pipeline) = (fastrand::Rng::with_seed(1), Pipeline::new(0));
        for (family, count) in Family::ALL.into_iter().flat_map(|family| [1, 60, 200].map(|count| (family, count))) {
            let mut selector = |_| {
                let [source, destination] = [1, BEHIND_2].map(|network| {
                    Prefix::host(address(family, network, random.u8(2..))).shortened(family.bits() - random.u8(..7))
                });
                let ports = [Selector::ANY_PORT, [Selector::ANY_PORT, (5, 9), (256, 1023)][random.usize(..3)]];
                Selector {
                    source,
                    destination,
                    protocol: [None, Some(UDP), Some(TCP)][random.usize(..3)],
                    ports,
                    ..Selector::everything(family)
                }
            };
            let selectors: Vec<_> = (0..count).map(&mut selector).collect();
            fib.set_selectors(&selectors);
            let mut passed = 0;
            for _ in 0..500 {
                let port = [4, 5, 9, 10, 255, 256, 1023, 1024][random.usize(..8)];
                let [source, destination] = [1, BEHIND_2].map(|network| address(family, network, random.u8(2..)));
                let frame = Packet { source, destination, ..udp(family, 7, port) }.frame();
                let selected = selectors.iter().any(|it| {
                    let by_port = it.protocol != Some(TCP) && (it.ports[1].0..=it.ports[1].1).contains(&port);
                    by_port && it.source.contains(source) && it.destination.contains(destination)
                });
                let to_kernel = program.test_run(&frame, 1).unwrap().0 == XDP_PASS;
                assert_eq!(run(&mut pipeline, &fib, &frame, Instant::now()).0 == Outcome::Host, to_kernel);
                assert!(to_kernel == selected || (to_kernel && count > 60), "{source} to {destination} port {port}");
                passed += usize::from(to_kernel);
            }
            assert!(passed < 500 && (passed > 0 || count == 1), "{passed} were passed for {count} selectors");
        }
    });
}

#[test]
fn a_packet_that_hides_its_ports_or_protocol_cannot_slip_past_a_selector() {
    with_program(|mut fib, mut program| {
        reconfigure(&mut fib, |interface| interface.kernel_rules = true);
        let ports = [Selector::ANY_PORT, (500, 500)];
        fib.set_selectors(&Family::ALL.map(|it| Selector { protocol: Some(UDP), ports, ..Selector::everything(it) }));
        let [ipv4, ipv6] = Family::ALL.map(|family| udp(family, 1, 9));
        let cases = [
            (ipv4.clone(), XDP_REDIRECT),
            (ipv6.clone(), XDP_REDIRECT),
            (Packet { vlan: Some(100), ..udp(Family::Ipv6, 1, 500) }, XDP_PASS),
            (Packet { fragment: 100, ..ipv4.clone() }, XDP_PASS),
            (Packet { options: vec![1; 4], ..ipv4 }, XDP_PASS),
            (Packet { protocol: 44, ..ipv6.clone() }, XDP_PASS),
            (Packet { protocol: DESTINATION_OPTIONS, ..ipv6 }, XDP_PASS),
        ];
        for (case, (packet, action)) in cases.into_iter().enumerate() {
            assert_eq!(program.test_run_split(&packet.frame(), 14).unwrap().0, action, "case {case}");
        }
    });
}

#[test]
fn a_dhcp_offer_for_the_ports_own_mac_reaches_the_host_and_one_for_another_client_is_forwarded() {
    with_program(|mut fib, mut program| {
        reconfigure(&mut fib, |interface| interface.unaddressed = true);
        fib.memory().state().owner.store(1, SeqCst);
        for (client, action) in [(mac(1), XDP_PASS), (mac(99), XDP_REDIRECT)] {
            let mut offer = udp(Family::Ipv4, 67, 68);
            offer.payload.extend([&[2; 28][..], &client, &[0; 266]].concat());
            assert_eq!(program.test_run(&offer.frame(), 1).unwrap().0, action);
        }
        program.test_run(&Packet::to(Family::Ipv4, BEHIND_2).frame(), 1).unwrap();
        let counted = program.read_counters().unwrap()[0];
        assert_eq!([counted[COUNTER_FORWARDED], counted[COUNTER_GENERAL_PATH]], [2, 1], "other packets stay fast");

        // Linux would forward these, past `filter-out`. Only options or a fragment's data look like the ports.
        let mut offer = udp(Family::Ipv4, 67, 68);
        offer.payload.extend([&[2; 28][..], &mac(1), &[0; 266]].concat());
        let (options, payload) = (offer.payload[..4].to_vec(), offer.payload[4..].to_vec());
        for packet in [Packet { options, payload, ..offer.clone() }, Packet { fragment: 9, ..offer.clone() }] {
            assert_ne!(program.test_run(&packet.frame(), 1).unwrap().0, XDP_PASS);
        }
        reconfigure(&mut fib, |interface| interface.unaddressed = false);
        assert_eq!(program.test_run_split(&offer.frame(), 14).unwrap().0, XDP_REDIRECT, "the port has an address");
    });
}
