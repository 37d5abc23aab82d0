//! Applies import to a stored path: its source's rules, with what the tables say of the RPKI, blackholes and hijacks.

use peregrine_common::Prefix;
use peregrine_common::configuration::HijackAction;
use tracing::warn;

use super::Inbound;
use super::blackhole::Request;
use super::import::{Facts, Import, Screened};
use crate::rib::table::{AttrId, HopKey, Path, PrefixId, Reason, Rejection, Routes, Tags, Verdict};
use crate::rpki::{AspaState, Validity};
use crate::wire::attrs::AttrsBuf;

/// Import's work on one received attribute set, kept for the next prefix that has it.
pub(super) struct Memo {
    pub received: AttrId,
    screened: Screened,
    aspa: AspaState,
    /// The policy reads the prefix, so no verdict holds for the next one.
    each_prefix: bool,
    last: Option<(Facts, Verdict)>,
}

impl Memo {
    /// `screened` is what [`Import::screen`] says of the set, if the caller has that already.
    pub fn new(routes: &Routes, import: &Import, received: AttrId, screened: Option<Screened>) -> Memo {
        let attrs = routes.attr_sets()[received].attrs();
        Memo {
            received,
            screened: screened.unwrap_or_else(|| import.screen(attrs)),
            aspa: routes.aspa_state(import.relationship, attrs),
            each_prefix: import.policy.as_ref().is_some_and(|policy| policy.reads_prefix()),
            last: None,
        }
    }

    /// Runs import's rules for one prefix, and interns what they make.
    #[inline]
    fn verdict(
        &mut self,
        routes: &mut Routes,
        import: &Import,
        prefix: &Prefix,
        facts: Facts,
        scratch: &mut AttrsBuf,
    ) -> Verdict {
        if let Some((same, verdict)) = self.last
            && same == facts
            && !self.each_prefix
        {
            return verdict;
        }
        let attr_set = &routes.attr_sets()[self.received];
        let hop = &routes.next_hops()[attr_set.next_hop];
        let verdict = match import.admit(
            (*prefix, attr_set.attrs(), hop.next_hop(), import.link_name(routes, attr_set)),
            &self.screened,
            facts,
            scratch,
            None,
        ) {
            Err(rejection) => rejection.into(),
            Ok(new) if !new.edited && new.next_hop.is_none() && new.tags == attr_set.tags => {
                Verdict::accept(self.received)
            }
            Ok(new) => {
                if !new.edited {
                    scratch.reset(attr_set.attrs());
                }
                let next_hop = match new.next_hop.zip(hop.key) {
                    Some((next_hop, key)) => routes.next_hops_mut().intern(HopKey { next_hop, direct: false, ..key }),
                    None => Some(attr_set.next_hop),
                };
                match next_hop {
                    Some(id) => Verdict::accept(routes.intern(scratch.view(), id, new.tags)),
                    None => Rejection::from(Reason::NextHopLimit).into(),
                }
            }
        };
        self.last = Some((facts, verdict));
        verdict
    }
}

impl Inbound {
    #[inline]
    fn facts(&self, routes: &Routes, import: &Import, prefix: &Prefix, path: &Path, memo: &Memo) -> Facts {
        let adj_rib_in = &routes.peers()[path.peer].adj_rib_in[prefix.family()];
        let received = &routes.attr_sets()[path.received];
        let validity = routes.validity(prefix, received);
        let may_discard = || import.policy.as_ref().is_some_and(|policy| policy.sets_blackhole());
        Facts {
            validity,
            only_too_long: (validity == Validity::Invalid && may_discard())
                .then(|| routes.rpki().has_origin(prefix, received.origin_as)),
            aspa: memo.aspa,
            blackhole: memo
                .screened
                .wants_blackhole
                .then(|| Request { routes, hijacks: &self.hijacks, prefix, path }.is_authorised()),
            unroutable: import.unroutable(prefix),
            damped: import.damping && self.damper.is_suppressed(&(path.peer, *prefix, path.path_id())),
            long_lived_stale: adj_rib_in.long_lived && path.epoch != adj_rib_in.epoch(),
        }
    }

    /// Fills in a path's verdict and flags.
    #[inline]
    pub(super) fn apply_import(
        &mut self,
        routes: &mut Routes,
        id: PrefixId,
        prefix: &Prefix,
        path: &mut Path,
        memo: &mut Memo,
    ) {
        let import = &self.imports[usize::from(path.peer.0)];
        let facts = self.facts(routes, import, prefix, path, memo);
        if facts.blackhole.is_some() || facts.only_too_long.is_some() {
            self.blackholes.note_request(*prefix, id);
        }
        if facts.unroutable == Some(Reason::Martian) && self.martian_log.allows(routes.now()) {
            warn!("neighbor {}: ignoring {prefix}, which cannot be routed", routes.peers()[path.peer].name);
        }
        path.verdict = memo.verdict(routes, import, prefix, facts, &mut self.scratch);
        let hijack = path.verdict.accepted().is_some()
            && facts.blackhole.is_none()
            && self.hijacks.is_suspect(routes, id, path, facts.validity == Validity::Valid);
        path.flags.set(facts.validity, hijack, facts.blackhole.is_some());
        if hijack {
            let action = routes.settings().config.hijack.action;
            path.verdict = apply_hijack_action(routes, path.verdict, action, &mut self.scratch);
        }
    }

    /// The verdict that `import` and the hijack action `action` would give a path. No path is changed.
    pub fn try_import(
        &self,
        routes: &mut Routes,
        import: &Import,
        action: HijackAction,
        prefix: &Prefix,
        path: &Path,
    ) -> Verdict {
        let (mut memo, mut scratch) = (Memo::new(routes, import, path.received, None), AttrsBuf::default());
        let facts = self.facts(routes, import, prefix, path, &memo);
        let verdict = memo.verdict(routes, import, prefix, facts, &mut scratch);
        if path.flags.hijack() { apply_hijack_action(routes, verdict, action, &mut scratch) } else { verdict }
    }

    /// What each rule of the import policy does with a path, in words.
    pub fn trace_import(&self, routes: &Routes, prefix: &Prefix, path: &Path) -> Vec<String> {
        let (import, attr_set) = (self.import(path.peer), &routes.attr_sets()[path.received]);
        let memo = Memo::new(routes, import, path.received, None);
        let route = (
            *prefix,
            attr_set.attrs(),
            routes.next_hops()[attr_set.next_hop].next_hop(),
            import.link_name(routes, attr_set),
        );
        let facts = self.facts(routes, import, prefix, path, &memo);
        let mut steps = Vec::new();
        let _ = import.admit(route, &memo.screened, facts, &mut AttrsBuf::default(), Some(&mut steps));
        steps
    }
}

/// The verdict on a suspected hijack that import's rules gave `verdict`.
#[cold]
fn apply_hijack_action(routes: &mut Routes, verdict: Verdict, action: HijackAction, scratch: &mut AttrsBuf) -> Verdict {
    match (action, verdict.accepted()) {
        (HijackAction::Reject, Some(_)) => Rejection::from(Reason::Hijack).into(),
        (HijackAction::Deprefer, Some(attrs)) => {
            let attr_set = &routes.attr_sets()[attrs];
            let (next_hop, tags) = (attr_set.next_hop, Tags { local_pref: 0, ..attr_set.tags });
            scratch.reset(attr_set.attrs());
            Verdict::accept(routes.intern(scratch.view(), next_hop, tags))
        }
        _ => verdict,
    }
}
