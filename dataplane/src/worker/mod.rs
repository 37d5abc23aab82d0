//! AF_XDP workers: one thread a core, each with one UMEM and a socket on every port.
//!
//! Only the first socket's bind flags count on a shared UMEM, and no socket can join it once that socket's device
//! is gone. So workers are started and stopped as a set, for one [`Plan`]. The XDP program forwards meanwhile.

mod pool;
mod run;
mod socket;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};

use anyhow::Context;
use arc_swap::ArcSwapOption;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::unistd::Pid;
use peregrine_ebpf::layout::{InterfaceId, PortId};
use tokio::sync::mpsc;

use self::pool::Pool;
use self::run::Worker;
pub use self::socket::SocketInfo;
use crate::counters::{Counter, PortCounters};
use crate::device::Queues;
use crate::fib::Published;
use crate::neighbor::Held;
use crate::packet::{ETHERNET_BYTES, TAG_BYTES};
use crate::trace::Tap;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortPlan {
    pub number: PortId,
    pub ifindex: u32,
    pub name: String,
    pub queues: Queues,
}

/// The part of the configuration that workers are started with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub cpus: Vec<usize>,
    /// Whether zero-copy is worth trying.
    pub zero_copy: bool,
    pub huge_pages: bool,
    pub busy_poll: bool,
    pub icmp_per_second: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    pub ports: Vec<PortPlan>,
    pub largest_mtu: u32,
    pub settings: Settings,
}

impl Plan {
    /// A worker needs a queue of its own on every port, to send by.
    pub fn workers(&self) -> usize {
        let queues = self.ports.iter().map(|port| port.queues.rx.min(port.queues.tx) as usize).min();
        queues.unwrap_or(0).min(self.settings.cpus.len().max(1))
    }

    fn needs_multi_buffer(&self) -> bool {
        self.largest_mtu as usize + ETHERNET_BYTES + TAG_BYTES > Pool::PIECE
    }
}

/// How sockets are bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    pub zero_copy: bool,
    multi_buffer: bool,
    busy_poll: bool,
}

impl Binding {
    /// How many rings' worth of frames each socket is given to receive into. In zero-copy mode the NIC takes its
    /// buffers from them, and must have some when the receive ring is full, or the host's own traffic would stop.
    fn fill_rings(self) -> usize {
        if self.zero_copy { 2 } else { 1 }
    }
}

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
}

struct Stop {
    requested: AtomicBool,
    bell: EventFd,
}

#[derive(Default)]
struct FrameCounts {
    total: Counter,
    /// Neither free nor with a socket when the worker was last idle. Anything but 0 is a leak.
    unaccounted: Counter,
}

/// Running workers. Dropping them waits until they have emptied their rings and closed their sockets.
pub struct Workers {
    pub plan: Plan,
    pub binding: Binding,
    pub sockets: Vec<Arc<SocketInfo>>,
    stop: Arc<Stop>,
    threads: Vec<(JoinHandle<()>, Arc<FrameCounts>)>,
}

impl Workers {
    /// Starts a worker for each of `counters`. It blocks while queues that were just closed are still busy.
    pub fn start(plan: Plan, links: &Links, counters: &[Arc<PortCounters>]) -> anyhow::Result<Workers> {
        let busy_poll = plan.settings.busy_poll;
        if plan.settings.zero_copy {
            // Few drivers do zero-copy with several buffers, so it is asked for only when it is needed.
            let binding = Binding { zero_copy: true, multi_buffer: plan.needs_multi_buffer(), busy_poll };
            match Workers::bind(plan.clone(), binding, links, counters) {
                Ok(workers) => return Ok(workers),
                Err(error) => tracing::warn!("zero-copy was refused with an MTU of {}: {error:#}", plan.largest_mtu),
            }
        }
        Workers::bind(plan, Binding { zero_copy: false, multi_buffer: true, busy_poll }, links, counters)
    }

    fn bind(plan: Plan, binding: Binding, links: &Links, counters: &[Arc<PortCounters>]) -> anyhow::Result<Workers> {
        let stop =
            Arc::new(Stop { requested: AtomicBool::new(false), bell: EventFd::from_flags(EfdFlags::EFD_CLOEXEC)? });
        let mut workers = Workers { plan, binding, sockets: Vec::new(), stop, threads: Vec::new() };
        for (index, counters) in counters.iter().cloned().enumerate() {
            let (report, reported) = std::sync::mpsc::channel();
            let counts = Arc::new(FrameCounts::default());
            let (plan, links, stop, own_counts) =
                (workers.plan.clone(), links.clone(), workers.stop.clone(), counts.clone());
            // A worker is pinned before it allocates, so that its memory is on its own NUMA node.
            let work = move || match pin(plan.settings.cpus.get(index))
                .and_then(|()| Worker::new(index, &plan, binding, links, counters))
            {
                Ok(worker) => {
                    let _ = report.send(Ok(worker.sockets()));
                    worker.run(&stop, &own_counts);
                }
                Err(error) => drop(report.send(Err(error))),
            };
            let thread =
                thread::Builder::new().name(format!("worker-{index}")).spawn(work).context("cannot start a worker")?;
            workers.threads.push((thread, counts));
            workers.sockets.extend(reported.recv().context("a worker ended as it started")??);
        }
        Ok(workers)
    }

    /// Drops from their plan the ports whose devices have gone.
    pub fn forget_dead_ports(&mut self) {
        for socket in self.sockets.iter().filter(|socket| socket.queue == 0 && socket.has_died()) {
            self.plan.ports.retain(|port| port.ifindex != socket.ifindex);
        }
    }

    /// Whether they can serve `wanted` as they are. They may have ports that it lacks.
    pub fn can_serve(&self, wanted: &Plan) -> bool {
        let has = |port: &PortPlan| {
            self.plan
                .ports
                .iter()
                .any(|own| (own.number, own.ifindex, own.queues) == (port.number, port.ifindex, port.queues))
        };
        self.plan.settings == wanted.settings
            && wanted.ports.iter().all(has)
            && (self.binding.multi_buffer || !wanted.needs_multi_buffer())
    }

    pub fn count(&self) -> usize {
        self.threads.len()
    }

    /// How many frames they have, and how many of those have leaked.
    pub fn frames(&self) -> (u64, u64) {
        self.threads
            .iter()
            .fold((0, 0), |(total, lost), (_, counts)| (total + counts.total.get(), lost + counts.unaccounted.get()))
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.stop.requested.store(true, SeqCst);
        let _ = self.stop.bell.write(1);
        for (thread, _) in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

fn pin(cpu: Option<&usize>) -> anyhow::Result<()> {
    let Some(&cpu) = cpu else { return Ok(()) };
    let mut set = CpuSet::new();
    set.set(cpu)
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &set))
        .with_context(|| format!("cannot pin a worker to CPU {cpu}, which `cpus` lists"))
}
