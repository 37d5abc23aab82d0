//! Running a trace: from the records of the XDP program and the workers to the lines that a client reads.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use arc_swap::ArcSwapOption;
use peregrine_common::api::dataplane::{TraceDetails, TraceFilter, TracedPacket};
use peregrine_ebpf::Events;
use tokio::sync::mpsc;

use super::watched::Watched;
use crate::fib::Generation;
use crate::pipeline::Outcome;
use crate::sys;
use crate::trace::{Flow, Tap, TraceRecord};

/// The most packets that may wait for a slow client.
const BACKLOG: usize = 4096;

/// Runs one trace at a time.
pub struct Tracer {
    session: Option<Session>,
    tap: Arc<ArcSwapOption<Tap>>,
    from_program: Watched<Events>,
    from_workers: (mpsc::Sender<TraceRecord>, mpsc::Receiver<TraceRecord>),
}

struct Session {
    client: mpsc::Sender<TraceDetails>,
    /// When the trace began, on the monotonic clock.
    started: u64,
    /// Packets that were missed since the last one that was shown.
    missed: u64,
    /// The counters' total of untraced packets, when it was last added to `missed`.
    untraced: u64,
}

impl Tracer {
    pub fn new(from_program: Events) -> std::io::Result<Tracer> {
        let (from_program, from_workers) = (Watched::new(from_program)?, mpsc::channel(BACKLOG));
        Ok(Tracer { session: None, tap: Arc::default(), from_program, from_workers })
    }

    /// Where the workers and the resolver find the running trace.
    pub fn tap(&self) -> Arc<ArcSwapOption<Tap>> {
        self.tap.clone()
    }

    pub fn is_running(&self) -> bool {
        self.session.is_some()
    }

    pub fn has_backlog(&self) -> bool {
        self.from_program.unfinished
    }

    /// Starts a trace. `untraced` is the counters' present total of packets that traces had no room for.
    pub fn start(
        &mut self,
        filter: TraceFilter,
        generation: &Generation,
        untraced: u64,
    ) -> Result<mpsc::Receiver<TraceDetails>, String> {
        self.tick(generation, untraced);
        if self.is_running() {
            return Err("another trace is running, and only one can at a time".into());
        }
        let find = |name: &String| {
            let found = generation.interfaces().find(|(_, interface)| interface.name == *name);
            found.map(|(id, _)| id).ok_or_else(|| format!("{name:?} is not one of the dataplane's interfaces"))
        };
        let tap = Arc::new(Tap {
            interface: filter.interface.as_ref().map(find).transpose()?,
            filter,
            records: self.from_workers.0.clone(),
        });
        let (client, packets) = mpsc::channel(BACKLOG);
        self.session = Some(Session { client, started: sys::monotonic_nanoseconds(), missed: 0, untraced });
        self.tap.store(Some(tap.clone()));
        tap.install(generation.state());
        Ok(packets)
    }

    /// Ends a trace whose client has gone, and notes what a running one has missed.
    pub fn tick(&mut self, generation: &Generation, untraced: u64) {
        if self.session.take_if(|session| session.client.is_closed()).is_some() {
            generation.state().traced.store(0, SeqCst);
            self.tap.store(None);
        }
        if let Some(session) = &mut self.session {
            session.missed += untraced.saturating_sub(std::mem::replace(&mut session.untraced, untraced));
        }
    }

    /// Waits for the next few records. It is safe to cancel.
    pub async fn next_records(&mut self) -> Vec<TraceRecord> {
        tokio::select! {
            () = self.from_program.ready() => self.from_program.take().into_iter().map(TraceRecord::from).collect(),
            Some(record) = self.from_workers.1.recv() => vec![record],
        }
    }

    /// Sends a record to the client, if the running trace wants it. `rule_of` names the rule that decided its packet.
    pub fn show(
        &mut self,
        generation: &Generation,
        record: TraceRecord,
        rule_of: impl FnOnce(&TraceRecord) -> Option<String>,
    ) {
        let (Some(session), Some(tap)) = (&mut self.session, &*self.tap.load()) else { return };
        if record.time < session.started
            || !tap.wants_outcome(record.outcome)
            || !tap.wants_packet(record.interface, &record.frame)
        {
            return;
        }
        match session.client.try_reserve() {
            Ok(slot) => {
                let rule = rule_of(&record);
                let mut details = TraceDetails::from(describe(generation, record, std::mem::take(&mut session.missed)));
                details.rule = rule;
                slot.send(details);
            }
            Err(_) => session.missed += 1,
        }
    }
}

/// The route is looked up now, which is within a millisecond of when the packet was seen.
fn describe(generation: &Generation, record: TraceRecord, missed: u64) -> TracedPacket {
    let flow = Flow::of(&record.frame);
    let name = |id| generation.interface_by_id(id).map(|interface| interface.name.clone());
    let (next_hop, out, reason) = match record.outcome {
        Outcome::Forward { adjacency, .. } | Outcome::Fragmented { adjacency } => {
            (generation.neighbor_address(adjacency), Some(generation.link(adjacency).interface()), None)
        }
        Outcome::Hold { interface } => (None, Some(interface), None),
        Outcome::Host => (None, None, None),
        Outcome::Drop(reason) => (None, None, Some(reason.name().to_owned())),
    };
    let time = SystemTime::now() - Duration::from_nanos(sys::monotonic_nanoseconds().saturating_sub(record.time));
    let routed = flow.destination.filter(|&address| !address.is_multicast() && !crate::packet::is_link_local(address));
    TracedPacket {
        time_microseconds: time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64,
        engine: record.engine,
        interface: name(record.interface).unwrap_or_default(),
        length: record.length,
        source: flow.source,
        destination: flow.destination,
        protocol: flow.protocol,
        source_port: flow.ports[0],
        destination_port: flow.ports[1],
        verdict: record.outcome.into(),
        reason,
        route: routed.and_then(|address| generation.longest_match(address)).map(|route| route.prefix),
        next_hop,
        out_interface: out.and_then(name),
        frame: record.frame,
        missed,
    }
}
