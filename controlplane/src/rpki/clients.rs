//! The configured sources, and the task that merges what they hold.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use peregrine_common::api::controlplane::RpkiSource;
use peregrine_common::configuration;
use peregrine_common::problems::{self, Problem};
use tokio::runtime::Handle;
use tokio::sync::{Notify, Semaphore};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout_at};
use tracing::{info, warn};

use super::data::Payloads;
use super::{Change, file, rtr};
use crate::task::Task;

/// How long the data of a source that a reload removed may stand in for new ones that have yet to answer.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(60);

/// How many changes may wait for the RIB.
const CREDIT: usize = 4;

/// The kind of [`Problem`] for a source that has failed.
const FAILED: &str = "rpki-source";

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A cache or a file, as its task reports on it.
pub(super) struct Source {
    pub name: String,
    state: Mutex<State>,
    wake_merger: Arc<Notify>,
}

#[derive(Clone, Default)]
struct State {
    data: Option<Arc<Payloads>>,
    connected: bool,
    serial: Option<u32>,
    confirmed: Option<Instant>,
    expires: Option<Instant>,
    last_error: Option<String>,
}

impl Source {
    /// Notes that the source has confirmed `data`, which is good for `lifetime`.
    pub fn publish(&self, data: Arc<Payloads>, serial: Option<u32>, lifetime: Option<Duration>) {
        let mut state = lock(&self.state);
        if !state.connected {
            info!("RPKI source {} is up, with {} VRPs and {} ASPAs", self.name, data.vrps.len(), data.aspas.len());
        }
        problems::clear(FAILED, &self.subject());
        let now = Instant::now();
        let expires = lifetime.map(|lifetime| now + lifetime);
        *state = State { data: Some(data), connected: true, serial, confirmed: Some(now), expires, last_error: None };
        self.wake_merger.notify_one();
    }

    /// Replaces the data by the part of it that has not expired.
    pub fn shrink(&self, data: Arc<Payloads>) {
        lock(&self.state).data = Some(data);
        self.wake_merger.notify_one();
    }

    /// Notes that the source has failed, and keeps its data. A cause is logged once, however often it repeats.
    pub fn failed(&self, cause: String) {
        let mut state = lock(&self.state);
        let kept = if state.data.is_some() { "its data is kept until it expires" } else { "we have no data from it" };
        let problem = Problem::warning(FAILED, self.subject(), format!("{cause}; {kept}"));
        if state.last_error.as_ref().is_some_and(|earlier| *earlier != cause) {
            warn!("{problem}");
        }
        problems::raise(problem);
        (state.connected, state.last_error) = (false, Some(cause));
    }

    fn subject(&self) -> String {
        format!("RPKI source {}", self.name)
    }

    /// The data, unless it has expired, and when it will.
    fn current(&self) -> Option<(Arc<Payloads>, Option<Instant>)> {
        let mut state = lock(&self.state);
        if state.expires.take_if(|expires| *expires <= Instant::now()).is_some() {
            warn!("RPKI source {}: its data has expired", self.name);
            (state.data, state.serial) = (None, None);
        }
        Some((state.data.clone()?, state.expires))
    }
}

struct Running {
    source: Arc<Source>,
    /// The configuration of this source alone.
    settings: configuration::Rpki,
    _task: Task,
}

#[derive(Default)]
struct Sources {
    running: Vec<Running>,
    /// Those that a reload removed, and until when they may stand in.
    retired: Option<(Vec<Arc<Source>>, Instant)>,
}

impl Sources {
    /// The data in force, and when to look again.
    fn current(&mut self) -> (Vec<Arc<Payloads>>, Option<Instant>) {
        let mut sets: Vec<_> = self.running.iter().filter_map(|running| running.source.current()).collect();
        self.retired.take_if(|(_, until)| sets.len() == self.running.len() || *until <= Instant::now());
        let handover = self.retired.as_ref().map(|(retired, until)| {
            sets.extend(retired.iter().filter_map(|source| source.current()));
            *until
        });
        let next = sets.iter().filter_map(|(_, expires)| *expires).chain(handover).min();
        (sets.into_iter().map(|(data, _)| data).collect(), next)
    }
}

/// The RPKI clients of one router. They stop when the last clone goes.
#[derive(Clone)]
pub struct Clients {
    sources: Arc<Mutex<Sources>>,
    wake_merger: Arc<Notify>,
    runtime: Handle,
    _merger: Arc<Task>,
}

impl Clients {
    /// Starts a client for each source, and must be called inside a tokio runtime. `sink` must not block, and must drop
    /// each change once it is applied.
    pub fn start(config: Option<&configuration::Rpki>, sink: Arc<dyn Fn(Change) + Send + Sync>) -> Clients {
        let (sources, wake_merger) = (Arc::default(), Arc::default());
        let merger = Task::from(tokio::spawn(merge(Arc::clone(&sources), Arc::clone(&wake_merger), sink)));
        let clients = Clients { sources, wake_merger, runtime: Handle::current(), _merger: Arc::new(merger) };
        clients.reconfigure(config);
        clients
    }

    /// Starts and stops sources to match `config`. Those whose settings are the same go on undisturbed.
    pub fn reconfigure(&self, config: Option<&configuration::Rpki>) {
        let mut sources = lock(&self.sources);
        let mut old = std::mem::take(&mut sources.running);
        for settings in config.into_iter().flat_map(each_source) {
            let kept = old.iter().position(|running| running.settings == settings).map(|at| old.swap_remove(at));
            sources.running.push(kept.unwrap_or_else(|| self.spawn(settings)));
        }
        for removed in old.iter().filter(|it| sources.running.iter().all(|kept| kept.source.name != it.source.name)) {
            problems::clear(FAILED, &removed.source.subject());
        }
        if !old.is_empty() {
            let (retired, _) = sources.retired.get_or_insert_with(|| (Vec::new(), Instant::now() + HANDOVER_TIMEOUT));
            retired.extend(old.into_iter().map(|running| running.source));
        }
        self.wake_merger.notify_one();
    }

    fn spawn(&self, settings: configuration::Rpki) -> Running {
        let name = settings.file.as_ref().map_or_else(|| settings.caches.concat(), |path| path.display().to_string());
        let source = Arc::new(Source { name, state: Mutex::default(), wake_merger: Arc::clone(&self.wake_merger) });
        let task = match settings.file.clone() {
            Some(path) => self.runtime.spawn(file::follow(Arc::clone(&source), path, settings.ignore_expires)),
            None => self.runtime.spawn(rtr::follow(Arc::clone(&source), settings.clone())),
        };
        Running { source, settings, _task: task.into() }
    }

    pub fn status(&self) -> Vec<RpkiSource> {
        let status = |Running { source, .. }: &Running| {
            let state = lock(&source.state).clone();
            RpkiSource {
                name: source.name.clone(),
                connected: state.connected,
                vrps: state.data.as_ref().map_or(0, |data| data.vrps.len() as u64),
                aspas: state.data.as_ref().map_or(0, |data| data.aspas.len() as u64),
                serial: state.serial,
                age_seconds: state.confirmed.map(|confirmed| confirmed.elapsed().as_secs()),
                last_error: state.last_error,
            }
        };
        lock(&self.sources).running.iter().map(status).collect()
    }
}

fn each_source(all: &configuration::Rpki) -> impl Iterator<Item = configuration::Rpki> {
    let configuration::Rpki { refresh_seconds, expire_seconds, ignore_expires, .. } = *all;
    let caches = all.caches.iter().map(move |cache| configuration::Rpki {
        caches: vec![cache.clone()],
        refresh_seconds,
        expire_seconds,
        ..Default::default()
    });
    caches.chain(all.file.clone().map(|file| configuration::Rpki {
        file: Some(file),
        ignore_expires,
        ..Default::default()
    }))
}

/// Keeps the RIB's tables equal to the union of the sources. Updates that come while the RIB is busy coalesce.
async fn merge(sources: Arc<Mutex<Sources>>, wake: Arc<Notify>, sink: Arc<dyn Fn(Change) + Send + Sync>) {
    let credit = Arc::new(Semaphore::new(CREDIT));
    let mut applied = Arc::new(Payloads::default());
    loop {
        let (sets, next) = lock(&sources).current();
        let compared = spawn_blocking(move || {
            let union = match &sets[..] {
                [only] => Arc::clone(only),
                _ => Arc::new(Payloads::union(&sets.iter().map(Arc::as_ref).collect::<Vec<_>>())),
            };
            (applied.changes_to(&union), union)
        });
        let Ok((changes, union)) = compared.await else { return };
        applied = union;
        for change in changes {
            sink(Change { credit: Arc::clone(&credit).acquire_owned().await.ok(), ..change });
        }
        match next {
            Some(next) => drop(timeout_at(next, wake.notified()).await),
            None => wake.notified().await,
        }
    }
}
