//! Finding the firewall rules that transit bypasses, in nftables and in legacy iptables.

use std::collections::BTreeSet;
use std::os::fd::AsRawFd;
use std::{fs, io};

use nix::sys::socket::{self, AddressFamily, SockFlag, SockProtocol, SockType};

use super::netlink::{Netlink, attribute, attributes, fixed};
use crate::packet::bytes_at;
use crate::sys;

const TABLE_NAME: u16 = 1;
const TABLE_FLAGS: u16 = 2;
const TABLE_DORMANT: u32 = 1;
const CHAIN_TABLE: u16 = 1;
const CHAIN_NAME: u16 = 3;
const CHAIN_HOOK: u16 = 4;
const CHAIN_POLICY: u16 = 5;
const CHAIN_USE: u16 = 6;
const HOOK_NUMBER: u16 = 1;
const HOOK_DEVICE: u16 = 3;
const HOOK_DEVICES: u16 = 4;
const DEVICE_PREFIX: u16 = 2;
const IPT_SO_GET_INFO: i32 = 64;
const IPT_SO_GET_ENTRIES: i32 = 65;

/// The hooks of the IP families, by number. Transit passes none that is left out here.
const IP_HOOKS: [Option<&str>; 6] =
    [Some("prerouting"), None, Some("forward"), None, Some("postrouting"), Some("ingress")];
const DEVICE_HOOKS: [Option<&str>; 2] = [Some("ingress"), Some("egress")];

/// A chain on transit's way that has a rule, or drops by default.
pub(crate) struct Chain {
    /// The words that name it, such as `inet filter forward`.
    pub name: Vec<String>,
    pub hook: &'static str,
    /// The command that lists it, given those words.
    pub lister: &'static str,
}

/// Whether nftables or iptables has a rule on the forward hook, or drops there by default.
pub fn has_forward_rules() -> io::Result<bool> {
    Ok(chains(&[])?.iter().any(|chain| chain.hook == "forward"))
}

/// The chains that a packet would pass if Linux forwarded it between these links.
pub(crate) fn chains(links: &[&str]) -> io::Result<Vec<Chain>> {
    let mut chains = match nftables(links) {
        // The kernel has no nftables.
        Err(error) if matches!(error.raw_os_error(), Some(libc::EPROTONOSUPPORT | libc::EINVAL)) => Vec::new(),
        chains => chains?,
    };
    for legacy in [IPV4_LEGACY, IPV6_LEGACY] {
        // Asking about a table that is not in this list would load it.
        for table in fs::read_to_string(legacy.table_list).unwrap_or_default().lines() {
            chains.extend(legacy.chains(table)?);
        }
    }
    Ok(chains)
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_end_matches('\0').to_owned()
}

fn nftables(links: &[&str]) -> io::Result<Vec<Chain>> {
    let netlink = Netlink::open(SockProtocol::NetlinkNetFilter)?;
    let list = |kind: i32| netlink.request((libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16, true, &[0; 4]);
    let number = |bytes: &[u8], kind| fixed(bytes, kind).map(u32::from_be_bytes);
    let if_dormant = |table: &Vec<u8>| {
        let (family, table) = (*table.first()?, table.get(4..)?);
        (number(table, TABLE_FLAGS)? & TABLE_DORMANT != 0).then_some((family, text(attribute(table, TABLE_NAME)?)))
    };
    let dormant: BTreeSet<_> = list(libc::NFT_MSG_GETTABLE)?.iter().filter_map(if_dormant).collect();
    let if_bypassed = |chain: &Vec<u8>| {
        let (family, chain) = (*chain.first()?, chain.get(4..)?);
        let (family_name, hooks) = match family.into() {
            libc::NFPROTO_INET => ("inet", &IP_HOOKS[..]),
            libc::NFPROTO_IPV4 => ("ip", &IP_HOOKS[..]),
            libc::NFPROTO_IPV6 => ("ip6", &IP_HOOKS[..]),
            libc::NFPROTO_NETDEV => ("netdev", &DEVICE_HOOKS[..]),
            _ => return None,
        };
        let (place, table) = (attribute(chain, CHAIN_HOOK)?, text(attribute(chain, CHAIN_TABLE)?));
        let hook = (*hooks.get(number(place, HOOK_NUMBER)? as usize)?)?;
        let acts = number(chain, CHAIN_USE)? > 0 || number(chain, CHAIN_POLICY)? == libc::NF_DROP as u32;
        let in_the_way = !matches!(hook, "ingress" | "egress") || is_on_any(place, links);
        let name = vec![family_name.into(), table.clone(), text(attribute(chain, CHAIN_NAME)?)];
        (acts && in_the_way && !dormant.contains(&(family, table))).then_some(Chain {
            name,
            hook,
            lister: "nft list chain",
        })
    };
    Ok(list(libc::NFT_MSG_GETCHAIN)?.iter().filter_map(if_bypassed).collect())
}

/// Whether a device hook names one of these links.
fn is_on_any(hook: &[u8], links: &[&str]) -> bool {
    let one = attribute(hook, HOOK_DEVICE).map(|name| (0, name));
    attributes(attribute(hook, HOOK_DEVICES).unwrap_or_default()).chain(one).any(|(kind, name)| {
        let name = text(name);
        links.iter().any(|link| if kind == DEVICE_PREFIX { link.starts_with(&name) } else { *link == name })
    })
}

/// One family of legacy iptables, which is read by socket options.
struct Legacy {
    table_list: &'static str,
    family: AddressFamily,
    level: i32,
    /// The size of `struct ipt_entry`, or of `struct ip6t_entry`.
    entry_bytes: usize,
    lister: &'static str,
}

const IPV4_LEGACY: Legacy = Legacy {
    table_list: "/proc/thread-self/net/ip_tables_names",
    family: AddressFamily::Inet,
    level: libc::SOL_IP,
    entry_bytes: 112,
    lister: "iptables-legacy -S -t",
};
const IPV6_LEGACY: Legacy = Legacy {
    table_list: "/proc/thread-self/net/ip6_tables_names",
    family: AddressFamily::Inet6,
    level: libc::SOL_IPV6,
    entry_bytes: 168,
    lister: "ip6tables-legacy -S -t",
};

impl Legacy {
    fn chains(&self, table: &str) -> io::Result<Vec<Chain>> {
        const NAME_BYTES: usize = 32;
        let socket = socket::socket(self.family, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
        let request =
            |length: usize| Vec::from_iter(table.bytes().take(NAME_BYTES - 1).chain(std::iter::repeat(0)).take(length));
        // `struct ipt_getinfo`: the name, a mask of hooks, where each hook's rules start and end, a count and a size.
        let mut info = request(NAME_BYTES + 13 * 4);
        sys::get_option(socket.as_raw_fd(), self.level, IPT_SO_GET_INFO, &mut info)?;
        let word = |index: usize| u32::from_ne_bytes(bytes_at(&info, NAME_BYTES + 4 * index)) as usize;
        // `struct ipt_get_entries`: the name, the size, and from byte 40 the rules.
        let mut entries = request(40 + word(12));
        entries[NAME_BYTES..][..4].copy_from_slice(&(word(12) as u32).to_ne_bytes());
        sys::get_option(socket.as_raw_fd(), self.level, IPT_SO_GET_ENTRIES, &mut entries)?;
        let if_bypassed = |(number, hook): (usize, &Option<&'static str>)| {
            let (start, end) = (word(1 + number), word(6 + number));
            // A chain ends in its policy, whose verdict follows the entry and the target's header of 32 bytes.
            let verdict =
                entries.get(40 + end + self.entry_bytes + 32..)?.first_chunk().copied().map(i32::from_ne_bytes);
            let acts = word(0) >> number & 1 == 1 && (start != end || verdict == Some(-libc::NF_DROP - 1));
            hook.filter(|_| acts).map(|hook| Chain { name: vec![table.into()], hook, lister: self.lister })
        };
        Ok(IP_HOOKS[..5].iter().enumerate().filter_map(if_bypassed).collect())
    }
}
