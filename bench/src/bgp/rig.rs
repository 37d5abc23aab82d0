//! One daemon in a namespace, and its neighbours in another, on one link.

use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use peregrine_common::{Asn, Family, PerFamily, Prefix};
use peregrine_controlplane::wire::open::Open;
use socket2::{Domain, Socket, Type};

use super::daemon::{Daemon, Running};
use super::feed::{Feed, Table};
use super::listener::Mirror;
use crate::feed::Speaker;
use crate::lab::{Lab, Node, pause, wait_for};

pub(super) const ROUTER_ASN: Asn = Asn(4_200_000_000);
pub(super) const ROUTER: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
pub(super) const ROUTER_V6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 1);

pub(super) static OWN_NETWORKS: LazyLock<[Prefix; 2]> =
    LazyLock::new(|| [Prefix::host(ROUTER.into()).shortened(16), Prefix::host(ROUTER_V6.into()).shortened(64)]);

/// How long a daemon may stay idle with a wrong table before the benchmark gives up on it.
const STUCK: Duration = Duration::from_secs(15);
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// One of the daemon's neighbours. Feeders are numbered from 0, and listeners follow them.
#[derive(Clone, Copy)]
pub(super) struct Neighbor(pub usize);

impl Neighbor {
    pub fn asn(self) -> Asn {
        Asn(ROUTER_ASN.0 + 1 + self.0 as u32)
    }

    pub fn address(self, family: Family) -> IpAddr {
        let host = 256 * (1 + self.0 as u32 / 200) + 1 + self.0 as u32 % 200;
        match family {
            Family::Ipv4 => Ipv4Addr::from_bits(ROUTER.to_bits() - 1 + host).into(),
            Family::Ipv6 => Ipv6Addr::from_bits(ROUTER_V6.to_bits() - 1 + u128::from(host)).into(),
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Plan {
    pub feeders: usize,
    pub listeners: usize,
    pub export_to_feeders: bool,
    /// Whether the case involves more than one full table.
    pub heavy: bool,
    /// Whether the daemon installs its routes for forwarding.
    pub forwarding: bool,
    /// Whether the daemon writes its routes to the kernel's main table, and whether Peregrine leaves none out.
    pub kernel: bool,
    pub export_redundant: bool,
    /// Whether the feeders send several paths for a prefix. Only Peregrine is configured to accept that.
    pub add_path: bool,
    /// Whether the sessions carry FlowSpec too. Only Peregrine is configured for that.
    pub flowspec: bool,
    pub hold_seconds: Option<u16>,
    /// Extra TOML for Peregrine's configuration file.
    pub extra: String,
    /// The case's own configurations, in place of those that the fields above make.
    pub configs: Option<Configs>,
    /// The first neighbour's AS, if it is not the usual one. The others' follow it.
    pub first_asn: Option<Asn>,
}

/// One policy, written for both daemons.
#[derive(Clone)]
pub(super) struct Configs {
    pub peregrine: String,
    pub bird: String,
}

impl Plan {
    pub fn relay(feeders: usize) -> Plan {
        Plan { feeders, listeners: 1, heavy: feeders > 1, ..Plan::default() }
    }

    /// Each neighbour, and whether the daemon sends it routes.
    pub fn neighbors(&self) -> impl Iterator<Item = (Neighbor, bool)> {
        (0..self.feeders + self.listeners)
            .map(|index| (Neighbor(index), index >= self.feeders || self.export_to_feeders))
    }
}

pub(super) struct Cost {
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub peak_bytes: u64,
}

pub(super) struct Stopwatch {
    started: Instant,
    cpu_seconds: f64,
}

pub(super) struct Rig {
    pub daemon: Running,
    pub plan: Plan,
    pub router: Node,
    pub tester: Node,
    lab: Lab,
    pub limit: Duration,
}

impl Rig {
    pub fn start(program: &Path, daemon: Daemon, plan: Plan, limit: Duration) -> Result<Rig> {
        let lab = Lab::new(program)?;
        let [tester, router] = lab.nodes(["tester", "router"])?;
        let (theirs, ours) = ("02:00:00:00:00:01", "02:00:00:00:00:02");
        let end = format!("eth0 {ROUTER}/16 {ROUTER_V6}/64 address {theirs}");
        lab.link(&tester, &format!("eth0 address {ours}"), &router, &end)?;
        // The kernel's neighbour table holds 1,024 learned entries for all namespaces together.
        let (mut addresses, mut entries) = (String::new(), String::new());
        for (neighbor, _) in plan.neighbors() {
            for (family, length) in [(Family::Ipv4, 16), (Family::Ipv6, 64)] {
                let address = neighbor.address(family);
                if family == Family::Ipv4 || plan.forwarding || plan.kernel {
                    writeln!(addresses, "address add {address}/{length} dev eth0")?;
                    writeln!(entries, "neighbor add {address} lladdr {ours} dev eth0 nud permanent")?;
                }
            }
        }
        tester.ip(&addresses)?;
        router.ip(&entries)?;
        Ok(Rig { daemon: daemon.start(&router, &plan)?, plan, router, tester, lab, limit })
    }

    /// Joins the two namespaces by another link, whose router end has these addresses.
    pub fn add_link(&self, name: &str, addresses: &str) -> Result<()> {
        self.lab.link(&self.tester, name, &self.router, &format!("{name} {addresses}"))
    }

    /// Opens a neighbour's session.
    pub fn connect<F>(&self, index: usize, mut hear: impl FnMut() -> F) -> Result<Speaker>
    where
        F: FnMut(&[u8]) + Send + 'static,
    {
        let address = Neighbor(index).address(Family::Ipv4);
        let asn = self.plan.first_asn.map_or(Neighbor(index).asn(), |first| Asn(first.0 + index as u32));
        let mut open = Open::new(asn, Speaker::id_for(address), &Family::ALL);
        open.hold_seconds = self.plan.hold_seconds.unwrap_or(240);
        open.capabilities.add_path_send = PerFamily::from_fn(|_| self.plan.add_path);
        wait_for(&format!("the session of {address}"), || {
            self.daemon.ensure_running()?;
            let socket = self.tester.enter(|| Ok(Socket::new(Domain::IPV4, Type::STREAM, None)?))?;
            socket.bind(&SocketAddr::new(address, 0).into())?;
            socket.connect_timeout(&SocketAddr::from((ROUTER, 179)).into(), Duration::from_secs(5))?;
            Speaker::open_offering(socket.into(), &open, self.plan.flowspec, hear()).map(Some)
        })
    }

    pub fn feeders(&self) -> Result<Vec<Speaker>> {
        (0..self.plan.feeders).map(|index| self.connect(index, || |_: &[u8]| {})).collect()
    }

    /// Opens the first listener's session, with room to record what `feeds` will cause.
    pub fn listener<'a>(&self, table: &'a Table, feeds: &[&Feed]) -> Result<Listener<'a>> {
        let mirror = Mirror::new(table);
        let room = feeds.iter().take(4).map(|feed| feed.messages.len()).sum::<usize>() * 5 / 4;
        let speaker = self.connect(self.plan.feeders, || mirror.ear.recorder(room))?;
        speaker.end_of_rib()?;
        Ok(Listener { mirror, speaker })
    }

    /// Starts the clock once the daemon is idle.
    pub fn stopwatch(&self) -> Result<Stopwatch> {
        self.wait_idle(Instant::now(), || None)?;
        Ok(Stopwatch { cpu_seconds: self.daemon.cpu_seconds()?, started: Instant::now() })
    }

    pub fn cost(&self, watch: &Stopwatch, ended: Instant) -> Result<Cost> {
        Ok(Cost {
            seconds: ended.duration_since(watch.started).as_secs_f64(),
            cpu_seconds: self.daemon.cpu_seconds()? - watch.cpu_seconds,
            peak_bytes: self.daemon.memory("VmHWM")?,
        })
    }

    /// Sends each feed on its session, all at once, while `wait` runs.
    pub fn sending<T>(&self, speakers: &[Speaker], feeds: &[&Feed], wait: impl FnOnce() -> Result<T>) -> Result<T> {
        thread::scope(|scope| {
            let pairs = speakers.iter().zip(feeds);
            let senders: Vec<_> = pairs.map(|(speaker, feed)| scope.spawn(|| speaker.send(&feed.messages))).collect();
            let outcome = wait();
            let all_up = speakers.iter().try_for_each(Speaker::ensure_up);
            if outcome.is_err() {
                speakers.iter().for_each(Speaker::close);
            }
            let sent = senders.into_iter().try_for_each(|sender| sender.join().ok().context("a feeder failed")?);
            all_up.and(outcome).and_then(|value| sent.map(|()| value))
        })
    }

    /// Sends the feeds, and measures until the listener has the right table.
    pub fn load(&self, speakers: &[Speaker], feeds: &[&Feed], listener: &mut Listener<'_>) -> Result<Cost> {
        let watch = self.stopwatch()?;
        let ended = self.sending(speakers, feeds, || self.settle(listener, feeds))?;
        self.cost(&watch, ended)
    }

    /// Opens the plan's sessions, and does [`Rig::load`].
    pub fn relay(&self, table: &Table, feeds: &[&Feed]) -> Result<Cost> {
        self.load(&self.feeders()?, feeds, &mut self.listener(table, feeds)?)
    }

    /// Waits until the listener has the best paths of `feeds`, and returns the time at which the last of them arrived.
    pub fn settle(&self, listener: &mut Listener<'_>, feeds: &[&Feed]) -> Result<Instant> {
        self.settle_mirror(&mut listener.mirror, &listener.speaker, feeds)
    }

    /// [`Rig::settle`], for any session whose table is mirrored.
    pub fn settle_mirror(&self, mirror: &mut Mirror<'_>, speaker: &Speaker, feeds: &[&Feed]) -> Result<Instant> {
        let (began, ear) = (Instant::now(), mirror.ear.clone());
        let last = || ear.heard().last;
        loop {
            self.wait_idle(began, last)?;
            let seen = last();
            mirror.catch_up()?;
            let Err(wrong) = mirror.check(feeds) else { return last().context("no route came") };
            let mut idle_since = Instant::now();
            while last() == seen {
                speaker.ensure_up()?;
                if self.is_busy(began)? {
                    idle_since = Instant::now();
                }
                ensure!(idle_since.elapsed() < STUCK, "{wrong}");
            }
        }
    }

    /// Waits until the daemon uses almost no CPU time and the result of `last` has stopped changing.
    pub fn wait_idle(&self, began: Instant, last: impl Fn() -> Option<Instant>) -> Result<()> {
        while self.is_busy(began)? || last().is_some_and(|last| last.elapsed() < LOOK_EVERY) {}
        Ok(())
    }

    /// Samples the daemon's CPU use briefly, and returns whether it is busy.
    fn is_busy(&self, began: Instant) -> Result<bool> {
        ensure!(began.elapsed() < self.limit, "it took more than {} s", self.limit.as_secs());
        ensure!(available_bytes().is_none_or(|bytes| bytes > 256 << 20), "the machine ran out of memory");
        let before = self.daemon.cpu_seconds()?;
        pause(LOOK_EVERY)?;
        Ok(self.daemon.cpu_seconds()? - before > LOOK_EVERY.as_secs_f64() * 0.4)
    }
}

pub(super) struct Listener<'a> {
    pub mirror: Mirror<'a>,
    speaker: Speaker,
}

fn available_bytes() -> Option<u64> {
    let text = std::fs::read_to_string("/proc/meminfo").ok()?;
    Some(text.split_once("MemAvailable:")?.1.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}
