//! Applies import to a route: its source's rules, with what the tables say of the RPKI, blackholes and hijacks.

use peregrine_common::Prefix;
use peregrine_common::configuration::HijackAction;
use tracing::warn;

use super::Inbound;
use super::blackhole::Request;
use super::import::{Facts, Import, Screened};
use super::prepare::Preparation;
use crate::policy::Questions;
use crate::rib::table::{HopKey, NextHopId, Outcome, Path, PeerId, PrefixId, Reason, Received, Routes, Tags, Verdict};
use crate::rpki::{AspaState, Validity};
use crate::wire::attrs::{Attrs, AttrsBuf, NextHop};

/// Which route import is about, apart from its attributes.
#[derive(Clone, Copy)]
pub(super) struct Subject<'a> {
    pub prefix: &'a Prefix,
    pub peer: PeerId,
    pub path_id: u32,
    pub epoch: u8,
}

impl<'a> Subject<'a> {
    pub fn of(prefix: &'a Prefix, path: &Path) -> Subject<'a> {
        Subject { prefix, peer: path.peer, path_id: path.path_id(), epoch: path.epoch }
    }
}

/// Import's work on one received set of attributes, kept for the next prefix that has it.
pub(super) struct Memo<'a> {
    received: Received<'a>,
    next_hop: NextHopId,
    screened: Screened,
    aspa: AspaState,
    /// What was prepared, and the verdict once its draft has been interned.
    preparation: Option<Preparation<'a>>,
    drafted: Option<Verdict>,
    /// The last verdict that was not prepared. It holds for the same facts and the same answers to the questions.
    last: Option<(Facts, Questions, Verdict)>,
}

impl<'a> Memo<'a> {
    #[inline]
    pub fn new(
        routes: &Routes,
        import: &Import,
        (received, next_hop): (Received<'a>, NextHopId),
        preparation: Option<Preparation<'a>>,
    ) -> Memo<'a> {
        let aspa = routes.aspa_state(import.relationship, received.view());
        let fits =
            |it: &Preparation<'_>| aspa == AspaState::Unknown || aspa == AspaState::Valid && !it.tells_valid_apart;
        Memo {
            screened: preparation.map_or_else(|| import.screen(received.view()), |it| it.screened),
            received,
            next_hop,
            aspa,
            preparation: preparation.filter(fits),
            drafted: None,
            last: None,
        }
    }

    /// A memo for the attributes that a stored path came with.
    pub fn of_path(routes: &Routes, import: &Import, path: &Path) -> Memo<'static> {
        let attr_set = routes.attr_set(path);
        Memo::new(routes, import, (attr_set.received().into_owned(), attr_set.received_next_hop()), None)
    }

    /// Whether the route began in our own AS or confederation.
    #[inline]
    pub fn began_here(&self) -> bool {
        self.screened.origin.is_here
    }

    /// The route as [`Import::admit`] takes it.
    fn route<'r>(
        &'r self,
        routes: &'r Routes,
        import: &Import,
        prefix: &Prefix,
    ) -> (Prefix, Attrs<'r>, NextHop, Option<&'r str>) {
        let link = import.reads_interface().then(|| routes.link_name(self.next_hop)).flatten();
        (*prefix, self.received.view(), routes.next_hops()[self.next_hop].next_hop(), link)
    }

    /// The prepared verdict on the announcement's `index`-th prefix, if there is one for its validity.
    #[inline]
    fn prepared_verdict(&mut self, routes: &mut Routes, index: usize, validity: Validity) -> Option<Verdict> {
        let Preparation { draft, fits, tells_valid_apart, .. } = self.preparation.as_ref()?;
        let holds =
            fits[index] && (validity == Validity::NotFound || validity == Validity::Valid && !tells_valid_apart);
        holds.then(|| *self.drafted.get_or_insert_with(|| routes.intern_draft(*draft, self.next_hop)))
    }

    /// Runs import's rules for one prefix, and interns what they make.
    fn verdict(
        &mut self,
        routes: &mut Routes,
        import: &Import,
        prefix: &Prefix,
        facts: Facts,
        edited: &mut AttrsBuf,
    ) -> Verdict {
        if let Some((same, questions, verdict)) = &self.last
            && *same == facts
            && import.answers_alike(questions, prefix)
        {
            return *verdict;
        }
        let (route, mut questions) = (self.route(routes, import, prefix), Questions::default());
        let verdict = match import.admit_asking(route, &self.screened, facts, edited, None, &mut questions) {
            Err(rejection) => self.intern(routes, self.screened.tags, Outcome::Rejected(rejection), self.next_hop),
            Ok(new) => {
                let next_hop = match new.next_hop.zip(routes.next_hops()[self.next_hop].key) {
                    Some((next_hop, key)) => routes.next_hops_mut().intern(HopKey { next_hop, direct: false, ..key }),
                    None => Some(self.next_hop),
                };
                let attrs = if new.edited { edited.view() } else { self.received.view() };
                match next_hop {
                    Some(next_hop) => self.accept(routes, attrs, next_hop, new.tags),
                    None => self.reject(routes, Reason::NextHopLimit),
                }
            }
        };
        self.last = Some((facts, questions, verdict));
        verdict
    }

    fn intern(&self, routes: &mut Routes, tags: Tags, outcome: Outcome<'_>, next_hop: NextHopId) -> Verdict {
        routes.intern_outcome(self.received.view(), tags, outcome, next_hop)
    }

    fn accept(&self, routes: &mut Routes, attrs: Attrs<'_>, next_hop: NextHopId, tags: Tags) -> Verdict {
        let received_next_hop = Some(self.next_hop).filter(|&received| received != next_hop);
        self.intern(routes, tags, Outcome::Accepted { attrs, received_next_hop }, next_hop)
    }

    fn reject(&self, routes: &mut Routes, reason: Reason) -> Verdict {
        self.intern(routes, self.screened.tags, Outcome::Rejected(reason.into()), self.next_hop)
    }

    /// The verdict on a suspected hijack that import's rules gave `verdict`.
    #[cold]
    fn apply_hijack_action(&self, routes: &mut Routes, verdict: Verdict, action: HijackAction) -> Verdict {
        match (action, verdict.accepted()) {
            (HijackAction::Reject, Some(_)) => self.reject(routes, Reason::Hijack),
            (HijackAction::Deprefer, Some(id)) => {
                let attr_set = &routes.attr_sets()[id];
                let (attrs, tags) = (AttrsBuf::from(attr_set.attrs()), Tags { local_pref: 0, ..attr_set.tags });
                self.accept(routes, attrs.view(), attr_set.next_hop, tags)
            }
            _ => verdict,
        }
    }
}

impl Inbound {
    #[inline]
    fn is_damped(&self, import: &Import, subject: Subject<'_>) -> bool {
        import.damping && self.damper.is_suppressed(&(subject.peer, *subject.prefix, subject.path_id))
    }

    fn facts(
        &self,
        routes: &Routes,
        import: &Import,
        subject: Subject<'_>,
        memo: &Memo<'_>,
        validity: Validity,
    ) -> Facts {
        let (prefix, screened) = (subject.prefix, &memo.screened);
        let adj_rib_in = &routes.peers()[subject.peer].adj_rib_in[prefix.family()];
        let may_discard = || import.policy.as_ref().is_some_and(|policy| policy.sets_blackhole());
        let request = Request { routes, hijacks: &self.hijacks, prefix, peer: subject.peer, path_id: subject.path_id };
        Facts {
            validity,
            only_too_long: (validity == Validity::Invalid && may_discard())
                .then(|| routes.rpki().has_origin(prefix, screened.origin.asn)),
            aspa: memo.aspa,
            blackhole: screened.wants_blackhole.then(|| request.is_authorised(memo.received.view(), screened)),
            unroutable: import.unroutable(prefix),
            damped: self.is_damped(import, subject),
            long_lived_stale: adj_rib_in.long_lived && subject.epoch != adj_rib_in.epoch(),
        }
    }

    /// The path that import makes of a route. `index` is its place in its announcement, if that was prepared.
    #[inline(always)]
    pub(super) fn apply_import(
        &mut self,
        routes: &mut Routes,
        id: PrefixId,
        subject: Subject<'_>,
        memo: &mut Memo<'_>,
        index: usize,
    ) -> Path {
        let validity = routes.validity_of(subject.prefix, memo.screened.origin);
        let prepared = match self.is_damped(self.import(subject.peer), subject) {
            false => memo.prepared_verdict(routes, index, validity),
            true => None,
        };
        let (verdict, blackhole_request) = match prepared {
            Some(verdict) => (verdict, false),
            None => self.apply_rules(routes, id, subject, memo, validity),
        };
        let mut path = Path::judged(subject.peer, subject.path_id, verdict, subject.epoch);
        let hijack = verdict.accepted().is_some()
            && !blackhole_request
            && self.hijacks.is_suspect(routes, id, &path, memo.screened.origin, validity == Validity::Valid);
        path.flags.set(validity, hijack, blackhole_request);
        if hijack {
            path.verdict = memo.apply_hijack_action(routes, verdict, routes.settings().config.hijack.action);
        }
        path
    }

    /// The verdict on a route for which none was prepared, and whether the route asks for a blackhole.
    #[inline(never)]
    fn apply_rules(
        &mut self,
        routes: &mut Routes,
        id: PrefixId,
        subject: Subject<'_>,
        memo: &mut Memo<'_>,
        validity: Validity,
    ) -> (Verdict, bool) {
        let (import, prefix) = (&self.imports[usize::from(subject.peer.0)], subject.prefix);
        let facts = self.facts(routes, import, subject, memo, validity);
        if facts.blackhole.is_some() || facts.only_too_long.is_some() {
            self.blackholes.note_request(*prefix, id);
        }
        if facts.unroutable == Some(Reason::Martian) && self.martian_log.allows(routes.now()) {
            warn!("neighbor {}: ignoring {prefix}, which cannot be routed", routes.peers()[subject.peer].name);
        }
        (memo.verdict(routes, import, prefix, facts, &mut self.scratch), facts.blackhole.is_some())
    }

    /// A stored path's memo and facts under `import`.
    fn reconsider(&self, routes: &Routes, import: &Import, prefix: &Prefix, path: &Path) -> (Memo<'static>, Facts) {
        let memo = Memo::of_path(routes, import, path);
        let validity = routes.validity_of(prefix, memo.screened.origin);
        let facts = self.facts(routes, import, Subject::of(prefix, path), &memo, validity);
        (memo, facts)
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
        let (mut memo, facts) = self.reconsider(routes, import, prefix, path);
        let verdict = memo.verdict(routes, import, prefix, facts, &mut AttrsBuf::default());
        if path.flags.hijack() { memo.apply_hijack_action(routes, verdict, action) } else { verdict }
    }

    /// What each rule of the import policy does with a path, in words.
    pub fn trace_import(&self, routes: &Routes, prefix: &Prefix, path: &Path) -> Vec<String> {
        let import = self.import(path.peer);
        let ((memo, facts), mut steps) = (self.reconsider(routes, import, prefix, path), Vec::new());
        let route = memo.route(routes, import, prefix);
        let _ = import.admit(route, &memo.screened, facts, &mut AttrsBuf::default(), Some(&mut steps));
        steps
    }
}
