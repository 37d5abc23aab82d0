use peregrine_common::api::flowspec::Enforcement;

use super::*;
use crate::fib::Capacity;

/// A rule from its match and its actions, such as `discard` or `mark 10, continue`.
pub fn rule(flow: &str, words: &str) -> (Flow, Actions) {
    let mut actions = Actions::default();
    for action in words.split(", ") {
        match action.split_once(' ').unwrap_or((action, "")) {
            ("accept", _) => {}
            ("discard", _) => actions.bytes_per_second = Some(0.0),
            ("bytes", rate) => actions.bytes_per_second = rate.parse().ok(),
            ("packets", rate) => actions.packets_per_second = rate.parse().ok(),
            ("mark", dscp) => actions.mark = dscp.parse().ok(),
            ("redirect", address) => actions.redirect = address.parse().ok(),
            ("continue", _) => actions.continues = true,
            _ => panic!("{action} is no action"),
        }
    }
    (flow.parse().unwrap_or_else(|error| panic!("{flow}: {error}")), actions)
}

impl Enforcer {
    /// Puts in force all that is due by `now`.
    pub fn settle(&mut self, store: &mut Store, fib: &mut Fib, now: Instant) {
        let compiled = self.take_jobs(store, fib, now).into_iter().map(Job::run).collect();
        self.install(compiled, store, fib).unwrap();
    }
}

struct Rig {
    enforcer: Enforcer,
    store: Store,
    fib: Fib,
}

impl Rig {
    fn new(bytes: u32) -> Rig {
        let fib = Fib::in_memory(Capacity::new(10, 10)).unwrap();
        let store = Store::adopt(Arc::new(RuleMemory::anonymous(bytes).unwrap())).unwrap();
        Rig { enforcer: Enforcer::adopt(&store, &fib), store, fib }
    }

    fn set(&mut self, flows: impl IntoIterator<Item: AsRef<str>>, actions: &str) {
        for (flow, actions) in flows.into_iter().map(|flow| rule(flow.as_ref(), actions)) {
            self.enforcer.set(flow, actions);
        }
        self.settle(Duration::ZERO);
    }

    fn settle(&mut self, later: Duration) {
        self.enforcer.settle(&mut self.store, &mut self.fib, Instant::now() + later);
    }

    fn rules(&self) -> Vec<Enforcement> {
        self.enforcer.listing(&self.store).rules(None)
    }

    /// The rules that are not in force, each with its reason.
    fn left_out(&self) -> Vec<String> {
        self.rules().into_iter().filter_map(|it| Some(format!("{}: {}", it.rule.flow, it.rule.reason?))).collect()
    }
}

#[test]
fn a_rule_past_a_limit_is_left_out_with_its_reason_and_takes_no_other_with_it() {
    let mut rig = Rig::new(16 << 20);
    rig.set((2..6).map(|n| format!("destination ::1/{}-128", 8 * n)), "discard");
    rig.set(["destination ::1/8-128", "destination ::2/16-128"], "discard");
    rig.set((1..=31).map(|port| format!("destination 10.0.0.0/8 port {port}")), "mark 1, continue");
    rig.set(["destination 10.1.0.0/16", "destination 11.0.0.0/8"], "mark 1, continue");
    rig.set(["destination 10.2.0.0/16"], "redirect 192.0.2.1");
    rig.set(["destination 10.3.0.0/16"], "discard, redirect 192.0.2.1, continue");
    let left_out = [
        "destination 10.1.0.0/16: 31 other rules for its destination continue, which is the limit",
        "destination 10.2.0.0/16: its next hop 192.0.2.1 has no route by one of the dataplane's interfaces",
        "destination ::1/8-128: other rules use 4 different offsets into addresses, which is the limit",
    ];
    assert_eq!((rig.left_out(), rig.rules().len()), (left_out.map(String::from).to_vec(), 41));
}

#[test]
fn at_any_limit_a_rule_in_force_keeps_its_place_against_newcomers_even_when_its_actions_change() {
    let ours = "destination 10.255.0.1/32";
    let crowds = [
        (Vec::from_iter((1..=40).map(|port| format!("destination 10.0.0.0/8 port {port}"))), "mark 1, continue"),
        (Vec::from_iter((0..24_010).map(|n| format!("destination 10.0.{}.{}", n / 250, n % 250))), "discard"),
    ];
    for ((crowd, actions), left_out) in crowds.into_iter().zip([10, 11]) {
        let mut rig = Rig::new(64 << 20);
        rig.set([ours], "packets 5, continue");
        rig.set(crowd, actions);
        assert!(rig.left_out().iter().all(|it| !it.starts_with(ours)), "{actions}");
        rig.set([ours], "packets 6, continue");
        assert!(rig.left_out().iter().all(|it| !it.starts_with(ours)), "{actions}");
        assert_eq!(rig.left_out().len(), left_out);
    }
}

#[test]
fn rules_that_cannot_even_be_held_are_counted_until_there_is_room_to_ask_for_them_again() {
    let mut rig = Rig::new(1 << 20);
    rig.enforcer.held_bytes += MAX_HELD_BYTES;
    rig.set(["destination 10.0.0.1", "destination 10.0.0.2"], "discard");
    assert_eq!((rig.rules().len(), rig.enforcer.refused(), rig.enforcer.forget_refused()), (1, 1, false));
    rig.enforcer.held_bytes -= MAX_HELD_BYTES;
    assert_eq!((rig.enforcer.forget_refused(), rig.enforcer.refused()), (true, 0));
}

#[test]
fn rules_that_do_not_fit_leave_the_older_ones_in_force_and_get_in_when_there_is_room() {
    let mut rig = Rig::new(1 << 20);
    let hosts =
        |network: u8, count: u32| (0..count).map(move |n| format!("destination {network}.0.{}.{}", n / 250, n % 250));
    rig.set(hosts(12, 300), "discard");
    assert!(rig.left_out().is_empty());
    rig.set(hosts(11, 2000), "discard");
    let left_out = rig.left_out();
    assert!((1..2000).contains(&left_out.len()), "{} are left out", left_out.len());
    assert!(left_out.iter().all(|it| it.starts_with("destination 11.") && it.contains("does not fit")));

    hosts(12, 300).for_each(|flow| rig.enforcer.remove(&flow.parse().unwrap()));
    rig.settle(Duration::ZERO);
    assert_eq!(rig.left_out(), left_out);
    rig.settle(2 * RETRY);
    assert!(rig.left_out().len() < left_out.len());
}

#[test]
fn the_next_process_adopts_the_rules_with_their_counters_and_sweeps_those_that_are_not_renewed() {
    let mut rig = Rig::new(1 << 20);
    rig.set(
        ["destination 10.0.0.1/32", "destination 10.0.0.2/32", "destination fd00::/64"],
        "bytes 100, packets 5, mark 3",
    );
    let meter = rig.enforcer.installed.ipv4.standing.meters[0][0];
    crate::classifier::Lane::next().charge(rig.store.memory(), meter, 60);
    let before = rig.rules();

    rig.store = Store::adopt(rig.store.memory().clone()).unwrap();
    rig.enforcer = Enforcer::adopt(&rig.store, &rig.fib);
    assert_eq!(rig.enforcer.duty(), Duty::Edit);
    rig.settle(Duration::ZERO);
    assert_eq!(Vec::from_iter(rig.rules().iter().map(|it| it.rule.stale)), [true; 3]);
    rig.set(["destination 10.0.0.1/32"], "bytes 100, packets 5, mark 3");
    assert_eq!(rig.enforcer.sweep(), 2);
    rig.settle(Duration::ZERO);
    assert_eq!((rig.rules(), before[0].counters.bytes), (before[..1].to_vec(), 60));

    rig.enforcer.make_stale();
    rig.enforcer.sweep();
    rig.settle(Duration::ZERO);
    assert_eq!((rig.enforcer.duty(), rig.store.memory().published(SLOT_FLOWSPEC)), (Duty::None, 0));
}

#[test]
fn no_rule_gives_way_to_a_tuple_space() {
    let ports = Vec::from_iter((0..200).map(|at| (2 * at).to_string())).join(",");
    let flows = || (1..=40).map(|host| format!("destination 3fff::{host}/128 destination-port {ports}"));
    let used = [64 << 20, 1 << 20].map(|bytes| {
        let mut rig = Rig::new(bytes);
        rig.set(flows(), "discard");
        assert_eq!(rig.enforcer.in_force().count(), 40, "in {bytes} bytes");
        rig.store.used_bytes()
    });
    assert!(used[0] > (1 << 20) / 5 && used[1] < (1 << 20) / 5, "{used:?}");
}
