//! `peregrine controlplane` and `peregrine dataplane`.

use std::path::Path;

use anyhow::Result;
use peregrine_common::configuration::Config;
use peregrine_common::linux::export;
use peregrine_common::log;
use peregrine_common::process::{self, Role, Signal, Signals};

use crate::router::File;

#[derive(clap::Args)]
pub struct DataplaneArgs {
    /// Only end the forwarding that a dead dataplane left behind
    #[arg(long)]
    detach: bool,
    /// For systemd's ExecCondition: fails if the file is valid and has neither [dataplane] nor `export-table`
    #[arg(long, hide = true)]
    is_configured: bool,
    #[command(flatten)]
    file: File,
}

pub fn controlplane(file: &File) -> Result<()> {
    log::init(Role::Controlplane.name());
    peregrine_controlplane::run(file.path())
}

pub fn dataplane(DataplaneArgs { detach, is_configured, file }: DataplaneArgs) -> Result<()> {
    let config = Config::load_settings(file.path());
    if is_configured {
        let absent = config.is_ok_and(|config| config.dataplane.is_none() && config.kernel.export_table.is_none());
        anyhow::ensure!(!absent, "{} has no [dataplane] table, so only BGP will run", file.path().display());
        return Ok(());
    }
    log::init(Role::Dataplane.name());
    match config {
        _ if detach => peregrine_dataplane::detach(file.path()),
        Ok(config) if config.dataplane.is_none() && config.kernel.export_table.is_some() => {
            only_export(file.path(), &config)
        }
        config => {
            config.iter().try_for_each(|config| export::serve_in_background(file.path(), config))?;
            peregrine_dataplane::run(file.path())
        }
    }
}

/// Without ports, the process is there only to write the kernel's routes for a control plane that may not.
fn only_export(file: &Path, config: &Config) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut signals = Signals::new()?;
        export::serve_in_background(file, config)?;
        tracing::info!("there is no [dataplane] table, so this process only writes routes to the kernel");
        tokio::spawn(process::watchdog(|| async {}));
        process::ready();
        while signals.next().await == Signal::Reload {}
        Ok(())
    })
}
