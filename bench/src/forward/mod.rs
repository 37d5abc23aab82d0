//! `peregrine bench forward`: packets a second through one core, for Peregrine and the alternatives.
//!
//! Every contender is set up first. Then they take turns, round after round, so that a change in the machine's speed
//! falls on all of them.

mod case;
mod contender;
mod cores;
mod kernel_routes;
mod programs;
mod rig;
mod router;
mod testpmd;
mod workload;

use std::thread;

use anyhow::{Context, Result, ensure};
use peregrine_common::Family;

use self::case::Case;
use self::contender::{Contender, Entry};
use self::cores::Cores;
use self::rig::Measurement;
use self::workload::Workload;
use crate::args::{RoundArgs, chosen};
use crate::lab::{Lab, catch_interrupts, installed};
use crate::report::{Better, Measure, OutputArgs, Report, progress};
use crate::table::TableArgs;

const RATE: Measure = Measure { name: "rate", unit: "Mpps", better: Better::Higher };
const COST: Measure = Measure { name: "router", unit: "ns/pkt", better: Better::Neither };
const ROUTER_IDLE: Measure = Measure { name: "router", unit: "idle %", better: Better::Neither };
const TESTER_IDLE: Measure = Measure { name: "tester", unit: "idle %", better: Better::Neither };
const STOLEN: Measure = Measure { name: "stolen", unit: "%", better: Better::Neither };
const LOST: Measure = Measure { name: "lost", unit: "pkts", better: Better::Neither };
const CHANGES: Measure = Measure { name: "changes", unit: "/s", better: Better::Neither };
const DELAY: Measure = Measure { name: "UPDATE to packet", unit: "µs", better: Better::Lower };
const ROUND_TRIP: Measure = Measure { name: "round trip", unit: "µs", better: Better::Lower };
const ROUND_TRIP_99: Measure = Measure { name: "99th percentile", unit: "µs", better: Better::Neither };

/// The most attempts at one measurement when `--max-stolen` keeps discarding it.
const MOST_TRIES: u32 = 2000;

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
    /// Measure again whenever a virtual machine's host took more of the two cores than this
    #[arg(long, value_name = "PERCENT", default_value_t = 100, value_parser = clap::value_parser!(u8).range(..=100))]
    max_stolen: u8,
    /// A line for Peregrine's `[dataplane]` table, such as 'busy-poll = true'; may be repeated
    #[arg(long = "set", value_name = "LINE")]
    settings: Vec<String>,
    #[command(flatten)]
    output: OutputArgs,
}

pub fn run(args: Args) -> Result<()> {
    args.cores.check()?;
    let lab = Lab::of_this_program()?;
    catch_interrupts()?;
    let workload = Workload::new(&args.table.load()?);
    let mut report = Report::new("Forwarding on one core, over veth")
        .baseline(Contender::Kernel.name())
        .headline(Case::Ipv4Small.title())
        .headline(Case::Ipv6Small.title());
    let reachable = |family| workload.table.reachable.iter().filter(|prefix| prefix.family() == family).count();
    report.note(format!(
        "{} routes from a {} table; traffic to {} IPv4 and {} IPv6 prefixes.",
        workload.table.all().count(),
        args.table.kind(),
        reachable(Family::Ipv4),
        reachable(Family::Ipv6)
    ));

    let mut cases = chosen(&args.cases);
    cases.retain(|case| !workload.destinations[case.window().family].is_empty());
    ensure!(!cases.is_empty(), "the table has no prefix to send to: IPv4 needs some within 192.0.0.0/4");
    let mut contenders = chosen(&args.contenders);
    if args.contenders.is_empty() && !installed(testpmd::PROGRAM) {
        contenders.retain(|&contender| contender != Contender::Testpmd);
        report.note(format!("testpmd is left out: {} is not installed.", testpmd::PROGRAM));
    }

    let mut entries = set_up(&lab, &contenders, &workload, &args)?;
    let (mut lost, mut repeated) = (None, 0);
    for round in 1..=args.rounds.rounds {
        progress(format_args!("round {round} of {}", args.rounds.rounds));
        for &case in &cases {
            for &contender in contenders.iter().filter(|contender| !case.changes_routes() || contender.is_peregrine()) {
                let entry = entries.iter_mut().find(|entry| entry.host == contender.host()).context("no rig")?;
                for tries in 1.. {
                    let (measured, changes) = entry.measure(contender, &workload, case, args.rounds.seconds)?;
                    if contender.is_peregrine() {
                        *lost.get_or_insert(0.0) += measured.lost as f64;
                    }
                    if measured.stolen_percent() <= args.max_stolen.into() {
                        record(&mut report, case, contender, &measured, changes);
                        break;
                    }
                    ensure!(tries < MOST_TRIES, "the host took more than --max-stolen {MOST_TRIES} times in a row");
                    repeated += 1;
                }
            }
        }
    }

    judge(&mut report);
    report.at_most("packets that Peregrine lost, in all rounds", lost, 0.0);
    let measured = cases.iter().flat_map(|case| contenders.iter().map(|contender| (case.title(), contender.name())));
    let stolen = measured.filter_map(|(case, contender)| report.median(case, contender, &STOLEN));
    if stolen.fold(0.0, f64::max) >= 5.0 {
        report.note("The virtual machine's host took the cores for other work, so these figures are low and uneven.");
    }
    if repeated > 0 {
        report.note(format!("{repeated} measurements were made again, as over {}% was stolen.", args.max_stolen));
    }
    if let Some(router) = entries.iter().find_map(|entry| entry.router.as_ref()) {
        report.note(format!("Peregrine's FIB used {} MB.", router.fib_bytes()? / 1_000_000));
    }
    report.note("veth flatters XDP: expect smaller ratios to the kernel on real NICs.");
    args.output.emit(&report)
}

fn set_up(lab: &Lab, contenders: &[Contender], workload: &Workload, args: &Args) -> Result<Vec<Entry>> {
    progress("setting up");
    let mut hosts: Vec<_> = contenders.iter().map(|contender| contender.host()).collect();
    hosts.dedup();
    let build = |host: Contender| {
        Entry::new(lab, host, workload, args.cores, &args.settings)
            .with_context(|| format!("cannot set up {}", host.name()))
    };
    thread::scope(|scope| {
        let builders: Vec<_> = hosts.iter().map(|&host| scope.spawn(move || build(host))).collect();
        builders.into_iter().map(|builder| builder.join().ok().context("the set-up failed")?).collect()
    })
}

fn record(report: &mut Report, case: Case, contender: Contender, measured: &Measurement, changes: Option<f64>) {
    let mut sample = |measure, value| report.sample(case.title(), contender.name(), measure, value);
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
    }
}

fn judge(report: &mut Report) {
    use Contender::*;
    let small = Case::Ipv4Small.title();
    for (ours, other, bound) in
        [(Xdp, Kernel, 10.0), (Xdp, NoLookup, 0.75), (AfXdp, Kernel, 2.5), (AfXdp, Testpmd, 1.0)]
    {
        let ratio = report.ratio(small, ours.name(), other.name(), &RATE);
        report.at_least(&format!("{} against {}", ours.name(), other.name()), ratio, bound);
    }
    for ours in [Xdp, AfXdp] {
        let [changing, quiet] = [Case::Churn.title(), small].map(|case| report.median(case, ours.name(), &RATE));
        let kept = changing.zip(quiet).map(|(changing, quiet)| changing / quiet);
        report.at_least(&format!("{}, rate kept while routes change", ours.name()), kept, 0.9);
        let delay = report.median(Case::RouteChange.title(), ours.name(), &DELAY);
        report.at_most(&format!("{}, µs until a change forwards", ours.name()), delay, 1000.0);
    }
}
