//! A rate limit, and a way to share it fairly.

use std::hash::{BuildHasher, Hash};
use std::time::{Duration, Instant};

use foldhash::fast::RandomState;
use peregrine_common::Family;

use crate::packet::{ICMP, ICMPV6, TCP, addresses};

/// A token bucket, kept as the time at which it will be full again.
#[derive(Clone, Copy, Debug)]
pub struct RateLimit {
    /// `None` allows nothing.
    interval: Option<Duration>,
    burst: u32,
    full_at: Option<Instant>,
}

impl RateLimit {
    pub fn new(per_second: u32, burst: u32) -> RateLimit {
        RateLimit { interval: Duration::from_secs(1).checked_div(per_second), burst, full_at: None }
    }

    /// Takes a token if there is one, or else borrows one, up to `credit` further bursts. Those with less credit then
    /// wait until the debt is paid, so the rate stays the same.
    pub fn allows_with_credit(&mut self, now: Instant, credit: u32) -> bool {
        let Some(interval) = self.interval else { return false };
        let full_at = self.full_at.map_or(now, |full_at| full_at.max(now)) + interval;
        let allowed = full_at - now <= interval * self.burst * (1 + credit);
        if allowed {
            self.full_at = Some(full_at);
        }
        allowed
    }
}

/// Tells the senders or destinations that have been quiet from those of a flood, in constant memory.
pub struct Quiet {
    hasher: RandomState,
    started: Option<Instant>,
    /// By a key's hash: the milliseconds after `started` at which it will have been quiet for long enough again.
    busy_until: Box<[u64]>,
}

impl Default for Quiet {
    fn default() -> Quiet {
        Quiet { hasher: RandomState::default(), started: None, busy_until: vec![0; Quiet::SLOTS].into() }
    }
}

impl Quiet {
    /// Enough that a flood with countless keys, at the rate that the XDP program lets through, leaves each slot quiet.
    const SLOTS: usize = 4096;
    /// A key is quiet up to 20 packets a second, in bursts of up to 4.
    const INTERVAL_MILLISECONDS: u64 = 50;
    const BURST: u64 = 4;

    /// Notes a packet with this key, and gives whether the key is quiet.
    pub fn note(&mut self, key: impl Hash, now: Instant) -> bool {
        let now = now.duration_since(*self.started.get_or_insert(now)).as_millis() as u64;
        let (slot, most) =
            (self.hasher.hash_one(key) as usize % Quiet::SLOTS, now + Quiet::BURST * Quiet::INTERVAL_MILLISECONDS);
        let until = self.busy_until[slot].max(now) + Quiet::INTERVAL_MILLISECONDS;
        self.busy_until[slot] = until.min(most);
        until <= most
    }

    /// [`Quiet::note`] for the sender of an IP packet. A host's pings, its TCP and the rest count apart.
    pub fn note_sender(&mut self, family: Family, packet: &[u8], now: Instant) -> bool {
        let protocol = packet[if family == Family::Ipv4 { 9 } else { 6 }];
        self.note((addresses(family, packet).0, protocol == TCP, matches!(protocol, ICMP | ICMPV6)), now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quiet_key_gets_through_a_flood_and_the_rate_still_holds() {
        let (start, mut limit, mut quiet) = (Instant::now(), RateLimit::new(1000, 100), Quiet::default());
        let (mut flood, mut others) = (0, 0);
        for tick in 0..100_000u32 {
            let now = start + Duration::from_micros(100) * tick;
            flood += u32::from(limit.allows_with_credit(now, quiet.note(0, now).into()));
            if tick % 1000 == 999 {
                others += u32::from(limit.allows_with_credit(now, quiet.note(tick, now).into()));
            }
        }
        // Now and then another key has the flood's slot.
        assert!(others >= 97 && (9_900..=10_200).contains(&(flood + others)), "{flood} and {others}");
    }
}
