//! Reads rules from the TOML tree. Those with variables are set aside first, as the schema cannot read them yet.

use std::collections::BTreeSet;

use super::Rule;
use super::variables::Template;
use crate::configuration::error::Fault;
use crate::configuration::syntax::{self, Node, child};
use crate::configuration::{Config, decode};

/// Fits the tree to the schema.
pub(in crate::configuration) fn config(root: &Node<'_>) -> Result<Config, Fault> {
    let sets = child(root, "prefix-set").and_then(|sets| sets.get_ref().as_table());
    let sets: BTreeSet<&str> = sets.iter().flat_map(|sets| sets.keys()).map(|name| &**name.get_ref()).collect();
    let policies = child(root, "policy").and_then(|policies| policies.get_ref().as_table());
    let (mut templates, mut omitted) = (Vec::new(), BTreeSet::new());
    for (name, rules) in policies.into_iter().flatten() {
        for (index, rule) in rules.get_ref().as_array().into_iter().flatten().enumerate() {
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
