//! What differs between IPv4 and IPv6, so that each path is written once for both.

use peregrine_common::Family;
use peregrine_ebpf::layout::DropReason;

use super::columns::Columns;

/// The start of a packet. Bytes past the end of a short one are whatever the buffer held.
pub type Header = [u8; 96];

/// A version of IP.
pub trait Version {
    const FAMILY: Family;
    const HEADER_BYTES: usize;
    /// Where the TTL or hop limit is.
    const HOPS_AT: usize;
    /// A batch's headers, as the fast path keeps them.
    type Columns: Columns;

    /// Whether the destination is multicast, broadcast or link-local, and so the kernel's.
    fn stays_on_link(header: &Header) -> bool;
    /// Checks the header of a packet with `available` bytes in its frame, and gives its length.
    fn check(header: &Header, available: usize) -> Result<usize, DropReason>;
    fn has_options(header: &[u8]) -> bool;
    fn may_fragment(header: &Header) -> bool;
    fn flow_hash(seed: u64, header: &Header, length: usize) -> u32;
    fn decrement_hops(header: &mut Header);
}
