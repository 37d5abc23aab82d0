//! `peregrine bench flood`: whether the router keeps its sessions, resolves new neighbours and reports MTUs while each
//! kind of flood in turn takes all of its core.

mod case;
mod generator;
mod network;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::ValueEnum;
use peregrine_common::Family;
use peregrine_common::configuration::Engine;

use self::case::Case;
use self::network::Network;
use crate::args::{chosen, seconds};
use crate::forward::cores::Unused;
use crate::lab::{Lab, Plane, catch_interrupts, pause};
use crate::report::{Better, Measure, OutputArgs, Report, progress};

const RATE: Measure = Measure { name: "flood", unit: "Mpps", better: Better::Higher };
const IDLE: Measure = Measure { name: "router", unit: "idle %", better: Better::Neither };
const LIMITED: Measure = Measure { name: "limited", unit: "%", better: Better::Neither };
const NEIGHBOR: Measure = Measure { name: "new neighbor", unit: "ms", better: Better::Neither };
const MTU: Measure = Measure { name: "path MTU", unit: "ms", better: Better::Neither };
const FAILURES: Measure = Measure { name: "failed", unit: "checks", better: Better::Neither };

/// How long a flood runs before the probes start, which is enough for it to use up every burst allowance.
const HEAD_START: Duration = Duration::from_millis(700);

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Contender {
    Xdp,
    AfXdp,
}

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The engines that are flooded [default: both]
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    contenders: Vec<Contender>,
    /// The floods [default: all]
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    cases: Vec<Case>,
    /// How long each flood lasts. The sessions' hold time is 3 seconds
    #[arg(long, default_value = "3.5", value_parser = seconds)]
    seconds: Duration,
    /// The core that is flooded
    #[arg(long, value_name = "N", default_value_t = 1)]
    router_cpu: usize,
    /// A line for the `[protection]` table, such as 'enabled = false'; may be repeated
    #[arg(long = "set", value_name = "LINE")]
    settings: Vec<String>,
    #[command(flatten)]
    output: OutputArgs,
}

/// What one flood did.
struct Outcome {
    packets_per_second: f64,
    idle: f64,
    /// The share of the flood that self-protection dropped.
    limited: f64,
    /// For each family, how long the probe took if it succeeded.
    neighbor: [Option<Duration>; 2],
    mtu: [Option<Duration>; 2],
    sessions_held: bool,
    lost_transit: u64,
}

pub fn run(args: Args) -> Result<()> {
    let lab = Lab::of_this_program()?;
    catch_interrupts()?;
    let mut report = Report::new("Floods on the router's one core, over veth");
    let (mut failures, mut most_idle) = ([0.0; 4], 0.0f64);
    for contender in chosen(&args.contenders) {
        let engine = if contender == Contender::Xdp { Engine::Xdp } else { Engine::AfXdp };
        let network =
            Network::new(&lab, engine, args.router_cpu, &args.settings).context("cannot set up the network")?;
        for (host, case) in (0x100..).zip(chosen(&args.cases)) {
            progress(format_args!("{engine}: {}", case.title()));
            let outcome = flood(&network, case, host, &args).with_context(|| format!("in {}", case.title()))?;
            let failed = |probes: [Option<Duration>; 2]| probes.iter().filter(|it| it.is_none()).count() as f64;
            let failed = [
                f64::from(!outcome.sessions_held),
                failed(outcome.neighbor),
                failed(outcome.mtu),
                outcome.lost_transit as f64,
            ];
            failures.iter_mut().zip(failed).for_each(|(sum, count)| *sum += count);
            most_idle = most_idle.max(outcome.idle * 100.0);

            let mut sample = |measure, value| report.sample(&case.title(), &engine.to_string(), measure, value);
            sample(&RATE, outcome.packets_per_second / 1e6);
            sample(&IDLE, (outcome.idle * 100.0).round());
            sample(&LIMITED, outcome.limited * 100.0);
            for (measure, [ipv4, ipv6]) in [(&NEIGHBOR, outcome.neighbor), (&MTU, outcome.mtu)] {
                ipv4.zip(ipv6).into_iter().for_each(|(a, b)| sample(measure, a.max(b).as_secs_f64() * 1e3));
            }
            sample(&FAILURES, failed.iter().sum());
        }
    }
    let goals = [
        "floods in which BGP or 3 x 300 ms BFD went down",
        "new neighbors that were not reached",
        "path MTUs that were not discovered",
        "transit packets that were lost",
    ];
    goals.into_iter().zip(failures).for_each(|(goal, count)| report.at_most(goal, Some(count), 0.0));
    report.at_most("idle % of the router's core, in the lightest flood", Some(most_idle.round()), 5.0);
    report.note("The generator runs on the router's core too, so the rates are not the most that the router can drop.");
    report.note("A probe's time is the slower family's, and includes the 20 ms or more that it takes to run ping.");
    args.output.emit(&report)
}

/// Runs one flood, with the new neighbour at address `host`.
fn flood(network: &Network, case: Case, host: u16, args: &Args) -> Result<Outcome> {
    let limited =
        || anyhow::Ok(network.router.metrics(Plane::Data)?.sum("peregrine_protection_limited_packets_total", &[]));
    network.prepare(host)?;
    let (changes, limited_before, sent_before) = (network.session_changes()?, limited()?, network.generator.flooded());
    let frames = case.frames(network.macs.0, network.macs.1);
    let (mut outcome, lost_transit) = network.generator.run(&network.carrier(), &frames, || {
        let (start, unused) = (Instant::now(), Unused::read(args.router_cpu)?);
        pause(HEAD_START.min(args.seconds))?;
        let (mut neighbor, mut mtu) = ([None; 2], [None; 2]);
        for (at, family) in Family::ALL.into_iter().enumerate() {
            (neighbor[at], mtu[at]) = (network.reach_new_neighbor(family, host)?, network.discover_mtu(family)?);
        }
        pause(args.seconds.saturating_sub(start.elapsed()))?;
        let seconds = start.elapsed().as_secs_f64();
        let packets_per_second = (network.generator.flooded() - sent_before) as f64 / seconds;
        let idle = Unused::read(args.router_cpu)?.shares_since(unused, seconds).idle;
        Ok(Outcome { packets_per_second, idle, limited: 0.0, neighbor, mtu, sessions_held: false, lost_transit: 0 })
    })?;
    outcome.limited = (limited()? - limited_before) / (network.generator.flooded() - sent_before).max(1) as f64;
    outcome.sessions_held = changes.is_some() && network.session_changes()? == changes;
    Ok(Outcome { lost_transit, ..outcome })
}
