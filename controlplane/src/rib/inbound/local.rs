//! The routes that we originate. Each kind is a peer of its own, so policy and the decision treat them like any.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use peregrine_common::api::controlplane::Announcement;
use peregrine_common::configuration::Community;
use peregrine_common::{Prefix, is_link_local};

use super::Inbound;
use super::import::Import;
use crate::policy;
use crate::rib::overrides::Overrides;
use crate::rib::settings::Settings;
use crate::rib::table::{Holds, Local, Routes};
use crate::wire::attrs::{AttrsBuf, NextHop, Origin, code};

/// The most communities of a route that is announced at run time.
const MAX_COMMUNITIES: usize = 256;

pub type LocalRoute = (AttrsBuf, NextHop);

/// A route with no attributes but the mandatory ones, and no next hop.
fn bare(prefix: &Prefix, origin: Origin) -> LocalRoute {
    (AttrsBuf::new(origin, &[]), prefix.family().unspecified().into())
}

/// The routes for those of `prefixes` that may be advertised at all.
pub fn redistributed(prefixes: &mut dyn Iterator<Item = Prefix>) -> BTreeMap<Prefix, LocalRoute> {
    let routable = prefixes.filter(|p| !p.address().is_loopback() && !is_link_local(p.address()));
    routable.map(|prefix| (prefix, bare(&prefix, Origin::Incomplete))).collect()
}

/// The route that an operator or a controller asks for, if it is a valid one.
pub fn announced(announcement: &Announcement) -> Result<LocalRoute, String> {
    let (mut attrs, unspecified) = bare(&announcement.prefix, Origin::Igp);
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

/// What our own routes depend on, apart from the settings and the table.
#[derive(Clone, Copy)]
pub struct Origination<'a> {
    pub overrides: &'a Overrides,
    /// The entries of the static routes that resolve.
    pub usable_statics: &'a Holds,
}

impl Origination<'_> {
    /// The routes of one kind that `settings` would have us originate, before policy.
    pub fn routes(self, routes: &Routes, settings: &Settings, local: Local) -> BTreeMap<Prefix, LocalRoute> {
        let (config, host) = (&settings.config, routes.host());
        match local {
            _ if Import::for_local(settings, local).policy.is_none() => BTreeMap::new(),
            Local::Announced => {
                let configured = config.router.announce.iter().filter(|&p| !self.overrides.withdrawn.contains(p));
                let at_run_time = self.overrides.announced.iter().filter_map(|(p, it)| Some((*p, announced(it).ok()?)));
                configured.map(|prefix| (*prefix, bare(prefix, Origin::Igp))).chain(at_run_time).collect()
            }
            Local::Connected => {
                let links = host.main_links().filter(|link| link.up);
                redistributed(&mut links.flat_map(|link| &link.addresses).map(|own| own.network))
            }
            Local::Static => {
                let usable =
                    |prefix: &Prefix| routes.table().find(prefix).is_some_and(|id| self.usable_statics.contains(id));
                redistributed(&mut config.statics.iter().map(|route| route.prefix).filter(usable))
            }
            Local::Kernel => {
                let added = host.main_routes().filter(|(_, route)| !route.is_connected());
                redistributed(&mut added.map(|(prefix, _)| prefix))
            }
            Local::Aggregate => {
                let prefixes = config.aggregates.iter().map(|aggregate| aggregate.prefix);
                let active = prefixes.filter(|prefix| has_more_specifics(routes, prefix));
                active.map(|prefix| (prefix, aggregate(settings, &prefix))).collect()
            }
        }
    }
}

impl Inbound {
    /// Brings our own routes of one kind up to date.
    pub fn originate(&mut self, routes: &mut Routes, origination: Origination<'_>, local: Local) {
        let wanted = origination.routes(routes, routes.settings(), local);
        let present = routes.peers()[local.peer()].prefixes().iter().map(|id| routes.table()[id].prefix);
        for prefix in present.filter(|prefix| !wanted.contains_key(prefix)).collect::<Vec<_>>() {
            self.set_local(routes, local, prefix, None);
        }
        wanted.into_iter().for_each(|(prefix, route)| self.set_local(routes, local, prefix, Some(route)));
    }

    /// Originates one route, or withdraws it.
    pub fn set_local(&mut self, routes: &mut Routes, local: Local, prefix: Prefix, route: Option<LocalRoute>) {
        match &route {
            // Our own sources have no prefix limit.
            Some((attrs, next_hop)) => {
                let (nlri, entries) = (&[prefix.into()], &[routes.table_mut().entry_for(&prefix)]);
                let route =
                    super::Announcement { attrs: attrs.view(), next_hop: *next_hop, nlri, entries, prepared: None };
                _ = self.announce(routes, local.peer(), route);
            }
            None => self.withdraw(routes, local.peer(), &[prefix.into()]),
        }
    }

    /// Originates an aggregate if a more specific route contributes to it, and otherwise withdraws it.
    pub fn review_aggregate(&mut self, routes: &mut Routes, prefix: Prefix) {
        let route = has_more_specifics(routes, &prefix).then(|| aggregate(routes.settings(), &prefix));
        self.set_local(routes, Local::Aggregate, prefix, route);
    }
}

fn has_more_specifics(routes: &Routes, prefix: &Prefix) -> bool {
    let table = routes.table();
    let found = table.walk_within(prefix, |inner, id| match routes.best(&table[id]) {
        Some((peer, _)) if inner != *prefix && peer != Local::Aggregate.peer() => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    });
    found.is_some()
}

/// An aggregate's route (RFC 4271 section 9.2.2.2), without the AS_SET that RFC 9774 has retired.
pub fn aggregate(settings: &Settings, prefix: &Prefix) -> LocalRoute {
    let router = &settings.config.router;
    let (mut attrs, next_hop) = bare(prefix, Origin::Igp);
    attrs.set(code::ATOMIC_AGGREGATE, &[]);
    attrs.set(code::AGGREGATOR, [router.public_asn().0.to_be_bytes(), router.id.octets()].as_flattened());
    (attrs, next_hop)
}
