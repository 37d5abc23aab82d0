//! Passwords, TTLs, limits and strangers.

use std::io::Read;

use anyhow::Result;
use peregrine_bench::lab::{Daemon, Plane, wait_eq, wait_until};

use super::script::{open, path};
use super::star::*;

/// A counter of the hub's kernel.
fn kernel_counter(star: &Star, name: &str) -> Result<u64> {
    Ok(star.hub.sh(&format!("nstat -asz {name}"))?.split_whitespace().rev().nth(1).unwrap_or_default().parse()?)
}

#[test]
fn md5_guards_dialled_passive_dynamic_and_link_local_sessions_and_follows_a_reload() -> Result<()> {
    let star = Star::new(4)?;
    let (link_local, secret_file) =
        (format!("{}%eth0", star.hub.link_local("e4")?), star.hub.write("secret", "first-secret\n")?);
    let bird_file = |n: usize, password: &str| {
        let session =
            format!("passive {}; connect retry time 1; password \"{password}\";", if n == 1 { "on" } else { "off" });
        let peregrine = [None, Some("fd00:2::1"), None, Some(&*link_local)][n - 1];
        BirdSettings { session: &session, peregrine, ..bird(n as u32) }.text(n)
    };
    let file = format!("password-file = '{}'", secret_file.display());
    let tables = [
        neighbor(1, 1, &file),
        neighbor_at("address = 'fd00:2::2'; passive = true", 2, &file),
        neighbor_at("range = '10.0.3.0/24'", 3, &file),
        neighbor_at(
            &format!("address = '{}'; interface = 'e4'; passive = true", star.node(4).link_local("eth0")?),
            4,
            &file,
        ),
    ];
    let router = star.peregrine(&format!("announce = ['{V6}']"), &[&tables.join("\n")])?;
    let birds = (1..=4).map(|n| star.node(n).bird(&bird_file(n, "first-secret"))).collect::<Result<Vec<_>>>()?;
    birds.iter().try_for_each(|bird| wait_paths(bird, V6, &["100"]))?;

    let unsigned = || {
        std::net::TcpStream::connect_timeout(&"10.0.3.1:179".parse().unwrap(), std::time::Duration::from_millis(100))
    };
    assert!(star.node(3).enter(|| Ok(unsigned()?)).is_err());
    wait_until("the kernel to drop the unsigned SYN", || Ok(kernel_counter(&star, "TcpExtTCPMD5NotFound")? > 0))?;

    std::fs::write(&secret_file, "second-secret")?;
    let said = router.cli("reload")?;
    wait_until("the old key to fail", || Ok(kernel_counter(&star, "TcpExtTCPMD5Failure")? > 0))?;
    router.wait_established(0)?;
    (1..).zip(&birds).try_for_each(|(n, bird)| bird.reconfigure(&bird_file(n, "second-secret")))?;
    router.wait_established(4)?;
    let shown = [said, router.cli("check")?, router.json("show neighbors")?.to_string(), router.log(Plane::Control)];
    assert!(!(shown.concat() + &router.metrics(Plane::Control)?.0).contains("-secret"));
    Ok(())
}

#[test]
fn ttl_security_works_with_bird_and_refuses_a_neighbor_whose_packets_came_further() -> Result<()> {
    let star = Star::new(3)?;
    let called = star.bird(1, BirdSettings { session: "ttl security on;", ..bird(1) })?;
    let calling = star
        .bird(2, BirdSettings { session: "ttl security on; passive off;", peregrine: Some("fd00:2::1"), ..bird(2) })?;
    let guarded = "ttl-security = true; passive = true";
    let tables = [
        neighbor(1, 1, "ttl-security = true"),
        neighbor_at("address = 'fd00:2::2'", 2, guarded),
        neighbor(3, 3, guarded),
    ];
    let router = star.peregrine(&format!("announce = ['{V6}']"), &[&tables.join("\n")])?;
    wait_paths(&called, V6, &["100"])?;
    wait_paths(&calling, V6, &["100"])?;

    star.node(3).sysctl("net.ipv4.ip_default_ttl=254")?;
    assert!(star.connect(3).and_then(|mut stream| Ok(stream.read_exact(&mut [0])?)).is_err());
    router.wait_log(Plane::Control, "from 10.0.3.2: it came from too far away for ttl-security")?;
    star.node(3).sysctl("net.ipv4.ip_default_ttl=255")?;
    wait_paths(&star.script(3, &open(3, 3))?, V6, &["100"])
}

#[test]
fn an_external_neighbor_two_hops_away_needs_multihop() -> Result<()> {
    let star = Star::new(1)?;
    let far = star.lab.node("far")?;
    star.lab.link(star.node(1), "eth1 10.0.9.1/24", &far, "eth0 10.0.9.2/24")?;
    star.node(1).forward_in_kernel()?;
    far.default_via("10.0.9.1")?;
    star.hub.ip("route add 10.0.9.0/24 via 10.0.1.2")?;
    let settings = BirdSettings {
        peregrine: Some("10.0.1.1"),
        session: "multihop 2; ttl security on;",
        routes: &[OTHER],
        ..bird(9)
    };
    let bird = far.bird(&settings.text(9))?;
    let announce = format!("announce = ['{V4}']");
    let router = star.peregrine(&announce, &[&neighbor(9, 9, "")])?;
    router.wait_log(Plane::Control, "it is not on a connected network")?;

    router.reload(&config(
        &announce,
        &["[kernel]\nexport-table = 7", &neighbor(9, 9, "multihop = 2; ttl-security = true")],
    ))?;
    assert_eq!(bird.wait_learned(V4, 1)?[0].next_hop, "10.0.1.1");
    wait_until("the resolved route", || {
        Ok(star.hub.ip("route show table 7")?.contains(&format!("{OTHER} via 10.0.1.2")))
    })
}

#[test]
fn a_neighbor_past_its_prefix_limit_is_told_so_and_stays_down_until_the_limit_is_raised() -> Result<()> {
    let star = Star::new(3)?;
    let source = star.bird(1, BirdSettings { routes: &[V4, V6], ..bird(1) })?;
    let watcher = star.bird(2, bird(2))?;
    let timed = neighbor(3, 3, "max-prefixes = 1; max-prefixes-restart-seconds = 1");
    let file =
        |limit: u32| config("", &[&neighbor(1, 1, &format!("max-prefixes = {limit}")), &neighbor(2, 2, ""), &timed]);
    let router = star.hub.peregrine(&file(1))?;
    [V4, V6].iter().try_for_each(|prefix| wait_paths(&watcher, prefix, &["100 1"]))?;
    source.reconfigure(&BirdSettings { routes: &[V4, V6, OTHER], ..bird(1) }.text(1))?;
    wait_session(&source, "Received: Maximum number of prefixes reached")?;
    [V4, V6, OTHER].iter().try_for_each(|prefix| wait_paths(&watcher, prefix, &[]))?;

    let script = star.script(3, &open(3, 3))?;
    script.offer(&["198.18.0.0/24", "198.18.1.0/24"], &path([3]))?;
    script.wait_heard("maximum number of prefixes reached (6/1): the limit is 1 for ipv4")?;
    let _back = star.script(3, &open(3, 3))?;
    assert_eq!((shown(&router, 1)?.stopped, shown(&router, 1)?.established_count), (true, 1));
    router.reload(&file(2))?;
    wait_paths(&watcher, OTHER, &["100 1"])
}

#[test]
fn strangers_are_counted_told_nothing_and_cost_no_descriptors_or_log_space() -> Result<()> {
    let star = Star::new(1)?;
    let router = star.peregrine("", &[])?;
    let before = router.process(Plane::Control)?.descriptors()?;
    star.node(1).enter(|| {
        for _ in 0..500 {
            let answer = std::net::TcpStream::connect("10.0.1.1:179").and_then(|mut stream| stream.read(&mut [0]));
            assert_eq!(answer.map_err(|error| error.kind()), Err(std::io::ErrorKind::ConnectionReset));
        }
        Ok(())
    })?;
    let refused =
        || Ok(router.metrics(Plane::Control)?.sum("peregrine_connections_refused_total", &[("reason", "unknown")]));
    wait_eq("the refusals", 500.0, refused)?;
    wait_until("the descriptors to close", || Ok(router.process(Plane::Control)?.descriptors()? <= before + 1))?;
    assert!(router.log(Plane::Control).matches("refused a connection").count() <= 20);
    Ok(())
}

#[test]
fn a_neighbor_whose_address_has_another_tables_password_is_warned_of() -> Result<()> {
    let star = Star::new(2)?;
    let tables = [
        neighbor_at("range = '10.0.0.0/16'", 9, "password = 'one'"),
        neighbor(1, 1, ""),
        neighbor(2, 2, "password = 'two'"),
        neighbor_at("address = 'fe80::2'; interface = 'e1'", 1, "passive = true"),
        neighbor_at("address = 'fe80::2'; interface = 'e2'", 2, "password = 'two'; passive = true"),
    ];
    let router = star.peregrine("", &[&tables.join("\n")])?;
    router.wait_log(Plane::Control, "started as AS")?;
    let log = router.log(Plane::Control);
    let warned = |name| log.contains(&format!("neighbor {name}: cannot connect to us"));
    assert_eq!(["10.0.1.2", "10.0.2.2", "fe80::2%e1", "fe80::2%e2"].map(warned), [true, false, true, false]);
    Ok(())
}
