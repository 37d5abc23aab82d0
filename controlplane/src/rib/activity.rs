//! How busy the RIB's thread is, and the log of the routes that a limit has cost.

use std::time::{Duration, Instant};

use tracing::warn;

use super::inbound::MAX_PATHS_OF_PREFIX;
use super::log_limit::LogLimit;
use super::table::MAX_NEXT_HOPS;

#[derive(Default)]
pub struct Activity {
    ticks: u64,
    busy_since: Option<Instant>,
    /// The count of best-path changes when the thread was last idle.
    changes_when_idle: u64,
    last_convergence: Duration,
    /// The totals of [`Activity::report`] that have been logged.
    reported: [u64; 3],
    log_limit: LogLimit,
}

impl Activity {
    /// Counts a tick of the timers, and returns how many came before it.
    pub fn count_tick(&mut self) -> u64 {
        self.ticks += 1;
        self.ticks - 1
    }

    /// How long the thread has been working without a pause.
    pub fn busy(&self) -> Duration {
        self.busy_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// How long the last stretch of work took that changed a best path.
    pub fn last_convergence(&self) -> Duration {
        self.last_convergence
    }

    /// Notes a round that began at `start`, and whether more work follows at once.
    pub fn note_round(&mut self, start: Instant, busy: bool, route_changes: u64) {
        let since = *self.busy_since.get_or_insert(start);
        if !busy {
            self.busy_since = None;
            if std::mem::replace(&mut self.changes_when_idle, route_changes) != route_changes {
                self.last_convergence = since.elapsed();
            }
        }
    }

    /// Logs by how much the totals of lost routes have grown. It does so seldom, so that no neighbour floods the log.
    pub fn report(&mut self, refused: u64, too_long: u64, without_group: u64, now: Instant) {
        let totals = [refused, too_long, without_group];
        if totals == self.reported || !self.log_limit.allows(now) {
            return;
        }
        let [refused, too_long, without_group] = [0, 1, 2].map(|at| totals[at] - self.reported[at]);
        if refused > 0 {
            warn!(
                "refused {refused} routes: past `max-paths`, or one neighbor's {MAX_PATHS_OF_PREFIX} paths for a \
                 prefix or {MAX_NEXT_HOPS} next hops"
            );
        }
        if too_long > 0 {
            warn!("{too_long} routes were too long for an UPDATE, and are withdrawn from the neighbors concerned");
        }
        if without_group > 0 {
            warn!("{without_group} routes are unreachable in the FIB, which has no room for more next-hop groups");
        }
        self.reported = totals;
    }
}
