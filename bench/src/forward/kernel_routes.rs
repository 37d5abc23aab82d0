//! Loads a full table into the kernel in large netlink writes, many times faster than `ip -batch`.

use std::io::{self, ErrorKind, Read};
use std::net::IpAddr;

use anyhow::{Context, Result};
use peregrine_common::{Family, Prefix};
use socket2::{Domain, Protocol, Socket, Type};

use crate::lab::{Node, pause};
use crate::traffic::packet::octets;

const ROUTES_PER_WRITE: usize = 1000;

pub(super) fn load(node: &Node, interface: &str, routes: &[(Prefix, IpAddr)]) -> Result<()> {
    let ifindex = node.ifindex(interface)?;
    let (domain, protocol) = (Domain::from(libc::AF_NETLINK), Protocol::from(libc::NETLINK_ROUTE));
    let mut socket = node.enter(|| Ok(Socket::new(domain, Type::RAW.nonblocking(), Some(protocol))?))?;
    for chunk in routes.chunks(ROUTES_PER_WRITE) {
        pause(std::time::Duration::ZERO)?;
        let messages: Vec<_> = chunk.iter().map(|&(prefix, via)| new_route(prefix, via, ifindex)).collect();
        socket.send(&messages.concat())?;

        // The kernel adds the routes during the write, and replies only on an error. The code follows the 16-byte
        // header.
        let mut answer = [0; 20];
        let refusal = match socket.read(&mut answer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
            Err(error) => error,
            Ok(_) => io::Error::from_raw_os_error(-i32::from_ne_bytes(answer.as_chunks().0[4])),
        };
        return Err(refusal).with_context(|| format!("the kernel refused a route from {} on", chunk[0].0));
    }
    Ok(())
}

/// An RTM_NEWROUTE message. Every value in it is a whole number of words, so none needs padding.
fn new_route(prefix: Prefix, via: IpAddr, ifindex: u32) -> Vec<u8> {
    let family = if prefix.family() == Family::Ipv4 { libc::AF_INET } else { libc::AF_INET6 } as u8;
    let mut message = vec![0; 4];
    message.extend(libc::RTM_NEWROUTE.to_ne_bytes());
    message.extend(((libc::NLM_F_REQUEST | libc::NLM_F_CREATE) as u16).to_ne_bytes());
    message.extend([0; 8]);
    message.extend([family, prefix.length(), 0, 0]);
    message.extend([libc::RT_TABLE_MAIN, libc::RTPROT_STATIC, libc::RT_SCOPE_UNIVERSE, libc::RTN_UNICAST, 0, 0, 0, 0]);
    for (kind, value) in [
        (libc::RTA_DST, octets(prefix.address())),
        (libc::RTA_GATEWAY, octets(via)),
        (libc::RTA_OIF, ifindex.to_ne_bytes().into()),
    ] {
        message.extend([value.len() as u16 + 4, kind].map(u16::to_ne_bytes).as_flattened());
        message.extend(value);
    }
    let length = message.len() as u32;
    message[..4].copy_from_slice(&length.to_ne_bytes());
    message
}
