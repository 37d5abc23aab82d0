//! Gives a stored path its verdict: import's rules, with what the tables say of the RPKI, blackholes and hijacks.

use peregrine_common::Prefix;
use peregrine_common::configuration::HijackAction;

use super::Rib;
use super::import::{Facts, Import, Reason, Rejection, Screened, Verdict};
use super::next_hop::HopKey;
use super::routes::Routes;
use super::slab::{AttrId, PeerId, PrefixId};
use super::store::{Tags, mark};
use super::table::{Notes, Path};
use crate::rpki::{AspaState, Validity};
use crate::wire::attrs::{Attrs, AttrsBuf};

/// Import's work on one received record, kept for the next prefix that has it.
pub struct Memo {
    pub received: AttrId,
    pub screened: Screened,
    aspa: AspaState,
    each_prefix: bool,
    last: Option<(Facts, Verdict)>,
}

impl Routes {
    pub fn memo(&self, import: &Import, received: AttrId, screened: Option<Screened>) -> Memo {
        let attrs = self.store[received].attrs();
        Memo {
            received,
            screened: screened.unwrap_or_else(|| import.screen(attrs)),
            aspa: self.aspa_state(import, attrs),
            each_prefix: import.policy.as_ref().is_some_and(|policy| policy.reads_prefix()),
            last: None,
        }
    }

    pub fn aspa_state(&self, import: &Import, attrs: Attrs<'_>) -> AspaState {
        let relationship = import.relationship.filter(|_| self.rpki.aspas() > 0);
        relationship.map_or(AspaState::Unknown, |relationship| self.rpki.verify_path(attrs.as_path(), relationship))
    }

    /// Runs the peer's import rules, or `other` in their place, and interns what they make.
    #[inline]
    pub fn admit(
        &mut self,
        (peer, other): (PeerId, Option<&Import>),
        prefix: &Prefix,
        memo: &mut Memo,
        facts: Facts,
        scratch: &mut AttrsBuf,
    ) -> Verdict {
        if let Some((same, verdict)) = memo.last
            && same == facts
            && !memo.each_prefix
        {
            return verdict;
        }
        let import = other.unwrap_or(&self.peers[peer].import);
        let record = &self.store[memo.received];
        let hop = &self.hops[record.next_hop];
        let verdict =
            match import.admit((*prefix, record.attrs(), hop.next_hop()), &memo.screened, facts, scratch, None) {
                Err(rejection) => rejection.into(),
                Ok(new) if !new.edited && new.next_hop.is_none() && new.tags == record.tags => {
                    Verdict::accept(memo.received)
                }
                Ok(new) => {
                    if !new.edited {
                        scratch.reset(record.attrs());
                    }
                    let next_hop = match new.next_hop.zip(hop.key) {
                        Some((next_hop, key)) => self.hops.intern(HopKey { next_hop, direct: false, ..key }),
                        None => Some(record.next_hop),
                    };
                    match next_hop {
                        Some(id) => Verdict::accept(self.store.intern(scratch.view(), id, new.tags, &mut self.hops)),
                        None => Rejection::from(Reason::NextHopLimit).into(),
                    }
                }
            };
        memo.last = Some((facts, verdict));
        verdict
    }

    /// Whether a neighbour may blackhole `prefix`: a ROA gives it the space, or it originates a covering route
    /// that we accepted. An internal neighbour passes on its customers' requests, so any origin will do.
    fn owns(&self, peer: PeerId, import: &Import, prefix: &Prefix) -> bool {
        let covering = self.table.covering(prefix).into_iter().map(|id| &self.table.entries[id]);
        let shorter = covering.filter(|entry| (1..prefix.length()).contains(&entry.prefix.length()));
        let mut theirs = shorter.flat_map(|entry| &entry.paths[entry.paths_of(peer)]).filter_map(|p| self.accepted(p));
        theirs.any(|route| {
            let fits = !import.is_external() || route.record.origin_as == import.peer_asn;
            fits && !route.record.tags.has(mark::BLACKHOLE) && !route.path.notes.hijack()
        }) || self.rpki.has_origin(prefix, import.peer_asn)
    }
}

impl Rib {
    #[inline]
    pub(super) fn facts(&self, import: &Import, prefix: &Prefix, path: &Path, memo: &Memo) -> Facts {
        let inbound = &self.routes.peers[path.peer].inbound[prefix.family()];
        Facts {
            validity: self.routes.validity(prefix, &self.routes.store[path.received]),
            aspa: memo.aspa,
            blackhole: memo.screened.wants_blackhole.then(|| self.routes.owns(path.peer, import, prefix)),
            damped: import.damping && self.damper.is_suppressed(&(path.peer, *prefix, path.path_id)),
            long_lived_stale: inbound.long_lived && path.epoch != inbound.epoch,
        }
    }

    /// Fills in a path's verdict and notes.
    #[inline]
    pub(super) fn judge(&mut self, id: PrefixId, prefix: &Prefix, path: &mut Path, memo: &mut Memo) {
        let facts = self.facts(&self.routes.peers[path.peer].import, prefix, path, memo);
        if facts.blackhole.is_some() {
            self.blackholes.insert(*prefix);
        }
        path.verdict = self.routes.admit((path.peer, None), prefix, memo, facts, &mut self.scratch);
        let Routes { table, store, peers, public_asn, .. } = &mut self.routes;
        let hijack = path.verdict.accepted().is_some() && facts.blackhole.is_none() && {
            let vouched = facts.validity == Validity::Valid;
            self.hijacks.is_suspect(
                (table, store),
                id,
                &store[path.received],
                vouched,
                (&peers[path.peer].name, *public_asn),
            )
        };
        path.notes = Notes::new(facts.validity, hijack);
        if hijack {
            path.verdict = self.punish(path.verdict, self.settings.config.hijack.action);
        }
    }

    /// What becomes of a suspected hijack.
    #[cold]
    pub(super) fn punish(&mut self, verdict: Verdict, action: HijackAction) -> Verdict {
        match (action, verdict.accepted()) {
            (HijackAction::Reject, Some(_)) => Rejection::from(Reason::Hijack).into(),
            (HijackAction::Deprefer, Some(attrs)) => {
                let Routes { store, hops, .. } = &mut self.routes;
                let record = &store[attrs];
                let (next_hop, tags) = (record.next_hop, Tags { local_pref: 0, ..record.tags });
                self.scratch.reset(record.attrs());
                Verdict::accept(store.intern(self.scratch.view(), next_hop, tags, hops))
            }
            _ => verdict,
        }
    }
}
