//! Commands that change a running router. Like most Unix commands, they print nothing when they succeed.

use std::net::IpAddr;

use anyhow::Result;
use peregrine_common::api::controlplane::{Announcement, NeighborAction, Request};
use peregrine_common::{Asn, Prefix};

use crate::router::File;

#[derive(clap::Args)]
pub struct Announce {
    /// The network to announce
    prefix: Prefix,
    /// Also forward its traffic to this address
    #[arg(long, value_name = "ADDRESS")]
    next_hop: Option<IpAddr>,
    /// The route's local preference
    #[arg(long, value_name = "N")]
    local_pref: Option<u32>,
    /// The route's multi-exit discriminator
    #[arg(long, value_name = "N")]
    med: Option<u32>,
    /// A community, as in policies; may be repeated
    #[arg(long = "community", value_name = "COMMUNITY")]
    communities: Vec<String>,
    #[command(flatten)]
    file: File,
}

impl Announce {
    pub fn run(self) -> Result<()> {
        let Announce { prefix, next_hop, local_pref, med, communities, file } = self;
        file.router()?.tell(&Request::Announce(Announcement { prefix, next_hop, local_pref, med, communities }))
    }
}

#[derive(clap::Args)]
pub struct Withdraw {
    /// The network that was announced
    prefix: Prefix,
    #[command(flatten)]
    file: File,
}

impl Withdraw {
    pub fn run(self) -> Result<()> {
        self.file.router()?.tell(&Request::Withdraw { prefix: self.prefix })
    }
}

#[derive(clap::Args)]
pub struct Neighbor {
    /// The neighbor's address, or its interface if it is unnumbered
    #[arg(value_name = "ADDRESS", value_parser = neighbor_name)]
    neighbor: String,
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    file: File,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Start a session that was stopped
    Start,
    /// End the session and keep it down
    Stop(Farewell),
    /// End the session and start it again
    Reset(Farewell),
    /// Exchange all routes again, without a reset
    Refresh,
    /// Give all its routes one local preference, whatever policy says
    Prefer {
        /// The local preference, or "none" to go back to policy
        #[arg(value_name = "N", value_parser = preference)]
        preference: Preference,
    },
}

#[derive(clap::Args)]
struct Farewell {
    /// A reason for the neighbor's operator (RFC 9003)
    #[arg(short, long, value_name = "TEXT")]
    message: Option<String>,
}

#[derive(Clone)]
struct Preference(Option<u32>);

fn preference(text: &str) -> Result<Preference, &'static str> {
    if text.eq_ignore_ascii_case("none") {
        return Ok(Preference(None));
    }
    text.parse().map(|number| Preference(Some(number))).map_err(|_| "give a whole number, or \"none\"")
}

/// Normalises a neighbour's address, however it was typed, to the name that the router uses.
pub fn neighbor_name(text: &str) -> Result<String, std::convert::Infallible> {
    let (address, zone) = text.split_at(text.find('%').unwrap_or(text.len()));
    Ok(address.parse::<IpAddr>().map_or_else(|_| text.to_owned(), |address| format!("{address}{zone}")))
}

impl Neighbor {
    pub fn run(self) -> Result<()> {
        let action = match self.action {
            Action::Start => NeighborAction::Start,
            Action::Stop(farewell) => NeighborAction::Stop(farewell.message),
            Action::Reset(farewell) => NeighborAction::Reset(farewell.message),
            Action::Refresh => NeighborAction::Refresh,
            Action::Prefer { preference } => NeighborAction::Prefer(preference.0),
        };
        self.file.router()?.tell(&Request::Neighbor { neighbor: self.neighbor, action })
    }
}

#[derive(clap::Args)]
pub struct AcceptHijack {
    /// The prefix, as `show hijacks` lists it
    prefix: Prefix,
    /// The AS that now announces it
    origin: Asn,
    #[command(flatten)]
    file: File,
}

impl AcceptHijack {
    pub fn run(self) -> Result<()> {
        self.file.router()?.tell(&Request::AcceptHijack { prefix: self.prefix, origin: self.origin })
    }
}

pub fn drain(file: &File, on: bool) -> Result<()> {
    file.router()?.tell(&Request::Drain { on })
}
