//! A small Internet: six autonomous systems, in which each session's only policy is its `relationship`.
//!
//! AS `n` announces 10.n.0.0/16 and has a host at 10.n.0.2. On the link between `a` and a higher `b`, they are
//! 172.16.ab.1 and 172.16.ab.2.

use anyhow::Result;
use peregrine_common::configuration::{Engine, Relationship};

use super::Network;
use crate::lab::Lab;

const PICTURE: &str = "\
as1 ===== as2 ---+       ===  peers
 |         |     |       | -  the upper AS is the provider
as3 ===== as4 = as6
 |         |             AS n announces 10.n.0.0/16, and host n is 10.n.0.2.
 +-- as5 --+             Hijacks are rejected: try `announce 10.5.0.0/16` on as6.";

pub const ASNS: [u32; 6] = [1, 2, 3, 4, 5, 6];

/// The links. Each is two ASes, and the second one's relationship to the first.
pub const LINKS: [(u32, u32, Relationship); 8] = [
    (1, 2, Relationship::Peer),
    (1, 3, Relationship::Customer),
    (2, 4, Relationship::Customer),
    (2, 6, Relationship::Customer),
    (3, 4, Relationship::Peer),
    (3, 5, Relationship::Customer),
    (4, 5, Relationship::Customer),
    (4, 6, Relationship::Peer),
];

/// How long an origin must stay to own its prefix. A real network keeps the default of an hour.
pub const LEARN_SECONDS: u64 = 2;

/// The address of `own` on its link to `other`.
pub fn address(own: u32, other: u32) -> String {
    format!("172.16.{}{}.{}", own.min(other), own.max(other), if own < other { 1 } else { 2 })
}

fn config(asn: u32, engine: Engine) -> String {
    let (mut ports, mut neighbors) = (vec!["host".to_string()], String::new());
    for (a, b, relationship) in LINKS {
        let (other, word) = match relationship {
            _ if asn != a && asn != b => continue,
            Relationship::Peer => (a + b - asn, "peer"),
            _ if asn == a => (b, "customer"),
            _ => (a, "provider"),
        };
        ports.push(format!("to-as{other}"));
        neighbors += &format!(
            "\n[[neighbor]]\naddress = \"{}\"\nasn = {other}\nrelationship = \"{word}\"\nconnect-retry-seconds = 2\n",
            address(other, asn)
        );
    }
    format!(
        "[router]\nasn = {asn}\nid = \"10.{asn}.0.1\"\nannounce = [\"10.{asn}.0.0/16\"]\n\n\
         [dataplane]\ninterfaces = {ports:?}\nengine = \"{engine}\"\n\n\
         [hijack]\naction = \"reject\"\nlearn-seconds = {LEARN_SECONDS}\n{neighbors}"
    )
}

/// Starts the network. Its routers and hosts are in the order of [`ASNS`].
pub fn start(lab: &Lab, engine: Engine) -> Result<Network> {
    let nodes = |kind| ASNS.iter().map(|asn| lab.node(&format!("{kind}{asn}"))).collect::<Result<Vec<_>>>();
    let (routers, hosts) = (nodes("as")?, nodes("host")?);
    for ((asn, router), host) in ASNS.iter().zip(&routers).zip(&hosts) {
        lab.link(host, &format!("eth0 10.{asn}.0.2/24"), router, &format!("host 10.{asn}.0.1/24"))?;
        host.default_via(&format!("10.{asn}.0.1"))?;
    }
    for (a, b, _) in LINKS {
        let end = |own, other| format!("to-as{other} {}/24", address(own, other));
        lab.link(&routers[a as usize - 1], &end(a, b), &routers[b as usize - 1], &end(b, a))?;
    }
    let routers = ASNS.iter().zip(&routers).map(|(&asn, node)| node.peregrine(&config(asn, engine)));
    Ok(Network {
        picture: PICTURE,
        routers: routers.collect::<Result<_>>()?,
        source: hosts[0].clone(),
        hosts,
        destinations: vec!["10.5.0.2".into(), "10.6.0.2".into()],
    })
}
