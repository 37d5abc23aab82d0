//! `peregrine show config`. All but the configuration itself is printed as comments, so the output is valid TOML.

use anyhow::Result;
use peregrine_common::api::controlplane::Announcement;
use peregrine_common::api::reload::{Overrides, RunningConfig};

use crate::output::Output;

pub fn describe(out: &mut Output, running: &RunningConfig) -> Result<()> {
    let mut notes = vec![format!("Loaded from {}", running.file.display())];
    if let Some(seconds) = running.confirm_seconds {
        notes.push(format!("Rolled back in {seconds} s, unless `peregrine confirm` comes first."));
        notes.push("Changes to [dataplane] wait for that too.".into());
    }
    notes.extend(running.need_restart.iter().map(|key| format!("{key} takes effect at the next restart.")));
    let mut list = |title: &str, items: &[String]| {
        notes.extend((!items.is_empty()).then(|| title.into()));
        notes.extend(items.iter().map(|item| format!("  {item}")));
    };
    list("Overridden at run time by:", &commands(&running.overrides));
    match &running.file_changes {
        Some(changes) => list("The file differs. On a reload:", changes),
        None => notes.push("The file no longer loads. `peregrine check` says why.".into()),
    }
    notes.iter().try_for_each(|note| out.unbroken(format_args!("# {note}")))?;
    out.unbroken("")?;
    running.text.lines().try_for_each(|line| out.unbroken(line))
}

/// The commands that would set the overrides again.
fn commands(overrides: &Overrides) -> Vec<String> {
    let mut commands = Vec::from_iter(overrides.announced.iter().map(announce));
    commands.extend(overrides.withdrawn.iter().map(|prefix| format!("withdraw {prefix}")));
    commands.extend(overrides.preferred.iter().map(|(name, value)| format!("neighbor {name} prefer {value}")));
    commands.extend(overrides.stopped.iter().map(|name| format!("neighbor {name} stop")));
    commands.extend(overrides.started.iter().map(|name| format!("neighbor {name} start")));
    commands
        .extend(overrides.accepted_origins.iter().map(|(prefix, origin)| format!("hijack accept {prefix} {origin}")));
    commands.extend(overrides.flowspec.iter().map(crate::flowspec::command_for));
    commands.extend(overrides.draining.then(|| "drain".into()));
    commands.into_iter().map(|command| format!("peregrine {command}")).collect()
}

fn announce(route: &Announcement) -> String {
    let mut command = format!("announce {}", route.prefix);
    command.extend(route.next_hop.map(|address| format!(" --next-hop {address}")));
    command.extend(route.local_pref.map(|value| format!(" --local-pref {value}")));
    command.extend(route.med.map(|value| format!(" --med {value}")));
    command.extend(route.communities.iter().map(|community| format!(" --community {community}")));
    command
}
