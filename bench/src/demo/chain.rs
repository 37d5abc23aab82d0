//! The demo's network: two hosts with four routers of three autonomous systems between them.
//!
//! Link `n` is 192.168.n.0/24 and 2001:db8:n::/64. Between routers the left end is 1 and the right end is 2.

use anyhow::Result;
use peregrine_common::configuration::Engine;

use super::Network;
use crate::lab::{Lab, Node};

const PICTURE: &str = "\
host1 ------ r1 --eBGP-- a --iBGP-- b --eBGP-- r2 ------ host2
192.168.1.2  AS 100      AS 200     AS 200     AS 300    192.168.5.2
2001:db8:1::2                                            2001:db8:5::2";

const ASNS: [u32; 4] = [100, 200, 200, 300];

/// The nodes and links, with nothing running yet.
pub struct Chain {
    pub hosts: [Node; 2],
    pub routers: [Node; 4],
}

impl Chain {
    pub fn new(lab: &Lab) -> Result<Chain> {
        let (hosts, routers) = (lab.nodes(["host1", "host2"])?, lab.nodes(["r1", "a", "b", "r2"])?);
        let end = |name, link, host| format!("{name} 192.168.{link}.{host}/24 2001:db8:{link}::{host}/64");
        for (link, pair) in (2..).zip(routers.windows(2)) {
            lab.link(&pair[0], &end("east", link, 1), &pair[1], &end("west", link, 2))?;
        }
        for (host, link, router, port) in [(&hosts[0], 1, &routers[0], "west"), (&hosts[1], 5, &routers[3], "east")] {
            lab.link(host, &end("eth0", link, 2), router, &end(port, link, 1))?;
            host.default_via(&format!("192.168.{link}.1 2001:db8:{link}::1"))?;
        }
        Ok(Chain { hosts, routers })
    }

    /// The configuration of router `index`, counted from the left.
    pub fn config(index: usize, engine: Engine) -> String {
        let (asn, west, east) = (ASNS[index], index + 1, index + 2);
        let announce = match index {
            0 => r#""192.168.1.0/24", "2001:db8:1::/64""#,
            3 => r#""192.168.5.0/24", "2001:db8:5::/64""#,
            _ => "",
        };
        let mut config = format!(
            "[router]\nasn = {asn}\nid = \"10.0.0.{west}\"\nannounce = [{announce}]\n\n\
             [dataplane]\ninterfaces = [\"west\", \"east\"]\nengine = \"{engine}\"\n"
        );
        let neighbors = [(index.checked_sub(1), west, 1), (Some(index + 1), east, 2)];
        for (other, link, host) in neighbors {
            let Some(&peer) = other.and_then(|other| ASNS.get(other)) else { continue };
            config += &format!(
                "\n[[neighbor]]\naddress = \"192.168.{link}.{host}\"\nasn = {peer}\nfamilies = [\"ipv4\", \"ipv6\"]\n\
                 import = \"all\"\nexport = \"all\"\nconnect-retry-seconds = 2\n"
            );
            if peer == asn {
                config += "next-hop-self = true\n";
            }
        }
        config
    }

    /// Starts Peregrine on every router.
    pub fn start(self, engine: Engine) -> Result<Network> {
        let routers =
            self.routers.iter().enumerate().map(|(index, node)| node.peregrine(&Chain::config(index, engine)));
        Ok(Network {
            picture: PICTURE,
            routers: routers.collect::<Result<_>>()?,
            source: self.hosts[0].clone(),
            hosts: self.hosts.into(),
            destinations: vec!["192.168.5.2".into(), "2001:db8:5::2".into()],
        })
    }
}
