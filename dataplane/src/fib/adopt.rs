//! Taking over the FIB of a process that may have died at any instruction.
//!
//! Whatever the published root reaches was complete before it was published, and everything else is garbage. So
//! one walk from the root rebuilds all that the writer keeps on its heap. The walk also checks every offset, so
//! damaged memory means a cold start and never a wrong read.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use peregrine_common::{Family, Prefix};
use peregrine_ebpf::layout::*;

use super::arena::Block;
use super::definition::Definition;
use super::groups::{Groups, NextHopGroup};
use super::node::{Node, is_node};
use super::store::{Region, Store};
use super::{Fib, Root};

impl Fib {
    /// Reads the published generation. `None` if there is none or it is damaged.
    pub(super) fn read_back(&mut self) -> Option<()> {
        let memory = self.memory().clone();
        let offset = memory.state().root.load(Acquire);
        let block = Block { offset, words: ROOT_WORDS };
        self.store.arena(Region::Trie).claim(block)?;
        let root: Root = std::array::from_fn(|word| memory.words()[offset as usize + word].load(Relaxed));

        if let Some(filter) = super::commit::filter_block(&root) {
            self.store.arena(Region::Trie).claim(filter)?;
        }
        let groups = read_groups(&mut self.store, &root)?;
        let exists = |group: u32| group == 0 || groups.get(group as usize).is_some_and(Option::is_some);
        for family in Family::ALL {
            let top = root[ROOT_TRIES as usize + family as usize];
            (is_node(top) && exists(root[ROOT_DEFAULTS as usize + family as usize])).then_some(())?;
            claim_nodes(&mut self.store, top, family, 0, &exists)?;
        }
        self.groups = Groups::new(groups);
        self.groups.age();
        self.root_block = Some(block);
        self.current.store(self.generation_of(root));

        let generation = self.generation();
        for family in Family::ALL {
            let mut previous = None;
            generation.each_route(Prefix::default_route(family), &mut |route| {
                self.groups.move_route(0, route.group);
                self.census[family].prefixes += u64::from(previous.replace(route.prefix) != Some(route.prefix));
                if route.rank.is_learned() {
                    self.census[family].learned += 1;
                } else {
                    self.host_routes.insert(route.prefix, (route.rank, route.group));
                }
            });
        }
        Some(())
    }
}

fn read_groups(store: &mut Store, root: &Root) -> Option<Vec<Option<NextHopGroup>>> {
    let memory = store.memory.clone();
    let [actions, notes] = super::commit::table_blocks(root);
    (1..=MAX_GROUPS).contains(&actions.words).then_some(())?;
    store.arena(Region::Trie).claim(actions)?;
    store.arena(Region::Notes).claim(notes)?;
    let mut groups = vec![None];
    for number in 1..actions.words {
        let offset = memory.notes()[(notes.offset + number) as usize].load(Relaxed);
        if offset == 0 {
            groups.push(None);
            continue;
        }
        let (definition, learned, words) = Definition::decode(memory.notes().get(offset as usize..)?)?;
        let mut group = NextHopGroup::new(definition, learned);
        group.note = Some(Block { offset, words });
        store.arena(Region::Notes).claim(group.note?)?;
        let action = memory.words()[(actions.offset + number) as usize].load(Relaxed);
        if let Some(list) = Action::from_bits(action).multipath_list() {
            group.multipath = Some(claim_multipath(store, list)?);
        }
        groups.push(Some(group));
    }
    Some(groups)
}

fn claim_multipath(store: &mut Store, offset: u32) -> Option<Block> {
    let word = |store: &Store, at: u32| Some(store.memory.words().get((offset + at) as usize)?.load(Relaxed));
    let count = word(store, 0).filter(|count| (1..=MAX_MEMBERS as u32).contains(count))?;
    let limited = Action::from_bits(word(store, 2)?).limit().is_some();
    let block = Block { offset, words: 1 + 2 * count * (1 + u32::from(limited)) };
    store.arena(Region::Trie).claim(block)?;
    let is_one_hop = |member: u32| {
        let (mut action, limit_at) = (Action::from_bits(word(store, 2 + 2 * member)?), 1 + 2 * (count + member));
        if limited {
            (action == Action::limited(offset + limit_at)).then_some(())?;
            action = Action::from_bits(word(store, limit_at + 1)?);
        }
        Some(action.adjacency().is_some() || action.on_link_interface().is_some())
    };
    ((0..count).all(|member| is_one_hop(member) == Some(true)) && word(store, 2 * count - 1)? == u32::MAX)
        .then_some(block)
}

fn claim_nodes(
    store: &mut Store,
    entry: u32,
    family: Family,
    level: usize,
    exists: &impl Fn(u32) -> bool,
) -> Option<()> {
    let memory = store.memory.clone();
    let node = Node::at(&memory, entry, family, level)
        .filter(|node| 8 * level < family.bits().into() && node.is_valid(level))?;
    store.arena(Region::Trie).claim(node.block())?;
    if let Some(notes) = node.notes() {
        store.arena(Region::Notes).claim(notes)?;
    }
    (exists(node.inherited()) && node.records().all(|record| record.group() != 0 && exists(record.group().into())))
        .then_some(())?;
    let mut entries = [0; 256];
    node.expand(&mut entries);
    for entry in entries {
        if is_node(entry) {
            claim_nodes(store, entry, family, level + 1, exists)?;
        } else if !exists(entry) {
            return None;
        }
    }
    Some(())
}
