//! `peregrine bench lookup`: the FIB and the packet pipeline in memory, across the whole table, beside DPDK's tables.
//!
//! No packet is sent, so any address may be looked up. Before anything is timed, every contender's answers are checked
//! against a plain search.

mod dpdk;
mod pipeline;
mod router;

use std::hint::black_box;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::ValueEnum;
use foldhash::HashMap;
use peregrine_common::{Family, Prefix};
use peregrine_dataplane::fib::Generation;

use self::dpdk::Dpdk;
use self::router::Router;
use crate::args::{RoundArgs, chosen};
use crate::report::{Better, Measure, OutputArgs, Report, progress};
use crate::table::{TableArgs, random_address};

const LOOKUPS: Measure = Measure { name: "lookups", unit: "M/s", better: Better::Higher };
const PACKETS: Measure = Measure { name: "rate", unit: "Mpps", better: Better::Higher };
const LOAD: Measure = Measure { name: "load", unit: "s", better: Better::Lower };
const USED: Measure = Measure { name: "used", unit: "MB", better: Better::Neither };
const RESERVED: Measure = Measure { name: "reserved", unit: "MB", better: Better::Neither };

const OURS: &str = "Peregrine";
const DPDK: [&str; 2] = ["DPDK", "DPDK AVX-512"];

/// The number of addresses looked up. It is far more than any cache holds, and a multiple of the batch size.
const DESTINATIONS: usize = 1 << 21;
/// How many destinations are checked against the reference search, which is slow.
const CHECKED: usize = 1 << 16;
const BATCH: usize = 256;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    table: TableArgs,
    /// What is measured [default: all]
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    cases: Vec<Case>,
    /// Leave DPDK out, though it is installed
    #[arg(long)]
    no_dpdk: bool,
    /// How many next hops the routes are spread over, at random
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = clap::value_parser!(u16).range(1..=30_000))]
    next_hops: u16,
    #[command(flatten)]
    rounds: RoundArgs,
    #[command(flatten)]
    output: OutputArgs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Case {
    Ipv4,
    Ipv6,
    Ipv4Pipeline,
    Ipv6Pipeline,
    /// The pipeline with VLANs, a strict source check, two-way ECMP, and a third of the frames padded
    Ipv4Edge,
    /// The same in IPv6
    Ipv6Edge,
}

/// An address in the form that both Peregrine and DPDK look up.
trait Key: Copy {
    const FAMILY: Family;
    const NAME: &str;
    /// The cases that are about this family: its lookups, its pipeline and its edge case.
    const CASES: [Case; 3];
    const PIPELINE_GOAL_MPPS: f64;
    fn new(address: IpAddr) -> Self;
    fn lookup(generation: &Generation, keys: &[Self], groups: &mut [u32]);
}

impl Key for u32 {
    const FAMILY: Family = Family::Ipv4;
    const NAME: &str = "IPv4";
    const CASES: [Case; 3] = [Case::Ipv4, Case::Ipv4Pipeline, Case::Ipv4Edge];
    const PIPELINE_GOAL_MPPS: f64 = 75.0;

    fn new(address: IpAddr) -> u32 {
        (Prefix::host(address).bits() >> 96) as u32
    }

    fn lookup(generation: &Generation, keys: &[u32], groups: &mut [u32]) {
        generation.lookup_ipv4(keys, groups);
    }
}

impl Key for [u8; 16] {
    const FAMILY: Family = Family::Ipv6;
    const NAME: &str = "IPv6";
    const CASES: [Case; 3] = [Case::Ipv6, Case::Ipv6Pipeline, Case::Ipv6Edge];
    const PIPELINE_GOAL_MPPS: f64 = 30.0;

    fn new(address: IpAddr) -> [u8; 16] {
        *Prefix::host(address).octets()
    }

    fn lookup(generation: &Generation, keys: &[[u8; 16]], groups: &mut [u32]) {
        generation.lookup_ipv6(keys, groups);
    }
}

pub fn run(args: Args) -> Result<()> {
    let table = args.table.load()?;
    let mut report = Report::new("Lookups in memory, on one core").baseline(DPDK[0]);
    let router = Router::load(&table, args.next_hops, false)?;
    let (usage, case) = (router.fib.usage(), format!("{} prefixes", table.len()));
    report.sample(&case, OURS, &LOAD, router.load_time.as_secs_f64());
    report.sample(&case, OURS, &USED, usage.used_bytes as f64 / 1e6);
    report.sample(&case, OURS, &RESERVED, usage.total_bytes as f64 / 1e6);
    if router.default_capacity {
        report.at_most("seconds to load the FIB", report.median(&case, OURS, &LOAD), 1.0);
        report.at_most("MB that the FIB reserves", report.median(&case, OURS, &RESERVED), 256.0);
    }
    report.note(format!(
        "A {} table over {} next hops. Each destination is in a prefix chosen at random.",
        args.table.kind(),
        args.next_hops
    ));
    if !router.fib.memory().is_in_kernel() {
        report.note("The FIB is in ordinary memory; as root it is in a BPF array, as in a router.");
    }

    let wanted = !args.no_dpdk && chosen(&args.cases).iter().any(|case| matches!(case, Case::Ipv4 | Case::Ipv6));
    let dpdk = if wanted { Dpdk::start(&table)? } else { None };
    match &dpdk {
        Some(dpdk) => report.note(format!("DPDK {} has rte_fib and rte_fib6 on transparent huge pages.", dpdk.version)),
        None if wanted => report.note("DPDK is left out: pkg-config does not find libdpdk."),
        None => {}
    }
    let with_edge = chosen(&args.cases).iter().any(|case| matches!(case, Case::Ipv4Edge | Case::Ipv6Edge));
    let edge = with_edge.then(|| Router::load(&table, args.next_hops, true)).transpose()?;
    measure::<u32>(&args, &router, edge.as_ref(), dpdk.as_ref(), &mut report)?;
    measure::<[u8; 16]>(&args, &router, edge.as_ref(), dpdk.as_ref(), &mut report)?;
    args.output.emit(&report)
}

fn measure<K: Key>(
    args: &Args,
    router: &Router,
    edge: Option<&Router>,
    dpdk: Option<&Dpdk>,
    report: &mut Report,
) -> Result<()> {
    let [with_lookups, with_pipeline, with_edge] = K::CASES.map(|case| chosen(&args.cases).contains(&case));
    let routes: Vec<_> = router.routes.iter().filter(|route| route.0.family() == K::FAMILY).copied().collect();
    if routes.is_empty() || !(with_lookups || with_pipeline || with_edge) {
        return Ok(());
    }
    progress(format_args!("measuring {}", K::NAME));
    let mut random = fastrand::Rng::with_seed(1);
    let mut destination = || random_address(&routes[random.usize(..routes.len())].0, &mut random);
    let addresses: Vec<_> = (0..DESTINATIONS).map(|_| destination()).collect();
    let keys: Vec<_> = addresses.iter().map(|&address| K::new(address)).collect();

    let (generation, right) = (router.fib.generation(), plain_search(&routes, &addresses[..CHECKED]));
    let (mut groups, mut next_hops) = (vec![0; CHECKED], vec![0; CHECKED]);
    K::lookup(&generation, &keys[..CHECKED], &mut groups);
    ensure!(groups == right, "Peregrine's {} lookups differ from a plain search", K::NAME);
    let theirs = dpdk.filter(|_| with_lookups).map(|dpdk| dpdk.table::<K>(&routes)).transpose()?;

    let edge = edge.filter(|_| with_edge).and_then(|router| Some((router, edge_traffic::<K>(router, &addresses)?)));
    let [lookups, pipeline, at_edge] = ["lookups", "pipeline", "pipeline, edge"].map(|it| format!("{} {it}", K::NAME));
    for _ in 0..args.rounds.rounds {
        for (name, vector) in DPDK.into_iter().zip([false, true]) {
            let Some(table) = theirs.as_ref().filter(|table| table.choose(vector)) else { continue };
            table.lookup(&keys[..CHECKED], &mut next_hops);
            if !next_hops.iter().copied().eq(right.iter().map(|&group| u64::from(group))) {
                report.note(format!("Some of the {} answers of {name} differ from a plain search.", K::NAME));
            }
            let rate = rate(&keys, args.rounds.seconds, |batch| table.lookup(batch, black_box(&mut next_hops)));
            report.sample(&lookups, name, &LOOKUPS, rate);
        }
        if with_lookups {
            let lookup = |batch: &[K]| K::lookup(&generation, batch, black_box(&mut groups[..BATCH]));
            report.sample(&lookups, OURS, &LOOKUPS, rate(&keys, args.rounds.seconds, lookup));
        }
        if with_pipeline {
            report.sample(&pipeline, OURS, &PACKETS, pipeline::rate(router, &addresses, args.rounds.seconds)?);
        }
        if let Some((router, pairs)) = &edge {
            report.sample(&at_edge, OURS, &PACKETS, pipeline::edge_rate(router, pairs, args.rounds.seconds)?);
        }
    }

    let against_best = DPDK.iter().filter_map(|name| report.ratio(&lookups, OURS, name, &LOOKUPS)).reduce(f64::min);
    report.at_least(&format!("{lookups} against DPDK's best"), against_best, 1.0);
    report.at_least(&format!("{pipeline}, Mpps"), report.median(&pipeline, OURS, &PACKETS), K::PIPELINE_GOAL_MPPS);
    let [edge, plain] = [&at_edge, &pipeline].map(|case| report.median(case, OURS, &PACKETS));
    report.at_least(&format!("{at_edge} against plain"), edge.zip(plain).map(|(edge, plain)| edge / plain), 0.667);
    Ok(())
}

/// Pairs each address that is behind the ingress, as a source, with one that is not. `None` if they fill no batch.
fn edge_traffic<K: Key>(router: &Router, addresses: &[IpAddr]) -> Option<Vec<(IpAddr, IpAddr)>> {
    let (keys, mut groups): (Vec<_>, Vec<_>) = addresses.iter().map(|&address| (K::new(address), 0)).unzip();
    K::lookup(&router.fib.generation(), &keys, &mut groups);
    let side = |back: bool| {
        let on_side = move |(_, group): &(_, &u32)| router.ways_back.binary_search(group).is_ok() == back;
        addresses.iter().zip(&groups).filter(on_side).map(|(&address, _)| address)
    };
    Some(side(true).zip(side(false)).collect::<Vec<_>>()).filter(|pairs| pairs.len() >= BATCH)
}

/// Measures lookups, in millions of keys a second. Every key is looked up at least once.
fn rate<K>(keys: &[K], duration: Duration, mut lookup: impl FnMut(&[K])) -> f64 {
    let (start, mut done) = (Instant::now(), 0);
    while start.elapsed() < duration {
        keys.chunks_exact(BATCH).for_each(&mut lookup);
        done += keys.len();
    }
    done as f64 / start.elapsed().as_secs_f64() / 1e6
}

fn plain_search(routes: &[(Prefix, u32)], addresses: &[IpAddr]) -> Vec<u32> {
    let routes: HashMap<_, _> = routes.iter().copied().collect();
    let longest = |host: Prefix| (0..=host.length()).rev().find_map(|length| routes.get(&host.shortened(length)));
    addresses.iter().map(|&address| longest(Prefix::host(address)).copied().unwrap_or(0)).collect()
}
