//! The FIB: prefix, then next-hop group, then adjacency, in memory that the XDP program reads too.
//!
//! Prefixes are in a copy-on-write trie with a level for each address byte, whose lower levels are run-length
//! coded so that a full table stays in cache. A batch of changes writes new nodes beside the old ones and becomes
//! visible with one store, so there is nothing to repair when the process dies halfway.
//! [`peregrine_ebpf::layout`] describes the memory.

mod adjacency;
mod adopt;
mod arena;
mod capacity;
mod commit;
mod definition;
mod descent;
mod describe;
mod generation;
mod groups;
mod host_routes;
mod interfaces;
mod kernel_filter;
mod lookup;
mod net_interface;
mod node;
mod pack;
mod reclaim;
mod rules;
mod selectors;
mod stacked;
mod store;
#[cfg(test)]
mod tests;
mod trie;
mod walk;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Context;
use arc_swap::ArcSwap;
use foldhash::{HashMap, HashSet};
use peregrine_common::channel::{Delta, GroupId, Source, Target};
use peregrine_common::linux::Host;
use peregrine_common::{Family, PerFamily, Prefix};
use peregrine_ebpf::layout::*;
use peregrine_ebpf::{Memory, RuleMemory};

pub(crate) use self::adjacency::Address;
use self::adjacency::Adjacencies;
use self::arena::Block;
pub use self::arena::OutOfMemory;
pub use self::capacity::Capacity;
use self::definition::Definition;
pub use self::describe::Legend;
pub use self::generation::Generation;
pub(crate) use self::generation::{may_be_local, mix};
use self::groups::{Groups, MAX_LEARNED_GROUPS, Name};
use self::interfaces::Interfaces;
use self::kernel_filter::KernelFilter;
pub use self::net_interface::{InterfaceKind, NetInterface};
use self::node::{Rank, Record};
use self::pack::Packing;
use self::reclaim::Reclaimer;
pub(crate) use self::selectors::{PortRange, Selector};
use self::store::Store;
use self::trie::{Census, Change};
pub use self::walk::Route;
pub use crate::compat::Interface;
use crate::packet::Mac;

type Root = [u32; ROOT_WORDS as usize];
type Changes = PerFamily<Vec<Change>>;

/// Where readers find the current generation.
pub type Published = Arc<ArcSwap<Generation>>;

/// The FIB's one writer.
pub struct Fib {
    store: Store,
    current: Published,
    root_block: Option<Block>,
    reclaimer: Reclaimer,
    groups: Groups,
    adjacencies: Adjacencies,
    interfaces: Interfaces,
    other_links: HashSet<u32>,
    host_routes: HashMap<Prefix, (Rank, u16)>,
    kernel_filter: KernelFilter,
    host_refused: u64,
    /// The kernel table that has the control plane's routes too.
    export_table: Option<u32>,
    refused_groups: u64,
    host_address: PerFamily<Option<IpAddr>>,
    limits: PerFamily<u64>,
    census: PerFamily<Census>,
    records: Vec<Record>,
    packing: Packing,
    rules: Option<Arc<RuleMemory>>,
}

/// How full the FIB is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub generations: u64,
    /// From every source.
    pub prefixes: PerFamily<u64>,
    /// The control plane's routes, and those of them that an earlier connection sent.
    pub learned: u64,
    pub stale: u64,
    /// Routes that found no room. The control plane's count since it last disconnected.
    pub refused: u64,
    pub groups: u64,
    pub used_bytes: u64,
    pub total_bytes: u64,
}

impl Fib {
    /// An empty FIB in ordinary memory, which needs no privilege.
    pub fn in_memory(capacity: Capacity) -> anyhow::Result<Fib> {
        Fib::create(Memory::anonymous(capacity.regions())?, capacity)
    }

    /// An empty FIB in a BPF array.
    pub fn in_kernel(capacity: Capacity) -> anyhow::Result<Fib> {
        Fib::create(Memory::in_kernel(capacity.regions())?, capacity)
    }

    fn create(memory: Memory, capacity: Capacity) -> anyhow::Result<Fib> {
        memory
            .state()
            .neighbor_seed
            .store(std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0), Relaxed);
        let mut fib = Fib::around(Arc::new(memory), capacity)?;
        fib.commit(&mut Changes::default())?;
        Ok(fib)
    }

    /// Takes over a FIB that is forwarding, without changing it. Its control-plane routes are stale.
    /// The first change must be [`Fib::sync_host`], since the state of the links is not known until then.
    pub fn adopt(memory: Arc<Memory>, capacity: Capacity) -> anyhow::Result<Fib> {
        let mut fib = Fib::around(memory, capacity)?;
        fib.read_back().context("the pinned FIB is damaged or was never finished")?;
        if fib.memory().converted_from().is_some() {
            // Packing writes every node again, in this build's forms.
            fib.store.scattered = u64::from(u32::MAX);
        }
        Ok(fib)
    }

    fn around(memory: Arc<Memory>, capacity: Capacity) -> anyhow::Result<Fib> {
        let interfaces = Interfaces::adopt(&memory).context("the pinned FIB has an interface of an unknown kind")?;
        let exists = |id| interfaces.get(id).is_some();
        let (root, host_address) = (Root::default(), PerFamily::default());
        let nothing = Generation {
            memory: memory.clone(),
            root,
            interfaces: Arc::default(),
            host_address,
            rules: None,
            released: Default::default(),
        };
        Ok(Fib {
            current: Arc::new(ArcSwap::from_pointee(nothing)),
            root_block: None,
            reclaimer: if memory.is_in_kernel() { Reclaimer::with_kernel_readers()? } else { Reclaimer::default() },
            groups: Groups::new(vec![None]),
            adjacencies: Adjacencies::adopt(memory.state(), exists),
            interfaces,
            other_links: HashSet::default(),
            host_routes: HashMap::default(),
            kernel_filter: KernelFilter::default(),
            host_refused: 0,
            export_table: None,
            refused_groups: 0,
            host_address,
            limits: capacity.prefixes,
            census: PerFamily::default(),
            records: Vec::new(),
            packing: Packing::default(),
            rules: None,
            store: Store::new(memory),
        })
    }

    pub fn memory(&self) -> &Arc<Memory> {
        &self.store.memory
    }

    pub fn generation(&self) -> Arc<Generation> {
        self.current.load_full()
    }

    pub fn published(&self) -> Published {
        self.current.clone()
    }

    /// The number that lookups give for one of the control plane's groups.
    pub fn group_number(&self, id: GroupId) -> Option<u32> {
        self.groups.number(&Name::Id(id)).map(u32::from)
    }

    pub fn limits(&self) -> PerFamily<u64> {
        self.limits
    }

    pub fn set_limits(&mut self, prefixes: PerFamily<u64>) {
        self.limits = prefixes;
    }

    pub fn set_flow_seed(&mut self, seed: u32) {
        self.memory().state().flow_seed.store(mix(0, seed.into()), Relaxed);
    }

    /// Applies deltas as one generation. Routes that find no room are left out and counted in [`Usage::refused`].
    ///
    /// # Errors
    ///
    /// If the batch cannot be written at all, in which case no route has changed.
    pub fn apply(&mut self, deltas: &[Delta]) -> Result<(), OutOfMemory> {
        let mut changes = Changes::default();
        // No route in the batch can name a stale group, so it is all the same where in it the sweep comes.
        if deltas.iter().any(|delta| matches!(delta, Delta::Sweep)) && self.usage().stale > 0 {
            for family in Family::ALL {
                self.generation().each_route(Prefix::default_route(family), &mut |route| {
                    if self.groups.get(route.group).is_some_and(|group| group.stale) {
                        changes[family].push(Change::new(route.prefix, route.rank, 0));
                    }
                });
            }
        }
        for delta in deltas {
            match *delta {
                Delta::Group(id, ref group) => {
                    let defined =
                        self.groups.define(Name::Id(id), Definition::Gateways((**group).clone()), &mut self.store);
                    self.refused_groups += u64::from(defined.is_none());
                }
                Delta::FreeGroup(id) => self.groups.forget(&Name::Id(id)),
                Delta::Route { prefix, source, target } => {
                    let group = self.group_for(target);
                    self.census[prefix.family()].refused += u64::from(group.is_none());
                    let rank = if source == Source::Static { Rank::Static } else { Rank::Bgp };
                    changes[prefix.family()].push(Change::new(prefix, rank, group.unwrap_or(0)));
                }
                Delta::Withdraw(prefix) => changes[prefix.family()].push(Change::new(prefix, Rank::Bgp, 0)),
                Delta::Sweep => {}
            }
        }
        self.commit(&mut changes)
    }

    #[inline]
    fn group_for(&mut self, target: Target) -> Option<u16> {
        let definition = match target {
            Target::Group(id) => return self.groups.number(&Name::Id(id)),
            Target::Blackhole => Definition::Blackhole,
            Target::Unreachable => Definition::Unreachable,
        };
        self.groups.define(Name::Learned(definition.clone()), definition, &mut self.store)
    }

    /// Ends a connection. Its routes stay, as stale ones, and its group ids mean nothing any more.
    pub fn disconnect(&mut self) {
        self.groups.age();
        self.refused_groups = 0;
        Family::ALL.into_iter().for_each(|family| self.census[family].refused = 0);
    }

    /// Sets the ports and sub-interfaces, and moves groups to or from their backups in the same generation.
    pub fn sync_interfaces(&mut self, interfaces: &[NetInterface]) -> Result<(), OutOfMemory> {
        self.note_interfaces(interfaces);
        self.commit(&mut Changes::default())
    }

    /// [`Fib::sync_interfaces`] and then [`Fib::sync_host_routes`]. Failover does not wait for the second.
    pub fn sync_host(&mut self, interfaces: &[NetInterface], host: &Host) -> Result<(), OutOfMemory> {
        self.note_interfaces(interfaces);
        self.note_other_links(host);
        self.commit(&mut Changes::default())?;
        self.sync_host_routes(host)
    }

    fn note_interfaces(&mut self, interfaces: &[NetInterface]) {
        let state = self.store.memory.state();
        let update = self.interfaces.update(&self.store.memory, interfaces, &mut self.store.retiring);
        self.groups.links_changed(&update.affected);
        if !update.removed.is_empty() {
            let orphans: Vec<_> = self.adjacencies.keys().filter(|(key, _)| update.removed.contains(&key.0)).collect();
            orphans.into_iter().for_each(|(key, _)| self.adjacencies.set_mac(state, key, None));
        }
    }

    /// Sets a neighbour's MAC, for every route through it, with one store.
    pub fn set_neighbor(&mut self, ifindex: u32, address: IpAddr, mac: Option<Mac>) {
        if let Some((number, _)) = self.interfaces.find(ifindex) {
            self.adjacencies.set_mac(self.store.memory.state(), (number, address), mac);
        }
    }

    pub fn neighbor(&self, ifindex: u32, address: IpAddr) -> Option<Mac> {
        self.adjacencies.mac(self.memory().state(), (self.interfaces.find(ifindex)?.0, address))
    }

    /// Whether a packet was forwarded to a host on a connected network since the last call.
    pub(crate) fn take_used(&self, ifindex: u32, address: IpAddr) -> bool {
        let used = |(number, _)| self.adjacencies.take_used(self.memory().state(), (number, address));
        self.interfaces.find(ifindex).is_some_and(used)
    }

    /// The interface index and address of each adjacency, and whether a group names it.
    pub(crate) fn adjacencies(&self) -> impl Iterator<Item = ((u32, IpAddr), bool)> {
        self.adjacencies
            .keys()
            .filter_map(|((number, address), gateway)| Some(((self.interfaces.get(number)?.index, address), gateway)))
    }

    /// Whether the set of gateways changed since the last call.
    pub(crate) fn take_gateways_changed(&mut self) -> bool {
        std::mem::take(&mut self.adjacencies.gateways_changed)
    }

    pub fn usage(&self) -> Usage {
        Usage {
            generations: self.reclaimer.count(),
            prefixes: PerFamily::from_fn(|family| self.census[family].prefixes),
            learned: self.census.ipv4.learned + self.census.ipv6.learned,
            stale: self.groups.iter().filter(|(_, group)| group.stale).map(|(_, group)| u64::from(group.routes)).sum(),
            refused: self.refused() + self.host_refused,
            groups: self.groups.count() as u64,
            used_bytes: size_of::<State>() as u64 + self.store.live_bytes(),
            total_bytes: self.memory().regions().bytes(),
        }
    }

    /// How many of the control plane's routes and groups found no room.
    pub(crate) fn refused(&self) -> u64 {
        self.census.ipv4.refused + self.census.ipv6.refused + self.refused_groups
    }

    /// The limit that keeps the refused routes out, or `None` if some would get in now.
    pub(crate) fn limit_reached(&self) -> Option<String> {
        if !self.store.admits_more() {
            return Some(format!(
                "its {} MiB of memory (fib-memory-mib)",
                self.memory().regions().bytes().div_ceil(1 << 20)
            ));
        }
        if self.refused_groups > 0 && !self.groups.has_room(1, Definition::MAX_WORDS, &self.store) {
            return Some(format!("{MAX_LEARNED_GROUPS} next-hop groups, or their share of fib-memory-mib"));
        }
        let mut refusing = Family::ALL.into_iter().filter(|&family| self.census[family].refused > 0);
        let first = refusing.clone().next()?;
        let full = refusing.all(|family| self.census[family].learned >= self.limits[family]);
        full.then(|| format!("{} prefixes (max-{first}-prefixes)", self.limits[first]))
    }
}
