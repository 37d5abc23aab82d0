//! The data-centre leaf. Its spines are Peregrine too, as they must find it on links with no addresses.

use anyhow::Result;
use peregrine_bench::lab::wait_eq;
use peregrine_common::api::controlplane::{Request, Route, RouteFilter};

use super::{Client, start};

#[test]
fn the_leaf_announces_its_rack_alone_and_shares_traffic_between_its_spines() -> Result<()> {
    let lab = crate::lab()?;
    let [node, first, second, rack] = lab.nodes(["leaf", "spine1", "spine2", "rack"])?;
    lab.link(&node, "swp1", &first, "swp1")?;
    lab.link(&node, "swp2", &second, "swp1")?;
    lab.link(&node, "rack1 10.1.1.1/24", &rack, "eth0 10.1.1.2/24")?;
    lab.link(&node, "eth0 10.255.0.1/24", &rack, "eth1")?;
    node.ip("address add 10.0.0.101/32 dev lo")?;
    let leaf = start(&node, "leaf")?;
    let mut spines = Vec::new();
    for (n, node) in [(1, &first), (2, &second)] {
        spines.push(node.peregrine(&format!(
            "[router]\nasn = 420000000{n}\nid = '10.0.0.{n}'\nannounce = ['10.2.0.0/24', '10.0.0.{n}/32', '172.16.0.0/12']
            [[neighbor]]\ninterface = 'swp1'\nimport = 'all'\nexport = 'all'\nbfd = true"
        ))?);
    }
    let server = Client::connect(&rack, ("10.1.1.2", 65101), "10.1.1.1")?;
    server.announce("10.100.0.0/24", &[65101], &[])?;
    server.announce("10.100.0.2/32", &[65101, 65102], &[])?;
    server.announce("10.100.0.1/32", &[65101], &[])?;

    server.wait_table(&["0.0.0.0/0 4200000101"])?;
    wait_eq("the ways to another rack", 2, || Ok(leaf.next_hops("10.2.0.1")?.len()))?;
    leaf.wait_fib("10.100.0.1", "10.1.1.2")?;
    assert!(leaf.next_hops("172.16.0.1")?.is_empty());
    let from_leaf = Request::ShowRoutes(RouteFilter { neighbor: Some("swp1".into()), ..RouteFilter::default() });
    for spine in &spines {
        wait_eq("a spine's routes", ["10.0.0.101/32", "10.1.1.0/24", "10.100.0.1/32"], || {
            Ok(Vec::from_iter(spine.ask::<Route>(&from_leaf)?.iter().map(|route| route.prefix.to_string())))
        })?;
    }
    Ok(())
}
