//! Starting and replacing the workers, and telling the XDP program which engine forwards.

use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use peregrine_common::configuration::Engine as Choice;
use peregrine_ebpf::layout::{CounterValues, DropReason};
use peregrine_ebpf::{Grace, Memory, Presence, Program};
use tokio::task::{JoinHandle, spawn_blocking};
use tracing::{error, info, warn};

use crate::counters::PortCounters;
use crate::sys;
use crate::worker::{Links, Plan, SocketInfo, Workers};

const RETRY: Duration = Duration::from_secs(2);

/// New workers, and the plan that they could not be started for, if they are the last ones over again.
type Started = (Workers, Option<(Plan, anyhow::Error)>);

pub struct Engine {
    memory: Arc<Memory>,
    links: Links,
    choice: Choice,
    wanted: Option<Plan>,
    /// Whether the workers must be replaced even if they can serve what is wanted.
    outdated: bool,
    running: Option<(Workers, Presence)>,
    starting: Option<JoinHandle<anyhow::Result<Started>>>,
    /// Why the workers are not those that are wanted, and when to try again, if at all.
    failure: Option<(String, Option<Instant>)>,
    /// One for each worker that there has ever been at once, so that counts outlive them.
    counters: Vec<Arc<PortCounters>>,
    /// The overruns of sockets that are closed.
    past_overruns: Box<PortCounters>,
}

/// Packets that the XDP program sent to a socket that had no room or no free frame.
fn overruns(socket: &SocketInfo) -> u64 {
    sys::xdp_statistics(socket.fd.as_raw_fd()).map_or(0, |[dropped, _, _, ring_full, ..]| dropped + ring_full)
}

const OVERRUNS: usize = DropReason::WorkerOverrun.counter();

impl Engine {
    pub fn new(memory: Arc<Memory>, links: Links, choice: Choice) -> Engine {
        let (counters, past_overruns) = Default::default();
        Engine {
            memory,
            links,
            choice,
            wanted: None,
            outdated: false,
            running: None,
            starting: None,
            failure: None,
            counters,
            past_overruns,
        }
    }

    pub fn workers(&self) -> Option<&Workers> {
        self.running.as_ref().map(|(workers, _)| workers)
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.as_ref().map(|(why, _)| why.as_str())
    }

    /// The engine that forwards ordinary packets.
    pub fn in_use(&self) -> Choice {
        match self.choice {
            Choice::Auto if self.workers().is_some_and(|workers| workers.binding.zero_copy) => Choice::AfXdp,
            Choice::Auto => Choice::Xdp,
            chosen => chosen,
        }
    }

    pub fn choose(&mut self, choice: Choice) {
        if std::mem::replace(&mut self.choice, choice) != choice {
            self.announce();
        }
    }

    /// Replaces the workers if they cannot serve `plan`, or in any case if `replace`.
    pub fn want(&mut self, plan: Plan, replace: bool) {
        if self.wanted.as_ref() != Some(&plan) {
            self.retry();
        }
        self.wanted = Some(plan);
        self.outdated |= replace;
        self.advance();
    }

    /// Lets a plan that failed be tried again.
    pub fn retry(&mut self) {
        self.failure.iter_mut().for_each(|(_, retry_at)| *retry_at = Some(Instant::now()));
    }

    /// Starts a replacement if one is due and none is under way.
    pub fn advance(&mut self) {
        self.running.iter_mut().for_each(|(workers, _)| workers.forget_dead_ports());
        let Some(plan) = self.wanted.clone().filter(|_| self.starting.is_none()) else { return };
        if !self.outdated && self.workers().is_some_and(|workers| workers.can_serve(&plan)) {
            self.failure = None;
            return;
        }
        if self.failure.as_ref().is_some_and(|(_, retry_at)| retry_at.is_none_or(|at| Instant::now() < at)) {
            return;
        }
        // One new port or setting that does not work must not take the workers from the rest.
        let mut fallback = self.workers().map(|workers| workers.plan.clone());
        fallback.iter_mut().for_each(|old| old.ports.retain(|port| plan.ports.contains(port)));
        let most = fallback.iter().chain([&plan]).map(Plan::workers).fold(self.counters.len(), usize::max);
        self.counters.resize_with(most, Arc::default);
        let (links, counters, stop) = (self.links.clone(), self.counters.clone(), self.retire());
        self.outdated = false;
        self.starting = Some(spawn_blocking(move || {
            stop();
            let start = |plan: Plan| Workers::start(plan.clone(), &links, &counters[..plan.workers()]);
            match (start(plan.clone()), fallback) {
                (Ok(workers), _) => Ok((workers, None)),
                (Err(error), Some(fallback)) => Ok((start(fallback)?, Some((plan, error)))),
                (Err(error), None) => Err(error),
            }
        }));
    }

    /// Has the XDP program forward alone from now on. What this returns stops the workers without losing a packet.
    fn retire(&mut self) -> impl FnOnce() + Send + use<> {
        let workers = self.running.take().map(|(workers, _presence)| workers);
        workers
            .iter()
            .flat_map(|workers| &workers.sockets)
            .for_each(|socket| self.past_overruns.add(socket.port, OVERRUNS, overruns(socket)));
        move || {
            if workers.is_some() {
                // Programs that saw the workers present may still be filling their rings.
                let _ = Grace::new().and_then(|grace| grace.wait());
            }
            drop(workers);
        }
    }

    /// Completes when a replacement has, with what [`Engine::install`] takes.
    pub async fn started(&mut self) -> anyhow::Result<Started> {
        super::finished(&mut self.starting).await
    }

    pub fn install(&mut self, started: anyhow::Result<Started>, program: &mut Program) {
        let connect = |(workers, refused): Started| {
            for socket in &workers.sockets {
                program.set_socket(socket.port.index(), socket.queue, socket.fd.as_raw_fd())?;
            }
            Ok(((workers, Presence::announce(self.memory.clone())?), refused))
        };
        let failure = match started.and_then(connect) {
            Ok((running, refused)) => {
                self.running = Some(running);
                self.announce();
                // Trying again would stop the workers again, so it waits for a change or a reload.
                refused.map(|(plan, error)| {
                    (
                        format!("the workers keep their earlier ports and settings: {error:#}"),
                        (self.wanted != Some(plan)).then(Instant::now),
                    )
                })
            }
            Err(error) => Some((format!("no worker is running: {error:#}"), Some(Instant::now() + RETRY))),
        };
        if let Some((why, _)) = failure.as_ref().filter(|(why, _)| self.failure() != Some(why)) {
            error!("{why}");
        }
        self.failure = failure;
        self.advance();
    }

    fn announce(&self) {
        self.memory.state().divert.store((self.in_use() == Choice::AfXdp).into(), SeqCst);
        let Some(workers) = self.workers() else { return };
        let mode = if workers.binding.zero_copy { "zero-copy" } else { "copy" };
        let why = match self.choice {
            Choice::Auto if workers.binding.zero_copy => "because every port binds zero-copy",
            Choice::Auto => "because not every port binds zero-copy",
            _ => "as configured",
        };
        info!(
            "engine {} {why}; workers: {}, sockets: {} in {mode} mode",
            self.in_use(),
            workers.count(),
            workers.sockets.len()
        );
        let cpus = workers.plan.settings.cpus.len();
        if let Some(port) = workers.plan.ports.iter().find(|port| (port.queues.rx.min(port.queues.tx) as usize) < cpus)
        {
            warn!(
                "only {} of {cpus} CPUs have a worker, as each needs a queue on every port; add queues to {} with ethtool -L",
                workers.count(),
                port.name
            );
        }
    }

    /// Adds what the workers have counted.
    pub fn add_counts(&self, sums: &mut [CounterValues]) {
        self.counters.iter().map(Arc::as_ref).chain([&*self.past_overruns]).for_each(|counters| counters.add_to(sums));
        self.workers()
            .iter()
            .flat_map(|workers| &workers.sockets)
            .for_each(|socket| sums[socket.port.index()][OVERRUNS] += overruns(socket));
    }

    pub async fn stop(&mut self) {
        if self.starting.is_some() {
            drop(self.started().await);
        }
        self.retire()();
    }
}
