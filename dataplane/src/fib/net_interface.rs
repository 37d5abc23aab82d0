//! An interface as the dataplane knows it.

use peregrine_common::configuration::ReversePath;
use peregrine_common::linux::Address;
use peregrine_ebpf::layout::*;

use crate::packet::{Mac, mac_bits};

/// How an interface's frames reach the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum InterfaceKind {
    /// A device that the XDP program is attached to.
    #[default]
    Port,
    /// An 802.1Q sub-interface of the port with this interface index.
    Vlan { port: u32, id: u16 },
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
    /// False on a port that only carries sub-interfaces.
    pub routed: bool,
    pub reverse_path: ReversePath,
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

    /// The interface index of the port that its frames leave by.
    pub fn port_index(&self) -> u32 {
        match self.kind {
            InterfaceKind::Port => self.index,
            InterfaceKind::Vlan { port, .. } => port,
        }
    }

    /// The tag on its frames, if they have one.
    pub fn vlan_id(&self) -> Option<u16> {
        match self.kind {
            InterfaceKind::Port => None,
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
            (self.partial_checksums, INTERFACE_VETH),
            (self.merged_packets, INTERFACE_MERGED_PACKETS),
            (self.redirect_cpus.is_some(), INTERFACE_FEW_QUEUES),
            (self.generic, INTERFACE_GENERIC),
            (self.takes_redirects, INTERFACE_TAKES_REDIRECTS),
            (self.takes_jumbo_redirects, INTERFACE_TAKES_JUMBO_REDIRECTS),
            (self.reverse_path == ReversePath::Loose, INTERFACE_LOOSE),
            (self.reverse_path == ReversePath::Strict, INTERFACE_STRICT),
        ];
        flags.into_iter().map(|(set, flag)| if set { flag } else { 0 }).sum()
    }
}
