//! What policies must keep to beyond their types: first each rule as written, then each list as it is expanded.

use std::collections::BTreeSet;

use super::expand::check_callers;
use super::hygiene::HYGIENE;
use super::rule::MAX_PREPENDS;
use super::variables::RuleFault;
use super::{BOGONS, Conditions, Direction, ExpandError, Expander, PolicyList, PolicyName, Rule, Scope, Step};
use crate::configuration::error::Fault;
use crate::configuration::irr::NAME_PREFIX;
use crate::configuration::validate::Places;
use crate::configuration::{Config, Endpoint, IrrList, IrrObject};
use crate::{Asn, Family};

/// A key that names policies.
pub(in crate::configuration) struct PolicyUse<'a> {
    pub list: &'a PolicyList,
    pub scope: Scope,
    pub key: &'static str,
    /// The index of the neighbour that has the key, or else the table.
    pub owner: Result<usize, &'static str>,
}

impl Config {
    /// Every key that names policies.
    pub(in crate::configuration) fn policy_uses(&self) -> impl Iterator<Item = PolicyUse<'_>> {
        let of_neighbors = self.neighbors.iter().enumerate().flat_map(move |(index, neighbor)| {
            let keys =
                [("import", &neighbor.import, Direction::Import), ("export", &neighbor.export, Direction::Export)];
            keys.into_iter().filter_map(move |(key, list, direction)| {
                let scope = Scope::of_neighbor(&self.router, neighbor, neighbor.asn, direction);
                Some(PolicyUse { list: list.as_ref()?, scope, key, owner: Ok(index) })
            })
        });
        let others = [
            ("redistribute", "connected", &self.redistribute.connected),
            ("redistribute", "static", &self.redistribute.statics),
            ("redistribute", "kernel", &self.redistribute.kernel),
            ("kernel", "export", &self.kernel.export),
        ];
        of_neighbors.chain(others.into_iter().filter_map(|(table, key, list)| {
            Some(PolicyUse { list: list.as_ref()?, scope: Scope::of_router(&self.router), key, owner: Err(table) })
        }))
    }

    pub(super) fn unknown_policy(&self, name: &str) -> Fault {
        let known = ["all", "none", HYGIENE].into_iter().chain(self.policies.keys().map(String::as_str));
        Fault::new(format!("unknown policy {name:?}")).suggest(name, known)
    }

    /// Checks that the set under a rule's `key` exists, or is built in, or names an IRR object.
    pub(in crate::configuration) fn check_set(&self, key: &str, name: &str, provisional: bool) -> Result<(), Fault> {
        let of_prefixes = key == "prefix-set";
        let defined = if of_prefixes { self.prefix_sets.contains_key(name) } else { self.as_sets.contains_key(name) };
        match name.strip_prefix(NAME_PREFIX) {
            _ if defined || name.eq_ignore_ascii_case(BOGONS) => Ok(()),
            Some(_) if provisional => Err(Fault::new("an IRR object cannot be asked for before the AS is known")
                .help("give the neighbor an `asn`")),
            Some(object) => object.parse::<IrrObject>().map(drop).map_err(Fault::new),
            None if provisional => Ok(()),
            None if of_prefixes => Err(Fault::new(format!("unknown prefix set {name:?}"))
                .suggest(name, self.prefix_sets.keys().map(String::as_str).chain([BOGONS]))),
            None => Err(Fault::new(format!("unknown AS set {name:?}"))
                .suggest(name, self.as_sets.keys().map(String::as_str).chain([BOGONS]))),
        }
    }
}

impl Rule {
    /// Checks a rule as far as its values are known. If it is `provisional`, its `$peer-as` is only a stand-in.
    pub(super) fn check(&self, config: &Config, provisional: bool) -> Result<(), RuleFault> {
        let at = |path: &[&str], fault| (path.iter().map(|&key| key.into()).collect(), fault);
        if let Some(problem) = self.problem().filter(|_| self.template.is_none()) {
            return Err(at(&[], Fault::new(problem)));
        }
        for (side, conditions) in self.nested_conditions() {
            for (key, name) in conditions.sets() {
                config.check_set(key, name, provisional).map_err(|fault| at(&[side, key], fault))?;
            }
            for name in conditions.neighbor.iter().flat_map(|it| &it.0).filter_map(|it| it.0.as_ref().err()) {
                // The link-local neighbours of a range have names that the file does not hold.
                let named = |endpoint: &Endpoint| matches!(endpoint, Endpoint::Interface(link) if link == name);
                if !name.contains('%') && !config.neighbors.iter().any(|neighbor| named(&neighbor.endpoint)) {
                    let help = "write an address, a prefix, or an unnumbered neighbor's interface";
                    return Err(at(&[side, "neighbor"], Fault::new(format!("unknown neighbor {name:?}")).help(help)));
                }
            }
        }
        Ok(())
    }

    /// Why the rule cannot be what was meant, whatever its variables are.
    fn problem(&self) -> Option<&'static str> {
        let next_hops = |family| self.set.next_hop.iter().filter(|hop| hop.serves(family)).count();
        let mut watched = self.conditions().filter_map(|(_, conditions)| conditions.route_exists.as_deref());
        let exact = |range: &super::PrefixRange| range.longest == range.prefix.length();
        let can_be_watched = |route: &Conditions| {
            route.route_exists.is_none() && route.prefix.as_ref().is_some_and(|ranges| ranges.iter().all(exact))
        };
        if self.unless == Some(Conditions::default()) {
            Some("`unless` is empty, so this rule would never apply")
        } else if Family::ALL.into_iter().any(|family| next_hops(family) > 1) {
            Some("`next-hop` takes \"self\", or one address for each family")
        } else if self.set.prepend_as.len() > MAX_PREPENDS.into() {
            Some("`prepend-as` takes at most 32 AS numbers")
        } else if self.set.prepend_as.contains(&Asn(0)) {
            Some("AS 0 may not stand in a path (RFC 7607)")
        } else if !watched.all(can_be_watched) {
            Some("`route-exists` needs a `prefix` with no `ge` or `le`, and cannot hold another `route-exists`")
        } else {
            None
        }
    }
}

/// Checks every policy and every use of one, and adds the sets that rules name as `irr:OBJECT`.
pub(in crate::configuration) fn check(config: &mut Config, places: Places<'_>) -> Result<(), Fault> {
    check_names(config, places)?;
    let mut cleared = BTreeSet::new();
    for (name, rules) in &config.policies {
        for (index, rule) in rules.iter().enumerate() {
            let at = |(path, fault): RuleFault| fault.at(rule_span(places, name, index, &path));
            if rule.action.is_none() && !rule.has_edits() && rule.call.is_empty() && rule.template.is_none() {
                return Err(at((
                    Vec::new(),
                    Fault::new("this rule does nothing: it needs an `action`, a `set` or a `call`"),
                )));
            }
            rule.check(config, false).map_err(at)?;
        }
        check_calls(config, places, &[name], &mut cleared)?;
    }

    let (mut expander, mut implied) = (Expander::default(), BTreeSet::new());
    for used in config.policy_uses() {
        let collect = |steps: Vec<Step<'_>>| {
            let conditions = steps.iter().flat_map(|step| &step.rule).flat_map(|rule| rule.nested_conditions());
            let sets = conditions.flat_map(|(_, it)| it.sets()).filter(|(_, name)| name.starts_with(NAME_PREFIX));
            let list = |key| if key == "prefix-set" { IrrList::Prefixes } else { IrrList::Asns };
            implied.extend(sets.map(|(key, name)| (list(key), name.to_owned())));
        };
        expander
            .expand(config, (used.list, &used.scope), collect)
            .map_err(|error| place(error, &used, config, places))?;
    }
    for (list, name) in implied {
        let Ok(object) = name[NAME_PREFIX.len()..].parse::<IrrObject>() else { continue };
        match list {
            IrrList::Prefixes => _ = config.prefix_sets.entry(name).or_insert_with(|| super::PrefixSet::of_irr(object)),
            IrrList::Asns => _ = config.as_sets.entry(name).or_insert_with(|| super::AsSet::of_irr(object)),
        }
    }
    Ok(())
}

fn check_names(config: &Config, places: Places<'_>) -> Result<(), Fault> {
    for name in config.policies.keys() {
        let free = matches!(PolicyName::from(name.clone()), PolicyName::Named(_));
        places.require(free, &["policy", name], format!("{name:?} is built in, so a policy cannot have that name"))?;
    }
    let prefix_sets = config.prefix_sets.iter().map(|(name, set)| ("prefix-set", name, &set.irr, &set.file));
    let as_sets = config.as_sets.iter().map(|(name, set)| ("as-set", name, &set.irr, &set.file));
    for (table, name, irr, files) in prefix_sets.chain(as_sets) {
        let message = "a set has `irr` or `file`, not both: a rule can name two sets";
        places.require(irr.is_empty() || files.is_empty(), &[table, name, "irr"], message)?;
        let free = !name.eq_ignore_ascii_case(BOGONS);
        places.require(free, &[table, name], format!("{name:?} is built in, so a set cannot have that name"))?;
    }
    config.irr.problem().map_or(Ok(()), |(key, message)| places.require(false, &["irr", key], message))
}

/// Follows the calls of `chain[0]`, so that a policy which nobody uses yet has its cycles and misspellings found too.
fn check_calls<'a>(
    config: &'a Config,
    places: Places<'_>,
    chain: &[&'a str],
    cleared: &mut BTreeSet<&'a str>,
) -> Result<(), Fault> {
    let Some(rules) = config.policies.get(chain[0]).filter(|_| !cleared.contains(chain[0])) else { return Ok(()) };
    for (index, rule) in rules.iter().enumerate() {
        for callee in rule.call.iter() {
            let PolicyName::Named(callee) = callee else { continue };
            let known = config.policies.contains_key(callee) || callee == HYGIENE;
            let outcome = if known { check_callers(callee, chain) } else { Err(config.unknown_policy(callee)) };
            outcome.map_err(|fault| fault.at(rule_span(places, chain[0], index, &["call".into()])))?;
            check_calls(config, places, &[&[callee.as_str()], chain].concat(), cleared)?;
        }
    }
    cleared.insert(chain[0]);
    Ok(())
}

fn rule_span(places: Places<'_>, policy: &str, index: usize, path: &[String]) -> std::ops::Range<usize> {
    let index = index.to_string();
    places.of(&Vec::from_iter(["policy", policy, &index].into_iter().chain(path.iter().map(String::as_str))))
}

/// Points at the rule that is at fault, and says for whom. If no rule of the file is, points at the key that uses it.
fn place(error: ExpandError, used: &PolicyUse<'_>, config: &Config, places: Places<'_>) -> Fault {
    let (user, span) = match used.owner {
        Ok(index) => {
            let neighbor = &config.neighbors[index];
            (format!("neighbor {}", neighbor.endpoint), places.of_neighbor(index, neighbor.group.as_deref(), used.key))
        }
        Err(table) => (format!("[{table}]"), places.of(&[table, used.key])),
    };
    let ExpandError { mut fault, place } = error;
    match place.filter(|(place, _)| config.policies.contains_key(&*place.policy)) {
        Some((place, path)) => {
            fault.message = format!("for the `{}` of {user}: {}", used.key, fault.message);
            fault.at(rule_span(places, &place.policy, place.rule - 1, &path))
        }
        None => fault.at(span),
    }
}
