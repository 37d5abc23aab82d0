//! RFC 4271 section 8.2.2 as a table.

use super::*;

const STATES: [State; 6] =
    [State::Idle, State::Connect, State::Active, State::OpenSent, State::OpenConfirm, State::Established];

/// For each mandatory event and each state: the next state, then what is sent (`open`, `keepalive`, or the code and
/// subcode of a NOTIFICATION) or `dial`.
///
/// Two cells follow other sections of the RFC where section 8 contradicts them. A NOTIFICATION in OpenSent is not
/// answered with another (6.4), and a bad header in Established is called that, not a state machine error (6.1).
const TABLE: &str = "
     1 | Connect dial | Connect       | Active        | OpenSent              | OpenConfirm           | Established
     2 | Idle         | Idle          | Idle          | Idle 6/2              | Idle 6/2              | Idle 6/2
     9 | Idle         | Connect dial  | Connect dial  | Idle 5/0              | Idle 5/0              | Idle 5/0
    10 | Idle         | Idle          | Idle          | Idle 4/0              | Idle 4/0              | Idle 4/0
    11 | Idle         | Idle          | Idle          | Idle 5/1              | OpenConfirm keepalive | Established keepalive
    16 | Idle         | OpenSent open | OpenSent open | OpenSent open         | OpenConfirm open      | Established open keepalive
    17 | Idle         | OpenSent open | OpenSent open | OpenSent open         | OpenConfirm open      | Established open keepalive
    18 | Idle         | Idle          | Idle          | Active                | Idle                  | Idle
    19 | Idle         | Idle          | Idle          | OpenConfirm keepalive | Idle 5/2              | Idle 5/3
    21 | Idle         | Idle          | Idle          | Idle 1/1              | Idle 1/1              | Idle 1/1
    22 | Idle         | Idle          | Idle          | Idle 2/6              | Idle 2/6              | Idle 5/3
    24 | Idle         | Idle          | Idle          | Idle                  | Idle                  | Idle
    25 | Idle         | Idle          | Idle          | Idle                  | Idle                  | Idle
    26 | Idle         | Idle          | Idle          | Idle 5/1              | Established           | Established
    27 | Idle         | Idle          | Idle          | Idle 5/1              | Idle 5/2              | Established
    28 | Idle         | Idle          | Idle          | Idle 5/1              | Idle 5/2              | Idle 3/1";

const PLAIN: &str = "graceful-restart = false";

fn event(number: u8, rig: &mut Rig) -> Event {
    match number {
        1 => Event::Start,
        2 => Event::Stop { close: CloseReason::with(reason::ADMINISTRATIVE_SHUTDOWN, false), pause: None },
        9 => Event::Expired(Timer::ConnectRetry),
        10 => Event::Expired(Timer::Hold(0)),
        11 => Event::Expired(Timer::Keepalive(0)),
        16 | 17 => {
            // Any connection that is there already was made from the other side.
            rig.fsm.connections.iter_mut().flatten().for_each(|first| first.dialled = number == 17);
            rig.connected(number == 16)
        }
        18 if rig.fsm.state() < State::OpenSent => Event::DialFailed("refused".into()),
        18 => Event::Lost(0, "reset".into()),
        19 => Event::Open(0, their_open(PLAIN)),
        21 => Event::Malformed(0, reason::NOT_SYNCHRONIZED.into()),
        22 => Event::Malformed(0, reason::UNACCEPTABLE_HOLD_TIME.into()),
        24 => Event::Notification(0, reason::UNSUPPORTED_VERSION.into()),
        25 => Event::Notification(0, reason::ADMINISTRATIVE_RESET.into()),
        26 => Event::Keepalive(0),
        27 => Event::Update(0),
        28 => Event::Malformed(0, reason::MALFORMED_ATTRIBUTE_LIST.into()),
        _ => panic!("event {number} is not mandatory"),
    }
}

#[test]
fn every_state_meets_every_mandatory_event_as_the_rfc_says() {
    let mut cells = 0;
    for row in TABLE.trim().lines() {
        let mut row = row.split('|').map(str::trim);
        let number = row.next().unwrap().parse().unwrap();
        for (before, wanted) in STATES.into_iter().zip(row) {
            let mut rig = Rig::reach(before, PLAIN, PLAIN);
            let event = event(number, &mut rig);
            rig.handle(event);

            let after = rig.fsm.state();
            let (mut found, mut logged) = (format!("{after:?}"), None);
            for action in &rig.actions {
                match action {
                    Action::Dial => found += " dial",
                    Action::Adopt(..) => found += " open",
                    Action::SendKeepalive(_) => found += " keepalive",
                    Action::Close(_, CloseReason { send: Some(Notification { reason, .. }), .. }) => {
                        found += &format!(" {}/{}", reason.0, reason.1);
                    }
                    Action::Log { from, to, cause } => logged = Some((*from, *to, cause.is_empty())),
                    _ => {}
                }
            }
            let location = format!("event {number} in {before:?}");
            assert_eq!(found, wanted, "{location}");
            assert_eq!(logged, (before != after).then_some((before, after, false)), "{location}");
            assert_eq!(rig.last_close().is_some(), before >= State::OpenSent && after < State::OpenSent, "{location}");
            let cancelled = rig.actions.contains(&Action::CancelDial);
            assert_eq!(cancelled, before == State::Connect && after == State::Idle && number != 18, "{location}");
            cells += 1;
        }
    }
    assert_eq!(cells, 6 * 16);
}

/// RFC 6608 section 4.
#[test]
fn the_notification_for_an_unexpected_message_carries_its_type() {
    for (state, event, kind) in [
        (State::OpenSent, Event::Keepalive(0), 4),
        (State::OpenSent, Event::RouteRefresh(0), 5),
        (State::OpenConfirm, Event::Update(0), 2),
        (State::Established, Event::Open(0, their_open(PLAIN)), 1),
    ] {
        let mut rig = Rig::reach(state, PLAIN, PLAIN);
        rig.handle(event);
        let Action::Close(_, close) = &rig.actions[0] else { panic!("{:?}", rig.actions) };
        assert_eq!(close.send.as_ref().unwrap().data, [kind], "{state:?}");
    }
}

#[test]
fn an_open_that_does_not_match_the_configuration_is_refused_with_its_own_subcode() {
    let refusal = |ours: &str, theirs: Open| {
        let mut rig = Rig::reach(State::OpenSent, ours, "");
        rig.handle(Event::Open(0, theirs));
        rig.last_close().and_then(|(sent, _)| sent)
    };
    let ordinary = || their_open("");
    assert_eq!(refusal("", Open { asn: peregrine_common::Asn(3), ..ordinary() }), Some(reason::BAD_PEER_AS));
    assert_eq!(refusal("families = ['ipv6']", ordinary()), Some(reason::UNSUPPORTED_CAPABILITY));
    let same_id = || Open { id: [10, 0, 0, 1].into(), ..ordinary() };
    assert_eq!([refusal("local-as = 2", same_id()), refusal("", same_id())], [Some(reason::BAD_IDENTIFIER), None]);
    assert_eq!(refusal("relationship = 'peer'", ordinary()), None);
    assert_eq!(refusal("relationship = 'peer'\nrequire-role = true", ordinary()), Some(reason::ROLE_MISMATCH));
    let words = ["customer", "provider", "rs", "rs-client", "peer"].map(|word| format!("relationship = '{word}'"));
    for (ours, fitting) in words.iter().zip([1, 0, 3, 2, 4]) {
        for (index, theirs) in words.iter().enumerate() {
            assert_eq!(refusal(ours, their_open(theirs)), (index != fitting).then_some(reason::ROLE_MISMATCH));
        }
    }
}

/// RFC 4724 section 4.2 and RFC 8538 section 4.
#[test]
fn routes_outlive_a_session_only_where_both_opens_allow_it() {
    let stop = || Event::Stop { close: CloseReason::with(reason::ADMINISTRATIVE_SHUTDOWN, false), pause: None };
    let received = |notification: Notification| Event::Notification(0, notification);
    let (hold, shutdown, hard) = (reason::HOLD_TIMER_EXPIRED, reason::ADMINISTRATIVE_SHUTDOWN, reason::HARD_RESET);
    // Without graceful restart, with it, and with the N bit too.
    for (event, wanted) in [
        (Event::Lost(0, "reset".into()), [(None, false), (None, true), (None, true)]),
        (Event::Expired(Timer::Hold(0)), [(Some(hold), false), (Some(hold), false), (Some(hold), true)]),
        (received(shutdown.into()), [(None, false), (None, false), (None, true)]),
        (received(Notification::from(shutdown).hard()), [(None, false); 3]),
        (stop(), [(Some(shutdown), false), (Some(shutdown), false), (Some(hard), false)]),
    ] {
        for (n_bit, wanted) in [None, Some(false), Some(true)].into_iter().zip(wanted) {
            let mut theirs = their_open("");
            let restart = theirs.capabilities.restart.zip(n_bit);
            theirs.capabilities.restart = restart
                .map(|(restart, notification)| crate::wire::capabilities::GracefulRestart { notification, ..restart });
            let mut rig = Rig::reach(State::OpenSent, "", "");
            [Event::Open(0, theirs), Event::Keepalive(0), event.clone()]
                .into_iter()
                .for_each(|event| rig.handle(event));
            assert_eq!(rig.last_close(), Some(wanted), "{event:?} with N bit {n_bit:?}");
        }
    }
}
