//! Routes into the kernel's main table and out again, and the kernel's traffic after a lost link, against BIRD.
//!
//! The kernel is asked where it would send to an address by connecting a UDP socket, which sends nothing, and takes
//! none of the locks that a daemon's writes hold.

use std::net::{IpAddr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use peregrine_common::Family;

use super::daemon::{Daemon, Running};
use super::feed::{Feed, Feeder, Table};
use super::rig::{Cost, Neighbor, OWN_NETWORKS, Plan, ROUTER, ROUTER_V6, Rig};
use super::{Bench, PEREGRINE, TIME};
use crate::feed::Speaker;
use crate::lab::{Plane, pause};
use crate::report::{Better, Measure};

const INTO: &str = "1 full feed into the kernel";
const OUT_OF: &str = "1 full feed out of the kernel";
const LOST_LINK: &str = "the kernel's traffic leaves a lost link";
const BOTH: [Daemon; 2] = [Daemon::Peregrine, Daemon::Bird];
const WRITTEN: Measure = Measure { name: "routes written", unit: "", better: Better::Lower };
/// How long a daemon must have been idle to count as done.
const QUIET: Duration = Duration::from_millis(500);

pub(super) fn run(bench: &mut Bench<'_>, table: &Table) -> Result<()> {
    let feeds = [Feeder::full(table, &bench.pool, 0)?, Feeder::full(table, &bench.pool, 1)?];
    let foreign =
        |address: &IpAddr| OWN_NETWORKS.iter().all(|own| !own.contains(*address)) && !address.is_unspecified();
    let samples = table.prefixes.iter().rev().step_by(table.prefixes.len().div_ceil(2000));
    let samples: Vec<IpAddr> = samples.map(|prefix| prefix.last_address()).filter(foreign).collect();

    let plan = Plan { feeders: 1, kernel: true, ..Plan::default() };
    let mut others = Vec::new();
    bench.compare(INTO, &BOTH, &plan, |rig| {
        let (into, written, out_of) = in_and_out(rig, &feeds[0], &samples)?;
        others.push((if written.is_some() { Daemon::Peregrine } else { Daemon::Bird }, written, out_of));
        Ok(into)
    })?;
    for (daemon, written, out_of) in others {
        written.into_iter().for_each(|routes| bench.report.sample(INTO, daemon.name(), &WRITTEN, routes));
        bench.record(OUT_OF, daemon.name(), &out_of);
    }
    bench.alone(INTO, &Plan { export_redundant: true, ..plan.clone() }, |rig, report| {
        let (into, _, out_of) = in_and_out(rig, &feeds[0], &samples)?;
        report.sample(INTO, "Peregrine, export-redundant", &TIME, into.seconds);
        report.sample(OUT_OF, "Peregrine, export-redundant", &TIME, out_of.seconds);
        Ok(())
    })?;
    bench.compare(LOST_LINK, &BOTH, &Plan { feeders: 2, ..plan }, |rig| lose_a_link(rig, &feeds, &samples))?;

    bench
        .report
        .note("By default Peregrine leaves out the routes that their covers make redundant. BIRD writes them all.");
    bench.faster_than_bird(INTO, 3.0);
    bench.faster_than_bird(OUT_OF, 3.0);
    let seconds = bench.report.median(LOST_LINK, PEREGRINE, &TIME);
    bench.report.at_most(&format!("{LOST_LINK}: milliseconds"), seconds.map(|seconds| seconds * 1e3), 100.0);
    Ok(())
}

/// The cost of each way, and between them how many routes Peregrine wrote.
fn in_and_out(rig: &Rig, feed: &Feed, samples: &[IpAddr]) -> Result<(Cost, Option<f64>, Cost)> {
    let speakers = rig.feeders()?;
    let into = load(rig, &speakers, &[feed], samples)?;
    let written = match &rig.daemon {
        Running::Peregrine(router) => Some(router.metrics(Plane::Control)?.sum("peregrine_kernel_routes", &[])),
        _ => None,
    };
    let watch = rig.stopwatch()?;
    speakers[0].close();
    let ended = wait_done(rig, || samples.iter().all(|&address| source_for(address).is_none()))?;
    Ok((into, written, rig.cost(&watch, ended)?))
}

fn load(rig: &Rig, speakers: &[Speaker], feeds: &[&Feed], samples: &[IpAddr]) -> Result<Cost> {
    let watch = rig.stopwatch()?;
    let all_routed = || samples.iter().all(|&address| source_for(address).is_some());
    rig.cost(&watch, rig.sending(speakers, feeds, || wait_done(rig, all_routed))?)
}

/// Waits until the daemon is idle and `is_right` holds in the router's namespace. Returns when the daemon last worked,
/// the kernel's work on its behalf included.
fn wait_done(rig: &Rig, is_right: impl Fn() -> bool + Sync) -> Result<Instant> {
    let (began, mut used) = (Instant::now(), rig.daemon.cpu_seconds()?);
    let mut worked = began;
    loop {
        ensure!(began.elapsed() < rig.limit, "the kernel's table is still wrong after {} s", rig.limit.as_secs());
        pause(Duration::from_millis(10))?;
        let before = std::mem::replace(&mut used, rig.daemon.cpu_seconds()?);
        if used - before > 0.001 {
            worked = Instant::now();
        }
        if worked.elapsed() >= QUIET {
            if rig.router.enter(|| Ok(is_right()))? {
                return Ok(worked);
            }
            worked = Instant::now();
        }
    }
}

/// Puts the second feeder on a link of its own, loads both feeds, and takes that link's carrier away.
fn lose_a_link(rig: &Rig, feeds: &[Feed; 2], samples: &[IpAddr]) -> Result<Cost> {
    let [ipv4, ipv6] = Family::ALL.map(|family| Neighbor(2).address(family));
    rig.add_link("eth1", &format!("{ipv4}/31 {ipv6}/127"))?;
    let speakers = rig.feeders()?;
    load(rig, &speakers, &[&feeds[0], &feeds[1]], samples)?;
    let has_moved = |address| source_for(address).is_some_and(|source| source == ROUTER || source == ROUTER_V6);
    let exposed: Vec<IpAddr> =
        rig.router.enter(|| Ok(samples.iter().copied().filter(|&it| !has_moved(it)).collect()))?;
    ensure!(exposed.len() > samples.len() / 10, "only {} of the samples leave by the second link", exposed.len());
    // Linux reports a change of carrier at once only if it has reported none for a second.
    pause(Duration::from_secs(1))?;

    let watch = rig.stopwatch()?;
    let all_moved = || {
        let began = Instant::now();
        while !exposed.iter().step_by(5).all(|&address| has_moved(address)) {
            ensure!(began.elapsed() < rig.limit, "traffic still takes the lost link");
            pause(Duration::from_millis(1))?;
        }
        Ok(Instant::now())
    };
    let ended = thread::scope(|scope| {
        let observer = scope.spawn(|| rig.router.enter(all_moved));
        rig.tester.ip("link set eth1 down")?;
        observer.join().ok().context("the observer failed")?
    })?;
    rig.cost(&watch, ended)
}

/// The source address that the calling thread's namespace would send to `address` from, if it has a route.
fn source_for(address: IpAddr) -> Option<IpAddr> {
    let socket = UdpSocket::bind((Family::of(address).unspecified(), 0)).ok()?;
    socket.connect((address, 9)).ok()?;
    Some(socket.local_addr().ok()?.ip())
}
