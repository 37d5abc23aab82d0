//! Which of the host's links the configuration makes ports and sub-interfaces.

use std::collections::{BTreeMap, BTreeSet};

use peregrine_common::configuration::{Dataplane, MAX_PORTS};
use peregrine_common::linux::{Host, Link};
use peregrine_ebpf::layout::MAX_MTU;

use crate::fib::{InterfaceKind, NetInterface};

const _: () = assert!(MAX_PORTS == peregrine_ebpf::layout::MAX_PORTS);

/// The interfaces that a configuration chooses.
#[derive(Default)]
#[non_exhaustive]
pub struct Selection {
    /// By index, with what the host and the configuration know of them.
    pub interfaces: BTreeMap<u32, NetInterface>,
    /// Why a link that is configured and exists cannot be used, by name.
    pub refused: BTreeMap<String, String>,
    /// The indexes of the links that have a VLAN on them, whether or not it is chosen.
    pub with_vlans: BTreeSet<u32>,
}

/// The links of `host` that `config` makes ports and sub-interfaces, and those that it names in vain.
pub fn select_ports(host: &Host, config: &Dataplane) -> Selection {
    let tag_of = |link: &Link| {
        let settings = config.interface.get(&link.name);
        match settings.and_then(|settings| settings.parent.as_ref().zip(settings.vlan)) {
            Some((parent, id)) => Some((host.link_named(parent), id)),
            None => link.vlan.map(|(parent, id)| (host.links.get(&parent), id)),
        }
    };
    let listed = |link: &Link| config.interfaces.contains(&link.name);
    let describe = |link: &Link, routed: bool| NetInterface {
        index: link.index,
        name: link.name.clone(),
        mac: link.mac.unwrap_or_default(),
        mtu: link.mtu,
        up: link.up,
        addresses: link.addresses.clone(),
        routed,
        reverse_path: config.interface.get(&link.name).map(|settings| settings.reverse_path).unwrap_or_default(),
        // Only a virtual device has a kind. What comes from one has been through no NIC that could finish it.
        partial_checksums: link.kind.is_some(),
        merged_packets: link.kind.as_deref() == Some("tun"),
        ..Default::default()
    };

    let mut selection = Selection::default();
    for link in host.links.values() {
        selection.with_vlans.extend(tag_of(link).and_then(|(parent, _)| parent).map(|parent| parent.index));
        let chosen = match tag_of(link) {
            None if listed(link) => check(host, link).map(|()| vec![describe(link, true)]),
            Some((None, _)) if listed(link) => Err("its parent is not in this namespace".into()),
            // A sub-interface in a bridge or a VRF is not ours merely because its port is.
            Some((Some(parent), id)) if listed(link) || (listed(parent) && link.master.is_none()) => {
                let port = describe(parent, listed(parent));
                let (up, mtu) = (link.up && port.up, link.mtu.min(port.mtu));
                let sub_interface = NetInterface {
                    kind: InterfaceKind::Vlan { port: port.index, id },
                    up,
                    mtu,
                    partial_checksums: port.partial_checksums,
                    merged_packets: port.merged_packets,
                    ..describe(link, true)
                };
                let usable =
                    if tag_of(parent).is_some() { Err("it has a tag already".into()) } else { check(host, parent) };
                usable
                    .map_err(|why| format!("its parent {}: {why}", parent.name))
                    .and(check(host, link))
                    .map(|()| vec![port, sub_interface])
            }
            _ => continue,
        };
        match chosen {
            Ok(interfaces) => {
                selection.interfaces.extend(interfaces.into_iter().map(|interface| (interface.index, interface)))
            }
            Err(why) => drop(selection.refused.insert(link.name.clone(), why)),
        }
    }
    selection
}

fn check(host: &Host, link: &Link) -> Result<(), String> {
    if link.mac.is_none() || link.loopback {
        return Err("it is not an Ethernet interface".into());
    }
    if let Some(kind @ ("bond" | "team")) = link.kind.as_deref() {
        return Err(format!(
            "it is a {kind}, to which AF_XDP cannot bind; route over its members as separate links, with ECMP"
        ));
    }
    if let Some(master) = link.master.and_then(|master| host.links.get(&master)) {
        return Err(format!("it is a member of the {} {}", master.kind.as_deref().unwrap_or("device"), master.name));
    }
    if link.mtu > MAX_MTU {
        return Err(format!("its MTU of {} is above the limit of {MAX_MTU}", link.mtu));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host() -> Host {
        let link = |index, name: &str, kind: &str, vlan, master, mtu| {
            let mut link = Link::default();
            (link.index, link.name, link.kind) = (index, name.to_owned(), Some(kind.to_owned()));
            (link.vlan, link.master, link.mtu, link.mac, link.up) = (vlan, master, mtu, Some([2; 6]), true);
            link
        };
        let links = [
            link(2, "eth1", "veth", None, None, 1500),
            link(3, "eth1.10", "vlan", Some((2, 10)), None, 1500),
            link(4, "eth1.20", "vlan", Some((2, 20)), None, 1500),
            link(5, "bond0", "bond", None, None, 1500),
            link(6, "eth2", "veth", None, Some(5), 1500),
            link(7, "eth3", "veth", None, None, 65_535),
            link(8, "eth1.10.5", "vlan", Some((3, 5)), None, 1500),
            link(9, "bond0.7", "vlan", Some((5, 7)), None, 1500),
        ];
        Host::with_links(links)
    }

    fn selected(names: &[&str]) -> Selection {
        let mut config = Dataplane::default();
        config.interfaces = names.iter().map(|&name| name.into()).collect();
        select_ports(&host(), &config)
    }

    #[test]
    fn a_port_brings_its_sub_interfaces_and_a_sub_interface_only_borrows_its_port() {
        let vlan = |id| InterfaceKind::Vlan { port: 2, id };
        let routed =
            |names| selected(names).interfaces.values().map(|it| (it.index, it.routed, it.kind)).collect::<Vec<_>>();
        assert_eq!(routed(&["eth1"]), [(2, true, InterfaceKind::Port), (3, true, vlan(10)), (4, true, vlan(20))]);
        assert_eq!(routed(&["eth1.20"]), [(2, false, InterfaceKind::Port), (4, true, vlan(20))]);
    }

    #[test]
    fn a_link_that_cannot_be_a_port_is_refused_with_its_cause() {
        let causes = [
            ("bond0", "it is a bond"),
            ("bond0.7", "its parent bond0: it is a bond"),
            ("eth2", "member of the bond bond0"),
            ("eth3", "MTU of 65535"),
            ("eth1.10.5", "has a tag already"),
        ];
        for (name, cause) in causes {
            let selection = selected(&[name]);
            assert!(
                selection.interfaces.is_empty() && selection.refused[name].contains(cause),
                "{:?}",
                selection.refused
            );
        }
    }
}
