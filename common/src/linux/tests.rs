//! The view against a real kernel, in a namespace of each test's own.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch::Receiver;

use super::*;
use crate::Family;
use crate::testing::{enter_new_namespace, ip};

struct Watched(Receiver<Arc<Host>>);

impl Watched {
    /// Two veth pairs, with addresses on `e1` and `e2`.
    fn start(more: &str) -> Watched {
        enter_new_namespace();
        for (name, network) in [("e1", 1), ("e2", 2)] {
            ip(&format!(
                "link add {name} type veth peer name {name}-far\n link set {name} up\n link set {name}-far up\n\
                 address add 10.0.{network}.1/24 dev {name}\n address add fd00:{network}::1/64 dev {name} nodad"
            ));
        }
        ip(more);
        Watched(watch().unwrap())
    }

    async fn after(&mut self, commands: &str, condition: impl Fn(&Host) -> bool) {
        ip(commands);
        let reached =
            tokio::time::timeout(Duration::from_secs(60), self.0.wait_for(|host| condition(host))).await.is_ok();
        assert!(reached, "after `{commands:.200}`: {:#?}", *self.0.borrow());
    }

    async fn route_after(&mut self, commands: &str, prefix: &str, expected: &str) {
        self.after(commands, |host| route(host, prefix) == expected).await;
    }
}

fn route(host: &Host, prefix: &str) -> String {
    let describe = |gateway: &Gateway| {
        let address = gateway.address.map_or("direct".into(), |address| address.to_string());
        format!("{address} {} x{}", host.links.get(&gateway.interface).map_or("?", |link| &link.name), gateway.weight)
    };
    match host.route(&prefix.parse().unwrap()).map(|route| &route.target) {
        Some(Target::Forward(gateways)) => gateways.iter().map(describe).collect::<Vec<_>>().join(", "),
        Some(other) => format!("{other:?}"),
        None => "none".into(),
    }
}

/// How many of the main table's routes were not made for an address.
fn added_routes(host: &Host) -> usize {
    host.main_routes().filter(|(_, route)| !route.is_connected()).count()
}

fn sysctl(name: &str, value: u8) {
    std::fs::write(format!("/proc/sys/net/{name}"), value.to_string()).unwrap();
}

#[tokio::test]
async fn links_addresses_and_static_neighbours_are_followed() {
    let mut host = Watched::start("");
    let a = |host: &Host| host.link_named("e1").cloned().unwrap_or_default();
    assert_eq!(a(&host.0.borrow()).kind.as_deref(), Some("veth"));
    assert!(host.0.borrow().is_local("10.0.1.1".parse().unwrap()));
    host.after("link set e1 mtu 9000 address 02:00:00:00:00:07", |host| {
        (a(host).mtu, a(host).mac, a(host).up) == (9000, Some([2, 0, 0, 0, 0, 7]), true)
    })
    .await;
    let peer = Address { address: "10.9.0.1".parse().unwrap(), network: "10.9.0.2/32".parse().unwrap() };
    host.after("address add 10.9.0.1 peer 10.9.0.2 dev e1", |host| a(host).addresses.contains(&peer)).await;
    host.after("address del 10.9.0.1 peer 10.9.0.2 dev e1", |host| !host.is_local(peer.address)).await;
    host.after("neigh add 10.0.1.9 lladdr 02:00:00:00:00:09 dev e1", |host| host.static_neighbors.len() == 1).await;
    host.after("neigh change 10.0.1.9 lladdr 02:00:00:00:00:09 dev e1 nud stale", |h| h.static_neighbors.is_empty())
        .await;
    host.after("neigh add 10.0.1.8 lladdr 02:00:00:00:00:08 dev e1 nud noarp", |h| h.static_neighbors.len() == 1).await;
    host.after("link set e1-far down", |host| !a(host).up && host.is_local("10.0.1.1".parse().unwrap())).await;
    host.after("link del e1", |host| host.link_named("e1").is_none()).await;
}

#[tokio::test]
async fn every_kind_of_route_in_the_main_table_is_read_and_no_other() {
    let mut host = Watched::start("route add 10.5.0.0/16 via 10.0.1.2 table 1000");
    for (command, expected) in [
        ("10.1.0.0/16 via 10.0.1.2 metric 20", "10.0.1.2 e1 x1"),
        ("10.1.0.0/16 dev e2 metric 10", "direct e2 x1"),
        ("10.2.0.0/16 nexthop via 10.0.1.2 weight 3 nexthop via 10.0.2.2", "10.0.1.2 e1 x3, 10.0.2.2 e2 x1"),
        ("10.3.0.0/16 via inet6 fe80::2 dev e1", "fe80::2 e1 x1"),
        ("fd01::/32 nexthop via fd00:1::2 nexthop via fd00:2::2", "fd00:1::2 e1 x1, fd00:2::2 e2 x1"),
        ("blackhole 0.0.0.0/0", "Blackhole"),
        ("unreachable fd02::/32", "Unreachable"),
        ("prohibit 10.6.0.0/16", "Prohibit"),
        ("throw 10.7.0.0/16", "Kernel"),
        ("10.8.0.0/16 encap ip id 1 dst 10.0.1.2 dev e1", "Kernel"),
        ("10.9.0.0/16 via 10.99.0.1 dev e2 onlink", "10.99.0.1 e2 x1"),
        ("local 10.10.0.0/16 dev lo table main", "Local"),
        ("fd03::/32 via fd00:1::2 pref low", "fd00:1::2 e1 x1"),
    ] {
        let prefix = command.split(' ').find(|word| word.contains('/')).unwrap();
        host.route_after(&format!("route add {command}"), prefix, expected).await;
    }
    assert_eq!(added_routes(&host.0.borrow()), 12);
    host.after("", |host| snapshot().unwrap().routes == host.routes).await;
}

#[tokio::test]
async fn routes_that_linux_drops_without_a_word_go_too() {
    let mut host = Watched::start("route add 10.1.0.0/16 via 10.0.1.2\nroute add 10.1.0.0/16 via 10.0.2.2 metric 9");
    host.route_after("link set e1-far down", "10.1.0.0/16", "10.0.2.2 e2 x1").await;
    host.route_after("link set e1-far up", "10.1.0.0/16", "10.0.1.2 e1 x1").await;
    host.route_after("link set e1 down\nlink set e1 up", "10.1.0.0/16", "10.0.2.2 e2 x1").await;
    host.route_after("address del 10.0.2.1/24 dev e2", "10.1.0.0/16", "none").await;
    host.route_after(
        "nexthop add id 1 via 10.0.1.7 dev e1\nroute add 10.1.0.0/16 nhid 1",
        "10.1.0.0/16",
        "10.0.1.7 e1 x1",
    )
    .await;
    host.route_after("nexthop del id 1", "10.1.0.0/16", "none").await;
}

fn many_routes(protocol: u8) -> String {
    (0..12_000).map(|n| format!("route add 240.{}.{}.0/24 via 10.0.1.2 proto {protocol}\n", n / 256, n % 256)).collect()
}

#[tokio::test]
async fn our_own_routes_are_not_seen_and_hide_no_others() {
    let mut host = Watched::start(&many_routes(ROUTE_PROTOCOL));
    host.route_after("route add 10.1.0.0/16 via 10.0.1.2 proto ospf", "10.1.0.0/16", "10.0.1.2 e1 x1").await;
    host.after("route add 10.2.0.0/16 via 10.0.1.2 proto static", |host| added_routes(host) == 2).await;
}

#[tokio::test]
async fn an_overrun_loses_nothing() {
    let mut host = Watched::start("");
    let other = host.0.clone();
    // While this is held the watcher cannot publish, so it stops reading and its socket overflows.
    let stall = other.borrow();
    ip(&format!("link set e1 mtu 1400\n{}link set e1 mtu 1300\naddress del 10.0.2.1/24 dev e2", many_routes(188)));
    drop(stall);
    host.after("", |host| {
        added_routes(host) == 12_000
            && host.link_named("e1").unwrap().mtu == 1300
            && !host.is_local("10.0.2.1".parse().unwrap())
    })
    .await;
}

#[tokio::test]
async fn a_network_is_connected_only_where_linux_routes_it_to_the_link() {
    let mut host = Watched::start("address add 10.3.0.1/24 dev e1 noprefixroute");
    assert!(host.0.borrow().link_towards([10, 3, 0, 2].into()).is_none());
    // This is what NetworkManager does.
    host.after("route add 10.3.0.0/24 dev e1 proto kernel metric 100", |host| {
        host.link_towards([10, 3, 0, 2].into()).is_some_and(|link| link.name == "e1")
    })
    .await;
    let twice = "address add 10.4.0.1/24 dev e1 metric 200\naddress add 10.4.0.2/24 dev e2 metric 100";
    host.route_after(twice, "10.4.0.0/24", "direct e2 x1").await;
    host.route_after("link set e2-far down", "10.4.0.0/24", "direct e1 x1").await;
    host.route_after("route del 10.0.1.0/24", "10.0.1.0/24", "none").await;
}

#[tokio::test]
async fn next_hop_objects_are_followed_without_the_compatibility_mode() {
    let mut host = Watched::start("nexthop add id 1 via 10.0.1.7 dev e1\nnexthop add id 2 via 10.0.2.7 dev e2");
    sysctl("ipv4/nexthop_compat_mode", 0);
    for (commands, expected) in [
        ("nexthop add id 3 group 1,3/2\nroute add 10.1.0.0/16 nhid 3", "10.0.1.7 e1 x3, 10.0.2.7 e2 x1"),
        ("nexthop replace id 2 via fe80::7 dev e2", "10.0.1.7 e1 x3, fe80::7 e2 x1"),
        ("link set e1-far down", "fe80::7 e2 x1"),
        ("nexthop replace id 2 blackhole", "Blackhole"),
    ] {
        host.route_after(commands, "10.1.0.0/16", expected).await;
    }
}

#[tokio::test]
async fn a_route_has_the_mtu_that_linux_forwards_by_and_ends_when_it_expires() {
    let mut host = Watched::start(
        "route add 10.1.0.0/16 via 10.0.1.2 mtu 1300\nroute add fd01::/32 via fd00:1::2 mtu 1300\n\
         route add fd02::/32 via fd00:1::2 mtu lock 1300\nroute add fd03::/32 via fd00:1::2 expires 2",
    );
    let mtu = |prefix: &str| host.0.borrow().route(&prefix.parse().unwrap()).unwrap().mtu;
    assert_eq!(["10.1.0.0/16", "fd01::/32", "fd02::/32"].map(mtu), [Some(1300); 3]);
    host.route_after("", "fd03::/32", "none").await;
}

#[tokio::test]
async fn local_anycast_and_selective_routes_are_kept_apart() {
    let mut host = Watched::start("route add local 10.1.0.0/16 dev lo\nroute add 10.2.0.0/16 tos 0x10 via 10.0.1.2");
    let local = |host: &Host, prefix: &str| host.routes.local.get(&prefix.parse().unwrap()).map(|it| it.target.clone());
    assert_eq!(local(&host.0.borrow(), "10.1.0.0/16"), Some(Target::Local));
    assert_eq!(local(&host.0.borrow(), "10.0.1.255/32"), Some(Target::Broadcast));
    sysctl("ipv6/conf/all/forwarding", 1);
    host.after("", |host| local(host, "fd00:1::/128") == Some(Target::Local)).await;
    host.after("route add fd01::/32 from fd09::/32 via fd00:1::2", |host| host.routes.selective.len() == 2).await;
    assert_eq!(added_routes(&host.0.borrow()), 0);
}

#[tokio::test]
async fn rules_and_the_tables_that_they_name_are_followed() {
    let mut host =
        Watched::start("route add 10.1.0.0/16 via 10.0.1.2 table 100\nroute add throw 10.2.0.0/16 table 100");
    assert!(host.0.borrow().routes.rules.iter().all(Rule::is_standard));
    let size = |host: &Host, table| host.routes.other_tables.get(&table).map_or(0, |prefixes| prefixes.len());
    let command = "rule add pref 9 not from 10.9.0.0/16 iif e1 fwmark 2/6 ipproto tcp dport 80-90 lookup 100";
    host.after(command, |host| size(host, 100) == 1).await;
    let rule = host.0.borrow().routes.rules[1].clone();
    assert_eq!((rule.priority, rule.inverted, rule.source), (9, true, "10.9.0.0/16".parse().unwrap()));
    assert_eq!((rule.input.as_deref(), rule.mark, rule.protocol), (Some("e1"), Some((2, 6)), Some(6)));
    assert_eq!((rule.destination_ports, rule.has_other_conditions), (Some(80..=90), false));
    host.after("route add 10.3.0.0/16 via 10.0.1.2 table 100", |host| size(host, 100) == 2).await;
    assert!(!host.0.borrow().consults(100, Family::Ipv4));
    host.after("rule add pref 40000 lookup 1000", |host| host.consults(1000, Family::Ipv4)).await;
    host.after("route add 10.3.0.0/16 via 10.0.1.2 table 1000", |host| size(host, 1000) == 1).await;
    host.after("rule del pref 9", |host| size(host, 100) == 0).await;
}

#[tokio::test]
async fn ipsec_policies_are_followed() {
    let mut host = Watched::start("xfrm policy add src fd01::/32 dst fd02::/48 dir fwd priority 9 action block");
    let protect = "xfrm policy add src 10.1.0.0/16 dst 10.2.0.0/24 proto udp dport 53 dir out priority 5 \
                   tmpl src 10.0.1.1 dst 10.0.1.2 proto esp mode tunnel";
    host.after(protect, |host| host.ipsec.policies.len() == 2).await;
    let [first, second] = &host.0.borrow().ipsec.policies.clone()[..] else { panic!() };
    let describe = |it: &IpsecPolicy| format!("{} {} {:?} {:?}", it.source, it.destination, it.direction, it.action);
    assert_eq!(describe(first), "10.1.0.0/16 10.2.0.0/24 Out Protect");
    assert_eq!((first.protocol, first.source_port, first.destination_port), (Some(17), None, Some((53, 0xffff))));
    assert_eq!(describe(second), "fd01::/32 fd02::/48 Forward Discard");
    host.after("xfrm policy setdefault fwd block", |host| host.ipsec.blocked_by_default == [Direction::Forward]).await;
    host.after("xfrm policy flush", |host| host.ipsec.policies.is_empty()).await;
}

#[tokio::test]
async fn macvlans_bridges_and_ip_settings_are_followed() {
    let mut host = Watched::start("link add br0 type bridge\nlink set e2 master br0");
    let [e1, e2, bridge] = ["e1", "e2", "br0"].map(|name| host.0.borrow().link_named(name).unwrap().index);
    assert_eq!(host.0.borrow().members(bridge).map(|link| link.index).collect::<Vec<_>>(), [e2]);
    let virtual_mac = |host: &Host| host.link_named("vrrp").map(|link| (link.macvlan, link.up));
    let on_e1 = Some((e1, MacvlanMode::OwnMac));
    host.after("link add vrrp up link e1 type macvlan mode bridge", |h| virtual_mac(h) == Some((on_e1, true))).await;
    host.after("link set vrrp protodown on", |host| virtual_mac(host) == Some((on_e1, false))).await;

    for (setting, value) in [("ipv4/ip_forward", 0), ("ipv4/conf/e1/forwarding", 1), ("ipv4/conf/all/rp_filter", 2)] {
        sysctl(setting, value);
    }
    host.after("", |host| host.settings.forwards(Family::Ipv4, e1) && host.settings.rp_filter(e2) == 2).await;
    assert!(!host.0.borrow().settings.forwards(Family::Ipv4, e2) && !host.0.borrow().settings.is_ipv6_router(e1));
    sysctl("ipv6/conf/all/forwarding", 1);
    host.after("", |host| host.settings.forwards(Family::Ipv6, e2) && host.settings.is_ipv6_router(e1)).await;
}
