//! Turns a list of policies into one flat list of steps for a neighbour: calls are written out, `next` becomes a jump,
//! and variables get their values.
//!
//! Loading does this to find errors, and the control plane to compile. Two lists that come to the same steps are the
//! same policy, however they were put together.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::sync::Arc;

use super::hygiene::{self, Exceptions, HYGIENE};
use super::variables::{self, LOCAL_AS, PEER_AS, RuleFault};
use super::{Action, AsNumbers, PolicyList, PolicyName, Rule, Variables};
use crate::Asn;
use crate::configuration::error::Fault;
use crate::configuration::syntax::spells;
use crate::configuration::{Config, Neighbor, Router};

const MAX_CALL_DEPTH: usize = 32;
/// The most rules that calls may add to one list.
const MAX_CALLED_RULES: usize = 50_000;
/// The most rules in all the different lists of a configuration, and the most text in those that have variables.
const MAX_RULES_IN_ALL: usize = 2_000_000;
const MAX_BOUND_BYTES_IN_ALL: usize = 16 << 20;

/// Which way a neighbour's policy faces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Direction {
    #[default]
    Import,
    Export,
}

/// Whom a list of policies is for: the values of the variables, and all else that its steps depend on.
#[derive(Clone, Debug, Default)]
pub struct Scope {
    kind: Kind,
    peer_as: Option<Asn>,
    local_as: Asn,
    variables: Variables,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Kind {
    direction: Direction,
    exceptions: Exceptions,
    /// The neighbour may be in any AS, and `peer_as` only stands in for it.
    provisional: bool,
}

impl Scope {
    /// For a policy that is about no neighbour.
    pub fn of_router(router: &Router) -> Scope {
        Scope { local_as: router.public_asn(), ..Scope::default() }
    }

    /// `peer_as` is `None` until a neighbour that may be in any AS has said which.
    pub fn of_neighbor(router: &Router, neighbor: &Neighbor, peer_as: Option<Asn>, direction: Direction) -> Scope {
        let import = direction == Direction::Import;
        let private_peer_as = import && peer_as.is_some_and(|asn| AsNumbers::bogons().contains(asn));
        let exceptions = Exceptions { blackholes: import && neighbor.blackhole, private_peer_as };
        Scope {
            kind: Kind { direction, exceptions, provisional: peer_as.is_none() },
            peer_as: peer_as.or(Some(Asn(1))),
            local_as: neighbor.own_asn(router),
            variables: neighbor.variables.clone(),
        }
    }

    fn built_in(&self, name: &str) -> Option<String> {
        let peer_as = self.peer_as.filter(|_| spells(name, PEER_AS));
        peer_as.or(spells(name, LOCAL_AS).then_some(self.local_as)).map(|asn| asn.to_string())
    }

    /// A neighbour's own variable may be made from the built-in ones.
    fn value(&self, name: &str) -> Option<String> {
        let Some(own) = self.variables.0.get(name) else { return self.built_in(name) };
        variables::substitute(own, &mut |name| self.built_in(name)).ok()
    }
}

/// A rule's place in the file, and the call that led to it.
#[derive(Debug)]
#[non_exhaustive]
pub struct RulePlace {
    pub policy: Arc<str>,
    /// Counted from 1, or 0 for `all` and `none`.
    pub rule: usize,
    pub caller: Option<Arc<RulePlace>>,
}

impl fmt::Display for RulePlace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.rule == 0 { f.write_str(&self.policy) } else { write!(f, "{}, rule {}", self.policy, self.rule) }
    }
}

/// One step of an expanded policy.
#[derive(Debug)]
#[non_exhaustive]
pub struct Step<'a> {
    /// Its conditions and edits, which are borrowed unless they had variables. Without any, it applies to every route.
    pub rule: Option<Cow<'a, Rule>>,
    pub place: Arc<RulePlace>,
    pub action: Option<Action>,
    /// How many of the following steps a route passes over if the rule does not apply to it: those of a call.
    pub skip_on_miss: usize,
    /// How many it passes over if the rule applies: for `next`, the rest of the policy.
    pub skip_on_match: usize,
}

/// Why a list of policies cannot be expanded.
#[derive(Debug)]
pub struct ExpandError {
    pub(in crate::configuration) fault: Fault,
    /// The rule at fault, if one is, and the keys that lead to the fault from its table.
    pub(in crate::configuration) place: Option<(Arc<RulePlace>, Vec<String>)>,
}

impl fmt::Display for ExpandError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.place.iter().try_for_each(|(place, _)| write!(f, "policy {place}: "))?;
        f.write_str(&self.fault.message)
    }
}

impl std::error::Error for ExpandError {}

/// Each name that an expansion looked up, and the value that it found.
type Lookups = BTreeMap<String, Option<String>>;

/// Expands policies, and remembers what was made from each for the neighbours that come to the same steps.
#[derive(Debug)]
pub struct Expander<T> {
    /// For each list, the sets of names that its expansions have looked up. There is seldom more than one.
    names: HashMap<(PolicyList, Kind), BTreeSet<Vec<String>>>,
    made: HashMap<(PolicyList, Kind, Lookups), T>,
    spent: Spent,
    /// The policies that some list has reached.
    pub(in crate::configuration) used: BTreeSet<Arc<str>>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Spent {
    rules: usize,
    bound_bytes: usize,
}

impl<T> Default for Expander<T> {
    fn default() -> Self {
        Expander { names: HashMap::new(), made: HashMap::new(), spent: Spent::default(), used: BTreeSet::new() }
    }
}

impl<T: Clone> Expander<T> {
    /// What `make` makes of the steps of `list`, or has made of the same steps before.
    ///
    /// # Errors
    /// A rule is wrong with these variables, calls form a cycle, or a limit is passed.
    pub fn expand<'a>(
        &mut self,
        config: &'a Config,
        (list, scope): (&PolicyList, &Scope),
        make: impl FnOnce(Vec<Step<'a>>) -> T,
    ) -> Result<T, ExpandError> {
        let lookups = |names: &Vec<String>| names.iter().map(|name| (name.clone(), scope.value(name))).collect();
        let mut names = self.names.get(&(list.clone(), scope.kind)).into_iter().flatten();
        if let Some(made) = names.find_map(|names| self.made.get(&(list.clone(), scope.kind, lookups(names)))) {
            return Ok(made.clone());
        }
        let Expansion { steps, lookups, spent, used, .. } = Expansion::run(config, list, scope, self.spent)?;
        self.spent = spent;
        self.used.extend(used);
        let made = make(steps);
        self.names.entry((list.clone(), scope.kind)).or_default().insert(lookups.keys().cloned().collect());
        self.made.insert((list.clone(), scope.kind, lookups), made.clone());
        Ok(made)
    }
}

/// The work on one list.
struct Expansion<'a, 's> {
    config: &'a Config,
    scope: &'s Scope,
    steps: Vec<Step<'a>>,
    lookups: Lookups,
    called_rules: usize,
    spent: Spent,
    used: BTreeSet<Arc<str>>,
}

impl<'a, 's> Expansion<'a, 's> {
    fn run(config: &'a Config, list: &PolicyList, scope: &'s Scope, spent: Spent) -> Result<Self, ExpandError> {
        let (steps, lookups, used) = Default::default();
        let mut expansion = Expansion { config, scope, steps, lookups, called_rules: 0, spent, used };
        list.iter().try_for_each(|name| expansion.policy(name, None))?;
        // Alone, it is a whole policy. In a list it only rejects, so that it never lets in what the others would not.
        if matches!(&list[..], [PolicyName::Named(name)] if name == HYGIENE && !config.policies.contains_key(name)) {
            expansion.policy(&PolicyName::All, None)?;
        }
        Ok(expansion)
    }

    fn push(&mut self, rule: Option<Cow<'a, Rule>>, place: &Arc<RulePlace>, action: Option<Action>) {
        self.steps.push(Step { rule, place: place.clone(), action, skip_on_miss: 0, skip_on_match: 0 });
    }

    fn policy(&mut self, name: &PolicyName, caller: Option<&Arc<RulePlace>>) -> Result<(), ExpandError> {
        let policy: Arc<str> = name.to_string().into();
        let place = |rule| Arc::new(RulePlace { policy: policy.clone(), rule, caller: caller.cloned() });
        let at_call = |fault| ExpandError { fault, place: caller.map(|call| (call.clone(), vec!["call".into()])) };
        self.count(caller.is_some()).map_err(at_call)?;
        let PolicyName::Named(name) = name else {
            self.push(None, &place(0), Some(if *name == PolicyName::All { Action::Accept } else { Action::Reject }));
            return Ok(());
        };
        let rules = self.config.policies.get(name).map(Vec::as_slice);
        let rules = rules.or_else(|| (name == HYGIENE).then(|| hygiene::rules(self.scope.kind.exceptions)));
        let rules = rules.ok_or_else(|| at_call(self.config.unknown_policy(name)))?;
        let callers = Vec::from_iter(std::iter::successors(caller, |call| call.caller.as_ref()).map(|at| &*at.policy));
        check_callers(name, &callers).map_err(at_call)?;
        self.used.insert(policy.clone());

        let mut exits = Vec::new();
        for (index, rule) in rules.iter().enumerate() {
            let place = place(index + 1);
            let at_rule = |(path, fault)| ExpandError { fault, place: Some((place.clone(), path)) };
            self.count(caller.is_some()).map_err(at_call)?;
            let rule = self.bind(rule).map_err(at_rule)?;
            let action = rule.action;
            self.rule(rule, &place)?;
            exits.extend((action == Some(Action::Next)).then(|| self.steps.len() - 1));
        }
        for exit in exits {
            self.steps[exit].skip_on_match = self.steps.len() - exit - 1;
        }
        Ok(())
    }

    /// A rule's edits come first, then its calls, and then its action if they decided nothing.
    fn rule(&mut self, rule: Cow<'a, Rule>, place: &Arc<RulePlace>) -> Result<(), ExpandError> {
        let (action, calls) = (rule.action, rule.call.clone());
        if calls.is_empty() {
            self.push(Some(rule), place, action);
            return Ok(());
        }
        let guard = (!rule.is_unconditional() || rule.has_edits()).then_some(self.steps.len());
        if guard.is_some() {
            self.push(Some(rule), place, None);
        }
        calls.iter().try_for_each(|name| self.policy(name, Some(place)))?;
        if action.is_some() {
            self.push(None, place, action);
        }
        if let Some(guard) = guard {
            self.steps[guard].skip_on_miss = self.steps.len() - guard - 1;
        }
        Ok(())
    }

    fn bind(&mut self, rule: &'a Rule) -> Result<Cow<'a, Rule>, RuleFault> {
        let mut bound = Cow::Borrowed(rule);
        if let Some(template) = &rule.template {
            let mut provisional = false;
            let (rule, bytes) = template.bind(&mut |name| {
                let own = self.scope.variables.0.get(name);
                provisional |= self.scope.kind.provisional && own.map_or(spells(name, PEER_AS), |it| it.contains('$'));
                self.lookups.entry(name.into()).or_insert_with(|| self.scope.value(name)).clone()
            })?;
            self.spent.bound_bytes += bytes + rule.pattern_weight();
            rule.check(self.config, provisional)?;
            bound = Cow::Owned(rule);
        }
        let watching = bound.conditions().find(|(_, it)| it.route_exists.is_some()).map(|(key, _)| key);
        if let Some(key) = watching.filter(|_| self.scope.kind.direction != Direction::Export) {
            let fault = Fault::new("`route-exists` is for a neighbor's export policy only");
            return Err((vec![key.into(), "route-exists".into()], fault));
        }
        Ok(bound)
    }

    fn count(&mut self, called: bool) -> Result<(), Fault> {
        self.called_rules += usize::from(called);
        self.spent.rules += 1;
        let excess = if self.called_rules > MAX_CALLED_RULES {
            format!("calls add more than {MAX_CALLED_RULES} rules to one policy")
        } else if self.spent.rules > MAX_RULES_IN_ALL {
            format!("the neighbors' policies come to more than {MAX_RULES_IN_ALL} rules in all")
        } else if self.spent.bound_bytes > MAX_BOUND_BYTES_IN_ALL {
            format!("the neighbors' rules with variables come to more than {} MiB", MAX_BOUND_BYTES_IN_ALL >> 20)
        } else {
            return Ok(());
        };
        Err(Fault::new(format!("{excess}, which is the limit")))
    }
}

/// Refuses a call of `name` that would be a cycle or too deep. `callers` has the nearest first.
pub(super) fn check_callers(name: &str, callers: &[&str]) -> Result<(), Fault> {
    if let Some(first) = callers.iter().position(|caller| *caller == name) {
        let cycle = Vec::from_iter(callers[..=first].iter().rev().copied().chain([name])).join(" calls ");
        return Err(Fault::new(format!("these policies form a cycle: {cycle}")));
    }
    if callers.len() > MAX_CALL_DEPTH {
        return Err(Fault::new(format!("calls are more than {MAX_CALL_DEPTH} deep, which is the limit")));
    }
    Ok(())
}
