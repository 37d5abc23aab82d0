//! `peregrine lab`: builds a network, shows that it works, and keeps it up for a user to explore.

pub mod chain;
mod flood;
mod hold;
pub mod internet;
mod tour;

use std::io::{self, Write};

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use peregrine_common::configuration::Engine;

use crate::lab::{Lab, Node, Peregrine, catch_interrupts, interrupted};

#[derive(Debug, clap::Args)]
pub struct LabArgs {
    /// Show the network at work, then clean up and exit
    #[arg(long)]
    demo: bool,
    /// The network to build
    #[arg(long, value_enum, default_value = "chain")]
    network: Topology,
    /// The engine of every router
    #[arg(long, default_value = "af-xdp", value_parser = engine())]
    engine: Engine,
    /// How the namespaces' names begin, so that several labs can run at once
    #[arg(long, default_value = "peregrine", value_parser = hold::name, conflicts_with = "demo")]
    name: String,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Topology {
    /// Two hosts with four routers between them
    Chain,
    /// Six autonomous systems: providers, peers, customers and a multihomed stub
    Internet,
    /// FastNetMon sees a flood by sFlow, and has the upstream drop it
    Flood,
}

fn engine() -> impl TypedValueParser<Value = Engine> {
    PossibleValuesParser::new(["auto", "af-xdp", "xdp"]).try_map(|name| serde_json::from_value(name.into()))
}

/// A running network, as a user is shown it.
pub struct Network {
    /// A text diagram of the network.
    pub picture: &'static str,
    pub routers: Vec<Peregrine>,
    /// The nodes that run no router.
    pub hosts: Vec<Node>,
    /// The node that the tour's packets start from, and where they go.
    pub source: Node,
    pub destinations: Vec<String>,
}

pub fn run(args: LabArgs) -> Result<()> {
    let lab = Lab::of_this_program()?;
    catch_interrupts()?;
    let outcome = show(&lab, &args, &mut io::stdout());
    drop(lab);
    // Ctrl-C also reaches the lab's short-lived commands, so it can surface as any error.
    if !interrupted() {
        outcome?;
    }
    Ok(writeln!(io::stdout(), "\nThe lab is gone.")?)
}

fn show(lab: &Lab, args: &LabArgs, out: &mut impl Write) -> Result<()> {
    let (network, defense) = match args.network {
        Topology::Chain => (chain::Chain::new(lab)?.start(args.engine)?, None),
        Topology::Internet => (internet::start(lab, args.engine)?, None),
        Topology::Flood => flood::start(lab, args.engine).map(|(network, defense)| (network, Some(defense)))?,
    };
    tour::give(&network, out)?;
    defense.iter().try_for_each(|defense| defense.show(&network, out))?;
    if args.demo { Ok(()) } else { hold::until_interrupted(&network, &args.name, out) }
}
