//! The configuration file, which both processes read.

mod dataplane;
mod decode;
mod encoding;
mod error;
mod excerpt;
mod filter;
mod include;
mod irr;
mod load;
mod memory;
mod neighbor;
mod policy;
mod protection;
mod render;
mod routing;
mod security;
mod sflow;
mod source;
mod syntax;
#[cfg(test)]
mod tests;
mod validate;
mod warnings;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use serde::Deserialize;

pub use self::dataplane::*;
pub use self::encoding::*;
pub use self::error::ConfigError;
pub use self::filter::{AddressSets, FilterAction, FilterDirection, FilterRule, MAX_FILTER_RULES, NO_FILTER};
pub use self::irr::{Irr, IrrList, IrrObject};
pub use self::load::*;
pub use self::neighbor::*;
pub use self::policy::*;
pub use self::protection::{Protection, ProtectionClass};
pub use self::routing::*;
pub use self::security::*;
pub use self::sflow::{Sflow, SflowCollector, SflowInterface};
use crate::process::Role;
use crate::{Asn, Prefix};

/// A whole file. [`Config::load`] also checks it, reads the files that it names and fills in `neighbors`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// [`FORMAT_VERSION`], if the file states it.
    pub format_version: Option<u32>,
    pub router: Router,
    pub dataplane: Option<Dataplane>,
    #[serde(default)]
    pub metrics: Metrics,
    #[serde(default)]
    pub restart: Restart,
    #[serde(default)]
    pub hijack: Hijack,
    pub rpki: Option<Rpki>,
    #[serde(default)]
    pub damping: Damping,
    #[serde(default)]
    pub flowspec: Flowspec,
    #[serde(default, rename = "static")]
    pub statics: Vec<Static>,
    #[serde(default, rename = "aggregate")]
    pub aggregates: Vec<Aggregate>,
    #[serde(default)]
    pub redistribute: Redistribute,
    #[serde(default)]
    pub kernel: Kernel,
    #[serde(default)]
    pub bmp: Vec<Bmp>,
    pub mrt: Option<Mrt>,
    pub sflow: Option<Sflow>,
    #[serde(default)]
    pub protection: Protection,
    #[serde(default, rename = "group")]
    pub groups: BTreeMap<String, NeighborTable>,
    /// The `[[neighbor]]` tables as written.
    #[serde(default, rename = "neighbor")]
    pub neighbor_tables: Vec<NeighborTable>,
    /// The same, with their groups' settings and the defaults filled in.
    #[serde(skip)]
    pub neighbors: Vec<Neighbor>,
    #[serde(default, rename = "policy")]
    pub policies: BTreeMap<String, Vec<Rule>>,
    #[serde(default, rename = "filter")]
    pub filters: BTreeMap<String, Vec<FilterRule>>,
    #[serde(default, rename = "prefix-set")]
    pub prefix_sets: BTreeMap<String, PrefixSet>,
    #[serde(default, rename = "as-set")]
    pub as_sets: BTreeMap<String, AsSet>,
    #[serde(default)]
    pub irr: Irr,
    /// What was noticed while the files were found.
    #[serde(skip)]
    include_warnings: Vec<String>,
    #[serde(skip)]
    text: render::Rendered,
}

impl Config {
    /// What [`Config::load`] or [`Config::parse`] read, as one TOML document without comments or passwords.
    pub fn text(&self) -> &str {
        &self.text.0
    }

    /// What a file with nothing but this `[router]` table means.
    pub(crate) fn of_router(router: Router) -> Config {
        let least = decode_str("[router]\nasn = 1\nid = '0.0.0.1'").expect("every other table has a default");
        Config { router, ..least }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Router {
    /// In a confederation, the member AS.
    pub asn: Asn,
    pub id: Ipv4Addr,
    /// Prefixes that this router originates. They add nothing to the FIB.
    #[serde(default)]
    pub announce: Vec<Prefix>,
    #[serde(default = "default_run_dir")]
    pub run_dir: PathBuf,
    /// The group that may use the control sockets, besides root.
    pub control_group: Option<String>,
    /// Addresses to accept sessions on. Empty means all.
    #[serde(default)]
    pub listen: Vec<IpAddr>,
    #[serde(default = "default_port")]
    pub port: u16,
    /// For route reflection. The default is `id`.
    pub cluster_id: Option<Ipv4Addr>,
    /// The AS number that the world sees (RFC 5065).
    pub confederation_id: Option<Asn>,
    #[serde(default)]
    pub confederation_members: Vec<Asn>,
    /// How many equally good paths share a prefix's traffic.
    #[serde(default = "one")]
    pub multipath: u8,
    /// Paths from different neighbouring ASes may share traffic too.
    #[serde(default)]
    pub multipath_any_as: bool,
    #[serde(default)]
    pub always_compare_med: bool,
    /// The most paths that the RIB holds. Routes past it are refused and counted.
    #[serde(default = "default_max_paths")]
    pub max_paths: u32,
}

impl Router {
    /// The AS number that external neighbours see.
    pub fn public_asn(&self) -> Asn {
        self.confederation_id.unwrap_or(self.asn)
    }

    pub fn controlplane_socket(&self) -> PathBuf {
        Role::Controlplane.socket(&self.run_dir)
    }

    pub fn dataplane_socket(&self) -> PathBuf {
        Role::Dataplane.socket(&self.run_dir)
    }

    pub fn channel_socket(&self) -> PathBuf {
        self.run_dir.join("deltas.sock")
    }

    /// Where the dataplane connects for the FlowSpec rules.
    pub fn flowspec_socket(&self) -> PathBuf {
        self.run_dir.join("flowspec.sock")
    }
}

/// Where sockets and pinned state are, unless the file says otherwise.
pub fn default_run_dir() -> PathBuf {
    "/run/peregrine".into()
}

fn default_port() -> u16 {
    179
}

fn default_max_paths() -> u32 {
    100_000_000
}

fn one() -> u8 {
    1
}

/// Where each process serves `/metrics`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
pub struct Metrics {
    pub controlplane: SocketAddr,
    pub dataplane: SocketAddr,
}

impl Default for Metrics {
    fn default() -> Self {
        Metrics { controlplane: (Ipv4Addr::LOCALHOST, 9179).into(), dataplane: (Ipv4Addr::LOCALHOST, 9180).into() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
pub struct Restart {
    /// How long a new control plane waits for End-of-RIB before it sweeps the FIB and speaks.
    pub stale_seconds: u32,
    /// How long old state is forwarded on when a process does not return. 0 means for ever.
    pub orphan_seconds: u32,
    /// How long a stop signals graceful shutdown (RFC 8326) before it sends Cease.
    pub drain_seconds: u32,
}

impl Default for Restart {
    fn default() -> Self {
        Restart { stale_seconds: 120, orphan_seconds: 600, drain_seconds: 0 }
    }
}

/// The `[flowspec]` table.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
#[non_exhaustive]
pub struct Flowspec {
    /// The most rules that are kept from all neighbours together. Further ones are refused and counted.
    pub max_rules: u32,
}

impl Default for Flowspec {
    fn default() -> Self {
        Flowspec { max_rules: 262_144 }
    }
}

/// A BMP collector (RFC 7854).
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Bmp {
    pub address: SocketAddr,
    /// Send each neighbour's routes as they came.
    #[serde(default = "yes")]
    pub pre_policy: bool,
    /// Send them as import left them.
    #[serde(default = "yes")]
    pub post_policy: bool,
    /// How often to report the number of each neighbour's routes. 0 is never.
    #[serde(default = "a_minute")]
    pub statistics_seconds: u32,
}

fn yes() -> bool {
    true
}

fn a_minute() -> u32 {
    60
}

/// Periodic table dumps (RFC 6396).
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Mrt {
    pub file: PathBuf,
    pub interval_seconds: u32,
}
