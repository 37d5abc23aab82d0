//! A batch is seen whole or not at all: by readers during swaps, and by the next process after a kill.

#![allow(unsafe_code, reason = "it forks")]

use std::sync::atomic::{AtomicBool, AtomicU64};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, fork};

use super::*;

/// Batch `n` sends every witness to gateway `n`, through a new group and by one of two sets of prefixes.
struct Batches {
    sets: [Vec<Prefix>; 2],
}

impl Batches {
    fn new() -> Batches {
        let mut random = fastrand::Rng::with_seed(3);
        let long: Vec<_> =
            std::iter::repeat_with(|| random_prefix(&mut random)).filter(|it| it.length() > 20).take(24).collect();
        Batches { sets: [long.iter().map(|prefix| prefix.shortened(prefix.length() - 9)).collect(), long] }
    }

    fn batch(&self, n: u32) -> Vec<Delta> {
        let (id, other) = (n % 2, (n + 1) % 2);
        let mut deltas = vec![group(id, &[gateway(1, n)], &[])];
        deltas.extend(self.sets[other as usize].iter().map(|&prefix| Delta::Withdraw(prefix)));
        deltas.extend(self.sets[id as usize].iter().map(|&prefix| route(prefix, id)));
        deltas.push(Delta::FreeGroup(GroupId(other)));
        deltas
    }

    /// The batch that a generation shows. It panics if that is not exactly one.
    fn seen(&self, generation: &Generation) -> u64 {
        let links = self.sets[1].iter().map(|prefix| {
            let gateway =
                generation.route(prefix.address()).adjacency().unwrap_or_else(|| panic!("{prefix} has no route"));
            // The address stays readable after the adjacency is retired, until the record is reused.
            generation.state().adjacencies[gateway.index()].address[0].load(Relaxed)
        });
        let seen: Vec<_> = links.map(|word| u64::from((word as u32).swap_bytes())).collect();
        assert!(seen.iter().all(|&n| n == seen[0]), "a mixture of batches: {seen:?}");
        seen[0]
    }
}

#[test]
fn readers_that_run_during_the_swaps_never_see_half_a_batch() {
    let (batches, mut fib) = (Batches::new(), small_fib());
    fib.apply(&batches.batch(1)).unwrap();
    let (published, done, changes_seen) = (fib.published(), AtomicBool::new(false), AtomicU64::new(0));
    let read = || {
        let mut last = 0;
        while !done.load(Relaxed) {
            let generation = published.load();
            let first = batches.seen(&generation);
            // Lets the writer run on, and reuse this generation's memory if it were going to.
            std::thread::yield_now();
            assert_eq!(batches.seen(&generation), first, "a generation changed while it was held");
            assert!(first >= last, "batch {first} came after {last}");
            changes_seen.fetch_add(u64::from(std::mem::replace(&mut last, first) != first), Relaxed);
        }
    };
    std::thread::scope(|scope| {
        let readers = [scope.spawn(read), scope.spawn(read)];
        let written = (2..)
            .take_while(|&n| {
                (n < 1000 || changes_seen.load(Relaxed) < 100) && !readers.iter().any(|it| it.is_finished())
            })
            .try_for_each(|n| fib.apply(&batches.batch(n)));
        done.store(true, Relaxed);
        written.unwrap();
    });
}

#[test]
fn a_writer_that_is_killed_at_any_point_leaves_one_whole_batch() {
    let (batches, mut random) = (Batches::new(), fastrand::Rng::with_seed(4));
    let mut fib = with_ports(Fib::in_kernel(SMALL).unwrap());
    fib.apply(&batches.batch(1)).unwrap();
    let mut last = 1;
    for _ in 0..20 {
        let root = fib.memory().state().root.load(Relaxed);
        // SAFETY: the child takes no lock but the allocator's, which is safe across a fork, and never returns.
        let ForkResult::Parent { child } = unsafe { fork() }.unwrap() else {
            let _ = (last as u32 + 1..).take(10_000).try_for_each(|n| fib.apply(&batches.batch(n)));
            // SAFETY: this ends the child without running the parent's exit handlers.
            unsafe { libc::_exit(0) }
        };
        let deadline = std::time::Instant::now() + std::time::Duration::from_secs(60);
        while fib.memory().state().root.load(Relaxed) == root && std::time::Instant::now() < deadline {
            std::thread::yield_now();
        }
        std::thread::sleep(std::time::Duration::from_micros(random.u64(..2000)));
        kill(child, Signal::SIGKILL).unwrap();
        waitpid(child, None).unwrap();

        fib = restarted(fib, &host());
        let seen = batches.seen(&fib.generation());
        assert!(seen > last);
        let expected: HashSet<_> = batches.sets[seen as usize % 2].iter().collect();
        assert_eq!(fib.usage().stale, expected.len() as u64);
        last = seen;
    }
}
