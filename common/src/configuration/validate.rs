//! The rules that a file must keep beyond its types. Each fault points at the key to change.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::net::IpAddr;
use std::ops::Range;

use super::error::Fault;
use super::syntax::{Node, child};
use super::{Config, Endpoint, Neighbor, PeerKind, Static};
use crate::channel::MAX_GATEWAYS;
use crate::{Asn, Family};

/// The kernel's TCP_MD5SIG_MAXKEYLEN.
const MAX_PASSWORD_BYTES: usize = 80;
/// A socket's path has 107 bytes, and the longest name in the directory takes the rest.
const MAX_RUN_DIR_BYTES: usize = 107 - "/controlplane.sock".len();
const MAX_INHERITED_BYTES: usize = 128 << 20;

/// Finds where in the file a setting is.
#[derive(Clone, Copy)]
pub(super) struct Places<'a>(pub &'a Node<'a>);

impl Places<'_> {
    /// The value at `path`, or the deepest table on the way to it.
    pub fn of(self, path: &[&str]) -> Range<usize> {
        let mut node = self.0;
        for step in path {
            let Some(deeper) = child(node, step) else { break };
            node = deeper;
        }
        node.span()
    }

    /// A neighbour's setting, which may come from its group.
    pub fn of_neighbor(self, index: usize, group: Option<&str>, key: &str) -> Range<usize> {
        let index = index.to_string();
        let find = |path: [&str; 3]| path.iter().try_fold(self.0, |node, step| child(node, step));
        let found = find(["neighbor", &index, key]).or_else(|| find(["group", group?, key]));
        found.map_or_else(|| self.of(&["neighbor", &index]), Node::span)
    }

    pub fn require(self, holds: bool, path: &[&str], message: impl Into<String>) -> Result<(), Fault> {
        if holds { Ok(()) } else { Err(Fault::new(message).at(self.of(path))) }
    }
}

pub(super) fn resolve_neighbors(config: &Config, places: Places<'_>) -> Result<Vec<Neighbor>, Fault> {
    for (name, group) in &config.groups {
        let own =
            [("address", group.address.is_some()), ("range", group.range.is_some()), ("group", group.group.is_some())];
        for (key, set) in own {
            places.require(
                !set,
                &["group", name, key],
                format!("`{key}` belongs in a [[neighbor]], not in a group"),
            )?;
        }
    }
    check_inheritance(config, places)?;
    let resolve = |(index, table): (usize, &super::NeighborTable)| {
        let unknown = |name: &str| {
            Fault::new(format!("there is no group named {name:?}"))
                .help(format!("define it as [group.{name}]"))
                .suggest(name, config.groups.keys().map(String::as_str))
                .at(places.of_neighbor(index, None, "group"))
        };
        let group =
            table.group.as_ref().map(|name| config.groups.get(name).ok_or_else(|| unknown(name))).transpose()?;
        let mut neighbor =
            table.resolve(group).map_err(|error| Fault::new(error).at(places.of(&["neighbor", &index.to_string()])))?;
        // The two ways to give a password are one setting, so a neighbour's own replaces its group's.
        if table.password.is_some() != table.password_file.is_some() {
            (neighbor.password, neighbor.password_file) = (table.password.clone(), table.password_file.clone());
        }
        Ok(neighbor)
    };
    config.neighbor_tables.iter().enumerate().map(resolve).collect()
}

/// Each neighbour gets a copy of its group's settings, so a short file could otherwise ask for any amount of memory.
fn check_inheritance(config: &Config, places: Places<'_>) -> Result<(), Fault> {
    fn size(node: &Node<'_>) -> usize {
        let value = node.get_ref();
        let items =
            value.as_array().into_iter().flatten().chain(value.as_table().into_iter().flat_map(|it| it.values()));
        16 + value.as_str().map_or(0, str::len) + items.map(size).sum::<usize>()
    }
    let groups = child(places.0, "group").and_then(|groups| groups.get_ref().as_table());
    let sizes: HashMap<&str, usize> =
        groups.into_iter().flatten().map(|(name, it)| (&**name.get_ref(), size(it))).collect();
    let mut copied = 0;
    for name in config.neighbor_tables.iter().filter_map(|table| table.group.as_deref()) {
        copied += sizes.get(name).unwrap_or(&0);
        if copied > MAX_INHERITED_BYTES {
            let message = format!(
                "neighbors inherit more than {} MiB from groups, which is the limit",
                MAX_INHERITED_BYTES >> 20
            );
            return places.require(false, &["group", name], message);
        }
    }
    Ok(())
}

pub(super) fn check(config: &Config, places: Places<'_>) -> Result<(), Fault> {
    router(config, places)?;
    if let Some((key, message)) = config.dataplane.iter().flat_map(|dataplane| dataplane.problems()).next() {
        return Err(Fault::new(message).at(places.of(&["dataplane", key])));
    }
    if let Some((index, endpoint)) = repeated(config.neighbors.iter().map(|neighbor| &neighbor.endpoint)) {
        let key = match endpoint {
            Endpoint::Range(_) => "range",
            Endpoint::Interface(_) => "interface",
            _ => "address",
        };
        return Err(Fault::new(format!("duplicate neighbor {endpoint}"))
            .help("an earlier [[neighbor]] is the same one; one session can carry both `families`")
            .at(places.of_neighbor(index, None, key)));
    }
    for (index, each) in config.neighbors.iter().enumerate() {
        neighbor(config, each)
            .map_err(|(key, fault)| fault.at(places.of_neighbor(index, each.group.as_deref(), key)))?;
    }
    routes(config, places)?;
    services(config, places)
}

/// The first item that equals an earlier one, and its index.
fn repeated<T: Copy + Eq + Hash>(items: impl Iterator<Item = T>) -> Option<(usize, T)> {
    let mut seen = HashSet::new();
    items.enumerate().find(|&(_, item)| !seen.insert(item))
}

fn is_usable(asn: Asn) -> bool {
    asn.0 != 0 && asn != Asn::TRANS
}

const RESERVED_ASN: &str = "AS 0 and AS 23456 are reserved, and no router may have them";

pub(super) fn is_unicast(address: IpAddr) -> bool {
    !address.is_unspecified() && !address.is_multicast() && address != IpAddr::from([255; 4])
}

fn router(config: &Config, places: Places<'_>) -> Result<(), Fault> {
    let router = &config.router;
    let require = |holds, key, message: &str| places.require(holds, &["router", key], message);
    require(is_usable(router.asn), "asn", RESERVED_ASN)?;
    require(router.confederation_id.is_none_or(is_usable), "confederation-id", RESERVED_ASN)?;
    require(!router.id.is_unspecified(), "id", "the router's id cannot be 0.0.0.0")?;
    require(router.port != 0, "port", "the port cannot be 0")?;
    require(router.max_paths != 0, "max-paths", "`max-paths` must be at least 1")?;
    let multipath = (1..=MAX_GATEWAYS).contains(&router.multipath.into());
    require(multipath, "multipath", &format!("`multipath` must be from 1 to {MAX_GATEWAYS}"))?;
    let confederation = router.confederation_id.is_some() || router.confederation_members.is_empty();
    require(confederation, "confederation-members", "`confederation-members` needs a `confederation-id`")?;
    let fits = (1..=MAX_RUN_DIR_BYTES).contains(&router.run_dir.as_os_str().len());
    require(fits, "run-dir", &format!("`run-dir` must have 1 to {MAX_RUN_DIR_BYTES} bytes, as it holds sockets"))?;
    let metrics = &config.metrics;
    let distinct = config.dataplane.is_none() || metrics.controlplane != metrics.dataplane;
    places.require(distinct, &["metrics", "dataplane"], "the two processes cannot serve metrics on one address")
}

fn neighbor(config: &Config, neighbor: &Neighbor) -> Result<(), (&'static str, Fault)> {
    let require = |holds, key, message: &str| if holds { Ok(()) } else { Err((key, Fault::new(message))) };
    let internal = neighbor.kind(&config.router) == PeerKind::Internal;
    let family = match neighbor.endpoint {
        Endpoint::Address(address) | Endpoint::LinkLocal(address, _) => {
            require(is_unicast(address), "address", "a neighbor's address must be a unicast address")?;
            require(address == address.to_canonical(), "address", "write an IPv4 address without ::ffff:")?;
            Family::of(address)
        }
        Endpoint::Range(range) => range.family(),
        Endpoint::Interface(_) => Family::Ipv6,
    };
    require(neighbor.asn.is_none_or(is_usable), "asn", RESERVED_ASN)?;
    require(neighbor.local_as.is_none_or(is_usable), "local-as", RESERVED_ASN)?;
    let same_family = neighbor.local_address.is_none_or(|local| Family::of(local) == family);
    require(same_family, "local-address", "`local-address` must be of the same family as the neighbor's address")?;
    require(neighbor.interface.as_deref().is_none_or(is_interface_name), "interface", NO_INTERFACE_NAME)?;
    require(neighbor.port != 0, "port", "the port cannot be 0")?;
    // RFC 4271 section 4.2.
    require(!matches!(neighbor.hold_seconds, 1 | 2), "hold-seconds", "`hold-seconds` must be 0, or 3 or more")?;
    require(
        neighbor.connect_retry_seconds != 0,
        "connect-retry-seconds",
        "`connect-retry-seconds` must be at least 1",
    )?;
    require(neighbor.multihop != Some(0), "multihop", "`multihop` must be at least 1")?;
    // The widths of the fields in RFC 4724 and RFC 9494.
    require(neighbor.restart_seconds < 1 << 12, "restart-seconds", "`restart-seconds` must be at most 4095")?;
    let long_lived = neighbor.long_lived_stale_seconds;
    require(long_lived < 1 << 24, "long-lived-stale-seconds", "`long-lived-stale-seconds` must be at most 16777215")?;
    let restartable = long_lived == 0 || neighbor.graceful_restart;
    require(restartable, "long-lived-stale-seconds", "`long-lived-stale-seconds` needs `graceful-restart`")?;
    let interval = (1..=60_000).contains(&neighbor.bfd_interval_ms);
    require(interval, "bfd-interval-ms", "`bfd-interval-ms` must be from 1 to 60000")?;
    require(neighbor.bfd_multiplier != 0, "bfd-multiplier", "`bfd-multiplier` must be at least 1")?;
    require(neighbor.max_sessions != 0, "max-sessions", "`max-sessions` must be at least 1")?;
    let reflectable = internal || !neighbor.route_reflector_client;
    require(reflectable, "route-reflector-client", "a route reflector's client must be in the router's own AS")?;
    require(!internal || neighbor.relationship.is_none(), "relationship", "a `relationship` is with another AS")?;
    require(
        !internal || !neighbor.route_server_client,
        "route-server-client",
        "a route server's client is in another AS",
    )?;
    let has_role = neighbor.relationship.is_some() || !neighbor.require_role;
    require(has_role, "require-role", "`require-role` needs a `relationship`")?;
    if let Some(password) = &neighbor.password {
        require(neighbor.password_file.is_none(), "password-file", "give a `password` or a `password-file`, not both")?;
        password_problem(&password.0).map_or(Ok(()), |problem| require(false, "password", problem))?;
    }
    let external = neighbor.kind(&config.router) == PeerKind::External;
    require(external || !neighbor.as_override, "as-override", "`as-override` is for a neighbor in another AS")
}

pub(super) fn password_problem(password: &str) -> Option<&'static str> {
    if !(1..=MAX_PASSWORD_BYTES).contains(&password.len()) {
        return Some("a password has 1 to 80 bytes");
    }
    password.contains(['\n', char::REPLACEMENT_CHARACTER]).then_some("a password is one line of UTF-8")
}

const NO_INTERFACE_NAME: &str = "an interface's name has 1 to 15 bytes, and no space, colon or slash";

pub(super) fn is_interface_name(name: &str) -> bool {
    (1..libc::IFNAMSIZ).contains(&name.len()) && !name.contains(|c: char| c.is_whitespace() || "/:\0".contains(c))
}

fn routes(config: &Config, places: Places<'_>) -> Result<(), Fault> {
    for (index, route) in config.statics.iter().enumerate() {
        if let Err((key, message)) = static_route(route) {
            places.require(false, &["static", &index.to_string(), key], message)?;
        }
    }
    let twice = [
        ("static", repeated(config.statics.iter().map(|route| route.prefix))),
        ("aggregate", repeated(config.aggregates.iter().map(|aggregate| aggregate.prefix))),
    ];
    for (table, repeated) in twice {
        if let Some((index, prefix)) = repeated {
            places.require(
                false,
                &[table, &index.to_string(), "prefix"],
                format!("duplicate [[{table}]] for {prefix}"),
            )?;
        }
    }
    let kernel = &config.kernel;
    for (key, is_set) in [
        ("export", kernel.export.is_some()),
        ("source", !kernel.source.is_empty()),
        ("export-redundant", kernel.export_redundant),
    ] {
        places.require(
            !is_set || kernel.export_table.is_some(),
            &["kernel", key],
            format!("`{key}` needs `export-table`"),
        )?;
    }
    let one_of = |family| kernel.source.iter().filter(|&&address| Family::of(address) == family).count() <= 1;
    places.require(
        Family::ALL.into_iter().all(one_of),
        &["kernel", "source"],
        "there can be only one source for each family",
    )?;
    let is_global =
        |&it: &IpAddr| !(it.is_unspecified() || it.is_multicast() || it.is_loopback() || crate::is_link_local(it));
    places.require(
        kernel.source.iter().all(is_global),
        &["kernel", "source"],
        "a source is a unicast address that other networks can answer",
    )?;
    let writable = !matches!(config.kernel.export_table, Some(0 | 255));
    places.require(
        writable,
        &["kernel", "export-table"],
        "tables 0 and 255 are the kernel's own; the main table is 254",
    )
}

fn static_route(route: &Static) -> Result<(), (&'static str, &'static str)> {
    let require = |holds, key, message| if holds { Ok(()) } else { Err((key, message)) };
    let forwards = !route.via.is_empty() || route.interface.is_some();
    require(forwards || route.discard.is_some(), "via", "a static route needs a `via`, an `interface` or a `type`")?;
    require(!forwards || route.discard.is_none(), "type", "a route with a `type` has no `via` or `interface`")?;
    require(route.via.len() <= MAX_GATEWAYS, "via", "a route has at most 64 next hops")?;
    require(route.via.iter().copied().all(is_unicast), "via", "a next hop must be a unicast address")?;
    let link_local = route.via.iter().copied().any(crate::is_link_local);
    require(!link_local || route.interface.is_some(), "via", "a link-local `via` needs an `interface`")?;
    require(route.interface.as_deref().is_none_or(is_interface_name), "interface", NO_INTERFACE_NAME)?;
    require([0, route.via.len()].contains(&route.weights.len()), "weights", "there must be one weight for each `via`")?;
    require(!route.weights.contains(&0), "weights", "a weight must be at least 1")
}

fn services(config: &Config, places: Places<'_>) -> Result<(), Fault> {
    config.sflow.iter().try_for_each(|sflow| sflow.check(config.dataplane.is_some(), places))?;
    config.protection.check(places)?;
    if let Some(rpki) = &config.rpki {
        places.require(
            rpki.file.is_some() || !rpki.caches.is_empty(),
            &["rpki"],
            "[rpki] needs `caches` or a `file`",
        )?;
        for (key, seconds) in [("refresh-seconds", rpki.refresh_seconds), ("expire-seconds", rpki.expire_seconds)] {
            places.require(seconds != Some(0), &["rpki", key], format!("`{key}` must be at least 1"))?;
        }
        for (index, cache) in rpki.caches.iter().enumerate() {
            let valid = cache.rsplit_once(':').is_some_and(|(host, port)| {
                let plain = !host.is_empty() && !host.contains([':', '/', ' ']);
                cache.parse::<std::net::SocketAddr>().is_ok() || plain && port.parse::<u16>().is_ok()
            });
            let message = "a cache is a host and a port, such as \"rpki.example.net:323\" or \"[2001:db8::1]:323\"";
            places.require(valid, &["rpki", "caches", &index.to_string()], message)?;
        }
    }
    let damping = &config.damping;
    let half_life = damping.half_life_seconds != 0;
    places.require(half_life, &["damping", "half-life-seconds"], "`half-life-seconds` must be at least 1")?;
    let ordered = (1..damping.suppress).contains(&damping.reuse);
    places.require(ordered, &["damping", "reuse"], "`reuse` must be at least 1, and below `suppress`")?;
    // RFC 2439 section 4.5.
    let half_lives = f64::from(damping.max_suppress_seconds) / f64::from(damping.half_life_seconds);
    let ceiling = f64::from(damping.reuse) * half_lives.exp2();
    let message = format!(
        "no route would ever be damped: penalties stop at {ceiling:.0}, so lower `suppress` or raise `max-suppress-seconds`"
    );
    places.require(ceiling >= damping.suppress.into(), &["damping", "suppress"], message)?;
    let interval = config.mrt.as_ref().is_none_or(|mrt| mrt.interval_seconds != 0);
    places.require(interval, &["mrt", "interval-seconds"], "`interval-seconds` must be at least 1")
}
