//! AF_XDP workers: one thread a core, each with a socket on every port.
//!
//! Only the first socket's bind flags count on a shared UMEM, and no socket can join it once that socket's device
//! is gone. So workers are started and stopped as a set, for one [`Plan`]. The XDP program forwards meanwhile.

mod advice;
mod fatal_signals;
mod forward;
mod free_frames;
mod health;
mod plan;
mod pool;
mod run;
mod sleep;
mod socket;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Context;
use arc_swap::ArcSwapOption;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::Pid;
use peregrine_common::problems::Problem;
use peregrine_ebpf::layout::InterfaceId;
use tokio::sync::mpsc;

pub use self::advice::{WARNING_KINDS, zero_copy_abandoned};
pub use self::fatal_signals::withdraw_on_fatal_signals;
pub use self::health::{FAULT_KINDS, Health};
use self::plan::{Binding, PoolPlan};
pub use self::plan::{Plan, PortPlan, Settings};
use self::pool::Pool;
use self::run::Worker;
pub use self::socket::SocketInfo;
use self::socket::{Place, QueueBusy, Socket};
use crate::counters::{Counter, PortCounters};
use crate::fib::Published;
use crate::neighbor::Held;
use crate::protection::Unscreened;
use crate::sflow;
use crate::trace::Tap;

/// Closing a socket waits for an RCU grace period, so this many are closed at once.
const CLOSERS: usize = 32;

/// A frame for a neighbour whose MAC the FIB does not have.
pub struct Unresolved {
    pub interface: InterfaceId,
    pub address: IpAddr,
    pub held: Held,
}

/// A worker's ties to the rest of the process.
#[derive(Clone)]
pub struct Links {
    pub fib: Published,
    pub unresolved: mpsc::Sender<Unresolved>,
    pub tap: Arc<ArcSwapOption<Tap>>,
    pub samples: sflow::Intake,
    pub unscreened: Arc<Unscreened>,
}

/// What all workers of a set are told. The bell wakes them to look.
struct Control {
    stop: AtomicBool,
    /// When this changes, each worker takes the settings here, reports on its sockets, and answers.
    roll_call: AtomicU64,
    icmp_per_second: AtomicU32,
    bell: EventFd,
}

/// What one worker tells of itself.
#[derive(Default)]
struct Progress {
    /// The last roll call that it answered.
    answered: AtomicU64,
    /// Frames that were neither free nor with a socket when it was last idle. Anything but 0 is a leak.
    unaccounted: Counter,
}

/// The memory that workers take.
#[derive(Clone, Copy, Default)]
pub struct Memory {
    pub frames: u64,
    /// Their UMEMs.
    pub buffer_bytes: u64,
    /// An estimate of what the kernel allocates for their sockets.
    pub kernel_bytes: u64,
}

/// Running workers. Dropping them waits until they have emptied their rings and closed their sockets.
pub struct Workers {
    pub plan: Plan,
    /// Whether every queue that can send is bound zero-copy.
    pub zero_copy: bool,
    pub sockets: Vec<Arc<SocketInfo>>,
    pub memory: Memory,
    /// What the operator could do better, of the kinds in [`WARNING_KINDS`].
    pub warnings: Vec<Problem>,
    control: Arc<Control>,
    threads: Vec<(JoinHandle<()>, Arc<Progress>)>,
}

/// How long a queue may stay bound to a socket that was closed. The kernel releases a dead process's sockets one
/// after another, and i40e takes 50 ms for each.
fn release_timeout(plan: &Plan) -> Duration {
    Duration::from_secs(3) + Duration::from_millis(100) * plan.sockets() as u32
}

impl Workers {
    /// Starts a worker for each of `counters`. It blocks while queues that were just closed are still busy.
    pub fn start(plan: Plan, links: &Links, counters: &[Arc<PortCounters>]) -> anyhow::Result<Workers> {
        // Each socket takes two descriptors, and the usual soft limit is 1,024.
        let _ = getrlimit(Resource::RLIMIT_NOFILE).and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
        let bind = |zero_copy| Workers::bind(plan.clone(), zero_copy, links, counters);
        match bind(plan.settings.zero_copy) {
            Err(error) if plan.settings.zero_copy && !error.is::<QueueBusy>() => {
                let mut workers = bind(false)?;
                workers.warnings.push(advice::zero_copy_refused(&plan, &error));
                Ok(workers)
            }
            started => started,
        }
    }

    fn bind(plan: Plan, zero_copy: bool, links: &Links, counters: &[Arc<PortCounters>]) -> anyhow::Result<Workers> {
        let control = Arc::new(Control {
            stop: false.into(),
            roll_call: 0.into(),
            icmp_per_second: plan.icmp_per_second.into(),
            bell: EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?,
        });
        let warnings = if zero_copy { advice::slow_binds(&plan) } else { Vec::new() };
        let (sockets, memory, threads) = Default::default();
        let mut workers = Workers { plan, zero_copy, sockets, memory, warnings, control, threads };
        for (index, counters) in counters.iter().cloned().enumerate() {
            let (report, reported) = std::sync::mpsc::channel();
            let progress = Arc::new(Progress::default());
            let (plan, links, control, own_progress) =
                (workers.plan.clone(), links.clone(), workers.control.clone(), progress.clone());
            // A worker is pinned before it allocates, so that its memory is on its own NUMA node.
            let work = move || match pin(plan.settings.cpus.get(index))
                .and_then(|()| Worker::new(index, &plan, zero_copy, links, counters, control))
            {
                Ok(worker) => {
                    let _ = report.send(Ok((worker.sockets(), worker.memory)));
                    worker.run(&own_progress);
                }
                Err(error) => drop(report.send(Err(error))),
            };
            let thread =
                thread::Builder::new().name(format!("worker-{index}")).spawn(work).context("cannot start a worker")?;
            workers.threads.push((thread, progress));
            let (sockets, memory) = reported.recv().context("a worker ended as it started")??;
            workers.sockets.extend(sockets);
            workers.memory.frames += memory.frames;
            workers.memory.buffer_bytes += memory.buffer_bytes;
            workers.memory.kernel_bytes += memory.kernel_bytes;
        }
        Ok(workers)
    }

    /// Drops from their plan the ports whose devices have gone.
    pub fn forget_dead_ports(&mut self) {
        for socket in self.sockets.iter().filter(|socket| socket.queue == 0 && socket.has_died()) {
            self.plan.ports.retain(|port| port.ifindex != socket.ifindex);
        }
    }

    /// Makes them serve `wanted`, if they can without new sockets. They may have ports that it lacks.
    pub fn adapt_to(&mut self, wanted: &Plan) -> bool {
        let key = |port: &PortPlan| (port.number, port.ifindex, port.queues, port.nic_ring);
        let has = |port| self.plan.ports.iter().any(|own| key(own) == key(port));
        let mtu_suits = match (self.plan.has_jumbo_frames(), wanted.has_jumbo_frames()) {
            (false, true) => !self.zero_copy,
            // Zero-copy may have been refused only for the jumbo frames.
            (true, false) => self.zero_copy == wanted.settings.zero_copy,
            _ => true,
        };
        let suits = self.plan.settings == wanted.settings && wanted.ports.iter().all(has) && mtu_suits;
        if suits && self.plan.icmp_per_second != wanted.icmp_per_second {
            self.plan.icmp_per_second = wanted.icmp_per_second;
            self.control.icmp_per_second.store(wanted.icmp_per_second, Relaxed);
            self.call_roll();
        }
        suits
    }

    pub fn count(&self) -> usize {
        self.threads.len()
    }

    /// How many frames they have, and how many of those have leaked.
    pub fn frames(&self) -> (u64, u64) {
        (self.memory.frames, self.threads.iter().map(|(_, progress)| progress.unaccounted.get()).sum())
    }

    fn call_roll(&self) {
        self.control.roll_call.fetch_add(1, Release);
        let _ = self.control.bell.write(1);
    }

    /// For each worker, whether it has answered the last roll call.
    fn answers(&self) -> Vec<bool> {
        let roll_call = self.control.roll_call.load(Relaxed);
        self.threads.iter().map(|(_, progress)| progress.answered.load(Acquire) == roll_call).collect()
    }

    /// Stops them, and waits until the drivers have given up every zero-copy queue, which the kernel leaves to a
    /// thread of its own. Only then is it safe to detach the XDP program or to change the queues.
    pub fn release(self) {
        let plan = self.plan.clone();
        let queue = |socket: &Arc<SocketInfo>| {
            let port = plan.ports.iter().find(|port| socket.zero_copy && port.ifindex == socket.ifindex)?;
            Some((port, socket.queue))
        };
        let queues = self.sockets.iter().filter_map(queue).collect();
        drop(self);
        // Nothing says that a queue is free but a bind that succeeds. One in copy mode does not involve the driver.
        in_parallel(queues, |(port, queue)| {
            let binding = Binding { zero_copy: false, multi_buffer: false, busy_poll: false };
            let (probe, place) =
                (PoolPlan { binding, queues: vec![(port, queue)], ring: 2 }, Place { port, queue, worker: 0, pool: 0 });
            let _ = Pool::new(&probe, false)
                .and_then(|mut pool| Socket::bind(&mut pool, &probe, place, release_timeout(&plan)));
        });
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.control.stop.store(true, SeqCst);
        let _ = self.control.bell.write(1);
        for (thread, _) in self.threads.drain(..) {
            let _ = thread.join();
        }
        in_parallel(std::mem::take(&mut self.sockets), drop);
    }
}

/// Does `work` on each item, on up to [`CLOSERS`] threads.
fn in_parallel<T: Send>(items: Vec<T>, work: impl Fn(T) + Sync) {
    let (helpers, items) = (items.len().min(CLOSERS).saturating_sub(1), std::sync::Mutex::new(items));
    let work_through = || std::iter::from_fn(|| items.lock().ok()?.pop()).for_each(&work);
    thread::scope(|scope| {
        // A thread that cannot be started leaves its share to the others.
        (0..helpers).for_each(|_| drop(thread::Builder::new().spawn_scoped(scope, work_through)));
        work_through();
    });
}

fn pin(cpu: Option<&usize>) -> anyhow::Result<()> {
    let Some(&cpu) = cpu else { return Ok(()) };
    let mut set = CpuSet::new();
    set.set(cpu)
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &set))
        .with_context(|| format!("cannot pin a worker to CPU {cpu}, which `cpus` lists"))
}
