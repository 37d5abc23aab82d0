//! What the RIB knows: prefixes, paths, attribute sets, next hops and peers, with the settings, host and RPKI data
//! that they are judged by. It knows nothing of whom they were told to.
//!
//! Whoever has `&Routes` can only read. Paths change only through [`Routes::put`] and [`Routes::remove_paths`].

mod arena;
mod attr_diff;
mod attr_set;
mod attr_store;
pub mod bitmap;
mod candidate;
mod delivery;
mod entries;
mod entry;
mod hash_index;
mod interfaces;
mod jobs;
mod next_hop;
mod path_list;
mod paths;
mod peer;
mod slab;
mod subscription;
mod tags;
mod verdict;

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use peregrine_common::Prefix;
use peregrine_common::configuration::Relationship;
use peregrine_common::linux::Host;

pub use self::attr_set::{AttrSet, Draft, Outcome, Received, RouteOrigin, rank};
pub use self::attr_store::AttrStore;
pub use self::bitmap::{Bitmap, Queue, Word};
pub use self::candidate::{Candidate, Candidates};
use self::delivery::Delivery;
pub use self::entries::Table;
pub use self::entry::{Entry, FibRoute, KnownOrigin, Path, touched};
use self::jobs::Jobs;
pub use self::jobs::{Slice, Task};
pub use self::next_hop::{Hop, HopKey, MAX_NEXT_HOPS, NextHops, Reach, Resolution, merged};
pub use self::paths::PathChange;
use self::peer::Peers;
pub use self::peer::{Local, Peer, Presence};
pub use self::slab::{AttrId, GroupNumber, NextHopId, PeerId, PrefixId, Slab};
pub use self::subscription::{Holds, Subscription};
pub use self::tags::{Tags, blackhole_community, customer_community, is_internal_community, mark};
pub use self::verdict::{Reason, Rejection, Verdict};
use crate::rib::settings::Settings;
use crate::rpki::{self, AspaState, Validity};
use crate::wire::attrs::Attrs;

pub struct Routes {
    table: Table,
    attr_sets: AttrStore,
    /// Where a set is drafted that is about to be interned.
    draft: Vec<u8>,
    next_hops: NextHops,
    peers: Peers,
    jobs: Jobs,
    /// Changes of paths since they were last taken, while somebody wants them.
    path_log: Option<Vec<PathChange>>,
    /// The uptime in seconds at which each path came whose ADD-PATH identifier leaves it no room for that.
    numbered_since: HashMap<(PrefixId, PeerId, u32), u32>,
    paths: u64,
    paths_by_validity: [u64; 3],
    settings: Arc<Settings>,
    host: Arc<Host>,
    delivery: Delivery,
    rpki: rpki::Tables,
    forwards: bool,
    started: Instant,
    now: Instant,
    uptime_seconds: u32,
}

impl Routes {
    pub fn new(settings: Arc<Settings>, host: Arc<Host>, now: Instant) -> Routes {
        Routes {
            delivery: Delivery::new(&settings, &host),
            table: Table::default(),
            attr_sets: AttrStore::default(),
            draft: Vec::new(),
            next_hops: NextHops::default(),
            peers: Peers::new(now),
            jobs: Jobs::default(),
            path_log: None,
            numbered_since: HashMap::default(),
            paths: 0,
            paths_by_validity: [0; 3],
            settings,
            host,
            rpki: rpki::Tables::default(),
            forwards: false,
            started: now,
            now,
            uptime_seconds: 0,
        }
    }

    #[inline]
    pub fn table(&self) -> &Table {
        &self.table
    }

    #[inline]
    pub fn table_mut(&mut self) -> &mut Table {
        &mut self.table
    }

    #[inline]
    pub fn attr_sets(&self) -> &AttrStore {
        &self.attr_sets
    }

    #[inline]
    pub fn next_hops(&self) -> &NextHops {
        &self.next_hops
    }

    #[inline]
    pub fn next_hops_mut(&mut self) -> &mut NextHops {
        &mut self.next_hops
    }

    #[inline]
    pub fn peers(&self) -> &Peers {
        &self.peers
    }

    #[inline]
    pub fn peers_mut(&mut self) -> &mut Peers {
        &mut self.peers
    }

    #[inline]
    pub fn jobs(&self) -> &Jobs {
        &self.jobs
    }

    #[inline]
    pub fn settings(&self) -> &Arc<Settings> {
        &self.settings
    }

    #[inline]
    pub fn host(&self) -> &Host {
        &self.host
    }

    #[inline]
    pub fn rpki(&self) -> &rpki::Tables {
        &self.rpki
    }

    /// How many paths are stored, rejected ones included.
    #[inline]
    pub fn paths(&self) -> u64 {
        self.paths
    }

    /// How many paths are not found, valid and invalid in the RPKI.
    #[inline]
    pub fn paths_by_validity(&self) -> [u64; 3] {
        self.paths_by_validity
    }

    /// Whether a FIB or a kernel table is written.
    #[inline]
    pub fn forwards(&self) -> bool {
        self.forwards
    }

    /// The time at which this round began.
    #[inline]
    pub fn now(&self) -> Instant {
        self.now
    }

    pub fn uptime(&self) -> Duration {
        self.now - self.started
    }

    pub fn uptime_seconds(&self) -> u32 {
        self.uptime_seconds
    }

    pub fn set_time(&mut self, now: Instant) {
        self.now = now;
        self.uptime_seconds = self.uptime().as_secs() as u32;
    }

    /// Puts new settings in force, and returns the old.
    pub fn set_settings(&mut self, settings: Arc<Settings>) -> Arc<Settings> {
        if (self.settings.decision, self.forwards) != (settings.decision, settings.forwards) {
            self.schedule_all(Task::Redecide);
        }
        self.forwards = settings.forwards;
        let old = std::mem::replace(&mut self.settings, settings);
        self.review_delivery(false);
        old
    }

    /// Exchanges the settings, and whether a FIB is written, and queues no work. A dry run does so for a moment.
    pub fn swap_settings(&mut self, (settings, forwards): (Arc<Settings>, bool)) -> (Arc<Settings>, bool) {
        self.delivery = Delivery::new(&settings, &self.host);
        (std::mem::replace(&mut self.settings, settings), std::mem::replace(&mut self.forwards, forwards))
    }

    /// Takes every route out of the FIB.
    pub fn stop_forwarding(&mut self) {
        self.forwards = false;
        self.schedule_all(Task::Redecide);
    }

    /// Stores a new view of the host, and returns the old.
    pub fn set_host(&mut self, host: Arc<Host>) -> Arc<Host> {
        let old = std::mem::replace(&mut self.host, host);
        self.review_delivery(!Arc::ptr_eq(&old.routes, &self.host.routes));
        old
    }

    pub fn rpki_mut(&mut self) -> &mut rpki::Tables {
        &mut self.rpki
    }

    /// Finds or makes an attribute set. It lasts until the end of the round, and longer if a path has it.
    #[inline]
    pub fn intern_draft(&mut self, draft: Draft<'_>, next_hop: NextHopId) -> Verdict {
        self.attr_sets.intern(draft, next_hop, &mut self.next_hops)
    }

    /// [`Routes::intern_draft`], for the set that import has made of `received`.
    pub fn intern_outcome(
        &mut self,
        received: Attrs<'_>,
        tags: Tags,
        outcome: Outcome<'_>,
        next_hop: NextHopId,
    ) -> Verdict {
        self.draft.clear();
        self.attr_sets.intern(Draft::write(&mut self.draft, received, tags, outcome), next_hop, &mut self.next_hops)
    }

    /// [`Routes::intern_draft`], for attributes that are accepted as they are.
    pub fn intern(&mut self, attrs: Attrs<'_>, next_hop: NextHopId, tags: Tags) -> AttrId {
        self.intern_outcome(attrs, tags, Outcome::Accepted { attrs, received_next_hop: None }, next_hop).attrs()
    }

    /// Keeps an attribute set until [`Routes::release`], even if no path has it.
    pub fn hold(&mut self, attrs: AttrId) {
        self.attr_sets.hold(attrs);
    }

    pub fn release(&mut self, attrs: AttrId) {
        self.attr_sets.release(attrs);
    }

    /// Frees the attribute sets and next hops that nothing holds. No entry may be waiting for its decision.
    pub fn collect_garbage(&mut self) {
        self.attr_sets.collect(&mut self.next_hops);
        self.next_hops.collect();
        if self.numbered_since.len() < self.numbered_since.capacity() / 8 {
            self.numbered_since.shrink_to_fit();
        }
    }

    /// The table for reading beside the next hops for writing, as the FIB's groups need them.
    pub fn table_and_next_hops(&mut self) -> (&Table, &mut NextHops) {
        (&self.table, &mut self.next_hops)
    }

    /// A route's origin validation state (RFC 6811 section 2).
    #[inline]
    pub fn validity(&self, prefix: &Prefix, attr_set: &AttrSet) -> Validity {
        self.validity_of(prefix, attr_set.origin())
    }

    /// The validation state of a route to `prefix` from `origin`.
    #[inline]
    pub fn validity_of(&self, prefix: &Prefix, origin: RouteOrigin) -> Validity {
        if self.rpki.vrps() == 0 {
            return Validity::NotFound;
        }
        let origin = if origin.is_here { self.settings.public_asn } else { origin.asn };
        self.rpki.validate(prefix, Some(origin).filter(|asn| asn.0 != 0))
    }

    /// A path's ASPA state, if it came from a neighbour that is `relationship` to us.
    #[inline]
    pub fn aspa_state(&self, relationship: Option<Relationship>, attrs: Attrs<'_>) -> AspaState {
        let relationship = relationship.filter(|_| self.rpki.aspas() > 0);
        relationship.map_or(AspaState::Unknown, |relationship| self.rpki.verify_path(attrs.as_path(), relationship))
    }
}
