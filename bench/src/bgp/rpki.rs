//! What origin validation and hijack detection add to a load.
//!
//! A rejected route is cheaper than one that is passed on. So the feed's origins are made to fit the VRPs, the
//! prefixes that no origin can make valid are left out, and both runs relay the same routes.

use std::fs::File;
use std::io::{BufReader, BufWriter, Write};
use std::path::Path;

use anyhow::{Context, Result};
use foldhash::HashMap;
use peregrine_common::api::controlplane::{Request, Rpki};
use peregrine_common::{Asn, Prefix};
use serde::{Deserialize, Serialize};

use super::daemon::Daemon;
use super::feed::{Feeder, Table};
use super::rig::{Plan, ROUTER_ASN};
use super::{Bench, TIME};
use crate::lab::wait_eq;

#[derive(Serialize, Deserialize)]
struct Vrps {
    roas: Vec<Roa>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Roa {
    prefix: Prefix,
    max_length: u8,
    asn: Asn,
}

pub(super) fn run(bench: &mut Bench<'_>, table: &Table) -> Result<()> {
    let mut vrps = bench.args.vrps.as_deref().map_or_else(|| Ok(generate(table)), read)?;
    vrps.roas.sort_unstable();
    vrps.roas.dedup();
    let file = tempfile::NamedTempFile::new()?;
    let mut writer = BufWriter::new(&file);
    serde_json::to_writer(&mut writer, &vrps)?;
    writer.flush()?;

    let mut feeder = Feeder::new(table, &bench.pool, 0);
    for run in origins(table, &vrps).chunk_by(|a, b| a.1 == b.1) {
        feeder.origin = run[0].1;
        feeder.announce(&run.iter().map(|&(place, _)| place).collect::<Vec<_>>())?;
    }
    let feed = feeder.finish();
    let case = format!("{} routes and {} VRPs", feed.offers.len(), vrps.roas.len());
    let contenders = [
        ("RPKI and hijack detection", format!("[rpki]\nfile = {:?}", file.path()), vrps.roas.len() as u64),
        ("neither", "[hijack]\naction = 'off'".into(), 0),
    ];
    for _ in 0..bench.args.rounds {
        for (name, extra, count) in &contenders {
            let rig = bench.start(&case, Daemon::Peregrine, &Plan { extra: extra.clone(), ..Plan::relay(1) })?;
            if *count > 0 {
                let router = rig.daemon.peregrine()?;
                wait_eq("the VRPs", *count, || {
                    Ok(router.ask::<Rpki>(&Request::ShowRpki)?.iter().map(|r| r.vrps).sum::<u64>())
                })?;
            }
            bench.record(&case, name, &rig.relay(table, &[&feed])?);
        }
    }
    let slowdown = bench.report.ratio(&case, contenders[0].0, contenders[1].0, &TIME);
    bench.report.at_most("time with RPKI and hijack detection, against neither", slowdown, 1.3);
    Ok(())
}

fn read(path: &Path) -> Result<Vrps> {
    let read = || anyhow::Ok(serde_json::from_reader(BufReader::new(File::open(path)?))?);
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// VRPs for nine in sixteen of the prefixes, which is the real proportion.
fn generate(table: &Table) -> Vrps {
    let mut random = fastrand::Rng::with_seed(1);
    let roas = table.prefixes.chunks(16).flat_map(|block| {
        let asn = Asn(random.u32(131_072..210_000));
        block.iter().take(9).map(move |&prefix| Roa { prefix, max_length: prefix.family().bits(), asn })
    });
    Vrps { roas: roas.collect() }
}

/// The places of the prefixes that can avoid being invalid. Each comes with the origin that it needs, if a VRP covers
/// it.
fn origins(table: &Table, vrps: &Vrps) -> Vec<(u32, Option<Asn>)> {
    let by_prefix: HashMap<_, _> = vrps.roas.chunk_by(|a, b| a.prefix == b.prefix).map(|r| (r[0].prefix, r)).collect();
    let usable = |asn: Asn| asn != Asn(0) && asn != Asn::TRANS && asn < ROUTER_ASN;
    let origin = |(place, prefix): (u32, &Prefix)| {
        let covering = (0..=prefix.length()).rev().filter_map(|length| by_prefix.get(&prefix.shortened(length)));
        let mut covering = covering.copied().flatten().peekable();
        if covering.peek().is_none() {
            return Some((place, None));
        }
        covering.find(|roa| roa.max_length >= prefix.length() && usable(roa.asn)).map(|roa| (place, Some(roa.asn)))
    };
    (0..).zip(&table.prefixes).filter_map(origin).collect()
}
