//! Noticing a worker that has stopped, and a socket that receives or sends nothing.
//!
//! Times are counted in checks, which come about once a second, so that a pause of the whole process is no fault.

use peregrine_common::problems::Problem;
use peregrine_common::text::shell_word;

use super::{SocketInfo, Workers};

const STUCK_WORKER: &str = "stuck-worker";
const DEAF_SOCKET: &str = "deaf-socket";
const STALLED_SOCKET: &str = "stalled-socket";

/// The kinds of problem that this module finds.
pub const FAULT_KINDS: [&str; 3] = [STUCK_WORKER, DEAF_SOCKET, STALLED_SOCKET];

/// For how many checks in a row something must stand still to be a fault.
const CHECKS_TO_FAULT: u32 = 5;

/// A socket's counts at one check.
#[derive(Clone, Copy, Default)]
struct Reading {
    link_up: bool,
    received: u64,
    overruns: u64,
    tx_taken: u64,
    tx_waiting: u64,
}

impl Reading {
    fn of(socket: &SocketInfo, link_up: bool) -> Reading {
        Reading {
            link_up,
            received: socket.received.get(),
            overruns: socket.losses().overruns,
            tx_taken: socket.tx_taken.get(),
            tx_waiting: socket.tx_waiting.get(),
        }
    }
}

/// One socket's recent past.
#[derive(Clone, Default)]
struct History {
    last: Reading,
    deaf_checks: u32,
    stalled_checks: u32,
}

impl History {
    fn add(&mut self, now: Reading) {
        let last = std::mem::replace(&mut self.last, now);
        let streak = |checks: u32, holds: bool| if holds && now.link_up { checks.saturating_add(1) } else { 0 };
        let only_overruns = now.overruns > last.overruns && now.received == last.received;
        self.deaf_checks = streak(self.deaf_checks, only_overruns);
        self.stalled_checks = streak(self.stalled_checks, now.tx_waiting > 0 && now.tx_taken == last.tx_taken);
    }

    fn fault(&self, port: &str, queue: u32) -> Option<Problem> {
        let reset = || format!("ip link set {0} down; ip link set {0} up", shell_word(port));
        if self.deaf_checks >= CHECKS_TO_FAULT {
            let message = format!("queue {queue} receives nothing, as its socket drops every packet");
            return Some(Problem::error(DEAF_SOCKET, port, message).with_fix(reset()));
        }
        (self.stalled_checks >= CHECKS_TO_FAULT).then(|| {
            let message = format!("queue {queue} sends nothing, and {} packets wait for it", self.last.tx_waiting);
            Problem::error(STALLED_SOCKET, port, message).with_fix(reset())
        })
    }
}

/// The recent past of one set of workers.
pub struct Health {
    /// For each worker, how many roll calls in a row it has missed.
    missed: Vec<u32>,
    sockets: Vec<History>,
}

/// What a check found.
#[derive(Default)]
pub struct Findings {
    pub faults: Vec<Problem>,
    /// A fault that copy mode may cure.
    pub zero_copy_fault: Option<Problem>,
}

impl Health {
    pub fn new(workers: &Workers) -> Health {
        Health { missed: vec![0; workers.count()], sockets: vec![History::default(); workers.sockets.len()] }
    }

    pub fn has_stuck_worker(&self) -> bool {
        self.missed.iter().any(|&missed| missed >= CHECKS_TO_FAULT)
    }

    /// Judges the answers to the last roll call, and makes the next. `is_up` takes an interface index.
    pub fn check(&mut self, workers: &Workers, is_up: impl Fn(u32) -> bool) -> Findings {
        let (answers, mut findings) = (workers.answers(), Findings::default());
        for (worker, (missed, &answered)) in self.missed.iter_mut().zip(&answers).enumerate() {
            *missed = if answered { 0 } else { missed.saturating_add(1) };
            if *missed >= CHECKS_TO_FAULT {
                let message = "it does not run, so the XDP program forwards what it can and the rest is dropped";
                let fix = "keep other real-time tasks off its CPU, or restart the dataplane";
                findings.faults.push(Problem::error(STUCK_WORKER, format!("worker-{worker}"), message).with_fix(fix));
            }
        }
        for (socket, history) in workers.sockets.iter().zip(&mut self.sockets) {
            let Some(port) = workers.plan.ports.iter().find(|port| port.ifindex == socket.ifindex) else { continue };
            if answers[socket.worker] {
                history.add(Reading::of(socket, is_up(socket.ifindex)));
            }
            let Some(fault) = history.fault(&port.name, socket.queue) else { continue };
            if socket.zero_copy {
                findings.zero_copy_fault.get_or_insert_with(|| fault.clone());
            }
            findings.faults.push(fault);
        }
        workers.call_roll();
        findings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The kind of fault after each of twenty checks of a socket that reads as `reading` says.
    fn kinds(reading: impl Fn(u64) -> Reading) -> Vec<Option<String>> {
        let mut history = History::default();
        let check = |second| {
            history.add(reading(second));
            history.fault("eth1", 0).map(|fault| fault.kind)
        };
        (0..20).map(check).collect()
    }

    fn up() -> Reading {
        Reading { link_up: true, ..Reading::default() }
    }

    #[test]
    fn a_queue_that_stands_still_is_a_fault_after_five_checks_and_only_while_its_link_is_up() {
        type Readings = fn(u64) -> Reading;
        let cases: [(&str, Readings); 2] = [
            (DEAF_SOCKET, |second| Reading { overruns: 1 + second, ..up() }),
            (STALLED_SOCKET, |_| Reading { tx_waiting: 3, ..up() }),
        ];
        for (kind, reading) in cases {
            let found = kinds(reading);
            assert_eq!((&found[3], found[4].as_deref()), (&None, Some(kind)));
            assert!(kinds(|second| Reading { link_up: false, ..reading(second) }).iter().all(Option::is_none));
        }
    }

    #[test]
    fn an_idle_socket_and_an_overloaded_one_are_no_fault() {
        let overloaded = |n| Reading { received: n, overruns: n, tx_taken: n, tx_waiting: 9, ..up() };
        assert!(kinds(|_| up()).iter().chain(&kinds(overloaded)).all(Option::is_none));
    }
}
