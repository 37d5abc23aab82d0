//! `peregrine show filters`, and what `explain` says of filters.

use anyhow::Result;
use peregrine_common::api::filters::{FilterExplanation, FilterRule};
use peregrine_common::configuration::FilterDirection;

use super::Rows;
use crate::output::units::counted;
use crate::output::{Output, Table};

/// A rule's number and name.
fn title(rule: &FilterRule) -> String {
    match (rule.rule, &rule.name) {
        (Some(number), Some(name)) => format!("{number} {name}"),
        (Some(number), None) => number.to_string(),
        (None, _) => "end".into(),
    }
}

fn action(rule: &FilterRule) -> String {
    rule.limit.as_ref().map_or_else(|| rule.action.to_string(), |limit| format!("limit {limit}"))
}

pub fn tables(out: &mut Output, rules: Rows<FilterRule>) -> Result<()> {
    let rules = rules.collect::<Result<Vec<_>, _>>()?;
    if rules.is_empty() {
        return out.line("No interface has a filter.");
    }
    for (number, rules) in rules.chunk_by(|a, b| a.filter == b.filter).enumerate() {
        let FilterRule { filter, filter_in, filter_out, .. } = &rules[0];
        let uses =
            FilterDirection::BOTH.into_iter().zip([filter_in, filter_out]).filter(|(_, names)| !names.is_empty());
        let uses: Vec<_> = uses.map(|(way, names)| format!("{} of {}", way.key(), names.join(" "))).collect();
        if number > 0 {
            out.line("")?;
        }
        out.hanging(&format!("{filter}: "), uses.join(", "))?;
        let mut table = Table::new(out, &["Rule", "Action", ">Packets", ">Bytes", ">Over limit", "Match"]);
        for rule in rules {
            let exceeded = rule.limit.as_ref().map(|_| rule.exceeded.to_string()).unwrap_or_default();
            let [packets, bytes] = [rule.packets, rule.bytes].map(|count| count.to_string());
            table.row([title(rule), action(rule), packets, bytes, exceeded, rule.conditions.clone()])?;
        }
        table.finish("")?;
    }
    Ok(())
}

pub fn describe_filters(out: &mut Output, explanations: &[FilterExplanation]) -> Result<()> {
    let line = |rule: &FilterRule| match rule.rule {
        Some(_) => format!("{} by rule {}: {}", action(rule), title(rule), rule.conditions),
        None => "accept, as no rule matches".into(),
    };
    for FilterExplanation { filter, direction, interfaces, may_match, more, decides, .. } in explanations {
        out.line("")?;
        out.line(format_args!("Filter {filter}, as {} of {}", direction.key(), interfaces.join(" ")))?;
        may_match.iter().try_for_each(|rule| out.field("Some packets", line(rule)))?;
        if *more > 0 {
            out.field("Some packets", format_args!("by {}", counted(*more, "more rule", "more rules")))?;
        }
        out.field(if may_match.is_empty() { "All packets" } else { "The rest" }, line(decides))?;
    }
    Ok(())
}
