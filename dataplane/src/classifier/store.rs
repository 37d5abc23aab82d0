//! The one writer of the rule memory: it places blocks, publishes them, and frees them after their readers.
//!
//! Workers read rules only while they hold a generation of the FIB, and the FIB waits for XDP programs too. So what
//! has been replaced is freed once the FIB has no readers from before that.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use peregrine_ebpf::RuleMemory;
use peregrine_ebpf::layout::{Rules, SLOTS};

use super::meters::Meters;
use super::{Error, Image, Limit, MeterId, Reading};
use crate::fib::Fib;

/// Blocks start on cache lines.
const ALIGNMENT: u32 = 64;
const FIRST_OFFSET: u32 = (size_of::<Rules>() as u32).next_multiple_of(ALIGNMENT);
/// How long something that does not fit waits for the readers of what has been replaced.
const READER_TIMEOUT: Duration = Duration::from_secs(2);

/// A part of the rule memory, which is free again when nothing holds a clone of it.
#[derive(Clone, Debug)]
pub struct Block(Arc<(u32, u32)>);

impl Block {
    pub fn offset(&self) -> u32 {
        self.0.0
    }

    pub fn bytes(&self) -> u32 {
        self.0.1
    }
}

/// What readers from before a generation of the FIB may still be using.
struct Retired {
    fence: u64,
    _blocks: Vec<Block>,
    meters: Vec<MeterId>,
}

pub struct Store {
    memory: Arc<RuleMemory>,
    /// The blocks that were in use at the last look, by their offsets.
    blocks: BTreeMap<u32, Weak<(u32, u32)>>,
    /// The blocks that are in force in each slot.
    published: [Vec<Block>; SLOTS],
    retired: VecDeque<Retired>,
    meters: Meters,
}

impl Store {
    /// Takes over rule memory with whatever is in force in it. `None` if that is damaged. No XDP program may still
    /// be reading what an earlier process replaced, which adopting the FIB sees to.
    pub fn adopt(memory: Arc<RuleMemory>) -> Option<Store> {
        let (blocks, published, retired) = Default::default();
        let mut store = Store { meters: Meters::adopt(&memory), memory: memory.clone(), blocks, published, retired };
        for (slot, head) in (0..SLOTS).map(|slot| (slot, memory.published(slot))).filter(|&(_, head)| head != 0) {
            let count = memory.word(head - 4);
            let list = (head - 4).checked_sub(count.checked_mul(8)?)?;
            for at in (0..count).map(|number| list + 8 * number) {
                let (offset, bytes) = (memory.word(at), memory.word(at + 4));
                store.gaps().find(|gap| gap.start <= offset && offset.saturating_add(bytes) <= gap.end)?;
                let block = store.claim(offset, bytes);
                store.published[slot].push(block);
            }
        }
        Some(store)
    }

    pub fn memory(&self) -> &Arc<RuleMemory> {
        &self.memory
    }

    /// The bytes that are in use, by what has been replaced and is not yet freed too.
    pub fn used_bytes(&self) -> u32 {
        self.memory.size() - self.gaps().map(|gap| gap.end - gap.start).sum::<u32>()
    }

    /// Copies an image into free memory.
    pub fn write(&mut self, image: &Image, fib: &mut Fib) -> Result<Block, Error> {
        let block = self.allocate(image.bytes(), fib)?;
        image.place(self.memory.words(), block.offset());
        Ok(block)
    }

    /// Puts `head` in force in a slot, with one store. `blocks` must be all that it refers to.
    pub fn publish(&mut self, slot: usize, head: &[u32], mut blocks: Vec<Block>, fib: &mut Fib) -> Result<(), Error> {
        blocks.sort_by_key(Block::offset);
        blocks.dedup_by_key(|block| block.offset());
        // The blocks are listed before the head, and counted in the last word before it, for the next process.
        let list_bytes = (8 * (blocks.len() + 1) + 4).next_multiple_of(ALIGNMENT as usize);
        let own = self.allocate(list_bytes + 4 * head.len(), fib)?;
        blocks.push(own.clone());
        let mut words = vec![0; list_bytes / 4 - 2 * blocks.len() - 1];
        words.extend(blocks.iter().flat_map(|block| [block.offset(), block.bytes()]));
        words.push(blocks.len() as u32);
        words.extend(head);
        Image::from_words(words).place(self.memory.words(), own.offset());
        self.swap(slot, own.offset() + list_bytes as u32, blocks, fib);
        Ok(())
    }

    /// Leaves nothing in force in a slot.
    pub fn withdraw(&mut self, slot: usize, fib: &mut Fib) {
        self.swap(slot, 0, Vec::new(), fib);
    }

    fn swap(&mut self, slot: usize, head: u32, blocks: Vec<Block>, fib: &Fib) {
        self.memory.header().published[slot].store(head, SeqCst);
        let replaced = std::mem::replace(&mut self.published[slot], blocks);
        if !replaced.is_empty() {
            self.retired.push_back(Retired { fence: fib.fence(), _blocks: replaced, meters: Vec::new() });
        }
    }

    /// The meter of the rule that `key` stands for, with this limit from now on. A new one counts from zero.
    pub fn claim_meter(&mut self, slot: usize, key: u64, limit: Option<Limit>) -> Result<MeterId, Error> {
        self.meters.claim(&self.memory, slot, key, limit)
    }

    /// The meter that a rule has already.
    pub fn find_meter(&self, slot: usize, key: u64) -> Option<MeterId> {
        self.meters.find(slot, key)
    }

    /// How many meters no rule has.
    pub fn free_meters(&self) -> usize {
        self.meters.available()
    }

    /// Whether so many new meters can be claimed. If need be, it waits for the readers of those that were given up.
    pub fn has_meters(&mut self, count: usize, fib: &mut Fib) -> bool {
        self.wait_for(fib, |store| (store.meters.available() >= count).then_some(())).is_some()
    }

    /// Gives up all of a slot's meters but these. Call it once no rule that is in force uses the others.
    pub fn keep_meters(&mut self, slot: usize, kept: &[MeterId], fib: &mut Fib) {
        let meters = self.meters.release_all_but(&self.memory, slot, kept);
        if !meters.is_empty() {
            self.retired.push_back(Retired { fence: fib.fence(), _blocks: Vec::new(), meters });
        }
    }

    pub fn reading(&self, id: MeterId) -> Reading {
        Reading::of(&self.memory, id)
    }

    /// Frees what has no readers any more. It may make a generation of the FIB.
    pub fn tidy(&mut self, fib: &mut Fib) {
        self.retired.back().into_iter().for_each(|newest| fib.advance_to(newest.fence));
        while let Some(retired) = self.retired.pop_front_if(|retired| fib.has_no_readers_before(retired.fence)) {
            self.meters.free(retired.meters);
        }
        self.blocks.retain(|_, block| block.strong_count() > 0);
    }

    /// What `found` gives now, or once enough has been freed.
    fn wait_for<T>(&mut self, fib: &mut Fib, found: impl Fn(&Store) -> Option<T>) -> Option<T> {
        let deadline = Instant::now() + READER_TIMEOUT;
        loop {
            let result = found(self);
            if result.is_some() || self.retired.is_empty() || Instant::now() > deadline {
                return result;
            }
            std::thread::sleep(Duration::from_millis(1));
            self.tidy(fib);
        }
    }

    /// Takes the free place that is nearest to either end of the memory, which keeps its middle in one piece.
    fn allocate(&mut self, needed: usize, fib: &mut Fib) -> Result<Block, Error> {
        let size = self.memory.size();
        let bytes = (needed.clamp(1, size as usize) as u32).next_multiple_of(ALIGNMENT);
        let place = |store: &Store| {
            let places =
                store.gaps().filter(|gap| gap.end - gap.start >= bytes).flat_map(|it| [it.start, it.end - bytes]);
            places.min_by_key(|&offset| offset.min(size - offset - bytes))
        };
        let offset = self.wait_for(fib, place).ok_or(Error::OutOfMemory { needed, size })?;
        Ok(self.claim(offset, bytes))
    }

    fn claim(&mut self, offset: u32, bytes: u32) -> Block {
        let block = Arc::new((offset, bytes));
        self.blocks.insert(offset, Arc::downgrade(&block));
        Block(block)
    }

    fn gaps(&self) -> impl Iterator<Item = std::ops::Range<u32>> {
        let used = self.blocks.values().filter_map(Weak::upgrade).map(|block| *block).chain([(self.memory.size(), 0)]);
        used.scan(FIRST_OFFSET, |start, (offset, bytes)| Some(std::mem::replace(start, offset + bytes)..offset))
    }
}
