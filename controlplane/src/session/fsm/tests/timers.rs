//! Hold, keepalive, send hold and back-off.

use super::*;

/// Runs timers until the session ends, and returns the timer that ended it and the seconds that took.
fn run_out(rig: &mut Rig, mut each_time: impl FnMut(&mut Rig)) -> (Timer, u64) {
    let start = rig.now;
    loop {
        each_time(rig);
        let (timer, _) = rig.wait();
        if rig.fsm.state() == State::Idle {
            return (timer, (rig.now - start).as_secs());
        }
    }
}

#[test]
fn silence_ends_a_connection_in_every_state_after_the_lower_hold_time() {
    for (state, theirs, seconds) in [
        (State::OpenSent, 90, 240),
        (State::OpenConfirm, 9, 9),
        (State::OpenConfirm, 0, 240),
        (State::Established, 3, 3),
        (State::Established, 180, 90),
    ] {
        let mut rig = Rig::reach(state, "", &format!("hold-seconds = {theirs}"));
        assert_eq!(run_out(&mut rig, |_| {}), (Timer::Hold(0), seconds), "{state:?}");
    }
}

#[test]
fn a_hold_time_of_zero_stops_keepalives_and_the_hold_timer() {
    let rig = Rig::reach(State::Established, "", "hold-seconds = 0");
    assert_eq!(rig.fsm.next_timer().map(|(_, timer)| timer), Some(Timer::SendHold(0)));
}

#[test]
fn updates_alone_keep_a_session_up_and_keepalives_go_with_jitter() {
    let (mut rig, mut gaps) = (Rig::reach(State::Established, "", ""), Vec::new());
    for _ in 0..100 {
        rig.handle(Event::Update(0));
        rig.fsm.restart_send_hold_timer(0, rig.now);
        let (timer, gap) = rig.wait();
        assert_eq!(timer, Timer::Keepalive(0));
        gaps.push(gap.as_millis());
    }
    gaps.sort();
    assert!((22_500..24_000).contains(&gaps[0]) && (28_500..=30_000).contains(&gaps[99]), "{gaps:?}");
}

#[test]
fn a_neighbor_that_talks_but_does_not_read_is_dropped_by_the_send_hold_timer() {
    for (hold, seconds) in [(90, 480), (600, 1200)] {
        let settings = format!("hold-seconds = {hold}");
        let mut rig = Rig::reach(State::Established, &settings, &settings);
        assert_eq!(run_out(&mut rig, |rig| rig.handle(Event::Keepalive(0))), (Timer::SendHold(0), seconds));
        assert_eq!(rig.last_close(), Some((Some(reason::HARD_RESET), false)));
    }
}

fn is_jittered(found: Duration, milliseconds: u128) -> bool {
    (milliseconds * 3 / 4..=milliseconds).contains(&found.as_millis())
}

#[test]
fn dialling_backs_off_to_the_connect_retry_time_and_listening_never_pauses() {
    let mut rig = Rig::reach(State::Connect, "", "");
    for wanted in [250, 500, 1000, 2000, 4000, 8000, 16_000].into_iter().chain([30_000; 40]) {
        rig.handle(Event::DialFailed("refused".into()));
        assert_eq!(rig.wait(), (Timer::IdleHold, Duration::ZERO));
        let (timer, waited) = rig.wait();
        assert!(timer == Timer::ConnectRetry && is_jittered(waited, wanted), "{timer:?} after {waited:?}");
    }
}

#[test]
fn repeated_errors_keep_a_neighbor_idle_for_longer_until_a_session_holds() {
    let mut rig = Rig::reach(State::Active, "", "");
    let mut fail_after = |seconds| {
        [rig.connected(false), Event::Open(0, their_open("")), Event::Keepalive(0)]
            .into_iter()
            .for_each(|event| rig.handle(event));
        rig.now += Duration::from_secs(seconds);
        rig.handle(Event::Malformed(0, reason::INVALID_NETWORK.into()));
        rig.handle(rig.connected(false));
        assert_eq!(rig.fsm.state(), State::Idle);
        rig.wait().1
    };
    for wanted in [500, 1000, 2000, 4000, 8000, 16_000, 32_000, 60_000, 60_000] {
        assert!(is_jittered(fail_after(5), wanted));
    }
    assert!(is_jittered(fail_after(61), 500));
}

#[test]
fn a_neighbor_that_hung_up_may_come_back_in_the_same_instant() {
    let mut rig = Rig::reach(State::Established, "", "");
    rig.handle(Event::Lost(0, "reset".into()));
    rig.handle(rig.connected(false));
    assert_eq!(rig.fsm.state(), State::OpenSent);
}
