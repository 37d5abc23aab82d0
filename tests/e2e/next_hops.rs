//! Next hops on a real host, and what the commands say of those that cannot be used.

use anyhow::Result;
use peregrine_bench::lab::wait_until;

use crate::exchange::{Exchange, config, neighbor, wait_verdict};

#[test]
fn a_32_with_a_device_route_takes_routes_and_the_commands_name_what_does_not_resolve() -> Result<()> {
    let network = Exchange::new(1)?;
    network.router.ip("address flush dev eth0; address add 10.0.0.1/32 dev eth0; route add 10.0.1.1/32 dev eth0")?;
    let router = network.router.peregrine(&config(&[
        "[dataplane]; interfaces = ['eth0']",
        "[[static]]; prefix = '10.40.0.0/16'; via = '10.99.0.1'",
        &neighbor(1, 1, "import = 'all'"),
    ]))?;
    let speaker = network.speaker(1, 1)?;
    // The second has an IPv6 next hop, which is on no network of the router's.
    ["10.20.0.0/16", "2001:db8::/32"].into_iter().try_for_each(|prefix| speaker.announce(prefix, &[1]))?;
    router.wait_fib("10.20.0.7", "10.0.1.1")?;
    wait_verdict(&router, "2001:db8::/32 from 1", "accepted")?;

    let table = router.cli("show routes")?;
    let why = "next hop fd00::1:1 is not on the link to the neighbor";
    assert!(["Age", "* 10.20.0.0/16", "! 2001:db8::/32", why].iter().all(|text| table.contains(text)), "{table}");
    let path = &router.json("show routes 2001:db8::/32")?[0]["paths"][0];
    assert!(path["unreachable"] == why && path["age_seconds"].is_u64(), "{path}");

    let explanation = router.cli("explain 10.40.0.1")?;
    assert!(explanation.contains("10.99.0.1 has no route") && !explanation.contains("No BGP"), "{explanation}");
    let is_reported = || Ok(router.json("show status")?["problems"].to_string().contains("static-route-unresolved"));
    wait_until("the static route to be reported", is_reported)?;
    network.router.ip("route add 10.99.0.0/24 via 10.0.1.1")?;
    router.wait_fib("10.40.0.1", "10.0.1.1")?;
    wait_until("the problem to end", || Ok(!is_reported()?))
}
