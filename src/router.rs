//! Finding a running router from its configuration file, and sending it requests.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use peregrine_common::Prefix;
use peregrine_common::api::{controlplane, dataplane};
use peregrine_common::configuration::{self, Config};
use peregrine_common::control::{self, Items};
use peregrine_common::problems::Problem;
use peregrine_common::process::Role;
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};

const DEFAULT_FILE: &str = "/etc/peregrine/peregrine.toml";
/// How long a question may go unanswered. A stopped process would otherwise hang the command.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub struct File {
    /// The configuration file
    #[arg(short, long, global = true, value_name = "FILE", default_value = DEFAULT_FILE, display_order = 100)]
    config: PathBuf,
}

impl File {
    pub fn path(&self) -> &Path {
        &self.config
    }

    pub fn router(&self) -> Result<Router> {
        // If the user cannot read the default file, use the default run directory: an error about the socket is more
        // useful.
        let no_file = self.config == Path::new(DEFAULT_FILE) && std::fs::File::open(&self.config).is_err();
        Ok(Router {
            run_dir: if no_file { configuration::default_run_dir() } else { Config::run_dir_of(&self.config)? },
        })
    }
}

/// A request, whose type says which process answers it.
pub trait Request: Serialize {
    const ROLE: Role;
}

impl Request for controlplane::Request {
    const ROLE: Role = Role::Controlplane;
}

impl Request for dataplane::Request {
    const ROLE: Role = Role::Dataplane;
}

impl Request for controlplane::ExtraRequest {
    const ROLE: Role = Role::Controlplane;
}

impl Request for dataplane::ExtraRequest {
    const ROLE: Role = Role::Dataplane;
}

pub struct Router {
    run_dir: PathBuf,
}

impl Router {
    /// Sends a request without a timeout, for an answer that is endless or may be slow.
    pub fn follow<T: DeserializeOwned, R: Request>(&self, request: &R) -> Result<Items<T>> {
        let name = R::ROLE.name();
        control::request(&R::ROLE.socket(&self.run_dir), request).map_err(|error| match error {
            control::Error::NotRunning(_) => anyhow!(error).context(format!("the {name} is not running")),
            control::Error::Forbidden(_) => anyhow!("{error}: be root, or a member of the group that owns it"),
            _ => error.into(),
        })
    }

    pub fn stream<T: DeserializeOwned>(&self, request: &impl Request) -> Result<Items<T>> {
        Ok(self.follow(request)?.patience(PATIENCE)?)
    }

    pub fn all<T: DeserializeOwned>(&self, request: &impl Request) -> Result<Vec<T>> {
        Ok(self.stream(request)?.collect::<Result<_, _>>()?)
    }

    pub fn one<T: DeserializeOwned>(&self, request: &impl Request) -> Result<T> {
        self.all(request)?.pop().context("the router's answer was empty")
    }

    pub fn tell(&self, request: &impl Request) -> Result<()> {
        self.all::<IgnoredAny>(request).map(drop)
    }

    /// The problems that the running processes report. A process too old to know the request reports none.
    pub fn problems(&self) -> Vec<Problem> {
        let answers = [self.all(&controlplane::ExtraRequest::Problems), self.all(&dataplane::ExtraRequest::Problems)];
        answers.into_iter().flatten().flatten().collect()
    }

    pub fn is_running(&self, role: Role) -> bool {
        role.pid(&self.run_dir).is_some()
    }

    /// For a command that needs only one of the two processes: fails, with the reason, if neither answered.
    pub fn require(&self, either_answered: bool) -> Result<()> {
        anyhow::ensure!(either_answered, "no router is running in {}", self.run_dir.display());
        Ok(())
    }
}

/// Turns the failure to reach a process that is not running into `None`.
pub fn if_running<T>(answer: Result<T>) -> Result<Option<T>> {
    match answer {
        Err(error) if matches!(error.downcast_ref(), Some(control::Error::NotRunning(_))) => Ok(None),
        answer => answer.map(Some),
    }
}

/// An address or a prefix on the command line.
#[derive(Clone, Copy)]
pub struct Destination {
    pub prefix: Prefix,
    pub is_address: bool,
}

impl std::str::FromStr for Destination {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains('/') {
            return Ok(Destination { prefix: text.parse()?, is_address: false });
        }
        let address = text.trim().parse().map_err(|_| "this is neither an IP address nor a prefix")?;
        Ok(Destination { prefix: Prefix::host(address), is_address: true })
    }
}

impl std::fmt::Display for Destination {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.is_address { self.prefix.address().fmt(f) } else { self.prefix.fmt(f) }
    }
}
