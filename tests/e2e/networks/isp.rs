//! The small ISP.

use anyhow::Result;

use super::registry::Registry;
use super::{Client, start};

const OWN: &str = "203.0.113.0/24 64500";

#[test]
fn the_isp_filters_its_customers_and_obeys_their_action_communities() -> Result<()> {
    let lab = crate::lab()?;
    let [node, outside] = lab.nodes(["router", "outside"])?;
    lab.link(&node, "eth1 192.0.2.1/30", &outside, "eth1 192.0.2.2/30")?;
    lab.link(&node, "eth2 192.0.2.5/30", &outside, "eth2 192.0.2.6/30")?;
    lab.link(&node, "eth3 198.51.100.1/24", &outside, "eth3 198.51.100.254/24")?;
    lab.link(&node, "eth4 203.0.113.1/27", &outside, "eth4 203.0.113.10/27 203.0.113.11/27")?;
    let registry = Registry::start(&node)?;
    registry.register("AS64510:AS-CUSTOMERS", &[64510, 7], &["20.0.0.0/16"]);
    registry.register("AS64511", &[], &["21.0.0.0/24"]);
    let router = start(&node, "isp")?;
    router.cli("irr refresh")?;
    assert_eq!(router.json("check")?["warnings"], serde_json::json!([]));
    let first = Client::connect(&outside, ("192.0.2.2", 64501), "192.0.2.1")?;
    let second = Client::connect(&outside, ("192.0.2.6", 64502), "192.0.2.5")?;
    let exchange = Client::connect(&outside, ("198.51.100.254", 64503), "198.51.100.1")?;
    let customer = Client::connect(&outside, ("203.0.113.10", 64510), "203.0.113.1")?;
    let other = Client::connect(&outside, ("203.0.113.11", 64511), "203.0.113.1")?;

    first.announce("10.0.0.0/8", &[64501], &[])?;
    first.announce("30.0.0.0/8", &[64501, 30], &["64500:1000:1"])?;
    first.announce("31.0.0.0/8", &[64501, 31], &[])?;
    exchange.announce("31.0.0.0/8", &[9, 9, 31], &[])?;
    other.announce("20.0.9.0/24", &[64511], &[])?;
    other.announce("21.0.0.0/24", &[64511], &["64500:0:0"])?;
    customer.announce("20.0.8.0/24", &[64510, 8], &[])?;
    customer.announce("20.0.7.0/25", &[64510], &[])?;
    customer.announce("20.0.0.0/16", &[64510], &["64500:102:64502", "64500:101:0"])?;
    customer.announce("20.0.1.0/24", &[64510, 7], &["64500:0:64501", "7:7"])?;
    let (once, twice) = ("20.0.0.0/16 64500 64500 64510", "20.0.0.0/16 64500 64500 64500 64510");
    let downstream = "20.0.1.0/24 64500 64510 7 7:7";
    first.wait_table(&[once, OWN])?;
    second.wait_table(&[twice, downstream, OWN])?;
    exchange.wait_table(&[once, downstream, OWN])?;
    customer.wait_table(&[
        "21.0.0.0/24 64500 64511 64500:0:0 64500:1000:1",
        "30.0.0.0/8 64500 64501 30 64500:1000:3",
        "31.0.0.0/8 64500 9 9 31 64500:1000:2",
        OWN,
    ])?;
    router.wait_fib("31.0.0.1", "198.51.100.254")?;

    customer.announce("20.0.0.66/32", &[64510], &["blackhole"])?;
    let request = "20.0.0.66/32 64500 64510 blackhole no-export";
    first.wait_table(&[once, request, OWN])?;
    second.wait_table(&[twice, request, downstream, OWN])?;
    // This route follows the request down the session, had that been sent.
    other.announce("21.0.0.0/24", &[64511], &[])?;
    exchange.wait_table(&[once, downstream, "21.0.0.0/24 64500 64511", OWN])?;
    peregrine_bench::lab::wait_until("the blackhole", || {
        Ok(router.cli("show fib 20.0.0.66")?.contains("drop in silence"))
    })?;
    router.wait_fib("20.0.0.67", "203.0.113.10")
}
