//! Typed views of the numbers and packed words in the FIB. Each is as cheap as the integer inside it.

use std::sync::atomic::Ordering::Relaxed;

use super::state::*;

/// Where the part of an [`Identity`] or a [`LinkWord`] that is not the MAC starts.
const ABOVE_MAC: u32 = MAC_MASK.count_ones();

/// Declares the number of a record in a table that has `$count` of them.
macro_rules! id {
    ($(#[$doc:meta])* $name:ident($bits:ty) < $count:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name($bits);

        impl $name {
            /// The id with this number, which wraps round at the table's size as it does in the XDP program.
            #[inline(always)]
            pub const fn new(number: usize) -> $name {
                $name((number % $count) as $bits)
            }

            /// The number as the FIB stores it.
            #[inline(always)]
            pub const fn get(self) -> $bits {
                self.0
            }

            /// The number as an index, which the compiler knows to be within the table.
            #[inline(always)]
            pub const fn index(self) -> usize {
                self.0 as usize % $count
            }
        }
    };
}

id! {
    /// The dataplane's number for a port. It is not the kernel's interface index.
    PortId(u8) < MAX_PORTS
}

id! {
    /// The dataplane's number for an interface of any kind. A port has the same number as its [`PortId`].
    InterfaceId(u16) < MAX_INTERFACES
}

id! {
    /// The number of a neighbour's [`Adjacency`] record.
    AdjacencyId(u16) < MAX_ADJACENCIES
}

impl From<PortId> for InterfaceId {
    #[inline(always)]
    fn from(port: PortId) -> InterfaceId {
        InterfaceId(port.0.into())
    }
}

impl InterfaceId {
    /// The port that this interface is, if it is one.
    pub fn as_port(self) -> Option<PortId> {
        (self.index() < MAX_PORTS).then(|| PortId::new(self.index()))
    }
}

impl AdjacencyId {
    /// The record that is never used.
    pub const NONE: AdjacencyId = AdjacencyId(0);
}

/// An action word: what a next-hop group does with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Action(u32);

impl Action {
    /// The destination is one of the host's own addresses.
    pub const LOCAL: Action = Action(ACTION_LOCAL);
    /// The kernel forwards the packet.
    pub const KERNEL: Action = Action(ACTION_KERNEL);
    pub const BLACKHOLE: Action = Action(ACTION_BLACKHOLE);
    pub const UNREACHABLE: Action = Action(ACTION_UNREACHABLE);
    /// Every next hop's link is down.
    pub const LINK_DOWN: Action = Action(ACTION_LINK_DOWN);
    pub const NO_ROUTE: Action = Action(ACTION_NO_ROUTE);

    #[inline(always)]
    pub const fn from_bits(bits: u32) -> Action {
        Action(bits)
    }

    #[inline(always)]
    pub const fn bits(self) -> u32 {
        self.0
    }

    /// Forwards to a gateway.
    pub const fn via(adjacency: AdjacencyId) -> Action {
        Action(ACTION_ADJACENCY | adjacency.0 as u32)
    }

    /// Forwards to the destination itself, which is a neighbour on `interface`.
    pub const fn on_link(interface: InterfaceId) -> Action {
        Action(ACTION_ON_LINK | interface.0 as u32)
    }

    /// Forwards by one member of the multipath list at `offset`.
    pub const fn multipath(offset: u32) -> Action {
        Action(ACTION_MULTIPATH | offset)
    }

    /// Forwards by the action at `offset + 1` what is no larger than the MTU at `offset`.
    pub const fn limited(offset: u32) -> Action {
        Action(ACTION_LIMITED | offset)
    }

    /// The offset of the MTU, if the action is [`Action::limited`].
    #[inline(always)]
    pub fn limit(self) -> Option<u32> {
        self.argument_if(ACTION_LIMITED)
    }

    /// The gateway, if the action is [`Action::via`] one.
    #[inline(always)]
    pub fn adjacency(self) -> Option<AdjacencyId> {
        u16::try_from(self.0).ok().map(AdjacencyId)
    }

    /// The interface, if the action is [`Action::on_link`].
    #[inline(always)]
    pub fn on_link_interface(self) -> Option<InterfaceId> {
        self.argument_if(ACTION_ON_LINK).map(|number| InterfaceId::new(number as usize))
    }

    /// The offset of the list, if the action is [`Action::multipath`].
    #[inline(always)]
    pub fn multipath_list(self) -> Option<u32> {
        self.argument_if(ACTION_MULTIPATH)
    }

    /// Whether the packet leaves by one of the dataplane's interfaces.
    #[inline(always)]
    pub const fn forwards(self) -> bool {
        self.0 < ACTION_LOCAL
    }

    /// Whether the packet goes to the kernel, for the host or to be forwarded there.
    #[inline(always)]
    pub const fn passes_to_kernel(self) -> bool {
        matches!(self, Action::LOCAL | Action::KERNEL)
    }

    #[inline(always)]
    pub const fn drops(self) -> bool {
        self.0 >= ACTION_BLACKHOLE
    }

    #[inline(always)]
    fn argument_if(self, kind: u32) -> Option<u32> {
        (self.0 & !ACTION_ARGUMENT == kind).then_some(self.0 & ACTION_ARGUMENT)
    }
}

/// An interface's MAC, first byte lowest, and above it its VLAN id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity(u64);

impl Identity {
    pub fn new(mac: u64, vlan: Option<u16>) -> Identity {
        Identity(mac & MAC_MASK | u64::from(vlan.unwrap_or(0)) << ABOVE_MAC)
    }

    #[inline(always)]
    pub const fn bits(self) -> u64 {
        self.0
    }

    #[inline(always)]
    pub const fn mac(self) -> u64 {
        self.0 & MAC_MASK
    }

    /// The tag on the interface's frames, if they have one.
    #[inline(always)]
    pub fn vlan(self) -> Option<u16> {
        Some((self.0 >> ABOVE_MAC) as u16).filter(|&id| id != 0)
    }
}

/// A neighbour's MAC, first byte lowest, and above it its interface and whether the MAC is known. It is one word, so
/// that one store changes it for every route.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkWord(u64);

impl LinkWord {
    #[inline]
    pub fn new(interface: InterfaceId, mac: Option<u64>) -> LinkWord {
        LinkWord(u64::from(interface.0) << ABOVE_MAC | mac.map_or(0, |mac| mac & MAC_MASK | LINK_RESOLVED))
    }

    #[inline(always)]
    pub const fn bits(self) -> u64 {
        self.0
    }

    #[inline(always)]
    pub const fn interface(self) -> InterfaceId {
        InterfaceId::new((self.0 >> ABOVE_MAC) as usize)
    }

    /// The neighbour's MAC, or 0 while it is not resolved.
    #[inline(always)]
    pub const fn mac(self) -> u64 {
        self.0 & MAC_MASK
    }

    #[inline(always)]
    pub const fn is_resolved(self) -> bool {
        self.0 & LINK_RESOLVED != 0
    }
}

impl Interface {
    #[inline(always)]
    pub fn load_identity(&self) -> Identity {
        Identity(self.identity.load(Relaxed))
    }

    /// The port that the interface's frames leave by.
    #[inline(always)]
    pub fn load_port(&self) -> PortId {
        PortId::new(self.port.load(Relaxed) as usize)
    }
}

impl Adjacency {
    #[inline(always)]
    pub fn load_link(&self) -> LinkWord {
        LinkWord(self.link.load(Relaxed))
    }
}
