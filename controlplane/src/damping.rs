//! Route flap damping (RFC 2439), with no clock and no routes of its own.
//!
//! A penalty is stored with its time and decayed when it is read. Each history waits in a calendar for the second at
//! which it next matters, so a tick costs in proportion to what is due.

use std::collections::BTreeMap;
use std::hash::Hash;

use foldhash::HashMap;
use peregrine_common::configuration;

const WITHDRAWAL_PENALTY: f32 = 1000.0;
const CHANGE_PENALTY: f32 = 500.0;

/// Four full tables. Past it, routes without a history are not damped.
const MAX_HISTORIES: usize = 5_000_000;

pub struct Damper<K> {
    half_life: f32,
    suppress: f32,
    reuse: f32,
    /// The penalty that decays to `reuse` in the longest time allowed (RFC 2439 section 4.5).
    ceiling: f32,
    histories: HashMap<K, History>,
    /// An entry counts only if the key's history is still due at that time.
    calendar: BTreeMap<u32, Vec<K>>,
}

struct History {
    penalty: f32,
    since: u32,
    due: u32,
    suppressed: bool,
}

impl History {
    fn penalty_at(&self, now: u32, half_life: f32) -> f32 {
        self.penalty * (-(now.saturating_sub(self.since) as f32) / half_life).exp2()
    }

    /// When it is reused if it is suppressed, and otherwise when it is small enough to forget.
    fn deadline(&self, reuse: f32, half_life: f32) -> u32 {
        let level = if self.suppressed { reuse } else { reuse / 2.0 };
        self.since.saturating_add(((self.penalty / level).log2() * half_life).ceil() as u32)
    }
}

impl<K: Copy + Hash + Eq> Damper<K> {
    pub fn new(config: &configuration::Damping) -> Self {
        let (half_life, reuse) = (config.half_life_seconds.max(1) as f32, config.reuse.max(1) as f32);
        Damper {
            half_life,
            suppress: config.suppress as f32,
            reuse,
            ceiling: reuse * (config.max_suppress_seconds as f32 / half_life).exp2(),
            histories: HashMap::default(),
            calendar: BTreeMap::new(),
        }
    }

    pub fn withdrawn(&mut self, key: K, now: u32) {
        self.penalise(key, now, WITHDRAWAL_PENALTY);
    }

    /// The route was replaced by one with other attributes.
    pub fn changed(&mut self, key: K, now: u32) {
        self.penalise(key, now, CHANGE_PENALTY);
    }

    #[inline]
    pub fn is_suppressed(&self, key: &K) -> bool {
        self.histories.get(key).is_some_and(|history| history.suppressed)
    }

    fn penalise(&mut self, key: K, now: u32, penalty: f32) {
        if self.histories.len() >= MAX_HISTORIES && !self.histories.contains_key(&key) {
            return;
        }
        let fresh = History { penalty: 0.0, since: now, due: u32::MAX, suppressed: false };
        let history = self.histories.entry(key).or_insert(fresh);
        history.penalty = (history.penalty_at(now, self.half_life) + penalty).min(self.ceiling);
        history.since = now;
        history.suppressed |= history.penalty >= self.suppress;
        // A later deadline is found when the earlier one comes, so that a flapping route is in the calendar once.
        let deadline = history.deadline(self.reuse, self.half_life);
        if deadline < history.due {
            history.due = deadline;
            self.calendar.entry(deadline).or_default().push(key);
        }
    }

    /// Returns the routes that may be used again, and forgets those that have been quiet for long enough.
    pub fn tick(&mut self, now: u32) -> Vec<K> {
        let mut reusable = Vec::new();
        while let Some(page) = self.calendar.first_entry().filter(|page| *page.key() <= now) {
            let (due, keys) = page.remove_entry();
            for key in keys {
                let Some(history) = self.histories.get_mut(&key).filter(|history| history.due == due) else { continue };
                if history.suppressed && history.deadline(self.reuse, self.half_life) <= now {
                    history.suppressed = false;
                    reusable.push(key);
                }
                history.due = history.deadline(self.reuse, self.half_life);
                if history.due <= now {
                    self.histories.remove(&key);
                } else {
                    self.calendar.entry(history.due).or_default().push(key);
                }
            }
        }
        if self.histories.len() < self.histories.capacity() / 8 {
            self.histories.shrink_to_fit();
        }
        reusable
    }

    /// Drops the histories of the keys that `gone` picks.
    pub fn forget(&mut self, gone: impl Fn(&K) -> bool) {
        self.histories.retain(|key, _| !gone(key));
        self.calendar.retain(|_, keys| {
            keys.retain(|key| !gone(key));
            !keys.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flapped(times: usize) -> Damper<u8> {
        let mut damper = Damper::new(&configuration::Damping::default());
        (0..times).for_each(|_| damper.withdrawn(1, 0));
        damper
    }

    fn reused_at(damper: &mut Damper<u8>) -> Option<u32> {
        (0..10_000).find(|&now| damper.tick(now) == [1])
    }

    #[test]
    fn the_sixth_quick_withdrawal_suppresses_for_three_half_lives() {
        assert!(!flapped(5).is_suppressed(&1));
        let mut damper = flapped(6);
        assert!(damper.is_suppressed(&1) && !damper.is_suppressed(&2));
        assert_eq!(reused_at(&mut damper), Some(2700));
        assert!(!damper.is_suppressed(&1));
    }

    #[test]
    fn no_route_is_suppressed_for_longer_than_the_maximum() {
        assert_eq!(reused_at(&mut flapped(10_000)), Some(3600));
    }

    #[test]
    fn slow_flapping_is_never_suppressed() {
        let mut damper = flapped(0);
        for now in (0..100_000).step_by(600) {
            damper.withdrawn(1, now);
            damper.changed(1, now);
            assert!(!damper.is_suppressed(&1) && damper.tick(now).is_empty());
        }
    }

    #[test]
    fn memory_follows_the_routes_and_not_the_flaps() {
        let mut damper = flapped(0);
        let mut random = fastrand::Rng::with_seed(2);
        for now in 0..20_000 {
            damper.withdrawn(random.u8(..50), now);
            damper.tick(now);
            assert!(damper.calendar.values().flatten().count() <= 100);
        }
        damper.forget(|&key| key < 25);
        assert_eq!(damper.tick(30_000).len(), 25);
        assert!(damper.histories.is_empty() && damper.calendar.is_empty());
    }
}
