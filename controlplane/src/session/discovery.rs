//! Finds the link-local address at the other end of an unnumbered link.
//!
//! Other routers learn ours from router advertisements, and send their own. For those that do not, we also ask
//! everyone on the link for an echo.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};

use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::UdpSocket;

use super::socket::set_option;

const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
const ECHO_REPLY: u8 = 129;
const ROUTER_ADVERTISEMENT: u8 = 134;
/// A router advertisement with no lifetime and no options, which changes no host's routes (RFC 4861 section 4.2).
const ADVERTISEMENT: [u8; 16] = [ROUTER_ADVERTISEMENT, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const ECHO_REQUEST: [u8; 8] = [128, 0, 0, 0, 0, 179, 0, 0];

/// A raw ICMPv6 socket, which sends and receives like a UDP one. The kernel does the checksums.
pub(super) struct Discovery(UdpSocket);

impl Discovery {
    /// Opens the socket, which needs CAP_NET_RAW.
    pub fn open() -> io::Result<Discovery> {
        const ICMP6_FILTER: libc::c_int = 1;
        let socket = Socket::new(Domain::IPV6, Type::RAW.nonblocking(), Some(Protocol::ICMPV6))?;
        let mut blocked = [u32::MAX; 8];
        for kind in [ECHO_REPLY, ROUTER_ADVERTISEMENT] {
            blocked[usize::from(kind / 32)] &= !(1 << (kind % 32));
        }
        set_option(&socket, libc::IPPROTO_ICMPV6, ICMP6_FILTER, &blocked)?;
        socket.set_multicast_hops_v6(255)?;
        socket.set_multicast_loop_v6(false)?;
        UdpSocket::from_std(socket.into()).map(Discovery)
    }

    /// Sends a router advertisement and an echo request on `link`. A failure is left for the next call to retry.
    pub fn solicit(&self, link: u32) {
        for message in [&ADVERTISEMENT[..], &ECHO_REQUEST] {
            let _ = socket2::SockRef::from(&self.0).send_to(message, &SocketAddrV6::new(ALL_NODES, 0, 0, link).into());
        }
    }

    /// The next link-local address that is heard from, and its link.
    pub async fn next_address(&self) -> (IpAddr, u32) {
        loop {
            if let Ok((_, SocketAddr::V6(from))) = self.0.recv_from(&mut [0; 8]).await
                && from.ip().is_unicast_link_local()
            {
                return ((*from.ip()).into(), from.scope_id());
            }
        }
    }
}
