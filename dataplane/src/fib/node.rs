//! The encoding of a trie node, and of the list of routes that it was made from.
//!
//! A node covers one byte of the address and holds the prefixes that end in that byte. Two words before it are
//! the writer's: where its routes are in the notes, and the group that it inherits from shorter prefixes.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use peregrine_common::Family;
use peregrine_common::cpu::prefetch_all;
use peregrine_ebpf::Memory;
use peregrine_ebpf::layout::*;

use super::arena::{Block, OutOfMemory};
pub use super::descent::is_node;
use super::store::{Place, Region, Store};

const PREAMBLE: u32 = 2;
const PAIR_WORDS: u32 = 16;
/// The most words of a list and its runs.
const LIST_NODE_WORDS: usize = (MAX_LISTED_RUNS / 4 + MAX_LISTED_RUNS) as usize;

/// A node's 256 entries.
pub type Entries = [u32; 256];

pub const fn is_plain(family: Family, level: usize) -> bool {
    level < if matches!(family, Family::Ipv4) { IPV4_PLAIN_LEVELS } else { IPV6_PLAIN_LEVELS }
}

fn may_be_flat(family: Family, level: usize) -> bool {
    family == Family::Ipv4 && level == IPV4_PLAIN_LEVELS
}

fn may_be_list(family: Family, level: usize) -> bool {
    family == Family::Ipv6 && level >= IPV6_PLAIN_LEVELS
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Plain,
    /// Flat, with a byte for each group. That takes one read, and one cache miss, where runs take two.
    Narrow,
    /// Flat, with two bytes for each.
    Wide,
    /// Runs of equal entries, found by bitmaps.
    Runs,
    /// A few runs, found in a list of so many `words`. Most IPv6 nodes take a quarter of the room this way, so twice as
    /// much of a table stays in the cache.
    List {
        words: u32,
        narrow: bool,
    },
}

impl Form {
    /// The words that every node of the form has.
    fn words(self) -> u32 {
        match self {
            Form::Plain => 256,
            Form::Narrow => 64,
            Form::Wide => 128,
            Form::Runs => PAIR_WORDS,
            Form::List { words, .. } => words,
        }
    }
}

/// Which route wins a prefix: the highest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// A kernel route that does not leave by a port.
    KernelElsewhere,
    Bgp,
    KernelByPort,
    Static,
    Connected,
    Local,
}

impl Rank {
    const ALL: [Rank; 6] =
        [Rank::KernelElsewhere, Rank::Bgp, Rank::KernelByPort, Rank::Static, Rank::Connected, Rank::Local];

    /// Whether it is the control plane's. A prefix has at most one such route, and one of the host's.
    #[inline]
    pub fn is_learned(self) -> bool {
        matches!(self, Rank::Bgp | Rank::Static)
    }
}

/// A route within its node. Records sort by first entry, then length, then rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Record(pub u32);

impl Record {
    /// `bits` is how many bits of `byte` count: 1 to 8, or 0 for the default route.
    #[inline]
    pub fn new(byte: u8, bits: u8, rank: Rank, group: u16) -> Record {
        Record(u32::from(byte) << 24 | u32::from(bits) << 20 | (rank as u32) << 16 | u32::from(group))
    }

    /// Equal for records of the same prefix.
    #[inline]
    pub fn prefix(self) -> u32 {
        self.0 >> 20
    }

    #[inline]
    pub fn byte(self) -> u8 {
        (self.0 >> 24) as u8
    }

    #[inline]
    pub fn bits(self) -> u8 {
        (self.0 >> 20 & 15) as u8
    }

    /// The entries that it covers.
    #[inline]
    pub fn span(self) -> std::ops::Range<usize> {
        usize::from(self.byte())..usize::from(self.byte()) + (256 >> self.bits())
    }

    #[inline]
    pub fn rank(self) -> Rank {
        Rank::ALL[(self.0 >> 16 & 15).min(5) as usize]
    }

    #[inline]
    pub fn group(self) -> u16 {
        self.0 as u16
    }

    fn is_valid(self, level: usize) -> bool {
        (u8::from(level > 0)..=8).contains(&self.bits()) && self.span().start.is_multiple_of(self.span().len())
    }
}

/// A node of a published generation, or one that the writer has finished.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    memory: &'a Memory,
    offset: u32,
    form: Form,
}

impl<'a> Node<'a> {
    /// The node that an entry points at, if it points at one.
    #[inline]
    pub fn at(memory: &'a Memory, entry: u32, family: Family, level: usize) -> Option<Node<'a>> {
        if entry & FLAT != 0 && may_be_flat(family, level) {
            let form = if entry & WIDE == 0 { Form::Narrow } else { Form::Wide };
            return Some(Node { memory, offset: entry % WIDE, form });
        }
        let words = entry / LIST_WORD % 8;
        if words > 0 && may_be_list(family, level) {
            let form = Form::List { words, narrow: entry & NARROW_LIST != 0 };
            return Some(Node { memory, offset: (entry & !NARROW_LIST) - words * LIST_WORD, form });
        }
        let form = if is_plain(family, level) { Form::Plain } else { Form::Runs };
        is_node(entry).then_some(Node { memory, offset: entry, form })
    }

    #[inline]
    fn word(self, offset: u32) -> u32 {
        self.memory.words()[offset as usize].load(Relaxed)
    }

    #[inline]
    fn byte(self, offset: u32, index: u32) -> u32 {
        self.word(offset + index / 4) >> (index % 4 * 8) & 255
    }

    /// The last byte of each run in a list of so many `words`. Any after the first that is 255 are padding.
    fn ends(self, words: u32) -> impl Iterator<Item = u32> {
        (0..4 * words).map(move |run| 255 - self.byte(self.offset, run))
    }

    /// The number of a list's run that holds `byte`.
    fn run_of(self, words: u32, byte: u32) -> u32 {
        self.ends(words).take_while(|&end| end < byte).count() as u32
    }

    /// The entry of a list's run.
    fn listed(self, words: u32, narrow: bool, run: u32) -> u32 {
        if narrow { self.byte(self.offset + words, run) } else { self.word(self.offset + words + run) }
    }

    /// Starts bringing it into the cache, without reading any of it.
    pub fn prefetch(self) {
        prefetch_all(
            &self.memory.words()[(self.offset - PREAMBLE) as usize..(self.offset + self.form.words()) as usize],
        );
    }

    /// The same for the start of its routes, which reads the node.
    pub fn prefetch_notes(self) {
        let notes = &self.memory.notes()[self.word(self.offset - PREAMBLE) as usize..];
        prefetch_all(&notes[..notes.len().min(64)]);
    }

    pub fn inherited(self) -> u32 {
        self.word(self.offset - 1)
    }

    pub fn entry(self, byte: u8) -> u32 {
        let byte = u32::from(byte);
        match self.form {
            Form::Plain => self.word(self.offset + byte),
            Form::Narrow => self.byte(self.offset, byte),
            Form::List { words, narrow } => self.listed(words, narrow, self.run_of(words, byte)),
            Form::Wide => self.word(self.offset + byte / 2) >> (byte % 2 * 16) & 0xffff,
            Form::Runs => {
                let pair = self.offset + byte / 32 * 2;
                self.word(self.word(pair + 1) + (self.word(pair) << (!byte & 31)).count_ones())
            }
        }
    }

    pub fn expand(self, entries: &mut Entries) {
        let words = &self.memory.words()[self.offset as usize..];
        match self.form {
            Form::Plain => return unpack::<1>(words, entries),
            Form::Wide => return unpack::<2>(words, entries),
            Form::Narrow => return unpack::<4>(words, entries),
            Form::List { words, narrow } => {
                let mut start = 0;
                for (run, end) in (0..=self.run_of(words, 255)).zip(self.ends(words)) {
                    entries[start..=end as usize].fill(self.listed(words, narrow, run));
                    start = end as usize + 1;
                }
                return;
            }
            Form::Runs => {}
        }
        let (mut run, mut value) = (PAIR_WORDS as usize, 0);
        for (pair, entries) in words[..PAIR_WORDS as usize].chunks_exact(2).zip(entries.as_chunks_mut::<32>().0) {
            let mut starts = pair[0].load(Relaxed);
            *entries = [value; 32];
            while starts != 0 {
                value = words[run].load(Relaxed);
                run += 1;
                let first = starts.trailing_zeros();
                starts &= starts - 1;
                entries[first as usize..starts.trailing_zeros() as usize].fill(value);
            }
        }
    }

    pub fn block(self) -> Block {
        let last_pair = self.offset + PAIR_WORDS - 2;
        let body = match self.form {
            Form::Runs => self.word(last_pair + 1) + self.word(last_pair).count_ones() + 1 - self.offset,
            Form::List { words, narrow } => words + if narrow { words } else { self.run_of(words, 255) + 1 },
            form => form.words(),
        };
        Block { offset: self.offset - PREAMBLE, words: PREAMBLE + body }
    }

    /// Its routes in the notes: a count, then the records in order.
    pub fn notes(self) -> Option<Block> {
        let offset = self.word(self.offset - PREAMBLE);
        (offset != 0).then(|| Block { offset, words: 1 + self.memory.notes()[offset as usize].load(Relaxed) })
    }

    pub fn records(self) -> impl DoubleEndedIterator<Item = Record> + 'a {
        let notes = self.memory.notes();
        let words = self.notes().map_or(&[][..], |block| &notes[block.offset as usize..][1..block.words as usize]);
        words.iter().map(|word| Record(word.load(Relaxed)))
    }

    /// Whether the other methods are safe from a panic, and lookups from reading outside the node.
    pub fn is_valid(self, level: usize) -> bool {
        let (words, notes) = (self.memory.words(), self.memory.notes());
        let fits = |region: &[AtomicU32], offset: u32, count: u32| offset as usize + count as usize <= region.len();
        if self.offset < PREAMBLE || !fits(words, self.offset, self.form.words()) || is_node(self.inherited()) {
            return false;
        }
        // Lookups expect no wide node unless there is a group that needs one.
        if self.form == Form::Wide && (0..=u8::MAX).all(|byte| self.entry(byte) < 256) {
            return false;
        }
        if self.form == Form::Runs {
            let mut before = self.offset + PAIR_WORDS - 1;
            for pair in (self.offset..self.offset + PAIR_WORDS).step_by(2) {
                if self.word(pair + 1) != before {
                    return false;
                }
                before += self.word(pair).count_ones();
            }
            if self.word(self.offset) & 1 == 0 || !fits(words, before, 1) {
                return false;
            }
        }
        if let Form::List { words: list_words, .. } = self.form {
            let runs = self.run_of(list_words, 255) + 1;
            let ascends = self.ends(list_words).take(runs as usize).is_sorted_by(|a, b| a < b);
            if !ascends || runs.div_ceil(4) != list_words || !fits(words, self.offset - PREAMBLE, self.block().words) {
                return false;
            }
        }
        let list = self.word(self.offset - PREAMBLE);
        let listed = list == 0 || fits(notes, list, 1) && fits(notes, list + 1, notes[list as usize].load(Relaxed));
        listed && self.records().is_sorted() && self.records().all(|record| record.is_valid(level))
    }
}

/// Writes a list of routes to the notes. Gives its offset, or 0 if it is empty.
pub fn write_records(store: &mut Store, records: &[Record]) -> Result<u32, OutOfMemory> {
    if records.is_empty() {
        return Ok(0);
    }
    let offset = store.allocate(Region::Notes, 1 + records.len())?.offset;
    let words = std::iter::once(records.len() as u32).chain(records.iter().map(|record| record.0));
    store.memory.notes()[offset as usize..].iter().zip(words).for_each(|(to, word)| to.store(word, Relaxed));
    Ok(offset)
}

/// Writes a node, and gives the entry that points at it.
pub fn write(
    store: &mut Store,
    place: Place,
    (family, level): (Family, usize),
    records: u32,
    inherited: u32,
    entries: &Entries,
) -> Result<u32, OutOfMemory> {
    let (mut runs, mut list) = ([0; PAIR_WORDS as usize + 256], [0; LIST_NODE_WORDS]);
    let (form, body) = match may_be_flat(family, level).then(|| entries.iter().fold(0, |all, entry| all | entry)) {
        _ if is_plain(family, level) => (Form::Plain, &entries[..]),
        Some(0..256) => (Form::Narrow, pack::<4>(entries, &mut runs)),
        Some(0..MAX_GROUPS) => (Form::Wide, pack::<2>(entries, &mut runs)),
        _ => match compress(entries, &mut runs).split_at(PAIR_WORDS as usize) {
            (pairs, values) if may_be_list(family, level) && values.len() <= MAX_LISTED_RUNS as usize => {
                list_runs(pairs, values, &mut list)
            }
            (_, values) => {
                let words = PAIR_WORDS as usize + values.len();
                (Form::Runs, &runs[..words])
            }
        },
    };
    let offset = store.allocate_node(place, PREAMBLE as usize + body.len())?.offset + PREAMBLE;
    store.fill(Region::Trie, offset - PREAMBLE, &[records, inherited]);
    store.fill(Region::Trie, offset, body);
    if form == Form::Runs {
        for pair in (0..PAIR_WORDS).step_by(2) {
            store.fill(Region::Trie, offset + pair + 1, &[offset + body[pair as usize + 1]]);
        }
    }
    Ok(match form {
        Form::Narrow => FLAT | offset,
        Form::Wide => FLAT | WIDE | offset,
        Form::List { words, narrow } => offset + words * LIST_WORD + u32::from(narrow) * NARROW_LIST,
        _ => offset,
    })
}

/// Puts `N` entries in each word, the first lowest.
fn pack<'a, const N: usize>(entries: &Entries, words: &'a mut [u32]) -> &'a [u32] {
    for (word, entries) in words.iter_mut().zip(entries.as_chunks::<N>().0) {
        *word = (0..N).fold(0, |word, at| word | entries[at] << (32 / N * at));
    }
    &words[..256 / N]
}

fn unpack<const N: usize>(words: &[AtomicU32], entries: &mut Entries) {
    for (entries, word) in entries.as_chunks_mut::<N>().0.iter_mut().zip(&words[..256 / N]) {
        let word = word.load(Relaxed);
        *entries = std::array::from_fn(|at| word >> (32 / N * at) & u32::MAX >> (32 - 32 / N));
    }
}

/// The pairs and runs of a node that would start at offset 0.
fn compress<'a>(entries: &Entries, body: &'a mut [u32; PAIR_WORDS as usize + 256]) -> &'a [u32] {
    let (mut used, mut previous) = (PAIR_WORDS as usize, !entries[0]);
    for (pair, entries) in entries.as_chunks::<32>().0.iter().enumerate() {
        let changes = (1..32).fold(0, |starts, at| starts | u32::from(entries[at] != entries[at - 1]) << at);
        let mut starts = changes | u32::from(entries[0] != previous);
        body[2 * pair] = starts;
        body[2 * pair + 1] = used as u32 - 1;
        while starts != 0 {
            body[used] = entries[starts.trailing_zeros() as usize % 32];
            used += 1;
            starts &= starts - 1;
        }
        previous = entries[31];
    }
    &body[..used]
}

/// The list and runs of a node, from the pairs and runs that [`compress`] gave. `body` starts as zeros.
fn list_runs<'a>(pairs: &[u32], values: &[u32], body: &'a mut [u32; LIST_NODE_WORDS]) -> (Form, &'a [u32]) {
    let (words, narrow) = (values.len().div_ceil(4), values.iter().all(|&value| value < 256));
    let mut put_byte = |at: usize, byte: u32| body[at / 4] |= byte << (at % 4 * 8);
    let mut run = 0;
    for (first, pair) in (0..).step_by(32).zip(pairs.chunks_exact(2)) {
        // Each start but that of the first run ends the run before it.
        let mut starts = pair[0] & !u32::from(first == 0);
        while starts != 0 {
            put_byte(run, 256 - first - starts.trailing_zeros());
            (run, starts) = (run + 1, starts & (starts - 1));
        }
    }
    if narrow {
        values.iter().enumerate().for_each(|(run, &value)| put_byte(4 * words + run, value));
    } else {
        body[words..][..values.len()].copy_from_slice(values);
    }
    (Form::List { words: words as u32, narrow }, &body[..words + if narrow { words } else { values.len() }])
}
