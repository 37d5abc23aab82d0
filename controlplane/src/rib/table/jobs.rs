//! Work over many prefixes, done a slice in each round.

use std::collections::VecDeque;

use peregrine_common::AfiSafi;

use super::bitmap::{Bitmap, Queue, Word};
use super::slab::{PeerId, PrefixId};
use super::{Routes, bitmap};

/// Entries in a slice.
const SLICE: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    /// Removes the paths of a peer that has gone, and then the peer.
    Purge(PeerId),
    /// Removes a peer's paths from before an epoch.
    Sweep(PeerId, AfiSafi, u8),
    /// Runs import again, on one peer's paths or on all.
    Reimport(Option<PeerId>),
    /// Runs import again where the origin's validity has changed.
    Revalidate,
    /// Runs import again on paths through the ASes whose ASPAs have changed.
    RecheckPaths,
    /// Runs the decision again.
    Redecide,
    /// Frees empty entries that nobody holds.
    Free,
}

/// The queue of jobs. Equal tasks merge, so there are at most a few for each peer.
#[derive(Default)]
pub struct Jobs {
    queue: VecDeque<(Task, Queue)>,
}

impl Jobs {
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// Whether routes may yet change by themselves.
    pub fn affect_routes(&self) -> bool {
        self.queue.iter().any(|(task, _)| *task != Task::Free)
    }

    /// Whether some of a task is still to be done.
    pub fn has(&self, task: Task) -> bool {
        self.queue.iter().any(|(queued, _)| *queued == task)
    }

    fn entries_of(&mut self, task: Task) -> &mut Bitmap {
        let at = self.queue.iter().position(|(queued, _)| *queued == task).unwrap_or_else(|| {
            self.queue.push_back((task, Queue::default()));
            self.queue.len() - 1
        });
        &mut self.queue[at].1.set
    }

    fn add(&mut self, task: Task, entries: &Bitmap) {
        if !entries.is_empty() || matches!(task, Task::Purge(_)) {
            self.entries_of(task).union(entries);
        }
    }
}

/// The part of a job that one round does.
pub struct Slice {
    pub task: Task,
    pub words: Vec<Word>,
    /// No more of the job is left.
    pub is_last: bool,
}

impl Slice {
    pub fn ids(&self) -> impl Iterator<Item = PrefixId> {
        self.words.iter().copied().flat_map(bitmap::ids)
    }
}

impl Routes {
    /// Queues a task for one entry.
    pub fn schedule(&mut self, task: Task, id: PrefixId) {
        self.jobs.entries_of(task).insert(id);
    }

    /// Queues a task for a set of entries.
    pub fn schedule_each(&mut self, task: Task, entries: &Bitmap) {
        self.jobs.add(task, entries);
    }

    /// Queues a task for the entries that hold a path of `peer`.
    pub fn schedule_for_peer(&mut self, task: Task, peer: PeerId) {
        self.jobs.add(task, &self.peers[peer].prefixes);
    }

    /// Queues a task for the whole table.
    pub fn schedule_all(&mut self, task: Task) {
        self.jobs.add(task, &self.table.everything());
    }

    /// Queues the freeing of the entries that have fallen empty.
    pub fn schedule_free(&mut self) {
        self.jobs.add(Task::Free, &self.table.empty);
    }

    /// Queues the removal of a peer's stale paths, in place of any earlier one.
    pub fn schedule_sweep(&mut self, peer: PeerId, family: AfiSafi) {
        self.jobs.queue.retain(|&(task, _)| !matches!(task, Task::Sweep(p, f, _) if (p, f) == (peer, family)));
        let task = Task::Sweep(peer, family, self.peers[peer].adj_rib_in[family].epoch);
        match family.as_unicast() {
            Some(_) => self.schedule_for_peer(task, peer),
            // FlowSpec rules have no entries here, and are swept in one slice.
            None => _ = self.jobs.entries_of(task),
        }
    }

    /// Queues the removal of a peer that has gone, in place of the other jobs about it.
    pub fn schedule_purge(&mut self, peer: PeerId) {
        self.jobs.queue.retain(|&(task, _)| !matches!(task, Task::Sweep(p, ..) | Task::Reimport(Some(p)) if p == peer));
        self.schedule_for_peer(Task::Purge(peer), peer);
    }

    /// Takes a slice of the next job. Jobs take turns.
    pub fn next_slice(&mut self) -> Option<Slice> {
        let (task, mut queue) = self.jobs.queue.pop_front()?;
        let (words, _) = queue.take(SLICE);
        let is_last = queue.set.is_empty();
        if !is_last {
            self.jobs.queue.push_back((task, queue));
        }
        Some(Slice { task, words, is_last })
    }
}
