//! Policies that are legal, and probably not what was meant.

use std::collections::BTreeSet;

use super::{Action, Expander, PolicyName, Step};
use crate::configuration::Config;

pub(in crate::configuration) fn warnings(config: &Config) -> Vec<String> {
    let (mut expander, mut warnings) = (Expander::default(), BTreeSet::new());
    for used in config.policy_uses() {
        let _ = expander.expand(config, (used.list, &used.scope), |steps| {
            let reached = reachable(&steps);
            let live = || steps.iter().zip(&reached).filter(|(_, reached)| **reached).map(|(step, _)| step);
            let list = used.list.to_string();
            if !live().any(|step| step.action == Some(Action::Accept)) && used.list.last() != Some(&PolicyName::None) {
                warnings.insert(format!(
                    "policy {list:?} never accepts, so as `{}` it rejects every route: add a rule with action = \"accept\"",
                    used.key
                ));
            }
            let dead = steps.iter().zip(&reached).position(|(step, reached)| !reached && step.rule.is_some());
            let of_the_file = |step: &&Step<'_>| config.policies.contains_key(&*step.place.policy);
            let dead = dead.map(|at| &steps[at]).filter(of_the_file);
            warnings.extend(dead.map(|step| never_reached(&step.place.policy, step.place.rule)));
            if steps.iter().zip(&reached).any(|(step, reached)| !reached && step.place.rule == 1 && step.place.caller.is_none()) {
                warnings.insert(format!("in the list {list:?}, a policy decides every route and the rest never run"));
            }
            for (step, rule) in live().filter_map(|step| Some((step, step.rule.as_deref()?))) {
                let place = &step.place;
                if rule.set.blackhole.is_some() && used.key != "import" {
                    warnings.insert(format!("policy {place} sets `blackhole`, which has no effect as `{}`", used.key));
                }
                let validates = rule.nested_conditions().any(|(_, it)| it.rpki.is_some() || it.aspa.is_some());
                if validates && config.rpki.is_none() {
                    warnings.insert(format!("policy {place} asks about RPKI, and the file has no [rpki]"));
                }
            }
        });
    }
    for (name, rules) in &config.policies {
        if !expander.used.contains(name.as_str()) {
            warnings.insert(format!("policy {name:?} is not used"));
        }
        let last = rules.iter().position(|rule| rule.is_unconditional() && rule.action.is_some());
        warnings.extend(last.filter(|at| at + 1 < rules.len()).map(|at| never_reached(name, at + 2)));
    }
    warnings.into_iter().collect()
}

fn never_reached(policy: &str, rule: usize) -> String {
    format!("policy {policy:?}, rule {rule} is never reached: an earlier rule has an action for every route")
}

/// For each step, whether any route can come to it.
fn reachable(steps: &[Step<'_>]) -> Vec<bool> {
    let mut reached = vec![false; steps.len() + 1];
    reached[0] = true;
    for (at, step) in steps.iter().enumerate() {
        let can_miss = step.rule.as_ref().is_some_and(|rule| !rule.is_unconditional());
        let goes_on = matches!(step.action, None | Some(Action::Next));
        reached[at + 1 + step.skip_on_miss] |= reached[at] && can_miss;
        reached[at + 1 + step.skip_on_match] |= reached[at] && goes_on;
    }
    reached
}
