//! The routes that the kernel should have and those that it has, and the plan that gets from one to the other.
//!
//! A route is redundant if the next shorter route around it, its cover, sends packets the same way. That is about half
//! of the Internet's table. A prefix covers nothing if the kernel has someone else's route at or within it, which would
//! catch the traffic of the routes left out. Nor does the default route, which rules often skip.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;

use super::super::Routes;
use crate::Prefix;
use crate::channel::{GroupId, Target};

/// The size from which a table does without its redundant routes. A smaller one is written whole in no time.
const LARGE: usize = 10_000;

/// What the control plane wants for a prefix.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Wanted {
    #[default]
    Nothing,
    /// It has not said yet, and an earlier connection's route stays meanwhile.
    Stale,
    Blackhole,
    Unreachable,
    Group(u16),
}

impl Wanted {
    pub fn group(self) -> Option<GroupId> {
        if let Wanted::Group(id) = self { Some(GroupId(id.into())) } else { None }
    }
}

impl From<Target> for Wanted {
    fn from(target: Target) -> Wanted {
        const _: () = assert!(crate::channel::MAX_GROUPS - 1 == u16::MAX as u32);
        match target {
            Target::Group(id) => Wanted::Group(id.0 as u16),
            Target::Blackhole => Wanted::Blackhole,
            Target::Unreachable => Wanted::Unreachable,
        }
    }
}

/// What the kernel has for a prefix.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Installed {
    #[default]
    No,
    /// A route that does not, or may not, do what is wanted.
    Outdated,
    Current,
}

#[derive(Clone, Copy, Default)]
pub struct Entry {
    pub wanted: Wanted,
    pub installed: Installed,
    /// The next-hop object that the kernel's route names, or 0.
    pub object: u32,
    /// The last plan found that the kernel needs a route for it.
    needed: bool,
    /// It is in [`Table::dirty`].
    dirty: bool,
}

impl Entry {
    /// Notes that the kernel's route must be written again.
    pub fn outdate(&mut self) {
        if self.installed == Installed::Current {
            self.installed = Installed::Outdated;
        }
    }

    pub fn needs_writing(&self) -> bool {
        self.needed && self.installed != Installed::Current && !matches!(self.wanted, Wanted::Nothing | Wanted::Stale)
    }

    /// A redundant route that is already right may stay.
    pub fn needs_deleting(&self) -> bool {
        !self.needed && !self.dirty && self.installed == Installed::Outdated
    }
}

/// How many routes the kernel has from us.
#[derive(Default)]
pub struct Census {
    pub all: usize,
    by_object: HashMap<u32, usize>,
}

impl Census {
    pub fn with_object(&self, id: u32) -> usize {
        self.by_object.get(&id).copied().unwrap_or(0)
    }

    /// Notes what the kernel now has for an entry.
    pub fn record(&mut self, entry: &mut Entry, installed: Installed, object: u32) {
        self.all = self.all + usize::from(installed != Installed::No) - usize::from(entry.installed != Installed::No);
        if object != 0 {
            *self.by_object.entry(object).or_default() += 1;
        }
        if let Some(count) = self.by_object.get_mut(&entry.object) {
            *count -= 1;
            if *count == 0 {
                self.by_object.remove(&entry.object);
            }
        }
        (entry.installed, entry.object) = (installed, object);
    }
}

#[derive(Default)]
pub struct Table {
    pub entries: BTreeMap<Prefix, Entry>,
    pub census: Census,
    /// The prefixes at or within which something has changed since the last plan.
    dirty: Vec<Prefix>,
    /// Taken from the back, so that a route is in before its cover changes.
    pub writes: Vec<Prefix>,
    /// Taken from the front, once there are no writes, so that a route outlasts a cover that is going.
    pub deletes: VecDeque<Prefix>,
}

impl Table {
    /// Sets what is wanted for a prefix, and returns what was.
    pub fn want(&mut self, prefix: Prefix, wanted: Wanted) -> Wanted {
        let entry = self.entries.entry(prefix).or_default();
        let old = std::mem::replace(&mut entry.wanted, wanted);
        if old != wanted || wanted == Wanted::Nothing {
            entry.outdate();
            if !std::mem::replace(&mut entry.dirty, true) {
                self.dirty.push(prefix);
            }
        }
        old
    }

    /// Calls `change` for every entry, and has those for which it returns true planned again.
    pub fn revise(&mut self, mut change: impl FnMut(&Prefix, &mut Entry, &mut Census) -> bool) {
        for (prefix, entry) in &mut self.entries {
            if change(prefix, entry, &mut self.census) && !std::mem::replace(&mut entry.dirty, true) {
                self.dirty.push(*prefix);
            }
        }
    }

    /// Has one prefix planned again, if it is in the table.
    pub fn touch(&mut self, prefix: Prefix) {
        if self.entries.get_mut(&prefix).is_some_and(|entry| !std::mem::replace(&mut entry.dirty, true)) {
            self.dirty.push(prefix);
        }
    }

    /// Has the routes that hold `prefix` planned again, because someone else's route for it has come or gone.
    pub fn touch_covers(&mut self, prefix: Prefix) {
        (1..=prefix.length()).for_each(|length| self.touch(prefix.shortened(length)));
    }

    pub fn is_planned(&self) -> bool {
        self.dirty.is_empty()
    }

    /// At most how many routes have yet to be written or deleted.
    pub fn pending(&self) -> usize {
        self.dirty.len() + self.writes.len() + self.deletes.len()
    }

    /// Works out the writes and deletes that the changes call for.
    /// `others` has the table's other routes, or is `None` if no route may be left out.
    pub fn plan(&mut self, others: Option<&Routes>) {
        let others = others.filter(|_| self.entries.len() >= LARGE);
        let mut roots = std::mem::take(&mut self.dirty);
        // One pass over everything is cheaper than finding the covers of very many.
        if roots.len() > self.entries.len() / 64 + 64 {
            roots = vec![roots[0].shortened(0)];
            self.deletes.clear();
        }
        roots.sort_unstable();
        roots.dedup_by(|later, earlier| earlier.covers(later));
        for root in roots {
            self.plan_within(root, others);
        }
    }

    fn plan_within(&mut self, root: Prefix, others: Option<&Routes>) {
        let wanted = |length| {
            let prefix = root.shortened(length);
            self.entries.get(&prefix).map(|entry| (prefix, entry.wanted)).filter(|(_, it)| *it != Wanted::Nothing)
        };
        let mut covers = Vec::from_iter(others.and_then(|_| (1..root.length()).rev().find_map(wanted)));
        let mut unused = Vec::new();
        for (&prefix, entry) in self.entries.range_mut(root..).take_while(|(prefix, _)| root.covers(prefix)) {
            while covers.pop_if(|(cover, _)| !cover.covers(&prefix)).is_some() {}
            let redundant = others.zip(covers.last()).is_some_and(|(others, (cover, wanted))| {
                *wanted == entry.wanted
                    && *wanted != Wanted::Stale
                    && cover.length() > 0
                    && !reaches_into(others, cover)
            });
            (entry.needed, entry.dirty) = (entry.wanted != Wanted::Nothing && !redundant, false);
            if entry.needs_writing() {
                self.writes.push(prefix);
            } else if entry.needs_deleting() {
                self.deletes.push_back(prefix);
            }
            match (entry.wanted, entry.installed) {
                (Wanted::Nothing, Installed::No) => unused.push(prefix),
                (Wanted::Nothing, _) => {}
                (wanted, _) => covers.push((prefix, wanted)),
            }
        }
        self.forget(&unused);
    }

    /// Removes those of the entries that are neither wanted nor in the kernel.
    pub fn forget(&mut self, prefixes: &[Prefix]) {
        let is_unused =
            |entry: &Entry| entry.wanted == Wanted::Nothing && entry.installed == Installed::No && !entry.dirty;
        if prefixes.len() > self.entries.len() / 8 {
            return self.entries =
                std::mem::take(&mut self.entries).into_iter().filter(|it| !is_unused(&it.1)).collect();
        }
        for prefix in prefixes {
            if self.entries.get(prefix).is_some_and(is_unused) {
                self.entries.remove(prefix);
            }
        }
    }
}

/// Every prefix for which someone else has a route that a lookup in the main table can find.
pub fn prefixes_of(others: &Routes) -> impl Iterator<Item = Prefix> {
    others.main.keys().chain(others.local.keys()).chain(&others.selective).copied()
}

/// Whether one of [`prefixes_of`] is at or within `cover`.
fn reaches_into(others: &Routes, cover: &Prefix) -> bool {
    let main = others.main.range(cover..).next().map(|(prefix, _)| prefix);
    let local = others.local.range(cover..).next().map(|(prefix, _)| prefix);
    [main, local, others.selective.range(cover..).next()].into_iter().flatten().any(|prefix| cover.covers(prefix))
}
