//! What the XDP program and the pipeline do about the ways of real drivers.

use std::net::UdpSocket;
use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use peregrine_ebpf::layout::*;

use super::frames::random_frame;
use super::program::{XDP_DROP, XDP_PASS, XDP_REDIRECT, load, with_pins, with_program};
use super::*;

#[test]
fn host_traffic_and_transit_get_through_with_their_headers_past_the_first_buffer() {
    with_program(|mut fib, mut program| {
        reconfigure(&mut fib, |interface| interface.mtu = 9000);
        for (family, length) in Family::ALL.into_iter().flat_map(|it| [8, 100, 1400, 8900].map(|length| (it, length))) {
            let to = |network| Packet {
                payload: (0..length).map(|at| (at % 251) as u8).collect(),
                ..Packet::to(family, network)
            };
            let for_host = Packet { destination: address(family, 1, 1), ..to(1) }.frame();
            assert_eq!(program.test_run_split(&for_host, 14).unwrap(), (XDP_PASS, for_host));
            for (network, vlan) in [(BEHIND_2, None), (BEHIND_VLAN, None), (WEIGHTED, Some(100))] {
                let mut packet = Packet { vlan, ..to(network) };
                packet.leave_unfinished();
                let expected = run(&mut Pipeline::new(0), &fib, &packet.frame(), Instant::now()).1;
                assert_eq!(program.test_run_split(&packet.frame(), 14).unwrap(), (XDP_REDIRECT, expected));
            }
        }
    });
}

/// Where the bytes after a frame's IP packet start, if it has any.
fn padding_at(frame: &[u8]) -> Option<usize> {
    let (ethertype, packet) = payload(frame).filter(|(_, packet)| packet.len() >= IPV4_BYTES)?;
    let length = if ethertype == TYPE_IPV4 {
        usize::from(u16_at(packet, 2))
    } else {
        IPV6_BYTES + usize::from(u16_at(packet, 4))
    };
    (length < packet.len()).then(|| frame.len() - packet.len() + length)
}

#[test]
fn where_the_first_buffer_ends_changes_nothing_that_becomes_of_a_frame() {
    with_program(|mut fib, mut program| {
        reconfigure(&mut fib, |interface| interface.reverse_path = ReversePath::Loose);
        fib.memory().state().owner.store(1, SeqCst);
        let mut random = fastrand::Rng::with_seed(1);
        let frames: Vec<_> = (0..4000).map(|_| random_frame(&mut random).0).collect();
        let whole: Vec<_> = frames.iter().map(|frame| program.test_run(frame, 1).unwrap()).collect();
        let counted = program.read_counters().unwrap();
        for (frame, whole) in frames.iter().zip(whole) {
            // Padding that starts just where the first buffer ends is forwarded, which saves asking for the length.
            let linear = random.u32(14..=100.min(frame.len() as u32));
            let linear = linear + u32::from(padding_at(frame) == Some(linear as usize));
            assert_eq!(program.test_run_split(frame, linear).unwrap(), whole, "{linear} bytes of {frame:02x?}");
        }
        let twice = program.read_counters().unwrap();
        for counter in 0..COUNTER_GENERAL_PATH {
            assert_eq!(twice[0][counter], 2 * counted[0][counter], "counter {counter}");
        }
    });
}

#[test]
fn arp_and_neighbour_discovery_are_heard_with_their_headers_past_the_first_buffer() {
    with_program(|_fib, mut program| {
        let arp = [&mac(1)[..], &mac(11), &TYPE_ARP.to_be_bytes(), &[7; 28]].concat();
        let payload = [&[136][..], &[0; 23]].concat();
        let destination = "ff02::1".parse().unwrap();
        let advertisement = Packet { destination, hops: 255, protocol: ICMPV6, payload, ..Packet::to(Family::Ipv6, 1) };
        let multicast = [&[0x33, 0x33, 0, 0, 0, 1], &advertisement.frame()[6..]].concat();
        let mut heard = program.take_discovery().unwrap();
        for (frame, linear) in [(&arp, 14), (&multicast, 14), (&multicast, 54), (&multicast, 55)] {
            assert_eq!(program.test_run_split(frame, linear).unwrap().0, XDP_PASS);
            let events: Vec<_> = heard.by_ref().collect();
            assert!(events.len() == 1 && events[0].frame.starts_with(frame), "{linear} bytes of {frame:02x?}");
        }
    });
}

#[test]
fn a_packet_is_punted_from_a_cpu_for_which_its_egress_has_no_queue() {
    with_program(|mut fib, mut program| {
        let (this_thread, mut only) = (Pid::from_raw(0), CpuSet::new());
        let allowed = sched_getaffinity(this_thread).unwrap();
        let cpu = (0..CpuSet::count()).rfind(|&cpu| allowed.is_set(cpu) == Ok(true)).unwrap();
        only.set(cpu).and_then(|()| sched_setaffinity(this_thread, &only)).unwrap();
        fib.memory().state().owner.store(1, SeqCst);
        for (queues, action) in [(cpu + 1, XDP_REDIRECT), (cpu, XDP_DROP)] {
            reconfigure(&mut fib, |interface| interface.redirect_cpus = Some(queues as u32));
            // An unfinished checksum takes the second packet off the fast path.
            let mut packets = [(); 2].map(|()| Packet::to(Family::Ipv4, BEHIND_2));
            packets[1].leave_unfinished();
            for frame in packets.map(|packet| packet.frame()) {
                assert_eq!(program.test_run(&frame, 1).unwrap().0, action, "{queues} queues, from CPU {cpu}");
            }
        }
        // The test has no worker to take what is punted.
        let counted = program.read_counters().unwrap()[0];
        assert_eq!(
            [COUNTER_FORWARDED, COUNTER_GENERAL_PATH, DropReason::NoWorker.counter()].map(|at| counted[at]),
            [2, 1, 2]
        );
    });
}

#[test]
fn a_frame_of_several_buffers_is_punted_if_its_egress_would_cut_it_short() {
    with_program(|mut fib, mut program| {
        reconfigure(&mut fib, |interface| (interface.mtu, interface.takes_jumbo_redirects) = (9000, false));
        for (length, action) in [(1400, XDP_REDIRECT), (8000, XDP_DROP)] {
            let frame = Packet { payload: vec![0; length], ..Packet::to(Family::Ipv4, BEHIND_2) }.frame();
            assert_eq!(program.test_run(&frame, 1).unwrap().0, action);
        }
        assert_eq!(program.read_counters().unwrap()[0][DropReason::NoWorker.counter()], 1);
    });
}

/// Runs `ip` in the calling thread's namespace.
fn ip(words: &str) -> String {
    let ended = Command::new("ip").args(words.split(' ')).output().unwrap();
    assert!(ended.status.success(), "ip {words}: {ended:?}");
    String::from_utf8(ended.stdout).unwrap()
}

#[test]
fn behind_a_relay_a_new_program_takes_over_without_the_device_getting_one() {
    with_pins(|pins| {
        ip("link add near index 2 up type veth peer name far index 3");
        ip("link set far up");
        ip("address add 10.9.9.1/24 dev far");
        let fib = router(Fib::in_kernel(SMALL).unwrap(), ReversePath::Off);
        let attached = || ip("link show near").lines().find(|line| line.contains("prog/xdp")).map(str::to_owned);
        // The first program is on the link itself, as an earlier release leaves it.
        load(pins, &fib).attach(2, peregrine_ebpf::Mode::Native).unwrap();
        let (direct, socket) = (attached(), UdpSocket::bind("10.9.9.1:0").unwrap());
        socket.set_broadcast(true).unwrap();
        let relays = [0, 1].map(|_| {
            let mut program = load(pins, &fib);
            program.attach_behind_relay(2).unwrap();
            let sees_a_frame = |_| {
                socket.send_to(b"", "10.9.9.255:9").unwrap();
                program.read_counters().unwrap()[1][COUNTER_RX_PACKETS] > 0
            };
            assert!((0..10_000).any(sees_a_frame));
            attached()
        });
        assert!(relays[0].is_some() && relays[0] != direct && relays[1] == relays[0], "{direct:?} {relays:?}");
    });
}

#[test]
fn a_merged_tcp_packet_leaves_as_segments_that_add_up_to_it() {
    let (mut fib, mut pipeline) = (router(Fib::in_memory(SMALL).unwrap(), ReversePath::Off), Pipeline::new(0));
    reconfigure(&mut fib, |interface| interface.merged_packets = true);
    let mut random = fastrand::Rng::with_seed(1);
    for (family, ip_bytes, addresses_at) in [(Family::Ipv4, 20, 12), (Family::Ipv6, 40, 8)] {
        for length in [1500, 2 * (1280 - ip_bytes - 32), 9999, 65_000] {
            // The sequence number wraps. The flags are CWR, ACK, PSH and FIN, and there are 12 bytes of options.
            let header =
                [&[0, 1, 0, 2, 0xff, 0xff, 0xff, 0, 0, 0, 0, 9, 0x80, 0x99, 1, 0, 0, 0, 0, 0][..], &[1; 12]].concat();
            let data: Vec<u8> = (0..length).map(|_| random.u8(..)).collect();
            let payload = [&header[..], &data].concat();
            let mut packet =
                Packet { protocol: TCP, fragment: ipv4::DONT_FRAGMENT, payload, ..Packet::to(family, BEHIND_2) };
            let damaged = run(&mut pipeline, &fib, &packet.frame(), Instant::now()).0;
            assert_eq!(damaged, Outcome::Drop(DropReason::TooBig), "a wrong checksum must not be mended");

            packet.leave_unfinished();
            assert!(matches!(run(&mut pipeline, &fib, &packet.frame(), Instant::now()).0, Outcome::Fragmented { .. }));
            let mut joined = Vec::new();
            for made in pipeline.outbox().frames() {
                let (ip, tcp) = made.frame[14..].split_at(ip_bytes);
                let (first, last) = (joined.is_empty(), joined.len() + tcp.len() - 32 == data.len());
                assert!(made.frame.len() <= 14 + 1280 && made.arrived_on.is_some() == first);
                match family {
                    Family::Ipv4 => {
                        assert_eq!((fold(sum(ip)), usize::from(u16_at(ip, 2)), ip[8]), (0xffff, 20 + tcp.len(), 63))
                    }
                    Family::Ipv6 => assert_eq!((usize::from(u16_at(ip, 4)), ip[7]), (tcp.len(), 63)),
                }
                assert_eq!(fold(pseudo_header(&ip[addresses_at..], TCP, tcp.len()) + sum(tcp)), 0xffff);
                assert_eq!(u32::from_be_bytes(bytes_at(tcp, 4)), 0xffff_ff00_u32.wrapping_add(joined.len() as u32));
                assert_eq!(tcp[13], 0x10 | if first { 0x80 } else { 0 } | if last { 0x09 } else { 0 });
                joined.extend_from_slice(&tcp[32..]);
            }
            assert!(joined == data);
        }
    }
}
