//! One AF_XDP socket and its four rings.

use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::socket::sockopt::SocketError;
use nix::sys::socket::{MsgFlags, getsockopt, recv, send};
use peregrine_ebpf::layout::PortId;
use xsk_rs::config::{BindFlags, LibxdpFlags, QueueSize, SocketConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, TxQueue};

use super::pool::{Pool, RING, os_error};
use super::{Binding, PortPlan};
use crate::counters::Counter;
use crate::sys;

/// How long a queue may stay bound to a socket that was closed.
const BUSY_TIMEOUT: Duration = Duration::from_secs(3);
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;

/// What other threads may know of a socket.
pub struct SocketInfo {
    pub port: PortId,
    pub ifindex: u32,
    pub queue: u32,
    pub worker: usize,
    pub fd: OwnedFd,
    pub received: Counter,
    pub sent: Counter,
    /// Frames that the device refused in copy mode, as when it has no carrier.
    pub refused: Counter,
}

impl SocketInfo {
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
    /// Frames in the fill and receive rings.
    filling: usize,
    /// Frames in the transmit and completion rings.
    sending: usize,
    /// Frames for the transmit ring.
    pub staged: Vec<FrameDesc>,
    /// The start of a packet of several frames.
    pub chain: Vec<FrameDesc>,
}

impl Socket {
    pub fn bind(pool: &Pool, port: &PortPlan, queue: u32, worker: usize, binding: Binding) -> anyhow::Result<Socket> {
        let mut flags = BindFlags::XDP_USE_NEED_WAKEUP;
        flags |= if binding.zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY };
        flags.set(BindFlags::XDP_USE_SG, binding.multi_buffer);
        let ring = QueueSize::new(RING as u32)?;
        let config = SocketConfig::builder()
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(flags)
            .rx_queue_size(ring)
            .tx_queue_size(ring)
            .build();
        let (name, deadline) = (port.name.parse()?, Instant::now() + BUSY_TIMEOUT);
        let (tx, rx, rings) = loop {
            // SAFETY: libxdp is told to load no program, which is the condition for sharing a UMEM.
            match unsafe { xsk_rs::Socket::new(config, &pool.umem, &name, queue) } {
                Ok(socket) => break socket,
                Err(error) => match os_error(&error) {
                    Some(libc::EBUSY) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(5)),
                    Some(libc::EBUSY) => anyhow::bail!("another AF_XDP socket has it"),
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
        let _ = sys::set_option(raw, libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, RING as u32);
        let _ = sys::set_option(raw, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, 4 << 20);
        if binding.busy_poll {
            for (option, value) in
                [(libc::SO_PREFER_BUSY_POLL, 1), (libc::SO_BUSY_POLL, 20), (libc::SO_BUSY_POLL_BUDGET, 64)]
            {
                sys::set_option(raw, libc::SOL_SOCKET, option, value).context("cannot turn on busy polling")?;
            }
        }
        let (received, sent, refused) = Default::default();
        let info = SocketInfo {
            port: port.number,
            ifindex: port.ifindex,
            queue,
            worker,
            fd: fd.try_clone_to_owned()?,
            received,
            sent,
            refused,
        };
        let (staged, chain) = (Vec::with_capacity(RING), Vec::new());
        Ok(Socket { info: Arc::new(info), rx, tx, fill, completions, binding, filling: 0, sending: 0, staged, chain })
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
        let from = pool.free.len().saturating_sub(self.binding.fill_rings() * RING - self.filling);
        // SAFETY: the frames are free, and leave the pool here.
        let count = unsafe { self.fill.produce(&pool.free[from..]) };
        pool.free.truncate(pool.free.len() - count);
        self.filling += count;
        if self.binding.busy_poll || (self.binding.zero_copy && self.fill.needs_wakeup()) {
            let _ = recv(self.fd(), &mut [], MsgFlags::MSG_DONTWAIT);
        }
    }

    /// Whether so many more frames can be staged. Counting those not yet completed means that neither ring fills.
    #[inline(always)]
    pub fn has_room(&self, frames: usize) -> bool {
        self.sending + self.staged.len() + frames <= RING
    }

    /// Sends what is staged, and takes back the frames that have been sent.
    #[inline]
    pub fn transmit(&mut self, pool: &mut Pool) {
        // SAFETY: the frames are ours, and leave `staged` here.
        let count = unsafe { self.tx.produce(&self.staged) };
        self.staged.drain(..count);
        self.sending += count;
        if self.sending == 0 {
            return;
        }
        self.kick();
        let known = pool.free.len();
        pool.free.resize(known + self.sending, FrameDesc::default());
        // SAFETY: the descriptors are only written, and those that were not are cut off again.
        let count = unsafe { self.completions.consume(&mut pool.free[known..]) };
        pool.free.truncate(known + count);
        self.sending -= count;
    }

    /// Calls the kernel until it has taken all that it will. xsk-rs's own call hides the errors that say to go on.
    fn kick(&mut self) {
        let mut free = self.tx.nb_free_exact();
        while (free as usize) < RING && (self.binding.busy_poll || self.tx.needs_wakeup()) {
            if send(self.fd(), &[], MsgFlags::MSG_DONTWAIT) == Err(Errno::EBUSY) && !self.binding.zero_copy {
                self.info.refused.add(1);
            }
            let before = std::mem::replace(&mut free, self.tx.nb_free_exact());
            if free == before || self.binding.zero_copy {
                break;
            }
        }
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
