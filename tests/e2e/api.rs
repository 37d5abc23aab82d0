//! The control API, used as its page in the manual says.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result};
use peregrine_bench::lab::{PATIENCE, Plane};
use serde_json::Value;

use crate::edge::{CONFIG, Edge, SERVER};

const PAGE: &str = include_str!("../../docs/api.md");

/// Adds the names of `value`'s fields, at any depth, but not the keys of maps that hold data.
fn fields(value: &Value, names: &mut BTreeSet<String>) {
    for (name, inner) in value.as_object().into_iter().flatten() {
        names.insert(name.clone());
        if !["drops", "preferred", "queues", "withheld_from"].contains(&name.as_str()) {
            fields(inner, names);
        }
    }
    value.as_array().into_iter().flatten().for_each(|item| fields(item, names));
}

#[test]
fn every_documented_request_is_understood_and_every_field_of_the_answers_is_documented() -> Result<()> {
    let lab = crate::lab()?;
    let edge = Edge::started(&lab, CONFIG)?;
    let _dropped = edge.host.spawn("ping", &format!("ping -q -t 1 -i 0.1 -c 1200 {SERVER}"))?;
    let (controlplane, dataplane) = PAGE.split_once("## Requests to the dataplane").context("no such section")?;
    let mut names = BTreeSet::new();
    for (plane, section) in [(Plane::Control, controlplane), (Plane::Data, dataplane)] {
        for row in section.lines().filter_map(|line| line.strip_prefix("| `")).filter(|row| row.starts_with('{')) {
            let request = row.split('`').next().unwrap_or_default();
            let mut socket = UnixStream::connect(edge.router.socket(plane))?;
            socket.set_read_timeout(Some(PATIENCE))?;
            writeln!(socket, "{request}")?;
            let answer: Value = serde_json::from_str(&BufReader::new(socket).lines().next().context("no answer")??)?;
            // There is nothing to confirm or accept here.
            let may_refuse = request.contains("confirm") || request.contains("accept-hijack");
            let fine = answer["error"].as_str().is_none_or(|error| may_refuse && !error.starts_with("bad request"));
            assert!(fine, "{request}: {answer}");
            fields(&answer["item"], &mut names);
        }
    }
    assert!(names.len() > 100, "{names:?}");
    names.retain(|name| !PAGE.contains(&format!("`{name}`")));
    assert!(names.is_empty(), "{names:?} are not in docs/api.md");
    Ok(())
}

#[test]
fn the_controller_in_the_manual_injects_a_route_and_follows_changes() -> Result<()> {
    let lab = crate::lab()?;
    let edge = Edge::started(&lab, CONFIG)?;
    let program = PAGE.split("```python\n").nth(1).and_then(|rest| rest.split("```").next()).context("no example")?;
    let program = edge
        .host
        .write("controller.py", program.replace("/run/peregrine", &edge.router.run_dir().to_string_lossy()))?;
    let controller = edge.host.spawn("controller", &format!("python3 {}", program.display()))?;
    controller.wait_log("198.51.100.0/24 10.0.1.2")?;
    edge.router.wait_fib("203.0.113.129", "10.0.2.2")?;
    edge.router.cli("withdraw 203.0.113.128/25")?;
    controller.wait_log("203.0.113.128/25 withdrawn")
}
