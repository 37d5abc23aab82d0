//! FlowSpec from the wire to the packet, on the network of `one_router` with a neighbour on a third link.

mod daemons;
mod enforcement;
mod restarts;

use anyhow::{Context, Result};
use peregrine_bench::lab::{Node, Peregrine, wait_eq};
use peregrine_bench::traffic::Wire;
use peregrine_bench::traffic::packet::Packet;
use peregrine_common::configuration::Engine;
use serde_json::Value;

use crate::one_router::{LEFT, Net, RIGHT, config, ip, join};

/// No rule matches this port.
const MARKER_PORT: u16 = 7;

struct Site {
    net: Net,
    /// The neighbour, at 10.0.3.2 and fd00:3::2.
    third: Node,
}

impl Site {
    fn new(net: Net) -> Result<Site> {
        let third = net.lab.node("third")?;
        join(&net.lab, &third, &net.node, 3, "")?;
        third.take_redirects("eth0")?;
        Ok(Site { net, third })
    }

    /// Starts the router. The neighbour is in AS 65003, and has these further settings if there are any.
    fn start(&self, engine: Engine, neighbor: Option<&str>) -> Result<Peregrine> {
        let neighbor = neighbor.map(|settings| {
            format!(
                "[[neighbor]]\naddress = '10.0.3.2'\nasn = 65003\nimport = 'all'\nexport = 'all'\n\
                 families = ['ipv4', 'ipv6', 'ipv4-flowspec', 'ipv6-flowspec']\nconnect-retry-seconds = 1\n{settings}"
            )
        });
        let router =
            self.net.node.peregrine(&config(engine, &["eth1", "eth2", "eth3"], &neighbor.unwrap_or_default()))?;
        router.wait_workers()?;
        self.net.wait_crossing()?;
        Ok(router)
    }

    /// Sends packets from the left host, and gives the frames of theirs that reach the right one. A marker that
    /// follows them shows that they have had their time.
    fn cross(&self, packets: &[Packet]) -> Result<Vec<Vec<u8>>> {
        let (left, right) = (Wire::sender(&self.net.left, "eth0")?, Wire::open(&self.net.right, "eth0")?);
        let marker = Packet::udp(ip(LEFT[0]), ip(RIGHT[0]), (MARKER_PORT, MARKER_PORT), b"marker");
        packets.iter().chain([&marker]).try_for_each(|packet| left.send(&self.net.frame(packet)))?;
        let mut crossed = Vec::new();
        right.expect("the marker", |frame| {
            crossed.extend(frame.ends_with(b"probe").then(|| frame.to_vec()));
            frame.ends_with(b"marker").then_some(())
        })?;
        Ok(crossed)
    }

    /// Whether a probe to this port reaches the right host, in each family.
    fn crosses(&self, port: u16) -> Result<[bool; 2]> {
        let [ipv4, ipv6] = [0, 1].map(|family| self.cross(&[probe(family, port)]));
        Ok([ipv4?, ipv6?].map(|frames| !frames.is_empty()))
    }
}

/// A UDP packet from the left host to the right one, in the first or the second family.
fn probe(family: usize, port: u16) -> Packet {
    Packet::udp(ip(LEFT[family]), ip(RIGHT[family]), (4000, port), b"probe")
}

fn rules(router: &Peregrine) -> Result<Vec<Value>> {
    router.json("show flowspec")?.as_array().cloned().context("show flowspec gave no list")
}

fn wait_in_force(router: &Peregrine, count: usize) -> Result<()> {
    wait_eq("the rules in force", count, || {
        let rules = rules(router)?;
        let in_force = rules.iter().filter(|rule| rule["in_force"] == true).count();
        anyhow::ensure!(in_force == count, "found {rules:#?}");
        Ok(in_force)
    })
}

/// Originates a rule for a UDP port of the right host in both families.
fn announce(router: &Peregrine, port: u16, options: &str) -> Result<()> {
    let words = |to| format!("flowspec announce destination {to} protocol udp destination-port {port} {options}");
    RIGHT.iter().try_for_each(|to| router.cli(&words(to)).map(drop))
}
