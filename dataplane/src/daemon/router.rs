//! The router's event loop, which hands each event to the part whose job it is.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use peregrine_common::api::dataplane::{TraceDetails, TraceFilter};
use peregrine_common::api::protection::ClassStatus;
use peregrine_common::configuration::{Config, Dataplane};
use peregrine_common::process::{Signal, Signals};
use peregrine_ebpf::{Pins, Program};
use tokio::sync::mpsc;
use tracing::error;

use super::engine::Engine;
use super::feed::Feed;
use super::filters::Filters;
use super::flowspec::{self, RuleFeed};
use super::handle::Query;
use super::loader::{Loader, Scope};
use super::loss::LossWatch;
use super::plan::plan;
use super::preflight;
use super::resolver::Resolver;
use super::startup;
use super::statistics::{Statistics, Totals};
use super::topology::{Subscriptions, Topology};
use super::tracer::Tracer;
use crate::classifier::Store;
use crate::fib::{Capacity, Fib};
use crate::filter::{Compiled, Ruleset};
use crate::flowspec::Enforcer;
use crate::pipeline::Outcome;
use crate::protection::Protection;
use crate::sflow::Sflow;
use crate::trace::TraceRecord;
use crate::worker::Links;

const TICK: Duration = Duration::from_millis(50);
/// How many ticks pass between runs of the neighbour and route timers.
const TIMER_TICKS: u64 = 5;
/// How many ticks pass between looks at the ports.
const PORT_TICKS: u64 = 20;

pub struct Router {
    pub config: Dataplane,
    pub metrics_address: SocketAddr,
    /// Whether this process took over a FIB that was forwarding.
    pub adopted: bool,
    /// The kernel's table to which the control plane writes its routes too.
    pub export_table: Option<u32>,
    pub fib: Fib,
    /// The memory of filters and FlowSpec.
    pub rules: Store,
    pub filters: Filters,
    pub feed: Feed,
    pub flowspec: RuleFeed,
    pub topology: Topology,
    pub engine: Engine,
    pub resolver: Resolver,
    pub statistics: Statistics,
    pub sflow: Sflow,
    pub protection: Protection,
    losses: LossWatch,
    tracer: Tracer,
}

async fn reload_on_signal(loader: Loader) {
    if let Err(error) = loader.reload(Scope::Everything).await {
        error!("the reload changed nothing: {error}");
    }
}

impl Router {
    /// Returns once packets are being forwarded.
    pub async fn start(file: &Config, config: Dataplane, pins: Pins) -> anyhow::Result<Router> {
        let subscriptions = Subscriptions::open()?;
        if !startup::is_pinned(&file.router.run_dir) {
            preflight::check_start(&subscriptions.host(), &config)?;
        }
        let compiled = Compiled::new(Ruleset::of(file), None).map_err(anyhow::Error::msg)?;
        let (mut fib, adopted) = startup::open_fib(&pins, Capacity::of(&config))?;
        let mut rules = startup::open_rules(&pins, |used| compiled.memory_size(config.rule_memory_mib, used), adopted)?;
        let filters = Filters::new(compiled, &mut rules, &mut fib).context("cannot put the filters in force")?;
        fib.set_rules(rules.memory().clone());
        let mut program = Program::load(&pins, fib.memory())?;
        // Before the program takes over from an earlier one, which may be holding off a flood.
        let mut protection = Protection::new(&mut program)?;
        protection.configure(file, &subscriptions.host(), &mut rules);
        let tracer = Tracer::new(program.take_traces()?)?;
        let (resolver, unresolved) =
            Resolver::new(&config, &fib, program.take_discovery()?, protection.questions(), tracer.tap())
                .context("cannot open a packet socket")?;
        let sflow = Sflow::start(&mut program, fib.published()).context("cannot start the sFlow exporter")?;
        let links = Links {
            fib: fib.published(),
            unresolved,
            tap: tracer.tap(),
            samples: sflow.intake(),
            unscreened: protection.unscreened(),
        };
        let mut router = Router {
            config: config.clone(),
            metrics_address: file.metrics.dataplane,
            adopted,
            export_table: None,
            feed: Feed::new(file.router.channel_socket()),
            flowspec: RuleFeed::new(file.router.flowspec_socket(), Enforcer::adopt(&rules, &fib)),
            topology: Topology::adopt(subscriptions, program, pins.clone(), &fib, &config)?,
            engine: Engine::new(fib.memory().clone(), links, config.engine),
            resolver,
            statistics: Statistics::new(&fib.generation()),
            sflow,
            protection,
            losses: LossWatch::default(),
            tracer,
            rules,
            filters,
            fib,
        };
        router.configure(file, config);
        router.topology.flowspec = router.flowspec.enforcer.duty();
        router.reconcile();
        router.feed.expire(&mut router.fib);
        let workers = router.engine.started().await;
        router.engine.install(workers, router.topology.program_mut());
        // A router that was forwarding carries on with what works, rather than stop over one bad port.
        if !adopted {
            if let Some((name, fault)) = router.topology.first_unusable() {
                bail!("{name} cannot be used: {fault}");
            }
            if let Some(failure) = router.engine.failure() {
                bail!("{failure}");
            }
        }
        router.topology.ports().program.forget_earlier();
        router.losses.watch_tracepoints(pins);
        Ok(router)
    }

    /// Handles events until a signal says to end, and gives that signal.
    pub async fn run(&mut self, signals: &mut Signals, mut queries: mpsc::Receiver<Query>, loader: Loader) -> Signal {
        let (mut ticker, mut ticks) = (tokio::time::interval(TICK), 0);
        ticker.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            if self.feed.has_backlog()
                || self.flowspec.has_backlog()
                || self.resolver.has_backlog()
                || self.tracer.has_backlog()
            {
                tokio::task::yield_now().await;
            }
            // A link that has failed goes before everything else.
            if self.topology.poll_host() {
                self.reconcile();
            }
            tokio::select! {
                () = self.topology.changed(&self.config) => self.reconcile(),
                () = self.feed.ready() => self.feed.receive(&mut self.fib),
                event = self.flowspec.next_event() => self.handle_flowspec(event),
                input = self.resolver.next_input() => self.resolver.handle(input, &mut self.fib),
                workers = self.engine.started() => self.engine.install(workers, self.topology.program_mut()),
                records = self.tracer.next_records() => self.show_traced(records),
                arrivals = self.losses.sampled() => self.losses.review(&arrivals, &self.totals(), &self.fib.generation()),
                Some(query) = queries.recv() => query(self),
                _ = ticker.tick() => {
                    self.tick(ticks);
                    ticks += 1;
                }
                signal = signals.next() => match signal {
                    Signal::Reload => drop(tokio::spawn(reload_on_signal(loader.clone()))),
                    ending => return ending,
                },
            }
            self.resolver.run_actions(&mut self.fib);
        }
    }

    /// Stops the workers, and sends on what they had handed to the resolver.
    pub async fn stop(&mut self) {
        self.engine.stop().await;
        self.resolver.drain(&mut self.fib);
    }

    /// Brings every part into line with the host and the configuration.
    pub fn reconcile(&mut self) {
        let (sflow, filters) = (self.sflow.table(), (&mut self.filters, &mut self.rules));
        let applied = self.topology.apply(&self.config, sflow.as_ref(), &mut self.fib, filters);
        for port in applied.new_ports {
            self.statistics.restart(port, &self.totals());
        }
        self.protection.follow_host(self.topology.host());
        self.resolver.follow_interfaces(&applied.before, self.topology.host(), &mut self.fib);
        self.engine.want(plan(&self.config, self.topology.ports(), &self.fib.generation()), applied.released_a_device);
    }

    fn handle_flowspec(&mut self, event: flowspec::Event) {
        if self.flowspec.handle(event, &mut self.rules, &mut self.fib) {
            let duty = self.flowspec.enforcer.duty();
            if std::mem::replace(&mut self.topology.flowspec, duty) != duty {
                self.reconcile();
            }
        }
    }

    fn show_traced(&mut self, records: Vec<TraceRecord>) {
        let generation = self.fib.generation();
        let rule_of = |record: &TraceRecord| {
            let by_filter = self.filters.rule_of(&generation, record);
            match (by_filter, self.flowspec.enforcer.describe_matches(&generation, &record.frame)) {
                (Some(filter), Some(flowspec)) if !matches!(record.outcome, Outcome::Drop(_)) => {
                    Some(format!("{filter} and {flowspec}"))
                }
                (filter, flowspec) => filter.or(flowspec),
            }
        };
        records.into_iter().for_each(|record| self.tracer.show(&generation, record, rule_of));
    }

    pub fn totals(&self) -> Totals {
        Totals::read(&self.topology.ports().program, &self.engine, &self.resolver, &self.losses)
    }

    /// The present state of each class of self-protection.
    pub fn protection_classes(&mut self) -> Vec<ClassStatus> {
        let (generation, now) = (self.fib.generation(), Instant::now());
        self.protection.review(&generation, now);
        self.protection.classes(&generation, now)
    }

    pub fn start_trace(&mut self, filter: TraceFilter) -> Result<mpsc::Receiver<TraceDetails>, String> {
        self.tracer.start(filter, &self.fib.generation(), self.totals().untraced())
    }

    fn tick(&mut self, ticks: u64) {
        self.feed.tick(&mut self.fib);
        self.flowspec.tick(&self.feed, &self.rules, &self.fib, Instant::now());
        self.fib.pack();
        self.engine.screen(self.protection.needs_screening(Instant::now()));
        if self.filters.roll_back_if_due() {
            self.reconcile();
        }
        self.rules.tidy(&mut self.fib);
        if self.tracer.is_running() {
            self.tracer.tick(&self.fib.generation(), self.totals().untraced());
        }
        if ticks.is_multiple_of(TIMER_TICKS) {
            self.resolver.tick(&self.fib);
            self.feed.expire(&mut self.fib);
            if let Err(error) = self.fib.tidy() {
                error!("{error}");
            }
        }
        if ticks.is_multiple_of(PORT_TICKS) {
            self.engine.tick(&self.fib.generation());
            self.protection.review(&self.fib.generation(), Instant::now());
            if self.topology.first_unusable().is_some() || self.fib.could_take_more_host_routes() {
                self.reconcile();
            }
            self.topology.kernel_rules().report(self.topology.host(), &self.fib, self.export_table);
            self.filters.report(self.topology.host(), &self.fib, self.export_table);
            self.losses.start_sample(&self.fib.generation());
            self.topology.tick(&self.config, &self.fib.generation());
            if self.sflow.counters_are_due() {
                let totals = self.totals();
                self.sflow.export_counters(&self.fib.generation(), |port| self.statistics.of_port(port, &totals));
            }
        }
    }
}
