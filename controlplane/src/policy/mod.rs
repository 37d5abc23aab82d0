//! Import and export policy.
//!
//! A policy is compiled once, when the file loads: prefix sets become tries that all rules share, and the policy
//! learns what it reads, so that the RIB can run it once for a whole UPDATE where the prefix does not matter.

mod communities;
mod condition;
mod edit;
mod prefix_set;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use peregrine_common::configuration::{self, Action, Config, Edits, NewNextHop, PolicyName};
use peregrine_common::{Asn, Prefix};

pub use self::communities::{add_community, community_texts, has_community};
use self::condition::Conditions;
pub use self::condition::path_matches;
use self::prefix_set::PrefixSets;
use crate::rpki::{AspaState, Validity};
use crate::wire::attrs::{Attrs, AttrsBuf, NextHop};

/// Every policy of one configuration.
#[derive(Clone, Debug)]
pub struct Policies {
    all: Arc<Policy>,
    none: Arc<Policy>,
    named: BTreeMap<String, Arc<Policy>>,
}

impl Policies {
    /// Compiles every policy of `config`.
    pub fn new(config: &Config) -> Policies {
        let mut sets = PrefixSets::new(&config.prefix_sets);
        let named = config.policies.iter().map(|(name, rules)| {
            let rules = rules.iter().map(|rule| Rule::compile(rule, &mut sets)).collect();
            (name.clone(), Arc::new(Policy { rules, otherwise_accept: false }))
        });
        let plain = |otherwise_accept| Arc::new(Policy { rules: Vec::new(), otherwise_accept });
        Policies { all: plain(true), none: plain(false), named: named.collect() }
    }

    /// An unknown name, which loading refuses, accepts nothing.
    pub fn get(&self, name: &PolicyName) -> Arc<Policy> {
        Arc::clone(match name {
            PolicyName::All => &self.all,
            PolicyName::None => &self.none,
            PolicyName::Named(name) => self.named.get(name).unwrap_or(&self.none),
        })
    }
}

/// Equal policies treat routes alike: their rules and the contents of their sets are the same, whatever the names.
#[derive(Debug, PartialEq)]
pub struct Policy {
    rules: Vec<Rule>,
    otherwise_accept: bool,
}

#[derive(Debug, PartialEq)]
struct Rule {
    when: Conditions,
    unless: Option<Conditions>,
    set: Option<Edits>,
    action: Option<Action>,
}

impl Rule {
    fn compile(rule: &configuration::Rule, sets: &mut PrefixSets<'_>) -> Rule {
        Rule {
            when: Conditions::compile(&rule.when, sets),
            unless: rule.unless.as_ref().map(|unless| Conditions::compile(unless, sets)),
            set: Some(rule.set.clone()).filter(|set| *set != Edits::default()),
            action: rule.action,
        }
    }

    fn conditions(&self) -> impl Iterator<Item = &Conditions> {
        std::iter::once(&self.when).chain(&self.unless)
    }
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
    /// The rule that decided, counted from 1.
    pub rule: Option<u16>,
}

impl Policy {
    /// Whether two routes that differ only in their prefix can be treated differently.
    pub fn reads_prefix(&self) -> bool {
        let by_family = |set: &Edits| set.next_hop.iter().any(|&hop| hop != NewNextHop::Own);
        self.rules.iter().any(|rule| rule.conditions().any(Conditions::reads_prefix) || rule.set.iter().any(by_family))
    }

    /// The same for their RPKI and ASPA states.
    pub fn reads_validation(&self) -> bool {
        self.rules.iter().flat_map(Rule::conditions).any(Conditions::reads_validation)
    }

    /// Whether it accepts every route as it is.
    pub fn accepts_all(&self) -> bool {
        self.rules.first().map_or(self.otherwise_accept, |rule| {
            rule.action == Some(Action::Accept) && rule.set.is_none() && rule.unless.is_none() && rule.when.is_empty()
        })
    }

    /// Runs the rules in order until one has an action. `trace` gets a line for each rule that matched.
    pub fn evaluate(&self, route: &mut Route<'_>, mut trace: Option<&mut Vec<String>>) -> Verdict {
        let invalid = (route.validity == Validity::Invalid, route.aspa == AspaState::Invalid);
        let mut named = (false, false);
        for (index, rule) in self.rules.iter().enumerate() {
            if !rule.when.hold(route) || rule.unless.as_ref().is_some_and(|unless| unless.hold(route)) {
                continue;
            }
            named.0 |= invalid.0 && rule.when.reads_rpki();
            named.1 |= invalid.1 && rule.when.reads_aspa();
            if let Some(set) = &rule.set {
                edit::apply(set, route);
            }
            if let Some(trace) = &mut trace {
                trace.push(format!("rule {}: {}", index + 1, edit::describe(rule.set.as_ref(), rule.action)));
            }
            if let Some(action) = rule.action {
                let accept = action == Action::Accept;
                route.changes.keep_invalid = accept && (invalid.0 || invalid.1) && named == invalid;
                return Verdict { accept, rule: u16::try_from(index + 1).ok() };
            }
        }
        if let Some(trace) = trace.filter(|_| !self.rules.is_empty()) {
            trace.push("no rule with an action matched: reject".into());
        }
        Verdict { accept: self.otherwise_accept, rule: None }
    }
}
