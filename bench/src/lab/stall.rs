//! Noticing when the machine itself stands still, as a virtual one does while its host runs something else.

#![allow(unsafe_code, reason = "it sets a thread's priority")]

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const NAP: Duration = Duration::from_millis(5);

/// Runs `work`, and also gives the longest that any core kept a real-time thread waiting meanwhile.
pub fn longest_stall<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    struct Finish<'a>(&'a AtomicBool);
    impl Drop for Finish<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }

    let (this, finished) = (Pid::from_raw(0), &AtomicBool::new(false));
    let allowed = sched_getaffinity(this).unwrap_or_default();
    let watch = move |core| {
        let mut only = CpuSet::new();
        // SAFETY: the pointer is to a live value.
        let urgent = unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &libc::sched_param { sched_priority: 2 }) };
        // Without both real-time priority and pinning, ordinary load would be mistaken for a stall.
        let able = urgent == 0 && only.set(core).and_then(|()| sched_setaffinity(this, &only)).is_ok();
        let (mut last, mut longest) = (Instant::now(), Duration::ZERO);
        while able && !finished.load(Relaxed) {
            thread::sleep(NAP);
            let before = std::mem::replace(&mut last, Instant::now());
            longest = longest.max((last - before).saturating_sub(NAP));
        }
        longest
    };
    thread::scope(|scope| {
        let cores = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true));
        let watchers: Vec<_> = cores.map(|core| scope.spawn(move || watch(core))).collect();
        // The watchers must end even if `work` panics.
        let finish = Finish(finished);
        let outcome = work();
        drop(finish);
        (outcome, watchers.into_iter().filter_map(|watcher| watcher.join().ok()).max().unwrap_or_default())
    })
}
