//! `peregrine bench bgp`: the same feeds against Peregrine and the other BGP daemons that are installed.
//!
//! The tester shares the machine with the daemon, so it does next to nothing while the clock runs: feeds are encoded
//! beforehand, and what comes back is only stored. It is decoded and checked once the daemon is idle.

mod bogons;
mod daemon;
mod feed;
mod fib;
mod flowspec;
mod growth;
mod kernel;
mod listener;
mod relay;
mod responsive;
mod rig;
mod route_server;
mod rpki;
mod transit;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use self::daemon::Daemon;
use self::feed::{Pool, Table};
use self::rig::{Cost, Plan, Rig};
use crate::args::chosen;
use crate::lab::{catch_interrupts, installed, interrupted};
use crate::report::{Better, Measure, OutputArgs, Report, progress};
use crate::table::TableArgs;

const TIME: Measure = Measure { name: "time", unit: "s", better: Better::Lower };
const CPU: Measure = Measure { name: "CPU", unit: "s", better: Better::Lower };
const MEMORY: Measure = Measure { name: "peak memory", unit: "MB", better: Better::Lower };

const PEREGRINE: &str = Daemon::Peregrine.name();
/// The contender that `--compare` adds.
const COMPARED: &str = "Compared binary";
const BIRD: &str = Daemon::Bird.name();

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The cases to run
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "feeds-1,feeds-4,loss")]
    cases: Vec<Case>,
    /// Run every case
    #[arg(long, conflicts_with = "cases")]
    all: bool,
    /// The daemons to run [default: all that are installed, but GoBGP in the smaller cases only]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    daemons: Vec<Daemon>,
    /// The Peregrine binary to measure [default: this one]
    #[arg(long, value_name = "FILE")]
    program: Option<PathBuf>,
    /// Another Peregrine binary, to run in turn with the first
    #[arg(long, value_name = "FILE")]
    compare: Option<PathBuf>,
    #[command(flatten)]
    table: TableArgs,
    /// An MRT file to draw attributes from [default: generated ones]
    #[arg(long, value_name = "FILE")]
    attributes: Option<PathBuf>,
    /// For `churn`: a list of `A prefix` and `W prefix` lines; may be repeated [default: generated]
    #[arg(long, value_name = "FILE")]
    churn: Vec<PathBuf>,
    /// For `rpki`: rpki-client's JSON, uncompressed [default: generated]
    #[arg(long, value_name = "FILE")]
    vrps: Option<PathBuf>,
    /// For `flaps`: how often the feeder goes and returns
    #[arg(long, value_name = "N", default_value_t = 20)]
    flaps: u16,
    /// Let the daemon send its best routes to the feeders too
    #[arg(long)]
    export_to_feeders: bool,
    /// How often each figure is measured
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// Give up on a daemon that takes longer than this over a table
    #[arg(long, value_name = "N", default_value_t = 300)]
    limit_seconds: u32,
    #[command(flatten)]
    output: OutputArgs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Case {
    /// Four full feeds through a transit filter that edits communities
    Filtered,
    /// A route server with 200 clients, IRR filters and control communities
    RouteServer,
    /// One full feed, relayed to a listener
    #[value(name = "feeds-1")]
    Feeds1,
    /// Four full feeds
    #[value(name = "feeds-4")]
    Feeds4,
    /// Ten full feeds
    #[value(name = "feeds-10")]
    Feeds10,
    /// A full feed is lost; half of its prefixes have another path
    Loss,
    /// One full feed, sent on to 100 peers
    Fanout,
    /// A thousand sessions of 100 prefixes each
    Sessions,
    /// From the first UPDATE to the last route forwarding, against BIRD and the kernel
    Fib,
    /// A full feed into the kernel's table and out again, and a lost link, against BIRD
    Kernel,
    /// A table of ten times the prefixes
    Tenfold,
    /// Attribute sets that differ in their last bytes only, and prefixes with thousands of paths
    Skew,
    /// Memory after a day of churn
    Churn,
    /// Memory after a full feed has flapped
    Flaps,
    /// Commands and scrapes during a load, and UPDATEs beside a slow reader
    Responsive,
    /// A full feed with and without RPKI
    Rpki,
    /// From a FlowSpec UPDATE to the first packet dropped, beside 10,000 rules
    Flowspec,
}

/// The state of one run of `bench bgp`.
struct Bench<'a> {
    args: &'a Args,
    program: PathBuf,
    compared: Option<PathBuf>,
    pool: Pool,
    report: Report,
}

pub fn run(args: Args) -> Result<()> {
    catch_interrupts()?;
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most.min(65_536), most)?;
    let program = args.program.as_ref().map_or_else(std::env::current_exe, |path| path.canonicalize());
    let table = Table::new(args.table.load()?);
    let title = format!("BGP with a {} table of {} prefixes", args.table.kind(), table.prefixes.len());
    let mut bench = Bench {
        args: &args,
        program: program.context("cannot find the Peregrine binary")?,
        compared: args.compare.as_deref().map(Path::canonicalize).transpose().context("cannot find --compare")?,
        pool: args.attributes.as_deref().map_or_else(|| Ok(Pool::generate()), Pool::read)?,
        report: Report::new(title).baseline(BIRD),
    };
    // What has been measured is printed even if a later case fails.
    let outcome = chosen(if args.all { &[] } else { &args.cases }).into_iter().try_for_each(|case| match case {
        Case::Filtered => transit::run(&mut bench, &table),
        Case::RouteServer => route_server::run(&mut bench, &table),
        Case::Feeds1 => relay::feeds(&mut bench, &table, 1),
        Case::Feeds4 => relay::feeds(&mut bench, &table, 4),
        Case::Feeds10 => relay::feeds(&mut bench, &table, 10),
        Case::Loss => relay::loss(&mut bench, &table),
        Case::Fanout => relay::fanout(&mut bench, &table),
        Case::Sessions => relay::sessions(&mut bench, &table),
        Case::Fib => fib::run(&mut bench, &table),
        Case::Kernel => kernel::run(&mut bench, &table),
        Case::Tenfold => growth::tenfold(&mut bench, &table),
        Case::Skew => growth::skew(&mut bench, &table),
        Case::Churn => growth::churn(&mut bench, &table),
        Case::Flaps => growth::flaps(&mut bench, &table),
        Case::Responsive => responsive::run(&mut bench, &table),
        Case::Rpki => rpki::run(&mut bench, &table),
        Case::Flowspec => flowspec::run(&mut bench, &table),
    });
    growth::judge_feeds(&mut bench.report);
    args.output.emit(&bench.report).and(outcome)
}

impl Bench<'_> {
    /// Measures the daemons in `able` that were asked for and are installed, in interleaved rounds.
    fn compare(
        &mut self,
        case: &str,
        able: &[Daemon],
        plan: &Plan,
        mut measure: impl FnMut(&Rig) -> Result<Cost>,
    ) -> Result<()> {
        let mut daemons = chosen(&self.args.daemons);
        daemons.retain(|daemon| able.contains(daemon));
        // GoBGP needs 2 GB and over a minute for each full table.
        if plan.heavy && self.args.daemons.is_empty() && installed(Daemon::Gobgp.program()) {
            daemons.retain(|&daemon| daemon != Daemon::Gobgp);
            self.report.note("GoBGP runs the larger cases only when --daemons names it.");
        }
        let mut contenders = Vec::from_iter(daemons.into_iter().map(|it| (it.name(), it, self.program.clone())));
        contenders.extend(self.compared.clone().map(|program| (COMPARED, Daemon::Peregrine, program)));
        for _ in 0..self.args.rounds {
            for (name, daemon, program) in contenders.clone() {
                if daemon != Daemon::Peregrine && !installed(daemon.program()) {
                    self.report.note(format!("{name} is not installed."));
                    continue;
                }
                let outcome = self.start_as(case, (name, daemon, &program), plan).and_then(|rig| {
                    measure(&rig).map_err(|error| match rig.daemon.memory("VmHWM") {
                        Ok(bytes) => error.context(format!("stopped at a peak of {} MB", bytes / 1_000_000)),
                        Err(_) => error,
                    })
                });
                match outcome {
                    Ok(cost) => self.record(case, name, &cost),
                    Err(error) if daemon == Daemon::Peregrine || interrupted() => {
                        return Err(error.context(format!("{name} failed in \"{case}\"")));
                    }
                    Err(error) => {
                        self.report.note(format!("{name} did not finish \"{case}\": {error:#}"));
                        contenders.retain(|other| other.0 != name);
                    }
                }
            }
        }
        let time = self.report.ratio(case, PEREGRINE, COMPARED, &TIME);
        self.report.at_most(&format!("{case}: time against the compared binary"), time, 1.0);
        Ok(())
    }

    /// Measures Peregrine alone, once for each round.
    fn alone(
        &mut self,
        case: &str,
        plan: &Plan,
        mut measure: impl FnMut(&Rig, &mut Report) -> Result<()>,
    ) -> Result<()> {
        for _ in 0..self.args.rounds {
            let rig = self.start(case, Daemon::Peregrine, plan)?;
            measure(&rig, &mut self.report).with_context(|| format!("Peregrine failed in \"{case}\""))?;
        }
        Ok(())
    }

    fn start(&self, case: &str, daemon: Daemon, plan: &Plan) -> Result<Rig> {
        self.start_as(case, (daemon.name(), daemon, &self.program), plan)
    }

    /// Starts a contender, given as its name, its kind and the Peregrine binary of its lab.
    fn start_as(&self, case: &str, (name, daemon, program): (&str, Daemon, &Path), plan: &Plan) -> Result<Rig> {
        progress(format_args!("{case}: {name}"));
        let plan = Plan { export_to_feeders: self.args.export_to_feeders, ..plan.clone() };
        Rig::start(program, daemon, plan, Duration::from_secs(self.args.limit_seconds.into()))
    }

    fn record(&mut self, case: &str, contender: &str, cost: &Cost) {
        for (measure, value) in [(TIME, cost.seconds), (CPU, cost.cpu_seconds), (MEMORY, cost.peak_bytes as f64 / 1e6)]
        {
            self.report.sample(case, contender, &measure, value);
        }
    }

    /// Peregrine's median over BIRD's best run. BIRD's runs differ widely, and its slow ones would flatter us.
    fn against_bird(&self, case: &str, measure: &Measure) -> Option<f64> {
        Some(self.report.median(case, PEREGRINE, measure)? / self.report.best(case, BIRD, measure)?)
    }

    fn faster_than_bird(&mut self, case: &str, times: f64) {
        let speed = self.against_bird(case, &TIME).map(f64::recip);
        self.report.at_least(&format!("{case}: speed against BIRD's best run"), speed, times);
    }

    fn smaller_than_bird(&mut self, case: &str, share: f64) {
        let memory = self.against_bird(case, &MEMORY);
        self.report.at_most(&format!("{case}: memory against BIRD's best run"), memory, share);
    }
}
