//! Policy, seen from a neighbour's table.

use std::fmt::Write;

use anyhow::Result;
use peregrine_bench::lab::wait_eq;

use crate::exchange::{Exchange, FROM_ROUTER, TO_BIRD, config, neighbor, wait_verdict};

const RULES: &str = "
    [prefix-set.customer]; file = 'customer.txt'
    [[policy.in]]; match = { prefix-set = 'bogons' }; action = 'reject'
    [[policy.in]]; match = { as-path = '_666_' }; action = 'reject'
    [[policy.in]]; match = { community = '1:*' }; set = { local-pref = 250, remove-community = '1:*' }
    [[policy.in]]; match = { prefix-set = 'customer' }; set = { add-community = ['2:2', '2:2:2', 'rt:2:2'] }; action = 'accept'
    [[policy.out]]; match = { origin-as = 7 }; set = { med = 77, prepend-first = 2 }
    [[policy.out]]; action = 'accept'";

#[test]
fn rules_filter_and_edit_routes_and_a_changed_prefix_list_applies_without_a_reset() -> Result<()> {
    let network = Exchange::new(1)?;
    let mut list = String::from("no ip prefix-list NN\n");
    for n in 0..500_000u32 {
        writeln!(list, "ip prefix-list NN permit {}.{}.{}.0/24", 20 + (n >> 16), n >> 8 & 255, n & 255)?;
    }
    network.router.write("customer.txt", &list)?;
    let config = config(&[&neighbor(1, 1, "import = 'in'"), TO_BIRD, "export = 'out'", RULES]);
    let router = network.router.peregrine(&config)?;
    let (bird, customer) = (network.outside.bird(FROM_ROUTER)?, network.speaker(1, 1)?);
    customer.announce_with("27.1.2.0/24", &[1, 7], &["1:5", "9:9"])?;
    for (prefix, origin, verdict) in [
        ("20.0.0.0/24", 8, "accepted"),
        ("192.168.0.0/24", 8, "rule 1"),
        ("20.0.1.0/24", 666, "rule 2"),
        ("30.0.0.0/24", 8, "import policy"),
    ] {
        customer.announce(prefix, &[1, origin])?;
        wait_verdict(&router, &format!("{prefix} from 1 {origin}"), verdict)?;
    }
    let edited = bird.wait_route("27.1.2.0/24")?;
    let found =
        ["as_path", "med", "local_pref", "community", "large_community", "ext_community"].map(|name| edited.bgp(name));
    assert_eq!(found, ["1 1 1 7", "77", "250", "(9,9) (2,2)", "(2, 2, 2)", "(rt, 2, 2)"].map(Some));
    wait_eq("BIRD's routes", 2, || bird.count(""))?;

    network.router.write("customer.txt", "NN = [\n  27.0.0.0/8{24,24},\n  30.0.0.0/24\n];\n")?;
    router.reload(&config)?;
    bird.wait_route("30.0.0.0/24")?;
    bird.wait_no_route("20.0.0.0/24")?;
    assert_eq!(bird.wait_route("27.1.2.0/24")?, edited);
    assert!(router.neighbors()?.iter().all(|neighbor| neighbor.established_count == 1));
    Ok(())
}

#[test]
fn an_internal_neighbors_routes_are_never_damped() -> Result<()> {
    let network = Exchange::new(1)?;
    let router = network.router.peregrine(&config(&[&neighbor(1, crate::exchange::ASN, "damping = true")]))?;
    let neighbor = network.speaker(1, crate::exchange::ASN)?;
    let prefix = "20.0.0.0/8";
    (0..8).try_for_each(|_| neighbor.announce(prefix, &[9]).and_then(|()| neighbor.withdraw(prefix)))?;
    neighbor.announce(prefix, &[10])?;
    wait_verdict(&router, "20.0.0.0/8 from 10", "accepted")
}

#[test]
fn a_flapping_route_is_held_back_only_where_damping_is_on_and_returns_when_it_is_quiet() -> Result<()> {
    let network = Exchange::new(2)?;
    let router = network
        .router
        .peregrine(&config(&[&neighbor(1, 1, "import = 'all'; damping = true"), &neighbor(2, 2, "import = 'all'")]))?;
    let neighbors = [network.speaker(1, 1)?, network.speaker(2, 2)?];
    let flap = |prefix| {
        neighbors.iter().zip(1..).try_for_each(|(neighbor, asn)| {
            (0..8).try_for_each(|_| neighbor.announce(prefix, &[asn, 9]).and_then(|()| neighbor.withdraw(prefix)))?;
            neighbor.announce(prefix, &[asn, 10])
        })
    };
    flap("20.0.0.0/8")?;
    wait_verdict(&router, "20.0.0.0/8 from 1 10", "flapping")?;
    wait_verdict(&router, "20.0.0.0/8 from 2 10", "accepted")?;

    let quick = "[damping]; half-life-seconds = 1; max-suppress-seconds = 4; suppress = 3000";
    router.reload(&config(&[
        &neighbor(1, 1, "import = 'all'; damping = true"),
        &neighbor(2, 2, "import = 'all'"),
        quick,
    ]))?;
    flap("21.0.0.0/8")?;
    wait_verdict(&router, "21.0.0.0/8 from 1 10", "flapping")?;
    wait_verdict(&router, "21.0.0.0/8 from 1 10", "accepted")?;
    wait_verdict(&router, "20.0.0.0/8 from 1 10", "accepted")
}
