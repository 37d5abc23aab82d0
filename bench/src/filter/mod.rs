//! `peregrine bench filter`: what filters cost in the closed loop beside nftables, and the classifier in memory beside
//! DPDK's rte_acl.

mod acl;
mod closed_loop;
mod languages;
mod memory;
mod rules;

use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;
use peregrine_common::Family;

use self::acl::Acl;
pub(crate) use self::rules::Flow;
use self::rules::RuleSet;
use crate::args::{RoundArgs, chosen};
use crate::forward::cores::Cores;
use crate::report::{OutputArgs, Report, progress};
use crate::table::TableArgs;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Files of rules in ClassBench's format, plain or gzipped [default: generated rules]
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The sizes of the generated rule sets
    #[arg(long, value_delimiter = ',', value_name = "LIST", default_value = "1000,8000", conflicts_with = "files",
          value_parser = clap::value_parser!(u16).range(1..=25_000))]
    rules: Vec<u16>,
    /// The size of the prefix sets
    #[arg(long, value_name = "N", default_value_t = 500_000, value_parser = clap::value_parser!(u32).range(1..=2_000_000))]
    set_entries: u32,
    /// What is measured [default: all]
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    cases: Vec<Case>,
    /// Who takes part in the closed loop
    #[arg(long, value_delimiter = ',', value_name = "LIST", default_value = "nftables,xdp")]
    contenders: Vec<closed_loop::Contender>,
    /// Leave DPDK out, though it is installed
    #[arg(long)]
    no_dpdk: bool,
    #[command(flatten)]
    table: TableArgs,
    #[command(flatten)]
    rounds: RoundArgs,
    #[command(flatten)]
    cores: Cores,
    #[command(flatten)]
    output: OutputArgs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Case {
    /// Forwarding with and without the rules (needs root)
    Loop,
    /// The classifier alone
    Memory,
    /// The classifier with one large prefix set
    Sets,
}

pub fn run(args: Args) -> Result<()> {
    let generated =
        args.rules.iter().filter(|_| args.files.is_empty()).map(|&count| Ok(RuleSet::generate(count.into())));
    let sets = args.files.iter().map(|path| RuleSet::read(path)).chain(generated).collect::<Result<Vec<_>>>()?;
    let (cases, mut report) = (chosen(&args.cases), Report::new("Filters on one core"));
    report.note("Each packet is anywhere within a rule that is chosen at random.");
    if cases.contains(&Case::Loop) {
        closed_loop::measure(&sets, &args, &mut report)?;
    }
    if cases.contains(&Case::Memory) {
        let acl = if args.no_dpdk { None } else { Acl::start()? };
        match &acl {
            Some(acl) => report.note(format!("DPDK {} has rte_acl on transparent huge pages.", acl.version)),
            None if args.no_dpdk => {}
            None => report.note("DPDK is left out: pkg-config does not find libdpdk."),
        }
        for set in &sets {
            progress(format_args!("measuring {} in memory", set.title()));
            memory::measure(set, acl.as_ref(), &args.rounds, &mut report)?;
        }
    }
    for family in Family::ALL.into_iter().filter(|_| cases.contains(&Case::Sets)) {
        memory::measure_set(family, args.set_entries as usize, &args.rounds, &mut report)?;
    }
    args.output.emit(&report)
}
