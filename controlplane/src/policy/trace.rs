//! A route's way through a policy in words, for `explain`.

use std::sync::Arc;

use peregrine_common::configuration::RulePlace;

/// Collects a line for each rule that matched, and for each call that led to one.
pub(super) struct Trace<'a> {
    lines: &'a mut Vec<String>,
    /// Whether a line starts with the name of its policy.
    named: bool,
    /// A rule of each policy that the route is in, the outermost first. The calls of these have their lines already.
    calls: Vec<Arc<RulePlace>>,
}

impl<'a> Trace<'a> {
    pub fn new(lines: &'a mut Vec<String>, named: bool) -> Self {
        Trace { lines, named, calls: Vec::new() }
    }

    /// Notes that the rule at `place` matched. It has no `effect` if all that it does is call.
    pub fn matched(&mut self, place: &Arc<RulePlace>, effect: &str) {
        let mut callees = Vec::from_iter(std::iter::successors(Some(place), |place| place.caller.as_ref()));
        callees.reverse();
        let same_call = |(known, new): &(&Arc<RulePlace>, &Arc<RulePlace>)| {
            known.policy == new.policy && known.caller.as_ref().map(Arc::as_ptr) == new.caller.as_ref().map(Arc::as_ptr)
        };
        let known = self.calls.iter().zip(callees.iter().copied()).take_while(same_call).count();
        self.calls.truncate(known);
        for &callee in &callees[known..] {
            self.calls.push(callee.clone());
            if let Some(call) = &callee.caller {
                self.line(call, &format!("call {}", callee.policy));
            }
        }
        if !effect.is_empty() {
            self.line(place, effect);
        }
    }

    /// Notes that the route reached the end of the list, whose last rule is at `last`.
    pub fn fell_through(&mut self, last: &RulePlace) {
        let outermost = std::iter::successors(Some(last), |place| place.caller.as_deref()).last().unwrap_or(last);
        let name = if self.named { format!("{}, ", outermost.policy) } else { String::new() };
        self.lines.push(format!("{name}no rule with an action matched: reject"));
    }

    fn line(&mut self, place: &RulePlace, effect: &str) {
        self.lines.push(if self.named {
            format!("{place}: {effect}")
        } else {
            format!("rule {}: {effect}", place.rule)
        });
    }
}
