//! The cases in which every daemon takes routes in and sends the best ones on.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::ValueEnum;

use super::daemon::Daemon;
use super::feed::{Feed, Feeder, Table};
use super::listener::Ear;
use super::rig::Plan;
use super::{Bench, MEMORY, PEREGRINE, TIME};
use crate::feed::Speaker;
use crate::lab::{pause, wait_within};

pub(super) fn feeds_case(count: usize) -> String {
    format!("{count} full feed{}", if count == 1 { "" } else { "s" })
}

pub(super) fn feeds(bench: &mut Bench<'_>, table: &Table, count: usize) -> Result<()> {
    let feeds = (0..count).map(|index| Feeder::full(table, &bench.pool, index)).collect::<Result<Vec<_>>>()?;
    let (case, feeds) = (feeds_case(count), Vec::from_iter(&feeds));
    bench.compare(&case, Daemon::value_variants(), &Plan::relay(count), |rig| rig.relay(table, &feeds))?;
    if count == 10 {
        ahead_of_all(bench, &case);
    } else {
        let (speed, memory) = if count == 1 { (3.0, 1.0) } else { (7.0, 0.4) };
        bench.faster_than_bird(&case, speed);
        bench.smaller_than_bird(&case, memory);
    }
    Ok(())
}

fn ahead_of_all(bench: &mut Bench<'_>, case: &str) {
    for measure in [TIME, MEMORY] {
        let others = Daemon::value_variants().iter().filter(|&&daemon| daemon != Daemon::Peregrine);
        let ratios = others.filter_map(|other| bench.report.ratio(case, PEREGRINE, other.name(), &measure));
        let worst = ratios.reduce(f64::max);
        bench.report.at_most(&format!("{case}: {} against the best of the others", measure.name), worst, 1.0);
    }
}

pub(super) fn loss(bench: &mut Bench<'_>, table: &Table) -> Result<()> {
    const CASE: &str = "losing a full feed";
    let full = Feeder::full(table, &bench.pool, 0)?;
    let mut feeder = Feeder::new(table, &bench.pool, 1);
    table.places().chunks(600).step_by(2).try_for_each(|places| feeder.announce(places))?;
    let half = feeder.finish();
    bench.compare(CASE, Daemon::value_variants(), &Plan::relay(2), |rig| {
        let (speakers, mut listener) = (rig.feeders()?, rig.listener(table, &[&full, &half])?);
        rig.load(&speakers, &[&full, &half], &mut listener)?;
        let watch = rig.stopwatch()?;
        speakers[0].close();
        rig.cost(&watch, rig.settle(&mut listener, &[&half])?)
    })?;
    bench.faster_than_bird(CASE, 3.0);
    Ok(())
}

/// Relays one feed to many listeners. One listener's table is checked in full, and the others only count routes.
pub(super) fn fanout(bench: &mut Bench<'_>, table: &Table) -> Result<()> {
    const CASE: &str = "1 full feed to 100 peers";
    let feed = Feeder::full(table, &bench.pool, 0)?;
    let plan = Plan { listeners: 100, heavy: true, ..Plan::relay(1) };
    bench.compare(CASE, Daemon::value_variants(), &plan, |rig| {
        let (speakers, mut listener) = (rig.feeders()?, rig.listener(table, &[&feed])?);
        let ears: Vec<Ear> = (1..plan.listeners).map(|_| Ear::default()).collect();
        let others = ears.iter().zip(2..).map(|(ear, index)| rig.connect(index, || ear.counter()));
        let others = others.collect::<Result<Vec<_>>>()?;
        others.iter().try_for_each(Speaker::end_of_rib)?;
        let watch = rig.stopwatch()?;
        let ended = rig.sending(&speakers, &[&feed], || {
            wait_within(rig.limit, "every peer to have the table", || {
                rig.daemon.ensure_running()?;
                Ok(ears.iter().all(|ear| ear.heard().announced >= table.prefixes.len()).then_some(()))
            })?;
            rig.settle(&mut listener, &[&feed])
        })?;
        others.iter().try_for_each(Speaker::ensure_up)?;
        rig.cost(&watch, ears.iter().filter_map(|ear| ear.heard().last).fold(ended, Instant::max))
    })?;
    ahead_of_all(bench, CASE);
    Ok(())
}

/// Times many small sessions, from the first connection. The sessions must then stay up for longer than their hold
/// time.
pub(super) fn sessions(bench: &mut Bench<'_>, table: &Table) -> Result<()> {
    const SESSIONS: usize = 1000;
    const HOLD_SECONDS: u16 = 9;
    ensure!(table.prefixes.len() >= SESSIONS, "a thousand sessions need a thousand prefixes");
    let each = (table.prefixes.len() / SESSIONS).min(100);
    let feed = |(index, places): (usize, &[u32])| {
        let mut feeder = Feeder::new(table, &bench.pool, index);
        feeder.announce(places).map(|()| feeder.finish())
    };
    let feeds = table.places().chunks(each).take(SESSIONS).enumerate().map(feed).collect::<Result<Vec<_>>>()?;
    let feeds: Vec<&Feed> = feeds.iter().collect();
    let plan = Plan { heavy: false, hold_seconds: Some(HOLD_SECONDS), ..Plan::relay(SESSIONS) };
    bench.compare(&format!("{SESSIONS} sessions of {each} prefixes"), Daemon::value_variants(), &plan, |rig| {
        let mut listener = rig.listener(table, &feeds)?;
        let watch = rig.stopwatch()?;
        let speakers = rig.feeders()?;
        speakers.iter().zip(&feeds).try_for_each(|(speaker, feed)| speaker.send(&feed.messages))?;
        let cost = rig.cost(&watch, rig.settle(&mut listener, &feeds)?)?;
        pause(Duration::from_secs(u64::from(HOLD_SECONDS) + 1))?;
        speakers.iter().try_for_each(Speaker::ensure_up)?;
        Ok(cost)
    })
}
