//! The configuration file with the keys of the first release. New programs use [`crate::configuration`].
//!
//! A file that has a later key is refused by that key's name, since ignoring it could change what the file means.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::configuration as current;
pub use crate::configuration::{
    AddPath, Aggregate, AllowedOrigin, AsPathPattern, AspaState, BOGONS, Bmp, Community, CommunityPattern, ConfigError,
    Damping, Discard, Endpoint, Engine, FORMAT_VERSION, Hijack, HijackAction, IgpCost, List, MAX_FIB_MIB,
    MAX_NEIGHBORS, MAX_PORTS, Metrics, Mrt, Network, NewNextHop, PeerKind, PolicyName, PrefixRange, PrefixSet,
    Relationship, Restart, ReversePath, Router, Rpki, Secret, Static, Validity, XdpMode, decode_text, default_run_dir,
    read_text,
};
use crate::{AfiSafi, Asn, Family, PerFamily, Prefix};

/// Declares released structs, each with a conversion to the current struct of the same name. The conversion starts
/// from the value after `from`, and sets each field to its copy or to what the function after `via` makes of it.
macro_rules! released {
    ($(
        $(#[$attribute:meta])*
        $name:ident from $start:expr;
        { $($(#[$field_attribute:meta])* $field:ident: $type:ty $(| via $convert:expr)?,)* }
    )*) => {$(
        $(#[$attribute])*
        pub struct $name {
            $($(#[$field_attribute])* pub $field: $type,)*
        }

        impl From<&$name> for current::$name {
            fn from(released: &$name) -> Self {
                let start: fn(&$name) -> Self = $start;
                let mut current = start(released);
                $(current.$field = released!(@convert &released.$field $(, $convert)?);)*
                current
            }
        }
    )*};
    (@convert $value:expr) => { Clone::clone($value) };
    (@convert $value:expr, $convert:expr) => { $convert($value) };
}

fn optional<'a, A, B: From<&'a A>>(value: &'a Option<A>) -> Option<B> {
    value.as_ref().map(B::from)
}

fn each<'a, A, B: From<&'a A>>(values: &'a [A]) -> Vec<B> {
    values.iter().map(B::from).collect()
}

fn by_name<'a, A, B: From<&'a A>>(values: &'a BTreeMap<String, A>) -> BTreeMap<String, B> {
    values.iter().map(|(name, value)| (name.clone(), value.into())).collect()
}

fn unicast(families: &[Family]) -> Vec<AfiSafi> {
    families.iter().copied().map(AfiSafi::unicast).collect()
}

fn optional_unicast(families: &Option<Vec<Family>>) -> Option<Vec<AfiSafi>> {
    families.as_deref().map(unicast)
}

fn policies(policies: &BTreeMap<String, Vec<Rule>>) -> BTreeMap<String, Vec<current::Rule>> {
    policies.iter().map(|(name, rules)| (name.clone(), each(rules))).collect()
}

released! {
    /// A whole file. [`Config::load`] also checks it, reads the files that it names and fills in `neighbors`.
    #[derive(Clone, Debug, PartialEq, Deserialize)]
    #[serde(rename_all = "kebab-case", deny_unknown_fields)]
    Config from |released| current::Config::of_router(released.router.clone());
    {
        format_version: Option<u32>,
        router: Router,
        dataplane: Option<Dataplane> | via optional,
        #[serde(default)]
        metrics: Metrics,
        #[serde(default)]
        restart: Restart,
        #[serde(default)]
        hijack: Hijack,
        rpki: Option<Rpki>,
        #[serde(default)]
        damping: Damping,
        #[serde(default, rename = "static")]
        statics: Vec<Static>,
        #[serde(default, rename = "aggregate")]
        aggregates: Vec<Aggregate>,
        #[serde(default)]
        redistribute: Redistribute | via From::from,
        #[serde(default)]
        kernel: Kernel | via From::from,
        #[serde(default)]
        bmp: Vec<Bmp>,
        mrt: Option<Mrt>,
        #[serde(default, rename = "group")]
        groups: BTreeMap<String, NeighborTable> | via by_name,
        #[serde(default, rename = "neighbor")]
        neighbor_tables: Vec<NeighborTable> | via each,
        #[serde(skip)]
        neighbors: Vec<Neighbor> | via each,
        #[serde(default, rename = "policy")]
        policies: BTreeMap<String, Vec<Rule>> | via policies,
        #[serde(default, rename = "prefix-set")]
        prefix_sets: BTreeMap<String, PrefixSet>,
    }

    /// The `[dataplane]` table.
    #[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
    #[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
    Dataplane from |_| Default::default();
    {
        interfaces: Vec<String>,
        engine: Engine,
        cpus: Vec<usize>,
        interface: BTreeMap<String, InterfaceSettings> | via by_name,
        xdp_mode: XdpMode,
        zero_copy: bool,
        huge_pages: bool,
        busy_poll: bool,
        max_ipv4_prefixes: u32,
        max_ipv6_prefixes: u32,
        fib_memory_mib: Option<u32>,
        max_neighbors: u32,
        neighbor_reachable_seconds: u32,
        icmp_per_second: u32,
        hash_seed: Option<u32>,
    }

    /// A `[dataplane.interface.NAME]` table.
    #[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
    #[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
    InterfaceSettings from |_| Default::default();
    {
        reverse_path: ReversePath,
        parent: Option<String>,
        vlan: Option<u16>,
    }

    /// The policy through which each kind of route enters BGP.
    #[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
    #[serde(rename_all = "kebab-case", deny_unknown_fields)]
    Redistribute from |_| Default::default();
    {
        connected: Option<PolicyName> | via optional,
        #[serde(rename = "static")]
        statics: Option<PolicyName> | via optional,
        kernel: Option<PolicyName> | via optional,
    }

    /// The `[kernel]` table.
    #[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
    #[serde(rename_all = "kebab-case", deny_unknown_fields)]
    Kernel from |_| Default::default();
    {
        export_table: Option<u32>,
        #[serde(default)]
        igp_cost: IgpCost,
    }

    /// One `[[policy.NAME]]` table.
    #[derive(Clone, Debug, PartialEq, Deserialize)]
    #[serde(deny_unknown_fields)]
    Rule from |_| Default::default();
    {
        #[serde(default, rename = "match")]
        when: Conditions | via From::from,
        unless: Option<Conditions> | via optional,
        #[serde(default)]
        set: Edits | via From::from,
        action: Option<Action> | via optional,
    }

    /// A rule's `match` or `unless`.
    #[derive(Clone, Debug, Default, PartialEq, Deserialize)]
    #[serde(rename_all = "kebab-case", deny_unknown_fields)]
    Conditions from |_| Default::default();
    {
        prefix: Option<List<PrefixRange>>,
        prefix_set: Option<List<String>>,
        as_path: Option<List<AsPathPattern>>,
        origin_as: Option<List<Asn>>,
        community: Option<List<CommunityPattern>>,
        next_hop: Option<List<Network>>,
        rpki: Option<List<Validity>>,
        aspa: Option<List<AspaState>>,
    }

    /// A rule's `set`.
    #[derive(Clone, Debug, Default, PartialEq, Deserialize)]
    #[serde(rename_all = "kebab-case", deny_unknown_fields, default)]
    Edits from |_| Default::default();
    {
        local_pref: Option<u32>,
        med: Option<u32>,
        next_hop: List<NewNextHop>,
        prepend: u8,
        prepend_first: u8,
        prepend_as: List<Asn>,
        remove_community: List<CommunityPattern>,
        add_community: List<Community>,
    }
}

/// A rule's `action`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Accept,
    Reject,
}

impl From<&Action> for current::Action {
    fn from(action: &Action) -> Self {
        match action {
            Action::Accept => current::Action::Accept,
            Action::Reject => current::Action::Reject,
        }
    }
}

/// Declares the two forms of a neighbour from one list of its released settings.
macro_rules! neighbor {
    (
        with_default { $($name:ident: $type:ty,)* }
        optional { $($optional:ident: $optional_type:ty $(| via $convert:expr)?,)* }
    ) => {
        released! {
            /// A `[[neighbor]]` or `[group.NAME]` table as written.
            #[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
            #[serde(rename_all = "kebab-case", deny_unknown_fields)]
            NeighborTable from |_| Default::default();
            {
                address: Option<IpAddr>,
                range: Option<Prefix>,
                families: Option<Vec<Family>> | via optional_unicast,
                $($name: Option<$type>,)*
                $($optional: Option<$optional_type> $(| via $convert)?,)*
            }

            /// A neighbour with its group's settings and the defaults filled in.
            #[derive(Clone, Debug, PartialEq, Eq)]
            Neighbor from |released| current::Neighbor::with_defaults(released.endpoint.clone());
            {
                endpoint: Endpoint,
                families: Vec<Family> | via unicast,
                $($name: $type,)*
                $($optional: Option<$optional_type> $(| via $convert)?,)*
            }
        }

        impl NeighborTable {
            /// Fills in what this table leaves out from `group`, and then from the defaults.
            pub fn resolve(&self, group: Option<&NeighborTable>) -> Result<Neighbor, &'static str> {
                let resolved = current::NeighborTable::from(self).resolve(group.map(From::from).as_ref())?;
                Ok(Neighbor {
                    families: resolved.family_set().iter().collect(),
                    endpoint: resolved.endpoint,
                    $($name: resolved.$name,)*
                    $($optional: self.$optional.as_ref().or(group.and_then(|it| it.$optional.as_ref())).cloned(),)*
                })
            }
        }
    };
}

neighbor! {
    with_default {
        passive: bool,
        disabled: bool,
        port: u16,
        hold_seconds: u16,
        connect_retry_seconds: u16,
        advertisement_interval_seconds: u16,
        ttl_security: bool,
        four_octet_asn: bool,
        extended_messages: bool,
        extended_parameters: bool,
        add_path: AddPath,
        graceful_restart: bool,
        restart_seconds: u16,
        long_lived_stale_seconds: u32,
        bfd: bool,
        bfd_interval_ms: u32,
        bfd_multiplier: u8,
        require_role: bool,
        route_reflector_client: bool,
        route_server_client: bool,
        next_hop_self: bool,
        allow_own_as: u8,
        remove_private_as: bool,
        default_originate: bool,
        blackhole: bool,
        damping: bool,
        graceful_shutdown: bool,
        max_sessions: u32,
    }
    optional {
        asn: Asn,
        group: String,
        description: String,
        interface: String,
        local_address: IpAddr,
        local_as: Asn,
        multihop: u8,
        send_hold_seconds: u32,
        password: Secret,
        password_file: PathBuf,
        extended_next_hop: bool,
        relationship: Relationship,
        import: PolicyName | via optional,
        export: PolicyName | via optional,
        local_pref: u32,
        enforce_first_as: bool,
        max_prefixes: u32,
        max_prefixes_restart_seconds: u32,
    }
}

impl Neighbor {
    /// The keys whose values differ.
    pub fn differences(&self, other: &Neighbor) -> Vec<String> {
        current::Neighbor::from(self).differences(&other.into())
    }

    pub fn family_set(&self) -> PerFamily<bool> {
        current::Neighbor::from(self).family_set()
    }

    pub fn kind(&self, router: &Router) -> PeerKind {
        current::Neighbor::from(self).kind(router)
    }

    /// The AS in our OPEN.
    pub fn own_asn(&self, router: &Router) -> Asn {
        current::Neighbor::from(self).own_asn(router)
    }
}

impl Default for Dataplane {
    fn default() -> Self {
        let defaults = current::Dataplane::default();
        Dataplane {
            interfaces: Vec::new(),
            engine: defaults.engine,
            cpus: Vec::new(),
            interface: BTreeMap::new(),
            xdp_mode: defaults.xdp_mode,
            zero_copy: defaults.zero_copy,
            huge_pages: defaults.huge_pages,
            busy_poll: defaults.busy_poll,
            max_ipv4_prefixes: defaults.max_ipv4_prefixes,
            max_ipv6_prefixes: defaults.max_ipv6_prefixes,
            fib_memory_mib: None,
            max_neighbors: defaults.max_neighbors,
            neighbor_reachable_seconds: defaults.neighbor_reachable_seconds,
            icmp_per_second: defaults.icmp_per_second,
            hash_seed: None,
        }
    }
}

impl Dataplane {
    /// What is wrong with the table, as the key at fault and a sentence.
    pub fn problems(&self) -> Vec<(&'static str, String)> {
        current::Dataplane::from(self).problems()
    }
}

impl Config {
    /// Reads and checks a file, and the files that it names. Relative paths start from its directory.
    pub fn load(path: &Path) -> Result<Config, ConfigError> {
        let loaded = current::Config::load(path)?;
        Ok(current::decode_file::<Config>(path)?.completed_from(loaded))
    }

    /// Like [`Config::load`], but leaves password files and prefix lists unread.
    pub fn load_settings(path: &Path) -> Result<Config, ConfigError> {
        let loaded = current::Config::load_settings(path)?;
        Ok(current::decode_file::<Config>(path)?.completed_from(loaded))
    }

    /// Like [`Config::load`], for text. Relative paths start from the working directory.
    pub fn parse(text: &str) -> Result<Config, ConfigError> {
        let loaded = current::Config::parse(text)?;
        Ok(current::decode_str::<Config>(text)?.completed_from(loaded))
    }

    /// Only the file's run directory.
    pub fn run_dir_of(path: &Path) -> Result<PathBuf, ConfigError> {
        current::Config::run_dir_of(path)
    }

    /// What `check` and the log say about a file that loads, a sentence each.
    pub fn warnings(&self) -> Vec<String> {
        current::Config::from(self).warnings()
    }

    /// Takes from `loaded` what loading adds to the text: whole paths, the neighbours, and the contents of files.
    fn completed_from(self, loaded: current::Config) -> Config {
        let neighbors = self.neighbor_tables.iter().zip(loaded.neighbors).filter_map(|(table, loaded)| {
            let group = table.group.as_ref().and_then(|name| self.groups.get(name));
            let (password, password_file) = (loaded.password, loaded.password_file);
            Some(Neighbor { password, password_file, ..table.resolve(group).ok()? })
        });
        let (router, rpki, mrt, prefix_sets) = (loaded.router, loaded.rpki, loaded.mrt, loaded.prefix_sets);
        Config { neighbors: neighbors.collect(), router, rpki, mrt, prefix_sets, ..self }
    }
}
