//! Whether Peregrine's cost grows faster than its job, and whether its memory grows with time.

use anyhow::Result;
use peregrine_common::Family;

use super::daemon::Daemon;
use super::feed::{Feed, Feeder, Offer, Table};
use super::relay::feeds_case;
use super::rig::{Plan, Rig};
use super::{Bench, CPU, MEMORY, PEREGRINE};
use crate::feed::{Step, generate, read_steps};
use crate::report::{Better, Measure, Report};

const BEFORE: Measure = Measure { name: "memory before", unit: "MB", better: Better::Neither };
const AFTER: Measure = Measure { name: "memory after", unit: "MB", better: Better::Lower };

/// Reports the cost for each unit of work in `large` relative to `small`, where `large` has `times` as much work.
/// Larger tables miss the CPU caches more often, so up to 1.5 times the cost still counts as linear.
fn judge(report: &mut Report, small: &str, large: &str, times: f64) {
    for measure in [CPU, MEMORY] {
        let costs = report.median(large, PEREGRINE, &measure).zip(report.median(small, PEREGRINE, &measure));
        let target = format!("{large}: {} for each route, against {small}", measure.name);
        report.at_most(&target, costs.map(|(large, small)| large / small / times), 1.5);
    }
}

pub(super) fn judge_feeds(report: &mut Report) {
    for count in [4, 10] {
        judge(report, &feeds_case(1), &feeds_case(count), count as f64);
    }
}

fn relay(bench: &mut Bench<'_>, case: &str, plan: &Plan, table: &Table, feed: &Feed) -> Result<()> {
    bench.compare(case, &[Daemon::Peregrine], plan, |rig| rig.relay(table, &[feed]))
}

/// Compares the cost of two tables, one ten times the other. Both are generated, so that they have the same shape.
pub(super) fn tenfold(bench: &mut Bench<'_>, like: &Table) -> Result<()> {
    let ipv4 = like.prefixes.iter().filter(|prefix| prefix.family() == Family::Ipv4).count();
    let cases = [1, 10].map(|times| format!("{} generated prefixes", times * like.prefixes.len()));
    for (case, times) in cases.iter().zip([1, 10]) {
        let table = Table::new(generate(times * ipv4, times * (like.prefixes.len() - ipv4), 1));
        relay(bench, case, &Plan::relay(1), &table, &Feeder::full(&table, &bench.pool, 0)?)?;
    }
    judge(&mut bench.report, &cases[0], &cases[1], 10.0);
    Ok(())
}

pub(super) fn skew(bench: &mut Bench<'_>, table: &Table) -> Result<()> {
    let cases = ["varied attributes", "attributes alike but for one community"];
    relay(bench, cases[0], &Plan::relay(1), table, &Feeder::full(table, &bench.pool, 0)?)?;
    relay(bench, cases[1], &Plan::relay(1), table, &Feeder::full(table, &bench.pool.narrowed(), 0)?)?;
    judge(&mut bench.report, cases[0], cases[1], 1.0);

    let few = Table::new(table.prefixes.iter().copied().take(11));
    let cases = [4000, 16_000].map(|paths| (paths, format!("10 prefixes with {paths} paths each")));
    for (paths, case) in &cases {
        let mut feeder = Feeder::new(&few, &bench.pool, 0);
        feeder.add_path = true;
        // The last prefix comes once, at the end, and so stops the clock.
        (0..paths * 10).map(|path| path % 10).chain([10]).try_for_each(|place| feeder.announce(&[place]))?;
        relay(bench, case, &Plan { add_path: true, ..Plan::relay(1) }, &few, &feeder.finish())?;
    }
    judge(&mut bench.report, &cases[0].1, &cases[1].1, 4.0);
    Ok(())
}

pub(super) fn churn(bench: &mut Bench<'_>, first: &Table) -> Result<()> {
    let mut steps = Vec::new();
    for path in &bench.args.churn {
        steps.extend(read_steps(path)?);
    }
    if bench.args.churn.is_empty() {
        steps = generated_churn(first);
    }
    let mut table = first.clone();
    let steps: Vec<_> = steps.iter().filter_map(|step| Some((table.add(step.prefix)?, step.announce))).collect();
    let mut feeder = Feeder::new(&table, &bench.pool, 0);
    feeder.announce(&first.places())?;
    let full = feeder.finish();
    for run in steps.chunk_by(|a, b| a.1 == b.1) {
        let places: Vec<u32> = run.iter().map(|step| step.0).collect();
        if run[0].1 { feeder.announce(&places)? } else { feeder.withdraw(&places) }
    }
    let mut churn = feeder.take();
    let mut last = vec![Offer::default(); table.prefixes.len()];
    full.offers.iter().chain(&churn.offers).for_each(|&(place, offer)| last[place as usize] = offer);
    churn.offers = (0..).zip(last).filter(|(_, offer)| offer.rank().is_some()).collect();

    let case = format!("{} changes", steps.len());
    keeps_its_size(bench, &case, |rig, note_size| {
        let (speakers, mut listener) = (rig.feeders()?, rig.listener(&table, &[&full])?);
        rig.load(&speakers, &[&full], &mut listener)?;
        note_size()?;
        rig.load(&speakers, &[&churn], &mut listener)?;
        note_size()
    })
}

/// Generates a day of churn. As in a real day, there are twice as many changes as prefixes, and they affect a tenth of
/// the table.
fn generated_churn(table: &Table) -> Vec<Step> {
    let mut random = fastrand::Rng::with_seed(1);
    let unstable: Vec<_> = table.prefixes.chunks(6).step_by(10).collect();
    let event = |_| {
        let announce = random.u8(..10) > 0;
        unstable[random.usize(..unstable.len())].iter().map(move |&prefix| Step { prefix, announce })
    };
    (0..table.prefixes.len() / 3).flat_map(event).collect()
}

pub(super) fn flaps(bench: &mut Bench<'_>, table: &Table) -> Result<()> {
    let (feed, flaps) = (Feeder::full(table, &bench.pool, 0)?, bench.args.flaps);
    keeps_its_size(bench, &format!("{flaps} flaps of a full feed"), |rig, note_size| {
        let mut listener = rig.listener(table, &[&feed])?;
        for flap in 0..=flaps {
            let speakers = rig.feeders()?;
            rig.load(&speakers, &[&feed], &mut listener)?;
            if flap == 0 || flap == flaps {
                note_size()?;
            }
            drop(speakers);
            rig.settle(&mut listener, &[])?;
        }
        Ok(())
    })
}

/// Checks that memory does not grow during `work`, which calls its second argument at its start and at its end.
fn keeps_its_size(
    bench: &mut Bench<'_>,
    case: &str,
    work: impl Fn(&Rig, &mut dyn FnMut() -> Result<()>) -> Result<()>,
) -> Result<()> {
    bench.alone(case, &Plan::relay(1), |rig, report| {
        let mut measure = BEFORE;
        work(rig, &mut || {
            let bytes = rig.daemon.memory("VmRSS")?;
            report.sample(case, PEREGRINE, &std::mem::replace(&mut measure, AFTER), bytes as f64 / 1e6);
            Ok(())
        })
    })?;
    let sizes = bench.report.median(case, PEREGRINE, &AFTER).zip(bench.report.median(case, PEREGRINE, &BEFORE));
    bench.report.at_most(
        &format!("{case}: memory against the start"),
        sizes.map(|(after, before)| after / before),
        1.1,
    );
    Ok(())
}
