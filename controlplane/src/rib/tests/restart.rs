//! Graceful restart from both sides, in virtual time.

use super::*;
use crate::wire::batch::Refresh;

const Q: &str = "203.0.113.0/24";
const PAIR: [(u32, &str); 2] = [(7, "import = 'all'\nlong-lived-stale-seconds = 300"), (8, OPEN)];

/// Neighbour 1 has sent two routes and gone.
fn helping(adjust: fn(&mut Session)) -> Net {
    let mut net = Net::start(config(FORWARDS, &PAIR), None);
    (1..=2).for_each(|n| net.up_with(n, adjust));
    [P, Q].into_iter().for_each(|text| net.announce(1, text, path(&[7])));
    net.end_of_rib(1);
    net.down(1, true);
    net.wait(29);
    assert_eq!((net.dataplane.routes.len(), net.neighbors[&2].heard), (2, 2));
    net
}

#[test]
fn stale_routes_go_however_the_neighbor_fails_to_renew_them() {
    type Case = (&'static str, fn(&mut Net), usize);
    let cases: [Case; 5] = [
        ("never returns", |net| net.wait(2), 0),
        ("is deconfigured", |net| net.rib.reconfigure(Settings::new(config(FORWARDS, &[]))), 0),
        ("lost its forwarding state", |net| net.up(1), 0),
        (
            "returns with half",
            |net| {
                net.up_with(1, graceful);
                net.announce(1, P, path(&[7]));
                net.end_of_rib(1);
                assert_eq!(net.neighbors[&2].heard, 3, "the renewed route does not flap");
            },
            1,
        ),
        (
            "sends no End-of-RIB",
            |net| {
                net.up_with(1, graceful);
                net.announce(1, P, path(&[7]));
                net.wait(359);
                assert_eq!(net.dataplane.routes.len(), 2);
                net.wait(2);
            },
            1,
        ),
    ];
    for (name, case, left) in cases {
        let mut net = helping(graceful);
        case(&mut net);
        net.run();
        assert_eq!(net.dataplane.routes.len(), left, "{name}");
    }
}

#[test]
fn long_lived_stale_routes_are_marked_least_preferred_and_go_in_the_end() {
    let mut net = helping(|session| {
        graceful(session);
        session.restart.as_mut().unwrap().long_lived[peregrine_common::Family::Ipv4] = Some((1000, true));
        session.takes_long_lived_stale = true;
    });
    net.wait(2);
    assert_eq!(net.has(2, P).unwrap().communities, ["llgr-stale"]);
    net.announce(2, P, path(&[8, 5, 6, 7]));
    assert_eq!((net.gateways(P), net.gateways(Q)), (vec![address(2)], vec![address(1)]));
    net.wait(301);
    assert_eq!(net.gateways(Q), Vec::<IpAddr>::new());
}

#[test]
fn an_enhanced_refresh_removes_what_it_does_not_repeat() {
    let mut net = Net::new("", &PAIR);
    [P, Q].into_iter().for_each(|text| net.announce(1, text, path(&[7])));
    let marker =
        |kind| move |batch: &mut UpdateBatch| batch.items.push(Item::Refresh(peregrine_common::Family::Ipv4, kind));
    for _ in 0..300 {
        net.say(1, marker(Refresh::Begin));
        net.announce(1, P, path(&[7]));
    }
    net.say(1, marker(Refresh::End));
    net.run();
    assert!(net.has(2, P).is_some() && net.has(2, Q).is_none());
}

/// A new process that finds two routes in the FIB, and has heard all from neighbour 2.
fn restarted() -> Net {
    let mut old = helping(graceful);
    let mut net = Net::start(config(FORWARDS, &PAIR), Some(old.rib.view().restart_state()));
    net.dataplane.routes = std::mem::take(&mut old.dataplane.routes);
    net.connect_dataplane();
    net.up_with(2, graceful);
    net.end_of_rib(2);
    net
}

#[test]
fn after_a_restart_nothing_is_said_or_swept_until_every_neighbor_is_relearned() {
    let mut net = restarted();
    net.up_with(1, graceful);
    net.announce(1, P, path(&[7]));
    net.wait(60);
    assert!(!net.neighbors[&2].end_of_rib && net.dataplane.routes.len() == 2);
    net.end_of_rib(1);
    assert!(net.neighbors[&2].end_of_rib && net.has(2, P).is_some());
    assert_eq!(net.dataplane.routes.len(), 1);
}

#[test]
fn a_dead_neighbor_is_waited_for_only_the_stale_time() {
    let mut net = restarted();
    net.wait(119);
    assert!(!net.neighbors[&2].end_of_rib);
    net.wait(2);
    assert!(net.neighbors[&2].end_of_rib && net.dataplane.routes.is_empty());
}

fn restarting(session: &mut Session) {
    graceful(session);
    session.restart.as_mut().unwrap().restarting = true;
}

#[test]
fn a_neighbor_that_is_restarting_too_is_not_kept_waiting_and_not_swept() {
    let mut net = restarted();
    net.up_with(1, restarting);
    net.wait(6);
    assert!(net.neighbors[&1].end_of_rib && net.dataplane.routes.len() == 2);
}

#[test]
fn a_neighbor_that_speaks_soon_is_heard_before_our_end_of_rib_whatever_it_promised() {
    let promises = [graceful, restarting, |_: &mut Session| ()];
    for (promise, returns) in promises.into_iter().flat_map(|promise| [(promise, false), (promise, true)]) {
        let mut net = restarted();
        if returns {
            net.up_with(1, graceful);
            net.announce(1, P, path(&[7]));
            net.down(1, true);
            net.wait(15);
        }
        net.up_with(1, promise);
        for text in [P, Q] {
            net.wait(2);
            assert!(!net.neighbors[&2].end_of_rib);
            net.announce(1, text, path(&[7]));
        }
        net.end_of_rib(1);
        assert!(net.neighbors[&2].end_of_rib && net.neighbors[&2].table.len() == 2);
    }
}

/// A new process whose predecessor had these neighbours up.
fn successor(top: &str, neighbors: &[(u32, &str)]) -> Net {
    Net::start(config(top, neighbors), Some(Net::new(top, neighbors).rib.view().restart_state()))
}

#[test]
fn end_of_rib_follows_routes_whose_next_hop_resolved_last() {
    let mut net = successor("", &[(100, ""), (8, OPEN)]);
    (1..=2).for_each(|n| net.up_with(n, graceful));
    net.end_of_rib(2);
    net.say(1, |batch| batch.announce(path(&[7]).view(), ip("172.16.0.1").into(), many(40_000)));
    net.run();
    net.say(1, |batch| {
        batch.announce(path(&[]).view(), address(1).into(), [prefix("172.16.0.0/24").into()]);
        batch.items.extend(peregrine_common::Family::ALL.map(Item::EndOfRib));
    });
    while net.step() && !net.neighbors[&2].end_of_rib {}
    assert_eq!(net.neighbors[&2].table.len(), 40_001);
}

#[test]
fn after_a_restart_nothing_is_advertised_before_the_rpki_has_loaded() {
    let mut net = successor("[rpki]\ncaches = ['127.0.0.1:323']", &PAIR);
    (1..=2).for_each(|n| net.up_with(n, graceful));
    [P, Q].into_iter().for_each(|text| net.announce(1, text, path(&[7])));
    (1..=2).for_each(|n| net.end_of_rib(n));
    net.wait(1);
    let vrps = vec![(crate::rpki::Vrp { prefix: prefix(P), max_length: 24, asn: Asn(9) }, true)];
    net.rib.rpki_changed(crate::rpki::Change { vrps, aspas: Vec::new(), credit: None });
    net.run();
    net.wait(1);
    assert_eq!((net.neighbors[&2].heard, net.has(2, Q).is_some()), (1, true));
}

#[test]
fn a_busy_neighbor_that_promised_no_end_of_rib_does_not_keep_us_silent() {
    let mut net = successor("", &PAIR[..1]);
    net.up(1);
    for round in 0..6 {
        net.announce(1, P, path(&[7, 20 + round]));
        net.wait(2);
    }
    assert!(net.neighbors[&1].end_of_rib);
}

#[test]
fn stale_paths_do_not_count_towards_the_prefix_limit() {
    let mut net = Net::start(config("", &[(7, "import = 'all'\nmax-prefixes = 10")]), None);
    net.up_with(1, graceful);
    net.say(1, |batch| batch.announce(path(&[7]).view(), address(1).into(), many(10)));
    net.down(1, true);
    net.up_with(1, graceful);
    for (count, closed) in [(10, false), (11, true)] {
        net.say(1, |batch| batch.announce(path(&[7]).view(), address(1).into(), many(30).skip(10).take(count)));
        net.run();
        assert_eq!(net.neighbors[&1].session.outbox.closed().is_some(), closed);
    }
}

#[test]
fn orders_about_a_neighbor_go_with_it() {
    let mut net = Net::new("", &PAIR);
    net.rib.set_stopped(address(2).to_string(), true);
    net.rib.prefer(address(2).to_string(), Some(5));
    net.rib.reconfigure(Settings::new(config("", &PAIR[..1])));
    assert_eq!(net.rib.view().restart_state().overrides, Default::default());
}
