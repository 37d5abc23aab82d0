//! Bonds and macvlans, as a packet sees them. The XDP program's `stacked.h` is this file's twin.

use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use peregrine_ebpf::Memory;
use peregrine_ebpf::layout::*;

use super::{Generation, mix};

pub fn macvlan_bucket(memory: &Memory, lower: InterfaceId, mac: u64) -> &[AtomicU16; BUCKET_WAYS] {
    &memory.extension().macvlans[mix(lower.get().into(), mac) as usize % MACVLAN_BUCKETS]
}

pub fn lower_of(memory: &Memory, interface: InterfaceId) -> InterfaceId {
    InterfaceId::new(memory.extension().interfaces[interface.index()].lower.load(Acquire) as usize)
}

/// Deals a bond's flows out to `members`. Each slot holds an old member or a new one throughout. With none, the
/// bond is down and its slots stay as they were.
pub fn set_bond_members(memory: &Memory, bond: PortId, members: &[PortId]) {
    let slots = memory.extension().bond_slots[bond.index()].iter();
    slots.zip(members.iter().cycle()).for_each(|(slot, member)| slot.store(member.get(), Relaxed));
}

impl Generation {
    /// The interface that a VLAN or a macvlan is stacked on.
    pub(crate) fn lower(&self, interface: InterfaceId) -> InterfaceId {
        lower_of(&self.memory, interface)
    }

    /// The bond that takes what a port receives, or else the port.
    #[inline]
    pub(crate) fn receiver(&self, port: PortId) -> PortId {
        let is_member = self.record(port.into()).flags.load(Acquire) & INTERFACE_BOND_MEMBER != 0;
        if is_member { PortId::new(self.lower(port.into()).index()) } else { port }
    }

    /// The macvlan on `lower` that has this MAC.
    pub(crate) fn find_macvlan(&self, lower: InterfaceId, mac: u64) -> Option<InterfaceId> {
        let listed = macvlan_bucket(&self.memory, lower, mac).iter().map(|way| way.load(Acquire));
        let mut macvlans = listed.filter(|&number| number != 0).map(|number| InterfaceId::new(number.into()));
        macvlans.find(|&id| self.record(id).load_identity().mac() == mac && self.lower(id) == lower)
    }

    /// The port that sends a flow out of an interface. `flow` gives the flow's hash, which only a bond needs.
    #[inline]
    pub(crate) fn sending_port(&self, interface: InterfaceId, flow: impl FnOnce() -> u32) -> PortId {
        let record = self.record(interface);
        if record.flags.load(Acquire) & INTERFACE_BONDED == 0 {
            return record.load_port();
        }
        // Mixed again, or the flows that ECMP gave to this bond would all have similar hashes.
        let slot = mix(1, flow().into()) as usize % BOND_SLOTS;
        PortId::new(self.memory.extension().bond_slots[record.load_port().index()][slot].load(Relaxed).into())
    }
}
