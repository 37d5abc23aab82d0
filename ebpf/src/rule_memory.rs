//! The memory of filters and FlowSpec, mapped into this process.

#![allow(unsafe_code, reason = "it maps memory that the XDP program shares")]

use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use aya::maps::MapData;
use memmap2::{MmapOptions, MmapRaw};

use crate::layout::{MAX_METERS, Meter, RULES_FORMAT, RULES_SLACK, Rules, Tally};
use crate::{Context, Pins, Result, sys};

/// The names of the two maps, in the program and among the pins.
pub(crate) const MAPS: [&str; 2] = ["rule_memory", "meters"];
const LANE_BYTES: usize = size_of::<[Tally; MAX_METERS]>();
/// Further workers share these lanes.
const MAX_WORKER_LANES: u32 = 16;

/// Classifiers and meters. Other threads and the kernel read them at any time.
pub struct RuleMemory {
    rules: MmapRaw,
    meters: MmapRaw,
}

impl RuleMemory {
    /// The least and the most room for rules. The verifier allows no offset past the latter.
    pub const SIZES: std::ops::RangeInclusive<u32> = 1 << 20..=1 << 28;

    /// Ordinary memory, which needs no privilege and which no XDP program can read.
    pub fn anonymous(bytes: u32) -> Result<RuleMemory> {
        let map = |bytes| MmapOptions::new().len(bytes).map_anon().map(MmapRaw::from).cannot("allocate rule memory");
        Ok(RuleMemory { rules: map(with_slack(bytes))?, meters: map(2 * LANE_BYTES)? }.stamped(1))
    }

    /// New BPF arrays with room for at least `bytes` of rules, pinned in place of any earlier ones. Programs that
    /// use the earlier ones keep them.
    pub fn create(pins: &Pins, bytes: u32) -> Result<RuleMemory> {
        let highest_cpu = aya::util::online_cpus().map_err(|(_, error)| error).cannot("list the CPUs")?.pop();
        let cpus = highest_cpu.unwrap_or(0) + 1;
        let worker_lanes = cpus.min(MAX_WORKER_LANES);
        let rules = array("peregrine_rules", with_slack(bytes), 1)?;
        let meters = array("peregrine_meter", LANE_BYTES, 1 + worker_lanes + cpus)?;
        let memory = RuleMemory { rules: mapping(&rules)?, meters: mapping(&meters)? }.stamped(worker_lanes);
        // Without this pin the other does not count, so a crash cannot leave the old rules with the new meters.
        let _ = std::fs::remove_file(pins.path(MAPS[0]));
        pins.pin(&meters, MAPS[1]).and_then(|()| pins.pin(&rules, MAPS[0])).map(|()| memory)
    }

    /// The arrays that an earlier process left, or an error if they are in a format that this build does not know.
    pub fn open(pins: &Pins) -> Result<Option<RuleMemory>> {
        let what = "read the pinned rules";
        if !MAPS.iter().all(|name| pins.path(name).exists()) {
            return Ok(None);
        }
        let [rules, meters] = MAPS.map(|name| mapping(&MapData::from_pin(pins.path(name)).cannot(what)?));
        let memory = RuleMemory { rules: rules?, meters: meters? };
        let size = u32::try_from(memory.rules.len().saturating_sub(RULES_SLACK)).unwrap_or(0);
        let known = memory.rules.len() == with_slack(size)
            && memory.header().format.load(Relaxed) == RULES_FORMAT
            && memory.meters.len().is_multiple_of(LANE_BYTES)
            && (1..memory.lanes()).contains(&memory.worker_lanes());
        if known { Ok(Some(memory)) } else { Err("their format is unknown").cannot(what) }
    }

    /// A copy of the rules with room for at least `bytes`, pinned in their place. The meters stay the same.
    pub fn enlarged(&self, pins: &Pins, bytes: u32) -> Result<RuleMemory> {
        let rules = array("peregrine_rules", with_slack(bytes.max(self.size())), 1)?;
        let meters = MapData::from_pin(pins.path(MAPS[1])).cannot("read the pinned meters")?;
        let copy = RuleMemory { rules: mapping(&rules)?, meters: mapping(&meters)? };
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
