//! What the writer of the kernel's table is told: the FIB's routes that `[kernel] export` accepts, and their groups.
//!
//! The writer has group ids of its own, so the FIB frees and reuses its groups however far behind the writer is.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;
use peregrine_common::channel::{Delta, GroupId, MAX_GROUPS, Source, Target};
use peregrine_common::configuration::SourceKinds;
use tokio::sync::mpsc;

use super::groups::NextHopGroups;
use super::route_of;
use crate::policy::{self, Changes, Context, Policy, RouteSource};
use crate::rib::table::{GroupNumber, PrefixId, Routes, Subscription, Table, bitmap};
use crate::rpki::{AspaState, Validity};
use crate::wire::attrs::{AttrsBuf, Origin};

/// Routes in one message. It is small, so that the FIB's next batch is not kept waiting.
const BATCH: usize = 4096;

pub struct KernelSink {
    to: mpsc::Sender<Vec<Delta>>,
    subscription: Subscription,
    swept: bool,
    /// The policy that the routes were sent by. `None` accepts all.
    policy: Option<Arc<Policy>>,
    /// The writer's id for each group that it has been told of, by the group's serial number.
    ids: HashMap<u64, (GroupId, GroupNumber)>,
    free_ids: Vec<GroupId>,
    moved: BTreeSet<GroupNumber>,
    /// [`NextHopGroups::freed`] when `ids` was last rid of the groups that have gone.
    freed: u64,
}

impl KernelSink {
    pub fn new(to: mpsc::Sender<Vec<Delta>>, table: &Table) -> KernelSink {
        let (ids, free_ids, moved) = Default::default();
        let mut sink = KernelSink {
            to,
            subscription: table.subscribe(),
            swept: false,
            policy: None,
            ids,
            free_ids,
            moved,
            freed: 0,
        };
        sink.resend(table);
        sink
    }

    pub fn pending(&self) -> usize {
        self.subscription.dirty.set.len() + self.moved.len()
    }

    #[inline]
    pub fn route_changed(&mut self, id: PrefixId) {
        self.subscription.dirty.set.insert(id);
    }

    /// Notes that an entry has another best path, which the policy may judge differently.
    #[inline]
    pub fn best_changed(&mut self, id: PrefixId) {
        if self.policy.is_some() {
            self.route_changed(id);
        }
    }

    pub fn groups_moved(&mut self, groups: impl Iterator<Item = GroupNumber>, table: &Table) {
        self.moved.extend(groups);
        self.judge_again(table, |_| true);
    }

    /// Has every route judged again, if there is a policy and it is one that `is_affected`.
    pub fn judge_again(&mut self, table: &Table, is_affected: impl Fn(&Policy) -> bool) {
        if self.policy.as_deref().is_some_and(is_affected) {
            self.resend(table);
        }
    }

    fn resend(&mut self, table: &Table) {
        self.subscription.dirty.restart_with(&table.everything());
    }

    /// Sends a batch if there is room, and says whether it did.
    pub fn flush(&mut self, routes: &Routes, groups: &NextHopGroups, may_sweep: bool) -> bool {
        let policy = &routes.settings().kernel_export;
        if self.policy.as_ref().map(Arc::as_ptr) != policy.as_ref().map(Arc::as_ptr)
            && std::mem::replace(&mut self.policy, policy.clone()) != *policy
        {
            self.resend(routes.table());
        }
        if self.pending() == 0 && self.freed == groups.freed && (self.swept || !may_sweep) {
            return false;
        }
        let Ok(permit) = self.to.clone().try_reserve_owned() else { return false };

        let mut deltas = Vec::new();
        for group in std::mem::take(&mut self.moved).into_iter().map(|number| &groups.all[number]) {
            deltas.extend(self.ids.get(&group.serial).map(|&(id, _)| Delta::Group(id, group.gateways.clone().into())));
        }
        let mut scratch = AttrsBuf::default();
        for id in self.subscription.dirty.take(BATCH).0.into_iter().flat_map(bitmap::ids) {
            let (entry, fib_route) = (&routes.table()[id], routes.table().fib_route(id));
            let route = route_of(fib_route, groups)
                .filter(|&(source, _)| self.exports(routes, groups, id, source, &mut scratch));
            if !self.subscription.tell(id, route.is_some()) {
                continue;
            }
            let delta = route.map_or(Delta::Withdraw(entry.prefix), |(source, target)| {
                let target = fib_route.group().map_or(target, |number| self.target_for(number, groups, &mut deltas));
                Delta::Route { prefix: entry.prefix, source, target }
            });
            deltas.push(delta);
        }
        if self.subscription.dirty.set.is_empty() {
            if std::mem::replace(&mut self.freed, groups.freed) != groups.freed {
                for (_, (id, _)) in self.ids.extract_if(|serial, (_, number)| groups.all[*number].serial != *serial) {
                    deltas.push(Delta::FreeGroup(id));
                    self.free_ids.push(id);
                }
            }
            if may_sweep && !std::mem::replace(&mut self.swept, true) {
                deltas.push(Delta::Sweep);
            }
        }
        if !deltas.is_empty() {
            permit.send(deltas);
        }
        true
    }

    /// The writer's name for a group, which is defined in `deltas` if it is new to the writer.
    fn target_for(&mut self, number: GroupNumber, groups: &NextHopGroups, deltas: &mut Vec<Delta>) -> Target {
        let group = &groups.all[number];
        if let Some(&(id, _)) = self.ids.get(&group.serial) {
            return Target::Group(id);
        }
        let id = self.free_ids.pop().unwrap_or(GroupId(self.ids.len() as u32));
        if id.0 >= MAX_GROUPS {
            return Target::Unreachable;
        }
        self.ids.insert(group.serial, (id, number));
        deltas.push(Delta::Group(id, group.gateways.clone().into()));
        Target::Group(id)
    }

    fn exports(
        &self,
        routes: &Routes,
        groups: &NextHopGroups,
        id: PrefixId,
        source: Source,
        scratch: &mut AttrsBuf,
    ) -> bool {
        let Some(policy) = &self.policy else { return true };
        // The kernel forwards the transit of a route that leaves by another device than a port, and so must have it.
        let gateways = routes.table().fib_route(id).group().map(|number| &groups.all[number].gateways);
        if gateways
            .into_iter()
            .flat_map(|it| it.primary.iter().chain(&it.backup))
            .any(|it| !routes.is_port(it.interface))
        {
            return true;
        }
        let entry = &routes.table()[id];
        let (plain, of_static);
        let (attrs, next_hop, validity, aspa, mut context) = match routes
            .best(entry)
            .filter(|_| source != Source::Static)
        {
            Some((peer, attrs)) => {
                let (peer, set) = (&routes.peers()[peer], &routes.attr_sets()[attrs]);
                let mut context = Context::new(&peer.source, set.attrs(), set.tags.local_pref);
                context.interface = policy.reads_interface().then(|| routes.link_name(set.next_hop)).flatten();
                let (validity, aspa) = match policy.reads_validation() {
                    true => (routes.validity(&entry.prefix, set), routes.aspa_state(peer.relationship, set.attrs())),
                    false => (Validity::NotFound, AspaState::Unknown),
                };
                (set.attrs(), routes.next_hops()[set.next_hop].next_hop(), validity, aspa, context)
            }
            None => {
                plain = AttrsBuf::new(Origin::Incomplete, &[]);
                of_static = RouteSource { kind: SourceKinds::STATIC, ..RouteSource::default() };
                let (context, next_hop) =
                    (Context::new(&of_static, plain.view(), 100), entry.prefix.family().unspecified());
                (plain.view(), next_hop.into(), Validity::NotFound, AspaState::Unknown, context)
            }
        };
        let (prefix, own_asn, changes) = (entry.prefix, routes.settings().public_asn, Changes::default());
        let mut route = policy::Route { prefix, attrs, next_hop, validity, aspa, own_asn, edited: scratch, changes };
        policy.run(&mut route, &mut context, None).accept
    }
}
