//! Chooses the best version of each rule that has changed, among those that import and validation let through.

use peregrine_common::flowspec::Flow;

use super::validation::Validator;
use super::{Best, Flowspec, Rule};
use crate::rib::decision::best_path;
use crate::rib::table::{Candidates, Routes};
use crate::wire::flowspec::actions;

impl Rule {
    /// The versions that take part in the decision.
    pub(super) fn candidates<'a>(&'a self, routes: &'a Routes) -> Candidates<'a> {
        self.paths
            .iter()
            .filter(|known| known.invalid.is_none())
            .filter_map(|known| routes.accepted(&known.path))
            .collect()
    }
}

impl Flowspec {
    /// Decides every touched rule, and queues the changes for the neighbours and the dataplane.
    pub fn decide(&mut self, routes: &mut Routes) {
        if self.is_decided() {
            return;
        }
        let mut touched = std::mem::take(&mut self.touched);
        touched.iter().for_each(|flow| self.revise_watches(routes, flow));
        self.validator.advance(routes, &mut touched);
        touched.iter().for_each(|flow| self.decide_rule(routes, flow));
    }

    /// Has every rule decided again, as the settings may have changed which version is best, or valid.
    pub fn settings_changed(&mut self) {
        self.touched.extend(self.rules.keys().cloned());
    }

    /// Has the rules validated again that watch a redirect's target, which the host may now have a route to.
    pub fn host_changed(&mut self) {
        self.touched.extend(self.rules.iter().filter(|(_, rule)| rule.watches_redirect).map(|(flow, _)| flow.clone()));
    }

    /// Has the validator watch just the prefixes that a rule's versions need.
    fn revise_watches(&mut self, routes: &Routes, flow: &Flow) {
        let Some(rule) = self.rules.get_mut(flow) else { return };
        let validated = rule.paths.iter().filter(|known| self.sources[&known.path.peer].validates);
        let mut accepted = validated.filter_map(|known| routes.accepted(&known.path));
        let mut needed = Vec::from_iter(accepted.clone().flat_map(|path| Validator::needs(flow, &path)));
        rule.watches_redirect = accepted.any(|path| Validator::checks_redirect(&path));
        needed.sort_unstable();
        needed.dedup();
        if needed != rule.watched {
            needed.iter().for_each(|&prefix| self.validator.watch(routes, prefix, flow));
            rule.watched
                .iter()
                .filter(|it| !needed.contains(it))
                .for_each(|&prefix| self.validator.unwatch(prefix, flow));
            rule.watched = needed;
        }
    }

    fn decide_rule(&mut self, routes: &mut Routes, flow: &Flow) {
        let Some(rule) = self.rules.get_mut(flow) else { return };
        for known in &mut rule.paths {
            let path = routes.accepted(&known.path).filter(|_| self.sources[&known.path.peer].validates);
            known.invalid = path.and_then(|path| self.validator.check(routes, flow, &path).err());
        }
        let winner = best_path::best(&mut rule.candidates(routes), &routes.settings().decision);
        let best = winner.filter(|_| flow.defect().is_none()).map(|winner| Best {
            peer: winner.path.peer,
            attrs: winner.attrs,
            obstacle: actions(winner.attr_set.attrs()).1,
        });
        let before = std::mem::replace(&mut rule.best, best);
        if rule.paths.is_empty() {
            self.rules.remove(flow);
        }
        if before == best {
            return;
        }
        // The set is held, so that its number cannot come to stand for other attributes before the next decision.
        best.iter().for_each(|best| routes.hold(best.attrs));
        before.iter().for_each(|before| routes.release(before.attrs));
        let is_unenforceable = |best: Option<Best>| usize::from(best.is_some_and(|best| best.obstacle.is_some()));
        self.unenforceable = self.unenforceable + is_unenforceable(best) - is_unenforceable(before);
        self.neighbors.iter_mut().for_each(|neighbor| neighbor.note(flow, best.is_some()));
        self.feed.iter_mut().for_each(|feed| feed.subscription.note(flow, best.is_some()));
    }
}
