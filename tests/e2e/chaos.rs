//! Random faults under route churn. After each, the FIB must equal the RIB, and both what the neighbours announce.
//!
//! `PEREGRINE_FAULTS=200` is the long form, and `PEREGRINE_SEED` chooses another sequence.

use std::collections::BTreeMap;
use std::net::{IpAddr, TcpStream};
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use peregrine_bench::feed::{Speaker, generate};
use peregrine_bench::lab::{Node, Peregrine, Plane, Signal, pause, wait_for, wait_until};
use peregrine_common::api::controlplane::{self, Route, RouteFilter};
use peregrine_common::api::dataplane::{self, FibEntry, RouteSource};
use peregrine_common::configuration::Engine;
use peregrine_common::{Asn, Prefix};

use crate::one_router::{LEFT, Net, RIGHT, config, ip, wait_balanced};
use crate::setting;

const PREFIXES: usize = 2000;
/// More than the delta ring holds.
const FLOOD: usize = 70_000;

#[derive(Clone, Copy, Debug)]
enum Fault {
    End(&'static [Plane], Signal),
    Pause(Plane),
    FlapLink(usize),
    FlapSession(usize),
    FillRing,
    /// A kill at some moment while a large table is being written.
    KillUnderLoad(Plane),
    Reload,
}

const FAULTS: [Fault; 14] = [
    Fault::End(&[Plane::Control], Signal::SIGKILL),
    Fault::End(&[Plane::Data], Signal::SIGKILL),
    Fault::End(&[Plane::Data, Plane::Control], Signal::SIGKILL),
    Fault::End(&[Plane::Control, Plane::Data], Signal::SIGUSR2),
    Fault::Pause(Plane::Control),
    Fault::Pause(Plane::Data),
    Fault::FlapLink(0),
    Fault::FlapLink(1),
    Fault::FlapSession(0),
    Fault::FlapSession(1),
    Fault::KillUnderLoad(Plane::Control),
    Fault::KillUnderLoad(Plane::Data),
    Fault::FillRing,
    Fault::Reload,
];

/// A host that speaks BGP, and what it announces: a path length for each prefix.
struct Upstream {
    node: Node,
    index: usize,
    routes: BTreeMap<Prefix, usize>,
    session: Option<Speaker>,
}

impl Upstream {
    fn next_hop(&self, prefix: &Prefix) -> IpAddr {
        ip([LEFT, RIGHT][self.index][usize::from(prefix.address().is_ipv6())])
    }

    fn announce(&self, session: &Speaker, prefixes: &[Prefix], length: usize) -> Result<()> {
        let path = vec![Asn(64501 + self.index as u32); length];
        [LEFT, RIGHT][self.index].iter().try_for_each(|next_hop| session.announce(prefixes, &path, ip(next_hop)))
    }

    /// Announces prefixes, or with no length withdraws them. A session that has ended is mended later.
    fn change(&mut self, prefixes: &[Prefix], length: Option<usize>) {
        for &prefix in prefixes {
            match length {
                Some(length) => self.routes.insert(prefix, length),
                None => self.routes.remove(&prefix),
            };
        }
        self.session = self.session.take().filter(|session| {
            length.map_or_else(|| session.withdraw(prefixes), |length| self.announce(session, prefixes, length)).is_ok()
        });
    }

    fn mend(&mut self) -> Result<()> {
        if self.session.as_ref().is_some_and(|session| session.ensure_up().is_ok()) {
            return Ok(());
        }
        self.session = None;
        let stream = self.node.enter(|| Ok(TcpStream::connect(format!("10.0.{}.1:179", self.index + 1))?))?;
        let session = Speaker::open(stream, Asn(64501 + self.index as u32))?;
        for length in 1..=4 {
            let prefixes: Vec<_> =
                self.routes.iter().filter(|route| *route.1 == length).map(|route| *route.0).collect();
            self.announce(&session, &prefixes, length)?;
        }
        session.end_of_rib()?;
        self.session = Some(session);
        Ok(())
    }
}

struct Chaos {
    net: Net,
    router: Peregrine,
    upstreams: [Upstream; 2],
    /// The prefixes that churn, then those of the flood.
    prefixes: Vec<Prefix>,
    /// Whether the configuration rejects the right host's routes.
    filtering: bool,
    random: Rng,
}

fn configuration(filtering: bool) -> String {
    let neighbors = [(1, "all"), (2, if filtering { "none" } else { "all" })].map(|(n, import)| {
        format!(
            "[[neighbor]]\naddress = '10.0.{n}.2'\nasn = 6450{n}\nfamilies = ['ipv4', 'ipv6']\npassive = true
             import = '{import}'\nexport = 'none'\n"
        )
    });
    config(Engine::AfXdp, &["eth1", "eth2"], &format!("[hijack]\naction = 'off'\n{}", neighbors.concat()))
        .replace("fib-memory-mib = 16", "fib-memory-mib = 32")
}

impl Chaos {
    fn churn(&mut self) {
        for _ in 0..20 {
            let (index, start) = (self.random.usize(..2), self.random.usize(..PREFIXES - 50));
            // One neighbour's lengths are odd and the other's even, so the shorter path always decides.
            let length = self.random.choice([None, Some(1 + index), Some(3 + index)]).flatten();
            self.upstreams[index].change(&self.prefixes[start..start + self.random.usize(1..50)], length);
        }
    }

    fn inflict(&mut self, fault: Fault) -> Result<()> {
        self.churn();
        match fault {
            Fault::End(planes, signal) => {
                planes.iter().try_for_each(|&plane| self.router.stop(plane, signal).map(drop))?;
                self.churn();
                planes.iter().try_for_each(|&plane| self.router.start(plane))?;
            }
            Fault::Pause(plane) => {
                self.router.process(plane)?.signal(Signal::SIGSTOP)?;
                self.churn();
                self.router.process(plane)?.signal(Signal::SIGCONT)?;
            }
            Fault::FlapLink(index) => {
                self.net.node.ip(&format!("link set eth{} down", index + 1))?;
                self.churn();
                self.net.node.ip(&format!("link set eth{} up", index + 1))?;
            }
            Fault::FlapSession(index) => self.upstreams[index].session = None,
            Fault::FillRing => {
                self.router.process(Plane::Data)?.signal(Signal::SIGSTOP)?;
                self.upstreams[0].change(&self.prefixes[PREFIXES..], Some(1));
                wait_until("the ring to fill", || {
                    let summary = self.router.summary()?;
                    Ok(summary.paths >= FLOOD as u64 && summary.fib_pending > 0)
                })?;
                self.churn();
                self.upstreams[0].change(&self.prefixes[PREFIXES..], None);
                self.router.process(Plane::Data)?.signal(Signal::SIGCONT)?;
            }
            Fault::KillUnderLoad(plane) => {
                let before = self.router.status()?.generation;
                self.upstreams[0].change(&self.prefixes[PREFIXES..PREFIXES + FLOOD / 4], Some(1));
                wait_until("the load to begin", || Ok(self.router.status()?.generation > before))?;
                pause(Duration::from_micros(self.random.u64(..20_000)))?;
                self.router.restart(plane, Signal::SIGKILL)?;
                self.upstreams[0].change(&self.prefixes[PREFIXES..PREFIXES + FLOOD / 4], None);
            }
            Fault::Reload => {
                self.filtering ^= true;
                self.router.reload(&configuration(self.filtering))?;
            }
        }
        self.churn();
        Ok(())
    }

    fn expected(&self) -> BTreeMap<Prefix, IpAddr> {
        let heard = &self.upstreams[..if self.filtering { 1 } else { 2 }];
        let best = |prefix: &Prefix| {
            heard.iter().filter(|up| up.routes.contains_key(prefix)).min_by_key(|up| up.routes[prefix])
        };
        self.prefixes[..PREFIXES].iter().filter_map(|prefix| Some((*prefix, best(prefix)?.next_hop(prefix)))).collect()
    }

    fn settle(&mut self) -> Result<()> {
        let expected = self.expected();
        wait_until("the FIB, the RIB and the announcements to agree", || {
            self.upstreams.iter_mut().try_for_each(Upstream::mend)?;
            let (summary, status) = (self.router.summary()?, self.router.status()?);
            ensure!(summary.converged && !summary.restarting && summary.dataplane_connected, "{summary:?}");
            ensure!(status.stale_routes == 0 && status.refused_routes == 0 && status.workers > 0, "{status:?}");

            let filter = RouteFilter { best: true, ..RouteFilter::default() };
            let routes: Vec<Route> = self.router.ask(&controlplane::Request::ShowRoutes(filter))?;
            let rib = routes.iter().filter_map(|route| Some((route.prefix, route.paths.first()?.attributes.next_hop?)));
            let entries: Vec<FibEntry> = self.router.ask_dataplane(&dataplane::Request::Fib { within: None })?;
            let learned = entries.iter().filter(|entry| entry.source == Some(RouteSource::Bgp));
            let fib = learned.filter_map(|entry| Some((entry.prefix?, entry.next_hops.first()?.address?)));
            for (name, table) in [("RIB", rib.collect::<BTreeMap<_, _>>()), ("FIB", fib.collect())] {
                let odd = expected.keys().chain(table.keys()).find(|prefix| table.get(prefix) != expected.get(prefix));
                if let Some(prefix) = odd {
                    anyhow::bail!(
                        "the {name} has {:?} for {prefix}, not {:?}",
                        table.get(prefix),
                        expected.get(prefix)
                    );
                }
            }
            Ok(status.controlplane_routes == expected.len() as u64)
        })?;
        self.net.wait_crossing()?;
        wait_balanced(&self.router, "eth1").map(drop)
    }

    /// The descriptors and the private memory of each process, then the FIB's memory, groups and pins.
    fn holdings(&self) -> Result<[u64; 7]> {
        let [control, data] = [self.router.process(Plane::Control)?, self.router.process(Plane::Data)?];
        let (status, run_dir) = (self.router.status()?, self.router.run_dir());
        let files = self.net.node.sh(&format!("find {}", run_dir.display()))?.lines().count();
        let [control_fds, data_fds, files] =
            [control.descriptors()?, data.descriptors()?, files].map(|count| count as u64);
        Ok([
            control_fds,
            data_fds,
            control.memory("RssAnon")?,
            data.memory("RssAnon")?,
            status.fib_used_bytes,
            status.groups,
            files,
        ])
    }
}

#[test]
fn after_every_fault_the_fib_equals_the_rib_and_nothing_has_leaked() -> Result<()> {
    let mut random = Rng::with_seed(setting("PEREGRINE_SEED", 1));
    let net = Net::new()?;
    let router = net.node.peregrine(&configuration(false))?;
    let upstreams = [(0, &net.left), (1, &net.right)].map(|(index, node)| Upstream {
        node: node.clone(),
        index,
        routes: BTreeMap::new(),
        session: None,
    });
    let mut prefixes = generate(PREFIXES + FLOOD - 500, 500, 1);
    // The IPv6 prefixes are last, and all of them are to churn.
    prefixes.reverse();
    random.shuffle(&mut prefixes[..PREFIXES]);
    let mut chaos = Chaos { net, router, upstreams, prefixes, filtering: false, random };

    // The measure is taken after the heaviest fault, since an allocator keeps some of what it has needed.
    chaos.settle()?;
    chaos.inflict(Fault::FillRing)?;
    chaos.settle()?;
    let start = chaos.holdings()?;
    let slack = [0, 0, start[2] / 2 + (8 << 20), start[3] / 2 + (8 << 20), 1 << 20, 8, 0];

    // A restart would hide a leak, so the second half of the run has none. Each half deals whole packs of its faults.
    let count = setting("PEREGRINE_FAULTS", 28) as usize;
    let (mut pack, mut most) = (Vec::new(), start);
    for number in 0..count {
        if pack.is_empty() {
            pack.extend(
                FAULTS
                    .iter()
                    .filter(|fault| number < count / 2 || !matches!(fault, Fault::End(..) | Fault::KillUnderLoad(_))),
            );
            chaos.random.shuffle(&mut pack);
        }
        let fault = pack.remove(0);
        eprintln!("fault {number}: {fault:?}");
        chaos.inflict(fault)?;
        chaos.settle()?;
        let now = wait_for("descriptors and memory to be given back", || {
            let now = chaos.holdings()?;
            ensure!((0..now.len()).all(|i| now[i] <= start[i] + slack[i]), "{now:?}, from {start:?}");
            Ok(Some(now))
        })?;
        most = std::array::from_fn(|i| most[i].max(now[i]));
    }
    println!("{count} faults; holdings at the start {start:?}, at most {most:?}");
    Ok(())
}
