//! One BFD session in asynchronous mode (RFC 5880 section 6.8). It has no sockets and no clock.

use std::time::{Duration, Instant};

use super::packet::{Packet, State};

/// The shortest interval while the session is not up (section 6.8.3).
const SLOW_INTERVAL: Duration = Duration::from_secs(1);

const DETECTION_TIME_EXPIRED: u8 = 1;
const NEIGHBOR_SIGNALED_DOWN: u8 = 3;
const ADMINISTRATIVELY_DOWN: u8 = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Timers {
    interval: Duration,
    multiplier: u8,
}

impl Timers {
    pub fn new(interval_ms: u32, multiplier: u8) -> Timers {
        Timers { interval: Duration::from_millis(interval_ms.max(1).into()), multiplier: multiplier.max(1) }
    }
}

/// How a session that was up went down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Failure {
    /// The neighbour said Down, and did not fall silent.
    pub signaled: bool,
    /// The neighbour had set the C bit, so a restart of its control plane cannot be the cause.
    pub independent: bool,
}

/// Our DesiredMinTxInterval and RequiredMinRxInterval.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Intervals {
    transmit: Duration,
    receive: Duration,
}

#[derive(Debug)]
pub(super) struct Fsm {
    pub state: State,
    diagnostic: u8,
    discriminator: u32,
    pub timers: Timers,
    /// The intervals that our packets carry.
    offered: Intervals,
    /// The previous intervals, while a poll sequence waits for the neighbour to confirm the new ones.
    polling_from: Option<Intervals>,
    /// The neighbour's last packet and its time, until the detection time has passed.
    last_received: Option<(Packet, Instant)>,
    sent_at: Instant,
    /// The share of the interval that we wait this time.
    jitter: f64,
    /// A packet is to go at once, as the state has changed.
    send_now: bool,
    final_pending: bool,
    /// How the path has failed since this was last taken.
    pub failure: Option<Failure>,
    random: fastrand::Rng,
}

impl Fsm {
    pub fn new(discriminator: u32, timers: Timers, now: Instant) -> Fsm {
        Fsm {
            state: State::Down,
            diagnostic: 0,
            discriminator,
            timers,
            offered: Intervals { transmit: timers.interval.max(SLOW_INTERVAL), receive: timers.interval },
            polling_from: None,
            last_received: None,
            sent_at: now,
            jitter: 1.0,
            send_now: true,
            final_pending: false,
            failure: None,
            random: fastrand::Rng::with_seed(discriminator.into()),
        }
    }

    /// The time between our packets. It grows only once the neighbour has confirmed the change (section 6.8.3).
    pub fn transmit_interval(&self) -> Duration {
        let ours = self.offered.transmit.min(self.polling_from.unwrap_or(self.offered).transmit);
        ours.max(self.last_received.map_or(Duration::ZERO, |(packet, _)| packet.required_receive))
    }

    /// The silence that ends the session. It shrinks only once the neighbour has confirmed the change (section 6.8.4).
    pub fn detection_time(&self) -> Option<Duration> {
        let ours = self.offered.receive.max(self.polling_from.unwrap_or(self.offered).receive);
        self.last_received.map(|(packet, _)| ours.max(packet.desired_transmit) * packet.multiplier.into())
    }

    pub fn diagnostic(&self) -> &'static str {
        match self.diagnostic {
            DETECTION_TIME_EXPIRED => "detection time expired",
            NEIGHBOR_SIGNALED_DOWN => "the neighbor signaled down",
            ADMINISTRATIVELY_DOWN => "administratively down",
            _ => "none",
        }
    }

    fn detection_deadline(&self) -> Option<Instant> {
        Some(self.last_received?.1 + self.detection_time()?)
    }

    /// When the next periodic packet is due, unless the neighbour wants none (section 6.8.7).
    fn transmit_deadline(&self) -> Option<Instant> {
        let unwanted = self.last_received.is_some_and(|(packet, _)| {
            let on_demand = packet.demand && packet.state == State::Up && self.state == State::Up;
            packet.required_receive.is_zero() || on_demand && self.polling_from.is_none()
        });
        (!unwanted).then(|| self.sent_at + self.transmit_interval().mul_f64(self.jitter))
    }

    /// When [`Fsm::poll`] next has something to do, after it has returned `None`.
    pub fn deadline(&self) -> Option<Instant> {
        self.transmit_deadline().into_iter().chain(self.detection_deadline()).min()
    }

    fn enter(&mut self, state: State, diagnostic: u8) {
        (self.state, self.diagnostic, self.send_now) = (state, diagnostic, true);
    }

    /// Takes in one of the neighbour's packets (section 6.8.6).
    pub fn receive(&mut self, packet: Packet, now: Instant) {
        self.last_received = Some((packet, now));
        self.final_pending |= packet.poll;
        if packet.is_final {
            self.polling_from = None;
        }
        match (self.state, packet.state) {
            (State::Init | State::Up, State::AdminDown) => self.enter(State::Down, NEIGHBOR_SIGNALED_DOWN),
            (State::Down, State::Down) => self.enter(State::Init, self.diagnostic),
            (State::Down, State::Init) | (State::Init, State::Init | State::Up) => self.enter(State::Up, 0),
            (State::Up, State::Down) => {
                self.enter(State::Down, NEIGHBOR_SIGNALED_DOWN);
                self.failure = Some(Failure { signaled: true, independent: packet.independent });
            }
            _ => {}
        }
    }

    /// Ends the session in the way that the neighbour does not take for a failure of the path.
    pub fn disable(&mut self) {
        self.enter(State::AdminDown, ADMINISTRATIVELY_DOWN);
    }

    /// Runs the timers, and returns the next packet that is due.
    pub fn poll(&mut self, now: Instant) -> Option<Packet> {
        if self.detection_deadline().is_some_and(|at| at <= now) {
            let independent = self.last_received.take().is_some_and(|(packet, _)| packet.independent);
            if self.state == State::Up {
                self.failure = Some(Failure { signaled: false, independent });
            }
            if matches!(self.state, State::Init | State::Up) {
                self.enter(State::Down, DETECTION_TIME_EXPIRED);
            }
        }
        let interval = self.timers.interval;
        if self.state != State::Up {
            (self.offered, self.polling_from) =
                (Intervals { transmit: interval.max(SLOW_INTERVAL), receive: interval }, None);
        } else if self.polling_from.is_none() && !self.final_pending {
            let wanted = Intervals { transmit: interval, receive: interval };
            self.polling_from = Some(std::mem::replace(&mut self.offered, wanted)).filter(|&before| before != wanted);
        }

        let is_final = std::mem::take(&mut self.final_pending);
        if !is_final {
            if !std::mem::take(&mut self.send_now) && self.transmit_deadline().is_none_or(|at| at > now) {
                return None;
            }
            let spread = if self.timers.multiplier == 1 { 0.15 } else { 0.25 };
            (self.sent_at, self.jitter) = (now, 0.75 + spread * self.random.f64());
        }
        Some(Packet {
            diagnostic: self.diagnostic,
            state: self.state,
            poll: self.polling_from.is_some() && !is_final,
            is_final,
            independent: false,
            demand: false,
            multiplier: self.timers.multiplier,
            my_discriminator: self.discriminator,
            your_discriminator: self.last_received.map_or(0, |(packet, _)| packet.my_discriminator),
            desired_transmit: self.offered.transmit,
            required_receive: self.offered.receive,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two sessions joined in virtual time.
    struct Pair {
        ends: [Fsm; 2],
        now: Instant,
        /// Whether each end's packets arrive.
        heard: [bool; 2],
        sent: [u32; 2],
    }

    impl Pair {
        fn up(first: Timers, second: Timers) -> Pair {
            let now = Instant::now();
            let ends = [Fsm::new(1, first, now), Fsm::new(2, second, now)];
            let mut pair = Pair { ends, now, heard: [true; 2], sent: [0; 2] };
            pair.run(2000);
            assert_eq!(pair.states(), [State::Up; 2]);
            pair
        }

        fn run(&mut self, milliseconds: u32) {
            for _ in 0..milliseconds {
                self.now += Duration::from_millis(1);
                for from in [0, 1] {
                    while let Some(packet) = self.ends[from].poll(self.now) {
                        self.sent[from] += 1;
                        if self.heard[from] {
                            self.ends[1 - from].receive(Packet::parse(&packet.bytes()).unwrap(), self.now);
                        }
                    }
                    assert!(self.ends[from].deadline().unwrap() > self.now);
                }
            }
        }

        fn states(&self) -> [State; 2] {
            self.ends.each_ref().map(|end| end.state)
        }

        fn failures(&self) -> [bool; 2] {
            self.ends.each_ref().map(|end| end.failure.is_some())
        }
    }

    #[test]
    fn the_slower_end_sets_the_pace_and_jitter_only_shortens_it() {
        let mut pair = Pair::up(Timers::new(50, 3), Timers::new(100, 5));
        assert_eq!(pair.ends.each_ref().map(|end| end.detection_time().unwrap().as_millis()), [500, 300]);
        pair.sent = [0; 2];
        pair.run(10_000);
        assert!(pair.sent.iter().all(|sent| (105..=133).contains(sent)), "{:?}", pair.sent);
    }

    #[test]
    fn a_failure_in_one_direction_is_known_at_both_ends_within_the_detection_time_and_heals() {
        let mut pair = Pair::up(Timers::new(50, 3), Timers::new(50, 3));
        pair.heard[0] = false;
        pair.run(99);
        assert_eq!(pair.failures(), [false; 2]);
        pair.run(52);
        assert_eq!(pair.failures(), [true; 2]);
        assert_eq!(pair.ends[1].transmit_interval(), SLOW_INTERVAL);
        pair.heard[0] = true;
        pair.run(3000);
        assert_eq!(pair.states(), [State::Up; 2]);
    }

    #[test]
    fn admin_down_and_the_silence_after_it_are_no_failure() {
        let mut pair = Pair::up(Timers::new(50, 3), Timers::new(50, 3));
        pair.ends[0].disable();
        pair.run(1);
        pair.heard[0] = false;
        pair.run(10_000);
        assert_eq!((pair.states(), pair.failures()), ([State::AdminDown, State::Down], [false; 2]));
    }

    #[test]
    fn any_change_of_timers_leaves_the_session_up() {
        let mut random = fastrand::Rng::with_seed(5);
        let mut pair = Pair::up(Timers::new(50, 3), Timers::new(50, 3));
        for _ in 0..200 {
            pair.ends[random.usize(..2)].timers = Timers::new(random.u32(10..2000), random.u8(2..6));
            pair.run(random.u32(..3000));
            assert_eq!((pair.states(), pair.failures()), ([State::Up; 2], [false; 2]));
        }
    }
}
