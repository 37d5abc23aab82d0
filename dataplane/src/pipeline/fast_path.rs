//! The fast path, for the frames of a batch that are of one family and need no more than a new link header.
//!
//! It takes the whole batch through one stage at a time: the header checks, the lookups, the source check and the choice
//! among next hops. A stage that no packet of the batch needs is skipped. Only the last stage changes a frame, so a
//! packet that it declines starts again on the general path. It fails closed: it declines the packets of an interface
//! that has any flag which is not named below.

use std::hint::cold_path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use peregrine_common::cpu::with_bit_instructions;
use peregrine_ebpf::layout::*;

use super::columns::{Column, Columns, UNFIT};
use super::forward::Forwarder;
use super::ingress::Arrival;
use super::rewrite::L2Rewrite;
use super::steps::fast::{self, Matches, Next, OBSERVER_FLAGS, STEP_EGRESS_FLAGS, STEP_INGRESS_FLAGS};
use super::steps::source_check;
use super::version::Version;
use super::{BATCH, Frame, MIN_BUFFER, Outcome, offload};
use crate::fib::{Generation, NetInterface};

/// The flags that bear on no packet in the last stage, whether it comes in or goes out by their interface.
const IDLE_FLAGS: u32 = INTERFACE_ROUTED
    | INTERFACE_GENERIC
    | INTERFACE_TAKES_REDIRECTS
    | INTERFACE_TAKES_JUMBO_REDIRECTS
    | INTERFACE_FEW_QUEUES
    | INTERFACE_MACVLAN
    | INTERFACE_UNADDRESSED
    | INTERFACE_LOOSE
    | INTERFACE_STRICT
    | OBSERVER_FLAGS;
/// The flags of an ingress, and of an egress, that [`FastPath::send_directly`] takes.
const DIRECT_INGRESS_FLAGS: u32 = IDLE_FLAGS | INTERFACE_BONDED | STEP_EGRESS_FLAGS;
const DIRECT_EGRESS_FLAGS: u32 =
    IDLE_FLAGS | INTERFACE_VETH | INTERFACE_MERGED_PACKETS | INTERFACE_KERNEL_RULES | STEP_INGRESS_FLAGS;
/// The flags that an ingress, and an egress, may have at all.
const INGRESS_FLAGS: u32 = DIRECT_INGRESS_FLAGS | INTERFACE_VETH | STEP_INGRESS_FLAGS;
const EGRESS_FLAGS: u32 = DIRECT_EGRESS_FLAGS | INTERFACE_BONDED | STEP_EGRESS_FLAGS;

const CACHED_NEIGHBORS: usize = 1024;

#[inline(always)]
fn has_any(flags: u32, wanted: u32) -> bool {
    flags & wanted != 0
}

/// What sending to a neighbour takes. By default no packet fits.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Neighbor {
    /// The link word that the rest was made from.
    link: LinkWord,
    l2: L2Rewrite,
    /// The flags of the neighbour's interface.
    flags: u32,
    /// The MTU if the interface has only [`DIRECT_EGRESS_FLAGS`], and else 0.
    direct_mtu: u32,
}

pub struct FastPath<V: Version> {
    arrivals: Column<Arrival>,
    headers: V::Columns,
    /// Each packet's length, or [`UNFIT`] once a stage has declined it.
    lengths: Column,
    groups: Column,
    /// The action of each packet's route, or of the member that takes its flow if the route has several.
    actions: Column<Action>,
    /// A stage's own results: the groups of the sources, or the flows' hashes.
    scratch: Column,
    /// By adjacency. A new MAC is a new link word, and a change to an interface is a new table of them, which empties
    /// this cache.
    neighbors: Box<[Neighbor; CACHED_NEIGHBORS]>,
    interfaces: Arc<Vec<Option<NetInterface>>>,
    /// How many packets went on to the general path.
    #[cfg(test)]
    pub declined: usize,
}

impl<V: Version> FastPath<V> {
    pub fn new() -> Self {
        FastPath {
            arrivals: [Arrival::default(); _],
            headers: V::Columns::new(),
            lengths: [UNFIT; _],
            groups: [0; _],
            actions: [Action::NO_ROUTE; _],
            scratch: [0; _],
            neighbors: Box::new([Neighbor::default(); _]),
            interfaces: Arc::default(),
            #[cfg(test)]
            declined: 0,
        }
    }

    /// Adds a frame of `length` bytes, which starts with `head`, to the `count` that the batch has.
    #[inline(always)]
    pub fn push(&mut self, count: &mut usize, arrival: Arrival, head: &[u8; MIN_BUFFER], length: usize) {
        let header = head[usize::from(arrival.ip_at) % 32..].first_chunk().expect("the head holds a header");
        self.arrivals[*count % BATCH] = arrival;
        self.headers.set(*count % BATCH, header, (length as i32).wrapping_sub(arrival.ip_at.into()));
        *count += 1;
    }

    /// Gives outcomes for the `count` frames that were pushed.
    #[inline(never)]
    pub fn forward(&mut self, count: usize, forwarder: &mut Forwarder, frames: &mut [Frame], outcomes: &mut [Outcome]) {
        let (generation, count) = (forwarder.generation, count.min(BATCH));
        if !Arc::ptr_eq(&self.interfaces, &generation.interfaces) {
            self.interfaces = generation.interfaces.clone();
            self.neighbors.fill(Neighbor::default());
        }
        let mut flags = 0;
        with_bit_instructions(
            #[inline(always)]
            || flags = self.decide(generation, count.min(BATCH)),
        );
        if has_any(flags, INTERFACE_VETH) {
            self.clear_finished(count, frames);
        }
        let (state, outcomes) = (generation.state(), &mut outcomes[..frames.len()]);
        for lane in 0..count {
            let at = usize::from(self.arrivals[lane].frame);
            match self.send_directly(state, lane, &mut frames[at]) {
                Some(outcome) => outcomes[at] = outcome,
                None => {
                    cold_path();
                    outcomes[at] = self.send_or_decline(forwarder, lane, &mut frames[at]);
                }
            }
        }
    }

    /// The stages that give each packet its length and its action. Gives the flags of all the packets' interfaces.
    #[inline(always)]
    fn decide(&mut self, generation: &Generation, count: usize) -> u32 {
        self.headers.check(&mut self.lengths[..count]);
        self.headers.look_up_destinations(generation, &mut self.groups[..count]);
        let flags = self.arrivals[..count].iter().fold(0, |flags, arrival| flags | arrival.flags);
        if has_any(flags, INTERFACE_LOOSE | INTERFACE_STRICT) {
            self.check_sources(generation, count);
        } else {
            self.headers.decline_local_sources(generation.state(), &mut self.lengths[..count]);
        }
        let (table, mut kinds) = (generation.actions(), 0);
        for (action, &group) in self.actions[..count].iter_mut().zip(&self.groups) {
            *action = Action::from_bits(table[group as usize].load(Relaxed));
            kinds |= action.bits();
        }
        if kinds & ACTION_MULTIPATH != 0 {
            self.headers.hash(generation.state().flow_seed.load(Relaxed), &mut self.scratch[..count]);
            generation.choose_members(&mut self.actions[..count], &self.scratch);
        }
        flags
    }

    /// Takes [`INTERFACE_VETH`] from the packets whose checksums are finished, since it asks nothing else of them.
    #[inline(never)]
    fn clear_finished(&mut self, count: usize, frames: &[Frame]) {
        for (arrival, &length) in self.arrivals[..count].iter_mut().zip(&self.lengths).filter(|it| *it.1 != UNFIT) {
            let packet = &frames[usize::from(arrival.frame)].buffer[arrival.ip_at.into()..][..length as usize];
            if offload::find_unfinished(V::FAMILY, packet).is_none() {
                arrival.flags &= !INTERFACE_VETH;
            }
        }
    }

    /// Declines the packets that fail the source check. It finds the host's own addresses too, on any interface.
    #[inline(always)]
    fn check_sources(&mut self, generation: &Generation, count: usize) {
        self.headers.look_up_sources(generation, &mut self.scratch[..count]);
        let (state, table) = (generation.state(), generation.actions());
        for ((arrival, &group), length) in self.arrivals[..count].iter().zip(&self.scratch).zip(&mut self.lengths) {
            let back = Action::from_bits(table[group as usize].load(Relaxed));
            let returns = |gateway: AdjacencyId| state.adjacencies[gateway.index()].load_link().interface();
            if back.adjacency().map(returns) == Some(arrival.interface) {
                continue;
            }
            let passes_loose = arrival.flags & INTERFACE_STRICT == 0 && back.forwards();
            if !passes_loose && source_check::judge(generation, V::FAMILY, back, *arrival).is_err() {
                *length = UNFIT;
            }
        }
    }

    /// Rewrites a packet for a cached neighbour, if it needs no step, no bond, and no header of another length.
    #[inline(always)]
    fn send_directly(&self, state: &State, lane: usize, frame: &mut Frame) -> Option<Outcome> {
        let (arrival, length, adjacency) = (&self.arrivals[lane], self.lengths[lane], self.actions[lane].adjacency()?);
        let neighbor = &self.neighbors[adjacency.index() % CACHED_NEIGHBORS];
        if neighbor.link != state.adjacencies[adjacency.index()].load_link()
            || length > neighbor.direct_mtu
            || arrival.ip_at != neighbor.l2.ip_at
            || arrival.flags & !DIRECT_INGRESS_FLAGS != 0
        {
            return None;
        }
        let ip_at = usize::from(arrival.ip_at);
        neighbor.l2.overwrite_ethernet(frame.head());
        frame.header(ip_at)[V::Columns::HOP_WORD_AT..][..4].copy_from_slice(&self.headers.word_after_hop(lane));
        frame.length = ip_at + length as usize;
        Some(Outcome::Forward { port: neighbor.l2.port, adjacency })
    }

    #[inline(never)]
    fn send_or_decline(&mut self, forwarder: &mut Forwarder, lane: usize, frame: &mut Frame) -> Outcome {
        self.send(forwarder, lane, frame).unwrap_or_else(|| {
            #[cfg(test)]
            {
                self.declined += 1;
            }
            forwarder.forward::<V>(frame, self.arrivals[lane], self.groups[lane])
        })
    }

    /// The last stage in full. `None` declines the packet.
    #[inline(always)]
    fn send(&mut self, forwarder: &mut Forwarder, lane: usize, frame: &mut Frame) -> Option<Outcome> {
        let (generation, arrival, mut action) = (forwarder.generation, self.arrivals[lane], self.actions[lane]);
        let (state, ip_at, length) = (generation.state(), usize::from(arrival.ip_at), self.lengths[lane] as usize);
        if self.lengths[lane] == UNFIT || arrival.flags & !INGRESS_FLAGS != 0 || !action.forwards() {
            return None;
        }
        let flow = |frame: &mut Frame| V::flow_hash(state.flow_seed.load(Relaxed), frame.header(ip_at), length);
        let (mut matches, mut next, mut sending) = (Matches::default(), Next::GoOn, None);
        let mut matched = has_any(arrival.flags, STEP_INGRESS_FLAGS);
        if matched {
            action = generation.action(self.groups[lane]);
            next = fast::match_in::<V>(forwarder, &frame.buffer[ip_at..][..length], arrival, &mut matches, &mut action);
            action = action.multipath_list().map_or(action, |list| generation.choose_member(list, flow(frame)));
        }
        if next == Next::GoOn {
            let adjacency = action.adjacency()?;
            let neighbor = self.neighbor(generation, adjacency).filter(|it| length <= it.l2.mtu as usize)?;
            if has_any(neighbor.flags, STEP_EGRESS_FLAGS) {
                let packet = &frame.buffer[ip_at..][..length];
                (matched, next) =
                    (true, fast::match_out::<V>(forwarder, packet, neighbor.link.interface(), &mut matches));
            }
            sending = Some((adjacency, neighbor));
        }
        if next == Next::Decline {
            return None;
        }

        // From here on the packet is this path's.
        if matched
            && let Err(outcome) = fast::commit::<V>(forwarder, &mut frame.buffer[ip_at..][..length], arrival, &matches)
        {
            return Some(outcome);
        }
        let (adjacency, neighbor) = sending?;
        let port = match neighbor.flags & INTERFACE_BONDED {
            0 => neighbor.l2.port,
            _ => generation.sending_port(neighbor.link.interface(), || flow(frame)),
        };
        neighbor.l2.rewrite::<V>(frame, ip_at, length, arrival.flags);
        Some(Outcome::Forward { port, adjacency })
    }

    /// A neighbour from the cache, unless it is unresolved or its interface has a flag that is not understood.
    #[inline(always)]
    fn neighbor(&mut self, generation: &Generation, adjacency: AdjacencyId) -> Option<&Neighbor> {
        let (link, cached) = (generation.link(adjacency), &mut self.neighbors[adjacency.index() % CACHED_NEIGHBORS]);
        if cached.link != link {
            let flags = generation.record(link.interface()).flags.load(Relaxed);
            if !link.is_resolved() || flags & !EGRESS_FLAGS != 0 {
                return None;
            }
            let l2 = L2Rewrite::new(generation, V::FAMILY, link);
            *cached =
                Neighbor { link, l2, flags, direct_mtu: if flags & !DIRECT_EGRESS_FLAGS == 0 { l2.mtu } else { 0 } };
        }
        Some(cached)
    }
}
