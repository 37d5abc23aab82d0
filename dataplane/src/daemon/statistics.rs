//! Each port's counters, summed over the XDP program, the workers, the resolver and what the kernel says was lost.

use std::collections::BTreeMap;

use peregrine_common::api::dataplane::Counters;
use peregrine_ebpf::Program;
use peregrine_ebpf::layout::*;

use super::engine::Engine;
use super::loss::LossWatch;
use super::resolver::Resolver;
use crate::fib::Generation;

/// One port's counters.
#[derive(Clone, Copy)]
pub struct PortTotals {
    pub all: CounterValues,
    forwarded_in_xdp: u64,
    pub seen_by_program: u64,
    /// Packets that were counted as sent out of this port, and did not leave.
    pub failed_sends: u64,
}

const ZERO: PortTotals = PortTotals { all: [0; _], forwarded_in_xdp: 0, seen_by_program: 0, failed_sends: 0 };

/// The counters of every port id at one moment, since the process started.
pub struct Totals(Vec<PortTotals>);

impl Totals {
    pub fn read(program: &Program, engine: &Engine, resolver: &Resolver, losses: &LossWatch) -> Totals {
        // Failures are read first, so that each of them is among the forwarded packets that are read next.
        let failures = losses.failures();
        let in_xdp = program.read_counters().unwrap_or_else(|_| vec![ZERO.all; MAX_PORTS]);
        let mut all = in_xdp.clone();
        engine.add_counts(&mut all);
        resolver.counters().add_to(&mut all);
        losses.counters().add_to(&mut all);
        let port = |((mut all, in_xdp), failed): ((CounterValues, CounterValues), [u64; FAILURE_KINDS])| {
            all[COUNTER_FORWARDED] = all[COUNTER_FORWARDED].saturating_sub(failed[FAILED_FORWARDS]);
            all[DropReason::RedirectFailed.counter()] += failed[FAILED_FORWARDS] + failed[FAILED_PUNTS];
            all[DropReason::TxFailed.counter()] += failed[FAILED_GENERIC_SENDS];
            PortTotals {
                all,
                forwarded_in_xdp: in_xdp[COUNTER_FORWARDED].saturating_sub(failed[FAILED_FORWARDS]),
                seen_by_program: in_xdp[COUNTER_RX_PACKETS],
                failed_sends: failed[FAILED_AT_EGRESS] + all[DropReason::TxFailed.counter()],
            }
        };
        Totals(all.into_iter().zip(in_xdp).zip(failures).map(port).collect())
    }

    pub fn of(&self, port: PortId) -> &PortTotals {
        &self.0[port.index()]
    }

    /// How many packets traces wanted and had no room for.
    pub fn untraced(&self) -> u64 {
        self.0.iter().map(|port| port.all[COUNTER_UNTRACED]).sum()
    }
}

/// Makes each port count from zero, although port ids and their counters are reused.
pub struct Statistics {
    /// What a port's counters held when it got its id.
    baselines: BTreeMap<PortId, PortTotals>,
}

impl Statistics {
    pub fn new(generation: &Generation) -> Statistics {
        Statistics { baselines: generation.ports().map(|(port, _)| (port, ZERO)).collect() }
    }

    /// Notes that a port has been given this id.
    pub fn restart(&mut self, port: PortId, totals: &Totals) {
        self.baselines.entry(port).and_modify(|baseline| *baseline = *totals.of(port)).or_insert(ZERO);
    }

    pub fn of_port(&self, port: PortId, totals: &Totals) -> Counters {
        let now = totals.of(port);
        let baseline = self.baselines.get(&port).unwrap_or(&ZERO);
        let count = |counter: usize| now.all[counter].saturating_sub(baseline.all[counter]);
        let drops = DropReason::ALL.iter().map(|&reason| (reason.name().to_owned(), count(reason.counter())));
        Counters {
            rx_packets: count(COUNTER_RX_PACKETS),
            rx_bytes: count(COUNTER_RX_BYTES),
            tx_packets: count(COUNTER_TX_PACKETS),
            tx_bytes: count(COUNTER_TX_BYTES),
            forwarded: count(COUNTER_FORWARDED),
            forwarded_in_xdp: now.forwarded_in_xdp.saturating_sub(baseline.forwarded_in_xdp),
            to_host: count(COUNTER_TO_HOST),
            drops: drops.filter(|&(_, count)| count > 0).collect(),
        }
    }
}
