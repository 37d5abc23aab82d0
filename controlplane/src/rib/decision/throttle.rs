//! Rations the time spent on prefixes with very many paths.
//!
//! A decision reads every path of its prefix. Running one in each round while thousands of paths arrive would take
//! quadratic time, so such prefixes wait between decisions for several times as long as one takes.

use std::time::{Duration, Instant};

use crate::rib::table::{AttrId, PrefixId, Routes};

/// A prefix with more paths than this is throttled.
const MANY_PATHS: usize = 256;
const WAIT_FOR_EACH_PATH: Duration = Duration::from_nanos(200);

#[derive(Default)]
pub struct DecisionThrottle {
    /// Touched entries that are waiting, each with a hold on the attribute set of its best path, which may have gone.
    waiting: Vec<(PrefixId, Option<AttrId>)>,
    /// The paths of the throttled prefixes that this round has decided.
    decided: u32,
    not_before: Option<Instant>,
}

impl DecisionThrottle {
    /// When the entries that wait will be decided, if any do.
    pub fn deadline(&self) -> Option<Instant> {
        self.not_before.filter(|_| !self.waiting.is_empty())
    }

    /// Whether a touched entry must wait. If so, it is kept here.
    #[inline]
    pub fn holds_back(&mut self, routes: &mut Routes, id: PrefixId) -> bool {
        let entry = &routes.table()[id];
        if entry.paths.len() <= MANY_PATHS {
            return false;
        }
        if self.not_before.is_none() {
            self.decided = self.decided.saturating_add(entry.paths.len() as u32);
            return false;
        }
        let best = entry.best_attrs();
        best.into_iter().for_each(|attrs| routes.hold(attrs));
        self.waiting.push((id, best));
        true
    }

    /// Before the decisions of a round: hands the waiting entries back if their time has come.
    pub fn begin(&mut self, routes: &mut Routes) {
        if self.not_before.is_some_and(|time| time <= routes.now()) {
            self.release(routes);
        }
    }

    /// Hands the waiting entries back at once.
    pub fn release(&mut self, routes: &mut Routes) {
        self.not_before = None;
        for (id, best) in self.waiting.drain(..) {
            best.into_iter().for_each(|attrs| routes.release(attrs));
            routes.table_mut().relist(id);
        }
    }

    /// After the decisions of a round: sets how long the next ones must wait.
    pub fn end(&mut self, now: Instant) {
        if self.decided > 0 {
            self.not_before = Some(now + WAIT_FOR_EACH_PATH * std::mem::take(&mut self.decided));
        }
    }
}
