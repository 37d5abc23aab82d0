//! The rules as `show flowspec`, `explain` and the metrics see them.

use std::ops::Bound;

use peregrine_common::api::flowspec as api;
use peregrine_common::flowspec::{Actions, Flow};
use peregrine_common::{AfiSafi, Prefix};

use super::{Flowspec, Rule, RulePath};
use crate::policy;
use crate::rib::decision::best_path;
use crate::rib::overrides::Overrides;
use crate::rib::table::Routes;
use crate::wire::flowspec::actions;

/// The rules that one page of a listing looks at.
const PAGE: usize = 512;

/// How many versions of rules are in each state, and how many were refused.
pub struct RuleStats {
    pub states: [(&'static str, u64); 5],
    pub refused: u64,
}

#[derive(Clone, Copy)]
enum State {
    Best,
    Unenforceable,
    NotBest,
    Invalid,
    Rejected,
}

fn state(flow: &Flow, rule: &Rule, known: &RulePath) -> State {
    match rule.best.filter(|best| best.peer == known.path.peer) {
        Some(best) if best.obstacle.is_none() => State::Best,
        Some(_) => State::Unenforceable,
        None if known.path.verdict.accepted().is_none() => State::Rejected,
        None if known.invalid.is_some() => State::Invalid,
        None if flow.defect().is_some() => State::Unenforceable,
        None => State::NotBest,
    }
}

/// Why a version of a rule is not sent to the dataplane, if it is not.
fn reason(routes: &Routes, flow: &Flow, rule: &Rule, known: &RulePath) -> Option<String> {
    let peer = known.path.peer;
    match state(flow, rule, known) {
        State::Best => None,
        State::Unenforceable => flow.defect().or(rule.best.and_then(|best| best.obstacle)).map(Into::into),
        State::Invalid => known.invalid.map(|why| format!("invalid: {why}")),
        State::Rejected => {
            let policy = routes.peers()[peer].import_policy.as_deref();
            routes.attr_set(&known.path).rejection().map(|why| format!("rejected: {}", why.describe(policy)))
        }
        State::NotBest => {
            let mut step = "";
            best_path::decide(&mut rule.candidates(routes), &routes.settings().decision, |loser, lost_at| {
                step = if loser.path.peer == peer { lost_at.name() } else { step };
            });
            Some(format!("another version of it is better, by {step}"))
        }
    }
}

impl Flowspec {
    /// A page of the rules after `cursor`, in order and with the best version of each first, and the cursor for the
    /// next page if there may be one. With `to`, only the rules that can match traffic to that prefix.
    pub fn list(
        &self,
        (routes, overrides): (&Routes, &Overrides),
        to: Option<Prefix>,
        cursor: Option<Flow>,
    ) -> (Vec<api::Path>, Option<Flow>) {
        let (mut page, mut last) = (Vec::new(), None);
        for (flow, rule) in
            self.rules.range((cursor.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded)).take(PAGE)
        {
            last = Some(flow);
            if to.is_none_or(|prefix| flow.may_match_traffic_to(&prefix)) {
                let start = page.len();
                page.extend(rule.paths.iter().map(|known| self.describe(routes, overrides, flow, rule, known)));
                page[start..].sort_by_key(|path: &api::Path| !path.origin.best);
            }
        }
        (page, last.cloned())
    }

    fn describe(
        &self,
        routes: &Routes,
        overrides: &Overrides,
        flow: &Flow,
        rule: &Rule,
        known: &RulePath,
    ) -> api::Path {
        let (path, peer) = (&known.path, &routes.peers()[known.path.peer]);
        let attrs = routes.attr_set(path).attrs();
        let (understood, obstacle) = actions(attrs);
        let mut shown = api::Rule::new(flow, &understood);
        if obstacle.is_some() && understood == Actions::default() {
            shown.actions = "unsupported".into();
        }
        shown.stale = path.epoch != peer.adj_rib_in[AfiSafi::flowspec(flow.family())].epoch();
        shown.reason = reason(routes, flow, rule, known);

        let mut origin = api::Origin::default();
        (origin.from, origin.as_path) = (peer.name.clone(), attrs.as_path().to_string());
        origin.best = rule.best.is_some_and(|best| best.peer == path.peer);
        origin.communities = policy::community_texts(attrs).concat();
        origin.age_seconds = (routes.now() - known.since).as_secs();
        let ours = overrides.flowspec.get(&shown.flow).filter(|_| routes.peers().is_local(path.peer));
        origin.expire_seconds = ours.and_then(|ours| ours.seconds_left(self.clock(routes)));
        let told = self.neighbors.iter().filter(|neighbor| origin.best && neighbor.holds(flow));
        origin.advertised_to = told.map(|neighbor| neighbor.name().into()).collect();
        origin.advertised_to.sort();
        api::Path::new(shown, origin)
    }

    pub fn stats(&self) -> RuleStats {
        let mut states = ["best", "unenforceable", "not-best", "invalid", "rejected"].map(|name| (name, 0));
        for (flow, rule) in &self.rules {
            rule.paths.iter().for_each(|known| states[state(flow, rule, known) as usize].1 += 1);
        }
        RuleStats { states, refused: self.refused }
    }
}
