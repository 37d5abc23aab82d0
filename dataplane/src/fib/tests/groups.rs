//! Groups, adjacencies and the host's own routes.

use peregrine_common::api::dataplane::Action;

use super::*;

const TARGET: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 7));

fn ports_without(down: &[u32]) -> Vec<NetInterface> {
    ports().into_iter().map(|port| NetInterface { up: !down.contains(&port.index), ..port }).collect()
}

fn with_backup() -> Fib {
    let mut fib = small_fib();
    let group = group(0, &[gateway(1, 10), gateway(2, 20)], &[gateway(3, 30)]);
    fib.apply(&[group, route(prefix("198.51.100.0/24"), 0)]).unwrap();
    fib
}

#[test]
fn a_group_follows_its_links_to_the_backup_and_back_without_a_change_to_the_trie() {
    // A restart in between shows that this needs no control plane.
    let mut fib = restarted(with_backup(), &host());
    let trie = fib.generation().trie(Family::Ipv4);
    for (down, expected) in [(&[1][..], &[20][..]), (&[1, 2], &[30]), (&[1, 2, 3], &[]), (&[], &[10, 20])] {
        fib.sync_interfaces(&ports_without(down)).unwrap();
        assert_eq!(gateways(&fib.generation(), TARGET), expected, "with {down:?} down");
        assert_eq!(fib.generation().trie(Family::Ipv4), trie);
        assert_eq!(fib.describe(&host(), TARGET).action == Action::LinkDown, expected.is_empty());
    }
}

#[test]
fn a_port_that_vanishes_counts_as_down_and_its_neighbours_go_with_it() {
    let mut fib = with_backup();
    let neighbor = gateway(1, 10).address.unwrap();
    fib.set_neighbor(1, neighbor, Some([2; 6]));
    let mut smaller = host();
    smaller.links.retain(|&index, _| index > 2);
    fib.sync_host(&ports()[2..], &(&smaller).into()).unwrap();
    assert_eq!(gateways(&fib.generation(), TARGET), [30]);
    fib.sync_host(&ports(), &(&host()).into()).unwrap();
    assert_eq!((gateways(&fib.generation(), TARGET), fib.neighbor(1, neighbor)), (vec![10, 20], None));
}

#[test]
fn backup_gateways_are_resolved_ahead_and_neighbours_survive_a_restart() {
    let mut fib = with_backup();
    assert_eq!(fib.adjacencies().filter(|&(_, gateway)| gateway).count(), 3);
    let on_link: IpAddr = "2001:db8::5".parse().unwrap();
    fib.set_neighbor(2, on_link, Some([4; 6]));
    let fib = restarted(fib, &host());
    assert_eq!(fib.neighbor(2, on_link), Some([4; 6]));
    assert!(!fib.take_used(2, on_link));
    assert!(fib.generation().find_neighbor(InterfaceId::new(1), on_link).is_some() && fib.take_used(2, on_link));
    assert_eq!(fib.generation().find_neighbor(InterfaceId::new(0), on_link), None, "it is not on that interface");
}

#[test]
fn the_hosts_own_addresses_and_networks_beat_every_learned_route() {
    let (mut fib, mut host) = (small_fib(), host());
    let address = |text: &str| text.parse::<ipnet::IpNet>().unwrap().into();
    host.links.get_mut(&1).unwrap().addresses = vec![address("10.0.1.1/24")];
    host.links.get_mut(&9).unwrap().addresses = vec![address("10.0.9.1/24")];
    fib.set_host_routes(&host).unwrap();
    let blackhole = |text| Delta::Route { prefix: prefix(text), source: Source::Static, target: Target::Blackhole };
    fib.apply(&["10.0.1.0/24", "10.0.1.1/32", "10.0.9.0/24"].map(blackhole)).unwrap();
    let actions = |fib: &Fib| {
        ["10.0.1.1", "10.0.1.2", "10.0.1.255", "10.0.9.2"].map(|it| fib.describe(&host, it.parse().unwrap()).action)
    };
    assert_eq!(actions(&fib), [Action::Local, Action::Forward, Action::Kernel, Action::Kernel]);
    fib.set_host_routes(&super::host()).unwrap();
    assert_eq!(actions(&fib), [Action::Blackhole; 4]);
}

#[test]
fn the_kernel_filter_rules_an_address_out_only_while_no_route_can_pass_it_to_the_kernel() {
    let mut fib = with_backup();
    let own = Ipv4Addr::new(10, 0, 1, 1).into();
    let mut host = host();
    host.links.get_mut(&1).unwrap().addresses = vec![ipnet::IpNet::new_assert(own, 8).into()];
    fib.set_host_routes(&host).unwrap();
    let marked = |fib: &Fib| [own, [10, 9, 0, 1].into(), TARGET].map(|it| may_be_the_kernels(&fib.generation(), it));
    assert_eq!(marked(&fib), [true, false, false]);
    fib.apply(&[group(0, &[gateway(9, 1)], &[])]).unwrap();
    assert_eq!(marked(&fib), [true; 3], "a learned route leaves by the management link");
    fib.apply(&[group(0, &[gateway(2, 1)], &[])]).unwrap();
    fib.sync_host(&ports()[1..], &(&host).into()).unwrap();
    assert_eq!(marked(&fib), [true, true, false], "the link of 10.0.0.0/8 is no longer a port");
}
