//! A reload applies the difference and nothing else.

use anyhow::Result;
use peregrine_bench::lab::{Bird, Daemon, Peregrine, Plane, Signal, wait_eq};

use super::script::{path, restartable};
use super::star::*;

const PICKY: &str =
    "[policy]\npicky = [{ match = { prefix = '203.0.113.0/24' }, action = 'reject' }, { action = 'accept' }]";

/// A router that relays three routes from one BIRD to another.
fn relaying() -> Result<(Star, Peregrine, [Bird; 2])> {
    let star = Star::new(2)?;
    let birds = [star.bird(1, BirdSettings { routes: &[V4, V6, OTHER], ..bird(1) })?, star.bird(2, bird(2))?];
    let router = star.peregrine("", &[&neighbor(1, 1, ""), &neighbor(2, 2, "")])?;
    wait_eq("the routes", 3, || birds[1].count("protocol hub"))?;
    Ok((star, router, birds))
}

#[test]
fn a_reordered_file_explicit_defaults_and_live_settings_reset_nothing() -> Result<()> {
    let (star, router, [_source, watcher]) = relaying()?;
    let defaults =
        "hold-seconds = 90; port = 179; families = ['ipv6', 'ipv4']; extended-next-hop = false; multihop = 1";
    let live = "description = 'new'; passive = true; connect-retry-seconds = 5; max-prefixes = 9; bfd = true; send-hold-seconds = 99";
    for file in [
        config("", &[&neighbor(2, 2, ""), &neighbor(1, 1, "")]),
        config("port = 179\ncluster-id = '10.0.0.1'", &[&neighbor(1, 1, defaults), &neighbor(2, 2, defaults)]),
        config("", &[&neighbor(1, 1, live), &neighbor(2, 2, live)]),
    ] {
        router.write_config(&file)?;
        assert_eq!(router.json("reload")?["resets"], serde_json::json!([]), "{file}");
    }
    router.write_config(&config("", &[PICKY, &neighbor(1, 1, "import = 'picky'"), &neighbor(2, 2, "")]))?;
    router.process(Plane::Control)?.signal(Signal::SIGHUP)?;
    watcher.wait_no_route(OTHER)?;
    star.settle(&router, &[&watcher])?;
    assert_eq!(withdrawals(&watcher)?, 1);
    assert_no_resets(&router)
}

#[test]
fn only_the_neighbor_whose_open_changes_is_reset_and_a_dry_run_says_so_first() -> Result<()> {
    let (_star, router, [source, watcher]) = relaying()?;
    router.write_config(&config(
        "",
        &[PICKY, &neighbor(1, 1, "hold-seconds = 30"), &neighbor(2, 2, "export = 'picky'")],
    ))?;
    let preview = router.json("reload --dry-run")?;
    assert_eq!(preview["resets"], serde_json::json!(["10.0.1.2"]));
    assert_eq!(preview["reset_causes"][0]["kind"], "hard", "BIRD 2.0 has no graceful notifications");
    let change = preview["routes"].as_array().unwrap().iter().find(|change| change["neighbor"] == "10.0.2.2").unwrap();
    assert_eq!((&change["advertised_lost"], &change["advertised_gained"]), (&1.into(), &0.into()));
    assert_no_resets(&router)?;
    assert_eq!(watcher.learned(OTHER)?.len(), 1);

    router.cli("reload")?;
    source.process.wait_log("Received: Other configuration change")?;
    wait_eq("the new session", (2, Some(30)), || shown(&router, 1).map(|n| (n.established_count, n.hold_seconds)))?;
    wait_eq("the routes", 2, || watcher.count("protocol hub"))?;
    assert_eq!(shown(&router, 2)?.established_count, 1);
    Ok(())
}

#[test]
fn a_bad_file_changes_nothing_and_an_unconfirmed_one_is_rolled_back() -> Result<()> {
    let (star, router, [_source, watcher]) = relaying()?;
    let error = router.reload(&config("", &[&neighbor(1, 1, "import = 'missing'")])).unwrap_err();
    assert!(error.to_string().contains("missing"), "{error}");
    star.settle(&router, &[&watcher])?;
    assert_eq!(withdrawals(&watcher)?, 0);

    router.write_config(&config("", &[PICKY, &neighbor(1, 1, "import = 'picky'"), &neighbor(2, 2, "")]))?;
    router.cli("reload --confirm-seconds 2")?;
    wait_eq("the withdrawals", 1, || withdrawals(&watcher))?;
    watcher.wait_route(OTHER)?;
    assert!(router.cli("confirm").is_err(), "there is nothing left to confirm");
    router.cli("reload --confirm-seconds 600")?;
    router.cli("confirm")?;
    watcher.wait_no_route(OTHER)?;
    assert_no_resets(&router)
}

#[test]
fn the_operators_start_and_stop_outlast_a_reload() -> Result<()> {
    let (star, router, [source, watcher]) = relaying()?;
    router.reload(&config("", &[&neighbor(1, 1, "disabled = true"), &neighbor(2, 2, "")]))?;
    watcher.wait_no_route(V4)?;
    router.cli("neighbor 10.0.1.2 start")?;
    watcher.wait_route(V4)?;
    router.cli("reload")?;
    star.settle(&router, &[&source, &watcher])?;
    assert_eq!(watcher.learned(V4)?.len(), 1);
    router.cli("neighbor 10.0.1.2 stop")?;
    router.reload(&config("", &[&neighbor(1, 1, "disabled = true; hold-seconds = 30"), &neighbor(2, 2, "")]))?;
    assert!(shown(&router, 1)?.stopped);
    watcher.wait_no_route(V4)
}

#[test]
fn a_dry_run_says_whether_a_reset_keeps_the_routes_and_a_lower_limit_does_not() -> Result<()> {
    let star = Star::new(1)?;
    let router = star.peregrine("", &[&neighbor(1, 1, "")])?;
    let mut open = restartable(1, 1, 60, false);
    open.capabilities.restart.as_mut().unwrap().notification = true;
    let lower = "max-prefixes = 1; max-prefixes-restart-seconds = 1";
    for (settings, reason, kept) in [
        ("hold-seconds = 30", "it reconnects, and its routes are kept meanwhile", 2),
        (lower, "it has 2 ipv4 routes and max-prefixes is 1, so it stays down for 1 s", 0),
    ] {
        let script = star.script(1, &open)?;
        script.offer(&[V4, OTHER], &path([1]))?;
        wait_eq("the routes", (2, 0), || shown(&router, 1).map(|it| (it.routes.received, it.routes.stale)))?;
        router.write_config(&config("", &[&neighbor(1, 1, settings)]))?;
        let said = router.cli("reload --dry-run")?;
        assert!(Vec::from_iter(said.split_whitespace()).join(" ").contains(reason), "{said}");
        router.cli("reload")?;
        wait_eq("the kept routes", (kept, kept), || shown(&router, 1).map(|it| (it.routes.received, it.routes.stale)))?;
    }
    star.script(1, &open).map(drop)
}

#[test]
fn show_config_prints_what_is_in_force_with_its_overrides_and_no_secret() -> Result<()> {
    let star = Star::new(1)?;
    let file = |description: &str| {
        let first = neighbor(1, 1, &format!("password = 'sesame'; description = '{description}'"));
        config(&format!("announce = ['{V4}']"), &[&first, &neighbor(2, 2, "disabled = true")])
    };
    let router = star.hub.peregrine(&file("first"))?;
    let overrides = [
        &format!("announce {OTHER} --med 5 --community 100:1"),
        &format!("withdraw {V4}"),
        "neighbor 10.0.1.2 prefer 50",
        "neighbor 10.0.1.2 stop",
        "neighbor 10.0.2.2 start",
        "drain",
    ];
    overrides.iter().try_for_each(|command| router.cli(command).map(drop))?;
    router.write_config(&file("second"))?;
    router.cli("reload --confirm-seconds 600")?;
    router.write_config(&file("third"))?;

    let (text, json) = (router.cli("show config")?, router.json("show config")?);
    let notes = ["description = \"second\"", "# Rolled back in ", "#   neighbor 10.0.1.2 changes description"];
    assert!(notes.iter().all(|note| text.contains(note)), "{text}");
    assert!(overrides.iter().all(|command| text.contains(&format!("#   peregrine {command}\n"))), "{text}");
    assert!(!format!("{text}{json}").contains("sesame"));
    assert_eq!(peregrine_common::configuration::Config::parse(&text)?.neighbors.len(), 2);
    assert!((590..=600).contains(&json["confirm_seconds"].as_u64().unwrap()));

    router.cli("confirm")?;
    router.write_config(&format!("{}password = 'sesame", file("fourth")))?;
    let text = router.cli("show config")?;
    assert!(text.contains("no longer loads") && !text.contains("Rolled back") && !text.contains("sesame"), "{text}");
    Ok(())
}
