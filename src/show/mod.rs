//! `peregrine show` and `watch`.

mod filters;
pub mod flows;
pub mod flowspec;
mod forwarding;
mod neighbors;
pub mod protection;
mod routes;
mod running;
mod security;
mod status;

use anyhow::Result;
use peregrine_common::api::{controlplane, dataplane};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::filters::describe_filters;
pub use self::forwarding::{describe_fib_entry, lookup};
pub use self::neighbors::state;
pub use self::routes::{WatchArgs, describe_attributes, describe_path};
use crate::output::{Format, Output};
use crate::router::{Destination, File, Request, Router};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    subject: Subject,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    file: File,
}

#[derive(clap::Subcommand)]
enum Subject {
    /// Both processes at a glance
    Status,
    /// BGP sessions
    #[command(alias = "neighbor", alias = "neighbours")]
    Neighbors {
        /// Show the details of this neighbor
        #[arg(value_name = "ADDRESS", value_parser = crate::act::neighbor_name)]
        neighbor: Option<String>,
    },
    /// BGP paths, best first
    #[command(alias = "route")]
    Routes(routes::Args),
    /// The dataplane's own forwarding table
    Fib {
        /// An address to look up, or a prefix to list within
        #[arg(value_name = "ADDRESS-OR-PREFIX")]
        destination: Option<Destination>,
    },
    /// The dataplane's ARP and IPv6 neighbor cache
    Arp,
    /// Ports, with their counters and drops
    Interfaces,
    /// FlowSpec rules, in the order in which they apply
    Flowspec {
        /// Only the rules that can match traffic to this address or prefix
        #[arg(value_name = "ADDRESS-OR-PREFIX")]
        destination: Option<Destination>,
    },
    /// The largest flows, prefixes and origin ASes, from packet samples
    Flows(flows::Args),
    /// The limits on floods, with each class's counters
    Protection,
    /// The filters' rules, with their counters
    #[command(alias = "filter")]
    Filters,
    /// Routes that are flagged as hijacks
    Hijacks,
    /// RPKI sources, and how many paths are valid
    Rpki,
    /// BFD sessions
    Bfd,
    /// The configuration in force, with run-time overrides
    Config,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let (router, format) = (&self.file.router()?, &self.format);
        match self.subject {
            Subject::Status => status::show(router, format),
            Subject::Neighbors { neighbor: Some(name) } => neighbors::show_one(router, format, &name),
            Subject::Neighbors { .. } => list(router, format, controlplane::Request::ShowNeighbors, neighbors::table),
            Subject::Routes(args) => args.run(router, format),
            Subject::Fib { destination: Some(destination @ Destination { is_address: true, .. }) } => {
                let entry = lookup(router, destination)?;
                format.print(&entry, |out, entry| describe_fib_entry(out, destination, entry))
            }
            Subject::Fib { destination } => {
                let within = destination.map(|destination| destination.prefix);
                list(router, format, dataplane::Request::Fib { within }, forwarding::fib)
            }
            Subject::Arp => list(router, format, dataplane::Request::Arp, forwarding::arp),
            Subject::Interfaces => list(router, format, dataplane::Request::Interfaces, forwarding::interfaces),
            Subject::Flowspec { destination } => flowspec::show(router, format, destination.map(|it| it.prefix)),
            Subject::Flows(args) => args.run(router, format),
            Subject::Protection => list(router, format, dataplane::ExtraRequest::Protection, protection::table),
            Subject::Filters => list(router, format, dataplane::ExtraRequest::Filters, filters::tables),
            Subject::Hijacks => list(router, format, controlplane::Request::ShowHijacks, security::hijacks),
            Subject::Rpki => format.print(&router.one(&controlplane::Request::ShowRpki)?, security::rpki),
            Subject::Config => format.print(&router.one(&controlplane::ExtraRequest::ShowConfig)?, running::describe),
            Subject::Bfd => list(router, format, controlplane::Request::ShowBfd, neighbors::bfd),
        }
    }
}

/// The items of an answer, as they come.
type Rows<'a, T> = &'a mut dyn Iterator<Item = Result<T, peregrine_common::control::Error>>;

/// Prints an answer as a JSON array or through `text`, streaming it instead of collecting it in memory.
fn list<T: Serialize + DeserializeOwned>(
    router: &Router,
    format: &Format,
    request: impl Request,
    text: impl FnOnce(&mut Output, Rows<T>) -> Result<()>,
) -> Result<()> {
    let mut items = router.stream(&request)?;
    Output::with(|out| if format.json { out.json_array(items) } else { text(out, &mut items) })
}
