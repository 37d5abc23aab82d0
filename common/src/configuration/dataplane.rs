//! The `[dataplane]` table.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

/// The most ports that one dataplane drives.
pub const MAX_PORTS: usize = 64;

/// The most neighbours that `max-neighbors` may allow.
pub const MAX_NEIGHBORS: u32 = 32_768;

/// The largest FIB that an XDP program can address.
pub const MAX_FIB_MIB: u32 = 500;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
#[non_exhaustive]
pub struct Dataplane {
    /// Ports, each with all its 802.1Q sub-interfaces, or single sub-interfaces. They need not exist yet.
    pub interfaces: Vec<String>,
    pub engine: Engine,
    /// One worker is pinned to each. Empty means one worker that is not pinned.
    pub cpus: Vec<usize>,
    /// Settings of single interfaces, by name.
    pub interface: BTreeMap<String, InterfaceSettings>,
    pub xdp_mode: XdpMode,
    /// Whether AF_XDP sockets bind zero-copy where every port can.
    pub zero_copy: bool,
    /// Puts packet buffers in reserved 2 MiB pages.
    pub huge_pages: bool,
    /// Workers poll the driver and never sleep.
    pub busy_poll: bool,
    pub max_ipv4_prefixes: u32,
    pub max_ipv6_prefixes: u32,
    /// The default follows from the two limits above.
    pub fib_memory_mib: Option<u32>,
    /// The memory for filters and FlowSpec rules. The default follows from the filters at the start.
    pub rule_memory_mib: Option<u32>,
    /// Neighbours on connected networks. Gateways of routes do not count.
    pub max_neighbors: u32,
    /// How long a neighbour's answer is trusted before it is asked again.
    pub neighbor_reachable_seconds: u32,
    /// The most ICMP errors that each worker makes.
    pub icmp_per_second: u32,
    /// Varies the ECMP hash. The default is the router id, so that routers in series split flows differently.
    pub hash_seed: Option<u32>,
}

impl Default for Dataplane {
    fn default() -> Self {
        Dataplane {
            interfaces: Vec::new(),
            engine: Engine::Auto,
            cpus: Vec::new(),
            interface: BTreeMap::new(),
            xdp_mode: XdpMode::Auto,
            zero_copy: true,
            huge_pages: false,
            busy_poll: false,
            max_ipv4_prefixes: 2_000_000,
            max_ipv6_prefixes: 500_000,
            fib_memory_mib: None,
            rule_memory_mib: None,
            max_neighbors: 16_384,
            neighbor_reachable_seconds: 30,
            icmp_per_second: 1000,
            hash_seed: None,
        }
    }
}

impl Dataplane {
    /// What is wrong with the table, as the key at fault and a sentence.
    pub fn problems(&self) -> Vec<(&'static str, String)> {
        let mut problems = Vec::new();
        let mut require = |holds: bool, key, message: String| problems.extend((!holds).then_some((key, message)));
        require(!self.interfaces.is_empty(), "interfaces", "[dataplane] needs at least one interface".into());
        for (at, name) in self.interfaces.iter().enumerate() {
            let valid = super::validate::is_interface_name(name);
            require(valid, "interfaces", format!("{name:?} is not an interface name"));
            require(!self.interfaces[..at].contains(name), "interfaces", format!("{name:?} is listed twice"));
        }
        for (at, cpu) in self.cpus.iter().enumerate() {
            require(!self.cpus[..at].contains(cpu), "cpus", format!("CPU {cpu} is listed twice"));
            require(*cpu < 1024, "cpus", format!("CPU {cpu} is past the limit of 1023"));
        }
        for (name, settings) in &self.interface {
            let paired = settings.parent.is_some() == settings.vlan.is_some();
            require(paired, "interface", format!("interface {name:?} needs both parent and vlan, or neither"));
            let tag = settings.vlan.is_none_or(|tag| (1..4095).contains(&tag));
            require(tag, "vlan", format!("the vlan of interface {name:?} must be 1 to 4094"));
        }
        let memory = self.fib_memory_mib.is_none_or(|mib| (16..=MAX_FIB_MIB).contains(&mib));
        require(memory, "fib-memory-mib", format!("fib-memory-mib must be 16 to {MAX_FIB_MIB}"));
        let rules = self.rule_memory_mib.is_none_or(|mib| mib.is_power_of_two() && mib <= 256);
        require(rules, "rule-memory-mib", "rule-memory-mib must be a power of two from 1 to 256".into());
        let neighbors = (1..=MAX_NEIGHBORS).contains(&self.max_neighbors);
        require(neighbors, "max-neighbors", format!("max-neighbors must be 1 to {MAX_NEIGHBORS}"));
        let reachable = self.neighbor_reachable_seconds > 0;
        require(reachable, "neighbor-reachable-seconds", "neighbor-reachable-seconds must be at least 1".into());
        problems
    }
}

/// Who forwards ordinary packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Engine {
    /// `af-xdp` where `cpus` is set and every port binds zero-copy, else `xdp`.
    Auto,
    AfXdp,
    Xdp,
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Engine::Auto => "auto",
            Engine::AfXdp => "af-xdp",
            Engine::Xdp => "xdp",
        })
    }
}

/// Where the XDP program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum XdpMode {
    /// `native`, or `generic` with a warning where the driver refuses.
    Auto,
    /// In the driver.
    Native,
    /// In the kernel's stack: works everywhere, and is slow.
    Generic,
}

impl fmt::Display for XdpMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            XdpMode::Auto => "auto",
            XdpMode::Native => "native",
            XdpMode::Generic => "generic",
        })
    }
}

/// A `[dataplane.interface.NAME]` table.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
#[non_exhaustive]
pub struct InterfaceSettings {
    pub reverse_path: ReversePath,
    /// With `vlan`, makes any Ethernet link stand for a sub-interface of this port, on a kernel without 802.1Q
    /// devices. The link gives its addresses, MAC and MTU.
    pub parent: Option<String>,
    pub vlan: Option<u16>,
    /// The filter of all that arrives. A VLAN or a macvlan without one has that of the interface below it.
    pub filter_in: Option<String>,
    /// The filter of the transit that leaves.
    pub filter_out: Option<String>,
}

/// The check on a packet's source address (RFC 3704).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReversePath {
    #[default]
    Off,
    /// Some route leads to it.
    Loose,
    /// Its route leaves by the interface that the packet came in on.
    Strict,
}
