//! What differs between IPv4 and IPv6, so that each path is written once for both.

use peregrine_common::Family;
use peregrine_ebpf::layout::{DropReason, State};

use crate::fib::Generation;

/// The start of a packet. Bytes past the end of a short one are whatever the buffer held.
pub type Header = [u8; 96];

/// A version of IP.
pub trait Version {
    const FAMILY: Family;
    const HEADER_BYTES: usize;
    /// Where the TTL or hop limit is.
    const HOPS_AT: usize;
    type Address: Copy + Default;

    fn destination(header: &[u8]) -> Self::Address;
    /// Whether the destination is multicast, broadcast or link-local, and so the kernel's.
    fn stays_on_link(header: &Header) -> bool;
    fn lookup(generation: &Generation, destinations: &[Self::Address], groups: &mut [u32]);
    /// Checks the header of a packet with `available` bytes in its frame, and gives its length.
    fn check(header: &Header, available: usize) -> Result<usize, DropReason>;
    /// The length of a packet whose header is sound, has no options, and has no address that needs a second look.
    fn fast_path_length(state: &State, header: &Header) -> Option<usize>;
    fn has_options(header: &[u8]) -> bool;
    fn may_fragment(header: &Header) -> bool;
    fn flow_hash(seed: u64, header: &Header, length: usize) -> u32;
    fn decrement_hops(header: &mut Header);
}
