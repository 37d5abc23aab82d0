//! The routes that we originate. Each kind is a peer of its own, so policy and the decision treat them like any.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use peregrine_common::api::controlplane::Announcement;
use peregrine_common::configuration::Community;
use peregrine_common::{Prefix, is_link_local};

use super::bitmap::Bitmap;
use super::jobs::Task;
use super::peer::Local;
use super::{Rib, Settings};
use crate::policy;
use crate::wire::attrs::{AttrsBuf, NextHop, Origin, code};

/// The most routes that may be announced at run time.
const MAX_ANNOUNCEMENTS: usize = 1_000_000;
const MAX_COMMUNITIES: usize = 256;

pub type LocalRoute = (AttrsBuf, NextHop);

fn plain(prefix: &Prefix, origin: Origin) -> LocalRoute {
    (AttrsBuf::new(origin, &[]), prefix.family().unspecified().into())
}

fn announced(announcement: &Announcement) -> Result<LocalRoute, String> {
    let (mut attrs, unspecified) = plain(&announcement.prefix, Origin::Igp);
    if announcement.communities.len() > MAX_COMMUNITIES {
        return Err(format!("a route may have {MAX_COMMUNITIES} communities at most"));
    }
    for text in &announcement.communities {
        policy::add_community(&text.parse::<Community>().map_err(|error| error.to_string())?, &mut attrs);
    }
    announcement.med.into_iter().for_each(|med| attrs.set_number(code::MED, med));
    announcement.local_pref.into_iter().for_each(|value| attrs.set_number(code::LOCAL_PREF, value));
    match announcement.next_hop {
        Some(address) if address.is_ipv4() && announcement.prefix.address().is_ipv6() => {
            Err(format!("{} needs an IPv6 next hop", announcement.prefix))
        }
        Some(address) if is_link_local(address) || address.is_unspecified() || address.is_multicast() => {
            Err(format!("{address} cannot be a next hop here: it must be a global unicast address"))
        }
        next_hop => Ok((attrs, next_hop.map_or(unspecified, NextHop::from))),
    }
}

impl Rib {
    /// The routes of one kind that `settings` would have us originate, before policy.
    pub(super) fn local_routes(&self, settings: &Settings, local: Local) -> BTreeMap<Prefix, LocalRoute> {
        let (config, host) = (&settings.config, &self.routes.host);
        let redistributed = |prefixes: &mut dyn Iterator<Item = Prefix>| {
            let routable = prefixes.filter(|p| !p.address().is_loopback() && !is_link_local(p.address()));
            routable.map(|prefix| (prefix, plain(&prefix, Origin::Incomplete))).collect()
        };
        match local {
            _ if settings.local_import(local).policy.is_none() => BTreeMap::new(),
            Local::Announced => {
                let configured = config.router.announce.iter().filter(|&p| !self.orders.withdrawn.contains(p));
                let ordered = self.orders.announced.iter().filter_map(|(p, order)| Some((*p, announced(order).ok()?)));
                configured.map(|prefix| (*prefix, plain(prefix, Origin::Igp))).chain(ordered).collect()
            }
            Local::Connected => {
                let links = host.links.values().filter(|link| link.up);
                redistributed(&mut links.flat_map(|link| &link.addresses).map(|own| own.network))
            }
            Local::Static => {
                // One that is not configured yet has not been resolved, and is taken to be usable.
                let usable = |prefix: &Prefix| {
                    self.routes.table.find(prefix).is_some_and(|id| self.recursion.statics.contains_key(&id))
                };
                let prefixes = config.statics.iter().map(|route| route.prefix);
                redistributed(
                    &mut prefixes.filter(|prefix| usable(prefix) || !self.routes.statics.contains_key(prefix)),
                )
            }
            Local::Kernel => redistributed(&mut host.routes.keys().copied()),
            Local::Aggregate => {
                let active =
                    config.aggregates.iter().map(|aggregate| aggregate.prefix).filter(|p| self.has_more_specifics(p));
                active.map(|prefix| (prefix, aggregate(settings, &prefix))).collect()
            }
        }
    }

    /// Brings the routes of one kind up to date.
    pub(super) fn originate(&mut self, local: Local) {
        let wanted = self.local_routes(&self.settings, local);
        let present = self.routes.peers[local.peer()].prefixes.iter().map(|id| self.routes.table.entries[id].prefix);
        for prefix in present.filter(|prefix| !wanted.contains_key(prefix)).collect::<Vec<_>>() {
            self.set_local(local, prefix, None);
        }
        wanted.into_iter().for_each(|(prefix, route)| self.set_local(local, prefix, Some(route)));
    }

    fn set_local(&mut self, local: Local, prefix: Prefix, route: Option<LocalRoute>) {
        match &route {
            Some((attrs, next_hop)) => self.announce(local.peer(), attrs.view(), *next_hop, &[prefix.into()]),
            None => self.withdraw(local.peer(), &[prefix.into()]),
        }
        // A route with a next hop was injected for somebody else's prefix, and claims nothing.
        let ours = route.is_some_and(|(_, next_hop)| next_hop.address.is_unspecified()) && prefix.length() > 0;
        if local == Local::Announced && self.hijacks.set_own(&prefix, ours) {
            let mut entries = Bitmap::default();
            self.routes.table.within(&prefix, &mut entries);
            self.jobs.add(Task::Reimport(None), &entries);
        }
    }

    pub fn announce_route(&mut self, announcement: Announcement) -> Result<(), String> {
        let (prefix, route) = (announcement.prefix, announced(&announcement)?);
        if self.orders.announced.len() >= MAX_ANNOUNCEMENTS && !self.orders.announced.contains_key(&prefix) {
            return Err(format!("{MAX_ANNOUNCEMENTS} routes are announced already, which is the limit"));
        }
        self.orders.withdrawn.remove(&prefix);
        self.orders.announced.insert(prefix, announcement);
        self.orders_changed();
        self.set_local(Local::Announced, prefix, Some(route));
        Ok(())
    }

    /// Withdraws a route announced at run time or in the file.
    pub fn withdraw_route(&mut self, prefix: Prefix) -> Result<(), String> {
        let ordered = self.orders.announced.remove(&prefix).is_some();
        let configured = self.settings.config.router.announce.contains(&prefix) && self.orders.withdrawn.insert(prefix);
        if !ordered && !configured {
            return Err(format!("{prefix} is not announced by this router"));
        }
        self.orders_changed();
        self.set_local(Local::Announced, prefix, None);
        Ok(())
    }

    fn has_more_specifics(&self, prefix: &Prefix) -> bool {
        let table = &self.routes.table;
        let found =
            table.index.walk_within(prefix, |inner, id| match table.entries[super::slab::PrefixId(id)].best() {
                Some((peer, _)) if inner != *prefix && peer != Local::Aggregate.peer() => ControlFlow::Break(()),
                _ => ControlFlow::Continue(()),
            });
        found.is_some()
    }

    pub(super) fn review_aggregates(&mut self) {
        while let Some(index) = self.doubtful_aggregates.pop_first() {
            let prefix = self.settings.config.aggregates[index as usize].prefix;
            let route = self.has_more_specifics(&prefix).then(|| aggregate(&self.settings, &prefix));
            self.set_local(Local::Aggregate, prefix, route);
        }
    }
}

/// RFC 4271 section 9.2.2.2, without the AS_SET that RFC 9774 has retired.
fn aggregate(settings: &Settings, prefix: &Prefix) -> LocalRoute {
    let router = &settings.config.router;
    let (mut attrs, next_hop) = plain(prefix, Origin::Igp);
    attrs.set(code::ATOMIC_AGGREGATE, &[]);
    attrs.set(code::AGGREGATOR, [router.public_asn().0.to_be_bytes(), router.id.octets()].as_flattened());
    (attrs, next_hop)
}
