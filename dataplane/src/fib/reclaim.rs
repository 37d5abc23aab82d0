//! Knowing when the readers of a generation are done.
//!
//! Threads hold a generation by its `Arc`. XDP programs hold nothing, so a thread waits out an RCU grace period
//! for them, off the writer's path: publishing never waits.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::Context;
use peregrine_ebpf::Grace;

use super::Generation;
use super::store::Retired;

/// The pause between grace periods. Each wakes kernel threads on the forwarding cores, so one covers several batches.
const REST: Duration = Duration::from_millis(25);

/// The number of the last generation that was replaced, and of the last that no XDP program can be reading.
#[derive(Default)]
struct Progress {
    replaced: AtomicU64,
    unread: AtomicU64,
}

#[derive(Default)]
pub struct Reclaimer {
    queue: VecDeque<(u64, Arc<Generation>, Vec<Retired>)>,
    progress: Arc<Progress>,
    /// Wakes the thread. `None` where no XDP program can read the FIB.
    bell: Option<mpsc::SyncSender<()>>,
}

impl Reclaimer {
    /// For a FIB that XDP programs read. Returns once they are done with whatever an earlier process replaced.
    pub fn with_kernel_readers() -> anyhow::Result<Reclaimer> {
        let grace = Grace::new()?;
        grace.wait()?;
        let (bell, rung) = mpsc::sync_channel(1);
        let reclaimer = Reclaimer { bell: Some(bell), ..Default::default() };
        let progress = reclaimer.progress.clone();
        let wait = move || {
            for () in rung {
                let replaced = progress.replaced.load(SeqCst);
                match grace.wait() {
                    Ok(()) => progress.unread.store(replaced, SeqCst),
                    Err(error) => tracing::error!("{:#}", anyhow::Error::from(error)),
                }
                thread::sleep(REST);
            }
        };
        thread::Builder::new().name("fib-grace".into()).spawn(wait).context("cannot start a thread")?;
        Ok(reclaimer)
    }

    /// Takes a generation that was just replaced, with what only it and earlier ones use.
    pub fn replaced(&mut self, generation: Arc<Generation>, retired: Vec<Retired>) {
        let number = self.progress.replaced.fetch_add(1, SeqCst) + 1;
        self.queue.push_back((number, generation, retired));
        match &self.bell {
            Some(bell) => drop(bell.try_send(())),
            None => self.progress.unread.store(number, SeqCst),
        }
    }

    /// What the oldest replaced generation left behind, if nothing can be reading it.
    pub fn next(&mut self) -> Option<Vec<Retired>> {
        let unread = self.progress.unread.load(SeqCst);
        let done =
            self.queue.pop_front_if(|(number, generation, _)| *number <= unread && Arc::get_mut(generation).is_some());
        done.map(|(_, _, retired)| retired)
    }

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty()
    }

    /// How many generations have been replaced and have no readers any more.
    pub fn finished(&self) -> u64 {
        self.count() - self.queue.len() as u64
    }

    /// How many generations have been replaced.
    pub fn count(&self) -> u64 {
        self.progress.replaced.load(SeqCst)
    }
}
