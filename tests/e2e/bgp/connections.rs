//! Listening, dialling and colliding.

use std::io::{Read, Write};
use std::net::TcpListener;

use anyhow::Result;
use peregrine_bench::lab::{Daemon, Plane, Signal, wait_eq, wait_until};
use peregrine_common::api::controlplane::State;
use peregrine_controlplane::wire::blocking::Reader;
use peregrine_controlplane::wire::frame::Kind;
use peregrine_controlplane::wire::notification::Notification;

use super::script::{Script, nlri, open, path};
use super::star::*;

#[test]
fn a_taken_port_is_named_and_used_as_soon_as_it_is_free() -> Result<()> {
    let star = Star::new(1)?;
    let squatter = star.hub.enter(|| Ok(TcpListener::bind("0.0.0.0:179")?))?;
    let router = star.peregrine("", &[&neighbor(1, 1, "passive = true")])?;
    router.wait_log(Plane::Control, "cannot listen on 0.0.0.0:179: port 179 is taken by another program; retrying")?;
    drop(squatter);
    let _script = star.script(1, &open(1, 1))?;
    router.wait_log(Plane::Control, "neighbor 10.0.1.2: OpenConfirm -> Established: received KEEPALIVE")
}

#[test]
fn a_hundred_pairs_that_dial_each_other_at_once_each_end_with_one_session() -> Result<()> {
    let star = Star::new(1)?;
    let (mut routers, nodes) = (Vec::new(), [&star.hub, star.node(1)]);
    let rule = "nft 'table inet hold { chain in { type filter hook input priority 0; tcp dport 179 drop; }; }'";
    for (node, interface, own) in [(nodes[0], "e1", 1), (nodes[1], "eth0", 2)] {
        node.sh(rule)?;
        node.ip(&String::from_iter(
            (0..100).map(|pair| format!("address add 10.1.{pair}.{own}/24 dev {interface}\n")),
        ))?;
    }
    for (node, own, other) in [(nodes[0], 1, 2), (nodes[1], 2, 1)] {
        let tables = String::from_iter(
            (0..100).map(|pair| format!("[[neighbor]]\naddress = '10.1.{pair}.{other}'\nasn = {other}\n")),
        );
        let router = node.peregrine(&format!("[router]\nasn = {own}\nid = '10.0.0.{own}'\n{tables}"))?;
        wait_until("it to dial", || Ok(router.neighbors()?.iter().all(|neighbor| neighbor.state == State::Connect)))?;
        routers.push(router);
    }
    // Both are held still while their kernels finish all 200 handshakes.
    let signal = |signal| routers.iter().try_for_each(|router| router.process(Plane::Control)?.signal(signal));
    let connections = || Ok(star.hub.sh("ss -Htn state established dst 10.1.0.0/16")?.lines().count());
    signal(Signal::SIGSTOP)?;
    nodes.iter().try_for_each(|node| node.sh("nft delete table inet hold").map(drop))?;
    wait_eq("the connections", 200, connections)?;
    signal(Signal::SIGCONT)?;

    routers.iter().try_for_each(|router| router.wait_established(100))?;
    wait_eq("the connections", 100, connections)?;
    let ceases = |router: &peregrine_bench::lab::Peregrine| {
        Ok(router.metrics(Plane::Control)?.sum("peregrine_session_notifications_total", &[("direction", "sent")]))
    };
    assert!(routers.iter().map(ceases).sum::<Result<f64>>()? > 0.0, "no pair collided");
    routers.iter().try_for_each(|router| router.wait_established(100))
}

#[test]
fn the_survivor_of_a_collision_has_its_own_limits_for_each_direction() -> Result<()> {
    // With the higher identifier the neighbour's connection stays, and with the lower ours.
    for (id, survivor) in [([10, 0, 1, 2], 1), ([9, 0, 0, 1], 0)] {
        let star = Star::new(1)?;
        let listener = star.node(1).enter(|| Ok(TcpListener::bind("10.0.1.2:179")?))?;
        let router = star.peregrine("", &[&neighbor(1, 1, "")])?;
        let mut streams = vec![listener.accept()?.0, star.connect(1)?];
        let (mut open, mut bytes) = (open(1, 1), Vec::new());
        open.id = id.into();
        open.write(&mut bytes);
        let loser = streams.remove(1 - survivor);
        (&loser).write_all(&bytes)?;
        wait_eq("the state", State::OpenConfirm, || Ok(shown(&router, 1)?.state))?;
        let script = Script::over(streams.remove(0), 1, &open)?;
        let mut reader = Reader::new(&loser);
        let kinds = [reader.message()?.kind, reader.message()?.kind];
        assert_eq!(
            (kinds, Notification::parse(reader.message()?.body()).reason),
            ([Kind::Open, Kind::Keepalive], (6, 7))
        );

        // We offered extended messages and it did not, so it may send them and is sent none.
        let mut long = Vec::new();
        let format = peregrine_controlplane::link::Format { max_message: 65_535, ..script.agreement.send };
        let next_hop = "10.0.1.2".parse::<std::net::IpAddr>()?.into();
        let attrs = path((1..1200).filter(|&asn| asn != 100));
        peregrine_controlplane::wire::encode::announce(&mut long, &format, attrs.view(), &next_hop, &[nlri(V4)])?;
        script.send(&long)?;
        wait_received(&router, 1, 1)?;
        assert!(long.len() > 4096 && !shown(&router, 1)?.capabilities.contains(&"extended-messages".into()));
        assert_no_resets(&router)?;
    }
    Ok(())
}

#[test]
fn what_is_not_bgp_gets_the_right_notification_and_a_hang_up() -> Result<()> {
    let star = Star::new(4)?;
    let tables: Vec<_> = (1..=4).map(|n| neighbor(n, 1, "passive = true; hold-seconds = 3")).collect();
    let router = star.peregrine("", &[&tables.join("\n")])?;
    let opening = |asn| {
        let mut bytes = Vec::new();
        open(1, asn).write(&mut bytes);
        bytes
    };
    let early_update = [&[0xff; 16][..], &[0, 23, 2, 0, 0, 0, 0]].concat();
    let cases = [
        (b"GET / HTTP/1.1\r\nHost: router\r\n\r\n".to_vec(), "sent connection not synchronized (1/1)", (1, 1)),
        (opening(7), "sent bad peer AS (2/2): it is AS 7, not 1", (2, 2)),
        ([opening(1), early_update].concat(), "sent unexpected message in OpenConfirm (5/2): UPDATE", (5, 2)),
        (opening(1), "sent hold timer expired (4/0)", (4, 0)),
    ];
    for (n, (sent, logged, reason)) in (1..).zip(cases) {
        let (mut stream, mut answer) = (star.connect(n)?, Vec::new());
        // A byte at a time, as TCP may deliver it.
        stream.set_nodelay(true)?;
        sent.chunks(1).try_for_each(|byte| stream.write_all(byte))?;
        stream.read_to_end(&mut answer)?;
        let last = peregrine_controlplane::wire::frame::frames(&answer).last().unwrap();
        assert_eq!((last.kind, Notification::parse(last.body()).reason), (Kind::Notification, reason));
        wait_eq("the last error", Some(logged.to_string()), || Ok(shown(&router, n)?.last_error))?;
    }
    Ok(())
}

#[test]
fn a_range_admits_neighbors_up_to_its_limit_and_forgets_those_that_go() -> Result<()> {
    let star = Star::new(3)?;
    let range = "[[neighbor]]\nrange = '10.0.0.0/16'\ngroup = 'open'\nmax-sessions = 2";
    let router = star.peregrine("", &[range])?;
    let bird = star.bird(1, BirdSettings { session: "passive off;", routes: &[V6], ..bird(1) })?;
    let second = star.script(2, &open(2, 2))?;
    second.offer(&[V4], &path([2]))?;
    wait_paths(&bird, V4, &["100 2"])?;
    wait_paths(&second, V6, &["100 1"])?;
    assert!(star.connect(3).and_then(|stream| Script::over(stream, 3, &open(3, 3))).is_err());
    router.wait_log(Plane::Control, "refused a connection from 10.0.3.2: its range has reached max-sessions")?;

    drop(second);
    star.script(3, &open(3, 3))?.wait_learned(V6, 1)?;
    assert!(shown(&router, 2).is_err() && !router.metrics(Plane::Control)?.0.contains("10.0.2.2"));
    wait_paths(&bird, V4, &[])
}

#[test]
fn a_lost_carrier_ends_the_session_at_once_and_the_routes_return_with_the_link() -> Result<()> {
    let star = Star::new(2)?;
    let _source = star.bird(1, BirdSettings { session: "graceful restart on;", routes: &[V4], ..bird(1) })?;
    let watcher = star.bird(2, bird(2))?;
    // Neither the hold timer, the restart timer nor the retry timer would be in time.
    let slow = "hold-seconds = 240; connect-retry-seconds = 240";
    let router = star.peregrine("", &[&neighbor(1, 1, slow), &neighbor(2, 2, "")])?;
    watcher.wait_route(V4)?;
    star.node(1).ip("link set eth0 down")?;
    watcher.wait_no_route(V4)?;
    router.wait_log(Plane::Control, "Established -> Idle: the link went down")?;
    star.node(1).ip("link set eth0 up")?;
    watcher.wait_route(V4)?;

    star.node(1).sh("ip link set eth0 down; sleep 0.1; ip link set eth0 up")?;
    router.wait_established(2)?;
    star.settle(&router, &[&watcher])?;
    wait_paths(&watcher, V4, &["100 1"])
}
