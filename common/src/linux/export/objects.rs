//! Our next-hop objects in the kernel.
//!
//! Routes name a resilient group. Its members are the gateways in use, and up to two standbys whose weight is too small
//! to earn a bucket. When a link loses its carrier, the kernel deletes the members on it and gives their buckets to
//! those that remain. So the standbys take over at once, whatever the table's size, even with no writer running.
//!
//! We fail over the same way, by deleting a member where we can. Replacing a group works too, but with
//! `nexthop_compat_mode` on, the kernel then announces every route that names it before it does anything else.

use std::io;
use std::ops::Range;

use foldhash::{HashMap, HashSet};

use super::super::ROUTE_PROTOCOL;
use super::super::netlink::Netlink;
use super::super::next_hops::{NextHops, Object as Listed};
use super::requests::{BUCKETS, Batch, FULL_WEIGHT, Hop, scaled};
use crate::Family;

/// The most standbys in a group.
pub const MAX_STANDBYS: usize = 2;
const _: () = assert!(2 * BUCKETS as usize * MAX_STANDBYS < FULL_WEIGHT as usize + MAX_STANDBYS);

/// The gateways of a group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hops {
    pub active: Vec<Hop>,
    pub standby: Vec<Hop>,
}

/// The id and weight of each of a group's members.
type Members = Vec<(u32, u16)>;

struct Group {
    members: Members,
    /// It began with one member. Such groups keep a dead gateway until their routes are withdrawn, so they do not share
    /// members with the groups that fail over by deleting it.
    single: bool,
}

pub struct Objects {
    /// The ids that are ours. Each family and table has a range, so that a restart can tell which objects to take over.
    ids: Range<u32>,
    next_id: u32,
    /// The ids in that range that exist, whoever made them.
    taken: HashSet<u32>,
    groups: HashMap<u32, Group>,
    /// By gateway, with a weight of 1, and [`Group::single`].
    members: HashMap<(Hop, bool), u32>,
    /// Those of an earlier connection.
    old_members: Vec<u32>,
}

impl Objects {
    /// Takes over the objects that earlier connections left.
    pub fn adopt(netlink: &mut Netlink, family: Family, table: u32) -> io::Result<Objects> {
        let first = 0xb000_0000 | (table & 0xff) << 20 | (family as u32) << 19;
        let (taken, groups, members, old_members) = Default::default();
        let mut objects =
            Objects { ids: first..first + (1 << 19), next_id: first, taken, groups, members, old_members };
        for (&id, (protocol, listed)) in NextHops::list(netlink)?.0.range(objects.ids.clone()) {
            objects.taken.insert(id);
            match listed {
                _ if *protocol != ROUTE_PROTOCOL => {}
                Listed::Group(members) => {
                    _ = objects.groups.insert(id, Group { members: members.clone(), single: false })
                }
                _ => objects.old_members.push(id),
            }
        }
        Ok(objects)
    }

    pub fn groups(&self) -> impl Iterator<Item = u32> {
        self.groups.keys().copied()
    }

    /// Finds out what the kernel has deleted, which it does without a word. Returns the groups that have gone.
    pub fn refresh(&mut self, netlink: &mut Netlink) -> io::Result<Vec<u32>> {
        if self.taken.is_empty() {
            return Ok(Vec::new());
        }
        let listed = NextHops::list(netlink)?.0;
        self.taken = listed.range(self.ids.clone()).map(|(&id, _)| id).collect();
        self.members.retain(|_, id| listed.contains_key(id));
        self.old_members.retain(|id| listed.contains_key(id));
        let has_gone = |id: &u32, group: &mut Group| match listed.get(id) {
            Some((_, Listed::Group(members))) => {
                group.members.clone_from(members);
                false
            }
            _ => true,
        };
        Ok(self.groups.extract_if(has_gone).map(|(id, _)| id).collect())
    }

    /// Makes a group, unless the kernel refuses it.
    pub fn create(&mut self, netlink: &mut Netlink, hops: &Hops) -> io::Result<Option<u32>> {
        let single = hops.active.len() + hops.standby.len() == 1;
        let Some((members, id)) = self.members_for(netlink, hops, single)?.zip(self.free_id()) else { return Ok(None) };
        if !accepts(netlink, |batch| batch.set_group(id, &members))? {
            return Ok(None);
        }
        self.taken.insert(id);
        self.groups.insert(id, Group { members, single });
        Ok(Some(id))
    }

    /// Gives groups their new gateways. Returns those for which the kernel refused that.
    pub fn update(&mut self, netlink: &mut Netlink, changes: &[(u32, &Hops)]) -> io::Result<Vec<u32>> {
        let (mut wanted, mut refused) = (HashMap::default(), Vec::new());
        for &(id, hops) in changes {
            let single = self.groups.get(&id).is_some_and(|group| group.single);
            match self.members_for(netlink, hops, single)? {
                Some(members) => _ = wanted.insert(id, members),
                None => refused.push(id),
            }
        }
        let mut needed: HashSet<u32> = wanted.values().flatten().map(|member| member.0).collect();
        for (id, group) in &self.groups {
            // A group that lost its last member would take its routes with it.
            let stays = |new: &Members| group.members.iter().any(|old| new.iter().any(|new| new.0 == old.0));
            if !wanted.get(id).is_some_and(stays) {
                needed.extend(group.members.iter().map(|member| member.0));
            }
        }
        self.delete_members(netlink, &needed)?;
        for (id, members) in wanted {
            let Some(group) = self.groups.get_mut(&id).filter(|group| shares(&group.members) != members) else {
                continue;
            };
            if accepts(netlink, |batch| batch.set_group(id, &members))? {
                group.members = members;
            } else {
                refused.push(id);
            }
        }
        self.delete_unused_members(netlink)?;
        Ok(refused)
    }

    /// Deletes groups, and with them the routes that name them.
    pub fn delete(&mut self, netlink: &mut Netlink, groups: &[u32]) -> io::Result<()> {
        for &id in groups {
            accepts(netlink, |batch| batch.delete_object(id))?;
            self.groups.remove(&id);
            self.taken.remove(&id);
        }
        self.delete_unused_members(netlink)
    }

    fn delete_unused_members(&mut self, netlink: &mut Netlink) -> io::Result<()> {
        let used = self.groups.values().flat_map(|group| &group.members).map(|member| member.0).collect();
        self.delete_members(netlink, &used)
    }

    fn delete_members(&mut self, netlink: &mut Netlink, keep: &HashSet<u32>) -> io::Result<()> {
        let mut doomed: Vec<u32> = self.members.extract_if(|_, id| !keep.contains(id)).map(|(_, id)| id).collect();
        doomed.extend(self.old_members.extract_if(.., |id| !keep.contains(id)));
        for id in doomed {
            accepts(netlink, |batch| batch.delete_object(id))?;
            self.taken.remove(&id);
        }
        self.groups.values_mut().for_each(|group| group.members.retain(|member| keep.contains(&member.0)));
        Ok(())
    }

    /// The members for these gateways, made if need be. `None` if the kernel refuses one that is active.
    ///
    /// The standbys come first: the kernel rounds the running sum of the weights, which leaves them no bucket.
    fn members_for(&mut self, netlink: &mut Netlink, hops: &Hops, single: bool) -> io::Result<Option<Members>> {
        let mut members = Members::new();
        for hop in &hops.standby {
            members.extend(self.member(netlink, *hop, single)?.map(|id| (id, 1)));
        }
        let largest = hops.active.iter().map(|hop| hop.gateway.weight).max().unwrap_or(1);
        for hop in &hops.active {
            let Some(id) = self.member(netlink, *hop, single)? else { return Ok(None) };
            members.push((id, scaled(hop.gateway.weight, largest)));
        }
        Ok(Some(members))
    }

    fn member(&mut self, netlink: &mut Netlink, mut hop: Hop, single: bool) -> io::Result<Option<u32>> {
        hop.gateway.weight = 1;
        if let Some(&id) = self.members.get(&(hop, single)) {
            return Ok(Some(id));
        }
        let Some(id) = self.free_id() else { return Ok(None) };
        if !accepts(netlink, |batch| batch.set_member(id, &hop))? {
            return Ok(None);
        }
        self.taken.insert(id);
        self.members.insert((hop, single), id);
        Ok(Some(id))
    }

    fn free_id(&mut self) -> Option<u32> {
        let id = (self.next_id..self.ids.end).chain(self.ids.clone()).find(|id| !self.taken.contains(id))?;
        self.next_id = id + 1;
        Some(id)
    }
}

/// The same members, with their weights on the scale that [`Objects::members_for`] uses.
fn shares(members: &Members) -> Members {
    let largest = members.iter().map(|member| member.1).max().unwrap_or(1);
    members.iter().map(|&(id, weight)| (id, scaled(weight, largest))).collect()
}

/// Sends one request, and returns whether the kernel carried it out.
fn accepts(netlink: &mut Netlink, request: impl FnOnce(&mut Batch)) -> io::Result<bool> {
    let mut batch = Batch::default();
    request(&mut batch);
    let refusals = batch.send(netlink)?;
    refusals.iter().for_each(|refusal| tracing::debug!("the kernel refused a next-hop object: {}", refusal.reason));
    Ok(refusals.is_empty())
}
