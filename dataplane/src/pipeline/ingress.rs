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
        let vlans = &generation.state().vlans[port.index()];
        Ingress { generation, port: IngressInterface::read(generation, port.into()), vlans }
    }

    /// Calls `sorted` with the frame's type, or `None` if it is not unicast for an interface that we route.
    #[inline(always)]
    pub fn sort(&self, head: &[u8; MIN_BUFFER], frame: u8, mut sorted: impl FnMut(Option<u16>, Arrival)) {
        let to = u64::from_le_bytes(bytes_at(head, 0)) & MAC_MASK;
        let (ethertype, IngressInterface { id: interface, mac, flags }) = (u16_at(head, 12), self.port);
        if ethertype != TYPE_VLAN {
            return sorted(
                (to == mac).then_some(ethertype),
                Arrival { frame, ip_at: ETHERNET_BYTES as u8, interface, flags },
            );
        }
        let IngressInterface { id: interface, mac, flags } = match usize::from(u16_at(head, 14)) % VLAN_IDS {
            // Id 0 carries only a priority.
            0 => self.port,
            vlan => match self.vlans[vlan].load(Acquire) {
                0 => IngressInterface::UNKNOWN,
                number => IngressInterface::read(self.generation, InterfaceId::new(number.into())),
            },
        };
        let arrival = Arrival { frame, ip_at: (ETHERNET_BYTES + TAG_BYTES) as u8, interface, flags };
        sorted((to == mac).then_some(u16_at(head, 16)), arrival);
    }
}
