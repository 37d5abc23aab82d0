//! What neighbours are told.

use super::*;
use crate::wire::attrs::{Attribute, community, flag};

#[test]
fn a_rejected_replacement_withdraws_the_earlier_route_everywhere() {
    let policy = "[[policy.p]]\nmatch = { origin-as = [666] }\naction = 'reject'\n[[policy.p]]\naction = 'accept'";
    for replacement in [path(&[7, 100, 9]), path(&[8, 9]), path(&[7, 666])] {
        let mut net = Net::new(&format!("{FORWARDS}\n{policy}"), &[(7, "import = 'p'"), (8, OPEN)]);
        net.announce(1, P, path(&[7, 9]));
        assert!(net.has(2, P).is_some());
        net.announce(1, P, replacement);
        assert!(net.has(2, P).is_none() && net.dataplane.routes.is_empty());
        assert!(net.paths(P)[0].rejected.is_some());
    }
}

#[test]
fn a_best_path_that_becomes_unexportable_is_withdrawn_from_just_those_that_had_it() {
    let mut net = Net::new("", &[(7, OPEN), (8, OPEN), (100, ""), (9, "export = 'none'")]);
    net.announce(1, P, path(&[7]));
    let mut private = path(&[7]);
    private.add_community(community::NO_EXPORT);
    net.announce(1, P, private);
    assert!(net.has(2, P).is_none() && net.has(3, P).is_some());
    assert_eq!([1, 2, 4].map(|n| net.neighbors[&n].heard), [0, 2, 0]);
}

#[test]
fn an_external_neighbor_without_a_policy_exchanges_nothing() {
    let mut net = Net::new("announce = ['203.0.113.0/24']", &[(7, ""), (8, OPEN)]);
    net.announce(1, P, path(&[7]));
    assert!(net.neighbors[&1].table.is_empty() && net.neighbors[&1].end_of_rib);
    assert_eq!(net.neighbors[&2].table.len(), 1);
}

#[test]
fn a_route_that_outgrows_an_update_is_withdrawn_and_counted() {
    let mut net = Net::new("", &[(7, OPEN), (8, OPEN)]);
    let padded = |length| {
        let mut attrs = path(&[7]);
        attrs.insert(Attribute {
            flags: flag::OPTIONAL | flag::TRANSITIVE | flag::PARTIAL,
            code: 200,
            value: &vec![0; length],
        });
        attrs
    };
    // The header and two lengths, ORIGIN, two ASes, NEXT_HOP, the padding's header and the prefix.
    let most = 4096 - (19 + 4 + 4 + 13 + 7 + 4 + 4);
    net.announce(1, P, padded(most));
    assert_eq!(net.has(2, P).unwrap().unknown, [200]);
    net.announce(1, P, padded(most + 1));
    assert!(net.has(2, P).is_none());
    assert_eq!(net.rib.view().stats().too_long, 1);
}

#[test]
fn long_paths_and_many_communities_are_relayed_whole() {
    let mut net = Net::new("", &[(1000, OPEN), (8, OPEN)]);
    for length in [64, 255, 256, 600] {
        let mut attrs = path(&(1000..1000 + length).collect::<Vec<_>>());
        (0..64).for_each(|community| attrs.add_community(community));
        let expected = format!("100 {}", attrs.view().as_path());
        net.announce(1, P, attrs);
        let route = net.has(2, P).unwrap();
        assert_eq!((&route.as_path, route.communities.len()), (&expected, 64));
    }
}

#[test]
fn what_is_for_our_own_as_stays_in_it() {
    let mut net = Net::new("", &[(100, "route-reflector-client = true"), (100, ""), (8, OPEN)]);
    net.announce(1, P, med(with(path(&[7]), code::LOCAL_PREF, 150), 5));
    let (inside, outside) = (net.has(2, P).unwrap(), net.has(3, P).unwrap());
    assert_eq!((inside.local_pref, inside.med, inside.next_hop), (Some(150), Some(5), Some(address(1))));
    assert_eq!((inside.originator_id, inside.cluster_list.len()), (Some([1, 1, 1, 1].into()), 1));
    assert_eq!((outside.local_pref, outside.med, outside.originator_id), (None, None, None));
    assert_eq!((outside.as_path.as_str(), outside.next_hop), ("100 7", Some(ip("10.0.3.1"))));
}

#[test]
fn a_link_local_next_hop_never_leaves_its_link() {
    let mut net = Net::new("", &[(7, OPEN), (100, "")]);
    net.announce_via(1, "2001:db8::/32", path(&[7]), ip("fe80::2"));
    assert_eq!(net.has(2, "2001:db8::/32").unwrap().next_hop, Some(ip("fd00:2::1")));
}

#[test]
fn only_our_own_and_customers_routes_go_to_peers_and_providers() {
    let roles =
        ["customer", "peer", "provider", "customer", "peer", "provider"].map(|it| format!("relationship = '{it}'"));
    let mut neighbors: Vec<(u32, &str)> = (1..).zip(roles.iter().map(String::as_str)).collect();
    neighbors.push((100, ""));
    for (from, hearers) in [(1, vec![2, 3, 4, 5, 6, 7]), (2, vec![1, 4, 7]), (3, vec![1, 4, 7]), (7, vec![1, 4])] {
        let mut net = Net::new("", &neighbors);
        net.announce(from, P, path(&[from as u32, 99]));
        assert_eq!((1..=7).filter(|&n| net.has(n, P).is_some()).collect::<Vec<_>>(), hearers, "from {from}");
    }
}

#[test]
fn a_neighbor_that_stops_reading_holds_a_bounded_queue_and_catches_up() {
    let mut net = Net::new("", &[(7, OPEN), (8, OPEN), (9, OPEN)]);
    net.neighbors.get_mut(&3).unwrap().reading = false;
    for round in 0..40 {
        net.say(1, |batch| batch.announce(path(&[7, 1000 + round]).view(), address(1).into(), many(20_000)));
        net.run();
    }
    assert!(net.neighbors[&3].session.outbox.queued_bytes() < 400_000);
    assert_eq!(net.neighbors[&2].heard, 40 * 20_000);
    net.neighbors.get_mut(&3).unwrap().reading = true;
    net.run();
    assert!(net.neighbors[&3].table.values().all(|route| route.as_path == "100 7 1039"));
    assert_eq!(net.neighbors[&3].table.len(), 20_000);
}

#[test]
fn neighbors_treated_alike_are_sent_the_very_same_bytes() {
    let mut net = Net::start(config("", &[(7, OPEN), (8, OPEN), (9, OPEN)]), None);
    for n in 1..=3 {
        net.up_with(n, |session| (session.local, session.interface) = ((ip("10.0.1.1"), 179).into(), Some(1)));
    }
    net.run();
    net.say(1, |batch| batch.announce(path(&[7]).view(), address(1).into(), many(100)));
    net.rib.work();
    let [second, third] = [2, 3].map(|n| {
        let mut chunks = VecDeque::new();
        net.neighbors[&n].session.outbox.take(&mut chunks);
        chunks[0].clone()
    });
    assert_eq!(second.as_ptr(), third.as_ptr());
}

#[test]
fn an_aggregate_comes_and_goes_with_its_more_specifics() {
    let aggregate = "[[aggregate]]\nprefix = '198.51.0.0/16'\nsummary-only = true";
    let mut net = Net::new(&format!("{FORWARDS}\n{aggregate}"), &[(7, OPEN), (8, OPEN)]);
    net.announce(1, P, path(&[7]));
    assert!(net.has(2, "198.51.0.0/16").unwrap().atomic_aggregate && net.has(2, P).is_none());
    assert_eq!(net.dataplane.routes[&prefix("198.51.0.0/16")].0, Target::Unreachable);
    net.withdraw(1, P);
    assert!(net.neighbors[&2].table.is_empty() && net.dataplane.routes.is_empty());
}

#[test]
fn a_dry_run_counts_what_the_reload_then_does() {
    let policy = "[[policy.p]]\nmatch = { prefix = ['64.0.0.0/20 le 24'] }\naction = 'accept'";
    let mut net = Net::new("", &[(7, OPEN), (8, OPEN)]);
    net.say(1, |batch| batch.announce(path(&[7]).view(), address(1).into(), many(100)));
    net.run();
    let top = format!("announce = ['{P}']\n{policy}");
    let settings = Settings::new(config(&top, &[(7, "import = 'p'\nexport = 'all'"), (8, OPEN)]));
    let (_, changes) = net.dry_run(&settings, Vec::new());
    let counts =
        changes.into_iter().map(|c| [c.accepted_gained, c.accepted_lost, c.advertised_gained, c.advertised_lost]);
    assert_eq!(counts.collect::<Vec<_>>(), [[0, 84, 1, 0], [0, 0, 1, 84]]);
    assert_eq!(net.neighbors[&2].table.len(), 100);
    net.rib.reconfigure(settings);
    net.run();
    assert_eq!((net.neighbors[&2].table.len(), net.neighbors[&2].heard), (17, 100 + 84 + 1));
}

#[test]
fn paths_past_a_limit_are_refused_and_the_rest_kept() {
    let mut net = Net::new("max-paths = 50", &[(7, OPEN), (8, "import = 'all'\nmax-prefixes = 3")]);
    net.say(2, |batch| batch.announce(path(&[8]).view(), address(2).into(), many(4)));
    net.run();
    assert!(net.neighbors[&2].session.outbox.closed().is_some());
    net.say(1, |batch| batch.announce(path(&[7]).view(), address(1).into(), many(80)));
    net.run();
    assert_eq!((net.rib.view().summary().paths, net.rib.view().stats().refused), (50, 30));
}
