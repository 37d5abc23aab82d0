//! `peregrine reload` and `confirm`.
//!
//! Either process may refuse a file, and then neither may change. So the dataplane is asked whether it would take it,
//! the control plane takes it, and then the dataplane does. The dataplane can roll back only its filters, so with
//! `--confirm-seconds` it takes those at once and the rest at `confirm`.

use anyhow::{Context, Result};
use peregrine_common::api::reload::FullReload;
use peregrine_common::api::{controlplane, dataplane};
use peregrine_common::configuration::Config;
use peregrine_common::process::Role;
use serde::Serialize;

use crate::output::{Format, Output, Table};
use crate::router::{File, Router, if_running};

/// What the dataplane calls its filters among the keys that change.
const FILTERS: &str = "filters";
const HALF_APPLIED: &str = "the control plane took the file, but the dataplane did not";

#[derive(clap::Args)]
pub struct Args {
    /// Only print what would change
    #[arg(long)]
    dry_run: bool,
    /// Roll back unless `peregrine confirm` comes in time
    #[arg(long, value_name = "N", conflicts_with = "dry_run", value_parser = clap::value_parser!(u32).range(1..))]
    confirm_seconds: Option<u32>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    file: File,
}

#[derive(Serialize)]
struct Outcome {
    #[serde(flatten)]
    controlplane: FullReload,
    dataplane: Option<dataplane::Reloaded>,
    warnings: Vec<String>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        // Parse the file here first, where an error can be shown with its line.
        let config = Config::load_for_dataplane(self.file.path())?;
        let router = self.file.router()?;
        let mut dataplane = reload_dataplane(&router, &config, true).context("nothing was changed")?;
        let request = controlplane::Request::Reload { dry_run: self.dry_run, confirm_seconds: self.confirm_seconds };
        let controlplane = router.one(&request)?;
        if !self.dry_run && self.confirm_seconds.is_none() {
            dataplane = reload_dataplane(&router, &config, false).context(HALF_APPLIED)?;
        }
        if let Some((confirm_seconds, foreseen)) = self.confirm_seconds.zip(dataplane.as_ref()) {
            let tried = router.tell(&dataplane::ExtraRequest::TryFilters { confirm_seconds });
            // A dataplane that is too old to know the request has no filters to change.
            if foreseen.changed.iter().any(|key| key == FILTERS) {
                tried.context(HALF_APPLIED)?;
            }
        }
        let mut warnings = crate::check::warnings(&config);
        match (config.dataplane.is_some(), router.is_running(Role::Dataplane)) {
            (true, false) => {
                warnings.push("the dataplane is not running, and will read the file when it starts".into())
            }
            (false, true) => {
                warnings.push("the file has no [dataplane], which runs on until the router is stopped".into())
            }
            _ => {}
        }
        self.format.print(&Outcome { controlplane, dataplane, warnings }, |out, outcome| self.describe(out, outcome))
    }

    fn describe(&self, out: &mut Output, Outcome { controlplane, dataplane, warnings }: &Outcome) -> Result<()> {
        let FullReload { reload: controlplane, reset_causes, .. } = controlplane;
        warnings.iter().try_for_each(|warning| out.hanging("warning: ", warning))?;
        let dataplane = dataplane.clone().unwrap_or_default();
        let when = if self.confirm_seconds.is_some() { " on confirmation" } else { "" };
        let changes: Vec<_> = (controlplane.changes.iter().cloned())
            .chain(dataplane.changed.iter().map(|key| match key.as_str() {
                FILTERS if dataplane.changed.iter().any(|key| key == "interfaces") => {
                    format!("the filters in force are replaced{when}")
                }
                FILTERS => "the filters in force are replaced".into(),
                _ => format!("{}{key} changes{when}", table_of(key)),
            }))
            .chain(dataplane.need_restart.iter().map(|key| format!("[dataplane] {key} changes at the next restart")))
            .collect();
        changes.iter().try_for_each(|change| out.hanging("- ", change))?;
        if !controlplane.resets.is_empty() {
            let lead = if self.dry_run { "Sessions that would reset: " } else { "Sessions reset: " };
            out.hanging(lead, controlplane.resets.join(" "))?;
            reset_causes.iter().try_for_each(|it| out.hanging("  ", format_args!("{}: {}", it.neighbor, it.reason)))?;
        }
        if !controlplane.routes.is_empty() {
            let mut table = Table::new(out, &["Neighbor", ">Accepted", ">Advertised"]);
            for change in &controlplane.routes {
                table.row([
                    change.neighbor.clone(),
                    format!("+{} -{}", change.accepted_gained, change.accepted_lost),
                    format!("+{} -{}", change.advertised_gained, change.advertised_lost),
                ])?;
            }
            table.finish("")?;
        }
        match (controlplane.confirm_seconds, self.dry_run, changes.is_empty()) {
            (Some(seconds), ..) => {
                out.line(format_args!("Applied. Run `peregrine confirm` within {seconds} s, or it is rolled back."))
            }
            (_, _, true) => out.line("The file changes nothing."),
            (_, true, _) => out.line("This was a dry run: nothing was applied."),
            _ => out.line("Applied."),
        }
    }
}

/// What goes before a key that the dataplane names. It names its other tables whole, in brackets.
fn table_of(key: &str) -> &'static str {
    if key.starts_with('[') { "" } else { "[dataplane] " }
}

pub fn confirm(file: &File) -> Result<()> {
    let router = file.router()?;
    router.tell(&controlplane::Request::Confirm)?;
    reload_dataplane(&router, &Config::load_settings(file.path())?, false).map(drop).context(HALF_APPLIED)
}

fn reload_dataplane(router: &Router, config: &Config, dry_run: bool) -> Result<Option<dataplane::Reloaded>> {
    if config.dataplane.is_none() {
        return Ok(None);
    }
    if_running(router.one(&dataplane::Request::Reload { dry_run }))
}
