//! One AF_XDP socket and its four rings.

#![allow(unsafe_code, reason = "it shares rings with the kernel")]

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::sockopt::SocketError;
use nix::sys::socket::{MsgFlags, getsockopt, recv, send};
use peregrine_ebpf::layout::PortId;
use xsk_rs::config::{BindFlags, LibxdpFlags, QueueSize, SocketConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, TxQueue};

use super::plan::{Binding, PoolPlan, PortPlan};
use super::pool::{Pool, os_error};
use crate::counters::Counter;
use crate::sys;

const XDP_MAX_TX_SKB_BUDGET: i32 = 9;
/// The place of `rx_fill_ring_empty_descs` in `struct xdp_statistics`.
const FILL_RING_EMPTY: usize = 4;

/// A queue stayed bound to another socket for longer than a closed one keeps it.
#[derive(Debug, thiserror::Error)]
#[error("another AF_XDP socket has it")]
pub struct QueueBusy;

/// What other threads may know of a socket.
pub struct SocketInfo {
    pub port: PortId,
    pub ifindex: u32,
    pub queue: u32,
    pub worker: usize,
    pub fd: OwnedFd,
    /// As the kernel confirmed it after the bind.
    pub zero_copy: bool,
    pub received: Counter,
    pub sent: Counter,
    /// Frames that the device refused in copy mode, as when it has no carrier.
    pub refused: Counter,
    /// At the last roll call: how many frames the kernel had ever taken from the transmit ring.
    pub tx_taken: Counter,
    /// At the last roll call: how many frames were in the transmit ring.
    pub tx_waiting: Counter,
    /// How often the driver found the fill ring empty before it could be stocked, which is no error.
    early_empty_fills: Counter,
}

/// A socket's lost packets.
#[derive(Clone, Copy, Default)]
pub struct Losses {
    /// The XDP program sent them to the socket, which had no room or no free frame.
    pub overruns: u64,
    /// They were counted as sent, and then the kernel or the device refused them.
    pub failed_sends: u64,
}

impl SocketInfo {
    /// The kernel's `struct xdp_statistics`.
    pub fn statistics(&self) -> [u64; 6] {
        let mut counts = sys::xdp_statistics(self.fd.as_raw_fd()).unwrap_or_default();
        counts[FILL_RING_EMPTY] = counts[FILL_RING_EMPTY].saturating_sub(self.early_empty_fills.get());
        counts
    }

    pub fn losses(&self) -> Losses {
        let [dropped, _, invalid_sends, ring_full, ..] = self.statistics();
        Losses { overruns: dropped + ring_full, failed_sends: invalid_sends + self.refused.get() }
    }

    /// Whether its device has been unregistered since the last call. It stays dead even if the device returns.
    pub fn has_died(&self) -> bool {
        getsockopt(&self.fd, SocketError) == Ok(libc::ENETDOWN)
    }
}

pub struct Socket {
    pub info: Arc<SocketInfo>,
    rx: RxQueue,
    tx: TxQueue,
    fill: FillQueue,
    completions: CompQueue,
    binding: Binding,
    /// The place of its UMEM among the worker's.
    pub pool: usize,
    ring: usize,
    /// How many frames it is given to receive into.
    stock: usize,
    /// Frames that have ever been put in the transmit ring.
    produced: u64,
    /// Frames in the fill and receive rings.
    filling: usize,
    /// Frames in the transmit and completion rings.
    sending: usize,
    /// Frames for the transmit ring.
    pub staged: Vec<FrameDesc>,
    /// The start of a packet of several frames.
    pub chain: Vec<FrameDesc>,
}

/// Where a socket belongs.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub port: &'a PortPlan,
    pub queue: u32,
    pub worker: usize,
    pub pool: usize,
}

impl Socket {
    /// Binds a queue and gives it buffers. It waits up to `timeout` for a closed socket to let go of the queue.
    pub fn bind(pool: &mut Pool, plan: &PoolPlan, place: Place, timeout: Duration) -> anyhow::Result<Socket> {
        let (Place { port, queue, worker, .. }, binding) = (place, plan.binding);
        // With XDP_USE_NEED_WAKEUP, Intel's drivers stop receiving on a zero-copy queue while its receive ring is
        // full, so a slow worker would cost the host its BGP and BFD packets. Without it they drop the one packet.
        let mut flags = match binding.zero_copy {
            true => BindFlags::XDP_ZEROCOPY,
            false => BindFlags::XDP_COPY | BindFlags::XDP_USE_NEED_WAKEUP,
        };
        flags.set(BindFlags::XDP_USE_SG, binding.multi_buffer);
        let ring = QueueSize::new(plan.ring as u32)?;
        let config = SocketConfig::builder()
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(flags)
            .rx_queue_size(ring)
            .tx_queue_size(ring)
            .build();
        let (name, deadline) = (port.name.parse()?, Instant::now() + timeout);
        let (tx, rx, rings) = loop {
            // SAFETY: libxdp is told to load no program, which is the condition for sharing a UMEM.
            match unsafe { xsk_rs::Socket::new(config, &pool.umem, &name, queue) } {
                Ok(socket) => break socket,
                Err(error) => match os_error(&error) {
                    Some(libc::EBUSY) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(5)),
                    Some(libc::EBUSY) => return Err(QueueBusy.into()),
                    Some(code) => return Err(Errno::from_raw(code).into()),
                    None => return Err(error.into()),
                },
            }
        };
        let (fill, completions) = rings.context("it is bound twice")?;

        let raw = rx.fd().as_raw_fd();
        // SAFETY: `rx` keeps the descriptor open.
        let fd = unsafe { BorrowedFd::borrow_raw(raw) };
        fcntl(fd, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
        // Copy mode sends 32 frames a kick, and as many as the send buffer holds. Kernels before 6.17 have no
        // such option, and just take more kicks.
        let _ = sys::set_option(raw, libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, plan.ring as u32);
        let _ = sys::set_option(raw, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, 4 << 20);
        if binding.busy_poll {
            for (option, value) in
                [(libc::SO_PREFER_BUSY_POLL, 1), (libc::SO_BUSY_POLL, 20), (libc::SO_BUSY_POLL_BUDGET, 64)]
            {
                sys::set_option(raw, libc::SOL_SOCKET, option, value).context("cannot turn on busy polling")?;
            }
        }
        let zero_copy = sys::xdp_options(raw)? & libc::XDP_OPTIONS_ZEROCOPY != 0;
        ensure!(zero_copy == binding.zero_copy, "the kernel bound it in another mode than was asked for");
        let (received, sent, refused, tx_taken, tx_waiting, early_empty_fills) = Default::default();
        let info = SocketInfo {
            port: port.number,
            ifindex: port.ifindex,
            queue,
            worker,
            fd: fd.try_clone_to_owned()?,
            zero_copy,
            received,
            sent,
            refused,
            tx_taken,
            tx_waiting,
            early_empty_fills,
        };
        let mut socket = Socket {
            info: Arc::new(info),
            rx,
            tx,
            fill,
            completions,
            binding,
            pool: place.pool,
            ring: plan.ring,
            stock: plan.stock(port),
            produced: 0,
            filling: 0,
            sending: 0,
            staged: Vec::with_capacity(plan.ring),
            chain: Vec::new(),
        };
        socket.refill(pool);
        socket.prime_driver();
        socket.info.early_empty_fills.set(socket.info.statistics()[FILL_RING_EMPTY]);
        Ok(socket)
    }

    /// Has a zero-copy driver take its first buffers. The kernel does not show whether it has, so this is
    /// repeated until a packet comes.
    ///
    /// A driver looks for them during the bind, and libxdp gives out the fill ring only after that. With no buffer
    /// there is no packet, and so no interrupt to make it look again. Waking it does not help on igb in Linux 6.18,
    /// which wakes the transmit side. One busy poll runs the receive side on every driver.
    fn prime_driver(&self) {
        if !self.binding.zero_copy || self.binding.busy_poll || self.info.received.get() > 0 {
            return;
        }
        let busy_poll = |microseconds| sys::set_option(self.fd(), libc::SOL_SOCKET, libc::SO_BUSY_POLL, microseconds);
        if busy_poll(1).is_ok() {
            let _ = recv(self.fd(), &mut [], MsgFlags::MSG_DONTWAIT);
            let _ = busy_poll(0);
        }
    }

    /// Publishes how far the kernel has got with its rings.
    pub fn report(&mut self) {
        self.prime_driver();
        let waiting = self.unsent() as u64;
        self.info.tx_waiting.set(waiting);
        self.info.tx_taken.set(self.produced - waiting);
    }

    /// How many frames the kernel has not taken from the transmit ring.
    pub fn unsent(&mut self) -> usize {
        self.ring - self.tx.nb_free_exact() as usize
    }

    fn fd(&self) -> RawFd {
        self.info.fd.as_raw_fd()
    }

    /// Takes frames from the receive ring. They are then the caller's.
    #[inline]
    pub fn receive(&mut self, frames: &mut [FrameDesc]) -> usize {
        // SAFETY: the descriptors are only written.
        let count = unsafe { self.rx.consume(frames) };
        self.filling -= count;
        count
    }

    /// Gives the kernel frames to receive into.
    #[inline]
    pub fn refill(&mut self, pool: &mut Pool) {
        // SAFETY: the frames are free, and leave the pool here.
        self.filling += pool.free.hand_out(self.stock - self.filling, |frames| unsafe { self.fill.produce(frames) });
        if self.binding.busy_poll {
            let _ = recv(self.fd(), &mut [], MsgFlags::MSG_DONTWAIT);
        }
    }

    /// Whether so many more frames can be staged. Counting those not yet completed means that neither ring fills.
    #[inline(always)]
    pub fn has_room(&self, frames: usize) -> bool {
        self.sending + self.staged.len() + frames <= self.ring
    }

    /// Sends what is staged, and takes back the frames that have been sent.
    #[inline]
    pub fn transmit(&mut self, pool: &mut Pool) {
        if self.sending == 0 && self.staged.is_empty() {
            return;
        }
        // SAFETY: the frames are ours, and leave `staged` here.
        let count = unsafe { self.tx.produce(&self.staged) };
        self.staged.drain(..count);
        self.sending += count;
        self.produced += count as u64;
        if self.binding.zero_copy {
            self.wake_driver()
        } else {
            self.send_copies()
        }
        // SAFETY: the descriptors are only written.
        self.sending -= pool.free.take_back(self.sending, |frames| unsafe { self.completions.consume(frames) });
    }

    /// Has a zero-copy driver look at the transmit ring.
    fn wake_driver(&mut self) {
        let unsent = self.unsent();
        if unsent == 0 {
            return;
        }
        let _ = send(self.fd(), &[], MsgFlags::MSG_DONTWAIT);
        // On a busy-polling socket, `send` runs only the receive side's NAPI. Where the transmit side has its own, as
        // on virtio_net and some igb, only `poll` wakes that.
        if self.binding.busy_poll && self.unsent() == unsent {
            let _ = poll(&mut [PollFd::new(self.info.fd.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO);
        }
    }

    /// Calls the kernel until it has taken all that it will. xsk-rs's own call hides the errors that say to go on.
    fn send_copies(&mut self) {
        let mut unsent = self.unsent();
        while unsent > 0 {
            if send(self.fd(), &[], MsgFlags::MSG_DONTWAIT) == Err(Errno::EBUSY) {
                self.info.refused.add(1);
            }
            let before = std::mem::replace(&mut unsent, self.unsent());
            if unsent == before {
                break;
            }
        }
    }

    /// Whether a packet may take several frames.
    pub fn takes_chains(&self) -> bool {
        self.binding.multi_buffer
    }

    /// Whether the kernel has frames that it has not finished sending.
    pub fn is_sending(&self) -> bool {
        self.sending > 0
    }

    /// How many frames it has, in its rings or beside them.
    pub fn frames(&self) -> usize {
        self.filling + self.sending + self.staged.len() + self.chain.len()
    }
}
