//! A neighbour behind a VXLAN device, which is not a port, and another on a port.

use anyhow::Result;
use peregrine_common::configuration::Engine;

use super::{doctor, neighbor, upstream, wait_no_problem, wait_problem};
use crate::one_router::{Net, config};

#[test]
fn a_tunnel_neighbors_routes_are_used_only_once_linux_can_deliver_their_traffic() -> Result<()> {
    let net = Net::new()?;
    for (node, own, far) in [(&net.node, 1, 2), (&net.right, 2, 1)] {
        node.ip(&format!(
            "link add vx0 up mtu 1300 type vxlan id 9 dstport 4789 local 10.0.2.{own} remote 10.0.2.{far}
             address add 10.0.9.{own}/24 dev vx0; address add fd00:9::{own}/64 dev vx0"
        ))?;
    }
    net.left.ip("address add 10.1.0.1/32 dev lo; address add fd01::1/128 dev lo")?;
    net.right.ip("address add 10.2.0.1/32 dev lo; address add fd02::1/128 dev lo
         route add 10.1.0.0/16 via 10.0.9.1; route add fd01::/32 via fd00:9::1")?;
    let on_port = upstream(&net.left, 64501, "10.0.1.1", &["10.1.0.0/16", "fd01::/32"].map(String::from))?;
    let _in_tunnel = upstream(&net.right, 64502, "10.0.9.1", &["10.2.0.0/16", "fd02::/32"].map(String::from))?;
    let neighbors = neighbor("10.0.1.2", 64501) + &neighbor("10.0.9.2", 64502);
    let router = net.start(Engine::Xdp, &neighbors)?;

    router.wait_established(2)?;
    let problem = wait_problem(&router, "undeliverable-routes", "vx0 is not a port")?;
    assert_eq!(problem["subject"], "10.0.9.2");
    let health = net.node.http_get(9179, "/health").expect_err("the router is unhealthy").to_string();
    for told in [health, doctor(&router)?] {
        assert!(told.contains("the kernel lacks our routes") && told.contains("export-table = 254"), "{told}");
    }
    router.wait_fib("10.1.0.1", "10.0.1.2")?;
    assert!(router.next_hops("10.2.0.1")?.is_empty() && on_port.count("where source = RTS_BGP")? == 0);

    router.reload(&config(Engine::Xdp, &["eth1", "eth2"], &(neighbors + "[kernel]\nexport-table = 254")))?;
    for version in ["IPv4", "IPv6"] {
        let problem = wait_problem(&router, "undeliverable-routes", &format!("{version} forwarding is off"))?;
        net.node.sh(problem["fix"].as_str().unwrap_or("false"))?;
    }
    wait_no_problem(&router, "undeliverable-routes")?;
    net.node.http_get(9179, "/health")?;
    for (prefix, addresses) in [("10.2.0.0/16", "-I 10.1.0.1 10.2.0.1"), ("fd02::/32", "-I fd01::1 fd02::1")] {
        on_port.wait_route(prefix)?;
        net.left.wait_ping(addresses)?;
        let too_big = net.left.ping(&format!("-M do -s 1400 {addresses}"), 1)?.text;
        assert!(too_big.replace(' ', "").contains("mtu=1300"), "{too_big}");
    }

    net.node.sysctl("net.ipv4.ip_forward=0")?;
    on_port.wait_no_route("10.2.0.0/16")
}
