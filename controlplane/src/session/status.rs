//! What `show neighbors` and the metrics say of sessions. Sessions write it and readers copy it, so neither waits.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use peregrine_common::api::controlplane::{Neighbor, State};
use peregrine_common::text;
use prometheus::core::{MetricVec, MetricVecBuilder};
use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};

use super::diagnosis::Diagnosis;
use crate::peering::Session;
use crate::wire::decode::Treatment;

const DIRECTIONS: [&str; 2] = ["received", "sent"];
/// The most characters of a description that go into a label.
const MAX_LABEL: usize = 256;
/// How long a new session is watched for a stall. We send it a few KEEPALIVEs in that time.
const SETTLING_TIME: Duration = Duration::from_secs(180);
const TREATMENTS: [&str; 3] = ["ignore", "discard", "withdraw"];

pub(super) struct Metrics {
    info: IntGaugeVec,
    state: IntGaugeVec,
    stopped: IntGaugeVec,
    established: IntCounterVec,
    messages: IntCounterVec,
    notifications: IntCounterVec,
    malformed: IntCounterVec,
    pub refused: IntCounterVec,
}

/// Makes and registers a metric, whose name and labels are constants.
pub(crate) fn metric<T: MetricVecBuilder + 'static>(
    registry: &Registry,
    new: fn(Opts, &[&str]) -> prometheus::Result<MetricVec<T>>,
    (name, help): (&str, &str),
    labels: &[&str],
) -> MetricVec<T> {
    let metric = new(Opts::new(name, help).namespace("peregrine"), labels).expect("the names are valid");
    if let Err(error) = registry.register(Box::new(metric.clone())) {
        tracing::error!("cannot register the metric {name}: {error}");
    }
    metric
}

impl Metrics {
    pub fn new(registry: &Registry) -> Metrics {
        let gauge = |name, help| metric(registry, IntGaugeVec::new, (name, help), &["neighbor"]);
        let counter = |name, help, labels| metric(registry, IntCounterVec::new, (name, help), labels);
        let info = ("session_info", "Always 1. Its labels say who the neighbor is, for joining to other metrics.");
        Metrics {
            info: metric(registry, IntGaugeVec::new, info, &["neighbor", "asn", "description"]),
            state: gauge("session_state", "1 Idle, 2 Connect, 3 Active, 4 OpenSent, 5 OpenConfirm, 6 Established."),
            stopped: gauge("session_stopped", "1 while the operator or a prefix limit holds the session down."),
            established: counter("session_established_total", "Times that the session came up.", &["neighbor"]),
            messages: counter("session_messages_total", "BGP messages of all types.", &["neighbor", "direction"]),
            notifications: counter("session_notifications_total", "NOTIFICATION messages.", &["neighbor", "direction"]),
            malformed: counter(
                "session_malformed_updates_total",
                "Faulty UPDATEs that the session survived, by their RFC 7606 treatment.",
                &["neighbor", "treatment"],
            ),
            refused: counter("connections_refused_total", "Connections that were closed unanswered.", &["reason"]),
        }
    }
}

/// One neighbour's state and counters. Dropping it removes its metrics.
pub(super) struct Status {
    pub name: String,
    shared: Mutex<Shared>,
    metrics: Arc<Metrics>,
    state: IntGauge,
    stopped: IntGauge,
    pub established: IntCounter,
    pub received: IntCounter,
    pub sent: IntCounter,
    pub notifications_received: IntCounter,
    pub notifications_sent: IntCounter,
    malformed: [IntCounter; 3],
}

/// The part of a [`Status`] that is not a counter.
struct Shared {
    shown: Neighbor,
    /// When the neighbour entered its state.
    since: Instant,
    /// Why the session does not come up.
    diagnosis: Option<Diagnosis>,
    /// The last session, which the RIB holds for as long as it has any of the neighbour's routes.
    session: Weak<Session>,
    /// The labels of the neighbour's `session_info`, once it has one.
    info_labels: Option<[String; 3]>,
}

impl Status {
    pub fn new(name: String, metrics: Arc<Metrics>) -> Status {
        let both = |metric: &IntCounterVec| DIRECTIONS.map(|direction| metric.with_label_values(&[&name, direction]));
        let ([received, sent], [notifications_received, notifications_sent]) =
            (both(&metrics.messages), both(&metrics.notifications));
        Status {
            shared: Mutex::new(Shared {
                shown: Neighbor { name: name.clone(), ..Neighbor::default() },
                since: Instant::now(),
                diagnosis: None,
                session: Weak::new(),
                info_labels: None,
            }),
            state: metrics.state.with_label_values(&[&name]),
            stopped: metrics.stopped.with_label_values(&[&name]),
            established: metrics.established.with_label_values(&[&name]),
            received,
            sent,
            notifications_received,
            notifications_sent,
            malformed: TREATMENTS.map(|treatment| metrics.malformed.with_label_values(&[&name, treatment])),
            metrics,
            name,
        }
    }

    fn lock(&self) -> MutexGuard<'_, Shared> {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn edit(&self, edit: impl FnOnce(&mut Neighbor)) {
        let Shared { shown, since, diagnosis, info_labels, .. } = &mut *self.lock();
        let before = shown.state;
        edit(shown);
        if shown.state != before {
            *since = Instant::now();
            diagnosis.take_if(|_| shown.stopped || shown.state == State::Established);
        }
        self.state.set(shown.state as i64 + 1);
        self.stopped.set(shown.stopped.into());

        let asn = shown.asn.map(|asn| asn.to_string()).unwrap_or_default();
        let description = text::clipped(shown.description.as_deref().unwrap_or_default(), MAX_LABEL);
        let labels = [self.name.clone(), asn, description];
        if info_labels.as_ref() != Some(&labels) {
            info_labels.iter().for_each(|old| _ = self.metrics.info.remove_label_values(old));
            self.metrics.info.with_label_values(info_labels.insert(labels)).set(1);
        }
    }

    /// Notes that `session` is established.
    pub fn came_up(&self, session: &Arc<Session>) {
        self.established.inc();
        self.lock().session = Arc::downgrade(session);
    }

    /// The neighbour's last session, while anybody holds it.
    pub fn session(&self) -> Option<Arc<Session>> {
        self.lock().session.upgrade()
    }

    /// Whether the RIB still knows the neighbour: its session is up, or its routes are kept or being removed.
    pub fn is_in_rib(&self) -> bool {
        self.lock().session.strong_count() > 0
    }

    /// Whether the session has been established for a while, with no sign of a stall.
    pub fn is_settled(&self) -> bool {
        let Shared { shown, since, diagnosis, .. } = &*self.lock();
        shown.state == State::Established && diagnosis.is_none() && since.elapsed() > SETTLING_TIME
    }

    pub fn diagnosis(&self) -> Option<Diagnosis> {
        self.lock().diagnosis
    }

    pub fn set_diagnosis(&self, diagnosis: Option<Diagnosis>) {
        self.lock().diagnosis = diagnosis;
    }

    pub fn state(&self) -> State {
        self.lock().shown.state
    }

    pub fn count_malformed(&self, treatment: Treatment) {
        self.malformed[treatment as usize].inc();
    }

    pub fn show(&self) -> Neighbor {
        let Shared { shown, since, diagnosis, .. } = &*self.lock();
        let last_error = match (&shown.last_error, diagnosis) {
            (Some(earlier), Some(diagnosis)) => Some(format!("{earlier}; now {}", diagnosis.message())),
            (earlier, diagnosis) => earlier.clone().or(diagnosis.map(Diagnosis::message)),
        };
        Neighbor {
            last_error,
            state_seconds: since.elapsed().as_secs(),
            established_count: self.established.get(),
            messages_received: self.received.get(),
            messages_sent: self.sent.get(),
            ..shown.clone()
        }
    }
}

impl Drop for Status {
    fn drop(&mut self) {
        let (metrics, name) = (&self.metrics, self.name.as_str());
        self.lock().info_labels.iter().for_each(|labels| _ = metrics.info.remove_label_values(labels));
        let _ = metrics.state.remove_label_values(&[name]);
        let _ = metrics.stopped.remove_label_values(&[name]);
        let _ = metrics.established.remove_label_values(&[name]);
        for direction in DIRECTIONS {
            let _ = metrics.messages.remove_label_values(&[name, direction]);
            let _ = metrics.notifications.remove_label_values(&[name, direction]);
        }
        for treatment in TREATMENTS {
            let _ = metrics.malformed.remove_label_values(&[name, treatment]);
        }
    }
}

/// Lets ten log lines a minute through, for faults that a neighbour or a stranger can repeat at will.
#[derive(Debug, Default)]
pub(super) struct LogRateLimit {
    since: Option<Instant>,
    lines: u32,
}

impl LogRateLimit {
    /// What to add to the line, or `None` if it is not to be written.
    pub fn admit(&mut self) -> Option<&'static str> {
        if self.since.is_none_or(|since| since.elapsed().as_secs() >= 60) {
            *self = LogRateLimit { since: Some(Instant::now()), lines: 0 };
        }
        self.lines = self.lines.saturating_add(1);
        match self.lines {
            ..10 => Some(""),
            10 => Some(" (more of these in this minute are only counted)"),
            _ => None,
        }
    }
}
