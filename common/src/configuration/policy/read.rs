//! Reads rules from the TOML tree. Those with variables are set aside first, as the schema cannot read them yet.

use std::collections::BTreeSet;

use toml::de::DeValue;

use super::path_pattern::MAX_WEIGHT;
use super::variables::Template;
use super::{AsPathPattern, Rule};
use crate::configuration::error::Fault;
use crate::configuration::syntax::{self, Node, child, spells};
use crate::configuration::{Config, decode};

/// Fits the tree to the schema.
pub(in crate::configuration) fn config(root: &Node<'_>) -> Result<Config, Fault> {
    let sets = child(root, "prefix-set").and_then(|sets| sets.get_ref().as_table());
    let sets: BTreeSet<&str> = sets.iter().flat_map(|sets| sets.keys()).map(|name| &**name.get_ref()).collect();
    let policies = child(root, "policy").and_then(|policies| policies.get_ref().as_table());
    let (mut templates, mut omitted, mut weight) = (Vec::new(), BTreeSet::new(), 0);
    for (name, rules) in policies.into_iter().flatten() {
        for (index, rule) in rules.get_ref().as_array().into_iter().flatten().enumerate() {
            weigh_patterns(rule, false, &mut weight)?;
            let template = Template::of(rule, &|text| sets.contains(text), &mut omitted)?;
            templates.extend(template.map(|template| (name.get_ref().to_string(), index, template)));
        }
    }
    let mut config: Config = decode::decode_omitting(root, &omitted)?;
    for (name, index, template) in templates {
        if let Some(rule) = config.policies.get_mut(&name).and_then(|rules| rules.get_mut(index)) {
            rule.template = Some(template);
        }
    }
    Ok(config)
}

/// Adds the AS-path patterns under `node` to `weight`. A few bytes of pattern can take ten kilobytes, so this must
/// be known before they are all kept.
fn weigh_patterns(node: &Node<'_>, is_pattern: bool, weight: &mut usize) -> Result<(), Fault> {
    match node.get_ref() {
        DeValue::Table(table) => {
            table.iter().try_for_each(|(key, value)| weigh_patterns(value, spells(key.get_ref(), "as-path"), weight))?
        }
        DeValue::Array(items) if is_pattern => items.iter().try_for_each(|item| weigh_patterns(item, true, weight))?,
        DeValue::String(text) if is_pattern => *weight += text.parse().map_or(0, |it: AsPathPattern| it.weight()),
        _ => *weight += usize::from(is_pattern),
    }
    if *weight > MAX_WEIGHT {
        let message = format!("the AS-path patterns have more than {MAX_WEIGHT} terms in all, which is the limit");
        return Err(Fault::new(message).help("long lists of AS numbers belong in an AS set").at(node.span()));
    }
    Ok(())
}

/// The list `rules` of a text that is part of the program.
pub(super) fn built_in(text: &str) -> Vec<Rule> {
    let read = |rule: &Node<'_>| {
        let mut omitted = BTreeSet::new();
        let template = Template::of(rule, &|_| false, &mut omitted)?;
        Ok::<_, Fault>(Rule { template, ..decode::decode_omitting(rule, &omitted)? })
    };
    let root = syntax::parse(text).expect("built-in rules are TOML");
    let rules = child(&root, "rules").and_then(|rules| rules.get_ref().as_array()).into_iter().flatten();
    rules.map(|rule| read(rule).expect("built-in rules are valid")).collect()
}
