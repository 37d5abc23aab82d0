//! The RIB's thread: it takes messages between rounds, and runs the timers.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::{Backlog, Rib};
use crate::peering::Event;

const TICK: Duration = Duration::from_millis(200);
/// How long queries may hold up the next round.
const QUERY_TIME: Duration = Duration::from_millis(5);

pub(super) enum Message {
    Session(Event),
    /// Input that waits its turn.
    Backlog(Backlog),
    /// Work to do once every touched entry has been decided.
    Call(Box<dyn FnOnce(&mut Rib) + Send>),
}

/// Runs until the last sender has gone.
pub(super) fn run(mut rib: Rib, messages: &Receiver<Message>) {
    let (mut next_tick, mut busy) = (Instant::now(), true);
    loop {
        let wake = rib.decision.deadline().map_or(next_tick, |time| time.min(next_tick));
        let timeout = if busy { Duration::ZERO } else { wake.saturating_duration_since(Instant::now()) };
        let first = match messages.recv_timeout(timeout) {
            Ok(message) => Some(message),
            Err(RecvTimeoutError::Timeout) => None,
            // Freeing millions of routes one by one would only delay the exit.
            Err(RecvTimeoutError::Disconnected) => return std::mem::forget(rib),
        };
        let now = Instant::now();
        rib.routes.set_time(now);
        for message in first.into_iter().chain(messages.try_iter()) {
            match message {
                Message::Session(event) => rib.handle(event),
                Message::Backlog(input) => rib.postpone(input),
                Message::Call(work) => {
                    rib.run_decisions();
                    work(&mut rib);
                }
            }
            if now.elapsed() > QUERY_TIME {
                break;
            }
        }
        if now >= next_tick {
            rib.tick();
            next_tick = now + TICK;
        }
        busy = rib.work();
    }
}
