//! Validation against the unicast table (RFC 8955 section 6, RFC 9117), kept up to date as that table changes.
//!
//! What the table says of a destination is worked out once, however many rules share it. A change of a best path then
//! costs two lookups among the watched destinations. Only a search for more specific routes can be long, and that is
//! done a slice at a time, and again only when the route that it found has gone.

use std::collections::VecDeque;
use std::fmt;
use std::net::IpAddr;
use std::ops::ControlFlow;

use foldhash::{HashMap, HashSet};
use peregrine_common::flowspec::Flow;
use peregrine_common::{Asn, Prefix, is_link_local};

use crate::rib::table::{Bitmap, Candidate, Entry, Peer, Received, Routes};
use crate::trie::Trie;
use crate::wire::attrs::{Attrs, code};
use crate::wire::flowspec::redirect_targets;

/// The unicast entries that all searches look at in one round, and that one search looks at before it yields.
const ROUND: usize = 16_384;
const TURN: usize = 1024;

/// Why a rule is not feasible.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Invalid {
    NoDestination,
    NoRoute,
    OtherOriginator(Prefix),
    OtherFirstAs(Prefix),
    MoreSpecific(Prefix),
    ForeignRedirect(IpAddr),
    SeveralRedirects,
    Unchecked,
}

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Invalid::NoDestination => f.write_str("it has no destination prefix"),
            Invalid::NoRoute => f.write_str("no route covers its destination"),
            Invalid::OtherOriginator(prefix) => write!(f, "the best route to {prefix} has another originator"),
            Invalid::OtherFirstAs(prefix) => write!(f, "the best route to {prefix} starts with another AS"),
            Invalid::MoreSpecific(prefix) => write!(f, "the more specific route {prefix} comes from another AS"),
            Invalid::ForeignRedirect(address) => {
                write!(f, "it redirects to {address}, which is not in its sender's AS")
            }
            Invalid::SeveralRedirects => f.write_str("it redirects to more than one address beyond its sender"),
            Invalid::Unchecked => f.write_str("the routes within its destination are still being checked"),
        }
    }
}

/// The ORIGINATOR_ID, or else the neighbour's address, with its link if that is link-local.
type Originator = (IpAddr, Option<u32>);

fn originator(peer: &Peer, received: Attrs<'_>) -> Originator {
    match received.number(code::ORIGINATOR_ID) {
        Some(id) => (id.to_be_bytes().into(), None),
        None => {
            (peer.address, peer.session.as_ref().and_then(|it| it.interface).filter(|_| is_link_local(peer.address)))
        }
    }
}

/// The source of an entry's best path, and that path as it was received.
fn best_path<'a>(routes: &'a Routes, entry: &Entry) -> Option<(&'a Peer, Received<'a>)> {
    let (peer, attrs) = routes.best(entry)?;
    Some((&routes.peers()[peer], routes.attr_sets()[attrs].received()))
}

/// The neighbouring AS, or 0 for a path that names none.
fn first_as(received: &Received<'_>) -> Asn {
    received.view().as_path().first().unwrap_or_default()
}

/// The best-match unicast route of a destination.
#[derive(Clone, Copy, PartialEq)]
struct BestMatch {
    prefix: Prefix,
    originator: Originator,
    /// 0 for a route that began in our own AS.
    neighbor_as: Asn,
}

impl BestMatch {
    fn of(routes: &Routes, destination: &Prefix) -> Option<BestMatch> {
        routes.table().covering(destination).into_iter().find_map(|id| {
            let entry = &routes.table()[id];
            let (peer, received) = best_path(routes, entry)?;
            Some(BestMatch {
                prefix: entry.prefix,
                originator: originator(peer, received.view()),
                neighbor_as: first_as(&received),
            })
        })
    }
}

/// Whether a route within a destination comes from another neighbouring AS than the best match.
#[derive(Clone, Copy, PartialEq)]
enum MoreSpecifics {
    /// None does before this prefix, where the search goes on.
    Unchecked(Prefix),
    NoneForeign,
    Foreign(Prefix),
}

/// What the unicast table says of one destination.
struct Watch {
    flows: HashSet<Flow>,
    best_match: Option<BestMatch>,
    more_specifics: MoreSpecifics,
}

impl Watch {
    fn neighbor_as(&self) -> Asn {
        self.best_match.map_or(Asn(0), |route| route.neighbor_as)
    }

    fn is_foreign(&self, routes: &Routes, entry: &Entry) -> bool {
        best_path(routes, entry).is_some_and(|(_, received)| first_as(&received) != self.neighbor_as())
    }

    fn is_unchecked(&self) -> bool {
        matches!(self.more_specifics, MoreSpecifics::Unchecked(_))
    }

    /// Goes on with the search for one turn, and returns how many entries it looked at.
    fn search(&mut self, routes: &Routes, destination: &Prefix) -> usize {
        let (MoreSpecifics::Unchecked(start), mut seen) = (self.more_specifics, 0) else { return 0 };
        let found = routes.table().walk_from(&start, |prefix, id| {
            seen += 1;
            match destination.covers(&prefix) {
                false => ControlFlow::Break(MoreSpecifics::NoneForeign),
                true if seen > TURN => ControlFlow::Break(MoreSpecifics::Unchecked(prefix)),
                true if prefix != *destination && self.is_foreign(routes, &routes.table()[id]) => {
                    ControlFlow::Break(MoreSpecifics::Foreign(prefix))
                }
                true => ControlFlow::Continue(()),
            }
        });
        self.more_specifics = found.unwrap_or(MoreSpecifics::NoneForeign);
        seen
    }
}

#[derive(Default)]
pub(super) struct Validator {
    watches: HashMap<Prefix, Watch>,
    /// The keys of `watches`.
    index: Trie,
    /// The destinations whose search is under way, in the order of their turns.
    searches: VecDeque<Prefix>,
}

/// The first two addresses that a neighbour in another AS asks us to redirect or copy to, other than its own.
fn redirects_to_check(path: &Candidate<'_>) -> [Option<IpAddr>; 2] {
    // A redirect that our own import policy added needs no check.
    let asked = path.attr_set.tags.is_external() && redirect_targets(path.attr_set.received().view()).next().is_some();
    let mut kept = redirect_targets(path.attr_set.attrs()).filter(|&target| asked && target != path.peer.address);
    let first = kept.next();
    [first, kept.find(|&target| Some(target) != first)]
}

/// Whether the FIB may send `target`'s traffic by a connected, static or kernel route in place of `route`.
fn has_own_route(routes: &Routes, target: IpAddr, route: &BestMatch) -> bool {
    let mut prefixes =
        (route.prefix.length()..=route.prefix.family().bits()).map(|it| Prefix::host(target).shortened(it));
    prefixes.any(|prefix| routes.host().route(&prefix).is_some() || routes.settings().statics.contains_key(&prefix))
}

impl Validator {
    /// The prefixes that must be watched for [`Validator::check`] to judge a version of a rule.
    pub fn needs(flow: &Flow, path: &Candidate<'_>) -> impl Iterator<Item = Prefix> + use<> {
        flow.destination().into_iter().chain(redirects_to_check(path)[0].map(Prefix::host))
    }

    pub fn checks_redirect(path: &Candidate<'_>) -> bool {
        redirects_to_check(path)[0].is_some()
    }

    pub fn watch(&mut self, routes: &Routes, prefix: Prefix, flow: &Flow) {
        let watch = self.watches.entry(prefix).or_insert_with(|| {
            self.index.insert(&prefix, 0);
            let is_address = prefix.length() == prefix.family().bits();
            self.searches.extend((!is_address).then_some(prefix));
            let more_specifics = if is_address { MoreSpecifics::NoneForeign } else { MoreSpecifics::Unchecked(prefix) };
            Watch { flows: HashSet::default(), best_match: BestMatch::of(routes, &prefix), more_specifics }
        });
        watch.flows.insert(flow.clone());
    }

    pub fn unwatch(&mut self, prefix: Prefix, flow: &Flow) {
        if self.watches.get_mut(&prefix).is_some_and(|watch| watch.flows.remove(flow) && watch.flows.is_empty()) {
            self.watches.remove(&prefix);
            self.index.remove(&prefix);
        }
    }

    pub fn is_busy(&self) -> bool {
        !self.searches.is_empty()
    }

    /// Follows the entries whose best path has `changed`, and adds the rules whose validity may differ to `touched`.
    pub fn follow(&mut self, routes: &Routes, changed: &Bitmap, touched: &mut HashSet<Flow>) {
        if self.watches.is_empty() {
            return;
        }
        let Validator { watches, index, searches } = self;
        let mut covered = HashSet::default();
        for entry in changed.iter().map(|id| &routes.table()[id]) {
            index.covering(&entry.prefix, |length, _| {
                let destination = entry.prefix.shortened(length);
                let Some(watch) = watches.get_mut(&destination).filter(|_| destination != entry.prefix) else { return };
                match (watch.is_foreign(routes, entry), watch.more_specifics) {
                    (false, MoreSpecifics::Foreign(known)) if known == entry.prefix => {
                        watch.more_specifics = MoreSpecifics::Unchecked(destination);
                        searches.push_back(destination);
                    }
                    (true, MoreSpecifics::Unchecked(_) | MoreSpecifics::NoneForeign) => {
                        watch.more_specifics = MoreSpecifics::Foreign(entry.prefix);
                        touched.extend(watch.flows.iter().cloned());
                    }
                    _ => {}
                }
            });
            index.walk_within::<()>(&entry.prefix, |destination, _| {
                covered.insert(destination);
                ControlFlow::Continue(())
            });
        }
        for destination in covered {
            let Some(watch) = watches.get_mut(&destination) else { continue };
            let (neighbor_as, best_match) = (watch.neighbor_as(), BestMatch::of(routes, &destination));
            if std::mem::replace(&mut watch.best_match, best_match) != best_match {
                touched.extend(watch.flows.iter().cloned());
            }
            if watch.neighbor_as() != neighbor_as && destination.length() < destination.family().bits() {
                searches.extend((!watch.is_unchecked()).then_some(destination));
                watch.more_specifics = MoreSpecifics::Unchecked(destination);
            }
        }
    }

    /// Does a round of the searches, and adds the rules of those that end to `touched`.
    pub fn advance(&mut self, routes: &Routes, touched: &mut HashSet<Flow>) {
        let mut seen = 0;
        while seen < ROUND
            && let Some(destination) = self.searches.pop_front()
        {
            let Some(watch) = self.watches.get_mut(&destination).filter(|watch| watch.is_unchecked()) else { continue };
            seen += watch.search(routes, &destination);
            match watch.is_unchecked() {
                true => self.searches.push_back(destination),
                false => touched.extend(watch.flows.iter().cloned()),
            }
        }
    }

    /// Whether a neighbour's version of a rule is feasible.
    pub fn check(&self, routes: &Routes, flow: &Flow, path: &Candidate<'_>) -> Result<(), Invalid> {
        let require = |holds: bool, otherwise| if holds { Ok(()) } else { Err(otherwise) };
        let received = path.attr_set.received();
        let watch = self.watches.get(&flow.destination().ok_or(Invalid::NoDestination)?).ok_or(Invalid::Unchecked)?;
        // A rule that began in our own AS or confederation needs no route (RFC 9117 section 4.1).
        if !path.attr_set.received_origin().is_here {
            let route = watch.best_match.ok_or(Invalid::NoRoute)?;
            require(
                route.originator == originator(path.peer, received.view()),
                Invalid::OtherOriginator(route.prefix),
            )?;
            // RFC 9117 section 4.2, which keeps a route server's clients from filtering each other's traffic.
            let same_as = route.neighbor_as == first_as(&received) && route.neighbor_as != Asn(0);
            require(same_as || !path.attr_set.tags.is_external(), Invalid::OtherFirstAs(route.prefix))?;
        }
        // Another AS may steer its own traffic only into itself, and not at a third party.
        if let [Some(target), second] = redirects_to_check(path) {
            require(second.is_none(), Invalid::SeveralRedirects)?;
            let route = self.watches.get(&Prefix::host(target)).and_then(|watch| watch.best_match);
            let is_its =
                |route: BestMatch| route.neighbor_as == first_as(&received) && !has_own_route(routes, target, &route);
            require(route.is_some_and(is_its), Invalid::ForeignRedirect(target))?;
        }
        match watch.more_specifics {
            MoreSpecifics::NoneForeign => Ok(()),
            MoreSpecifics::Foreign(prefix) => Err(Invalid::MoreSpecific(prefix)),
            MoreSpecifics::Unchecked(_) => Err(Invalid::Unchecked),
        }
    }
}
