//! Each extension of the protocol, against a daemon that has it.

use anyhow::Result;
use peregrine_bench::lab::{Daemon, Plane, output, wait_eq, wait_until};
use peregrine_common::Family;
use peregrine_controlplane::wire::batch::Refresh;
use peregrine_controlplane::wire::encode;

use super::script::{nlri, open, path};
use super::star::*;

#[test]
fn four_octet_paths_cross_a_two_octet_session_in_both_directions() -> Result<()> {
    let star = Star::new(3)?;
    let export = "bgp_path.prepend(70001);";
    let old = star.bird(1, BirdSettings { session: "enable as4 off;", routes: &[V4], export, ..bird(1) })?;
    let new = star.bird(2, BirdSettings { routes: &[V6], ..bird(70_002) })?;
    let treated_as_old = star.frr(3, 3, "")?;
    let tables = [neighbor(1, 1, ""), neighbor(2, 70_002, ""), neighbor(3, 3, "four-octet-asn = false")];
    let router = star.peregrine("", &[&tables.join("\n")])?;
    wait_paths(&new, V4, &["100 1 70001"])?;
    wait_paths(&old, V6, &["100 70002"])?;
    wait_paths(&treated_as_old, V6, &["100 70002"])?;
    let wide = |n| Ok::<_, anyhow::Error>(shown(&router, n)?.capabilities.contains(&"four-octet-asn".into()));
    assert_eq!([wide(1)?, wide(2)?, wide(3)?], [false, true, false]);
    Ok(())
}

#[test]
fn route_refresh_works_in_both_directions_without_a_reset() -> Result<()> {
    let star = Star::new(1)?;
    let bird = star.bird(1, BirdSettings { routes: &[OTHER], ..bird(1) })?;
    let router = star.peregrine(&format!("announce = ['{V4}']"), &[&neighbor(1, 1, "")])?;
    bird.wait_route(V4)?;
    wait_received(&router, 1, 1)?;
    let updates = |direction: &str| {
        let said = bird.ctl("show protocols all hub")?;
        let counts = said.lines().find_map(|line| line.trim().strip_prefix(direction)).unwrap_or_default();
        let counts: Vec<u64> = counts.split_whitespace().filter_map(|count| count.parse().ok()).collect();
        anyhow::Ok(if direction.starts_with("Import") { counts[0] } else { counts[counts.len() - 1] })
    };
    let counts = || anyhow::Ok([updates("Import updates:")?, updates("Export updates:")?]);
    let before = counts()?;
    bird.ctl("reload in hub")?;
    wait_until("our route to come again", || Ok(counts()?[0] > before[0]))?;
    let before = counts()?;
    router.cli("neighbor 10.0.1.2 refresh")?;
    wait_until("both routes to go again", || Ok(counts()?[0] > before[0] && counts()?[1] > before[1]))?;
    wait_session(&bird, "Enhanced refresh")?;
    star.settle(&router, &[&bird])?;
    assert_eq!((bird.learned(V4)?.len(), shown(&router, 1)?.routes.accepted), (1, 1));
    assert_no_resets(&router)
}

#[test]
fn an_enhanced_refresh_is_marked_and_removes_what_it_leaves_out() -> Result<()> {
    let star = Star::new(2)?;
    let bird = star.bird(2, bird(2))?;
    let _router = star.peregrine("announce = ['198.18.0.0/24']", &[&neighbor(1, 1, ""), &neighbor(2, 2, "")])?;
    let mut open = open(1, 1);
    open.capabilities.enhanced_refresh = true;
    let script = star.script(1, &open)?;
    let refresh = |subtype| {
        let mut bytes = Vec::new();
        encode::refresh(&mut bytes, Family::Ipv4, subtype);
        script.send(&bytes)
    };
    script.offer(&[V4, V6, OTHER], &path([1]))?;
    script.end_of_rib()?;
    bird.wait_route(OTHER)?;
    refresh(Refresh::Begin)?;
    script.offer(&[V4], &path([1]))?;
    refresh(Refresh::End)?;
    bird.wait_no_route(OTHER)?;
    assert_eq!((withdrawals(&bird)?, bird.learned(V4)?.len(), bird.learned(V6)?.len()), (1, 1, 1));

    let before = script.wait_heard("EndOfRib(Ipv6)")?.log.len();
    refresh(Refresh::Request)?;
    let log = script.wait_heard("Refresh(Ipv4, End)")?.log;
    assert_eq!(log[before..], ["Refresh(Ipv4, Begin)", "+198.18.0.0/24", "Refresh(Ipv4, End)"]);
    Ok(())
}

#[test]
fn a_long_route_reaches_just_the_neighbors_that_take_extended_messages_whoever_dialled() -> Result<()> {
    let star = Star::new(4)?;
    let extended = "enable extended messages on;";
    let export: String = (0..400).map(|index| format!("bgp_large_community.add((1, 1, {index}));")).collect();
    let _source = star.bird(1, BirdSettings { session: extended, routes: &[V4], export: &export, ..bird(1) })?;
    let called = star.bird(2, BirdSettings { session: extended, ..bird(2) })?;
    let calling = star.frr(3, 3, "")?;
    let plain = star.bird(4, bird(4))?;
    let tables = [neighbor(1, 1, ""), neighbor(2, 2, ""), neighbor(3, 3, "passive = true"), neighbor(4, 4, "")];
    let router = star.peregrine("", &[&tables.join("\n")])?;
    called.wait_route(V4)?;
    assert_eq!(called.count("where bgp_large_community.len = 400")?, 1);
    assert_eq!(calling.wait_learned(V4, 1)?[0].communities.split(' ').count(), 400);
    star.settle(&router, &[&plain])?;
    assert_eq!(plain.learned(V4)?, []);
    assert_no_resets(&router)
}

#[test]
fn opens_with_extended_parameters_pass_between_us_and_frr() -> Result<()> {
    let star = Star::new(1)?;
    let frr = star.frr(1, 1, "neighbor hub extended-optional-parameters")?;
    let _router = star.peregrine(&format!("announce = ['{V6}']"), &[&neighbor(1, 1, "extended-parameters = true")])?;
    wait_paths(&frr, V6, &["100"])?;
    assert_eq!(frr.json("show bgp neighbors")?["10.0.1.1"]["extendedOptionalParametersLength"], true);
    Ok(())
}

#[test]
fn add_path_carries_every_path_in_from_gobgp_and_out_to_bird() -> Result<()> {
    let star = Star::new(3)?;
    let gobgp = star.node(1).gobgp(
        "global.config = { as = 1, router-id = '10.0.1.2' }
        [[neighbors]]
        config = { neighbor-address = '10.0.1.1', peer-as = 100 }
        add-paths.config = { send-max = 8, receive = true }
        afi-safis = [{ config = { afi-safi-name = 'ipv4-unicast' } }, { config = { afi-safi-name = 'ipv6-unicast' } }]",
    )?;
    let every = star.bird(2, BirdSettings { channel: "add paths rx;", ..bird(2) })?;
    let best = star.bird(3, bird(3))?;
    let tables = [
        neighbor(1, 1, "add-path = 'receive'"),
        neighbor(2, 2, "add-path = 'send'"),
        neighbor(3, 3, "add-path = 'both'"),
    ];
    let router = star.peregrine("", &[&tables.join("\n")])?;
    for (family, prefix, next_hop) in [("ipv4", V4, "10.0.1.2"), ("ipv6", V6, "fd00:1::2")] {
        let change =
            |verb, more| gobgp.ctl(&format!("global rib {verb} -a {family} {prefix} {more} nexthop {next_hop}"));
        change("add", "identifier 1 aspath 7")?;
        change("add", "identifier 2 aspath 8,7")?;
        wait_paths(&every, prefix, &["100 1 7", "100 1 8 7"])?;
        wait_paths(&best, prefix, &["100 1 7"])?;
        change("add", "identifier 2 aspath 9,7")?;
        wait_paths(&every, prefix, &["100 1 7", "100 1 9 7"])?;
        change("del", "identifier 1")?;
        wait_paths(&every, prefix, &["100 1 9 7"])?;
        wait_paths(&best, prefix, &["100 1 9 7"])?;
    }
    assert_no_resets(&router)
}

#[test]
fn ipv4_crosses_an_ipv6_session_with_ipv6_next_hops() -> Result<()> {
    let star = Star::new(2)?;
    let over_ipv6 =
        BirdSettings { peregrine: Some("fd00:1::1"), channel: "extended next hop on;", routes: &[V4], ..bird(1) };
    let (over_ipv6, plain) = (star.bird(1, over_ipv6)?, star.bird(2, BirdSettings { routes: &[OTHER], ..bird(2) })?);
    let tables = [neighbor_at("address = 'fd00:1::2'", 1, "extended-next-hop = true"), neighbor(2, 2, "")];
    let router = star.peregrine("", &[&tables.join("\n")])?;
    assert_eq!(over_ipv6.wait_learned(OTHER, 1)?[0].next_hop, "fd00:1::1");
    assert_eq!(plain.wait_learned(V4, 1)?[0].next_hop, "10.0.2.1");
    assert_eq!(router.json(&format!("show routes {V4}"))?[0]["paths"][0]["next_hop"], "fd00:1::2");

    // BIRD still offers them, but drops routes with IPv6 next hops from a neighbour that does not.
    router.reload(&config("", &[&tables.join("\n").replace("next-hop = true", "next-hop = false")]))?;
    peregrine_bench::lab::wait_eq("the next hop", "10.0.1.1", || {
        Ok(over_ipv6.learned(OTHER)?.pop().map(|path| path.next_hop).unwrap_or_default())
    })
}

#[test]
fn unnumbered_neighbors_are_found_by_interface_name_whether_or_not_they_advertise() -> Result<()> {
    let star = Star::new(0)?;
    let [advertising, silent] = star.lab.nodes(["frr", "bird"])?;
    star.lab.link(&star.hub, "e1", &advertising, "eth0")?;
    star.lab.link(&star.hub, "e2", &silent, "eth0")?;
    let frr = advertising.frr(&format!(
        "router bgp 1\n bgp router-id 10.0.1.2\n no bgp ebgp-requires-policy\n no bgp network import-check
        neighbor eth0 interface remote-as 100\n neighbor eth0 timers connect 1\n network {V4}
        address-family ipv6\n neighbor eth0 activate"
    ))?;
    let (ours, channel) = (star.hub.link_local("e2")?, "extended next hop on;");
    let scoped = format!("{ours}%eth0");
    let bird =
        silent.bird(&BirdSettings { peregrine: Some(&scoped), channel, routes: &[V6, OTHER], ..bird(2) }.text(2))?;
    let tables = [
        "[kernel]\nexport-table = 7",
        "[[neighbor]]\ngroup = 'open'\ninterface = 'e1'",
        &neighbor_at("interface = 'e2'", 2, ""),
    ];
    let router = star.peregrine("", &tables)?;

    for prefix in [V6, OTHER] {
        let learned = &frr.wait_learned(prefix, 1)?[0];
        assert_eq!((&*learned.as_path, &learned.next_hop), ("100 2", &star.hub.link_local("e1")?));
    }
    assert_eq!(bird.wait_route(V4)?.via, [ours]);
    let wanted = format!("{V4} via inet6 {} dev e1", advertising.link_local("eth0")?);
    wait_until("the route in the kernel", || Ok(star.hub.ip("route show table 7")?.contains(&wanted)))?;
    assert_eq!(Vec::from_iter(router.neighbors()?.into_iter().map(|neighbor| neighbor.name)), ["e1", "e2"]);
    Ok(())
}

#[test]
fn ceases_carry_their_subcodes_and_the_operators_words_both_ways() -> Result<()> {
    let star = Star::new(1)?;
    let bird = star.bird(1, bird(1))?;
    let router = star.peregrine(&format!("announce = ['{V4}']"), &[&neighbor(1, 1, "")])?;
    bird.wait_route(V4)?;
    output(router.command("neighbor 10.0.1.2 stop").arg("-m").arg("back at 3, café first"))?;
    wait_session(&bird, "Received: Administrative shutdown")?;
    wait_session(&bird, "back at 3, café first")?;
    assert!(bird.learned(V4)?.is_empty() && shown(&router, 1)?.stopped);
    let too_long = output(router.command("neighbor 10.0.1.2 reset").arg("-m").arg("x".repeat(256))).unwrap_err();
    assert!(too_long.to_string().contains("255"), "{too_long}");

    router.cli("neighbor 10.0.1.2 start")?;
    bird.wait_route(V4)?;
    router.cli("neighbor 10.0.1.2 reset")?;
    bird.process.wait_log("Received: Administrative reset")?;
    wait_eq("the sessions so far", 3, || Ok(shown(&router, 1)?.established_count))?;

    bird.ctl("disable hub \"moving racks\"")?;
    router.wait_log(Plane::Control, "Established -> Idle: received administrative shutdown (6/2): \"moving racks\"")?;
    assert!(router.cli("show neighbors 10.0.1.2")?.contains("moving racks"));
    bird.ctl("enable hub")?;
    bird.wait_route(V4)?;
    router.reload(&config("", &[]))?;
    wait_session(&bird, "Received: Peer de-configured")
}

#[test]
fn graceful_shutdown_moves_traffic_off_a_path_that_is_still_there() -> Result<()> {
    let star = Star::new(3)?;
    let near = star.frr(1, 1, &format!("address-family ipv4; network {V4}"))?;
    let watcher = star.bird(3, bird(3))?;
    let router = star.peregrine("", &[&neighbor(1, 1, ""), &neighbor(2, 2, ""), &neighbor(3, 3, "")])?;
    let far = star.script(2, &open(2, 2))?;
    far.offer(&[V4, OTHER], &path([2, 1]))?;
    wait_paths(&watcher, V4, &["100 1"])?;
    near.configure("router bgp 1\nbgp graceful-shutdown")?;
    wait_paths(&watcher, V4, &["100 2 1"])?;
    near.configure("router bgp 1\nno bgp graceful-shutdown")?;
    far.withdraw(&[nlri(V4).prefix])?;
    far.offer(&[OTHER], &path([2]))?;

    for (command, marked) in [("drain", "graceful-shutdown"), ("undrain", "")] {
        router.cli(command)?;
        wait_eq("the communities at FRR", marked, || Ok(near.wait_learned(OTHER, 1)?[0].communities.clone()))?;
    }
    assert_no_resets(&router)
}
