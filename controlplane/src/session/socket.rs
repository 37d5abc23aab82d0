//! TCP sockets for sessions, and the options of Linux that no library wraps. All of the session layer's `unsafe` is here.

#![allow(unsafe_code, reason = "it sets socket options that no library wraps")]

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};

use libc::c_int;
use peregrine_common::configuration::Secret;
use peregrine_common::{Family, Prefix};
use socket2::{Domain, SockAddr, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::profile::Transport;

/// DSCP CS6, which marks routing protocols.
const NETWORK_CONTROL: u32 = 0xc0;

pub(super) fn set_option<T>(socket: &impl AsFd, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let (pointer, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel only reads `length` bytes at `pointer`, which are those of `value`.
    let status = unsafe { libc::setsockopt(socket.as_fd().as_raw_fd(), level, name, pointer, length) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Sets the TTL of what a socket sends, and marks it as a routing protocol's.
pub(crate) fn mark(socket: &Socket, family: Family, ttl: u8) -> io::Result<()> {
    match family {
        Family::Ipv4 => socket.set_ttl_v4(ttl.into()).and(socket.set_tos_v4(NETWORK_CONTROL)),
        Family::Ipv6 => socket.set_unicast_hops_v6(ttl.into()).and(socket.set_tclass_v6(NETWORK_CONTROL)),
    }
}

/// Linux's `struct tcp_md5sig`.
#[repr(C)]
struct Md5Key {
    address: socket2::SockAddrStorage,
    flags: u8,
    prefix_length: u8,
    key_length: u16,
    interface: c_int,
    key: [u8; libc::TCP_MD5SIG_MAXKEYLEN],
}

/// Sets or removes the TCP MD5 key (RFC 2385) for the neighbours in `prefix`.
pub(super) fn set_key(socket: &impl AsFd, prefix: Prefix, secret: Option<&Secret>) -> io::Result<()> {
    const HAS_PREFIX: u8 = 1;
    let secret = secret.map_or(&[][..], |secret| secret.0.as_bytes());
    let mut key = [0; libc::TCP_MD5SIG_MAXKEYLEN];
    let too_long = || io::Error::other(format!("a password has at most {} bytes", libc::TCP_MD5SIG_MAXKEYLEN));
    key.get_mut(..secret.len()).ok_or_else(too_long)?.copy_from_slice(secret);
    let option = Md5Key {
        address: SockAddr::from(SocketAddr::new(prefix.address(), 0)).as_storage(),
        flags: HAS_PREFIX,
        prefix_length: prefix.length(),
        key_length: secret.len() as u16,
        interface: 0,
        key,
    };
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG_EXT, &option)
        .map_err(|error| io::Error::new(error.kind(), format!("cannot set the TCP MD5 key: {error}")))
}

/// Gives a session's socket the options of `transport`.
pub(super) fn configure(socket: &Socket, remote: IpAddr, transport: &Transport) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    mark(socket, Family::of(remote), transport.ttl)?;
    match (transport.min_ttl.map(c_int::from), remote) {
        (None, _) => {}
        (Some(ttl), IpAddr::V4(_)) => set_option(socket, libc::IPPROTO_IP, libc::IP_MINTTL, &ttl)?,
        (Some(ttl), IpAddr::V6(_)) => set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT, &ttl)?,
    }
    transport.password.iter().try_for_each(|secret| set_key(socket, Prefix::host(remote), Some(secret)))
}

fn new_socket(address: SocketAddr) -> io::Result<Socket> {
    Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)
}

/// `address` with the scope of `remote`, which the kernel ignores unless the address is link-local.
pub(crate) fn scoped_like(remote: SocketAddr, address: IpAddr, port: u16) -> SocketAddr {
    match (remote, address) {
        (SocketAddr::V6(remote), IpAddr::V6(address)) => {
            std::net::SocketAddrV6::new(address, port, 0, remote.scope_id()).into()
        }
        _ => SocketAddr::new(address, port),
    }
}

pub(super) async fn dial(remote: SocketAddr, transport: Transport) -> io::Result<TcpStream> {
    let socket = new_socket(remote)?;
    configure(&socket, remote.ip(), &transport)?;
    if let Some(interface) = &transport.interface {
        socket.bind_device(Some(interface.as_bytes()))?;
    }
    if let Some(local) = transport.local_address {
        let named = |error: io::Error| io::Error::new(error.kind(), format!("local-address {local}: {error}"));
        socket.bind(&scoped_like(remote, local, 0).into()).map_err(named)?;
    }
    TcpSocket::from_std_stream(socket.into()).connect(remote).await
}

/// A listener that has its `keys` before anyone can connect.
pub(super) fn listen<'a>(
    address: SocketAddr,
    mut keys: impl Iterator<Item = (&'a Prefix, &'a Secret)>,
) -> io::Result<TcpListener> {
    let (socket, family) = (new_socket(address)?, Family::of(address.ip()));
    socket.set_reuse_address(true)?;
    // The address may be given to the host later.
    match family {
        Family::Ipv4 => socket.set_freebind_v4(true)?,
        Family::Ipv6 => socket.set_only_v6(true).and(socket.set_freebind_v6(true))?,
    }
    // A neighbour with GTSM must get our half of the handshake, and we must see how far its SYN came.
    mark(&socket, family, u8::MAX)?;
    set_option(&socket, libc::IPPROTO_TCP, libc::TCP_SAVE_SYN, &c_int::from(true))?;
    socket.bind(&address.into())?;
    keys.try_for_each(|(&prefix, secret)| set_key(&socket, prefix, Some(secret)))?;
    socket.listen(4096)?;
    TcpListener::from_std(socket.into())
}

/// The TTL with which an accepted connection's SYN arrived, unless the kernel answered it with a cookie.
pub(super) fn syn_ttl(stream: &TcpStream) -> Option<u8> {
    let mut headers = [0u8; 512];
    let (pointer, mut length) = (headers.as_mut_ptr().cast(), headers.len() as libc::socklen_t);
    // SAFETY: the kernel writes at most `length` bytes at `pointer`, and then their number to `length`.
    let status = unsafe {
        libc::getsockopt(stream.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_SAVED_SYN, pointer, &raw mut length)
    };
    (status == 0 && length > 0).then(|| if headers[0] >> 4 == 4 { headers[8] } else { headers[7] })
}

/// Bytes written that the neighbour's kernel has not acknowledged.
pub(super) fn unacknowledged(stream: &TcpStream) -> u64 {
    let mut bytes: c_int = 0;
    // SAFETY: for a socket this request writes one `int`.
    unsafe { libc::ioctl(stream.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    bytes.try_into().unwrap_or(0)
}

/// Bytes written that the kernel has not sent even once, as when the neighbour's window is closed.
pub(super) fn unsent(stream: &TcpStream) -> u64 {
    let mut bytes: c_int = 0;
    // SAFETY: for a socket this request writes one `int`.
    unsafe { libc::ioctl(stream.as_raw_fd(), libc::SIOCOUTQNSD as _, &raw mut bytes) };
    bytes.try_into().unwrap_or(0)
}

/// Whether received bytes are waiting. It asks the kernel, as the runtime's idea of readiness may be behind.
pub(super) fn has_unread(stream: &TcpStream) -> bool {
    SockRef::from(stream).peek(&mut [std::mem::MaybeUninit::uninit()]).is_ok_and(|count| count > 0)
}
