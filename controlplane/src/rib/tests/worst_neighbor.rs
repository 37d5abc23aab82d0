//! Neighbours that send the worst that their limits allow, beside others that behave.

use fastrand::Rng;

use super::*;
use crate::rib::inbound::MAX_PATHS_OF_PREFIX;
use crate::rib::table::MAX_NEXT_HOPS;
use crate::wire::attrs::community;

const HOSTILE: &str = "relationship = 'customer'\nblackhole = true\nlocal-pref = 50\nlong-lived-stale-seconds = 600";
/// Neighbours 1 and 2 behave, and 1 has the best paths. Neighbour 3 only listens, and 4 and 5 are hostile.
const NEIGHBORS: [(u32, &str); 5] = [(7, OPEN), (8, OPEN), (9, OPEN), (66, HOSTILE), (67, HOSTILE)];
/// The good neighbours' prefixes at the start.
const GOOD: u32 = 200;

/// Each hostile neighbour is on a /16, so that it can have every next hop that it is allowed.
fn network() -> Net {
    let mut net = Net::start(config(&format!("{FORWARDS}\n[hijack]\naction = 'off'"), &NEIGHBORS), None);
    for index in [4, 5] {
        let lan = format!("172.{index}.0.1/16").parse::<ipnet::IpNet>().unwrap();
        net.change_host(|host| host.links.get_mut(&index).unwrap().addresses.push(lan.into()));
    }
    (1..=3).for_each(|n| net.up(n));
    net.rib.restart.finish();
    net
}

fn lan_address(n: usize, number: usize) -> IpAddr {
    std::net::Ipv4Addr::from_bits(0xac00_0002 + ((n as u32) << 16) + number as u32).into()
}

/// A /32 in the hostile neighbour's own /8.
fn own_host(n: usize, number: usize) -> Nlri {
    Prefix::host(std::net::Ipv4Addr::from_bits(((70 + n as u32) << 24) + number as u32).into()).into()
}

/// Has neighbour `n` announce each route with a next hop of its own, until it has used all that it may.
fn spread(net: &mut Net, n: usize, routes: impl Iterator<Item = Nlri>) {
    let attrs = path(&[NEIGHBORS[n - 1].0]);
    let next_hops = (0..MAX_NEXT_HOPS - 1).cycle().map(|number| lan_address(n, number));
    net.say(n, |batch| routes.zip(next_hops).for_each(|(nlri, hop)| batch.announce(attrs.view(), hop.into(), [nlri])));
}

/// The next hop of neighbour 1's prefix `number`. Each after the first ones is new, and so needs a group.
fn good_next_hop(number: u32) -> IpAddr {
    IpAddr::from([10, 0, 1, 2 + number.saturating_sub(GOOD - 1) as u8])
}

fn announce_good(net: &mut Net, numbers: std::ops::Range<u32>) {
    for (nlri, number) in many(numbers.end).zip(0..).skip(numbers.start as usize) {
        net.say(1, |batch| batch.announce(path(&[7]).view(), good_next_hop(number).into(), [nlri]));
        net.say(2, |batch| batch.announce(path(&[8, 7]).view(), address(2).into(), [nlri]));
    }
}

/// Checks that the good routes are as they would be without the hostile neighbours, and that nothing is advertised
/// that the FIB cannot deliver.
fn check(net: &Net, good: u32, context: &str) {
    for (nlri, number) in many(good).zip(0..) {
        let Some((Target::Group(id), _)) = net.dataplane.routes.get(&nlri.prefix) else {
            panic!("{context}: {nlri:?}")
        };
        let group = &net.dataplane.groups[id];
        let gateways = [&group.primary, &group.backup].map(|it| Vec::from_iter(it.iter().filter_map(|it| it.address)));
        assert_eq!(gateways, [[good_next_hop(number)], [address(2)]], "{context}: {nlri:?}");
        assert_eq!(net.neighbors[&3].table[&nlri].as_path, "100 7", "{context}: {nlri:?}");
    }
    for nlri in net.neighbors[&3].table.keys() {
        assert!(matches!(net.dataplane.routes.get(&nlri.prefix), Some((Target::Group(_), _))), "{context}: {nlri:?}");
    }
    let of_good = many(good).map(|nlri| nlri.prefix).collect::<Vec<_>>();
    let mut dropped = net.dataplane.routes.iter().filter(|(_, route)| route.0 == Target::Blackhole);
    assert!(dropped.all(|(inner, _)| !of_good.iter().any(|prefix| prefix.covers(inner))), "{context}");
    assert!((1..=3).all(|n| net.neighbors[&n].session.outbox.closed().is_none()), "{context}");
    assert!(net.dataplane.groups.len() <= peregrine_common::channel::MAX_LIVE_GROUPS, "{context}");
}

/// All that the RIB and the dataplane hold, counted.
fn state(net: &Net) -> [usize; 9] {
    let (routes, stats) = (&net.rib.routes, net.rib.view().stats());
    [
        routes.table().len(),
        routes.paths() as usize,
        routes.attr_sets().len(),
        routes.next_hops().len(),
        stats.neighbors.len(),
        net.rib.inbound.blackhole_requests(),
        net.dataplane.groups.len(),
        net.dataplane.routes.len(),
        net.neighbors[&3].table.len(),
    ]
}

fn come_up(net: &mut Net, n: usize) {
    net.up_with(n, |session| {
        graceful(session);
        session.receive.add_path.ipv4 = true;
        session.restart.as_mut().unwrap().long_lived[peregrine_common::Family::Ipv4] = Some((0xff_ffff, true));
        session.takes_long_lived_stale = true;
    });
    net.neighbors.get_mut(&n).unwrap().reading = false;
}

/// Lets the timers run, at a pace at which decisions that are throttled fall due.
fn rest(net: &mut Net) {
    net.run();
    (0..3).for_each(|_| net.wait(1));
}

fn misbehave(net: &mut Net, random: &mut Rng, kind: u8) {
    let mut request = path(&[66]);
    request.add_community(community::BLACKHOLE);
    match kind {
        // More next hops than it may have.
        0 => {
            spread(net, 4, (0..MAX_NEXT_HOPS).map(|number| own_host(4, number)));
            let extra = (0..100).map(|number| (lan_address(4, 20_000 + number), own_host(4, 20_000 + number)));
            net.say(4, |batch| extra.for_each(|(hop, nlri)| batch.announce(path(&[66]).view(), hop.into(), [nlri])));
        }
        // Two paths to each prefix, so that each asks for a group with a backup.
        1 => {
            let pair = |number: usize| [1, 2].map(|path_id| Nlri { path_id, ..own_host(4, 30_000 + number) });
            spread(net, 4, (0..9000).flat_map(pair).skip(random.usize(..2)));
        }
        // More paths to one of the good prefixes than it may have.
        2 => {
            let victim = many(GOOD).nth(random.usize(..GOOD as usize)).unwrap();
            let paths = (1..MAX_PATHS_OF_PREFIX as u32 + 100).map(|path_id| Nlri { path_id, ..victim });
            net.say(4, |batch| batch.announce(path(&[66]).view(), address(4).into(), paths));
        }
        // Blackholes in its own space, and in the others' under a covering route that flaps.
        3 => {
            let theirs = many(GOOD).map(|nlri| Prefix::host(nlri.prefix.last_address()).into());
            let requests = (0..2000).map(|number| own_host(4, 50_000 + number)).chain(theirs);
            net.say(4, |batch| batch.announce(request.view(), address(4).into(), requests));
            for _ in 0..random.u8(1..4) {
                net.withdraw(4, "64.0.0.0/3");
                net.announce(4, "64.0.0.0/3", path(&[66]));
            }
        }
        // Restarts that never reach End-of-RIB.
        _ => {
            for _ in 0..random.u8(1..3) {
                net.down(4, true);
                (0..random.u8(..3)).for_each(|_| _ = net.step());
                come_up(net, 4);
                net.announce(4, "74.0.0.0/8", path(&[66]));
            }
        }
    }
}

#[test]
fn the_worst_neighbor_harms_no_other_and_leaves_nothing_behind() {
    let seeds = std::env::var("PEREGRINE_SEEDS").map_or(1, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let (mut random, mut net, mut good) = (Rng::with_seed(seed), network(), GOOD);
        announce_good(&mut net, 0..good);
        come_up(&mut net, 4);
        let mut kinds = [0, 1, 2, 3, 4];
        random.shuffle(&mut kinds);
        for kind in kinds {
            misbehave(&mut net, &mut random, kind);
            announce_good(&mut net, good..good + 20);
            good += 20;
            rest(&mut net);
            check(&net, good, &format!("seed {seed}, {kind} of {kinds:?}"));
        }

        net.down(4, random.bool());
        [31, 601].into_iter().for_each(|seconds| net.wait(seconds));
        rest(&mut net);
        check(&net, good, &format!("seed {seed}, afterwards"));
        let mut undisturbed = network();
        announce_good(&mut undisturbed, 0..good);
        rest(&mut undisturbed);
        assert_eq!(state(&net), state(&undisturbed), "seed {seed}");
    }
}

#[test]
fn when_next_hops_run_out_those_with_the_most_give_way_and_their_routes_recover() {
    let mut net = network();
    for n in [4, 5] {
        come_up(&mut net, n);
        spread(&mut net, n, (0..MAX_NEXT_HOPS - 1).map(|number| own_host(n, number)));
        net.run();
    }
    announce_good(&mut net, 0..GOOD + 50);
    rest(&mut net);
    check(&net, GOOD + 50, "with both");
    let used =
        |net: &Net, n| (0..MAX_NEXT_HOPS).filter(|&it| net.neighbors[&3].table.contains_key(&own_host(n, it))).count();
    assert!(used(&net, 4) == used(&net, 5) && (9900..10_000).contains(&used(&net, 5)), "{}", used(&net, 5));
    let why = net.details(&own_host(5, MAX_NEXT_HOPS - 2).prefix.to_string()).remove(0).unreachable;
    assert!(why.unwrap().contains("share"));

    net.down(4, false);
    rest(&mut net);
    check(&net, GOOD + 50, "with one");
    assert_eq!(used(&net, 5), MAX_NEXT_HOPS - 1);
}
