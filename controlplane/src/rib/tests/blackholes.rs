//! Remote-triggered blackholing: who may ask, and where a request goes.

use super::*;
use crate::wire::attrs::community;

const HOST: &str = "198.51.100.7/32";
const CUSTOMER: &str = "relationship = 'customer'\nblackhole = true";
const PROVIDER: &str = "relationship = 'provider'";
const TRUSTED: &str = "blackhole = true";
const UPSTREAM: &str = "relationship = 'provider'\nexport = 'pass'";
const PASS: &str =
    "[[policy.pass]]\nmatch = { community = 'blackhole' }\naction = 'accept'\n[[policy.pass]]\naction = 'accept'";

fn request(asns: &[u32]) -> AttrsBuf {
    let mut attrs = path(asns);
    attrs.add_community(community::BLACKHOLE);
    attrs
}

/// `None` if the neighbour has no route, and otherwise whether it has BLACKHOLE.
fn asked(net: &Net, n: usize, text: &str) -> Option<bool> {
    net.has(n, text).map(|route| route.communities.iter().any(|it| it == "blackhole"))
}

/// Has neighbour `to` of `net` announce all that neighbour `from` of `other` has been sent.
fn relay((other, from): (&Net, usize), (net, to): (&mut Net, usize)) {
    for (nlri, route) in &other.neighbors[&from].table {
        let mut attrs = path(&Vec::from_iter(route.as_path.split_whitespace().map(|asn| asn.parse().unwrap())));
        for text in route.communities.iter().chain(&route.large_communities) {
            crate::policy::add_community(&text.parse().unwrap(), &mut attrs);
        }
        net.announce(to, &nlri.prefix.to_string(), attrs);
    }
}

#[test]
fn a_covering_route_gives_no_right_to_another_ases_route_or_roa_within_it() {
    for (roa, route) in [(true, true), (true, false), (false, true)] {
        for (cover, text) in [(&[7][..], "198.51.100.0/25"), (&[7], P), (&[7, 9], HOST)] {
            let mut net = Net::new(FORWARDS, &[(7, CUSTOMER), (8, PROVIDER)]);
            net.announce(1, "198.50.0.0/15", path(cover));
            net.announce(1, text, request(cover));
            assert!(net.drops(text));
            roa.then(|| net.roa(P, 9));
            route.then(|| net.announce(2, P, path(&[8, 9])));
            assert!(!net.drops(text), "{roa} {route} {cover:?} {text}");
            assert!(net.paths(text).iter().any(|it| it.rejected.as_ref().is_some_and(|why| why.contains("blackhole"))));
        }
    }
}

#[test]
fn a_shorter_roa_gives_no_right_to_a_longer_one_of_another_as() {
    let mut net = Net::new(FORWARDS, &[(7, CUSTOMER)]);
    net.roa("198.51.0.0/16", 7);
    net.announce(1, HOST, request(&[7]));
    assert!(net.drops(HOST));
    net.roa(P, 9);
    assert!(!net.drops(HOST));
}

#[test]
fn a_customer_is_obeyed_wherever_it_may_speak() {
    type Setup = fn(&mut Net);
    let cases: [(&str, &str, &[u32], Setup); 5] = [
        ("on a second session", "", &[7], |net| net.announce(2, P, path(&[7]))),
        ("with its route at another of our routers", "", &[7], |net| net.announce(4, P, path(&[7]))),
        ("in its part of our space", "announce = ['198.51.0.0/16']", &[7], |net| net.announce(1, P, path(&[7]))),
        ("for its own customer", "", &[7, 9], |net| net.announce(1, P, path(&[7, 9]))),
        ("under its more specific through another provider", "", &[7], |net| {
            net.announce(1, "198.51.0.0/16", path(&[7]));
            net.announce(3, P, path(&[8, 7]));
        }),
    ];
    for (case, top, asns, setup) in cases {
        let mut net =
            Net::new(&format!("{top}\n{FORWARDS}"), &[(7, CUSTOMER), (7, CUSTOMER), (8, PROVIDER), (100, "")]);
        net.announce(1, HOST, request(asns));
        assert!(!net.drops(HOST), "{case}");
        setup(&mut net);
        assert!(net.drops(HOST), "{case}");
    }
}

#[test]
fn a_customer_cannot_blackhole_our_own_addresses_by_announcing_them() {
    for cover in ["198.51.0.0/16", P] {
        let mut net = Net::new(&format!("announce = ['{P}']\n{FORWARDS}"), &[(7, CUSTOMER)]);
        net.announce(1, cover, path(&[7]));
        net.announce(1, HOST, request(&[7]));
        assert!(!net.drops(HOST), "{cover}");
    }
}

#[test]
fn a_detector_is_obeyed_in_our_space_and_our_customers_only() {
    let top = format!("announce = ['{P}']\n{FORWARDS}\n[[aggregate]]\nprefix = '10.8.0.0/16'");
    let mut net = Net::new(&top, &[(100, TRUSTED), (7, CUSTOMER), (8, PROVIDER), (100, "")]);
    net.announce(2, "192.0.2.0/24", path(&[7, 9]));
    net.announce(3, "203.0.113.0/24", path(&[8]));
    net.announce(4, "10.7.0.0/16", path(&[]));
    for (text, obeyed) in
        [(HOST, true), ("10.8.0.1/32", true), ("10.7.0.1/32", true), ("192.0.2.1/32", true), ("203.0.113.1/32", false)]
    {
        net.announce_via(1, text, request(&[]), ip("192.88.99.1"));
        assert_eq!(net.drops(text), obeyed, "{text}");
    }
    assert!(net.rib.view().list_hijacks(&mut None).is_empty());
}

#[test]
fn a_request_crosses_ibgp_only_if_the_border_obeyed_it() {
    let plain = format!("{OPEN}\n{TRUSTED}");
    for (rules, obeyed) in
        [(CUSTOMER, true), (&plain, true), (PROVIDER, false), (OPEN, false), ("relationship = 'customer'", false)]
    {
        let mut border = Net::new(FORWARDS, &[(7, rules), (100, TRUSTED)]);
        let mut forged = request(&[7]);
        crate::policy::add_community(&"100:7999:1".parse().unwrap(), &mut forged);
        border.announce(1, P, path(&[7]));
        border.announce(1, HOST, forged);
        let mut edge = Net::new(&format!("{FORWARDS}\n{PASS}"), &[(100, TRUSTED), (8, UPSTREAM)]);
        relay((&border, 2), (&mut edge, 1));
        assert_eq!((border.drops(HOST), edge.drops(HOST)), (obeyed, obeyed), "{rules}");
        assert_eq!(edge.best(HOST), Some(address(1)), "{rules}");
        assert_eq!(asked(&edge, 2, HOST) == Some(true), rules == CUSTOMER, "{rules}");
        assert!(edge.has(2, HOST).is_none_or(|route| route.large_communities.is_empty()));
    }
}

#[test]
fn a_providers_request_has_no_effect_through_a_router_that_passes_it_on_as_it_came() {
    let mut net = Net::new(FORWARDS, &[(100, TRUSTED)]);
    net.announce(1, P, path(&[8]));
    net.announce(1, HOST, request(&[8]));
    assert_eq!(net.gateways(HOST), [address(1)]);
}

#[test]
fn an_obeyed_request_goes_only_to_the_upstream_whose_policy_names_it() {
    let summary = "[[aggregate]]\nprefix = '198.51.0.0/16'\nsummary-only = true";
    let scrub = "[[policy.scrub]]\nset = { remove-community = '*:*' }\naction = 'accept'";
    let scrubbed = format!("{PROVIDER}\nexport = 'scrub'");
    for (top, sender, asns) in [("", 1, &[7][..]), (summary, 1, &[7]), ("", 5, &[])] {
        let neighbors = [(7, CUSTOMER), (8, UPSTREAM), (9, PROVIDER), (10, &scrubbed), (100, TRUSTED)];
        let mut net = Net::new(&format!("{FORWARDS}\n{top}\n{PASS}\n{scrub}"), &neighbors);
        net.announce(1, P, path(&[7]));
        net.announce(sender, HOST, request(asns));
        assert_eq!([2, 3, 4].map(|n| asked(&net, n, HOST)), [Some(true), None, None]);

        let mut restricted = request(asns);
        restricted.add_community(community::NO_EXPORT);
        net.announce(sender, HOST, restricted);
        assert_eq!((net.drops(HOST), asked(&net, 2, HOST)), (true, None), "the sender's own NO_EXPORT holds");
    }
}

#[test]
fn a_request_that_we_did_not_obey_is_not_passed_on() {
    let neighbors = [(7, "relationship = 'customer'"), (8, UPSTREAM), (9, PROVIDER), (10, CUSTOMER)];
    for (count, wanted) in [(4, [None, Some(false)]), (3, [Some(true), Some(true)])] {
        let mut net = Net::new(PASS, &neighbors[..count]);
        net.announce(1, HOST, request(&[7]));
        assert_eq!([2, 3].map(|n| asked(&net, n, HOST)), wanted, "with {count} neighbors");
    }
}

#[test]
fn a_route_server_passes_a_request_to_its_clients_with_a_valid_next_hop_only() {
    let client = "relationship = 'rs-client'\nblackhole = true\nexport = 'pass'";
    let mut net = Net::new(PASS, &[(7, client), (8, client), (100, "")]);
    net.announce(1, P, path(&[7]));
    net.announce(1, HOST, request(&[7]));
    assert_eq!((asked(&net, 2, HOST), net.has(2, HOST).unwrap().next_hop), (Some(true), Some(address(1))));
    for next_hop in ["127.0.0.2", "192.0.2.1"] {
        net.announce_via(1, HOST, request(&[7]), ip(next_hop));
        assert_eq!(asked(&net, 2, HOST), None, "{next_hop}");
        assert_eq!(net.has(3, HOST).unwrap().next_hop, Some(ip("10.0.3.1")));
    }
}
