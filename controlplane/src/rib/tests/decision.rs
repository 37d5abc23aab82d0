//! The decision process, row for row.

use super::*;

#[test]
fn each_step_decides_when_those_before_it_tie() {
    let internal = || with(path(&[7, 9]), code::LOCAL_PREF, 100);
    let from = |id| with(internal(), code::ORIGINATOR_ID, id);
    let mut incomplete = path(&[7, 9]);
    incomplete.set(code::ORIGIN, &[Origin::Incomplete as u8]);
    let mut stale = with(path(&[7]), code::LOCAL_PREF, 500);
    stale.add_community(crate::wire::attrs::community::LLGR_STALE);
    // Neighbours 1 and 2 are internal, 3 and 4 external. Where it can, the loser wins every later step.
    let rows = [
        ("route class", (2, internal()), (1, stale)),
        ("local preference", (2, with(path(&[7, 8, 9]), code::LOCAL_PREF, 101)), (1, internal())),
        ("AS path length", (2, med(path(&[7]), 9)), (3, path(&[7, 9]))),
        ("origin", (4, med(path(&[7, 9]), 9)), (3, incomplete)),
        ("MED", (2, internal()), (3, med(path(&[7, 9]), 1))),
        ("eBGP over iBGP", (3, path(&[7, 9])), (1, internal())),
        ("IGP metric", (2, internal()), (1, internal())),
        ("router id", (2, from(5)), (1, from(6))),
        ("cluster list length", (2, from(5)), (1, with(from(5), code::CLUSTER_LIST, 77))),
        ("neighbor address", (1, from(5)), (2, from(5))),
    ];
    for (step, winner, loser) in rows {
        for order in [[&winner, &loser], [&loser, &winner]] {
            let mut net = Net::new("", &[(100, ""), (100, ""), (7, OPEN), (7, OPEN)]);
            net.kernel_route("10.9.0.0/16", 1, 20);
            for (n, attrs) in order {
                let next_hop = if step == "IGP metric" && *n == loser.0 { ip("10.9.0.1") } else { address(*n) };
                net.announce_via(*n, P, attrs.clone(), next_hop);
            }
            let paths = net.paths(P);
            assert_eq!(net.best(P), Some(address(winner.0)), "{step}");
            assert_eq!(paths[1].lost_at.as_deref(), Some(step));
        }
    }
}

#[test]
fn med_gives_one_winner_in_all_six_orders_and_a_loser_going_can_change_it() {
    let routes = [(1, med(path(&[7, 9]), 20)), (2, path(&[8, 9])), (3, med(path(&[7, 9]), 10))];
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let mut net = Net::new("", &[(7, OPEN), (8, OPEN), (7, OPEN), (5, OPEN)]);
        order.iter().for_each(|&at| net.announce(routes[at].0, P, routes[at].1.clone()));
        assert_eq!(net.has(4, P).unwrap().as_path, "100 8 9");
        net.withdraw(3, P);
        assert_eq!(net.best(P), Some(address(1)));
        assert_eq!(net.has(4, P).unwrap().as_path, "100 7 9");
    }
}

#[test]
fn med_is_compared_across_neighboring_ases_only_on_request() {
    for (top, winner) in [("", 1), ("always-compare-med = true", 2)] {
        let mut net = Net::new(top, &[(7, OPEN), (8, OPEN)]);
        net.announce(1, P, med(path(&[7, 9]), 20));
        net.announce(2, P, med(path(&[8, 9]), 10));
        assert_eq!(net.best(P), Some(address(winner)));
    }
}

#[test]
fn a_changed_igp_metric_moves_the_exit() {
    let mut net = Net::new(FORWARDS, &[(100, ""), (100, "")]);
    net.kernel_route("10.9.1.1/32", 1, 10);
    net.kernel_route("10.9.2.1/32", 2, 20);
    net.announce_via(1, P, path(&[7]), ip("10.9.1.1"));
    net.announce_via(2, P, path(&[7]), ip("10.9.2.1"));
    assert_eq!(net.gateways(P), [address(1)]);
    net.kernel_route("10.9.1.1/32", 1, 30);
    net.run();
    assert_eq!(net.gateways(P), [address(2)]);
}

#[test]
fn prefer_overrides_policy_and_can_be_undone() {
    let mut net = Net::new("", &[(7, OPEN), (8, OPEN)]);
    net.announce(1, P, path(&[7]));
    net.announce(2, P, path(&[8, 7]));
    for (preference, winner) in [(Some(200), 2), (None, 1)] {
        net.rib.prefer(address(2).to_string(), preference);
        net.run();
        assert_eq!(net.best(P), Some(address(winner)));
    }
}

#[test]
fn a_prefix_with_very_many_paths_is_decided_less_often_and_still_right() {
    let mut net = Net::new("", &[(7, OPEN), (8, OPEN)]);
    let numbered = |path_id| [Nlri { prefix: prefix(P), path_id }];
    for id in 1..=2000 {
        net.say(1, |batch| {
            batch.announce(med(path(&[7, id + 1000]), 5000 - id).view(), address(1).into(), numbered(id))
        });
        net.run();
    }
    net.say(1, |batch| batch.withdraw(numbered(2000).into_iter().chain(numbered(257))));
    net.run();
    assert!(net.neighbors[&2].heard < 300 && !net.rib.view().summary().converged);
    net.wait(1);
    assert_eq!(net.has(2, P).unwrap().as_path, "100 7 2999");
    net.down(1, false);
    net.run();
    assert_eq!((net.neighbors[&2].table.len(), net.rib.routes.attr_sets().len()), (0, 0));
}
