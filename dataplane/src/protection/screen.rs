//! When the af-xdp engine has the XDP program classify the transit that it diverts.
//!
//! To classify takes a route lookup, which that engine leaves to its workers because they do it faster. So in peace
//! the workers count the classes themselves. Once one is over its limit the program screens all transit, until the
//! flood has ended.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use peregrine_common::configuration::{self, ProtectionClass};
use peregrine_ebpf::layout::*;

use super::{BURST, FLOOD_TIME};
use crate::fib::Generation;
use crate::pipeline::Outcome;

const WORKER_CLASSES: usize = CLASS_INVALID + 1;

/// For each class, the packets that reached a worker without the program having classified them.
#[derive(Default)]
pub struct Unscreened([AtomicU64; WORKER_CLASSES]);

impl Unscreened {
    /// Counts a packet that a worker has not forwarded, if it is in a class.
    #[inline]
    pub fn note(&self, generation: &Generation, outcome: Outcome) {
        use DropReason::*;
        let class = match outcome {
            Outcome::Drop(TtlExpired) => CLASS_TTL_EXPIRED,
            Outcome::Drop(NoRoute | Unreachable | LinkDown) => CLASS_NO_ROUTE,
            Outcome::Drop(TooBig) => CLASS_TOO_BIG,
            Outcome::Hold { .. } => CLASS_UNRESOLVED,
            Outcome::Drop(BadOption | SourceRoute) => CLASS_OPTIONS,
            Outcome::Drop(Malformed | BadChecksum | MartianSource | MartianDestination | BeyondScope) => CLASS_INVALID,
            _ => return,
        };
        self.add(generation, class, 1);
    }

    /// Counts packets of a class, unless the program has.
    pub fn add(&self, generation: &Generation, class: usize, packets: u64) {
        let divert = generation.state().divert.load(Relaxed);
        if divert != 0 && divert & DIVERT_SCREENED == 0 {
            self.0[class].fetch_add(packets, Relaxed);
        }
    }

    pub(super) fn count(&self, class: usize) -> u64 {
        self.0.get(class).map_or(0, |count| count.load(Relaxed))
    }
}

pub struct Screen {
    pub unscreened: Arc<Unscreened>,
    checked_at: Instant,
    /// For each class: its count at that time, and how many of those packets its limit had not yet covered.
    seen: [(u64, f64); WORKER_CLASSES],
    until: Instant,
}

impl Screen {
    pub fn new(now: Instant) -> Screen {
        Screen { unscreened: Arc::default(), checked_at: now, seen: Default::default(), until: now }
    }

    pub fn is_needed(&mut self, settings: &configuration::Protection, now: Instant) -> bool {
        let seconds = (now - std::mem::replace(&mut self.checked_at, now)).as_secs_f64();
        for (&class, (count, excess)) in ProtectionClass::ALL.iter().zip(&mut self.seen) {
            let before = std::mem::replace(count, self.unscreened.count(class as usize));
            let Some(pps) = settings.limit(class).map(f64::from) else { continue };
            *excess = (*excess + (*count - before) as f64 - pps * seconds).max(0.0);
            if *excess > pps * BURST.as_secs_f64() {
                (*excess, self.until) = (0.0, now + FLOOD_TIME);
            }
        }
        now < self.until
    }

    /// Notes that the program has dropped packets of a class, so that its flood is not over.
    pub fn note_limited(&mut self, class: usize, now: Instant) {
        if class < WORKER_CLASSES {
            self.until = now + FLOOD_TIME;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn screening_starts_above_the_limit_and_lasts_as_long_as_packets_are_dropped() {
        let (start, settings) = (Instant::now(), configuration::Protection::default());
        let (mut screen, at) = (Screen::new(start), |tenths: u64| start + Duration::from_millis(100 * tenths));
        let mut after = |tenths, packets| {
            screen.unscreened.0[CLASS_NO_ROUTE].fetch_add(packets, Relaxed);
            screen.is_needed(&settings, at(tenths))
        };
        let at_the_limit = u64::from(settings.no_route_pps) / 10;
        assert!((1..=100).all(|tenths| !after(tenths, at_the_limit)));
        assert!(after(101, 4 * at_the_limit));
        screen.note_limited(CLASS_NO_ROUTE, at(140));
        screen.note_limited(CLASS_ARP, at(180));
        assert!(screen.is_needed(&settings, at(189)) && !screen.is_needed(&settings, at(190)));
    }
}
