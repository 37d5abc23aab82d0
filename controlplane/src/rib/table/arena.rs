//! Storage for many small records of different lengths, addressed by 31-bit numbers.
//!
//! A record costs its length rounded up to four bytes, with no pointer and no allocation of its own. Each page holds
//! records of one size, and is given back when its last record goes, so that another size can have the memory.

use std::collections::BTreeSet;

use foldhash::HashMap;

/// Nine of these fill one of the allocator's pages of 512 KiB, where seven of 64 KiB would leave an eighth unused.
const PAGE_BYTES: usize = 56 * 1024;
/// The low bits of a record's number are its slot in its page.
const SLOT_BITS: u32 = 11;
const MIN_SLOT_BYTES: usize = PAGE_BYTES.div_ceil(1 << SLOT_BITS);
/// So many pages hold at least 28 GiB.
const MAX_PAGES: usize = 1 << (31 - SLOT_BITS);

#[derive(Default)]
struct Page {
    /// The slots that have been used. The rest of the allocation is not touched until it is needed.
    bytes: Vec<u8>,
    slot_bytes: u32,
    live: u32,
    free: Vec<u16>,
}

impl Page {
    fn is_full(&self) -> bool {
        self.free.is_empty() && self.bytes.len() + self.slot_bytes as usize > PAGE_BYTES
    }
}

#[derive(Default)]
pub(super) struct Arena {
    pages: Vec<Page>,
    /// By size of slot, the pages that have room. The lowest is filled first, which lets the others fall empty.
    with_room: HashMap<u32, BTreeSet<u32>>,
    unused_pages: Vec<u32>,
}

/// Long records are rare, so their sizes are rounded up by as much as an eighth, which makes for fewer kinds of page.
fn slot_bytes(length: usize) -> usize {
    let step = if length <= 256 { 4 } else { length.next_power_of_two() / 16 };
    length.max(MIN_SLOT_BYTES).next_multiple_of(step)
}

#[inline]
fn place(number: u32) -> (usize, usize) {
    ((number >> SLOT_BITS) as usize, number as usize % (1 << SLOT_BITS))
}

impl Arena {
    /// Stores a copy of `record`, and returns its number.
    #[inline]
    pub fn insert(&mut self, record: &[u8]) -> u32 {
        let size = slot_bytes(record.len());
        let with_room = self.with_room.entry(size as u32).or_default();
        let number = with_room.first().copied().unwrap_or_else(|| {
            let number = self.unused_pages.pop().unwrap_or(self.pages.len() as u32);
            assert!((number as usize) < MAX_PAGES, "the RIB holds more than 28 GiB of attributes");
            self.pages.resize_with(self.pages.len().max(number as usize + 1), Page::default);
            let bytes = Vec::with_capacity(PAGE_BYTES.max(size));
            self.pages[number as usize] = Page { bytes, slot_bytes: size as u32, ..Page::default() };
            with_room.insert(number);
            number
        });
        let page = &mut self.pages[number as usize];
        let slot = if let Some(slot) = page.free.pop() {
            page.bytes[usize::from(slot) * size..][..record.len()].copy_from_slice(record);
            slot.into()
        } else {
            let end = page.bytes.len() + size;
            page.bytes.extend_from_slice(record);
            page.bytes.resize(end, 0);
            page.live
        };
        page.live += 1;
        if page.is_full() {
            with_room.remove(&number);
        }
        number << SLOT_BITS | slot
    }

    pub fn remove(&mut self, number: u32) {
        let (at, slot) = place(number);
        let page = &mut self.pages[at];
        if page.is_full() {
            self.with_room.entry(page.slot_bytes).or_default().insert(at as u32);
        }
        page.free.push(slot as u16);
        page.live -= 1;
        if page.live == 0 {
            self.with_room.entry(page.slot_bytes).or_default().remove(&(at as u32));
            *page = Page::default();
            self.unused_pages.push(at as u32);
        }
    }

    /// A record, followed by whatever else its page holds.
    #[inline]
    pub fn get(&self, number: u32) -> &[u8] {
        let (page, slot) = place(number);
        let page = &self.pages[page];
        &page.bytes[slot * page.slot_bytes as usize..]
    }

    /// Like [`Arena::get`], for changing the record.
    #[inline]
    pub fn get_mut(&mut self, number: u32) -> &mut [u8] {
        let (page, slot) = place(number);
        let page = &mut self.pages[page];
        &mut page.bytes[slot * page.slot_bytes as usize..]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_of_any_length_keep_their_bytes_and_give_all_their_pages_back() {
        let mut random = fastrand::Rng::with_seed(5);
        let (mut arena, mut model) = (Arena::default(), Vec::new());
        for step in 0..30_000 {
            if random.u8(..3) == 0 && !model.is_empty() {
                let (number, record): (u32, Vec<u8>) = model.swap_remove(random.usize(..model.len()));
                assert!(arena.get(number).starts_with(&record));
                arena.remove(number);
            } else {
                let longest = [(500, 200_000), (20, 1000)].iter().find(|it| step % it.0 == 0).map_or(40, |it| it.1);
                let record = vec![random.u8(..); random.usize(1..longest)];
                model.push((arena.insert(&record), record));
            }
        }
        assert_eq!(BTreeSet::from_iter(model.iter().map(|it| it.0)).len(), model.len());
        for (number, record) in model {
            assert!(arena.get(number).starts_with(&record));
            arena.remove(number);
        }
        assert_eq!(arena.unused_pages.len(), arena.pages.len());
        assert!(arena.with_room.values().all(BTreeSet::is_empty));
    }
}
