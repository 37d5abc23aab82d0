//! The list of commands. Each one's arguments are beside its code.

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::router::File;
use crate::{act, check, daemon, doctor, explain, flowspec, irr, manual, policy, reload, show, supervisor, top, trace};

/// A BGP router for Linux hosts that forwards with XDP and AF_XDP
#[derive(Parser)]
#[command(name = "peregrine", version, max_term_width = 100)]
pub enum Command {
    /// Start both processes, and restart one that dies
    Run(File),
    /// Run the BGP speaker alone, in the foreground
    Controlplane(File),
    /// Run the forwarder alone, in the foreground
    Dataplane(daemon::DataplaneArgs),
    /// Validate the configuration file
    Check(check::Args),
    /// Try routes on the configuration file, with no router
    #[command(subcommand)]
    Policy(policy::Command),
    /// Keep filters up to date from the Internet Routing Registry
    #[command(subcommand)]
    Irr(irr::Command),
    /// Check the kernel, privileges and interfaces, and say what to mend
    Doctor(doctor::Args),
    /// Apply the configuration file to the running router
    Reload(reload::Args),
    /// Keep a reload that was made with --confirm-seconds
    Confirm(File),
    /// Show the router's state
    Show(show::Args),
    /// Say why traffic for an address goes where it goes
    Explain(explain::Args),
    /// Show packets as the dataplane decides on them
    Trace(trace::Args),
    /// Show live rates, drops and sessions
    Top(top::Args),
    /// Print every best route, and then each change
    Watch(show::WatchArgs),
    /// Originate a route until it is withdrawn or the router stops
    Announce(act::Announce),
    /// Withdraw a route that `announce` originated
    Withdraw(act::Withdraw),
    /// Originate or withdraw a FlowSpec rule
    #[command(subcommand)]
    Flowspec(flowspec::Command),
    /// Start, stop, reset, refresh or prefer a session
    Neighbor(act::Neighbor),
    /// Ask every neighbor to route around this router (RFC 8326)
    Drain(File),
    /// End a drain
    Undrain(File),
    /// Act on a hijack alert
    #[command(subcommand)]
    Hijack(Hijack),
    /// Play an MRT file or a list of prefixes to a router, as its BGP neighbor
    Replay(peregrine_bench::replay::ReplayArgs),
    /// Build a network in namespaces, to explore or as a demo
    Lab(peregrine_bench::demo::LabArgs),
    /// Measure Peregrine beside the alternatives
    #[command(subcommand)]
    Bench(peregrine_bench::Benchmark),
    /// Print a shell's completion script
    Completions(manual::Completions),
    /// Print the man page
    #[command(hide = true)]
    Man,
}

#[derive(Subcommand)]
pub enum Hijack {
    /// Make a flagged origin an owner of the prefix
    Accept(act::AcceptHijack),
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Command::Run(file) => supervisor::run(file.path()),
            Command::Controlplane(file) => daemon::controlplane(&file),
            Command::Dataplane(args) => daemon::dataplane(args),
            Command::Doctor(args) => args.run(),
            Command::Check(args) => args.run(),
            Command::Policy(command) => command.run(),
            Command::Irr(command) => command.run(),
            Command::Reload(args) => args.run(),
            Command::Confirm(file) => reload::confirm(&file),
            Command::Show(args) => args.run(),
            Command::Explain(args) => args.run(),
            Command::Trace(args) => args.run(),
            Command::Top(args) => args.run(),
            Command::Watch(args) => args.run(),
            Command::Announce(args) => args.run(),
            Command::Withdraw(args) => args.run(),
            Command::Flowspec(command) => command.run(),
            Command::Neighbor(args) => args.run(),
            Command::Drain(file) => act::drain(&file, true),
            Command::Undrain(file) => act::drain(&file, false),
            Command::Hijack(Hijack::Accept(args)) => args.run(),
            Command::Replay(args) => peregrine_bench::replay::run(args),
            Command::Lab(args) => peregrine_bench::demo::run(args),
            Command::Bench(command) => command.run(),
            Command::Completions(args) => args.run(),
            Command::Man => manual::man_page(),
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn no_two_arguments_clash() {
        Command::command().debug_assert();
    }
}
