//! The state machine of RFC 4271 section 8, for one neighbour.
//!
//! It takes events and the time, and gives actions: it has no sockets and no clock. The RFC runs a machine for each
//! connection. This one holds both of a collision, so that the choice between them is made, and tested, here too. The
//! neighbour's state is that of the connection that has come furthest.

mod events;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use peregrine_common::api::controlplane::State;

pub(super) use self::events::{Action, CloseReason, Event, Slot, Timer, Timing};
use super::profile::Profile;
use crate::wire::negotiation::Open;
use crate::wire::notification::{Notification, reason};

/// How long we wait for an OPEN, as the RFC suggests.
const OPEN_HOLD_TIME: Duration = Duration::from_secs(240);
/// The first wait before we dial again. It doubles with each failure, up to the connect-retry time.
const INITIAL_CONNECT_RETRY: Duration = Duration::from_millis(250);
/// The first stay in Idle after a protocol error. It doubles with each error (DampPeerOscillations, section 8.1.1).
const INITIAL_IDLE_HOLD: Duration = Duration::from_millis(500);
const MAX_IDLE_HOLD: Duration = Duration::from_secs(60);
/// A session that ends sooner than this counts as a failure to connect.
const MIN_STABLE_SESSION: Duration = Duration::from_secs(1);
/// For this long after a session comes up, a second connection is the late half of a collision.
const COLLISION_WINDOW: Duration = Duration::from_secs(5);

#[derive(Debug)]
struct Connection {
    state: State,
    since: Instant,
    dialled: bool,
    ours: Open,
    theirs: Option<Open>,
    hold: Duration,
    last_received: Instant,
    keepalive_at: Option<Instant>,
    /// When the neighbour last took what we sent.
    last_send_progress: Instant,
}

impl Connection {
    /// Whether both OPENs have `feature`.
    fn both(&self, feature: impl Fn(&Open) -> bool) -> bool {
        feature(&self.ours) && self.theirs.as_ref().is_some_and(feature)
    }

    fn has_restart(&self) -> bool {
        self.both(|open| open.capabilities.restart.is_some())
    }

    /// Whether both OPENs have RFC 8538's N bit.
    fn has_graceful_notification(&self) -> bool {
        self.both(|open| open.capabilities.restart.is_some_and(|restart| restart.notification))
    }
}

#[derive(Debug)]
pub(super) struct Fsm {
    pub profile: Profile,
    pub timing: Timing,
    /// Whether the state is other than Idle.
    started: bool,
    dialling: bool,
    connections: [Option<Connection>; 2],
    connect_retry_at: Option<Instant>,
    idle_hold_until: Option<Instant>,
    /// Failures to connect since the last session that held.
    connect_retry_counter: u32,
    /// Protocol errors since the last session that held.
    errors: u32,
    actions: VecDeque<Action>,
    /// Why the state changes, if it does during this event.
    cause: Option<String>,
    random: fastrand::Rng,
}

impl Fsm {
    pub fn new(profile: Profile, timing: Timing, random: fastrand::Rng) -> Fsm {
        Fsm {
            profile,
            timing,
            started: false,
            dialling: false,
            connections: [None, None],
            connect_retry_at: None,
            idle_hold_until: None,
            connect_retry_counter: 0,
            errors: 0,
            actions: VecDeque::new(),
            cause: None,
            random,
        }
    }

    pub fn state(&self) -> State {
        match self.connections.iter().flatten().map(|connection| connection.state).max() {
            Some(state) => state,
            None if self.dialling => State::Connect,
            None if self.started => State::Active,
            None => State::Idle,
        }
    }

    pub fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// The running timer that is due first, and when.
    pub fn next_timer(&self) -> Option<(Instant, Timer)> {
        let of_connections = self.connections.iter().enumerate().flat_map(|(slot, connection)| {
            let timers = move |connection: &Connection| {
                let after = |start: Instant, time: Duration| (!time.is_zero()).then(|| start + time);
                let send_hold = self.timing.send_hold.unwrap_or((connection.hold * 2).max(Duration::from_secs(480)));
                let send_hold =
                    after(connection.last_send_progress, send_hold).filter(|_| connection.state == State::Established);
                [
                    (after(connection.last_received, connection.hold), Timer::Hold(slot)),
                    (connection.keepalive_at, Timer::Keepalive(slot)),
                    (send_hold, Timer::SendHold(slot)),
                ]
            };
            connection.iter().flat_map(timers)
        });
        let all = of_connections
            .chain([(self.connect_retry_at, Timer::ConnectRetry), (self.idle_hold_until, Timer::IdleHold)]);
        all.filter_map(|(at, timer)| Some((at?, timer))).min_by_key(|&(at, _)| at)
    }

    /// Restarts the hold timer, for messages that have arrived and wait to be read.
    pub fn restart_hold_timer(&mut self, slot: Slot, now: Instant) {
        self.connections[slot].iter_mut().for_each(|connection| connection.last_received = now);
    }

    /// Restarts the send hold timer, as the neighbour is taking what we send.
    pub fn restart_send_hold_timer(&mut self, slot: Slot, now: Instant) {
        self.connections[slot].iter_mut().for_each(|connection| connection.last_send_progress = now);
    }

    pub fn handle(&mut self, event: Event, now: Instant) {
        // A neighbour that is back at once must not lose a race with the timer.
        if matches!(event, Event::Connected { .. }) && self.idle_hold_until.is_some_and(|at| at <= now) {
            self.handle(Event::Expired(Timer::IdleHold), now);
        }
        let from = self.state();
        self.dispatch(event, from, now);
        let (to, cause) = (self.state(), self.cause.take().unwrap_or_default());
        if to != from {
            self.actions.push_back(Action::Log { from, to, cause });
        }
    }

    fn dispatch(&mut self, event: Event, state: State, now: Instant) {
        match event {
            Event::Start if state == State::Idle => {
                (self.connect_retry_counter, self.errors) = (0, 0);
                self.listen("started", now);
                self.dial("started", now);
            }
            Event::Stop { close, pause } => {
                (0..2).for_each(|slot| self.close(slot, close.clone(), now));
                self.cause.get_or_insert(close.cause);
                self.idle(pause.map(|pause| now + pause));
            }
            Event::Expired(Timer::IdleHold) if state == State::Idle => self.listen("back-off over", now),
            Event::Start | Event::Expired(Timer::IdleHold) => {}
            _ if state == State::Idle => {}
            Event::Reachable if state <= State::Active => {
                self.connect_retry_counter = 0;
                self.dial("the neighbor is reachable", now);
            }
            Event::Reachable => {}
            Event::Expired(Timer::ConnectRetry) if state <= State::Active => {
                self.connect_retry_at = None;
                self.dial("retry timer expired", now);
            }
            Event::Expired(Timer::ConnectRetry) => {
                (0..2).for_each(|slot| self.fail(slot, CloseReason::with(reason::FSM_ERROR, false), now));
            }
            Event::Connected { dialled, open } => self.connected(dialled, open, now),
            Event::DialFailed(cause) => {
                self.dialling = false;
                self.cause = Some(cause);
                self.back_off(false, now);
            }
            Event::Lost(slot, _)
            | Event::Open(slot, _)
            | Event::Keepalive(slot)
            | Event::Update(slot)
            | Event::RouteRefresh(slot)
            | Event::Notification(slot, _)
            | Event::Malformed(slot, _)
            | Event::Expired(Timer::Hold(slot) | Timer::Keepalive(slot) | Timer::SendHold(slot)) => {
                self.on_connection(slot, event, now)
            }
        }
    }

    fn on_connection(&mut self, slot: Slot, event: Event, now: Instant) {
        let Some(connection) = &mut self.connections[slot] else {
            self.cause = Some("an event that needs a connection".into());
            return self.back_off(true, now);
        };
        match (connection.state, event) {
            (State::OpenSent, Event::Open(_, theirs)) => self.open_received(slot, theirs, now),
            (State::OpenConfirm, Event::Keepalive(_)) => self.establish(slot, now),
            (State::Established, Event::Keepalive(_) | Event::Update(_) | Event::RouteRefresh(_)) => {
                connection.last_received = now
            }
            (State::OpenConfirm | State::Established, Event::Expired(Timer::Keepalive(_))) => {
                self.keep_alive(slot, now)
            }
            (State::OpenSent, Event::Lost(_, cause)) => {
                self.fail(slot, CloseReason::silent(cause.clone(), false), now);
                if !self.started {
                    self.listen(&cause, now);
                }
            }
            (_, Event::Lost(_, cause)) => self.fail(slot, CloseReason::lost(cause), now),
            (_, Event::Notification(_, notification)) => {
                let graceful = connection.has_graceful_notification() && notification.reason != reason::HARD_RESET;
                self.close(slot, CloseReason::silent(format!("received {notification}"), graceful), now);
                self.back_off(needs_idle_hold(&notification), now);
            }
            (_, Event::Expired(Timer::Hold(_))) => {
                let mut close = CloseReason::with(reason::HOLD_TIMER_EXPIRED, true);
                // Without the N bit a NOTIFICATION makes both ends drop the routes, but long-lived stale routes are
                // meant to outlast a silent neighbour.
                let long_lived = connection.both(|open| open.capabilities.long_lived.is_some());
                if long_lived && connection.state == State::Established && !connection.has_graceful_notification() {
                    close = CloseReason::silent("hold timer expired", true);
                }
                self.fail(slot, close, now);
            }
            (_, Event::Expired(Timer::SendHold(_))) => {
                self.fail(slot, CloseReason::with(reason::SEND_HOLD_TIMER_EXPIRED, false), now)
            }
            // What is wrong with an UPDATE matters only where one is expected, and likewise for an OPEN.
            (state, Event::Malformed(_, error))
                if match error.reason.0 {
                    2 => state != State::Established,
                    3 | 7 => state == State::Established,
                    _ => true,
                } =>
            {
                self.fail(slot, CloseReason::with(error, true), now)
            }
            // Anything else is unexpected in this state (RFC 6608).
            (state, event) => {
                let reason = match state {
                    State::OpenSent => reason::UNEXPECTED_IN_OPEN_SENT,
                    State::OpenConfirm => reason::UNEXPECTED_IN_OPEN_CONFIRM,
                    _ => reason::UNEXPECTED_IN_ESTABLISHED,
                };
                let data = event.message_type().map(|kind| kind as u8);
                self.fail(slot, CloseReason::with(Notification::new(reason, data.as_slice()), true), now);
            }
        }
    }

    fn listen(&mut self, cause: &str, now: Instant) {
        (self.started, self.idle_hold_until, self.cause) = (true, None, Some(cause.into()));
        let wait = doubled(INITIAL_CONNECT_RETRY, self.connect_retry_counter).min(self.timing.connect_retry);
        self.connect_retry_at = (!self.timing.passive).then(|| now + self.jitter(wait));
    }

    fn dial(&mut self, cause: &str, now: Instant) {
        if !self.timing.passive {
            (self.dialling, self.cause) = (true, Some(cause.into()));
            self.connect_retry_at = Some(now + self.jitter(self.timing.connect_retry));
            self.actions.push_back(Action::Dial);
        } else {
            self.cause.get_or_insert_with(|| "passive".into());
            self.cancel_dial();
        }
    }

    fn cancel_dial(&mut self) {
        if std::mem::take(&mut self.dialling) {
            self.actions.push_back(Action::CancelDial);
        }
    }

    fn idle(&mut self, idle_hold_until: Option<Instant>) {
        self.cancel_dial();
        (self.started, self.connect_retry_at, self.idle_hold_until) = (false, None, idle_hold_until);
    }

    /// Goes Idle, unless a connection is left. Only after an error does that last, as Idle refuses connections and a
    /// neighbour that restarts must get back in at once.
    fn back_off(&mut self, after_error: bool, now: Instant) {
        if self.connections.iter().any(Option::is_some) {
            return;
        }
        let hold = if after_error { doubled(INITIAL_IDLE_HOLD, self.errors + 1) } else { Duration::ZERO };
        self.connect_retry_counter = (self.connect_retry_counter + 1).min(32);
        self.errors = (self.errors + u32::from(after_error)).min(32);
        let hold = self.jitter(hold.min(MAX_IDLE_HOLD));
        self.idle(Some(now + hold));
    }

    /// `time`, cut at random by up to a quarter (RFC 4271 section 10).
    fn jitter(&mut self, time: Duration) -> Duration {
        time.mul_f64(0.75 + 0.25 * self.random.f64())
    }

    fn connected(&mut self, dialled: bool, ours: Open, now: Instant) {
        self.dialling &= !dialled;
        // A neighbour that connects again has given up on its last attempt.
        let abandoned = |other: &Connection| other.dialled == dialled && other.state != State::Established;
        if let Some(slot) = self.connections.iter().position(|other| other.as_ref().is_some_and(abandoned)) {
            self.close(slot, CloseReason::with(reason::COLLISION, false), now);
        }
        let Some(slot) = self.connections.iter().position(Option::is_none) else { return };
        self.actions.push_back(Action::Adopt(slot, ours.clone()));
        self.connections[slot] = Some(Connection {
            state: State::OpenSent,
            since: now,
            dialled,
            ours,
            theirs: None,
            hold: OPEN_HOLD_TIME,
            last_received: now,
            keepalive_at: None,
            last_send_progress: now,
        });
        self.connect_retry_at = None;
        self.cause = Some(if dialled { "connected" } else { "accepted a connection" }.into());
        // If the neighbour has rebooted, this makes its kernel tell us that the old connection is gone.
        if self.state() == State::Established {
            self.keep_alive(1 - slot, now);
        }
    }

    fn open_received(&mut self, slot: Slot, theirs: Open, now: Instant) {
        if let Err((refusal, why)) = self.profile.accepts(&theirs) {
            let cause = format!("sent {}: {why}", Notification::from(refusal.reason));
            return self.fail(slot, CloseReason { cause, ..CloseReason::with(refusal, false) }, now);
        }
        let [first, second] = &mut self.connections;
        let (Some(this), other) = (if slot == 0 { (first, second) } else { (second, first) }) else { return };
        let loser = match other {
            // RFC 4724 section 5, except that a session just up wins over a connection that merely came late.
            Some(other) if other.state == State::Established => {
                let said = theirs.capabilities.restart.is_some_and(|restart| restart.restarting);
                let said_before = other.theirs.as_ref().and_then(|open| open.capabilities.restart);
                let newly_restarting = said && !said_before.is_some_and(|restart| restart.restarting);
                if other.has_restart() && (newly_restarting || this.since > other.since + COLLISION_WINDOW) {
                    Some((1 - slot, CloseReason::lost("the neighbor has restarted")))
                } else {
                    Some((slot, CloseReason::with(reason::COLLISION, false)))
                }
            }
            // The speaker with the higher identifier, and then AS, keeps the connection that it dialled
            // (RFC 4271 section 6.8 and RFC 6286 section 2.3).
            Some(other) if other.state == State::OpenConfirm => {
                let ours_stays = (this.ours.id, this.ours.asn) > (theirs.id, theirs.asn);
                Some((
                    if this.dialled == ours_stays { 1 - slot } else { slot },
                    CloseReason::with(reason::COLLISION, false),
                ))
            }
            _ => None,
        };
        this.hold = Duration::from_secs(this.ours.agree(&theirs).hold_seconds.into());
        // With a hold time of zero the wait for the first KEEPALIVE must still end.
        if this.hold.is_zero() {
            this.hold = OPEN_HOLD_TIME;
        }
        (this.state, this.theirs, this.last_received) = (State::OpenConfirm, Some(theirs), now);
        self.cause = Some("received OPEN".into());
        if let Some((slot, close)) = loser {
            self.close(slot, close, now);
        }
        self.cancel_dial();
        self.keep_alive(slot, now);
    }

    fn keep_alive(&mut self, slot: Slot, now: Instant) {
        let Some(Connection { ours, theirs: Some(theirs), .. }) = &self.connections[slot] else { return };
        let interval = Duration::from_secs(ours.agree(theirs).hold_seconds.into()) / 3;
        // Section 4.4 allows no more than one a second.
        let at = (!interval.is_zero()).then(|| now + self.jitter(interval).max(Duration::from_secs(1)));
        self.connections[slot].iter_mut().for_each(|connection| connection.keepalive_at = at);
        self.actions.push_back(Action::SendKeepalive(slot));
    }

    fn establish(&mut self, slot: Slot, now: Instant) {
        self.close(1 - slot, CloseReason::with(reason::COLLISION, false), now);
        let Some(this @ Connection { theirs: Some(_), .. }) = &mut self.connections[slot] else { return };
        (this.state, this.since, this.last_received, this.last_send_progress) = (State::Established, now, now, now);
        if this.keepalive_at.is_none() {
            this.hold = Duration::ZERO;
        }
        let opens = this.theirs.clone().map(|theirs| Box::new((this.ours.clone(), theirs)));
        self.actions.extend(opens.map(|opens| Action::Establish(slot, opens)));
        self.cause = Some("received KEEPALIVE".into());
    }

    fn fail(&mut self, slot: Slot, close: CloseReason, now: Instant) {
        if self.connections[slot].is_some() {
            let after_error = close.send.as_ref().is_some_and(needs_idle_hold);
            self.close(slot, close, now);
            self.back_off(after_error, now);
        }
    }

    fn close(&mut self, slot: Slot, mut close: CloseReason, now: Instant) {
        let Some(connection) = self.connections[slot].take() else { return };
        let established = connection.state == State::Established;
        let has_n_bit = established && connection.has_graceful_notification();
        if has_n_bit && !close.graceful {
            close.send = close.send.map(|notification| notification.hard());
        }
        close.graceful &= established && connection.has_restart() && (has_n_bit || close.send.is_none());
        if established && now > connection.since + MIN_STABLE_SESSION {
            self.connect_retry_counter = 0;
        }
        if established && now > connection.since + MAX_IDLE_HOLD {
            self.errors = 0;
        }
        self.cause = Some(close.cause.clone());
        self.actions.push_back(Action::Close(slot, close));
    }
}

/// `first` after one failure, and twice as long after each further one.
fn doubled(first: Duration, connect_retry_counter: u32) -> Duration {
    first * (1 << connect_retry_counter.saturating_sub(1).min(20))
}

/// Whether a session that ended with this would most likely end the same way again (RFC 4486 section 4).
fn needs_idle_hold(notification: &Notification) -> bool {
    let reason = match (notification.reason, &notification.data[..]) {
        (reason::HARD_RESET, &[code, subcode, ..]) => (code, subcode),
        (reason, _) => reason,
    };
    !matches!(reason.0, 4 | 6) || matches!(reason, reason::PREFIX_LIMIT | reason::OUT_OF_RESOURCES)
}
