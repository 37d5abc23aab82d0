//! `peregrine show flowspec`: the control plane's rules, each with what the dataplane makes of it.

use std::collections::HashMap;

use anyhow::Result;
use peregrine_common::api::flowspec::{Counters, Enforcement, Origin, Path, Rule};
use peregrine_common::api::{controlplane, dataplane};
use peregrine_common::process::Role;
use peregrine_common::{Prefix, control};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::output::units::duration;
use crate::output::{Format, Output, Table};
use crate::router::{Request, Router, if_running};

/// One source's version of a rule.
#[derive(Serialize)]
pub struct Row {
    #[serde(flatten)]
    rule: Rule,
    in_force: bool,
    #[serde(flatten)]
    counters: Counters,
    #[serde(flatten)]
    origin: Origin,
}

/// A process's rules, or `None` if it is not running. One from before FlowSpec refuses the request, and has none.
fn ask<T: DeserializeOwned>(router: &Router, request: &impl Request) -> Result<Option<Vec<T>>> {
    match if_running(router.all(request)) {
        Err(error) if matches!(error.downcast_ref(), Some(control::Error::Refused(why)) if why.starts_with("bad request")) => {
            Ok(Some(Vec::new()))
        }
        answer => answer,
    }
}

/// The rules that can match traffic to `to`, or all. Those that only the dataplane still has come last.
pub fn rows(router: &Router, to: Option<Prefix>) -> Result<Vec<Row>> {
    let paths: Option<Vec<Path>> = ask(router, &controlplane::ExtraRequest::ShowFlowspec { to })?;
    let enforced: Option<Vec<Enforcement>> = ask(router, &dataplane::ExtraRequest::Flowspec { to })?;
    let missing =
        if enforced.is_some() { "the dataplane has not taken it yet" } else { "no dataplane is running to ask" };
    let (enforced, key) = (enforced.unwrap_or_default(), |rule: &Rule| (rule.family, rule.nlri.clone()));
    let mut unpaired: HashMap<_, _> = enforced.iter().map(|it| (key(&it.rule), it)).collect();

    let mut rows = Vec::new();
    for Path { mut rule, origin, .. } in paths.unwrap_or_default() {
        let mut counters = Counters::default();
        if rule.reason.is_none() {
            match unpaired.get(&key(&rule)).filter(|it| it.rule.actions == rule.actions) {
                Some(enforcement) => {
                    (rule.reason, counters) = (enforcement.rule.reason.clone(), enforcement.counters);
                    unpaired.remove(&key(&rule));
                }
                None => rule.reason = Some(missing.into()),
            }
        }
        rows.push(Row { in_force: rule.reason.is_none(), rule, counters, origin });
    }
    for Enforcement { rule, counters, .. } in enforced.iter().filter(|it| unpaired.contains_key(&key(&it.rule))) {
        let mut origin = Origin::default();
        origin.from = "dataplane".into();
        rows.push(Row { in_force: rule.reason.is_none(), rule: rule.clone(), counters: *counters, origin });
    }
    Ok(rows)
}

pub fn show(router: &Router, format: &Format, to: Option<Prefix>) -> Result<()> {
    router.require([Role::Controlplane, Role::Dataplane].into_iter().any(|role| router.is_running(role)))?;
    let rows = rows(router, to)?;
    Output::with(|out| if format.json { out.json_array(rows.iter().map(anyhow::Ok)) } else { table(out, &rows) })
}

pub fn table(out: &mut Output, rows: &[Row]) -> Result<()> {
    let mut table = Table::new(out, &["From", "Actions", ">Packets", ">Bytes", ">Dropped", "Match"]);
    for Row { rule, in_force, counters, origin } in rows {
        let [packets, bytes, dropped] = [counters.packets, counters.bytes, counters.dropped]
            .map(|count| if *in_force { count.to_string() } else { "-".into() });
        table.row([origin.from.clone(), rule.actions.clone(), packets, bytes, dropped, rule.flow.clone()])?;
        rule.reason.iter().for_each(|reason| table.note(format!("not in force: {reason}")));
        origin.expire_seconds.iter().for_each(|&seconds| table.note(format!("expires in {}", duration(seconds))));
        if rule.stale {
            table.note("stale: kept from before a restart");
        }
    }
    table.finish("There are no FlowSpec rules.")
}
