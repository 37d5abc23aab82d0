//! The routes that follow from the host's addresses and from the kernel's table.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use peregrine_common::channel::{Group, MAX_GATEWAYS};
use peregrine_common::linux::{DEFAULT_TABLE, Host, Route, Target};
use peregrine_common::{Family, PerFamily, Prefix, is_link_local};

use super::adjacency::Address;
use super::definition::Definition;
use super::generation::local_filter_slot;
use super::groups::Name;
use super::kernel_filter::KernelFilter;
use super::node::Rank;
use super::trie::Change;
use super::{Changes, Fib, OutOfMemory};

/// Loopback, multicast and IPv6 link-local addresses are never routed.
fn is_routable(address: IpAddr) -> bool {
    !address.is_loopback() && !address.is_multicast() && !is_link_local(address)
}

impl Fib {
    /// Brings the local, connected and kernel routes up to date, in one generation.
    pub fn sync_host_routes(&mut self, host: &Host) -> Result<(), OutOfMemory> {
        self.note_other_links(host);
        let own = || host.main_links().flat_map(|link| link.addresses.iter().map(move |own| (link, own.address)));
        self.host_address = PerFamily::from_fn(|family| {
            let usable = own().filter(|&(_, address)| Family::of(address) == family && is_routable(address));
            usable.min_by_key(|(link, _)| !link.loopback).map(|(_, address)| address)
        });
        let wanted = self.wanted_routes(host);
        self.set_local_filter(wanted.iter().filter(|(_, (_, it))| *it == Definition::Local).map(|(prefix, _)| *prefix));

        let (mut routes, mut refused) = (HashMap::default(), 0);
        let (mut changes, mut for_kernel) = (Changes::default(), Vec::new());
        for (prefix, (rank, definition)) in wanted {
            let elsewhere = definition.sets()[0].iter().any(|gateway| !self.is_routed(gateway.interface));
            let may_pass = elsewhere || matches!(definition, Definition::Local | Definition::Kernel);
            let Some(group) = self.groups.define(Name::Host(definition.clone()), definition, &mut self.store) else {
                refused += 1;
                continue;
            };
            routes.insert(prefix, (rank, group));
            for_kernel.extend(may_pass.then_some((prefix, group)));
        }
        for (&prefix, &(rank, _)) in self.host_routes.iter().filter(|(prefix, _)| !routes.contains_key(*prefix)) {
            changes[prefix.family()].push(Change::new(prefix, rank, 0));
        }
        // After a refusal, what was asked for last time is not what the trie holds.
        let resend = self.host_refused > 0;
        for (&prefix, &(rank, group)) in
            routes.iter().filter(|&(prefix, route)| resend || self.host_routes.get(prefix) != Some(route))
        {
            changes[prefix.family()].push(Change::new(prefix, rank, group));
        }
        // The census counts the control plane's refusals, which a resync mends and these outlast.
        let (before, learned_refused) = (self.refused(), PerFamily::from_fn(|family| self.census[family].refused));
        let filter = KernelFilter::new(for_kernel.into_iter());
        self.groups.changed |= filter != self.kernel_filter;
        self.kernel_filter = filter;
        self.commit(&mut changes).inspect_err(|_| self.kernel_filter = KernelFilter::default())?;
        self.host_refused = refused + self.refused() - before;
        Family::ALL.into_iter().for_each(|family| self.census[family].refused = learned_refused[family]);
        if self.host_refused > 0 && !resend {
            tracing::error!(
                "the FIB is full: {} of the kernel's routes are left out; raise fib-memory-mib",
                self.host_refused
            );
        }
        self.host_routes = routes;
        self.groups.forget_all(|_, group| !group.learned && group.routes == 0);
        Ok(())
    }

    /// Says whether the kernel has the control plane's routes, from the next [`Fib::sync_host_routes`] on.
    pub(crate) fn set_export_table(&mut self, table: Option<u32>) {
        self.export_table = table;
    }

    /// Whether [`Fib::sync_host_routes`] left out routes that there is room for now.
    pub(crate) fn could_take_more_host_routes(&self) -> bool {
        self.host_refused > 0 && self.store.admits_more()
    }

    pub(super) fn note_other_links(&mut self, host: &Host) {
        let others = host.links.values().filter(|link| link.up && !self.is_routed(link.index));
        let others = others.map(|link| link.index).collect();
        let changed: Vec<u32> = self.other_links.symmetric_difference(&others).copied().collect();
        self.groups.links_changed(&changed);
        self.other_links = others;
    }

    fn is_routed(&self, ifindex: u32) -> bool {
        self.interfaces.find(ifindex).is_some_and(|(_, interface)| interface.routed)
    }

    /// Marks the hashes of the IPv4 addresses that are the host's own, from which no transit may come.
    fn set_local_filter(&self, local: impl Iterator<Item = Prefix>) {
        let slots = &self.memory().state().local_filter;
        let mut filter = vec![0; slots.len()];
        for prefix in local {
            match (prefix.address(), prefix.last_address()) {
                (IpAddr::V4(_), _) if prefix.length() <= 20 => filter.fill(1),
                (IpAddr::V4(first), IpAddr::V4(last)) => (first..=last)
                    .for_each(|address| filter[local_filter_slot(Address::from(IpAddr::V4(address)).words[0])] = 1),
                _ => {}
            }
        }
        slots.iter().zip(filter).for_each(|(slot, value)| slot.store(value, Relaxed));
    }

    fn wanted_routes(&self, host: &Host) -> HashMap<Prefix, (Rank, Definition)> {
        let is_routable = |prefix: &Prefix| is_routable(prefix.address());
        let ports = || host.links.keys().copied().filter(|&link| self.is_routed(link));
        let kernel_forwards = PerFamily::from_fn(|family| host.forwards_from(family, ports()));
        let definition = |prefix: Prefix, route| definition(host, route, kernel_forwards[prefix.family()]);
        // Later ones replace earlier ones.
        let mut routes = HashMap::default();
        // The kernel looks in its default table for what the main one has no route for.
        for family in host.routes.other_tables.get(&DEFAULT_TABLE).into_iter().flatten().map(Prefix::family) {
            let to_kernel = (Prefix::default_route(family), (Rank::KernelElsewhere, Definition::Kernel));
            routes.extend(kernel_forwards[family].then_some(to_kernel));
        }
        for (prefix, route) in host.main_routes().filter(|(prefix, route)| !route.is_connected() || is_routable(prefix))
        {
            let rank = match host.beats_bgp(route, |link| self.is_routed(link)) {
                true if route.is_connected() => Rank::Connected,
                true => Rank::KernelByPort,
                false => Rank::KernelElsewhere,
            };
            routes.insert(prefix, (rank, definition(prefix, route)));
        }
        // Only the kernel can tell which packets take a route for some sources or values of TOS. It needs our routes
        // for the rest.
        let can_hand_over = PerFamily::from_fn(|family| host.obstacle(self.export_table, family, ports()).is_none());
        let selective = host.routes.selective.iter().filter(|prefix| can_hand_over[prefix.family()]);
        routes.extend(selective.map(|&prefix| (prefix, (Rank::Connected, Definition::Kernel))));
        let local_networks = host.local_networks();
        routes.retain(|prefix, _| !local_networks.iter().any(|network| network.covers(prefix)));
        for (&prefix, route) in host.routes.local.iter().filter(|(prefix, _)| is_routable(prefix)) {
            let rank = if route.target == Target::Local { Rank::Local } else { Rank::Connected };
            routes.insert(prefix, (rank, definition(prefix, route)));
        }
        // The local table has these too, but only after the next listing.
        let own = host.main_links().flat_map(|link| &link.addresses).map(|own| Prefix::host(own.address));
        routes.extend(own.filter(is_routable).map(|prefix| (prefix, (Rank::Local, Definition::Local))));
        routes
    }
}

fn definition(host: &Host, route: &Route, kernel_forwards: bool) -> Definition {
    match &route.target {
        Target::Forward(gateways) => {
            let group = Group { primary: gateways.iter().take(MAX_GATEWAYS).copied().collect(), backup: Vec::new() };
            let mut links = gateways.iter().filter_map(|gateway| host.links.get(&gateway.interface));
            match route.mtu.filter(|&mtu| links.any(|link| mtu < link.mtu)) {
                Some(mtu) => Definition::Limited(group, mtu),
                None => Definition::Gateways(group),
            }
        }
        Target::Local => Definition::Local,
        Target::Blackhole => Definition::Blackhole,
        // The kernel has an ICMP code of its own for this one.
        Target::Prohibit if kernel_forwards => Definition::Kernel,
        Target::Unreachable | Target::Prohibit => Definition::Unreachable,
        // That includes a directed broadcast, which is the kernel's to receive and is not forwarded (RFC 2644).
        _ => Definition::Kernel,
    }
}
