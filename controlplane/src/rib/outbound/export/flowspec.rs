//! Export for FlowSpec rules, which have no next hop, no RPKI state and no Only-To-Customer (RFC 9234 section 5).

use peregrine_common::Prefix;
use peregrine_common::configuration::PeerKind;

use super::{BY_POLICY, Export, Withheld};
use crate::policy::{self, Changes, Context, RouteSource};
use crate::rib::table::{Candidate, customer_community, mark};
use crate::rpki::{AspaState, Validity};
use crate::wire::attrs::{AttrsBuf, code, community};

impl Export {
    /// A rule's attributes for this neighbour. The policy sees it as a route to `prefix` from `source`.
    pub fn rule(&self, prefix: Prefix, source: &RouteSource, path: &Candidate<'_>) -> Result<AttrsBuf, Withheld> {
        let policy = self.policy.as_ref().ok_or("no export policy lets anything out")?;
        self.may_send(path.attr_set)?;
        let (stored, tags) = (path.attr_set.attrs(), path.attr_set.tags);
        let transparent = self.route_server_client && !tags.has(mark::LOCAL);
        let mut out = AttrsBuf::from(stored);
        match self.kind {
            PeerKind::External => self.leave_the_as(&mut out, tags.has(mark::LOCAL), transparent),
            _ => out.set_number(code::LOCAL_PREF, tags.local_pref),
        }

        let mut edited = AttrsBuf::default();
        let mut route = policy::Route {
            prefix,
            attrs: out.view(),
            next_hop: prefix.family().unspecified().into(),
            validity: Validity::NotFound,
            aspa: AspaState::Unknown,
            own_asn: self.own_path_asn(),
            edited: &mut edited,
            changes: Changes::default(),
        };
        let mut context = Context::new(source, stored, tags.local_pref);
        context.present = self.present.routes();
        if !policy.run(&mut route, &mut context, None).accept {
            return Err(BY_POLICY);
        } else if route.changes.attrs {
            out = edited;
        }

        if tags.has(mark::LEAST_PREFERRED) {
            out.add_community(community::LLGR_STALE);
        }
        if self.kind == PeerKind::Internal && tags.has(mark::INTERNAL) {
            self.reflect(&mut out, path.peer.router_id);
        }
        if self.kind != PeerKind::External && tags.is_external() {
            self.remove_internal_communities(&mut out);
            if tags.has(mark::OWN_OR_CUSTOMER) {
                out.add_item(code::LARGE_COMMUNITIES, customer_community(self.public_asn));
            }
        }
        self.finish(&mut out, transparent);
        if stored.get(code::ONLY_TO_CUSTOMER).is_none() {
            out.remove(code::ONLY_TO_CUSTOMER);
        }
        Ok(out)
    }
}
