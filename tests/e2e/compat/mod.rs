//! What is released keeps working: its names, what it stored, and an upgrade from it under traffic.
//!
//! The folder `released` holds lists and samples that the released binary produced, so these tests need no second
//! build. `make compat` builds that binary too, and names it in `PEREGRINE_RELEASED`.

mod configuration;
mod names;
mod rust_api;
mod upgrade;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use peregrine_bench::lab::{Plane, wait_until};

use crate::edge::{CONFIG, Edge};

const THIS_BUILD: &str = env!("CARGO_BIN_EXE_peregrine");

/// The released binary if `PEREGRINE_RELEASED` names it, and otherwise this build, which then upgrades to itself.
pub fn released_program() -> PathBuf {
    std::env::var_os("PEREGRINE_RELEASED").map_or(THIS_BUILD.into(), Into::into)
}

/// The path of a list or sample of the release.
fn stored(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/e2e/compat/released").join(name)
}

/// With `PEREGRINE_RECORD` set, stores what `make` gets from the released binary as the file `name`.
fn record(name: &str, make: impl FnOnce(&Path) -> Result<String>) -> Result<()> {
    if std::env::var_os("PEREGRINE_RECORD").is_some() {
        let released = std::env::var_os("PEREGRINE_RELEASED").context("recording needs PEREGRINE_RELEASED")?;
        fs::write(stored(name), make(Path::new(&released))?)?;
    }
    Ok(())
}

/// The edge network with its router on `program`, and with something to show in every command: BFD, RPKI, a hijack,
/// and a third neighbour that never answers.
fn busy_edge(program: &Path, engine: &str) -> Result<Edge> {
    let lab = crate::lab()?;
    let vrps = lab.dir().join("vrps.json");
    fs::write(&vrps, r#"{"roas": [{"asn": 64501, "prefix": "10.9.0.0/16", "maxLength": 16}]}"#)?;
    let config = CONFIG
        .replace("\"203.0.113.0/24\"", "\"203.0.113.0/24\", \"192.0.2.0/24\"")
        .replace("[dataplane]", &format!("[dataplane]\nengine = '{engine}'"))
        .replace("[group.upstream]", "[group.upstream]\nbfd = true\nbfd-multiplier = 100")
        + &format!("[[neighbor]]\naddress = '203.0.113.2'\nasn = 65000\npassive = true\n[rpki]\nfile = {vrps:?}\n");
    let mut edge = Edge::new(&lab, &config)?;
    edge.router.program = program.into();
    [Plane::Data, Plane::Control].into_iter().try_for_each(|plane| edge.router.start(plane))?;
    edge.router.wait_established(2)?;
    edge.router.wait_fib(crate::edge::SERVER, "10.0.1.2")?;
    edge.router.wait_workers()?;
    edge.host.wait_ping(crate::edge::SERVER)?;
    edge.upstreams[0].cli("announce 203.0.113.128/25")?;
    wait_until("the hijack alert", || Ok(edge.router.json("show hijacks")?[0]["prefix"] == "203.0.113.128/25"))?;
    Ok(edge)
}
