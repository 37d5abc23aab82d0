//! What the dataplane and the kernel are told.
//!
//! Each entry holds what it should be in the FIB, and a bit says that this has yet to be sent. So when the ring
//! is full, changes to a prefix coalesce here and none is lost.

mod groups;
mod kernel;

use peregrine_common::channel::{self, ChannelError, Delta, GroupId, Source, Target, Writer};
use tokio::sync::mpsc;

use self::groups::NextHopGroups;
pub use self::groups::{GroupKey, MAX_FIB_NEXT_HOPS};
use self::kernel::KernelSink;
use crate::policy::Policy;
use crate::rib::table::{Bitmap, FibRoute, GroupNumber, PrefixId, Routes, Subscription, Table, Task, bitmap};

/// Routes in one atomic batch.
const BATCH: usize = 16_384;

/// What the FIB is to do with a prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Plan {
    Fixed(FibRoute),
    Group(GroupKey),
}

/// A connected dataplane, which starts with the routes of an earlier connection.
struct Sink {
    to: Writer,
    subscription: Subscription,
    swept: bool,
}

impl Sink {
    fn new(to: Writer, table: &Table) -> Sink {
        let mut subscription = table.subscribe();
        subscription.dirty.restart_with(&table.everything());
        Sink { to, subscription, swept: false }
    }
}

#[derive(Clone, Copy, Default)]
pub struct FibCounts {
    /// Routes that the FIB should have.
    pub routes: u64,
    /// Routes made unreachable for want of a group.
    pub without_group: u64,
    /// Times that a dataplane has connected.
    pub connections: u64,
}

#[derive(Default)]
pub struct Fib {
    groups: NextHopGroups,
    dataplane: Option<Sink>,
    kernel: Option<KernelSink>,
    counts: FibCounts,
    /// The entries that did not get the group that they asked for.
    short_of_groups: Bitmap,
}

impl Fib {
    pub fn counts(&self) -> FibCounts {
        self.counts
    }

    pub fn group_count(&self) -> usize {
        self.groups.all.len()
    }

    /// Whose an entry's route is, and what it does with traffic.
    pub fn target(&self, route: FibRoute) -> Option<(Source, Target)> {
        route_of(route, &self.groups)
    }

    pub fn gateways(&self, group: GroupId) -> &channel::Group {
        &self.groups.all[GroupNumber(group.0)].gateways
    }

    pub fn is_connected(&self) -> bool {
        self.dataplane.is_some()
    }

    /// How many batches the dataplane has been sent and has not acknowledged.
    pub fn channel_lag(&self) -> u64 {
        self.dataplane.as_ref().map_or(0, |sink| sink.to.committed().saturating_sub(sink.to.acknowledged()))
    }

    /// How many changes the dataplane has yet to be sent.
    pub fn pending(&self) -> usize {
        self.dataplane.as_ref().map_or(0, |sink| sink.subscription.dirty.set.len() + self.groups.dirty.len())
    }

    pub fn kernel_pending(&self) -> usize {
        self.kernel.as_ref().map_or(0, KernelSink::pending)
    }

    /// Gives an entry its route, or none, and queues it for the consumers if that is a change.
    #[inline]
    pub fn set(&mut self, routes: &mut Routes, id: PrefixId, plan: Option<Plan>) {
        let new = match plan {
            None => FibRoute::NONE,
            Some(Plan::Fixed(fixed)) => fixed,
            Some(Plan::Group(key)) => match self.groups.hold(&key, routes.next_hops_mut()) {
                Some(number) => FibRoute::through(number),
                None => self.make_do(routes, id, &key),
            },
        };
        let old = routes.table().fib_route(id);
        routes.table_mut().set_fib_route(id, new);
        old.group().into_iter().for_each(|number| self.groups.release(number));
        if old != new {
            self.counts.routes =
                self.counts.routes + u64::from(new != FibRoute::NONE) - u64::from(old != FibRoute::NONE);
            self.dataplane.iter_mut().for_each(|sink| sink.subscription.dirty.set.insert(id));
            self.kernel.iter_mut().for_each(|kernel| kernel.route_changed(id));
        }
    }

    /// The route for an entry whose group there is no room for: one without backup and multipath, or else unreachable.
    #[cold]
    fn make_do(&mut self, routes: &mut Routes, id: PrefixId, key: &GroupKey) -> FibRoute {
        self.short_of_groups.insert(id);
        let simple = key.simplified().and_then(|key| self.groups.hold(&key, routes.next_hops_mut()));
        self.counts.without_group +=
            u64::from(simple.is_none() && routes.table().fib_route(id) != FibRoute::UNREACHABLE);
        simple.map_or(FibRoute::UNREACHABLE, FibRoute::through)
    }

    /// Has the entries decided again that did not get their group, if any group has been freed since.
    pub fn retry_short_of_groups(&mut self, routes: &mut Routes) {
        if std::mem::take(&mut self.groups.gained_room) {
            routes.schedule_each(Task::Redecide, &std::mem::take(&mut self.short_of_groups));
        }
    }

    /// Brings every group up to date with its next hops.
    pub fn refresh_groups(&mut self, routes: &Routes) {
        let changed = self.groups.refresh(routes.next_hops());
        if let Some(kernel) = self.kernel.as_mut().filter(|_| !changed.is_empty()) {
            kernel.groups_moved(changed.into_iter(), routes.table());
        }
    }

    /// Notes that an entry has another best path, though perhaps the same route.
    #[inline]
    pub fn best_changed(&mut self, id: PrefixId) {
        self.kernel.iter_mut().for_each(|kernel| kernel.best_changed(id));
    }

    pub fn rpki_changed(&mut self, table: &Table) {
        self.kernel.iter_mut().for_each(|kernel| kernel.judge_again(table, Policy::reads_validation));
    }

    /// Starts sending the whole table to a dataplane, in place of any before it.
    pub fn connect_dataplane(&mut self, table: &Table, writer: Writer) {
        self.dataplane = Some(Sink::new(writer, table));
        self.groups.forget_definitions();
        self.counts.connections += 1;
    }

    /// Takes note of new room. After an error the dataplane is disconnected.
    pub fn poll_dataplane(&mut self) -> Result<(), ChannelError> {
        let result = self.dataplane.as_mut().ok_or(ChannelError::Closed).and_then(|sink| sink.to.poll());
        result.inspect_err(|_| self.dataplane = None)
    }

    /// Starts sending the whole table to the kernel's writer, or stops.
    pub fn connect_kernel(&mut self, table: &Table, writer: Option<mpsc::Sender<Vec<Delta>>>) {
        self.kernel = writer.map(|writer| KernelSink::new(writer, table));
    }

    /// Sends a batch to each consumer, and says whether more could be sent at once.
    pub fn flush(&mut self, routes: &mut Routes, may_sweep: bool) -> bool {
        let dataplane_busy = self.flush_dataplane(routes, may_sweep);
        let kernel_busy = self.kernel.as_mut().is_some_and(|kernel| kernel.flush(routes, &self.groups, may_sweep));
        dataplane_busy || kernel_busy
    }

    fn flush_dataplane(&mut self, routes: &mut Routes, may_sweep: bool) -> bool {
        let (table, hops) = routes.table_and_next_hops();
        let Some(Sink { to: ring, subscription, swept }) = &mut self.dataplane else {
            self.groups.collect(hops, |_| true);
            return false;
        };
        let groups = &mut self.groups;
        let moving = groups.dirty.iter().any(|&number| groups.all[number].defined);
        while let Some(&number) = groups.dirty.first() {
            if ring.push(&Delta::Group(GroupId(number.0), groups.all[number].gateways.clone().into())).is_err() {
                ring.commit();
                return false;
            }
            groups.all[number].defined = true;
            groups.dirty.pop_first();
        }
        if moving {
            // A failover does not wait for the dataplane to apply thousands of routes with it.
            ring.commit();
        }

        // Room is left in the ring for such a failover, and for the last word's 63 extra entries.
        let room = ring.room().saturating_sub(1024).min(BATCH);
        if room > 0 {
            for id in subscription.dirty.take(room).0.into_iter().flat_map(bitmap::ids) {
                let entry = &table[id];
                let route = route_of(table.fib_route(id), groups);
                if subscription.tell(id, route.is_some()) {
                    let prefix = entry.prefix;
                    let delta = route.map_or(Delta::Withdraw(prefix), |(source, target)| Delta::Route {
                        prefix,
                        source,
                        target,
                    });
                    if ring.push(&delta).is_err() {
                        subscription.holds.insert(id);
                        subscription.dirty.set.insert(id);
                    }
                }
            }
        }
        if subscription.dirty.set.is_empty() {
            groups.collect(hops, |number| ring.push(&Delta::FreeGroup(GroupId(number.0))).is_ok());
            *swept = *swept || may_sweep && ring.push(&Delta::Sweep).is_ok();
        }
        ring.commit();
        room > 0 && !subscription.dirty.set.is_empty()
    }
}

#[inline]
fn route_of(route: FibRoute, groups: &NextHopGroups) -> Option<(Source, Target)> {
    Some(match route {
        FibRoute::NONE => return None,
        FibRoute::BLACKHOLE => (Source::Bgp, Target::Blackhole),
        FibRoute::UNREACHABLE => (Source::Bgp, Target::Unreachable),
        FibRoute::STATIC_BLACKHOLE => (Source::Static, Target::Blackhole),
        FibRoute::STATIC_UNREACHABLE => (Source::Static, Target::Unreachable),
        _ => {
            let number = route.group()?;
            let source = if groups.all[number].is_static() { Source::Static } else { Source::Bgp };
            (source, Target::Group(GroupId(number.0)))
        }
    })
}
