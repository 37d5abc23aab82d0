//! Publishing a generation, and freeing what earlier ones leave behind.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use peregrine_common::{Family, PerFamily};
use peregrine_ebpf::layout::*;

use super::arena::{Block, OutOfMemory};
use super::groups::Surroundings;
use super::node::{self, Node};
use super::pack::{self, Cursor};
use super::store::{Place, Region, Retired};
use super::trie::{Census, Change, Editor};
use super::{Changes, Fib, Generation, Root};

/// How long a batch that does not fit waits for the readers of earlier generations.
const READER_TIMEOUT: Duration = Duration::from_secs(5);

const SMALL_BATCH: usize = 1024;

impl Fib {
    /// Frees what no reader can reach any more. Changes do this too, so it is only needed when there are none.
    pub fn tidy(&mut self) -> Result<(), OutOfMemory> {
        self.reclaim();
        let untidy = self.groups.has_work() || self.adjacencies.has_garbage() || !self.store.retiring.is_empty();
        if untidy { self.commit(&mut Changes::default()) } else { Ok(()) }
    }

    pub(super) fn reclaim(&mut self) {
        while let Some(retired) = self.reclaimer.next() {
            for retired in retired {
                match retired {
                    Retired::Block(region, block) => self.store.arena(region).free(block),
                    Retired::Adjacency(id) => self.adjacencies.free(id),
                    Retired::Interface(id) => self.interfaces.free(id),
                }
            }
        }
    }

    pub(super) fn commit(&mut self, changes: &mut Changes) -> Result<(), OutOfMemory> {
        Family::ALL.into_iter().for_each(|family| Change::sort(&mut changes[family]));
        self.reclaim();
        self.try_commit(changes, &mut None).or_else(|OutOfMemory| {
            let deadline = Instant::now() + READER_TIMEOUT;
            while !self.reclaimer.is_idle() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(1));
                self.reclaim();
            }
            self.try_commit(changes, &mut None)
        })
    }

    /// Publishes a generation with `changes`, and also packs the slice at `cursor`, if there is one.
    pub(super) fn try_commit(&mut self, changes: &Changes, cursor: &mut Option<Cursor>) -> Result<(), OutOfMemory> {
        let Fib { store, adjacencies, interfaces, other_links, .. } = self;
        self.groups.evaluate(&mut Surroundings { store, adjacencies, interfaces, other_links })?;

        self.store.checkpoint();
        let (mut census, mut moves) = (self.census, Vec::new());
        let (root, block) =
            self.write_root(changes, cursor, &mut census, &mut moves).inspect_err(|_| self.store.roll_back())?;
        self.memory().state().root.store(block.offset, SeqCst);
        let replaced = self.current.swap(self.generation_of(root));
        self.reclaimer.replaced(replaced, std::mem::take(&mut self.store.retiring));

        (self.census, self.root_block, self.groups.changed) = (census, Some(block), false);
        moves.into_iter().for_each(|(from, to)| self.groups.move_route(from, to));
        // In this order, an adjacency goes one generation after the last group that names it.
        self.adjacencies.collect(self.store.memory.state(), &mut self.store.retiring);
        self.groups.collect(&mut self.store, &mut self.adjacencies);
        Ok(())
    }

    /// Writes everything that the next generation does not share with this one.
    fn write_root(
        &mut self,
        changes: &Changes,
        cursor: &mut Option<Cursor>,
        census: &mut PerFamily<Census>,
        moves: &mut Vec<(u16, u16)>,
    ) -> Result<(Root, Block), OutOfMemory> {
        let memory = self.memory().clone();
        let mut root = self.current.load().root;
        if self.groups.changed {
            if self.root_block.is_some() {
                let [actions, notes] = table_blocks(&root);
                self.store.retire(Region::Trie, actions);
                self.store.retire(Region::Notes, notes);
                self.store.retire(Region::Trie, filter_block(&root));
            }
            let [actions, notes] = self.groups.tables();
            root[ROOT_GROUP_COUNT as usize] = actions.len() as u32;
            root[ROOT_GROUPS as usize] = self.store.write(Region::Trie, actions)?.offset;
            root[ROOT_DEFINITIONS as usize] = self.store.write(Region::Notes, notes)?.offset;
            let filter = self.kernel_filter.words_for(actions).map(|words| self.store.write(Region::Trie, words));
            root[ROOT_KERNEL_FILTER as usize] = filter.transpose()?.map_or(0, |block| block.offset);
        }
        for family in Family::ALL {
            let top = &mut root[ROOT_TRIES as usize + family as usize];
            if self.root_block.is_none() {
                *top = node::write(&mut self.store, Place::Anywhere, (family, 0), 0, 0, &[0; 256])?;
            }
            if changes[family].is_empty() {
                continue;
            }
            let (store, records, census, max_learned) =
                (&mut self.store, &mut self.records, &mut census[family], self.limits[family]);
            let in_place = changes[family].len() <= SMALL_BATCH;
            let mut editor = Editor { memory: &memory, store, family, max_learned, in_place, census, moves, records };
            if in_place {
                editor.warm(*top, &changes[family]);
            }
            *top = editor.edit(*top, 0, 0, &changes[family])?;
            let records = Node::at(&memory, *top, family, 0).into_iter().flat_map(Node::records);
            let default = records.take_while(|record| record.bits() == 0).last();
            root[ROOT_DEFAULTS as usize + family as usize] = default.map_or(0, |record| record.group().into());
        }
        if let Some((family, _)) = *cursor {
            let top = &mut root[ROOT_TRIES as usize + family as usize];
            *top = pack::slice(&memory, &mut self.store, *top, cursor)?;
        }
        self.store.retire(Region::Trie, self.root_block);
        Ok((root, self.store.write(Region::Trie, &root)?))
    }

    pub(super) fn generation_of(&self, root: Root) -> Arc<Generation> {
        let (memory, interfaces) = (self.memory().clone(), self.interfaces.by_id.clone());
        let (host_address, rules) = (self.host_address, self.rules.clone());
        Arc::new(Generation { memory, root, interfaces, host_address, rules, released: Default::default() })
    }
}

pub fn filter_block(root: &Root) -> Option<Block> {
    let offset = root[ROOT_KERNEL_FILTER as usize];
    (offset != 0).then_some(Block { offset, words: KERNEL_FILTER_WORDS })
}

/// The group table in the trie region, and the table of definitions in the notes.
pub fn table_blocks(root: &Root) -> [Block; 2] {
    [ROOT_GROUPS, ROOT_DEFINITIONS]
        .map(|table| Block { offset: root[table as usize], words: root[ROOT_GROUP_COUNT as usize] })
}
