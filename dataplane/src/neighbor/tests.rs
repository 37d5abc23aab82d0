//! The neighbour cache in virtual time, and its messages.

use std::net::Ipv6Addr;

use super::*;
use crate::fib::{InterfaceKind, NetInterface};
use crate::packet::*;

const OLD: Mac = [2, 0, 0, 0, 0, 1];
const NEW: Mac = [2, 0, 0, 0, 0, 2];

fn key(number: u128) -> Key {
    (7, Ipv6Addr::from_bits(0x2001_0db8 << 96 | number).into())
}

fn packet() -> Held {
    Held { frame: vec![0; 100], arrived_on: Some(InterfaceId::new(0)) }
}

struct Cache {
    neighbors: Neighbors,
    now: Instant,
}

impl Cache {
    fn new() -> Cache {
        let settings = Settings { reachable: Duration::from_secs(30), max_hosts: 2000 };
        Cache { neighbors: Neighbors::new(settings), now: Instant::now() }
    }

    fn actions(&mut self) -> Vec<Action> {
        std::iter::from_fn(|| self.neighbors.next_action()).collect()
    }

    fn hold(&mut self, key: Key) -> Vec<Action> {
        self.neighbors.hold(key, packet(), self.now);
        self.actions()
    }

    fn hear(&mut self, key: Key, mac: Mac, [confirms, overrides, introduces]: [bool; 3]) -> Vec<Action> {
        let claim = Claim { address: key.1, mac: Some(mac), confirms, overrides, introduces };
        self.neighbors.heard(key.0, claim, self.now);
        self.actions()
    }

    fn resolve(&mut self, key: Key, mac: Mac) -> Vec<Action> {
        self.hold(key);
        self.hear(key, mac, ANSWER)
    }

    /// Each action, with the second at whose end it came.
    fn wait(&mut self, seconds: u32, used: bool) -> Vec<(u32, Action)> {
        let second = |second| {
            self.now += Duration::from_secs(1);
            self.neighbors.tick(self.now, |_| used);
            self.actions().into_iter().map(move |action| (second, action))
        };
        (1..=seconds).flat_map(second).collect()
    }

    fn state(&self, key: Key) -> Option<State> {
        self.neighbors.table().get(&key).map(|entry| entry.state)
    }
}

const ANSWER: [bool; 3] = [true, true, false];
const GRATUITOUS: [bool; 3] = [false, true, false];
const QUESTION: [bool; 3] = [false, true, true];

#[test]
fn held_packets_leave_before_the_neighbour_is_published() {
    let mut cache = Cache::new();
    assert_eq!(cache.hold(key(1)), [Action::Solicit(key(1), None)]);
    assert_eq!(cache.hold(key(1)), []);
    let send = || Action::Send(key(1), OLD, packet());
    assert_eq!(cache.hear(key(1), OLD, ANSWER), [send(), send(), Action::Publish(key(1), Some(OLD))]);
}

#[test]
fn a_host_that_ignores_three_questions_fails_its_packets_and_is_forgotten() {
    let mut cache = Cache::new();
    cache.hold(key(1));
    let ask = || Action::Solicit(key(1), None);
    assert_eq!(
        cache.wait(10, false),
        [(1, ask()), (2, ask()), (3, Action::Drop(DropReason::NeighborFailed, packet()))]
    );
    assert_eq!(cache.state(key(1)), None);
}

#[test]
fn a_host_in_use_that_changes_its_mac_in_silence_is_asked_by_multicast_two_seconds_after_it_goes_stale() {
    let mut cache = Cache::new();
    cache.resolve(key(1), OLD);
    let ask = |mac| Action::Solicit(key(1), mac);
    assert_eq!(cache.wait(32, true), [(30, ask(Some(OLD))), (31, ask(Some(OLD))), (32, ask(None))]);
    assert_eq!(cache.hear(key(1), NEW, ANSWER), [Action::Publish(key(1), Some(NEW))]);
}

#[test]
fn an_idle_host_is_never_asked_and_ages_out() {
    let mut cache = Cache::new();
    cache.resolve(key(1), OLD);
    assert_eq!(cache.wait(400, false), [(330, Action::Publish(key(1), None))]);
}

#[test]
fn a_gateway_is_asked_for_without_traffic_until_no_route_needs_it() {
    let mut cache = Cache::new();
    cache.neighbors.set_gateways(&[key(1)].into_iter().collect(), cache.now);
    assert_eq!(cache.actions(), [Action::Solicit(key(1), None)]);
    assert!(cache.wait(100, false).len() > 90);
    assert_eq!(cache.state(key(1)), Some(State::Failed));
    cache.neighbors.set_gateways(&HashSet::default(), cache.now);
    assert_eq!((cache.wait(5, false), cache.state(key(1))), (vec![], None));
}

#[test]
fn an_unasked_message_changes_a_known_neighbour_only_if_it_overrides_and_creates_none() {
    let mut cache = Cache::new();
    cache.resolve(key(1), OLD);
    assert_eq!(cache.hear(key(1), NEW, [false; 3]), []);
    assert_eq!(cache.hear(key(1), NEW, GRATUITOUS), [Action::Publish(key(1), Some(NEW))]);
    assert_eq!((cache.hear(key(2), NEW, GRATUITOUS), cache.state(key(2))), (vec![], None));
}

#[test]
fn a_static_entry_ignores_the_wire_and_time_and_goes_with_the_kernels() {
    let mut cache = Cache::new();
    cache.neighbors.set_static(&[(key(1), OLD)].into(), cache.now);
    assert_eq!(cache.actions(), [Action::Publish(key(1), Some(OLD))]);
    assert_eq!((cache.hear(key(1), NEW, ANSWER), cache.wait(400, true)), (vec![], vec![]));
    cache.neighbors.set_static(&BTreeMap::new(), cache.now);
    assert_eq!(cache.actions(), [Action::Publish(key(1), None)]);
}

#[test]
fn a_scan_and_a_flood_of_strangers_stay_within_the_limits_and_starve_no_neighbour_in_use() {
    let mut cache = Cache::new();
    cache.resolve(key(1), OLD);
    let (mut asked, mut dropped) = (0, 0);
    for number in 100..50_100 {
        cache.now += Duration::from_micros(100);
        for action in cache.hold(key(number)) {
            asked += usize::from(matches!(action, Action::Solicit(..)));
            dropped += usize::from(matches!(action, Action::Drop(..)));
        }
        cache.hear(key(1 << 32 | number), NEW, QUESTION);
    }
    assert!(asked <= 6 * NEW_HOSTS_PER_SECOND as usize && cache.neighbors.table().len() <= 2000);
    let held: usize = cache.neighbors.table().iter().map(|entry| entry.held.len()).sum();
    assert_eq!((held + dropped, cache.neighbors.output.held_bytes), (50_000, held * 100));
    assert_eq!(cache.state(key(1)), Some(State::Reachable));
    cache.neighbors.set_gateways(&[key(2)].into_iter().collect(), cache.now);
    assert!(cache.resolve(key(2), NEW).contains(&Action::Send(key(2), NEW, packet())));
}

#[test]
fn the_queue_for_one_neighbour_is_bounded() {
    let mut cache = Cache::new();
    (0..MAX_HELD_PACKETS).for_each(|_| drop(cache.hold(key(1))));
    assert_eq!(cache.hold(key(1)), [Action::Drop(DropReason::HoldFull, packet())]);
}

fn interface(mac: Mac, addresses: [&str; 2]) -> NetInterface {
    let addresses = addresses.map(|text| text.parse::<ipnet::IpNet>().unwrap().into()).to_vec();
    NetInterface {
        addresses,
        kind: InterfaceKind::Vlan { port: 1, id: 100 },
        ..NetInterface::port(2, "eth0.100", mac, 1500)
    }
}

#[test]
fn a_solicitation_introduces_its_sender_and_no_damage_to_one_causes_a_panic() {
    let (ours, theirs) = (interface(OLD, ["10.0.0.1/24", "fd00::1/64"]), interface(NEW, ["10.0.0.2/24", "fd00::2/64"]));
    let mut random = fastrand::Rng::with_seed(1);
    for (own, sender) in ours.addresses.iter().zip(&theirs.addresses) {
        let frame = wire::solicitation(&theirs, own.address, None, None);
        let claim =
            Claim { address: sender.address, mac: Some(NEW), confirms: false, overrides: true, introduces: true };
        assert_eq!(wire::parse(&frame, &ours), Some(claim));
        assert_eq!(wire::parse(&frame, &theirs), None, "nobody is our own neighbour");
        (0..frame.len()).for_each(|length| assert_eq!(wire::parse(&frame[..length], &ours), None));
        for _ in 0..5000 {
            let mut damaged = frame.clone();
            damaged[random.usize(18..frame.len())] = random.u8(..) >> random.u8(..8);
            if own.address.is_ipv6() {
                let (header, message) = damaged[18..].split_at_mut(IPV6_BYTES);
                seal(message, 2, pseudo_header(&header[8..], ICMPV6, message.len()));
                // What came through a router cannot be from a neighbour.
                assert!(damaged[25] == 255 || wire::parse(&damaged, &ours).is_none());
            }
            assert!(wire::parse(&damaged, &ours).and_then(|claim| claim.mac).is_none_or(|mac| mac[0] & 1 == 0));
        }
    }
}
