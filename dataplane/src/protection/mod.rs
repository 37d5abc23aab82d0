//! Self-protection: setting the limits that the XDP program holds each class of costly packets to, and reporting them.
//!
//! `class_limit.h` says how a limit works. `peers` keeps the program's table of configured neighbours, and `screen`
//! decides when the af-xdp engine needs the program to classify what it diverts.

mod peers;
mod screen;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::{Duration, Instant};

use peregrine_common::api::protection::ClassStatus;
use peregrine_common::configuration::{self, Config, ProtectionClass};
use peregrine_common::linux::Host;
use peregrine_common::metrics::Page;
use peregrine_common::problems::{self, Problem};
use peregrine_ebpf::layout::{self, *};
use peregrine_ebpf::{Program, ProtectionMaps, Shared};

use self::peers::Peers;
use self::screen::Screen;
pub use self::screen::Unscreened;
use crate::classifier::{Limit, Store};
use crate::fib::{Address, Generation, mix};

const FLOOD: &str = "flood";
/// How much unused rate a class keeps.
const BURST: Duration = Duration::from_millis(250);
/// A class for a worker keeps at most so many packets, which fit in the worker's ring, but at least what a few ticks
/// of the program's clock bring.
const WORKER_BURST_PACKETS: u32 = 1250;
const SHORTEST_BURST: Duration = Duration::from_millis(20);
/// How long a flood is reported after the last packet that was over the limit.
const FLOOD_TIME: Duration = Duration::from_secs(5);

const _: () = assert!(ProtectionClass::ALL.len() == CLASSES && ProtectionClass::Host as usize == CLASS_HOST);

/// The addresses that the resolver has asked for, whose answers no flood of other ARP may crowd out.
#[derive(Clone)]
pub struct Questions(Arc<Shared<layout::Protection>>);

impl Questions {
    pub fn note(&self, interface: InterfaceId, address: IpAddr) {
        let [first, second] = Address::from(address).words;
        let hash = [first, second, interface.get().into()].into_iter().fold(self.0.seed.load(Relaxed), mix);
        self.0.questions[hash as usize % QUESTIONS].store((hash >> 32) as u32 | 1, Relaxed);
    }
}

pub struct Protection {
    settings: configuration::Protection,
    shared: Arc<Shared<layout::Protection>>,
    maps: ProtectionMaps,
    peers: Peers,
    screen: Screen,
    /// The program's counts when they were last read.
    counts: Box<ClassCounts>,
    /// By port and class: when packets were last found to have been over the limit.
    limited_at: Vec<[Option<Instant>; CLASSES]>,
}

impl Protection {
    /// Nothing is limited until [`Protection::configure`].
    pub fn new(program: &mut Program) -> anyhow::Result<Protection> {
        let (maps, shared) = program.take_protection()?;
        shared.seed.store(fastrand::u64(..), Relaxed);
        Ok(Protection {
            settings: Default::default(),
            shared: Arc::new(shared),
            counts: maps.read_counts()?,
            maps,
            peers: Peers::default(),
            screen: Screen::new(Instant::now()),
            limited_at: vec![[None; _]; MAX_PORTS],
        })
    }

    pub fn questions(&self) -> Questions {
        Questions(self.shared.clone())
    }

    /// Where workers count the packets that the program did not classify.
    pub fn unscreened(&self) -> Arc<Unscreened> {
        self.screen.unscreened.clone()
    }

    pub fn settings(&self) -> &configuration::Protection {
        &self.settings
    }

    pub fn configure(&mut self, file: &Config, host: &Host, store: &mut Store) {
        self.settings = file.protection.clone();
        self.peers.configure(file);
        self.follow_host(host);
        for (&class, record) in ProtectionClass::ALL.iter().zip(&self.shared.limits) {
            let pps = self.settings.limit(class);
            let limit = pps.map(|pps| Limit::packets(pps.into()).with_burst(burst(class, pps)));
            // A class keeps its meter from the start, so that rules can never leave it without one.
            let meter = store.claim_meter(SLOT_PROTECTION, (class as u64 + 1) << 32, limit);
            let Ok(meter) = meter.inspect_err(|error| tracing::error!("cannot limit {}: {error}", class.name())) else {
                continue;
            };
            // All the shares of a port together admit as much again as the limit, and each at least a packet a second.
            let interval = pps.map_or(0, |pps| (1_000_000_000 * 2 * SHARES as u64 / u64::from(pps)).min(1_000_000_000));
            record.meter.store(meter.get().into(), Relaxed);
            record.share_interval.store(interval as u32, Release);
        }
        self.shared.bgp_port.store(file.router.port.into(), Release);
    }

    /// Follows the links of link-local and unnumbered neighbours to their present interface indexes.
    pub fn follow_host(&mut self, host: &Host) {
        self.peers.apply(host, &mut self.maps);
    }

    /// Whether the program should classify the transit that it diverts to workers. It is asked many times a second.
    pub fn needs_screening(&mut self, now: Instant) -> bool {
        self.screen.is_needed(&self.settings, now)
    }

    /// Reads the counts, and reports the classes that are over their limits.
    pub fn review(&mut self, generation: &Generation, now: Instant) {
        let Ok(counts) = self.maps.read_counts() else { return };
        for (port, class) in (0..MAX_PORTS).flat_map(|port| (0..CLASSES).map(move |class| (port, class))) {
            if counts[port][class][1] != self.counts[port][class][1] {
                self.limited_at[port][class] = Some(now);
                self.screen.note_limited(class, now);
            }
        }
        self.counts = counts;
        let floods = self.classes(generation, now).into_iter().filter(|status| !status.flooded_ports.is_empty());
        let problem = |ClassStatus { class, flooded_ports, .. }| {
            let ports = flooded_ports.join(", ");
            let message = format!("packets of this class from {ports} are over their limit, and are being dropped");
            let fix = format!("find the sender with `show flows` or `trace`, or raise [protection] {class}-pps");
            Problem::warning(FLOOD, class, message).with_fix(fix)
        };
        problems::replace(FLOOD, floods.map(problem));
    }

    /// The state of each class as of the last [`Protection::review`].
    pub fn classes(&self, generation: &Generation, now: Instant) -> Vec<ClassStatus> {
        let status = |&class: &ProtectionClass| {
            let (mut status, at) = (ClassStatus::default(), class as usize);
            let total = |which: usize| self.counts.iter().map(|port| port[at][which]).sum::<u64>();
            let is_flooded = |port: PortId| self.limited_at[port.index()][at].is_some_and(|it| now < it + FLOOD_TIME);
            (status.class, status.limit_pps) = (class.name().into(), self.settings.limit(class));
            (status.passed, status.limited) = (total(0) + self.screen.unscreened.count(at), total(1));
            let flooded = generation.ports().filter(|&(port, _)| is_flooded(port));
            status.flooded_ports = flooded.map(|(_, port)| port.name.clone()).collect();
            status
        };
        ProtectionClass::ALL.iter().map(status).collect()
    }
}

fn burst(class: ProtectionClass, pps: u32) -> Duration {
    let for_a_worker = (Duration::from_secs(1) * WORKER_BURST_PACKETS / pps).clamp(SHORTEST_BURST, BURST);
    if class as usize <= CLASS_INVALID { for_a_worker } else { BURST }
}

pub fn add_metrics(page: &mut Page, classes: &[ClassStatus]) {
    for ClassStatus { class, limit_pps, passed, limited, .. } in classes {
        let values = [
            (
                "protection_passed_packets_total",
                "Packets of the class that went on to a worker or the kernel.",
                *passed,
            ),
            ("protection_limited_packets_total", "Packets of the class that were dropped over its limit.", *limited),
            ("protection_limit_pps", "The class's limit, or 0 if it has none.", limit_pps.unwrap_or(0).into()),
        ];
        values.into_iter().for_each(|(name, help, value)| page.count(name, help, &[("class", class)], value));
    }
}
