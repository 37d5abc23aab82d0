//! An upgrade from the release loses no packet and no run-time override, and the released client works afterwards.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use peregrine_bench::lab::{Peregrine, Plane, Signal, wait_eq, wait_until};
use peregrine_bench::traffic::Stream;
use serde_json::{Value, json};

use super::names::QUESTIONS;
use super::{THIS_BUILD, busy_edge, record, released_program, stored};
use crate::edge::{Edge, SERVER};
use crate::one_router::{in_both_engines, ip};

const SECOND_UPSTREAM: &str = "2001:db8:1234:5678:9abc:def0:1234:2";
const RESTART_STATE: &str = "controlplane.state";

/// Gives one override of each kind that outlives a restart.
fn give_overrides(router: &Peregrine) -> Result<()> {
    for words in [
        "announce 203.0.113.64/26 --next-hop 203.0.113.2 --community 65000:7 --med 9 --local-pref 300",
        "withdraw 192.0.2.0/24",
        &format!("neighbor {SECOND_UPSTREAM} prefer 500"),
        "neighbor 203.0.113.2 stop",
        "hijack accept 203.0.113.128/25 64501",
        "drain",
    ] {
        router.cli(words)?;
    }
    wait_overrides(router)
}

/// Waits until the router has converged with the effect of each of [`give_overrides`].
fn wait_overrides(router: &Peregrine) -> Result<()> {
    let wanted = json!({
        "announce": ["203.0.113.2", ["65000:7"], 9, 300],
        "withdraw": 0,
        "prefer": SECOND_UPSTREAM,
        "stop": ["203.0.113.2"],
        "hijack accept": [1, 0],
        "drain": true,
        "converged": true,
    });
    wait_eq("the overrides to be in force", wanted, || {
        let routes = |prefix: &str| router.json(&format!("show routes {prefix}"));
        let count = |list: &Value| list.as_array().map_or(0, Vec::len);
        let announced = routes("203.0.113.64/26")?;
        let attributes = ["next_hop", "communities", "med", "local_pref"].map(|key| &announced[0]["paths"][0][key]);
        let stopped = router.neighbors()?.into_iter().filter(|neighbor| neighbor.stopped);
        let summary = router.summary()?;
        Ok(json!({
            "announce": attributes,
            "withdraw": count(&routes("192.0.2.0/24")?),
            "prefer": routes(SERVER)?[0]["paths"][0]["from"],
            "stop": stopped.map(|neighbor| neighbor.name).collect::<Vec<_>>(),
            "hijack accept": [count(&routes("203.0.113.128/25")?), count(&router.json("show hijacks")?)],
            "drain": summary.draining,
            "converged": summary.converged && !summary.restarting,
        }))
    })
}

/// Replaces one process by this build's while `stream` flows, and waits until the router is whole again.
fn upgrade(edge: &mut Edge, plane: Plane, stream: &Stream) -> Result<()> {
    let router = &mut edge.router;
    let client = std::mem::replace(&mut router.program, THIS_BUILD.into());
    router.stop(plane, Signal::SIGUSR2)?;
    stream.wait_flowing(100)?;
    router.start(plane)?;
    router.wait_established(2)?;
    router.wait_workers()?;
    wait_until("the FIB to be renewed", || {
        let status = router.status()?;
        Ok(status.controlplane_connected && status.stale_routes == 0)
    })?;
    // Halfway through, the new client talks to one old process.
    wait_overrides(router)?;
    router.cli("show status")?;
    router.program = client;
    stream.wait_flowing(100)
}

#[test]
fn an_upgrade_from_the_release_loses_no_packet_and_no_override_in_either_order() -> Result<()> {
    let released = released_program();
    in_both_engines(|engine| {
        for order in [[Plane::Data, Plane::Control], [Plane::Control, Plane::Data]] {
            let mut edge = busy_edge(&released, &engine.to_string())?;
            give_overrides(&edge.router)?;
            let sinks = [edge.upstreams[0].node(), edge.upstreams[1].node()];
            let stream = Stream::start(&edge.host, &sinks, &[ip(SERVER)], 1000)?;
            stream.wait_flowing_to(1, 100, Duration::from_secs(60))?;
            order.iter().try_for_each(|&plane| upgrade(&mut edge, plane, &stream))?;
            ensure!(edge.router.status()?.adopted, "the new dataplane started cold");

            // From here on the commands are the released client's.
            for words in QUESTIONS {
                edge.router.cli(words)?;
                edge.router.json(words)?;
            }
            wait_overrides(&edge.router)?;
            let outcome = stream.finish()?;
            let (lost, sent) = (outcome.lost.len(), outcome.sent);
            println!("from {}, {engine}, {order:?}: {lost} of {sent} packets lost", released.display());
            ensure!(lost == 0, "{lost} of {sent} packets were lost");
            for words in ["undrain", "withdraw 203.0.113.64/26", "neighbor 203.0.113.2 start", "reload"] {
                edge.router.cli(words)?;
            }
        }
        Ok(())
    })
}

#[test]
fn the_restart_state_that_the_release_wrote_brings_back_every_override() -> Result<()> {
    record(RESTART_STATE, |released| {
        let mut edge = busy_edge(released, "xdp")?;
        give_overrides(&edge.router)?;
        edge.router.stop(Plane::Control, Signal::SIGUSR2)?;
        Ok(fs::read_to_string(edge.router.run_dir().join(RESTART_STATE))?)
    })?;
    let mut edge = busy_edge(Path::new(THIS_BUILD), "xdp")?;
    edge.router.stop(Plane::Control, Signal::SIGUSR2)?;
    fs::copy(stored(RESTART_STATE), edge.router.run_dir().join(RESTART_STATE))?;
    edge.router.start(Plane::Control)?;
    wait_overrides(&edge.router)
}
