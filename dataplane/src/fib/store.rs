//! The FIB's memory as the writer sees it: two regions, and blocks that are written once and later retired.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use peregrine_ebpf::layout::{AdjacencyId, InterfaceId};
use peregrine_ebpf::{Memory, Regions};

use super::arena::{Arena, Block, OutOfMemory};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Region {
    /// What packets read.
    Trie,
    /// What only the writer reads, kept apart so that it takes no cache or TLB from packets.
    Notes,
}

/// Something that a reader of an earlier generation may still be using.
#[derive(Clone, Copy, Debug)]
pub enum Retired {
    Block(Region, Block),
    Adjacency(AdjacencyId),
    Interface(InterfaceId),
}

/// Where a node should go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Anywhere,
    /// Beside the one that it replaces, if there is room.
    Near(u32),
    /// After the last one that was packed.
    Packed,
}

/// Words left unused at the end of the trie region, since a batched lookup reads any node as if it were a flat one.
const SLACK: u32 = 256;

pub struct Store {
    pub memory: Arc<Memory>,
    arenas: [Arena; 2],
    /// What the next generation no longer uses.
    pub retiring: Vec<Retired>,
    /// The blocks written since [`Store::checkpoint`].
    fresh: Vec<(Region, Block)>,
    checkpoint: usize,
    /// How many nodes have been put out of order since this was last cleared.
    pub scattered: u64,
}

impl Store {
    pub fn new(memory: Arc<Memory>) -> Store {
        let Regions { trie, notes } = memory.regions();
        // Offset 0 of the notes is left unused, to mean "none".
        let arenas = [Arena::new(Regions::START, trie.saturating_sub(SLACK)), Arena::new(4, notes.saturating_sub(4))];
        Store { memory, arenas, retiring: Vec::new(), fresh: Vec::new(), checkpoint: 0, scattered: 0 }
    }

    pub fn arena(&mut self, region: Region) -> &mut Arena {
        &mut self.arenas[region as usize]
    }

    pub fn allocate(&mut self, region: Region, words: usize) -> Result<Block, OutOfMemory> {
        let block = self.arena(region).allocate(words as u32)?;
        self.fresh.push((region, block));
        Ok(block)
    }

    pub fn allocate_node(&mut self, place: Place, words: usize) -> Result<Block, OutOfMemory> {
        let (arena, words) = (self.arena(Region::Trie), words as u32);
        let placed = match place {
            Place::Anywhere => None,
            Place::Near(offset) => arena.allocate_near(offset, words),
            Place::Packed => Some(arena.allocate_packed(words)?),
        };
        // Nodes that find no room at home stay together, or each would bring a page of its own into the TLB.
        let displaced = || matches!(place, Place::Near(_)).then(|| arena.allocate_packed(words).ok()).flatten();
        let block = placed.or_else(displaced).map_or_else(|| arena.allocate(words), Ok)?;
        // Plain nodes are few, and every change moves some.
        self.scattered += u64::from(placed.is_none() && words < 256);
        self.fresh.push((Region::Trie, block));
        Ok(block)
    }

    /// Writes into a block that no published generation reaches.
    #[inline]
    pub fn fill(&self, region: Region, offset: u32, words: &[u32]) {
        let all = if region == Region::Trie { self.memory.words() } else { self.memory.notes() };
        for (to, &word) in all[offset as usize..][..words.len()].iter().zip(words) {
            to.store(word, Relaxed);
        }
    }

    pub fn write(&mut self, region: Region, words: &[u32]) -> Result<Block, OutOfMemory> {
        let block = self.allocate(region, words.len())?;
        self.fill(region, block.offset, words);
        Ok(block)
    }

    pub fn retire(&mut self, region: Region, block: impl Into<Option<Block>>) {
        if let Some(block) = block.into() {
            self.arena(region).retire(block);
            self.retiring.push(Retired::Block(region, block));
        }
    }

    pub fn checkpoint(&mut self) {
        self.fresh.clear();
        self.checkpoint = self.retiring.len();
    }

    /// Forgets the blocks that were written, and keeps those that were retired, since the checkpoint.
    pub fn roll_back(&mut self) {
        for retired in self.retiring.drain(self.checkpoint..) {
            if let Retired::Block(region, block) = retired {
                self.arenas[region as usize].reinstate(block);
            }
        }
        for (region, block) in self.fresh.drain(..) {
            self.arenas[region as usize].retire(block);
            self.arenas[region as usize].free(block);
        }
    }

    pub fn admits_more(&self) -> bool {
        self.arenas.iter().all(Arena::admits_more)
    }

    pub fn live_bytes(&self) -> u64 {
        self.arenas.iter().map(Arena::live_bytes).sum()
    }
}
