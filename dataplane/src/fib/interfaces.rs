//! The FIB's table of interfaces, and their ids, which last as long as they do.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU16};

use foldhash::HashMap;
use peregrine_ebpf::Memory;
use peregrine_ebpf::layout::*;

use super::net_interface::{InterfaceKind, NetInterface};
use super::stacked::{lower_of, macvlan_bucket, set_bond_members};
use super::store::Retired;
use crate::packet::{mac_bits, mac_from_bits};

#[derive(Default)]
pub struct Interfaces {
    pub by_id: Arc<Vec<Option<NetInterface>>>,
    /// By the kernel's interface index.
    ids: HashMap<u32, InterfaceId>,
    /// Ids that are free, but that a packet in flight may still carry.
    resting: Vec<InterfaceId>,
}

/// What [`Interfaces::update`] did.
#[derive(Default)]
pub struct Update {
    /// The indexes of interfaces that came, went, or became fit or unfit to carry traffic.
    pub affected: Vec<u32>,
    pub removed: Vec<InterfaceId>,
}

fn port_slot(state: &State, ifindex: u32) -> &AtomicU8 {
    &state.ports[ifindex as usize % IFINDEX_SLOTS]
}

fn vlan_slot(state: &State, port: PortId, vlan: u16) -> &AtomicU16 {
    &state.vlans[port.index()][usize::from(vlan) % VLAN_IDS]
}

impl Interfaces {
    /// Reads back as much as keeps the ids the same, and the first update fills in the rest. `None` if an interface
    /// is of an unknown kind.
    pub fn adopt(memory: &Memory) -> Option<Interfaces> {
        let (records, extensions) = (&memory.state().interfaces, &memory.extension().interfaces);
        let (mut by_id, mut ids) = (Vec::new(), HashMap::default());
        for (number, (record, extension)) in records.iter().zip(extensions).enumerate() {
            let (index, identity) = (record.ifindex.load(Relaxed), record.load_identity());
            if index == 0 {
                continue;
            }
            let lower = records.get(extension.lower.load(Relaxed) as usize)?.ifindex.load(Relaxed);
            let kind = match extension.kind.load(Relaxed) {
                KIND_PORT => InterfaceKind::Port,
                KIND_VLAN => InterfaceKind::Vlan { port: lower, id: identity.vlan().unwrap_or(0) },
                KIND_BOND => InterfaceKind::Bond,
                KIND_MACVLAN => {
                    let port = records[record.load_port().index()].ifindex.load(Relaxed);
                    InterfaceKind::Macvlan { lower, port, vlan: identity.vlan() }
                }
                _ => return None,
            };
            let (mac, offloads) = (mac_from_bits(identity.mac()), record.offloads.load(Relaxed));
            by_id.resize(number, None);
            by_id.push(Some(NetInterface { index, kind, mac, offloads, ..Default::default() }));
            ids.insert(index, InterfaceId::new(number));
        }
        Some(Interfaces { by_id: Arc::new(by_id), ids, resting: Vec::new() })
    }

    pub fn get(&self, id: InterfaceId) -> Option<&NetInterface> {
        self.by_id.get(id.index())?.as_ref()
    }

    pub fn find(&self, ifindex: u32) -> Option<(InterfaceId, &NetInterface)> {
        let id = *self.ids.get(&ifindex)?;
        Some((id, self.get(id)?))
    }

    /// Makes the table hold `wanted`, but for any that finds no id or no port.
    pub fn update(&mut self, memory: &Memory, wanted: &[NetInterface], retiring: &mut Vec<Retired>) -> Update {
        let mut update = Update::default();
        let by_index: HashMap<u32, &NetInterface> =
            wanted.iter().map(|interface| (interface.index, interface)).collect();
        let mut table = self.by_id.to_vec();
        // Sub-interfaces and macvlans go before their ports.
        for (number, slot) in table.iter_mut().enumerate().rev() {
            let stays = |old: &NetInterface| {
                // A macvlan is found by its MAC, so one with a new MAC is a new interface.
                let same_slot =
                    |new: &NetInterface| new.mac == old.mac || !matches!(old.kind, InterfaceKind::Macvlan { .. });
                by_index.get(&old.index).is_some_and(|new| new.kind == old.kind && same_slot(new))
                    && [old.port_index()]
                        .into_iter()
                        .chain(old.lower_index())
                        .all(|below| by_index.contains_key(&below))
            };
            let Some(old) = slot.take_if(|old| !stays(old)) else { continue };
            let id = InterfaceId::new(number);
            erase(memory, id, &old);
            self.ids.remove(&old.index);
            self.resting.push(id);
            retiring.push(Retired::Interface(id));
            update.affected.push(old.index);
            update.removed.push(id);
        }

        // Each is written after those that its records name. A member names its bond and is named by it, so it
        // comes both before and after.
        let mut ordered: Vec<_> = wanted.iter().collect();
        ordered.sort_by_key(|interface| match interface.kind {
            InterfaceKind::Port => 0,
            InterfaceKind::Bond => 1,
            InterfaceKind::Vlan { .. } => 2,
            InterfaceKind::Macvlan { .. } => 3,
        });
        for new in ordered.into_iter().chain(wanted.iter().filter(|interface| interface.receives_for.is_some())) {
            let Some(id) = self.ids.get(&new.index).copied().or_else(|| self.vacancy(memory, &table, new)) else {
                continue;
            };
            self.ids.insert(new.index, id);
            self.write(memory, id, new);
            table.resize(table.len().max(id.index() + 1), None);
            let old = table[id.index()].replace(new.clone());
            if old.is_none_or(|old| (old.up, old.routed) != (new.up, new.routed)) {
                update.affected.push(new.index);
            }
        }
        self.by_id = Arc::new(table);
        update
    }

    /// A free id for a new interface, unless another has the slot by which its frames would find it.
    fn vacancy(&self, memory: &Memory, table: &[Option<NetInterface>], new: &NetInterface) -> Option<InterfaceId> {
        let (state, stacked) = (memory.state(), MAX_PORTS..MAX_INTERFACES);
        let (unclaimed, numbers) = match new.kind {
            InterfaceKind::Port => (port_slot(state, new.index).load(Relaxed) == 0, 0..MAX_PORTS),
            InterfaceKind::Bond => (true, 0..MAX_PORTS),
            InterfaceKind::Vlan { port, id } => {
                (vlan_slot(state, self.ids.get(&port)?.as_port()?, id).load(Relaxed) == 0, stacked)
            }
            InterfaceKind::Macvlan { lower, .. } => (
                macvlan_bucket(memory, *self.ids.get(&lower)?, mac_bits(new.mac))
                    .iter()
                    .any(|way| way.load(Relaxed) == 0),
                stacked,
            ),
        };
        let vacant = |id: &InterfaceId| table.get(id.index()).is_none_or(Option::is_none) && !self.resting.contains(id);
        numbers.map(InterfaceId::new).find(vacant).filter(|_| unclaimed)
    }

    pub fn free(&mut self, id: InterfaceId) {
        self.resting.retain(|&resting| resting != id);
    }

    /// Writes an interface's records, and then the slot by which frames find it. The interface index is set between
    /// the two, so that whatever the XDP program can reach is found again after a crash.
    fn write(&self, memory: &Memory, id: InterfaceId, interface: &NetInterface) {
        let id_of = |ifindex: u32| self.ids.get(&ifindex).copied();
        let lower = interface.lower_index().or(interface.receives_for).and_then(id_of);
        let Some(port) = id_of(interface.port_index()).and_then(InterfaceId::as_port) else { return };
        let (state, extension) = (memory.state(), &memory.extension().interfaces[id.index()]);
        let kind = match interface.kind {
            InterfaceKind::Port => KIND_PORT,
            InterfaceKind::Bond => KIND_BOND,
            InterfaceKind::Vlan { .. } => KIND_VLAN,
            InterfaceKind::Macvlan { .. } => KIND_MACVLAN,
        };
        extension.kind.store(kind, Relaxed);
        extension.lower.store(lower.unwrap_or(id).get().into(), Relaxed);
        extension.redirect_cpus.store(interface.redirect_cpus.unwrap_or(u32::MAX), Relaxed);
        extension.sample_one_in.store(interface.sample_one_in, Relaxed);
        let members: Vec<_> = interface.bond_members.iter().filter_map(|&member| id_of(member)?.as_port()).collect();
        set_bond_members(memory, port, &members);
        let record = &state.interfaces[id.index()];
        record.identity.store(interface.identity().bits(), Relaxed);
        record.mtu.store(interface.mtu, Relaxed);
        record.port.store(port.get().into(), Relaxed);
        record.flags.store(interface.flags(), Release);
        record.offloads.store(interface.offloads, Relaxed);
        record.ifindex.store(interface.index, Release);
        match interface.kind {
            InterfaceKind::Port => port_slot(state, interface.index).store(port.get() + 1, Release),
            InterfaceKind::Bond => {}
            InterfaceKind::Vlan { id: vlan, .. } => vlan_slot(state, port, vlan).store(id.get(), Release),
            InterfaceKind::Macvlan { .. } => {
                let ways = macvlan_bucket(memory, lower.unwrap_or(id), mac_bits(interface.mac));
                let holding = |wanted: u16| ways.iter().find(move |way| way.load(Relaxed) == wanted);
                holding(id.get()).or_else(|| holding(0)).into_iter().for_each(|way| way.store(id.get(), Release));
            }
        }
    }
}

/// Undoes [`Interfaces::write`], in the opposite order.
fn erase(memory: &Memory, id: InterfaceId, interface: &NetInterface) {
    let (state, record) = (memory.state(), &memory.state().interfaces[id.index()]);
    match interface.kind {
        InterfaceKind::Port => port_slot(state, interface.index).store(0, Relaxed),
        InterfaceKind::Bond => {}
        InterfaceKind::Vlan { id: vlan, .. } => vlan_slot(state, record.load_port(), vlan).store(0, Relaxed),
        InterfaceKind::Macvlan { .. } => {
            let ways = macvlan_bucket(memory, lower_of(memory, id), mac_bits(interface.mac));
            ways.iter().filter(|way| way.load(Relaxed) == id.get()).for_each(|way| way.store(0, Relaxed));
        }
    }
    record.ifindex.store(0, Release);
}
