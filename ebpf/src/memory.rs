//! The FIB's memory, mapped into this process.

#![allow(unsafe_code, reason = "it maps memory that the XDP program shares")]

use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use aya::maps::MapData;
use memmap2::{MmapOptions, MmapRaw};

use crate::layout::{EXTENSION_BYTES, Extension, FORMAT, MAGIC, State};
use crate::{Context, Result, sys};

/// The sizes of the two regions that follow the [`State`], in words. Both are multiples of 16.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Regions {
    pub trie: u32,
    pub notes: u32,
}

impl Regions {
    /// Where the trie region starts.
    pub const START: u32 = (size_of::<State>() / 4) as u32;

    /// The size of the [`State`] and both regions.
    pub fn bytes(self) -> u64 {
        4 * (u64::from(Regions::START) + u64::from(self.trie) + u64::from(self.notes))
    }

    /// Where the [`Extension`] starts, in bytes.
    pub(crate) fn extension_at(self) -> u64 {
        self.bytes().next_multiple_of(64)
    }

    /// The size of the whole FIB in a format, if this build knows that format.
    fn total_bytes(self, format: u32) -> Option<u64> {
        match format {
            1 => Some(self.bytes()),
            2..=FORMAT => Some(self.extension_at() + EXTENSION_BYTES as u64),
            _ => None,
        }
    }
}

/// One FIB's memory. Everything in it is atomic, since other threads and the kernel read it at any time.
pub struct Memory {
    mapping: MmapRaw,
    regions: Regions,
    map: Option<MapData>,
    /// The format in which it was found or made.
    original_format: u32,
}

impl Memory {
    /// Ordinary memory, which needs no privilege and which no XDP program can read.
    pub fn anonymous(regions: Regions) -> Result<Memory> {
        let bytes = regions.extension_at() as usize + EXTENSION_BYTES;
        let mapping = MmapOptions::new().len(bytes).map_anon().cannot("allocate the FIB")?;
        Ok(Memory { mapping: mapping.into(), regions, map: None, original_format: FORMAT }.stamped())
    }

    /// A new BPF array.
    pub fn in_kernel(regions: Regions) -> Result<Memory> {
        let what = format!("create a BPF array of {} MiB for the FIB", regions.bytes() >> 20);
        let bytes = u32::try_from(regions.extension_at() + EXTENSION_BYTES as u64).cannot(&what)?;
        let map = MapData::from_fd(sys::create_mappable_array("peregrine_fib", bytes).cannot(&what)?).cannot(&what)?;
        Ok(Memory { mapping: map_value(&map, bytes)?, regions, map: Some(map), original_format: FORMAT }.stamped())
    }

    /// The array pinned at `path`. It is an error if this build does not know its format. One in
    /// format 1 has no [`Extension`] until it is converted.
    pub(crate) fn open(path: &Path) -> Result<Memory> {
        let what = "read the pinned FIB";
        let map = MapData::from_pin(path).cannot(what)?;
        let bytes = map.info().cannot(what)?.value_size();
        if (bytes as usize) < size_of::<State>() {
            return Err(format!("its format is unknown: it has only {bytes} bytes")).cannot(what);
        }
        let mut memory = Memory {
            mapping: map_value(&map, bytes)?,
            regions: Regions { trie: 0, notes: 0 },
            map: Some(map),
            original_format: FORMAT,
        };
        let state = memory.state();
        let format = state.format.load(Relaxed);
        let trie = state.trie_end.load(Relaxed).saturating_sub(Regions::START);
        let regions = Regions { trie, notes: state.notes_words.load(Relaxed) };
        let Some(expected) = regions.total_bytes(format).filter(|_| state.magic.load(Relaxed) == MAGIC) else {
            return Err(format!("its format is {format}, and this build knows only 1 to {FORMAT}")).cannot(what);
        };
        if expected != u64::from(bytes) {
            return Err("its header and its size disagree").cannot(what);
        }
        (memory.regions, memory.original_format) = (regions, format);
        Ok(memory)
    }

    /// A copy in a new BPF array, in which neither region is smaller than it was.
    pub fn enlarged(&self, regions: Regions) -> Result<Memory> {
        let regions =
            Regions { trie: regions.trie.max(self.regions.trie), notes: regions.notes.max(self.regions.notes) };
        let copy = Memory { original_format: self.original_format, ..Memory::in_kernel(regions)? };
        copy_words(self.words(), copy.words());
        copy_words(self.notes(), copy.notes());
        copy_words(self.extension_words(), copy.extension_words());
        Ok(copy.stamped())
    }

    fn stamped(self) -> Memory {
        let state = self.state();
        state.trie_end.store(Regions::START + self.regions.trie, Relaxed);
        state.notes_words.store(self.regions.notes, Relaxed);
        state.format.store(FORMAT, Relaxed);
        state.magic.store(MAGIC, Relaxed);
        self
    }

    pub(crate) fn map(&self) -> Option<&MapData> {
        self.map.as_ref()
    }

    /// Whether XDP programs can be reading it.
    pub fn is_in_kernel(&self) -> bool {
        self.map.is_some()
    }

    /// The format that an earlier build left it in, if it has been converted from one.
    pub fn converted_from(&self) -> Option<u32> {
        Some(self.original_format).filter(|&format| format != FORMAT)
    }

    pub fn regions(&self) -> Regions {
        self.regions
    }

    #[inline]
    pub fn state(&self) -> &State {
        const { assert!(align_of::<State>() == align_of::<AtomicU64>()) };
        // SAFETY: the mapping is page-aligned and at least this long, and any bytes are valid atomic integers.
        unsafe { &*self.mapping.as_ptr().cast() }
    }

    #[inline]
    pub fn extension(&self) -> &Extension {
        let words = self.extension_words();
        assert!(size_of_val(words) >= size_of::<Extension>(), "only a FIB that is not yet converted has no extension");
        // SAFETY: the words start on a cache line and are enough, and any bytes are valid atomic integers.
        unsafe { &*words.as_ptr().cast() }
    }

    /// The room for the extension, which is empty in format 1.
    #[inline]
    fn extension_words(&self) -> &[AtomicU32] {
        self.all().get(self.regions.extension_at() as usize / 4..).unwrap_or_default()
    }

    /// The words that offsets in the trie region refer to. Those below [`Regions::START`] are the state's.
    #[inline]
    pub fn words(&self) -> &[AtomicU32] {
        &self.all()[..(Regions::START + self.regions.trie) as usize]
    }

    /// The notes region, whose offsets count from its own start.
    #[inline]
    pub fn notes(&self) -> &[AtomicU32] {
        &self.all()[(Regions::START + self.regions.trie) as usize..][..self.regions.notes as usize]
    }

    #[inline]
    fn all(&self) -> &[AtomicU32] {
        // SAFETY: as in `state`.
        unsafe { std::slice::from_raw_parts(self.mapping.as_ptr().cast(), self.mapping.len() / 4) }
    }
}

/// Copies the start of `from` into a new array, as much as both hold.
fn copy_words(from: &[AtomicU32], to: &[AtomicU32]) {
    let words = from.len().min(to.len());
    // SAFETY: both have so many words, atomics may be written through a shared reference, and nothing else has `to`
    // yet. While the dataplane copies a FIB, only the XDP program writes to it, and either value of that word will do.
    unsafe { std::ptr::copy_nonoverlapping(from.as_ptr(), to.as_ptr().cast_mut(), words) };
}

/// A new BPF array that holds `image`, whatever its format.
pub(crate) fn array_of(image: &[u8]) -> Result<MapData> {
    let what = "copy a FIB into a BPF array";
    let bytes = u32::try_from(image.len()).cannot(what)?;
    let map = MapData::from_fd(sys::create_mappable_array("peregrine_fib", bytes).cannot(what)?).cannot(what)?;
    let mapping = map_value(&map, bytes)?;
    // SAFETY: the mapping is as long as the image, and nothing else has the array yet.
    unsafe { std::ptr::copy_nonoverlapping(image.as_ptr(), mapping.as_mut_ptr(), image.len()) };
    Ok(map)
}

fn map_value(map: &MapData, bytes: u32) -> Result<MmapRaw> {
    MmapOptions::new().len(bytes as usize).map_raw(map.fd().as_fd().as_raw_fd()).cannot("map the FIB into memory")
}
