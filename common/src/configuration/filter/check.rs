//! What filters must keep to beyond their types.

use std::collections::HashSet;

use super::{FilterAction, FilterRule, MAX_FILTER_RULES, NO_FILTER};
use crate::configuration::error::Fault;
use crate::configuration::irr::NAME_PREFIX;
use crate::configuration::validate::Places;
use crate::configuration::{Config, IrrObject, PrefixSet};

const MAX_NAME_BYTES: usize = 64;
/// The burst must outlast a tick of the kernel's clock, which limits are timed by.
const BURSTS_MS: std::ops::RangeInclusive<u32> = 20..=4000;

fn is_name(name: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(crate::text::acts)
}

/// Checks every filter and every use of one, and adds the sets that rules name as `irr:OBJECT`.
pub(in crate::configuration) fn check(config: &mut Config, places: Places<'_>) -> Result<(), Fault> {
    let mut total = 0;
    for (name, rules) in &config.filters {
        let require = |holds, message: String| places.require(holds, &["filter", name], message);
        require(is_name(name), format!("a filter's name has 1 to {MAX_NAME_BYTES} bytes, and no control character"))?;
        require(name != NO_FILTER, format!("{NO_FILTER:?} stands for no filter, so a filter cannot have that name"))?;
        // The end of a filter has a counter too.
        total += rules.len() + 1;
        require(total <= MAX_FILTER_RULES + 1, format!("the filters have more than {MAX_FILTER_RULES} rules in all"))?;
        let mut names = HashSet::new();
        for (index, rule) in rules.iter().enumerate() {
            let checked = match &rule.name {
                Some(own) if !names.insert(own) => {
                    Err((vec!["name"], Fault::new(format!("an earlier rule is named {own:?} too"))))
                }
                _ => rule.check(config),
            };
            checked.map_err(|(path, fault)| {
                fault.at(places.of(&[&["filter", name, &index.to_string()], &path[..]].concat()))
            })?;
        }
    }
    for ((interface, direction), name) in config.filter_uses() {
        if name != NO_FILTER && !config.filters.contains_key(name) {
            return Err(Fault::new(format!("unknown filter {name:?}"))
                .help(format!("define it as [[filter.{name}]]"))
                .suggest(name, config.filters.keys().map(String::as_str))
                .at(places.of(&["dataplane", "interface", interface, direction.key()])));
        }
    }
    let implied = |name: &String| Some((name.clone(), name.strip_prefix(NAME_PREFIX)?.parse::<IrrObject>().ok()?));
    for (name, object) in Vec::from_iter(config.filter_set_names().into_iter().filter_map(implied)) {
        config.prefix_sets.entry(name).or_insert_with(|| PrefixSet::of_irr(object));
    }
    Ok(())
}

impl FilterRule {
    /// Gives any fault with the path of its key.
    fn check(&self, config: &Config) -> Result<(), (Vec<&'static str>, Fault)> {
        let require = |holds, key, message: String| if holds { Ok(()) } else { Err((vec![key], Fault::new(message))) };
        // A rule without a name goes by its number.
        let named = self.name.as_deref().is_none_or(|name| is_name(name) && name.parse::<u64>().is_err());
        require(named, "name", format!("a rule's name has 1 to {MAX_NAME_BYTES} bytes, and is not a number"))?;
        if let Some((key, _)) = self.when.keys().find(|(_, values)| values.is_empty()) {
            return Err((vec!["match", key], Fault::new(format!("`{key}` is an empty list, which no packet matches"))));
        }
        for (key, name) in self.when.sets() {
            config.check_set("prefix-set", name, false).map_err(|fault| (vec!["match", key], fault))?;
        }
        let is_limit = self.action == FilterAction::Limit;
        let one_rate = self.limit_pps.is_some() != self.limit_mbps.is_some();
        require(!is_limit || one_rate, "action", "a limit needs `limit-pps` or `limit-mbps`, and not both".into())?;
        let keys = [
            ("limit-pps", self.limit_pps, 0.001..=1e10),
            ("limit-mbps", self.limit_mbps, 0.001..=1e7),
            (
                "limit-burst-ms",
                self.limit_burst_ms.map(f64::from),
                f64::from(*BURSTS_MS.start())..=f64::from(*BURSTS_MS.end()),
            ),
        ];
        for (key, value, range) in keys {
            require(is_limit || value.is_none(), key, format!("`{key}` needs action = \"limit\""))?;
            let message = format!("`{key}` must be from {} to {}", range.start(), range.end());
            require(value.is_none_or(|value| range.contains(&value)), key, message)?;
        }
        Ok(())
    }
}
