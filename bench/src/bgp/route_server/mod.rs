//! A route server at an exchange: every client sends its routes at once, and each is sent a table of its own.

mod configs;
mod exchange;

use std::time::Instant;

use anyhow::{Context, Result};

use self::exchange::{CLIENTS, Exchange, client_asn};
use super::Bench;
use super::daemon::Daemon;
use super::feed::{Feed, Table};
use super::listener::Mirror;
use super::rig::{Cost, Plan, Rig};

pub(super) fn run(bench: &mut Bench<'_>, table: &Table) -> Result<()> {
    let exchange = Exchange::generate(table, &bench.pool);
    let feeds = (0..CLIENTS).map(|client| exchange.feed(client)).collect::<Result<Vec<_>>>()?;
    let irr = tempfile::tempdir()?;
    let configs = Some(configs::write(&exchange, irr.path())?);
    let plan = Plan { feeders: CLIENTS, configs, first_asn: Some(client_asn(0)), ..Plan::default() };
    let case = format!("{CLIENTS} route-server clients");
    bench.report.note(format!(
        "The route server's clients send {} routes to {} prefixes.",
        exchange.routes(),
        exchange.table.prefixes.len()
    ));
    let (feeds, due) = (Vec::from_iter(&feeds), exchange.due_tables());
    bench.compare(&case, &[Daemon::Peregrine, Daemon::Bird], &plan, |rig| load(rig, &exchange.table, &feeds, &due))?;
    bench.faster_than_bird(&case, 5.0);
    bench.smaller_than_bird(&case, 1.0);
    Ok(())
}

/// Sends the feeds, and measures until every client has exactly the table that it is `due`.
fn load(rig: &Rig, table: &Table, feeds: &[&Feed], due: &[Feed]) -> Result<Cost> {
    let room = feeds.iter().map(|feed| feed.messages.len()).sum::<usize>() * 5 / 4;
    let mut mirrors = Vec::from_iter(feeds.iter().map(|_| Mirror::new(table)));
    let speakers = mirrors.iter().enumerate().map(|(client, mirror)| rig.connect(client, || mirror.ear.recorder(room)));
    let speakers = speakers.collect::<Result<Vec<_>>>()?;
    let watch = rig.stopwatch()?;
    let ended = rig.sending(&speakers, feeds, || {
        let ears = Vec::from_iter(mirrors.iter().map(|mirror| mirror.ear.clone()));
        let last = || ears.iter().filter_map(|ear| ear.heard().last).max();
        rig.wait_idle(Instant::now(), last)?;
        for (client, (mirror, due)) in mirrors.iter_mut().zip(due).enumerate() {
            mirror.catch_up()?;
            if mirror.check(&[due]).is_err() {
                let settled = rig.settle_mirror(mirror, &speakers[client], &[due]);
                settled.with_context(|| format!("for the client in AS {}", client_asn(client)))?;
            }
        }
        last().context("no route came")
    })?;
    rig.cost(&watch, ended)
}
