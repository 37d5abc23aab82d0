//! The network that most forwarding scenarios use: one router between two hosts.
//!
//! ```text
//! left eth0 ------------ eth1 router eth2 ------------ eth0 right, which also holds 240.0.0.0/4 and 3fff::/20
//! 10.0.1.2, fd00:1::2      .1          .1                10.0.2.2, fd00:2::2
//! ```

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use peregrine_bench::lab::{Lab, Node, Peregrine, wait_until};
use peregrine_bench::table::hold_blocks;
use peregrine_bench::traffic::Stream;
use peregrine_bench::traffic::packet::{Mac, Packet};
use peregrine_common::api::dataplane::Counters;
use peregrine_common::configuration::Engine;

pub const LEFT: [&str; 2] = ["10.0.1.2", "fd00:1::2"];
pub const RIGHT: [&str; 2] = ["10.0.2.2", "fd00:2::2"];

/// Runs a scenario once for each engine.
pub fn in_both_engines(scenario: impl Fn(Engine) -> Result<()>) -> Result<()> {
    [Engine::AfXdp, Engine::Xdp].into_iter().try_for_each(|engine| {
        eprintln!("=== with the {engine} engine ===");
        scenario(engine).with_context(|| format!("with the {engine} engine"))
    })
}

pub fn ip(text: &str) -> IpAddr {
    text.parse().expect("an address")
}

/// A configuration with a small FIB. `more` may add keys to `[dataplane]`, and then further tables.
pub fn config(engine: Engine, ports: &[&str], more: &str) -> String {
    format!(
        "[router]\nasn = 65000\nid = '10.0.1.1'
         [dataplane]\ninterfaces = {ports:?}\nengine = '{engine}'\nfib-memory-mib = 16\n{more}"
    )
}

pub struct Net {
    pub lab: Lab,
    pub left: Node,
    pub node: Node,
    pub right: Node,
    /// The addresses of a frame from the left host to the router.
    macs: (Mac, Mac),
}

impl Net {
    /// Links to which the XDP program can redirect, as it can to a NIC.
    pub fn new() -> Result<Net> {
        let net = Net::plain("", "")?;
        net.left.take_redirects("eth0")?;
        net.right.take_redirects("eth0")?;
        Ok(net)
    }

    /// Links with their default offloads, and with these options of `ip link add` at both ends.
    pub fn plain(left_options: &str, right_options: &str) -> Result<Net> {
        let lab = crate::lab()?;
        let [left, node, right] = lab.nodes(["left", "router", "right"])?;
        join(&lab, &left, &node, 1, left_options)?;
        join(&lab, &right, &node, 2, right_options)?;
        hold_blocks(&right)?;
        Ok(Net { macs: (left.mac("eth0")?, node.mac("eth1")?), lab, left, node, right })
    }

    /// Starts the router, and waits until packets cross it in both families.
    pub fn start(&self, engine: Engine, more: &str) -> Result<Peregrine> {
        let router = self.node.peregrine(&config(engine, &["eth1", "eth2"], more))?;
        router.wait_workers()?;
        self.wait_crossing()?;
        Ok(router)
    }

    pub fn wait_crossing(&self) -> Result<()> {
        RIGHT.iter().try_for_each(|address| self.left.wait_ping(address))
    }

    /// The packet as the left host would send it to the router.
    pub fn frame(&self, packet: &Packet) -> Vec<u8> {
        packet.frame(self.macs.0, self.macs.1)
    }

    /// Numbered packets from left to right in both families, already flowing.
    pub fn stream(&self, destinations: [&str; 2]) -> Result<Stream> {
        let stream = Stream::start(&self.left, &[&self.right], &destinations.map(ip), 1000)?;
        stream.wait_flowing(20)?;
        Ok(stream)
    }
}

/// Joins a host's eth0 to the router's `eth{n}`, on 10.0.n.0/24 and fd00:n::/64.
pub fn join(lab: &Lab, host: &Node, router: &Node, n: u8, options: &str) -> Result<()> {
    let end = |name: &str, last: u8| format!("{name} 10.0.{n}.{last}/24 fd00:{n}::{last}/64 {options}");
    lab.link(host, &end("eth0", 2), router, &end(&format!("eth{n}"), 1))?;
    host.default_via(&format!("10.0.{n}.1 fd00:{n}::1"))
}

/// A UDP packet from the left host.
pub fn udp_to(destination: &str, data: &[u8]) -> Packet {
    let destination = ip(destination);
    Packet::udp(ip(LEFT[usize::from(destination.is_ipv6())]), destination, (4000, 9), data)
}

/// Waits until a port has dropped at least `count` packets for `reason`.
pub fn wait_drops(router: &Peregrine, port: &str, reason: &str, count: u64) -> Result<()> {
    wait_until(&format!("{count} drops named {reason}"), || {
        let drops = router.port(port)?.counters.drops;
        ensure!(drops.get(reason).is_some_and(|&found| found >= count), "found {drops:?}");
        Ok(true)
    })
}

/// Waits until every packet that a port received has been forwarded, passed on or dropped, and no buffer is astray.
pub fn wait_balanced(router: &Peregrine, port: &str) -> Result<Counters> {
    peregrine_bench::lab::wait_for(&format!("the counters of {port} to balance"), || {
        let (counters, status) = (router.port(port)?.counters, router.status()?);
        let ended = counters.forwarded + counters.to_host + counters.drops.values().sum::<u64>();
        ensure!(counters.rx_packets == ended, "{counters:?}");
        ensure!(status.frames > 0 && status.frames_unaccounted == 0, "{status:?}");
        Ok(Some(counters))
    })
}
