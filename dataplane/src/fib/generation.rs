//! One generation of the FIB, as a packet sees it. The XDP program's `fib.h` is this file's twin.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use peregrine_common::{Family, PerFamily};
use peregrine_ebpf::layout::{self, *};
use peregrine_ebpf::{Memory, RuleMemory};

use super::adjacency::{self, Address};
use super::net_interface::NetInterface;
use crate::compat::ReleasedInterfaces;
use crate::packet::{ETHERNET_BYTES, TAG_BYTES, TYPE_VLAN, mac_bits, u16_at};

/// A consistent view of the routes and groups. Its memory is not reused while it is held, so hold it briefly.
pub struct Generation {
    pub(super) memory: Arc<Memory>,
    pub(super) root: [u32; ROOT_WORDS as usize],
    pub(crate) interfaces: Arc<Vec<Option<NetInterface>>>,
    /// For ICMP out of an interface that has no address of the family.
    pub(crate) host_address: PerFamily<Option<IpAddr>>,
    pub(super) rules: Option<Arc<RuleMemory>>,
    pub(crate) released: ReleasedInterfaces,
}

/// One step of the hash that the XDP program uses too.
#[inline(always)]
pub(crate) fn mix(hash: u64, word: u64) -> u64 {
    let hash = (hash ^ word).wrapping_mul(HASH_MULTIPLIER);
    hash ^ hash >> 32
}

/// Where an IPv4 address, as it lies in memory, is in [`State::local_filter`].
#[inline(always)]
pub(super) fn local_filter_slot(address: u64) -> usize {
    (address.wrapping_mul(HASH_MULTIPLIER) >> (64 - LOCAL_FILTER_BITS)) as usize
}

/// False for nearly every IPv4 address that is not the host's.
#[inline(always)]
pub(crate) fn may_be_local(state: &State, address: [u8; 4]) -> bool {
    state.local_filter[local_filter_slot(u32::from_le_bytes(address).into())].load(Relaxed) != 0
}

impl Generation {
    /// The port with this interface index.
    pub fn port_id(&self, ifindex: u32) -> Option<PortId> {
        self.interface_by_index(ifindex)?.0.as_port()
    }

    pub(crate) fn interface_by_id(&self, id: InterfaceId) -> Option<&NetInterface> {
        self.interfaces.get(id.index())?.as_ref()
    }

    pub(crate) fn interface_by_index(&self, ifindex: u32) -> Option<(InterfaceId, &NetInterface)> {
        self.interfaces().find(|(_, interface)| interface.index == ifindex)
    }

    pub(crate) fn interfaces(&self) -> impl Iterator<Item = (InterfaceId, &NetInterface)> {
        let slots = self.interfaces.iter().enumerate();
        slots.filter_map(|(number, interface)| Some((InterfaceId::new(number), interface.as_ref()?)))
    }

    pub(crate) fn ports(&self) -> impl Iterator<Item = (PortId, &NetInterface)> {
        self.interfaces().map_while(|(id, interface)| Some((id.as_port()?, interface))).filter(|(_, it)| it.is_port())
    }

    /// The sub-interface that a frame's tag names, or else the port or its bond, or a macvlan on one of them.
    pub(crate) fn arrival_interface(&self, port: PortId, frame: &[u8]) -> InterfaceId {
        let port = self.receiver(port);
        let tagged = frame.len() >= ETHERNET_BYTES + TAG_BYTES && u16_at(frame, 12) == TYPE_VLAN;
        let sub_interface =
            tagged.then(|| self.state().vlans[port.index()][usize::from(u16_at(frame, 14)) % VLAN_IDS].load(Relaxed));
        let lower =
            sub_interface.filter(|&number| number != 0).map_or(port.into(), |number| InterfaceId::new(number.into()));
        frame.first_chunk().and_then(|&mac| self.find_macvlan(lower, mac_bits(mac))).unwrap_or(lower)
    }

    #[inline(always)]
    pub(crate) fn state(&self) -> &State {
        self.memory.state()
    }

    /// What the XDP program knows of an interface.
    #[inline(always)]
    pub(crate) fn record(&self, interface: InterfaceId) -> &layout::Interface {
        &self.state().interfaces[interface.index()]
    }

    #[inline(always)]
    pub(super) fn trie(&self, family: Family) -> u32 {
        self.root[ROOT_TRIES as usize + family as usize]
    }

    #[inline(always)]
    pub(super) fn default_group(&self, family: Family) -> u32 {
        self.root[ROOT_DEFAULTS as usize + family as usize]
    }

    #[inline(always)]
    fn word(&self, offset: u32) -> u32 {
        self.memory.words()[offset as usize].load(Relaxed)
    }

    /// The action words, by group.
    pub(crate) fn actions(&self) -> &[AtomicU32] {
        &self.memory.words()[self.root[ROOT_GROUPS as usize] as usize..]
            [..self.root[ROOT_GROUP_COUNT as usize] as usize]
    }

    /// The action of a group that a lookup gave.
    #[inline(always)]
    pub(crate) fn action(&self, group: u32) -> Action {
        Action::from_bits(self.word(self.root[ROOT_GROUPS as usize] + group))
    }

    /// The action for one address.
    pub(crate) fn route(&self, address: IpAddr) -> Action {
        self.action(self.lookup(address))
    }

    /// The highest hash and the action of each member of the multipath list at offset `list`.
    #[inline]
    pub(super) fn members(&self, list: u32) -> impl Iterator<Item = (u32, Action)> {
        let member = move |at: u32| (self.word(list + 1 + 2 * at), Action::from_bits(self.word(list + 2 + 2 * at)));
        (0..self.word(list)).map(member)
    }

    /// The action of the member of a multipath list that takes a flow (the hash-threshold method of RFC 2992).
    #[inline]
    pub(crate) fn choose_member(&self, list: u32, hash: u32) -> Action {
        // Counted rather than searched for, since no branch predictor can guess a hash.
        let below = self.members(list).filter(|&(highest, _)| highest < hash).count() as u32;
        Action::from_bits(self.word(list + 2 + 2 * below))
    }

    /// Replaces each multipath action with that of the member which takes the flow with the hash beside it.
    #[inline(always)]
    pub(crate) fn choose_members(&self, actions: &mut [Action], hashes: &[u32]) {
        let words = self.memory.words();
        for (action, &hash) in actions.iter_mut().zip(hashes) {
            let Some(list) = action.multipath_list() else { continue };
            *action = match words.get(list as usize..list as usize + 5) {
                Some(pair) if pair[0].load(Relaxed) == 2 => {
                    Action::from_bits(pair[2 + 2 * usize::from(pair[1].load(Relaxed) < hash)].load(Relaxed))
                }
                _ => self.choose_member(list, hash),
            };
        }
    }

    /// A multipath list's member as a plain next hop, and the MTU of its route, which is `u32::MAX` if it has none.
    #[inline]
    pub(crate) fn next_hop_and_mtu(&self, member: Action) -> (Action, u32) {
        member.limit().map_or((member, u32::MAX), |at| (Action::from_bits(self.word(at + 1)), self.word(at)))
    }

    /// Whether any of an action's next hops is on an interface.
    pub(crate) fn leaves_by(&self, action: Action, interface: InterfaceId) -> bool {
        match (action.adjacency(), action.multipath_list()) {
            (Some(gateway), _) => self.link(gateway).interface() == interface,
            (_, Some(list)) => {
                self.members(list).any(|(_, member)| self.leaves_by(self.next_hop_and_mtu(member).0, interface))
            }
            _ => action == Action::on_link(interface),
        }
    }

    #[inline(always)]
    pub(crate) fn link(&self, adjacency: AdjacencyId) -> LinkWord {
        self.state().adjacencies[adjacency.index()].load_link()
    }

    pub(crate) fn neighbor_address(&self, adjacency: AdjacencyId) -> Option<IpAddr> {
        Address::of(&self.state().adjacencies[adjacency.index()]).map(Address::to_ip)
    }

    /// The adjacency of a destination on a connected network, which is marked as used.
    pub(crate) fn find_neighbor(&self, interface: InterfaceId, address: IpAddr) -> Option<AdjacencyId> {
        let (state, address) = (self.state(), Address::from(address));
        let ways = adjacency::bucket(state, interface, address).iter();
        ways.map(|way| AdjacencyId::new(way.load(Acquire).into())).find(|id| {
            let record = &state.adjacencies[id.index()];
            let found = Address::of(record) == Some(address) && record.load_link().interface() == interface;
            if found && record.used.load(Relaxed) == 0 {
                record.used.store(1, Relaxed);
            }
            found
        })
    }
}
