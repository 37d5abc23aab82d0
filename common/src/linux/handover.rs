//! Whether the kernel can forward the transit that the dataplane hands to it, or that never passes a port.

use std::collections::BTreeSet;

use super::{Host, LOCAL_TABLE, Link, MAIN_TABLE, MacvlanMode, RuleAction};
use crate::configuration::Dataplane;
use crate::{Family, Prefix};

/// Why the kernel cannot forward a packet as the FIB would have it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Obstacle {
    /// It is not given our routes.
    NoExport,
    /// Our routes are in this table, and no rule has it look there for every packet.
    TableUnused(u32, Family),
    NotForwarding(Family),
}

impl Obstacle {
    /// The obstacle in words, as a clause that can follow "because".
    pub fn cause(self) -> String {
        match self {
            Obstacle::NoExport => "the kernel lacks our routes without `export-table`".into(),
            Obstacle::TableUnused(table, family) => {
                format!("no `ip rule` has the kernel look for {} routes in `export-table` {table}", version(family))
            }
            Obstacle::NotForwarding(family) => format!("the kernel's {} forwarding is off", version(family)),
        }
    }

    /// The setting or command that removes the obstacle.
    pub fn fix(self) -> String {
        match self {
            Obstacle::NoExport => format!("set `export-table = {MAIN_TABLE}` under [kernel], and reload"),
            Obstacle::TableUnused(table, Family::Ipv4) => format!("ip rule add pref 32000 lookup {table}"),
            Obstacle::TableUnused(table, Family::Ipv6) => format!("ip -6 rule add pref 32000 lookup {table}"),
            Obstacle::NotForwarding(Family::Ipv4) => "sysctl -w net.ipv4.conf.all.forwarding=1".into(),
            Obstacle::NotForwarding(Family::Ipv6) => "sysctl -w net.ipv6.conf.all.forwarding=1".into(),
        }
    }
}

fn version(family: Family) -> &'static str {
    if family == Family::Ipv4 { "IPv4" } else { "IPv6" }
}

impl Host {
    /// Why the kernel's own packets do not follow our routes of a family, if they do not.
    pub fn lacks_our_routes(&self, export_table: Option<u32>, family: Family) -> Option<Obstacle> {
        let Some(table) = export_table else { return Some(Obstacle::NoExport) };
        (!self.consults(table, family)).then_some(Obstacle::TableUnused(table, family))
    }

    /// Whether the kernel forwards the packets of a family that arrive on each of these links.
    pub fn forwards_from(&self, family: Family, links: impl IntoIterator<Item = u32>) -> bool {
        links.into_iter().all(|link| self.settings.forwards(family, link))
    }

    /// Why the kernel cannot forward by our routes what arrives on these links, if it cannot.
    pub fn obstacle(
        &self,
        export_table: Option<u32>,
        family: Family,
        ingress: impl IntoIterator<Item = u32>,
    ) -> Option<Obstacle> {
        let not_forwarding = || (!self.forwards_from(family, ingress)).then_some(Obstacle::NotForwarding(family));
        self.lacks_our_routes(export_table, family).or_else(not_forwarding)
    }

    /// The links that the dataplane is to route: those that it names, the VLANs on them, and the macvlans on either
    /// that have no siblings.
    pub fn ports(&self, dataplane: &Dataplane) -> BTreeSet<u32> {
        let named =
            |link: &Link| dataplane.interfaces.contains(&link.name) || dataplane.interface.contains_key(&link.name);
        let below = |link: &Link, parent: Option<u32>| self.links.get(&parent.filter(|_| link.master.is_none())?);
        let is_named_or_vlan = |link: &Link| named(link) || below(link, link.vlan.map(|it| it.0)).is_some_and(named);
        let is_port = |link: &Link| {
            let parent = link.macvlan.filter(|it| it.1 == MacvlanMode::OwnMac).map(|it| it.0);
            // A macvlan of a port is left to the kernel while it has siblings, even if the file names it.
            match below(link, parent).is_some_and(is_named_or_vlan) {
                true => !self.has_macvlan_siblings(link),
                false => is_named_or_vlan(link),
            }
        };
        self.links.values().filter(|link| is_port(link)).map(|link| link.index).collect()
    }

    /// The networks in the local table that win over every longer route in the main table.
    ///
    /// The kernel looks in the local table first. But until the first IPv4 rule is added, it keeps both IPv4 tables as
    /// one, in which the longest match wins.
    pub fn local_networks(&self) -> Vec<Prefix> {
        let rules = |family| self.routes.rules.iter().filter(move |rule| rule.family == family);
        let comes_first = |family| {
            let local_first = rules(family).next().is_some_and(|rule| rule.action == RuleAction::Lookup(LOCAL_TABLE));
            local_first && (family == Family::Ipv6 || rules(family).count() != 3)
        };
        let is_network = |prefix: &Prefix| {
            let address = prefix.address();
            prefix.length() < prefix.family().bits() && !address.is_loopback() && !address.is_multicast()
        };
        self.routes.local.keys().copied().filter(|prefix| is_network(prefix) && comes_first(prefix.family())).collect()
    }
}
