//! BFD's UDP sockets, for one hop (RFC 5881) and for many (RFC 5883).

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt};
use peregrine_common::Family;
use socket2::{Domain, Socket, Type};

use super::packet::Packet;
use crate::session::socket::{mark, scoped_like};

/// The way to a neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Path {
    /// The neighbour's address, with port 0 and, if it is link-local, its scope.
    pub remote: SocketAddr,
    pub local: IpAddr,
    pub multihop: bool,
}

impl Path {
    fn port(&self) -> u16 {
        if self.multihop { 4784 } else { 3784 }
    }

    /// The local address at which the neighbour's packets arrive.
    pub(super) fn receiver(&self) -> SocketAddr {
        SocketAddr::new(Family::of(self.remote.ip()).unspecified(), self.port())
    }
}

fn new_socket(address: SocketAddr) -> io::Result<Socket> {
    Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)
}

/// The socket that one session sends from. Each has a port of its own (RFC 5881 section 4).
pub(super) struct Sender {
    socket: Socket,
    to: SocketAddr,
}

impl Sender {
    pub fn open(path: &Path) -> io::Result<Sender> {
        let (socket, family) = (new_socket(path.remote)?, Family::of(path.remote.ip()));
        mark(&socket, family, u8::MAX)?;

        let bind = |_| socket.bind(&scoped_like(path.remote, path.local, fastrand::u16(49152..)).into());
        let taken = |result: &io::Result<()>| matches!(result, Err(error) if error.kind() == io::ErrorKind::AddrInUse);
        (0..64).map(bind).find(|result| !taken(result)).unwrap_or(Err(io::ErrorKind::AddrInUse.into()))?;
        Ok(Sender { socket, to: scoped_like(path.remote, path.remote.ip(), path.port()) })
    }

    /// Sends a packet. An error is ignored: the packet is then lost, which BFD is there to notice.
    pub fn send(&self, packet: &Packet) {
        let _ = self.socket.send_to(&packet.bytes(), &self.to.into());
    }
}

pub(super) struct Receiver {
    socket: Socket,
    pub multihop: bool,
}

impl Receiver {
    pub fn open(path: &Path) -> io::Result<Receiver> {
        let socket = new_socket(path.remote)?;
        if path.remote.is_ipv4() {
            setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
        } else {
            socket.set_only_v6(true)?;
            setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
        }
        socket.bind(&path.receiver().into())?;
        Ok(Receiver { socket, multihop: path.multihop })
    }

    /// Reads one datagram: a packet and its sender, or `None` if it is to be discarded.
    ///
    /// # Errors
    /// There is none waiting.
    pub fn receive(&self) -> nix::Result<Option<(Packet, SocketAddr)>> {
        // A cmsghdr wants the alignment of a word.
        #[repr(align(8))]
        struct Control([u8; 64]);

        let (mut bytes, mut control) = ([0; 256], Control([0; 64]));
        let mut buffers = [IoSliceMut::new(&mut bytes)];
        let message: nix::sys::socket::RecvMsg<'_, '_, SockaddrStorage> =
            recvmsg(self.socket.as_raw_fd(), &mut buffers, Some(&mut control.0), MsgFlags::empty())?;
        // No router can forward a packet that arrives with this TTL (RFC 5881 section 5).
        let from_the_link = message
            .cmsgs()?
            .any(|field| matches!(field, ControlMessageOwned::Ipv4Ttl(255) | ControlMessageOwned::Ipv6HopLimit(255)));
        let sender = message.address.filter(|_| self.multihop || from_the_link).and_then(|address| {
            let ipv4 = address.as_sockaddr_in().map(|&address| SocketAddr::from(address));
            ipv4.or(address.as_sockaddr_in6().map(|&address| address.into()))
        });
        let length = message.bytes;
        Ok(Packet::parse(&bytes[..length]).zip(sender.map(|sender| scoped_like(sender, sender.ip(), 0))))
    }
}

impl AsFd for Receiver {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
