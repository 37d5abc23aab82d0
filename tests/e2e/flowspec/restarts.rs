//! Rules while either process is dead, and after it is back.

use std::path::PathBuf;

use anyhow::Result;
use peregrine_bench::lab::{Plane, Signal, wait_eq};
use peregrine_bench::traffic::Stream;

use super::*;

#[test]
fn no_packet_slips_through_a_restart_of_either_process_and_rules_that_are_gone_are_swept() -> Result<()> {
    let site = Site::new(Net::new()?)?;
    let mut router = site.start(Engine::Xdp, None)?;
    router.cli("flowspec announce destination 10.0.2.2 length 36 --discard")?;
    announce(&router, 1, "--discard")?;
    wait_in_force(&router, 3)?;
    // Its packets are 36 bytes long.
    let stream = Stream::start(&site.net.left, &[&site.net.right], &[ip(RIGHT[0])], 1000)?;
    let wait_renewed = |router: &Peregrine| {
        let in_force = [("state", "in-force")];
        wait_eq("the rules", 3.0, || {
            Ok(router.metrics(Plane::Data)?.sum("peregrine_dataplane_flowspec_rules", &in_force))
        })
    };
    let restarts = [(Plane::Data, Signal::SIGKILL), (Plane::Control, Signal::SIGUSR2), (Plane::Data, Signal::SIGUSR2)];
    for (plane, signal) in restarts {
        router.stop(plane, signal)?;
        assert_eq!((site.crosses(1)?, site.crosses(2)?), ([false; 2], [true; 2]));
        router.start(plane)?;
        wait_renewed(&router)?;
    }

    // A new dataplane has the rules and their counters with no control plane to tell it.
    router.stop(Plane::Control, Signal::SIGUSR2)?;
    router.restart(Plane::Data, Signal::SIGKILL)?;
    let kept = || {
        Ok(Vec::from_iter(rules(&router)?.iter().map(|it| (it["stale"] == true, it["packets"].as_u64() >= Some(3)))))
    };
    wait_eq("the adopted rules", [(true, true); 3], kept)?;
    assert_eq!(site.crosses(1)?, [false; 2]);
    router.start(Plane::Control)?;
    wait_renewed(&router)?;
    let outcome = stream.finish()?;
    assert!(outcome.sent > 100 && outcome.received == [0], "{outcome:?}");

    // A stop takes the rules with it.
    router.stop(Plane::Control, Signal::SIGTERM)?;
    wait_eq("traffic after a stop", [true; 2], || site.crosses(1))
}

#[test]
fn a_restarting_neighbours_rules_stay_until_it_has_sent_its_new_ones() -> Result<()> {
    let site = Site::new(Net::new()?)?;
    let mut router = site.start(Engine::Xdp, Some("validate-flowspec = false"))?;
    let config = |port: u16| {
        format!(
            "router id 10.0.3.2; flow4 table f4; protocol static {{ flow4; route flow4 {{ dst 10.0.2.2/32; dport {port}; }}
                {{ bgp_ext_community.add((generic, 0x80060000, 0)); }}; }}
             protocol bgp {{ local as 65003; neighbor 10.0.3.1 as 65000; connect delay time 1; graceful restart on;
                error wait time 1, 1; flow4 {{ import all; export all; }}; }}"
        )
    };
    let stale = |router: &Peregrine| {
        Ok(Vec::from_iter(rules(router)?.iter().map(|it| (it["stale"] == true, it["in_force"] == true))))
    };
    let bird = site.third.bird(&config(1))?;
    wait_in_force(&router, 1)?;
    router.stop(Plane::Control, Signal::SIGKILL)?;
    router.start(Plane::Control)?;
    assert!(!site.crosses(1)?[0]);
    wait_eq("the renewed rule", [(false, true)], || stale(&router))?;

    drop(bird);
    wait_eq("the stale rule", [(true, true)], || stale(&router))?;
    assert!(!site.crosses(1)?[0]);
    let _bird = site.third.bird_with(&config(2), &["-R"])?;
    wait_eq("the new rule alone", (true, false), || Ok((site.crosses(1)?[0], site.crosses(2)?[0])))
}

#[test]
fn either_process_works_with_the_released_build_of_the_other() -> Result<()> {
    let site = Site::new(Net::new()?)?;
    let mut router = site.net.node.peregrine_stopped(&config(Engine::Xdp, &["eth1", "eth2"], ""))?;
    let (released, this) = (crate::compat::released_program(), router.program.clone());
    let start = |router: &mut Peregrine, plane, program: &PathBuf| {
        router.program = program.clone();
        router.start(plane).map(|()| router.program = this.clone())
    };
    start(&mut router, Plane::Data, &released)?;
    router.start(Plane::Control)?;
    announce(&router, 1, "--discard")?;
    site.net.wait_crossing()?;
    wait_in_force(&router, if released == this { 2 } else { 0 })?;
    router.restart(Plane::Data, Signal::SIGUSR2)?;
    wait_in_force(&router, 2)?;

    // It knows nothing of the rules, so they must go.
    router.stop(Plane::Control, Signal::SIGKILL)?;
    std::fs::remove_file(router.run_dir().join("controlplane.state"))?;
    assert_eq!(site.crosses(1)?, [false; 2]);
    start(&mut router, Plane::Control, &released)?;
    wait_eq("traffic once the rules are swept", [true; 2], || site.crosses(1))
}
