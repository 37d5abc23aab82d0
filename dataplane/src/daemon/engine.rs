//! Starting and replacing the workers, and telling the XDP program which engine forwards.

use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use peregrine_common::configuration::Engine as Choice;
use peregrine_common::problems::{self, Problem};
use peregrine_ebpf::layout::{CounterValues, DIVERT_SCREENED, DropReason};
use peregrine_ebpf::{Grace, Memory, Presence, Program};
use tokio::task::{JoinHandle, spawn_blocking};
use tracing::{error, info};

use crate::counters::PortCounters;
use crate::fib::Generation;
use crate::worker::{self, Health, Links, Plan, SocketInfo, Workers};

/// How long to wait after workers could not be started. It doubles each time, as an attempt may reset a NIC's queues.
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(32);

/// New workers, and the plan that they could not be started for, if they are the last ones over again.
type Started = (Workers, Option<(Plan, anyhow::Error)>);

struct Running {
    workers: Workers,
    health: Health,
    _presence: Presence,
}

pub struct Engine {
    memory: Arc<Memory>,
    links: Links,
    choice: Choice,
    wanted: Option<Plan>,
    /// Whether the XDP program is to classify the transit that it diverts.
    screened: bool,
    /// Whether the workers must be replaced even if they can serve what is wanted.
    outdated: bool,
    running: Option<Running>,
    starting: Option<JoinHandle<anyhow::Result<Started>>>,
    /// Why the workers are not those that are wanted, and when to try again, if at all.
    failure: Option<(String, Option<Instant>)>,
    /// One for each worker that there has ever been at once, so that counts outlive them.
    counters: Vec<Arc<PortCounters>>,
    /// The losses of sockets that are closed.
    past_losses: Box<PortCounters>,
    retry_after: Duration,
    /// What a driver did in zero-copy mode, which this process therefore does not try again.
    zero_copy_fault: Option<Problem>,
}

/// A socket's losses, each with the counter that it belongs in.
fn drops(socket: &SocketInfo) -> [(usize, u64); 2] {
    let losses = socket.losses();
    [(DropReason::WorkerOverrun.counter(), losses.overruns), (DropReason::TxFailed.counter(), losses.failed_sends)]
}

/// Reports what was found, and ends the other problems of these kinds.
fn report(kinds: &[&str], found: &[Problem]) {
    kinds.iter().for_each(|kind| problems::replace(kind, found.iter().filter(|it| it.kind == *kind).cloned()));
}

impl Engine {
    pub fn new(memory: Arc<Memory>, links: Links, choice: Choice) -> Engine {
        worker::withdraw_on_fatal_signals(&memory);
        let (counters, past_losses) = Default::default();
        Engine {
            memory,
            links,
            choice,
            wanted: None,
            screened: false,
            outdated: false,
            running: None,
            starting: None,
            failure: None,
            counters,
            past_losses,
            retry_after: FIRST_RETRY,
            zero_copy_fault: None,
        }
    }

    pub fn workers(&self) -> Option<&Workers> {
        self.running.as_ref().map(|running| &running.workers)
    }

    pub fn has_stuck_worker(&self) -> bool {
        self.running.as_ref().is_some_and(|running| running.health.has_stuck_worker())
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.as_ref().map(|(why, _)| why.as_str())
    }

    /// The engine that forwards ordinary packets.
    pub fn in_use(&self) -> Choice {
        match self.choice {
            Choice::Auto if self.workers().is_some_and(|workers| workers.zero_copy) => Choice::AfXdp,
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
    pub fn want(&mut self, mut plan: Plan, replace: bool) {
        plan.settings.zero_copy &= self.zero_copy_fault.is_none();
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

    /// Checks the workers and their sockets, and replaces them if that is due. It is called once a second.
    pub fn tick(&mut self, generation: &Generation) {
        let is_up = |ifindex| generation.interface_by_index(ifindex).is_some_and(|(_, port)| port.up);
        let findings = self.running.as_mut().map(|it| it.health.check(&it.workers, is_up)).unwrap_or_default();
        report(&worker::FAULT_KINDS, &findings.faults);
        // A zero-copy queue whose driver takes no buffers shows nothing on its socket, but its port goes deaf.
        let deaf_port = || problems::current().into_iter().find(|problem| problem.kind == super::loss::DEAF);
        if self.workers().is_some_and(|workers| workers.zero_copy)
            && let Some(fault) = findings.zero_copy_fault.or_else(deaf_port)
        {
            self.zero_copy_fault = Some(fault);
            self.wanted.iter_mut().for_each(|plan| plan.settings.zero_copy = false);
            self.retry();
        }
        if self.running.is_some() {
            self.divert();
        }
        self.advance();
    }

    /// Starts a replacement if one is due and none is under way.
    fn advance(&mut self) {
        self.running.iter_mut().for_each(|running| running.workers.forget_dead_ports());
        let Some(plan) = self.wanted.clone().filter(|_| self.starting.is_none()) else { return };
        // A replacement would wait for that worker for ever, and meanwhile hide it from the watchdog.
        if self.has_stuck_worker() {
            return;
        }
        if !self.outdated && self.running.as_mut().is_some_and(|running| running.workers.adapt_to(&plan)) {
            self.failure = None;
            return;
        }
        if self.failure.as_ref().is_some_and(|(_, retry_at)| retry_at.is_none_or(|at| Instant::now() < at)) {
            return;
        }
        // One new port or setting that does not work must not take the workers from the rest.
        let mut fallback = self.workers().map(|workers| workers.plan.clone());
        if let Some(old) = &mut fallback {
            let queues = |port: &worker::PortPlan| (port.number, port.ifindex, port.queues);
            old.ports.retain(|port| plan.ports.iter().any(|wanted| queues(wanted) == queues(port)));
            // Zero-copy sockets must suit the MTU and the NIC's rings as they are now.
            old.settings.zero_copy &= plan.settings.zero_copy && old.ports.iter().all(|it| plan.ports.contains(it));
            old.largest_mtu = plan.largest_mtu;
        }
        let most = fallback.iter().chain([&plan]).map(Plan::workers).fold(self.counters.len(), usize::max);
        self.counters.resize_with(most, Arc::default);
        let (links, counters, retired) = (self.links.clone(), self.counters.clone(), self.retire());
        self.outdated = false;
        self.starting = Some(spawn_blocking(move || {
            drop(retired());
            let start = |plan: Plan| Workers::start(plan.clone(), &links, &counters[..plan.workers()]);
            match (start(plan.clone()), fallback) {
                (Ok(workers), _) => Ok((workers, None)),
                (Err(error), Some(fallback)) => Ok((start(fallback)?, Some((plan, error)))),
                (Err(error), None) => Err(error),
            }
        }));
    }

    /// Has the XDP program forward alone from now on. What this returns waits until the workers can be stopped without
    /// losing a packet, and gives them.
    fn retire(&mut self) -> impl FnOnce() -> Option<Workers> + Send + use<> {
        let workers = self.running.take().map(|running| running.workers);
        for socket in workers.iter().flat_map(|workers| &workers.sockets) {
            drops(socket).into_iter().for_each(|(counter, count)| self.past_losses.add(socket.port, counter, count));
        }
        move || {
            if workers.is_some() {
                // Programs that saw the workers present may still be filling their rings.
                let _ = Grace::new().and_then(|grace| grace.wait());
            }
            workers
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
            let (health, _presence) = (Health::new(&workers), Presence::announce(self.memory.clone())?);
            Ok((Running { workers, health, _presence }, refused))
        };
        let failure = match started.and_then(connect) {
            Ok((running, refused)) => {
                (self.running, self.retry_after) = (Some(running), FIRST_RETRY);
                self.announce();
                // Trying again would stop the workers again, so it waits for a change or a reload.
                refused.map(|(plan, error)| {
                    (
                        format!("the workers keep their earlier ports and settings: {error:#}"),
                        (self.wanted != Some(plan)).then(Instant::now),
                    )
                })
            }
            Err(error) => {
                let retry_at = Instant::now() + self.retry_after;
                self.retry_after = (2 * self.retry_after).min(LONGEST_RETRY);
                Some((format!("no worker is running: {error:#}"), Some(retry_at)))
            }
        };
        if let Some((why, _)) = failure.as_ref().filter(|(why, _)| self.failure() != Some(why)) {
            error!("{why}");
        }
        self.failure = failure;
        self.advance();
    }

    /// Starts or stops the XDP program's classifying of what it diverts.
    pub fn screen(&mut self, screened: bool) {
        if std::mem::replace(&mut self.screened, screened) != screened && self.running.is_some() {
            self.divert();
        }
    }

    /// Tells the XDP program whether to send all transit traffic to the workers.
    fn divert(&self) {
        let wanted = self.in_use() == Choice::AfXdp && !self.has_stuck_worker();
        let divert = if wanted && self.screened { 1 | DIVERT_SCREENED } else { wanted.into() };
        // Every CPU reads this word for every packet, so it is not written for nothing.
        if self.memory.state().divert.load(SeqCst) != divert {
            self.memory.state().divert.store(divert, SeqCst);
        }
    }

    fn announce(&self) {
        self.divert();
        let Some(workers) = self.workers() else { return };
        let why = match self.choice {
            Choice::Auto if workers.zero_copy => "because `cpus` is set and every port binds zero-copy",
            Choice::Auto if workers.plan.settings.cpus.is_empty() => "because zero-copy workers would need `cpus`",
            Choice::Auto => "because not every port binds zero-copy",
            _ => "as configured",
        };
        let (all, copying) = (workers.sockets.len(), workers.sockets.iter().filter(|it| !it.zero_copy).count());
        let sockets = match all - copying {
            0 => format!("{all} in copy mode"),
            _ if copying == 0 => format!("{all} in zero-copy mode"),
            rest => format!("{rest} in zero-copy mode, and {copying} in copy mode on queues that only receive"),
        };
        info!("engine {} {why}; workers: {}, sockets: {sockets}", self.in_use(), workers.count());
        let mut warnings = workers.warnings.clone();
        warnings.extend(workers.staffing(self.in_use() == Choice::AfXdp));
        warnings.extend(self.zero_copy_fault.as_ref().map(worker::zero_copy_abandoned));
        report(&worker::WARNING_KINDS, &warnings);
    }

    /// Adds what the workers have counted.
    pub fn add_counts(&self, sums: &mut [CounterValues]) {
        self.counters.iter().map(Arc::as_ref).chain([&*self.past_losses]).for_each(|counters| counters.add_to(sums));
        for socket in self.workers().iter().flat_map(|workers| &workers.sockets) {
            drops(socket).into_iter().for_each(|(counter, count)| sums[socket.port.index()][counter] += count);
        }
    }

    /// Stops the workers, and returns once the XDP program may be detached.
    pub async fn stop(&mut self) {
        if self.starting.is_some() {
            self.started().await.into_iter().for_each(|(workers, _)| workers.release());
        }
        self.retire()().into_iter().for_each(Workers::release);
    }
}
