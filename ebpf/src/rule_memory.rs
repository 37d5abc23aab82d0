//! The memory of filters and FlowSpec, mapped into this process.

#![allow(unsafe_code, reason = "it maps memory that the XDP program shares")]

use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use aya::maps::MapData;
use memmap2::{MmapOptions, MmapRaw};

use crate::layout::{MAX_METERS, Meter, RULES_FORMAT, RULES_SLACK, Rules, ShortCounts, Tally};
use crate::{Context, Pins, Result, sys};

/// The names of the maps, in the program and among the pins.
pub(crate) const MAPS: [&str; 3] = ["rule_memory", "meters", "short_counts"];
const LANE_BYTES: usize = size_of::<[Tally; MAX_METERS]>();
/// Further workers share these lanes.
const MAX_WORKER_LANES: u32 = 16;

/// Classifiers and meters. Other threads and the kernel read them at any time.
pub struct RuleMemory {
    rules: MmapRaw,
    meters: MmapRaw,
    short_counts: MmapRaw,
}

impl RuleMemory {
    /// The least and the most room for rules. The verifier allows no offset past the latter.
    pub const SIZES: std::ops::RangeInclusive<u32> = 1 << 20..=1 << 28;

    /// Ordinary memory, which needs no privilege and which no XDP program can read.
    pub fn anonymous(bytes: u32) -> Result<RuleMemory> {
        let map = |bytes| MmapOptions::new().len(bytes).map_anon().map(MmapRaw::from).cannot("allocate rule memory");
        let short_counts = map(size_of::<ShortCounts>())?;
        Ok(RuleMemory { rules: map(with_slack(bytes))?, meters: map(2 * LANE_BYTES)?, short_counts }.stamped(1))
    }

    /// New BPF arrays with room for at least `bytes` of rules, pinned in place of any earlier ones. Programs that
    /// use the earlier ones keep them.
    pub fn create(pins: &Pins, bytes: u32) -> Result<RuleMemory> {
        let cpus = cpus()?;
        let worker_lanes = cpus.min(MAX_WORKER_LANES);
        let rules = array("peregrine_rules", with_slack(bytes), 1)?;
        let meters = array("peregrine_meter", LANE_BYTES, 1 + worker_lanes + cpus)?;
        let (short_array, short_counts) = new_short_counts()?;
        let memory =
            RuleMemory { rules: mapping(&rules)?, meters: mapping(&meters)?, short_counts }.stamped(worker_lanes);
        // Without this pin the others do not count, so a crash cannot leave the old rules with the new meters.
        let _ = std::fs::remove_file(pins.path(MAPS[0]));
        pins.pin(&short_array, MAPS[2])?;
        pins.pin(&meters, MAPS[1]).and_then(|()| pins.pin(&rules, MAPS[0])).map(|()| memory)
    }

    /// The arrays that an earlier process left, or an error if they are in a format that this build does not know.
    pub fn open(pins: &Pins) -> Result<Option<RuleMemory>> {
        if !MAPS[..2].iter().all(|name| pins.path(name).exists()) {
            return Ok(None);
        }
        let (rules, meters) = (pinned(pins, MAPS[0])?, pinned(pins, MAPS[1])?);
        let short_counts = match pins.path(MAPS[2]).exists() {
            true => pinned(pins, MAPS[2])?,
            false => new_short_counts().and_then(|(array, mapped)| pins.pin(&array, MAPS[2]).map(|()| mapped))?,
        };
        let memory = RuleMemory { rules, meters, short_counts };
        let size = u32::try_from(memory.rules.len().saturating_sub(RULES_SLACK)).unwrap_or(0);
        let known = memory.rules.len() == with_slack(size)
            && (1..=RULES_FORMAT).contains(&memory.header().format.load(Relaxed))
            && memory.meters.len().is_multiple_of(LANE_BYTES)
            && memory.short_counts.len().is_multiple_of(size_of::<ShortCounts>())
            && (1..memory.lanes()).contains(&memory.worker_lanes());
        if !known {
            return Err("their format is unknown").cannot("read the pinned rules");
        }
        memory.header().format.store(RULES_FORMAT, Relaxed);
        Ok(Some(memory))
    }

    /// A copy of the rules with room for at least `bytes`, pinned in their place. The meters stay the same.
    pub fn enlarged(&self, pins: &Pins, bytes: u32) -> Result<RuleMemory> {
        let rules = array("peregrine_rules", with_slack(bytes.max(self.size())), 1)?;
        let (meters, short_counts) = (pinned(pins, MAPS[1])?, pinned(pins, MAPS[2])?);
        let copy = RuleMemory { rules: mapping(&rules)?, meters, short_counts };
        // SAFETY: the copy is at least as long, nothing else has it yet, and only this thread writes to the original.
        unsafe { std::ptr::copy_nonoverlapping(self.rules.as_ptr(), copy.rules.as_mut_ptr(), self.rules.len()) };
        pins.pin(&rules, MAPS[0]).map(|()| copy)
    }

    fn stamped(self, worker_lanes: u32) -> RuleMemory {
        self.header().worker_lanes.store(worker_lanes, Relaxed);
        self.header().format.store(RULES_FORMAT, Relaxed);
        self
    }

    /// The room for rules in bytes, which is a power of two.
    #[inline]
    pub fn size(&self) -> u32 {
        (self.rules.len() - RULES_SLACK) as u32
    }

    #[inline]
    pub fn header(&self) -> &Rules {
        // SAFETY: the mapping is page-aligned and longer than this, and any bytes are valid atomic integers.
        unsafe { &*self.rules.as_ptr().cast() }
    }

    /// The whole rule memory, with its slack.
    #[inline]
    pub fn words(&self) -> &[AtomicU32] {
        // SAFETY: as in `header`.
        unsafe { std::slice::from_raw_parts(self.rules.as_ptr().cast(), self.rules.len() / 4) }
    }

    /// The word at an offset in bytes.
    #[inline]
    pub fn word(&self, offset: u32) -> u32 {
        self.words()[(offset & (self.size() - 1)) as usize / 4].load(Relaxed)
    }

    /// The offset of what is in force in one of the `SLOT_` places, or 0.
    #[inline]
    pub fn published(&self, slot: usize) -> u32 {
        self.header().published[slot].load(Acquire)
    }

    #[inline]
    pub fn meters(&self) -> &[Meter; MAX_METERS] {
        // SAFETY: as in `header`.
        unsafe { &*self.meters.as_ptr().cast() }
    }

    /// The lanes of the workers, and then those of the CPUs.
    #[inline]
    pub fn tallies(&self) -> &[[Tally; MAX_METERS]] {
        // SAFETY: as in `header`. So many lanes follow the meters.
        unsafe { std::slice::from_raw_parts(self.meters.as_ptr().add(LANE_BYTES).cast(), self.lanes()) }
    }

    /// By CPU.
    pub fn short_counts(&self) -> &[ShortCounts] {
        let cpus = self.short_counts.len() / size_of::<ShortCounts>();
        // SAFETY: as in `header`.
        unsafe { std::slice::from_raw_parts(self.short_counts.as_ptr().cast(), cpus) }
    }

    #[inline]
    pub fn worker_lanes(&self) -> usize {
        self.header().worker_lanes.load(Relaxed) as usize
    }

    fn lanes(&self) -> usize {
        (self.meters.len() / LANE_BYTES).saturating_sub(1)
    }
}

fn with_slack(bytes: u32) -> usize {
    bytes.clamp(*RuleMemory::SIZES.start(), *RuleMemory::SIZES.end()).next_power_of_two() as usize + RULES_SLACK
}

/// One more than the highest number of a CPU.
fn cpus() -> Result<u32> {
    let highest = aya::util::online_cpus().map_err(|(_, error)| error).cannot("list the CPUs")?.pop();
    Ok(highest.unwrap_or(0) + 1)
}

fn new_short_counts() -> Result<(MapData, MmapRaw)> {
    let array = array("peregrine_count", size_of::<ShortCounts>(), cpus()?)?;
    mapping(&array).map(|mapped| (array, mapped))
}

fn pinned(pins: &Pins, name: &str) -> Result<MmapRaw> {
    mapping(&MapData::from_pin(pins.path(name)).cannot("read the pinned rules")?)
}

fn array(name: &str, value_bytes: usize, entries: u32) -> Result<MapData> {
    let what = format!("create a BPF array of {} MiB for rules", (value_bytes * entries as usize) >> 20);
    MapData::from_fd(sys::create_mappable_values(name, value_bytes as u32, entries).cannot(&what)?).cannot(&what)
}

fn mapping(map: &MapData) -> Result<MmapRaw> {
    let what = "map the rules into memory";
    let info = map.info().cannot(what)?;
    let bytes = info.value_size() as usize * info.max_entries() as usize;
    MmapOptions::new().len(bytes).map_raw(map.fd().as_fd().as_raw_fd()).cannot(what)
}
