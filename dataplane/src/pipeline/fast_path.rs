//! The fast path, for the frames of a batch that are of one family and need no more than a new link header.
//!
//! It changes nothing unless it forwards, so a packet that it declines starts again on the general path. It fails
//! closed: it declines the packets of an interface that has any flag which is not named below.

use std::hint::cold_path;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use peregrine_ebpf::layout::*;

use super::forward::Forwarder;
use super::ingress::Arrival;
use super::rewrite::L2Rewrite;
use super::version::Version;
use super::{BATCH, Frame, Outcome};
use crate::fib::{Generation, NetInterface};
use crate::packet::*;

/// The flags that an ingress may have. None but the first two bears on a packet that a worker has sorted.
const INGRESS_FLAGS: u32 = INTERFACE_ROUTED
    | INTERFACE_VETH
    | INTERFACE_GENERIC
    | INTERFACE_TAKES_REDIRECTS
    | INTERFACE_TAKES_JUMBO_REDIRECTS
    | INTERFACE_FEW_QUEUES
    | INTERFACE_MACVLAN
    | INTERFACE_UNADDRESSED;
/// The flags that an egress may have. None bears on a packet that a worker sends.
const EGRESS_FLAGS: u32 =
    INGRESS_FLAGS | INTERFACE_LOOSE | INTERFACE_STRICT | INTERFACE_MERGED_PACKETS | INTERFACE_KERNEL_RULES;

const CACHED_REWRITES: usize = 1024;

pub struct FastPath<V: Version> {
    arrivals: [Arrival; BATCH],
    destinations: [V::Address; BATCH],
    groups: [u32; BATCH],
    /// By adjacency, each with the link word that it was made from. A new MAC is a new link word, and a change to
    /// an interface is a new table of them, which empties this cache.
    rewrites: Box<[(LinkWord, L2Rewrite); CACHED_REWRITES]>,
    interfaces: Arc<Vec<Option<NetInterface>>>,
    /// How many packets went on to the general path.
    #[cfg(test)]
    pub declined: usize,
}

/// What a batch needs of a generation, so that each packet does not reach it through pointers again.
#[derive(Clone, Copy)]
struct View<'a> {
    generation: &'a Generation,
    state: &'a State,
    actions: &'a [AtomicU32],
}

impl<V: Version> FastPath<V> {
    pub fn new() -> Self {
        let (arrivals, destinations) = ([Arrival::default(); BATCH], [V::Address::default(); BATCH]);
        FastPath {
            arrivals,
            destinations,
            groups: [0; BATCH],
            rewrites: Box::new([Default::default(); CACHED_REWRITES]),
            interfaces: Arc::default(),
            #[cfg(test)]
            declined: 0,
        }
    }

    #[inline(always)]
    pub fn push(&mut self, count: &mut usize, arrival: Arrival, header: &[u8]) {
        self.arrivals[*count % BATCH] = arrival;
        self.destinations[*count % BATCH] = V::destination(header);
        *count += 1;
    }

    /// Gives outcomes for the `count` frames that were pushed.
    #[inline(never)]
    pub fn forward(&mut self, count: usize, forwarder: &mut Forwarder, frames: &mut [Frame], outcomes: &mut [Outcome]) {
        let generation = forwarder.generation;
        V::lookup(generation, &self.destinations[..count], &mut self.groups);
        if !Arc::ptr_eq(&self.interfaces, &generation.interfaces) {
            self.interfaces = generation.interfaces.clone();
            self.rewrites.fill(Default::default());
        }
        let (view, rewrites) =
            (View { generation, state: generation.state(), actions: generation.actions() }, &mut *self.rewrites);
        let outcomes = &mut outcomes[..frames.len()];
        for (arrival, &group) in self.arrivals[..count].iter().zip(&self.groups) {
            let frame = &mut frames[usize::from(arrival.frame)];
            let outcome = if usize::from(arrival.ip_at) == ETHERNET_BYTES {
                view.forward::<V, ETHERNET_BYTES>(rewrites, frame, arrival, group)
            } else {
                view.forward::<V, { ETHERNET_BYTES + TAG_BYTES }>(rewrites, frame, arrival, group)
            };
            outcomes[usize::from(arrival.frame)] = match outcome {
                Some(outcome) => outcome,
                None => {
                    cold_path();
                    #[cfg(test)]
                    {
                        self.declined += 1;
                    }
                    forwarder.forward::<V>(frame, *arrival, group)
                }
            };
        }
    }
}

impl View<'_> {
    #[inline(always)]
    fn forward<V: Version, const IP_AT: usize>(
        self,
        rewrites: &mut [(LinkWord, L2Rewrite); CACHED_REWRITES],
        frame: &mut Frame,
        arrival: &Arrival,
        group: u32,
    ) -> Option<Outcome> {
        let (available, ip) = (frame.length, &*frame.header(IP_AT));
        let length = V::fast_path_length(self.state, ip).filter(|&length| IP_AT + length <= available)?;
        let mut action = Action::from_bits(self.actions.get(group as usize)?.load(Relaxed));
        if arrival.flags & !INGRESS_FLAGS != 0 || ip[V::HOPS_AT] <= 1 {
            return None;
        }
        if let Some(list) = action.multipath_list() {
            action = self.generation.choose_member(list, V::flow_hash(self.state.flow_seed.load(Relaxed), ip, length));
        }
        let adjacency = action.adjacency()?;
        let link = self.state.adjacencies[adjacency.index()].load_link();
        let (known, l2) = &mut rewrites[adjacency.index() % CACHED_REWRITES];
        if *known != link {
            cold_path();
            let understood = self.generation.record(link.interface()).flags.load(Relaxed) & !EGRESS_FLAGS == 0;
            (*known, *l2) =
                (link.is_resolved() && understood).then(|| (link, L2Rewrite::new(self.generation, V::FAMILY, link)))?;
        }
        if length > l2.mtu as usize {
            return None;
        }
        l2.rewrite::<V>(frame, IP_AT, length, arrival.flags);
        Some(Outcome::Forward { port: l2.port, adjacency })
    }
}
