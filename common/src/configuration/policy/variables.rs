//! Variables: `$peer-as`, `$local-as` and a neighbour's own.
//!
//! A rule that uses one is kept as it was written. For each neighbour the values are put into its text, and it is
//! then read like any other rule. So a variable may stand in any value, and its errors are that value's own.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, de};
use toml::Value;
use toml::de::DeValue;

use super::Rule;
use crate::configuration::decode;
use crate::configuration::error::Fault;
use crate::configuration::syntax::{Node, spells};

pub(super) const PEER_AS: &str = "peer-as";
pub(super) const LOCAL_AS: &str = "local-as";

const MAX_VARIABLES: usize = 64;
const MAX_VALUE_BYTES: usize = 256;
const MAX_TEMPLATE_BYTES: usize = 64 << 10;

/// A neighbour's or a group's `variables`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Variables(pub(super) BTreeMap<Arc<str>, Arc<str>>);

impl Variables {
    /// Adds those of a group's variables that are not set here.
    pub(in crate::configuration) fn inherit(&mut self, group: &Variables) {
        for (name, value) in &group.0 {
            self.0.entry(name.clone()).or_insert_with(|| value.clone());
        }
    }

    /// Each name with its value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }
}

impl<'de> Deserialize<'de> for Variables {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Variables, D::Error> {
        let written = BTreeMap::<String, Value>::deserialize(deserializer)?;
        if written.len() > MAX_VARIABLES {
            return Err(de::Error::custom(format!("a table may have at most {MAX_VARIABLES} variables")));
        }
        let checked = written.into_iter().map(|(name, value)| {
            let value = match value {
                _ if name.len() > MAX_VALUE_BYTES || name.is_empty() || name_length(&name) != name.len() => {
                    return Err(format!("{name:?} cannot be a variable's name: use letters, digits, - and _"));
                }
                _ if spells(&name, PEER_AS) || spells(&name, LOCAL_AS) => return Err(format!("${name} is built in")),
                Value::Integer(number) => number.to_string(),
                Value::String(text) if text.len() <= MAX_VALUE_BYTES => text,
                _ => return Err(format!("${name} must be a whole number, or text of up to {MAX_VALUE_BYTES} bytes")),
            };
            Ok((name.into(), value.into()))
        });
        checked.collect::<Result<_, String>>().map(Variables).map_err(de::Error::custom)
    }
}

/// How much of the start of `text` could be a variable's name.
fn name_length(text: &str) -> usize {
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '-' && c != '_').unwrap_or(text.len());
    if text.starts_with(|c: char| c.is_ascii_alphabetic()) { end } else { 0 }
}

/// Whether `text` has a variable. A `$` with no name after it is the end of an AS path.
fn has_variable(text: &str) -> bool {
    text.split('$').skip(1).any(|after| after.starts_with('{') || name_length(after) > 0)
}

/// Gives a variable's value, if it has one.
pub(super) type Lookup<'a> = &'a mut dyn FnMut(&str) -> Option<String>;

/// Puts values in place of the variables in `text`. Without braces, the name is the longest that has a value and ends
/// with a word, so `as$peer-as-in` and `_$peer-as_` mean what they seem to.
///
/// # Errors
/// The name that has no value.
pub(super) fn substitute<'a>(text: &'a str, lookup: Lookup<'_>) -> Result<String, &'a str> {
    let mut parts = text.split('$');
    let mut result = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (value, rest) = if let Some(braced) = part.strip_prefix('{') {
            let (name, rest) = braced.split_once('}').ok_or(part)?;
            (lookup(name).ok_or(name)?, rest)
        } else if let word @ [_, ..] = &part.as_bytes()[..name_length(part)] {
            let mut ends = (1..=word.len()).rev().filter(|&end| matches!(word.get(end), None | Some(b'-' | b'_')));
            let found = ends.find_map(|end| Some((lookup(&part[..end])?, &part[end..])));
            found.ok_or_else(|| part[..word.len()].trim_end_matches(['-', '_']))?
        } else {
            ("$".into(), part)
        };
        result += &value;
        result += rest;
    }
    Ok(result)
}

/// A rule that uses variables, as it was written.
#[derive(Clone, PartialEq)]
pub(in crate::configuration) struct Template(Arc<Value>);

impl fmt::Debug for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

/// A fault in a rule, with the keys that lead to it from the rule's table.
pub(super) type RuleFault = (Vec<String>, Fault);

impl Template {
    /// The rule, if it uses variables. The places of the keys that have them are added to `omitted`, so that the rest
    /// can be read now. `is_name` tells a set's name that only looks like a variable.
    pub fn of(
        rule: &Node<'_>,
        is_name: &dyn Fn(&str) -> bool,
        omitted: &mut BTreeSet<usize>,
    ) -> Result<Option<Template>, Fault> {
        fn uses_variable(node: &Node<'_>, is_name: &dyn Fn(&str) -> bool, omitted: &mut BTreeSet<usize>) -> bool {
            match node.get_ref() {
                DeValue::String(text) => has_variable(text) && !is_name(text),
                DeValue::Array(items) => items.iter().any(|item| uses_variable(item, is_name, omitted)),
                DeValue::Table(table) => table.iter().fold(false, |found, (key, value)| {
                    let uses = uses_variable(value, is_name, omitted);
                    omitted.extend((uses && !value.get_ref().is_table()).then(|| key.span().start));
                    found | uses
                }),
                _ => false,
            }
        }
        if !uses_variable(rule, is_name, omitted) {
            return Ok(None);
        }
        let template = Template(Arc::new(decode::decode_key("policy", rule)?));
        if template.0.to_string().len() > MAX_TEMPLATE_BYTES {
            let message = format!("a rule with variables may have at most {} KiB", MAX_TEMPLATE_BYTES >> 10);
            return Err(Fault::new(message).help("put its long lists in sets").at(rule.span()));
        }
        Ok(Some(template))
    }

    /// The rule as it is with the values of `lookup`, and the length of its text.
    pub(super) fn bind(&self, lookup: Lookup<'_>) -> Result<(Rule, usize), RuleFault> {
        let mut rule = Value::clone(&self.0);
        fill(&mut rule, &mut Vec::new(), lookup)?;
        let text = rule.to_string();
        let node = DeValue::parse(&text).map_err(|error| (Vec::new(), Fault::new(error.message())))?;
        let rule = decode::decode_key("policy", &node).map_err(|mut fault| {
            let path = fault.span.take().map(|span| path_to(&node, span.start));
            (path.unwrap_or_default(), fault)
        })?;
        Ok((rule, text.len()))
    }
}

fn fill(value: &mut Value, path: &mut Vec<String>, lookup: Lookup<'_>) -> Result<(), RuleFault> {
    match value {
        Value::Table(table) => {
            for (key, value) in table {
                path.push(key.clone());
                fill(value, path, lookup)?;
                path.pop();
            }
        }
        Value::Array(items) => items.iter_mut().try_for_each(|item| fill(item, path, lookup))?,
        Value::String(text) if has_variable(text) => {
            let unknown = |name| {
                let help = "give it one in the `variables` of the neighbor or its group";
                let fault = Fault::new(format!("the variable ${name} has no value"));
                (path.clone(), if spells(name, PEER_AS) { fault } else { fault.help(help) })
            };
            let filled = substitute(text, lookup).map_err(unknown)?;
            let number = filled.parse().ok().filter(|number: &i64| number.to_string() == filled);
            *value = match number {
                Some(number) => Value::Integer(number),
                None if names_no_community(path, text, &filled, lookup) => Value::Array(Vec::new()),
                None => Value::String(filled),
            };
        }
        _ => {}
    }
    Ok(())
}

/// Whether `filled` is a community to look for that cannot exist, as a four-octet AS does not fit in it. A route
/// server's `0:$peer-as` then matches nothing, and must not stop such a client from being configured.
fn names_no_community(path: &[String], written: &str, filled: &str, lookup: Lookup<'_>) -> bool {
    let is_pattern = |text: &str| text.parse::<super::CommunityPattern>().is_ok();
    let mut short =
        |name: &str| if spells(name, PEER_AS) || spells(name, LOCAL_AS) { Some("1".into()) } else { lookup(name) };
    path.last().is_some_and(|key| spells(key, "community") || spells(key, "remove-community"))
        && !is_pattern(filled)
        && substitute(written, &mut short).is_ok_and(|text| is_pattern(&text))
}

/// The keys that lead to byte `at` in an inline table.
fn path_to(mut node: &Node<'_>, at: usize) -> Vec<String> {
    let mut path = Vec::new();
    while let DeValue::Table(table) = node.get_ref()
        && let Some((key, value)) = table.iter().find(|(key, value)| (key.span().start..value.span().end).contains(&at))
    {
        path.push(key.get_ref().to_string());
        node = value;
    }
    path
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_variable_ends_where_its_name_does_and_a_bare_dollar_stays() {
        let values = [("peer-as", "7"), ("low", "1"), ("low-pref", "50")];
        let mut lookup =
            |name: &str| values.iter().find(|(known, _)| *known == name).map(|(_, value)| value.to_string());
        for (text, expected) in [
            ("^$peer-as+ .*_$peer-as_$", Ok("^7+ .*_7_$")),
            ("$peer-as$|1$", Ok("7$|1$")),
            ("as$peer-as-v4", Ok("as7-v4")),
            ("$low-$low-pref", Ok("1-50")),
            ("${low}00", Ok("100")),
            ("$lower-1", Err("lower-1")),
            ("${low", Err("{low")),
        ] {
            assert_eq!(substitute(text, &mut lookup), expected.map(String::from), "{text}");
        }
    }
}
