//! `peregrine policy test`: runs routes through a configuration, with no router and no privileges.

mod dump;
mod expectations;

use std::path::PathBuf;

use anyhow::Result;
use peregrine_common::configuration::Config;
use peregrine_controlplane::simulation::Blueprint;

use crate::output::Format;
use crate::router::File;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check a file of expectations, or count what would become of the routes in an MRT dump
    Test(Args),
}

#[derive(clap::Args)]
pub struct Args {
    /// Files of [[test]] tables
    #[arg(value_name = "FILE", required_unless_present = "mrt", conflicts_with = "mrt")]
    files: Vec<PathBuf>,
    /// A table dump or a log of UPDATEs, which may be compressed
    #[arg(long, value_name = "FILE")]
    mrt: Option<PathBuf>,
    /// The neighbor that sends the whole dump. Without it, each peer in the dump is the neighbor with its address
    #[arg(long, value_name = "NEIGHBOR", conflicts_with = "files")]
    from: Option<String>,
    /// Also count the routes that this neighbor would be sent. It may be repeated
    #[arg(long, value_name = "NEIGHBOR", conflicts_with = "files")]
    to: Vec<String>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    file: File,
}

impl Command {
    pub fn run(self) -> Result<()> {
        let Command::Test(args) = self;
        let config = Config::load_without_secrets(args.file.path())?;
        let warnings = config.warnings();
        let blueprint = Blueprint::new(config);
        match &args.mrt {
            Some(path) => dump::run(&blueprint, path, args.from.as_deref(), &args.to, warnings)?.print(&args.format),
            None => expectations::run(&blueprint, &args.files, warnings)?.print(&args.format),
        }
    }
}
