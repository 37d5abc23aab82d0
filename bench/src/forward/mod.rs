//! `peregrine bench forward`: packets a second through one core, for Peregrine and the alternatives.
//!
//! Every contender is set up first. Then they take turns, round after round, so that a change in the machine's speed
//! falls on all of them.

mod case;
mod contender;
pub(crate) mod cores;
pub(crate) mod edge;
mod field;
pub(crate) mod flows;
mod kernel_routes;
mod programs;
pub(crate) mod rig;
mod router;
mod sampling;
mod testpmd;
mod workload;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use peregrine_common::Family;

use self::case::Case;
use self::contender::Contender;
use self::cores::Cores;
use self::field::{Field, Runner};
use self::rig::Measurement;
use crate::args::{RoundArgs, chosen};
use crate::lab::{catch_interrupts, installed};
use crate::report::{Better, Measure, OutputArgs, Report, progress};
use crate::table::TableArgs;

const RATE: Measure = Measure { name: "rate", unit: "Mpps", better: Better::Higher };
const COST: Measure = Measure { name: "router", unit: "ns/pkt", better: Better::Neither };
const ROUTER_IDLE: Measure = Measure { name: "router", unit: "idle %", better: Better::Neither };
const TESTER_IDLE: Measure = Measure { name: "tester", unit: "idle %", better: Better::Neither };
const STOLEN: Measure = Measure { name: "stolen", unit: "%", better: Better::Neither };
const LOST: Measure = Measure { name: "lost", unit: "pkts", better: Better::Neither };
const CHANGES: Measure = Measure { name: "changes", unit: "/s", better: Better::Neither };
const KEPT: Measure = Measure { name: "rate kept", unit: "%", better: Better::Neither };
const DELAY: Measure = Measure { name: "UPDATE to packet", unit: "µs", better: Better::Lower };
const ROUND_TRIP: Measure = Measure { name: "round trip", unit: "µs", better: Better::Lower };
const ROUND_TRIP_99: Measure = Measure { name: "99th percentile", unit: "µs", better: Better::Neither };

/// The most attempts at one measurement while `--max-stolen` discards them. The least disturbed one then counts.
const MOST_TRIES: usize = 8;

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
    #[command(flatten)]
    rounds: RoundArgs,
    #[command(flatten)]
    cores: Cores,
    /// Measure again, up to 8 times, when a virtual machine's host took more of the two cores than this
    #[arg(long, value_name = "PERCENT", default_value_t = 100, value_parser = clap::value_parser!(u8).range(..=100))]
    max_stolen: u8,
    /// A line for Peregrine's `[dataplane]` table, such as 'busy-poll = true'; may be repeated
    #[arg(long = "set", value_name = "LINE")]
    settings: Vec<String>,
    /// Another build of Peregrine, whose engines take turns with this one's; may be repeated
    #[arg(long, value_name = "BINARY")]
    compare: Vec<PathBuf>,
    #[command(flatten)]
    output: OutputArgs,
}

pub fn run(args: Args) -> Result<()> {
    args.cores.check()?;
    let mut field = Field::new(&args.compare)?;
    catch_interrupts()?;
    let mut report = Report::new("Forwarding on one core, over veth")
        .baseline(Contender::Kernel.name())
        .ceiling(Contender::NoLookup.name());
    for case in [Case::Ipv4Edge, Case::Ipv6Edge, Case::Ipv4Small, Case::Ipv6Small] {
        report = report.headline(case.title());
    }
    let mut cases = chosen(&args.cases);
    field.plan_traffic(&args.table.load()?, &mut cases);
    ensure!(!cases.is_empty(), "the table has no prefix to send to: IPv4 needs some within 192.0.0.0/4");
    let table = &field.workload(cases[0]).table;
    let reachable = |family| table.reachable.iter().filter(|prefix| prefix.family() == family).count();
    report.note(format!(
        "{} routes from a {} table; traffic in {} IPv4 and {} IPv6 prefixes.",
        table.all().count(),
        args.table.kind(),
        reachable(Family::Ipv4),
        reachable(Family::Ipv6)
    ));
    let mut contenders = chosen(&args.contenders);
    if args.contenders.is_empty() && !installed(testpmd::PROGRAM) {
        contenders.retain(|&contender| contender != Contender::Testpmd);
        report.note(format!("testpmd is left out: {} is not installed.", testpmd::PROGRAM));
    }

    if contenders.contains(&Contender::Kernel) && cases.iter().any(|case| case.is_edge()) {
        report.note("In the edge cases the kernel gets its frames without tags, which spares it some work.");
    }
    for (build, binary) in (2..).zip(&args.compare) {
        report.note(format!("#{build} is {}.", binary.display()));
    }

    progress("setting up");
    let runners = field.runners(&contenders);
    field.set_up(&runners, &cases, args.cores, &args.settings)?;
    let (mut lost, mut repeated, mut given_up) = (None, 0, 0);
    for round in 1..=args.rounds.rounds {
        progress(format_args!("round {round} of {}", args.rounds.rounds));
        for &case in &cases {
            // An earlier build may have no sFlow.
            let can_run = |runner: &&Runner| case != Case::Sflow || runner.is_this_build_of_peregrine();
            for &runner in runners.iter().filter(|runner| runner.contender.takes_part_in(case)).filter(can_run) {
                let mut tries = Vec::new();
                let is_calm = |(measured, _): &(Measurement, _)| measured.stolen_percent() <= args.max_stolen.into();
                while !tries.last().is_some_and(is_calm) && tries.len() < MOST_TRIES {
                    tries.push(field.measure(runner, case, args.rounds.seconds)?);
                }
                if runner.is_this_build_of_peregrine() {
                    *lost.get_or_insert(0.0) += tries.iter().map(|(measured, _)| measured.lost as f64).sum::<f64>();
                }
                tries.sort_by(|a, b| a.0.stolen_percent().total_cmp(&b.0.stolen_percent()));
                (repeated, given_up) = (repeated + tries.len() - 1, given_up + usize::from(!is_calm(&tries[0])));
                record(&mut report, case, runner, &tries[0].0, tries[0].1);
            }
        }
    }

    judge(&mut report);
    report.at_most("packets that Peregrine lost, in all rounds", lost, 0.0);
    let measured = cases.iter().flat_map(|case| runners.iter().map(|runner| (case.title(), runner.name())));
    let stolen = measured.filter_map(|(case, runner)| report.median(case, &runner, &STOLEN));
    if stolen.fold(0.0, f64::max) >= 5.0 {
        report.note("The virtual machine's host took the cores for other work, so these figures are low and uneven.");
    }
    if repeated > 0 {
        report.note(format!("{repeated} measurements were made again, as over {}% was stolen.", args.max_stolen));
    }
    if given_up > 0 {
        report.note(format!("{given_up} were over it in all {MOST_TRIES} tries, and the least disturbed try counts."));
    }
    if let Some(router) = field.any_router() {
        report.note(format!("Peregrine's FIB used {} MB.", router.fib_bytes()? / 1_000_000));
    }
    report.note("veth flatters XDP: expect smaller ratios to the kernel on real NICs.");
    args.output.emit(&report)
}

fn record(report: &mut Report, case: Case, runner: Runner, measured: &Measurement, changes: Option<f64>) {
    let mut sample = |measure, value| report.sample(case.title(), &runner.name(), measure, value);
    let percentile = |percent| measured.round_trips.get(measured.round_trips.len() * percent / 100);
    if let (Case::RouteChange, Some(delay)) = (case, changes) {
        sample(&DELAY, delay * 1e6);
    } else if let (Some(&median), Some(&slow)) = (percentile(50), percentile(99)) {
        sample(&ROUND_TRIP, f64::from(median) / 1e3);
        sample(&ROUND_TRIP_99, f64::from(slow) / 1e3);
    } else {
        sample(&RATE, measured.packets_per_second / 1e6);
        sample(&COST, (1.0 - measured.router.idle) * 1e9 / measured.packets_per_second);
        sample(&ROUTER_IDLE, (measured.router.idle * 100.0).round());
        sample(&TESTER_IDLE, (measured.tester.idle * 100.0).round());
        sample(&STOLEN, measured.stolen_percent());
    }
    sample(&LOST, measured.lost as f64);
    if let (Case::Churn, Some(changes)) = (case, changes) {
        sample(&CHANGES, changes);
    } else if let (Case::Sflow, Some(kept)) = (case, changes) {
        sample(&KEPT, 100.0 * kept);
    }
}

fn judge(report: &mut Report) {
    use Contender::*;
    let small = Case::Ipv4Small.title();
    for (case, bound) in
        [(Case::Ipv4Edge, 0.75), (Case::Ipv6Edge, 0.6), (Case::Ipv4Small, 0.85), (Case::Ipv6Small, 0.7)]
    {
        let share = report.ratio(case.title(), Xdp.name(), NoLookup.name(), &RATE);
        report.at_least(&format!("xdp's share of the ceiling in {}", case.title()), share, bound);
    }
    for (ours, other, bound) in [(Xdp, Kernel, 10.0), (AfXdp, Testpmd, 1.0)] {
        let ratio = report.ratio(small, ours.name(), other.name(), &RATE);
        report.at_least(&format!("{} against {}", ours.name(), other.name()), ratio, bound);
    }
    for ours in [Xdp, AfXdp] {
        let [changing, quiet] = [Case::Churn.title(), small].map(|case| report.median(case, ours.name(), &RATE));
        let kept = changing.zip(quiet).map(|(changing, quiet)| changing / quiet);
        report.at_least(&format!("{}, rate kept while routes change", ours.name()), kept, 0.9);
        let kept = report.median(Case::Sflow.title(), ours.name(), &KEPT).map(|percent| percent / 100.0);
        report.at_least(&format!("{}, rate kept with sFlow", ours.name()), kept, 0.97);
        let delay = report.median(Case::RouteChange.title(), ours.name(), &DELAY);
        report.at_most(&format!("{}, µs until a change forwards", ours.name()), delay, 1000.0);
    }
}
