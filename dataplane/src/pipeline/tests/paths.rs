//! The four paths, which are the fast and the general one of the XDP program and of the pipeline, against each other.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;

use peregrine_ebpf::Program;
use peregrine_ebpf::layout::*;

use super::filters::with_rules;
use super::frames::{frames_around, random_frame};
use super::linux::{MACVLAN, some_selectors, stack_up};
use super::program::{PORTS, XDP_DROP, XDP_PASS, XDP_REDIRECT, with_program};
use super::*;

/// An interface flag that has no meaning, so that no fast path names it.
const UNKNOWN_FLAG: u32 = 1 << 31;

/// The ways in which the devices under the interfaces differ.
const DEVICE_SETTINGS: &[Setting] = &[
    |_nic| {},
    |sampled| sampled.sample_one_in = 3,
    |unnumbered| unnumbered.unaddressed = true,
    |few_queues| few_queues.redirect_cpus = Some(u32::MAX),
    |generic| generic.generic = true,
    |veth| veth.partial_checksums = true,
    |tap| (tap.partial_checksums, tap.merged_packets) = (true, true),
    |bridge| (bridge.partial_checksums, bridge.merged_packets, bridge.generic) = (true, true, true),
];

/// Every choice of one setting for each step and one kind of device.
fn combinations() -> Vec<Vec<Setting>> {
    steps::SETTINGS.iter().chain([&DEVICE_SETTINGS]).fold(vec![Vec::new()], |so_far, choices| {
        so_far.iter().flat_map(|chosen| choices.iter().map(|&choice| [&chosen[..], &[choice]].concat())).collect()
    })
}

/// Sets or clears [`UNKNOWN_FLAG`] on the interfaces with these kernel indexes.
fn set_unknown_flag(fib: &Fib, indexes: &[u32], set: bool) {
    let generation = fib.generation();
    for (id, interface) in indexes.iter().filter_map(|&index| generation.interface_by_index(index)) {
        generation.record(id).flags.store(interface.flags() | if set { UNKNOWN_FLAG } else { 0 }, SeqCst);
    }
}

/// What the XDP program and the pipeline each made of some frames.
pub struct Results {
    /// The XDP action and the frame, for each.
    pub program: Vec<(u32, Vec<u8>)>,
    pub pipeline: Vec<(Outcome, Vec<u8>)>,
    /// How much the program's counters rose, but for that of the general path.
    pub counted: Vec<CounterValues>,
    /// How many packets the program's general path forwarded, and how many the pipeline's was given.
    pub declined: (u64, usize),
}

fn counters_since(program: &Program, before: &[CounterValues]) -> Vec<CounterValues> {
    let rise = |(new, old): (&CounterValues, &CounterValues)| std::array::from_fn(|at| new[at] - old[at]);
    program.read_counters().unwrap()[..PORTS].iter().zip(before).map(rise).collect()
}

pub fn run_all(fib: &Fib, program: &mut Program, frames: &[Vec<u8>]) -> Results {
    // The program takes its fast path only while the FIB has an owner, which changes nothing else without sockets.
    fib.memory().state().owner.store(1, SeqCst);
    let (before, mut pipeline, now) = (program.read_counters().unwrap(), Pipeline::new(0), Instant::now());
    let by_program = frames.iter().map(|frame| program.test_run(frame, 1).unwrap()).collect();
    let by_pipeline = frames.iter().map(|frame| run(&mut pipeline, fib, frame, now)).collect();
    let mut counted = counters_since(program, &before);
    let declined =
        (std::mem::take(&mut counted[0][COUNTER_GENERAL_PATH]), pipeline.ipv4.declined + pipeline.ipv6.declined);
    Results { program: by_program, pipeline: by_pipeline, counted, declined }
}

/// Checks that the fast paths do with `frames` just what the general ones do, and gives the former's results.
pub fn assert_fast_and_general_paths_agree(fib: &Fib, program: &mut Program, frames: &[Vec<u8>]) -> Results {
    let [general, fast] = [true, false].map(|unknown| {
        set_unknown_flag(fib, &[1, 3, 4, 5], unknown);
        run_all(fib, program, frames)
    });
    let interface = fib.generation().interface_by_index(1).unwrap().1.clone();
    assert_eq!(general.declined.0, general.counted[0][COUNTER_FORWARDED], "{interface:?}");
    for (at, frame) in frames.iter().enumerate() {
        assert_eq!(general.program[at], fast.program[at], "the program, for {frame:02x?} on {interface:?}");
        let ((outcome, output), (fast_outcome, fast_output)) = (&general.pipeline[at], &fast.pipeline[at]);
        assert_eq!((outcome, output), (fast_outcome, fast_output), "the pipeline, for {frame:02x?} on {interface:?}");
    }
    assert_eq!(general.counted, fast.counted, "{interface:?}");
    fast
}

/// Checks that the program counts a frame once, and does with it what the pipeline does or leaves it to a worker,
/// which it may not do if `must_forward`. Gives the counter that the frame ended in.
fn assert_program_follows_pipeline(fib: &Fib, program: &mut Program, frame: &[u8], must_forward: bool) -> usize {
    let Results { program, pipeline, counted, .. } = run_all(fib, program, &[frame.to_vec()]);
    let ((action, output), (outcome, expected)) = (&program[0], &pipeline[0]);
    let ends: Vec<_> = (COUNTER_FORWARDED..COUNTER_SLOTS).filter(|&counter| counted[0][counter] > 0).collect();
    let case = format!("{outcome:?}, action {action}, counters {ends:?} for {:02x?}", &frame[..frame.len().min(64)]);
    let received = (counted[0][COUNTER_RX_PACKETS], counted[0][COUNTER_RX_BYTES]);
    assert_eq!((received, ends.len()), ((1, frame.len() as u64), 1), "{case}");
    let reason = DropReason::of_counter(ends[0]);
    let punted = reason == Some(DropReason::NoWorker);
    match (*action, *outcome) {
        (XDP_REDIRECT, Outcome::Forward { port, .. }) => {
            assert_eq!(output, expected, "{case}");
            assert_eq!(counted[port.index()][COUNTER_TX_BYTES], output.len() as u64, "{case}");
        }
        (XDP_PASS, Outcome::Host) => assert_eq!(output, frame, "{case}"),
        // With no worker, these may be for an address that the host has just gained.
        (XDP_PASS, Outcome::Hold { .. } | Outcome::Drop(DropReason::NoRoute | DropReason::TooBig)) => {}
        (XDP_DROP, Outcome::Forward { .. }) => assert!(punted && !must_forward, "{case}"),
        // A worker never sees these frames, so it need not filter them.
        (XDP_DROP, Outcome::Host | Outcome::Drop(_)) if reason.is_some_and(|it| it.name().starts_with("filter")) => {}
        (XDP_DROP, outcome) if outcome != Outcome::Host => {
            assert!(punted || reason.map(Outcome::Drop) == Some(outcome), "{case}")
        }
        _ => panic!("{case}"),
    }
    ends[0]
}

/// Whether a frame may have a Timestamp option, which makes two runs differ.
fn has_ipv4_options(frame: &[u8]) -> bool {
    matches!(payload(frame), Some((TYPE_IPV4, [0x46..=0x4f, ..])))
}

#[test]
fn every_combination_of_steps_gives_the_same_result_on_every_path() {
    with_rules(|mut fib, mut program, mut rules| {
        let (mut random, mut flags_tried) = (fastrand::Rng::with_seed(1), 0);
        fib.set_selectors(&some_selectors());
        for (stacked, settings) in
            [false, true].into_iter().flat_map(|stacked| combinations().into_iter().map(move |it| (stacked, it)))
        {
            if stacked && fib.generation().interface_by_index(5).is_none() {
                stack_up(&mut fib);
            }
            reconfigure(&mut fib, |interface| {
                (interface.partial_checksums, interface.merged_packets) = (false, false);
                (interface.generic, interface.redirect_cpus, interface.unaddressed) = (false, None, false);
                interface.sample_one_in = 0;
                settings.iter().for_each(|set| set(interface));
            });
            rules.follow_settings(&mut fib);
            let ingress = fib.generation().interface_by_index(1).unwrap().1.clone();
            flags_tried = fib.generation().interfaces().fold(flags_tried, |flags, (_, it)| flags | it.flags());
            // In generic mode the program leaves an unfinished checksum to a worker.
            let may_punt = ingress.generic && ingress.partial_checksums;
            let (mut frames, mut ends) = (Vec::new(), BTreeSet::new());
            for _ in 0..80 {
                let (mut frame, ordinary) = random_frame(&mut random);
                if random.u8(..4) == 0 {
                    frame[..6].copy_from_slice(&MACVLAN);
                }
                ends.insert(assert_program_follows_pipeline(&fib, &mut program, &frame, ordinary && !may_punt));
                frames.extend(Some(frame).filter(|frame| !has_ipv4_options(frame)));
            }
            assert!(ends.len() >= 3, "the packets reached only {ends:?} on {ingress:?}");
            assert_fast_and_general_paths_agree(&fib, &mut program, &frames);
        }
        for line in c_header().lines().filter(|line| line.starts_with("#define INTERFACE_")) {
            let flag = u32::from_str_radix(line.rsplit("0x").next().unwrap(), 16).unwrap();
            assert!(flags_tried & flag != 0, "no setting that this test tries gives the flag of `{line}`");
        }
    });
}

#[test]
fn the_fast_paths_agree_with_the_general_ones_at_the_edges_of_what_they_accept() {
    with_program(|mut fib, mut program| {
        let mut frames = Vec::new();
        for family in Family::ALL {
            // With a default route, a martian has somewhere to go.
            let target = Target::Group(GroupId(u32::from(BEHIND_2) * 2 + family as u32));
            fib.apply(&[Delta::Route { prefix: Prefix::default_route(family), source: Source::Bgp, target }]).unwrap();
            for network in [2, 3, 4, BEHIND_2, BEHIND_VLAN, WEIGHTED] {
                frames.extend(frames_around(&Packet::to(family, network)));
            }
            for network in [BEHIND_VLAN, WEIGHTED] {
                frames.extend(frames_around(&Packet { vlan: Some(100), ..Packet::to(family, network) }));
            }
        }
        frames.retain(|frame| !has_ipv4_options(frame));
        let fast = assert_fast_and_general_paths_agree(&fib, &mut program, &frames);
        let by_program = fast.counted[0][COUNTER_FORWARDED] - fast.declined.0;
        assert!(by_program > 5000, "the program's fast path forwarded only {by_program}");
    });
}

/// Many flows to each kind of egress, from each kind of ingress, some of them padded.
fn edge_frames(stacked: bool) -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    for family in Family::ALL {
        for (flow, network) in (0..60).zip([BEHIND_1, BEHIND_2, BEHIND_VLAN, WEIGHTED].into_iter().cycle()) {
            let untagged =
                Packet { source: address(family, BEHIND_1, 2), payload: vec![flow; 32], ..Packet::to(family, network) };
            let tagged = Packet { source: address(family, BEHIND_VLAN, 2), vlan: Some(100), ..untagged.clone() };
            let to_macvlan = stacked.then(|| [&MACVLAN[..], &untagged.frame()[6..]].concat());
            let padded = |frame: Vec<u8>| [frame, vec![0xee; usize::from(flow % 3)]].concat();
            frames.extend([untagged.frame(), tagged.frame()].into_iter().chain(to_macvlan).map(padded));
        }
    }
    frames
}

#[test]
fn tags_padding_source_checks_ecmp_bonds_and_macvlans_all_stay_on_the_fast_paths() {
    with_program(|mut fib, mut program| {
        for stacked in [false, true] {
            if stacked {
                stack_up(&mut fib);
                // The way back to the untagged sources is now the bond.
                for family in Family::ALL {
                    let primary = vec![Gateway { address: Some(address(family, 1, 2)), interface: 5, weight: 1 }];
                    let id = GroupId(u32::from(BEHIND_1) * 2 + family as u32);
                    fib.apply(&[Delta::Group(id, Box::new(Group { primary, backup: vec![] }))]).unwrap();
                    fib.set_neighbor(5, address(family, 1, 2), Some(mac(11)));
                }
            }
            for check in steps::source_check::SETTINGS {
                reconfigure(&mut fib, check);
                let frames = edge_frames(stacked);
                let fast = assert_fast_and_general_paths_agree(&fib, &mut program, &frames);
                assert_eq!((fast.counted[0][COUNTER_FORWARDED], fast.declined), (frames.len() as u64, (0, 0)));

                // One batch of all of them goes through the loops that work on several packets at once.
                let mut buffers: Vec<_> = frames.iter().map(|it| [&it[..], &[0; MIN_BUFFER]].concat()).collect();
                let lengths = buffers.iter_mut().zip(&frames);
                let mut batch: Vec<_> = lengths.map(|(buffer, frame)| Frame::new(buffer, frame.len())).collect();
                let (mut pipeline, mut outcomes) = (Pipeline::new(0), vec![Outcome::Host; frames.len()]);
                pipeline.process(&fib.generation(), PortId::new(0), &mut batch, &mut outcomes, Instant::now());
                for (at, (frame, outcome)) in batch.iter().zip(outcomes).enumerate() {
                    assert_eq!((outcome, frame.bytes()), (fast.pipeline[at].0, &fast.program[at].1[..]));
                }
            }
        }
    });
}

#[test]
fn every_path_finds_its_way_through_ipv6_nodes_of_every_form_size_and_depth() {
    with_program(|mut fib, mut program| {
        let (family, mut random) = (Family::Ipv6, fastrand::Rng::with_seed(1));
        // The first three groups have numbers below 256, so a node that has only those is narrow.
        let (ids, mut deltas, mut probes) = ([1000, 1001, 1002, 2000].map(GroupId), Vec::new(), Vec::new());
        for (id, index) in ids.into_iter().zip(1..) {
            let primary =
                vec![Gateway { address: Some(address(family, index, 2)), interface: index.into(), weight: 1 }];
            deltas.push(Delta::Group(id, Box::new(Group { primary, backup: vec![] })));
        }
        let counts = [1, 2, 3, 4, 6, 8, 10, 13, 15, 17, 19, 30];
        for (count, level) in counts.into_iter().flat_map(|count| [3, 4, 5, 6, 13, 14, 15].map(|level| (count, level)))
        {
            let ids = &ids[..random.usize(3..=4)];
            let mut octets: [u8; 16] = std::array::from_fn(|_| random.u8(..));
            octets[..3].copy_from_slice(&[0x3f, level as u8, count]);
            let with =
                |byte| IpAddr::from(std::array::from_fn::<u8, 16, _>(|at| if at == level { byte } else { octets[at] }));
            for _ in 0..count {
                let byte = [0, 127, 128, 255, random.u8(..)][random.usize(..30).min(4)];
                let prefix = Prefix::host(with(byte)).shortened(8 * level as u8 + random.u8(7..=8));
                deltas.push(Delta::Route {
                    prefix,
                    source: Source::Bgp,
                    target: Target::Group(ids[random.usize(..ids.len())]),
                });
                probes.extend([byte, byte.wrapping_add([1, 255][random.usize(..2)])].map(with));
            }
        }
        fib.apply(&deltas).unwrap();
        let frame = |at: usize| {
            Packet { source: probes[at * 11 % probes.len()], destination: probes[at], ..Packet::to(family, 0) }.frame()
        };
        let frames: Vec<_> = (0..probes.len()).map(frame).collect();
        // With a source check, the program takes two addresses down together.
        for check in [ReversePath::Off, ReversePath::Loose] {
            reconfigure(&mut fib, |interface| interface.reverse_path = check);
            let fast = assert_fast_and_general_paths_agree(&fib, &mut program, &frames);
            for (at, ((action, output), (outcome, expected))) in fast.program.iter().zip(&fast.pipeline).enumerate() {
                let forwarded = matches!(outcome, Outcome::Forward { .. });
                assert_eq!(
                    (*action == XDP_REDIRECT).then_some(output),
                    forwarded.then_some(expected),
                    "{}",
                    probes[at]
                );
            }
            assert!(fast.counted[0][COUNTER_FORWARDED] > 500 && fast.declined.0 == 0, "{:?}", fast.counted[0]);
        }
    });
}

#[test]
fn padding_that_goes_on_in_a_second_buffer_is_all_cut_off_and_counted() {
    with_program(|fib, mut program| {
        fib.memory().state().owner.store(1, SeqCst);
        let frame = Packet::to(Family::Ipv4, BEHIND_2).frame();
        let (padded, expected) = ([&frame[..], &[0xee; 30]].concat(), program.test_run(&frame, 1).unwrap());
        for in_first_buffer in [1, 15, 29] {
            let before = program.read_counters().unwrap();
            assert_eq!(program.test_run_split(&padded, frame.len() as u32 + in_first_buffer).unwrap(), expected);
            assert_eq!(counters_since(&program, &before)[0][COUNTER_RX_BYTES], padded.len() as u64);
        }
    });
}

#[test]
fn both_fast_paths_decline_an_interface_that_has_a_flag_which_they_do_not_know() {
    with_program(|fib, mut program| {
        let frames = Family::ALL.map(|family| Packet::to(family, BEHIND_2).frame());
        let usual = run_all(&fib, &mut program, &frames);
        assert_eq!((usual.counted[0][COUNTER_FORWARDED], usual.declined), (2, (0, 0)));
        // The packets come in on the first interface and leave by the second.
        for (index, declined) in [(1, (2, 2)), (2, (2, 2)), (3, (0, 0))] {
            set_unknown_flag(&fib, &[index], true);
            let flagged = run_all(&fib, &mut program, &frames);
            assert_eq!(flagged.declined, declined, "with the flag on interface {index}");
            assert_eq!((&flagged.program, &flagged.pipeline), (&usual.program, &usual.pipeline));
            set_unknown_flag(&fib, &[index], false);
        }
    });
}
