//! Adjacencies: one record for each neighbour, whose MAC changes in place with one store.
//!
//! Groups name gateways by their record's id. A destination on a connected network is found through a
//! set-associative hash table instead, so that hosts never enter the trie.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::{Relaxed, Release};

use foldhash::HashMap;
use peregrine_common::Prefix;
use peregrine_ebpf::layout::{
    self, AdjacencyId, BUCKET_WAYS, InterfaceId, LinkWord, MAX_ADJACENCIES, NEIGHBOR_BUCKETS, State,
};

use super::generation::mix;
use super::store::Retired;
use crate::packet::{Mac, mac_bits, mac_from_bits};

/// An address in the form of [`layout::Adjacency::address`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Address {
    pub version: u32,
    pub words: [u64; 2],
}

impl From<IpAddr> for Address {
    #[inline]
    fn from(address: IpAddr) -> Address {
        let bits = Prefix::host(address).bits().swap_bytes();
        Address { version: if address.is_ipv4() { 4 } else { 6 }, words: [bits as u64, (bits >> 64) as u64] }
    }
}

impl Address {
    /// The address in a record, or `None` if the record is free.
    #[inline]
    pub fn of(record: &layout::Adjacency) -> Option<Address> {
        let version = record.version.load(Relaxed);
        (version != 0).then(|| Address { version, words: record.address.each_ref().map(|word| word.load(Relaxed)) })
    }

    pub fn to_ip(self) -> IpAddr {
        match self.version {
            4 => Ipv4Addr::from((self.words[0] as u32).to_le_bytes()).into(),
            _ => Ipv6Addr::from((u128::from(self.words[1]) << 64 | u128::from(self.words[0])).to_le_bytes()).into(),
        }
    }
}

#[inline]
pub fn bucket(state: &State, interface: InterfaceId, address: Address) -> &[AtomicU16; BUCKET_WAYS] {
    let hash = [address.words[0], address.words[1], interface.get().into()]
        .into_iter()
        .fold(state.neighbor_seed.load(Relaxed), mix);
    &state.neighbors[hash as usize % NEIGHBOR_BUCKETS]
}

/// An interface and an address on it.
pub type Key = (InterfaceId, IpAddr);

struct Entry {
    id: AdjacencyId,
    /// How many groups name it.
    holders: u32,
}

#[derive(Default)]
pub struct Adjacencies {
    entries: HashMap<Key, Entry>,
    free: Vec<AdjacencyId>,
    /// Neighbours that may be neither held nor resolved any more.
    doubtful: Vec<Key>,
    /// Whether the set of gateways changed since this was last cleared.
    pub gateways_changed: bool,
}

impl Adjacencies {
    /// Takes over whatever records there are, and mends a hash table that was left halfway through a change.
    pub fn adopt(state: &State, interface_exists: impl Fn(InterfaceId) -> bool) -> Adjacencies {
        for way in state.neighbors.as_flattened() {
            let listed = usize::from(way.load(Relaxed));
            if listed != 0 && Address::of(&state.adjacencies[listed]).is_none() {
                way.store(0, Relaxed);
            }
        }
        let mut adjacencies = Adjacencies::default();
        for id in (1..MAX_ADJACENCIES).rev().map(AdjacencyId::new) {
            let record = &state.adjacencies[id.index()];
            let Some(address) = Address::of(record) else {
                adjacencies.free.push(id);
                continue;
            };
            let key = (record.load_link().interface(), address.to_ip());
            if !interface_exists(key.0) {
                record.link.store(LinkWord::new(key.0, None).bits(), Relaxed);
            }
            list(state, key, id);
            adjacencies.entries.insert(key, Entry { id, holders: 0 });
            adjacencies.doubtful.push(key);
        }
        adjacencies
    }

    /// The id of a gateway's record, which stays until [`Adjacencies::release`]. `None` if all are taken.
    pub fn hold(&mut self, state: &State, key: Key) -> Option<AdjacencyId> {
        let entry = self.entry(state, key)?;
        entry.holders += 1;
        let (id, first) = (entry.id, entry.holders == 1);
        self.gateways_changed |= first;
        Some(id)
    }

    pub fn release(&mut self, key: Key) {
        if let Some(entry) = self.entries.get_mut(&key) {
            entry.holders -= 1;
            if entry.holders == 0 {
                self.doubtful.push(key);
                self.gateways_changed = true;
            }
        }
    }

    pub fn set_mac(&mut self, state: &State, key: Key, mac: Option<Mac>) {
        let entry = if mac.is_some() { self.entry(state, key) } else { self.entries.get_mut(&key) };
        let Some(id) = entry.map(|entry| entry.id) else { return };
        let link = LinkWord::new(key.0, mac.map(mac_bits)).bits();
        state.adjacencies[id.index()].link.store(link, Relaxed);
        if mac.is_none() {
            self.doubtful.push(key);
        }
    }

    pub fn mac(&self, state: &State, key: Key) -> Option<Mac> {
        let link = state.adjacencies[self.entries.get(&key)?.id.index()].load_link();
        link.is_resolved().then(|| mac_from_bits(link.mac()))
    }

    /// Whether a packet was forwarded to it as a destination since the last call.
    pub fn take_used(&self, state: &State, key: Key) -> bool {
        let used = |entry: &Entry| state.adjacencies[entry.id.index()].used.swap(0, Relaxed) != 0;
        self.entries.get(&key).is_some_and(used)
    }

    /// Each key, and whether it is a gateway.
    pub fn keys(&self) -> impl Iterator<Item = (Key, bool)> {
        self.entries.iter().map(|(key, entry)| (*key, entry.holders > 0))
    }

    pub fn has_garbage(&self) -> bool {
        !self.doubtful.is_empty()
    }

    /// Retires the records that serve nothing. The published generation must not name them any more.
    pub fn collect(&mut self, state: &State, retiring: &mut Vec<Retired>) {
        for key in std::mem::take(&mut self.doubtful) {
            let Some(&Entry { id, holders: 0 }) = self.entries.get(&key) else { continue };
            if self.mac(state, key).is_some() {
                continue;
            }
            self.entries.remove(&key);
            state.adjacencies[id.index()].version.store(0, Relaxed);
            if let Some(way) = bucket(state, key.0, key.1.into()).iter().find(|way| way.load(Relaxed) == id.get()) {
                way.store(0, Relaxed);
            }
            retiring.push(Retired::Adjacency(id));
        }
    }

    pub fn free(&mut self, id: AdjacencyId) {
        self.free.push(id);
    }

    fn entry(&mut self, state: &State, key: Key) -> Option<&mut Entry> {
        if !self.entries.contains_key(&key) {
            let (id, address) = (self.free.pop()?, Address::from(key.1));
            let record = &state.adjacencies[id.index()];
            record.link.store(LinkWord::new(key.0, None).bits(), Relaxed);
            record.address.iter().zip(address.words).for_each(|(to, word)| to.store(word, Relaxed));
            record.used.store(0, Relaxed);
            record.version.store(address.version, Release);
            list(state, key, id);
            self.entries.insert(key, Entry { id, holders: 0 });
        }
        self.entries.get_mut(&key)
    }
}

/// Enters a record in the hash table. The hash is keyed and the table mostly empty, so a full bucket is a
/// one-in-a-million event. Packets for a host that is left out are sent by the neighbour cache instead.
fn list(state: &State, key: Key, id: AdjacencyId) {
    let ways = bucket(state, key.0, key.1.into());
    let holding = |wanted: u16| ways.iter().find(move |way| way.load(Relaxed) == wanted);
    if let Some(way) = holding(id.get()).or_else(|| holding(0)) {
        way.store(id.get(), Release);
    }
}
