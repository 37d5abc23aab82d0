//! The released form of [`NetInterface`].

use std::sync::OnceLock;

use peregrine_common::config::ReversePath;
use peregrine_common::host::{Address, Host};

use crate::fib::{Fib, Generation, InterfaceKind, NetInterface, OutOfMemory};
use crate::packet::Mac;

/// A port, or an 802.1Q sub-interface of one. [`NetInterface`] succeeds it, and describes its fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    pub mac: Mac,
    pub mtu: u32,
    pub up: bool,
    pub addresses: Vec<Address>,
    /// For a sub-interface: its port's index, and its VLAN id.
    pub vlan: Option<(u32, u16)>,
    pub routed: bool,
    pub reverse_path: ReversePath,
    /// [`NetInterface::partial_checksums`].
    pub veth: bool,
    pub generic: bool,
    pub takes_redirects: bool,
    pub takes_jumbo_redirects: bool,
    pub offloads: u64,
}

/// Builds a `$to` from the fields that both types have, and the others given.
macro_rules! convert {
    ($from:ident => $to:ident { $($others:tt)* }) => {
        $to {
            index: $from.index,
            name: $from.name.clone(),
            mac: $from.mac,
            mtu: $from.mtu,
            up: $from.up,
            addresses: $from.addresses.clone(),
            routed: $from.routed,
            reverse_path: $from.reverse_path,
            generic: $from.generic,
            takes_redirects: $from.takes_redirects,
            takes_jumbo_redirects: $from.takes_jumbo_redirects,
            offloads: $from.offloads,
            $($others)*
        }
    };
}

impl From<&NetInterface> for Interface {
    fn from(new: &NetInterface) -> Interface {
        convert!(new => Interface { vlan: new.vlan_id().map(|id| (new.port_index(), id)), veth: new.partial_checksums })
    }
}

impl From<&Interface> for NetInterface {
    fn from(old: &Interface) -> NetInterface {
        let kind = old.vlan.map_or(InterfaceKind::Port, |(port, id)| InterfaceKind::Vlan { port, id });
        convert!(old => NetInterface { kind, partial_checksums: old.veth, ..NetInterface::default() })
    }
}

impl Interface {
    /// A working port with no addresses.
    pub fn port(index: u32, name: &str, mac: Mac, mtu: u32) -> Interface {
        (&NetInterface::port(index, name, mac, mtu)).into()
    }

    /// The index of the link that its frames leave by.
    pub fn port_index(&self) -> u32 {
        self.vlan.map_or(self.index, |(port, _)| port)
    }
}

/// A generation's interfaces in the released form, which are made if [`Generation::interface`] is ever called.
#[derive(Default)]
pub struct ReleasedInterfaces(OnceLock<Vec<Option<Interface>>>);

impl Generation {
    /// [`Generation::port_id`] as a plain number.
    pub fn port(&self, ifindex: u32) -> Option<usize> {
        self.port_id(ifindex).map(|port| port.index())
    }

    /// The port or sub-interface with this number.
    pub fn interface(&self, number: usize) -> Option<&Interface> {
        let convert = || self.interfaces.iter().map(|slot| slot.as_ref().map(Interface::from)).collect();
        self.released.0.get_or_init(convert).get(number)?.as_ref()
    }
}

impl Fib {
    /// [`Fib::sync_interfaces`] for the released type.
    pub fn set_interfaces(&mut self, interfaces: &[Interface]) -> Result<(), OutOfMemory> {
        self.sync_interfaces(&interfaces.iter().map(NetInterface::from).collect::<Vec<_>>())
    }

    /// [`Fib::sync_host`] for the released type.
    pub fn follow_host(&mut self, interfaces: &[Interface], host: &Host) -> Result<(), OutOfMemory> {
        self.sync_host(&interfaces.iter().map(NetInterface::from).collect::<Vec<_>>(), &host.into())
    }
}
