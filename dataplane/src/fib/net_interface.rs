//! An interface as the dataplane knows it.

use peregrine_common::configuration::ReversePath;
use peregrine_common::linux::Address;
use peregrine_ebpf::layout::*;

use crate::flowspec::Duty;
use crate::packet::{Mac, mac_bits};

/// How an interface's frames reach the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum InterfaceKind {
    /// A device that the XDP program is attached to.
    #[default]
    Port,
    /// A bond, which sends and receives by the ports that are its members.
    Bond,
    /// An 802.1Q sub-interface of the port or bond with this interface index.
    Vlan { port: u32, id: u16 },
    /// A further MAC on the interface `lower`, which is the port or bond `port`, or else its VLAN `vlan`.
    Macvlan { lower: u32, port: u32, vlan: Option<u16> },
}

/// An interface of any kind.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NetInterface {
    /// The kernel's interface index.
    pub index: u32,
    pub name: String,
    pub kind: InterfaceKind,
    pub mac: Mac,
    pub mtu: u32,
    pub up: bool,
    pub addresses: Vec<Address>,
    /// False on a port that only carries sub-interfaces, or is a bond's member.
    pub routed: bool,
    pub reverse_path: ReversePath,
    /// An IPsec policy or an `ip rule` selects some of the transit that it receives.
    pub kernel_rules: bool,
    /// The `INTERFACE_` flags that filters need.
    pub filter_flags: u32,
    pub(crate) flowspec: Duty,
    /// It has no IPv4 address, so a DHCP client may be waiting for an offer on it.
    pub unaddressed: bool,
    /// It is a bond, or is stacked on one.
    pub bonded: bool,
    /// On a bond: the indexes of the members that it sends by.
    pub bond_members: Vec<u32>,
    /// On a bond's member: the bond's index, while the bond takes what this port receives.
    pub receives_for: Option<u32>,
    /// Senders may leave TCP and UDP checksums unfinished.
    pub partial_checksums: bool,
    /// TCP segments may arrive merged into packets larger than the MTU.
    pub merged_packets: bool,
    /// The XDP program runs in generic mode.
    pub generic: bool,
    /// The XDP program can send frames of one buffer out of it.
    pub takes_redirects: bool,
    /// The XDP program can send frames of several buffers out of it.
    pub takes_jumbo_redirects: bool,
    /// If only the first so many CPUs can redirect to it, how many.
    pub redirect_cpus: Option<u32>,
    /// On a port: one in how many of the packets that it receives is sampled, or 0.
    pub sample_one_in: u32,
    /// A bit for each offload that was turned off. It is kept here so that it survives a restart.
    pub offloads: u64,
}

impl NetInterface {
    /// A working port with no addresses.
    pub fn port(index: u32, name: &str, mac: Mac, mtu: u32) -> NetInterface {
        NetInterface {
            index,
            name: name.to_owned(),
            mac,
            mtu,
            up: true,
            routed: true,
            takes_redirects: true,
            takes_jumbo_redirects: true,
            ..Default::default()
        }
    }

    pub fn is_port(&self) -> bool {
        self.kind == InterfaceKind::Port
    }

    /// The interface index of the port or bond that its frames leave by.
    pub fn port_index(&self) -> u32 {
        match self.kind {
            InterfaceKind::Port | InterfaceKind::Bond => self.index,
            InterfaceKind::Vlan { port, .. } | InterfaceKind::Macvlan { port, .. } => port,
        }
    }

    /// The index of the interface that it is stacked on, if it is a VLAN or a macvlan.
    pub fn lower_index(&self) -> Option<u32> {
        match self.kind {
            InterfaceKind::Port | InterfaceKind::Bond => None,
            InterfaceKind::Vlan { port: lower, .. } | InterfaceKind::Macvlan { lower, .. } => Some(lower),
        }
    }

    /// The tag on its frames, if they have one.
    pub fn vlan_id(&self) -> Option<u16> {
        match self.kind {
            InterfaceKind::Port | InterfaceKind::Bond => None,
            InterfaceKind::Macvlan { vlan, .. } => vlan,
            InterfaceKind::Vlan { id, .. } => Some(id),
        }
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity::new(mac_bits(self.mac), self.vlan_id())
    }

    /// Its `INTERFACE_` flags.
    pub(crate) fn flags(&self) -> u32 {
        let flags = [
            (self.routed, INTERFACE_ROUTED),
            (true, self.filter_flags),
            (self.partial_checksums, INTERFACE_VETH),
            (self.merged_packets, INTERFACE_MERGED_PACKETS),
            (self.redirect_cpus.is_some(), INTERFACE_FEW_QUEUES),
            (self.kernel_rules, INTERFACE_KERNEL_RULES),
            (self.flowspec >= Duty::Match, INTERFACE_FLOWSPEC),
            (self.flowspec == Duty::Edit, INTERFACE_FLOWSPEC_EDITS),
            (self.unaddressed, INTERFACE_UNADDRESSED),
            (self.bonded, INTERFACE_BONDED),
            (self.receives_for.is_some(), INTERFACE_BOND_MEMBER),
            (matches!(self.kind, InterfaceKind::Macvlan { .. }), INTERFACE_MACVLAN),
            (self.generic, INTERFACE_GENERIC),
            (self.sample_one_in != 0, INTERFACE_SAMPLED),
            (self.takes_redirects, INTERFACE_TAKES_REDIRECTS),
            (self.takes_jumbo_redirects, INTERFACE_TAKES_JUMBO_REDIRECTS),
            (self.reverse_path == ReversePath::Loose, INTERFACE_LOOSE),
            (self.reverse_path == ReversePath::Strict, INTERFACE_STRICT),
        ];
        flags.into_iter().map(|(set, flag)| if set { flag } else { 0 }).sum()
    }
}
