//! The link layer on the way in: whose frame it is, and on which interface it arrived.

use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use peregrine_ebpf::layout::{INTERFACE_ROUTED, InterfaceId, MAC_MASK, PortId, State, VLAN_IDS};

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

    #[inline(always)]
    fn read(state: &State, id: InterfaceId) -> IngressInterface {
        let record = &state.interfaces[id.index()];
        let flags = record.flags.load(Relaxed);
        let mac = if flags & INTERFACE_ROUTED == 0 { NOBODY } else { record.load_identity().mac() };
        IngressInterface { id, mac, flags }
    }
}

/// A port and its sub-interfaces, for one batch.
pub struct Ingress<'a> {
    generation: &'a Generation,
    state: &'a State,
    port: IngressInterface,
    vlans: &'a [AtomicU16; VLAN_IDS],
    /// The last tag that named a sub-interface, with its type and in memory order, and that sub-interface.
    recent: (u32, IngressInterface),
}

impl<'a> Ingress<'a> {
    pub fn new(generation: &'a Generation, port: PortId) -> Ingress<'a> {
        let port = generation.receiver(port);
        let state = generation.state();
        Ingress {
            generation,
            state,
            port: IngressInterface::read(state, port.into()),
            vlans: &state.vlans[port.index()],
            recent: (0, IngressInterface::UNKNOWN),
        }
    }

    /// Calls `sorted` with the frame's type, or `None` if it is not unicast for an interface that we route.
    #[inline(always)]
    pub fn sort(&mut self, head: &[u8; MIN_BUFFER], frame: u8, mut sorted: impl FnMut(Option<u16>, Arrival)) {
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
        let tag = u32::from_le_bytes(bytes_at(head, 12));
        if tag != self.recent.0 && ethertype == TYPE_VLAN {
            let vlan = usize::from(u16_at(head, 14)) % VLAN_IDS;
            let number = self.vlans[vlan].load(Acquire);
            if vlan != 0 && number != 0 {
                self.recent = (tag, IngressInterface::read(self.state, InterfaceId::new(number.into())));
            }
        }
        if tag == self.recent.0 && to == self.recent.1.mac {
            return sorted(Some(u16_at(head, 16)), arrival(self.recent.1, ETHERNET_BYTES + TAG_BYTES));
        }
        let (on, ip_at) = self.find(head);
        sorted((to == on.mac).then_some(u16_at(head, ip_at - 2)), arrival(on, ip_at));
    }

    /// The interface that any frame arrives on, and the length of the frame's Ethernet header.
    #[inline(never)]
    fn find(&self, head: &[u8; MIN_BUFFER]) -> (IngressInterface, usize) {
        let (to, ethertype) = (u64::from_le_bytes(bytes_at(head, 0)) & MAC_MASK, u16_at(head, 12));
        let (on, ip_at) = match (ethertype, usize::from(u16_at(head, 14)) % VLAN_IDS) {
            // Id 0 carries only a priority.
            (TYPE_VLAN, 0) => (self.port, ETHERNET_BYTES + TAG_BYTES),
            (TYPE_VLAN, vlan) => match self.vlans[vlan].load(Acquire) {
                0 => (IngressInterface::UNKNOWN, ETHERNET_BYTES + TAG_BYTES),
                number => {
                    (IngressInterface::read(self.state, InterfaceId::new(number.into())), ETHERNET_BYTES + TAG_BYTES)
                }
            },
            _ => (self.port, ETHERNET_BYTES),
        };
        let macvlan = (to != on.mac && on.mac != NOBODY).then(|| self.generation.find_macvlan(on.id, to)).flatten();
        (macvlan.map_or(on, |id| IngressInterface::read(self.state, id)), ip_at)
    }
}
