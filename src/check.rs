//! `peregrine check`: validates the configuration file.

use anyhow::Result;
use peregrine_common::configuration::Config;
use serde_json::json;

use crate::output::Format;
use crate::output::units::counted;
use crate::router::File;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    file: File,
}

/// What is said about a file that loads. The host's networks and routes count, where they can be read.
pub fn warnings(config: &Config) -> Vec<String> {
    let host =
        (!config.router.announce.is_empty() || !config.filters.is_empty()).then(peregrine_common::linux::snapshot);
    config.warnings_on(&host.and_then(Result::ok).unwrap_or_default())
}

impl Args {
    pub fn run(self) -> Result<()> {
        let config = Config::load(self.file.path())?;
        peregrine_dataplane::check_filters(&config).map_err(anyhow::Error::msg)?;
        let warnings = warnings(&config);
        let interfaces = config.dataplane.as_ref().map(|dataplane| &dataplane.interfaces);
        let neighbors: Vec<_> = config.neighbors.iter().map(|neighbor| neighbor.endpoint.to_string()).collect();
        let result =
            json!({"asn": config.router.asn, "neighbors": neighbors, "interfaces": interfaces, "warnings": warnings});
        self.format.print(&result, |out, _| {
            warnings.iter().try_for_each(|warning| out.hanging("warning: ", warning))?;
            out.line(format_args!(
                "{} is valid: AS {}, {}, {}",
                self.file.path().display(),
                config.router.asn,
                counted(neighbors.len(), "neighbor", "neighbors"),
                interfaces.map_or("no dataplane".into(), |names| format!("forwarding on {}", names.join(" "))),
            ))
        })
    }
}
