//! What rtnetlink says of a device that the host's view leaves out, since it changes without notice.

use std::io;

use nix::sys::socket::SockProtocol;

use super::netlink::{Netlink, attribute, fixed};
use crate::packet::bytes_at;

/// The size of the kernel's `struct ifinfomsg`, which starts a link's message.
const LINK_HEADER_BYTES: usize = 16;
const XDP_ATTACHED: u16 = 2;

/// The places of some counters in the kernel's `struct rtnl_link_stats64`.
const RX_PACKETS: usize = 0;
/// `rx_over_errors`, `rx_fifo_errors` and `rx_missed_errors`. Drivers differ in which they use, and some use several.
const RX_OVERRUNS: [usize; 3] = [11, 14, 15];

fn attributes_of(ifindex: u32) -> io::Result<Vec<u8>> {
    let request = [&[0; 4][..], &ifindex.to_ne_bytes(), &[0; 8]].concat();
    let answers = Netlink::open(SockProtocol::NetlinkRoute)?.request(libc::RTM_GETLINK, false, &request)?;
    let attributes = answers.first().and_then(|answer| answer.get(LINK_HEADER_BYTES..));
    Ok(attributes.ok_or(io::ErrorKind::InvalidData)?.to_vec())
}

/// Whether any XDP program is attached to a device.
pub fn has_program(ifindex: u32) -> io::Result<bool> {
    let link = attributes_of(ifindex)?;
    Ok(attribute(&link, libc::IFLA_XDP).and_then(|xdp| fixed(xdp, XDP_ATTACHED)).is_some_and(|[mode]| mode != 0))
}

/// By a device's own counters, how many frames it has received or had no buffer for.
pub fn frames_arrived(ifindex: u32) -> io::Result<u64> {
    let counters: [u8; 128] = fixed(&attributes_of(ifindex)?, libc::IFLA_STATS64).ok_or(io::ErrorKind::InvalidData)?;
    let counter = |place: usize| u64::from_ne_bytes(bytes_at(&counters, 8 * place));
    Ok(counter(RX_PACKETS).saturating_add(RX_OVERRUNS.map(counter).into_iter().max().unwrap_or(0)))
}
