//! What a change costs, and what happens when there is no room.

use super::*;

fn slash_24(number: u32) -> Prefix {
    Prefix::new(Ipv4Addr::from_bits(0x0a00_0000 + number * 256).into(), 24).unwrap()
}

fn two_groups() -> Fib {
    let mut fib = small_fib();
    fib.apply(&[group(0, &[gateway(1, 1)], &[]), group(1, &[gateway(1, 2)], &[])]).unwrap();
    fib
}

#[test]
fn a_change_writes_a_few_nodes_however_large_the_table_is() {
    let mut fib = two_groups();
    fib.apply(&(0..200_000).map(|number| route(slash_24(number), number % 2)).collect::<Vec<_>>()).unwrap();
    let memory = fib.memory().clone();
    let snapshot = || memory.words().iter().chain(memory.notes()).map(|word| word.load(Relaxed)).collect::<Vec<_>>();
    for change in [route(slash_24(5), 0), route(prefix("0.0.0.0/0"), 1), group(0, &[gateway(2, 3)], &[])] {
        let before = snapshot();
        fib.apply(std::slice::from_ref(&change)).unwrap();
        let written = before.iter().zip(snapshot()).filter(|(old, new)| *old != new).count();
        assert!(
            (1..1100 + KERNEL_FILTER_WORDS as usize * usize::from(matches!(change, Delta::Group(..))))
                .contains(&written),
            "{change:?} wrote {written} words"
        );
    }
}

#[test]
fn routes_past_the_limit_are_counted_and_those_within_it_still_change() {
    let mut fib = two_groups();
    fib.set_limits(PerFamily { ipv4: 100, ipv6: 100 });
    fib.apply(&(0..130).map(|number| route(slash_24(number), 0)).collect::<Vec<_>>()).unwrap();
    assert_eq!((fib.usage().learned, fib.usage().refused), (100, 30));
    assert_eq!(fib.limit_reached().unwrap(), "100 prefixes (max-ipv4-prefixes)");
    fib.apply(&[route(slash_24(7), 1), route(prefix("2001:db8::/32"), 0), Delta::Withdraw(slash_24(8))]).unwrap();
    assert_eq!(gateways(&fib.generation(), slash_24(7).address()), [2]);
    assert_eq!((fib.usage().learned, fib.usage().refused, fib.limit_reached()), (100, 30, None));
}

#[test]
fn scattered_host_routes_fill_the_memory_loudly_and_can_all_be_changed_and_withdrawn() {
    let (mut fib, mut random) = (two_groups(), fastrand::Rng::with_seed(5));
    let empty = fib.usage().used_bytes;
    let prefixes: Vec<_> = (0..6000).map(|_| Prefix::from_bits(Family::Ipv6, random.u128(..), 128).unwrap()).collect();
    let all = |id| prefixes.iter().map(|&prefix| route(prefix, id)).collect::<Vec<_>>();
    fib.apply(&all(0)).unwrap();
    let Usage { learned, refused, .. } = fib.usage();
    assert!(learned > 1000 && refused > 0 && learned + refused == 6000, "{learned} and {refused}");
    assert!(fib.limit_reached().unwrap().contains("fib-memory-mib"));

    let changed: Vec<_> = fib.generation().routes(prefix("::/0")).iter().map(|it| route(it.prefix, 1)).collect();
    changed.chunks(learned as usize / 2).for_each(|half| fib.apply(half).unwrap());
    let moved = prefixes.iter().filter(|prefix| gateways(&fib.generation(), prefix.address()) == [2]).count();
    assert_eq!(moved as u64, learned);
    fib.apply(&prefixes.iter().copied().map(Delta::Withdraw).collect::<Vec<_>>()).unwrap();
    assert_eq!((fib.usage().learned, fib.usage().used_bytes), (0, empty));
}

#[test]
fn a_batch_that_cannot_be_written_changes_nothing() {
    let mut fib = two_groups();
    let all = |id: u32| (0..200_000).map(|number| route(slash_24(number), (number + id) % 2)).collect::<Vec<_>>();
    fib.apply(&all(0)).unwrap();
    // A reader that never lets go keeps every later generation's memory too.
    let stuck = fib.generation();
    let used = fib.usage().used_bytes;
    let failed = (1..100).find(|&id| fib.apply(&all(id)).is_err()).expect("the memory never ran out");
    assert_eq!(gateways(&fib.generation(), slash_24(199_998).address()), [1 + (failed - 1) % 2]);
    assert_eq!((gateways(&stuck, slash_24(0).address()), fib.usage().used_bytes), (vec![1], used));
    drop(stuck);
    fib.apply(&all(failed)).unwrap();
    assert_eq!(gateways(&fib.generation(), slash_24(0).address()), [1 + failed % 2]);
}

#[test]
fn a_table_that_has_filled_the_memory_is_renewed_whole_after_a_restart() {
    let (mut fib, mut random) = (two_groups(), fastrand::Rng::with_seed(6));
    let routes: Vec<_> =
        (0..6000).map(|_| route(Prefix::from_bits(Family::Ipv6, random.u128(..), 128).unwrap(), 0)).collect();
    fib.apply(&routes).unwrap();
    let installed = fib.usage().learned;
    let mut fib = restarted(fib, &host());
    fib.apply(&[group(0, &[gateway(2, 7)], &[])]).unwrap();
    routes.chunks(500).for_each(|batch| fib.apply(batch).unwrap());
    fib.apply(&[Delta::Sweep]).unwrap();
    assert_eq!((fib.usage().learned, fib.usage().stale), (installed, 0));
}

#[test]
fn groups_past_their_quota_are_refused_and_failover_still_works() {
    let mut fib = small_fib();
    fib.apply(&[group(0, &[gateway(1, 1)], &[gateway(2, 2)]), group(1, &[gateway(1, 1)], &[])]).unwrap();
    fib.apply(&[route(slash_24(0), 0), route(slash_24(1), 1)]).unwrap();
    let many: Vec<_> = (10..74).map(|number| gateway(3, number)).collect();
    fib.apply(&(1..3000).rev().map(|id| group(id, &many, &many)).collect::<Vec<_>>()).unwrap();
    assert!(fib.usage().refused > 2000 && fib.limit_reached().unwrap().contains("next-hop groups"));
    assert_eq!(
        gateways(&fib.generation(), slash_24(1).address()),
        [0u32; 0],
        "a refused change must not keep the old gateway"
    );
    fib.sync_interfaces(&ports()[1..]).unwrap();
    assert_eq!(gateways(&fib.generation(), slash_24(0).address()), [2]);
}

#[test]
fn a_kernel_route_that_found_no_room_is_reported_until_it_gets_in() {
    let (mut fib, mut random) = (two_groups(), fastrand::Rng::with_seed(6));
    let prefixes: Vec<_> = (0..6000).map(|_| Prefix::from_bits(Family::Ipv6, random.u128(..), 128).unwrap()).collect();
    fib.apply(&prefixes.iter().map(|&prefix| route(prefix, 0)).collect::<Vec<_>>()).unwrap();
    let host = host_with_routes([(slash_24(0), gateway(2, 9))]);
    fib.set_host_routes(&host).unwrap();
    fib.disconnect();
    assert!(fib.usage().refused == 1 && !fib.could_take_more_host_routes());
    fib.apply(&[Delta::Sweep]).unwrap();
    assert!(fib.could_take_more_host_routes());
    fib.set_host_routes(&host).unwrap();
    assert_eq!((gateways(&fib.generation(), slash_24(0).address()), fib.usage().refused), (vec![9], 0));
}

#[test]
fn a_scattered_table_is_packed_in_slices_among_changes_and_later_changes_keep_it_so() {
    let (mut fib, mut random) =
        (with_ports(Fib::in_memory(Capacity::new(100_000, 0)).unwrap()), fastrand::Rng::with_seed(8));
    fib.apply(&[group(0, &[gateway(1, 1)], &[]), group(1, &[gateway(1, 2)], &[])]).unwrap();
    // One node for each, and more than one slice in all.
    let mut numbers: Vec<_> = (0..10_000).map(|node| node * 256).collect();
    random.shuffle(&mut numbers);
    numbers
        .chunks(500)
        .for_each(|some| fib.apply(&some.iter().map(|&it| route(slash_24(it), 0)).collect::<Vec<_>>()).unwrap());
    let pages_of_a_tenth = |fib: &Fib| {
        let generation = fib.generation();
        let below = |entry, level, byte| node::Node::at(fib.memory(), entry, Family::Ipv4, level).unwrap().entry(byte);
        let nodes = (0..1000).map(|node| *slash_24(node * 256).octets());
        nodes
            .map(|it| below(below(generation.trie(Family::Ipv4), 0, it[0]), 1, it[1]) % WIDE / 1024)
            .collect::<HashSet<_>>()
            .len()
    };
    let scattered = pages_of_a_tenth(&fib);
    let mut changed = HashSet::default();
    let mut change = |fib: &mut Fib| {
        let number = numbers[random.usize(..numbers.len())];
        changed.insert(number);
        fib.apply(&[route(slash_24(number), 1)]).unwrap();
    };
    while fib.pack() {
        change(&mut fib);
    }
    let packed = pages_of_a_tenth(&fib);
    (0..5000).for_each(|_| change(&mut fib));
    let later = pages_of_a_tenth(&fib);
    assert!(packed < 80 && later < 100 && scattered > 100, "{scattered} pages, then {packed}, then {later}");
    for number in numbers {
        assert_eq!(gateways(&fib.generation(), slash_24(number).address()), [1 + u32::from(changed.contains(&number))]);
    }

    // Readers that are slow to finish keep the gaps from being used again, so some nodes find no room at home.
    let mut readers = std::collections::VecDeque::new();
    for batch in 0..150 {
        readers.push_front(fib.generation());
        readers.truncate(4);
        let routes: Vec<_> = (0..14).map(|_| route(slash_24(random.u32(..1000) * 256), batch % 2)).collect();
        fib.apply(&routes).unwrap();
        fib.apply(&(0..14).map(|_| route(slash_24(random.u32(1000..10_000) * 256), batch % 2)).collect::<Vec<_>>())
            .unwrap();
    }
    let busy = pages_of_a_tenth(&fib);
    assert!(busy < 100, "{busy} pages after many changes at once");
}
