//! The FIB's ports and sub-interfaces, and their numbers, which last as long as they do.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU16};

use foldhash::HashMap;
use peregrine_common::configuration::ReversePath;
use peregrine_common::host::Address;
use peregrine_ebpf::layout::*;

use super::store::Retired;
use crate::packet::{Mac, mac_bits, mac_from_bits};

/// A port, or an 802.1Q sub-interface of one.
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
    /// False on a port that only carries sub-interfaces.
    pub routed: bool,
    pub reverse_path: ReversePath,
    /// Senders may leave TCP and UDP checksums unfinished.
    pub veth: bool,
    /// The XDP program runs in generic mode.
    pub generic: bool,
    pub takes_redirects: bool,
    pub takes_jumbo_redirects: bool,
    /// A bit for each offload that was turned off. It is kept here so that it survives a restart.
    pub offloads: u64,
}

impl Interface {
    /// A working port with no addresses.
    pub fn port(index: u32, name: &str, mac: Mac, mtu: u32) -> Interface {
        let name = name.to_owned();
        let (takes_redirects, takes_jumbo_redirects) = (true, true);
        Interface {
            index,
            name,
            mac,
            mtu,
            up: true,
            routed: true,
            takes_redirects,
            takes_jumbo_redirects,
            ..Default::default()
        }
    }

    /// The index of the link that its frames leave by.
    pub fn port_index(&self) -> u32 {
        self.vlan.map_or(self.index, |(port, _)| port)
    }

    /// In the form of [`peregrine_ebpf::layout::Interface::identity`].
    pub(crate) fn identity(&self) -> u64 {
        mac_bits(self.mac) | u64::from(self.vlan.map_or(0, |(_, id)| id)) << 48
    }

    fn flags(&self) -> u32 {
        let flags = [
            (self.routed, INTERFACE_ROUTED),
            (self.veth, INTERFACE_VETH),
            (self.generic, INTERFACE_GENERIC),
            (self.takes_redirects, INTERFACE_TAKES_REDIRECTS),
            (self.takes_jumbo_redirects, INTERFACE_TAKES_JUMBO_REDIRECTS),
            (self.reverse_path == ReversePath::Loose, INTERFACE_LOOSE),
            (self.reverse_path == ReversePath::Strict, INTERFACE_STRICT),
        ];
        flags.into_iter().map(|(set, flag)| if set { flag } else { 0 }).sum()
    }
}

#[derive(Default)]
pub struct Interfaces {
    pub by_number: Arc<Vec<Option<Interface>>>,
    numbers: HashMap<u32, u16>,
    /// Numbers that are free, but that a packet in flight may still carry.
    resting: Vec<u16>,
}

/// What [`Interfaces::update`] did.
#[derive(Default)]
pub struct Update {
    /// The indexes of interfaces that came, went, or became fit or unfit to carry traffic.
    pub affected: Vec<u32>,
    pub removed: Vec<u16>,
}

fn port_slot(state: &State, ifindex: u32) -> &AtomicU8 {
    &state.ports[ifindex as usize % IFINDEX_SLOTS]
}

fn vlan_slot(state: &State, port: u16, id: u16) -> &AtomicU16 {
    &state.vlans[usize::from(port) % MAX_PORTS][usize::from(id) % VLAN_IDS]
}

impl Interfaces {
    /// Reads back as much as keeps the numbers the same. The first update fills in the rest.
    pub fn adopt(state: &State) -> Interfaces {
        let mut interfaces = Interfaces::default();
        let mut by_number = Vec::new();
        for (number, record) in state.interfaces.iter().enumerate() {
            let (index, identity) = (record.ifindex.load(Relaxed), record.identity.load(Relaxed));
            let port = state.interfaces[record.port.load(Relaxed) as usize % MAX_PORTS].ifindex.load(Relaxed);
            if index != 0 {
                let vlan = (number >= MAX_PORTS).then_some((port, (identity >> 48) as u16));
                let (mac, offloads) = (mac_from_bits(identity), record.offloads.load(Relaxed));
                by_number.resize(number, None);
                by_number.push(Some(Interface { index, vlan, mac, offloads, ..Default::default() }));
                interfaces.numbers.insert(index, number as u16);
            }
        }
        Interfaces { by_number: Arc::new(by_number), ..interfaces }
    }

    pub fn find(&self, ifindex: u32) -> Option<(u16, &Interface)> {
        let number = *self.numbers.get(&ifindex)?;
        Some((number, self.by_number[usize::from(number)].as_ref()?))
    }

    /// Makes the table hold `wanted`, but for any that finds no number or no port.
    pub fn update(&mut self, state: &State, wanted: &[Interface], retiring: &mut Vec<Retired>) -> Update {
        let mut update = Update::default();
        let by_index: HashMap<u32, &Interface> = wanted.iter().map(|interface| (interface.index, interface)).collect();
        let mut table = self.by_number.to_vec();
        // Sub-interfaces go before their ports. The index is cleared last and set first, so that whatever the
        // XDP program can reach is found again after a crash.
        for (number, slot) in table.iter_mut().enumerate().rev() {
            let stays = |old: &Interface| {
                by_index.get(&old.index).is_some_and(|new| new.vlan == old.vlan)
                    && by_index.contains_key(&old.port_index())
            };
            let Some(old) = slot.take_if(|old| !stays(old)) else { continue };
            let record = &state.interfaces[number];
            match old.vlan {
                Some((_, id)) => vlan_slot(state, record.port.load(Relaxed) as u16, id).store(0, Relaxed),
                None => port_slot(state, old.index).store(0, Relaxed),
            }
            record.ifindex.store(0, Release);
            self.numbers.remove(&old.index);
            self.resting.push(number as u16);
            retiring.push(Retired::Interface(number as u16));
            update.affected.push(old.index);
            update.removed.push(number as u16);
        }

        let (ports, vlans): (Vec<_>, Vec<_>) = wanted.iter().partition(|interface| interface.vlan.is_none());
        for new in ports.into_iter().chain(vlans) {
            let Some(number) = self.numbers.get(&new.index).copied().or_else(|| self.vacancy(state, &table, new))
            else {
                continue;
            };
            self.numbers.insert(new.index, number);
            let port = self.numbers[&new.port_index()];
            let record = &state.interfaces[usize::from(number)];
            record.identity.store(new.identity(), Relaxed);
            record.mtu.store(new.mtu, Relaxed);
            record.port.store(port.into(), Relaxed);
            record.flags.store(new.flags(), Relaxed);
            record.offloads.store(new.offloads, Relaxed);
            record.ifindex.store(new.index, Release);
            match new.vlan {
                Some((_, id)) => vlan_slot(state, port, id).store(number, Release),
                None => port_slot(state, new.index).store(number as u8 + 1, Release),
            }
            table.resize(table.len().max(usize::from(number) + 1), None);
            let old = table[usize::from(number)].replace(new.clone());
            if old.is_none_or(|old| (old.up, old.routed) != (new.up, new.routed)) {
                update.affected.push(new.index);
            }
        }
        self.by_number = Arc::new(table);
        update
    }

    fn vacancy(&self, state: &State, table: &[Option<Interface>], new: &Interface) -> Option<u16> {
        let (unclaimed, mut numbers) = match new.vlan {
            None => (port_slot(state, new.index).load(Relaxed) == 0, 0..MAX_PORTS as u16),
            Some((port, id)) => {
                let port = *self.numbers.get(&port).filter(|&&port| usize::from(port) < MAX_PORTS)?;
                (vlan_slot(state, port, id).load(Relaxed) == 0, MAX_PORTS as u16..MAX_INTERFACES as u16)
            }
        };
        let vacant = |number: &u16| {
            table.get(usize::from(*number)).is_none_or(Option::is_none) && !self.resting.contains(number)
        };
        numbers.find(vacant).filter(|_| unclaimed)
    }

    pub fn free(&mut self, number: u16) {
        self.resting.retain(|&resting| resting != number);
    }
}
