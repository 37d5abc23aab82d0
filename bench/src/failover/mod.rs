//! `peregrine bench failover`: how long traffic stops when the preferred of two upstreams fails.

mod network;
mod router;

use anyhow::{Context, Result};
use clap::ValueEnum;
use peregrine_common::Prefix;

use self::network::{Failure, Network};
use self::router::{BFD_DETECTION_MS, Contender};
use crate::args::chosen;
use crate::lab::{Lab, catch_interrupts, installed};
use crate::report::{Better, Measure, OutputArgs, Report, progress};
use crate::table::{LabTable, TableArgs};

const OUTAGE: Measure = Measure { name: "outage", unit: "ms", better: Better::Lower };
const LOST: Measure = Measure { name: "lost", unit: "packets", better: Better::Neither };

/// The goal for the time to move the traffic, once the failure has been detected.
const GOAL_MS: f64 = 10.0;
const SMALL_TABLE: usize = 1000;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    table: TableArgs,
    /// Who takes part [default: all that are installed]
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    contenders: Vec<Contender>,
    /// What is measured [default: all]
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    cases: Vec<Case>,
    /// How often each figure is measured
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// How many of the rounds BIRD takes part in; each takes it minutes
    #[arg(long, value_name = "N", default_value_t = 1)]
    bird_rounds: u32,
    #[command(flatten)]
    output: OutputArgs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Case {
    /// Loss of carrier, with 1,000 prefixes
    CarrierSmall,
    /// Loss of carrier, with the whole table
    Carrier,
    /// A failure that only BFD notices, with the whole table
    Silent,
}

pub fn run(args: Args) -> Result<()> {
    catch_interrupts()?;
    let full = LabTable::new(&args.table.load()?);
    let step = full.reachable.len().div_ceil(SMALL_TABLE).max(1);
    let spread: Vec<Prefix> = full.reachable.iter().step_by(step).copied().collect();
    let idle = full.idle.iter().take(SMALL_TABLE - spread.len()).copied().collect();
    let small = LabTable { idle, reachable: spread.clone() };

    let mut report = Report::new("Failover between two upstreams");
    let mut contenders = chosen(&args.contenders);
    if args.contenders.is_empty() && !installed("bird") {
        contenders.retain(|&contender| contender != Contender::Bird);
        report.note("BIRD is left out: it is not installed.");
    }
    let cases = chosen(&args.cases).into_iter().map(|case| match case {
        Case::CarrierSmall => (Failure::Carrier, &small),
        Case::Carrier => (Failure::Carrier, &full),
        Case::Silent => (Failure::Silent, &full),
    });
    let cases: Vec<_> = cases
        .map(|(failure, table)| (format!("{failure}, {} prefixes", table.all().count()), failure, table))
        .collect();

    for round in 1..=args.rounds {
        for (title, failure, table) in &cases {
            for &contender in contenders.iter().filter(|&&who| who != Contender::Bird || round <= args.bird_rounds) {
                progress(format_args!("round {round} of {}: {title}: {}", args.rounds, contender.name()));
                let outage = Network::new(&Lab::of_this_program()?, contender, *failure, table)
                    .and_then(|network| network.fail(&spread))
                    .with_context(|| format!("measuring {}", contender.name()))?;
                report.sample(title, contender.name(), &OUTAGE, outage.duration.as_secs_f64() * 1e3);
                report.sample(title, contender.name(), &LOST, outage.lost as f64);
            }
        }
    }

    for (title, failure, _) in &cases {
        let goal = GOAL_MS + if *failure == Failure::Silent { BFD_DETECTION_MS } else { 0.0 };
        for name in [Contender::Xdp, Contender::AfXdp].map(Contender::name) {
            report.at_most(&format!("{name}, {title}"), report.median(title, name, &OUTAGE), goal);
        }
    }
    report.note(format!(
        "{} packets a second go to {} prefixes. The outage ends when all of them arrive.",
        network::RATE,
        spread.len()
    ));
    args.output.emit(&report)
}
