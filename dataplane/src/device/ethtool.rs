//! The ethtool ioctl: a device's driver, queues and VLAN offloads.

#![allow(unsafe_code, reason = "it makes the ethtool ioctl")]

use std::ffi::CStr;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use anyhow::ensure;
use zerocopy::IntoBytes;

const GET_SETTINGS: u32 = 0x01;
const GET_DRIVER: u32 = 0x03;
const GET_RINGS: u32 = 0x10;
const GET_STRINGS: u32 = 0x1b;
const GET_SET_SIZES: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const GET_CHANNELS: u32 = 0x3c;
const FEATURE_NAMES: u32 = 4;
const NAME_WORDS: usize = 8;

/// The offloads that hide a VLAN tag from XDP, as the kernel names them and as `ethtool -k` does.
const STRIPPING: [(&str, &str); 2] =
    [("rx-vlan-hw-parse", "rx-vlan-offload"), ("rx-vlan-stag-hw-parse", "rx-vlan-stag-hw-parse")];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Queues {
    pub rx: u32,
    pub tx: u32,
}

/// An offload that is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offload {
    /// As `ethtool -k` shows it.
    pub name: &'static str,
    /// It cannot be turned off.
    pub fixed: bool,
}

/// Runs the command that starts `request`, in a buffer of `words`, which must be as much as the command fills.
fn ethtool(device: &str, request: &[u32], words: usize) -> io::Result<Vec<u32>> {
    let mut buffer = request.to_vec();
    buffer.resize(words, 0);
    let mut ifreq = libc::ifreq {
        ifr_name: [0; _],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: buffer.as_mut_ptr().cast() },
    };
    ifreq.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(device.bytes()).for_each(|(to, byte)| *to = byte as _);
    let socket = UnixDatagram::unbound()?;
    // SAFETY: both buffers outlive the call, and each caller in this file sizes `buffer` for its command.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut ifreq) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(buffer) }
}

fn text(words: &[u32]) -> String {
    CStr::from_bytes_until_nul(words.as_bytes()).unwrap_or_default().to_string_lossy().into_owned()
}

pub fn driver(device: &str) -> io::Result<String> {
    Ok(text(&ethtool(device, &[GET_DRIVER], 49)?[1..][..NAME_WORDS]))
}

/// A link's speed in bits a second, and whether it is full duplex, if its driver says.
pub fn speed(device: &str) -> Option<(u64, bool)> {
    // The kernel's `struct ethtool_cmd`, which has the speed in two halves.
    let settings = ethtool(device, &[GET_SETTINGS], 11).ok()?;
    let (megabits, duplex) = (settings[7] << 16 | settings[3] & 0xffff, settings[3] >> 16 & 0xff);
    (megabits != u32::MAX && megabits != 0).then_some((u64::from(megabits) * 1_000_000, duplex != 0))
}

/// The queues in use. A driver that does not say has one.
pub fn queues(device: &str) -> io::Result<Queues> {
    match ethtool(device, &[GET_CHANNELS], 9) {
        Ok(channels) => Ok(Queues { rx: (channels[5] + channels[8]).max(1), tx: (channels[6] + channels[8]).max(1) }),
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(Queues { rx: 1, tx: 1 }),
        Err(error) => Err(error),
    }
}

/// A device's queues, in pairs of one to receive and one to send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Channels {
    pub in_use: u32,
    pub most: u32,
    /// Whether `ethtool -L` sets them with `combined`, and not with `rx` and `tx`.
    pub combined: bool,
}

pub fn channels(device: &str) -> io::Result<Channels> {
    let Queues { rx, tx } = queues(device)?;
    let [most_rx, most_tx, _, most_combined] = match ethtool(device, &[GET_CHANNELS], 9) {
        Ok(channels) => std::array::from_fn(|word| channels[1 + word]),
        Err(_) => [1, 1, 0, 0],
    };
    Ok(Channels { in_use: rx.min(tx), most: most_combined.max(most_rx.min(most_tx)), combined: most_combined > 0 })
}

/// How many buffers each receive queue holds, if the driver says.
pub fn rx_ring(device: &str) -> Option<usize> {
    Some(ethtool(device, &[GET_RINGS], 9).ok()?[5] as usize).filter(|&size| size > 0)
}

/// The state of one of the features that `ethtool -k` lists.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Feature {
    pub on: bool,
    pub changeable: bool,
}

/// How many blocks of 32 features there are, and the number of each feature that is `wanted`.
fn feature_numbers<const N: usize>(device: &str, wanted: [&str; N]) -> io::Result<(usize, [Option<usize>; N])> {
    let count = ethtool(device, &[GET_SET_SIZES, 0, 1 << FEATURE_NAMES, 0], 5)?[4];
    let names = ethtool(device, &[GET_STRINGS, FEATURE_NAMES, count], 3 + count as usize * NAME_WORDS)?;
    let numbers = wanted.map(|wanted| names[3..].chunks(NAME_WORDS).position(|name| text(name) == wanted));
    Ok((count.div_ceil(32) as usize, numbers))
}

/// The features with these names of the kernel's. One that it does not know is off.
pub fn features<const N: usize>(device: &str, names: [&str; N]) -> io::Result<[Feature; N]> {
    let (blocks, numbers) = feature_numbers(device, names)?;
    let state = ethtool(device, &[GET_FEATURES, blocks as u32], 2 + 4 * blocks)?;
    let feature = |number: usize| {
        // Each block is four words: changeable, requested, active, never changed.
        let has = |word: usize| state[2 + number / 32 * 4 + word] >> (number % 32) & 1 != 0;
        Feature { on: has(2), changeable: has(0) }
    };
    Ok(numbers.map(|number| number.map(feature).unwrap_or_default()))
}

/// Whether the kernel merges the TCP segments that a device receives.
pub fn has_gro(device: &str) -> io::Result<bool> {
    Ok(features(device, ["rx-gro"])?[0].on)
}

/// The VLAN stripping offloads that are on.
pub fn vlan_stripping(device: &str) -> io::Result<Vec<Offload>> {
    let states = features(device, STRIPPING.map(|(name, _)| name))?.into_iter().zip(STRIPPING);
    Ok(states
        .filter(|(state, _)| state.on)
        .map(|(state, (_, name))| Offload { name, fixed: !state.changeable })
        .collect())
}

/// `which` has a bit for each of [`STRIPPING`].
fn set_vlan_stripping(device: &str, which: u64, on: bool) -> io::Result<()> {
    let (blocks, numbers) = feature_numbers(device, STRIPPING.map(|(name, _)| name))?;
    let mut request = vec![0; 2 + 2 * blocks];
    request[..2].copy_from_slice(&[SET_FEATURES, blocks as u32]);
    for number in (0..).zip(numbers).filter_map(|(bit, number)| number.filter(|_| which >> bit & 1 != 0)) {
        request[2 + number / 32 * 2] |= 1 << (number % 32);
        request[3 + number / 32 * 2] |= u32::from(on) << (number % 32);
    }
    ethtool(device, &request, request.len()).map(drop)
}

/// Turns VLAN stripping off unless it is fixed, since a frame whose tag is hidden would be routed as untagged.
/// Gives what [`restore_vlan_stripping`] takes.
pub fn stop_vlan_stripping(device: &str) -> anyhow::Result<u64> {
    let bit =
        |offload: &Offload| STRIPPING.iter().position(|&(_, name)| name == offload.name).map_or(0, |bit| 1 << bit);
    let which = vlan_stripping(device)?.iter().filter(|offload| !offload.fixed).map(bit).sum();
    if which != 0 {
        set_vlan_stripping(device, which, false)?;
        let left: Vec<_> =
            vlan_stripping(device)?.iter().filter(|offload| !offload.fixed).map(|offload| offload.name).collect();
        if !left.is_empty() {
            restore_vlan_stripping(device, which)?;
        }
        ensure!(left.is_empty(), "its driver will not turn off {}, which hides VLAN tags from XDP", left.join(" or "));
    }
    Ok(which)
}

pub fn restore_vlan_stripping(device: &str, which: u64) -> io::Result<()> {
    if which == 0 { Ok(()) } else { set_vlan_stripping(device, which, true) }
}
