//! Giving each rule a meter, which keeps its counters and its limit for as long as the rule stays.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use peregrine_ebpf::RuleMemory;
use peregrine_ebpf::layout::*;

use super::Error;

/// A lane takes so many nanoseconds' worth of a limit at a time.
const BATCH_NANOSECONDS: u64 = 250_000;
/// A time that never comes.
const NEVER: u64 = 1 << 62;

/// A meter's place in the `meters` map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MeterId(u16);

impl MeterId {
    pub fn new(number: u16) -> MeterId {
        MeterId(number)
    }

    pub fn get(self) -> u16 {
        self.0
    }

    pub(super) fn index(self) -> usize {
        self.0.into()
    }
}

/// A rate for the whole router.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limit {
    per_second: f64,
    in_bytes: bool,
    burst: Duration,
}

impl Limit {
    /// How much unused rate a limit keeps, unless it says otherwise.
    pub const BURST: Duration = Duration::from_millis(50);

    pub fn packets(per_second: f64) -> Limit {
        Limit { per_second, in_bytes: false, burst: Limit::BURST }
    }

    /// A limit on the bytes of IP packets.
    pub fn bytes(per_second: f64) -> Limit {
        Limit { per_second, in_bytes: true, burst: Limit::BURST }
    }

    /// The same limit with another burst, of at most four seconds.
    pub fn with_burst(self, burst: Duration) -> Limit {
        Limit { burst, ..self }
    }

    /// Its [`Meter::cost`]. The cost of the longest packet must not overflow, so a rate of less than one byte a
    /// second, or one packet an hour, counts as none.
    fn cost(self) -> Option<u64> {
        let slowest = if self.in_bytes { 1.0 } else { 1.0 / 3600.0 };
        (self.per_second >= slowest).then(|| ((1e9 * f64::from(1 << METER_COST_SHIFT) / self.per_second) as u64).max(1))
    }

    fn write(limit: Option<Limit>, meter: &Meter) {
        let Some(limit) = limit else { return meter.cost.store(0, Relaxed) };
        let batch = limit.cost().map_or(0, |cost| (BATCH_NANOSECONDS << METER_COST_SHIFT) / cost);
        meter.batch.store(batch.min(u32::MAX.into()) as u32, Relaxed);
        meter.burst.store(limit.burst.as_nanos().min(u32::MAX.into()) as u32, Relaxed);
        let cost = limit.cost().unwrap_or(METER_BYTES - 1) | if limit.in_bytes { METER_BYTES } else { 0 };
        if meter.cost.load(Relaxed) != cost {
            meter.spent_until.store(if limit.cost().is_some() { 0 } else { NEVER }, Relaxed);
            meter.cost.store(cost, Relaxed);
        }
    }
}

/// What a meter has counted, over all CPUs and workers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reading {
    pub packets: u64,
    pub bytes: u64,
    /// Those of the packets that were over the limit.
    pub exceeded: u64,
}

impl Reading {
    pub fn of(memory: &RuleMemory, id: MeterId) -> Reading {
        let tallies = memory.tallies().iter().map(|lane| &lane[id.index()]).map(|tally| Reading {
            packets: tally.packets.load(Relaxed),
            bytes: tally.bytes.load(Relaxed),
            exceeded: tally.exceeded.load(Relaxed),
        });
        let short = memory.short_counts().iter().map(|cpu| Reading::of_short_count(cpu, id));
        tallies.chain(short).fold(Reading::default(), |sum, part| Reading {
            packets: sum.packets + part.packets,
            bytes: sum.bytes + part.bytes,
            exceeded: sum.exceeded + part.exceeded,
        })
    }

    /// The packets and bytes that give a CPU's short count and are nearest to its totals.
    fn of_short_count(cpu: &ShortCounts, id: MeterId) -> Reading {
        let totals = &cpu.totals[id.index()];
        loop {
            let [packets, bytes] = totals.each_ref().map(|total| total.load(Acquire));
            let count = cpu.counts[id.index()].load(Acquire);
            // If this thread has been held up meanwhile, the count may have wrapped round any number of times.
            if totals[0].load(Acquire) == packets {
                let packets = packets.saturating_add_signed((count.wrapping_sub(packets as u32) as i8).into());
                let ahead = count.wrapping_sub(packets as u32).wrapping_sub((bytes as u32) << SHORT_BYTES_SHIFT) as i32;
                let bytes = bytes.saturating_add_signed((ahead >> SHORT_BYTES_SHIFT).into());
                return Reading { packets, bytes, exceeded: 0 };
            }
        }
    }
}

/// Which meters are in use. The map itself says so too, which is how counters outlive the process.
pub(super) struct Meters {
    by_owner: HashMap<u64, MeterId>,
    free: Vec<MeterId>,
}

/// The [`Meter::owner`] of a rule, which is never 0 and ends in the rule's slot.
fn owner(slot: usize, key: u64) -> u64 {
    (key / SLOTS as u64).max(1) * SLOTS as u64 + slot as u64
}

impl Meters {
    pub fn adopt(memory: &RuleMemory) -> Meters {
        let mut meters = Meters { by_owner: HashMap::default(), free: Vec::new() };
        for (number, meter) in memory.meters().iter().enumerate().rev() {
            match meter.owner.load(Relaxed) {
                0 => meters.free.push(MeterId(number as u16)),
                owner => drop(meters.by_owner.insert(owner, MeterId(number as u16))),
            }
        }
        meters
    }

    pub fn available(&self) -> usize {
        self.free.len()
    }

    pub fn find(&self, slot: usize, key: u64) -> Option<MeterId> {
        self.by_owner.get(&owner(slot, key)).copied()
    }

    pub fn claim(
        &mut self,
        memory: &RuleMemory,
        slot: usize,
        key: u64,
        limit: Option<Limit>,
    ) -> Result<MeterId, Error> {
        let id = match self.find(slot, key) {
            Some(id) => id,
            None => {
                let id = self.free.pop().ok_or(Error::OutOfMeters)?;
                for Tally { packets, bytes, exceeded, credit, .. } in memory.tallies().iter().map(|it| &it[id.index()])
                {
                    [packets, bytes, exceeded, credit].into_iter().for_each(|count| count.store(0, Relaxed));
                }
                for cpu in memory.short_counts() {
                    cpu.counts[id.index()].store(0, Relaxed);
                    cpu.totals[id.index()].iter().for_each(|total| total.store(0, Relaxed));
                }
                memory.meters()[id.index()].cost.store(0, Relaxed);
                memory.meters()[id.index()].owner.store(owner(slot, key), Relaxed);
                self.by_owner.insert(owner(slot, key), id);
                id
            }
        };
        Limit::write(limit, &memory.meters()[id.index()]);
        Ok(id)
    }

    /// Takes a slot's other meters from their rules, and gives them. Packets in flight may still count in them.
    pub fn release_all_but(&mut self, memory: &RuleMemory, slot: usize, kept: &[MeterId]) -> Vec<MeterId> {
        let kept: HashSet<_> = kept.iter().collect();
        let released = self.by_owner.extract_if(|&owner, id| owner as usize % SLOTS == slot && !kept.contains(id));
        released.map(|(_, id)| id).inspect(|id| memory.meters()[id.index()].owner.store(0, Relaxed)).collect()
    }

    pub fn free(&mut self, released: Vec<MeterId>) {
        self.free.extend(released);
    }
}
