//! The control plane's next-hop groups, and which of them get a next-hop object.
//!
//! An object is not free: when it loses its last member, the kernel searches the whole table for its routes. So a group
//! has one only if it has many routes, or has a second link for them to move to. Other routes name their gateways.

use std::io;

use foldhash::{HashMap, HashSet};

use super::super::netlink::Netlink;
use super::super::{Gateway, Host};
use super::objects::{Hops, MAX_STANDBYS, Objects};
use super::requests::{Form, Hop};
use crate::channel::{self, GroupId};
use crate::is_link_local;

/// The routes from which a group has an object: any group, and one with gateways on two links.
const MANY_ROUTES: usize = 4096;
const FEW_ROUTES: usize = 16;

#[derive(Default)]
struct Group {
    definition: channel::Group,
    /// The gateways of the definition that work.
    hops: Hops,
    /// The routes that the control plane has given it.
    routes: usize,
    object: Option<u32>,
    /// Some route may have been written for it, in the form that it has now.
    written: bool,
}

pub struct Groups {
    all: HashMap<GroupId, Group>,
    pub objects: Objects,
    /// The objects that no group has any more, and whose routes have yet to move or go.
    pub orphans: Vec<u32>,
    /// The groups that [`Groups::synchronize`] must look at.
    changed: HashSet<GroupId>,
}

impl Group {
    fn can_have_object(&self) -> bool {
        let Hops { active, standby } = &self.hops;
        self.routes > 0 && !active.is_empty() && active.iter().chain(standby).all(|hop| hop.gateway.address.is_some())
    }

    fn deserves_object(&self) -> bool {
        let mut links = self.hops.active.iter().chain(&self.hops.standby).map(|hop| hop.gateway.interface);
        let first = links.next();
        self.routes >= if links.any(|link| Some(link) != first) { FEW_ROUTES } else { MANY_ROUTES }
    }
}

impl Groups {
    pub fn new(objects: Objects) -> Groups {
        Groups { all: HashMap::default(), objects, orphans: Vec::new(), changed: HashSet::default() }
    }

    pub fn define(&mut self, id: GroupId, definition: channel::Group) {
        self.all.entry(id).or_default().definition = definition;
        self.changed.insert(id);
    }

    pub fn free(&mut self, id: GroupId) {
        self.orphans.extend(self.all.remove(&id).and_then(|group| group.object));
    }

    pub fn free_all(&mut self) {
        self.all.clear();
        self.orphan_unused_objects();
    }

    /// Gives up the objects of earlier connections.
    pub fn orphan_unused_objects(&mut self) {
        let used: HashSet<u32> = self.all.values().filter_map(|group| group.object).collect();
        self.orphans = self.objects.groups().filter(|id| !used.contains(id)).collect();
    }

    /// Counts a route into a group, or out of it.
    pub fn count(&mut self, id: GroupId, change: isize) {
        let Some(group) = self.all.get_mut(&id) else { return };
        group.routes = group.routes.saturating_add_signed(change);
        if matches!(group.routes, 0 | FEW_ROUTES | MANY_ROUTES) {
            self.changed.insert(id);
        }
    }

    /// The form in which a group's routes are written.
    pub fn form(&mut self, id: GroupId) -> Form<'_> {
        let Some(group) = self.all.get_mut(&id) else { return Form::Unreachable };
        group.written = true;
        match group.object {
            Some(object) => Form::Object(object),
            None if group.hops.active.is_empty() => Form::Unreachable,
            None => Form::Inline(&group.hops.active),
        }
    }

    /// Looks at what the kernel has, and queues every group for [`Groups::synchronize`].
    /// Returns the objects that the kernel has deleted, with their routes.
    pub fn refresh(&mut self, netlink: &mut Netlink) -> io::Result<HashSet<u32>> {
        let lost: HashSet<u32> = self.objects.refresh(netlink)?.into_iter().collect();
        self.all.values_mut().for_each(|group| _ = group.object.take_if(|object| lost.contains(object)));
        self.orphans.retain(|object| !lost.contains(object));
        self.changed.extend(self.all.keys());
        Ok(lost)
    }

    /// Brings the objects up to date. Returns the groups whose routes must be written again.
    pub fn synchronize(&mut self, netlink: &mut Netlink, host: &Host) -> io::Result<HashSet<GroupId>> {
        let changed = std::mem::take(&mut self.changed);
        let mut rewrite = HashSet::default();
        if changed.is_empty() {
            return Ok(rewrite);
        }
        for id in &changed {
            let Some(group) = self.all.get_mut(id) else { continue };
            let old = std::mem::replace(&mut group.hops, working_hops(&group.definition, host));
            let outdated = match group.object {
                Some(_) => !group.can_have_object(),
                None => old.active != group.hops.active,
            };
            if outdated {
                self.orphans.extend(group.object.take());
                rewrite.extend(std::mem::take(&mut group.written).then_some(id));
            }
        }
        let with_object = |id| self.all.get(id).and_then(|group| Some((group.object?, &group.hops)));
        let refused = self.objects.update(netlink, &Vec::from_iter(changed.iter().filter_map(with_object)))?;
        for id in &changed {
            let Some(group) = self.all.get_mut(id) else { continue };
            let before = group.object;
            if before.is_some_and(|object| refused.contains(&object)) {
                // Written with their own gateways, the routes either work or are refused with a reason.
                self.orphans.extend(group.object.take());
            } else if before.is_none() && group.can_have_object() && group.deserves_object() {
                group.object = self.objects.create(netlink, &group.hops)?;
            }
            if group.object != before && std::mem::take(&mut group.written) {
                rewrite.insert(*id);
            }
        }
        Ok(rewrite)
    }
}

/// The primary gateways whose links are up, or failing those the backup's.
fn working_hops(definition: &channel::Group, host: &Host) -> Hops {
    let hop = |gateway: &Gateway| {
        let is_on_its_link = |address| host.link_towards(address).is_some_and(|link| link.index == gateway.interface);
        let onlink = gateway.address.is_some_and(|address| !is_link_local(address) && !is_on_its_link(address));
        host.is_up(gateway.interface).then_some(Hop { gateway: *gateway, onlink })
    };
    let [active, mut standby] =
        [&definition.primary, &definition.backup].map(|set| Vec::from_iter(set.iter().filter_map(hop)));
    if active.is_empty() {
        return Hops { active: standby, standby: Vec::new() };
    }
    let place = |hop: &Hop| (hop.gateway.address, hop.gateway.interface);
    standby.retain(|hop| active.iter().all(|other| place(other) != place(hop)));
    // A standby on another link outlasts the loss of this one.
    standby.sort_by_key(|hop| hop.gateway.interface == active[0].gateway.interface);
    standby.truncate(MAX_STANDBYS);
    Hops { active, standby }
}
