//! Counting and limiting in a worker. The XDP program's `meter.h` is this file's twin, and says how it works.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use nix::time::{ClockId, clock_gettime};
use peregrine_ebpf::RuleMemory;
use peregrine_ebpf::layout::*;

use super::MeterId;

/// The tallies that one thread counts in. Threads that are made one after the other have different lanes while
/// there are enough, and the counts are atomic in case there are not.
#[derive(Clone, Copy, Debug)]
pub struct Lane(usize);

impl Lane {
    pub fn next() -> Lane {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        Lane(NEXT.fetch_add(1, Relaxed))
    }

    /// Counts a packet, and gives whether it is within the meter's limit. With no limit, it is.
    #[inline]
    pub fn charge(self, memory: &RuleMemory, id: MeterId, bytes: u32) -> bool {
        self.charge_at(memory, id, bytes, coarse_now)
    }

    #[inline]
    pub(super) fn charge_at(self, memory: &RuleMemory, id: MeterId, bytes: u32, now: impl FnOnce() -> u64) -> bool {
        let tally = &memory.tallies()[self.0 % memory.worker_lanes()][id.index()];
        let meter = &memory.meters()[id.index()];
        tally.packets.fetch_add(1, Relaxed);
        tally.bytes.fetch_add(bytes.into(), Relaxed);
        let cost = meter.cost.load(Relaxed);
        let units = if cost & METER_BYTES == 0 { 1 } else { u64::from(bytes) };
        if cost == 0 || tally.credit.try_update(Relaxed, Relaxed, |credit| credit.checked_sub(units)).is_ok() {
            return true;
        }
        let (now, spent_until) = (now(), meter.spent_until.load(Relaxed));
        if spent_until > now {
            tally.exceeded.fetch_add(1, Relaxed);
            return false;
        }
        let earliest = now.saturating_sub(meter.burst.load(Relaxed).into());
        if spent_until < earliest {
            meter.spent_until.fetch_max(earliest, Relaxed);
        }
        let batch = u64::from(meter.batch.load(Relaxed));
        let taken = (units + batch).saturating_sub(tally.credit.swap(batch, Relaxed));
        meter.spent_until.fetch_add(taken.saturating_mul(cost & !METER_BYTES) >> METER_COST_SHIFT, Relaxed);
        true
    }
}

/// The time as the XDP program reads it for limits, in nanoseconds.
fn coarse_now() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE).map_or(0, |now| std::time::Duration::from(now).as_nanos() as u64)
}
