//! Telling from one port's counters, read once a second, whether it is deaf or its sends fail.

/// In so many readings the device's count must rise, with the program's standing still, for a port to be deaf. Many
/// drivers bring their counters up to date only every second or two, so one or two such readings prove nothing.
const DEAF_READINGS: u32 = 3;
/// A port is failing when more than one in so many of a second's packets fail.
const TOLERATED_ONE_IN: u64 = 100;
/// For how many readings it then counts as failing, so that a monitor sees even a short burst.
const FAILING_READINGS: u32 = 10;

/// A port's running totals.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    pub up: bool,
    /// Frames that have arrived, by the device's count.
    pub arrived: u64,
    /// Frames that the XDP program has seen.
    pub seen: u64,
    /// Packets that Peregrine has sent out of the port, and those of them that failed afterwards.
    pub sent: u64,
    pub failed: u64,
}

#[derive(Default)]
pub struct PortWatch {
    last: Reading,
    /// In how many readings frames have arrived since the program last saw one.
    silent_readings: u32,
    /// Those frames, as far as they are not yet counted as dropped.
    unseen: u64,
    /// For how many more readings the port counts as failing.
    failing_for: u32,
}

impl PortWatch {
    /// Takes the next reading. Gives how many more frames are now known to have been lost unseen.
    pub fn observe(&mut self, now: Reading) -> u64 {
        let last = std::mem::replace(&mut self.last, now);
        // What is lost as a link goes down or comes up is no fault of the port's.
        if !(last.up && now.up) {
            *self = PortWatch { last: now, ..PortWatch::default() };
            return 0;
        }
        let failed = now.failed.saturating_sub(last.failed);
        let failing = failed.saturating_mul(TOLERATED_ONE_IN) > now.sent.saturating_sub(last.sent);
        self.failing_for = if failing { FAILING_READINGS } else { self.failing_for.saturating_sub(1) };

        if now.seen != last.seen {
            (self.silent_readings, self.unseen) = (0, 0);
        } else if now.arrived > last.arrived {
            self.silent_readings = self.silent_readings.saturating_add(1);
            self.unseen += now.arrived - last.arrived;
        }
        if self.is_deaf() { std::mem::take(&mut self.unseen) } else { 0 }
    }

    pub fn is_deaf(&self) -> bool {
        self.silent_readings >= DEAF_READINGS
    }

    pub fn is_failing(&self) -> bool {
        self.failing_for > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_deaf_while_frames_keep_arriving_unseen_and_not_when_its_counters_lag_or_restart() {
        let mut watch = PortWatch::default();
        let mut observe = |(arrived, seen)| {
            (watch.observe(Reading { up: true, arrived, seen, ..Default::default() }), watch.is_deaf())
        };
        for lagging in [(500, 0), (500, 90), (540, 90), (590, 90), (590, 90), (0, 90), (1, 91)] {
            assert_eq!(observe(lagging), (0, false), "{lagging:?}");
        }
        let found = [(2, 91), (2, 91), (4, 91), (8, 91), (9, 91), (9, 91), (10, 92)].map(observe);
        assert_eq!(found, [(0, false), (0, false), (0, false), (7, true), (1, true), (0, true), (0, false)]);
    }

    #[test]
    fn a_port_is_failing_for_a_while_after_a_real_share_of_its_sends_fail_with_the_link_up() {
        let mut watch = PortWatch::default();
        let mut observe = |(up, sent, failed)| {
            watch.observe(Reading { up, sent, failed, ..Default::default() });
            watch.is_failing()
        };
        let harmless = [(true, 0, 0), (true, 10_000, 5), (false, 10_100, 105), (true, 10_200, 205)];
        assert_eq!(harmless.map(&mut observe), [false; 4]);
        assert_eq!((0..20).filter(|_| observe((true, 10_300, 210))).count(), FAILING_READINGS as usize);
    }
}
