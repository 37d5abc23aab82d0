//! Peregrine and Linux as two halves of one router.

mod differential;
mod export;
mod tunnels;
mod warnings;

use anyhow::{Result, ensure};
use peregrine_bench::lab::{Bird, Node, Peregrine, wait_for, wait_until};
use serde_json::Value;

/// A BIRD in `asn` that originates `prefixes`, and waits for Peregrine to call from `router`.
fn upstream(node: &Node, asn: u32, router: &str, prefixes: &[String]) -> Result<Bird> {
    let statics = |ipv6: bool| {
        let routes = prefixes.iter().filter(|prefix| prefix.contains(':') == ipv6);
        routes.map(|prefix| format!("route {prefix} blackhole;")).collect::<String>()
    };
    node.bird(&format!(
        "router id {asn};
         protocol static {{ ipv4; {} }}
         protocol static {{ ipv6; {} }}
         protocol bgp {{
             local as {asn}; neighbor {router} as 65000; passive; error wait time 1, 1;
             ipv4 {{ import all; export all; }}; ipv6 {{ import all; export all; }};
         }}",
        statics(false),
        statics(true),
    ))
}

/// The table of a neighbour that exchanges everything in both families.
fn neighbor(address: &str, asn: u32) -> String {
    format!(
        "[[neighbor]]\naddress = '{address}'\nasn = {asn}\nimport = 'all'\nexport = 'all'\nfamilies = ['ipv4', 'ipv6']\n\
         connect-retry-seconds = 1\n"
    )
}

fn problems(router: &Peregrine, kind: &str) -> Result<Vec<Value>> {
    let status = router.json("show status")?;
    Ok(status["problems"].as_array().into_iter().flatten().filter(|problem| problem["kind"] == kind).cloned().collect())
}

/// Waits for a problem of this kind that has `text` somewhere in it.
pub fn wait_problem(router: &Peregrine, kind: &str, text: &str) -> Result<Value> {
    wait_for(&format!("a problem {kind} with `{text}`"), || {
        let found = problems(router, kind)?;
        let wanted = found.iter().find(|problem| problem.to_string().contains(text));
        ensure!(wanted.is_some(), "found {found:?}");
        Ok(wanted.cloned())
    })
}

fn wait_no_problem(router: &Peregrine, kind: &str) -> Result<()> {
    wait_until(&format!("the end of {kind}"), || {
        let found = problems(router, kind)?;
        ensure!(found.is_empty(), "found {found:?}");
        Ok(true)
    })
}

/// All that `doctor --json` prints, whether or not it finds a problem.
fn doctor(router: &Peregrine) -> Result<String> {
    Ok(String::from_utf8(router.command("doctor --json").output()?.stdout)?)
}
