//! The state machine in virtual time.

mod collisions;
mod table;
mod timers;

use peregrine_common::configuration::Config;

use super::*;
use crate::session::Startup;
use crate::wire::notification::Reason;

/// A machine, and all that it has asked for.
struct Rig {
    fsm: Fsm,
    now: Instant,
    actions: Vec<Action>,
}

/// The profile of router `own`, 1 or 2, towards the other, with more `settings`.
fn profile(own: u8, settings: &str) -> Profile {
    let other = 3 - own;
    let text = format!(
        "[router]\nasn = {own}\nid = '10.0.0.{own}'\n[[neighbor]]\naddress = '10.0.0.{other}'\nasn = {other}\n"
    );
    let config = Config::parse(&(text + settings)).unwrap();
    Profile::new(&config.router, &config.neighbors[0])
}

fn their_open(settings: &str) -> Open {
    profile(2, settings).open(Startup::default())
}

impl Rig {
    fn new(profile: Profile, seed: u64) -> Rig {
        let timing = Timing { passive: false, connect_retry: Duration::from_secs(30), send_hold: None };
        Rig { fsm: Fsm::new(profile, timing, fastrand::Rng::with_seed(seed)), now: Instant::now(), actions: Vec::new() }
    }

    /// Router 1 on its way to `state`, in slot 0, with a neighbour that has `theirs` for its settings.
    fn reach(state: State, ours: &str, theirs: &str) -> Rig {
        let mut rig = Rig::new(profile(1, ours), 1);
        let steps = match state {
            State::Idle => vec![],
            State::Active => vec![Event::Start, Event::DialFailed("refused".into()), Event::Expired(Timer::IdleHold)],
            _ => vec![Event::Start, rig.connected(true), Event::Open(0, their_open(theirs)), Event::Keepalive(0)],
        };
        for event in steps {
            if rig.fsm.state() != state {
                rig.handle(event);
            }
        }
        assert_eq!(rig.fsm.state(), state);
        rig.actions.clear();
        rig
    }

    fn connected(&self, dialled: bool) -> Event {
        Event::Connected { dialled, open: self.fsm.profile.open(Startup::default()) }
    }

    fn handle(&mut self, event: Event) {
        self.fsm.handle(event, self.now);
        self.actions.extend(std::iter::from_fn(|| self.fsm.poll()));
    }

    /// Goes to the next timer and lets it expire. Returns it and the time that has passed.
    fn wait(&mut self) -> (Timer, Duration) {
        let (at, timer) = self.fsm.next_timer().unwrap();
        let passed = at - std::mem::replace(&mut self.now, at);
        self.handle(Event::Expired(timer));
        (timer, passed)
    }

    /// The last connection to close: the NOTIFICATION that it was sent, and whether routes may stay.
    fn last_close(&self) -> Option<(Option<Reason>, bool)> {
        self.actions.iter().rev().find_map(|action| match action {
            Action::Close(_, close) => Some((close.send.as_ref().map(|sent| sent.reason), close.graceful)),
            _ => None,
        })
    }
}
