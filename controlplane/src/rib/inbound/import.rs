//! The rules by which a received route is let in. They read no table, so they serve `explain` and dry runs too.

use std::net::Ipv4Addr;
use std::sync::Arc;

use peregrine_common::configuration::{Direction, Neighbor, PeerKind, PolicyName, Relationship, SourceKinds};
use peregrine_common::{Asn, Prefix};

use crate::peering::Session;
use crate::policy::{self, Changes, Context, Policy, Questions, RouteSource};
use crate::rib::martians::{is_discard_only, is_martian_prefix};
use crate::rib::settings::Settings;
use crate::rib::table::{Local, Reason, Rejection, RouteOrigin, Tags, blackhole_community, customer_community, mark};
use crate::rpki::{AspaState, Validity};
use crate::wire::as_path::SegmentKind;
use crate::wire::attrs::{Attrs, AttrsBuf, NextHop, code, community};

const DEFAULT_LOCAL_PREF: u32 = 100;

/// Whether an extended community is the origin validation state of RFC 8097.
fn is_validation_state(community: &[u8; 8]) -> bool {
    community.starts_with(&[0x43, 0x00])
}

/// What the tables say about one route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Facts {
    pub validity: Validity,
    pub aspa: AspaState,
    /// If the route asks for a blackhole and the neighbour may: whether the prefix is the neighbour's own.
    pub blackhole: Option<bool>,
    /// If the route is RPKI invalid and the policy can set `blackhole`: whether only its length makes it invalid.
    pub only_too_long: Option<bool>,
    /// Why no policy may accept the prefix, if none may.
    pub unroutable: Option<Reason>,
    pub damped: bool,
    pub long_lived_stale: bool,
}

impl Facts {
    /// The facts about a route of which the tables know nothing.
    pub const USUAL: Facts = Facts {
        validity: Validity::NotFound,
        aspa: AspaState::Unknown,
        blackhole: None,
        only_too_long: None,
        unroutable: None,
        damped: false,
        long_lived_stale: false,
    };
}

/// What holds for every prefix of an attribute set.
#[derive(Clone, Copy, Debug)]
pub struct Screened {
    pub tags: Tags,
    pub refusal: Option<Reason>,
    pub wants_blackhole: bool,
    pub origin: RouteOrigin,
    /// It has a validation state community that must go.
    foreign_validation_state: bool,
}

/// What import made of a route that it accepts.
pub struct Imported {
    pub tags: Tags,
    /// The attributes are now those in the caller's buffer.
    pub edited: bool,
    /// The next hop, if policy set one.
    pub next_hop: Option<NextHop>,
}

/// One source's import rules. When they compare equal, its routes need no second look.
#[derive(Clone, Default, PartialEq)]
pub struct Import {
    /// The import policy. `None` lets nothing in.
    pub policy: Option<Arc<Policy>>,
    pub source: RouteSource,
    pub peer_asn: Asn,
    pub relationship: Option<Relationship>,
    pub blackhole: bool,
    pub damping: bool,
    /// The source's next hops must be on the link.
    pub direct: bool,
    marks: u16,
    /// The public AS, the member AS and the one in our OPEN.
    own_asns: [Asn; 3],
    allow_own_as: u8,
    first_as: bool,
    reject_as_sets: bool,
    drop_validation_state: bool,
    /// Our router id and cluster id.
    reflector: Option<(Ipv4Addr, Ipv4Addr)>,
    default_local_pref: u32,
    /// `default_local_pref` holds even for routes that bring their own.
    local_pref_configured: bool,
    preferred: Option<u32>,
    draining: bool,
}

impl Import {
    pub fn for_local(settings: &Settings, local: Local) -> Import {
        let redistribute = &settings.config.redistribute;
        let all = (&PolicyName::All).into();
        let (kind, list) = match local {
            Local::Announced => (SourceKinds::ANNOUNCED, Some(&all)),
            Local::Aggregate => (SourceKinds::AGGREGATE, Some(&all)),
            Local::Connected => (SourceKinds::CONNECTED, redistribute.connected.as_ref()),
            Local::Static => (SourceKinds::STATIC, redistribute.statics.as_ref()),
            Local::Kernel => (SourceKinds::KERNEL, redistribute.kernel.as_ref()),
        };
        Import {
            policy: list.map(|list| settings.policies.of_router(list)),
            source: RouteSource { kind, ..RouteSource::default() },
            marks: mark::LOCAL | mark::OWN_OR_CUSTOMER,
            own_asns: [settings.config.router.public_asn(); 3],
            default_local_pref: DEFAULT_LOCAL_PREF,
            ..Import::default()
        }
    }

    pub fn for_neighbor(settings: &Settings, neighbor: &Neighbor, session: &Session, preferred: Option<u32>) -> Import {
        let router = &settings.config.router;
        let external = session.kind == PeerKind::External;
        let relationship = neighbor.relationship.filter(|_| external);
        let marks = match session.kind {
            PeerKind::Internal if neighbor.route_reflector_client => mark::INTERNAL | mark::REFLECTOR_CLIENT,
            PeerKind::Internal => mark::INTERNAL,
            PeerKind::Confederation => mark::CONFEDERATION,
            PeerKind::External if relationship == Some(Relationship::Customer) => mark::OWN_OR_CUSTOMER,
            PeerKind::External => 0,
        };
        Import {
            policy: settings.policy(neighbor, session, Direction::Import),
            source: RouteSource {
                kind: session.kind.into(),
                neighbor: Some((session.address(), session.name.clone(), session.asn)),
                relationship,
            },
            peer_asn: session.asn,
            relationship,
            blackhole: neighbor.blackhole,
            // Damping an internal route could make our routers disagree, and so loop (RFC 2439 section 5).
            damping: neighbor.damping && session.kind != PeerKind::Internal,
            direct: external && neighbor.multihop.is_none_or(|hops| hops <= 1) && session.interface.is_some(),
            marks,
            own_asns: [router.public_asn(), router.asn, session.local_asn],
            allow_own_as: neighbor.allow_own_as,
            first_as: external && neighbor.enforce_first_as.unwrap_or(relationship != Some(Relationship::Rs)),
            reject_as_sets: neighbor.reject_as_sets,
            drop_validation_state: external && !neighbor.accept_validation_state,
            reflector: (!external).then_some((router.id, router.cluster_id.unwrap_or(router.id))),
            default_local_pref: neighbor.local_pref.unwrap_or(match relationship {
                None | Some(Relationship::Customer) => DEFAULT_LOCAL_PREF,
                Some(Relationship::Peer | Relationship::Rs | Relationship::RsClient) => 90,
                Some(Relationship::Provider) => 80,
            }),
            local_pref_configured: neighbor.local_pref.is_some(),
            preferred,
            draining: neighbor.graceful_shutdown,
        }
    }

    /// Whether the policy needs the name of the link that a route came by.
    #[inline]
    pub fn reads_interface(&self) -> bool {
        self.policy.as_ref().is_some_and(|policy| policy.reads_interface())
    }

    /// Why no policy may accept `prefix` from this source, if none may.
    #[inline]
    pub fn unroutable(&self, prefix: &Prefix) -> Option<Reason> {
        if is_martian_prefix(prefix) && !self.is_local() {
            Some(Reason::Martian)
        } else {
            (is_discard_only(prefix) && self.is_external()).then_some(Reason::DiscardOnly)
        }
    }

    pub fn is_local(&self) -> bool {
        self.marks & mark::LOCAL != 0
    }

    pub fn is_external(&self) -> bool {
        self.marks & (mark::LOCAL | mark::INTERNAL | mark::CONFEDERATION) == 0
    }

    /// What, other than policy, gave an accepted route its local preference.
    pub fn local_pref_reason(&self, attrs: Attrs<'_>) -> Option<&'static str> {
        if self.draining || attrs.communities().any(|c| c == community::GRACEFUL_SHUTDOWN) {
            Some("local preference 0, for graceful shutdown")
        } else if self.preferred.is_some() {
            Some("local preference from `neighbor prefer`")
        } else if attrs.get(code::LOCAL_PREF).is_some() {
            None
        } else if self.local_pref_configured {
            Some("local preference from the neighbor's `local-pref`")
        } else {
            self.relationship.map(|_| "local preference from the relationship")
        }
    }

    pub fn screen(&self, attrs: Attrs<'_>) -> Screened {
        let path = attrs.as_path();
        let mut screened = Screened {
            tags: self.tags(attrs, !self.local_pref_configured),
            refusal: None,
            wants_blackhole: self.blackhole && attrs.communities().any(|c| c == community::BLACKHOLE),
            origin: RouteOrigin {
                asn: path.origin().unwrap_or_default(),
                is_here: !self.is_external() && path.hops() == 0,
            },
            foreign_validation_state: self.drop_validation_state
                && attrs.list(code::EXTENDED_COMMUNITIES).iter().any(is_validation_state),
        };
        screened.refusal = self.check(attrs, &mut screened).err();
        screened
    }

    fn tags(&self, attrs: Attrs<'_>, own_local_pref: bool) -> Tags {
        let own = own_local_pref.then(|| attrs.number(code::LOCAL_PREF)).flatten();
        let mut tags =
            Tags { local_pref: self.preferred.or(own).unwrap_or(self.default_local_pref), marks: self.marks };
        for community in attrs.communities() {
            match community {
                community::GRACEFUL_SHUTDOWN => tags.local_pref = 0,
                community::LLGR_STALE => tags.marks |= mark::LEAST_PREFERRED,
                _ => {}
            }
        }
        if self.draining {
            tags.local_pref = 0;
        }
        tags
    }

    fn check(&self, attrs: Attrs<'_>, screened: &mut Screened) -> Result<(), Reason> {
        let path = attrs.as_path();
        let refuse_if = |wrong, reason| if wrong { Err(reason) } else { Ok(()) };
        refuse_if(self.policy.is_none(), Reason::NoPolicy)?;
        if self.is_local() {
            return Ok(());
        }

        // A member AS means us only inside the confederation (RFC 5065 section 4).
        let [public, member, shown] = self.own_asns;
        let own = path.segments().map(|segment| match segment.kind.is_confederation() {
            true => segment.asns().filter(|&asn| asn == member).count(),
            false => segment.asns().filter(|&asn| asn == public || asn == shown && shown != member).count(),
        });
        refuse_if(own.sum::<usize>() > self.allow_own_as.into(), Reason::AsLoop)?;
        refuse_if(self.first_as && path.first() != Some(self.peer_asn), Reason::FirstAs)?;
        let is_set = |kind| matches!(kind, SegmentKind::Set | SegmentKind::ConfedSet);
        refuse_if(self.reject_as_sets && path.segments().any(|segment| is_set(segment.kind)), Reason::AsSet)?;

        if let Some((router_id, cluster_id)) = self.reflector {
            // RFC 4456 section 8.
            refuse_if(attrs.number(code::ORIGINATOR_ID) == Some(router_id.to_bits()), Reason::OwnOriginator)?;
            refuse_if(attrs.list(code::CLUSTER_LIST).contains(&cluster_id.octets()), Reason::ClusterLoop)?;
            if screened.origin.is_here || attrs.list(code::LARGE_COMMUNITIES).contains(&customer_community(public)) {
                screened.tags.marks |= mark::OWN_OR_CUSTOMER;
            }
            if screened.wants_blackhole {
                // Any AS can tag a route with BLACKHOLE, so the router that let it into our AS must vouch for it.
                let obeyed = |own_no_export| {
                    attrs.list(code::LARGE_COMMUNITIES).contains(&blackhole_community(public, own_no_export))
                };
                screened.wants_blackhole = obeyed(true) || obeyed(false) || screened.tags.has(mark::OWN_OR_CUSTOMER);
                screened.tags.marks |= if obeyed(true) { mark::OWN_NO_EXPORT } else { 0 };
            }
        }

        // RFC 9234 section 5.
        let Some(relationship) = self.relationship else { return Ok(()) };
        match (relationship, attrs.number(code::ONLY_TO_CUSTOMER)) {
            (Relationship::Customer | Relationship::RsClient, otc) => refuse_if(otc.is_some(), Reason::Leak),
            (Relationship::Peer, Some(asn)) => refuse_if(asn != self.peer_asn.0, Reason::Leak),
            (_, Some(_)) => Ok(()),
            (_, None) => {
                screened.tags.marks |= mark::IMPLIED_OTC;
                Ok(())
            }
        }
    }

    /// The part of import that can differ between the prefixes of one attribute set.
    pub fn admit(
        &self,
        route: (Prefix, Attrs<'_>, NextHop, Option<&str>),
        screened: &Screened,
        facts: Facts,
        edited: &mut AttrsBuf,
        trace: Option<&mut Vec<String>>,
    ) -> Result<Imported, Rejection> {
        self.admit_asking(route, screened, facts, edited, trace, &mut Questions::default())
    }

    /// Whether the policy treats `prefix` like the prefix about which it asked `questions`.
    #[inline]
    pub fn answers_alike(&self, questions: &Questions, prefix: &Prefix) -> bool {
        self.policy.as_ref().is_none_or(|policy| policy.answers_alike(questions, prefix))
    }

    /// Like [`Import::admit`], and adds to `questions` what the policy asked about the route.
    pub fn admit_asking(
        &self,
        (prefix, attrs, next_hop, interface): (Prefix, Attrs<'_>, NextHop, Option<&str>),
        screened: &Screened,
        facts: Facts,
        edited: &mut AttrsBuf,
        trace: Option<&mut Vec<String>>,
        questions: &mut Questions,
    ) -> Result<Imported, Rejection> {
        let policy = match (screened.refusal.or(facts.unroutable), &self.policy) {
            (None, Some(policy)) => policy,
            (refusal, _) => return Err(refusal.unwrap_or(Reason::NoPolicy).into()),
        };
        // RFC 8097 section 2.
        let cleaned = screened.foreign_validation_state.then(|| {
            let mut cleaned = AttrsBuf::from(attrs);
            cleaned.retain_items(code::EXTENDED_COMMUNITIES, |community| !is_validation_state(community));
            cleaned
        });
        let attrs = cleaned.as_ref().map_or(attrs, AttrsBuf::view);
        let (mut changes, mut new_next_hop, mut discard) = (Changes::default(), None, false);
        if !policy.accepts_all() {
            let mut without_local_pref = None;
            if self.local_pref_configured && attrs.get(code::LOCAL_PREF).is_some() {
                without_local_pref.insert(AttrsBuf::from(attrs)).remove(code::LOCAL_PREF);
            }
            let attrs = without_local_pref.as_ref().map_or(attrs, AttrsBuf::view);
            let Facts { validity, aspa, .. } = facts;
            let own_asn = self.own_asns[0];
            let mut route = policy::Route { prefix, attrs, next_hop, validity, aspa, own_asn, edited, changes };
            let mut context = Context { interface, ..Context::new(&self.source, attrs, screened.tags.local_pref) };
            let verdict = policy.run_asking(&mut route, &mut context, trace, questions);
            if !verdict.accept {
                return Err(Rejection::by_policy(verdict.rule));
            }
            new_next_hop = route.changes.next_hop.then_some(route.next_hop);
            (changes, discard) = (route.changes, context.blackhole);
        }

        // Our own more specifics and a blackhole's host route are longer than any ROA allows, by design.
        let exempt = facts.blackhole.is_some() || discard && facts.only_too_long == Some(true);
        let validated = !changes.keep_invalid && !screened.origin.is_here && !exempt;
        let no_llgr = |attrs: Attrs<'_>| attrs.communities().any(|c| c == community::NO_LLGR);
        let refusal = match facts {
            Facts { blackhole: Some(false), .. } => Some(Reason::ForeignBlackhole),
            Facts { validity: Validity::Invalid, .. } if validated => Some(Reason::RpkiInvalid),
            Facts { aspa: AspaState::Invalid, .. } if !changes.keep_invalid => Some(Reason::AspaInvalid),
            Facts { damped: true, .. } => Some(Reason::Damped),
            Facts { long_lived_stale: true, .. } if no_llgr(attrs) || changes.attrs && no_llgr(edited.view()) => {
                Some(Reason::NotLongLived)
            }
            _ => None,
        };
        if let Some(reason) = refusal {
            return Err(reason.into());
        }

        let mut tags = screened.tags;
        if changes.attrs {
            let after = self.tags(edited.view(), true);
            tags = Tags { marks: tags.marks & !mark::LEAST_PREFERRED | after.marks, ..after };
        }
        let blackhole = discard || facts.blackhole.is_some();
        let imported = if changes.attrs { edited.view() } else { attrs };
        if blackhole && !imported.communities().any(|c| c == community::NO_EXPORT) {
            tags.marks |= mark::OWN_NO_EXPORT;
        }
        if cleaned.is_some() && !std::mem::replace(&mut changes.attrs, true) {
            edited.reset(attrs);
        }
        // RFC 7999 section 3.2 and RFC 9494 sections 4.2 and 4.3. Policy cannot take LLGR_STALE off a route.
        let long_lived_stale = facts.long_lived_stale || changes.attrs && screened.tags.has(mark::LEAST_PREFERRED);
        for (applies, mark, community) in [
            (discard, mark::BLACKHOLE, community::BLACKHOLE),
            (blackhole, mark::BLACKHOLE, community::NO_EXPORT),
            (long_lived_stale, mark::LEAST_PREFERRED, community::LLGR_STALE),
        ] {
            if applies {
                if !std::mem::replace(&mut changes.attrs, true) {
                    edited.reset(attrs);
                }
                edited.add_community(community);
                tags.marks |= mark;
            }
        }
        Ok(Imported { tags, edited: changes.attrs, next_hop: new_next_hop })
    }
}
