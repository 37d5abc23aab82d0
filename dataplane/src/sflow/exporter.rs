//! The exporter's thread, which takes the samples from their queues to `show flows` and the collectors.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use peregrine_common::api::dataplane::Counters;
use peregrine_common::api::flows::{Flows, FlowsQuery};
use peregrine_common::problems::{self, Problem};
use peregrine_ebpf::layout::{SAMPLE_SOURCES, Sample, Sampling};
use peregrine_ebpf::{Samples, Shared};
use tokio::sync::{mpsc, oneshot, watch};

use super::collectors::Collectors;
use super::datagram::{Encoder, MAX_COMPACT_INDEX, PortState, SourceCounts};
use super::observation::Observation;
use super::paths::Paths;
use super::talkers::Talkers;
use super::{Settings, Statistics};
use crate::device;
use crate::fib::{NetInterface, Published};

/// The time between turns. Much of a turn's cost is the same however few samples it has, so it waits for about
/// `WORTHWHILE` of them, within these bounds.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);
const WORTHWHILE: u32 = 512;
/// The most samples that a turn takes from each queue, which bounds the exporter's use of its CPU.
const TURN_SAMPLES: usize = 8192;
/// How many samples are looked up in one generation of the FIB, which must not be held for long.
const LOOKUPS: usize = 256;
const OVERLOAD: &str = "sflow-overload";
/// How long a lost sample is reported for.
const OVERLOAD_TIME: Duration = Duration::from_secs(10);

pub enum Request {
    Flows(FlowsQuery, oneshot::Sender<Flows>),
    Counters(Vec<(NetInterface, Counters)>),
}

/// A port or the rules, as a source of flow samples.
#[derive(Clone, Copy, Default)]
struct Source {
    /// The port that the counts are of. Another may get its number.
    port: Option<u32>,
    counts: SourceCounts,
    /// The lost samples and their pool, as far as `counts` has them.
    lost: [u64; 2],
}

pub struct Exporter {
    fib: Published,
    from_program: Samples,
    from_workers: Receiver<Sample>,
    shared: Arc<Shared<Sampling>>,
    statistics: Arc<Statistics>,
    started: Instant,
    sources: [Source; SAMPLE_SOURCES],
    /// By interface index: the number of the port's last counter sample, and the packets that it had received.
    counter_samples: HashMap<u32, (u32, u64)>,
    /// The total of lost samples, and when it last rose.
    losses: (u64, Option<Instant>),
    /// Those of the present turn. The room is kept for the next.
    observations: Vec<Observation>,
    paths: Paths,
    /// For the random samples, and for those of rules.
    talkers: [Talkers; 2],
    encoder: Encoder,
    collectors: Collectors,
}

impl Exporter {
    pub fn new(
        fib: Published,
        from_program: Samples,
        from_workers: Receiver<Sample>,
        shared: Arc<Shared<Sampling>>,
        statistics: Arc<Statistics>,
    ) -> Exporter {
        let (started, (counter_samples, losses, paths, encoder, collectors)) = (Instant::now(), Default::default());
        Exporter {
            fib,
            from_program,
            from_workers,
            shared,
            statistics,
            started,
            sources: [Source::default(); _],
            counter_samples,
            losses,
            observations: Vec::new(),
            paths,
            talkers: [started; 2].map(Talkers::new),
            encoder,
            collectors,
        }
    }

    /// Runs until the router has gone.
    pub async fn run(mut self, mut changes: watch::Receiver<Option<Settings>>, mut requests: mpsc::Receiver<Request>) {
        let (mut settings, mut pause, mut due) = (None::<Settings>, SHORTEST_PAUSE, tokio::time::Instant::now());
        loop {
            tokio::select! {
                biased;
                Ok(()) = changes.changed() => {
                    let new = changes.borrow_and_update().clone();
                    self.configure(settings.is_some(), new.as_ref());
                    settings = new;
                }
                () = tokio::time::sleep_until(due), if settings.is_some() => {
                    if let Some(settings) = &settings {
                        let began = tokio::time::Instant::now();
                        let samples = self.turn(settings).await;
                        pause = (pause * WORTHWHILE / samples.max(1) as u32).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
                        due = began + pause;
                    }
                }
                request = requests.recv() => match request {
                    Some(Request::Flows(query, reply)) => {
                        let talkers = settings.as_ref().map(|_| &self.talkers[usize::from(query.rules)]);
                        let flows = talkers.map(|it| it.largest(&query, &self.fib.load(), Instant::now()));
                        let _ = reply.send(flows.unwrap_or_default());
                    }
                    Some(Request::Counters(ports)) => self.add_counters(&ports),
                    None => return,
                },
            }
        }
    }

    fn configure(&mut self, was_sampling: bool, settings: Option<&Settings>) {
        self.collectors = settings.map(|settings| Collectors::new(&settings.table)).unwrap_or_default();
        self.collectors.review();
        keep_off(settings.map_or(&[], |settings| &settings.worker_cpus));
        if was_sampling != settings.is_some() {
            (self.paths, self.talkers) = (Paths::default(), [Instant::now(); 2].map(Talkers::new));
        }
        if settings.is_none() {
            // These would otherwise be exported as new when sampling is next turned on.
            self.observe();
            self.observations = Vec::new();
            problems::replace(OVERLOAD, None);
        }
    }

    /// Takes the samples that are waiting, and adds them to the observations. Gives how many they were.
    fn observe(&mut self) -> usize {
        let (from_program, from_workers) = (self.from_program.by_ref(), self.from_workers.try_iter());
        let (mut generation, mut count) = (self.fib.load(), 0);
        for sample in from_program.take(TURN_SAMPLES).chain(from_workers.take(TURN_SAMPLES)) {
            self.observations.extend(Observation::new(&generation, sample));
            count += 1;
            if count % LOOKUPS == 0 {
                generation = self.fib.load();
            }
        }
        count
    }

    /// Gives how many samples it took.
    async fn turn(&mut self, settings: &Settings) -> usize {
        let samples = self.observe();
        let mut observations = std::mem::take(&mut self.observations);
        self.statistics.samples.add(samples as u64);
        self.statistics.unanswered.add(self.paths.attach(&settings.controlplane, &mut observations).await);

        let now = Instant::now();
        self.encoder.expanded |= !observations.is_empty() && self.has_large_index();
        for observation in &observations {
            let counts = self.count(observation);
            self.talkers[usize::from(observation.port.is_none())].add(observation, settings.asn, now);
            if !self.collectors.is_empty() {
                self.encoder.flow_sample(observation, counts, settings.table.header_bytes.into(), settings.asn);
            }
        }
        let uptime = self.started.elapsed().as_millis() as u32;
        self.encoder.flush(settings.agent, uptime, |datagram| self.collectors.send(datagram, &self.statistics));
        self.collectors.review();
        self.review_losses(now);
        observations.clear();
        self.observations = observations;
        samples
    }

    fn has_large_index(&self) -> bool {
        self.fib.load().interfaces().any(|(_, interface)| interface.index > MAX_COMPACT_INDEX)
    }

    /// Counts a sample at its source. Gives the source's counts, which include the samples that were lost so far.
    fn count(&mut self, Observation { sample, port, .. }: &Observation) -> SourceCounts {
        let at = sample.source as usize % SAMPLE_SOURCES;
        let (source, lost) = (&mut self.sources[at], &self.shared.lost[at]);
        if std::mem::replace(&mut source.port, *port) != *port {
            source.counts = SourceCounts::default();
        }
        let lost = [&lost.samples, &lost.pool].map(|count| count.load(Relaxed));
        let [drops, lost_pool] = [0, 1].map(|at| lost[at] - std::mem::replace(&mut source.lost[at], lost[at]));
        let counts = &mut source.counts;
        counts.sequence_number = counts.sequence_number.wrapping_add(1);
        counts.sample_pool = counts.sample_pool.wrapping_add(sample.pool).wrapping_add(lost_pool as u32);
        counts.drops = counts.drops.wrapping_add(drops as u32);
        *counts
    }

    fn add_counters(&mut self, ports: &[(NetInterface, Counters)]) {
        self.encoder.expanded |= self.has_large_index();
        self.counter_samples.retain(|index, _| ports.iter().any(|(port, _)| port.index == *index));
        for (port, counters) in ports {
            let (number, received) = self.counter_samples.entry(port.index).or_default();
            // A collector takes a sequence that starts again to mean that the counters have.
            *number = if counters.rx_packets < *received { 1 } else { number.wrapping_add(1) };
            *received = counters.rx_packets;
            let state = PortState { index: port.index, up: port.up, speed: device::speed(&port.name) };
            self.encoder.counters_sample(*number, &state, counters);
        }
    }

    fn review_losses(&mut self, now: Instant) {
        let lost = self.shared.lost.iter().map(|lost| lost.samples.load(Relaxed)).sum();
        if lost != self.losses.0 {
            self.losses = (lost, Some(now));
        }
        let problem = self.losses.1.filter(|&at| now < at + OVERLOAD_TIME).map(|_| {
            let message = "samples come faster than they can be exported, so estimates of the traffic are too low";
            Problem::warning(OVERLOAD, "sFlow", message).with_fix("raise `sample-one-in`")
        });
        problems::replace(OVERLOAD, problem);
    }
}

/// Moves this thread to the process's CPUs other than `cpus`. If there are none, it stays where it is.
fn keep_off(cpus: &[usize]) {
    let mut others = sched_getaffinity(Pid::this()).unwrap_or_else(|_| CpuSet::new());
    for &cpu in cpus {
        let _ = others.unset(cpu);
    }
    let _ = sched_setaffinity(Pid::from_raw(0), &others);
}
