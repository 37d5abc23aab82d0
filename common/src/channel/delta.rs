//! What the control plane tells the dataplane.

use crate::Prefix;
use crate::linux::Gateway;

/// The most gateways in a group's primary set, and in its backup set.
pub const MAX_GATEWAYS: usize = 64;

/// The exclusive upper bound of a [`GroupId`].
pub const MAX_GROUPS: u32 = 1 << 16;

/// The most groups that one connection may have at once.
pub const MAX_LIVE_GROUPS: usize = 32_000;

/// Names a next-hop group for the life of one connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GroupId(pub u32);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Delta {
    /// Defines a group before its first use, or moves every route that uses it.
    Group(GroupId, Box<Group>),
    /// No route of this connection uses the group any more. Its id may be defined again.
    FreeGroup(GroupId),
    /// Adds or replaces the control plane's one route for a prefix.
    Route { prefix: Prefix, source: Source, target: Target },
    /// Removes the control plane's route for a prefix, whichever connection sent it. The route need not exist.
    Withdraw(Prefix),
    /// Removes the routes of earlier connections that this one has not renewed.
    Sweep,
}

/// A next-hop group. Traffic uses the primary gateways whose links are up, or else the backup gateways. With neither,
/// the destination is unreachable. A gateway on a device that is not a port passes the packet to the kernel.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Group {
    pub primary: Vec<Gateway>,
    pub backup: Vec<Gateway>,
}

/// Where a route comes from, which sets its precedence. For one prefix, a static route beats every kernel route, and a
/// BGP route loses to a kernel route that leaves by a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    Static,
    Bgp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    Group(GroupId),
    /// Packets are dropped and counted, without an ICMP error.
    Blackhole,
    /// Packets are dropped with an ICMP error.
    Unreachable,
}
