//! Two machines joined by a network that delivers in any order between connections.

use super::*;

enum Segment {
    Syn,
    SynAck,
    Open(Open),
    Keepalive,
    Close(Option<Notification>),
}

/// A TCP connection, with what is on its way to each end and that end's slot for it.
#[derive(Default)]
struct Wire {
    to: [VecDeque<Segment>; 2],
    slots: [Option<Slot>; 2],
}

struct Network {
    ends: [Rig; 2],
    wires: Vec<Wire>,
    dials: [Option<usize>; 2],
}

impl Network {
    /// Gives one end an event, which came by wire `from`, and carries out its actions.
    fn handle(&mut self, end: usize, event: Event, from: usize) {
        self.ends[end].handle(event);
        for action in std::mem::take(&mut self.ends[end].actions) {
            let wire_in = |slot| self.wires.iter().position(|wire| wire.slots[end] == Some(slot)).unwrap();
            let (wire, segment) = match action {
                Action::Dial => {
                    self.dials[end] = Some(self.wires.len());
                    self.wires.push(Wire::default());
                    (self.wires.len() - 1, Segment::Syn)
                }
                Action::CancelDial => (self.dials[end].take().unwrap(), Segment::Close(None)),
                Action::Adopt(slot, open) => {
                    self.wires[from].slots[end] = Some(slot);
                    (from, Segment::Open(open))
                }
                Action::SendKeepalive(slot) => (wire_in(slot), Segment::Keepalive),
                Action::Close(slot, close) => {
                    let wire = wire_in(slot);
                    self.wires[wire].slots[end] = None;
                    (wire, Segment::Close(close.send))
                }
                Action::Establish(..) | Action::Log { .. } => continue,
            };
            self.wires[wire].to[1 - end].push_back(segment);
        }
    }

    /// Delivers one segment, or says that there is none.
    fn deliver(&mut self, random: &mut fastrand::Rng) -> bool {
        let places = (0..self.wires.len()).flat_map(|wire| [(wire, 0), (wire, 1)]);
        let waiting: Vec<_> = places.filter(|&(wire, end)| !self.wires[wire].to[end].is_empty()).collect();
        let Some((wire, end)) = random.choice(waiting) else { return false };
        let event = match (self.wires[wire].to[end].pop_front().unwrap(), self.wires[wire].slots[end]) {
            (Segment::Syn, _) => {
                self.wires[wire].to[1 - end].push_back(Segment::SynAck);
                self.ends[end].connected(false)
            }
            (Segment::SynAck, _) if self.dials[end] == Some(wire) => {
                self.dials[end] = None;
                self.ends[end].connected(true)
            }
            (Segment::Open(open), Some(slot)) => Event::Open(slot, open),
            (Segment::Keepalive, Some(slot)) => Event::Keepalive(slot),
            (Segment::Close(Some(notification)), Some(slot)) => Event::Notification(slot, notification),
            (Segment::Close(None), Some(slot)) => Event::Lost(slot, "closed".into()),
            _ => return true,
        };
        self.handle(end, event, wire);
        true
    }
}

#[test]
fn ends_that_dial_at_once_agree_on_one_session_whatever_the_order_of_arrival() {
    let mut dialled_by = [0; 2];
    for seed in 0..1000 {
        let ends = [1, 2].map(|own| Rig::new(profile(own, ""), seed * 2 + u64::from(own)));
        let (mut network, mut random) =
            (Network { ends, wires: Vec::new(), dials: [None; 2] }, fastrand::Rng::with_seed(seed));
        let start = network.ends[0].now;
        (0..2).for_each(|end| network.handle(end, Event::Start, 0));
        loop {
            while network.deliver(&mut random) {}
            if network.ends.iter().all(|end| end.fsm.state() == State::Established) {
                break;
            }
            let timers = [0, 1].map(|end| (network.ends[end].fsm.next_timer().unwrap(), end));
            let ((at, timer), end) = timers.into_iter().min_by_key(|&((at, _), _)| at).unwrap();
            assert!(at < start + Duration::from_secs(1), "seed {seed}");
            network.ends.iter_mut().for_each(|end| end.now = at);
            network.handle(end, Event::Expired(timer), 0);
        }
        let open: Vec<_> = network.wires.iter().filter(|wire| wire.slots != [None; 2]).collect();
        let [Wire { slots: [Some(slot), Some(_)], .. }] = open[..] else { panic!("seed {seed}") };
        dialled_by[usize::from(!network.ends[0].fsm.connections[*slot].as_ref().unwrap().dialled)] += 1;
    }
    assert!(dialled_by[0] > 0 && dialled_by[1] > dialled_by[0], "{dialled_by:?}");
}

/// The slot that is closed when a second connection, which we accepted, brings `theirs`.
fn loser(mut rig: Rig, theirs: Open) -> (Slot, Option<(Option<Reason>, bool)>) {
    rig.handle(rig.connected(false));
    rig.handle(Event::Open(1, theirs));
    (rig.fsm.connections.iter().position(Option::is_none).unwrap(), rig.last_close())
}

const CEASE: Option<(Option<Reason>, bool)> = Some((Some(reason::COLLISION), false));

#[test]
fn the_connection_of_the_higher_identifier_stays_and_then_that_of_the_higher_as() {
    for (id, slot) in [([10, 0, 0, 2], 0), ([9, 0, 0, 200], 1), ([10, 0, 0, 1], 0)] {
        assert_eq!(
            loser(Rig::reach(State::OpenConfirm, "", ""), Open { id: id.into(), ..their_open("") }),
            (slot, CEASE)
        );
    }
}

#[test]
fn an_established_session_gives_way_only_to_a_graceful_restart() {
    let after = |seconds, settings, restarting| {
        let mut rig = Rig::reach(State::Established, "", settings);
        rig.now += Duration::from_secs(seconds);
        loser(rig, profile(2, settings).open(Startup { restarting, forwarding_preserved: true }))
    };
    assert_eq!(after(60, "graceful-restart = false", false), (1, CEASE));
    assert_eq!(after(1, "", false), (1, CEASE));
    assert_eq!([after(1, "", true), after(60, "", false)], [(0, Some((None, true))); 2]);
}
