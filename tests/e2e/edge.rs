//! The small network that the tests of the operator's tools look at: a host, a router and two upstreams.

use anyhow::Result;
use peregrine_bench::lab::{Lab, Node, Peregrine, wait_until};

/// Both upstreams hold it and announce its network. The first has the better path.
pub const SERVER: &str = "198.51.100.7";

pub const CONFIG: &str = r#"
[router]
asn = 65000
id = "192.0.2.1"
announce = ["203.0.113.0/24"]

[dataplane]
interfaces = ["lan", "up1", "up2"]
fib-memory-mib = 16

[group.upstream]
relationship = "provider"
families = ["ipv4", "ipv6"]
import = "from-upstream"
connect-retry-seconds = 1

[[neighbor]]
address = "10.0.1.2"
asn = 64501
group = "upstream"
description = "First\u001b[2J upstream, by way of the meet-me room on the third floor"

[[neighbor]]
address = "2001:db8:1234:5678:9abc:def0:1234:2"
asn = 4200000002
group = "upstream"

[[policy.from-upstream]]
match = { prefix = ["10.0.0.0/8 le 32"] }
action = "reject"

[[policy.from-upstream]]
set = { add-community = ["65000:100"] }
action = "accept"
"#;

pub struct Edge {
    pub host: Node,
    /// Configured, and not started.
    pub router: Peregrine,
    pub upstreams: Vec<Peregrine>,
}

impl Edge {
    /// Starts the upstreams. `config` is the router's: [`CONFIG`] or a variation of it.
    pub fn new(lab: &Lab, config: &str) -> Result<Edge> {
        let [host, router] = lab.nodes(["host", "router"])?;
        lab.link(&host, "eth0 203.0.113.2/24", &router, "lan 203.0.113.1/24")?;
        host.default_via("203.0.113.1")?;
        host.take_redirects("eth0")?;
        let mut upstreams = Vec::new();
        for (id, asn, network, ours) in [
            (1, 64501u32, "fd00:1::", "10.0.1.1"),
            (2, 4200000002, "2001:db8:1234:5678:9abc:def0:1234:", "2001:db8:1234:5678:9abc:def0:1234:1"),
        ] {
            let node = lab.node(&format!("upstream{id}"))?;
            let end = |name: &str, host| format!("{name} 10.0.{id}.{host}/24 {network}{host}/64");
            lab.link(&router, &end(&format!("up{id}"), 1), &node, &end("eth0", 2))?;
            node.ip(&format!("address add {SERVER}/32 dev lo"))?;
            node.default_via(&format!("10.0.{id}.1"))?;
            node.take_redirects("eth0")?;
            upstreams.push(node.peregrine(&format!(
                "[router]\nasn = {asn}\nid = '192.0.2.1{id}'\n\
                 announce = ['198.51.100.0/24', '10.9.0.0/16', '2001:db8:ffff:ffff::/64']\n\
                 [hijack]\naction = 'off'\n\
                 [[neighbor]]\naddress = '{ours}'\nasn = 65000\nrelationship = 'customer'\npassive = true\n\
                 families = ['ipv4', 'ipv6']\nexport = 'prepend'\nbfd = {}\nbfd-multiplier = 100\n\
                 [[policy.prepend]]\nset = {{ prepend = {id} }}\naction = 'accept'\n",
                config.contains("bfd = true"),
            ))?);
        }
        Ok(Edge { host, router: router.peregrine_stopped(config)?, upstreams })
    }

    /// Like [`Edge::new`], with the router started and forwarding.
    pub fn started(lab: &Lab, config: &str) -> Result<Edge> {
        Edge::new(lab, config)?.start()
    }

    /// Starts the router, and waits until it forwards.
    pub fn start(mut self) -> Result<Edge> {
        use peregrine_bench::lab::Plane;
        self.router.start(Plane::Data)?;
        self.router.start(Plane::Control)?;
        self.wait_forwarding()?;
        Ok(self)
    }

    pub fn wait_forwarding(&self) -> Result<()> {
        self.router.wait_established(2)?;
        let has_all = |neighbor: &peregrine_common::api::controlplane::Neighbor| neighbor.routes.received >= 3;
        wait_until("both upstreams' routes", || Ok(self.router.neighbors()?.iter().all(has_all)))?;
        self.router.wait_fib(SERVER, "10.0.1.2")?;
        self.router.wait_workers()?;
        self.host.wait_ping(SERVER)
    }
}
