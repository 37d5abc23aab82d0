//! Which of the host's links the configuration makes the dataplane's interfaces.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use peregrine_common::configuration::{Dataplane, MAX_PORTS};
use peregrine_common::linux::{Address, Bond, BondMode, Host, Link, MacvlanMode};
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

/// The links of `host` that `config` makes the dataplane's interfaces, and those that it names in vain.
pub fn select_ports(host: &Host, config: &Dataplane) -> Selection {
    let (chooser, mut selection) = (Chooser { host, config }, Selection::default());
    for link in host.links.values() {
        if let Some((Some(parent), _)) = chooser.tag_of(link) {
            selection.with_vlans.extend(host.members(parent.index).chain([parent]).map(|link| link.index));
        }
        match chooser.choose(link) {
            Some(Ok(stack)) => selection.interfaces.extend(stack.into_iter().map(|it| (it.index, it))),
            Some(Err(why)) => drop(selection.refused.insert(link.name.clone(), why)),
            None => {}
        }
    }
    selection
}

/// An interface, after all those that it needs. Or else why it cannot be used.
type Stack = Result<Vec<NetInterface>, String>;

struct Chooser<'a> {
    host: &'a Host,
    config: &'a Dataplane,
}

impl<'a> Chooser<'a> {
    /// `None` if the link is not the dataplane's.
    fn choose(&self, link: &Link) -> Option<Stack> {
        match self.tag_of(link) {
            None => match self.stack_under_macvlan(link) {
                Some(below) => self.macvlan(link, below).map(Ok),
                None => self.is_listed(link).then(|| self.port_or_bond(link)),
            },
            Some((None, _)) => self.is_listed(link).then(|| Err("its parent is not in this namespace".into())),
            // A sub-interface in a bridge or a VRF is not ours merely because its port is.
            Some((Some(parent), id)) => (self.is_listed(link) || (self.is_listed(parent) && link.master.is_none()))
                .then(|| self.vlan(link, parent, id)),
        }
    }

    fn is_listed(&self, link: &Link) -> bool {
        self.config.interfaces.contains(&link.name)
    }

    /// A sub-interface's parent, if that is in this namespace, and its VLAN id.
    fn tag_of(&self, link: &Link) -> Option<(Option<&'a Link>, u16)> {
        let settings = self.config.interface.get(&link.name);
        match settings.and_then(|settings| settings.parent.as_ref().zip(settings.vlan)) {
            Some((parent, id)) => Some((self.host.link_named(parent), id)),
            None => link.vlan.map(|(parent, id)| (self.host.links.get(&parent), id)),
        }
    }

    fn describe(&self, link: &Link, routed: bool) -> NetInterface {
        let is_lease = |own: &Address| matches!(own.address, IpAddr::V4(address) if !address.is_link_local());
        NetInterface {
            index: link.index,
            name: link.name.clone(),
            mac: link.mac.unwrap_or_default(),
            mtu: link.mtu,
            up: link.up,
            addresses: link.addresses.clone(),
            routed,
            unaddressed: routed && !link.addresses.iter().any(is_lease),
            reverse_path: self.config.interface.get(&link.name).map(|it| it.reverse_path).unwrap_or_default(),
            // Only a virtual device has a kind. What comes from one has been through no NIC that could finish it.
            partial_checksums: link.kind.is_some() && link.bond.is_none(),
            merged_packets: link.kind.as_deref() == Some("tun"),
            ..Default::default()
        }
    }

    /// `link` as an interface of this `kind`, whose frames pass through `lower`.
    fn stacked(&self, link: &Link, kind: InterfaceKind, lower: &NetInterface) -> NetInterface {
        NetInterface {
            kind,
            up: link.up && lower.up,
            mtu: link.mtu.min(lower.mtu),
            bonded: lower.bonded,
            partial_checksums: lower.partial_checksums,
            merged_packets: lower.merged_packets,
            ..self.describe(link, true)
        }
    }

    fn port_or_bond(&self, link: &Link) -> Stack {
        check(self.host, link)?;
        let own = self.describe(link, self.is_listed(link));
        let Some(bond) = link.bond else { return Ok(vec![own]) };
        let member = |member: &Link| {
            // The switch may use an LACP member before we hear that it is active. A backup gets only duplicates.
            let receives = member.active_in_bond || bond.mode != BondMode::ActiveBackup;
            NetInterface { receives_for: receives.then_some(link.index), ..self.describe(member, false) }
        };
        let bond_members: Vec<_> = self.host.active_members(link.index).map(|member| member.index).collect();
        let up = own.up && !bond_members.is_empty();
        let own = NetInterface { kind: InterfaceKind::Bond, bonded: true, bond_members, up, ..own };
        Ok(self.host.members(link.index).map(member).chain([own]).collect())
    }

    fn vlan(&self, link: &Link, parent: &Link, id: u16) -> Stack {
        let below =
            if self.tag_of(parent).is_some() { Err("it has a tag already".into()) } else { self.port_or_bond(parent) };
        let mut stack = below.map_err(|why| format!("its parent {}: {why}", parent.name))?;
        check(self.host, link)?;
        let own = stack.last().map(|lower| self.stacked(link, InterfaceKind::Vlan { port: parent.index, id }, lower));
        stack.extend(own);
        Ok(stack)
    }

    /// If `link` is a macvlan that takes one MAC from an interface of ours, that interface's stack.
    fn stack_under_macvlan(&self, link: &Link) -> Option<Vec<NetInterface>> {
        let (lower, _) = link.macvlan.filter(|&(_, mode)| mode == MacvlanMode::OwnMac && link.master.is_none())?;
        self.choose(self.host.links.get(&lower).filter(|lower| lower.macvlan.is_none())?)?.ok()
    }

    /// `None` while the macvlan must not forward: while it is down, is a VRRP backup's, or has siblings that only Linux
    /// can reach.
    fn macvlan(&self, link: &Link, mut stack: Vec<NetInterface>) -> Option<Vec<NetInterface>> {
        let usable = link.up && !self.host.has_macvlan_siblings(link);
        let lower = stack.last().filter(|lower| usable && !is_vrrp_backup(link, lower))?;
        let kind = InterfaceKind::Macvlan { lower: lower.index, port: lower.port_index(), vlan: lower.vlan_id() };
        let mut own = self.stacked(link, kind, lower);
        // A second MAC must not be a way round the checks on the first.
        if !self.config.interface.contains_key(&link.name) {
            own.reverse_path = lower.reverse_path;
        }
        stack.push(own);
        Some(stack)
    }
}

/// Whether a link has a virtual router's MAC (RFC 9568 section 7.3) and none of its addresses. FRR takes a backup's
/// link down, but keepalived leaves it up, with at most a copy of the link-local address of the interface below.
fn is_vrrp_backup(link: &Link, lower: &NetInterface) -> bool {
    let mut own = link.addresses.iter().filter(|own| lower.addresses.iter().all(|below| below.address != own.address));
    match link.mac {
        Some([0, 0, 0x5e, 0, 1, _]) => !own.any(|own| own.address.is_ipv4()),
        Some([0, 0, 0x5e, 0, 2, _]) => !own.any(|own| own.address.is_ipv6()),
        _ => false,
    }
}

fn check(host: &Host, link: &Link) -> Result<(), String> {
    if link.mac.is_none() || link.loopback {
        return Err("it is not an Ethernet interface".into());
    }
    let by_flow = |bond: Bond| {
        matches!(bond.mode, BondMode::Lacp | BondMode::ActiveBackup | BondMode::Xor | BondMode::RoundRobin)
    };
    match link.kind.as_deref() {
        Some("bond") if !link.bond.is_some_and(by_flow) => {
            return Err("it is a bond whose mode is not 802.3ad, active-backup, balance-xor or balance-rr".into());
        }
        Some("team") => return Err("it is a team device; use a bond instead".into()),
        _ => {}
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
