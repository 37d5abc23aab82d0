//! The dataplane process.
//!
//! One task, the [`Router`], owns the FIB, the neighbour cache and the ports, and does one bounded piece of work
//! for each event. No packet that has a resolved route waits for it.

mod api;
mod engine;
mod feed;
mod metrics;
mod ports;
mod reload;
mod report;
mod resolver;
mod selection;
mod startup;
mod topology;
mod tracer;
mod watched;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use arc_swap::ArcSwapOption;
use peregrine_common::configuration::{Config, Dataplane};
use peregrine_common::control;
use peregrine_common::host::{self, Host};
use peregrine_common::process::{self, Lock, Role, Signal, Signals};
use peregrine_ebpf::{Events, Pins, Program};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinHandle;
use tracing::{error, info};

use self::engine::Engine;
use self::feed::Feed;
use self::ports::{Devices, Ports};
use self::resolver::Resolver;
pub use self::selection::{Selection, select_ports};
pub use self::startup::{CAPABILITIES, is_pinned};
use self::watched::Watched;
use crate::device::{self, Netlink};
use crate::fib::{Capacity, Fib};
use crate::trace::{Sighting, Tap};
use crate::worker::{Links, Unresolved};

const TICK: Duration = Duration::from_millis(50);
/// How many ticks pass between runs of the timers, and between looks at the ports.
const TIMER_TICKS: u64 = 5;
const PORT_TICKS: u64 = 20;
/// Frames on their way from the workers to the neighbour cache.
const UNRESOLVED_BACKLOG: usize = 4096;

/// Runs the dataplane of the file at `path` until a signal ends it.
///
/// After SIGTERM or SIGINT the host is as it was found. After SIGUSR2, or any other death, the XDP program goes on
/// forwarding by itself.
pub fn run(path: &Path) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(serve(path));
    runtime.shutdown_background();
    result
}

/// Stops the forwarding that a dead dataplane left behind, as its own stop would have.
pub fn detach(path: &Path) -> anyhow::Result<()> {
    let run_dir = Config::run_dir_of(path)?;
    let _lock = Lock::acquire(&run_dir, Role::Dataplane)?;
    startup::release(startup::open_pins(&run_dir)?)
}

async fn serve(path: &Path) -> anyhow::Result<()> {
    let mut signals = Signals::new()?;
    let file = Config::load_settings(path)?;
    let config = file.dataplane.clone().with_context(|| format!("{} has no [dataplane] table", path.display()))?;
    startup::check_capabilities()?;
    let settings = file.router.clone();
    let _lock = Lock::acquire(&settings.run_dir, Role::Dataplane)?;
    let listener = control::bind(&settings.dataplane_socket(), settings.control_group.as_deref())?;
    let pins = startup::open_pins(&settings.run_dir)?;
    let was_forwarding = !pins.links()?.is_empty();
    let mut router = match Router::start(path, file, config, pins.clone()).await {
        Ok(router) => router,
        Err(error) if was_forwarding => return Err(error),
        Err(error) => return startup::release(pins).and(Err(error)),
    };
    startup::warn_of_firewall();

    let (queries, asked) = mpsc::channel(64);
    let (handle, neighbors) = (Handle(queries), router.resolver.neighbors.table());
    let api = api::Api::new(handle.clone(), neighbors.clone());
    tokio::spawn(control::serve(listener, move |request, reply| api.clone().answer(request, reply)));
    let registry = prometheus::Registry::new();
    registry.register(Box::new(metrics::Metrics { router: handle.clone(), neighbors: neighbors.clone() }))?;
    let asker = handle.clone();
    tokio::spawn(peregrine_common::metrics::serve(router.metrics_address, registry, move || {
        asker.ask_blocking(|router| router.health())?
    }));
    tokio::spawn(process::watchdog(move || {
        let handle = handle.clone();
        async move { drop(handle.ask(|_| ()).await) }
    }));
    process::ready();

    let signal = router.run(&mut signals, asked).await;
    router.engine.stop().await;
    router.take_unresolved(UNRESOLVED_BACKLOG);
    let _ = std::fs::remove_file(settings.dataplane_socket());
    if signal == Signal::Restart {
        info!("exiting for a restart; the XDP program goes on forwarding");
        return Ok(());
    }
    info!("stopping");
    startup::release(pins)
}

type Query = Box<dyn FnOnce(&mut Router) + Send>;

/// Lets other tasks and threads run a function on the router.
#[derive(Clone)]
struct Handle(mpsc::Sender<Query>);

impl Handle {
    const GONE: &str = "the dataplane is stopping";

    fn query<T: Send + 'static>(
        function: impl FnOnce(&mut Router) -> T + Send + 'static,
    ) -> (Query, oneshot::Receiver<T>) {
        let (reply, answer) = oneshot::channel();
        (Box::new(move |router| drop(reply.send(function(router)))), answer)
    }

    async fn ask<T: Send + 'static>(
        &self,
        function: impl FnOnce(&mut Router) -> T + Send + 'static,
    ) -> Result<T, String> {
        let (query, answer) = Handle::query(function);
        let _ = self.0.send(query).await;
        answer.await.map_err(|_| Handle::GONE.into())
    }

    fn ask_blocking<T: Send + 'static>(
        &self,
        function: impl FnOnce(&mut Router) -> T + Send + 'static,
    ) -> Result<T, String> {
        let (query, answer) = Handle::query(function);
        let _ = self.0.blocking_send(query);
        answer.blocking_recv().map_err(|_| Handle::GONE.into())
    }
}

struct Router {
    path: PathBuf,
    config: Dataplane,
    metrics_address: SocketAddr,
    adopted: bool,
    fib: Fib,
    feed: Feed,
    host: Arc<Host>,
    host_changes: watch::Receiver<Arc<Host>>,
    ports: Ports,
    /// Why a configured interface is not forwarding, by name.
    problems: BTreeMap<String, String>,
    feature_changes: Watched<Netlink>,
    probing: Option<JoinHandle<anyhow::Result<Devices>>>,
    engine: Engine,
    /// What a port's counters held when it got its number.
    baselines: BTreeMap<usize, report::Totals>,
    resolver: Resolver,
    discovery: Watched<Events>,
    unresolved: mpsc::Receiver<Unresolved>,
    trace: Option<tracer::Session>,
    tap: Arc<ArcSwapOption<Tap>>,
    traced: Watched<Events>,
    sightings: (mpsc::Sender<Sighting>, mpsc::Receiver<Sighting>),
}

impl Router {
    /// Returns once packets are being forwarded.
    async fn start(path: &Path, file: Config, config: Dataplane, pins: Pins) -> anyhow::Result<Router> {
        let feature_changes = Watched::new(device::feature_changes()?)?;
        let mut host_changes = host::watch().await.context("cannot read the host's links")?;
        let (fib, adopted) = startup::open_fib(&pins, Capacity::of(&config))?;
        let mut program = Program::load(&pins, fib.memory())?;
        let (discovery, traced) = (Watched::new(program.take_discovery()?)?, Watched::new(program.take_traces()?)?);
        let (tap, (held, unresolved)) = (Arc::<ArcSwapOption<Tap>>::default(), mpsc::channel(UNRESOLVED_BACKLOG));
        let host = host_changes.borrow_and_update().clone();
        let mut router = Router {
            path: path.to_owned(),
            metrics_address: file.metrics.dataplane,
            adopted,
            feed: Feed::new(file.router.channel_socket()),
            host,
            host_changes,
            ports: Ports::adopt(program, pins, &fib.generation(), config.xdp_mode)?,
            problems: BTreeMap::new(),
            feature_changes,
            probing: None,
            engine: Engine::new(
                fib.memory().clone(),
                Links { fib: fib.published(), unresolved: held, tap: tap.clone() },
                config.engine,
            ),
            baselines: fib.generation().interfaces().map(|(number, _)| (number.into(), Default::default())).collect(),
            resolver: Resolver::new(&config, &fib, tap.clone()).context("cannot open a packet socket")?,
            discovery,
            unresolved,
            trace: None,
            tap,
            traced,
            sightings: mpsc::channel(tracer::BACKLOG),
            config: config.clone(),
            fib,
        };
        router.configure(file, config);
        router.reconcile();
        router.feed.expire(&mut router.fib);
        let workers = router.engine.started().await;
        router.engine.install(workers, &mut router.ports.program);
        // A router that was forwarding carries on with what works, rather than stop over one bad port.
        if !adopted {
            if let Some((name, problem)) = router.problems.iter().find(|(_, problem)| *problem != topology::MISSING) {
                bail!("{name} cannot be used: {problem}");
            }
            if let Some(failure) = router.engine.failure() {
                bail!("{failure}");
            }
        }
        Ok(router)
    }

    /// Gives the signal that ends it.
    async fn run(&mut self, signals: &mut Signals, mut queries: mpsc::Receiver<Query>) -> Signal {
        let (mut ticker, mut ticks) = (tokio::time::interval(TICK), 0);
        ticker.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            if self.feed.has_backlog() || self.discovery.unfinished || self.traced.unfinished {
                tokio::task::yield_now().await;
            }
            // A link that has failed goes before everything else.
            if self.host_changes.has_changed().unwrap_or(false) {
                self.host_changed();
            }
            tokio::select! {
                Ok(()) = self.host_changes.changed() => self.host_changed(),
                () = self.feed.ready() => self.feed.receive(&mut self.fib),
                () = self.discovery.ready() => {
                    let generation = self.fib.generation();
                    self.discovery.take().iter().for_each(|event| self.resolver.observe(&generation, event));
                }
                Some(first) = self.unresolved.recv() => {
                    self.resolver.hold(&self.fib.generation(), first);
                    self.take_unresolved(256);
                }
                () = self.feature_changes.ready() => {
                    self.feature_changes.source.discard();
                    self.start_probe();
                }
                devices = finished(&mut self.probing) => devices.into_iter().for_each(|devices| self.probed(devices)),
                workers = self.engine.started() => self.engine.install(workers, &mut self.ports.program),
                () = self.traced.ready() => self.traced.take().into_iter().for_each(|event| self.show(event.into())),
                Some(sighting) = self.sightings.1.recv() => self.show(sighting),
                Some(query) = queries.recv() => query(self),
                _ = ticker.tick() => {
                    self.tick(ticks);
                    ticks += 1;
                }
                signal = signals.next() => match signal {
                    Signal::Reload => drop(self.reload(false).inspect_err(|error| error!("the reload changed nothing: {error}"))),
                    ending => return ending,
                },
            }
            self.resolver.settle(&mut self.fib);
        }
    }

    fn host_changed(&mut self) {
        self.host = self.host_changes.borrow_and_update().clone();
        self.reconcile();
    }

    fn take_unresolved(&mut self, most: usize) {
        let generation = self.fib.generation();
        for unresolved in std::iter::from_fn(|| self.unresolved.try_recv().ok()).take(most) {
            self.resolver.hold(&generation, unresolved);
        }
        self.resolver.settle(&mut self.fib);
    }

    fn tick(&mut self, ticks: u64) {
        self.feed.tick(&mut self.fib);
        self.fib.pack();
        self.tend_trace();
        if ticks.is_multiple_of(TIMER_TICKS) {
            self.resolver.neighbors.tick(Instant::now(), |(ifindex, address)| self.fib.take_used(ifindex, address));
            self.feed.expire(&mut self.fib);
            if let Err(error) = self.fib.tidy() {
                error!("{error}");
            }
        }
        if ticks.is_multiple_of(PORT_TICKS) {
            self.engine.advance();
            self.ports.register_egress(&self.fib.generation());
            if self.problems.values().any(|problem| problem != topology::MISSING)
                || self.fib.could_take_more_host_routes()
            {
                self.ports.failures.clear();
                self.reconcile();
            }
            if self.probing.is_none() {
                self.start_probe();
            }
        }
    }
}

/// The result of the job in `slot`, which is then emptied. It never completes while there is none.
async fn finished<T>(slot: &mut Option<JoinHandle<anyhow::Result<T>>>) -> anyhow::Result<T> {
    let Some(job) = slot else { return std::future::pending().await };
    let result = job.await;
    *slot = None;
    result?
}
