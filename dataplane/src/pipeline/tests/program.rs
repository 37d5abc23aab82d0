//! The XDP program, run by the kernel on frames that go nowhere, against the pipeline on the same FIB bytes.

use std::sync::atomic::Ordering::SeqCst;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use peregrine_ebpf::layout::*;
use peregrine_ebpf::{Pins, Program};

use super::*;

pub const XDP_DROP: u32 = 1;
pub const XDP_PASS: u32 = 2;
pub const XDP_REDIRECT: u32 = 4;

/// More than any test has.
pub const PORTS: usize = 8;

/// Runs `test` in namespaces of its own, where interface 1 is a loopback that stands for every port.
pub fn with_pins(test: impl FnOnce(&Pins) + Send) {
    with_pins_in_directory(|pins, _| test(pins));
}

pub fn with_pins_in_directory(test: impl FnOnce(&Pins, &std::path::Path) + Send) {
    let directory = tempfile::tempdir().unwrap();
    let inside = || {
        unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS).expect("this test needs root");
        mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>).unwrap();
        let path = directory.path().join("bpf");
        let pins = Pins::open(&path).unwrap();
        test(&pins, &path);
        pins.remove().unwrap();
    };
    std::thread::scope(|scope| drop(scope.spawn(inside)));
}

/// Pins `fib`, which must be a [`router`], and loads the program over it.
pub fn load(pins: &Pins, fib: &Fib) -> Program {
    fib.memory().state().deadline.store(u64::MAX, SeqCst);
    pins.set_fib(fib.memory()).unwrap();
    let mut program = Program::load(pins, fib.memory()).unwrap();
    (0..PORTS).for_each(|port| program.set_egress(port, 1).unwrap());
    program
}

pub fn with_program(test: impl FnOnce(Fib, Program) + Send) {
    with_pins(|pins| {
        let fib = router(Fib::in_kernel(SMALL).unwrap(), ReversePath::Off);
        let program = load(pins, &fib);
        test(fib, program);
    });
}

#[test]
fn a_frame_of_several_buffers_is_forwarded_whole_with_its_checksum_finished() {
    with_program(|mut fib, mut program| {
        reconfigure(&mut fib, |interface| interface.mtu = 9000);
        for family in Family::ALL {
            let mut packet =
                Packet { payload: (0..8951).map(|at| at as u8).collect(), ..Packet::to(family, BEHIND_VLAN) };
            packet.leave_unfinished();
            let expected = run(&mut Pipeline::new(0), &fib, &packet.frame(), Instant::now()).1;
            assert_eq!(program.test_run(&packet.frame(), 1).unwrap(), (XDP_REDIRECT, expected));
        }
    });
}

#[test]
fn with_no_process_the_program_forwards_until_the_deadline_and_then_passes_everything() {
    with_program(|fib, mut program| {
        let frame = Packet::to(Family::Ipv4, BEHIND_2).frame();
        assert_eq!(program.test_run(&frame, 1).unwrap().0, XDP_REDIRECT);
        fib.memory().state().deadline.store(1, SeqCst);
        assert_eq!(program.test_run(&frame, 1).unwrap().0, XDP_PASS);
        let presence = peregrine_ebpf::Presence::announce(fib.memory().clone()).unwrap();
        assert_eq!(program.test_run(&frame, 1).unwrap().0, XDP_REDIRECT);
        drop(presence);
        assert_eq!(program.test_run(&frame, 1).unwrap(), (XDP_PASS, frame));
    });
}

#[test]
fn the_program_never_sees_a_route_of_one_generation_with_the_groups_of_another() {
    with_program(|mut fib, mut program| {
        // The right gateway has the first port's own MAC, so that the kernel can run one frame over and over.
        let family = Family::Ipv6;
        fib.set_neighbor(2, address(family, 2, 2), Some(mac(1)));
        let group = |id, index: u8| {
            let primary =
                vec![Gateway { address: Some(address(family, index, 2)), interface: index.into(), weight: 1 }];
            Delta::Group(GroupId(id), Box::new(Group { primary, backup: vec![] }))
        };
        let swap = move |fib: &mut Fib, id: u32| {
            let route = Delta::Route {
                prefix: Prefix::host(address(family, NO_ROUTE, 2)),
                source: Source::Bgp,
                target: Target::Group(GroupId(id)),
            };
            fib.apply(&[group(id, 2), group(1 - id, 3), route]).unwrap();
        };
        swap(&mut fib, 0);
        let frame = Packet { hops: 255, ..Packet::to(family, NO_ROUTE) }.frame();
        std::thread::scope(|scope| {
            // Enough to go round the FIB's memory several times.
            let writer = scope.spawn(|| (1..10_000).for_each(|round| swap(&mut fib, round % 2)));
            while !writer.is_finished() {
                program.test_run(&frame, 250).unwrap();
            }
        });
        let counters = program.read_counters().unwrap();
        assert!(counters[0][COUNTER_RX_PACKETS] > 0);
        assert_eq!(counters[1][COUNTER_TX_PACKETS], counters[0][COUNTER_RX_PACKETS]);
    });
}

#[test]
fn a_broadcast_storm_leaves_room_for_the_answers_to_our_questions() {
    with_program(|_fib, mut program| {
        let arp = |to: Mac| [&to[..], &mac(11), &TYPE_ARP.to_be_bytes(), &[0; 28]].concat();
        assert_eq!(program.test_run(&arp([0xff; 6]), 10_000).unwrap().0, XDP_PASS);
        program.test_run(&arp(mac(1)), 1).unwrap();
        let seen: Vec<_> = program.take_discovery().unwrap().collect();
        assert!(seen.len() > 1000 && seen[seen.len() - 1].frame.starts_with(&arp(mac(1))));
    });
}
