//! Hijack detection and blackholing.

use anyhow::Result;
use peregrine_bench::lab::{Peregrine, Plane, pause, wait_eq, wait_until};
use peregrine_common::api::controlplane::{Hijack, Request, View};

use crate::exchange::{ASN, Exchange, Neighbor, config, data, neighbor, routes, verdicts, wait_verdict};

/// A router whose neighbour 1 is AS 1 and announces 20.0.0.0/8 for AS 10, and whose neighbour 2 is AS 2.
fn owned(network: &Exchange, tables: &str) -> Result<(Peregrine, [Neighbor; 2])> {
    let neighbors = [1, 2].map(|n| neighbor(n, n.into(), "import = 'all'")).join("\n");
    let router = network.router.peregrine(&config(&["announce = ['30.0.0.0/8']", &neighbors, tables]))?;
    let neighbors = [network.speaker(1, 1)?, network.speaker(2, 2)?];
    neighbors[0].announce("20.0.0.0/8", &[1, 9, 10])?;
    wait_verdict(&router, "20.0.0.0/8 from 1 9 10", "accepted")?;
    Ok((router, neighbors))
}

fn hijacks(router: &Peregrine) -> Result<Vec<String>> {
    let hijacks = router.ask::<Hijack>(&Request::ShowHijacks)?.into_iter();
    let mut lines: Vec<_> =
        hijacks.map(|hijack| format!("{} {} {}", hijack.prefix, hijack.origin, hijack.kind)).collect();
    lines.sort();
    Ok(lines)
}

fn best_origin(router: &Peregrine) -> Result<String> {
    let path = routes(router, View::Accepted)?.remove(0).paths.remove(0).attributes.as_path;
    Ok(path.rsplit(' ').next().unwrap_or_default().into())
}

#[test]
fn each_kind_of_hijack_is_flagged_and_each_way_of_clearing_one_works() -> Result<()> {
    let network = Exchange::new(2)?;
    network.router.write("vrps.json", r#"{"roas": []}"#)?;
    let tables = "[rpki]; file = 'vrps.json'
        [hijack]; action = 'reject'; learn-seconds = 0; allow = [{ prefix = '20.4.0.0/16', origin = 44 }]";
    let (router, [_owner, other]) = owned(&network, tables)?;
    other.announce("20.0.0.0/8", &[2, 66])?;
    other.announce("20.1.0.0/16", &[2, 66])?;
    other.announce("20.2.0.0/16", &[2, 10, 11])?;
    other.announce("20.3.0.0/16", &[2, 33])?;
    other.announce("20.4.4.0/24", &[2, 44])?;
    other.announce("30.1.0.0/16", &[2, 66])?;
    let all = [
        "20.0.0.0/8 66 new-origin",
        "20.1.0.0/16 66 more-specific",
        "20.3.0.0/16 33 more-specific",
        "30.1.0.0/16 66 own-space",
    ];
    wait_eq("the hijacks", all, || hijacks(&router))?;
    assert_eq!(verdicts(&router)?.values().filter(|verdict| verdict.contains("hijack")).count(), 4);
    assert_eq!(router.metrics(Plane::Control)?.sum("peregrine_hijack_alerts_total", &[]), 4.0);

    network.router.write("vrps.json", r#"{"roas": [{"prefix": "20.3.0.0/16", "maxLength": 16, "asn": 33}]}"#)?;
    wait_verdict(&router, "20.3.0.0/16 from 2 33", "accepted")?;
    router.cli("hijack accept 20.1.0.0/16 66")?;
    wait_verdict(&router, "20.1.0.0/16 from 2 66", "accepted")?;
    other.withdraw("30.1.0.0/16")?;
    wait_eq("the hijacks", [all[0]], || hijacks(&router))
}

#[test]
fn the_default_only_alerts_and_deprefer_keeps_the_route_as_a_last_resort() -> Result<()> {
    for (action, winner) in [("", "66"), ("action = 'deprefer'", "10")] {
        let (router, [_owner, other]) = owned(&Exchange::new(2)?, &format!("[hijack]; learn-seconds = 0; {action}"))?;
        other.announce("20.0.0.0/8", &[2, 66])?;
        router.wait_log(Plane::Control, "20.0.0.0/8 is hijacked")?;
        wait_verdict(&router, "20.0.0.0/8 from 2 66", "accepted")?;
        assert_eq!(best_origin(&router)?, winner);
    }
    Ok(())
}

#[test]
fn a_newcomer_becomes_the_owner_only_by_outlasting_the_owners_absence() -> Result<()> {
    let (router, [owner, other]) = owned(&Exchange::new(2)?, "[hijack]; action = 'reject'; learn-seconds = 1")?;
    let learning = || pause(std::time::Duration::from_secs(2));
    learning()?;
    other.announce("20.0.0.0/8", &[2, 66])?;
    learning()?;
    wait_verdict(&router, "20.0.0.0/8 from 2 66", "hijack")?;
    owner.withdraw("20.0.0.0/8")?;
    wait_verdict(&router, "20.0.0.0/8 from 2 66", "accepted")?;
    owner.announce("20.0.0.0/8", &[1, 10])?;
    wait_eq("the hijacks", ["20.0.0.0/8 10 new-origin"], || hijacks(&router))
}

/// The files last minutes, so with the default hour of learning they raise nothing. Here the first origin that a
/// prefix is seen with owns it at once, and each recorded peer's routes are kept apart by ADD-PATH.
#[test]
fn real_updates_raise_alerts_for_under_two_in_a_hundred_announcements() -> Result<()> {
    for name in
        ["bgpdump-updates.20070211.0141.gz", "ris.rrc06.updates.1427846400.gz", "routeviews-updates.20260222.1530.bz2"]
    {
        let Some(file) = data(&format!("mrt/{name}")) else { return Ok(()) };
        let network = Exchange::new(1)?;
        let feeder = neighbor(1, crate::exchange::ASN, "add-path = 'receive'");
        let router = network.router.peregrine(&config(&[&feeder, "[hijack]; learn-seconds = 0"]))?;
        let replay = network.replay(1, crate::exchange::ASN, &[&file])?;
        router.wait_log(Plane::Control, "End-of-RIB")?;
        wait_until("the router to converge", || Ok(router.summary()?.converged))?;
        let (log, metrics) = (replay.log(), router.metrics(Plane::Control)?);
        let announced: f64 = log.split(' ').nth(1).unwrap_or_default().parse()?;
        let alerts =
            ["new-origin", "more-specific"].map(|kind| metrics.sum("peregrine_hijack_alerts_total", &[("kind", kind)]));
        let prefixes = router.summary()?.prefixes;
        eprintln!(
            "{name}: {announced} announcements, {} prefixes; new-origin and more-specific alerts: {alerts:?}",
            prefixes.ipv4 + prefixes.ipv6
        );
        assert!(announced > 1000.0 && alerts[0] + alerts[1] < announced / 50.0);
    }
    Ok(())
}

#[test]
fn a_customer_can_blackhole_its_own_addresses_and_no_others() -> Result<()> {
    let network = Exchange::new(3)?;
    let host = crate::lab()?;
    let source = host.node("source")?;
    host.link(&source, "eth0 10.1.0.2/24", &network.router, "eth1 10.1.0.1/24")?;
    source.default_via("10.1.0.1")?;
    network.outside.ip("address add 10.20.0.7/32 dev lo; address add 10.20.0.8/32 dev lo")?;
    network.outside.default_via("10.0.0.1")?;
    let router = network.router.peregrine(&config(&[
        "[dataplane]; interfaces = ['eth0', 'eth1']",
        &neighbor(1, 1, "relationship = 'customer'; blackhole = true"),
        &neighbor(2, 2, "relationship = 'customer'; blackhole = true"),
        &neighbor(3, 3, "relationship = 'customer'"),
    ]))?;
    let [owner, stranger, not_allowed] = [network.speaker(1, 1)?, network.speaker(2, 2)?, network.speaker(3, 3)?];
    owner.announce("10.20.0.0/16", &[1])?;
    not_allowed.announce("10.20.0.0/15", &[3])?;
    source.wait_ping("10.20.0.7")?;

    stranger.announce_with("10.20.0.8/32", &[2], &["blackhole"])?;
    wait_verdict(&router, "10.20.0.8/32 from 2", "blackhole outside")?;
    not_allowed.announce_with("10.20.0.8/32", &[3], &["blackhole"])?;
    wait_verdict(&router, "10.20.0.8/32 from 3", "accepted")?;
    owner.announce_with("10.20.0.7/32", &[1], &["blackhole"])?;
    router.wait_fib("10.20.0.7", "")?;
    assert_eq!((source.ping("10.20.0.8", 3)?.received(), source.ping("10.20.0.7", 3)?.received()), (3, 0));
    assert_eq!(router.port("eth1")?.counters.drops.get("blackhole"), Some(&3));

    // The right ends with the route that gave it.
    owner.withdraw("10.20.0.0/16")?;
    wait_verdict(&router, "10.20.0.7/32 from 1", "blackhole outside")?;
    source.wait_ping("10.20.0.7")
}

#[test]
fn a_customers_and_a_detectors_blackholes_reach_the_upstream_and_a_strangers_do_not() -> Result<()> {
    let network = Exchange::new(3)?;
    let router = network.router.peregrine(&config(&[
        "announce = ['10.30.0.0/16']; [dataplane]; interfaces = ['eth0']",
        &neighbor(1, 1, "relationship = 'customer'; blackhole = true"),
        &neighbor(2, ASN, "blackhole = true"),
        &neighbor(3, 3, "relationship = 'peer'"),
        "[[neighbor]]; address = '10.0.0.2'; asn = 9; passive = true; relationship = 'provider'; export = 'up'",
        "[[policy.up]]; match = { community = 'blackhole' }; set = { add-community = '9:666' }; action = 'accept'",
        "[[policy.up]]; action = 'accept'",
    ]))?;
    let upstream = network.outside.bird(&format!(
        "router id 10.0.0.2;
         protocol bgp peregrine {{ local 10.0.0.2 as 9; neighbor 10.0.0.1 as {ASN}; connect delay time 0;
             connect retry time 1; ipv4 {{ import filter {{ if (9, 666) ~ bgp_community then accept; reject; }}; export none; }}; }}"
    ))?;
    let [customer, detector, peer] = [network.speaker(1, 1)?, network.speaker(2, ASN)?, network.speaker(3, 3)?];
    peer.announce("10.21.0.0/24", &[3])?;
    wait_verdict(&router, "10.21.0.0/24 from 3", "accepted")?;
    customer.announce("10.20.0.0/15", &[1])?;
    customer.announce_with("10.21.0.7/32", &[1], &["blackhole"])?;
    customer.announce_with("10.20.0.7/32", &[1], &["blackhole"])?;
    detector.announce_with("10.30.0.7/32", &[], &["blackhole"])?;
    for address in ["10.20.0.7", "10.30.0.7"] {
        upstream.wait_route(&format!("{address}/32"))?;
        wait_until("the blackhole", || {
            Ok(router.json(&format!("show fib {address}"))?.to_string().contains("blackhole"))
        })?;
    }
    wait_verdict(&router, "10.21.0.7/32 from 1", "blackhole outside")?;
    assert_eq!(upstream.count("protocol peregrine")?, 2);

    detector.withdraw("10.30.0.7/32")?;
    upstream.wait_no_route("10.30.0.7/32")
}
