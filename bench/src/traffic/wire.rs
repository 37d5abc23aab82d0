//! A packet socket on one interface of a node: whole frames out, whole frames in.

#![allow(unsafe_code, reason = "it uses packet sockets")]

use std::io::{self, ErrorKind, IoSliceMut};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::socket::{MsgFlags, UnknownCmsg, recvmsg, setsockopt, sockopt};
use socket2::{Domain, Protocol, SockAddr, SockAddrStorage, Socket, Type};

use super::packet::tagged;
use crate::lab::{Node, PATIENCE};

/// The size of the receive buffer. It holds every frame of a test, so that a slow reader loses none.
pub(super) const RECEIVE_BUFFER: usize = 128 << 20;

pub struct Wire(Socket);

impl Wire {
    /// Sends on `interface`, and captures all that arrives there from now on.
    pub fn open(node: &Node, interface: &str) -> Result<Wire> {
        let wire = Wire::bind(node, interface, libc::ETH_P_ALL as u16)?;
        setsockopt(&wire.0, sockopt::RcvBufForce, &RECEIVE_BUFFER)?;
        wire.enable(libc::PACKET_IGNORE_OUTGOING)?;
        wire.enable(libc::PACKET_AUXDATA)?;
        Ok(wire)
    }

    /// Sends on `interface`, and captures nothing.
    pub fn sender(node: &Node, interface: &str) -> Result<Wire> {
        Wire::bind(node, interface, 0)
    }

    fn bind(node: &Node, interface: &str, protocol: u16) -> Result<Wire> {
        let socket = node.enter(|| Ok(Socket::new(Domain::PACKET, Type::RAW, Some(Protocol::from(0)))?))?;
        let mut storage = SockAddrStorage::zeroed();
        // SAFETY: `sockaddr_ll` is one of this platform's socket addresses, and all zeroes is a valid one.
        let link = unsafe { storage.view_as::<libc::sockaddr_ll>() };
        link.sll_family = libc::AF_PACKET as u16;
        link.sll_protocol = protocol.to_be();
        link.sll_ifindex = node.ifindex(interface)? as i32;
        // SAFETY: the storage holds a `sockaddr_ll`, whose length this is.
        socket.bind(&unsafe { SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32) })?;
        Ok(Wire(socket))
    }

    fn enable(&self, option: libc::c_int) -> io::Result<()> {
        let on: libc::c_int = 1;
        // SAFETY: the pointer and the length describe `on`.
        let status =
            unsafe { libc::setsockopt(self.0.as_raw_fd(), libc::SOL_PACKET, option, (&raw const on).cast(), 4) };
        if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    /// Sends one frame, waiting while the other end's ring is full.
    pub fn send(&self, frame: &[u8]) -> Result<()> {
        let start = Instant::now();
        loop {
            match self.0.send(frame) {
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) && start.elapsed() < PATIENCE => {
                    std::thread::sleep(Duration::from_millis(1));
                }
                sent => return sent.map(drop).with_context(|| format!("cannot send {} bytes", frame.len())),
            }
        }
    }

    /// The next frame as it was on the wire, VLAN tag included, if one comes within `limit`.
    pub fn receive(&self, limit: Duration) -> Result<Option<Vec<u8>>> {
        self.0.set_read_timeout(Some(limit.max(Duration::from_micros(1))))?;
        let flags = if limit.is_zero() { MsgFlags::MSG_DONTWAIT } else { MsgFlags::empty() };
        let (mut frame, mut control) = (vec![0; 10_000], nix::cmsg_space!(libc::tpacket_auxdata));
        let mut buffers = [IoSliceMut::new(&mut frame)];
        let (length, vlan) = match recvmsg::<()>(self.0.as_raw_fd(), &mut buffers, Some(&mut control), flags) {
            Err(errno) if io::Error::from(errno).kind() == ErrorKind::WouldBlock => return Ok(None),
            Err(errno) => return Err(errno.into()),
            Ok(message) => (message.bytes, message.cmsgs()?.find_map(stripped_vlan)),
        };
        frame.truncate(length);
        Ok(Some(vlan.map_or_else(|| frame.clone(), |vlan| tagged(&frame, vlan))))
    }

    /// Reads frames until `pick` takes one.
    pub fn expect<T>(&self, what: &str, mut pick: impl FnMut(&[u8]) -> Option<T>) -> Result<T> {
        let start = Instant::now();
        while let Some(frame) = self.receive(PATIENCE.saturating_sub(start.elapsed()))? {
            if let Some(picked) = pick(&frame) {
                return Ok(picked);
            }
        }
        bail!("waited {PATIENCE:?} for {what}")
    }

    /// The frames that have arrived and were not read yet.
    pub fn drain(&self) -> Result<Vec<Vec<u8>>> {
        std::iter::from_fn(|| self.receive(Duration::ZERO).transpose()).collect()
    }
}

/// The frame's VLAN, if `message` reports one. The kernel strips the tag before a packet socket sees the frame, and
/// passes it as ancillary data.
fn stripped_vlan(message: nix::sys::socket::ControlMessageOwned) -> Option<u16> {
    let nix::sys::socket::ControlMessageOwned::Unknown(UnknownCmsg { data_bytes, .. }) = message else { return None };
    let status = u32::from_ne_bytes(*data_bytes.first_chunk()?);
    let tag = data_bytes.get(std::mem::offset_of!(libc::tpacket_auxdata, tp_vlan_tci)..)?.first_chunk()?;
    (status & libc::TP_STATUS_VLAN_VALID != 0).then_some(u16::from_ne_bytes(*tag))
}
