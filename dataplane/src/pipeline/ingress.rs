//! The link layer on the way in: whose frame it is, and on which interface it arrived.

use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use peregrine_ebpf::layout::{INTERFACE_ROUTED, InterfaceId, MAC_MASK, PortId, VLAN_IDS};

use super::MIN_BUFFER;
use crate::fib::Generation;
use crate::packet::*;

/// How a frame came in.
#[derive(Clone, Copy, Default)]
#[repr(C, align(8))]
pub struct Arrival {
    /// The frame's place in the batch.
    pub frame: u8,
    /// The length of the frame's Ethernet header.
    pub ip_at: u8,
    pub interface: InterfaceId,
    /// The interface's `INTERFACE_` flags.
    pub flags: u32,
}

/// A MAC that no frame has.
const NOBODY: u64 = u64::MAX;

/// What sorting a frame needs to know of an interface.
#[derive(Clone, Copy)]
struct IngressInterface {
    id: InterfaceId,
    /// The MAC that frames to be routed are sent to.
    mac: u64,
    flags: u32,
}

impl IngressInterface {
    /// Stands for a VLAN that has no sub-interface.
    const UNKNOWN: IngressInterface = IngressInterface { id: InterfaceId::new(0), mac: NOBODY, flags: 0 };

    fn read(generation: &Generation, id: InterfaceId) -> IngressInterface {
        let record = generation.record(id);
        let flags = record.flags.load(Relaxed);
        let mac = if flags & INTERFACE_ROUTED == 0 { NOBODY } else { record.load_identity().mac() };
        IngressInterface { id, mac, flags }
    }
}

/// A port and its sub-interfaces, for one batch.
pub struct Ingress<'a> {
    generation: &'a Generation,
    port: IngressInterface,
    vlans: &'a [AtomicU16; VLAN_IDS],
}

impl<'a> Ingress<'a> {
    pub fn new(generation: &'a Generation, port: PortId) -> Ingress<'a> {
        let port = generation.receiver(port);
        let vlans = &generation.state().vlans[port.index()];
        Ingress { generation, port: IngressInterface::read(generation, port.into()), vlans }
    }

    /// Calls `sorted` with the frame's type, or `None` if it is not unicast for an interface that we route.
    #[inline(always)]
    pub fn sort(&self, head: &[u8; MIN_BUFFER], frame: u8, mut sorted: impl FnMut(Option<u16>, Arrival)) {
        let (to, ethertype) = (u64::from_le_bytes(bytes_at(head, 0)) & MAC_MASK, u16_at(head, 12));
        let arrival = |on: IngressInterface, ip_at: usize| Arrival {
            frame,
            ip_at: ip_at as u8,
            interface: on.id,
            flags: on.flags,
        };
        if ethertype != TYPE_VLAN && to == self.port.mac {
            return sorted(Some(ethertype), arrival(self.port, ETHERNET_BYTES));
        }
        let (mut on, ip_at) = match (ethertype, usize::from(u16_at(head, 14)) % VLAN_IDS) {
            // Id 0 carries only a priority.
            (TYPE_VLAN, 0) => (self.port, ETHERNET_BYTES + TAG_BYTES),
            (TYPE_VLAN, vlan) => match self.vlans[vlan].load(Acquire) {
                0 => (IngressInterface::UNKNOWN, ETHERNET_BYTES + TAG_BYTES),
                number => (
                    IngressInterface::read(self.generation, InterfaceId::new(number.into())),
                    ETHERNET_BYTES + TAG_BYTES,
                ),
            },
            _ => (self.port, ETHERNET_BYTES),
        };
        if to != on.mac && on.mac != NOBODY {
            on = self.macvlan(on, to);
        }
        sorted((to == on.mac).then_some(u16_at(head, ip_at - 2)), arrival(on, ip_at));
    }

    /// The macvlan on `lower` that has the MAC `to`, or else `lower`.
    #[inline(never)]
    fn macvlan(&self, lower: IngressInterface, to: u64) -> IngressInterface {
        self.generation.find_macvlan(lower.id, to).map_or(lower, |id| IngressInterface::read(self.generation, id))
    }
}
