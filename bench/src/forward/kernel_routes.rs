//! Loads a full table into the kernel in large netlink writes, many times faster than `ip -batch`.

use std::io::{self, ErrorKind, Read};
use std::net::IpAddr;

use anyhow::{Context, Result};
use peregrine_common::{Family, Prefix};
use socket2::{Domain, Protocol, Socket, Type};

use crate::lab::{Node, pause};
use crate::traffic::packet::octets;

const ROUTES_PER_WRITE: usize = 1000;

/// Adds a route for each prefix, by the one or more gateways that `gateways` gives, each with its interface index.
pub(super) fn load(node: &Node, prefixes: &[Prefix], gateways: impl Fn(&Prefix) -> Vec<(IpAddr, u32)>) -> Result<()> {
    let (domain, protocol) = (Domain::from(libc::AF_NETLINK), Protocol::from(libc::NETLINK_ROUTE));
    let mut socket = node.enter(|| Ok(Socket::new(domain, Type::RAW.nonblocking(), Some(protocol))?))?;
    for chunk in prefixes.chunks(ROUTES_PER_WRITE) {
        pause(std::time::Duration::ZERO)?;
        let messages: Vec<_> = chunk.iter().map(|prefix| new_route(*prefix, &gateways(prefix))).collect();
        socket.send(&messages.concat())?;

        // The kernel adds the routes during the write, and replies only on an error. The code follows the 16-byte
        // header.
        let mut answer = [0; 20];
        let refusal = match socket.read(&mut answer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
            Err(error) => error,
            Ok(_) => io::Error::from_raw_os_error(-i32::from_ne_bytes(answer.as_chunks().0[4])),
        };
        return Err(refusal).with_context(|| format!("the kernel refused a route from {} on", chunk[0]));
    }
    Ok(())
}

/// An RTM_NEWROUTE message. Every value in it is a whole number of words, so none needs padding.
fn new_route(prefix: Prefix, gateways: &[(IpAddr, u32)]) -> Vec<u8> {
    let family = if prefix.family() == Family::Ipv4 { libc::AF_INET } else { libc::AF_INET6 } as u8;
    let mut message = vec![0; 4];
    message.extend(libc::RTM_NEWROUTE.to_ne_bytes());
    message.extend(((libc::NLM_F_REQUEST | libc::NLM_F_CREATE) as u16).to_ne_bytes());
    message.extend([0; 8]);
    message.extend([family, prefix.length(), 0, 0]);
    message.extend([libc::RT_TABLE_MAIN, libc::RTPROT_STATIC, libc::RT_SCOPE_UNIVERSE, libc::RTN_UNICAST, 0, 0, 0, 0]);
    message.extend(attribute(libc::RTA_DST, &octets(prefix.address())));
    if let [(via, ifindex)] = gateways {
        message.extend(attribute(libc::RTA_GATEWAY, &octets(*via)));
        message.extend(attribute(libc::RTA_OIF, &ifindex.to_ne_bytes()));
    } else {
        // A `struct rtnexthop` is laid out as an attribute whose type holds its flags and weight.
        let next_hop = |&(via, ifindex): &(IpAddr, u32)| {
            attribute(0, &[&ifindex.to_ne_bytes()[..], &attribute(libc::RTA_GATEWAY, &octets(via))].concat())
        };
        message.extend(attribute(libc::RTA_MULTIPATH, &gateways.iter().flat_map(next_hop).collect::<Vec<_>>()));
    }
    let length = message.len() as u32;
    message[..4].copy_from_slice(&length.to_ne_bytes());
    message
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    [[value.len() as u16 + 4, kind].map(u16::to_ne_bytes).as_flattened(), value].concat()
}
