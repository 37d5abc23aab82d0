//! The network that is flooded, and the probes that must get through meanwhile.
//!
//! ```text
//! left ------------------------ router ---- MTU 1300 ---- right
//! a BGP and BFD neighbour,                                a server, new neighbours, and addresses
//! and the flood's sources                                 that it holds and does not answer for
//! ```
//!
//! The sessions and the probes share the flood's link and its one queue. The generator's carriers reach the right host
//! by a second link, since the router's questions for a scanned subnet come in bursts that overflow a veth's ring.
//!
//! Both of the router's processes run on the core that receives the flood. So does the generator: on a core of its own
//! it cannot always keep up with the router, whose core would then have idle moments.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use peregrine_common::Family;
use peregrine_common::api::controlplane::{Bfd, Request, State};
use peregrine_common::configuration::Engine;

use super::case::FLOOD_PORT;
use super::generator::{CARRIER_PORT, Generator};
use crate::forward::cores::pin_receiving;
use crate::forward::rig::unique_name;
use crate::lab::{Lab, Node, Peregrine, Plane, output, wait_until};
use crate::table::hold_blocks;
use crate::traffic::packet::{Mac, Packet};

/// How often a probe is sent before it has failed, and how many seconds each try waits.
const TRIES: usize = 3;
const TRY_SECONDS: u8 = 1;

/// Address `host` of link 1, on the left, or of link 2 or 3 on the right.
pub(super) fn on_link(family: Family, link: u8, host: u16) -> IpAddr {
    match family {
        Family::Ipv4 => Ipv4Addr::from_bits(u32::from_be_bytes([10, link, 0, 0]) + u32::from(host)).into(),
        Family::Ipv6 => Ipv6Addr::new(0xfd00, link.into(), 0, 0, 0, 0, 0, host).into(),
    }
}

#[derive(Clone, Copy)]
pub(super) enum Host {
    Router,
    Neighbor,
    Flooder,
    Server,
}

impl Host {
    pub fn address(self, family: Family) -> IpAddr {
        match self {
            Host::Router => on_link(family, 1, 1),
            Host::Neighbor => on_link(family, 1, 2),
            Host::Flooder => on_link(family, 1, 3),
            Host::Server => on_link(family, 2, 2),
        }
    }
}

pub(super) struct Network {
    pub generator: Generator,
    pub router: Peregrine,
    /// Of a frame on its way to the router.
    pub macs: (Mac, Mac),
    neighbor: Peregrine,
    right: Node,
    _sink: UdpSocket,
}

/// The `[[neighbor]]` tables for a session with BFD in each family, from one host to another.
fn sessions(from: Host, to: Host, asn: u32) -> String {
    let table = |family| {
        format!(
            "[[neighbor]]\naddress = '{}'\nlocal-address = '{}'\nasn = {asn}\nimport = 'all'\nexport = 'none'
             hold-seconds = 3\nconnect-retry-seconds = 1\nbfd = true\nbfd-interval-ms = 300\nbfd-multiplier = 3\n",
            to.address(family),
            from.address(family)
        )
    };
    Family::ALL.map(table).concat()
}

impl Network {
    /// `settings` are lines for the router's `[protection]` table.
    pub fn new(lab: &Lab, engine: Engine, core: usize, settings: &[String]) -> Result<Network> {
        let [left, node, right] =
            lab.nodes(["left", "router", "right"].map(|it| format!("{engine}-{it}")).each_ref().map(String::as_str))?;
        let (ingress, receiver) = (unique_name(), unique_name());
        let end = |name: &str, link, host| format!("{name} 10.{link}.0.{host}/16 fd00:{link}::{host}/64");
        lab.link(&left, &format!("{} 10.1.0.3/16 fd00:1::3/64", end("eth0", 1, 2)), &node, &end(&ingress, 1, 1))?;
        lab.link(&right, &(end("eth0", 2, 2) + " mtu 1300"), &node, &(end("out", 2, 1) + " mtu 1300"))?;
        lab.link(&right, &end(&receiver, 3, 2), &node, &end("carriers", 3, 1))?;
        for (host, link) in [(&left, 1), (&right, 2)] {
            host.default_via(&format!("10.{link}.0.1 fd00:{link}::1"))?;
            host.ip(&format!(
                "route add local 10.{link}.16.0/20 dev lo; route add local fd00:{link}::1000/116 dev lo"
            ))?;
            host.sysctl("net.ipv4.conf.all.arp_ignore=1")?;
        }
        hold_blocks(&right)?;
        // The flood's source never answers, or its resets would overflow the ring.
        left.sh("ip rule add from 10.1.0.3 blackhole; ip -6 rule add from fd00:1::3 blackhole")?;
        let _sink = left.enter(|| Ok(UdpSocket::bind(("::", FLOOD_PORT))?))?;

        let neighbor = left.peregrine(&format!(
            "[router]\nasn = 64500\nid = '10.1.0.2'\n{}",
            sessions(Host::Neighbor, Host::Router, 65000)
        ))?;
        let router = node.peregrine(&format!(
            "[router]\nasn = 65000\nid = '10.1.0.1'
             [dataplane]\ninterfaces = ['{ingress}', 'out', 'carriers']\nengine = '{engine}'
             cpus = [{core}]\nfib-memory-mib = 16\n[protection]\n{}\n{}",
            settings.join("\n"),
            sessions(Host::Router, Host::Neighbor, 64500)
        ))?;
        router.wait_workers()?;
        let generator = Generator::attach((&left, "eth0"), (&right, &receiver))?;
        pin_receiving(&right, &receiver, core)?;
        pin_receiving(&node, &ingress, core)?;
        for plane in [Plane::Control, Plane::Data] {
            let [core, pid] = [core as u32, router.process(plane)?.pid()].map(|number| number.to_string());
            output(Command::new("taskset").args(["--all-tasks", "--pid", "--cpu-list", &core, &pid]))?;
        }
        Ok(Network { generator, router, macs: (left.mac("eth0")?, node.mac(&ingress)?), neighbor, right, _sink })
    }

    pub fn carrier(&self) -> Vec<u8> {
        let (from, to) = (Host::Flooder.address(Family::Ipv4), on_link(Family::Ipv4, 3, 2));
        Packet::udp(from, to, (49152, CARRIER_PORT), &[0; 54]).frame(self.macs.0, self.macs.1)
    }

    /// Waits until the sessions are up and packets cross, gives the right host a new address `host` in each family,
    /// and has the left one forget the path's MTU.
    pub fn prepare(&self, host: u16) -> Result<()> {
        wait_until("the sessions to be up", || Ok(self.session_changes()?.is_some()))?;
        let left = self.neighbor.node();
        Family::ALL.iter().try_for_each(|&family| left.wait_ping(&Host::Server.address(family).to_string()))?;
        let [ipv4, ipv6] = Family::ALL.map(|family| on_link(family, 2, host));
        // Deprecated, so that the host never introduces itself by it.
        self.right.ip(&format!("address add {ipv4}/16 dev eth0; address add {ipv6}/64 dev eth0 preferred_lft 0"))?;
        left.ip("route flush cache")?;
        left.sh("ip -6 route flush cache").map(drop)
    }

    /// How often BGP has come up, and how often BFD has gone down, at both ends. `None` unless all are up now.
    pub fn session_changes(&self) -> Result<Option<u64>> {
        let mut changes = Some(0);
        for end in [&self.router, &self.neighbor] {
            let bgp = end.neighbors()?.into_iter().map(|it| (it.state == State::Established, it.established_count));
            let bfd = end.ask::<Bfd>(&Request::ShowBfd)?.into_iter().map(|it| (it.state == "Up", it.down_count));
            for (up, count) in bgp.chain(bfd) {
                changes = changes.filter(|_| up).map(|sum| sum + count);
            }
        }
        Ok(changes)
    }

    /// How long it takes for the new address `host` to answer a ping, if it does.
    pub fn reach_new_neighbor(&self, family: Family, host: u16) -> Result<Option<Duration>> {
        self.probe(family, &on_link(family, 2, host).to_string(), " ttl=")
    }

    /// How long it takes for the router to tell the left host of the smaller MTU, if it does.
    pub fn discover_mtu(&self, family: Family) -> Result<Option<Duration>> {
        let answer =
            if family == Family::Ipv4 { "Frag needed and DF set (mtu = 1300)" } else { "Packet too big: mtu=1300" };
        self.probe(family, &format!("-M do -s 1400 {}", Host::Server.address(family)), answer)
    }

    fn probe(&self, family: Family, target: &str, answer: &str) -> Result<Option<Duration>> {
        let (start, words) =
            (Instant::now(), format!("-W {TRY_SECONDS} -I {} {target}", Host::Neighbor.address(family)));
        for _ in 0..TRIES {
            if self.neighbor.node().ping(&words, 1)?.text.contains(answer) {
                return Ok(Some(start.elapsed()));
            }
        }
        Ok(None)
    }
}
