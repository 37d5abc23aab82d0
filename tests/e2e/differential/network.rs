//! One router, Linux or Peregrine, with four links to one node that sends and captures every frame.
//!
//! Link `n` is 10.0.n.0/24 and fd00:n::/64, and 10.1n.0.0/16 and fd00:1n::/32 lie behind its gateway. Link 1 has the
//! strict reverse-path check, link 2 the loose one, and link 3 is narrow and takes no redirects.

use anyhow::Result;
use peregrine_bench::lab::{Node, Peregrine, wait_eq};
use peregrine_bench::table::{hold_blocks, random_address};
use peregrine_bench::traffic::Wire;
use peregrine_bench::traffic::packet::{Mac, Packet, mac_text};
use peregrine_common::Prefix;
use peregrine_common::configuration::Engine;

use crate::one_router::{config, ip};

pub const NARROW_MTU: usize = 1280;
const PORTS: [&str; 4] = ["eth0", "eth1", "eth2", "eth3"];
const MARK: &[u8] = b"all earlier frames are through";

pub fn router_mac(link: usize) -> Mac {
    [2, 0, 0, 0, link as u8, 1]
}

/// The far node's interface has another, so its stack leaves forwarded packets alone.
pub fn gateway_mac(link: usize) -> Mac {
    [2, 0, 0, 0, link as u8, 2]
}

#[derive(Clone, Copy)]
pub enum Target {
    Link(usize),
    Blackhole,
    Unreachable,
}

/// Nested prefixes of every length in the blocks that the far node holds.
pub fn routes(random: &mut fastrand::Rng) -> Result<Vec<(Prefix, Target)>> {
    let mut routes: Vec<(Prefix, Target)> = Vec::new();
    for block in ["240.0.0.0/6", "3fff::/22"] {
        let mut parents = vec![block.parse::<Prefix>().map_err(anyhow::Error::msg)?];
        while parents.len() < 100 {
            let parent = parents[random.usize(..parents.len())];
            let length = parent.family().bits().min(parent.length() + random.u8(1..=parent.family().bits() / 4));
            let prefix = Prefix::host(random_address(&parent, random)).shortened(length);
            if !parents.contains(&prefix) {
                let target = match random.usize(..12) {
                    0 => Target::Blackhole,
                    1 => Target::Unreachable,
                    n => Target::Link(n % 4),
                };
                parents.push(prefix);
                routes.push((prefix, target));
            }
        }
    }
    Ok(routes)
}

pub struct Network {
    pub peregrine: Option<Peregrine>,
    wires: Vec<Wire>,
    /// Each frame that came out, with its link.
    pub captured: Vec<(usize, Vec<u8>)>,
    /// How many frames went in on each link.
    pub sent: [u64; 4],
    _node: Node,
}

impl Network {
    /// With no engine, Linux forwards.
    pub fn new(engine: Option<Engine>, routes: &[(Prefix, Target)]) -> Result<Network> {
        let lab = crate::lab()?;
        let [node, far] = lab.nodes(["router", "far"])?;
        hold_blocks(&far)?;
        far.ip("route add local 10.0.0.0/8 dev lo; route add local fd00::/8 dev lo")?;
        far.ip("route add local 169.254.0.0/16 dev lo; route add local fe80::/10 dev lo")?;
        far.sysctl("net.ipv6.conf.default.disable_ipv6=1")?;
        node.sysctl(
            "net.ipv4.icmp_ratemask=0 net.ipv6.icmp.ratelimit=0 net.ipv4.icmp_msgs_per_sec=1000000
             net.ipv4.icmp_msgs_burst=1000000 net.ipv4.conf.default.accept_source_route=0",
        )?;

        let mut commands = String::new();
        for (n, port) in PORTS.into_iter().enumerate() {
            let mtu = if n == 3 { NARROW_MTU } else { 1500 };
            let own = format!("{port} 10.0.{n}.1/24 fd00:{n}::1/64 mtu {mtu} address {}", mac_text(router_mac(n)));
            lab.link(&far, &format!("{port} mtu {mtu}"), &node, &own)?;
            if n != 3 {
                far.take_redirects(port)?;
            }
            for (behind, gateway) in
                [(format!("10.1{n}.0.0/16"), gateway(n, false)), (format!("fd00:1{n}::/32"), gateway(n, true))]
            {
                commands += &format!("neighbor add {gateway} lladdr {} dev {port}\n", mac_text(gateway_mac(n)));
                commands += &format!("route add {behind} via {gateway}\n");
            }
        }
        node.ip(&commands)?;

        let written = routes.iter().map(|&(prefix, target)| {
            let (key, value) = match target {
                Target::Link(n) => ("via", gateway(n, prefix.address().is_ipv6())),
                Target::Blackhole => ("type", "blackhole".into()),
                Target::Unreachable => ("type", "unreachable".into()),
            };
            match (engine, target) {
                (Some(_), _) => format!("[[static]]\nprefix = '{prefix}'\n{key} = '{value}'\n"),
                (None, Target::Link(_)) => format!("route add {prefix} via {value}\n"),
                (None, _) => format!("route add {value} {prefix}\n"),
            }
        });
        let written: String = written.collect();
        let peregrine = if let Some(engine) = engine {
            let settings = "icmp-per-second = 1000000
                interface = { eth1.reverse-path = 'strict', eth2.reverse-path = 'loose' }\n";
            let router = node.peregrine(&config(engine, &PORTS, &(settings.to_owned() + &written)))?;
            wait_eq("the routes", routes.len() as u64, || Ok(router.status()?.controlplane_routes))?;
            router.wait_workers()?;
            Some(router)
        } else {
            node.forward_in_kernel()?;
            node.sysctl("net.ipv4.conf.eth1.rp_filter=1 net.ipv4.conf.eth2.rp_filter=2")?;
            // Errors that wait for link-local sources to answer would fill the kernel's one ICMPv6 socket.
            node.sysctl("net.ipv6.neigh.eth0.mcast_solicit=0")?;
            node.ip(&written)?;
            None
        };
        let wires = PORTS.iter().map(|port| Wire::open(&far, port)).collect::<Result<_>>()?;
        Ok(Network { peregrine, wires, captured: Vec::new(), sent: [0; 4], _node: node })
    }

    pub fn send(&mut self, link: usize, frame: &[u8]) -> Result<()> {
        self.sent[link] += 1;
        self.wires[link].send(frame)
    }

    /// Sends a packet with an option, which takes the slowest way, from every ingress to every link, and captures
    /// until all are through.
    pub fn settle(&mut self) -> Result<()> {
        for (from, to) in (0..3).flat_map(|from| (0..4).map(move |to| (from, to))) {
            let packet = Packet::udp(ip(&format!("10.1{from}.255.254")), ip(&gateway(to, false)), (9, 9), MARK);
            self.send(from, &Packet { options: vec![1; 4], ..packet }.frame(gateway_mac(from), router_mac(from)))?;
        }
        for link in [0, 1, 2, 3].repeat(3) {
            self.wires[link].expect("the mark", |frame| {
                let marked = frame.ends_with(MARK) && frame[23] == 17;
                self.captured.extend((!frame.ends_with(MARK)).then(|| (link, frame.to_vec())));
                marked.then_some(())
            })?;
        }
        Ok(())
    }
}

pub fn gateway(link: usize, ipv6: bool) -> String {
    if ipv6 { format!("fd00:{link}::2") } else { format!("10.0.{link}.2") }
}
