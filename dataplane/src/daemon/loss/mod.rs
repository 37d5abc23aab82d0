//! Noticing the packets that are lost outside Peregrine's own code: before the XDP program, or after it.

mod judge;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use peregrine_common::problems::{self, Problem};
use peregrine_common::text::shell_word;
use peregrine_ebpf::layout::*;
use peregrine_ebpf::{FailureCounts, Failures, Pins};
use tokio::task::{JoinHandle, spawn_blocking};
use tracing::warn;

use self::judge::{PortWatch, Reading};
use super::statistics::Totals;
use crate::counters::PortCounters;
use crate::device;
use crate::fib::Generation;

pub const DEAF: &str = "port-deaf";
const TX_FAILING: &str = "tx-failing";

/// By interface index, how many frames each port's device says have arrived.
pub type Arrivals = BTreeMap<u32, u64>;

#[derive(Default)]
pub struct LossWatch {
    /// Empty until the tracepoints are attached, and for good if they cannot be.
    failures: Arc<OnceLock<Failures>>,
    /// The `unseen` drops, which count as received too.
    unseen: Box<PortCounters>,
    /// By interface index.
    ports: BTreeMap<u32, PortWatch>,
    sampling: Option<JoinHandle<anyhow::Result<Arrivals>>>,
}

impl LossWatch {
    /// Attaches to the kernel's tracepoints, off this thread, as that reads all of the kernel's types.
    pub fn watch_tracepoints(&self, pins: Pins) {
        let slot = self.failures.clone();
        spawn_blocking(move || match Failures::watch(&pins) {
            Ok(failures) => drop(slot.set(failures)),
            Err(error) => warn!("redirects that a driver discards will go unnoticed: {:#}", anyhow::Error::from(error)),
        });
    }

    pub fn failures(&self) -> FailureCounts {
        self.failures.get().and_then(|failures| failures.read().ok()).unwrap_or([[0; _]; _])
    }

    pub fn counters(&self) -> &PortCounters {
        &self.unseen
    }

    /// Asks the ports' devices for their counters, off this thread, unless the last answer is still awaited.
    pub fn start_sample(&mut self, generation: &Generation) {
        let ports: Vec<u32> = generation.ports().map(|(_, port)| port.index).collect();
        let arrived = |ifindex| Some((ifindex, device::frames_arrived(ifindex).ok()?));
        self.sampling
            .get_or_insert_with(|| spawn_blocking(move || Ok(ports.into_iter().filter_map(arrived).collect())));
    }

    /// Waits for the sample that was started. It is safe to cancel.
    pub async fn sampled(&mut self) -> Arrivals {
        super::finished(&mut self.sampling).await.unwrap_or_default()
    }

    /// Compares the devices' counters with ours, and reports the ports that are losing packets.
    pub fn review(&mut self, arrivals: &Arrivals, totals: &Totals, generation: &Generation) {
        self.ports.retain(|ifindex, _| arrivals.contains_key(ifindex));
        let (mut deaf, mut failing) = (Vec::new(), Vec::new());
        for (id, port) in generation.ports() {
            let Some(&arrived) = arrivals.get(&port.index) else { continue };
            let ours = totals.of(id);
            let reading = Reading {
                up: port.up,
                arrived,
                seen: ours.seen_by_program,
                sent: ours.all[COUNTER_TX_PACKETS],
                failed: ours.failed_sends,
            };
            let watch = self.ports.entry(port.index).or_default();
            let unseen = watch.observe(reading);
            [COUNTER_RX_PACKETS, DropReason::Unseen.counter()]
                .into_iter()
                .for_each(|at| self.unseen.add(id, at, unseen));
            if watch.is_deaf() {
                let why = "its device receives frames, but the XDP program sees none of them";
                let fix = "stop and start the router; if that does not help, set `zero-copy = false` or `xdp-mode = \"generic\"`";
                deaf.push(Problem::error(DEAF, &port.name, why).with_fix(fix));
            }
            if watch.is_failing() {
                let why = "its driver discards packets that Peregrine sends, as it does when its ring is full, or they \
                           are too large for it or for a veth's peer";
                failing.push(
                    Problem::error(TX_FAILING, &port.name, why)
                        .with_fix(format!("ethtool -S {}", shell_word(&port.name))),
                );
            }
        }
        problems::replace(DEAF, deaf);
        problems::replace(TX_FAILING, failing);
    }
}
