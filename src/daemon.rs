//! `peregrine controlplane` and `peregrine dataplane`.

use anyhow::Result;
use peregrine_common::configuration::Config;
use peregrine_common::log;
use peregrine_common::process::Role;

use crate::router::File;

#[derive(clap::Args)]
pub struct DataplaneArgs {
    /// Only end the forwarding that a dead dataplane left behind
    #[arg(long)]
    detach: bool,
    /// For systemd's ExecCondition: fails if the file is valid and has no [dataplane]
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
    if is_configured {
        let absent = Config::load_settings(file.path()).is_ok_and(|config| config.dataplane.is_none());
        anyhow::ensure!(!absent, "{} has no [dataplane] table, so only BGP will run", file.path().display());
        return Ok(());
    }
    log::init(Role::Dataplane.name());
    if detach { peregrine_dataplane::detach(file.path()) } else { peregrine_dataplane::run(file.path()) }
}
