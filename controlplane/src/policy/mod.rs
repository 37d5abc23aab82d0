//! Import and export policy.
//!
//! A neighbour's list of policies is compiled to one flat list of steps when the file loads: calls are written out,
//! prefix sets become tries that all rules share, and each run notes what it asked about the prefix, so that the RIB
//! can run it once for a whole UPDATE.

mod communities;
mod compiler;
mod condition;
mod edit;
mod prefix_set;
mod questions;
mod sets;
mod source;
#[cfg(test)]
mod tests;
mod trace;

use std::sync::Arc;

use peregrine_common::configuration::{Action, Edits, NewNextHop, RulePlace};
use peregrine_common::{Asn, Prefix};

pub use self::communities::{add_community, community_texts, has_community};
pub(crate) use self::compiler::Compiler;
pub(crate) use self::condition::WatchedRoute;
pub use self::condition::path_matches;
use self::condition::{Asked, Conditions};
use self::questions::Question;
pub(crate) use self::questions::Questions;
pub(crate) use self::source::{Context, RouteSource};
use self::trace::Trace;
pub use crate::compat::Policies;
use crate::rpki::{AspaState, Validity};
use crate::wire::attrs::{Attrs, AttrsBuf, NextHop};

/// Equal policies treat routes alike: their steps and the contents of their sets are the same, whatever the names and
/// however the steps were put together. The default accepts nothing.
#[derive(Debug, Default)]
pub struct Policy {
    steps: Vec<Step>,
    /// Where each step is written.
    places: Vec<Arc<RulePlace>>,
    watched: Vec<Arc<WatchedRoute>>,
    reads_prefix: bool,
    reads_validation: bool,
    reads_interface: bool,
    sets_blackhole: bool,
    accepts_all: bool,
    composed: bool,
}

impl PartialEq for Policy {
    fn eq(&self, other: &Policy) -> bool {
        std::ptr::eq(self, other) || self.steps == other.steps
    }
}

/// A compiled [`peregrine_common::configuration::Step`].
#[derive(Debug, PartialEq)]
struct Step {
    rule: Rule,
    action: Option<Action>,
    skip_on_miss: u32,
    skip_on_match: u32,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Rule {
    when: Conditions,
    unless: Option<Conditions>,
    set: Option<Arc<Edits>>,
}

/// A route on its way through a policy.
pub struct Route<'a> {
    pub prefix: Prefix,
    /// As they were before the policy.
    pub attrs: Attrs<'a>,
    pub next_hop: NextHop,
    pub validity: Validity,
    pub aspa: AspaState,
    /// What `prepend` repeats, and the origin of a route with an empty path.
    pub own_asn: Asn,
    /// The attributes after the policy, if `changes.attrs` is set.
    pub edited: &'a mut AttrsBuf,
    pub changes: Changes,
}

impl Route<'_> {
    /// The attributes with the edits so far.
    #[inline]
    pub fn current(&self) -> Attrs<'_> {
        if self.changes.attrs { self.edited.view() } else { self.attrs }
    }

    fn edit(&mut self) -> &mut AttrsBuf {
        if !std::mem::replace(&mut self.changes.attrs, true) {
            self.edited.reset(self.attrs);
        }
        self.edited
    }
}

/// What a policy did to a route.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub attrs: bool,
    pub next_hop: bool,
    pub next_hop_self: bool,
    pub med: bool,
    /// The route is invalid, by RPKI or ASPA or both, and for each of these a rule that matched it named that state.
    /// Only this keeps an invalid route; a plain `accept` does not.
    pub keep_invalid: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub accept: bool,
    /// The rule that decided, counted from 1 along the list with its calls written out.
    pub rule: Option<u16>,
}

impl Policy {
    fn new(steps: Vec<Step>, places: Vec<Arc<RulePlace>>) -> Policy {
        let conditions = || steps.iter().flat_map(|step| std::iter::once(&step.rule.when).chain(&step.rule.unless));
        let mut next_hops = steps.iter().flat_map(|step| &step.rule.set).flat_map(|set| set.next_hop.iter());
        let mut watched = Vec::from_iter(conditions().filter_map(Conditions::watched).cloned());
        watched.sort_by_key(Arc::as_ptr);
        watched.dedup_by_key(|route| Arc::as_ptr(route));
        Policy {
            reads_prefix: conditions().any(Conditions::reads_prefix) || next_hops.any(|&hop| hop != NewNextHop::Own),
            reads_validation: conditions().any(|it| it.reads_rpki() || it.reads_aspa()),
            reads_interface: conditions().any(Conditions::reads_interface),
            sets_blackhole: steps.iter().flat_map(|step| &step.rule.set).any(|set| set.blackhole == Some(true)),
            accepts_all: steps.first().is_some_and(|Step { rule, action, .. }| {
                *action == Some(Action::Accept) && rule.set.is_none() && rule.unless.is_none() && rule.when.is_empty()
            }),
            composed: places
                .iter()
                .zip(1..)
                .any(|(place, number)| place.caller.is_some() || place.rule.max(1) != number),
            watched,
            steps,
            places,
        }
    }

    /// Whether two routes that differ only in their prefix can be treated differently.
    #[inline]
    pub fn reads_prefix(&self) -> bool {
        self.reads_prefix
    }

    /// Whether two routes that differ only in their RPKI or ASPA state can be treated differently.
    #[inline]
    pub fn reads_validation(&self) -> bool {
        self.reads_validation
    }

    /// Whether it needs [`Context::interface`].
    #[inline]
    pub(crate) fn reads_interface(&self) -> bool {
        self.reads_interface
    }

    /// Whether some rule can have the FIB drop a route's traffic.
    pub(crate) fn sets_blackhole(&self) -> bool {
        self.sets_blackhole
    }

    /// Whether it accepts every route as it is.
    #[inline]
    pub fn accepts_all(&self) -> bool {
        self.accepts_all
    }

    /// Its `route-exists` conditions.
    pub(crate) fn watched(&self) -> &[Arc<WatchedRoute>] {
        &self.watched
    }

    /// Whether its steps come from more than one policy, so that a rule's number does not tell which rule it is.
    pub(crate) fn is_composed(&self) -> bool {
        self.composed
    }

    /// Where the rule that a [`Verdict`] names is written.
    pub(crate) fn place(&self, rule: u16) -> Option<&RulePlace> {
        Some(self.places.get(usize::from(rule).checked_sub(1)?)?)
    }

    /// Runs the rules in order until one accepts or rejects, on a route of which nothing else is known. `trace` gets a
    /// line for each rule that matched.
    pub fn evaluate(&self, route: &mut Route<'_>, trace: Option<&mut Vec<String>>) -> Verdict {
        let source = RouteSource::default();
        // `all` and `none` have no rules to name.
        let plain = matches!(&self.places[..], [only] if only.rule == 0);
        let mut trace = trace.filter(|_| !plain).map(|lines| Trace::new(lines, false));
        let mut context = Context::of_attributes(&source, route.attrs);
        let verdict = self.walk(route, &mut context, trace.as_mut(), &mut Questions::default());
        Verdict { rule: verdict.rule.filter(|_| !plain), ..verdict }
    }

    /// Like [`Policy::evaluate`], with all that the RIB knows of the route. The lines of `trace` name their policies.
    #[inline]
    pub(crate) fn run(
        &self,
        route: &mut Route<'_>,
        context: &mut Context<'_>,
        trace: Option<&mut Vec<String>>,
    ) -> Verdict {
        self.run_asking(route, context, trace, &mut Questions::default())
    }

    /// Like [`Policy::run`], and adds to `questions` what the run asked about the route.
    #[inline]
    pub(crate) fn run_asking(
        &self,
        route: &mut Route<'_>,
        context: &mut Context<'_>,
        trace: Option<&mut Vec<String>>,
        questions: &mut Questions,
    ) -> Verdict {
        match trace {
            None => self.walk(route, context, None, questions),
            Some(lines) => self.walk(route, context, Some(&mut Trace::new(lines, true)), questions),
        }
    }

    fn walk(
        &self,
        route: &mut Route<'_>,
        context: &mut Context<'_>,
        mut trace: Option<&mut Trace<'_>>,
        questions: &mut Questions,
    ) -> Verdict {
        let invalid = (route.validity == Validity::Invalid, route.aspa == AspaState::Invalid);
        let (mut named, mut next) = ((false, false), 0);
        while let Some(step @ Step { rule, .. }) = self.steps.get(next) {
            let mut hold = |conditions: &Conditions, unless| {
                conditions.hold(route, context, &mut |asked| match asked {
                    Asked::Prefix { condition, answer } => {
                        questions.prefix.push(Question { step: next as u32, unless, condition, answer });
                    }
                    Asked::WhetherValid => questions.tells_valid_apart = true,
                })
            };
            let matched = hold(&rule.when, false) && !rule.unless.as_ref().is_some_and(|unless| hold(unless, true));
            next += 1;
            if !matched {
                next += step.skip_on_miss as usize;
                continue;
            }
            named.0 |= invalid.0 && rule.when.reads_rpki();
            named.1 |= invalid.1 && rule.when.reads_aspa();
            context.named_blackhole |= rule.when.names_blackhole(route);
            if let Some(set) = &rule.set {
                if !set.next_hop.is_empty() {
                    questions.family = Some(route.prefix.family());
                }
                edit::apply(set, route, context);
            }
            if let Some(trace) = &mut trace {
                trace.matched(&self.places[next - 1], &edit::describe(rule.set.as_deref(), step.action));
            }
            if let Some(action @ (Action::Accept | Action::Reject)) = step.action {
                let accept = action == Action::Accept;
                route.changes.keep_invalid = accept && (invalid.0 || invalid.1) && named == invalid;
                return Verdict { accept, rule: u16::try_from(next).ok() };
            }
            next += step.skip_on_match as usize;
        }
        if let Some((trace, last)) = trace.zip(self.places.last()) {
            trace.fell_through(last);
        }
        Verdict { accept: false, rule: None }
    }
}
