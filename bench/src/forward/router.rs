//! Peregrine as a contender: both real processes, with the table and its changes sent over BGP.

use std::net::{IpAddr, TcpStream};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::time::{ClockId, clock_gettime};
use peregrine_common::api::dataplane::{FibEntry, Request};
use peregrine_common::configuration::Engine;
use peregrine_common::{Asn, Family, Prefix};

use super::cores::Cores;
use super::edge;
use super::programs::State;
use super::rig::{OUT, Rig};
use super::workload::{Hop, Workload};
use crate::feed::Speaker;
use crate::lab::{Lab, Peregrine, pause, wait_eq, wait_for};
use crate::report::median;

const FEEDER: Asn = Asn(64500);

const CHANGES_PER_SECOND: u32 = 10_000;
/// The interval between bursts of route changes.
const TICK: Duration = Duration::from_millis(10);
/// Half of a burst moves routes under traffic to another next hop. The rest withdraws or restores idle routes.
const HALF_BURST: usize = (CHANGES_PER_SECOND as u128 * TICK.as_millis() / 1000 / 2) as usize;

pub(super) struct Burst {
    messages: Vec<u8>,
    /// One of the routes that the burst moves, and its new next hop.
    moved: Prefix,
    hop: Hop,
}

/// The address of a route's usual next hop.
fn usual(prefix: &Prefix) -> IpAddr {
    Workload::hop(prefix).address(prefix.family())
}

pub(super) struct Router {
    pub peregrine: Peregrine,
    speaker: Speaker,
    /// IPv4 prefixes in random order: those under traffic, and the others.
    busy: Vec<Prefix>,
    idle: Vec<Prefix>,
    bursts: usize,
}

impl Router {
    pub fn start(
        lab: &Lab,
        rig: &Rig,
        engine: Engine,
        workload: &Workload,
        cores: Cores,
        settings: &[String],
    ) -> Result<Router> {
        lab.link(&rig.tester, "feed 10.0.3.2/24", &rig.router, "feed 10.0.3.1/24")?;
        let mut settings = settings.to_vec();
        if workload.is_edge() {
            edge::add_paths_to_loopbacks(&rig.router)?;
            settings.push(edge::configuration([&rig.ingress, OUT]));
        }
        let peregrine = rig.router.peregrine(&format!(
            "[router]\nasn = 65000\nid = '10.0.3.1'
             [dataplane]\ninterfaces = ['{}', '{OUT}']\nengine = '{engine}'\ncpus = [{}]\n{}
             [[neighbor]]\naddress = '10.0.3.2'\nasn = {}\nfamilies = ['ipv4', 'ipv6']\npassive = true\nmultihop = 2
             import = 'all'\nexport = 'none'",
            rig.ingress,
            cores.router,
            settings.join("\n"),
            FEEDER.0
        ))?;
        let speaker = wait_for("a session with Peregrine", || {
            Speaker::open(rig.tester.enter(|| Ok(TcpStream::connect("10.0.3.1:179")?))?, FEEDER).map(Some)
        })?;

        let ipv4 = |prefixes: &[Prefix]| {
            let mut prefixes: Vec<_> = prefixes.iter().copied().filter(|p| p.family() == Family::Ipv4).collect();
            fastrand::Rng::with_seed(1).shuffle(&mut prefixes);
            prefixes
        };
        let (busy, idle) = (ipv4(&workload.table.reachable), ipv4(&workload.table.idle));
        let router = Router { peregrine, speaker, busy, idle, bursts: 0 };
        let table: Vec<_> = workload.table.all().copied().collect();
        router
            .speaker
            .send(&router.announcement(&table, if workload.is_edge() { edge::bgp_next_hop } else { usual })?)?;
        router.speaker.end_of_rib()?;
        wait_eq("the table to reach the FIB", table.len() as u64, || {
            Ok(router.peregrine.status()?.controlplane_routes)
        })?;
        router.peregrine.wait_workers()?;
        Ok(router)
    }

    fn announcement(&self, prefixes: &[Prefix], next_hop: impl Fn(&Prefix) -> IpAddr) -> Result<Vec<u8>> {
        let mut routes: Vec<_> = prefixes.iter().map(|prefix| (next_hop(prefix), *prefix)).collect();
        routes.sort_by_key(|route| route.0);
        let mut messages = Vec::new();
        for shared in routes.chunk_by(|a, b| a.0 == b.0) {
            let prefixes: Vec<_> = shared.iter().map(|route| route.1).collect();
            messages.extend(self.speaker.announcement(&prefixes, &[FEEDER], shared[0].0)?);
        }
        Ok(messages)
    }

    /// Encodes enough route changes to last for `duration`. This is done in advance, because the feeder has no core of
    /// its own and its work must not be charged to the router.
    pub fn prepare_churn(&mut self, duration: Duration) -> Result<Vec<Burst>> {
        ensure!(self.busy.len().min(self.idle.len()) >= 2 * HALF_BURST, "the table is too small for route changes");
        (0..duration.as_nanos().div_ceil(TICK.as_nanos())).map(|_| self.burst()).collect()
    }

    /// Sends a burst in each tick, and returns how many changes a second reached the FIB.
    pub fn churn(&self, bursts: &[Burst]) -> Result<f64> {
        let (start, mut planned) = (Instant::now(), Duration::ZERO);
        for burst in bursts {
            pause(planned.saturating_sub(start.elapsed()))?;
            self.speaker.send(&burst.messages)?;
            planned += TICK;
        }
        let &Burst { moved, hop, .. } = bursts.last().context("there is no time for a change")?;

        // The FIB applies changes in order, so if the last has arrived, all have. A backlog lowers the reported rate.
        wait_for("the last change to reach the FIB", || {
            let entries: Vec<FibEntry> = self.peregrine.ask_dataplane(&Request::Fib { within: Some(moved) })?;
            let via = entries.iter().find(|entry| entry.prefix == Some(moved)).and_then(|e| e.next_hops.first());
            Ok(via.is_some_and(|via| via.address == Some(hop.address(Family::Ipv4))).then_some(()))
        })?;
        Ok((bursts.len() * 2 * HALF_BURST) as f64 / start.elapsed().max(planned).as_secs_f64())
    }

    fn burst(&mut self) -> Result<Burst> {
        let slice = |all: &[Prefix], index: usize| {
            let count = all.len() / HALF_BURST;
            (all[index % count * HALF_BURST..][..HALF_BURST].to_vec(), index / count)
        };
        let (idle, _) = slice(&self.idle, self.bursts / 2);
        let mut messages = match self.bursts % 2 {
            0 => self.speaker.withdrawal(&idle),
            _ => self.announcement(&idle, usual)?,
        };
        let (busy, lap) = slice(&self.busy, self.bursts);
        let choose = |hop: Hop| if lap.is_multiple_of(2) { hop.twin() } else { hop };
        messages.extend(self.announcement(&busy, |prefix| choose(Workload::hop(prefix)).address(Family::Ipv4))?);
        self.bursts += 1;
        Ok(Burst { messages, moved: busy[0], hop: choose(Workload::hop(&busy[0])) })
    }

    /// Moves the route that `probe` takes back and forth, and returns the median of the seconds from sending the UPDATE
    /// until the tester sees a packet on the new route.
    pub fn time_changes(&self, probe: IpAddr, tester: &State, duration: Duration) -> Result<f64> {
        let entry = self.peregrine.lookup(probe)?;
        let prefix = entry.prefix.context("the probe has no route")?;
        let (usual, via) = (Workload::hop(&prefix), entry.next_hops.first().and_then(|hop| hop.address));
        let first = if via == Some(usual.address(Family::Ipv4)) { usual } else { usual.twin() };

        let (start, mut delays) = (Instant::now(), Vec::new());
        while start.elapsed() < duration {
            for hop in [first.twin(), first] {
                let sent = Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?);
                self.speaker.send(&self.announcement(&[prefix], |_| hop.address(Family::Ipv4))?)?;
                let moved = || Duration::from_nanos(tester.moved_at.load(Relaxed)).checked_sub(sent);
                delays.push(wait_for("a packet on the new route", || Ok(moved()))?.as_secs_f64());
            }
        }
        Ok(median(&mut delays))
    }

    pub fn ensure_running(&self) -> Result<()> {
        self.peregrine.ensure_running()
    }

    pub fn fib_bytes(&self) -> Result<u64> {
        Ok(self.peregrine.status()?.fib_used_bytes)
    }
}
