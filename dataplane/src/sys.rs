//! System calls that no library wraps in the form that we need.

#![allow(unsafe_code, reason = "it makes system calls that no library wraps")]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use nix::sys::socket::{self, AddressFamily, SockFlag, SockType};
use nix::time::{ClockId, clock_gettime};

fn checked(result: isize) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

pub fn set_option(socket: RawFd, level: i32, name: i32, value: u32) -> io::Result<()> {
    // SAFETY: the value outlives the call, and its length is given.
    checked(unsafe { libc::setsockopt(socket, level, name, (&raw const value).cast(), 4) } as isize)
}

/// Reads a socket option into `value`, from which some options also take their arguments.
pub fn get_option(socket: RawFd, level: i32, name: i32, value: &mut [u8]) -> io::Result<()> {
    let mut length = value.len() as libc::socklen_t;
    // SAFETY: the kernel reads and writes at most `length` bytes.
    checked(unsafe { libc::getsockopt(socket, level, name, value.as_mut_ptr().cast(), &mut length) } as isize)
}

/// An AF_XDP socket's `struct xdp_statistics`.
pub fn xdp_statistics(socket: RawFd) -> io::Result<[u64; 6]> {
    let mut counts = [0u64; 6];
    let mut length = size_of_val(&counts) as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes.
    checked(unsafe {
        libc::getsockopt(socket, libc::SOL_XDP, libc::XDP_STATISTICS, counts.as_mut_ptr().cast(), &mut length)
    } as isize)?;
    Ok(counts)
}

/// An AF_XDP socket's `XDP_OPTIONS` flags.
pub fn xdp_options(socket: RawFd) -> io::Result<u32> {
    let (mut flags, mut length) = (0u32, 4);
    let value = (&raw mut flags).cast();
    // SAFETY: the kernel writes at most `length` bytes.
    checked(unsafe { libc::getsockopt(socket, libc::SOL_XDP, libc::XDP_OPTIONS, value, &mut length) } as isize)?;
    Ok(flags)
}

/// The clock that the XDP program reads, in nanoseconds.
pub fn monotonic_nanoseconds() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(0, |now| std::time::Duration::from(now).as_nanos() as u64)
}

/// Makes this thread give way to others without losing its share of the CPU. It preempts nobody when it wakes, and
/// from Linux 6.12 its long slice lets any other thread preempt it.
pub fn give_way() -> io::Result<()> {
    const SLICE_NANOSECONDS: u64 = 20_000_000;
    // The kernel's `struct sched_attr`: its size and the policy, flags, nice value and priority, and then the slice.
    // SAFETY: it only reads this thread's nice value.
    let nice = unsafe { libc::getpriority(libc::PRIO_PROCESS, 0) } as u32;
    let attributes = [48 | (libc::SCHED_BATCH as u64) << 32, 0, nice.into(), SLICE_NANOSECONDS, 0, 0];
    // SAFETY: the attributes outlive the call, and state their own size.
    checked(unsafe { libc::syscall(libc::SYS_sched_setattr, 0, attributes.as_ptr(), 0) } as isize)
}

/// Sends whole frames, and receives none.
pub struct PacketSocket(OwnedFd);

impl PacketSocket {
    pub fn open() -> io::Result<PacketSocket> {
        let fd = socket::socket(
            AddressFamily::Packet,
            SockType::Raw,
            SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK,
            None,
        )?;
        // Room for all that a neighbour's answer releases at once. Without the privilege, the default will do.
        let _ = set_option(fd.as_raw_fd(), libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, 8 << 20);
        Ok(PacketSocket(fd))
    }

    pub fn send(&self, ifindex: u32, frame: &[u8]) -> io::Result<()> {
        let to = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: 0,
            sll_ifindex: ifindex as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let (address, length) = ((&raw const to).cast(), size_of_val(&to) as libc::socklen_t);
        // SAFETY: the frame and the address outlive the call, and their lengths are given.
        checked(unsafe { libc::sendto(self.0.as_raw_fd(), frame.as_ptr().cast(), frame.len(), 0, address, length) })
    }
}
