//! Each device's `xdp-features`, from the `netdev` netlink family.

use std::collections::HashMap;
use std::io;

use nix::sys::socket::SockProtocol;

use super::netlink::{Netlink, attribute, attributes, fixed};

const DEV_GET: u8 = 1;
const DEV_IFINDEX: u16 = 1;
const DEV_XDP_FEATURES: u16 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct XdpFeatures {
    /// The driver runs XDP programs and lets them redirect.
    pub native: bool,
    /// An XDP program can send out of it. A veth can only if its peer has GRO on or an XDP program.
    pub takes_redirects: bool,
    /// The same for frames of several buffers.
    pub takes_jumbo_redirects: bool,
    /// XDP can receive frames of several buffers.
    pub multi_buffer: bool,
    pub zero_copy: bool,
}

/// A socket, the family's number, and its group for changes to devices.
pub(super) fn open() -> io::Result<(Netlink, u16, u32)> {
    let missing = || io::Error::other("the kernel does not report xdp-features; Linux 6.6 is needed");
    let netlink = Netlink::open(SockProtocol::NetlinkGeneric)?;
    let header = [libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0, 11, 0, libc::CTRL_ATTR_FAMILY_NAME as u8, 0];
    let answers = netlink
        .request(libc::GENL_ID_CTRL as u16, false, &[&header[..], b"netdev\0\0"].concat())
        .map_err(|_| missing())?;
    let family = answers.first().and_then(|answer| answer.get(4..)).ok_or_else(missing)?;
    let number = fixed(family, libc::CTRL_ATTR_FAMILY_ID as u16).ok_or_else(missing)?;
    let group = attributes(attribute(family, libc::CTRL_ATTR_MCAST_GROUPS as u16).unwrap_or_default())
        .find(|(_, group)| attribute(group, libc::CTRL_ATTR_MCAST_GRP_NAME as u16) == Some(b"mgmt\0"))
        .and_then(|(_, group)| fixed(group, libc::CTRL_ATTR_MCAST_GRP_ID as u16))
        .ok_or_else(missing)?;
    Ok((netlink, u16::from_ne_bytes(number), u32::from_ne_bytes(group)))
}

/// The bits of the kernel's `enum netdev_xdp_act`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FeatureBits(pub u64);

impl FeatureBits {
    pub const BASIC: u64 = 1;
    pub const REDIRECT: u64 = 2;
    pub const NDO_XMIT: u64 = 4;
    pub const XSK_ZEROCOPY: u64 = 8;
    pub const RX_SG: u64 = 32;
    pub const NDO_XMIT_SG: u64 = 64;

    pub fn has(self, wanted: u64) -> bool {
        self.0 & wanted == wanted
    }

    pub fn features(self) -> XdpFeatures {
        XdpFeatures {
            native: self.has(Self::BASIC | Self::REDIRECT),
            takes_redirects: self.has(Self::NDO_XMIT),
            takes_jumbo_redirects: self.has(Self::NDO_XMIT | Self::NDO_XMIT_SG),
            multi_buffer: self.has(Self::RX_SG),
            zero_copy: self.has(Self::XSK_ZEROCOPY),
        }
    }
}

/// Every device's features, by interface index.
pub fn xdp_features() -> io::Result<HashMap<u32, XdpFeatures>> {
    Ok(feature_bits()?.into_iter().map(|(ifindex, bits)| (ifindex, bits.features())).collect())
}

pub fn feature_bits() -> io::Result<HashMap<u32, FeatureBits>> {
    let (netlink, family, _) = open()?;
    let parse = |answer: &Vec<u8>| {
        let device = answer.get(4..)?;
        let bits = FeatureBits(u64::from_ne_bytes(fixed(device, DEV_XDP_FEATURES)?));
        Some((u32::from_ne_bytes(fixed(device, DEV_IFINDEX)?), bits))
    };
    Ok(netlink.request(family, true, &[DEV_GET, 1, 0, 0])?.iter().filter_map(parse).collect())
}

/// A socket that becomes readable when any device's features change.
pub fn feature_changes() -> io::Result<Netlink> {
    let (netlink, _, group) = open()?;
    netlink.subscribe(group)?;
    Ok(netlink)
}
