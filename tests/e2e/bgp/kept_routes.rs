//! What a neighbour may leave behind when it restarts, and who is told of it.

use anyhow::Result;
use peregrine_bench::lab::{Daemon, Plane, wait_eq};
use peregrine_common::PerFamily;
use peregrine_controlplane::wire::attrs::community;

use super::script::{Script, open, path, restartable};
use super::star::*;

#[test]
fn the_kept_routes_of_a_range_are_counted_listed_stoppable_and_capped() -> Result<()> {
    let star = Star::new(2)?;
    let range = |keys: &str| format!("[[neighbor]]\nrange = '10.0.0.0/16'\ngroup = 'open'\nmax-sessions = 1\n{keys}");
    let router = star.peregrine("", &[&range("")])?;
    let leave_a_route = || {
        let script = star.script(1, &restartable(1, 1, 4095, false))?;
        script.offer(&[V4], &path([1]))?;
        wait_received(&router, 1, 1)?;
        drop(script);
        wait_eq("the kept route", 1, || Ok(shown(&router, 1)?.routes.stale))
    };
    let wait_for_no_paths = || wait_eq("the paths", 0, || Ok(router.summary()?.paths));

    for action in ["reset", "stop"] {
        leave_a_route()?;
        router.cli(&format!("neighbor 10.0.1.2 {action}"))?;
        wait_for_no_paths()?;
    }
    router.cli("neighbor 10.0.1.2 start")?;

    // An idle neighbour is forgotten within two seconds. One with kept routes holds its place until they go.
    router.reload(&config("", &[&range("max-stale-seconds = 5")]))?;
    leave_a_route()?;
    std::thread::sleep(std::time::Duration::from_millis(2200));
    assert!(star.connect(2).and_then(|stream| Script::over(stream, 2, &open(2, 2))).is_err());
    router.wait_log(Plane::Control, "its range has reached max-sessions")?;
    wait_for_no_paths()?;
    star.script(2, &open(2, 2)).map(drop)
}

#[test]
fn a_long_lived_capability_without_families_still_gets_stale_routes() -> Result<()> {
    let star = Star::new(3)?;
    let router = star.peregrine("", &[&neighbor(1, 1, ""), &neighbor(2, 2, ""), &neighbor(3, 3, "")])?;
    let mut aware = restartable(2, 2, 60, false);
    aware.capabilities.long_lived = Some(PerFamily::default());
    let (source, aware, unaware) =
        (star.script(1, &open(1, 1))?, star.script(2, &aware)?, star.script(3, &open(3, 3))?);
    let mut stale = path([1]);
    stale.add_community(community::LLGR_STALE);
    source.offer(&[V4], &stale)?;
    aware.wait_learned(V4, 1)?;
    star.settle(&router, &[&unaware])?;
    assert!(unaware.learned(V4)?.is_empty());
    Ok(())
}
