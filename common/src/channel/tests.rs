//! Both ends of the ring, through real descriptors, with a writer that is slow, dead or wrong.

use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::Relaxed;

use nix::poll::{PollFd, PollFlags, poll};
use proptest::prelude::*;

use super::ring::CAPACITY;
use super::*;
use crate::linux::Gateway;
use crate::{Family, Prefix};

fn pair() -> (Writer, Reader) {
    let (ours, theirs) = UnixStream::pair().unwrap();
    (Writer::offer(&ours).unwrap(), Reader::accept(theirs).unwrap())
}

fn readable(end: &impl AsFd, milliseconds: u16) -> bool {
    poll(&mut [PollFd::new(end.as_fd(), PollFlags::POLLIN)], milliseconds).unwrap() == 1
}

/// An endless, valid stream with every kind of delta.
fn deltas(seed: u64) -> impl Iterator<Item = Delta> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut defined = [false; 8];
    let prefix = |rng: &mut fastrand::Rng| {
        let family = Family::ALL[rng.usize(..2)];
        Prefix::from_bits(family, rng.u128(..), rng.u8(..=family.bits())).unwrap()
    };
    let gateways = move |rng: &mut fastrand::Rng| {
        let count = [0, 1, 2, MAX_GATEWAYS][rng.usize(..4)];
        let gateway = |_| Gateway {
            address: rng.bool().then(|| prefix(rng).last_address()),
            interface: rng.u32(..),
            weight: rng.u16(1..),
        };
        (0..count).map(gateway).collect()
    };
    std::iter::repeat_with(move || {
        let slot = rng.usize(..defined.len());
        let id = GroupId(MAX_GROUPS - 1 - slot as u32);
        match rng.u8(..40) {
            _ if !std::mem::replace(&mut defined[slot], true) => {
                Delta::Group(id, Box::new(Group { primary: gateways(&mut rng), backup: gateways(&mut rng) }))
            }
            0 => {
                defined[slot] = false;
                Delta::FreeGroup(id)
            }
            1 => Delta::Sweep,
            2..10 => Delta::Withdraw(prefix(&mut rng)),
            _ => Delta::Route {
                prefix: prefix(&mut rng),
                source: [Source::Static, Source::Bgp][rng.usize(..2)],
                target: [Target::Group(id), Target::Blackhole, Target::Unreachable][rng.usize(..3)],
            },
        }
    })
}

#[test]
fn many_laps_of_the_ring_arrive_in_order_with_both_sides_sleeping_on_their_descriptors() {
    const COUNT: usize = 3 * CAPACITY as usize;
    let (mut writer, mut reader) = pair();
    let writing = std::thread::spawn(move || {
        let mut rng = fastrand::Rng::with_seed(1);
        for (n, delta) in deltas(7).take(COUNT).enumerate() {
            while writer.push(&delta).is_err() {
                writer.commit();
                assert!(readable(&writer, 60_000));
                writer.poll().unwrap();
            }
            // Small batches first, then batches as large as the ring.
            if n < COUNT / 3 && rng.u8(..20) == 0 {
                writer.commit();
            }
        }
        writer.commit()
    });
    let (mut received, mut batch, mut last) = (Vec::new(), Vec::new(), 0);
    loop {
        match reader.next_batch(&mut batch) {
            Ok(Some(generation)) => {
                received.append(&mut batch);
                reader.acknowledge(generation);
                last = generation;
            }
            Ok(None) => assert!(readable(&reader, 60_000)),
            Err(error) => break assert!(matches!(error, ChannelError::Closed), "{error}"),
        }
    }
    assert_eq!(writing.join().unwrap(), last);
    assert!(received.into_iter().eq(deltas(7).take(COUNT)));
}

#[test]
fn a_full_ring_can_still_commit_and_is_empty_again_once_read() {
    let (mut writer, mut reader) = pair();
    let room = writer.room();
    (0..room).for_each(|_| writer.push(&Delta::Sweep).unwrap());
    assert_eq!(writer.push(&Delta::Sweep), Err(Full));
    assert_eq!((writer.commit(), writer.commit(), writer.acknowledged()), (1, 1, 0));
    let mut batch = Vec::new();
    assert_eq!(reader.next_batch(&mut batch).unwrap(), Some(1));
    reader.acknowledge(1);
    assert_eq!((batch.len(), writer.room(), writer.acknowledged()), (room, room, 1));
    assert_eq!(reader.next_batch(&mut batch).unwrap(), None);
    writer.poll().unwrap();
    assert!(!readable(&reader, 0) && !readable(&writer, 0), "idle ends must not spin");
    writer.push(&Delta::Sweep).unwrap();
    assert_eq!((writer.commit(), reader.next_batch(&mut batch).unwrap()), (2, Some(2)));
    reader.acknowledge(2);
    assert!(writer.acknowledged() == 2 && !readable(&writer, 0), "a writer with room is left asleep");
    drop(reader);
    assert!(readable(&writer, 60_000) && matches!(writer.poll(), Err(ChannelError::Closed)));
}

#[test]
fn a_writer_that_dies_in_a_batch_delivers_none_of_it() {
    let (mut writer, mut reader) = pair();
    writer.push(&Delta::Sweep).unwrap();
    drop(writer);
    assert!(matches!(reader.next_batch(&mut Vec::new()), Err(ChannelError::Closed)));
}

#[test]
fn a_stalled_writer_does_not_block_the_reader() {
    let (_stalled, theirs) = UnixStream::pair().unwrap();
    assert_eq!(Reader::accept(theirs).unwrap().next_batch(&mut Vec::new()).unwrap(), None);
}

#[test]
fn another_version_and_memory_that_could_shrink_are_refused() {
    let (writer, mut reader) = pair();
    writer.ring.format.0.fetch_add(1, Relaxed);
    assert!(matches!(reader.next_batch(&mut Vec::new()), Err(ChannelError::Version(2))));

    let (ours, theirs) = UnixStream::pair().unwrap();
    let file = tempfile::tempfile().unwrap();
    writer::hand_over(&ours, &[file.as_raw_fd(); 2]).unwrap();
    let error = Reader::accept(theirs).unwrap().next_batch(&mut Vec::new()).unwrap_err();
    assert!(error.to_string().contains("not a sealed memfd"), "{error}");
}

#[test]
fn well_summed_nonsense_is_refused() {
    let gateway = Gateway { address: None, interface: 1, weight: 1 };
    let group = |id, primary| Delta::Group(GroupId(id), Box::new(Group { primary, backup: Vec::new() }));
    let prefix = Prefix::default_route(Family::Ipv4);
    for (delta, reason) in [
        (Delta::Route { prefix, source: Source::Bgp, target: Target::Group(GroupId(3)) }, "not defined"),
        (Delta::FreeGroup(GroupId(3)), "not defined"),
        (group(MAX_GROUPS, vec![gateway]), "too large"),
        (group(0, vec![gateway; MAX_GATEWAYS + 1]), "too many"),
        (group(0, vec![Gateway { weight: 0, ..gateway }]), "weight"),
    ] {
        let (mut writer, mut reader) = pair();
        writer.push(&delta).unwrap();
        writer.commit();
        let error = reader.next_batch(&mut Vec::new()).unwrap_err();
        assert!(error.to_string().contains(reason), "{error}");
    }
}

/// One delta of each kind, and the ring's first word and records as the release wrote them.
fn sample_of_format_1() -> (Vec<Delta>, u64, Vec<[u64; 4]>) {
    let gateway = |address: &str, weight| Gateway { address: address.parse().ok(), interface: 3, weight };
    let (primary, backup) = (vec![gateway("192.0.2.2", 1), gateway("fe80::2", 300)], vec![gateway("on-link", 1)]);
    let route = |prefix: &str, source, target| Delta::Route { prefix: prefix.parse().unwrap(), source, target };
    let deltas = vec![
        Delta::Group(GroupId(5), Box::new(Group { primary, backup })),
        route("198.51.100.0/24", Source::Bgp, Target::Group(GroupId(5))),
        route("2001:db8::/32", Source::Static, Target::Blackhole),
        route("0.0.0.0/0", Source::Static, Target::Unreachable),
        Delta::Withdraw("198.51.100.0/24".parse().unwrap()),
        Delta::FreeGroup(GroupId(5)),
        Delta::Sweep,
    ];
    let records = vec![
        [0x500010201, 0, 0, 0],
        [0x300200402, 0xc000020200000000, 0, 0x1],
        [0x300800602, 0xfe80000000000000, 0x2, 0x12c],
        [0x300000002, 0, 0, 0x1],
        [0x501180404, 0xc633640000000000, 0, 0x2],
        [0x2200604, 0x20010db800000000, 0, 0x1],
        [0x3000404, 0, 0, 0x1],
        [0x180405, 0xc633640000000000, 0, 0],
        [0x500000003, 0, 0, 0],
        [0x6, 0, 0, 0],
        [0x7, 0x1, 0xff7ddbc2e7f6eebe, 0],
    ];
    (deltas, 0x5047_4443_0000_0001, records)
}

#[test]
fn a_ring_that_the_release_wrote_is_read_and_ours_is_the_same_word_for_word() {
    let (deltas, format, records) = sample_of_format_1();
    let (mut writer, mut reader) = pair();
    deltas.iter().for_each(|delta| writer.push(delta).unwrap());
    writer.commit();
    let ours: Vec<_> = (0..writer.ring.head.0.load(Relaxed)).map(|position| writer.ring.load(position)).collect();
    assert_eq!((writer.ring.format.0.load(Relaxed), &ours), (format, &records), "{ours:#x?}");
    let mut batch = Vec::new();
    assert_eq!((reader.next_batch(&mut batch).unwrap(), batch), (Some(1), deltas));
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn any_flipped_bit_costs_the_whole_batch(seed: u64, position: u64, word in 0..4usize, bit in 0..64u32) {
        let (mut writer, mut reader) = pair();
        deltas(seed).take(30).for_each(|delta| writer.push(&delta).unwrap());
        writer.commit();
        let position = position % writer.ring.head.0.load(Relaxed);
        let mut record = writer.ring.load(position);
        record[word] ^= 1u64 << bit;
        writer.ring.store(position, record);
        let mut batch = Vec::new();
        prop_assert!(matches!(reader.next_batch(&mut batch), Err(ChannelError::Corrupt(_))));
        prop_assert!(batch.is_empty());
    }

    #[test]
    fn a_wild_write_position_is_an_error(head in prop_oneof![1..2 * CAPACITY, 1..=u64::MAX]) {
        let (writer, mut reader) = pair();
        writer.ring.head.0.store(head, Relaxed);
        prop_assert!(matches!(reader.next_batch(&mut Vec::new()), Err(ChannelError::Corrupt(_))));
    }
}
