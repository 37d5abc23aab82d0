//! Making a frame fit for its next link.

use std::sync::atomic::Ordering::Relaxed;

use peregrine_common::Family;
use peregrine_ebpf::layout::{INTERFACE_VETH, LinkWord, PortId};

use super::version::Version;
use super::{Frame, MIN_BUFFER, offload};
use crate::fib::Generation;
use crate::packet::*;

/// The Ethernet header, port and MTU for the packets of one family to one neighbour.
#[derive(Clone, Copy, Default)]
pub struct L2Rewrite {
    ethernet: [u8; ETHERNET_BYTES + TAG_BYTES],
    /// The length of the Ethernet header.
    pub ip_at: u8,
    pub port: PortId,
    /// It is 0 by default, so that no packet fits.
    pub mtu: u32,
}

impl L2Rewrite {
    #[inline]
    pub fn new(generation: &Generation, family: Family, link: LinkWord) -> L2Rewrite {
        let out = generation.record(link.interface());
        let (identity, mut ethernet) = (out.load_identity(), [0; _]);
        write_ethernet(&mut ethernet, link.mac(), identity, ethertype(family));
        L2Rewrite { ethernet, ip_at: ethernet_bytes(identity) as u8, port: out.load_port(), mtu: out.mtu.load(Relaxed) }
    }

    /// Writes the Ethernet header over one of the same length, with no branch on which length that is.
    #[inline(always)]
    pub fn overwrite_ethernet(&self, head: &mut [u8; MIN_BUFFER]) {
        // The last four bytes are the tag's id and the type, or else bytes that have just been written.
        let last = usize::from(self.ip_at).wrapping_sub(ETHERNET_BYTES) & TAG_BYTES;
        head[..ETHERNET_BYTES].copy_from_slice(&self.ethernet[..ETHERNET_BYTES]);
        head[ETHERNET_BYTES - TAG_BYTES + last..][..TAG_BYTES]
            .copy_from_slice(&self.ethernet[ETHERNET_BYTES - TAG_BYTES + last..][..TAG_BYTES]);
    }

    /// Rewrites a frame whose packet is `length` bytes at `ip_at`, and which came from an interface with `in_flags`.
    #[inline(always)]
    pub fn rewrite<V: Version>(&self, frame: &mut Frame, ip_at: usize, length: usize, in_flags: u32) {
        if in_flags & INTERFACE_VETH != 0 {
            offload::finish_checksum(V::FAMILY, &mut frame.buffer[ip_at..ip_at + length]);
        }
        V::decrement_hops(frame.header(ip_at));
        let new_at = usize::from(self.ip_at);
        if new_at == ip_at {
            self.overwrite_ethernet(frame.head());
        } else {
            std::hint::cold_path();
            frame.buffer.copy_within(ip_at..ip_at + length, new_at);
            frame.buffer[..new_at].copy_from_slice(&self.ethernet[..new_at]);
        }
        frame.length = new_at + length;
    }
}
