//! Next-hop groups: the level between prefixes and adjacencies.
//!
//! A group's definition and the state of the links give its action word. When a link goes down, the words of the
//! groups that use it are worked out again and published at once, however many prefixes point at them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use foldhash::{HashMap, HashSet};
use peregrine_common::channel::{GroupId, MAX_GATEWAYS};
use peregrine_common::linux::Gateway;
use peregrine_ebpf::layout::*;

use super::adjacency::{Adjacencies, Key};
use super::arena::{Block, OutOfMemory};
use super::definition::Definition;
use super::interfaces::Interfaces;
use super::store::{Region, Store};

/// The most groups of one connection. Those of the last one stay while its routes are renewed, and the host's own
/// routes need numbers too.
pub const MAX_LEARNED_GROUPS: usize = peregrine_common::channel::MAX_LIVE_GROUPS;

const _: () = assert!(MAX_GATEWAYS <= MAX_MEMBERS);

/// What a group is known by. One with no name lasts as long as a route uses it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Name {
    /// The control plane's, on the present connection.
    Id(GroupId),
    /// The control plane's blackhole or unreachable target, on the present connection.
    Learned(Definition),
    Host(Definition),
}

pub struct NextHopGroup {
    pub definition: Definition,
    pub learned: bool,
    /// Learned on an earlier connection.
    pub stale: bool,
    pub routes: u32,
    pub action: Action,
    /// The gateways that carry traffic.
    pub active: Vec<Gateway>,
    pub on_backup: bool,
    named: bool,
    held: Vec<Key>,
    pub multipath: Option<Block>,
    pub note: Option<Block>,
}

impl NextHopGroup {
    pub fn new(definition: Definition, learned: bool) -> NextHopGroup {
        let (active, held, action) = (Vec::new(), Vec::new(), Action::NO_ROUTE);
        NextHopGroup {
            definition,
            learned,
            stale: false,
            routes: 0,
            action,
            active,
            on_backup: false,
            named: false,
            held,
            multipath: None,
            note: None,
        }
    }
}

/// What a group's action depends on.
pub struct Surroundings<'a> {
    pub store: &'a mut Store,
    pub adjacencies: &'a mut Adjacencies,
    pub interfaces: &'a Interfaces,
    /// The indexes of the working links that are not routed interfaces.
    pub other_links: &'a HashSet<u32>,
}

/// A number of groups, and the words that their definitions take.
#[derive(Clone, Copy, Default)]
struct Share {
    groups: usize,
    words: usize,
}

#[derive(Default)]
pub struct Groups {
    /// By number. Number 0 means no route and stays empty.
    slots: Vec<Option<NextHopGroup>>,
    /// The action words and the offsets of the notes, as the next generation will have them.
    actions: Vec<u32>,
    notes: Vec<u32>,
    names: HashMap<Name, u16>,
    /// The lowest is used first, since a node whose numbers are all below 256 is half the size.
    free: BinaryHeap<Reverse<u16>>,
    count: usize,
    /// What the present connection's groups take, and what those of all connections do.
    fresh: Share,
    learned: Share,
    /// Groups whose action must be worked out again.
    dirty: Vec<u16>,
    /// Groups that may have neither a name nor a route.
    doubtful: Vec<u16>,
    /// Whether the tables differ from those of the published generation.
    pub changed: bool,
}

impl Groups {
    /// Takes over groups that have no names, since ids last for one connection. `slots` is not empty.
    pub fn new(slots: Vec<Option<NextHopGroup>>) -> Groups {
        let (used, free): (Vec<u16>, Vec<u16>) = (1..slots.len())
            .rev()
            .map(|number| number as u16)
            .partition(|&number| slots[usize::from(number)].is_some());
        let learned = slots.iter().flatten().filter(|group| group.learned);
        let learned =
            Share { groups: learned.clone().count(), words: learned.map(|group| group.definition.words()).sum() };
        Groups {
            learned,
            actions: vec![ACTION_NO_ROUTE; slots.len()],
            notes: vec![0; slots.len()],
            slots,
            free: free.into_iter().map(Reverse).collect(),
            count: used.len(),
            dirty: used.clone(),
            doubtful: used,
            changed: true,
            ..Default::default()
        }
    }

    pub fn get(&self, number: u16) -> Option<&NextHopGroup> {
        self.slots.get(usize::from(number))?.as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = (u16, &NextHopGroup)> {
        self.slots.iter().enumerate().filter_map(|(number, group)| Some((number as u16, group.as_ref()?)))
    }

    pub fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn number(&self, name: &Name) -> Option<u16> {
        self.names.get(name).copied()
    }

    /// Whether the control plane may have so many more groups and words. Their quota is apart from the routes', so
    /// that a table that has filled the memory can still be renewed, and is small enough that they always fit.
    pub fn has_room(&self, groups: usize, words: usize, store: &Store) -> bool {
        let quota = store.memory.regions().notes as usize / 8;
        [(self.fresh, 1), (self.learned, 2)].into_iter().all(|(share, connections)| {
            share.groups + groups <= connections * MAX_LEARNED_GROUPS && share.words + words <= connections * quota
        })
    }

    fn account(&mut self, stale: bool, groups: isize, words: isize) {
        for share in [&mut self.learned, &mut self.fresh].into_iter().take(if stale { 1 } else { 2 }) {
            *share = Share {
                groups: share.groups.saturating_add_signed(groups),
                words: share.words.saturating_add_signed(words),
            };
        }
    }

    /// Creates or changes a group. `None` if there is no room. One that exists is then left with no gateways, which
    /// is better than with the wrong ones.
    pub fn define(&mut self, name: Name, definition: Definition, store: &mut Store) -> Option<u16> {
        let (learned, words) = (!matches!(name, Name::Host(_)), definition.words());
        if let Some(number) = self.number(&name) {
            let old = &self.get(number)?.definition;
            if *old == definition {
                return Some(number);
            }
            let (fits, old_words) = (self.has_room(0, words.saturating_sub(old.words()), store), old.words());
            let definition = if fits { definition } else { Definition::Gateways(Default::default()) };
            self.account(false, 0, definition.words() as isize - old_words as isize);
            let group = self.slots[usize::from(number)].as_mut()?;
            group.definition = definition;
            store.retire(Region::Notes, group.note.take());
            self.dirty.push(number);
            return fits.then_some(number);
        }
        if learned && !self.has_room(1, words, store) {
            return None;
        }
        let number = self.free.pop().map(|Reverse(number)| number).or_else(|| {
            let number = u16::try_from(self.slots.len()).ok()?;
            self.slots.push(None);
            self.actions.push(ACTION_NO_ROUTE);
            self.notes.push(0);
            Some(number)
        })?;
        self.slots[usize::from(number)] = Some(NextHopGroup { named: true, ..NextHopGroup::new(definition, learned) });
        self.names.insert(name, number);
        self.count += 1;
        if learned {
            self.account(false, 1, words as isize);
        }
        self.dirty.push(number);
        Some(number)
    }

    pub fn forget(&mut self, name: &Name) {
        if let Some(number) = self.names.remove(name)
            && let Some(group) = &mut self.slots[usize::from(number)]
        {
            group.named = false;
            self.doubtful.push(number);
        }
    }

    /// Forgets the names that `doomed` picks.
    pub fn forget_all(&mut self, doomed: impl Fn(&Name, &NextHopGroup) -> bool) {
        let picked =
            self.names.iter().filter(|&(name, &number)| self.get(number).is_some_and(|group| doomed(name, group)));
        for name in picked.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.forget(&name);
        }
    }

    /// Makes the control plane's groups those of an earlier connection.
    pub fn age(&mut self) {
        self.forget_all(|_, group| group.learned);
        self.slots.iter_mut().flatten().for_each(|group| group.stale = group.learned);
        self.fresh = Share::default();
    }

    /// Notes that links came, went or changed state.
    pub fn links_changed(&mut self, indexes: &[u32]) {
        let uses = |group: &NextHopGroup| {
            group.definition.sets().into_iter().flatten().any(|gateway| indexes.contains(&gateway.interface))
        };
        let affected: Vec<u16> = self.iter().filter(|(_, group)| uses(group)).map(|(number, _)| number).collect();
        self.dirty.extend(affected);
    }

    /// Counts a route out of one group and into another. Either may be 0.
    #[inline]
    pub fn move_route(&mut self, from: u16, to: u16) {
        if let Some(group) = &mut self.slots[usize::from(to)] {
            group.routes += 1;
        }
        if let Some(group) = &mut self.slots[usize::from(from)] {
            group.routes -= 1;
            if group.routes == 0 && !group.named {
                self.doubtful.push(from);
            }
        }
    }

    pub fn has_work(&self) -> bool {
        self.changed || !self.dirty.is_empty() || !self.doubtful.is_empty()
    }

    /// Removes the groups that have neither a name nor a route. The published trie must not use them.
    pub fn collect(&mut self, store: &mut Store, adjacencies: &mut Adjacencies) {
        for number in std::mem::take(&mut self.doubtful) {
            let at = usize::from(number);
            let Some(group) = self.slots[at].take_if(|group| group.routes == 0 && !group.named) else { continue };
            if group.learned {
                self.account(group.stale, -1, -(group.definition.words() as isize));
            }
            store.retire(Region::Trie, group.multipath);
            store.retire(Region::Notes, group.note);
            group.held.into_iter().for_each(|key| adjacencies.release(key));
            (self.actions[at], self.notes[at]) = (ACTION_NO_ROUTE, 0);
            self.free.push(Reverse(number));
            self.count -= 1;
            self.changed = true;
        }
    }

    /// Brings every action word up to date.
    pub fn evaluate(&mut self, around: &mut Surroundings) -> Result<(), OutOfMemory> {
        self.dirty.sort_unstable();
        self.dirty.dedup();
        while let Some(&number) = self.dirty.last() {
            if let Some(group) = &mut self.slots[usize::from(number)] {
                let note = match group.note {
                    Some(note) => note,
                    None => around.store.write(Region::Notes, &group.definition.encode(group.learned))?,
                };
                group.note = Some(note);
                around.evaluate(group)?;
                self.actions[usize::from(number)] = group.action.bits();
                self.notes[usize::from(number)] = note.offset;
                self.changed = true;
            }
            self.dirty.pop();
        }
        Ok(())
    }

    /// The group table and the table of definitions.
    pub fn tables(&self) -> [&[u32]; 2] {
        [&self.actions, &self.notes]
    }
}

impl Surroundings<'_> {
    fn evaluate(&mut self, group: &mut NextHopGroup) -> Result<(), OutOfMemory> {
        // Backup gateways get adjacencies too, so that they are resolved before they are needed.
        let mut held = Vec::new();
        let [primary, backup] = group.definition.sets().map(|set| self.usable(set, &mut held));
        group.on_backup = primary.is_empty() && !backup.is_empty();
        let members = if group.on_backup { backup } else { primary };
        // The published generation may name any of them until this group is written.
        group.held.extend(&held);

        let list = match group.definition.mtu() {
            Some(mtu) if members.first().is_some_and(|(_, action)| action.forwards()) => {
                Some(self.write_limited(&members, mtu)?)
            }
            _ => (members.len() > 1).then(|| self.store.write(Region::Trie, &thresholds(&members))).transpose()?,
        };
        self.store.retire(Region::Trie, std::mem::replace(&mut group.multipath, list));
        group.held.drain(..group.held.len() - held.len()).for_each(|key| self.adjacencies.release(key));
        group.action = match group.definition {
            Definition::Gateways(_) | Definition::Limited(..) => match list {
                Some(list) => Action::multipath(list.offset),
                None => members.first().map_or(Action::LINK_DOWN, |&(_, action)| action),
            },
            Definition::Local => Action::LOCAL,
            Definition::Kernel => Action::KERNEL,
            Definition::Blackhole => Action::BLACKHOLE,
            Definition::Unreachable => Action::UNREACHABLE,
        };
        group.active = members.into_iter().map(|(gateway, _)| gateway).collect();
        Ok(())
    }

    /// Writes a multipath list whose members are [`Action::limited`], with what they point at behind it.
    fn write_limited(&mut self, members: &[(Gateway, Action)], mtu: u32) -> Result<Block, OutOfMemory> {
        let block = self.store.allocate(Region::Trie, 1 + 4 * members.len())?;
        let offsets = (block.offset + 1 + 2 * members.len() as u32..).step_by(2);
        let limited: Vec<_> = members.iter().zip(offsets).map(|(member, at)| (member.0, Action::limited(at))).collect();
        let mut words = thresholds(&limited);
        words.extend(members.iter().flat_map(|(_, action)| [mtu, action.bits()]));
        self.store.fill(Region::Trie, block.offset, &words);
        Ok(block)
    }

    /// The gateways of a set that can take traffic, with their actions. The kernel gets the traffic only if no
    /// port can.
    fn usable(&mut self, set: &[Gateway], held: &mut Vec<Key>) -> Vec<(Gateway, Action)> {
        let mut members = Vec::new();
        for gateway in set {
            let Some((number, interface)) = self.interfaces.find(gateway.interface).filter(|(_, it)| it.routed) else {
                continue;
            };
            let action = match gateway.address {
                None => Action::on_link(number),
                Some(address) => {
                    let Some(adjacency) = self.adjacencies.hold(self.store.memory.state(), (number, address)) else {
                        tracing::error!("gateway {address} is not used: all {MAX_ADJACENCIES} adjacencies are taken");
                        continue;
                    };
                    held.push((number, address));
                    Action::via(adjacency)
                }
            };
            if interface.up {
                members.push((*gateway, action));
            }
        }
        if members.is_empty() {
            let elsewhere = set.iter().find(|gateway| self.other_links.contains(&gateway.interface));
            members.extend(elsewhere.map(|gateway| (*gateway, Action::KERNEL)));
        }
        members
    }
}

/// A multipath list, in which each member's share of the hashes is its share of the weight.
fn thresholds(members: &[(Gateway, Action)]) -> Vec<u32> {
    let weight = |gateway: &Gateway| u64::from(gateway.weight.max(1));
    let total: u64 = members.iter().map(|(gateway, _)| weight(gateway)).sum();
    let (mut words, mut so_far) = (vec![members.len() as u32], 0);
    for (gateway, action) in members {
        so_far += weight(gateway);
        words.extend([((so_far << 32) / total - 1) as u32, action.bits()]);
    }
    words
}
