//! Next hops, and what the dataplane is told.

use super::*;
use crate::wire::attrs::community;

#[test]
fn a_next_hop_resolves_through_other_bgp_routes_and_follows_them() {
    let mut net = Net::new(FORWARDS, &[(100, ""), (100, ""), (100, "")]);
    net.announce_via(1, P, path(&[7]), ip("172.16.0.1"));
    net.announce_via(1, "172.16.0.0/24", path(&[]), ip("172.17.0.1"));
    assert_eq!(net.best(P), None);
    net.announce(2, "172.17.0.0/16", path(&[]));
    assert_eq!(net.gateways(P), [address(2)]);
    net.announce(3, "172.17.0.0/24", path(&[]));
    assert_eq!(net.gateways(P), [address(3)]);
    net.down(3, false);
    net.down(2, false);
    net.run();
    assert!(net.dataplane.routes.is_empty());
}

#[test]
fn a_route_that_covers_its_own_next_hop_does_not_oscillate() {
    let mut net = Net::new(FORWARDS, &[(100, ""), (100, "")]);
    net.announce_via(1, P, with(path(&[]), code::LOCAL_PREF, 200), ip("198.51.100.1"));
    assert_eq!(net.best(P), None);
    net.announce(2, P, path(&[]));
    assert_eq!((net.best(P), net.gateways(P)), (Some(address(2)), vec![address(2)]));
    net.withdraw(2, P);
    net.kernel_route("198.51.0.0/16", 1, 5);
    net.run();
    assert_eq!(net.gateways(P), [address(1)]);
}

#[test]
fn routes_that_resolve_only_through_each_other_are_unusable() {
    let mut net = Net::new(FORWARDS, &[(100, "")]);
    net.announce_via(1, "172.16.0.0/24", path(&[]), ip("172.17.0.1"));
    net.announce_via(1, "172.17.0.0/24", path(&[]), ip("172.16.0.1"));
    assert!(net.dataplane.routes.is_empty());
}

#[test]
fn routes_come_back_after_a_link_flaps() {
    let mut net = Net::new(FORWARDS, &[(100, "")]);
    net.announce(1, P, path(&[7]));
    for steps in 0..3 {
        net.set_link(1, false);
        (0..steps).for_each(|_| _ = net.step());
        net.set_link(1, true);
        net.run();
        assert_eq!(net.gateways(P), [address(1)]);
    }
}

#[test]
fn a_direct_neighbor_cannot_send_traffic_off_its_link() {
    let mut net = Net::new(FORWARDS, &[(7, OPEN)]);
    for next_hop in ["10.0.2.2", "10.0.1.1", "0.0.0.0", "224.0.0.1"] {
        net.announce_via(1, P, path(&[7]), ip(next_hop));
        assert_eq!(net.paths(P)[0].lost_at.as_deref(), Some("next hop unreachable"), "{next_hop}");
    }
    net.announce_via(1, P, path(&[7]), ip("10.0.1.9"));
    assert_eq!(net.gateways(P), [ip("10.0.1.9")]);
}

#[test]
fn a_lost_peer_moves_all_its_traffic_in_one_write_before_any_prefix_is_looked_at() {
    let mut net = Net::new(FORWARDS, &[(7, OPEN), (8, OPEN)]);
    net.say(1, |batch| batch.announce(path(&[7]).view(), address(1).into(), many(5000)));
    net.say(2, |batch| batch.announce(path(&[8, 7]).view(), address(2).into(), many(5000)));
    net.run();
    net.dataplane.batches.clear();
    net.down(1, false);
    net.dataplane.read();
    assert!(matches!(net.dataplane.batches.concat()[..], [Delta::Group(..)]));
    assert!(many(5000).all(|nlri| net.gateways(&nlri.prefix.to_string()) == [address(2)]));
}

#[test]
fn a_lost_link_moves_its_traffic_in_one_write_although_the_second_best_path_was_on_it_too() {
    let exchange = "[[neighbor]]\naddress = '10.0.1.3'\nasn = 9\nimport = 'all'\nexport = 'none'";
    let mut net = Net::new(FORWARDS, &[(7, OPEN), (8, &format!("{OPEN}\n{exchange}"))]);
    net.up_from(3, ip("10.0.1.3"), 1, |_| {});
    for (n, next_hop, asns) in [(1, address(1), &[7][..]), (3, ip("10.0.1.3"), &[9, 7]), (2, address(2), &[8, 9, 7])] {
        net.say(n, |batch| batch.announce(path(asns).view(), next_hop.into(), many(5000)));
    }
    net.run();
    net.dataplane.batches.clear();
    net.set_link(1, false);
    net.dataplane.read();
    assert!(net.dataplane.batches.concat().iter().all(|delta| matches!(delta, Delta::Group(..))));
    assert!(many(5000).all(|nlri| net.gateways(&nlri.prefix.to_string()) == [address(2)]));
}

#[test]
fn equal_paths_share_the_traffic() {
    let mut net = Net::new(&format!("multipath = 2\n{FORWARDS}"), &[(7, OPEN), (8, OPEN), (7, OPEN), (7, OPEN)]);
    [(4, 7), (3, 7), (2, 8), (1, 7)].into_iter().for_each(|(n, asn)| net.announce(n, P, path(&[asn, 9])));
    assert_eq!(net.gateways(P), [address(1), address(3)]);
}

#[test]
fn changes_coalesce_while_the_ring_is_full_and_none_is_lost() {
    let mut net = Net::new(FORWARDS, &[(7, OPEN), (8, OPEN)]);
    net.dataplane.paused = true;
    net.say(1, |batch| batch.announce(path(&[7, 9]).view(), address(1).into(), many(100_000)));
    net.run();
    net.say(2, |batch| batch.announce(path(&[8]).view(), address(2).into(), many(90_000)));
    net.say(1, |batch| batch.withdraw(many(100_000).skip(50)));
    net.run();
    net.wait(1);
    assert!(!net.rib.view().summary().converged);
    net.dataplane.paused = false;
    net.run();
    assert_eq!(net.dataplane.routes.len(), 90_000);
    assert!(many(90_000).all(|nlri| net.gateways(&nlri.prefix.to_string()) == [address(2)]));
    assert!(net.rib.view().summary().converged);
}

#[test]
fn a_static_route_beats_bgp_while_it_resolves() {
    let mut net = Net::new(&format!("{FORWARDS}\n[[static]]\nprefix = '{P}'\nvia = '10.0.2.2'"), &[(7, OPEN)]);
    net.announce(1, P, path(&[7]));
    for (up, gateway) in [(true, 2), (false, 1), (true, 2)] {
        net.set_link(2, up);
        net.run();
        assert_eq!(net.gateways(P), [address(gateway)]);
    }
}

#[test]
fn a_blackhole_holds_only_within_the_neighbors_own_prefix() {
    let mut net =
        Net::new(FORWARDS, &[(7, "relationship = 'customer'\nblackhole = true"), (8, "relationship = 'provider'")]);
    let (victim, mut request) = ("198.51.100.7/32", path(&[7]));
    request.add_community(community::BLACKHOLE);
    let target = |net: &Net| net.dataplane.routes.get(&prefix(victim)).map(|route| route.0);
    net.announce(1, victim, request);
    net.announce(1, P, path(&[7, 9]));
    assert_eq!(target(&net), None);
    net.announce(1, P, path(&[7]));
    assert_eq!(target(&net), Some(Target::Blackhole));
    assert!(net.has(2, victim).is_none());
    net.withdraw(1, P);
    assert_eq!(target(&net), None);
}

#[test]
fn a_dead_exit_does_not_win_through_the_route_that_covers_its_address() {
    for covering in ["prefix = '10.9.0.0/16'\ntype = 'blackhole'", "prefix = '0.0.0.0/0'\nvia = '10.0.3.2'"] {
        let mut net = Net::new(&format!("{FORWARDS}\n[[static]]\n{covering}"), &[(100, ""), (100, "")]);
        net.kernel_route("10.9.2.1/32", 2, 20);
        net.announce_via(1, P, path(&[7]), ip("10.9.1.1"));
        net.announce_via(2, P, path(&[7]), ip("10.9.2.1"));
        assert_eq!(net.gateways(P), [address(2)], "{covering}");
    }
}

#[test]
fn a_next_hop_with_a_blackhole_of_its_own_drops_its_traffic() {
    let mut net =
        Net::new(&format!("{FORWARDS}\n[[static]]\nprefix = '192.0.2.1/32'\ntype = 'blackhole'"), &[(100, "")]);
    net.announce_via(1, P, path(&[]), ip("192.0.2.1"));
    assert_eq!(net.dataplane.routes[&prefix(P)].0, Target::Blackhole);
}

#[test]
fn a_stalled_writer_of_the_kernels_table_delays_nothing_and_then_hears_only_the_outcome() {
    let mut net = Net::new("[kernel]\nexport-table = 10", &[(7, OPEN)]);
    let (sender, mut changes) = tokio::sync::mpsc::channel(1);
    sender.try_send(Vec::new()).unwrap();
    net.rib.fib.connect_kernel(net.rib.routes.table(), Some(sender));
    net.say(1, |batch| batch.announce(path(&[7]).view(), address(1).into(), many(30)));
    net.run();
    net.say(1, |batch| batch.withdraw(many(30).skip(3)));
    net.run();
    assert_eq!((net.rib.fib.counts().routes, net.rib.fib.pending()), (3, 0));
    changes.try_recv().unwrap();
    net.run();
    let deltas = changes.try_recv().unwrap();
    use peregrine_common::channel::Delta::{Group, Route};
    assert!(
        matches!(deltas[..], [Group(..), Route { .. }, Route { .. }, Route { .. }, ..]) && deltas.len() <= 5,
        "{deltas:?}"
    );
}
