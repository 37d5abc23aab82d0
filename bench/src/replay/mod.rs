//! `peregrine replay`: plays recorded routes to a router, as one of its BGP neighbours.

mod next_hop;
mod player;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use peregrine_common::{Asn, Family, PerFamily};
use peregrine_controlplane::wire::batch::Item;
use peregrine_controlplane::wire::open::Open;
use serde::Serialize;
use socket2::{Domain, Socket, Type};

use self::player::Player;
use crate::feed::{Mrt, Recording, Speaker};
use crate::report::progress;

const CONNECT_LIMIT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, clap::Args)]
pub struct ReplayArgs {
    /// MRT files or lists of prefixes, plain or packed with gzip or bzip2. They are played in order
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The router, as ADDRESS or ADDRESS:PORT
    #[arg(long, value_name = "ADDRESS", value_parser = router_address, required_unless_present = "list_peers")]
    to: Option<SocketAddr>,
    /// The AS to speak as. The router's own makes the session internal, which leaves paths as they were recorded
    #[arg(long, required_unless_present = "list_peers")]
    asn: Option<Asn>,
    /// The address to connect from
    #[arg(long, value_name = "ADDRESS")]
    from: Option<IpAddr>,
    /// The BGP identifier [default: from the local address]
    #[arg(long, value_name = "ADDRESS")]
    id: Option<Ipv4Addr>,
    /// The next hop for routes of its family; may be repeated [default: an address of the session's interface]
    #[arg(long, value_name = "ADDRESS")]
    next_hop: Vec<IpAddr>,
    /// Play only what this peer in an MRT file said; may be repeated
    #[arg(long, value_name = "ADDRESS")]
    peer: Vec<IpAddr>,
    /// List the peers in the MRT files and play nothing
    #[arg(long)]
    list_peers: bool,
    /// Hang up this long after the last route, which makes the router drop the routes [default: stay until Ctrl-C]
    #[arg(long, value_name = "N")]
    stay_seconds: Option<u32>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn router_address(text: &str) -> Result<SocketAddr, &'static str> {
    let plain = text.parse().map(|address| SocketAddr::new(address, 179));
    plain.or_else(|_| text.parse()).map_err(|_| "expected an address such as 192.0.2.1 or [2001:db8::1]:1179")
}

/// What was sent, and what was not.
#[derive(Debug, Default, Serialize)]
struct Totals {
    announced: u64,
    withdrawn: u64,
    /// Routes, by the reason why they were not sent.
    skipped: BTreeMap<&'static str, u64>,
    malformed_records: u64,
    foreign_records: u64,
    seconds: f64,
}

pub fn run(args: ReplayArgs) -> Result<()> {
    // A slip in the last name should not come to light after the first file has been played.
    for path in &args.files {
        path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
    }
    let (false, Some(to), Some(asn)) = (args.list_peers, args.to, args.asn) else { return list_peers(&args) };
    let stream = connect(args.from, to).with_context(|| format!("cannot connect to {to}"))?;
    let local = stream.local_addr()?.ip();
    let mut open = Open::new(asn, args.id.unwrap_or(Speaker::id_for(local)), &Family::ALL);
    open.capabilities.add_path_send = PerFamily::from_fn(|_| true);
    open.capabilities.extended_messages = true;
    open.capabilities.extended_next_hop = local.is_ipv6();
    open.capabilities.route_refresh = false;
    let speaker = Speaker::open_with(stream, &open, |_| {})
        .with_context(|| format!("{to} needs a neighbor with address {local} and AS {asn}"))?;
    let next_hops = next_hop::choose(&args.next_hop, local, speaker.agreement.send.extended_next_hop)?;

    let started = Instant::now();
    let mut player = Player::new(&speaker, asn, next_hops);
    for path in &args.files {
        play(path, &args.peer, &mut player)?;
    }
    let totals = Totals { seconds: started.elapsed().as_secs_f64(), ..player.finish()? };
    print(&totals, args.json)?;
    ensure!(totals.announced + totals.withdrawn > 0, "there was nothing to send");

    if args.stay_seconds.is_none() {
        progress("The session stays up, so that the router keeps the routes. Ctrl-C ends it.");
    }
    let sent = Instant::now();
    while args.stay_seconds.is_none_or(|seconds| sent.elapsed().as_secs() < seconds.into()) {
        speaker.ensure_up()?;
        std::thread::sleep(Duration::from_millis(200));
    }
    Ok(())
}

fn connect(from: Option<IpAddr>, to: SocketAddr) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(to), Type::STREAM, None)?;
    from.map_or(Ok(()), |from| socket.bind(&SocketAddr::new(from, 0).into()))?;
    socket.connect_timeout(&to.into(), CONNECT_LIMIT)?;
    Ok(socket.into())
}

/// A bar on standard error, if that is a terminal.
fn bar(path: &Path, length: u64) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{prefix:.30!} {wide_bar} {percent:>3}% {eta}")?;
    let name = peregrine_common::text::safe(&path.file_name().unwrap_or_default().to_string_lossy()).into_owned();
    Ok(ProgressBar::new(length).with_style(style).with_prefix(name).with_finish(ProgressFinish::AndClear))
}

fn play(path: &Path, peers: &[IpAddr], player: &mut Player<'_>) -> Result<()> {
    let bar = bar(path, path.metadata()?.len())?;
    match Recording::open(path, &bar)? {
        Recording::List(steps) => {
            bar.set_length(steps.len() as u64);
            bar.reset();
            for steps in steps.chunks(4096) {
                player.steps(steps)?;
                bar.inc(steps.len() as u64);
            }
        }
        Recording::Mrt(mut mrt) => {
            mrt.for_each(|peer, batch| {
                if peers.is_empty() || peers.contains(&peer.address) { player.batch(peer, batch) } else { Ok(()) }
            })
            .with_context(|| format!("cannot play {}", path.display()))?;
            player.totals.malformed_records += mrt.malformed;
            player.totals.foreign_records += mrt.foreign;
        }
    }
    Ok(())
}

fn print(totals: &Totals, json: bool) -> Result<()> {
    let mut out = io::stdout().lock();
    if json {
        return Ok(writeln!(out, "{}", serde_json::to_string(totals)?)?);
    }
    let Totals { announced, withdrawn, seconds, .. } = totals;
    writeln!(out, "Sent {announced} announcements and {withdrawn} withdrawals in {seconds:.1} s.")?;
    for (reason, count) in &totals.skipped {
        writeln!(out, "Skipped {count} routes: {reason}.")?;
    }
    for (count, kind) in [(totals.malformed_records, "Malformed"), (totals.foreign_records, "Other than unicast BGP")] {
        if count > 0 {
            writeln!(out, "{kind}: {count} of the records.")?;
        }
    }
    Ok(())
}

fn list_peers(args: &ReplayArgs) -> Result<()> {
    let mut peers = BTreeMap::<_, [usize; 2]>::new();
    let (mut malformed, mut foreign) = (0, 0);
    for path in &args.files {
        let mut mrt = Mrt::open(path, &bar(path, path.metadata()?.len())?)?;
        mrt.for_each(|peer, batch| {
            for item in &batch.items {
                match item {
                    Item::Announce { nlri, .. } => peers.entry(peer).or_default()[0] += nlri.len(),
                    Item::Withdraw { nlri } => peers.entry(peer).or_default()[1] += nlri.len(),
                    Item::EndOfRib(_) | Item::Refresh(..) => {}
                }
            }
            Ok(())
        })
        .with_context(|| format!("cannot read {}", path.display()))?;
        (malformed, foreign) = (malformed + mrt.malformed, foreign + mrt.foreign);
    }
    let left_out = format!("{malformed} records are malformed, and {foreign} are of other than unicast BGP");
    ensure!(!peers.is_empty(), "no peer has any routes: {left_out}");
    if malformed + foreign > 0 {
        progress(format!("Left out: {left_out}."));
    }
    let mut out = io::stdout().lock();
    if args.json {
        let rows = peers.iter().map(|(peer, [announced, withdrawn])| {
            serde_json::json!({"address": peer.address, "asn": peer.asn, "announced": announced, "withdrawn": withdrawn})
        });
        return Ok(writeln!(out, "{}", serde_json::Value::from_iter(rows))?);
    }
    writeln!(out, "{:<39} {:>10} {:>10} {:>10}", "PEER", "AS", "ANNOUNCED", "WITHDRAWN")?;
    for (peer, [announced, withdrawn]) in peers {
        writeln!(out, "{:<39} {:>10} {announced:>10} {withdrawn:>10}", peer.address, peer.asn)?;
    }
    Ok(())
}
