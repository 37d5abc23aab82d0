//! Shows a network at work: its sessions, its routes, packets crossing it, and who forwarded them.

use std::collections::BTreeSet;
use std::io::Write;

use anyhow::{Result, ensure};
use peregrine_common::api::controlplane::State;
use peregrine_common::api::dataplane::{Interface, Request};

use super::Network;
use crate::lab::{installed, wait_until};

const PINGS: usize = 5;

pub(super) fn give(network: &Network, out: &mut impl Write) -> Result<()> {
    writeln!(out, "{}\n\nEach node is a network namespace. The kernel's own forwarding is off.", network.picture)?;
    sessions(network, out)?;
    for destination in &network.destinations {
        network.source.wait_ping(destination)?;
    }
    if let Some(router) = network.routers.first() {
        writeln!(out, "\nRoutes of {}\n{}", router.node().name(), indented(&router.cli("show routes")?))?;
    }
    for destination in &network.destinations {
        path(network, destination, out)?;
    }
    counters(network, out)
}

fn sessions(network: &Network, out: &mut impl Write) -> Result<()> {
    writeln!(out, "\nSessions")?;
    let mut shown = BTreeSet::new();
    wait_until("the sessions to come up", || {
        let mut all_up = true;
        for router in &network.routers {
            for neighbor in router.neighbors()? {
                let (name, peer) = (router.node().name(), neighbor.name);
                all_up &= neighbor.state == State::Established;
                if neighbor.state == State::Established && shown.insert((name, peer.clone())) {
                    // A closed output is reported by the next write that is not inside a wait.
                    let _ =
                        writeln!(out, "  {name:6} {peer:15} AS {:<6} Established", neighbor.asn.unwrap_or_default().0);
                }
            }
        }
        Ok(all_up)
    })
}

fn path(network: &Network, destination: &str, out: &mut impl Write) -> Result<()> {
    writeln!(out, "\nFrom {} to {destination}", network.source.name())?;
    if installed("traceroute") {
        let hops = network.source.sh(&format!("traceroute -n -q 1 -N 1 -m 10 {destination} | tail -n +2"))?;
        writeln!(out, "{}", indented(&hops))?;
    }
    let ping = network.source.ping(destination, PINGS)?;
    ensure!(ping.received() == PINGS, "{destination} did not answer every ping:\n{}", ping.text);
    Ok(writeln!(out, "  ping: {PINGS} sent, {} received, TTL {}", ping.received(), ping.ttls[0])?)
}

fn counters(network: &Network, out: &mut impl Write) -> Result<()> {
    writeln!(out, "\nPackets\n  router engine  port    received  forwarded  to host  dropped")?;
    for router in &network.routers {
        let (name, engine) = (router.node().name(), router.status()?.engine);
        for Interface { name: port, counters, .. } in router.ask_dataplane(&Request::Interfaces)? {
            let drops: Vec<_> = counters.drops.iter().map(|(reason, count)| format!("{count} {reason}")).collect();
            let drops = if drops.is_empty() { "0".into() } else { drops.join(", ") };
            let (received, forwarded, to_host) = (counters.rx_packets, counters.forwarded, counters.to_host);
            writeln!(out, "  {name:6} {engine:7} {port:7} {received:8} {forwarded:10} {to_host:8}  {drops}")?;
        }
    }
    Ok(())
}

pub(super) fn indented(text: &str) -> String {
    text.lines().map(|line| format!("  {line}")).collect::<Vec<_>>().join("\n")
}
