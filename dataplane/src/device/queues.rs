//! How many queues a device has, where `ethtool -l` does not tell the whole truth.

use std::io;

use super::netlink::fixed;
use super::{Queues, Quirks, ethtool, features};

const QUEUE_GET: u8 = 10;
const QUEUE_IFINDEX: u16 = 2;
const QUEUE_TYPE: u16 = 3;

/// The queues that receive, and those that a socket can send by.
pub fn queues(device: &str) -> io::Result<Queues> {
    let channels = ethtool::queues(device)?;
    // A driver that does not report its channels seems to have one.
    let is_unreported = channels == Queues { rx: 1, tx: 1 };
    if !is_unreported && !Quirks::of(&ethtool::driver(device)?).adds_queues_for_xdp {
        return Ok(channels);
    }
    // The kernel lists queues from Linux 6.8 on, and only while the device is up.
    let listed = match listed(device) {
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => return Ok(channels),
        listed => listed?,
    };
    let rx = channels.rx.max(listed.rx);
    Ok(Queues { rx, tx: listed.tx.clamp(1, rx) })
}

/// The queues that the kernel's own stack uses, from the `netdev` netlink family.
fn listed(device: &str) -> io::Result<Queues> {
    let (ifindex, (netlink, family, _)) = (nix::net::if_::if_nametoindex(device)?, features::open()?);
    let request =
        [&[QUEUE_GET, 1, 0, 0][..], &8u16.to_ne_bytes(), &QUEUE_IFINDEX.to_ne_bytes(), &ifindex.to_ne_bytes()];
    let answers = netlink.request(family, true, &request.concat())?;
    let kinds = || answers.iter().filter_map(|answer| fixed(answer.get(4..)?, QUEUE_TYPE)).map(u32::from_ne_bytes);
    let count = |wanted| kinds().filter(|&kind| kind == wanted).count() as u32;
    Ok(Queues { rx: count(0), tx: count(1) })
}
