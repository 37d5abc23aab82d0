//! Packet sampling, for sFlow version 5 collectors and for `show flows`.
//!
//! Whoever ends a packet's way may sample it: the XDP program (`sampling.h`), or a worker (`sampler`). So each packet
//! has one chance, and a sample has the packet's real outcome. Neither of them wakes anybody. The exporter's thread
//! collects the samples five to twenty times a second, so no sampling rate can hold up routes or neighbours.
//!
//! | Part | Job |
//! |---|---|
//! | `sampler` | Chooses among a worker's packets |
//! | `exporter` | The thread, which takes each sample through the parts below |
//! | `observation` | Adds what the FIB knows |
//! | `paths` | Adds what the control plane's RIB knows |
//! | `talkers` | Keeps the largest flows |
//! | `datagram` | Encodes sFlow |
//! | `collectors` | Sends it |

mod collectors;
mod datagram;
mod exporter;
mod observation;
mod paths;
mod sampler;
mod talkers;

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use peregrine_common::Asn;
use peregrine_common::api::dataplane::Counters;
use peregrine_common::api::flows::{Flows, FlowsQuery};
use peregrine_common::configuration::{self, Config};
use peregrine_common::metrics::Page;
use peregrine_common::problems::{self, Problem};
use peregrine_ebpf::Program;
use peregrine_ebpf::layout::PortId;
use tokio::sync::{mpsc, oneshot, watch};

use self::exporter::{Exporter, Request};
pub use self::sampler::{Intake, Sampler};
use crate::counters::Counter;
use crate::fib::{Generation, NetInterface, Published};
use crate::sys;

const UNUSED_RATE: &str = "sflow-interface";
/// The most samples that may be on their way from the workers to the exporter.
const WORKER_BACKLOG: usize = 8192;

/// What the exporter needs of the configuration.
#[derive(Clone, PartialEq)]
struct Settings {
    table: configuration::Sflow,
    agent: IpAddr,
    asn: Asn,
    controlplane: PathBuf,
    /// The CPUs that forward, which the exporter keeps off if it has others.
    worker_cpus: Vec<usize>,
}

/// The exporter's counts, for the metrics.
#[derive(Default)]
struct Statistics {
    samples: Counter,
    /// Samples that went without their BGP attributes because the control plane had not answered for them.
    unanswered: Counter,
    datagrams: Counter,
    send_errors: Counter,
}

/// The router's end of sampling. The exporter's thread ends with it.
pub struct Sflow {
    settings: watch::Sender<Option<Settings>>,
    requests: mpsc::Sender<Request>,
    intake: Intake,
    statistics: Arc<Statistics>,
    /// When the ports' counters were last exported.
    reported: Option<Instant>,
}

impl Sflow {
    /// Starts the exporter, which sleeps until there is an `[sflow]` table.
    pub fn start(program: &mut Program, fib: Published) -> anyhow::Result<Sflow> {
        let (from_program, shared) = program.take_sampling()?;
        let (samples, from_workers) = std::sync::mpsc::sync_channel(WORKER_BACKLOG);
        let ((settings, changes), (requests, asked)) = (watch::channel(None), mpsc::channel(16));
        let (intake, statistics) = (Intake { samples, shared: Arc::new(shared) }, Arc::new(Statistics::default()));
        let exporter = Exporter::new(fib, from_program, from_workers, intake.shared.clone(), statistics.clone());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        std::thread::Builder::new().name("sflow".into()).spawn(move || {
            // It may share a core with forwarding, where a ring overflows in less time than one of its turns takes.
            let _ = sys::give_way();
            runtime.block_on(exporter.run(changes, asked));
        })?;
        Ok(Sflow { settings, requests, intake, statistics, reported: None })
    }

    /// Where workers hand in their samples.
    pub fn intake(&self) -> Intake {
        self.intake.clone()
    }

    /// The `[sflow]` table in force.
    pub fn table(&self) -> Option<configuration::Sflow> {
        self.settings.borrow().as_ref().map(|settings| settings.table.clone())
    }

    pub fn configure(&mut self, file: &Config) {
        let settings = file.sflow.clone().map(|table| Settings {
            agent: table.agent_address.unwrap_or(file.router.id.into()),
            asn: file.router.public_asn(),
            controlplane: file.router.controlplane_socket(),
            worker_cpus: file.dataplane.as_ref().map(|dataplane| dataplane.cpus.clone()).unwrap_or_default(),
            table,
        });
        let for_rules = file.sflow.as_ref().map_or(0, |table| table.rule_samples_per_second);
        let interval = Duration::from_secs(1).checked_div(for_rules).unwrap_or_default();
        self.intake.shared.rule_interval.store(interval.as_nanos() as u64, Relaxed);
        if *self.settings.borrow() != settings {
            self.settings.send_replace(settings);
            self.reported = None;
        }
    }

    /// Whether it is time for [`Sflow::export_counters`]. It is asked once a second, give or take a little.
    pub fn counters_are_due(&self) -> bool {
        let settings = self.settings.borrow();
        let table = settings.as_ref().map(|it| &it.table).filter(|table| !table.collectors.is_empty());
        let seconds = table.map_or(0, |table| table.counters_seconds);
        seconds != 0 && self.reported.is_none_or(|last| last.elapsed().as_secs_f64().round() >= seconds.into())
    }

    /// Sends each port's `counters` to the collectors.
    pub fn export_counters(&mut self, generation: &Generation, counters: impl Fn(PortId) -> Counters) {
        let ports = generation.ports().map(|(port, interface)| (interface.clone(), counters(port)));
        if self.requests.try_send(Request::Counters(ports.collect())).is_ok() {
            self.reported = Some(Instant::now());
        }
    }

    /// Asks the exporter for the largest flows. The future does not hold up the router.
    pub fn flows(&self, query: FlowsQuery) -> impl Future<Output = Result<Flows, String>> + use<> {
        let requests = self.requests.clone();
        async move {
            if !(1..=FlowsQuery::MAX_SECONDS).contains(&query.seconds) || query.count > FlowsQuery::MAX_COUNT {
                let (seconds, count) = (FlowsQuery::MAX_SECONDS, FlowsQuery::MAX_COUNT);
                return Err(format!("`seconds` must be from 1 to {seconds}, and `count` at most {count}"));
            }
            let (reply, answer) = oneshot::channel();
            let _ = requests.send(Request::Flows(query, reply)).await;
            answer.await.map_err(|_| "the dataplane is stopping".to_owned())
        }
    }

    pub fn add_metrics(&self, page: &mut Page) {
        let Statistics { samples, unanswered, datagrams, send_errors } = &*self.statistics;
        let lost = self.intake.shared.lost.iter().map(|lost| lost.samples.load(Relaxed)).sum();
        let values = [
            ("sflow_samples_total", "Packet samples that reached the exporter.", samples.get()),
            ("sflow_lost_samples_total", "Packet samples that the exporter had no room for.", lost),
            ("sflow_samples_without_bgp_total", "Samples for which the RIB had not answered.", unanswered.get()),
            ("sflow_datagrams_total", "sFlow datagrams sent, to all collectors together.", datagrams.get()),
            ("sflow_send_errors_total", "sFlow datagrams that the kernel would not send.", send_errors.get()),
        ];
        values.into_iter().for_each(|(name, help, value)| page.count(name, help, &[], value));
    }
}

/// Gives each port its sampling rate, which for a bond's member is the bond's.
pub fn set_rates(table: Option<&configuration::Sflow>, interfaces: &mut [NetInterface]) {
    let is_device = |it: &&NetInterface| it.lower_index().is_none() && it.receives_for.is_none();
    let devices: Vec<_> = interfaces.iter().filter(is_device).map(|it| (it.index, it.name.clone())).collect();
    for interface in interfaces.iter_mut().filter(|interface| interface.is_port()) {
        let below = interface.receives_for.unwrap_or(interface.index);
        let name = devices.iter().find(|(index, _)| *index == below).map_or("", |(_, name)| name);
        interface.sample_one_in = table.map_or(0, |table| table.one_in_on(name));
    }
    let named = table.into_iter().flat_map(|table| table.interface.keys());
    let unused = named.filter(|&name| devices.iter().all(|(_, device)| device != name)).map(|name| {
        Problem::warning(
            UNUSED_RATE,
            name,
            "it is not one of the dataplane's ports or bonds, so its sampling rate is not used",
        )
        .with_fix("in [sflow.interface], name the port or bond that its frames arrive by")
    });
    problems::replace(UNUSED_RATE, unused);
}
