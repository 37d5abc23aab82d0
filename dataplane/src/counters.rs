//! Counters that one thread adds to and any thread reads.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use peregrine_ebpf::layout::*;

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// Adds to the count. With one writer, that needs no locked instruction.
    #[inline(always)]
    pub fn add(&self, count: u64) {
        self.set(self.get() + count);
    }

    #[inline(always)]
    pub fn set(&self, count: u64) {
        self.0.store(count, Relaxed);
    }

    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// One thread's counters for every port, laid out as the XDP program's are.
#[repr(align(64))]
pub struct PortCounters([[Counter; COUNTER_SLOTS]; MAX_PORTS]);

impl Default for PortCounters {
    fn default() -> Self {
        PortCounters(std::array::from_fn(|_| std::array::from_fn(|_| Counter::default())))
    }
}

impl PortCounters {
    /// Counts a packet that came in on `port` as forwarded, or as dropped.
    #[inline(always)]
    pub fn count_outcome(&self, port: PortId, outcome: Result<(), DropReason>) {
        self.add(port, outcome.map_or_else(DropReason::counter, |()| COUNTER_FORWARDED), 1);
    }

    #[inline(always)]
    pub fn sent(&self, port: PortId, bytes: usize) {
        self.add(port, COUNTER_TX_PACKETS, 1);
        self.add(port, COUNTER_TX_BYTES, bytes as u64);
    }

    #[inline(always)]
    pub fn add(&self, port: PortId, counter: usize, count: u64) {
        self.0[port.index()][counter % COUNTER_SLOTS].add(count);
    }

    pub fn add_to(&self, sums: &mut [CounterValues]) {
        sums.as_flattened_mut().iter_mut().zip(self.0.as_flattened()).for_each(|(sum, counter)| *sum += counter.get());
    }
}
