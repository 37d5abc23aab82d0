//! A worker's loop: receive a batch, forward it, send, and sleep when there is nothing to do.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use anyhow::Context;
use peregrine_ebpf::layout::{DropReason, MAX_PORTS};
use xsk_rs::FrameDesc;

use super::forward::{Forwarder, Ports};
use super::plan::{BATCH, Plan};
use super::pool::Pool;
use super::sleep::Sleep;
use super::socket::{Place, Socket, SocketInfo};
use super::{Control, Links, Memory, Progress, release_timeout};
use crate::counters::PortCounters;
use crate::pipeline::Pipeline;

/// After a batch of so many frames more are surely coming, and a pinned worker waits this long before it sleeps. To
/// let its core halt and wake it again would cost more.
const HEAVY: usize = 16;
const LINGER: Duration = Duration::from_micros(100);
/// How long a stopping worker waits for its last frames to leave.
const LAST_FRAMES: Duration = Duration::from_millis(100);

pub struct Worker {
    forwarder: Forwarder,
    /// For each pool, the places of its sockets.
    members: Vec<Range<usize>>,
    sleep: Sleep,
    control: Arc<Control>,
    icmp_per_second: u32,
    busy_poll: bool,
    lingers: bool,
    pub memory: Memory,
}

impl Worker {
    /// Binds the sockets that `plan` gives to worker `index`.
    pub fn new(
        index: usize,
        plan: &Plan,
        zero_copy: bool,
        links: Links,
        counters: Arc<PortCounters>,
        control: Arc<Control>,
    ) -> anyhow::Result<Worker> {
        let mut sleep = Sleep::new(&control.bell)?;
        let mut ports = Ports { sockets: Vec::new(), pools: Vec::new(), senders: Vec::new(), counters, links };
        let (mut members, mut memory) = (Vec::new(), Memory::default());
        for pool_plan in plan.pools(index, zero_copy) {
            let (mut pool, first) = (Pool::new(&pool_plan, plan.settings.huge_pages)?, ports.sockets.len());
            for &(port, queue) in &pool_plan.queues {
                let place = Place { port, queue, worker: index, pool: ports.pools.len() };
                let socket = Socket::bind(&mut pool, &pool_plan, place, release_timeout(plan))
                    .with_context(|| format!("cannot bind an AF_XDP socket to queue {queue} of {}", port.name))?;
                ports.sockets.push(socket);
            }
            let mut senders = [None; MAX_PORTS];
            for place in pool_plan.senders() {
                senders[pool_plan.queues[place].0.number.index()] = Some((first + place) as u16);
            }
            for (place, socket) in ports.sockets.iter().enumerate().skip(first) {
                sleep.add(&socket.info, senders[socket.info.port.index()] == Some(place as u16))?;
            }
            memory.frames += pool.total as u64;
            memory.buffer_bytes += (pool.capacity * pool_plan.binding.frame_bytes()) as u64;
            memory.kernel_bytes += pool_plan.kernel_bytes(pool.capacity) as u64;
            members.push(first..ports.sockets.len());
            ports.senders.push(senders);
            ports.pools.push(pool);
        }
        let (icmp_per_second, busy_poll) = (plan.icmp_per_second, plan.settings.busy_poll);
        let lingers = !plan.settings.cpus.is_empty() && !busy_poll;
        let forwarder = Forwarder::new(ports, icmp_per_second);
        Ok(Worker { forwarder, members, sleep, control, icmp_per_second, busy_poll, lingers, memory })
    }

    pub fn sockets(&self) -> Vec<Arc<SocketInfo>> {
        self.forwarder.ports.sockets.iter().map(|socket| socket.info.clone()).collect()
    }

    /// Runs until it is told to stop, and then until its rings are empty.
    pub fn run(mut self, progress: &Progress) {
        let mut frames = [FrameDesc::default(); BATCH];
        let (mut nap_milliseconds, mut stopped_at, mut awake_until) = (1u8, None, Instant::now());
        loop {
            let (stopping, roll_call) = (self.control.stop.load(Relaxed), self.control.roll_call.load(Acquire));
            if roll_call != progress.answered.load(Relaxed) {
                self.answer_roll_call();
                progress.answered.store(roll_call, Release);
            }
            let received = self.serve(&mut frames);
            if received >= HEAVY && self.lingers {
                awake_until = Instant::now() + LINGER;
            }
            if received > 0 {
                nap_milliseconds = 1;
                continue;
            }
            if Instant::now() < awake_until {
                // The thread that receives for it may be on this core.
                std::thread::yield_now();
                continue;
            }
            let Ports { sockets, pools, counters, .. } = &mut self.forwarder.ports;
            let known = pools.iter().map(|pool| pool.free.len()).chain(sockets.iter().map(Socket::frames));
            progress.unaccounted.set(self.memory.frames.abs_diff(known.sum::<usize>() as u64));
            let sending = sockets.iter().any(Socket::is_sending);
            if stopping && (!sending || stopped_at.get_or_insert_with(Instant::now).elapsed() > LAST_FRAMES) {
                for socket in sockets {
                    counters.add(socket.info.port, DropReason::TxFailed.counter(), socket.unsent() as u64);
                }
                return;
            }
            if !self.busy_poll {
                // No event says that a frame has been sent, so look again, ever less often if a port is stuck.
                self.sleep.wait(sending.then_some(nap_milliseconds));
                nap_milliseconds = nap_milliseconds.saturating_mul(2);
            }
        }
    }

    #[cold]
    fn answer_roll_call(&mut self) {
        self.forwarder.ports.sockets.iter_mut().for_each(Socket::report);
        let wanted = self.control.icmp_per_second.load(Relaxed);
        if std::mem::replace(&mut self.icmp_per_second, wanted) != wanted {
            self.forwarder.pipeline = Pipeline::new(wanted);
        }
    }

    /// One round of all sockets. Gives how many frames were received.
    fn serve(&mut self, frames: &mut [FrameDesc]) -> usize {
        let mut received = 0;
        for place in 0..self.forwarder.ports.sockets.len() {
            let socket = &mut self.forwarder.ports.sockets[place];
            let (count, pool) = (socket.receive(frames), socket.pool);
            if count > 0 {
                received += count;
                let generation = self.forwarder.ports.links.fib.load();
                self.forwarder.process(&generation, place, &mut frames[..count]);
                drop(generation);
                self.transmit(pool);
                if pool != 0 {
                    self.transmit(0);
                }
            }
            let Ports { sockets, pools, .. } = &mut self.forwarder.ports;
            sockets[place].refill(&mut pools[pool]);
        }
        // Frames that the kernel has not taken yet must not wait for their own pool's next batch.
        if received == 0 || self.members.len() > 1 {
            (0..self.members.len()).for_each(|pool| self.transmit(pool));
        }
        received
    }

    fn transmit(&mut self, pool: usize) {
        let Ports { sockets, pools, .. } = &mut self.forwarder.ports;
        sockets[self.members[pool].clone()].iter_mut().for_each(|socket| socket.transmit(&mut pools[pool]));
    }
}
