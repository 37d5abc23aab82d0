//! Keeping filters in force as the configuration and the interfaces change.
//!
//! A packet meets a filter if its interface has the flag and the published directory names one. So that no packet
//! misses both the old filter and the new one, flags are set before a directory is published and cleared after it. An
//! interface that has the flag and is not in the directory yet drops its packets.

mod report;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use peregrine_common::linux::Host;
use peregrine_common::problems::{self, Problem};
use peregrine_ebpf::layout::{INTERFACE_FILTER_IN, INTERFACE_REJECTS, SLOT_FILTERS};
use tracing::{info, warn};

pub use self::report::Snapshot;
use crate::classifier::{Error, Limit, MeterId, Store};
use crate::fib::{Fib, NetInterface};
use crate::filter::{Choice, Compiled, Installed};

const NOT_PUBLISHED: &str = "filters-not-published";
/// The key of the meter that limits how many rejected packets are answered.
const REJECT_METER: u64 = 0;
/// How long a trial waits for a reload that has begun, which may never finish.
const LONGEST_HOLD: Duration = Duration::from_secs(60);

pub struct Filters {
    current: Arc<Installed>,
    /// What comes back unless a reload is confirmed, and when.
    fallback: Option<(Arc<Installed>, Instant)>,
    /// A trial does not end before this time.
    held_until: Option<Instant>,
    reject_meter: MeterId,
    /// Each interface's filters, by its index.
    choices: HashMap<u32, Choice>,
    /// The indexes of the interfaces whose `filter-in` has had `reject` rules.
    has_rejected: HashSet<u32>,
    /// The directory that this process has published, if it is of the current filters.
    published: Option<Vec<u32>>,
}

impl Filters {
    /// They are in force from the next [`Filters::prepare`].
    pub fn new(compiled: Compiled, store: &mut Store, fib: &mut Fib) -> Result<Filters, Error> {
        let reject_meter = store.claim_meter(SLOT_FILTERS, REJECT_METER, Some(Limit::packets(1.0)))?;
        let current = Arc::new(Installed::new(compiled, store, fib)?);
        Ok(Filters {
            current,
            fallback: None,
            held_until: None,
            reject_meter,
            choices: HashMap::default(),
            has_rejected: HashSet::default(),
            published: None,
        })
    }

    pub fn current(&self) -> &Arc<Installed> {
        &self.current
    }

    /// Sets how many rejected packets a second are given to workers.
    pub fn limit_rejects(&self, per_second: u32, store: &mut Store) {
        let limit = Limit::packets(per_second.into()).with_burst(Duration::from_millis(100));
        // It has the meter already, so this cannot fail.
        let _ = store.claim_meter(SLOT_FILTERS, REJECT_METER, Some(limit));
    }

    /// Writes filters to the rule memory, which shows whether they fit.
    pub fn install(&self, compiled: Compiled, store: &mut Store, fib: &mut Fib) -> Result<Installed, String> {
        Installed::new(compiled, store, fib).map_err(|error| {
            self.release_meters(store, fib);
            match error {
                Error::OutOfMemory { .. } => {
                    format!("{error} beside those in force; a restart of the dataplane can enlarge it")
                }
                _ => error.to_string(),
            }
        })
    }

    /// Puts `new`, if any, in force from the next [`Filters::prepare`]. With `trial`, the last filters that were
    /// confirmed come back after that time. Without it, the filters are confirmed.
    pub fn replace(&mut self, new: Option<Installed>, trial: Option<Duration>) {
        let confirmed = self.fallback.take().map_or_else(|| self.current.clone(), |(confirmed, _)| confirmed);
        self.fallback = trial.map(|time| (confirmed, Instant::now() + time));
        self.refresh(new);
    }

    /// Puts `new`, if any, in force from the next [`Filters::prepare`], and leaves a trial running.
    pub fn refresh(&mut self, new: Option<Installed>) {
        if let Some(new) = new {
            let rules = new.ruleset.filters.iter().map(|filter| filter.rules.len()).sum::<usize>();
            info!("new filters; filters: {}, rules: {rules}", new.ruleset.filters.len());
            self.current = Arc::new(new);
        }
        self.published = None;
    }

    /// Keeps a trial from ending while a reload reads the file, or lets it end again.
    pub fn hold_trial(&mut self, hold: bool) {
        self.held_until = hold.then(|| Instant::now() + LONGEST_HOLD);
    }

    /// Ends a trial whose time is up. Gives whether the filters have changed, so that [`Filters::prepare`] is due.
    pub fn roll_back_if_due(&mut self) -> bool {
        let is_over = |due: Instant| Instant::now() >= self.held_until.map_or(due, |held| held.max(due));
        let Some((confirmed, _)) = self.fallback.take_if(|(_, due)| is_over(*due)) else { return false };
        if !Arc::ptr_eq(&confirmed, &self.current) {
            warn!("rolled back the filters, which were not confirmed; the file still has them");
        }
        (self.current, self.published) = (confirmed, None);
        true
    }

    /// Gives `interfaces` their flags before the FIB is given them, and puts the filters in force on those it has.
    pub fn prepare(&mut self, interfaces: &mut [NetInterface], host: &Host, store: &mut Store, fib: &mut Fib) {
        if self.is_idle(store) {
            return;
        }
        self.choices = self.current.ruleset.choose(interfaces, host);
        let flags = self.current.ruleset.flags(interfaces, &self.choices);
        for interface in interfaces.iter_mut() {
            interface.filter_flags = flags[&interface.index];
            // A worker may still hold packets that an earlier filter rejected, and must not forward them unasked.
            if interface.filter_flags & INTERFACE_FILTER_IN == 0 {
                self.has_rejected.remove(&interface.index);
            } else if interface.filter_flags & INTERFACE_REJECTS != 0 || self.has_rejected.contains(&interface.index) {
                self.has_rejected.insert(interface.index);
                interface.filter_flags |= INTERFACE_REJECTS;
            }
        }
        self.has_rejected.retain(|index| flags.contains_key(index));
        // With no directory the flags would drop everything, and there is no old filter to be missed.
        if store.memory().published(SLOT_FILTERS) == 0 {
            self.publish(store, fib);
        }
        let generation = fib.generation();
        for (id, flags) in generation.interfaces().filter_map(|(id, it)| Some((id, *flags.get(&it.index)?))) {
            if generation.record(id).flags.load(SeqCst) & flags != flags {
                generation.record(id).flags.fetch_or(flags, SeqCst);
            }
        }
        drop(generation);
        self.publish(store, fib);
    }

    /// Publishes the directory of the FIB's interfaces, unless it is in force.
    pub fn publish(&mut self, store: &mut Store, fib: &mut Fib) {
        if self.is_idle(store) {
            return;
        }
        let generation = fib.generation();
        let choices = generation.interfaces().filter_map(|(id, it)| Some((id, *self.choices.get(&it.index)?)));
        let directory = self.current.directory(self.reject_meter, choices);
        drop(generation);
        if self.published.as_ref() == Some(&directory) {
            return;
        }
        let result = store.publish(SLOT_FILTERS, &directory, self.current.blocks.clone(), fib);
        let problem =
            |error| Problem::error(NOT_PUBLISHED, "filters", format!("the earlier ones stay in force: {error}"));
        problems::replace(NOT_PUBLISHED, result.as_ref().err().map(problem));
        if result.is_ok() && self.published.replace(directory).is_none() {
            self.release_meters(store, fib);
        }
    }

    /// Whether there is no filter, and there has never been one.
    fn is_idle(&self, store: &Store) -> bool {
        self.current.ruleset.filters.is_empty() && store.memory().published(SLOT_FILTERS) == 0
    }

    /// Gives up the meters of the rules that are neither in force nor may come back.
    pub fn release_meters(&self, store: &mut Store, fib: &mut Fib) {
        if self.published.is_some() || store.memory().published(SLOT_FILTERS) == 0 {
            let kept = self.fallback.iter().map(|(confirmed, _)| confirmed).chain([&self.current]);
            let kept = kept.flat_map(|it| it.meters.iter().flatten().copied()).chain([self.reject_meter]);
            store.keep_meters(SLOT_FILTERS, &kept.collect::<Vec<_>>(), fib);
        }
    }
}
