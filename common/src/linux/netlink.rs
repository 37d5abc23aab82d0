//! Blocking netlink sockets: one kind asks, the other listens.
//!
//! Messages are handed on as bytes, so that a caller can skip one by its header without paying to parse it.

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use rtnetlink::packet_core::{NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer};
use rtnetlink::sys::{Socket, protocols::NETLINK_ROUTE};
use socket2::{SockFilter, SockRef};

use super::next_hops::{self, RTM_DELNEXTHOP, RTM_NEWNEXTHOP, RTM_NEWNEXTHOPBUCKET};
use super::wire::{find, text, word};
use super::{LOOPBACK_INDEX, ROUTE_PROTOCOL};

const RTNLGRP_NEXTHOP: u32 = 32;
const HEADER_BYTES: u32 = 16;
const NLMSGERR_ATTR_MSG: u16 = 1;
/// The receive buffer of a socket that may be sent thousands of messages at once.
const BUFFER_BYTES: usize = 4 << 20;
/// Where the payload of a route or a rule has the short form of its table, and where a route's has its protocol.
pub const TABLE_AT: usize = 4;
pub const ROUTE_PROTOCOL_AT: usize = 5;

pub struct Netlink {
    socket: Socket,
    buffer: Vec<u8>,
}

/// The kernel's answer to a request that it did not carry out.
pub struct Refusal {
    /// The request's sequence number.
    pub request: usize,
    /// The `errno`.
    pub code: i32,
    pub reason: String,
}

impl Netlink {
    /// A routing socket for requests, in the calling thread's namespace.
    pub fn open() -> io::Result<Netlink> {
        let netlink = Netlink::of_family(NETLINK_ROUTE)?;
        netlink.socket.set_netlink_get_strict_chk(true)?;
        Ok(netlink)
    }

    /// A socket of one of the `NETLINK_` families.
    pub fn of_family(family: isize) -> io::Result<Netlink> {
        let mut socket = Socket::new(family)?;
        socket.bind_auto()?;
        Ok(Netlink { socket, buffer: Vec::with_capacity(1 << 18) })
    }

    /// A routing socket that hears of every change which a [`Host`](super::Host) could show.
    /// It hears of the routes of all tables until [`Netlink::hear_tables`] is called.
    pub fn subscribe(timeout: Duration) -> io::Result<Netlink> {
        use libc::{RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_NETCONF, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE};
        use libc::{RTNLGRP_IPV6_IFADDR, RTNLGRP_IPV6_NETCONF, RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_RULE};
        let netlink = Netlink::open()?;
        netlink.hear_tables(&(0..=u8::MAX).collect())?;
        let ipv4 = [RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE, RTNLGRP_IPV4_NETCONF];
        let ipv6 = [RTNLGRP_IPV6_IFADDR, RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_RULE, RTNLGRP_IPV6_NETCONF];
        netlink.join(&[&[libc::RTNLGRP_LINK, libc::RTNLGRP_NEIGH, RTNLGRP_NEXTHOP][..], &ipv4, &ipv6].concat(), timeout)
    }

    /// Joins multicast groups. A wait for their news ends after `timeout`, with [`io::ErrorKind::WouldBlock`].
    pub fn join(self, groups: &[u32], timeout: Duration) -> io::Result<Netlink> {
        SockRef::from(&self.socket).set_read_timeout(Some(timeout))?;
        self.enlarge_buffer()?;
        groups.iter().try_for_each(|&group| self.socket.add_membership(group))?;
        Ok(self)
    }

    /// A routing socket for [`Netlink::write`].
    pub fn for_writing() -> io::Result<Netlink> {
        let netlink = Netlink::open()?;
        netlink.socket.set_cap_ack(true)?;
        netlink.socket.set_ext_ack(true)?;
        netlink.enlarge_buffer().map(|()| netlink)
    }

    fn enlarge_buffer(&self) -> io::Result<()> {
        setsockopt(&self.socket, sockopt::RcvBufForce, &BUFFER_BYTES)
            .or_else(|_| SockRef::from(&self.socket).set_recv_buffer_size(BUFFER_BYTES))
    }

    /// Sends requests that ask for no answer. The kernel has carried them out, or refused them, when this returns.
    pub fn write(&mut self, requests: &[u8]) -> io::Result<Vec<Refusal>> {
        self.socket.send(requests, 0)?;
        let mut refusals = Vec::new();
        loop {
            let answers = match self.receive(false) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(refusals),
                answers => answers?,
            };
            refusals.extend(answers.map(|answer| {
                // After the code comes the request's header, and then what the kernel has to say.
                let (code, attributes) = (error_code(answer.payload()), answer.payload().get(20..).unwrap_or_default());
                let reason = find(attributes, NLMSGERR_ATTR_MSG).map(text);
                let reason = reason.unwrap_or_else(|| nix::errno::Errno::from_raw(code).desc().into());
                Refusal { request: answer.sequence_number() as usize, code, reason }
            }));
        }
    }

    /// Has the kernel drop the news of routes in other tables than these, named by the byte at [`TABLE_AT`].
    pub fn hear_tables(&self, tables: &BTreeSet<u8>) -> io::Result<()> {
        SockRef::from(&self.socket).attach_filter(&news_filter(tables))
    }

    /// Receives one datagram, and returns its messages. An overrun is the error ENOBUFS.
    pub fn receive(&mut self, wait: bool) -> io::Result<impl Iterator<Item = NetlinkBuffer<&[u8]>>> {
        let flags = if wait { 0 } else { libc::MSG_DONTWAIT };
        loop {
            self.buffer.clear();
            match self.socket.recv_from(&mut self.buffer, flags) {
                // Only the kernel has port 0.
                Ok((_, sender)) if sender.port_number() == 0 => break,
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
        let mut rest = &self.buffer[..];
        Ok(std::iter::from_fn(move || {
            let message = NetlinkBuffer::new_checked(rest).ok()?;
            rest = rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
            Some(message)
        }))
    }

    /// Calls `each` with the type and payload of everything that a request of type `kind` lists.
    /// Returns false if a change interrupted the listing, which may then have gaps.
    pub fn dump(&mut self, kind: u16, request: &[u8], mut each: impl FnMut(u16, &[u8])) -> io::Result<bool> {
        self.send(kind, NLM_F_DUMP, request)?;
        let mut whole = true;
        loop {
            for message in self.receive(true)? {
                whole &= message.flags() & NLM_F_DUMP_INTR == 0;
                if !matches!(message.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                    each(message.message_type(), message.payload());
                    continue;
                }
                return match error_code(message.payload()) {
                    // A table that has never held a route does not exist, and a kernel may be built without rules.
                    0 | libc::ENOENT | libc::EOPNOTSUPP | libc::EAFNOSUPPORT => Ok(whole),
                    code => Err(io::Error::from_raw_os_error(code)),
                };
            }
        }
    }

    /// The payload of the one answer to a request of type `kind`.
    pub fn ask(&mut self, kind: u16, request: &[u8]) -> io::Result<Vec<u8>> {
        self.send(kind, 0, request)?;
        let answer = self.receive(true)?.next().ok_or(io::ErrorKind::InvalidData)?;
        if answer.message_type() == NLMSG_ERROR {
            return Err(io::Error::from_raw_os_error(error_code(answer.payload())));
        }
        Ok(answer.payload().to_vec())
    }

    /// Waits until the kernel has finished the change that it is making.
    ///
    /// It announces a dead link or address before it removes their routes, and lists routes without the lock that it
    /// holds meanwhile. Asking about a link takes that lock.
    pub fn settle(&mut self) -> io::Result<()> {
        self.ask(libc::RTM_GETLINK, [0, LOOPBACK_INDEX, 0, 0].map(u32::to_ne_bytes).as_flattened()).map(drop)
    }

    fn send(&self, kind: u16, flags: u16, payload: &[u8]) -> io::Result<()> {
        let (length, flags) = (HEADER_BYTES + payload.len() as u32, NLM_F_REQUEST | flags);
        let message = [&length.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], payload].concat();
        self.socket.send(&message, 0).map(drop)
    }
}

/// The `errno` in the payload of a message that ends an answer, or 0.
fn error_code(payload: &[u8]) -> i32 {
    word(payload).map_or(0, |code| (code as i32).wrapping_neg())
}

/// Drops the news of our own routes and next hops and of other tables, so that exporting a full table wakes nobody.
fn news_filter(tables: &BTreeSet<u8>) -> Vec<SockFilter> {
    use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
    let load = |size: u32, offset| SockFilter::new((BPF_LD | size | BPF_ABS) as u16, 0, 0, offset);
    let load_payload = |offset: usize| load(BPF_B, HEADER_BYTES + offset as u32);
    let skip_if = |value, equal, unequal| SockFilter::new((BPF_JMP | BPF_JEQ) as u16, equal, unequal, value);
    let skip_if_type = |kind: u16, equal, unequal| skip_if(kind.to_be().into(), equal, unequal);
    let keep = || SockFilter::new(BPF_RET as u16, 0, 0, u32::MAX);
    let discard = || SockFilter::new(BPF_RET as u16, 0, 0, 0);
    let mut program = vec![
        load(BPF_H, 4),
        skip_if_type(libc::RTM_NEWROUTE, 8, 0),
        skip_if_type(libc::RTM_DELROUTE, 7, 0),
        skip_if_type(RTM_NEWNEXTHOPBUCKET, 4, 0),
        skip_if_type(RTM_NEWNEXTHOP, 1, 0),
        skip_if_type(RTM_DELNEXTHOP, 0, 3),
        load_payload(next_hops::PROTOCOL_AT),
        skip_if(ROUTE_PROTOCOL.into(), 0, 1),
        discard(),
        keep(),
        // A route.
        load_payload(ROUTE_PROTOCOL_AT),
        skip_if(ROUTE_PROTOCOL.into(), 0, 1),
        discard(),
        load_payload(TABLE_AT),
    ];
    if tables.len() > u8::MAX.into() {
        program.push(keep());
        return program;
    }
    program.extend(tables.iter().flat_map(|&table| [skip_if(table.into(), 0, 1), keep()]));
    program.push(discard());
    program
}
