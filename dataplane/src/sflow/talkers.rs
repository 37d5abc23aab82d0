//! The largest flows, addresses, prefixes and origin ASes of the last minute, in bounded memory.
//!
//! Each second has a table of each kind. A table that is full keeps its largest entries and forgets the rest, so a
//! flood of distinct keys cannot hide a large one. What was forgotten of a key is missing from its figures.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::hash::Hash;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use peregrine_common::api::dataplane::Verdict;
use peregrine_common::api::flows::{self as api, Flows, FlowsQuery, Talker, Traffic};
use peregrine_common::{Asn, Prefix};

use super::observation::{Fate, Observation};
use super::paths::origin;
use crate::fib::Generation;

/// The most entries in a table while its second lasts.
const OPEN_ENTRIES: usize = 3000;
/// How many are kept for their bytes, and how many for their packets, when it is full and when its second is over.
const KEPT: usize = 2 * FlowsQuery::MAX_COUNT as usize;

#[derive(Clone, Copy, Default)]
struct Count {
    samples: u64,
    packets: u64,
    bytes: u64,
}

impl Count {
    fn add(&mut self, more: Count) {
        self.samples += more.samples;
        self.packets += more.packets;
        self.bytes += more.bytes;
    }

    fn over(self, seconds: f64) -> Traffic {
        let mut traffic = Traffic::default();
        (traffic.samples, traffic.packets, traffic.bytes) = (self.samples, self.packets, self.bytes);
        traffic.packets_per_second = (self.packets as f64 / seconds).round() as u64;
        traffic.bits_per_second = (self.bytes as f64 * 8.0 / seconds).round() as u64;
        traffic
    }
}

struct Table<K>(HashMap<K, Count>);

impl<K> Default for Table<K> {
    fn default() -> Self {
        Table(HashMap::default())
    }
}

impl<K: Copy + Eq + Hash> Table<K> {
    fn add(&mut self, key: Option<K>, count: Count) {
        if self.0.len() >= OPEN_ENTRIES {
            self.prune();
        }
        key.into_iter().for_each(|key| self.0.entry(key).or_default().add(count));
    }

    fn prune(&mut self) {
        if self.0.len() > 2 * KEPT {
            let mut entries: Vec<_> = self.0.drain().collect();
            let (_, _, rest) = entries.select_nth_unstable_by_key(KEPT - 1, |(_, count)| Reverse(count.bytes));
            rest.select_nth_unstable_by_key(KEPT - 1, |(_, count)| Reverse(count.packets));
            self.0.extend(entries.into_iter().take(2 * KEPT));
        }
    }

    fn close(&mut self) {
        self.prune();
        self.0.shrink_to_fit();
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct FlowKey {
    addresses: [IpAddr; 2],
    protocol: u8,
    ports: [Option<u16>; 2],
    ingress: u32,
    fate: Fate,
}

impl FlowKey {
    fn describe(self, generation: &Generation) -> api::Flow {
        let name = |index| generation.interface_by_index(index).map(|(_, interface)| interface.name.clone());
        let (verdict, out_interface, reason) = match self.fate {
            Fate::Forwarded(egress) => (Verdict::Forward, name(egress), None),
            Fate::Host => (Verdict::Host, None, None),
            Fate::Dropped(reason) => (Verdict::Drop, None, Some(reason.name().to_owned())),
        };
        let mut flow = api::Flow::new(self.addresses[0], self.addresses[1], self.protocol, verdict);
        [flow.source_port, flow.destination_port] = self.ports;
        (flow.interface, flow.out_interface, flow.reason) =
            (name(self.ingress).unwrap_or_default(), out_interface, reason);
        flow
    }
}

/// One second's tables. Each pair is of sources and then of destinations.
#[derive(Default)]
struct Second {
    /// How many seconds after [`Talkers::started`] it began.
    number: u64,
    total: Count,
    flows: Table<FlowKey>,
    addresses: [Table<IpAddr>; 2],
    prefixes: [Table<Prefix>; 2],
    asns: [Table<Asn>; 2],
}

pub struct Talkers {
    started: Instant,
    /// The seconds that had samples, oldest first.
    seconds: VecDeque<Second>,
}

impl Talkers {
    pub fn new(now: Instant) -> Talkers {
        Talkers { started: now, seconds: VecDeque::new() }
    }

    /// Counts a sample as the packets that it stands for. `own` is the origin of the routes that have an empty AS path.
    pub fn add(&mut self, observation: &Observation, own: Asn, now: Instant) {
        let Observation { flow, ends, ingress, fate, sample, .. } = observation;
        let packets = u64::from(sample.one_in);
        let count = Count { samples: 1, packets, bytes: packets * u64::from(sample.length) };
        let second = self.second(now);
        second.total.add(count);
        let (Some(source), Some(destination), Some(protocol)) = (flow.source, flow.destination, flow.protocol) else {
            return;
        };
        let addresses = [source, destination];
        second
            .flows
            .add(Some(FlowKey { addresses, protocol, ports: flow.ports, ingress: *ingress, fate: *fate }), count);
        for (at, end) in ends.iter().enumerate() {
            second.addresses[at].add(Some(addresses[at]), count);
            second.prefixes[at].add(end.route.map(|route| route.prefix), count);
            second.asns[at].add(end.path.as_ref().and_then(|path| origin(path, own)), count);
        }
    }

    fn second(&mut self, now: Instant) -> &mut Second {
        let number = (now - self.started).as_secs();
        if self.seconds.back().is_none_or(|last| last.number != number) {
            if let Some(last) = self.seconds.back_mut() {
                last.flows.close();
                last.addresses.iter_mut().for_each(Table::close);
                last.prefixes.iter_mut().for_each(Table::close);
                last.asns.iter_mut().for_each(Table::close);
            }
            self.seconds.retain(|second| second.number + u64::from(FlowsQuery::MAX_SECONDS) >= number);
            self.seconds.push_back(Second { number, ..Second::default() });
        }
        self.seconds.back_mut().expect("the present second is there")
    }

    /// Sums up the present second and as many before it as the query asks for.
    pub fn largest(&self, query: &FlowsQuery, generation: &Generation, now: Instant) -> Flows {
        let first = (now - self.started).as_secs().saturating_sub(query.seconds.into());
        let window = Window {
            seconds: self.seconds.iter().filter(|second| second.number >= first).collect(),
            length: (now - self.started - Duration::from_secs(first)).as_secs_f64().max(0.1),
            query,
        };
        let mut total = Count::default();
        window.seconds.iter().for_each(|second| total.add(second.total));

        let mut flows = Flows::default();
        (flows.sampling, flows.seconds, flows.total) = (true, window.length, total.over(window.length));
        let describe = |flow: Talker<FlowKey>| Talker::new(flow.key.describe(generation), flow.traffic);
        flows.flows = window.largest(|it| &it.flows).into_iter().map(describe).collect();
        [flows.sources, flows.destinations] = [0, 1].map(|end| window.largest(|it| &it.addresses[end]));
        [flows.source_prefixes, flows.destination_prefixes] = [0, 1].map(|end| window.largest(|it| &it.prefixes[end]));
        [flows.source_asns, flows.destination_asns] = [0, 1].map(|end| window.largest(|it| &it.asns[end]));
        flows
    }
}

/// The seconds that a query covers.
struct Window<'a> {
    seconds: Vec<&'a Second>,
    length: f64,
    query: &'a FlowsQuery,
}

impl Window<'_> {
    fn largest<K: Copy + Eq + Hash>(&self, table: impl Fn(&Second) -> &Table<K>) -> Vec<Talker<K>> {
        let mut sums: HashMap<K, Count> = HashMap::default();
        for (&key, &count) in self.seconds.iter().flat_map(|second| &table(second).0) {
            sums.entry(key).or_default().add(count);
        }
        let mut sums: Vec<_> = sums.into_iter().collect();
        sums.sort_unstable_by_key(|(_, count)| {
            Reverse(if self.query.by_packets { count.packets } else { count.bytes })
        });
        let largest = sums.into_iter().take(self.query.count as usize);
        largest.map(|(key, count)| Talker::new(key, count.over(self.length))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_distinct_keys_neither_grows_a_table_nor_hides_the_largest_by_bytes_or_by_packets() {
        let (mut table, packet) = (Table::default(), |bytes| Count { samples: 1, packets: 1, bytes });
        for key in 2..100_000u32 {
            table.add(Some(key), packet(1000));
            table.add((key % 500 == 0).then_some(0), packet(9000));
            table.add((key % 500 == 0).then_some(1), packet(60));
            assert!(table.0.len() <= OPEN_ENTRIES);
        }
        table.close();
        assert_eq!((table.0[&0].bytes, table.0[&1].packets, table.0.len()), (199 * 9000, 199, 2 * KEPT));
    }

    #[test]
    fn seconds_older_than_the_longest_query_are_forgotten() {
        let start = Instant::now();
        let mut talkers = Talkers::new(start);
        (0..1000).for_each(|second| talkers.second(start + Duration::from_secs(second)).total.samples += 1);
        assert_eq!(talkers.seconds.len(), FlowsQuery::MAX_SECONDS as usize + 1);
    }
}
