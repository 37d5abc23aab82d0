//! Which next hops and prefixes are valid, which next hop a neighbour is sent, and what the operator is told of them.

use super::*;

const CLIENT: &str = "relationship = 'rs-client'";
const P6: &str = "2001:db8::/32";

/// Neighbours that share link 1, as at an exchange. The first has RFC 8950.
fn on_one_link(top: &str, neighbors: &[(u32, &str)]) -> Net {
    let mut net = Net::start(config(top, neighbors), None);
    for n in 1..=neighbors.len() {
        net.up_with(n, |session| {
            (session.local, session.interface) = ((ip("10.0.1.1"), 179).into(), Some(1));
            session.send.extended_next_hop = n <= 2;
        });
    }
    net
}

fn device_route(net: &mut Net, text: &str, interface: u32) {
    let target = KernelTarget::Forward(vec![Gateway { address: None, interface, weight: 1 }]);
    let route = KernelRoute { metric: 0, realm: None, protocol: 3, target };
    net.change_host(|host| _ = Arc::make_mut(&mut host.routes).insert(prefix(text), route));
}

#[test]
fn a_route_server_relays_no_next_hop_that_is_invalid_or_off_the_lan() {
    let mut net = on_one_link("", &[(7, CLIENT), (8, CLIENT)]);
    ["0.0.0.0/0", "::/0"].into_iter().for_each(|default| net.kernel_route(default, 3, 0));
    let ipv4 = ["127.0.0.2", "0.0.0.9", "192.0.2.1", "10.0.2.2", "10.0.1.255", "10.0.1.1", "255.255.255.255"];
    let ipv6 = ["::1", "ff02::1", "::ffff:10.0.1.2", "2001:db8:9::1", "fd00:1::1"];
    for (text, good, bad) in [(P, "10.0.1.9", &ipv4[..]), (P6, "fd00:1::9", &ipv6)] {
        for next_hop in bad {
            net.announce_via(1, text, path(&[7]), ip(good));
            assert_eq!(net.has(2, text).unwrap().next_hop, Some(ip(good)));
            net.announce_via(1, text, path(&[7]), ip(next_hop));
            assert_eq!(net.has(2, text), None, "{next_hop}");
            let why = net.details(text).remove(0).unreachable.unwrap();
            assert!(why.starts_with(&format!("next hop {next_hop} is ")), "{why}");
        }
    }
}

#[test]
fn an_invalid_next_hop_from_any_neighbor_does_not_resolve_through_a_default_route() {
    let mut net = Net::new(FORWARDS, &[(100, ""), (7, &format!("{OPEN}\nmultihop = 3"))]);
    ["0.0.0.0/0", "::/0"].into_iter().for_each(|default| net.kernel_route(default, 3, 0));
    for (text, next_hop) in [(P6, "::ffff:10.0.0.2"), (P6, "::10.0.0.2"), (P6, "::1"), (P, "127.0.0.2"), (P6, "100::1")]
    {
        (1..=2).for_each(|n| net.announce_via(n, text, path(&[7]), ip(next_hop)));
        assert_eq!(net.best(text), None, "{next_hop}");
    }
}

#[test]
fn a_host_with_a_32_and_a_device_route_takes_its_neighbors_routes() {
    let mut net = Net::new(FORWARDS, &[(7, OPEN)]);
    let own = "192.0.2.1/32".parse::<ipnet::IpNet>().unwrap();
    net.change_host(|host| host.links.get_mut(&1).unwrap().addresses = vec![own.into()]);
    device_route(&mut net, "10.0.1.0/29", 1);
    device_route(&mut net, "10.0.1.8/29", 2);
    for (next_hop, usable) in [("10.0.1.2", true), ("10.0.1.3", true), ("10.0.1.9", false), ("10.0.1.99", false)] {
        net.announce_via(1, P, path(&[7]), ip(next_hop));
        assert_eq!(net.gateways(P), Vec::from_iter(usable.then(|| ip(next_hop))), "{next_hop}");
    }
}

#[test]
fn a_router_whose_loopback_left_the_igp_loses_though_our_own_block_covers_it() {
    let default = "[[static]]\nprefix = '0.0.0.0/0'\nvia = '10.0.3.2'";
    let blocks = ["", "announce = ['10.9.0.0/24']", "[[aggregate]]\nprefix = '10.9.0.0/24'"];
    for (block, sender) in blocks.into_iter().flat_map(|block| [(block, 2), (block, 3)]) {
        let mut net = Net::new(&format!("{block}\n{FORWARDS}\n{default}"), &[(100, ""), (100, ""), (100, "")]);
        net.kernel_route("10.9.0.1/32", 1, 10);
        net.kernel_route("10.9.0.2/32", 2, 20);
        net.announce(sender, "10.9.0.0/24", path(&[]));
        net.announce_via(1, P, with(path(&[7]), code::LOCAL_PREF, 200), ip("10.9.0.1"));
        net.announce_via(2, P, path(&[7]), ip("10.9.0.2"));
        assert_eq!(net.best(P), Some(address(1)));
        net.change_host(|host| _ = Arc::make_mut(&mut host.routes).remove(&prefix("10.9.0.1/32")));
        net.run();
        assert_eq!((net.best(P), net.gateways(P)), (Some(address(2)), vec![address(2)]), "{block}");
        // A link's network, carried in iBGP, does say where an address is.
        net.announce(3, "10.9.0.0/31", path(&[]));
        assert_eq!((net.best(P), net.gateways(P)), (Some(address(1)), vec![address(3)]), "{block}");
    }
}

#[test]
fn a_next_hop_in_the_discard_only_block_drops_its_traffic() {
    for kind in ["blackhole", "unreachable"] {
        let top =
            format!("{FORWARDS}\n[[static]]\nprefix = '100::/64'\ntype = '{kind}'\n[redistribute]\nstatic = 'all'");
        let mut net = Net::new(&top, &[(100, ""), (7, OPEN)]);
        for text in [P, P6] {
            net.announce_via(1, text, path(&[]), ip("100::1"));
            assert!(net.drops(text), "{kind} {text}");
        }
        assert!(net.has(1, "100::/64").is_some() && net.has(2, "100::/64").is_none());
        net.announce_via(2, "100::1/128", path(&[7]), ip("fd00:2::2"));
        assert!(net.paths("100::1/128")[0].rejected.is_some() && net.drops(P6));
    }
}

#[test]
fn prefixes_that_cannot_be_routed_are_not_relayed() {
    let martians = "224.0.0.0/24 239.1.1.1/32 127.0.0.0/8 0.0.0.0/8 0.0.0.1/32 255.255.255.255/32 169.254.0.0/16 \
        ff02::/16 ff00::/8 fe80::/64 ::1/128 ::/128 ::ffff:0:0/96";
    let routable = "0.0.0.0/0 0.0.0.0/1 0.0.0.0/32 128.0.0.0/1 240.0.0.0/4 169.0.0.0/8 169.254.169.254/32 ::/0 ::/1 fc00::/7 \
        64:ff9b::/96";
    for (asn, rules, asns) in [(7, OPEN, &[7][..]), (100, "", &[])] {
        let mut net = Net::new(FORWARDS, &[(asn, rules), (8, OPEN)]);
        // In one UPDATE for each family, so that no prefix can ride on the verdict of another.
        for (family, next_hop) in peregrine_common::Family::ALL.into_iter().zip([address(1), ip("fd00:1::2")]) {
            let all = routable.split(' ').chain(martians.split(' ')).map(prefix).filter(|it| it.family() == family);
            net.say(1, |batch| batch.announce(path(asns).view(), next_hop.into(), all.map(Nlri::from)));
        }
        net.run();
        let sorted = |texts: &str| texts.split(' ').map(prefix).collect::<std::collections::BTreeSet<_>>();
        assert!(net.neighbors[&2].table.keys().map(|nlri| nlri.prefix).eq(sorted(routable)));
        assert!(net.dataplane.routes.keys().copied().eq(sorted(routable)));
    }
}

#[test]
fn a_relay_withholds_a_next_hop_that_the_client_cannot_take_and_never_names_itself() {
    let reflected = "route-reflector-client = true";
    for neighbors in [[(7, CLIENT), (8, CLIENT), (9, CLIENT)], [(100, reflected); 3]] {
        let mut net = on_one_link(FORWARDS, &neighbors);
        net.announce_via(1, P, path(&[7]), ip("fd00:1::2"));
        assert_eq!((net.has(2, P).unwrap().next_hop, net.has(3, P)), (Some(ip("fd00:1::2")), None));
    }
    let mut net = on_one_link("", &[(7, CLIENT), (8, CLIENT), (9, CLIENT)]);
    net.announce_via(1, P, path(&[7]), ip("fd00:1::2"));
    net.announce_via(2, P, path(&[8, 7]), ip("10.0.1.3"));
    assert_eq!(net.has(3, P).unwrap().next_hop, Some(ip("10.0.1.3")), "the next best path stands in");

    let mut net = Net::new("", &[(7, CLIENT), (8, CLIENT)]);
    net.announce_via(1, P6, path(&[7]), ip("fe80::2"));
    assert_eq!((net.best(P6), net.has(2, P6)), (Some(address(1)), None));
}

#[test]
fn next_hop_self_can_spare_reflected_routes() {
    for (key, reflected) in [("next-hop-self", ip("10.0.3.1")), ("next-hop-self-ebgp", address(2))] {
        let client = format!("route-reflector-client = true\n{key} = true");
        let mut net = Net::new("", &[(7, OPEN), (100, ""), (100, &client)]);
        net.announce(1, P, path(&[7]));
        net.announce(2, "192.0.2.0/24", path(&[8]));
        let next_hops = [P, "192.0.2.0/24"].map(|text| net.has(3, text).unwrap().next_hop.unwrap());
        assert_eq!(next_hops, [ip("10.0.3.1"), reflected], "{key}");
    }
}

#[test]
fn a_relationship_alone_sends_no_default_route_up_or_sideways() {
    let provider = "relationship = 'provider'";
    let (asked, originated) = (format!("{provider}\nexport = 'all'"), format!("{provider}\ndefault-originate = true"));
    let [customer, peer] = ["relationship = 'customer'", "relationship = 'peer'"];
    let neighbors =
        [(100, ""), (7, customer), (8, provider), (9, peer), (10, &asked), (11, &originated), (12, customer)];
    for source in 0..=2 {
        let mut net = Net::new(if source == 0 { "announce = ['0.0.0.0/0']" } else { "" }, &neighbors);
        match source {
            0 => net.run(),
            n => net.announce(n, "0.0.0.0/0", path(&[7][..n - 1])),
        }
        assert_eq!(Vec::from_iter((3..=7).filter(|&n| net.has(n, "0.0.0.0/0").is_some())), [5, 6, 7], "from {source}");
    }
}

#[test]
fn explain_says_why_a_static_route_or_a_path_is_not_used() {
    for (keys, why) in [("via = '192.0.2.1'", "192.0.2.1 has no route"), ("interface = 'eth9'", "eth9 is down")] {
        let mut net = Net::new(&format!("{FORWARDS}\n[[static]]\nprefix = '{P}'\n{keys}"), &[(100, "")]);
        net.announce_via(1, "198.51.0.0/16", path(&[]), ip("192.0.2.9"));
        net.wait(1);
        let explained = net.rib.view().explain(&prefix("198.51.100.7/32"));
        assert_eq!((explained[0].prefix, &explained[0].forwarding), (prefix(P), &None));
        assert!(explained[0].resolution[0].contains(why), "{explained:#?}");
        assert_eq!(explained[1].paths[0].import.last().unwrap(), "next hop 192.0.2.9 has no route");
    }
}

#[test]
fn a_path_is_as_old_as_its_present_attributes() {
    for path_id in [0, 1, u32::MAX] {
        let mut net = Net::new("", &[(7, OPEN)]);
        let announce = |net: &mut Net, text, asns: &[u32]| {
            net.say(1, |batch| {
                batch.announce(path(asns).view(), address(1).into(), [Nlri { prefix: prefix(text), path_id }])
            });
            net.run();
        };
        let age = |net: &Net, text| net.details(text)[0].age_seconds.unwrap();
        net.wait(100);
        announce(&mut net, P, &[7]);
        net.wait(50);
        announce(&mut net, P, &[7]);
        announce(&mut net, "192.0.2.0/24", &[7]);
        net.rib.prefer(address(1).to_string(), Some(5));
        net.wait(7);
        assert_eq!((age(&net, P), age(&net, "192.0.2.0/24")), (57, 7));
        announce(&mut net, P, &[7, 8]);
        net.wait(2);
        assert_eq!(age(&net, P), 2);
    }
}
